"""Peer events alternate, whichever process restarts."""

from types import SimpleNamespace

import pytest

from agent.models.ldp.events import SessionEvents
from ldp import api
from ldp.codec.framing import LdpId

PEER = LdpId("192.0.2.1")
UP, DOWN = api.PeerEvent(PEER, True, 1), api.PeerEvent(PEER, False, 2)


@pytest.mark.parametrize(
    ("connections", "told"),
    [
        ([(True, [], [])], []),  # It came up under an earlier agent.
        ([(True, [UP], [])], ["up"]),
        ([(True, [DOWN, UP], [DOWN])], ["down", "up", "down"]),
        ([(False, [], [UP, UP, DOWN, DOWN])], ["up", "down"]),
        ([(False, [], [UP]), (False, [], [UP])], ["up", "down", "up"]),  # ldp-wire restarts.
        ([(True, [], []), (True, [UP], [])], ["down", "up"]),  # And is quicker than the link.
        ([(True, [], []), (True, [], [])], []),
    ],
)
def test_each_real_transition_is_told_once(connections, told):
    """Each connection has the state in its snapshot, the events that were missed, and those that follow."""
    tables, bodies = api.Tables(), []
    announcer = SessionEvents(SimpleNamespace(emit=lambda name, body, time: bodies.append(body)), tables)
    for up, missed, later in connections:
        tables.peers.replace({PEER: SimpleNamespace(state=api.State.OPERATIONAL)} if up else {})
        for message in (api.MissedEvents(missed), *later):
            announcer.receive(message)
    assert [body["event-type"] for body in bodies] == told
