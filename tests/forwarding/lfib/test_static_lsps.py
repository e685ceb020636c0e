"""Static LSPs over gNMI: what is refused, what the bpf data plane is given, and what state says about it."""

import contextlib
import ipaddress
import os
import signal
import socket
from types import SimpleNamespace

import pytest

from agent.errors import DataError
from agent.errors import Kind as Refusal
from agent.models.mpls.settings import Mpls
from agent.models.mpls.static_lsps import StaticLsps
from agent.models.routing.forwarding import Forwarding
from forwarding import api
from forwarding.dataplane import Kind
from forwarding.dataplane.kernel.plane import KernelDataplane
from forwarding.netlink import constants as c
from forwarding.netlink.socket import Netlink, split
from ipc import fec
from lab import wait_for, wait_until_equal
from tests.forwarding.dataplane.frames import IPV4
from tests.forwarding.dataplane.frames import MPLS as MPLS_ETHERTYPE
from tests.forwarding.dataplane.tamper import installed
from tests.support import datastore
from tests.support.gnmi import refused
from tests.support.mpls import (
    BLOCKS,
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
from tests.support.yanglint import validate_data

A, B = ("to-h", "10.0.1.2"), ("to-h-2", "10.0.2.2")
IMPOSE, POP, SWAP = "impose-and-forward", "pop-and-forward", "swap-and-forward"
POP_IMPOSE, LOOKUP = "pop-impose-and-forward", "pop-and-lookup"
ETH_P_ALL = 0x0003
IMPLICIT_NULL = "ietf-routing-types:implicit-null-label"


@pytest.fixture(scope="module")
def network(module_lab):
    router, host = module_lab.router("r", dataplane="bpf"), module_lab.host("h")
    module_lab.link(router, host)
    module_lab.link(router, host, prefix_length=30)
    module_lab.start()
    return module_lab


@pytest.fixture
def router(network):
    yield network["r"]
    network["r"].gnmi.delete(ROUTING)


def provision(router, *lsps):
    router.gnmi.update(STATIC_LSPS, {"static-lsp": list(lsps)})


def paths(router, kind, key):
    action = installed(router, kind).get(fec.parse(key) if kind == Kind.PREFIX else key)
    return action and [(str(ipaddress.ip_address(path.address)), *path.labels) for path in action.paths]


@contextlib.contextmanager
def probing(router, host, interface):
    """Yields a function that sends a datagram to 192.0.2.1, and returns its destination MAC and ethertype at `host`."""
    with host.socket(socket.AF_PACKET, socket.SOCK_RAW) as tap, router.socket(kind=socket.SOCK_DGRAM) as sender:
        tap.bind((interface, ETH_P_ALL))
        tap.settimeout(10)

        def probe():
            payload = os.urandom(100)
            sender.sendto(payload, ("192.0.2.1", 9))
            while not (frame := tap.recv(2048)).endswith(payload):
                pass
            return frame[:6].hex(":"), int.from_bytes(frame[12:14])

        yield probe


def test_all_five_operations_are_installed_listed_and_removed(router):
    marked = {"label": 202, "ttl": 9, "traffic-class": 5}
    with router.gnmi.subscribe(f"{LFIB}/entry") as stream:
        provision(
            router,
            static_lsp("impose", IMPOSE, "2001:db8:7::/48", nhlfe(*A, 200, 201)),
            static_lsp("swap", SWAP, 101, nhlfe(None, A[1], marked), incoming="to-h-2"),
            static_lsp("pop", POP, 102, nhlfe("to-h-2", None)),
            static_lsp("pop-impose", POP_IMPOSE, 103, nhlfe(*A, 203, "ipv4-explicit-null-label")),
            static_lsp("lookup", LOOKUP, 104),
        )
        wait_until_equal(lambda: list(router.gnmi.get_all(f"{LFIB}/entry/installed").values()), [True] * 5)
        assert paths(router, Kind.PREFIX, "2001:db8:7::/48") == [(A[1], 200, 201)]
        assert [paths(router, Kind.LABEL, n) for n in range(101, 105)] == [
            [(A[1], 202)],
            [(B[1],)],
            [(A[1], 203, 0)],
            [],
        ]
        assert lfib_entry(router, "static", "swap")["incoming-interface"] == "to-h-2"
        assert lfib_entry(router, "static", "pop-impose") == {
            "owner": "static",
            "name": "pop-impose",
            "operation": POP_IMPOSE,
            "in-label": 103,
            "installed": True,
            "next-hop": [
                {
                    "index": "1",
                    "interface": A[0],
                    "address": A[1],
                    "out-label": 203,
                    "inner-labels": [0],
                    "loadshare": 1,
                    "active": True,
                }
            ],
            "statistics": {"switched-packets": "0", "switched-octets": "0"},
        }
        assert rib_routes(router, "mpls", 101) == [
            {
                "route-preference": 0,
                "source-protocol": "ietf-routing:static",
                "active": [None],
                "ietf-mpls:mpls-enabled": True,
                "ietf-mpls:mpls-local-label": 101,
                "ietf-mpls:destination-prefix": 101,
                "ietf-mpls:route-context": "swap",
                "next-hop": {
                    "outgoing-interface": A[0],
                    "lsrd-mpls:next-hop-address": A[1],
                    "ietf-mpls:mpls-label-stack": {"entry": [{"id": 1, **marked}]},
                },
            }
        ]
        validate_data(router.gnmi.get("/"))
        wait_for_stream(router, stream, f"{LFIB}/entry")
        router.gnmi.delete(STATIC_LSPS)
        wait_until_equal(lambda: stream.cache, {})
    assert installed(router, Kind.LABEL).keys() <= {0, 2}
    wait_until_equal(lambda: paths(router, Kind.PREFIX, "2001:db8:7::/48"), None)


def test_the_operation_follows_from_the_segments_if_it_is_left_out(router):
    segments = {LOOKUP: [], POP: [nhlfe(*A)], SWAP: [nhlfe(*A, 20)], POP_IMPOSE: [nhlfe(*A, 20, 21)]}
    provision(router, *(static_lsp(name, None, 100 + n, *out) for n, (name, out) in enumerate(segments.items())))
    assert [lfib_entry(router, "static", name)["operation"] for name in segments] == list(segments)


def test_the_backup_takes_over_while_the_primary_is_down(network, router):
    marked = {"label": 201, "ttl": 9, "traffic-class": 5}
    primary = nhlfe(*A, 200, index="main", role="primary", backup_index="spare", loadshare=3)
    provision(router, static_lsp("p", SWAP, 100, primary, nhlfe(*B, marked, index="spare", role="backup")))
    wait_until_equal(lambda: paths(router, Kind.LABEL, 100), [(A[1], 200)])
    assert wait_for(lambda: rib_routes(router, "mpls", 100)[0]["next-hop"].get("next-hop-list"))["next-hop"] == [
        {
            "outgoing-interface": A[0],
            "lsrd-mpls:next-hop-address": A[1],
            "ietf-mpls:mpls-label-stack": {"entry": [{"id": 1, "label": 200}]},
            "ietf-mpls:index": "main",
            "ietf-mpls:backup-index": "spare",
            "ietf-mpls:role": "primary",
            "ietf-mpls:loadshare": 3,
        },
        {
            "outgoing-interface": B[0],
            "lsrd-mpls:next-hop-address": B[1],
            "ietf-mpls:mpls-label-stack": {"entry": [{"id": 1, **marked}]},
            "ietf-mpls:index": "spare",
            "ietf-mpls:role": "backup",
            "ietf-mpls:loadshare": 1,
        },
    ]
    with router.gnmi.subscribe(f"{LFIB}/entry") as stream:
        network["h"].ip("link set to-r down")
        wait_until_equal(lambda: paths(router, Kind.LABEL, 100), [(B[1], 201)])
        wait_until_equal(
            lambda: [(hop["active"], hop.get("reason")) for hop in lfib_entry(router, "static", "p")["next-hop"]],
            [(False, "interface to-h is down"), (True, None)],
        )
        router.ip("link set to-h-2 down")
        wait_until_equal(
            lambda: lfib_entry(router, "static", "p").get("reason"), "interface to-h is down; interface to-h-2 is down"
        )
        assert paths(router, Kind.LABEL, 100) is None
        wait_for_stream(router, stream, f"{LFIB}/entry")
        router.ip("link set to-h-2 up")
        network["h"].ip("link set to-r up")
        wait_until_equal(lambda: paths(router, Kind.LABEL, 100), [(A[1], 200)])
        wait_for_stream(router, stream, f"{LFIB}/entry")


def test_the_stream_follows_an_lsp_whose_interface_is_replaced(network, router):
    link = network.link(router, network["h"])
    provision(router, static_lsp("p", SWAP, 100, nhlfe(None, link.b.address, 200)))
    with router.gnmi.subscribe(f"{LFIB}/entry") as stream:
        for change, is_installed in ((link.delete, False), (link.create, True), (link.delete, False)):
            pid = router.kill("forwarding", signal.SIGSTOP)  # so that the interface and the LSP change as one
            change()
            os.kill(pid, signal.SIGCONT)
            wait_until_equal(lambda: lfib_entry(router, "static", "p")["installed"], is_installed)
            wait_for_stream(router, stream, f"{LFIB}/entry")


def test_next_hops_are_resolved_and_kept_fresh_without_any_traffic(network, router):
    host = network["h"]
    for name, value in {"base_reachable_time_ms": 300, "delay_first_probe_time": 0, "retrans_time_ms": 100}.items():
        router.sysctl(f"net.ipv4.neigh.to-h.{name}", value)
    provision(router, static_lsp("n", IMPOSE, "192.0.2.0/24", nhlfe("to-h", "10.0.1.9", 200)))

    def reason():
        return lfib_entry(router, "static", "n").get("reason")

    assert reason() == "10.0.1.9 does not answer on to-h"
    host.ip("address add 10.0.1.9/24 dev to-r")
    wait_until_equal(reason, None)

    host.ip("link set to-r address 02:00:00:00:00:99")
    with probing(router, host, "to-r") as probe:
        wait_until_equal(probe, ("02:00:00:00:00:99", MPLS_ETHERTYPE))
    counters = lfib_entry(router, "static", "n")["statistics"]
    assert int(counters["imposed-octets"]) >= 128 * int(counters["imposed-packets"]) > 0

    host.ip("address del 10.0.1.9/24 dev to-r")
    wait_until_equal(reason, "10.0.1.9 does not answer on to-h")


def test_a_next_hop_on_ethernet_without_arp_gets_the_address_that_ip_would_use(network, router):
    link = network.link(router, network["h"])
    name = link.a.interface
    router.ip(f"link set {name} arp off")
    provision(router, static_lsp("n", IMPOSE, "192.0.2.0/24", nhlfe(name, link.b.address, 200)))
    wait_for(lambda: lfib_entry(router, "static", "n")["installed"])
    with probing(router, network["h"], link.b.interface) as probe:
        assert probe() == (router.ip_json(f"link show {name}")[0]["address"], MPLS_ETHERTYPE)
        pid = router.kill("forwarding", signal.SIGSTOP)
        try:
            router.ip(f"neighbour replace {link.b.address} dev {name} nud permanent lladdr 02:00:00:00:00:77")
            assert probe() == ("02:00:00:00:00:77", IPV4)  # to the programs it is another next hop, until they are told
        finally:
            os.kill(pid, signal.SIGCONT)
        wait_until_equal(probe, ("02:00:00:00:00:77", MPLS_ETHERTYPE))
    link.delete()


def test_a_set_of_many_ipv6_lsps_moves_connected_sockets_with_one_walk_of_the_kernels_routes(network, router):
    def provision_prefixes(numbers):
        provision(router, *(static_lsp(f"{n}", IMPOSE, f"2001:db8:7:{n}::/64", nhlfe(A[0], hop, 200)) for n in numbers))
        wait_for(lambda: lfib_entry(router, "static", f"{numbers[-1]}")["installed"])

    hop = network.links[0].b.address6
    provision_prefixes([0])  # which brings the rules for this prefix length
    router.ip(f"route add 2001:db8:7::/48 via {network.links[1].b.address6}")
    with (
        router.entered(),
        Netlink([c.RTNLGRP_IPV6_RULE]) as rules,
        router.socket(socket.AF_INET6, socket.SOCK_DGRAM) as sender,
    ):
        sender.connect(("2001:db8:7:1::1", 9))
        provision_prefixes(range(1, 100))
        sender.send(b"x")
        events = [kind for data in iter(rules.receive, b"") for kind, *_ in split(data)]
    router.ip("route delete 2001:db8:7::/48")
    assert events == [c.RTM_NEWRULE, c.RTM_DELRULE]
    assert lfib_entry(router, "static", "1")["statistics"]["imposed-packets"] == "1"


def test_two_lsps_can_trade_labels_in_one_set_but_not_share_one(router):
    provision(router, static_lsp("x", SWAP, 100, nhlfe(*A, 200)), static_lsp("y", SWAP, 101, nhlfe(*A, 201)))
    with refused("INVALID_ARGUMENT", "static-lsp[name=z]", "label 100 is in use by the static LSP 'x'"):
        provision(router, static_lsp("z", LOOKUP, 100))
    with refused("INVALID_ARGUMENT", "prefix 192.0.2.0/24 is in use"):
        provision(router, *(static_lsp(name, IMPOSE, "192.0.2.0/24", nhlfe(*A, 200)) for name in "vw"))
    provision(router, static_lsp("x", SWAP, 101, nhlfe(*A, 200)), static_lsp("y", SWAP, 100, nhlfe(*A, 201)))
    wait_until_equal(lambda: [paths(router, Kind.LABEL, label) for label in (100, 101)], [[(A[1], 201)], [(A[1], 200)]])


@pytest.mark.parametrize(
    ("lsp", "words"),
    [
        (static_lsp("s", IMPOSE, 100, nhlfe(*A, 200)), "needs an ip-prefix"),
        (static_lsp("s", SWAP, "192.0.2.0/24", nhlfe(*A, 200)), "needs an incoming-label"),
        (static_lsp("s", IMPOSE, "192.0.2.0/24", nhlfe(*A)), "needs an outgoing label"),
        (static_lsp("s", IMPOSE, "255.255.255.255/32", nhlfe(*A, 200)), "cannot enter an LSP"),
        (static_lsp("s", IMPOSE, "fe80::/64", nhlfe(*A, 200)), "cannot enter an LSP"),
        (static_lsp("s", SWAP, 100), "needs an out-segment"),
        (static_lsp("s", SWAP, 100, nhlfe(*A, 200, 201)), "takes one outgoing label"),
        (static_lsp("s", POP, 100, nhlfe(*A, 200)), "pushes no label"),
        (static_lsp("s", LOOKUP, 100, nhlfe(*A)), "takes no out-segment"),
        (static_lsp("s", LOOKUP, IMPLICIT_NULL), "is reserved"),
        ({"name": "s", "operation": LOOKUP}, "needs an ip-prefix or an incoming-label"),
        (static_lsp("s", SWAP, 100, nhlfe(None, None, 200)), "a next hop needs"),
        (static_lsp("s", POP_IMPOSE, 100, nhlfe(*A, 200, IMPLICIT_NULL)), "cannot be part of a stack"),
        (static_lsp("s", SWAP, 100, nhlfe(*A, {"label": 200, "ttl": 0})), "TTL of 0"),
        (static_lsp("s", SWAP, 100, nhlfe(*A, {"ttl": 1})), "needs a label"),
        (static_lsp("s", POP, 100, nhlfe(*A, index="1", backup_index="2")), "no other NHLFE"),
        (static_lsp("s", POP, 100, nhlfe(*A, index="1", role="backup")), "must be a primary"),
        (
            static_lsp("s", POP, 100, nhlfe(*A, index="1", backup_index="2"), nhlfe(*B, index="2", role="primary")),
            "no backup",
        ),
    ],
)
def test_an_lsp_that_contradicts_itself_is_refused(network, lsp, words):
    with refused("INVALID_ARGUMENT", "static-lsp[name=s]", words):
        provision(network["r"], lsp)


def test_a_stack_too_deep_for_the_data_plane_is_refused_by_name(router):
    with refused("UNIMPLEMENTED", "the bpf data plane supports at most", "labels"):
        provision(router, static_lsp("s", POP_IMPOSE, 100, nhlfe(*A, *range(200, 240))))


def one(lsp):
    return {"ietf-mpls-static:static-lsps": {"static-lsp": [lsp]}}


@pytest.mark.parametrize(
    ("mpls", "name"),
    [
        (one(static_lsp("s", POP, 100, nhlfe(*A, index="1", loadshare=3), nhlfe(*B, index="2"))), None),
        (one(static_lsp("s", POP, 100, nhlfe(*A, index="1", loadshare=3), nhlfe(*B, index="2", role="backup"))), None),
        (one(static_lsp("s", IMPOSE, "2001:db8::/32", nhlfe(*A, 200))), api.Feature.IPV6_OVER_IPV4.value),
        (one(static_lsp("s", LOOKUP, 100, incoming="to-h")), "incoming-interface"),
        (one(static_lsp("s", SWAP, 100, nhlfe(*A, {"label": 200, "traffic-class": 1}))), "traffic-class"),
        ({"interfaces": {"interface": [{"name": "to-h", "maximum-labeled-packet": 1400}]}}, "maximum-labeled-packet"),
        ({"interfaces": {"interface": [{"name": "to-h", "maximum-labeled-packet": 0}]}}, None),
        (one(static_lsp("s", LOOKUP, 1048575)), "an incoming-label above 1048574"),
        (one(static_lsp("s", SWAP, 1048574, nhlfe(*A, 1048575))), None),
    ],
)
def test_what_the_kernel_data_plane_cannot_do_is_refused_by_name(mpls, name):
    nothing = SimpleNamespace(attach=lambda **_: None, changed=None)
    agent = SimpleNamespace(link=lambda _: nothing, view=lambda *_, **__: nothing)
    forwarding = Forwarding(agent)
    agent.model, plane = lambda _: forwarding, KernelDataplane
    limits = plane.max_paths, plane.max_labels, plane.last_in_label
    forwarding.capabilities = api.Capabilities(plane.name, plane.unsupported, *limits)
    candidate = datastore.commit(
        {}, *(datastore.interface(hop[0]) for hop in (A, B)), datastore.edit("update", MPLS, mpls)
    )
    reasons = []
    for model in (Mpls(agent), StaticLsps(agent)):
        try:
            model.check_in_thread(candidate, {})
            model.check(candidate, {})
        except DataError as error:
            reasons.append(
                (error.kind, "the kernel data plane does not support" in error.reason and name in error.reason)
            )
    assert reasons == ([(Refusal.UNIMPLEMENTED, True)] if name else [])


def test_the_label_blocks_and_interfaces_of_the_rfc_8960_example_are_accepted(router):
    block = {"index": "mpls-srgb-label-block", "start-label": 16000, "end-label": 16500}
    block["block-allocation-mode"] = "ietf-mpls:label-block-alloc-mode-manager"
    interfaces = [{"name": name, "mpls-enabled": True, "maximum-labeled-packet": 1488} for name in ("eth0", "eth1")]
    router.ip("link add eth0 type veth peer name eth1")
    router.gnmi.update(
        MPLS, {"mpls-label-blocks": {"mpls-label-block": [block]}, "interfaces": {"interface": interfaces}}
    )
    provision(router, static_lsp("s", LOOKUP, 16500))
    assert router.gnmi.get(f"{BLOCKS}/mpls-label-block[index={block['index']}]/inuse-labels-count") == 1
    router.sysctl("net.ipv4.conf.eth0.rp_filter", 1)
    assert problems(router, "rp_filter is strict on eth0")
    router.ip("link del eth0")
    wait_for(lambda: problems(router, "MPLS interface eth1 does not exist"))
    with refused("INVALID_ARGUMENT", "[index=b]", "overlaps the block 'mpls-srgb-label-block'"):
        router.gnmi.update(f"{BLOCKS}/mpls-label-block[index=b]", {"start-label": 16500, "end-label": 17000})
    with refused("INVALID_ARGUMENT", "needs a start-label and an end-label"):
        router.gnmi.update(f"{BLOCKS}/mpls-label-block[index=b]", {"index": "b"})
