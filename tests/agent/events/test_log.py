import math
import random

import pytest

from agent.errors import DataError
from agent.events.log import EventLog, EventReader, timestamp


def reader(log, *notifications, **options):
    return EventReader(log, notifications, lambda: None, **options)


def drain(reader, now=0.0):
    return list(iter(lambda: reader.take(now), None))


def as_body(number):
    return {"n": number}


def test_the_rate_limit_allows_a_burst_of_one_second_and_then_paces():
    log = EventLog(1000, rate=10)
    events = reader(log, "fec")
    log.emit_many("fec", range(100), as_body)
    assert len(drain(events, 50.0)) == 10
    assert events.due_at() == pytest.approx(50.1)
    assert len(drain(events, 50.55)) == 5
    assert len(drain(events, 1000.0)) == 10  # idle time does not add up


def test_each_reader_and_each_notification_has_its_own_allowance():
    log = EventLog(1000, rate=2)
    first, second = reader(log, "fec", "peer"), reader(log, "fec")
    log.emit_many("fec", range(100), as_body)
    assert len(drain(first)) == len(drain(second)) == 2
    log.emit("peer", {})
    assert [event.notification for event in drain(first)] == ["peer"]


def test_single_events_keep_their_order_and_precede_bulk_ones():
    log = EventLog()
    events = reader(log, "peer", "fec", "adjacency")
    log.emit_many("fec", [1, 2], as_body)
    for name in ("adjacency", "peer", "adjacency"):
        log.emit(name, {})
    assert [event.notification for event in drain(events)] == ["adjacency", "peer", "adjacency", "fec", "fec"]
    assert events.due_at() == math.inf


def test_stamps_rise_strictly_even_if_the_clock_steps_back():
    log = EventLog()
    events = reader(log, "fec")
    for time_ns in (100, 101, 50, 200):
        log.emit_many("fec", [1, 2], as_body, time_ns)
    assert [event.time_ns for event in drain(events)] == [100, 101, 102, 103, 104, 105, 200, 201]


def test_events_that_nobody_reads_are_never_rendered_and_do_not_pile_up():
    log = EventLog(10)
    for _ in range(1000):
        log.emit_many("fec", range(3), lambda _: pytest.fail("rendered"))
    lane = log.lane("fec")
    assert (lane.end, lane.end - lane.oldest) == (3000, 10)


@pytest.mark.parametrize("seed", range(20))
def test_any_range_is_replayed_whole_or_refused(seed):
    chance, log, everything = random.Random(seed), EventLog(30), []
    live = reader(log, "fec")
    for batch in range(15):
        log.emit_many("fec", range(batch * 10, batch * 10 + chance.randrange(8)), as_body, 1 + batch * 5)
        everything += drain(live)
    dropped = everything[:-30]
    for start in range(100):
        end = start + chance.randrange(40)
        if dropped and start <= dropped[-1].time_ns:
            with pytest.raises(DataError, match="dropped"):
                reader(log, "fec", start_ns=start, end_ns=end)
        else:
            replayed = drain(reader(log, "fec", start_ns=start, end_ns=end))
            assert replayed == [event for event in everything if start <= event.time_ns < end]


def test_a_range_from_before_a_restart_is_refused_with_a_start_that_suits_every_notification():
    log = EventLog(restarted=True)
    log.emit("peer", {}, log.started_ns - 50)  # its process kept it while the agent was away
    with pytest.raises(DataError, match=f"restarted .* before {timestamp(log.started_ns)}"):
        reader(log, "peer", "fec", start_ns=log.started_ns - 100)
    assert len(drain(reader(log, "peer", "fec", start_ns=log.started_ns))) == 1
    assert not drain(reader(log, "peer", start_ns=log.started_ns + 1))


def test_nothing_is_missing_before_the_first_start():
    assert not drain(reader(EventLog(), "peer", start_ns=-1))
