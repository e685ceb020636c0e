"""The RIB follows a real kernel."""

import asyncio
import contextlib
import ipaddress
import itertools
import time

import pytest

from forwarding.addresses import address_text
from forwarding.host.links import Host
from forwarding.netlink.attributes import integer, parse_attrs
from forwarding.netlink.constants import IFA_F_DADFAILED, RTAX_MTU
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


P4, P6 = "192.0.2.0/24", "2001:db8:7::/48"
STOP_IPV6, START_IPV6 = (f"sysctl net.ipv6.conf.to-b-2.disable_ipv6 {value}" for value in (1, 0))
NO_EVENTS = "sysctl net.ipv6.route.skip_notify_on_dev_down 1"
NO_ADDRESS = ["link set to-b-2 addrgenmode none", "address flush dev to-b-2 to ::/0"]
BOTH_LINKS = f"route add {P6} nexthop via {A6} nexthop via {B6}"
SECOND_FIRST = [f"route add {P6} dev to-b-2", f"route add {P6} via {A6} metric 2000"]
BLACK_HOLE = ["sysctl net.ipv4.nexthop_compat_mode 0", "nexthop add id 1 blackhole"]
GATEWAY = f"nexthop replace id 1 via {A} dev to-b"
# Each is a prefix, and then commands in turn with the hops that they leave it.
SILENT_CHANGES = {
    "black hole": (P4, [*BLACK_HOLE, f"route add {P4} nhid 1"], "blackhole", [GATEWAY], {A}),
    "black hole in a group": (
        *(P4, [*BLACK_HOLE, "nexthop add id 2 group 1", f"route add {P4} nhid 2"], "blackhole"),
        *([GATEWAY], {A}),
    ),
    "IPv6 stops and starts": (P6, [BOTH_LINKS], {A6, B6}, [STOP_IPV6], {A6}, [START_IPV6], {A6, B6}),
    "IPv6 stops without route events": (P6, [NO_EVENTS, *SECOND_FIRST], {"to-b-2"}, [STOP_IPV6], {A6}),
    "IPv6 stops without addresses": (P6, [BOTH_LINKS, *NO_ADDRESS], {A6, B6}, [STOP_IPV6], {A6}),
    "IPv6 stops for a small MTU": (
        *(P6, [NO_EVENTS, *NO_ADDRESS, *SECOND_FIRST], {"to-b-2"}),
        *(["link set to-b-2 mtu 1200"], {A6}),
    ),
    "IPv6 stops before the first carrier": (
        *(P6, [NO_EVENTS, "link add d1 up type veth peer name x1", f"route add {P6} dev d1", SECOND_FIRST[1]], {A6}),
        *(["sysctl net.ipv6.conf.d1.disable_ipv6 1", "link set x1 up", f"route add {P6} via {B6} metric 1500"], {B6}),
    ),
    "preference": (P6, [f"route add {P6} dev to-b pref low"], {"to-b"}, [f"route append {P6} dev to-b-2"], {"to-b-2"}),
}


def run(node, commands):
    """Run commands of `ip`, any of which may fail, and ones of the form "sysctl NAME VALUE"."""
    for is_sysctl, some in itertools.groupby(commands, lambda command: command.startswith("sysctl")):
        if not is_sysctl:
            node.run("ip", "-force", "-batch", "-", input="".join(f"{line}\n" for line in some), check=False)
            continue
        for command in some:
            with contextlib.suppress(FileNotFoundError):  # the link is gone, or its MTU is too small for IPv6
                node.sysctl(*command.split()[1:])


@pytest.mark.parametrize("name", SILENT_CHANGES)
def test_a_change_without_a_route_event_is_followed(node, follow, name):
    prefix, set_up, first, *steps = SILENT_CHANGES[name]
    run(node, set_up)
    follower = follow()
    assert follower.routes()[prefix] == first
    for commands, hops in zip(steps[::2], steps[1::2], strict=True):
        run(node, commands)
        follower.expect(prefix, *hops)


