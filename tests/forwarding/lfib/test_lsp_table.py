"""The LSP table, and the static LSPs, routes and pseudowires that follow its LSPs, in memory."""

import random

import pytest

from forwarding.addresses import BROADCAST, NOT_IN_LSP
from forwarding.api import (
    Interface,
    LdpPeer,
    LdpSettings,
    NextHopGroup,
    Operation,
    RouteKind,
    StackEntry,
    StaticLsp,
    StaticNhlfe,
    StaticRoute,
)
from forwarding.api.pseudowires import Pseudowire
from forwarding.dataplane import Kind
from forwarding.dataplane.circuits import Entry
from forwarding.lfib.static.lsps import key_of
from ipc import fec
from ipc.fec_table import ABSENT
from ipc.table import update_together
from ipc.updates import one_update
from tests.forwarding.lfib.router import HOPS, PREFIX, packed

EDGE = fec.parse("10.255.0.9")


def nhlfe(address, *labels, **more):
    return StaticNhlfe(address=packed(address), stack=tuple(map(StackEntry, labels)), **more)


def impose(prefix, *nhlfes):
    return StaticLsp(Operation.IMPOSE, prefix, nhlfes=nhlfes)


def test_an_lsp_waits_for_its_next_hops_lsp_and_follows_it_without_waiting_for_the_join(story):
    @story
    async def _(router, _join):
        announce(router, "b", "10.255.0.9")
        router.config.static_lsps.set("s", impose(PREFIX, nhlfe("10.255.0.9", 77)))
        waits = "10.255.0.9 is on no connected subnet, and there is no LSP to 10.255.0.9: "
        for change, expected in [
            (lambda: None, waits + "there is no route"),
            (lambda: router.route(EDGE, HOPS["a"]), waits + "no next hop has bound a label to it"),
            (lambda: router.bind(EDGE, a=100, b=3), {"a": (100, 77)}),
            (lambda: router.bind(EDGE, a=101), {"a": (101, 77)}),
            (lambda: router.route(EDGE, *HOPS.values()), {"a": (101, 77), "b": (77,)}),
            (lambda: router.link("b", up=False), {"a": (101, 77)}),
            (lambda: router.ldp.peers.delete("a"), waits + "next hop 10.1.0.2 is no LDP peer; interface b is down"),
        ]:
            change()
            state = router.state.static["s"]
            assert (router.out(Kind.PREFIX, PREFIX) if not state.reason else state.reason) == expected
            assert state.nhlfes[0].via == (None if state.reason else EDGE)


def test_only_the_longest_match_counts_and_never_a_default_route(story):
    @story
    async def _(router, _join):
        subnet, default = fec.parse("10.255.0.0/24"), fec.parse("0.0.0.0/0")
        router.config.static_lsps.set("s", impose(PREFIX, nhlfe("10.255.0.9")))
        for prefix, label, expected in [(default, 100, None), (subnet, 101, {"a": (101,)}), (EDGE, ABSENT, None)]:
            router.bind(prefix, a=label)
            router.route(prefix, HOPS["a"])
            assert (None if router.state.static["s"].reason else router.out(Kind.PREFIX, PREFIX)) == expected


def test_a_moved_nexthop_object_is_followed_before_its_prefixes_are(story):
    @story
    async def _(router, _join):
        old, new = (router.groups.number(NextHopGroup(RouteKind.REMOTE, (HOPS[n],), nexthop_id=5)) for n in "ab")
        router.rib.routes.set(EDGE, old)
        router.bind(EDGE, a=100, b=200)
        router.config.static_lsps.set("s", impose(PREFIX, nhlfe("10.255.0.9", 77)))
        router.lfib.nexthop_moved(new)
        assert router.out(Kind.PREFIX, PREFIX) == {"b": (200, 77)}


