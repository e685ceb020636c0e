"""Allocates labels from the pool.

A cursor moves through the pool, so that a label stays unused as long as possible. When the cursor wraps, the labels
that nobody holds any more are collected. As none is returned one by one, none can leak.
"""

from array import array
from collections import deque
from collections.abc import Callable, Iterable, Iterator, Sequence
from itertools import chain, repeat
from math import inf

from forwarding.api import FIRST_LABEL, LAST_LABEL
from forwarding.api.label_ranges import LabelRange

REST_SECONDS = 2.0  # After a peer has let go of a label, for its data plane to follow and its packets to drain.

_SIZE = LAST_LABEL + 1
_COLLECTION_INTERVAL = 0.25  # A collection reads every binding, so a nearly empty pool must not cause one per label.


class Allocator:
    """Knows which labels of the pool are free."""

    def __init__(self, held: Callable[[], Iterable[Iterable[int]]]) -> None:
        """`held` gives the labels that are bound, or that a peer has yet to release."""
        self._held = held
        self.in_pool = bytearray(_SIZE)  # 1 for each label that LDP may bind
        self._free = bytearray(_SIZE)
        self._cursor = 0
        self._delayed: dict[float, deque[tuple[float, array[int]]]] = {}  # By length of delay, so each is sorted.
        self._collect_after = -inf
        self._any_freed = False
        self.pool_changes = 0
        self.on_freed: Callable[[Sequence[int] | None, float], None] = lambda *_: None  # Which if known, and when.
        self.taken: list[LabelRange] = []  # Since its reader last emptied it.

    def set_pool(self, ranges: Iterable[tuple[int, int]], excluded: Iterable[int], now: float) -> bool:
        """Replace the pool, and return whether that changed it."""
        pool = bytearray(_SIZE)
        for first, last in ranges:
            pool[first : last + 1] = b"\1" * (last + 1 - first)
        _clear(pool, excluded)
        if pool == self.in_pool:
            return False
        self.in_pool = pool
        self.pool_changes += 1
        self.collect(now)
        return True

    def continue_after(self, label: int) -> None:
        """Put the cursor after this label."""
        self._cursor = label + 1

    def take(self, count: int, now: float) -> list[int]:
        """Up to `count` labels. The caller must hold them before it asks again."""
        labels = self._take_ahead(count)
        if len(labels) < count:
            self._cursor = 0
            if now >= self.next_collection:
                self.collect(now)
                _clear(self._free, labels)
            labels += self._take_ahead(count - len(labels))
        return labels

    def free(
        self, labels: Iterable[int] | None = None, now: float = 0, reuse_after_seconds: float = 0, *, rest: bool = False
    ) -> None:
        """Note that some labels may have become free. Those named are not reused until these seconds have passed.

        With `rest`, packets may still arrive with them for REST_SECONDS.
        """
        self._any_freed = True
        named = None if labels is None else array("I", filter(_SIZE.__gt__, labels))
        rest_seconds = REST_SECONDS if rest else 0
        self.on_freed(named, now + rest_seconds)
        if named and (delays := {rest_seconds, reuse_after_seconds} - {0}):
            self._expire_delays(now)
            for seconds in delays:
                self._delayed.setdefault(seconds, deque()).append((now + seconds, named))

    def in_use(self, now: float) -> list[LabelRange]:
        """The labels that packets may still arrive with: those that are held or rest, in the pool or not."""
        self._expire_delays(now)
        unused = bytearray(b"\1") * _SIZE
        for labels in chain(self._held(), (labels for _, labels in self._delayed.get(REST_SECONDS, ()))):
            _clear(unused, labels)
        return list(_runs(unused, 0, FIRST_LABEL))

    @property
    def free_count(self) -> int:
        return self._free.count(1)

    def ahead(self, count: int) -> list[LabelRange]:
        """Up to `count` free labels at or after the cursor, which are the next to be taken."""
        return list(_runs(self._free, 1, self._cursor, count))

    @property
    def next_collection(self) -> float:
        """When a collection could find more labels."""
        first_expiry = min((queue[0][0] for queue in self._delayed.values()), default=inf)
        return self._collect_after if self._any_freed else max(self._collect_after, first_expiry)

    def collect(self, now: float) -> int:
        """Find the free labels anew, and return how many there are."""
        self._expire_delays(now)
        self._free = self.in_pool.copy()
        for labels in self._held():
            _clear(self._free, labels)
        for queue in self._delayed.values():
            for _, labels in queue:
                _clear(self._free, labels)
        self._collect_after, self._any_freed = now + _COLLECTION_INTERVAL, False
        return self.free_count

    def _expire_delays(self, now: float) -> None:
        for queue in self._delayed.values():
            while queue and queue[0][0] <= now:
                queue.popleft()
        self._delayed = {seconds: queue for seconds, queue in self._delayed.items() if queue}

    def _take_ahead(self, count: int) -> list[int]:
        labels: list[int] = []
        for first, last in self.ahead(count):
            self._cursor = end = last + 1
            self._free[first:end] = bytes(end - first)
            self.taken.append((first, last))
            labels += range(first, end)
        return labels


def _runs(flags: bytearray, flag: int, start: int, most: int = _SIZE) -> Iterator[LabelRange]:
    """The ranges of labels from `start` on that have this flag, up to `most` labels in all."""
    while most > 0 and (first := flags.find(flag, start)) >= 0:
        limit = min(first + most, _SIZE)
        end = flags.find(1 - flag, first, limit)
        start = limit if end < 0 else end
        yield first, start - 1
        most -= start - first


def _clear(flags: bytearray, labels: Iterable[int]) -> None:
    deque(map(flags.__setitem__, labels, repeat(0)), maxlen=0)
