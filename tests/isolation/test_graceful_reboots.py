"""Routers are rebooted while their peers keep their labels for a graceful restart."""

from tests.isolation.plans import GRACEFUL, REBOOTS, assert_isolated


def test_no_frame_leaks_when_routers_reboot(lab):
    assert_isolated(lab, GRACEFUL, REBOOTS[GRACEFUL])
