"""Routers without graceful restart are rebooted."""

from tests.isolation.plans import ABRUPT, REBOOTS, assert_isolated


def test_no_frame_leaks_when_routers_reboot(lab):
    assert_isolated(lab, ABRUPT, REBOOTS[ABRUPT])
