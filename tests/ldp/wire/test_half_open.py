"""A session that the peer has lost is replaced, and no other is."""

import pytest

from lab import peer as wire
from ldp import api, session_api
from ldp.wire.neighbor.half_open import OFFER_SECONDS, POLL_SECONDS, TRIAL_SECONDS
from tests.ldp.wire.harness import HIGH, LOW, US, Rig

INITIALIZATION = wire.pdu(HIGH, wire.initialization(US))


@pytest.mark.parametrize(
    ("unanswered", "unread", "replaced"),
    [
        (30, INITIALIZATION, True),
        (0, INITIALIZATION, False),
        (30, None, False),  # Such as another lsrd's trial.
        (30, b"GET / HTTP/1.0\r\n\r\n", False),
        (30, INITIALIZATION[:5], False),
        (30, wire.pdu("8.8.8.8", wire.initialization(US)), False),
    ],
)
def test_a_second_connection_replaces_only_an_unanswered_session_and_only_for_the_peer(unanswered, unread, replaced):
    rig = Rig()
    old, new = rig.establish(), rig.incoming()
    old.unanswered_seconds, new.unread = unanswered, unread
    rig.advance(OFFER_SECONDS + 2)
    assert (old.types(), old.closed, new.closed) == ([wire.KEEPALIVE], replaced, not replaced)
    if replaced:
        rig.handshake(new)
        assert rig.told(session_api.SessionDown) == [session_api.SessionDown(1, graceful=True)]


@pytest.mark.parametrize("stranger", [{"key": None}, {"key": b"k", "syn_ttl": 254}, {"key": b"k", "remote": "8.8.8.8"}])
def test_a_connection_that_fails_the_checks_does_nothing_even_during_an_outage(stranger):
    rig = Rig(peer_defaults=api.PeerConfig(keys=(api.Key(b"k"),), gtsm=True))
    old = rig.establish(key=b"k")
    old.unanswered_seconds = 30
    rig.incoming(**stranger).unread = INITIALIZATION
    rig.advance(20)
    assert (old.types(), old.closed) == ([], False)


def test_a_flood_of_connections_costs_few_keepalives():
    rig = Rig()
    old = rig.establish()
    for _ in range(100):
        rig.incoming()
    assert old.types() == [wire.KEEPALIVE]


def unanswered_active_session():
    rig = Rig()
    old = rig.establish(LOW)
    rig.network.attempts.clear()
    rig.advance(30)
    assert (old.probing, rig.network.attempts) == (True, [])
    old.unanswered_seconds = 30
    rig.advance(POLL_SECONDS + 1)
    return rig, old


def test_the_active_end_moves_to_a_trial_connection_that_the_peer_keeps_open():
    rig, old = unanswered_active_session()
    trial = rig.answer()
    rig.advance(TRIAL_SECONDS - 1)
    assert (old.types(), old.closed, trial.written) == ([wire.KEEPALIVE], False, b"")
    rig.advance(1)
    assert old.closed
    rig.handshake(trial)
    assert rig.story == ["adjacency up", "peer up", "peer down", "peer up"]


def test_an_outage_alone_ends_no_session():
    rig, old = unanswered_active_session()
    rig.advance(100)
    assert (old.closed, old.probing, rig.peer(LOW).reason) == (False, False, None)
    old.unanswered_seconds = 0
    rig.advance(POLL_SECONDS)
    assert (old.probing, all(attempt.cancelled for attempt in rig.network.attempts)) == (True, True)


@pytest.mark.parametrize(("unanswered", "unread"), [(0, None), (60, b""), (60, wire.pdu(LOW, wire.notification(0x0A)))])
def test_the_session_stays_if_it_answers_or_the_peer_refuses_the_trial(unanswered, unread):
    rig, old = unanswered_active_session()
    trial = rig.answer()
    old.unanswered_seconds, trial.unread = unanswered, unread
    rig.advance(TRIAL_SECONDS + 1)
    assert (old.closed, trial.closed, len(rig.network.attempts)) == (False, True, 2 if unanswered else 1)


def test_our_own_close_is_retried_for_the_hold_time_or_until_there_is_a_new_session():
    rig = Rig()
    old = rig.establish(keepalive=90)
    rig.speaker.handle_request(api.ClearPeers())
    assert old.retry_seconds == 90
    rig.establish()
    assert old.retry_seconds == 0
