"""The RIB follows a real kernel."""

import asyncio
import contextlib
import ipaddress
import random
import time

import pytest

from forwarding.addresses import address_text, may_have_route
from forwarding.host.links import Host
from forwarding.netlink.socket import Netlink
from forwarding.rib import feed as route_feed
from forwarding.rib.feed import RouteFeed
from forwarding.rib.selection import Rib
from ipc import fec
from ipc.fec_table import ABSENT, FecIndex

A, B = "10.0.1.2", "10.0.2.2"
A6, B6 = "2001:db8:0:1::2", "2001:db8:0:2::2"


class Follower:
    """Runs the event loop only while a test waits, so events pile up in between as they do on a busy router."""

    def __init__(self, runner, **options):
        self._runner = runner
        self.dumps = 0
        runner.run(self._start(options))

    async def _start(self, options):
        self._netlink = Netlink()
        self.host, self.rib = Host(self._netlink), Rib(FecIndex())
        self.feed = RouteFeed(self.host, self.rib, **options)
        await self.feed.read_all()
        self.feed.on_read = lambda: setattr(self, "dumps", self.dumps + 1)
        self._tasks = asyncio.gather(self.host.events.run(), self.feed.run())

    def close(self):
        self._tasks.cancel()
        self._runner.run(asyncio.wait([self._tasks]))
        self._tasks.exception()
        for part in (self.feed, self.host.events, self._netlink):
            part.close()

    def routes(self):
        def describe(group):
            hops = {
                f"{address_text(h.address) if h.address else self.host.name(h.ifindex)}*{h.weight}" for h in group.hops
            }
            return {hop.removesuffix("*1") for hop in hops} or group.kind

        return {fec.to_text(prefix): describe(self.rib.groups[group]) for prefix, group in self.rib.routes.items()}

    def wait(self, read, expected):
        deadline = time.monotonic() + 30
        while time.monotonic() < deadline and not self._tasks.done():
            self._runner.run(asyncio.sleep(0.01))
            if read() == (expected() if callable(expected) else expected):
                return
        assert not self._tasks.done(), self._tasks.exception()
        assert read() == (expected() if callable(expected) else expected)

    def expect(self, prefix, *hops):
        self.wait(lambda: self.routes().get(prefix), set(hops) or None)


@pytest.fixture
def node(lab):
    node, other = lab.host("a"), lab.host("b")
    lab.link(node, other)
    lab.link(node, other)
    return node


@pytest.fixture
def follow(node):
    with node.entered(), asyncio.Runner() as runner, contextlib.ExitStack() as stack:

        def follow(**options):
            follower = stack.enter_context(contextlib.closing(Follower(runner, **options)))
            follower.expect("10.0.1.0/24", "to-b")
            follower.expect("10.0.2.0/24", "to-b-2")
            return follower

        yield follow


def test_own_prefixes_are_connected_and_local_scopes_are_left_out(node, follow):
    node.ip_batch(["route add blackhole 192.0.2.0/24", f"route add 198.51.100.0/24 via {A} proto bgp"])
    node.ip(f"route add 203.0.113.0/24 via {A} table 7")
    follower = follow()
    groups = {fec.to_text(prefix): follower.rib.groups[group] for prefix, group in follower.rib.routes.items()}
    connected = ["10.255.0.1/32", "2001:db8:ffff::1/128", "10.0.1.0/24", "10.0.2.0/24"]
    assert {prefix: (group.kind, group.is_fec) for prefix, group in groups.items()} == {
        **dict.fromkeys([*connected, "2001:db8:0:1::/64", "2001:db8:0:2::/64"], ("connected", True)),
        "192.0.2.0/24": ("blackhole", False),
    }
    (bgp,) = follower.rib.bgp_routes.items()
    assert (fec.to_text(bgp[0]), follower.rib.groups[bgp[1]].is_fec) == ("198.51.100.0/24", False)


@pytest.mark.parametrize(("prefix", "gateway"), [("198.51.100.0/24", A), ("2001:db8:100::/48", A6)])
def test_a_prefix_is_among_bgps_routes_only_while_one_of_those_is_its_best(node, follow, prefix, gateway):
    follower = follow()

    def expect(of_bgp, other):
        columns = follower.rib.bgp_routes, follower.rib.routes
        follower.wait(lambda: [fec.parse(prefix) in column for column in columns], [of_bgp, other])

    node.ip(f"route add {prefix} via {gateway} proto bird metric 30 rttvar 0")
    expect(of_bgp=False, other=True)
    node.ip(f"route add {prefix} via {gateway} proto bird metric 20 rttvar 7")
    expect(of_bgp=True, other=False)
    node.ip(f"route add {prefix} via {gateway} proto ospf metric 10 rttvar 7")
    expect(of_bgp=False, other=True)
    node.ip(f"route delete {prefix} metric 10")
    expect(of_bgp=True, other=False)
    node.ip_batch(f"route delete {prefix} metric {metric}" for metric in (30, 20))
    expect(of_bgp=False, other=False)
    node.ip("address del 10.255.0.1/32 dev lo")
    follower.expect("10.255.0.1/32")


