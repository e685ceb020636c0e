"""Boots Debian's kernel once, and runs every tests/**/guest_*.py in it."""

import re
import sys

import pytest

from tests.support import qemu

GUEST_TESTS = sorted(str(path.relative_to(qemu.REPOSITORY)) for path in qemu.REPOSITORY.glob("tests/**/guest_*.py"))
TIMEOUT = 800

pytestmark = [pytest.mark.needs(*qemu.NEEDS), pytest.mark.timeout(TIMEOUT + 300)]


@pytest.fixture(scope="module")
def guest_run():
    qemu.require_kernel()
    return qemu.run_in_guest([sys.executable, "-m", "tests.forwarding.dataplane.in_guest", *GUEST_TESTS], TIMEOUT)


def assert_all_passed(file, status, output):
    print(output)
    assert status in (0, 1), "the guest did not finish its tests"
    assert set(re.findall(rf"^([A-Z]+) (?:\[\d+\] )?{re.escape(file)}", output, re.MULTILINE)) == {"PASSED"}


@pytest.mark.parametrize("file", GUEST_TESTS)
def test_under_debians_kernel(guest_run, file):
    assert_all_passed(file, *guest_run)
