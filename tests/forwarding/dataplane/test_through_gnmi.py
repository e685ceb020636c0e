"""Traffic over LSPs that gNMI set up: r1 - r2 - r3 - r4 - frr, where r2 and r3 do not forward IP."""

import collections
import contextlib
import os
import socket

import pytest

from forwarding.dataplane import Kind
from ipc import fec
from lab import wait_for, wait_until_equal
from lab.config import LDP
from tests.forwarding.dataplane.frames import Tap
from tests.forwarding.dataplane.tamper import installed
from tests.forwarding.dataplane.transfer import Stream, transfer
from tests.forwarding.dataplane.whole_lsp import address, host_state
from tests.support.mpls import rib_routes
from tests.support.routers import label_number

MPLS = "/routing/mpls"
STATIC = f"{MPLS}/static-lsps"

pytestmark = pytest.mark.needs("frr", "tshark", "tcpdump")


@pytest.fixture(scope="module")
def net(module_lab):
    net = module_lab
    routers = [net.router(name, dataplane="bpf") for name in ("r1", "r2", "r3", "r4")]
    frr = net.frr("frr")
    net.chain(*routers, frr)
    net.add_routes()
    net.link(*routers[:2])  # no route uses this one
    for core in routers[1:3]:
        core.sysctl("net.ipv4.ip_forward", 0)
        core.sysctl("net.ipv6.conf.all.forwarding", 0)
    frr.config = frr.ldp_config(families=(4, 6))
    assert not routers[0].ping(routers[3].loopback, "-w1")
    net.before = host_state(routers[0])
    net.start()
    for router in routers:
        router.enable_ldp([name for name in router.interfaces if not name.endswith("-2")], families=(4, 6))
    for target in (routers[3], frr):
        for version in (4, 6):
            wait_for(lambda target=target, version=version: routers[0].ping(address(target, version)), "the LSPs")
    return net


@pytest.fixture
def routers(net):
    yield net.nodes[:4]
    for router in net.nodes[:4]:
        if router.process:
            router.gnmi.delete(STATIC)


def prefix(node, version=4):
    return f"{address(node, version)}/{32 if version == 4 else 128}"


def entry(owner, name):
    return f"{MPLS}/lfib/entry[owner={owner}][name={name}]"


def out_labels(routers, owner, name):
    """What each router says that it sends, as tshark would show it."""
    labels = (
        label_number(*router.gnmi.get_all(f"{entry(owner, name)}/next-hop/out-label").values()) for router in routers
    )
    return [{"" if label == 3 else str(label)} for label in labels]


def labels_on_the_wire(links, sender, destination):
    with contextlib.ExitStack() as stack:
        captures = [stack.enter_context(link.a.node.capture(link.a.interface)) for link in links]
        assert sender.ping(destination, count=3)
        requests = "icmp.type == 8 || icmpv6.type == 128"
        rows = [wait_for(lambda capture=capture: capture.fields(requests, "mpls.label")) for capture in captures]
    return [{label for (label,) in seen} for seen in rows]


def nhlfe(link, *labels, **more):
    stack = {"entry": [{"id": at, "label": label} for at, label in enumerate(labels)]}
    return {"next-hop-address": link.b.address, **({"mpls-label-stack": stack} if labels else {}), **more}


def add_lsp(router, name, operation, match, *nhlfes):
    lsp = {
        "operation": operation,
        "in-segment": {"fec": {"ip-prefix" if "/" in str(match) else "incoming-label": match}},
    }
    if nhlfes:
        multiple = {"nhlfe-multiple": {"nhlfe": list(nhlfes)}}
        lsp["out-segment"] = {"nhlfe-single": nhlfes[0]} if len(nhlfes) == 1 else multiple
    router.gnmi.update(f"{STATIC}/static-lsp[name={name}]", lsp)
    wait_until_equal(lambda: router.gnmi.get(f"{entry('static', name)}/installed"), True)
    # An LSP is installed as soon as one of its next hops has answered.
    wait_for(lambda: all(router.gnmi.get_all(f"{entry('static', name)}/next-hop/active").values()), "all next hops")


