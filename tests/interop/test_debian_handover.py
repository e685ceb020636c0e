"""Boots Debian's kernel, and runs handover_in_guest.py in it."""

import sys

import pytest

from tests.support import qemu
from tests.support.releases import release_source

TIMEOUT = 1800


@pytest.mark.interop
@pytest.mark.needs(*qemu.NEEDS, "frr")
@pytest.mark.timeout(TIMEOUT + 300)
def test_handovers_under_debians_kernel():
    qemu.require_kernel()
    release_source("0.2.0") or pytest.skip("this checkout lacks the project's history")  # the guest cannot build it
    command = [sys.executable, "-m", "tests.forwarding.dataplane.in_guest", "tests/interop/handover_in_guest.py"]
    status, output = qemu.run_in_guest([*command, f"--timeout={TIMEOUT}"], TIMEOUT)
    assert (status, "1 passed" in output) == (0, True), output
