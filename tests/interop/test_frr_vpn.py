"""Boots Debian's kernel, which has MPLS and VRFs, and runs vpn_in_guest.py in it."""

import sys

import pytest

from tests.support import qemu

TIMEOUT = 1800


@pytest.mark.interop
@pytest.mark.needs(*qemu.NEEDS, "frr", "bird", "ping")
@pytest.mark.timeout(TIMEOUT + 300)
@pytest.mark.parametrize("dataplane", ["kernel", "bpf"])
def test_bgp_and_an_l3vpn(dataplane):
    qemu.require_kernel()
    command = [sys.executable, "-m", "tests.forwarding.dataplane.in_guest", "--timeout=900", "-k", f"on-{dataplane}"]
    status, output = qemu.run_in_guest([*command, "tests/interop/vpn_in_guest.py"], TIMEOUT)
    print(output)
    assert status == 0
