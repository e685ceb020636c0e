"""LDP's entries in the LFIB of r1, which has two links to r2, behind which lies r3."""

import socket

import pytest

from forwarding.dataplane import Kind
from ipc import fec
from lab import wait_for, wait_until_equal
from lab.config import LDP, ldp_config, root_config
from tests.forwarding.dataplane.tamper import installed
from tests.support.gnmi import refused
from tests.support.mpls import (
    BLOCKS,
    FEC_EVENT,
    LFIB,
    MPLS,
    ROUTING,
    STATIC_LSPS,
    lfib_entry,
    nhlfe,
    problems,
    rib_routes,
    static_lsp,
    wait_for_stream,
)
from tests.support.yanglint import validate_data, validate_notification

FAR, FAR6 = "10.255.0.3/32", "2001:db8:ffff::3/128"
V4, V6 = "ietf-ipv4-unicast-routing", "ietf-ipv6-unicast-routing"


@pytest.fixture(scope="module")
def network(module_lab):
    r1, r2, r3 = (module_lab.router(name, dataplane="bpf") for name in ("r1", "r2", "r3"))
    module_lab.link(r1, r2)
    module_lab.link(r1, r2)
    module_lab.link(r2, r3)
    module_lab.add_routes()
    for router in (r1, r2, r3):
        router.config = root_config(ldp_config(router, families=(4, 6)))
    module_lab.start()
    return module_lab


@pytest.fixture
def r1(network):
    r1 = network["r1"]
    network.restore_routes()
    for prefix in (FAR, FAR6):
        wait_until_equal(lambda prefix=prefix: len(out_labels(r1, prefix)), 2)
        wait_for(lambda prefix=prefix: out_labels(network["r2"], prefix))
    yield r1
    r1.gnmi.delete(BLOCKS, STATIC_LSPS)


def out_labels(router, prefix):
    return {
        hop["interface"]: hop.get("out-label") for hop in (lfib_entry(router, "ldp", prefix) or {}).get("next-hop", ())
    }


def in_labels(router):
    return sorted(router.gnmi.get_all(f"{LFIB}/entry[owner=ldp]/in-label").values())


def events(stream, prefix):
    return [event["event-type"] for event in stream.bodies(FEC_EVENT) if event["fec"] == prefix]


def test_the_lfib_the_ribs_and_the_bindings_tell_one_story(network, r1):
    r2 = network["r2"]
    local = wait_for(lambda: r1.labels(r2.loopback, "advertised").get(FAR))  # these come from another process
    remote = wait_for(lambda: r1.labels(r2.loopback, "received").get(FAR))
    hops = [("to-r2", "10.0.1.2"), ("to-r2-2", "10.0.2.2")]
    entry = lfib_entry(r1, "ldp", FAR)
    assert (entry["fec"], entry["in-label"], entry["operation"], entry["installed"]) == (
        FAR,
        local,
        "swap-and-forward",
        True,
    )
    assert entry["next-hop"] == [
        {
            "index": str(n),
            "interface": name,
            "address": address,
            "peer": f"{r2.loopback}:0",
            "out-label": remote,
            "loadshare": 1,
            "active": True,
        }
        for n, (name, address) in enumerate(hops, 1)
    ]
    assert lfib_entry(r2, "ldp", FAR)["operation"] == "pop-and-forward"
    assert lfib_entry(r1, "ldp", f"{r1.loopback}/32") is None

    (route,), (native,) = rib_routes(r1, "ipv4", FAR), rib_routes(r1, "mpls", local)
    assert (route["ietf-mpls:mpls-enabled"], route["ietf-mpls:mpls-local-label"]) == (True, local)
    assert (native["source-protocol"], native["ietf-mpls:route-context"]) == ("lsrd-mpls:ldp", FAR)
    for found in (route, native):
        stacks = [hop["ietf-mpls:mpls-label-stack"] for hop in found["next-hop"]["next-hop-list"]["next-hop"]]
        assert stacks == [{"entry": [{"id": 1, "label": remote}]}] * 2
    validate_data(r1.gnmi.get("/"))


def test_counters_rise_with_traffic(network, r1):
    def counted():
        ingress, transit = (lfib_entry(network[name], "ldp", FAR6)["statistics"] for name in ("r1", "r2"))
        return int(ingress["imposed-packets"]), int(transit["switched-packets"]), int(transit["switched-octets"])

    before = counted()
    assert r1.ping(network["r3"].loopback6, count=5)
    imposed, switched, octets = (new - old for new, old in zip(counted(), before, strict=True))
    assert imposed == switched >= 5
    assert octets >= switched * (40 + 64 + 4)


