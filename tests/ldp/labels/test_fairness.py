"""What one peer sends, or fails to send, must cost the others neither time, labels nor disk."""

import pytest

from forwarding.api import CHECKPOINT_FILE
from lab import peer as wire
from ldp.codec.codes import Status
from ldp.codec.initialization import FtSession
from ldp.labels.backlog import SLICE
from ldp.labels.checkpoint import Checkpoint
from ldp.session_api import Consumed, Received
from tests.support.label_stories import ALL_IPV4, Story

A, B = "192.0.2.1/32", "192.0.2.2/32"
SWEEPS = {
    "wildcard withdraw": wire.label_message(wire.WITHDRAW, b"\1", 99),
    "wildcard release": wire.label_message(wire.RELEASE, b"\1", 99),
    "wildcard request": wire.label_message(wire.REQUEST, ALL_IPV4),
    "end-of-lib": wire.notification(0x2F, wire.tlv(0x0100, ALL_IPV4)),
}


def consumed(story, peer, steps):
    messages = [message for _ in range(steps) for message in story.distributor.step()]
    return sum(message.size for message in messages if isinstance(message, Consumed) and message.id == peer.session.id)


@pytest.mark.parametrize("name", SWEEPS)
def test_messages_that_search_the_whole_table_are_paid_for_in_turns(name):
    story = Story()
    flooder, other = story.connect(1, typed_wildcard=True), story.connect(2)
    flooder.send(*(wire.label_message(wire.MAPPING, f"10.1.{n >> 8}.{n & 255}/32", 50) for n in range(2 * SLICE)))
    story.distributor.receive(Received(flooder.session.id, SWEEPS[name] * 100))
    story.distributor.receive(Received(other.session.id, wire.label_message(wire.MAPPING, A, 60)))
    assert 0 < consumed(story, flooder, steps=6) <= 3 * len(SWEEPS[name])
    assert other.accepted == {A: 60}


def test_a_flood_of_requests_is_answered_in_order_a_few_at_a_time():
    story = Story()
    peer = story.connect(1)
    requests = [wire.label_message(wire.REQUEST, A) for _ in range(2000)]
    story.distributor.receive(Received(peer.session.id, b"".join(requests)))
    for message in story.distributor.step():
        peer.take(message)
    assert 0 < len(peer.inbox) < 500
    story.settle()
    assert [message.tlvs[0x0300][4:8] for message in peer.inbox] == [request[4:8] for request in requests]


def test_a_peer_that_keeps_withdrawn_labels_from_an_exhausted_pool_loses_its_session():
    story = Story(pool=(100, 100))
    hoarder, other = story.connect(1), story.connect(2)
    story.route(A, 1), story.unroute(A), other.release(A, 100), story.wait(3000)
    assert hoarder.closed is None  # So far it does no harm.
    story.route(B, 1), story.wait(301)
    assert (hoarder.closed, other.closed, other.table) == (Status.SHUTDOWN, None, {})
    hoarder.acknowledge_end(), story.wait(46)
    assert other.table == {B: 100}


@pytest.mark.parametrize(("releases", "closed"), [(False, Status.SHUTDOWN), (True, None)])
def test_unreleased_withdraws_are_bounded_but_a_peer_may_always_be_behind(monkeypatch, releases, closed):
    monkeypatch.setattr("ldp.labels.label_session.MAX_OVERDUE", 2)
    story = Story()
    peer = story.connect(1)
    for turn in range(8):
        for _ in range(3):
            story.route(A), story.unroute(A)
        for _ in range(3 if releases and turn else 0):
            peer.release(A, 3)
        story.wait(200)
    assert peer.closed == closed


def test_releasing_a_label_that_was_never_advertised_takes_nothing_from_the_pool():
    story = Story(pool=(100, 100))
    story.route(A, 1), story.unroute(A)
    story.connect(1, peer_restart=FtSession(20_000, 30_000)).release(A, 100)
    story.route(B, 1), story.wait(1)
    assert story.local == {B: 100}


@pytest.mark.parametrize("release", [(A, 100), (A,), (b"\1",)])
def test_a_label_rests_however_it_is_released(release):
    story = Story(pool=(100, 100))
    peer = story.connect(1, peer_restart=FtSession(20_000, 30_000))
    story.route(A, 1), story.unroute(A), story.route(B, 1), story.wait(100), peer.release(*release), story.wait(49)
    assert story.local == {}
    story.wait(2)
    assert story.local == {B: 100}


def test_absurd_restart_times_cannot_put_labels_to_rest_for_months():
    story = Story(pool=(100, 100))
    story.route(A, 1)
    story.connect(1, peer_restart=FtSession(2**32 - 1, 2**32 - 1)).drop()
    story.unroute(A), story.route(B, 1), story.wait(5401)
    assert story.local == {B: 100}


def test_changing_addresses_do_not_fill_the_disk(tmp_path, monkeypatch):
    monkeypatch.setattr("ldp.labels.checkpoint._SLACK_CELLS", 0)
    story = Story()
    journal, peer = Checkpoint(tmp_path, story.lib.bindings, story.lib.pseudowires.bindings), story.connect(1)
    journal.maintain(True)
    size = (tmp_path / CHECKPOINT_FILE).stat().st_size
    for kind in (wire.ADDRESS, wire.ADDRESS_WITHDRAW) * 20:
        peer.send(wire.message(kind, wire.tlv(0x0101, bytes.fromhex("0001 0a090909"))))
    journal.maintain(True), journal.close()
    assert (tmp_path / CHECKPOINT_FILE).stat().st_size == size