@pytest.mark.parametrize(("prefix", "a", "b"), [("192.0.2.0/24", A, B), ("2001:db8:7::/48", A6, B6)])
def test_metrics_and_ecmp_are_followed_by_events_alone(node, follow, prefix, a, b):
    follower = follow()
    for command, hops in [
        (f"add {prefix} via {a} metric 20", [a]),
        (f"add {prefix} via {b} metric 10", [b]),
        (f"replace {prefix} metric 10 nexthop via {a} weight 3 nexthop via {b}", [f"{a}*3", b]),
        (f"del {prefix} metric 10", [a]),
        (f"replace {prefix} via {b} metric 20", [b]),
        (f"del {prefix}", []),
    ]:
        node.ip(f"route {command}")
        follower.expect(prefix, *hops)
    assert follower.dumps == 0


def test_a_route_keeps_its_options_and_says_whether_it_is_encapsulated(node, follow):
    encapsulation = f"encap ip id 5 dst 192.0.2.9 via {A} dev to-b"
    node.ip_batch(
        [
            f"route add 198.51.100.0/24 via {A} src {node.loopback} mtu 1400",
            f"route add 198.51.101.0/24 {encapsulation}",
            f"nexthop add id 7 {encapsulation}",
            "route add 198.51.102.0/24 nhid 7",
        ]
    )
    rib = follow().rib
    groups = [rib.groups[rib.routes.get(fec.parse(f"198.51.{number}.0/24"))] for number in (100, 101, 102)]
    assert [(bool(group.options), group.encapsulated) for group in groups] == [(True, False)] + [(False, True)] * 2
    assert address_text(groups[0].options.source) == node.loopback


def test_ipv6_hops_come_and_go_one_at_a_time(node, follow):
    follower, prefix = follow(), "2001:db8:7::/48"
    node.ip_batch([f"route add {prefix} via {A6}", f"route append {prefix} via {B6}"])
    follower.expect(prefix, A6, B6)
    node.ip(f"route del {prefix} via {A6}")
    follower.expect(prefix, B6)
    assert follower.dumps == 0


@pytest.mark.parametrize("compatibility_mode", [0, 1])
def test_nexthop_objects_and_groups_are_resolved_and_followed(node, follow, compatibility_mode):
    node.sysctl("net.ipv4.nexthop_compat_mode", compatibility_mode)
    node.ip_batch([f"nexthop add id 1 via {A} dev to-b", "route add 192.0.2.0/24 nhid 1"])
    follower = follow()
    follower.expect("192.0.2.0/24", A)
    for commands, hops in [
        (
            [
                f"nexthop add id 2 via {B} dev to-b-2",
                "nexthop add id 3 group 1,5/2",
                "route replace 192.0.2.0/24 nhid 3",
            ],
            [f"{A}*5", B],
        ),
        (["nexthop replace id 2 via 10.0.2.9 dev to-b-2"], [f"{A}*5", "10.0.2.9"]),
        (["nexthop del id 1"], ["10.0.2.9"]),
        (["nexthop del id 2"], []),
    ]:
        node.ip_batch(commands)
        follower.expect("192.0.2.0/24", *hops)
    assert follower.rib.all_routes(fec.parse("192.0.2.0/24")) == []


@pytest.mark.parametrize(
    "flap",
    [
        ["link set to-b down", "link set to-b up"],
        ["address del 10.0.1.1/24 dev to-b", "address add 10.0.1.1/24 dev to-b"],
    ],
    ids=["link", "address"],
)
def test_a_route_that_vanishes_without_an_event_goes_and_does_not_flicker(node, follow, flap):
    node.ip_batch([f"route add 192.0.2.0/24 via {A}", f"route add 198.51.100.0/24 nexthop via {A} nexthop via {B}"])
    follower, seen = follow(), []
    vanishing = fec.parse("192.0.2.0/24")
    follower.rib.table.watch(
        lambda _, fecs, old, new: seen.extend(n for f, n in zip(fecs, new, strict=True) if f == vanishing)
    )
    node.ip_batch(flap)
    follower.wait(lambda: follower.dumps > 0, True)
    follower.expect("10.0.1.0/24", "to-b")
    follower.expect("198.51.100.0/24", A, B)
    assert seen == [ABSENT]


