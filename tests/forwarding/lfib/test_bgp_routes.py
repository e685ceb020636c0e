"""BGP's routes in the LFIB."""

import asyncio
import socket

import pytest

from forwarding import api
from forwarding.api import NextHop, NextHopGroup, RouteKind
from forwarding.api.bgp import NextHopState, Source
from forwarding.dataplane import DataplaneError, Kind
from forwarding.lfib.bgp import routes as bgp_routes
from forwarding.rib.bgp_next_hops import mark_of
from ipc import fec
from ipc.fec_table import ABSENT
from tests.forwarding.lfib.recording_plane import RecordingPlane, RoutesPlane
from tests.forwarding.lfib.router import HOPS, PREFIX, packed

EAST, WEST = "10.255.0.3", "10.255.0.4"


class Edge:
    """Adds BGP to a Router, which has an LSP to EAST through peer a and one to WEST through peer b."""

    def __init__(self, router):
        self.router, self.published, self.bgp = router, router.tables.bgp, router.lfib.bgp
        self.lsp(EAST, a=300)
        self.lsp(WEST, b=400)

    def lsp(self, address, **labels):
        self.router.route(fec.parse(address), *(HOPS[peer] for peer in labels))
        self.router.bind(fec.parse(address), **labels)

    def kernel_route(self, prefix=PREFIX, hops="a", protocol=186, **fields):
        hops = tuple(map(HOPS.get, hops)) if isinstance(hops, str) else hops
        group = self.router.groups.number(NextHopGroup(RouteKind.REMOTE, hops, protocol, **fields))
        self.router.rib.bgp_routes.set(prefix, group if hops else ABSENT)

    def route(self, *next_hops, prefix=PREFIX, **options):
        self.kernel_route(prefix, **options)
        number = self.bgp.from_zebra.sets.number(tuple(NextHop(0, packed(each)) for each in next_hops))
        self.bgp.from_zebra.update([prefix], [number])

    async def expect(self, paths, prefix=PREFIX):
        """Wait until the prefix has an entry with these labels on each link; None stands for no entry."""
        async with asyncio.timeout(10):
            while self.router.out(Kind.PREFIX, prefix) != paths:
                await asyncio.sleep(0.002)

    async def settle(self):
        """Wait until all earlier changes have been handled."""
        self.route(EAST, prefix=(marker := fec.parse("198.18.0.0/15")))
        await self.expect({"a": (300,)}, marker)
        self.kernel_route(marker, hops="")
        await self.expect(None, marker)

    def state(self, address, source=Source.ZEBRA):
        return self.published.next_hops.get((source, packed(address)))


@pytest.fixture
def bgp_story(story):
    def run(test):
        async def with_bgp(router, join):
            async with asyncio.TaskGroup() as tasks:
                edge = Edge(router)
                running = tasks.create_task(edge.bgp.run())
                await test(edge, join)
                running.cancel()

        story(with_bgp)

    return run


def test_a_route_follows_its_next_hops_lsp_through_every_change(bgp_story):
    async def test(edge, _):
        edge.route(EAST)
        await edge.expect({"a": (300,)})
        assert edge.state(EAST) == NextHopState(1, fec.parse(EAST))
        edge.lsp(EAST, a=301, b=302)
        await edge.expect({"a": (301,), "b": (302,)})
        edge.lsp(EAST, b=ABSENT)
        await edge.expect({})
        assert "there is no LSP to 10.255.0.3" in edge.state(EAST).reason
        edge.route(EAST, WEST)
        await edge.expect({"b": (400,)})
        assert (edge.state(EAST).routes, edge.state(WEST).routes) == (1, 1)
        edge.kernel_route(hops="")
        await edge.expect(None)
        assert not edge.published.next_hops

    bgp_story(test)


def test_a_connected_next_hop_needs_no_lsp_and_keeps_its_share(bgp_story):
    async def test(edge, _):
        edge.route("10.2.0.2", hops="b")
        await edge.expect({})
        assert edge.state("10.2.0.2") == NextHopState(1)
        edge.route("10.2.0.2", EAST, hops="ab")
        await edge.expect({"a": (300,), "b": ()})

    bgp_story(test)


