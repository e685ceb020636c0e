"""The join and static LSPs in memory, on a data plane that only records, against a plain per-FEC model."""

import asyncio
import random

import pytest

from forwarding import api
from forwarding.api import NextHop, Operation, RouteKind, StackEntry, StaticLsp, StaticNhlfe
from forwarding.api.inspection import Downstream, FindFec, FindLabel
from forwarding.dataplane import Action, Group, Kind, Path
from forwarding.dataplane.kernel.plane import KernelDataplane
from forwarding.dataplane.none import NoDataplane
from forwarding.lfib.inspection import Inspector
from forwarding.lfib.label_blocks import LabelBlocks, ldp_ranges
from forwarding.lfib.ldp import join as ldp_join
from forwarding.lfib.static.lsps import select_active
from ipc import fec, process
from ipc.fec_table import ABSENT
from tests.forwarding.lfib.router import HOPS, PREFIX, packed


def static(out, label, *, prefix=None, in_label=None):
    nhlfe = StaticNhlfe("1", out, HOPS[out].address, (StackEntry(label),))
    return StaticLsp(Operation.SWAP if prefix is None else Operation.IMPOSE, prefix, in_label, "", (nhlfe,))


def test_an_lsp_moves_with_its_route_and_stays_up(story):
    @story
    async def _(router, join):
        router.bind(local=20, a=100, b=200)
        for name, label in (("a", 100), ("b", 200)):
            router.route(PREFIX, HOPS[name])
            await join()
            assert router.out(Kind.LABEL, 20) == router.out(Kind.PREFIX, PREFIX) == {name: (label,)}
            assert [column.name for column in router.state.used.columns()] == [name]
        assert router.events == [(PREFIX, "up")]


def test_an_entry_says_why_it_is_not_installed(story):
    @story
    async def _(router, join):
        router.bind(local=20)
        for change, reason in [
            (lambda: None, "there is no route"),
            (lambda: router.route(PREFIX, NextHop(101, packed("10.1.0.9"))), "next hop 10.1.0.9 is no LDP peer"),
            (
                lambda: router.ldp.peers.set("a", api.LdpPeer(frozenset([HOPS["a"].address]), frozenset([101]))),
                "next hop 10.1.0.9 is not among the addresses that a has announced",
            ),
            (lambda: router.route(PREFIX, HOPS["a"]), "no next hop has bound a label to it"),
            (lambda: router.bind(a=100), ""),
            (
                lambda: setattr(router.ldp.settings, "value", api.LdpSettings(frozenset("a"), frozenset([("a", 4)]))),
                "ldp-disable is set on a",
            ),
            (lambda: setattr(router.ldp.settings, "value", api.LdpSettings()), "neither LDP nor MPLS is enabled on a"),
            (lambda: router.config.mpls_interfaces.set("a", api.MplsInterfaceConfig(enabled=True)), ""),
            (lambda: router.link("a", up=False), "interface a is down"),
        ]:
            change()
            await join()
            assert router.reason() == reason
            assert router.plane.entries[Kind.LABEL, 20].ends_early == router.paths().ends_early == bool(reason)


def test_a_routes_options_reach_the_data_plane_and_an_encapsulated_route_is_left_alone(story):
    @story
    async def _(router, join):
        options = api.RouteOptions(source=packed("10.255.0.1"))
        router.bind(local=20, a=100)
        router.route(PREFIX, HOPS["a"], options=options)
        await join()
        assert router.plane.entries[Kind.PREFIX, PREFIX].route_options == options
        router.route(PREFIX, HOPS["a"], encapsulated=True)
        await join()
        assert (router.reason(), router.out(Kind.PREFIX, PREFIX)) == ("the route has an encapsulation of its own", {})


def test_a_link_local_next_hop_belongs_to_the_peer_on_that_link(story):
    @story
    async def _(router, join):
        prefix, address = fec.parse("2001:db8::/32"), packed("fe80::1")
        for name, hop in HOPS.items():
            router.ldp.peers.set(name, api.LdpPeer(frozenset([address]), frozenset([hop.ifindex])))
        router.bind(prefix, a=100, b=200)
        router.route(prefix, NextHop(102, address))
        await join()
        assert router.out(Kind.PREFIX, prefix) == {"b": (200,)}


