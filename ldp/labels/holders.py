"""The peers that may send with our labels, and the labels of those whose session has ended.

A peer does not stop when we end a session. It may hang, or have crashed and left its data plane, or help us to restart.
"""

from array import array
from collections.abc import Iterable, Iterator, Mapping, Sequence
from itertools import chain
from math import inf
from typing import NamedTuple

from forwarding.api.label_ranges import LabelRange
from ldp.labels.allocator import REST_SECONDS, Allocator
from ldp.session_api import Session


class _Hold(NamedTuple):
    until: float
    labels: Sequence[int]


class Holders:
    """Holds a peer's labels after its session, until it must have dropped them or shows that it has."""

    def __init__(self, allocator: Allocator) -> None:
        self._allocator = allocator
        self.seconds: Mapping[str, int] = {}  # For how long each peer may go on after we do. Replaced, never changed.
        self.deadline = inf
        self._present: set[str] = set()
        self._holds: dict[str, list[_Hold]] = {}

    def held(self) -> Iterator[Sequence[int]]:
        return iter({id(hold.labels): hold.labels for hold in chain(*self._holds.values())}.values())

    def restore(self, ranges: Iterable[LabelRange], seconds: Mapping[str, int], now: float) -> None:
        """Start with the peers of an earlier process, any of which may have any label that it claimed."""
        labels = array("I", chain.from_iterable(range(first, last + 1) for first, last in ranges))
        self.seconds = seconds
        for name, each in seconds.items():
            self._set(name, [_Hold(now + each, labels)])

    def session_started(self, name: str, session: Session, now: float) -> None:
        self._present.add(name)
        if session.keeps_seconds > self.seconds.get(name, 0):
            self.seconds = {**self.seconds, name: session.keeps_seconds}
        if not session.kept_labels:
            self.release(name, now)

    def release(self, name: str, now: float) -> None:
        """Note that a peer has dropped the labels of its earlier sessions."""
        holds = self._holds.get(name, [])
        self._set(name, [hold._replace(until=min(hold.until, now + REST_SECONDS)) for hold in holds])

    def session_ended(self, name: str, labels: Iterable[int], until: float) -> None:
        self._present.discard(name)
        latest = _Hold(until, array("I", labels))
        # Without the labels that it has again, or each flap of a session would add a copy of the table.
        older = [
            hold if hold.until > until else hold._replace(labels=array("I", set(hold.labels).difference(latest.labels)))
            for hold in self._holds.get(name, ())
        ]
        self._set(name, [*(hold for hold in older if hold.labels), latest])

    def advance(self, now: float) -> None:
        """End the holds whose time is up."""
        if now >= self.deadline:
            holds, self._holds, self.deadline = self._holds, {}, inf
            for name, its in holds.items():
                self._set(name, [hold for hold in its if hold.until > now])
            self.seconds = {
                name: each for name, each in self.seconds.items() if name in self._present or name in self._holds
            }
            self._allocator.free()

    def _set(self, name: str, holds: list[_Hold]) -> None:
        if holds:
            self._holds[name] = holds
            self.deadline = min(self.deadline, *(hold.until for hold in holds))
