"""A client that applies a stream to a cache ends with what Get returns, however far behind it was."""

import asyncio
import random
import time

import pytest

from agent.cli.client.paths import format_keys, parse_path
from agent.datastore.candidate import Edit, Op
from agent.datastore.datastore import Author
from agent.datastore.paths import Path, resolve_one, split
from agent.errors import DataError
from agent.gnmi import limits, subscribe
from agent.gnmi.get import get
from agent.gnmi.stubs import gnmi_pb2
from agent.schema.loader import load_schema
from agent.telemetry import cursor, feed, list_cursor
from agent.telemetry.differ import Differ
from agent.telemetry.feed import Feeds
from agent.telemetry.query import Query
from agent.telemetry.state import State
from agent.telemetry.subscriber import Subscriber
from agent.telemetry.templates import RowEncoder
from tests.support import LDP
from tests.support.agent import StandIn, running_core, values
from tests.support.gnmi import deletes

FECS = f"{LDP}/global/address-families/ipv4/bindings/fec-label"
PATHS = [
    "/ietf-routing:routing/control-plane-protocols",
    f"{LDP}/peers",
    f"{LDP}/peers/peer[lsr-id=2.2.2.1]",
    FECS,
    f"{FECS}[fec=10.0.0.3/32]",
    f"{FECS}/peer[lsr-id=2.2.2.2]/label",
    "/.../mpls-ldp/.../lsr-id",
]
MODES = [
    {"mode": "ON_CHANGE"},
    {"mode": "ON_CHANGE", "heartbeat_interval": 50_000_000},
    {"mode": "SAMPLE", "sample_interval": 50_000_000},
    {"mode": "SAMPLE", "sample_interval": 50_000_000, "suppress_redundant": True},
]
PEERS = [f"2.2.2.{number}" for number in range(8)]


class Client:
    def __init__(self, core, feeds, path, **each):
        self.path, self.cache, self.received = path, {}, 0
        self.reading = asyncio.Event()
        self.reading.set()
        wanted = {"subscription": [{"path": parse_path(path), **each}], "encoding": "JSON_IETF"}
        request = subscribe.parse(core.schema, gnmi_pb2.SubscribeRequest(subscribe=wanted))
        self.subscriber = Subscriber(feeds, core.events, request)
        self.task = asyncio.create_task(self.read())

    async def read(self):
        async for message in self.subscriber.messages():
            self.received += len(message)
            notification = gnmi_pb2.SubscribeResponse.FromString(message).update
            if gone := tuple(path + end for path in deletes(notification) for end in "/["):
                self.cache = {path: value for path, value in self.cache.items() if not f"{path}/".startswith(gone)}
            self.cache |= values(notification)
            await self.reading.wait()
            await asyncio.sleep(0)

    def close(self):
        self.task.cancel()
        self.subscriber.close()


def flatten(node, path, value):
    if node.is_leaf:
        yield path, value
        return
    for member, inner in value.items():
        child = node.children[member]
        for each in inner if child.is_list else [inner]:
            keys = format_keys(sorted((key.name, each[key.member]) for key in child.keys))
            yield from flatten(child, f"{path}/{member}{keys}", each)


def steady(leaves):
    return {path: value for path, value in leaves.items() if not path.endswith("total-octets")}


async def leaves_by_get(core, path):
    """From the JSON of a Get, which shares no code with the streams but the choice of nodes."""
    try:
        answer = await get(core, gnmi_pb2.GetRequest(path=[parse_path(path)], encoding="JSON_IETF"))
    except DataError:
        return {}
    found = values(gnmi_pb2.GetResponse.FromString(answer).notification[0])
    nodes = {at: core.schema.find("/".join(name for name, _ in split(at))) for at in found}
    return {leaf: value for at in found for leaf, value in flatten(nodes[at], at, found[at])}


async def converge(core, clients):
    for client in clients:
        client.reading.set()
    for client in clients:
        expected = steady(await leaves_by_get(core, client.path))
        deadline = time.monotonic() + 60
        while steady(client.cache) != expected and not client.task.done() and time.monotonic() < deadline:
            await asyncio.sleep(0.01)
        assert not client.task.done(), client.task.exception()
        assert steady(client.cache) == expected, client.path


