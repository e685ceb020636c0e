"""Up and down events across restarts. A new EventLog on the same directory is a new agent after a crash."""

import asyncio
import json
import random
import time
import zlib

import pytest

from agent.errors import DataError
from agent.events import file as event_file
from agent.events.log import EventLog, EventReader
from agent.events.transitions import Transitions
from tests.agent.datastore.test_datastore import fill, small_disk  # noqa: F401

PEER = "m:peer"


class Agent:
    def __init__(self, directory, restarted=True, **options):
        self.log = EventLog(restarted=restarted, directory=directory / "events")
        self.events = Transitions(self.log, PEER, **options)
        self.path = directory / "events/m.peer.log"

    def report(self, subject, up, time_ns=None):
        self.events.report(subject, up, {"id": subject}, time_ns)

    def flap(self, times):
        for number in range(times):
            self.report("a", number % 2 == 0)

    def replay(self, start_ns=None, *others):
        start_ns = self.log.lane(PEER).complete_since_ns if start_ns is None else start_ns
        reader = EventReader(self.log, [PEER, *others], lambda: None, start_ns)
        return list(iter(lambda: reader.take(0), None))

    def story(self):
        return [f"{event.body['id']} {event.body['event-type']}" for event in self.replay()]


@pytest.fixture
def first(tmp_path):
    return Agent(tmp_path, restarted=False)


def line(**members):
    text = json.dumps(members).encode()
    return b"%08x %b\n" % (zlib.crc32(text), text)


def test_a_new_agent_replays_the_same_events_and_takes_down_what_has_gone(tmp_path, first):
    for subject in "ab":
        first.report(subject, True, 100)
    second = Agent(tmp_path)
    assert second.events.knows_past
    assert second.replay(0) == first.replay(0)
    assert second.events.logged() == {("a", True, 100), ("b", True, 100)}
    second.events.reconcile({"b": {"id": "b"}, "c": {"id": "c"}})
    assert Agent(tmp_path).story() == ["a up", "b up", "a down", "c up"]
    assert first.path.stat().st_mode & 0o777 == 0o600


def test_restored_notifications_are_merged_by_time_and_precede_new_events(tmp_path, first):
    other = Transitions(first.log, "m:other")
    first.report("a", True, 10)
    other.report("x", True, {}, 20)
    first.report("a", False, 30)
    second = Agent(tmp_path)
    Transitions(second.log, "m:other").report("x", False, {}, 25)
    assert [event.time_ns for event in second.replay(0, "m:other")] == [10, 20, 30, 25]


def test_a_subject_that_does_not_start_down_is_remembered_until_it_is_left_out(tmp_path):
    agent = Agent(tmp_path, restarted=False, starts_down=False)
    for subject in "ab":
        agent.report(subject, False)
    agent.events.retain({"a"})
    agent = Agent(tmp_path, starts_down=False)
    for subject in "ab":
        agent.report(subject, False)
    assert agent.story() == ["a down", "b down", "b down"]


@pytest.mark.parametrize("seed", range(3))
def test_the_file_stays_bounded_and_events_alternate_through_any_restarts(tmp_path, first, monkeypatch, seed):
    monkeypatch.setattr(event_file, "KEPT_EVENTS", 5)
    chance, agent, up, logged = random.Random(seed), first, {"steady"}, []
    agent.report("steady", True)
    for _ in range(200):
        if chance.random() < 0.15:
            agent = Agent(tmp_path)
            start_ns = agent.log.lane(PEER).complete_since_ns
            assert agent.replay() == [event for event in logged if event.time_ns >= start_ns] or not start_ns
            assert len(agent.replay()) >= min(5, len(logged))
        before, subject, now_up = len(agent.replay()), chance.choice("abc"), chance.random() < 0.5
        agent.report(subject, now_up)
        logged += (new := agent.replay()[before:])
        assert len(new) == (now_up != (subject in up))
        up = up | {subject} if now_up else up - {subject}
        assert len(agent.path.read_bytes().splitlines()) <= 1 + 2 * 5
    agent = Agent(tmp_path)
    with pytest.raises(DataError, match="dropped"):
        agent.replay(logged[0].time_ns)
    agent.events.reconcile({})
    assert "steady down" in agent.story()