def test_a_static_route_follows_an_lsp_until_a_static_lsp_takes_its_prefix(story):
    @story
    async def _(router, join):
        tunnel = impose(EDGE, StaticNhlfe("1", "b", HOPS["b"].address, (StackEntry(300),)))
        router.config.static_routes.set(PREFIX, StaticRoute(RouteKind.REMOTE, (("", packed("10.255.0.9")),)))
        assert router.lfib.problems()[0].startswith("static route 192.0.2.0/24 is not installed: 10.255.0.9 is on no")
        router.config.static_lsps.set("tunnel", tunnel)
        assert (router.out(Kind.PREFIX, PREFIX), router.lfib.problems()) == ({"b": (300,)}, [])
        router.config.static_lsps.set("s", impose(PREFIX, nhlfe("10.255.0.9", 77)))
        await join()
        assert (router.out(Kind.PREFIX, PREFIX), list(router.state.route_lsps)) == ({"b": (300, 77)}, [])
        router.config.static_lsps.delete("s")
        await join()
        assert router.out(Kind.PREFIX, PREFIX) == {"b": (300,)}
        router.config.static_routes.delete(PREFIX)
        await join()
        assert (router.out(Kind.PREFIX, PREFIX), list(router.state.static)) == (None, ["tunnel"])


def test_loadshare_is_spread_over_the_paths_of_each_next_hops_lsp(story):
    @story
    async def _(router, _join):
        other = fec.parse("10.255.0.8")
        router.route(EDGE, *HOPS.values())
        router.route(other, HOPS["a"])
        router.bind(EDGE, a=100, b=200)
        router.bind(other, a=101)
        nhlfes = nhlfe("10.255.0.9", 77, index="1"), nhlfe("10.255.0.8", 78, index="2", loadshare=3)
        router.config.static_lsps.set("s", StaticLsp(Operation.SWAP, in_label=50, nhlfes=nhlfes))
        weights = {path.labels: path.weight for path in router.plane.entries[Kind.LABEL, 50].paths}
        assert weights == {(100, 77): 1, (200, 77): 1, (101, 78): 6}


def test_an_lsp_for_its_own_next_hop_goes_under_ldps_label(story):
    @story
    async def _(router, _join):
        router.route(EDGE, HOPS["a"])
        router.config.static_lsps.set("s", impose(EDGE, nhlfe("10.255.0.9", 77)))
        for label in (100, 101):
            router.bind(EDGE, a=label)
            assert router.out(Kind.PREFIX, EDGE) == {"a": (label, 77)}
        router.bind(EDGE, a=ABSENT)
        assert router.state.static["s"].reason


@pytest.mark.parametrize("seed", range(5))
def test_lsps_that_point_at_each_other_never_loop_and_all_end_in_a_real_lsp(story, seed):
    dice, hosts = random.Random(seed), [f"10.254.0.{number}" for number in range(1, 6)]

    @story
    async def _(router, _join):
        for _ in range(200):
            host = dice.choice(hosts)
            prefix, own = fec.parse(host), 1000 + hosts.index(host)
            if dice.random() < 0.6:
                router.config.static_lsps.update(
                    {host: impose(prefix, nhlfe(dice.choice(hosts), own)) if dice.random() < 0.8 else None}
                )
            else:
                router.route(prefix, HOPS["a"])
                router.bind(prefix, a=dice.choice([own - 900, ABSENT]))
            for name, lsp in router.config.static_lsps.items():
                if not router.state.static[name].reason:
                    top, *stack = router.out(Kind.PREFIX, lsp.fec)["a"]
                    followed = [router.config.static_lsps[hosts[label - 1000]].nhlfes[0].address for label in stack]
                    assert len(set(stack)) == len(stack)
                    assert followed == [packed(hosts[label % 100]) for label in (top, *stack[:-1])]
                    assert router.ldp.labels["a"].get(fec.make(followed[0], 32)) == top


def limit_installs(router, most):
    """Turn LSPs that would change for ever into a failure. Clear the returned list to count afresh."""
    lsps, installed = router.lfib.static_lsps, []
    install = lsps._install

    def counted(name, found):
        installed.append(name)
        assert len(installed) <= most, installed
        return install(name, found)

    lsps._install = counted
    return installed