@pytest.mark.parametrize(
    ("adjacent", "outcome"),
    [
        ({"a": {101}, "b": {102}}, "b"),
        ({"a": set(), "b": {102}}, "b"),
        ({"a": {101}}, "next hop 10.2.0.2 is announced by a, which has no adjacency on b"),
        ({"a": {102}, "b": {102}}, "next hop 10.2.0.2 is announced by several peers: a, b"),
        ({"a": set(), "b": set()}, "next hop 10.2.0.2 is announced by several peers: a, b"),
    ],
)
def test_an_address_that_two_routers_have_belongs_to_the_peer_on_that_link(story, adjacent, outcome):
    @story
    async def _(router, join):
        addresses = frozenset([HOPS["b"].address])
        router.ldp.peers.replace({name: api.LdpPeer(addresses, frozenset(links)) for name, links in adjacent.items()})
        router.bind(local=20, a=100, b=200)
        router.route(PREFIX, HOPS["b"])
        await join()
        assert (router.reason() or router.paths().paths[0].peer) == outcome


def test_a_link_that_carries_only_ip_attracts_and_sends_no_labels(story):
    @story
    async def _(router, join):
        reason = "a cannot carry MPLS: this wireguard link carries only IP"
        router.host.interfaces.set(101, api.Interface(name="a", up=True, kind="wireguard", ip_only=True))
        router.config.static_lsps.set("s", static("a", 31, in_label=30))
        router.bind(local=20, a=100)
        router.route(PREFIX, HOPS["a"])
        await join()
        assert dict(router.unusable.reasons) == {101: reason}
        assert router.reason() == router.state.static["s"].reason == reason
        assert (router.paths().ends_early, router.plane.interfaces["a"].mpls_input) == (True, False)
        router.link("a", up=True)
        await join()
        assert (dict(router.unusable.reasons), router.reason(), router.state.static["s"].reason) == ({}, "", "")


@pytest.mark.parametrize("last_resort", [True, False])
def test_having_no_data_plane_makes_every_link_unusable_unless_it_was_asked_for(story, last_resort, tmp_path):
    async def test(router, _):
        assert list(router.unusable.reasons) == [api.EVERY_LINK] * last_resort

    plane = NoDataplane(tmp_path)
    plane.is_last_resort = last_resort
    story(test, plane)
    plane.close()


def test_what_the_data_plane_refuses_is_not_up_and_is_tried_again(story):
    @story
    async def _(router, join):
        router.plane.refuses = {(Kind.PREFIX, PREFIX), (Kind.LABEL, 30)}
        router.config.static_lsps.set("s", static("a", 31, in_label=30))
        router.bind(local=20, a=100)
        router.route(PREFIX, HOPS["a"])
        await join()
        assert router.reason() == router.state.static["s"].reason == "the table is full"
        assert (router.events, router.state.used.columns(), router.plane.entries) == (
            [],
            [],
            {(Kind.LABEL, 20): Action(ends_early=True)},
        )
        router.plane.refuses = set()
        router.lfib.collect_and_retry()
        await join()
        assert router.events == [(PREFIX, "up")]
        assert router.out(Kind.LABEL, 30) == {"a": (31,)}
        assert not router.lfib.collect_and_retry()


def test_adoption_removes_only_what_is_no_longer_wanted(story, plane):
    plane.adopted = True
    plane.install(Kind.LABEL, [20, 21], Group(Action()))
    plane.install(Kind.PREFIX, [5], Group(Action()))

    async def test(router, _):
        router.bind(local=20, a=100)
        router.route(PREFIX, HOPS["a"])
        await router.lfib.converge()

    story(test, plane)
    assert plane.entries.keys() == {(Kind.LABEL, 20), (Kind.PREFIX, PREFIX)}


def test_lsp_ping_is_told_what_the_data_plane_really_holds(story):
    @story
    async def _(router, join):
        router.bind(local=20, a=100)
        router.route(PREFIX, HOPS["a"])
        await join()
        ask = Inspector(router.lfib).answer
        router.plane.install(Kind.LABEL, [20, 99], Group(Action((Path(101, HOPS["a"].address, (666,)),))))
        assert ask(FindLabel(20)).downstream == (Downstream(HOPS["a"], "a", 1500, (666,), "a"),)
        assert (ask(FindLabel(99)).owner, ask(FindLabel(98))) == ("", None)
        assert ask(FindFec(PREFIX)).ldp.downstream[0].labels == (100,)
        router.plane.remove(Kind.PREFIX, [PREFIX])
        assert ask(FindFec(PREFIX)).ldp.reason == "the data plane has no entry for it"


