"""How long a source must wait after failed logins. Time is an argument."""

from collections.abc import Hashable

LONGEST_WAIT_SECONDS = 60
FORGET_SECONDS = 600
MAX_SOURCES = 10_000


class Throttle:
    """Counts failures by source. After `free` of them a source waits one second, and twice as long after each more."""

    def __init__(self, free: int) -> None:
        self._free = free
        self._failures: dict[Hashable, tuple[int, float]] = {}  # count and time of the last; the oldest comes first

    def wait_seconds(self, source: Hashable, now: float) -> float:
        count, last = self._failures.get(source, (0, now))
        if count < self._free:
            return 0
        return max(0, last + min(1 << min(count - self._free, 16), LONGEST_WAIT_SECONDS) - now)

    def failed(self, source: Hashable, now: float) -> None:
        count, last = self._failures.pop(source, (0, now))
        self._failures[source] = (count + 1 if now - last < FORGET_SECONDS else 1, now)
        if len(self._failures) > MAX_SOURCES:
            del self._failures[next(iter(self._failures))]
