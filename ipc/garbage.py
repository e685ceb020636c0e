"""Collects cyclic garbage in short pauses, however many objects a process holds.

A collection stops every thread, and takes half a second with 50,000 static LSPs. So a large number of survivors is
frozen, which takes them out of later collections. They are still freed when their last reference goes. Only cycles
among them need a full collection, which is rare and waits for bulk work to end.
"""

import gc
import math
import sys

TICK_SECONDS = 10
_COLLECT_AFTER_OBJECTS = 50_000  # bulk work makes many objects and few cycles
_COLLECT_AT_TICK_AFTER_OBJECTS = 1000
_FREEZE_FROM_OBJECTS = 20_000
_FULL_AFTER_GROWTH = 2
_FULL_AFTER_TICKS = 360
_MOST_TICKS_DEFERRED = 6


class Collector:
    """Directs the interpreter's collector. Once installed, it must be told to `tick` every TICK_SECONDS."""

    def __init__(self) -> None:
        self._least_blocks = 0  # the fewest in use since the last full collection
        self._ticks = 0
        self._busy = False  # objects have been frozen since the last tick
        self._full_at = math.inf  # the tick at which a full collection is due at the latest

    def install(self) -> None:
        """Begin, with all that was imported frozen."""
        gc.freeze()
        gc.enable()
        gc.set_threshold(_COLLECT_AFTER_OBJECTS, 10, 10)
        gc.callbacks.append(self._freeze_if_many)

    def set_baseline(self) -> None:
        """Take all that is frozen as being in use, as that is which start-up made."""
        self._least_blocks, self._full_at = sys.getallocatedblocks(), math.inf

    def tick(self) -> None:
        """Collect the garbage that a quiet process would otherwise keep for hours."""
        self._ticks += 1
        if self._full_at != math.inf:
            blocks = sys.getallocatedblocks()
            self._least_blocks = min(self._least_blocks, blocks)
            if blocks >= _FULL_AFTER_GROWTH * self._least_blocks:
                self._full_at = min(self._full_at, self._ticks)
        young, *older = gc.get_count()
        if self._ticks >= self._full_at + (_MOST_TICKS_DEFERRED if self._busy else 0):
            gc.unfreeze()
            gc.collect()
            self.set_baseline()
        elif young > _COLLECT_AT_TICK_AFTER_OBJECTS or any(older):
            gc.collect()
        self._busy = False  # what a tick itself freezes is no sign of work

    def _freeze_if_many(self, phase: str, _: object) -> None:
        if phase == "stop" and _count_unfrozen() >= _FREEZE_FROM_OBJECTS:
            gc.freeze()
            self._busy = True
            self._full_at = min(self._full_at, self._ticks + _FULL_AFTER_TICKS)


def _count_unfrozen() -> int:
    """`len(gc.get_objects())` in one step, so that no other thread runs while the list exists.

    The list refers to any tuple that a thread is still filling, which then could not grow: a SystemError.
    """
    return sum(map(len, map(gc.get_objects, [None])))
