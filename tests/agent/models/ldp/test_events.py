"""Peer events alternate, whichever processes restart."""

from types import SimpleNamespace

import pytest

from agent.events.log import EventLog, EventReader
from agent.models.ldp.events import SessionEvents
from ldp import api
from ldp.codec.framing import LdpId

PEER = LdpId("192.0.2.1")
UP, DOWN, UP_AGAIN = api.PeerEvent(PEER, True, 10), api.PeerEvent(PEER, False, 20), api.PeerEvent(PEER, True, 30)
NEW_AGENT = None


@pytest.mark.parametrize(
    ("connections", "told"),
    [
        ([(True, [], [])], []),  # It came up under an earlier agent, whose file is lost.
        ([(True, [UP], [])], ["up"]),
        ([(True, [DOWN, UP_AGAIN], [DOWN])], ["down", "up", "down"]),
        ([(False, [], [UP, UP, DOWN, DOWN])], ["up", "down"]),
        ([(False, [], [UP]), (False, [], [UP_AGAIN])], ["up", "down", "up"]),  # ldp-wire restarts.
        ([(True, [], []), (True, [UP], [])], ["down", "up"]),  # And is quicker than the link.
        ([(True, [], []), (True, [], [])], []),
        ([(False, [], [UP]), NEW_AGENT, (True, [], [])], ["up"]),
        ([(False, [], [UP]), NEW_AGENT, (False, [], [])], ["up", "down"]),  # Both die.
        ([(False, [], [UP]), NEW_AGENT, (True, [UP_AGAIN], [])], ["up", "down", "up"]),
        ([(True, [], []), NEW_AGENT, (False, [], [UP])], ["down", "up"]),
        ([(False, [], [UP, DOWN]), NEW_AGENT, (True, [UP, DOWN, UP_AGAIN], [])], ["up", "down", "up"]),  # Unconfirmed.
    ],
)
def test_each_real_transition_is_told_once(tmp_path, connections, told):
    """Each connection has the state in its snapshot, the events that were missed, and those that follow."""
    tables = api.Tables()
    for connection in (NEW_AGENT, *connections):
        if connection is NEW_AGENT:
            log = EventLog(restarted=True, directory=tmp_path)
            events = SessionEvents(log, tables)
            continue
        up, missed, later = connection
        tables.peers.replace({PEER: SimpleNamespace(state=api.State.OPERATIONAL)} if up else {})
        for message in (api.MissedEvents(missed), *later):
            events.receive(message)
    lane = log.lane("ietf-mpls-ldp:mpls-ldp-peer-event")
    reader = EventReader(log, [lane.notification], lambda: None, lane.complete_since_ns)
    assert [event.body["event-type"] for event in iter(lambda: reader.take(0), None)] == told
