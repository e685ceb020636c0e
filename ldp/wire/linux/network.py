"""The clock and the network of a running router."""

import asyncio
import time
from collections.abc import Callable

from ldp.wire.io import Cancellable, Connection, Datagram, HelloPath, ip_version
from ldp.wire.linux import tcp
from ldp.wire.linux.udp import HelloSocket

_FAILURES_CACHE_SECONDS = 0.5  # Every peer that waits for a connection asks for the count.


class LoopClock:
    """Implements io.Clock on the event loop."""

    def __init__(self) -> None:
        self._loop = asyncio.get_running_loop()

    def now(self) -> float:
        return self._loop.time()

    def wall_ns(self) -> int:
        return time.time_ns()

    def call_at(self, when: float, action: Callable[[], None]) -> Cancellable:
        return self._loop.call_at(when, action)


class LinuxNetwork:
    """Implements io.Network, and owns the listening and hello sockets."""

    def __init__(self, received: Callable[[Datagram], None], accepted: Callable[[Connection], None]) -> None:
        self._received, self._accepted = received, accepted
        self._listeners: dict[int, tcp.Listener] = {}
        self._unicast: dict[int, HelloSocket] = {}
        self._paths: dict[HelloPath, HelloSocket] = {}
        self._failures, self._failures_read_at = 0, float("-inf")

    def listen(self, version: int, wanted: bool) -> None:
        if wanted:
            if version not in self._listeners:  # First, as only this bind fails if another LDP daemon is running.
                self._listeners[version] = tcp.Listener(version, self._accepted)
            if version not in self._unicast:
                self._unicast[version] = HelloSocket(version, None, self._received)
        else:
            for sockets in (self._listeners, self._unicast):
                if version in sockets:
                    sockets.pop(version).close()

    def open_path(self, path: HelloPath) -> None:
        if path not in self._paths:
            self._paths[path] = HelloSocket(ip_version(path.destination), path, self._received)

    def close_path(self, path: HelloPath) -> None:
        if path in self._paths:
            self._paths.pop(path).close()

    def send_hello(self, path: HelloPath, data: bytes) -> None:
        self._paths[path].send(path, data)

    def set_listener_key(self, remote: str, key: bytes | None) -> None:
        self._listeners[ip_version(remote)].set_key(remote, key)

    def connect(
        self, local: str, remote: str, key: bytes | None, minimum_ttl: int, done: Callable[[Connection | OSError], None]
    ) -> Cancellable:
        return tcp.Attempt(local, remote, key, minimum_ttl, done)

    def check_route(self, local: str, remote: str) -> None:
        tcp.check_route(local, remote)

    def signature_failures(self) -> int:
        if time.monotonic() - self._failures_read_at > _FAILURES_CACHE_SECONDS:
            self._failures, self._failures_read_at = tcp.signature_failures(), time.monotonic()
        return self._failures
