"""Interfaces and static routes, from a Set to the kernel and back."""

import pytest

from lab import wait_for, wait_until_equal
from tests.support.gnmi import refused
from tests.support.mpls import (
    DATAPLANE,
    MPLS,
    ROUTING,
    STATIC_LSPS,
    lfib_entry,
    nhlfe,
    problems,
    rib_routes,
    static_lsp,
)
from tests.support.yanglint import validate_data

INTERFACES = "/ietf-interfaces:interfaces"
PROTOCOLS = f"{ROUTING}/control-plane-protocols"
V4, V6 = "ietf-ipv4-unicast-routing", "ietf-ipv6-unicast-routing"
ETHERNET = "iana-if-type:ethernetCsmacd"


@pytest.fixture(scope="module")
def network(module_lab):
    router, host = module_lab.router("r"), module_lab.host("h")
    module_lab.link(router, host)
    module_lab.link(router, host)
    router.ip("link add spare type veth peer name spare-peer")
    router.ip("link set spare-peer up")
    for name in ("ipv4.conf.spare.forwarding", "ipv6.conf.all.forwarding", "ipv6.conf.all.keep_addr_on_down"):
        router.sysctl(f"net.{name}", 0)
    module_lab.start()
    return module_lab


@pytest.fixture
def router(network):
    yield network["r"]
    network["r"].gnmi.delete(ROUTING, INTERFACES)


def interface(name):
    return f"{INTERFACES}/interface[name={name}]"


def kernel_state(router, name="spare"):
    (link,) = router.ip_json(f"address show dev {name}")
    settings = ("ipv4.conf.{}.forwarding", "ipv6.conf.{}.forwarding", "ipv6.conf.{}.mtu", "ipv6.conf.{}.disable_ipv6")
    addresses = {f"{a['local']}/{a['prefixlen']}" for a in link["addr_info"] if a["scope"] == "global"}
    return (
        "UP" in link["flags"],
        link["mtu"],
        addresses,
        [int(router.sysctl(f"net.{s.format(name)}")) for s in settings],
    )


UNTOUCHED = (False, 1500, set(), [0, 0, 1500, 0])
CONFIGURED = (True, 1400, {"192.0.2.1/24", "2001:db8:7::1/64"}, [1, 1, 1300, 0])
SPARE = {
    "name": "spare",
    "type": ETHERNET,
    "description": "to the spare room",
    "ietf-ip:ipv4": {
        "enabled": True,
        "forwarding": True,
        "mtu": 1400,
        "address": [{"ip": "192.0.2.1", "prefix-length": 24}],
    },
    "ietf-ip:ipv6": {
        "enabled": True,
        "forwarding": True,
        "mtu": 1300,
        "address": [{"ip": "2001:db8:7::1", "prefix-length": 64}],
    },
}


def static(*routes, name="static"):
    families = {}
    for prefix, next_hop in routes:
        family = families.setdefault(f"{V6}:ipv6" if ":" in prefix else f"{V4}:ipv4", {"route": []})
        family["route"].append({"destination-prefix": prefix, "description": "a route", "next-hop": next_hop})
    protocol = {"type": "ietf-routing:static", "name": name, "description": "by hand", "static-routes": families}
    return {"control-plane-protocol": [protocol]}


def via(address=None, name=None):
    return {key: value for key, value in {"next-hop-address": address, "outgoing-interface": name}.items() if value}


def several(*hops):
    return {"next-hop-list": {"next-hop": [{"index": str(n), **hop} for n, hop in enumerate(hops)]}}


def our_routes(router):
    found = {}
    for route in (route for family in "46" for route in router.ip_json(f"-{family} route show proto 202")):
        found[route["dst"]] = route.get("type") or sorted(
            h.get("gateway", h["dev"]) for h in route.get("nexthops", [route])
        )
    return found


def test_an_interface_is_configured_and_then_restored(router):
    router.gnmi.update(interface("spare"), SPARE)
    wait_until_equal(lambda: kernel_state(router), CONFIGURED)
    router.ip("address add 192.0.2.9/24 dev spare")
    router.gnmi.delete(interface("spare"))
    assert kernel_state(router) == (False, 1500, {"192.0.2.9/24"}, [0, 0, 1500, 0])
    router.ip("address del 192.0.2.9/24 dev spare")