@pytest.mark.parametrize(
    ("prefix", "ends_here"),
    [
        ("10.1.0.0/24", True),  # connected
        ("10.1.0.1/32", True),  # an address of ours
        ("10.1.0.2/32", False),  # the next router's
        ("10.2.0.0/25", True),  # on the link without MPLS
        ("192.0.2.0/24", True),  # behind it
        ("198.51.100.0/24", False),  # behind the next router
        ("203.0.113.0/24", False),  # only the default route leads there
    ],
)
def test_where_the_lsp_for_a_generic_prefix_may_end(story, prefix, ends_here):
    @story
    async def _(router, _join):
        router.ldp.settings.value = api.LdpSettings(frozenset("a"))
        router.host.addresses.set((101, packed("10.1.0.1"), 24), api.Address(101, packed("10.1.0.1"), 24))
        for subnet, ifindex in (("10.1.0.0/24", 101), ("10.2.0.0/24", 102)):
            router.route(fec.parse(subnet), NextHop(ifindex), kind=RouteKind.CONNECTED)
        for behind, name in (("192.0.2.0/24", "b"), ("198.51.100.0/24", "a"), ("0.0.0.0/0", "b")):
            router.route(fec.parse(behind), HOPS[name])
        assert Inspector(router.lfib).answer(FindFec(fec.parse(prefix))).ends_here == ends_here


def drops_early_end(router):
    return router.config.mpls.value.drop_early_end


def expected_entries(router, prefixes):
    """The LFIB as RFC 3031 would have it, one FEC at a time."""
    entries, used = {}, {}
    for prefix in prefixes:
        if api.FIRST_LABEL <= router.ldp.local.get(prefix) < ABSENT and not drops_early_end(router):
            entries[Kind.LABEL, router.ldp.local.get(prefix)] = {}
        if group := router.rib.groups.get(router.rib.routes.get(prefix)):
            peers = [name for name, hop in HOPS.items() if hop in group.hops and name in router.ldp.peers]
            labels = {name: router.ldp.labels[name].get(prefix) for name in peers}
            out = {name: (label,) for name, label in labels.items() if label != ABSENT}
            out = {name: stack for name, stack in out.items() if router.host.interfaces[HOPS[name].ifindex].up}
            entries[Kind.PREFIX, prefix] = out
            used |= {(name, prefix): label for name, (label,) in out.items()}
            if out and api.FIRST_LABEL <= router.ldp.local.get(prefix) < ABSENT:
                entries[Kind.LABEL, router.ldp.local.get(prefix)] = out
    for lsp in router.config.static_lsps.values():
        (nhlfe,) = lsp.nhlfes
        if router.host.interfaces[HOPS[nhlfe.interface].ifindex].up:
            key = (Kind.LABEL, lsp.in_label) if lsp.fec is None else (Kind.PREFIX, lsp.fec)
            entries[key] = {nhlfe.interface: (nhlfe.stack[0].label,)}
    return entries, used


