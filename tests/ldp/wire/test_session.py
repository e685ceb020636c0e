import errno
import itertools

import pytest

from lab import peer as wire
from ldp import api, session_api
from ldp.codec.codes import Capability, Status
from ldp.codec.framing import LdpId
from ldp.wire import pending_connections, session
from tests.ldp.wire.harness import FATAL, HIGH, LOW, US, Rig

SHUTDOWN = FATAL | 0x0A
KEEPALIVE = wire.message(wire.KEEPALIVE)
MAPPING = wire.label_message(wire.MAPPING, "192.0.2.0/24", 100)
INPUTS = {
    "initialization": wire.initialization(US),
    "keepalive": KEEPALIVE,
    "mapping": MAPPING,
    "capability": wire.message(wire.CAPABILITY),
    "advisory": wire.notification(0x0D),
}
ACCEPTED = {
    ("initialized", "initialization"): ("openrec", [wire.INITIALIZATION, wire.KEEPALIVE]),
    ("opensent", "initialization"): ("openrec", [wire.KEEPALIVE]),
    ("openrec", "keepalive"): ("operational", []),
    **{("operational", name): ("operational", []) for name in INPUTS if name != "initialization"},
}


def in_state(state):
    rig, lsr_id = Rig(), LOW if state == "opensent" else HIGH
    rig.hello(lsr_id)
    connection = rig.answer() if lsr_id == LOW else rig.incoming()
    if state in ("openrec", "operational"):
        connection.send(INPUTS["initialization"])
    if state == "operational":
        connection.send(KEEPALIVE)
    assert rig.peer(lsr_id).state == state
    connection.take()
    return rig, connection


@pytest.mark.parametrize("state", ["initialized", "opensent", "openrec", "operational"])
@pytest.mark.parametrize("name", INPUTS)
def test_every_state_against_every_message(state, name):
    rig, connection = in_state(state)
    connection.send(INPUTS[name])
    expected = ACCEPTED.get((state, name), ("non-existent", [wire.NOTIFICATION]))
    assert (rig.peer(connection.lsr_id).state, connection.types()) == expected
    assert connection.closed == ((state, name) not in ACCEPTED)


@pytest.mark.parametrize("state", ["initialized", "opensent", "openrec"])
def test_trickle_cannot_hold_an_unfinished_session_open(state):
    rig, connection = in_state(state)
    for _ in range(session.INITIALIZATION_SECONDS):
        connection.send(wire.message(0x8777))
        rig.advance(1)
    assert connection.statuses() == [FATAL | 0x14]


@pytest.mark.parametrize("status", Status)
def test_every_status_is_fatal_or_advisory_by_its_e_bit(status):
    rig = Rig()
    connection = rig.establish()
    notification = wire.notification(status | FATAL * status.fatal)
    connection.send(notification)
    assert connection.closed == status.fatal
    assert [message.data for message in rig.told(session_api.Received)] == ([] if status.fatal else [notification])
    if status in (Status.END_OF_LIB, Status.PW_STATUS):  # these report no error
        assert rig.peer().last_error_received is None
    else:
        assert rig.peer().last_error_received.text == status.name.lower().replace("_", "-")


def test_negotiation_takes_the_smaller_values():
    rig = Rig(on_demand=api.PeerFilter(True))
    connection = rig.establish(keepalive=30, max_pdu=1024)
    assert connection.init.body.hex() == "0500000e000100b48000100009090909" + "0000" + "8506000180"
    terms = rig.peer().negotiated
    assert (terms.holdtime, terms.max_pdu_length, terms.on_demand, rig.session.on_demand) == (30, 1024, False, False)
    connection.reader.received(wire.pdu(HIGH, MAPPING * 40))
    assert connection.statuses() == [FATAL | 0x03]


@pytest.mark.parametrize(("members", "negotiated"), [(None, True), ({HIGH}, True), ({LOW}, False)])
def test_on_demand_needs_both_ends_and_the_peer_list(members, negotiated):
    rig = Rig(on_demand=api.PeerFilter(True, members and frozenset(members)))
    rig.establish(on_demand=True)
    assert rig.session.on_demand is negotiated