@pytest.mark.parametrize("family", ["ipv4", "ipv6"])
def test_forwarding_stays_on_if_it_was_turned_on_for_the_whole_host_meanwhile(router, family):
    names = [f"net.{family}.conf.{name}.forwarding" for name in ("all", "spare")]
    before = [router.sysctl(name) for name in names]
    router.sysctl(names[0], 0)
    try:
        for meanwhile in ("0", "1"):
            entry = {"name": "spare", "type": ETHERNET, f"ietf-ip:{family}": {"forwarding": True}}
            router.gnmi.update(interface("spare"), entry)
            assert router.sysctl(names[1]) == "1"
            if meanwhile == "1":
                router.sysctl(names[0], 1)
            router.gnmi.delete(interface("spare"))
            assert [router.sysctl(name) for name in names] == [meanwhile] * 2
    finally:
        for name, value in zip(names, before, strict=True):
            router.sysctl(name, value)


def test_an_address_that_was_there_before_stays(router):
    address = {"ip": "10.0.1.1", "prefix-length": 24}
    router.gnmi.update(interface("to-h"), {"name": "to-h", "type": ETHERNET, "ietf-ip:ipv4": {"address": [address]}})
    router.gnmi.delete(interface("to-h"))
    assert "10.0.1.1/24" in kernel_state(router, "to-h")[2]


def test_families_and_the_link_can_be_disabled(router):
    router.gnmi.update(interface("spare"), SPARE)
    router.gnmi.set(
        update={f"{interface('spare')}/{leaf}": False for leaf in ("enabled", "ipv4/enabled", "ipv6/enabled")}
    )
    assert kernel_state(router) == (False, 1400, set(), [0, 1, 1300, 1])
    assert router.gnmi.get(f"{interface('spare')}/admin-status") == "down"
    assert router.gnmi.get(f"{interface('spare')}/ipv4/enabled") is False
    router.ip("address add 192.0.2.9/24 dev spare")
    wait_until_equal(lambda: router.gnmi.get(f"{interface('spare')}/ipv4/enabled"), True)
    router.ip("address del 192.0.2.9/24 dev spare")


def test_a_link_taken_down_by_hand_stays_down_and_keeps_its_addresses(router):
    router.gnmi.update(interface("spare"), SPARE)
    router.ip("link set spare down")
    wait_until_equal(lambda: kernel_state(router), (False, *CONFIGURED[1:]))
    router.ip("link set spare up")
    wait_until_equal(lambda: kernel_state(router), CONFIGURED)


def test_an_absent_interface_is_configured_whenever_it_appears(router):
    router.gnmi.update(interface("late"), SPARE | {"name": "late"})
    for _ in range(2):
        wait_until_equal(lambda: router.gnmi.get(f"{interface('late')}/oper-status"), "not-present")
        router.ip("link add late type veth peer name late-peer")
        wait_until_equal(lambda: kernel_state(router, "late"), CONFIGURED)
        router.ip("link del late")


def test_a_reference_adds_an_entry_that_changes_nothing(router):
    router.gnmi.update(f"{MPLS}/interfaces/interface[name=spare]/mpls-enabled", True)
    assert router.gnmi.get(interface("spare"), "config") == {"name": "spare", "type": ETHERNET}
    assert kernel_state(router) == UNTOUCHED
    with refused("INVALID_ARGUMENT", "nowhere"):
        router.gnmi.update(f"{MPLS}/interfaces/interface[name=nowhere]/mpls-enabled", True)


def test_what_the_kernel_refuses_is_reported(router):
    router.gnmi.update(interface("spare"), {"name": "spare", "type": ETHERNET, "ietf-ip:ipv6": {"mtu": 9000}})
    assert problems(router, "spare") == ["cannot set ipv6 mtu on spare: Invalid argument"]
    assert router.gnmi.get(f"{DATAPLANE}/type") == "none"
    assert "--dataplane none" in router.gnmi.get(f"{DATAPLANE}/reason")


