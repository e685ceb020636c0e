"""A label gets another meaning only when nobody can still send with the old one."""

import asyncio
import random

import pytest

from forwarding.api import label_ranges
from forwarding.api.label_record import LABELS_FILE, Holding, Record
from lab import peer as wire
from ldp.codec.codes import MessageType, Status
from ldp.codec.initialization import FtSession
from ldp.labels.allocator import Allocator
from ldp.labels.record import RecordFile
from ldp.labels.release_gate import ReleaseGate
from ldp.labels_api import PeerConfig
from ldp.session_api import Close, Consumed, Received, Send
from tests.support.label_stories import Story, summary

A, B = "192.0.2.1/32", "192.0.2.2/32"
MANY = [f"10.{n >> 8}.{n & 255}.0/24" for n in range(9000)]


def is_claimed(story, label):
    return label_ranges.contains(story.lib.bindings.claimed.value, label)


def wanted_by_a_static_entry():
    story = Story()
    story.route(A, 1)
    one, two = story.connect(1), story.connect(2)
    story.pool((100, 999), static=[100, 105])
    assert (is_claimed(story, 100), is_claimed(story, 105)) == (True, False)
    one.release(A, 100), story.wait(1000)
    assert is_claimed(story, 100)
    return story, two


def test_a_static_label_is_given_up_a_moment_after_its_last_release():
    story, peer = wanted_by_a_static_entry()
    peer.release(A, 100), story.wait(1)
    assert is_claimed(story, 100)
    story.wait(2)
    assert not is_claimed(story, 100)
    story.wait(300)
    assert story.distributor.deadline == float("inf")


@pytest.mark.parametrize(
    ("then", "seconds"), [("is silent", 180), ("answers", 45), ("is back", 2), ("is mute", 180), ("recovers", 180)]
)
def test_the_end_of_a_session_is_no_release(then, seconds):
    story, peer = wanted_by_a_static_entry()
    peer.drop(graceful=False)
    if then == "answers":
        peer.acknowledge_end()
    elif then != "is silent":
        story.connect(2, addresses=then != "is mute", kept_labels=then == "recovers")
    story.wait(seconds - 1)
    assert is_claimed(story, 100)
    story.wait(2)
    assert not is_claimed(story, 100)


def test_a_restart_avoids_the_recorded_labels_until_their_peers_are_back_or_must_have_dropped_them():
    record = Record(((100, 101),), {"2.2.2.1:0": 300, "2.2.2.2:0": 60})
    story = Story(pool=(100, 102), record=record, routes=[(A, 1), (B, 1)])
    assert story.local == {A: 102}
    assert story.distributor.record == Record(((100, 102),), {}, (Holding(record.ranges, record.peers),))
    story.connect(1), story.wait(59)
    assert story.local == {A: 102}
    story.wait(2)
    assert (story.local, story.distributor.record.peers) == ({A: 102, B: 100}, {"2.2.2.1:0": 180})


def test_restarts_do_not_use_up_the_pool_while_a_peer_is_gone():
    routes, record = [(prefix, 1) for prefix in MANY[:100]], Record()
    for life in range(20):
        story = Story(pool=(100, 999), record=record, routes=routes)
        assert len(story.local) == 100
        for number in (1,) if life else (1, 2):
            story.connect(number)
        story.wait(10)
        record = story.distributor.record


def test_a_route_does_not_cost_the_whole_table_while_a_label_is_leaving(monkeypatch):
    story, _ = wanted_by_a_static_entry()
    monkeypatch.setattr(Allocator, "in_use", None)
    for _ in range(5):
        story.route(B, 1), story.unroute(B), story.wait(3)


def test_the_claim_seldom_changes_and_leaves_half_of_the_pool_for_a_restart():
    story, claims = Story(pool=(100, 2099)), []
    story.lib.bindings.claimed.watch(lambda _: claims.append(label_ranges.size(story.lib.bindings.claimed.value)))
    for _ in range(3000):
        assert is_claimed(story, story.route(A, 1))
        story.unroute(A), story.wait(0.3)
        assert label_ranges.size(story.lib.bindings.claimed.value) <= 1000
    assert len(claims) < 3000 / 50


@pytest.mark.parametrize("seed", range(20))
def test_no_label_gets_another_meaning_while_a_peer_may_use_it(seed):
    """Peers answer late or never, sessions end unheard, and the router loses all but its record."""
    rng, pool, prefixes = random.Random(seed), (100, 111), MANY[:8]
    story, peers, routed = Story(pool=pool), {}, set()
    in_use = {n: {} for n in (1, 2)}  # by peer and label: the prefix, and until when

    def lose(number):
        del peers[number]
        in_use[number] = {label: (prefix, min(end, story.now + 180)) for label, (prefix, end) in in_use[number].items()}

    for _ in range(300):
        number, prefix = rng.choice([1, 2]), rng.choice(prefixes)
        match rng.choices(["route", "wait", "session", "release", "pool", "reboot"], [8, 4, 2, 4, 1, 0.5])[0]:
            case "route":
                routed ^= {prefix}
                story.route(prefix, 3) if prefix in routed else story.unroute(prefix)
            case "wait":
                story.wait(rng.choice([1, 3, 100]))
            case "session" if number in peers:
                peers[number].drop(rng.random() < 0.5), lose(number)
            case "session":
                peers[number], in_use[number] = story.connect(number), {}
            case "release" if number in peers:
                for label, (its, end) in list(in_use[number].items()):
                    if peers[number].table.get(its) != label and end == float("inf"):
                        del in_use[number][label]
                        peers[number].release(its, label)
            case "pool":
                story.pool(pool, static=rng.sample(range(100, 112), 2))
            case "reboot":
                record, now = story.distributor.record, story.now
                for each in list(peers):
                    lose(each)
                story = Story(pool=pool, record=record, routes=[(each, 3) for each in sorted(routed)], now=now)
        for n, peer in peers.items():
            for kind, *fields in peer.heard():
                if kind == "mapping":
                    in_use[n][fields[1]] = fields[0], float("inf")
        meanings = {label: its for its, label in story.local.items()}
        for label, (its, end) in (item for labels in in_use.values() for item in labels.items()):
            if end > story.now:
                assert meanings.get(label, its) == its
                assert is_claimed(story, label)


