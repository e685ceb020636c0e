"""The peer and hello adjacency notifications of RFC 9070."""

from collections.abc import Iterable

from agent.events.log import EventLog
from agent.events.transitions import Transitions
from agent.models.base import Tree
from ldp import api
from ldp.codec.framing import LdpId

_Subject = LdpId | api.AdjacencyKey


class SessionEvents:
    """Logs the events of ldp-wire as notifications. Up and down alternate whichever processes have restarted."""

    def __init__(self, log: EventLog, tables: api.Tables) -> None:
        self.instance_name = ""  # It outlasts the instance, for the events that deleting that causes.
        self._tables = tables
        self._adjacencies = Transitions(log, "ietf-mpls-ldp:mpls-ldp-hello-adjacency-event")
        self._peers = Transitions(log, "ietf-mpls-ldp:mpls-ldp-peer-event")

    def receive(self, message: api.Event | api.MissedEvents) -> None:
        if isinstance(message, api.MissedEvents):
            self._catch_up(message.events)
        else:
            self._report(_subject(message), message.up, message.time)

    def _catch_up(self, missed: list[api.Event]) -> None:
        """Log the events that no agent has logged, then whatever else differs from the tables."""
        operational = [peer for peer, row in self._tables.peers.items() if row.state is api.State.OPERATIONAL]
        kinds: dict[Transitions, list[_Subject]] = {
            self._adjacencies: [*self._tables.adjacencies],
            self._peers: [*operational],
        }
        for events, up in kinds.items():
            if not events.knows_past:  # The agent before us logged all that happened before the missed events.
                earliest = {_subject(event): event for event in reversed(missed)}
                went_down = [each for each, event in earliest.items() if not event.up and self._events(each) is events]
                events.assume_up(self._bodies([*went_down, *(each for each in up if each not in earliest)]))
        logged = self._adjacencies.logged() | self._peers.logged()  # An agent may have died before it confirmed them.
        for event in missed:
            if (_name(subject := _subject(event)), event.up, event.time) not in logged:
                self._report(subject, not event.up, event.time)  # Needed if ldp-wire has restarted.
                self._report(subject, event.up, event.time)
        for events, up in kinds.items():
            events.reconcile(self._bodies(up))

    def _events(self, subject: _Subject) -> Transitions:
        return self._peers if isinstance(subject, LdpId) else self._adjacencies

    def _report(self, subject: _Subject, up: bool, time_ns: int) -> None:
        self._events(subject).report(_name(subject), up, self._body(subject), time_ns)

    def _bodies(self, subjects: Iterable[_Subject]) -> dict[str, Tree]:
        return {_name(subject): self._body(subject) for subject in subjects}

    def _body(self, subject: _Subject) -> Tree:
        protocol = {"protocol-name": self.instance_name}
        if isinstance(subject, LdpId):
            return {"peer": protocol | {"lsr-id": subject.lsr_id, "label-space-id": subject.label_space}}
        if subject.interface:
            return protocol | {"link": {"next-hop-interface": subject.interface, "next-hop-address": subject.address}}
        return protocol | {"targeted": {"target-address": subject.address}}


def _subject(event: api.Event) -> _Subject:
    return event.peer if isinstance(event, api.PeerEvent) else event.key


def _name(subject: _Subject) -> str:
    """The subject as the event files name it."""
    if isinstance(subject, LdpId):
        return str(subject)
    return f"{subject.address}%{subject.interface}" if subject.interface else subject.address
