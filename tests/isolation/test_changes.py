"""Routers are reconfigured, and their routes and ports come and go."""

import pytest

from tests.isolation.plans import ABRUPT, CHANGES, GRACEFUL, assert_isolated


@pytest.mark.parametrize("seed", [GRACEFUL, ABRUPT], ids=["graceful", "abrupt"])
def test_no_frame_leaks_when_routers_are_reconfigured(lab, seed):
    assert_isolated(lab, seed, CHANGES)