async def configure(core, path, value):
    edit = Edit(Op.DELETE if value is None else Op.UPDATE, resolve_one(core.schema, path), value)
    await core.datastore.set([edit], Author())


async def churn(core, chance):
    model, peer = core.model(StandIn), chance.choice(PEERS)
    match chance.choices(range(6), [30, 15, 6, 3, 1, 1])[0]:
        case 0:
            labels = [16, 17, 999, 100_000, "ietf-routing-types:implicit-null-label"]
            numbers = chance.sample(range(60), chance.choice([1, 1, 5, 40]))
            peers = [chance.sample(PEERS[:3], chance.randrange(3)) for _ in numbers]
            model.bindings.put(
                {n: {p: chance.choice(labels) for p in some} for n, some in zip(numbers, peers, strict=True)}
            )
        case 1:
            model.set_peer(peer, chance.choice([None, {}, {"session-state": "openrec"}, {"session-state": "opensent"}]))
        case 2:
            value = chance.choice([None, {}, {"admin-down": True}, {"authentication": {"key": "k"}}])
            await configure(core, f"{LDP}/peers/peer[lsr-id={peer}][label-space-id=0]", value)
        case 3:
            await configure(core, f"{LDP}/peers/session-ka-holdtime", chance.choice([None, 200]))
        case 4:
            await configure(core, LDP.rpartition("/")[0], None)
        case 5:
            model.shows_bindings = chance.random() < 0.5
            model.bindings_view.changed()


@pytest.mark.parametrize("seed", range(4))
def test_every_cache_ends_equal_to_get(tmp_path, monkeypatch, seed):
    # Small bounds, so that long lists, lagging, overflow and catching up all happen often.
    monkeypatch.setattr(list_cursor, "MAX_PENDING_ROWS", 45)
    monkeypatch.setattr(list_cursor, "_MAX_ROWS_PER_STEP", 7)
    monkeypatch.setattr(Differ, "long_list", 3)
    monkeypatch.setattr(feed, "_FULL_BYTES", 1)
    monkeypatch.setattr(feed, "_BEHIND_BYTES", 5000)
    monkeypatch.setattr(limits, "SHORTEST_INTERVAL_SECONDS", 0)
    chance = random.Random(seed)

    async def story():
        async with running_core(tmp_path) as core:
            feeds, clients = Feeds(core.state), []
            await configure(core, LDP, {})
            for step in range(240):
                if step % 40 == 0:
                    path, mode = chance.choice(PATHS), chance.choice(MODES)
                    clients += [Client(core, feeds, path, **mode), Client(core, feeds, FECS, mode="ON_CHANGE")]
                await churn(core, chance)
                if chance.random() < 0.3:
                    reading = chance.choice(clients).reading
                    reading.clear() if reading.is_set() else reading.set()
                for _ in range(chance.choice([0, 1, 2, 10])):
                    await asyncio.sleep(0)
                if step % 80 == 79:
                    await converge(core, clients)
            for client in clients:
                client.close()
            assert not core.state.watchers
            assert not core.model(StandIn).bindings.watched

    asyncio.run(story())


def test_a_stalled_client_is_sent_the_end_state_and_not_the_way_there(tmp_path, monkeypatch):
    monkeypatch.setattr(feed, "_BEHIND_BYTES", 100_000)

    async def story():
        async with running_core(tmp_path) as core:
            await configure(core, LDP, {})
            feeds = Feeds(core.state)
            quick, stalled = (Client(core, feeds, f"{FECS}/peer/label", mode="ON_CHANGE") for _ in range(2))
            await asyncio.sleep(0.01)
            stalled.reading.clear()
            for label in range(100, 160):
                core.model(StandIn).bindings.put({number: {"2.2.2.2": label} for number in range(100)})
                while set(quick.cache.values()) != {label}:
                    await asyncio.sleep(0)
            await converge(core, [quick, stalled])
            assert stalled.received < 250_000 < quick.received / 5

    asyncio.run(story())


