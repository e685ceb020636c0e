"""A collector that ignores deletes, as Telegraf does, must not be left with the status of an entry that has gone."""

import asyncio
import random

import pytest

from agent.cli.client.paths import parse_path
from agent.gnmi import limits, subscribe
from agent.gnmi.stubs import gnmi_pb2
from agent.telemetry import feed, list_cursor
from agent.telemetry.differ import Differ
from agent.telemetry.feed import Feeds
from agent.telemetry.subscriber import Subscriber
from tests.agent.telemetry.test_churn import MODES, PEERS, configure, leaves_by_get
from tests.support import REPOSITORY
from tests.support.agent import LDP, Bindings, StandIn, running_core, values
from tests.support.gnmi import deletes

PEER = f"{LDP}/peers/peer[label-space-id=0][lsr-id=2.2.2.2]"
FECS = f"{LDP}/global/address-families/ipv4/bindings/fec-label"
FINAL = {"session-state": "non-existent", "used-in-forwarding": False}

# The leaves that look like a status and are none, as "parent/leaf". They say what an entry is, or what once happened.
DESCRIPTIVE = {
    "address/advertisement-type",
    "address/origin",
    "change/operation",
    "commit/cause",
    "diagnostics/down-reason",
    "diagnostics/role",
    "dynamic-announcement/enabled",
    "end-of-lib/enabled",
    "entry/ends-early",  # how an entry that is not installed treats packets
    "entry/operation",
    "graceful-restart/enabled",
    "interface/igp-synchronized",  # false would make the IGP avoid a link that has only left LDP
    "ipv4/label-distribution-control-mode",
    "ipv6/label-distribution-control-mode",
    "label-advertisement-mode/local",
    "label-advertisement-mode/negotiated",
    "label-advertisement-mode/peer",
    "module/conformance-type",
    "response-payload-parameters/reply-mode",
    "response-payload-parameters/return-code",
    "result/status",  # a result is replaced, and never removed
    "reverse-path/valid",
    "rib/default-rib",
    "source/reason",
    "state/control-word",  # these four are a pseudowire's, whose status is oper-status
    "state/reason",
    "state/stale",
    "state/vccv",
    "summary/egress-reached",
    "typed-wildcard-fec/enabled",
    "unanswered/reason",
    "upstream-label-assignment/enabled",
}


def streamed_leaves_that_can_vanish(node, can_vanish=False):
    for child in node.children.values():
        if child.is_leaf:
            yield from [child] * (can_vanish and not child.config and not child.is_key)
        elif child.keys or not child.is_list:
            yield from streamed_leaves_that_can_vanish(child, can_vanish or child.is_list or child.presence)


def test_no_status_leaf_lacks_a_final_value(schema):
    leaves = streamed_leaves_that_can_vanish(schema.root)
    choices = [leaf for leaf in leaves if leaf.type.base in ("enumeration", "boolean")]
    unmarked = {f"{leaf.parent.name}/{leaf.name}" for leaf in choices if leaf.final_value is None}
    assert unmarked == DESCRIPTIVE, "mark a status with lsrd-ext:final-value; list any other leaf in DESCRIPTIVE"


def test_the_manual_gives_every_final_value(schema):
    page = (REPOSITORY / "docs/telemetry.md").read_text()
    rows = page.partition("### Final values")[2].partition("\n#")[0].lower().splitlines()
    marked = {(leaf.name, str(leaf.final_value).lower()) for leaf in schema.root.walk() if leaf.final_value is not None}
    assert ("session-state", "non-existent") in marked
    assert [pair for pair in marked if not any(all(f"`{word}`" in row for word in pair) for row in rows)] == []


class Collector:
    """Keeps the latest value of each leaf in `latest`, and applies the deletes too in `cache`."""

    def __init__(self, core, feeds, path, encoding="PROTO", **each):
        self.path, self.latest, self.cache, self.notifications = path, {}, {}, []
        self.reading = asyncio.Event()
        self.reading.set()
        wanted = {"subscription": [{"path": parse_path(path), **each}], "encoding": encoding}
        request = subscribe.parse(core.schema, gnmi_pb2.SubscribeRequest(subscribe=wanted))
        self.subscriber = Subscriber(feeds, core.events, request)
        self.task = asyncio.create_task(self.read())

    async def read(self):
        async for message in self.subscriber.messages():
            notification = gnmi_pb2.SubscribeResponse.FromString(message).update
            gone = tuple(path + end for path in deletes(notification) for end in "/[")
            self.cache = {path: value for path, value in self.cache.items() if not f"{path}/".startswith(gone)}
            self.cache |= values(notification)
            self.latest |= values(notification)
            self.notifications.append(notification)
            await self.reading.wait()

    async def wait_for(self, condition):
        async with asyncio.timeout(60):
            while not condition():
                assert not self.task.done(), self.task.exception()
                await asyncio.sleep(0.005)

    def close(self):
        self.task.cancel()
        self.subscriber.close()


