"""All that the protocol core knows of time and sockets. The process supplies real ones, and tests supply fakes."""

from collections.abc import Callable
from typing import NamedTuple, Protocol

from ldp.api import Endpoints


class Cancellable(Protocol):
    def cancel(self) -> None: ...


class Clock(Protocol):
    def now(self) -> float:
        """Monotonic seconds."""

    def wall_ns(self) -> int: ...

    def call_at(self, when: float, action: Callable[[], None]) -> Cancellable: ...


class Timer:
    """A deadline that is cheap to push back, as every hello and every PDU does."""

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

    def hasten(self, seconds: float) -> None:
        """Expire within `seconds` at the latest."""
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


class Throttle:
    """Allows so many of something in each period."""

    def __init__(self, clock: Clock, count: int, seconds: float) -> None:
        self._clock, self._count, self._seconds = clock, count, seconds
        self._left, self._renews_at = 0, float("-inf")

    def allows(self) -> bool:
        now = self._clock.now()
        if now >= self._renews_at:
            self._left, self._renews_at = self._count, now + self._seconds
        self._left -= 1
        return self._left >= 0


class HelloPath(NamedTuple):
    """Where hellos go: to all routers on an interface or, with an index of 0, to one target."""

    ifindex: int
    source: str
    destination: str


class Datagram(NamedTuple):
    data: bytes
    source: str
    destination: str
    ifindex: int
    ttl: int


class Reader(Protocol):
    """The user of a connection. It is called from the event loop only, never from within a call of its own."""

    def received(self, data: bytes) -> None: ...

    def drained(self) -> None:
        """The backlog has gone."""

    def lost(self, why: str) -> None: ...


class Connection(Protocol):
    endpoints: Endpoints
    key: bytes | None  # The TCP-MD5 key that has signed it since its handshake, or has since replaced that one.
    syn_ttl: int | None  # Known for an accepted connection.

    @property
    def backlog(self) -> int:
        """Bytes written that the kernel has not yet taken."""

    @property
    def retransmissions(self) -> int:
        """How often in a row TCP has sent its oldest segment again without an acknowledgement."""

    def start(self, reader: Reader) -> None:
        """Nothing is read before this."""

    def write(self, data: bytes) -> None: ...

    def pause(self, paused: bool) -> None:
        """Stop or resume reading."""

    def set_key(self, key: bytes) -> None: ...

    def set_minimum_ttl(self, ttl: int) -> None:
        """0 accepts any."""

    def close(self) -> None:
        """Give what was written a moment to arrive, then close. The reader hears no more."""

    def abort(self) -> None: ...


class Network(Protocol):
    """Methods raise OSError."""

    def listen(self, version: int, wanted: bool) -> None:
        """Open or close the TCP listener and the socket for targeted hellos of one IP version."""

    def open_path(self, path: HelloPath) -> None: ...

    def close_path(self, path: HelloPath) -> None: ...

    def send_hello(self, path: HelloPath, data: bytes) -> None: ...

    def set_listener_key(self, remote: str, key: bytes | None) -> None: ...

    def connect(
        self, local: str, remote: str, key: bytes | None, minimum_ttl: int, done: Callable[[Connection | OSError], None]
    ) -> Cancellable:
        """`done` is called later, from the event loop."""

    def check_route(self, local: str, remote: str) -> None:
        """Raise what `connect` would, without sending anything."""

    def signature_failures(self) -> int:
        """How many segments this host has dropped over a missing, unexpected or wrong TCP-MD5 signature."""


def ip_version(address: str) -> int:
    return 6 if ":" in address else 4
