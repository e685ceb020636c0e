"""FRR's iBGP across a core without BGP, on the bpf data plane. The tests share their routers, and put things back."""

import signal
from types import SimpleNamespace

import pytest

from tests.forwarding.dataplane.transfer import transfer
from tests.interop.bgp_core import ZEBRA, add_frr, line, reaches, send_flows, site, site_stream, sites, wait_reaches
from tests.support import validate_data, wait_for, wait_until_equal
from tests.support.mpls import BLOCKS, ROUTING, STATIC_LSPS, lfib_entry, nhlfe, problems, rib_routes, static_lsp

pytestmark = pytest.mark.needs("root", "frr", "ping")


@pytest.fixture(scope="module")
def core(module_lab):
    a, b, c = line(module_lab, "bpf")
    frr_a, frr_c = add_frr(module_lab, a, c), add_frr(module_lab, c, a)
    module_lab.start()
    return SimpleNamespace(a=a, b=b, c=c, frr_a=frr_a, frr_c=frr_c, links=module_lab.links)


@pytest.fixture(autouse=True)
def converged(core):
    wait_reaches(core.a, core.c)


def next_hops(router):
    return {entry.pop("address"): entry for entry in router.gnmi.get(ZEBRA).get("next-hop", ())}


def imposed(router, address):
    return int(lfib_entry(router, "ldp", f"{address}/32")["statistics"]["imposed-packets"])


@pytest.mark.parametrize("version", [4, 6])
def test_tcp_crosses_a_core_that_has_no_route_for_it(core, version):
    assert core.b.ip(f"-{version} route show match {site(core.c, version)}") == ""
    transfer(core.a, site(core.a, version), core.c, site(core.c, version), 4)


def test_state_shows_the_connection_the_next_hops_and_the_routes(core):
    a, c = core.a, core.c
    state = a.gnmi.get(ZEBRA)
    assert f"FRRouting {state['frr-version']} " in core.frr_a.show("show version", "zebra")
    assert (state["connected"], state["malformed-messages"], state["labelled-host-routes"]) == (True, "0", 0)
    assert next_hops(a) == {
        c.loopback: {"routes": 1, "status": "lsp", "fec": f"{c.loopback}/32"},
        c.loopback6: {"routes": 1, "status": "lsp", "fec": f"{c.loopback6}/128"},
    }
    label = a.labels(core.b.loopback, "received")[f"{c.loopback}/32"]
    (route,) = rib_routes(a, "ipv4", sites(c)[0])
    assert route["source-protocol"] == "lsrd-mpls:bgp"
    assert route["next-hop"]["ietf-mpls:mpls-label-stack"]["entry"][0]["label"] == label
    wanted = {"ietf-ipv4-unicast-routing:destination-address": site(c, 4)}
    active = a.gnmi.invoke(f"{ROUTING}/ribs/rib[name=ipv4]/active-route", wanted)
    assert sites(c)[0] in str(active)
    assert sites(c)[0] not in a.labels(core.b.loopback, "advertised")
    assert problems(a, "zebra") == problems(a, "BGP") == []


@pytest.mark.needs("yanglint")
def test_the_state_is_valid(core):
    validate_data(core.a.gnmi.get("/"))


def test_routes_follow_a_new_label_and_a_next_hop_without_an_lsp_is_named(core):
    a, b, c = core.a, core.b, core.c
    b.gnmi.update(f"{BLOCKS}/mpls-label-block[index=low]", {"start-label": 500, "end-label": 599})
    wait_for(lambda: a.labels(b.loopback, "received").get(f"{c.loopback}/32", 600) < 600)
    wait_reaches(a, c)
    b.ip(f"route replace {c.loopback} via {core.links[1].b.address} proto bgp")  # which LDP does not label
    wait_until_equal(lambda: next_hops(a)[c.loopback]["status"], "no-lsp")
    assert "no next hop has bound a label" in next_hops(a)[c.loopback]["reason"]
    assert problems(a, f"BGP routes get no label, since there is no LSP to {c.loopback}:")
    b.route(c.loopback, core.links[1].b.address)


