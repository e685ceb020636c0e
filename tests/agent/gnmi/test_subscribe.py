import contextlib
import queue
import time

import pytest

from agent.cli.client.paths import parse_path
from agent.errors import DataError
from agent.gnmi import limits, subscribe
from agent.gnmi.stubs import gnmi_pb2
from tests.support import FEC_EVENT, PEER_EVENT, refused, wait_for, wait_until_equal
from tests.support.agent import LDP, prefix_of, values
from tests.support.gnmi import deletes

PEERS = f"{LDP}/peers/peer"
PEER = f"{PEERS}[label-space-id=0][lsr-id=2.2.2.2]"
OTHER = f"{PEERS}[label-space-id=0][lsr-id=3.3.3.3]"
OCTETS = f"{PEER}/statistics/sent/total-octets"
FECS = f"{LDP}/global/address-families/ipv4/bindings/fec-label"
TENTH = 100_000_000
SYNC = "sync"


class Stream:
    """A Subscribe RPC that is read one response at a time."""

    def __init__(self, agent):
        self.requests = queue.Queue()
        requests = iter(self.requests.get, None)
        self.call = agent.gnmi.call("stream_stream", "/gnmi.gNMI/Subscribe", requests, gnmi_pb2.SubscribeResponse, 60)

    def send(self, **fields):
        self.requests.put(gnmi_pb2.SubscribeRequest(**fields))

    def next(self):
        """SYNC, or the updates of a notification with None for each delete."""
        response = next(self.call)
        self.last = response.update
        return SYNC if response.sync_response else dict.fromkeys(deletes(self.last)) | values(self.last)

    def until_sync(self):
        return {path: value for part in iter(self.next, SYNC) for path, value in part.items()}


@pytest.fixture
def stream(agent):
    with contextlib.ExitStack() as stack:

        def start(*paths, each=None, extension=(), **fields):
            stream = Stream(agent)
            stack.callback(stream.requests.put, None)
            stack.callback(stream.call.cancel)
            each = {"mode": "ON_CHANGE"} if each is None else each
            if paths:
                subscriptions = [{"path": parse_path(path), **each} for path in paths]
                stream.send(subscribe={"subscription": subscriptions, **fields}, extension=extension)
            return stream

        yield start


def peer_event(agent, kind="up", time_ns=None):
    body = {"event-type": kind, "peer": {"protocol-name": "ldp", "lsr-id": "2.2.2.2", "label-space-id": 0}}
    agent.do(agent.core.events.emit, PEER_EVENT[1:], body, time_ns)
    return body


def fec_events(agent, count, time_ns=None):
    agent.do(agent.core.emit_many, FEC_EVENT[1:], range(count), lambda n: {"fec": prefix_of(n)}, time_ns)


def test_once_sends_leaves_then_a_sync_and_ends(stream):
    once = stream(f"{PEERS}/session-state", mode="ONCE", prefix={"target": "edge-1"})
    assert once.next() == {f"{PEER}/session-state": "operational", f"{OTHER}/session-state": "opensent"}
    assert once.last.prefix == gnmi_pb2.Path(target="edge-1")
    assert once.last.timestamp > 1e18
    assert once.next() == SYNC
    assert list(once.call) == []


@pytest.mark.parametrize("path", [f"{PEERS}[lsr-id=9.9.9.9]", PEER_EVENT])
def test_once_without_data_is_just_a_sync(stream, path):
    assert [response.sync_response for response in stream(path, mode="ONCE").call] == [True]


def test_a_large_list_comes_in_small_messages_that_split_no_entry(agent, stream):
    agent.do(agent.model.bindings.put, {number: {"2.2.2.2": 16 + number} for number in range(5000)})
    responses = list(stream(FECS, mode="ONCE").call)[:-1]
    assert max(response.ByteSize() for response in responses) < 1.1 * 2**20
    assert sum(len(response.update.update) for response in responses) == 5 * 5000
    assert all(len(response.update.update) % 5 == 0 for response in responses)


def test_each_poll_brings_everything_and_what_has_gone(agent, stream):
    poll = stream(f"{PEERS}/session-state", f"{FECS}/fec", mode="POLL")
    assert len(poll.until_sync()) == 5
    agent.do(agent.model.set_peer, "3.3.3.3", None)
    agent.do(agent.model.bindings.put, {1: None, 2: None})
    poll.send(poll={})
    poll.requests.put(None)
    assert poll.until_sync() == {
        f"{PEER}/session-state": "operational",
        f"{OTHER}/session-state": None,
        f"{FECS}[fec=10.0.0.1/32]/fec": None,
        f"{FECS}[fec=10.0.0.2/32]/fec": None,
        f"{FECS}[fec=10.0.0.3/32]/fec": "10.0.0.3/32",
    }
    assert list(poll.call) == []


