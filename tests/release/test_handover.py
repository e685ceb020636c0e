"""An upgrade from the last release, whose BPF maps had another layout."""

import os
import signal

import pytest

from forwarding.lfib.bgp.routes import LISTING_SECONDS
from lab import wait_for
from tests.forwarding.dataplane.tamper import bpf_maps
from tests.release.handover import Network
from tests.support.mpls import DATAPLANE
from tests.support.releases import release_source

pytestmark = pytest.mark.needs("root", "frr")


@pytest.fixture
def net(lab):
    return Network(lab, "bpf", release_source("0.2.0") or pytest.skip("this checkout lacks the project's history"))


def test_a_dead_zebra_holds_the_new_maps_back_only_until_a_route_changes(net):
    router = net.a
    net.daemons[0].processes["zebra"].kill()
    router.stop()
    router.source = None
    router.launch()
    wait_for(lambda: "for zebra to name the next hops" in router.log())
    router.route("203.0.113.0/24", net.west.b.address)
    wait_for(lambda: "has taken over" in router.log(), timeout=LISTING_SECONDS / 2)
    assert "zebra has not listed BGP's routes" in router.log()


def test_an_upgrade_that_changes_the_maps_loses_no_packet_even_if_it_is_stopped_before_ldp_has_spoken(net):
    with net.losing_nothing():
        net.b.stop()
        net.b.source = None
        net.b.launch()
        net.b.kill("ldp-labels", signal.SIGSTOP)
        wait_for(lambda: "which forward until ours" in net.b.log())
        os.kill(net.b.process.pid, signal.SIGTERM)
        wait_for(lambda: "graceful restart may be on" in net.b.log())
        net.b.stop(signal.SIGKILL)
        for router in (net.b, net.a, net.c):
            assert "the bpf data plane has taken over" in net.restart(router, "auto")
    for router in net.routers:
        assert router.gnmi.get(f"{DATAPLANE}/problems") is None
        with bpf_maps(router) as maps:
            assert list(maps["counters"].items()) or any(any(value) for _, value in maps["tallies"].items())
