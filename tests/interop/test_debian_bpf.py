"""Boots Debian's kernel, and runs the traffic tests of the bpf data plane in it, on veth links and across NICs."""

import sys

import pytest

from tests.forwarding.dataplane.test_kernel import assert_all_passed
from tests.support import qemu

NAMES = (
    "test_bpf",
    "test_bpf_beside_host",
    "test_bpf_behind_firewall",
    "test_counters",
    "test_repairs",
    "nics_in_guest",
)
FILES = [f"tests/forwarding/dataplane/{name}.py" for name in NAMES]
TIMEOUT = 1500

pytestmark = [pytest.mark.interop, pytest.mark.needs(*qemu.NEEDS, "ethtool", "nft"), pytest.mark.timeout(TIMEOUT + 300)]


@pytest.fixture(scope="module")
def guest_run():
    qemu.require_kernel()
    command = [sys.executable, "-m", "tests.forwarding.dataplane.in_guest", *FILES]
    return qemu.run_in_guest(command, TIMEOUT, nic_pairs=5)


@pytest.mark.parametrize("file", FILES)
def test_bpf_under_debians_kernel(guest_run, file):
    assert_all_passed(file, *guest_run)


def test_bpf_under_the_kernel_of_debian_13():
    """Each release of Linux has a verifier of its own."""
    qemu.require_kernel("trixie")
    command = [sys.executable, "-m", "tests.forwarding.dataplane.in_guest", FILES[0]]
    assert_all_passed(FILES[0], *qemu.run_in_guest(command, TIMEOUT, "trixie"))