def test_a_fec_in_169_254_carries_its_packets(network, r1):
    r2, r3, address = network["r2"], network["r3"], "169.254.7.1"
    changes = {
        r3: f"address {{}} {address}/32 dev lo",
        r2: f"route {{}} {address} via 10.0.3.2",
        r1: f"route {{}} {address} via 10.0.1.2",
    }
    for router, change in changes.items():
        router.ip(change.format("add"))
    wait_for(lambda: out_labels(r1, f"{address}/32") and out_labels(r2, f"{address}/32"))
    assert r1.ping(address, "-I", r1.loopback)
    assert int(lfib_entry(r2, "ldp", f"{address}/32")["statistics"]["switched-packets"]) > 0
    for router, change in changes.items():
        router.ip(change.format("delete"))
    for router in (r1, r2):
        wait_for(lambda router=router: not lfib_entry(router, "ldp", f"{address}/32"))


def test_an_lsp_that_ends_early_is_routed_by_ip_unless_that_is_turned_off(network, r1):
    r2, r3, beyond = network["r2"], network["r3"], "198.51.100.1"
    r3.ip(f"address add {beyond}/24 dev lo")  # its FEC is the /24
    r2.ip(f"route add {beyond} via 10.0.3.2")
    r1.ip(f"route add {beyond} via 10.0.1.2")
    wait_for(lambda: out_labels(r1, f"{beyond}/32"))
    entry = wait_for(lambda: lfib_entry(r2, "ldp", f"{beyond}/32"))
    assert (entry["installed"], entry["ends-early"], entry["operation"]) == (False, True, "pop-and-lookup")
    assert r1.ping(beyond, "-I", r1.loopback)
    assert int(lfib_entry(r2, "ldp", f"{beyond}/32")["statistics"]["switched-packets"]) > 0
    r2.gnmi.update(f"{MPLS}/mpls-oam/enable", True)
    wait_for(lambda: "\nB  1 " in r1.cli("trace", beyond, "--max-ttl", 1, check=False).stdout)
    assert "no MPLS forwarding" in r1.cli("ping", beyond, "-c", 1, "-W", 30, check=False).stdout
    r2.gnmi.delete(f"{MPLS}/mpls-oam")
    r2.gnmi.update(f"{MPLS}/lsrd-mpls:drop-when-lsp-ends-early", True)
    wait_for(lambda: "ends-early" not in lfib_entry(r2, "ldp", f"{beyond}/32"))
    assert not r1.ping(beyond, "-I", r1.loopback, "-w1")
    r2.gnmi.delete(f"{MPLS}/lsrd-mpls:drop-when-lsp-ends-early")
    r3.ip(f"address delete {beyond}/24 dev lo")
    for router in (r1, r2):
        router.ip(f"route delete {beyond}")


def test_a_shaping_script_that_replaces_our_qdisc_costs_the_labels_and_not_the_traffic(network, r1):
    r2, r3 = network["r2"], network["r3"]
    r2.run("sh", "-c", "tc qdisc delete dev to-r1 clsact && tc qdisc add dev to-r1 ingress")
    wait_for(lambda: problems(r2, "to-r1") and not out_labels(r1, FAR))
    assert r1.ping(r3.loopback, "-I", r1.loopback)
    r2.run("tc", "qdisc", "delete", "dev", "to-r1", "ingress")
    wait_for(lambda: len(out_labels(r1, FAR)) == 2 and not problems(r2, "to-r1"))
    assert r1.ping(r3.loopback, "-I", r1.loopback)


def test_active_route_finds_the_longest_match_or_the_label(network, r1):
    def ask(rib, leaf, value):
        outputs = r1.gnmi.invoke(f"{ROUTING}/ribs/rib[name={rib}]/active-route", {leaf: value})
        return outputs and outputs[0].get("route", outputs[0].get("ietf-routing:route"))

    r1.ip("route add 10.255.0.0/16 via inet6 2001:db8:0:1::2")
    covering = wait_for(lambda: ask("ipv4", f"{V4}:destination-address", "10.255.9.9"))
    assert covering[f"{V4}:destination-prefix"] == "10.255.0.0/16"
    assert covering["next-hop"]["lsrd-mpls:next-hop-address"] == "2001:db8:0:1::2"
    assert ask("ipv4", f"{V4}:destination-address", "10.255.0.3")[f"{V4}:destination-prefix"] == FAR
    assert not ask("ipv4", f"{V4}:destination-address", "192.0.2.1")
    r1.ip("route del 10.255.0.0/16")

    entry = lfib_entry(r1, "ldp", FAR6)
    by_address = ask("ipv6", f"{V6}:destination-address", "2001:db8:ffff::3")
    by_label = ask("mpls", "ietf-mpls:mpls-local-label", entry["in-label"])
    for route in (by_address, by_label):
        hop = route["next-hop"]["next-hop-list"]["next-hop"][0]
        assert hop["ietf-mpls:mpls-label-stack"]["entry"] == [{"id": 1, "label": entry["next-hop"][0]["out-label"]}]
    with refused("NOT_FOUND", "ipv4, ipv6, mpls"):
        r1.gnmi.invoke(f"{ROUTING}/ribs/rib[name=blue]/active-route", {})


