"""What takes minutes: faults that outlast the hold times, and the kernel data plane under QEMU."""

import pytest

from tests.isolation.plans import ABRUPT, GRACEFUL, IN_GUEST, PAST_THE_HOLD_TIMES, assert_isolated
from tests.isolation.rounds import guest_seconds, run_in_guest
from tests.support import qemu

pytestmark = pytest.mark.interop


@pytest.mark.timeout(900)
@pytest.mark.parametrize("seed", [GRACEFUL, ABRUPT], ids=["graceful", "abrupt"])
def test_a_dead_router_has_fallen_silent_before_its_labels_are_used_again(lab, seed):
    assert_isolated(lab, seed, PAST_THE_HOLD_TIMES)


@pytest.mark.needs(*qemu.NEEDS)
@pytest.mark.timeout(guest_seconds(IN_GUEST) + 300)
def test_no_frame_leaks_on_the_kernel_data_plane():
    qemu.require_kernel()
    passed, output = run_in_guest(GRACEFUL, IN_GUEST)
    assert passed, output