@pytest.mark.parametrize(
    ("pdu", "status"),
    [
        (wire.pdu(HIGH, wire.initialization("6.6.6.6")), FATAL | 0x10),
        (wire.pdu("8.8.8.8", wire.initialization(US)), FATAL | 0x10),
        (wire.pdu(HIGH, wire.initialization(US, keepalive=0)), FATAL | 0x18),
        (wire.pdu(HIGH, wire.initialization(US, tlvs=wire.tlv(0x0501, bytes(12)))), FATAL | 0x13),
        (wire.pdu(HIGH, wire.initialization(US, tlvs=wire.TYPED_WILDCARD_CAPABILITY * 2)), FATAL | 0x08),
        (wire.pdu(HIGH, wire.initialization(US, tlvs=wire.tlv(0x0508, b"\x80"))), 0x2E),
        (wire.pdu(HIGH, wire.message(wire.INITIALIZATION)), 0x16),
        (wire.pdu(HIGH, wire.message(0x0200, bytes.fromhex("0500000e 0002 00b4 0000 0000 05050505 0000"))), FATAL | 2),
    ],
)
def test_unacceptable_initialization_is_rejected(pdu, status):
    rig, connection = in_state("initialized")
    connection.reader.received(pdu)
    assert (connection.statuses(), connection.closed, rig.story) == ([status], True, ["adjacency up"])


@pytest.mark.parametrize(
    ("data", "status"),
    [
        ("0002 000e 09090909 0000 0201 0004 00000001", FATAL | 0x02),
        ("0001 000d 09090909 0000 0201 0004 000000", FATAL | 0x03),
        ("0001 1001 09090909 0000", FATAL | 0x03),
        ("0001 000e 09090909 0001 0201 0004 00000001", FATAL | 0x01),
        ("0001 000e 09090909 0000 0400 0005 00000001", FATAL | 0x05),
        ("0001 000e 09090909 0000 0400 0000 04000000", FATAL | 0x05),
        ("0001 0010 09090909 0000 0201 0004 00000001 0201", FATAL | 0x05),
        ("0001 0012 09090909 0000 0001 0008 00000001 0300 000a", FATAL | 0x07),
        ("0001 0013 09090909 0000 0001 0009 00000001 0300 0001 00", FATAL | 0x08),
        ("0001 000e 09090909 0000 0001 0004 00000001", 0x16),
        ("0001 000e 09090909 0000 3e00 0004 00000001", 0x04),
        ("0001 000e 09090909 0000 be00 0004 00000001", None),
        ("0001 0012 09090909 0000 0201 0008 00000001 3f00 0000", 0x06),
        ("0001 0012 09090909 0000 0201 0008 00000001 7f00 0000", 0x06),
        ("0001 0012 09090909 0000 0201 0008 00000001 bf00 0000", None),
        ("0001 0012 09090909 0000 0201 0008 00000001 ff00 0000", None),
    ],
)
def test_bad_input_gets_its_status_and_harms_no_other_session(data, status):
    rig = Rig()
    bystander, connection = rig.establish(LOW), rig.establish()
    connection.reader.received(bytes.fromhex(data))
    assert connection.statuses() == ([status] if status else [])
    assert connection.closed == bool((status or 0) & FATAL)
    assert not bystander.closed


def test_advisory_names_the_message_and_floods_get_few():
    rig = Rig()
    connection = rig.establish()
    connection.send(*[wire.message(0x3E00, message_id=0x1234)] * 500)
    answers = connection.take()
    assert len(answers) == session.ADVISORIES_PER_SECOND
    assert answers[0].tlvs[0x0300].hex() == "00000004" + "00001234" + "3e00"


def test_keepalives_follow_the_negotiated_time_and_silence_ends_the_session():
    rig = Rig()
    connection = rig.establish(keepalive=30)
    rig.advance(29)
    assert connection.types() == [wire.KEEPALIVE] * 2
    connection.send(MAPPING)
    rig.advance(29)
    connection.reader.received(wire.pdu(HIGH, KEEPALIVE)[:-1])  # Part of a PDU does not count.
    rig.advance(1)
    assert connection.statuses() == [FATAL | 0x14]
    assert rig.told(session_api.SessionDown) == [session_api.SessionDown(1, graceful=True)]


