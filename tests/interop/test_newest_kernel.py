"""Boots the newest kernel in Debian's archive, for the scenarios with a tunnel or a small MTU, and every guest_*.py."""

import sys
from concurrent.futures import ThreadPoolExecutor

import pytest

from tests.differential import runner
from tests.differential.scenarios import Scenario
from tests.differential.test_differential import IN_GUEST, in_guest
from tests.forwarding.dataplane.test_kernel import GUEST_TESTS, TIMEOUT
from tests.support import qemu


def scenarios_pass(dataplane):
    chosen = [each for each in IN_GUEST[dataplane] if "small-mtu" in each or Scenario.parse(each).has_tunnel]
    return runner.run_in_guest(chosen, dataplane, qemu.NEWEST)


def guest_tests_pass():
    command = [sys.executable, "-m", "tests.forwarding.dataplane.in_guest", *GUEST_TESTS]
    status, output = qemu.run_in_guest(command, 2 * TIMEOUT, qemu.NEWEST)  # it shares the cores with the others
    return status == 0 and "SKIPPED" not in output, output


BOOTS = {
    "scenarios-on-bpf": (scenarios_pass, "bpf"),
    "scenarios-on-kernel": (scenarios_pass, "kernel"),
    "guest-tests": (guest_tests_pass,),
}


@pytest.fixture(scope="module")
def running(request):
    """The boots of the selected tests, side by side."""
    qemu.require_kernel(qemu.NEWEST)
    selected = [item.callspec.params["boot"] for item in request.session.items if item.path == request.path]
    with ThreadPoolExecutor() as pool:
        yield {boot: pool.submit(*BOOTS[boot]) for boot in selected}


@pytest.mark.interop
@pytest.mark.needs("wg")
@in_guest(max(IN_GUEST.values(), key=len))
@pytest.mark.parametrize("boot", BOOTS)
def test_under_the_newest_kernel(running, boot):
    passed, output = running[boot].result()
    print(output)
    assert passed