def test_multipath_shares_the_flows_between_the_lsps(core):
    a, b, c = core.a, core.b, core.c
    own, second = "10.255.1.1", "10.255.1.3"
    for edge, frr, near, far in ((a, core.frr_a, own, second), (c, core.frr_c, second, own)):
        link = core.links[edge is c]
        edge.ip(f"address add {near}/32 dev lo")
        edge.route(far, link[b].address)
        b.route(near, link[edge].address)
        neighbor = [
            f"neighbor {far} {each}" for each in ("remote-as 65000", f"update-source {near}", "timers connect 1")
        ]
        frr.vtysh("configure", "router bgp", *neighbor, "address-family ipv4 unicast", f"neighbor {far} activate")
    wait_for(lambda: next_hops(a).get(second, {}).get("status") == "lsp")
    assert next_hops(a)[c.loopback]["routes"] == next_hops(a)[second]["routes"] == 1
    before = {address: imposed(a, address) for address in (c.loopback, second)}
    send_flows(a, site(c, 4), 200)
    assert all(imposed(a, address) - count > 50 for address, count in before.items())
    for frr, far in ((core.frr_a, second), (core.frr_c, own)):
        frr.vtysh("configure", "router bgp", f"no neighbor {far}")
    wait_for(lambda: second not in next_hops(a))


def test_a_static_lsp_or_a_better_route_takes_the_prefix_and_gives_it_back(core):
    a, c, prefix, gateway = core.a, core.c, sites(core.c)[0], core.links[0].b.address
    lsp = static_lsp("s", "impose-and-forward", prefix, nhlfe("to-b", gateway, 77))
    a.gnmi.update(f"{STATIC_LSPS}/static-lsp[name=s]", lsp)
    assert not reaches(a, c, 4)
    a.gnmi.delete(f"{STATIC_LSPS}/static-lsp[name=s]")
    wait_reaches(a, c, [4])
    a.ip(f"route add {prefix} via {gateway}")
    wait_for(lambda: c.loopback not in next_hops(a))
    assert not reaches(a, c, 4)
    a.ip(f"route delete {prefix} via {gateway} metric 0")
    wait_reaches(a, c, [4])


def test_labels_are_reserved_and_a_collision_with_bgpd_is_reported(core):
    a = core.a
    assert a.gnmi.get(f"{ZEBRA}/reserved-labels") == ["24000-1048575"]
    assert min(label for label in a.labels(core.b.loopback, "advertised").values() if label > 3) >= 24000
    core.frr_a.vtysh("configure", "router bgp 65000 vrf red", "address-family ipv4 unicast", "label vpn export auto")
    chunks = wait_for(lambda: core.frr_a.json("show bgp labelpool chunks", "bgpd"))
    label = chunks[0]["first"]
    a.gnmi.update(f"{STATIC_LSPS}/static-lsp[name=s]", static_lsp("s", "pop-and-lookup", label))
    wait_until_equal(lambda: a.gnmi.get(f"{ZEBRA}/refused-labels"), [str(label)])
    assert problems(a, "collide") == [f"static labels collide with those of another client of zebra: {label}"]
    a.gnmi.delete(f"{STATIC_LSPS}/static-lsp[name=s]")
    wait_until_equal(lambda: problems(a, "collide"), [])  # the VRF stays: bgpd 8.4 can die if it is deleted so soon


def test_no_packet_is_lost_while_forwarding_restarts_or_zebra_is_dead(core):
    a = core.a
    with site_stream(a, core.c) as stream:
        a.crash("forwarding")
        wait_for(lambda: a.log().count("connected to zebra") == 2 and len(next_hops(a)) == 2)
        stream.wait_for_more()
        core.frr_a.processes["zebra"].send_signal(signal.SIGKILL)
        wait_until_equal(lambda: a.gnmi.get(f"{ZEBRA}/connected"), False)
        stream.wait_for_more()
    assert stream.lost == []
    assert problems(a, "zebra is not connected") and str(core.frr_a.zebra_socket) in a.gnmi.get(f"{ZEBRA}/reason")
    core.frr_a.restart()
    wait_until_equal(lambda: a.gnmi.get(f"{ZEBRA}/connected"), True)


def test_without_the_connection_bgp_routes_are_left_to_ip(core):
    a = core.a
    a.gnmi.delete(ZEBRA)
    wait_for(lambda: not reaches(a, core.c, 4))
    assert a.gnmi.get(ZEBRA) is None
    wait_for(lambda: problems(a, "configure /routing/mpls/zebra"))
    a.gnmi.update(f"{ZEBRA}/socket", str(core.frr_a.zebra_socket))
    wait_reaches(a, core.c)
