"""What passes between ldp-wire and ldp-labels: flow control, graceful restart and IGP synchronisation."""

import pytest

from lab import peer as wire
from ldp import api
from ldp.codec.codes import Capability, Status
from ldp.codec.framing import LdpId
from ldp.session_api import (
    RECEIVE_WINDOW,
    Close,
    Congested,
    Consumed,
    Received,
    Released,
    Restarting,
    Send,
    SessionDown,
    Synchronised,
)
from ldp.wire import writer
from tests.ldp.wire.harness import FATAL, HIGH, LOW, Rig

MAPPING = wire.label_message(wire.MAPPING, "192.0.2.1/32", 100)
RESTARTS = {"tlvs": wire.ft_session(60_000, 0)}


def test_label_messages_pass_through_untouched():
    rig = Rig()
    connection = rig.establish()
    connection.send(MAPPING, wire.message(wire.KEEPALIVE), b"\x84" + MAPPING[1:])
    assert rig.told(Received) == [Received(1, MAPPING)] * 2
    rig.speaker.handle_labels(Send(1, [MAPPING * 2, MAPPING], {wire.MAPPING: 3}))
    assert connection.written == wire.pdu("5.5.5.5", MAPPING * 2) + wire.pdu("5.5.5.5", MAPPING)
    rig.speaker.handle_labels(Close(1, Status.MALFORMED_TLV_VALUE, "bad label", 7, wire.MAPPING))
    assert connection.take()[-1].tlvs[0x0300].hex() == "80000008" + "00000007" + "0400"
    assert rig.told(SessionDown) == [SessionDown(1, graceful=False)]
    successor = rig.establish()
    rig.speaker.handle_labels(Send(1, [MAPPING], {wire.MAPPING: 1}))
    assert (successor.written, rig.session.id) == (b"", 2)


