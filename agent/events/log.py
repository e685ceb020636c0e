"""The log of YANG notifications, which each subscriber reads at its own pace."""

from __future__ import annotations

import asyncio
import math
import sys
import time
from bisect import bisect_right
from collections import deque
from collections.abc import Callable, Sequence
from datetime import UTC, datetime
from itertools import count
from pathlib import Path
from typing import Any, NamedTuple

from agent.datastore.tree import Tree
from agent.errors import DataError, Kind
from agent.events.file import EventFile


class Event(NamedTuple):
    notification: str
    time_ns: int
    body: Tree


class _Batch(NamedTuple):
    """Events that were logged together. Each is stamped a nanosecond after the one before."""

    first: int  # the sequence number of the first, within its lane
    time_ns: int
    order: int  # among the batches of all lanes
    items: Sequence[Any]
    render: Callable[[Any], Tree]


def _identity(body: Tree) -> Tree:
    return body


def timestamp(time_ns: int) -> str:
    """In the form of RFC 3339, exact to the nanosecond."""
    seconds, fraction = divmod(time_ns, 10**9)
    return f"{datetime.fromtimestamp(seconds, UTC):%Y-%m-%dT%H:%M:%S}.{fraction:09}Z"


class Lane:
    """The latest events of one notification. Each has its own limit, so a flood of one kind pushes out no other."""

    def __init__(self, notification: str, started_ns: int, complete_since_ns: int) -> None:
        self.notification, self.started_ns = notification, started_ns
        self.file: EventFile | None = None
        self.restored = 0  # how many of the events came from the file
        self.bulk = False
        self.oldest = 0  # the sequence number of the first that is kept
        self.end = 0  # and that of the next to come
        self.complete_since_ns = complete_since_ns  # no event stamped at or after this is missing
        self._last_ns = 0
        self._batches: deque[_Batch] = deque()
        self.readers: set[Callable[[], None]] = set()

    def append(self, items: Sequence[Any], render: Callable[[Any], Tree], time_ns: int, order: int) -> int:
        """Log an event for each item, and return the stamp of the first."""
        # A store that is keyed by time would overwrite one event with another of the same stamp.
        time_ns = max(time_ns, self._last_ns + 1)
        self._batches.append(_Batch(self.end, time_ns, order, items, render))
        self._last_ns = time_ns + len(items) - 1
        self.end += len(items)
        for wake in self.readers:
            wake()
        return time_ns

    def restore(self, file: EventFile) -> None:
        """Begin with the events that earlier agents logged."""
        self.file, self.started_ns, self.complete_since_ns = file, file.started_ns, file.complete_since_ns
        for record in file.records:
            # Among the lanes these come in the order of their stamps, and before all that this agent logs.
            self.append((record.event,), _identity, record.time_ns, order=record.time_ns - sys.maxsize)
        self.restored = self.end

    def trim(self, size: int) -> None:
        """Drop all but the latest `size` events."""
        if self.end - self.oldest <= size:
            return
        self.oldest = self.end - size
        last_dropped = self.batch(self.oldest - 1)
        self.complete_since_ns = last_dropped.time_ns + self.oldest - last_dropped.first
        while self._batches[0].first + len(self._batches[0].items) <= self.oldest:
            self._batches.popleft()

    def batch(self, sequence: int) -> _Batch:
        """The batch that holds an event."""
        for likely in (self._batches[-1], self._batches[0]):
            if likely.first <= sequence < likely.first + len(likely.items):
                return likely
        return self._batches[bisect_right(self._batches, sequence, key=lambda batch: batch.first) - 1]

    def require_complete(self, start_ns: int) -> None:
        """Raise DataError if an event stamped at or after a time may be missing."""
        if max(start_ns, 0) < self.complete_since_ns:
            cause = "the log has dropped" if self.oldest or self.restored else "the agent has restarted and lacks"
            reason = f"{cause} the events before {timestamp(self.complete_since_ns)}; start from there"
            raise DataError(f"{reason}, and read the state again", f"/{self.notification}", Kind.RESOURCE_EXHAUSTED)

    def first_since(self, time_ns: int) -> int:
        """The sequence number of the first event stamped at or after a time."""
        index = bisect_right(self._batches, time_ns, key=lambda batch: batch.time_ns)
        # A replay from the log's start includes what other processes kept while the agent was away.
        if not index or time_ns <= self.complete_since_ns:
            return self.oldest
        batch = self._batches[index - 1]
        return max(self.oldest, batch.first + min(time_ns - batch.time_ns, len(batch.items)))