def test_updates_only_leaves_once_and_poll_with_just_the_sync(stream):
    assert [response.sync_response for response in stream("/", mode="ONCE", updates_only=True).call] == [True]
    poll = stream("/", mode="POLL", updates_only=True)
    poll.send(poll={})
    assert [poll.next(), poll.next()] == [SYNC, SYNC]


def test_on_change_sends_exactly_what_changed(agent, stream):
    changes = stream(LDP)
    assert changes.until_sync()[f"{OTHER}/session-state"] == "opensent"
    changes.requests.put(None)  # as pygnmi does
    agent.gnmi.get(OCTETS)  # the counter moves, and that is no change
    agent.do(agent.model.set_peer, "3.3.3.3", {"session-state": "operational"})
    assert changes.next() == {f"{OTHER}/session-state": "operational"}
    agent.do(agent.model.set_peer, "3.3.3.3", None)
    assert changes.next() == {f"{OTHER}/session-state": "non-existent"}
    assert changes.next() == {OTHER: None}

    binding = f"{FECS}[fec=10.0.0.1/32]/peer[advertisement-type=received][label-space-id=0][lsr-id=2.2.2.2]"
    agent.do(agent.model.bindings.put, {1: {"2.2.2.2": 500}})
    assert changes.next() == {f"{binding}/label": 500}
    agent.do(agent.model.bindings.put, {1: None})
    assert changes.next() == {f"{FECS}[fec=10.0.0.1/32]": None}

    agent.gnmi.update(f"{LDP}/peers/session-ka-holdtime", 200)
    assert changes.next() == {f"{LDP}/peers/session-ka-holdtime": 200}
    agent.gnmi.delete(f"{LDP}/peers/session-ka-holdtime")
    assert changes.next() == {f"{LDP}/peers/session-ka-holdtime": 180}
    agent.gnmi.delete(LDP.rpartition("/")[0])
    assert changes.next() == {f"{PEER}/session-state": "non-existent"}
    assert changes.next() == {LDP: None}


def test_an_entry_that_loses_its_configuration_but_has_state_is_not_deleted(agent, stream):
    changes = stream(PEER, updates_only=True)
    assert changes.next() == SYNC
    agent.gnmi.delete(PEER)
    gone = changes.next()
    assert f"{PEER}/authentication" in gone
    assert not {PEER, f"{PEER}/lsr-id"} & set(gone)


def test_a_path_without_data_stays_open(agent, stream):
    changes = stream(f"{FECS}[fec=10.0.0.9/32]/fec")
    assert changes.next() == SYNC
    agent.do(agent.model.bindings.put, {8: {"2.2.2.2": 16}, 9: {"2.2.2.2": 16}})
    assert changes.next() == {f"{FECS}[fec=10.0.0.9/32]/fec": "10.0.0.9/32"}


def test_overlapping_paths_send_each_leaf_and_event_once(agent, stream):
    changes = stream(PEER_EVENT, f"{PEER}/session-state", "/", "/", updates_only=True)
    assert changes.next() == SYNC
    body = peer_event(agent)
    assert changes.next() == {PEER_EVENT: body}
    for state in ("openrec", "opensent"):
        agent.do(agent.model.set_peer, "2.2.2.2", {"session-state": state})
        assert changes.next() == {f"{PEER}/session-state": state}


@pytest.mark.parametrize(
    "each",
    [
        {"mode": "SAMPLE"},
        {"mode": "SAMPLE", "sample_interval": TENTH},
        {"mode": "TARGET_DEFINED", "sample_interval": TENTH},
        {"mode": "ON_CHANGE", "heartbeat_interval": TENTH},
        {"mode": "SAMPLE", "sample_interval": TENTH, "suppress_redundant": True, "heartbeat_interval": 2 * TENTH},
    ],
)
def test_samples_and_heartbeats_repeat_what_has_not_changed(stream, each):
    started = time.monotonic()
    samples = stream(f"{PEER}/session-state", each=each)
    sample = {f"{PEER}/session-state": "operational"}
    assert [samples.next() for _ in range(4)] == [sample, SYNC, sample, sample]
    assert time.monotonic() - started >= 0.2


def test_suppress_redundant_works_per_leaf(stream):
    samples = stream(PEER, each={"mode": "SAMPLE", "suppress_redundant": True})
    first = samples.until_sync()[OCTETS]
    assert [samples.next(), samples.next()] == [{OCTETS: first + 100}, {OCTETS: first + 200}]