def test_lsps_that_name_each_other_settle_on_what_their_inputs_alone_decide(story):
    dice, hosts = random.Random(1), [f"10.254.0.{number}" for number in range(1, 5)]

    def draw(host):
        roles = [True, dice.random() < 0.5][: dice.choice([1, 1, 2])]
        hops = [(dice.choice([*hosts, "10.255.0.9"]), *dice.choice([(), (1000 + at,)])) for at in range(len(roles))]
        more = [{"index": str(at), "primary": primary, "backup": not primary} for at, primary in enumerate(roles)]
        return impose(fec.parse(host), *(nhlfe(*hop, **role) for hop, role in zip(hops, more, strict=True)))

    @story
    async def _(router, _join):
        def outcome():
            up = [name for name, state in router.state.static.items() if not state.reason]
            return dict(router.state.static), {name: router.out(Kind.PREFIX, fec.parse(name)) for name in up}

        installed, lsps = limit_installs(router, 6 * len(hosts)), router.config.static_lsps
        router.bind(EDGE, b=500)
        router.route(EDGE, HOPS["b"])
        for _ in range(600):
            installed.clear()
            if dice.random() < 0.5:
                chosen = dice.sample(hosts, dice.randint(1, len(hosts)))
                lsps.update({host: draw(host) if dice.random() < 0.9 else None for host in chosen})
            else:
                host = dice.choice(hosts)
                router.bind(fec.parse(host), a=dice.choice([100 + hosts.index(host), ABSENT]))
                router.route(fec.parse(host), *dice.choice([[HOPS["a"]], [HOPS["a"]], []]))
            reached, configured = outcome(), dict(lsps)
            lsps.replace({})
            lsps.replace(configured)
            assert outcome() == reached


@pytest.mark.parametrize("way_out", range(3))
def test_a_ring_of_lsps_is_opened_where_ldp_leads_out_of_it(story, way_out):
    hosts = [f"10.254.0.{(way_out + step) % 3 + 1}" for step in range(3)]

    @story
    async def _(router, _join):
        limit_installs(router, 20)
        router.bind(fec.parse(hosts[0]), a=100)
        router.route(fec.parse(hosts[0]), HOPS["a"])
        ring = {host: impose(fec.parse(host), nhlfe(hosts[at - 1], 70 + at)) for at, host in enumerate(hosts)}
        router.config.static_lsps.update(ring)
        stacks = [router.out(Kind.PREFIX, fec.parse(host))["a"] for host in hosts]
        assert stacks == [(100, 71, 72, 70), (100, 71), (100, 71, 72)]


def test_two_lsps_protect_each_other(story):
    ends = {"a": "10.254.0.1", "b": "10.254.0.2"}

    def protected(link, other, label):
        direct = StaticNhlfe("1", link, HOPS[link].address, (StackEntry(label),))
        return impose(fec.parse(ends[link]), direct, nhlfe(ends[other], 77, index="2", primary=False, backup=True))

    @story
    async def _(router, _join):
        router.config.static_lsps.update({"a": protected("a", "b", 100), "b": protected("b", "a", 200)})
        for link, expected in [("a", {"b": (200, 77)}), ("b", {"a": (100, 77)})]:
            router.link(link, up=False)
            assert router.out(Kind.PREFIX, fec.parse(ends[link])) == expected
            router.link(link, up=True)
            assert [router.out(Kind.PREFIX, fec.parse(end)) for end in ends.values()] == [{"a": (100,)}, {"b": (200,)}]


def test_an_lsp_for_its_own_next_hop_returns_from_its_backup(story):
    @story
    async def _(router, _join):
        for prefix, peer in ((EDGE, "a"), (fec.parse("10.255.0.8"), "b")):
            router.bind(prefix, **{peer: 200})
            router.route(prefix, HOPS[peer])
        backup = nhlfe("10.255.0.8", index="2", primary=False, backup=True)
        router.config.static_lsps.set("s", impose(EDGE, nhlfe("10.255.0.9", 77, index="1"), backup))
        for label, expected in [(ABSENT, {"b": (200,)}), (100, {"a": (100, 77)})]:
            router.bind(EDGE, a=label)
            assert router.out(Kind.PREFIX, EDGE) == expected


