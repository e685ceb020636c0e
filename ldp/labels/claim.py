"""The labels that LDP claims. Nothing static gets one, and after a restart neither does another FEC."""

from math import inf

from forwarding.api import label_ranges
from forwarding.api.label_ranges import LabelRange
from ldp.labels.allocator import Allocator
from ldp.labels.lib import Lib

_FEWEST_AHEAD = 256


class Claim:
    """Publishes ranges that cover every label in use.

    Each change costs a write to disk, so they also cover labels that are next to be taken, and some that have been
    freed. Outside the pool they are exact, since something static may be waiting.
    """

    def __init__(self, lib: Lib, allocator: Allocator) -> None:
        self._lib, self._allocator, self._claimed = lib, allocator, lib.bindings.claimed
        self._exact_at = 0  # The collection after which they were last worked out.
        self._leaving = False  # Whether any of them is no longer in the pool.

    @property
    def deadline(self) -> float:
        return self._allocator.next_collection if self._leaving else inf

    def update(self, now: float) -> None:
        """Call it before any peer hears of the labels that have been taken."""
        allocator, claimed = self._allocator, self._claimed.value
        taken, allocator.taken = allocator.taken, []
        if now >= self.deadline:
            allocator.collect(now)
        if allocator.collections != self._exact_at:
            self._start_over(now)
        elif not all(label_ranges.contains(claimed, *run) for run in taken):
            self._publish([*claimed, *taken])
            if label_ranges.size(self._claimed.value) > allocator.in_pool.count(1) // 2:  # A restart needs the rest.
                self._start_over(now)

    def _start_over(self, now: float) -> None:
        allocator = self._allocator
        in_use, self._exact_at = allocator.in_use(now), allocator.collections
        self._leaving = any(allocator.in_pool.find(0, first, last + 1) >= 0 for first, last in in_use)
        self._publish(in_use)

    def _publish(self, ranges: list[LabelRange]) -> None:
        count = min(max(label_ranges.size(ranges), _FEWEST_AHEAD), self._allocator.free_count // 4)
        self._claimed.value = label_ranges.merged([*ranges, *self._allocator.ahead(count)])
