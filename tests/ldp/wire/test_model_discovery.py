"""Each discovery node of RFC 9070 and lsrd-ldp, from a Set to the wire and from the wire to a Get."""

import ipaddress
import time
from datetime import datetime

import pytest

from lab import peer as wire
from tests.support import ADJACENCY_EVENT, IPV6, LDP, refused, validate_data, wait_for, wait_until_equal
from tests.support.ldp import EXT, interface_path, peer_path

MEMBER = {4: "ipv4", 6: IPV6}
TRANSPORT = {4: f"{EXT}transport-address", 6: "transport-address"}
TO_HIGH = "discovery/interfaces/interface[name=to-high]"
CLEAR = "/ietf-mpls-ldp:mpls-ldp-clear-hello-adjacency"
both_versions = pytest.mark.parametrize("version", [4, 6])


def loopback(node, version):
    return node.loopback if version == 4 else node.loopback6


def check_adjacency(entry, flag, adjacent, negotiated, interval):
    assert entry["flag"] == [f"ietf-mpls-ldp:adjacency-flag-{flag}"]
    holdtime, statistics = entry["hello-holdtime"], entry["statistics"]
    assert (holdtime["adjacent"], holdtime["negotiated"]) == (adjacent, negotiated)
    assert interval < holdtime["remaining"] <= negotiated
    assert entry["next-hello"] <= interval
    assert (int(statistics["hello-received"]) > 0, statistics["hello-dropped"]) == (True, "0")
    assert abs(datetime.fromisoformat(statistics["discontinuity-time"]).timestamp() - time.time()) < 120


def only(net, path):
    [entry] = wait_for(lambda: net.gnmi.get(f"{path}/hello-adjacencies"))["hello-adjacency"]
    return entry


@both_versions
def test_link_adjacency_under_its_interface_and_its_peer(net, version):
    timers = {"discovery/interfaces": {"hello-holdtime": 60, "hello-interval": 10}}
    net.configure(timers, {TO_HIGH: {f"{EXT}hello-holdtime": 40, f"{EXT}hello-interval": 7}}, families=(version,))
    for node, negotiated, interval in [(net.low, 50, 10), (net.high, 40, 7)]:
        net.peer(node, version).send_hellos("to-r", hold=50)
        interface = interface_path(f"to-{node.name}")
        entry = only(net, f"{interface}/address-families/{MEMBER[version]}")
        check_adjacency(entry, "active", 50, negotiated, interval)
        assert entry["peer"] == {"lsr-id": node.loopback, "label-space-id": 0}
        assert net.gnmi.get(f"{interface}/next-hello") <= interval
    wait_for(lambda: net.gnmi.get(f"{interface_path('to-low')}/next-hello") > 5)  # More than the default interval.
    other_view = only(net, f"{peer_path(net.high)}/address-families/{MEMBER[version]}")
    check_adjacency(other_view, "active", 50, 40, 7)
    assert (other_view["interface"], other_view["adjacent-address"]) == ("to-high", entry["adjacent-address"])
    assert other_view["local-address"].startswith("10.0.2.1" if version == 4 else "fe80::")

    net.gnmi.update(f"{LDP}/{TO_HIGH}/address-families/{MEMBER[version]}/enabled", False)
    assert list(net.router.sessions()) == [net.low.loopback]
    net.gnmi.update(f"{LDP}/global/address-families/{MEMBER[version]}/enabled", False)
    assert net.router.sessions() == {}
    reason = net.gnmi.get(f"{interface_path('to-low')}/address-families/{MEMBER[version]}/lsrd-ldp:inactive-reason")
    assert reason == f"IPv{version} is not enabled under global/address-families"


