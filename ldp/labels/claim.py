"""The labels that LDP claims. Nothing static gets one, and after a restart neither does another FEC."""

import heapq
from collections.abc import Sequence
from math import inf

from forwarding.api import FIRST_LABEL, label_ranges
from forwarding.api.label_ranges import LabelRange
from ldp.labels.allocator import Allocator
from ldp.labels.lib import Lib

_FEWEST_AHEAD = 64
_PAUSE_SECONDS = 0.25  # Between readings of every binding, while releases keep coming.


class Claim:
    """Publishes ranges that cover every label in use.

    Each change costs a write to disk, so they also cover labels that are next to be taken, and some that have been
    freed. Outside the pool they are exact, since something static may be waiting.
    """

    def __init__(self, lib: Lib, allocator: Allocator) -> None:
        self._allocator, self._claimed = allocator, lib.bindings.claimed
        self._pool_changes = 0  # That they follow.
        self._taken = 0  # How many labels this process has taken.
        self._leaving = False  # Whether any of them is no longer in the pool.
        self._may_shrink_at: list[float] = []  # A heap.
        self._paused_until = -inf
        allocator.on_freed = self._freed

    @property
    def deadline(self) -> float:
        return max(self._may_shrink_at[0], self._paused_until) if self._may_shrink_at else inf

    def update(self, now: float) -> None:
        """Call it before any peer hears of the labels that have been taken."""
        allocator, claimed = self._allocator, self._claimed.value
        taken, allocator.taken = allocator.taken, []
        self._taken += label_ranges.size(taken)
        if allocator.pool_changes != self._pool_changes or now >= self.deadline:
            self._start_over(now)
        elif not all(label_ranges.contains(claimed, *run) for run in taken):
            self._publish([*claimed, *taken])
            if label_ranges.size(self._claimed.value) > allocator.in_pool.count(1) // 2:  # A restart needs the rest.
                self._start_over(now)

    def _freed(self, labels: Sequence[int] | None, at: float) -> None:
        """Labels that are not named are many, such as those from before a restart."""
        in_pool = self._allocator.in_pool
        any_leaving = self._leaving or self._allocator.pool_changes != self._pool_changes
        if labels is None or (any_leaving and any(label >= FIRST_LABEL and not in_pool[label] for label in labels)):
            heapq.heappush(self._may_shrink_at, at)

    def _start_over(self, now: float) -> None:
        allocator = self._allocator
        in_use, self._pool_changes = allocator.in_use(now), allocator.pool_changes
        self._leaving = any(allocator.in_pool.find(0, first, last + 1) >= 0 for first, last in in_use)
        self._may_shrink_at = sorted(at for at in self._may_shrink_at if at > now)
        self._paused_until = now + _PAUSE_SECONDS
        self._publish(in_use)

    def _publish(self, ranges: list[LabelRange]) -> None:
        count = min(max(self._taken, _FEWEST_AHEAD), self._allocator.free_count // 4)
        self._claimed.value = label_ranges.merged([*ranges, *self._allocator.ahead(count)])