def test_state_and_counters_are_the_kernels(network, router):
    assert network["h"].run("ping", "-c", "3", "-i", "0.01", "10.0.1.1").returncode == 0

    def counters():
        (link,) = router.ip_json("-statistics link show dev to-h")
        received, sent = link["stats64"]["rx"], link["stats64"]["tx"]
        return {
            "in-octets": str(received["bytes"]),
            "in-unicast-pkts": str(received["packets"] - received["multicast"]),
            "in-multicast-pkts": str(received["multicast"]),
            "in-discards": received["dropped"],
            "in-errors": received["errors"],
            "out-octets": str(sent["bytes"]),
            "out-unicast-pkts": str(sent["packets"]),
            "out-discards": sent["dropped"],
            "out-errors": sent["errors"],
        }

    names = list(counters())
    wait_until_equal(lambda: {n: router.gnmi.get(f"{interface('to-h')}/statistics")[n] for n in names}, counters)
    state, (link,) = router.gnmi.get(interface("to-h")), router.ip_json("link show dev to-h")
    assert int(state["statistics"]["in-unicast-pkts"]) >= 3
    assert state["statistics"]["discontinuity-time"] > "2020"
    assert (state["if-index"], state["phys-address"], state["oper-status"]) == (link["ifindex"], link["address"], "up")
    assert state["ietf-ip:ipv4"]["address"] == [{"ip": "10.0.1.1", "prefix-length": 24, "origin": "static"}]
    assert {(a["origin"], a["status"]) for a in state["ietf-ip:ipv6"]["address"]} == {
        ("static", "preferred"),
        ("link-layer", "preferred"),
    }
    assert {"lo", "to-h"} <= set(router.gnmi.get(f"{ROUTING}/interfaces/interface"))


def test_a_lost_carrier_and_a_bridge_are_streamed(network, router):
    path = interface("spare-peer")
    with router.gnmi.subscribe(path) as stream:
        router.ip("link set spare up")
        wait_until_equal(lambda: stream.cache[f"{path}/oper-status"], "up")
        came_up = stream.cache[f"{path}/last-change"]
        router.ip("link set spare down")
        wait_until_equal(lambda: stream.cache[f"{path}/oper-status"], "lower-layer-down")
        assert stream.cache[f"{path}/last-change"] > came_up
        router.ip_batch(["link add bridge0 type bridge", "link set spare-peer master bridge0"])
        wait_until_equal(lambda: stream.cache.get(f"{path}/higher-layer-if"), ["bridge0"])
        assert router.gnmi.get(f"{interface('bridge0')}/lower-layer-if") == ["spare-peer"]
        router.ip("link del bridge0")
        wait_until_equal(lambda: stream.cache.get(f"{path}/higher-layer-if"), None)
        assert f"{path}/if-index" in stream.cache