@pytest.mark.parametrize("version", [4, 6])
def test_ldp_lsp_carries_ping_and_50_megabytes_under_the_labels_reported(net, routers, version):
    r1, r2, _, r4 = routers
    reported = out_labels(routers[:3], "ldp", prefix(r4, version))
    assert [labels != {""} for labels in reported] == [True, True, False]
    assert labels_on_the_wire(net.links[:3], r1, address(r4, version)) == reported
    transfer(r1, address(r1, version), r4, address(r4, version), 50)
    statistics = f"{entry('ldp', prefix(r4, version))}/statistics"
    for router, counter in ((r1, "imposed"), (r2, "switched")):
        assert int(router.gnmi.get(f"{statistics}/{counter}-octets")) > 50 << 20
        assert int(router.gnmi.get(f"{statistics}/{counter}-packets")) > (50 << 20) / 1500


@pytest.mark.parametrize("version", [4, 6])
def test_static_lsp_wins_over_ldp_and_carries_ping_and_50_megabytes(net, routers, version):
    r1, r2, r3, r4 = routers
    add_lsp(r4, "east", "pop-and-lookup", 103)
    add_lsp(r3, "east", "swap-and-forward", 102, nhlfe(net.links[2], 103))
    add_lsp(r2, "east", "swap-and-forward", 101, nhlfe(net.links[1], 102))
    add_lsp(r1, "east", "impose-and-forward", prefix(r4, version), nhlfe(net.links[0], 101))
    on_the_wire = labels_on_the_wire(net.links[:3], r1, address(r4, version))
    assert on_the_wire == out_labels(routers[:3], "static", "east") == [{"101"}, {"102"}, {"103"}]
    transfer(r1, address(r1, version), r4, address(r4, version), 50)
    assert int(r4.gnmi.get(f"{entry('static', 'east')}/statistics/switched-octets")) > 50 << 20


@pytest.mark.parametrize("version", [4, 6])
def test_one_set_steers_a_prefix_to_a_far_edge(net, routers, version):
    r1, r4 = routers[0], routers[3]
    family, target, length = ("ipv4", "198.51.100.7", 32) if version == 4 else ("ipv6", "2001:db8:7::7", 128)
    route = {"destination-prefix": f"{target}/{length}", "next-hop": {"next-hop-address": address(r4, version)}}
    protocol = "/routing/control-plane-protocols/control-plane-protocol[type=static][name=static]"
    r4.ip(f"route add local {target} dev lo")  # not a FEC, so that only the Set can bring packets there
    imposed = f"{entry('ldp', prefix(r4, version))}/statistics/imposed-packets"
    before = int(r1.gnmi.get(imposed))
    r1.gnmi.update(protocol, {"static-routes": {family: {"route": [route]}}})
    assert r1.ping(target, "-I", address(r1, version), count=5)
    assert int(r1.gnmi.get(imposed)) >= before + 5
    state = wait_for(lambda: r1.gnmi.get(entry("static", f"route {target}/{length}")))
    assert (state["installed"], state["next-hop"][0]["via-lsp"]) == (True, prefix(r4, version))
    (shown,) = rib_routes(r1, family, f"{target}/{length}")
    assert shown["next-hop"] == {f"ietf-{family}-unicast-routing:next-hop-address": address(r4, version)}
    r1.gnmi.delete(protocol)

    add_lsp(r4, "service", "pop-and-lookup", 500)
    hop = {"next-hop-address": address(r4, version), "mpls-label-stack": {"entry": [{"id": 1, "label": 500}]}}
    add_lsp(r1, "steered", "impose-and-forward", f"{target}/{length}", hop)
    assert r1.ping(target, "-I", address(r1, version))
    assert int(r4.gnmi.get(f"{entry('static', 'service')}/statistics/switched-packets")) > 0
    r4.ip(f"route delete local {target} dev lo")