def test_flooding_peer_is_paused_alone_and_not_blamed_for_the_silence():
    rig = Rig()
    other, connection = rig.establish(LOW), rig.establish(keepalive=10)
    connection.send(*[MAPPING] * (RECEIVE_WINDOW // len(MAPPING) + 1))
    rig.advance(25)
    assert (connection.paused, other.paused, set(connection.types())) == (True, False, {wire.KEEPALIVE})
    rig.speaker.handle_labels(Consumed(2, 1000))
    assert not connection.paused


def test_congested_link_shrinks_every_window():
    rig = Rig()
    connection = rig.establish()
    rig.labels_congested = True
    connection.send(MAPPING)
    assert connection.paused
    rig.speaker.handle_labels(Consumed(1, len(MAPPING)))
    assert not connection.paused


def test_peer_that_stops_reading_is_reported_and_at_last_dropped():
    rig = Rig()
    connection = rig.establish(keepalive=30)
    connection.backlog = writer.CONGESTED_BYTES + 1
    rig.speaker.handle_labels(Send(1, [MAPPING], {wire.MAPPING: 1}))
    connection.reader.drained()
    rig.speaker.handle_labels(Send(1, [MAPPING], {wire.MAPPING: 1}))
    assert [message.congested for message in rig.told(Congested)] == [True, False, True]
    for _ in range(3):
        connection.send(wire.message(wire.KEEPALIVE))
        rig.advance(10)
    assert rig.peer().last_down.text == "the peer has stopped reading"


def test_peer_that_reads_slowly_keeps_its_session():
    rig = Rig()
    connection = rig.establish(keepalive=30)
    connection.backlog = 4 * writer.CONGESTED_BYTES
    rig.speaker.handle_labels(Send(1, [MAPPING], {wire.MAPPING: 1}))
    for _ in range(10):
        connection.backlog -= 100_000
        connection.send(wire.message(wire.KEEPALIVE))
        rig.advance(10)
    assert not connection.closed


def test_advisory_about_a_label_message_is_the_last_error_sent():
    rig = Rig()
    rig.establish()
    rig.speaker.handle_labels(Send(1, [wire.notification(0x0C)], {wire.NOTIFICATION: 1}, "unknown-fec: type 128"))
    assert rig.peer().last_error_sent.text == "unknown-fec: type 128"


def test_backlog_is_bounded():
    rig = Rig()
    rig.establish().backlog = writer.MAX_BACKLOG_BYTES + 1
    rig.speaker.handle_labels(Send(1, [MAPPING], {wire.MAPPING: 1}))
    assert "unread" in rig.peer().last_down.text


def test_losing_the_label_process_closes_in_silence_and_waits_for_the_next():
    rig = Rig(peer_defaults=api.PeerConfig(restart=True))
    connection = rig.establish(**RESTARTS)
    rig.speaker.labels_lost()
    assert (connection.closed, connection.take(), rig.peer().reason) == (True, [], "label-process-not-ready")
    waiting = rig.incoming()
    rig.speaker.handle_labels(Restarting(180))
    rig.handshake(waiting)


@pytest.mark.parametrize(
    ("settings", "preserved", "sent"),
    [
        ({}, 100, None),
        ({"helper": True}, 100, (0, 0)),
        ({"restart": True}, 0, (120_000, 0)),
        ({"restart": True}, 100, (120_000, 90_000)),
        ({"restart": True, "reconnect_seconds": 20, "recovery_seconds": 30}, 100, (20_000, 30_000)),
    ],
)
def test_ft_session_tlv_tells_what_was_preserved(settings, preserved, sent):
    rig = Rig(peer_defaults=api.PeerConfig(**settings))
    rig.speaker.handle_labels(Restarting(preserved))
    rig.advance(10)
    assert rig.establish(**RESTARTS).init.tlvs.get(0x0503) == (sent and wire.ft_session(*sent)[4:])
    assert rig.session.peer_restart == (sent and (60_000, 0))


@pytest.mark.parametrize(("init", "statuses"), [(RESTARTS, []), ({}, []), ({}, [FATAL | 0x0A])])
def test_stopping_says_shutdown_only_if_the_data_plane_goes_too(init, statuses):
    rig = Rig(peers={} if statuses else {LdpId(LOW): api.PeerConfig(restart=True)})
    connection = rig.establish(**init)
    rig.speaker.stop()
    assert (connection.closed, connection.statuses()) == (True, statuses)


@pytest.mark.parametrize(
    ("ours", "preserved", "init", "seconds", "kept"),
    [
        ({}, 0, {}, 180, False),
        ({"restart": True}, 100, {"keepalive": 60}, 60, False),
        ({"restart": True}, 0, RESTARTS, 420, False),
        ({"restart": True}, 100, RESTARTS, 420, True),
        ({}, 0, {"tlvs": wire.ft_session(600_000, 5000)}, 1380, True),
    ],
)
def test_a_session_says_how_long_the_peer_may_outlast_it_and_whether_it_has_old_labels(
    ours, preserved, init, seconds, kept
):
    rig = Rig(peer_defaults=api.PeerConfig(**ours))
    rig.speaker.handle_labels(Restarting(preserved))
    rig.establish(**{"keepalive": 180} | init)
    assert (rig.session.keeps_seconds, rig.session.kept_labels) == (seconds, kept)


@pytest.mark.parametrize(
    ("helps", "init", "status", "released"),
    [(False, {}, 0x0A, True), (True, RESTARTS, 0x0A, False), (False, RESTARTS, 0x0A, False), (False, {}, 0x14, False)],
)
def test_a_shutdown_releases_our_labels_unless_the_peer_may_be_restarting(helps, init, status, released):
    rig = Rig(peer_defaults=api.PeerConfig(helper=helps))
    rig.establish(**init).send(wire.notification(FATAL | status))
    assert (len(rig.told(SessionDown)), len(rig.told(Released))) == (1, released)


def test_our_shutdown_releases_them_only_when_the_peer_answers():
    rig = Rig()
    connection = rig.establish()
    rig.speaker.handle_labels(Close(1, Status.SHUTDOWN, "enough"))
    assert rig.told(Released) == []
    connection.on_answered()
    assert rig.told(Released) == [Released(1, rig.session.peer)]


def test_restarting_peer_is_kept_for_its_reconnect_time():
    rig = Rig(peer_defaults=api.PeerConfig(restart=True))
    rig.establish(**RESTARTS).reader.lost("reset")
    resumed = rig.establish(**RESTARTS)
    assert resumed.init.tlvs[0x0503] == wire.ft_session(120_000, 120_000)[4:]
    rig.speaker.handle_labels(Synchronised(2))
    resumed.reader.lost("reset")
    assert rig.tables.interfaces["eth1"].synchronized
    rig.stop_hellos()
    rig.advance(59)
    assert rig.peer().present
    rig.advance(1)
    assert not rig.peer().present


def restarting_peer(**settings):
    rig = Rig(peer_defaults=api.PeerConfig(restart=True, **settings))
    connection = rig.establish(**RESTARTS)
    rig.speaker.handle_labels(Synchronised(1))
    connection.reader.lost("reset")
    assert rig.tables.interfaces["eth1"].synchronized
    return rig


@pytest.mark.parametrize(
    "labels_go",
    [
        lambda rig: rig.advance(20),
        lambda rig: rig.configure_peers(),
        lambda rig: rig.configure_peers(restart=True, admin_down=True),
        lambda rig: rig.establish(**RESTARTS),
        lambda rig: rig.establish(),
    ],
    ids=["our reconnect time", "no longer helping", "admin-down", "recovery time 0", "no FT Session TLV"],
)
def test_synchronisation_ends_with_the_stale_labels(labels_go):
    rig = restarting_peer(reconnect_seconds=20)
    labels_go(rig)
    assert not rig.tables.interfaces["eth1"].synchronized


def test_synchronisation_outlasts_a_restart_that_keeps_the_labels():
    rig = restarting_peer()
    rig.establish(tlvs=wire.ft_session(60_000, 30_000))
    rig.speaker.labels_lost()
    rig.speaker.handle_labels(Restarting(180))
    rig.establish(**RESTARTS)  # The peer did not restart this time, so it has nothing to recover.
    assert rig.tables.interfaces["eth1"].synchronized


def synchronized_after(rig):
    start = rig.clock.time
    while not rig.tables.interfaces["eth1"].synchronized:
        rig.advance(1)
    return rig.clock.time - start


@pytest.mark.parametrize(
    ("delay", "announced", "sent", "seconds"), [(0, 0, 0, 1), (5, 0, 0, 6), (5, 1, 1, 5), (0, 1, 1, 0), (0, 1, 0, 10)]
)
def test_interface_synchronises_after_the_labels_and_the_delay(delay, announced, sent, seconds):
    rig = Rig(
        interfaces={"eth1": api.InterfaceConfig(families={4: None}, sync_delay=delay)},
        capabilities=frozenset({Capability.UNRECOGNIZED_NOTIFICATION}),
    )
    connection = rig.establish(tlvs=wire.END_OF_LIB_CAPABILITY * announced)
    connection.send(MAPPING)
    rig.speaker.handle_labels(Consumed(1, len(MAPPING)))
    if sent:
        rig.speaker.handle_labels(Synchronised(1))
    assert synchronized_after(rig) == seconds
    connection.send(wire.notification(FATAL | 0x0A))
    assert not rig.tables.interfaces["eth1"].synchronized


def test_peer_that_is_slow_to_start_is_not_taken_to_have_finished():
    rig = Rig()
    rig.establish()
    assert synchronized_after(rig) == 10


def test_labels_that_await_processing_delay_synchronisation():
    rig = Rig()
    rig.establish().send(MAPPING)
    rig.advance(20)
    rig.speaker.handle_labels(Consumed(1, len(MAPPING)))
    assert synchronized_after(rig) == 1


def test_labels_that_keep_coming_delay_synchronisation_for_a_minute_at_most():
    rig = Rig()
    connection = rig.establish(HIGH)
    while not rig.tables.interfaces["eth1"].synchronized:
        connection.send(MAPPING)
        rig.speaker.handle_labels(Consumed(1, len(MAPPING)))
        rig.advance(0.5)
    assert rig.clock.time == 60
