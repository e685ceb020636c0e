"""lsrd beside FRR's ospfd on a ring of four: LSPs follow the IGP, and neither daemon disturbs the other's routes."""

import ipaddress
import subprocess

import pytest

from forwarding.dataplane import Kind
from ipc import fec
from lab import wait_for, wait_until_equal
from lab.config import ldp_config, root_config
from tests.forwarding.dataplane.tamper import installed
from tests.support.mpls import FEC_EVENT, LFIB, rib_routes


@pytest.fixture(scope="module")
def ring(module_lab):
    routers = [module_lab.router(f"r{number}", dataplane="bpf") for number in range(1, 5)]
    module_lab.chain(*routers, routers[0])
    for router in routers:
        router.config = root_config(ldp_config(router))
        frr = module_lab.frr(router, daemons=("ospfd",))
        frr.config = frr.ospf_config()
    module_lab.start()
    return routers


def ospf_routes(router):
    routes = router.ip_json("-4 route show proto 188")
    return {str(ipaddress.ip_network(r["dst"])): {hop["gateway"] for hop in r.get("nexthops", [r])} for r in routes}


def labelled(router, kind):
    """The next hops of each entry in the data plane that has any."""
    entries = installed(router, kind).items()
    return {
        key: {str(ipaddress.ip_address(path.address)) for path in action.paths}
        for key, action in entries
        if action.paths
    }


def follows_ospf(router):
    routes = ospf_routes(router)
    entries = [entry for entry in router.gnmi.get_all(f"{LFIB}/entry").values() if entry["installed"]]
    by_label = {entry.get("in-label"): routes.get(entry["fec"]) for entry in entries}
    by_prefix = {fec.parse(prefix): gateways for prefix, gateways in routes.items()}
    return len(entries) == len(routes) and (labelled(router, Kind.LABEL), labelled(router, Kind.PREFIX)) == (
        by_label,
        by_prefix,
    )


def converge(ring, target, gateways):
    r1 = ring[0]
    wait_until_equal(lambda: ospf_routes(r1).get(f"{target.loopback}/32"), gateways)
    wait_for(lambda: all(map(follows_ospf, ring)), "every data plane to hold OSPF's routes, and nothing else")
    wait_for(lambda: all(r1.ping(other.loopback) for other in ring[1:]), "pings over the LSPs")


def test_lsps_move_with_the_igp_and_leave_nothing_stale(module_lab, ring):
    r1, r2, r3, r4 = ring
    by_r2, by_r4 = module_lab.links[0][r2].address, module_lab.links[3][r4].address
    converge(ring, r3, {by_r2, by_r4})
    assert r1.ip_json("nexthop show"), "zebra was expected to use nexthop objects"
    assert rib_routes(r1, "ipv4", f"{r3.loopback}/32")[0]["source-protocol"] == "lsrd-mpls:ospf"

    with r1.gnmi.subscribe(FEC_EVENT) as stream:
        module_lab.links[0].down()
        converge(ring, r2, {by_r4})
        module_lab.links[0].up()
        converge(ring, r2, {by_r2})  # not r3: zebra 8.4 never puts a member back into a nexthop group
        # The neighbour on the other side never depended on that link.
        assert f"{r4.loopback}/32" not in [event["fec"] for event in stream.bodies(FEC_EVENT)]


def test_no_route_flaps_when_lsps_are_removed_and_installed_again(ring):
    r1 = ring[0]
    wait_for(lambda: all(len(ospf_routes(router)) == 5 and follows_ospf(router) for router in ring), "convergence")
    monitor = r1.spawn("ip", "-4", "monitor", "route", stdout=subprocess.PIPE, text=True)
    with monitor:
        r1.restart()
        wait_for(lambda: follows_ospf(r1), "the LSPs to be back")
        r1.ip("route add blackhole 192.0.2.0/24")  # proves that the monitor listens
        heard = list(iter(lambda: monitor.stdout.readline().strip(), "blackhole 192.0.2.0/24"))
        monitor.kill()
    assert [line for line in heard if "proto ospf" in line or "proto 188" in line] == []
