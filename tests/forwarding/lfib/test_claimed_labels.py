"""What the LFIB does with labels that LDP claims although they have left its pool."""

import pytest

from forwarding.api import LOCAL, Interface, LabelBlock, Operation, StaticLsp
from forwarding.api.pseudowires import Binding, Pseudowire, Reason, RemoteEnd
from forwarding.dataplane import Kind
from forwarding.lfib import label_blocks
from tests.forwarding.lfib.router import HOPS, PREFIX

OLD, NEW = 16000, 20000


def bound(router):
    router.tables.pool.publish()
    router.ldp.claimed.value = ((OLD, OLD), (NEW, NEW))
    router.route(PREFIX, HOPS["a"])
    router.bind(a=100, b=200, **{LOCAL: OLD})


def test_a_static_lsp_waits_while_the_old_label_follows_its_fec(story):
    @story
    async def _(router, join):
        bound(router), await join()
        router.config.static_lsps.set("s", StaticLsp(Operation.POP_LOOKUP, in_label=OLD))
        router.bind(**{LOCAL: NEW}), await join()
        assert "label 16000 is LDP's until" in router.state.static["s"].reason
        assert [router.out(Kind.LABEL, label) for label in (OLD, NEW)] == [{"a": (100,)}] * 2
        router.route(PREFIX, HOPS["b"]), await join()
        assert [router.out(Kind.LABEL, label) for label in (OLD, NEW)] == [{"b": (200,)}] * 2
        router.route(PREFIX), await join()
        assert router.plane.lookup(Kind.LABEL, OLD).ends_early
        router.route(PREFIX, HOPS["a"]), await join()
        router.ldp.claimed.value = ((NEW, NEW),)
        router.route(PREFIX, HOPS["b"]), await join()
        assert (router.state.static["s"].reason, router.out(Kind.LABEL, OLD)) == ("", {})


def test_the_old_label_goes_with_the_claim_or_when_the_pool_has_it_again(story):
    @story
    async def _(router, join):
        for end in (lambda: router.config.blocks.delete("ldp"), lambda: router.ldp.claimed.update({"": ((NEW, NEW),)})):
            bound(router), await join()
            router.config.blocks.set("ldp", LabelBlock(NEW, NEW + 9, managed=True))
            router.bind(**{LOCAL: NEW}), await join()
            assert sorted(router.plane.keys(Kind.LABEL)) == [OLD, NEW]
            end()
            assert router.plane.keys(Kind.LABEL) == [NEW]


def test_a_label_that_ldp_took_before_it_knew_of_a_static_lsp_means_nothing_while_both_want_it(story):
    @story
    async def _(router, join):
        router.config.static_lsps.set("s", StaticLsp(Operation.POP_LOOKUP, in_label=OLD))
        bound(router), await join()
        assert router.out(Kind.LABEL, OLD) is None
        router.config.static_lsps.delete("s"), await join()
        assert router.out(Kind.LABEL, OLD) == {"a": (100,)}


@pytest.mark.parametrize("has_moved", [False, True])
def test_a_label_that_is_not_released_in_time_means_nothing_once_the_set_returns(story, monkeypatch, has_moved):
    monkeypatch.setattr(label_blocks, "_HANDOVER_SECONDS", 0)

    @story
    async def _(router, join):
        signalled = Pseudowire("red", "10.255.0.9", 1)
        bound(router), await join()
        router.host.interfaces.set(103, Interface(name="red", up=True))
        router.tables.pseudowires.config.set("red", signalled)
        router.tables.signalling.bindings.set(signalled.key, Binding(NEW, True))
        await router.lfib.settle()
        router.config.static_lsps.update({str(n): StaticLsp(Operation.POP_LOOKUP, in_label=n) for n in (OLD, NEW)})
        if has_moved:
            router.bind(**{LOCAL: 30000})
            router.tables.signalling.bindings.set(signalled.key, Binding(30001, True))
        assert router.out(Kind.LABEL, OLD) == {"a": (100,)}
        await router.lfib.settle()
        router.route(PREFIX, HOPS["b"]), await join()
        assert (router.out(Kind.LABEL, OLD), router.plane.circuits.entries[103].in_labels) == (
            None,
            (30001,) * has_moved,
        )


def test_a_pseudowire_receives_with_both_labels_while_a_static_one_waits(story):
    @story
    async def _(router, _join):
        config, bindings = router.tables.pseudowires.config, router.tables.signalling.bindings
        signalled = Pseudowire("red", "10.255.0.9", 1)

        async def in_labels():
            await router.lfib.pseudowires.converge(lambda: 0)
            return [entry.in_labels for _, entry in sorted(router.plane.circuits.entries.items())]

        bound(router)
        router.host.interfaces.update({103: Interface(name="red", up=True), 104: Interface(name="blue", up=True)})
        config.set("red", signalled)
        bindings.set(signalled.key, Binding(OLD, True, RemoteEnd(50, True, 1500, 0)))
        assert await in_labels() == [(OLD,)]
        config.set("blue", Pseudowire("blue", "10.255.0.9", 2, None, True, 300, OLD))
        assert await in_labels() == [(OLD,), ()]
        bindings.set(signalled.key, Binding(NEW, True, RemoteEnd(50, True, 1500, 0)))
        assert await in_labels() == [(NEW, OLD), ()]
        assert router.tables.pseudowires.states["blue"].reason == Reason.NO_LOCAL_LABEL
        router.ldp.claimed.value = ((NEW, NEW),)
        assert await in_labels() == [(NEW,), (OLD,)]