def test_every_form_of_static_route_reaches_the_kernel(router):
    routes = {
        "198.51.100.1": (via("10.0.1.2"), ["10.0.1.2"]),
        "198.51.100.2": (via(name="to-h"), ["to-h"]),
        "198.51.100.3": (via("10.77.0.1", "to-h"), ["10.77.0.1"]),
        "198.51.100.4": (several(via("10.0.1.2"), via("10.0.2.2", "to-h-2")), ["10.0.1.2", "10.0.2.2"]),
        "198.51.100.5": ({"special-next-hop": "blackhole"}, "blackhole"),
        "198.51.100.6": ({"special-next-hop": "receive"}, "local"),
        "2001:db8:9::1": (via("fe80::1", "to-h"), ["fe80::1"]),
        "2001:db8:9::2": (several(via("2001:db8:0:1::2"), via("fe80::2", "to-h-2")), ["2001:db8:0:1::2", "fe80::2"]),
        "2001:db8:9::3": ({"special-next-hop": "unreachable"}, "unreachable"),
        "2001:db8:9::4": ({"special-next-hop": "prohibit"}, "prohibit"),
        "2001:db8:9::5": (via(name="to-h"), ["to-h"]),
    }
    router.gnmi.update(PROTOCOLS, static(*((f"{a}/{128 if ':' in a else 32}", hop) for a, (hop, _) in routes.items())))
    assert our_routes(router) == {address: installed for address, (_, installed) in routes.items()}
    assert router.ping("198.51.100.6")

    (route,) = wait_for(lambda: rib_routes(router, "ipv6", "2001:db8:9::2/128"))
    assert route == {
        f"{V6}:destination-prefix": "2001:db8:9::2/128",
        "route-preference": 5,
        "source-protocol": "ietf-routing:static",
        "active": [None],
        "ietf-mpls:mpls-enabled": False,
        "next-hop": {
            "next-hop-list": {
                "next-hop": [
                    {"outgoing-interface": "to-h", f"{V6}:address": "2001:db8:0:1::2"},
                    {"outgoing-interface": "to-h-2", f"{V6}:address": "fe80::2"},
                ]
            }
        },
    }
    assert rib_routes(router, "ipv4", "198.51.100.5/32")[0]["next-hop"] == {"special-next-hop": "blackhole"}
    assert rib_routes(router, "ipv4", "198.51.100.6/32")[0]["next-hop"] == {"special-next-hop": "receive"}
    assert (
        rib_routes(router, "ipv4", "198.51.100.4/32")[0]["next-hop"]["next-hop-list"]["next-hop"][0][f"{V4}:address"]
        == "10.0.1.2"
    )
    assert rib_routes(router, "ipv6", "2001:db8:9::1/128")[0]["next-hop"][f"{V6}:next-hop-address"] == "fe80::1"
    assert rib_routes(router, "ipv4", "198.51.100.1/32")[0]["next-hop"][f"{V4}:next-hop-address"] == "10.0.1.2"
    validate_data(router.gnmi.get("/"))
    router.gnmi.delete(PROTOCOLS)
    assert our_routes(router) == {}


def test_static_routes_wait_for_their_next_hops_and_come_back(network, router):
    both = several(via("10.0.1.2"), via("10.0.2.2"))
    router.gnmi.update(PROTOCOLS, static(("198.51.100.0/24", via("192.0.2.2")), ("203.0.113.0/24", both)))
    assert problems(router, "198.51") == [
        "static route 198.51.100.0/24 is not installed: 192.0.2.2 is on no connected subnet,"
        " and there is no LSP to 192.0.2.2: there is no route"
    ]
    router.gnmi.update(interface("spare"), SPARE)
    everything = {"198.51.100.0/24": ["192.0.2.2"], "203.0.113.0/24": ["10.0.1.2", "10.0.2.2"]}
    wait_until_equal(lambda: our_routes(router), everything)
    network["h"].ip("link set to-r down")
    wait_until_equal(lambda: our_routes(router), everything | {"203.0.113.0/24": ["10.0.2.2"]})
    network["h"].ip("link set to-r up")
    router.ip_batch(["link set spare down", "link set spare up", "route del 203.0.113.0/24"])
    wait_until_equal(lambda: our_routes(router), everything)
    assert problems(router, "static") == []


def test_a_static_route_neither_replaces_nor_removes_another(router):
    router.ip_batch(
        ["route add 198.51.100.0/24 via 10.0.1.2 metric 5", "route add 203.0.113.0/24 via 10.0.1.2 metric 20"]
    )
    others = router.ip_json("route show proto boot")
    router.gnmi.update(PROTOCOLS, static(("198.51.100.0/24", via("10.0.2.2")), ("203.0.113.0/24", via("10.0.2.2"))))
    assert our_routes(router) == {"203.0.113.0/24": ["10.0.2.2"]}
    assert problems(router, "another route to it has metric 5")
    router.gnmi.delete(PROTOCOLS)
    assert router.ip_json("route show proto boot") == others
    router.ip("route flush proto boot")