def test_a_label_goes_under_the_lsp_of_a_host_route_but_never_under_a_summarys(net, routers):
    r1, r2, *_ = routers
    far, destination, status = "198.19.0.3", "203.0.113.77", entry("static", "far")
    out = {"next-hop-address": far, "mpls-label-stack": {"entry": [{"id": 0, "label": 100}]}}
    lsp = {"in-segment": {"fec": {"ip-prefix": f"{destination}/32"}}, "out-segment": {"nhlfe-single": out}}

    def stacks_sent():
        with r1.capture(net.links[0].a.interface) as capture:
            for target in (destination, r2.loopback):  # the second shows that the first would have been seen
                r1.ping(target, "-w1")
            wait_for(lambda: capture.fields(f"icmp.type == 8 && ip.dst == {r2.loopback}", "ip.dst"))
            return {labels for (labels,) in capture.fields(f"ip.dst == {destination}", "mpls.label")}

    with contextlib.ExitStack() as undo:

        def route(network):
            for router, link in zip((r2, r1), (net.links[1], net.links[0]), strict=True):
                router.ip(f"route add {network} via {link.b.address}")
                undo.callback(router.ip, f"route del {network}")
            wait_for(lambda: r1.gnmi.get_all(f"{entry('ldp', network)}/next-hop/out-label"), "the LSP")
            return out_labels([r1], "ldp", network)[0].pop()

        route("198.19.0.0/16")
        r1.gnmi.update(f"{STATIC}/static-lsp[name=far]", lsp)
        wait_for(lambda: "may end before it" in (r1.gnmi.get(f"{status}/reason") or ""), "the refusal")
        assert stacks_sent() == set()
        outer = route(f"{far}/32")
        wait_until_equal(lambda: r1.gnmi.get(f"{status}/installed"), True)
        assert stacks_sent() == {f"{outer},100"}


def test_each_flow_stays_on_one_cpu_after_imposition(routers):
    mask = routers[0].run("cat", "/sys/class/net/lsrd-gso0/queues/rx-0/rps_cpus").stdout
    assert int(mask.replace(",", ""), 16).bit_count() == len(os.sched_getaffinity(0))


def test_lsp_whose_egress_is_frr(net, routers):
    r1, frr = routers[0], net["frr"]
    reported = out_labels(routers, "ldp", prefix(frr))
    assert (frr.local_labels()[prefix(frr)], [labels != {""} for labels in reported]) == (3, [True, True, True, False])
    assert labels_on_the_wire(net.links[:4], r1, frr.loopback) == reported
    transfer(r1, r1.loopback, frr, frr.loopback, 5)


def test_traceroute_sees_the_core_unless_the_ttl_is_not_propagated(net, routers):
    r1, r2, _, r4 = routers
    with r2.capture("to-r1") as capture:
        answer = r1.run("ping", "-nc1", "-t1", "-w10", "-I", r1.loopback, r4.loopback, check=False).stdout
        assert f"From {net.links[0][r2].address} icmp_seq=1 Time to live exceeded" in answer
        quoted = wait_for(lambda: capture.values("icmp.mpls.label"))
        assert ([set(quoted)], capture.malformed("icmp")) == (out_labels([r1], "ldp", prefix(r4)), [])
    r1.gnmi.update(f"{MPLS}/ttl-propagate", False)
    assert r1.ping(r4.loopback, "-t1")
    r1.gnmi.delete(f"{MPLS}/ttl-propagate")


