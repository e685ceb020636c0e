"""An upgrade from the last release, whose BPF maps had another layout."""

import pytest

from tests.forwarding.dataplane.tamper import bpf_maps
from tests.release.handover import Network
from tests.support.mpls import DATAPLANE
from tests.support.releases import release_source


@pytest.mark.needs("root", "frr")
def test_an_upgrade_that_changes_the_maps_loses_no_packet(lab):
    source = release_source("0.2.0") or pytest.skip("this checkout lacks the project's history")
    net = Network(lab, "bpf", source)
    with net.losing_nothing():
        for router in net.routers:
            assert "the bpf data plane has taken over" in net.restart(router, "auto")
    for router in net.routers:
        assert router.gnmi.get(f"{DATAPLANE}/problems") is None
        with bpf_maps(router) as maps:
            assert list(maps["counters"].items()) or any(any(value) for _, value in maps["tallies"].items())
