"""Routers and their processes are stopped, killed and paused."""

import pytest

from tests.isolation.plans import ABRUPT, GRACEFUL, STOPS, assert_isolated


@pytest.mark.parametrize("seed", [GRACEFUL, ABRUPT], ids=["graceful", "abrupt"])
def test_no_frame_leaks_when_routers_stop(lab, seed):
    assert_isolated(lab, seed, STOPS)
