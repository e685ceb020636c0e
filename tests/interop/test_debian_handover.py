"""Boots Debian's kernel, and runs handover_in_guest.py in it."""

import sys

import pytest

from tests.forwarding.dataplane.test_kernel import assert_all_passed
from tests.support import qemu
from tests.support.releases import release_source

FILE, TIMEOUT = "tests/interop/handover_in_guest.py", 1800

pytestmark = [pytest.mark.interop, pytest.mark.needs(*qemu.NEEDS, "frr"), pytest.mark.timeout(TIMEOUT + 300)]


def test_handovers_under_debians_kernel():
    if not release_source("0.2.0"):  # the guest cannot build it
        pytest.skip("this checkout lacks the project's history")
    qemu.require_kernel()
    command = [sys.executable, "-m", "tests.forwarding.dataplane.in_guest", f"--timeout={TIMEOUT}", FILE]
    assert_all_passed(FILE, *qemu.run_in_guest(command, TIMEOUT))