def test_routes_that_enter_the_mpls_network_without_a_label_are_a_problem(bgp_story):
    async def test(edge, _):
        router = edge.router
        edge.route(EAST)
        edge.route("10.2.0.2", prefix=fec.parse("203.0.113.0/24"), hops="b")
        await edge.settle()
        assert router.lfib.problems() == []
        router.bind(fec.parse(EAST), a=ABSENT)
        (problem,) = router.lfib.problems()
        assert problem.startswith("BGP routes get no label, since there is no LSP to 10.255.0.3: ")
        for next_hops, options in (((EAST, WEST), {}), ((EAST,), {"labelled": True})):
            edge.route(*next_hops, **options)
            await edge.expect({"b": (400,)} if WEST in next_hops else {})
            assert router.lfib.problems() == []
        edge.route(EAST)
        async with asyncio.timeout(10):
            while router.lfib.problems() != [problem]:
                await asyncio.sleep(0.002)
        router.ldp.settings.value = api.LdpSettings(frozenset("b"))
        assert router.lfib.problems() == []

    bgp_story(test)


@pytest.mark.parametrize(("own", "listening"), [("127.0.0.1", ""), ("127.0.0.1", "::"), ("::1", "::")])
def test_without_zebra_routes_to_an_ldp_peer_that_is_no_bgp_peer_are_a_problem(bgp_story, own, listening):
    async def test(edge, _):
        router = edge.router
        edge.kernel_route(hops=(NextHop(101, packed("10.1.0.9")),))
        await edge.expect({})
        assert router.lfib.problems() == []
        edge.kernel_route(prefix=(other := fec.parse("203.0.113.0/24")))
        await edge.expect({}, other)
        router.ldp.peers.set("a", api.LdpPeer(frozenset([HOPS["a"].address, packed(own)])))
        family = socket.AF_INET6 if listening else socket.AF_INET
        with socket.create_server((listening, 179), family=family, dualstack_ipv6=bool(listening)):
            (problem,) = router.lfib.problems()
            assert "go to 10.1.0.2, which is no BGP peer" in problem and "/routing/mpls/zebra" in problem
            with socket.create_connection((own, 179)):
                assert router.lfib.problems() == []

    bgp_story(test)


def test_a_route_with_labels_of_its_own_is_left_alone(bgp_story):
    async def test(edge, _):
        edge.route(EAST)
        await edge.expect({"a": (300,)})
        edge.route(EAST, labelled=True)
        await edge.expect({})

    bgp_story(test)


def test_a_next_hop_may_be_reached_by_another_bgp_route_but_not_by_its_own(bgp_story):
    async def test(edge, _):
        subnet = fec.parse("203.0.113.0/24")
        edge.route("203.0.113.1")
        edge.route(WEST, prefix=subnet, hops="b")
        await edge.expect({"b": (400,)})
        edge.route("192.0.2.1", prefix=subnet)
        await edge.expect({})
        assert "its route is from BGP" in edge.state("203.0.113.1").reason

    bgp_story(test)


def test_a_bgp_route_hides_a_shorter_lsp_from_whatever_resolves_through_it(bgp_story):
    async def test(edge, _):
        edge.lsp("192.0.0.0/16", a=160)
        resolve = edge.router.lfib.lsp_table.to
        assert resolve(packed("192.0.2.1")).fec == fec.parse("192.0.0.0/16")
        edge.route(WEST, hops="b")
        assert resolve(packed("192.0.2.1")).paths == ()

    bgp_story(test)


@pytest.mark.parametrize("ldp_first", [True, False])
def test_the_kernels_route_decides_between_ldp_and_bgp_in_either_order(bgp_story, ldp_first):
    async def test(edge, join):
        async def both():
            for step in (join, edge.settle) if ldp_first else (edge.settle, join):
                await step()

        router = edge.router
        router.bind(b=77)
        for _ in range(2):
            router.route(PREFIX)
            edge.route(EAST)
            await both()
            assert router.out(Kind.PREFIX, PREFIX) == {"a": (300,)}
            edge.kernel_route(hops="")
            router.route(PREFIX, HOPS["b"])
            await both()
            assert router.out(Kind.PREFIX, PREFIX) == {"b": (77,)}

    bgp_story(test)


def test_a_static_lsp_comes_first(bgp_story):
    async def test(edge, join):
        nhlfe = api.StaticNhlfe(interface="b", address=HOPS["b"].address, stack=(api.StackEntry(99),))
        edge.router.config.static_lsps.set("s", api.StaticLsp(api.Operation.IMPOSE, PREFIX, nhlfes=(nhlfe,)))
        edge.route(EAST)
        await edge.settle()
        assert edge.router.out(Kind.PREFIX, PREFIX) == {"b": (99,)}
        edge.router.config.static_lsps.delete("s")
        await join()
        await edge.expect({"a": (300,)})

    bgp_story(test)


def test_a_route_that_zebra_does_not_name_is_left_to_ip_only_after_a_while(bgp_story, monkeypatch):
    monkeypatch.setattr(bgp_routes, "NAMING_SECONDS", 0)

    async def test(edge, _):
        edge.bgp.from_zebra.expected = True
        edge.kernel_route()
        await edge.settle()
        assert edge.router.out(Kind.PREFIX, PREFIX) is None
        edge.bgp.from_zebra.complete.set()
        await edge.expect({})

    bgp_story(test)