def test_an_ipv6_route_loses_its_source_and_follows_its_links_mtu(node, follow):
    source = "2001:db8:0:1::7"
    node.ip_batch([f"address add {source}/64 dev to-b nodad", f"route add {P6} via {A6} src {source} mtu 1400"])
    follower = follow()

    def options():
        found = follower.rib.route(fec.parse(P6)).options
        return address_text(found.source), integer(parse_attrs(found.metrics), RTAX_MTU)

    assert options() == (source, 1400)
    node.ip("link set to-b mtu 1300")
    follower.wait(options, (source, 1300))
    node.ip(f"address del {source}/64 dev to-b")
    follower.wait(options, ("", 1300))


def test_an_ipv6_route_has_the_options_of_its_first_hop(node, follow):
    node.ip(f"route add {P6} via {A6}")
    follower = follow()

    def hops_and_options():
        return follower.routes()[P6], bool(follower.rib.route(fec.parse(P6)).options)

    node.ip(f"route append {P6} via {B6} mtu 1400")
    follower.wait(hops_and_options, ({A6, B6}, False))
    node.ip(f"route del {P6} via {A6}")
    follower.wait(hops_and_options, ({B6}, True))


def test_an_address_with_two_peers_stays_until_both_are_gone(node, follow):
    follower, heard = follow(), []
    follower.host.addresses.watch(heard.append)
    peers = "192.0.2.2", "192.0.2.3"

    def reachable():
        return [peer for peer in peers if not follower.host.is_remote("", ipaddress.ip_address(peer).packed)]

    for verb, peer, left in [("add", 0, peers[:1]), ("add", 1, peers), ("del", 0, peers[1:]), ("del", 1, ())]:
        heard.clear()
        node.ip(f"address {verb} 192.0.2.1 peer {peers[peer]} dev to-b")
        follower.wait(reachable, list(left))
        assert heard
        assert ("192.0.2.1/32" in follower.routes()) == bool(left)


def test_an_address_that_is_kept_on_a_down_link_is_tentative_and_so_not_ours(lab, node, follow):
    node.ip("address add 2001:db8:7::1/128 dev to-b")
    follower = follow()
    follower.expect("2001:db8:7::1/128", "to-b")
    key = follower.host.by_name["to-b"], ipaddress.ip_address("2001:db8:7::1").packed, 128
    node.ip("link set to-b down")
    follower.wait(lambda: follower.host.addresses[key].usable, False)
    lab["b"].ip("address add 2001:db8:7::1/128 dev to-a nodad")
    node.sysctl("net.ipv6.conf.to-b.accept_dad", 1)
    node.ip_batch(["link set to-b up", f"route add 2001:db8:7::1 via {B6} metric 1"])
    follower.wait(lambda: follower.host.addresses[key].flags & IFA_F_DADFAILED, IFA_F_DADFAILED)
    follower.expect("2001:db8:7::1/128", B6)


def test_changes_that_alter_no_route_in_silence_cost_no_dump(lab, node, follow):
    node.ip_batch([f"route add {P4} via {A} mtu 1450", BOTH_LINKS, f"nexthop add id 1 via {A} dev to-b"])
    follower = follow()
    lab["b"].ip("link set to-a-2 down")
    follower.wait(lambda: follower.dumps, 1)
    lab["b"].ip("link set to-a-2 up")
    node.ip_batch(["link set to-b mtu 1400", "link add d1 up type veth", "nexthop replace id 1 via 10.0.1.3 dev to-b"])
    node.ip_batch(["address add 10.0.9.1/24 dev to-b", "address add 2001:db8:9::1/64 dev to-b"])
    follower.expect(P6, A6, B6)
    follower.expect("2001:db8:9::/64", "to-b")
    follower.wait(follower.feed._wake.is_set, False)
    assert follower.dumps == 1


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


def test_a_flap_among_lost_interface_events_is_still_noticed(node, follow, caplog, monkeypatch):
    monkeypatch.setattr("forwarding.host.links._RECEIVE_BUFFER", 4 << 20)
    node.route("192.0.2.0/24", A)
    follower = follow()
    flood = [f"link set to-b-2 mtu {1400 + n % 2}" for n in range(6000)]
    node.ip_batch([*flood, "link set to-b down", "link set to-b up", "link set to-b-2 mtu 1300"])
    follower.expect("192.0.2.0/24")
    assert follower.host.interfaces[follower.host.by_name["to-b-2"]].mtu == 1300
    assert "interface events were lost" in caplog.text