@both_versions
def test_targeted_adjacency_configured_and_accepted(net, version):
    low, high, ours = (loopback(node, version) for node in (net.low, net.high, net.router))
    nowhere = "192.0.2.1" if version == 4 else "2001:db8:dead::1"
    sets = {"/ietf-routing-policy:routing-policy/defined-sets/neighbor-sets/neighbor-set[name=edge]/address": [nowhere]}
    accept = {
        "hello-accept": {"enabled": True, f"{EXT}neighbor-list": "edge", "lsrd-ldp:address-family": f"ipv{version}"},
        "hello-holdtime": 90,
        "hello-interval": 20,
    }
    net.configure({"discovery/targeted": accept}, root=sets, interfaces=[], families=(version,), targets=[low, nowhere])
    family = f"{LDP}/discovery/targeted/address-families/{MEMBER[version]}"
    assert "unreachable" in net.gnmi.get(f"{family}/target[adjacent-address={nowhere}]/lsrd-ldp:inactive-reason")
    for node in (net.low, net.high):
        net.peer(node, version).send_hellos(target=ours, hold=100)
    entry = only(net, family)
    check_adjacency(entry, "active", 100, 90, 20)
    assert (entry["local-address"], entry["adjacent-address"]) == (ours, low)
    assert entry["peer"] == {"lsr-id": net.low.loopback, "label-space-id": 0}

    discarded = wait_for(
        lambda: net.gnmi.get(f"{LDP}/discovery/lsrd-ldp:discarded-hellos/source[address={high}][interface=(targeted)]")
    )
    assert (discarded["reason"], discarded["lsr-id"]) == ("target-not-accepted", net.high.loopback)
    assert (discarded["address"], discarded["interface"]) == (high, "(targeted)")
    assert "hello-accept" in discarded["detail"]
    assert datetime.fromisoformat(discarded["since"]).timestamp() <= time.time()
    total = net.gnmi.get(f"{LDP}/discovery/lsrd-ldp:discarded-hellos/total[reason=target-not-accepted]")
    assert (total["reason"], int(total["hellos"]) > 0) == ("target-not-accepted", True)
    validate_data(net.gnmi.get("/"))

    net.gnmi.set(update={path: [high] for path in sets} | {f"{family}/target[adjacent-address={low}]/enabled": False})
    check_adjacency(only(net, family), "passive", 100, 90, 20)
    assert only(net, family)["adjacent-address"] == high


@both_versions
def test_transport_address_globally_and_per_interface(net, version):
    end = net.links[1][net.router]
    ours, link_address = loopback(net.router, version), end.address if version == 4 else end.address6
    other = "10.0.1.2" if version == 4 else "2001:db8:0:1::2"
    net.configure({f"global/address-families/{MEMBER[version]}/{TRANSPORT[version]}": other}, families=(version,))
    peer = net.peer(net.high, version)
    for choice, expected in [
        ("use-interface-address", link_address),
        (ours, ours),
        ("use-global-transport-address", other),
    ]:
        with peer.hello_listener("to-r") as hear:
            net.gnmi.update(f"{LDP}/{TO_HIGH}/address-families/{MEMBER[version]}/{TRANSPORT[version]}", choice)
            wait_until_equal(
                lambda: str(ipaddress.ip_address(hear().tlvs[0x0401 if version == 4 else 0x0403])), expected
            )


def test_lsr_id_falls_back_to_the_router_id_and_then_to_the_loopback(net):
    net.configure({"global/lsr-id": "192.0.2.7"}, root={"/ietf-routing:routing/router-id": "192.0.2.8"})
    in_use = f"{LDP}/global/lsrd-ldp:lsr-id-in-use"
    assert net.gnmi.get(in_use) == "192.0.2.7"
    net.gnmi.delete(f"{LDP}/global/lsr-id")
    assert net.gnmi.get(in_use) == "192.0.2.8"
    net.gnmi.delete("/ietf-routing:routing/router-id")
    assert net.gnmi.get(in_use) == net.router.loopback


def test_preference_peer_list_and_max_wait(net):
    sets = {
        "/ietf-routing-policy:routing-policy/defined-sets/neighbor-sets/neighbor-set[name=old]/address": [
            net.low.loopback
        ]
    }
    preference = f"peers/{EXT}dual-stack-transport-preference"
    net.configure({preference: {"prefer-ipv4": {"peer-list": "old"}, "max-wait": 60}}, root=sets, families=(4, 6))
    low, high = net.peer(net.low), net.peer(net.high)
    with low.hello_listener("to-r") as hear:
        low.send_hellos("to-r", tlvs=wire.PREFER_IPV4)
        assert hear().tlvs[0x0701] == wire.PREFER_IPV4[4:]
    low.establish(net.router.loopback)
    high.send_hellos("to-r", tlvs=wire.PREFER_IPV6)
    reason = f"{peer_path(net.high)}/lsrd-ldp:diagnostics/down-reason"
    wait_until_equal(lambda: net.gnmi.get(reason), "no-adjacency-in-preferred-family")
    net.gnmi.update(f"{LDP}/{preference}/max-wait", 1)
    high.establish(net.router.loopback)
    net.router.wait_sessions(net.low, net.high)


