"""The peers that may send with our labels, and the labels of those whose session has ended.

A peer does not stop when we end a session. It may hang, or have crashed and left its data plane, or help us to restart.
"""

from array import array
from collections.abc import Iterable, Iterator, Mapping, Sequence
from itertools import chain
from math import inf
from typing import NamedTuple

from forwarding.api import label_ranges
from forwarding.api.label_ranges import LabelRange
from forwarding.api.label_record import Holding, Record
from ipc.settings import DEFAULT_WATCHDOG_SECONDS
from ldp.labels.allocator import Allocator

_RESTART_SECONDS = 30  # That a process may need to come back once the watchdog has ended it.


def expiry_seconds(watchdog_seconds: float = DEFAULT_WATCHDOG_SECONDS) -> float:
    """How long lsrd's data plane goes on using its peers' labels while a process hangs, without graceful restart."""
    return watchdog_seconds + _RESTART_SECONDS


class _Hold(NamedTuple):
    until: float
    seconds: int  # All of its time, which a restart begins again.
    labels: Sequence[int]
    ranges: tuple[LabelRange, ...]  # That cover them.


class Holders:
    """Holds a peer's labels after its session, until it must have dropped them."""

    def __init__(self, allocator: Allocator) -> None:
        self._allocator = allocator
        self.present: Mapping[str, int] = {}  # The seconds for which each may outlast its session. Only ever replaced.
        self.deadline = inf
        self._holds: dict[str, list[_Hold]] = {}
        self._earlier: tuple[Holding, ...] | None = None

    def held(self) -> Iterator[Sequence[int]]:
        return iter({id(hold.labels): hold.labels for hold in chain(*self._holds.values())}.values())

    @property
    def earlier(self) -> tuple[Holding, ...]:
        """The holds, as they are recorded."""
        if self._earlier is None:
            peers: dict[tuple[LabelRange, ...], dict[str, int]] = {}
            for name, holds in self._holds.items():
                for hold in holds:
                    peers.setdefault(hold.ranges, {})[name] = hold.seconds
            self._earlier = tuple(Holding(*each) for each in peers.items())
        return self._earlier

    def restore(self, record: Record, now: float) -> None:
        """Start with the peers of an earlier process."""
        for holding in (*record.earlier, record):
            ranges = label_ranges.within(holding.ranges, record.ranges) if holding.peers else ()
            labels = array("I", label_ranges.labels(ranges))
            for name, seconds in holding.peers.items():
                # One that still had a session may have had the whole claim.
                others = [] if holding is record else self._holds.get(name, [])
                self._set(name, [*others, _Hold(now + seconds, seconds, labels, ranges)])

    def session_started(self, name: str, seconds: int) -> None:
        self.present = {**self.present, name: seconds}

    def session_ended(self, name: str, labels: Iterable[int], claimed: tuple[LabelRange, ...], now: float) -> None:
        seconds = self.present[name]
        self.present = {other: its for other, its in self.present.items() if other != name}
        latest = _Hold(now + seconds, seconds, array("I", labels), claimed)
        # Without the labels that it has again, or each flap of a session would add a copy of the table.
        older = [
            hold._replace(labels=array("I", set(hold.labels).difference(latest.labels)))
            if hold.until <= latest.until
            else hold
            for hold in self._holds.get(name, ())
        ]
        self._set(name, [*(hold for hold in older if hold.labels), latest])

    def release(self, name: str, at: float) -> None:
        """Note that a peer will have stopped using the labels of its earlier sessions by this time."""
        self._set(name, [hold._replace(until=min(hold.until, at)) for hold in self._holds.get(name, ())])

    def advance(self, now: float) -> None:
        """End the holds whose time is up."""
        if now >= self.deadline:
            holds, self._holds, self._earlier, self.deadline = self._holds, {}, None, inf
            for name, its in holds.items():
                self._set(name, [hold for hold in its if hold.until > now])
            self._allocator.free()

    def _set(self, name: str, holds: list[_Hold]) -> None:
        if holds:
            self._holds[name], self._earlier = holds, None
            self.deadline = min(self.deadline, *(hold.until for hold in holds))