def test_a_next_hop_behind_a_bgp_route_takes_the_label_that_its_peer_has_bound(story):
    @story
    async def _(router, _join):
        router.rib.bgp_routes.set(EDGE, router.groups.number(NextHopGroup(RouteKind.REMOTE, (HOPS["a"],), 186)))
        router.config.static_lsps.set("s", impose(PREFIX, nhlfe("10.255.0.9", 77)))
        assert router.state.static["s"].reason.endswith("its route is from BGP")
        router.bind(EDGE, a=100)
        assert router.out(Kind.PREFIX, PREFIX) == {"a": (100, 77)}
        assert router.lfib.lsp_table.entered_by(packed("10.255.0.9")).reason.endswith("its route is from BGP")


@pytest.mark.parametrize("hops", [[("", packed("10.255.0.9"))], [("", packed("10.253.0.9")), ("b", HOPS["b"].address)]])
def test_labels_go_under_no_static_route_to_another_router(story, hops):
    @story
    async def _(router, _join):
        tunnel = impose(EDGE, StaticNhlfe("1", "b", HOPS["b"].address, (StackEntry(300),)))
        router.config.static_routes.set(fec.parse("10.254.0.0/16"), StaticRoute(RouteKind.REMOTE, tuple(hops)))
        router.config.static_lsps.update({"tunnel": tunnel, "s": impose(PREFIX, nhlfe("10.254.0.1", 77))})
        assert router.state.static["route 10.254.0.0/16"].reason == ""
        assert router.state.static["s"].reason.endswith("has a next hop without a label, and may end before it")


@pytest.mark.parametrize(("prefix", "taken"), [("10.255.0.9/32", True), ("10.255.0.0/16", False)])
def test_labels_go_under_a_static_lsp_of_one_hop_only_if_it_is_for_that_address(story, prefix, taken):
    @story
    async def _(router, _join):
        tunnel = impose(fec.parse(prefix), StaticNhlfe("1", "b", HOPS["b"].address, (StackEntry(3),)))
        router.config.static_lsps.update({"tunnel": tunnel, "s": impose(PREFIX, nhlfe("10.255.0.9", 77))})
        assert (not router.state.static["s"].reason) == taken
        assert bool(router.lfib.lsp_table.entered_by(packed("10.255.0.9")).paths) == taken


def announce(router, peer, *addresses):
    router.ldp.peers.set(peer, LdpPeer(frozenset([HOPS["b"].address, *map(packed, addresses)])))


@pytest.mark.parametrize("null", [0, 3])
def test_a_neighbours_null_label_ends_at_an_address_only_if_that_is_its_own(story, null):
    @story
    async def _(router, _join):
        def up():
            return {name for name, state in router.state.static.items() if not state.reason}

        router.bind(EDGE, b=null)
        router.route(EDGE, HOPS["b"])
        lsps = {"plain": impose(EDGE, nhlfe("10.255.0.9")), "labelled": impose(PREFIX, nhlfe("10.255.0.9", 77))}
        router.config.static_lsps.set("labelled", lsps["labelled"])
        reason = router.state.static["labelled"].reason
        assert reason.endswith("b ends the LSP of 10.255.0.9/32, but has not announced that address")
        router.config.static_lsps.update(lsps)
        assert up() == {"plain"}
        announce(router, "b", "10.255.0.9")
        assert up() == set(lsps)
        router.ldp.peers.delete("b")
        router.bind(EDGE, **{"10.255.0.9:0": null})
        announce(router, "10.255.0.9:0")  # its LSR ID is enough
        assert up() == set(lsps)


def test_zebra_gets_a_neighbours_null_label_only_while_the_address_is_its_own(story):
    @story
    async def _(router, join):
        router.bind(EDGE, b=3)
        router.route(EDGE, HOPS["b"])
        await join()
        table, told = router.lfib.lsp_table, []
        router.lfib.zebra.lsps_changed = told.extend
        assert table.installed_by_ldp(EDGE) == ()
        announce(router, "b", "10.255.0.9")
        assert (told, table.installed_by_ldp(EDGE)) == ([EDGE], ((HOPS["b"], 3),))
        announce(router, "b")
        assert (told, table.installed_by_ldp(EDGE)) == ([EDGE, EDGE], ())