def test_damage_to_any_byte_is_survived_and_what_is_replayed_is_whole(tmp_path, first, caplog):
    first.flap(3)
    whole, events = first.path.read_bytes(), first.replay()
    for position in range(0, len(whole) - 1, 3):
        first.path.write_bytes(damaged := whole[:position] + bytes([whole[position] ^ 0x81]) + whole[position + 1 :])
        caplog.clear()
        agent = Agent(tmp_path)
        assert "is damaged" in caplog.text
        assert first.path.with_suffix(".damaged").read_bytes() == damaged
        with pytest.raises(DataError, match="start from there"):
            agent.replay(events[0].time_ns)
        since_ns = agent.log.lane(PEER).complete_since_ns
        assert agent.replay() == [event for event in events if event.time_ns >= since_ns] == Agent(tmp_path).replay()


@pytest.mark.parametrize("tail", [b'1234 {"time', bytes(100)])
def test_a_write_that_never_ended_costs_no_earlier_event(tmp_path, first, tail):
    first.flap(2)
    first.path.write_bytes(first.path.read_bytes() + tail)
    Agent(tmp_path).flap(1)
    assert Agent(tmp_path).story() == ["a up", "a down", "a up"]


@pytest.mark.parametrize("harm", [lambda path: path.unlink(), lambda path: path.write_bytes(b"")])
def test_a_lost_file_is_a_gap(tmp_path, first, harm):
    first.flap(1)
    harm(first.path)
    agent = Agent(tmp_path)
    assert not agent.events.knows_past
    with pytest.raises(DataError, match="restarted"):
        agent.replay(0)
    agent.events.assume_up({"a": {"id": "a"}})
    agent = Agent(tmp_path)
    agent.events.reconcile({})
    assert agent.story() == ["a down"]


def test_events_from_the_future_do_not_hold_later_stamps_there(tmp_path, first):
    first.report("a", True, 2 * time.time_ns())
    agent = Agent(tmp_path)
    agent.report("a", False)
    (event,) = agent.replay()
    assert event.time_ns <= time.time_ns()


@pytest.mark.needs("root")
def test_a_full_disk_stops_nothing_and_the_file_is_made_whole_afterwards(small_disk, monkeypatch, caplog):  # noqa: F811
    async def story():
        running = asyncio.create_task(agent.log.run())
        fill(small_disk)
        agent.flap(100)  # more than the file's last block has room for
        assert len(agent.replay()) == 100
        assert "No space left" in caplog.text
        assert not agent.path.exists()  # or an agent that started now would take it for complete
        (small_disk / "filler").unlink()
        async with asyncio.timeout(60):
            while not agent.path.exists():
                await asyncio.sleep(0.005)
        running.cancel()

    monkeypatch.setattr(event_file, "_RETRY_SECONDS", 0)
    agent = Agent(small_disk, restarted=False)
    asyncio.run(story())
    assert Agent(small_disk).replay(0) == agent.replay(0)


def test_a_file_in_the_way_of_the_directory_stops_nothing(tmp_path):
    (tmp_path / "events").touch()
    agent = Agent(tmp_path)
    agent.flap(2)
    assert agent.story() == ["a up", "a down"]


def test_format_1_is_read(tmp_path, first):
    latest = {"b": {"event-type": "up", "id": "b"}}
    header = line(format=1, started_ns=5, complete_since_ns=7, latest=latest, latest_at_ns=0)
    first.path.write_bytes(header + line(time_ns=9, subject="a", event={"event-type": "up", "id": "a"}, reported_ns=8))
    agent = Agent(tmp_path)
    assert (agent.log.lane(PEER).complete_since_ns, agent.events.logged()) == (7, {("a", True, 8)})
    agent.events.reconcile({})
    assert agent.story() == ["a up", "b down", "a down"]


def test_a_newer_format_is_left_alone(tmp_path, first, caplog):
    first.path.write_bytes(newer := line(format=2) + b"more\n")
    agent = Agent(tmp_path)
    agent.flap(2)
    assert (agent.story(), first.path.read_bytes()) == (["a up", "a down"], newer)
    assert "has format 2" in caplog.text