class EventLog:
    """The events of every notification, each in a lane of its own."""

    def __init__(
        self, size: int = sys.maxsize, rate: float = math.inf, *, restarted: bool = False, directory: Path | None = None
    ) -> None:
        """With `restarted`, there may have been events before this log began. `directory` is for `keep_on_disk`."""
        self._directory = directory
        self.size = size  # of each lane
        self.rate = rate  # events a second, of one notification to one subscriber
        self.started_ns = time.time_ns()
        self._complete_since_ns = self.started_ns if restarted else 0
        self.lanes: dict[str, Lane] = {}
        self._order = count()

    def configure(self, size: int, rate: float) -> None:
        self.size, self.rate = size, rate
        for lane in self.lanes.values():
            lane.trim(size)
            for wake in lane.readers:
                wake()

    def lane(self, notification: str) -> Lane:
        if notification not in self.lanes:
            self.lanes[notification] = Lane(notification, self.started_ns, self._complete_since_ns)
        return self.lanes[notification]

    def keep_on_disk(self, notification: str) -> tuple[EventFile, bool]:
        """Restore a lane from its file, before its first event. Returns the file, and whether it tells all that earlier
        agents last logged. Models use it through Transitions."""
        lane = self.lane(notification)
        assert self._directory
        assert not lane.file
        file = EventFile(
            self._directory / f"{notification.replace(':', '.')}.log", lane.started_ns, lane.complete_since_ns
        )
        knows_past = file.load() or not file.complete_since_ns
        lane.restore(file)
        return file, knows_past

    async def run(self) -> None:
        """Look after the files."""
        await asyncio.gather(*(lane.file.run() for lane in self.lanes.values() if lane.file))

    def emit(self, notification: str, body: Tree, time_ns: int | None = None) -> int:
        """Log one event, and return its stamp."""
        return self._append(self.lane(notification), (body,), _identity, time_ns)

    def emit_many(
        self, notification: str, items: Sequence[Any], render: Callable[[Any], Tree], time_ns: int | None = None
    ) -> None:
        self.lane(notification).bulk = True
        if len(items):
            self._append(self.lane(notification), items, render, time_ns)

    def _append(self, lane: Lane, items: Sequence[Any], render: Callable[[Any], Tree], time_ns: int | None) -> int:
        stamp = lane.append(items, render, time.time_ns() if time_ns is None else time_ns, next(self._order))
        lane.trim(self.size)
        return stamp


class _LanePosition:
    """A reader's position in one lane, and its token bucket, which holds one second's worth."""

    def __init__(self, lane: Lane, position: int) -> None:
        self.lane = lane
        self.position = position
        self.tokens_used_until = -math.inf


class EventReader:
    """One subscriber's place in the log.

    It reads from now on or, with `start_ns`, from the past; `end_ns` is the first stamp that is not wanted.
    """

    def __init__(
        self,
        log: EventLog,
        notifications: Sequence[str],
        wake: Callable[[], None],
        start_ns: int | None = None,
        end_ns: float = math.inf,
    ) -> None:
        self._log, self._wake, self._end_ns = log, wake, end_ns
        lanes = list(map(log.lane, notifications))
        if lanes and start_ns is not None:
            max(lanes, key=lambda lane: lane.complete_since_ns).require_complete(start_ns)
        self._places = [
            _LanePosition(lane, lane.end if start_ns is None else lane.first_since(start_ns)) for lane in lanes
        ]
        for place in self._places:
            place.lane.readers.add(wake)

    def close(self) -> None:
        for place in self._places:
            place.lane.readers.discard(self._wake)

    def due_at(self) -> float:
        """When `take` will next give an event, as things stand: infinity if none waits."""
        return min((self._allowed_at(place) for place, _ in self._waiting()), default=math.inf)

    def take(self, now: float, *, bulk: bool = True) -> Event | None:
        """The oldest event that the rate limit lets through, but one from `emit` before any from `emit_many`.

        Raises DataError if the log has dropped an event that was not yet read.
        """
        best: tuple[tuple[int, int], _LanePosition, _Batch] | None = None
        for place, batch in self._waiting():
            rank = place.lane.bulk, batch.order
            if self._allowed_at(place) <= now and (bulk or not rank[0]) and (best is None or rank < best[0]):
                best = rank, place, batch
        if best is None:
            return None
        _, place, batch = best
        index = place.position - batch.first
        place.position += 1
        place.tokens_used_until = max(place.tokens_used_until, now) + 1 / self._log.rate
        return Event(place.lane.notification, batch.time_ns + index, batch.render(batch.items[index]))

    def _allowed_at(self, place: _LanePosition) -> float:
        """When the rate limit next lets an event through."""
        return place.tokens_used_until + 1 / self._log.rate - 1 - 1e-9

    def _waiting(self) -> list[tuple[_LanePosition, _Batch]]:
        """The lanes that have an unread event, each with the batch that holds it."""
        waiting = []
        for place in self._places:
            lane = place.lane
            if place.position < lane.oldest:
                reason = (
                    f"this subscription fell behind, and {lane.oldest - place.position} events left the log unread; "
                    "subscribe again and read the state, and consider a higher rate-limit or log-size under "
                    "/lsrd-system:system/events"
                )
                raise DataError(reason, f"/{lane.notification}", Kind.RESOURCE_EXHAUSTED)
            if place.position < lane.end:
                batch = lane.batch(place.position)
                if batch.time_ns + place.position - batch.first < self._end_ns:
                    waiting.append((place, batch))
        return waiting