SUMMARY = fec.parse("10.255.0.0/16")
ENDS_BEFORE = "and the LSP of 10.255.0.0/16 may end before it"


@pytest.mark.parametrize(
    ("lsp", "under_summary"),
    [
        (impose(PREFIX, nhlfe("10.255.0.9")), (100,)),
        (impose(PREFIX, nhlfe("10.255.0.9", 0)), (100, 0)),  # the null labels mean the same to every router
        (impose(PREFIX, nhlfe("10.255.0.9", 77)), None),
        (impose(PREFIX, nhlfe("10.255.0.9", 0, 77)), None),
        (StaticLsp(Operation.SWAP, in_label=50, nhlfes=(nhlfe("10.255.0.9", 77),)), None),
        (StaticLsp(Operation.POP, in_label=50, nhlfes=(nhlfe("10.255.0.9"),)), None),  # more labels may lie under 50
    ],
)
def test_labels_go_under_an_lsp_of_ldps_only_if_it_ends_at_the_next_hop(story, lsp, under_summary):
    @story
    async def _(router, _join):
        def sent():
            return None if router.state.static["s"].reason else router.out(*key_of(lsp))["a"]

        router.bind(SUMMARY, a=100)
        router.route(SUMMARY, HOPS["a"])
        router.config.static_lsps.set("s", lsp)
        assert sent() == under_summary
        assert under_summary or router.state.static["s"].reason.endswith(f"no route to 10.255.0.9/32, {ENDS_BEFORE}")
        router.bind(EDGE, a=101)
        router.route(EDGE, HOPS["a"])
        assert sent() == (101, *(entry.label for entry in lsp.nhlfes[0].stack))
        router.route(EDGE)
        assert sent() == under_summary


@pytest.mark.parametrize(
    ("middle", "expected"),
    [
        (nhlfe("10.255.0.9"), None),  # LDP's LSP ends at 10.255.0.9, and so does this one
        (nhlfe("10.255.0.9", 55), (101, 55, 77)),
        (nhlfe("10.254.0.1"), (102, 77)),
    ],
)
def test_a_static_lsp_without_labels_ends_where_the_lsp_that_it_follows_does(story, middle, expected):
    @story
    async def _(router, _join):
        for prefix, label in ((EDGE, 101), (far := fec.parse("10.254.0.1"), 102)):
            router.bind(prefix, a=label)
            router.route(prefix, HOPS["a"])
        router.config.static_lsps.update({"middle": impose(far, middle), "s": impose(PREFIX, nhlfe("10.254.0.1", 77))})
        reason = router.state.static["s"].reason
        assert (None if reason else router.out(Kind.PREFIX, PREFIX)["a"]) == expected
        assert expected or reason.endswith("'middle' has a next hop without a label, and may end before it")
        assert router.lfib.lsp_table.entered_by(packed("10.254.0.1")).static_name == (expected and "middle")


def test_frames_enter_an_lsp_of_ldps_once_its_own_entry_is_installed(story):
    @story
    async def _(router, join):
        table, seen = router.lfib.lsp_table, []

        def ask():
            found = table.entered_by(packed("10.255.0.9"))
            seen.append(found.reason.rpartition(": ")[2] or found.fec)

        table.watchers.append(ask)
        ask()
        for prefix in (SUMMARY, EDGE):
            router.bind(prefix, a=100)
            router.route(prefix, HOPS["a"])
        await join()
        narrow = StaticLsp(Operation.IMPOSE, EDGE, None, "b", (StaticNhlfe("1", "b", HOPS["b"].address),))
        router.config.static_lsps.set("narrow", narrow)
        assert list(dict.fromkeys(seen)) == [
            "there is no route",
            f"there is no route to 10.255.0.9/32, {ENDS_BEFORE}",
            "it is being installed",
            EDGE,
            "the static LSP narrow has its prefix, and takes packets from only one interface",
        ]


