"""A network that runs the last release is upgraded, one router at a time."""

from importlib.metadata import version

import pytest

from tests.isolation.plans import ABRUPT, AFTER_UPGRADES, GRACEFUL, assert_no_leak
from tests.isolation.rounds import UPGRADES, build
from tests.support import SYSTEM
from tests.support.releases import release_source


def versions(net):
    return {router.gnmi.get(f"{SYSTEM}/version") for router in net.routers.values()}


@pytest.mark.parametrize("seed", [GRACEFUL, ABRUPT], ids=["graceful", "abrupt"])
def test_no_frame_leaks_when_routers_are_upgraded(lab, seed):
    source = release_source("0.2.0") or pytest.skip("this checkout lacks the project's history")
    with build(lab, seed, source=source) as faults:
        assert versions(faults.net) == {"0.2.0"}
        assert_no_leak(faults, UPGRADES + AFTER_UPGRADES)
        assert versions(faults.net) == {version("lsrd")}