@pytest.mark.parametrize("seed", range(8))
def test_under_random_changes_the_bulk_join_equals_a_plain_one(story, seed, monkeypatch):
    monkeypatch.setattr(ldp_join, "_BATCH", 5)
    monkeypatch.setattr(ldp_join, "_PAUSE_SECONDS", 0)
    monkeypatch.setattr(ldp_join, "_BURST_FECS", 2000 if seed % 2 else 4)
    monkeypatch.setattr(ldp_join, "_BURST_MAX_WAIT_SECONDS", 0)
    dice = random.Random(seed)
    prefixes = [fec.parse(text) for n in range(6) for text in (f"192.0.2.{n}/32", f"2001:db8::{n}/128")]

    def change(router):
        prefix, name = dice.choice(prefixes), dice.choice("ab")
        free = [label for label in range(16, 32) if label not in router.ldp.local.values()]
        match dice.randrange(15):
            case 0 | 1 | 2:
                router.route(prefix, *(hop for hop in HOPS.values() if dice.random() < 0.7))
            case 3 | 4 | 5:
                router.bind(prefix, local=dice.choice([*free, 3, ABSENT]))
            case 6 | 7 | 8 | 9:
                router.bind(prefix, **{name: dice.choice([0, 3, 100, 101, ABSENT])})
            case 10:
                router.link(name, up=dice.random() < 0.7)
            case 11:
                router.ldp.peers.update(
                    {name: api.LdpPeer(frozenset([HOPS[name].address])) if dice.random() < 0.8 else None}
                )
            case 12:
                lsps = [
                    static(name, 500, prefix=prefixes[0]),
                    static(name, 501, in_label=16),
                    static(name, 502, in_label=17),
                ]
                router.config.static_lsps.replace(dict(zip("xy", dice.sample(lsps, dice.randrange(3)), strict=False)))
            case 13:
                router.lfib.collect_and_retry()
            case 14:
                router.config.mpls.value = api.MplsConfig(drop_early_end=dice.random() < 0.3)

    @story
    async def _(router, join):
        for _ in range(150):
            for _ in range(dice.choice([1, 3, 20])):
                change(router)
            await join()
            entries, used = expected_entries(router, prefixes)
            assert {key: router.out(*key) for key in router.plane.entries} == entries
            assert {
                (column.name, f): label for column in router.state.used.columns() for f, label in column.items()
            } == used
            for prefix in prefixes:
                kinds = [kind for f, kind in router.events if f == prefix]
                assert kinds == (["up", "down"] * len(kinds))[: len(kinds)]
                assert len(kinds) % 2 == any(f == prefix for _, f in used)
            while router.lfib.join._old_reasons:
                await asyncio.sleep(0)
                await join()
            paths = router.state.paths.items()
            router.lfib.join.schedule_all()
            await join()
            assert router.state.paths.items() == paths


P, BACKUP = StaticNhlfe("p"), StaticNhlfe("b", primary=False, backup=True)
PROTECTED = StaticNhlfe("q", backup_index="b")


@pytest.mark.parametrize(
    ("nhlfes", "working", "active"),
    [
        ([P, BACKUP], "pb", "p"),
        ([P, BACKUP], "b", "b"),
        ([P, BACKUP], "", ""),
        ([P, StaticNhlfe("q"), BACKUP], "qb", "q"),
        ([P, PROTECTED, BACKUP], "pb", "pb"),
        ([P, PROTECTED, BACKUP], "qb", "q"),
        ([StaticNhlfe("p", backup=True, backup_index="q"), StaticNhlfe("q", backup=True)], "q", "q"),
    ],
)
def test_which_nhlfes_carry_traffic(nhlfes, working, active):
    chosen = select_active(nhlfes, [nhlfe.index in working for nhlfe in nhlfes])
    assert "".join(nhlfe.index for nhlfe, used in zip(nhlfes, chosen, strict=True) if used) == active


@pytest.mark.parametrize(
    ("own", "length", "other"),
    [
        ("10.1.0.1", 30, "10.1.0.2"),
        ("10.1.0.6", 30, "10.1.0.5"),
        ("10.1.0.0", 31, "10.1.0.1"),
        ("2001:db8::1", 127, "2001:db8::"),
    ],
)
def test_the_next_hop_may_be_left_out_where_there_can_be_only_one(story, own, length, other):
    @story
    async def _(router, _join):
        router.config.static_lsps.set("s", StaticLsp(Operation.POP, None, 30, "", (StaticNhlfe("1", "a"),)))
        assert "next-hop-address is needed" in router.state.static["s"].reason
        router.host.addresses.set((101, packed(own), length), api.Address(101, packed(own), length))
        assert router.plane.entries[Kind.LABEL, 30].paths == (Path(101, packed(other)),)


@pytest.mark.parametrize(
    ("blocks", "ranges"),
    [
        ([], [(16000, 1048575)]),
        ([(16, 999, False)], [(16000, 1048575)]),
        ([(15000, 16499, False), (20000, 20009, False)], [(16500, 19999), (20010, 1048575)]),
        ([(16, 1048575, False)], []),
        ([(500, 599, True), (16, 99, False), (100, 199, True)], [(100, 199), (500, 599)]),
    ],
)
def test_the_labels_that_ldp_may_use(blocks, ranges):
    assert list(ldp_ranges([api.LabelBlock(*block) for block in blocks])) == ranges


def test_ldp_is_offered_no_label_that_the_data_plane_cannot_switch():
    config = api.Configuration()
    pool = LabelBlocks(config, api.LdpBindings(), api.Lfib(), KernelDataplane.last_in_label)
    pool.publish()
    assert pool.ranges.value == ((16000, 1048574),)
    config.blocks.replace({"low": api.LabelBlock(16, 99, True), "top": api.LabelBlock(1048575, 1048575, True)})
    assert pool.ranges.value == ((16, 99),)