def test_a_fec_goes_down_only_with_its_last_labelled_next_hop(network, r1):
    used = f"{LDP}/global/address-families/ipv4/bindings/fec-label[fec={FAR}]/peer[advertisement-type=received]"
    with r1.gnmi.subscribe(f"{LFIB}/entry", FEC_EVENT) as stream:
        for gateways, interfaces in [
            (["10.0.2.2"], {"to-r2-2"}),
            (["10.0.1.2", "10.0.2.9"], {"to-r2"}),
            (["10.0.2.9"], set()),
        ]:
            r1.route(FAR, *gateways)
            wait_until_equal(lambda: out_labels(r1, FAR).keys(), interfaces)
            assert list(r1.gnmi.get_all(f"{used}/used-in-forwarding").values()) == [bool(interfaces)]
            assert len(installed(r1, Kind.PREFIX)[fec.parse(FAR)].paths) == len(interfaces)
            wait_for_stream(r1, stream, f"{LFIB}/entry")
        entry = lfib_entry(r1, "ldp", FAR)
        reason = "next hop 10.0.2.9 is not among the addresses that 10.255.0.2:0 has announced"
        assert (entry["installed"], entry["reason"]) == (False, reason)
        r1.route(FAR, "10.0.1.2")
        wait_until_equal(lambda: events(stream, FAR), ["down", "up"])
        assert stream.bodies(FEC_EVENT)[-1] == {"event-type": "up", "protocol-name": "ldp", "fec": FAR}
        validate_notification(FEC_EVENT, stream.bodies(FEC_EVENT)[-1], r1.gnmi.get("/"))


def test_a_static_lsp_wins_the_prefix_and_the_label_and_gives_them_back(r1):
    before = lfib_entry(r1, "ldp", FAR)
    label, remote = before["in-label"], before["next-hop"][0]["out-label"]

    def imposed():
        return {path.labels for path in installed(r1, Kind.PREFIX)[fec.parse(FAR)].paths}

    assert r1.ping(FAR.partition("/")[0])
    assert int(lfib_entry(r1, "ldp", FAR)["statistics"]["imposed-packets"]) > 0
    with r1.gnmi.subscribe(f"{LFIB}/entry", FEC_EVENT) as stream:
        lsps = [static_lsp("over", None, FAR, nhlfe("to-r2", "10.0.1.2", 999)), static_lsp("takes", None, label)]
        r1.gnmi.update(STATIC_LSPS, {"static-lsp": lsps})
        assert imposed() == {(999,)}
        assert lfib_entry(r1, "static", "over")["statistics"]["imposed-packets"] == "0"
        assert lfib_entry(r1, "ldp", FAR)["overridden-by"] == "over"
        assert ["active" in route for route in rib_routes(r1, "ipv4", FAR)] == [True, False]
        wait_for(lambda: lfib_entry(r1, "ldp", FAR).get("in-label", label) != label, "LDP to pick another label")
        wait_for(lambda: lfib_entry(r1, "static", "takes")["installed"], "the peer to release it")
        assert installed(r1, Kind.LABEL)[label].paths == ()
        wait_for_stream(r1, stream, f"{LFIB}/entry")
        r1.gnmi.delete(STATIC_LSPS)
        wait_until_equal(imposed, {(remote,)})
        wait_for_stream(r1, stream, f"{LFIB}/entry")
        assert events(stream, FAR) == []


def test_ldp_says_which_packets_lose_its_label_to_a_static_lsp_for_one_interface(r1):
    def told():
        entry = lfib_entry(r1, "ldp", FAR)
        return entry.get("overridden-by"), entry.get("unlabeled-unless-from")

    with r1.gnmi.subscribe(f"{LFIB}/entry") as stream:
        for incoming in ("to-r2-2", "to-r2", None):
            lsp = static_lsp("over", None, FAR, nhlfe("to-r2", "10.0.1.2", 999), incoming=incoming)
            r1.gnmi.replace(STATIC_LSPS, {"static-lsp": [lsp]})
            wait_until_equal(told, ("over", incoming))
            wait_for_stream(r1, stream, f"{LFIB}/entry")