def test_what_the_data_plane_refuses_is_reported_and_tried_again(bgp_story, plane):
    async def test(edge, _):
        edge.route(WEST, hops="b")
        await edge.settle()
        assert edge.bgp.problems() == ["BGP routes are not installed: the table is full"]
        assert edge.state(WEST).reason == "the table is full"
        plane.refuses.clear()
        assert edge.bgp.collect_and_retry()
        await edge.expect({"b": (400,)})
        assert edge.bgp.problems() == []

    plane.refuses.add((Kind.PREFIX, PREFIX))
    bgp_story(test)


@pytest.mark.parametrize("plane", [RecordingPlane], indirect=True)
def test_a_change_of_an_lsp_writes_no_route_and_one_that_is_refused_leaves_no_old_label(bgp_story, plane):
    async def test(edge, _):
        edge.route(EAST)
        await edge.expect({"a": (300,)})
        before = plane.writes
        edge.lsp(EAST, a=301)
        assert (edge.router.out(Kind.PREFIX, PREFIX), plane.writes) == ({"a": (301,)}, before)
        plane.update_error = DataplaneError("the map is full")
        edge.lsp(EAST, a=302)
        assert (edge.router.out(Kind.PREFIX, PREFIX), edge.state(EAST).reason) == ({}, "the map is full")
        plane.update_error = None
        assert edge.bgp.collect_and_retry()
        assert (edge.router.out(Kind.PREFIX, PREFIX), edge.bgp.problems()) == ({"a": (302,)}, [])

    bgp_story(test)


@pytest.mark.parametrize("plane", [RoutesPlane], indirect=True)
def test_a_route_that_cannot_be_written_again_is_reported_and_tried_again(bgp_story, plane):
    async def test(edge, _):
        edge.route(WEST, hops="b")
        await edge.expect({"b": (400,)})
        plane.refuses.add((Kind.PREFIX, PREFIX))
        edge.lsp(WEST, b=401)
        await edge.expect(None)
        await edge.settle()
        assert edge.state(WEST).reason == "the table is full"
        plane.refuses.clear()
        assert edge.bgp.collect_and_retry()
        await edge.expect({"b": (401,)})

    bgp_story(test)


@pytest.mark.parametrize("plane", [RoutesPlane], indirect=True)
def test_routes_that_the_kernel_dropped_with_a_links_last_address_come_back(bgp_story, plane):
    async def test(edge, _):
        own = api.Address(101, packed("10.1.0.1"), 24)
        edge.router.host.addresses.set((101, own.address, 24), own)
        edge.route(EAST)
        await edge.settle()
        RecordingPlane.remove(plane, Kind.PREFIX, [PREFIX])
        edge.router.host.addresses.delete((101, own.address, 24))
        await edge.expect({"a": (300,)})

    bgp_story(test)


def test_many_next_hops_that_come_and_go_leave_the_others_following_their_lsps(bgp_story):
    async def test(edge, _):
        passing = fec.parse("203.0.113.0/24")
        edge.route(WEST, hops="b")
        for number in range(1, 70):
            edge.lsp(f"10.254.0.{number}", a=1000 + number)
            edge.route(f"10.254.0.{number}", prefix=passing)
            await edge.expect({"a": (1000 + number,)}, passing)
        edge.lsp(WEST, b=401)
        await edge.expect({"b": (401,)})

    bgp_story(test)


def test_birds_mark_names_an_ipv6_next_hop_while_it_fits_one_host_route(bgp_story):
    async def test(edge, _):
        router, prefix, hop = edge.router, fec.parse("2001:db8:100::/48"), NextHop(101, packed("2001:db8:1::2"))
        router.ldp.peers.set("a", api.LdpPeer(frozenset([hop.address, HOPS["a"].address])))
        edge.kernel_route(prefix, (hop,), protocol=12, bgp_mark=mark_of(packed("2001:db8::3")))
        await edge.expect({}, prefix)
        assert "1 of BIRD's BGP routes follow no LSP" in edge.bgp.problems()[0]
        router.route(fec.parse("2001:db8::3"), hop)
        router.bind(fec.parse("2001:db8::3"), a=600)
        await edge.expect({"a": (600,)}, prefix)
        assert (edge.bgp.problems(), edge.state("2001:db8::3", Source.BIRD).routes) == ([], 1)
        router.route(fec.parse("2001:db8:0:1::2"), hop)
        await edge.expect({}, prefix)

    bgp_story(test)