def test_a_block_counts_ldp_and_static_labels_as_they_come_and_go():
    config, ldp, lfib = api.Configuration(), api.LdpBindings(), api.Lfib()
    pool = LabelBlocks(config, ldp, lfib, api.LAST_LABEL)
    ldp.local.set_many([1, 2, 3], [100, 199, 200])
    config.blocks.replace({"m": api.LabelBlock(100, 199, True), "app": api.LabelBlock(200, 299, False)})
    assert dict(lfib.labels_in_use) == {"m": 2}
    config.static_lsps.replace({"x": static("a", 16, in_label=150), "y": static("a", 16, in_label=250)})
    config.static_lsps.replace({"z": static("a", 16, in_label=150)})
    assert (dict(lfib.labels_in_use), set(pool.static)) == ({"m": 3}, {150})
    ldp.local.clear()
    assert dict(lfib.labels_in_use) == {"m": 1}


def test_installing_moving_and_removing_many_static_lsps_does_not_look_like_a_hang(story, monkeypatch):
    heartbeats = []
    monkeypatch.setattr(process, "_report", heartbeats.append)

    @story
    async def _(router, join):
        lsps = {f"lsp{n}": static("a", 100, in_label=1000 + n) for n in range(1000)}
        for change in (
            lambda: router.config.static_lsps.update(lsps),
            lambda: router.link("a", up=False),
            lambda: router.config.static_lsps.replace({}),
        ):
            heartbeats.clear()
            change()
            assert heartbeats.count(process.ALIVE) >= 2


def test_a_point_to_point_link_needs_no_next_hop_address(story):
    @story
    async def _(router, join):
        router.host.interfaces.set(101, api.Interface(name="a", up=True, point_to_point=True, arp=False))
        router.ldp.peers.set("a", api.LdpPeer(interfaces=frozenset([101])))
        router.config.static_lsps.set("s", StaticLsp(Operation.POP, None, 30, "", (StaticNhlfe("1", "a"),)))
        router.bind(local=20, a=100)
        router.route(PREFIX, NextHop(101))
        await join()
        assert [router.out(Kind.LABEL, label) for label in (20, 30)] == [{"a": (100,)}, {"a": ()}]


def test_when_a_session_comes_up_in_a_flood_labels_go_first_and_reasons_follow(story, monkeypatch):
    monkeypatch.setattr(ldp_join, "_BURST_FECS", 3)
    monkeypatch.setattr(ldp_join, "_BURST_MAX_WAIT_SECONDS", 0)

    @story
    async def _(router, join):
        peer = router.ldp.peers["a"]
        router.ldp.peers.delete("a")
        router.bind(a=100)
        for n in range(5):
            router.bind(PREFIX + 256 * n, local=20 + n)
            router.route(PREFIX + 256 * n, HOPS["a"])
        await join()
        router.ldp.peers.set("a", peer)
        await join()
        assert [router.reason(), router.reason(PREFIX + 256)] == ["", "next hop 10.1.0.2 is no LDP peer"]
        await join()
        assert router.reason(PREFIX + 256) == "no next hop has bound a label to it"


def test_a_session_and_its_addresses_rewrite_the_reasons_of_a_large_table_once(story, monkeypatch):
    monkeypatch.setattr(ldp_join, "_BURST_FECS", 3)

    @story
    async def _(router, join):
        peer, written, timers = router.ldp.peers["a"], [], []
        router.ldp.peers.delete("a")
        for n in range(5):
            router.bind(PREFIX + 256 * n, local=20 + n)
            router.route(PREFIX + 256 * n, HOPS["a"])
        await join()
        router.state.ldp.watch(lambda _, fecs, _old, _new: written.extend(fecs))
        with monkeypatch.context() as patch:
            patch.setattr(ldp_join, "_PAUSE_SECONDS", 0)
            patch.setattr(asyncio.get_running_loop(), "call_later", lambda _, work: timers.append(work))
            for row in (api.LdpPeer(frozenset(), frozenset([HOPS["a"].ifindex])), peer):
                router.ldp.peers.set("a", row)
                await join()
        (timer,) = timers
        timer()
        await join()
        assert (len(written), router.reason()) == (5, "no next hop has bound a label to it")