def test_target_defined_follows_changes_and_samples_counters(agent, stream, monkeypatch):
    monkeypatch.setattr(subscribe, "COUNTER_SECONDS", 0.05)
    both = stream(PEER, each={})
    first = both.until_sync()[OCTETS]
    assert both.next() == {OCTETS: first + 100}
    agent.do(agent.model.set_peer, "2.2.2.2", {"session-state": "openrec"})
    wait_for(lambda: both.next().get(f"{PEER}/session-state") == "openrec", "the change")


def test_paths_with_different_modes_share_one_sync(agent, stream):
    mixed = stream()
    modes = {f"{PEER}/session-state": "ON_CHANGE", f"{FECS}/fec": "SAMPLE", f"{LDP}/global/lsr-id": "TARGET_DEFINED"}
    mixed.send(subscribe={"subscription": [{"path": parse_path(p), "mode": mode} for p, mode in modes.items()]})
    assert len(mixed.until_sync()) == 5
    assert len(mixed.next()) == 3


def test_depth_and_use_models_apply(stream):
    shallow = stream(f"{LDP}/peers", mode="ONCE", extension=[{"depth": {"level": 1}}]).until_sync()
    assert {path.rpartition("/")[0] for path in shallow} == {f"{LDP}/peers"}
    system = stream("/", mode="ONCE", use_models=[{"name": "lsrd-system"}]).until_sync()
    assert {path.split("/")[1] for path in system} == {"lsrd-system:system"}


@pytest.mark.parametrize(
    ("path", "options", "code", "word"),
    [
        (f"{LDP}/pears", {}, "UNIMPLEMENTED", "'peers'"),
        (f"{FECS}[fec=x]", {}, "INVALID_ARGUMENT", "fec"),
        ("/routing/ribs/rib/routes/route", {}, "UNIMPLEMENTED", "Get"),
        ("/", {"encoding": "BYTES"}, "UNIMPLEMENTED", "PROTO"),
        ("/", {"each": {"mode": "SAMPLE", "sample_interval": 1000}}, "INVALID_ARGUMENT", "sample_interval"),
        ("/", {"each": {"heartbeat_interval": 1}}, "INVALID_ARGUMENT", "heartbeat_interval"),
        ("/", {"extension": [{"history": {"range": {"start": 2, "end": 1}}}]}, "INVALID_ARGUMENT", "after its end"),
        ("/", {"extension": [{"history": {"range": {}}}], "mode": "ONCE"}, "INVALID_ARGUMENT", "STREAM"),
        ("/", {"extension": [{"history": {"snapshot_time": 1}}]}, "INVALID_ARGUMENT", "ONCE"),
        ("/", {"extension": [{"history": {"snapshot_time": 1}}], "mode": "ONCE"}, "UNIMPLEMENTED", "events"),
        (LDP, {"extension": [{"history": {"range": {}}}]}, "UNIMPLEMENTED", "events only"),
    ],
)
def test_refusals(stream, path, options, code, word):
    with refused(code, word):
        stream(path, **options).next()


@pytest.mark.parametrize(
    ("messages", "word"),
    [
        ([{"poll": {}}], "first message"),
        ([{"subscribe": {}}], "no subscription"),
        ([{"subscribe": {"subscription": [{}]}}] * 2, "one SubscriptionList"),
        ([{"subscribe": {"subscription": [{}]}}, {"poll": {}}], "POLL"),
    ],
)
def test_messages_out_of_turn(stream, messages, word):
    rpc = stream()
    for message in messages:
        rpc.send(**message)
    with refused("INVALID_ARGUMENT", word):
        list(rpc.call)


def test_subscriptions_are_limited_and_leave_nothing_behind(agent, stream, monkeypatch):
    monkeypatch.setattr(limits, "SUBSCRIPTIONS", 2)
    held = [stream("/"), stream("/")]
    for each in held:
        each.until_sync()
    assert agent.gnmi.get("/system/gnmi/subscriptions") == 2
    with refused("RESOURCE_EXHAUSTED", "Subscribe"):
        stream("/").next()
    for each in held:
        each.call.cancel()
    wait_until_equal(lambda: agent.gnmi.get("/system/gnmi/subscriptions"), 0)
    assert not agent.model.bindings.watched
    assert not agent.core.state.watchers
    assert not any(lane.readers for lane in agent.core.events.lanes.values())


def test_an_event_is_one_json_object_stamped_when_it_happened(agent, stream):
    peer_event(agent, "down")  # before the subscription
    events = stream(PEER_EVENT, each={})
    assert events.next() == SYNC
    happened = time.time_ns()
    for tie in range(2):
        assert {PEER_EVENT: peer_event(agent, "up", happened)} == events.next()
        assert (events.last.timestamp, events.last.atomic) == (happened + tie, False)
        assert not events.last.prefix.elem