def statuses(leaves):
    return {path: value for path, value in leaves.items() if path.rpartition("/")[2] in FINAL}


@pytest.fixture(autouse=True)
def quick_samples(monkeypatch):
    monkeypatch.setattr(limits, "SHORTEST_INTERVAL_SECONDS", 0)


@pytest.mark.parametrize("mode", MODES)
@pytest.mark.parametrize("path", [f"{LDP}/peers", f"{LDP}/peers/peer/session-state"])
def test_the_final_value_comes_alone_and_is_stamped_before_the_delete(tmp_path, path, mode):
    async def story():
        async with running_core(tmp_path) as core:
            await configure(core, LDP, {})
            core.model(StandIn).set_peer("2.2.2.2", {"session-state": "operational"})
            collector = Collector(core, Feeds(core.state), path, **mode)
            await collector.wait_for(lambda: statuses(collector.cache))
            core.model(StandIn).set_peer("2.2.2.2", None)
            await collector.wait_for(lambda: not statuses(collector.cache))
            collector.close()
            return collector.notifications

    notifications = asyncio.run(story())
    (position,) = (position for position, each in enumerate(notifications) if each.delete)
    final, delete = notifications[position - 1 : position + 1]
    assert values(final) == {f"{PEER}/session-state": "non-existent"}
    assert final.timestamp < delete.timestamp


@pytest.mark.parametrize("seed", range(3))
def test_whatever_vanishes_and_however_slow_the_collector_it_is_left_with_final_values(tmp_path, monkeypatch, seed):
    def entry(self, peers, prefix, *labels):
        found = plain_entry(self, peers, prefix, *labels)
        for (peer, *_), binding in found["peer"].items():
            binding["used-in-forwarding"] = peer != PEERS[0]
        return found

    plain_entry, chance = Bindings.entry, random.Random(seed)
    monkeypatch.setattr(Bindings, "entry", entry)
    monkeypatch.setattr(list_cursor, "_MAX_ROWS_PER_STEP", 7)
    monkeypatch.setattr(Differ, "long_list", 3)
    monkeypatch.setattr(feed, "_FULL_BYTES", 1)
    monkeypatch.setattr(feed, "_BEHIND_BYTES", 5000)

    async def change(core, model):
        match chance.choices(range(4), [6, 6, 1, 1])[0]:
            case 0:
                numbers = chance.sample(range(40), chance.choice([1, 20]))
                model.bindings.put(
                    {n: dict.fromkeys(chance.sample(PEERS[:3], chance.randrange(3)), 16) for n in numbers}
                )
            case 1:
                model.set_peer(chance.choice(PEERS), chance.choice([None, {}, {"session-state": "operational"}]))
            case 2:
                await configure(core, *chance.choice([(LDP.rpartition("/")[0], None), (LDP, {}), (LDP, {})]))
            case 3:
                model.shows_bindings = chance.random() < 0.7
                model.bindings_view.changed()

    async def check(core, collector):
        collector.reading.set()
        present = statuses(await leaves_by_get(core, collector.path))
        await collector.wait_for(lambda: statuses(collector.cache) == present)
        gone = {path: value for path, value in statuses(collector.latest).items() if path not in present}
        assert gone == {path: FINAL[path.rpartition("/")[2]] for path in gone}
        return len(gone)

    async def story():
        async with running_core(tmp_path) as core:
            await configure(core, LDP, {})
            feeds, model = Feeds(core.state), core.model(StandIn)
            paths = [
                "/ietf-routing:routing",
                FECS,
                f"{FECS}/peer/used-in-forwarding",
                f"{LDP}/peers/peer/session-state",
            ]
            collectors = [Collector(core, feeds, path, mode="ON_CHANGE") for path in paths * 2]
            collectors += [Collector(core, feeds, path, "JSON_IETF", **chance.choice(MODES[2:])) for path in paths]
            for _ in range(4):
                for _ in range(25):
                    await change(core, model)
                    reading = chance.choice(collectors).reading
                    reading.clear() if reading.is_set() else reading.set()
                    for _ in range(chance.choice([0, 2, 40])):
                        await asyncio.sleep(0)
                for collector in collectors:
                    await check(core, collector)
            await configure(core, LDP.rpartition("/")[0], None)
            for collector in collectors:
                assert await check(core, collector)
                collector.close()
            assert not model.bindings.watched

    asyncio.run(story())