def test_clear_hello_adjacency_at_every_scope(net):
    net.configure(targets=[net.high.loopback])
    low, high = net.peer(net.low), net.peer(net.high)
    everything = {"10.0.1.1", "10.0.2.2", net.high.loopback}
    scopes = [
        (None, everything),
        ({"protocol-name": "ldp"}, everything),
        ({"link": {}}, {"10.0.1.1", "10.0.2.2"}),
        ({"link": {"next-hop-interface": "to-low"}}, {"10.0.1.1"}),
        ({"link": {"next-hop-interface": "to-high", "next-hop-address": "10.0.2.2"}}, {"10.0.2.2"}),
        ({"targeted": {}}, {net.high.loopback}),
        ({"targeted": {"target-address": net.high.loopback}}, {net.high.loopback}),
    ]

    def adjacencies():
        return set(net.gnmi.get_all(f"{LDP}/discovery/.../hello-adjacency/adjacent-address").values())

    with net.gnmi.subscribe(ADJACENCY_EVENT) as events:
        for scope, cleared in scopes:
            for peer, where in [
                (low, {"interface": "to-r"}),
                (high, {"interface": "to-r"}),
                (high, {"target": net.router.loopback}),
            ]:
                peer.send_hellos(**where, interval=600)
            wait_until_equal(adjacencies, everything)
            net.gnmi.update(CLEAR, {} if scope is None else {"hello-adjacency": scope})
            assert adjacencies() == everything - cleared
        downs = sum(len(cleared) for _, cleared in scopes)
        wait_until_equal(lambda: [body["event-type"] for body in events.bodies(ADJACENCY_EVENT)].count("down"), downs)
    assert events.bodies(ADJACENCY_EVENT)[-1] == {
        "event-type": "down",
        "protocol-name": "ldp",
        "targeted": {"target-address": net.high.loopback},
    }
    with refused("NOT_FOUND", "192.0.2.1"):
        net.gnmi.invoke(CLEAR, {"hello-adjacency": {"targeted": {"target-address": "192.0.2.1"}}})


@pytest.mark.parametrize(
    ("path", "value"),
    [
        ("global/lsr-id", "0.0.0.0"),
        (f"global/address-families/ipv4/{EXT}transport-address", "127.0.0.1"),
        (f"global/address-families/{IPV6}/transport-address", "fe80::1"),
        (f"{TO_HIGH}/address-families/ipv4/{EXT}transport-address", "224.0.0.2"),
        ("discovery/targeted/address-families/ipv4/target[adjacent-address=192.0.2.1]/local-address", "0.0.0.0"),
    ],
)
def test_address_that_could_never_work_is_refused(net, path, value):
    with refused("INVALID_ARGUMENT", value, path.rpartition("/")[2]):
        net.configure({path: value})


def test_rfc_9070_appendix_a(lab):
    router, other = lab.router("r"), lab.host("p")
    lab.link(router, other, names=("eth1", "eth1"), prefix_length=None)
    other.ip("address add 2001:db8:0:1::2/64 dev eth1")
    ipv6 = {"address": [{"ip": "2001:db8:0:1::1", "prefix-length": 64}], "forwarding": True}
    ldp = {
        "global": {"address-families": {IPV6: {"enabled": True, "transport-address": "2001:db8:0:1::1"}}},
        "discovery": {"interfaces": {"interface": [{"name": "eth1", "address-families": {IPV6: {"enabled": True}}}]}},
    }
    interface = {"name": "eth1", "description": "An interface with LDP enabled.", "type": "iana-if-type:ethernetCsmacd"}
    protocol = {"type": "ietf-mpls-ldp:mpls-ldp", "name": "ldp-1", "ietf-mpls-ldp:mpls-ldp": ldp}
    router.config = {
        "ietf-interfaces:interfaces": {"interface": [interface | {"ietf-ip:ipv6": ipv6}]},
        "ietf-routing:routing": {
            "router-id": "203.0.113.1",
            "control-plane-protocols": {"control-plane-protocol": [protocol]},
        },
    }
    lab.start()
    root = LDP.replace("name=ldp", "name=ldp-1")
    with wire.ScriptedPeer("203.0.113.2", other.netns, "2001:db8:0:1::2") as peer:
        peer.send_hellos("eth1")
        peer.establish("203.0.113.1", "2001:db8:0:1::1")
        wait_until_equal(lambda: router.gnmi.get(f"{root}/peers/peer/session-state"), "operational")
        state = router.gnmi.get(root)
        validate_data(router.gnmi.get("/"))
    family = state["discovery"]["interfaces"]["interface"][0]["address-families"][IPV6]
    [adjacency], [peer] = family["hello-adjacencies"]["hello-adjacency"], state["peers"]["peer"]
    check_adjacency(adjacency, "active", 15, 15, 5)
    assert adjacency["adjacent-address"].startswith("fe80::")
    assert adjacency["peer"] == {"lsr-id": "203.0.113.2", "label-space-id": 0}
    assert peer["label-advertisement-mode"] == dict.fromkeys(("local", "peer", "negotiated"), "downstream-unsolicited")
    assert (peer["session-holdtime"]["peer"], peer["session-holdtime"]["negotiated"]) == (180, 180)
    assert {"next-keep-alive", "tcp-connection", "up-time", "statistics"} <= peer.keys()