def test_no_peer_hears_of_a_moved_label_before_forwarding_has_it():
    story = Story(routes=[(A, 1)])
    story.connect(1)
    story.lib.pool.ranges.value = ((2000, 2999),)
    assert [story.distributor.step() for _ in range(3)] == [[], [], []]
    assert (story.local, story.distributor.moves, story.distributor.busy) == ({A: 2000}, 1, False)


def test_a_peer_is_never_without_a_label_while_they_all_move():
    prefixes = [*MANY, *(f"2001:db8::{n:x}/128" for n in range(1, 500))]
    mover, follower = Story(pool=(100, 19999)), Story()
    mover.set_routes(prefixes, 2), mover.settle()
    sent, source = mover.connect(1), follower.connect(1)
    source.send(*(wire.label_message(wire.MAPPING, prefix, label) for prefix, label in sent.table.items()))
    bodies, take = [], sent.take
    sent.take = lambda message: (bodies.extend(message.bodies), take(message))
    mover.pool((20000, 39999))
    for at in range(0, len(bodies), 37):
        follower.distributor.receive(Received(source.session.id, b"".join(bodies[at : at + 37])))
    while follower.distributor.busy:
        follower.distributor.step()
        assert len(follower.lib.bindings.labels[source.name]) == len(prefixes)
    assert source.accepted == mover.local
    assert [kind for kind, *_ in map(summary, sent.inbox)].count("withdraw") == len(prefixes)


def test_labels_that_have_expired_while_ldp_was_frozen_are_dropped():
    story = Story(peer_defaults=PeerConfig(helper=True))
    live, away = story.connect(1), story.connect(2, peer_restart=FtSession(1_000_000, 0), reconnect_seconds=1000)
    live.map(A, 50), away.map(A, 60), away.drop()
    for _ in range(2):
        story.distributor.renew(45), story.wait(44)
    assert (live.accepted, away.accepted) == ({A: 50}, {A: 60})
    story.wait(2), story.distributor.renew(45), story.settle()
    assert (live.closed, live.accepted, away.accepted) == (Status.SHUTDOWN, {}, {})
    assert story.lib.bindings.deadline.value == (story.now + 45) * 1e9


def test_a_release_waits_for_forwarding_and_so_does_what_follows_it():
    def message(session, kind):
        return Send(session, [b""], {kind: 1})

    async def main():
        sent, answers = [], asyncio.Queue()
        gate = ReleaseGate(sent.append, answers.get)
        running = asyncio.create_task(gate.run())
        first, second = message(1, MessageType.LABEL_RELEASE), [Consumed(1, 5), message(1, MessageType.LABEL_RELEASE)]
        passing = [message(2, MessageType.LABEL_MAPPING), Close(1, Status.SHUTDOWN, "")]

        async def after(*messages, answer=False):
            for each in messages:
                gate.send(each)
            if answer:
                answers.put_nowait(None)
            for _ in range(5):
                await asyncio.sleep(0)
            return sent

        assert await after(message(4, MessageType.ADDRESS)) == []  # the data plane may have an earlier process's labels
        assert (await after(answer=True)).pop().id == 4
        assert await after(first) == []
        assert await after(*second, *passing) == passing
        assert await after(answer=True) == [*passing, first]
        assert await after(answer=True) == [*passing, first, *second]
        greeting, sent[:] = message(3, MessageType.ADDRESS), []
        assert await after(greeting) == [greeting]
        gate.count_ended_sessions(1)
        assert await after(greeting) == [greeting]
        assert await after(answer=True) == [greeting] * 2
        running.cancel()

    asyncio.run(main())


def test_the_record_is_written_when_it_must_be_and_read_again(tmp_path):
    file, record = RecordFile(tmp_path), Record(((16, 20), (30, 30)), {"a": 180, "b": 420})
    file.save(record)
    assert (
        tmp_path / "labels.json"
    ).read_text() == '{"ranges":[[16,20],[30,30]],"peers":{"a":180,"b":420},"earlier":[],"format":1}'
    fewer = Record(record.ranges, {"a": 180})
    file.save(fewer)
    assert RecordFile(tmp_path).load() == record
    file.save(fewer, tidy=True)
    assert RecordFile(tmp_path).load() == fewer


@pytest.mark.parametrize("content", [b"", b"\xff", b'{"format":2}', b'{"ranges":[[16,99999999]]}'])
def test_a_record_that_cannot_be_read_is_set_aside(tmp_path, caplog, content):
    (tmp_path / LABELS_FILE).write_bytes(content)
    assert RecordFile(tmp_path).load() == Record()
    assert ((tmp_path / "labels.unreadable").read_bytes(), "labels.json" in caplog.text) == (content, True)


def test_a_failed_write_is_a_problem_until_it_is_tried_again(tmp_path):
    file, record = RecordFile(tmp_path / "gone"), Record(((16, 20),), {"a": 180})
    file.save(record), file.save(record, tidy=True)
    assert "cannot write" in file.problem
    (tmp_path / "gone").mkdir()
    file.save(record, tidy=True)
    assert (RecordFile(tmp_path / "gone").load(), file.problem) == (record, "")