def test_a_typed_event_is_atomic_under_its_own_prefix(agent, stream):
    events = stream("/", encoding="PROTO", updates_only=True)
    assert events.next() == SYNC
    peer_event(agent)
    assert events.next() == {
        f"{PEER_EVENT}/event-type": "up",
        f"{PEER_EVENT}/peer/protocol-name": "ldp",
        f"{PEER_EVENT}/peer/lsr-id": "2.2.2.2",
        f"{PEER_EVENT}/peer/label-space-id": 0,
    }
    assert events.last.atomic
    assert events.last.prefix == parse_path(PEER_EVENT)


def test_part_of_an_event_can_be_asked_for(agent, stream):
    events = stream("/*/event-type")
    assert events.next() == SYNC
    peer_event(agent)
    assert events.next() == {f"{PEER_EVENT}/event-type": "up"}


def test_a_peer_event_overtakes_a_flood_that_the_rate_limit_holds_back(agent):
    agent.gnmi.update("/system/events/rate-limit", 20)
    with agent.gnmi.subscribe(FEC_EVENT, PEER_EVENT) as watch:
        started = time.monotonic()
        fec_events(agent, 2000)
        peer_event(agent)
        watch.wait_events(PEER_EVENT)
        assert len(watch.bodies(FEC_EVENT)) <= 21 + 20 * (time.monotonic() - started) < 2000
        agent.gnmi.delete("/system/events/rate-limit")
        assert watch.wait_events(FEC_EVENT, 2000) == [{"fec": prefix_of(number)} for number in range(2000)]


def test_a_subscriber_that_falls_off_the_log_is_told_and_others_go_on(agent, stream):
    agent.gnmi.update("/system/events/log-size", 10)
    fecs, peers = stream(FEC_EVENT), stream(PEER_EVENT)
    assert [fecs.next(), peers.next()] == [SYNC, SYNC]
    counters = f"/system/events/notification[name={FEC_EVENT[1:]}]"
    logged = int(agent.gnmi.get(f"{counters}/logged"))
    fec_events(agent, 25)
    with refused("RESOURCE_EXHAUSTED", "15 events", "log-size"):
        fecs.next()
    assert {PEER_EVENT: peer_event(agent)} == peers.next()
    assert (int(agent.gnmi.get(f"{counters}/logged")), agent.gnmi.get(f"{counters}/retained")) == (logged + 25, 10)
    with refused("RESOURCE_EXHAUSTED", agent.gnmi.get(f"{counters}/complete-since")):
        stream(FEC_EVENT, extension=[{"history": {"range": {"start": 1, "end": 2**63 - 1}}}]).next()


def test_history_replays_a_half_open_range_and_then_ends(agent, stream):
    start = time.time_ns()
    fec_events(agent, 10, start)
    replay = stream(FEC_EVENT, extension=[{"history": {"range": {"start": start + 3, "end": start + 6}}}])
    assert replay.next() == SYNC
    assert [(each.update.timestamp - start, values(each.update)) for each in replay.call] == [
        (number, {FEC_EVENT: {"fec": prefix_of(number)}}) for number in (3, 4, 5)
    ]


def test_history_with_no_end_fills_the_gap_and_goes_on_live(agent, stream):
    start = time.time_ns()
    missed = peer_event(agent, "down")
    replay = stream(PEER_EVENT, extension=[{"history": {"range": {"start": start, "end": 2**63 - 1}}}])
    assert [replay.next(), replay.next()] == [SYNC, {PEER_EVENT: missed}]
    assert {PEER_EVENT: peer_event(agent, "up")} == replay.next()


def test_a_client_that_stops_reading_delays_no_other_and_can_leave_quietly(agent, stream, caplog):
    stalled = stream(FECS)
    stalled.until_sync()
    with agent.gnmi.subscribe(f"{FECS}[fec=10.0.0.1/32]/peer/label") as watch:
        for label in range(1000, 1010):
            agent.do(agent.model.bindings.put, {number: {"2.2.2.2": label} for number in range(20_000)})
            wait_until_equal(lambda: list(watch.cache.values()), [label])
    stalled.call.cancel()
    wait_until_equal(lambda: agent.gnmi.get("/system/gnmi/subscriptions"), 0)
    assert not [record for record in caplog.records if record.levelname == "ERROR"]


def test_different_intervals_in_one_request_are_limited(agent):
    each = [{"path": parse_path(PEERS), "sample_interval": TENTH + number} for number in range(limits.TIMINGS + 1)]
    with pytest.raises(DataError, match="different modes and intervals"):
        subscribe.parse(agent.core.schema, gnmi_pb2.SubscribeRequest(subscribe={"subscription": each}))