def test_the_published_table_names_the_static_lsp_that_holds_each_prefix(story):
    @story
    async def _(router, _join):
        lsp = impose(PREFIX, StaticNhlfe("1", "b", HOPS["b"].address))
        for change, expected in [
            (lambda: router.config.static_lsps.replace({"x": lsp}), {PREFIX: "x"}),
            (lambda: router.config.static_lsps.replace({"y": lsp}), {PREFIX: "y"}),
            (lambda: router.link("b", up=False), {}),
            (lambda: router.link("b", up=True), {PREFIX: "y"}),
            (lambda: router.config.static_lsps.replace({}), {}),
        ]:
            change()
            assert dict(router.state.static_prefixes) == expected


def test_a_stored_lsp_for_a_prefix_that_enters_none_says_so(story):
    @story
    async def _(router, _join):
        router.config.static_lsps.set("s", impose(BROADCAST, StaticNhlfe("1", "b", HOPS["b"].address)))
        assert (router.state.static["s"].reason, router.plane.entries) == (NOT_IN_LSP, {})


def watch_answers(router, address):
    """The top labels that a reader of the table is told, each time that it is woken."""
    table, seen = router.lfib.lsp_table, []
    table.watchers.append(lambda: seen.append([path.labels for path in table.to(packed(address)).paths]))
    table.to(packed(address))
    return seen


@pytest.mark.parametrize("order", [1, -1])
def test_readers_see_settings_and_peers_that_changed_together_as_one_change(story, order):
    @story
    async def _(router, _join):
        router.bind(EDGE, a=100, b=200)
        router.route(EDGE, *HOPS.values())
        router.config.static_lsps.set("s", impose(PREFIX, nhlfe("10.255.0.9", 77)))
        seen = watch_answers(router, "10.255.0.9")
        settings = router.ldp.settings, [("", LdpSettings(frozenset(HOPS), keep_at_stop=True))]
        update_together([settings, (router.ldp.peers, [("a", None)])][::order])
        assert (seen, router.out(Kind.PREFIX, PREFIX)) == ([[(200,)]], {"b": (200, 77)})


def test_readers_see_a_chain_of_static_lsps_only_once_all_of_it_has_moved(story):
    @story
    async def _(router, _join):
        router.bind(EDGE, a=100)
        router.route(EDGE, HOPS["a"])
        hops = {"10.254.0.3": "10.254.0.2", "10.254.0.2": "10.254.0.1", "10.254.0.1": "10.255.0.9"}
        router.config.static_lsps.update({at: impose(fec.parse(at), nhlfe(via, 77)) for at, via in hops.items()})
        seen = watch_answers(router, "10.254.0.3")
        router.bind(EDGE, a=101)
        assert seen == [[(101, 77, 77, 77)]]


def test_a_pseudowire_names_the_prefix_of_its_lsp_wherever_that_leads(story):
    @story
    async def _(router, join):
        async def entry():
            await join()
            await router.lfib.pseudowires.converge(lambda: 0)
            return router.plane.circuits.entries[103]

        router.host.interfaces.set(103, Interface(name="port", up=True))
        router.tables.pseudowires.config.set("pw", Pseudowire("port", "10.255.0.9", 1, None, True, 300, 301))
        router.bind(SUMMARY, a=100)
        router.route(SUMMARY, HOPS["a"])
        assert await entry() == Entry((301,), 300, None, 1500, True, up=False)
        router.bind(EDGE, a=101, b=201)
        for hop in HOPS.values():
            router.route(EDGE, hop)
            assert await entry() == Entry((301,), 300, EDGE, 1500, True, up=True)


def test_an_lsp_is_written_again_if_its_link_went_down_and_came_back_within_one_update(story):
    @story
    async def _(router, _join):
        router.config.static_lsps.set("s", impose(PREFIX, StaticNhlfe("1", "b", HOPS["b"].address, (StackEntry(300),))))
        with one_update():
            router.link("b", up=False)
            router.plane.remove(Kind.PREFIX, [PREFIX])  # as the kernel does
            router.link("b", up=True)
        assert router.out(Kind.PREFIX, PREFIX) == {"b": (300,)}
