"""The peer and hello adjacency notifications of RFC 9070."""

import time

from agent.models.base import Agent, Tree
from ldp import api
from ldp.codec.framing import LdpId

_Subject = LdpId | api.AdjacencyKey


def _subject(event: api.Event) -> _Subject:
    return event.peer if isinstance(event, api.PeerEvent) else event.key


class SessionEvents:
    """Emits the events of ldp-wire as notifications.

    Only real transitions pass, so that up and down alternate whichever process has restarted.
    """

    def __init__(self, agent: Agent, tables: api.Tables) -> None:
        self.instance_name = ""  # It outlasts the instance, for the events that deleting that causes.
        self._agent = agent
        self._tables = tables
        self._up: set[_Subject] = set()  # As last announced.
        self._has_baseline = False

    def receive(self, message: api.Event | api.MissedEvents) -> None:
        if isinstance(message, api.MissedEvents):
            self._announce_missed(message.events)
        else:
            self._announce(_subject(message), message.up, message.time)

    def _announce_missed(self, missed: list[api.Event]) -> None:
        """Emit the events that no agent has logged, then whatever else differs from the tables."""
        up: set[_Subject] = {peer for peer, row in self._tables.peers.items() if row.state is api.State.OPERATIONAL}
        up.update(self._tables.adjacencies)
        if not self._has_baseline:  # The agent before us announced all that happened before the missed events.
            was_up = dict.fromkeys(up, True) | {_subject(event): not event.up for event in reversed(missed)}
            self._up, self._has_baseline = set(filter(was_up.get, was_up)), True
        for event in missed:
            self._announce(_subject(event), not event.up, event.time)  # Needed if ldp-wire has restarted.
            self.receive(event)
        for subject in sorted(up ^ self._up, key=lambda subject: isinstance(subject, LdpId)):
            self._announce(subject, subject in up, time.time_ns())

    def _announce(self, subject: _Subject, up: bool, time_ns: int) -> None:
        if (subject in self._up) == up:
            return
        self._up ^= {subject}
        body: Tree = {"protocol-name": self.instance_name}
        if isinstance(subject, LdpId):
            name, body = "peer", {"peer": body | {"lsr-id": subject.lsr_id, "label-space-id": subject.label_space}}
        elif subject.interface:
            name = "hello-adjacency"
            body["link"] = {"next-hop-interface": subject.interface, "next-hop-address": subject.address}
        else:
            name = "hello-adjacency"
            body["targeted"] = {"target-address": subject.address}
        self._agent.emit(
            f"ietf-mpls-ldp:mpls-ldp-{name}-event", {"event-type": "up" if up else "down", **body}, time_ns
        )
