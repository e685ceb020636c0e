"""Remembers why hellos were discarded, within bounds that a flood cannot break."""

import logging
from collections import Counter

from ldp.api import AdjacencyKey, Discard
from ldp.wire.context import Context
from ldp.wire.timers import RateLimit, Timer

log = logging.getLogger(__name__)

MAX_SOURCES = 256
FORGET_SECONDS = 120


class DiscardError(Exception):
    """A hello must be discarded. `reason` is one of lsrd-ldp's discard-reason values."""

    def __init__(self, reason: str, detail: str) -> None:
        super().__init__(detail)
        self.reason = reason


class Discards:
    """Counts discarded hellos by reason, and publishes the latest reason for each source."""

    def __init__(self, context: Context) -> None:
        self.totals: Counter[str] = Counter()
        self._clock = context.clock
        self._table = context.tables.discards
        self._timers: dict[AdjacencyKey, Timer] = {}
        self._update_limit = RateLimit(self._clock, count=50, seconds=1)
        self._log_limit = RateLimit(self._clock, count=10, seconds=10)

    def record(self, key: AdjacencyKey, error: DiscardError, lsr_id: str | None) -> None:
        self.totals[error.reason] += 1
        known = self._table.get(key)
        if known and (known.reason, known.detail, known.lsr_id) == (error.reason, str(error), lsr_id):
            self._timers[key].start(FORGET_SECONDS)
        elif self._update_limit.allows():
            if not known:
                if len(self._timers) >= MAX_SOURCES:
                    self.forget(next(iter(self._timers)))
                self._timers[key] = Timer(self._clock, lambda: self.forget(key))
            self._timers[key].start(FORGET_SECONDS)
            self._table.set(key, Discard(error.reason, str(error), lsr_id, self._clock.wall_ns()))
            if self._log_limit.allows():
                log.warning("discarding hellos from %s (%s): %s", key.address, key.interface or "targeted", error)

    def forget(self, key: AdjacencyKey) -> None:
        if timer := self._timers.pop(key, None):
            timer.stop()
            self._table.delete(key)