@pytest.mark.parametrize(
    ("path", "value", "code", "words"),
    [
        (PROTOCOLS, static(("2001:db8::/32", via("fe80::1"))), "INVALID_ARGUMENT", "needs an outgoing-interface"),
        (PROTOCOLS, static(("192.0.2.0/24", via("224.0.0.1"))), "INVALID_ARGUMENT", "cannot be a next hop"),
        (PROTOCOLS, static(("192.0.2.0/24", several(*[via("10.0.1.2")] * 257))), "RESOURCE_EXHAUSTED", "at most 256"),
        (PROTOCOLS, static(("127.0.0.0/8", via("10.0.1.2"))), "INVALID_ARGUMENT", "loopback"),
        (PROTOCOLS, static(("192.0.2.0/24", several({}))), "INVALID_ARGUMENT", "a next hop needs"),
        (
            PROTOCOLS,
            static(("198.51.100.0/24", via("10.0.2.2")), name="two"),
            "INVALID_ARGUMENT",
            "'static' has a route",
        ),
        (PROTOCOLS, {"control-plane-protocol": [{"type": "lsrd-mpls:ospf", "name": "o"}]}, "UNIMPLEMENTED", "only LDP"),
        (f"{ROUTING}/ribs/rib[name=blue]/address-family", f"{V4}:ipv4-unicast", "UNIMPLEMENTED", "the only RIBs"),
        (interface("spare"), SPARE | {"ietf-ip:ipv6": {"mtu": 1401}}, "INVALID_ARGUMENT", "cannot exceed the IPv4 MTU"),
        (
            interface("spare"),
            SPARE | {"ietf-ip:ipv4": {"mtu": 1000}, "ietf-ip:ipv6": {"address": SPARE["ietf-ip:ipv6"]["address"]}},
            "INVALID_ARGUMENT",
            "1280",
        ),
        (f"{interface('to-h')}/ipv6/dup-addr-detect-transmits", 2, "UNIMPLEMENTED", "dup-addr-detect-transmits"),
    ],
)
def test_refusals(router, path, value, code, words):
    router.gnmi.update(PROTOCOLS, static(("198.51.100.0/24", via("10.0.1.2"))))
    with refused(code, words):
        router.gnmi.update(path, value)


def test_a_rib_can_be_described(router):
    rib = {"name": "ipv4", "address-family": f"{V4}:ipv4-unicast", "description": "the main table"}
    router.gnmi.update(f"{ROUTING}/ribs/rib[name=ipv4]", rib)
    state = router.gnmi.get(f"{ROUTING}/ribs/rib[name=ipv4]")
    assert (state["description"], state["default-rib"]) == ("the main table", True)


def test_what_we_added_is_still_known_as_ours_after_a_crash_and_goes_at_a_clean_stop(router):
    routes = static(("198.51.100.0/24", via("192.0.2.2")), ("2001:db8:9::/48", via("2001:db8:0:1::2")))
    router.gnmi.set(update={interface("spare"): SPARE, PROTOCOLS: routes})
    wait_until_equal(lambda: len(our_routes(router)), 2)
    router.kill("forwarding")
    router.gnmi.delete(f"{PROTOCOLS}/control-plane-protocol[type=static][name=static]/static-routes/ipv6")
    wait_until_equal(lambda: our_routes(router), {"198.51.100.0/24": ["192.0.2.2"]})
    assert kernel_state(router) == CONFIGURED
    assert router.stop() == 0
    assert (kernel_state(router), our_routes(router)) == (UNTOUCHED, {})
    router.start()
    wait_until_equal(lambda: kernel_state(router), CONFIGURED)


def test_a_stop_restores_the_host_although_the_link_of_an_lsp_changes_meanwhile(lab):
    router, host = lab.router("r", dataplane="bpf"), lab.host("h")
    links = [lab.link(router, host) for _ in range(2)]
    router.ip("link add spare type veth peer name spare-peer")
    before = kernel_state(router)
    lab.start()
    hops = (nhlfe(link.a.interface, link.b.address, 200, index=link.a.interface) for link in links)
    lsp = static_lsp("a", "impose-and-forward", "198.51.100.0/24", *hops)
    router.gnmi.set(update={interface("spare"): SPARE, STATIC_LSPS: {"static-lsp": [lsp]}})
    wait_for(lambda: lfib_entry(router, "static", "a")["installed"])
    flap = f"ip link set {links[0].a.interface} down; ip link set {links[0].a.interface} up"
    router.spawn("sh", "-c", f"for each in $(seq 5000); do {flap}; done")
    wait_for(lambda: not lfib_entry(router, "static", "a")["next-hop"][0]["active"])
    assert (router.stop(), kernel_state(router), "Traceback" in router.log()) == (0, before, False)
