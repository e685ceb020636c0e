"""Timers and rate limits on an io.Clock."""

from collections.abc import Callable

from ldp.wire.io import Cancellable, Clock


class Timer:
    """Calls an action at a deadline. Moving the deadline later is cheap, since every hello and PDU does that."""

    def __init__(self, clock: Clock, action: Callable[[], None]) -> None:
        self._clock = clock
        self._action = action
        self._expires_at: float | None = None
        self._wakes_at = 0.0
        self._handle: Cancellable | None = None

    @property
    def running(self) -> bool:
        return self._expires_at is not None

    @property
    def remaining(self) -> float | None:
        return None if self._expires_at is None else max(self._expires_at - self._clock.now(), 0)

    def start(self, seconds: float) -> None:
        self._expires_at = self._clock.now() + seconds
        if self._handle is None or self._expires_at < self._wakes_at:
            self._arm(self._expires_at)

    def expire_within(self, seconds: float) -> None:
        """Start the timer, unless it is due sooner anyway."""
        remaining = self.remaining
        if remaining is None or seconds < remaining:
            self.start(seconds)

    def stop(self) -> None:
        if self._handle:
            self._handle.cancel()
        self._handle = self._expires_at = None

    def _arm(self, when: float) -> None:
        if self._handle:
            self._handle.cancel()
        self._wakes_at = when
        self._handle = self._clock.call_at(when, self._wake)

    def _wake(self) -> None:
        if self._expires_at is not None and self._expires_at > self._wakes_at:
            self._arm(self._expires_at)
        else:
            self.stop()
            self._action()


class RateLimit:
    """Allows `count` actions in each period of `seconds`."""

    def __init__(self, clock: Clock, count: int, seconds: float) -> None:
        self._clock, self._count, self._seconds = clock, count, seconds
        self._left, self._renews_at = 0, float("-inf")

    def allows(self) -> bool:
        """Count one action, and return whether it is within the limit."""
        now = self._clock.now()
        if now >= self._renews_at:
            self._left, self._renews_at = self._count, now + self._seconds
        self._left -= 1
        return self._left >= 0