def test_rejection_backs_off_until_the_peer_is_reconfigured():
    rig = Rig()
    rig.hello(LOW, tlvs=wire.tlv(0x0402, bytes(4)))
    for wait in (15, 30, 60, 120, 120):
        rig.answer().send(wire.notification(FATAL | 0x11))
        assert (rig.peer(LOW).reason, rig.counters().peers[LdpId(LOW)].next_attempt) == ("backing-off", wait)
        rig.advance(wait)
    assert [b.time - a.time for a, b in itertools.pairwise(rig.network.attempts)] == [15, 30, 60, 120, 120]
    rig.answer().send(wire.notification(FATAL | 0x11))
    rig.hello(LOW, tlvs=wire.tlv(0x0402, b"\0\0\0\1"))
    rig.handshake(rig.answer())


def test_missing_route_is_named_and_costs_no_delay():
    rig = Rig()
    rig.network.errors = dict.fromkeys((LOW, HIGH), OSError(errno.ENETUNREACH, ""))
    rig.hello(LOW)
    rig.hello(HIGH)
    rig.advance(100)
    assert rig.peer(LOW).reason == rig.peer(HIGH).reason == "no-route-to-transport-address"
    rig.network.errors.clear()
    rig.advance(1)
    assert (rig.peer(LOW).reason, rig.peer(HIGH).reason) == ("connecting", "waiting-for-peer")
    rig.handshake(rig.answer())


def test_refused_connection_is_retried_ever_more_slowly():
    rig = Rig()
    rig.hello(LOW)
    for wait in (0.1, 0.5, 1, 2, 5, 5):
        rig.network.attempts.pop().done(OSError(errno.ECONNREFUSED, "Connection refused"))
        assert rig.peer(LOW).detail == "connecting to 1.1.1.1: Connection refused"
        rig.advance(wait - 0.01)
        assert not rig.network.attempts
        rig.advance(0.011)


def test_connection_that_beats_the_hello_waits_for_it():
    rig = Rig()
    early, stranger = rig.incoming(), rig.incoming("8.8.8.8")
    rig.advance(4)
    rig.hello(HIGH)
    rig.handshake(early)
    rig.advance(1)
    assert (stranger.statuses(), stranger.closed, early.closed) == ([FATAL | 0x10], True, False)


def test_flood_of_connections_is_bounded_and_keeps_no_peer_out():
    rig = Rig()
    flood = [rig.incoming(f"20.0.{number >> 8}.{number & 255}") for number in range(1000)]
    flood += [rig.incoming("20.1.1.1") for _ in range(1000)]
    assert sum(not connection.closed for connection in flood) == pending_connections.MAX_PENDING
    rig.establish()
    assert rig.counters().refused_connections == 2000 - pending_connections.MAX_PENDING


def test_connection_from_the_passive_side_is_refused():
    rig = Rig()
    rig.hello(LOW)
    assert rig.incoming(LOW).closed


@pytest.mark.parametrize("old_is_dead", [True, False])
def test_second_connection_takes_over_only_from_a_dead_session(old_is_dead):
    rig = Rig()
    old, new = rig.establish(), rig.incoming()
    assert old.types() == [wire.KEEPALIVE]
    if old_is_dead:
        old.reader.lost("reset")
        rig.handshake(new)
    rig.advance(6)
    assert (old.closed, new.closed) == (old_is_dead, not old_is_dead)


def test_admin_down_ends_the_session_and_refuses_the_next():
    rig = Rig()
    connection = rig.establish()
    rig.configure(peers={LdpId(HIGH): api.PeerConfig(admin_down=True)})
    assert (connection.statuses(), rig.peer().reason, rig.incoming().closed) == ([SHUTDOWN], "admin-down", True)
    rig.configure(peers={})
    rig.establish()


@pytest.mark.parametrize(
    ("init", "change", "resets"),
    [
        ({}, {"peer_defaults": api.PeerConfig(keepalive_holdtime=90)}, True),
        ({}, {"peer_defaults": api.PeerConfig(keepalive_holdtime=300)}, False),
        ({}, {"peer_defaults": api.PeerConfig(keepalive_interval=15)}, False),
        ({}, {"peers": {LdpId(LOW): api.PeerConfig(keepalive_holdtime=90)}}, False),
        ({}, {"peer_defaults": api.PeerConfig(restart=True)}, False),
        ({"tlvs": wire.ft_session(0, 0)}, {"peer_defaults": api.PeerConfig(restart=True)}, True),
        ({}, {"on_demand": api.PeerFilter(True)}, False),
        ({"on_demand": True}, {"on_demand": api.PeerFilter(True)}, True),
        ({}, {"capabilities": frozenset({Capability.TYPED_WILDCARD_FEC})}, False),
        ({"tlvs": wire.TYPED_WILDCARD_CAPABILITY}, {"capabilities": frozenset({Capability.TYPED_WILDCARD_FEC})}, True),
        (
            {"tlvs": wire.DYNAMIC_CAPABILITY + wire.UPSTREAM_CAPABILITY},
            {"capabilities": frozenset({Capability.UPSTREAM_LABEL_ASSIGNMENT})},
            True,
        ),
        ({}, {"families": {4: api.FamilyConfig("6.6.6.6")}}, True),
        ({}, {"interfaces": {"eth1": api.InterfaceConfig(families={4: None}, hello_holdtime=60)}}, False),
    ],
)
def test_a_change_resets_a_session_only_if_it_must(init, change, resets):
    rig = Rig()
    connection = rig.establish(**init)
    rig.configure(**change)
    assert (connection.closed, connection.statuses()) == (resets, [SHUTDOWN] * resets)


