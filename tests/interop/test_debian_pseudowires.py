"""Boots Debian's kernel, and runs pseudowires_in_guest.py in it."""

import sys

import pytest

from tests.support import qemu

TIMEOUT = 900


@pytest.mark.interop
@pytest.mark.needs(*qemu.NEEDS, "ethtool")
@pytest.mark.timeout(TIMEOUT + 300)
def test_pseudowires_under_debians_kernel():
    qemu.require_kernel()
    command = [sys.executable, "-m", "tests.forwarding.dataplane.in_guest", "tests/interop/pseudowires_in_guest.py"]
    status, output = qemu.run_in_guest([*command, f"--timeout={TIMEOUT}"], TIMEOUT)
    assert (status, "3 passed" in output) == (0, True), output