def test_a_client_that_is_too_far_behind_costs_nothing_more_and_gets_the_list_afresh(tmp_path, monkeypatch):
    monkeypatch.setattr(list_cursor, "MAX_PENDING_ROWS", 10)

    async def story():
        async with running_core(tmp_path) as core:
            await configure(core, LDP, {})
            bindings = core.model(StandIn).bindings
            bindings.put({1: {"2.2.2.2": 16}})
            client = Client(core, Feeds(core.state), FECS, mode="ON_CHANGE")
            await converge(core, [client])
            bindings.put({1: None} | {number: {"2.2.2.2": 16} for number in range(2, 20)})
            assert not bindings.watched
            await converge(core, [client])
            assert bindings.watched

    asyncio.run(story())


def test_a_change_is_encoded_once_for_all_who_want_the_same(tmp_path, monkeypatch):
    async def story():
        async with running_core(tmp_path) as core:
            await configure(core, LDP, {})
            bindings, feeds = core.model(StandIn).bindings, Feeds(core.state)
            bindings.put({1: {"2.2.2.2": 16}})
            clients = [Client(core, feeds, FECS, mode="ON_CHANGE") for _ in range(50)]
            await converge(core, clients)
            async with asyncio.timeout(60):  # each has a feed of its own until that has come to rest
                while [len(feed._outboxes) for feed in feeds.idle.values()] != [50]:
                    await asyncio.sleep(0.01)
            calls, encode = [], RowEncoder.encode
            monkeypatch.setattr(RowEncoder, "encode", lambda *arguments: calls.append(1) or encode(*arguments))
            bindings.put({1: {"2.2.2.2": 17}})
            await converge(core, clients)
            assert len(calls) == 2  # once for its final values, and once for itself

    asyncio.run(story())


def test_feeds_that_are_due_together_do_not_work_in_one_turn_of_the_loop(tmp_path, monkeypatch):
    """Else enough samplers would hold the loop until the watchdog killed the agent."""

    async def story():
        async with running_core(tmp_path) as core:
            await configure(core, LDP, {})
            rounds, begin, feeds = [], cursor.Cursor.begin, Feeds(core.state)
            monkeypatch.setattr(cursor.Cursor, "begin", lambda *arguments: rounds.append(1) or begin(*arguments))
            clients = [Client(core, feeds, f"{LDP}/peers", mode="SAMPLE") for _ in range(20)]
            while (before := len(rounds)) < 2 * len(clients):
                await asyncio.sleep(0)
                assert len(rounds) - before <= 1
            for client in clients:
                client.close()

    asyncio.run(story())


def test_many_paths_into_one_list_share_the_room_for_changes(tmp_path, monkeypatch):
    monkeypatch.setattr(list_cursor, "MAX_PENDING_ROWS", 10)

    async def story():
        async with running_core(tmp_path) as core:
            await configure(core, LDP, {})
            each = [{"path": parse_path(f"{FECS}/peer[lsr-id=2.2.2.{n}]"), "mode": "ON_CHANGE"} for n in range(20)]
            (plan,) = subscribe.parse(core.schema, gnmi_pb2.SubscribeRequest(subscribe={"subscription": each})).plans
            cursor.Cursor(core.state, plan.queries, lambda: None).skip()
            bindings = core.model(StandIn).bindings
            bindings.put({number: {"2.2.2.2": 16} for number in range(4)})
            assert bindings.watched
            bindings.put({4: {"2.2.2.2": 16}})
            assert not bindings.watched

    asyncio.run(story())


def test_a_read_that_is_cancelled_before_its_refresh_begins_leaves_no_coroutine_behind():
    made, state = [], State()
    state.add((), dict, lambda _: made.append(1) or asyncio.sleep(0))

    async def story():
        reading = asyncio.create_task(state.refresh([Query(load_schema(), Path(), ())]))
        asyncio.get_running_loop().call_soon(reading.cancel)
        await asyncio.wait([reading])

    asyncio.run(story())
    assert not made