def test_capabilities_change_within_a_session_in_both_directions():
    rig = Rig()
    connection = rig.establish(tlvs=wire.DYNAMIC_CAPABILITY + wire.TYPED_WILDCARD_CAPABILITY)
    assert not rig.session.typed_wildcard
    rig.configure(capabilities=frozenset({Capability.TYPED_WILDCARD_FEC, Capability.UNRECOGNIZED_NOTIFICATION}))
    assert [(m.type, m.body.hex()) for m in connection.take()] == [(wire.CAPABILITY, "850b000180" + "8603000180")]
    assert (rig.session.typed_wildcard, rig.session.end_of_lib) == (True, False)
    changes = bytes.fromhex("850b 0001 00") + wire.END_OF_LIB_CAPABILITY + wire.UPSTREAM_CAPABILITY
    connection.send(wire.message(wire.CAPABILITY, changes))
    assert (rig.session.typed_wildcard, rig.session.end_of_lib) == (False, True)
    assert Capability.UPSTREAM_LABEL_ASSIGNMENT not in rig.peer().negotiated.peer_capabilities
    rig.configure(capabilities=frozenset({Capability.TYPED_WILDCARD_FEC}))
    assert [message.body.hex() for message in connection.take()] == ["8603000100"]


def test_clearing_peers_and_their_statistics():
    rig = Rig()
    low, high = rig.establish(LOW), rig.establish()
    high.send(MAPPING, MAPPING)
    received = rig.counters().peers[LdpId(HIGH)].received
    assert (received.messages, received.octets) == ({0x0200: 1, 0x0201: 1, 0x0400: 2}, 44 + 10 + 2 * len(MAPPING))
    assert rig.speaker.handle_request(api.ClearPeers(HIGH, 0, statistics_only=True)) == 1
    assert [bool(rig.counters().peers[LdpId(peer)].received.octets) for peer in (LOW, HIGH)] == [True, False]
    assert rig.speaker.handle_request(api.ClearPeers(HIGH, 1)) == 0
    assert rig.speaker.handle_request(api.ClearPeers(HIGH)) == 1
    assert (low.closed, high.statuses()) == (False, [SHUTDOWN])
    assert rig.speaker.handle_request(api.ClearPeers()) == 2
    assert low.closed


def test_flood_of_small_messages_is_taken_in_turns():
    rig = Rig()
    connection = rig.establish()
    received = rig.counters().peers[LdpId(HIGH)].received.messages
    connection.send(*[KEEPALIVE] * 1000)
    assert (received[wire.KEEPALIVE], connection.paused) == (1 + session.MESSAGES_PER_BATCH, True)
    rig.clock.advance(0)
    assert (received[wire.KEEPALIVE], connection.paused) == (1001, False)


def test_flood_of_capability_changes_does_not_flood_the_label_process():
    rig = Rig(capabilities=frozenset({Capability.TYPED_WILDCARD_FEC}))
    connection = rig.establish()
    changes = [wire.message(wire.CAPABILITY, wire.tlv(0x850B, state)) for state in (b"\x80", b"\0")]
    connection.send(*changes * 50, MAPPING)
    rig.advance(0.5)
    assert (connection.paused, len(rig.told(session_api.Session)) < 20) == (True, True)
    rig.advance(10)
    assert (connection.paused, len(rig.told(session_api.Session))) == (False, 101)
    assert rig.to_labels[-1] == session_api.Received(1, MAPPING)