def test_a_static_label_in_a_manager_block_moves_ldp_within_it_and_loses_nothing(network, r1):
    needed, block = len(in_labels(r1)), f"{BLOCKS}/mpls-label-block[index=shared]"
    r1.gnmi.update(block, {"start-label": 5000, "end-label": 5099})
    wait_until_equal(lambda: sum(label < 5100 for label in in_labels(r1)), needed)
    taken = lfib_entry(r1, "ldp", FAR)["in-label"]
    with r1.gnmi.subscribe(f"{LFIB}/entry", FEC_EVENT) as stream:
        r1.gnmi.update(STATIC_LSPS, {"static-lsp": [static_lsp("takes", None, taken)]})
        wait_for(lambda: lfib_entry(r1, "ldp", FAR).get("in-label", taken) != taken, "LDP to pick another label")
        moved = lfib_entry(r1, "ldp", FAR)["in-label"]
        assert 5000 <= moved < 5100
        wait_until_equal(lambda: network["r2"].labels(r1.loopback, "received").get(FAR), moved)
        wait_for(lambda: lfib_entry(r1, "static", "takes")["installed"], "the peer to release it")
        assert [len(installed(r1, Kind.LABEL)[label].paths) for label in (taken, moved)] == [0, 2]
        wait_until_equal(lambda: r1.gnmi.get(f"{block}/inuse-labels-count"), needed + 1)
        wait_for_stream(r1, stream, f"{LFIB}/entry")
        assert events(stream, FAR) == []


def test_a_block_is_exhausted_and_then_widened(r1):
    needed = len(in_labels(r1))
    small = f"{BLOCKS}/mpls-label-block[index=small]"

    def state():
        return (
            in_labels(r1),
            r1.gnmi.get(f"{small}/inuse-labels-count"),
            r1.gnmi.get(f"{BLOCKS}/lsrd-mpls:fecs-without-label"),
        )

    r1.gnmi.update(
        small, {"start-label": 500, "end-label": 501, "block-allocation-mode": "label-block-alloc-mode-manager"}
    )
    wait_until_equal(state, ([500, 501], 2, needed - 2))
    assert problems(r1, "exhausted")
    r1.gnmi.update(f"{small}/end-label", 599)
    wait_until_equal(state, (list(range(500, 500 + needed)), needed, 0))
    assert not problems(r1, "exhausted")

    r1.gnmi.replace(
        small, {"start-label": 500, "end-label": 19999, "block-allocation-mode": "label-block-alloc-mode-application"}
    )
    wait_for(
        lambda: len(labels := in_labels(r1)) == needed and labels[0] >= 20000, "LDP to leave the application's block"
    )
    assert r1.gnmi.get(f"{small}/inuse-labels-count") is None


def test_killing_the_forwarding_process_drops_no_session_no_packet_and_no_event(network, r1):
    r2, r3 = network["r2"], network["r3"]
    wait_for(lambda: r1.ping(r3.loopback) and r1.ping(r3.loopback6))
    r2.sysctl("net.ipv4.ip_forward", 0)  # so that only labelled packets get through
    with r2.gnmi.subscribe(f"{LFIB}/entry", FEC_EVENT, "/ietf-mpls-ldp:mpls-ldp-peer-event") as stream:
        entries = installed(r2, Kind.LABEL)
        label = lfib_entry(r2, "ldp", FAR6)["in-label"]
        with r1.socket(kind=socket.SOCK_DGRAM) as sender, r3.socket(kind=socket.SOCK_DGRAM) as receiver:
            receiver.bind((r3.loopback, 7000))
            receiver.settimeout(10)
            r2.kill("forwarding")
            r2.ip(f"route del {FAR6}")
            wait_for(
                lambda: (
                    [sender.sendto(b"x", (r3.loopback, 7000)) and receiver.recv(1) for _ in range(20)] and stream.events
                ),
                "the restarted process to notice the lost route",
            )
        del entries[label]
        wait_until_equal(lambda: installed(r2, Kind.LABEL), entries)
        wait_for_stream(r2, stream, f"{LFIB}/entry")
        assert [(event.body.get("fec"), event.body["event-type"]) for event in stream.events] == [(FAR6, "down")]
    r2.sysctl("net.ipv4.ip_forward", 1)