def test_loadshare_3_to_1_splits_many_flows_about_so(net, routers):
    r1, r2 = routers[:2]
    paths = nhlfe(net.links[0], 301, index="a", loadshare=3), nhlfe(net.links[4], 302, index="b", loadshare=1)
    add_lsp(r1, "shared", "impose-and-forward", "198.51.100.0/24", *paths)
    unknown = f"{MPLS}/lfib/drops/drop[reason=unknown-label]/packets"
    dropped, tap, flows = int(r2.gnmi.get(unknown)), Tap(r2), collections.defaultdict(set)
    with r1.socket(kind=socket.SOCK_DGRAM) as out, tap.socket:
        for port in [*range(1024, 3024)] * 2:
            out.sendto(b"x", ("198.51.100.9", port))
            while (frame := tap.receive()).addresses[1] != "198.51.100.9":
                pass
            flows[frame.interface, *frame.labels].add(port)
    assert flows.keys() == {("to-r1", 301), ("to-r1-2", 302)}
    assert 1400 < len(flows["to-r1", 301]) == 2000 - len(flows["to-r1-2", 302]) < 1600
    wait_until_equal(lambda: int(r2.gnmi.get(unknown)) - dropped, 2 * len(flows["to-r1", 301]))


def test_unlabelled_route_inside_a_labelled_prefix_keeps_its_traffic(net, routers):
    r1, r2 = routers[:2]
    r1.route("198.51.100.0/24", net.links[0].b.address)
    r2.route("198.51.100.0/24", net.links[1].b.address)
    r1.route("198.51.100.128/25", net.links[4].b.address)
    tap = Tap(r2)

    def way_to(destination):
        with r1.socket(kind=socket.SOCK_DGRAM) as out:
            out.sendto(b"x", (destination, 9))
        while (frame := tap.receive()).addresses[1] != destination:
            pass
        return frame.interface, bool(frame.labels)

    with tap.socket:
        r1.route("198.51.100.192/26", net.links[0].b.address)  # which r2 has no label for
        wait_until_equal(lambda: way_to("198.51.100.1"), ("to-r1", True))
        assert [way_to("198.51.100.129"), way_to("198.51.100.193")] == [("to-r1-2", False), ("to-r1", False)]
        r1.ip("route delete 198.51.100.192/26")
        r1.ip("route delete 198.51.100.128/25")
        wait_until_equal(lambda: way_to("198.51.100.193"), ("to-r1", True))
    for router in (r1, r2):
        router.ip("route delete 198.51.100.0/24")


def test_new_mac_address_of_a_next_hop_is_followed(net, routers):
    r1, _, r3, r4 = routers
    r3.sysctl("net.ipv4.conf.to-r2.arp_notify", 1)
    r3.sysctl("net.ipv6.conf.to-r2.ndisc_notify", 1)
    r3.ip("link set to-r2 address 02:00:00:00:00:33")
    for version in (4, 6):
        wait_for(lambda version=version: r1.ping(address(r4, version)), "the LSP to work again")


def test_killing_the_forwarding_manager_loses_no_packet(net, routers):
    r1, r2, r3, r4 = routers
    add_lsp(r3, "kept", "pop-and-forward", 400, nhlfe(net.links[2]))
    before = [installed(router, Kind.LABEL) for router in routers]
    uptimes = r2.gnmi.get_all(f"{LDP}/peers/peer/statistics/discontinuity-time")
    with Stream(r1, r4) as stream:
        for router in (r1, r2, r3):
            adoptions = router.log().count("adopted the bpf data plane")
            router.crash("forwarding")
            wait_for(lambda router=router, n=adoptions: router.log().count("adopted the bpf data plane") > n)
            stream.wait_for_more()
    assert stream.lost == []
    assert [installed(router, Kind.LABEL) for router in routers] == before
    assert r2.gnmi.get_all(f"{LDP}/peers/peer/statistics/discontinuity-time") == uptimes


def test_clean_stop_leaves_the_host_as_it_was(net, routers):
    r1 = routers[0]
    add_lsp(r1, "steered", "impose-and-forward", "198.51.100.0/24", nhlfe(net.links[0], 301))
    assert fec.parse("198.51.100.0/24") in installed(r1, Kind.PREFIX)
    assert r1.stop() == 0
    assert host_state(r1) == net.before
