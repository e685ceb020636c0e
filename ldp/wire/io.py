"""The interfaces through which the protocol core uses time and sockets. `linux` implements them, as do the tests."""

from collections.abc import Callable
from typing import NamedTuple, Protocol

from ldp.api import Endpoints

MAX_TTL = 255
PROBE_SECONDS = 4


class Cancellable(Protocol):
    def cancel(self) -> None: ...


class Clock(Protocol):
    """Tells the time, and schedules calls."""

    def now(self) -> float:
        """Monotonic seconds."""

    def wall_ns(self) -> int: ...

    def call_at(self, when: float, action: Callable[[], None]) -> Cancellable: ...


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

    def lost(self, why: str) -> None:
        """The connection has failed, or the peer has closed it."""


class Connection(Protocol):
    """An established TCP connection."""

    endpoints: Endpoints
    key: bytes | None  # The TCP-MD5 key that has signed it since its handshake, or has since replaced that one.
    syn_ttl: int | None  # Known for an accepted connection.
    on_answered: Callable[[], None]  # Called if, after `close`, the peer has read all and closes its end too.

    @property
    def backlog(self) -> int:
        """Bytes written that the kernel has not yet taken."""

    @property
    def unanswered_seconds(self) -> float:
        """For how long the peer's TCP has been silent, if a segment or a probe of ours is overdue. Otherwise 0."""

    def start(self, reader: Reader) -> None:
        """Nothing is read before this."""

    def peek(self) -> bytes | None:
        """The start of the unread input: None if there is none yet, and empty if the connection is closed."""

    def set_probing(self, probing: bool) -> None:
        """Turn TCP keepalive probes on or off. They go after every PROBE_SECONDS of silence."""

    def write(self, data: bytes) -> None: ...

    def pause(self, paused: bool) -> None:
        """Stop or resume reading."""

    def set_key(self, key: bytes) -> None: ...

    def set_minimum_ttl(self, ttl: int) -> None:
        """0 accepts any."""

    def close(self, retry_seconds: float = 0) -> None:
        """Give what was written a moment to arrive, then close. The reader hears no more.

        While the peer does not answer, go on trying for `retry_seconds`. A later call replaces that time.
        """

    def abort(self) -> None:
        """Close at once."""


class Network(Protocol):
    """Opens sockets and sends hellos. Methods raise OSError."""

    def listen(self, version: int, wanted: bool) -> None:
        """Open or close the TCP listener and the socket for targeted hellos of one IP version."""

    def open_path(self, path: HelloPath) -> None:
        """Open the socket for one path's hellos, unless it is open."""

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


def other_version(version: int) -> int:
    return 6 if version == 4 else 4


def ip_version(address: str) -> int:
    return 6 if ":" in address else 4
