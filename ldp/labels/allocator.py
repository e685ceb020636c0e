"""Allocates labels from the pool.

A cursor moves through the pool, so that a label stays unused as long as possible. When the cursor wraps, the labels
that nobody holds any more are collected. As none is returned one by one, none can leak.
"""

from array import array
from collections import deque
from collections.abc import Callable, Iterable
from itertools import repeat
from math import inf

from forwarding.api import LAST_LABEL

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

    def set_pool(self, ranges: Iterable[tuple[int, int]], excluded: Iterable[int], now: float) -> bool:
        """Replace the pool, and return whether that changed it."""
        pool = bytearray(_SIZE)
        for first, last in ranges:
            pool[first : last + 1] = b"\1" * (last + 1 - first)
        _clear(pool, excluded)
        if pool == self.in_pool:
            return False
        self.in_pool = pool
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

    def free(self, labels: Iterable[int] = (), now: float = 0, reuse_after_seconds: float = 0) -> None:
        """Note that some labels may have become free. Those named are not reused for `reuse_after_seconds`."""
        self._any_freed = True
        if reuse_after_seconds and (delayed := array("I", filter(_SIZE.__gt__, labels))):
            self._expire_delays(now)
            self._delayed.setdefault(reuse_after_seconds, deque()).append((now + reuse_after_seconds, delayed))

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
        return self._free.count(1)

    def _expire_delays(self, now: float) -> None:
        for queue in self._delayed.values():
            while queue and queue[0][0] <= now:
                queue.popleft()
        self._delayed = {seconds: queue for seconds, queue in self._delayed.items() if queue}

    def _take_ahead(self, count: int) -> list[int]:
        """Up to `count` free labels at or after the cursor."""
        labels: list[int] = []
        while len(labels) < count and (first := self._free.find(1, self._cursor)) >= 0:
            limit = min(first + count - len(labels), _SIZE)
            end = self._free.find(0, first, limit)
            self._cursor = end = limit if end < 0 else end
            self._free[first:end] = bytes(end - first)
            labels += range(first, end)
        return labels


def _clear(flags: bytearray, labels: Iterable[int]) -> None:
    deque(map(flags.__setitem__, labels, repeat(0)), maxlen=0)