def test_a_link_without_carrier_yields_to_the_next_best_route(lab, node, follow):
    node.ip_batch([f"route add 192.0.2.0/24 via {A}", f"route add 192.0.2.0/24 via {B} metric 9"])
    follower = follow()
    lab["b"].ip("link set to-a down")
    follower.expect("192.0.2.0/24", B)
    follower.expect("10.0.1.0/24")
    lab["b"].ip("link set to-a up")
    follower.expect("192.0.2.0/24", A)


def test_an_interface_is_deleted_and_made_again(lab, node, follow):
    follower = follow()
    old = follower.host.by_name["to-b"]
    lab.links[0].delete()
    lab.links[0].create()
    node.route("192.0.2.0/24", A)
    follower.expect("192.0.2.0/24", A)
    assert follower.host.by_name["to-b"] != old
    assert old not in follower.host.interfaces
    assert all(own.ifindex != old for own in follower.host.addresses.values())


def test_an_overrun_is_mended_by_a_dump_read_in_slices(node, follow, monkeypatch):
    monkeypatch.setattr(route_feed, "_BATCH", 100)
    node.route("192.0.2.0/24", A)
    follower = follow(receive_buffer=8192)
    hosts = [f"172.16.{n >> 8}.{n & 255}/32" for n in range(2000)]
    additions = [f"route add {host} via {gateway} metric {m}" for host in hosts for m, gateway in enumerate([A, B])]
    node.ip_batch([*additions, "route del 192.0.2.0/24"])
    follower.expect("192.0.2.0/24")
    assert follower.dumps > 0
    assert {p: hops for p, hops in follower.routes().items() if p.startswith("172.")} == {host: {A} for host in hosts}


def test_unused_groups_are_forgotten_and_the_others_keep_their_numbers(node, follow):
    follower = follow()
    before = dict(follower.rib.groups)
    node.ip_batch(f"route add 192.0.2.{n} via 10.0.1.{n}" for n in range(2, 50))
    follower.expect("192.0.2.49/32", "10.0.1.49")
    node.ip("route flush root 192.0.2.0/24")
    follower.wait(lambda: len(follower.rib.routes), 6)
    follower.feed.collect_garbage()
    assert dict(follower.rib.groups).items() <= before.items()
    assert dict(follow().rib.routes.items()) == dict(follower.rib.routes.items())
    node.route("192.0.2.2", "10.0.1.2")
    follower.expect("192.0.2.2/32", "10.0.1.2")


def best_routes(node):
    """What iproute2 says: it lists the routes to a prefix in the kernel's order of preference."""
    best = {"10.255.0.1/32": {"lo"}}
    for family in "46":
        for route in node.ip_json(f"-{family} route show"):
            hops = [hop for hop in route.get("nexthops", [route]) if not {"dead", "linkdown"} & {*hop["flags"]}]
            prefix = str(ipaddress.ip_network(route["dst"]))
            if hops and may_have_route(fec.parse(prefix)):
                best.setdefault(prefix, route.get("type") or {hop.get("gateway", hop["dev"]) for hop in hops})
    return best


@pytest.mark.parametrize("seed", range(3))
def test_after_random_changes_the_rib_equals_what_iproute2_lists(lab, node, follow, seed):
    follower, choose = follow(), random.Random(seed).choice

    def command():
        prefix, stem = choose([("192.0.2.{}/32", "10.0.{}."), ("2001:db8:7::{}/128", "2001:db8:0:{}::")])
        gateways = [stem.format(link) + host for link in (1, 2) for host in "23"]
        route = f"{prefix.format(choose('123'))} metric {choose('12')}"
        hops = choose(
            [f"via {choose(gateways)}", f"nexthop via {choose(gateways[:2])} nexthop via {choose(gateways[2:])}"]
        )
        changes = [f"route {verb} {route} {hops}" for verb in ("add", "replace", "append", "prepend", "del")]
        flap = f"link set {choose(['to-b', 'to-b-2'])} {choose(['down', 'up', 'up'])}"
        return choose([*changes * 4, f"route del {route}", f"route replace blackhole {route}", flap])

    for _ in range(12):
        node.run("ip", "-force", "-batch", "-", input="\n".join(command() for _ in range(15)) + "\n", check=False)
        follower.wait(follower.routes, lambda: best_routes(node))


def test_a_flap_among_lost_interface_events_is_still_noticed(node, follow, caplog):
    node.route("192.0.2.0/24", A)
    follower = follow()
    flood = [f"link set to-b-2 mtu {1400 + n % 2}" for n in range(6000)]
    node.ip_batch([*flood, "link set to-b down", "link set to-b up", "link set to-b-2 mtu 1300"])
    follower.expect("192.0.2.0/24")
    assert follower.host.interfaces[follower.host.by_name["to-b-2"]].mtu == 1300
    assert "interface events were lost" in caplog.text
