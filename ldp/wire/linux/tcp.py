"""TCP sockets for sessions, with TCP-MD5 and GTSM.

They sit directly on the event loop: a waiting connection must not be read, and a read must be small enough that no
peer can keep the others waiting, neither of which asyncio's transports offer.
"""

import asyncio
import errno
import logging
import os
import socket
import struct
from collections import deque
from collections.abc import Callable
from contextlib import suppress

from ldp.api import MAX_KEY_BYTES, Endpoints
from ldp.codec.codes import PORT
from ldp.wire.io import PROBE_SECONDS, Reader, ip_version
from ldp.wire.linux.sockets import FAMILIES, new_socket

log = logging.getLogger(__name__)

READ_BYTES = 128 << 10
LINGER_SECONDS = 2
_CLOSED = "the peer closed the connection"
_ACCEPTS_PER_BATCH = 32
_BACKLOG = 1024
_PEEK_BYTES = 64
_MAX_PROBES = 127  # The most that Linux allows. It is for the hold timer to end a session, not for TCP.
_MAX_RETRY_SECONDS = 3600  # The longest hold time.

_TCP_MD5SIG, _TCP_SAVE_SYN, _TCP_SAVED_SYN, _TCP_RTO_MAX_MS = 14, 27, 28, 44
_TCP_INFO = struct.Struct("=2xBB20xI24xII")  # tcp_info: retransmits, probes, unacked, last_data_recv, last_ack_recv
_IP_MINTTL, _IPV6_MINHOPCOUNT = 21, 73
_MINIMUM_TTL = {
    socket.AF_INET: (socket.IPPROTO_IP, _IP_MINTTL),
    socket.AF_INET6: (socket.IPPROTO_IPV6, _IPV6_MINHOPCOUNT),
}
_TTL_OFFSET = {socket.AF_INET: 8, socket.AF_INET6: 7}  # In the IP header.
_MAX_SYN_BYTES = 512
_MD5SIG = struct.Struct(f"=128s2xH4x{MAX_KEY_BYTES}s")  # struct tcp_md5sig


def _set_key(sock: socket.socket, remote: str, key: bytes) -> None:
    """Set the TCP-MD5 key for one remote address. An empty key removes it."""
    padding = bytes(2 if sock.family == socket.AF_INET else 6)  # the port, and IPv6's flow label
    address = struct.pack("=H", sock.family) + padding + socket.inet_pton(sock.family, remote)
    sock.setsockopt(socket.IPPROTO_TCP, _TCP_MD5SIG, _MD5SIG.pack(address, len(key), key))


def _syn_ttl(sock: socket.socket) -> int | None:
    """The TTL of an accepted connection's SYN. None if the kernel kept no SYN, as when it sent a cookie."""
    with suppress(OSError):
        if headers := sock.getsockopt(socket.IPPROTO_TCP, _TCP_SAVED_SYN, _MAX_SYN_BYTES):
            return headers[_TTL_OFFSET[sock.family]]
    return None


class TcpConnection:
    """Implements io.Connection."""

    def __init__(self, sock: socket.socket, remote: tuple[str, int], key: bytes | None, syn_ttl: int | None) -> None:
        address, port = sock.getsockname()[:2]
        self.endpoints = Endpoints(address, port, *remote)
        self.key = key
        self.syn_ttl = syn_ttl
        self.backlog = 0
        self.on_answered: Callable[[], None] = lambda: None
        self._socket = sock
        self._loop = asyncio.get_running_loop()
        self._reader: Reader | None = None
        self._paused = True
        self._queue: deque[memoryview] = deque()
        self._lingering: asyncio.TimerHandle | None = None
        self._retry_until = 0.0
        sock.setblocking(False)
        sock.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)

    @property
    def unanswered_seconds(self) -> float:
        retransmits, probes, _, since_data_ms, since_ack_ms = self._info()
        return min(since_data_ms, since_ack_ms) / 1000 if retransmits or probes else 0

    def peek(self) -> bytes | None:
        try:
            return self._socket.recv(_PEEK_BYTES, socket.MSG_PEEK)
        except BlockingIOError:
            return None
        except OSError:
            return b""

    def set_probing(self, probing: bool) -> None:
        for option in (socket.TCP_KEEPIDLE, socket.TCP_KEEPINTVL):
            self._socket.setsockopt(socket.IPPROTO_TCP, option, PROBE_SECONDS)
        self._socket.setsockopt(socket.IPPROTO_TCP, socket.TCP_KEEPCNT, _MAX_PROBES)
        self._socket.setsockopt(socket.SOL_SOCKET, socket.SO_KEEPALIVE, probing)

    def start(self, reader: Reader) -> None:
        self._reader = reader
        self.pause(False)

    def pause(self, paused: bool) -> None:
        if paused and not self._paused:
            self._loop.remove_reader(self._socket.fileno())
        elif self._paused and not paused:
            self._loop.add_reader(self._socket.fileno(), self._read)
        self._paused = paused

    def set_key(self, key: bytes) -> None:
        _set_key(self._socket, self.endpoints.remote_address, key)
        self.key = key

    def set_minimum_ttl(self, ttl: int) -> None:
        self._socket.setsockopt(*_MINIMUM_TTL[self._socket.family], ttl)

    def write(self, data: bytes) -> None:
        self._queue.append(memoryview(data))
        self.backlog += len(data)
        if len(self._queue) == 1 and not self._flush():
            self._loop.add_writer(self._socket.fileno(), self._writable)

    def close(self, retry_seconds: float = 0) -> None:
        # Closing with input unread would send a reset, which can overtake our last Notification; so read on.
        self._reader = None
        self._retry_until = self._loop.time() + retry_seconds
        if self._socket.fileno() >= 0 and not self._lingering:
            self._lingering = self._loop.call_later(LINGER_SECONDS, self._linger_ended)
            self.set_probing(False)
            self.pause(False)
            self._finish_writing()

    def abort(self) -> None:
        self._reader = None
        if self._lingering:
            self._lingering.cancel()
        if (descriptor := self._socket.fileno()) >= 0:
            self._loop.remove_reader(descriptor)
            self._loop.remove_writer(descriptor)
            self._socket.close()

    def _info(self) -> tuple[int, ...]:
        return _TCP_INFO.unpack(self._socket.getsockopt(socket.IPPROTO_TCP, socket.TCP_INFO, _TCP_INFO.size))

    def _linger_ended(self) -> None:
        """Close, unless the peer has yet to hear of it: it would keep its session, and refuse us another."""
        seconds_left = self._retry_until - self._loop.time()
        if seconds_left <= 0 or not self.unanswered_seconds:
            self.abort()
            return
        # Left alone, TCP would soon wait for minutes between its attempts.
        self._socket.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)  # Sends what has had no route.
        _, _, segments_in_flight, _, _ = self._info()
        if segments_in_flight:
            with suppress(OSError):  # Linux before 6.15 cannot shorten the wait.
                self._socket.setsockopt(socket.IPPROTO_TCP, _TCP_RTO_MAX_MS, LINGER_SECONDS * 1000)
                self._socket.setsockopt(socket.IPPROTO_TCP, socket.TCP_USER_TIMEOUT, _MAX_RETRY_SECONDS * 1000)
        self._lingering = self._loop.call_later(LINGER_SECONDS, self._linger_ended)

    def _flush(self) -> bool:
        """Send what the kernel will take, and return whether the queue is now empty."""
        while self._queue:
            try:
                sent = self._socket.send(self._queue[0])
            except BlockingIOError:
                return False
            except OSError:  # Reading finds the connection dead too, and reports it.
                self._queue.clear()
                self.backlog = 0
                break
            self.backlog -= sent
            if rest := self._queue.popleft()[sent:]:
                self._queue.appendleft(rest)
                return False
        return True

    def _writable(self) -> None:
        if self._flush():
            self._loop.remove_writer(self._socket.fileno())
            if self._reader:
                self._reader.drained()
            else:
                self._finish_writing()

    def _finish_writing(self) -> None:
        if not self._queue:
            with suppress(OSError):
                self._socket.shutdown(socket.SHUT_WR)

    def _read(self) -> None:
        try:
            data, why = self._socket.recv(READ_BYTES), _CLOSED
        except BlockingIOError:
            return
        except OSError as error:
            data, why = b"", f"the connection failed: {error.strerror}"
        if self._reader and data:
            self._reader.received(data)
        elif not data:
            if self._reader:
                self._reader.lost(why)
            elif why == _CLOSED:
                self.on_answered()
            self.abort()


class Attempt:
    """An outgoing connection that is not yet established."""

    def __init__(
        self,
        local: str,
        remote: str,
        key: bytes | None,
        minimum_ttl: int,
        done: Callable[[TcpConnection | OSError], None],
    ) -> None:
        self._loop = asyncio.get_running_loop()
        self._remote, self._key, self._done = (remote, PORT), key, done
        with new_socket(ip_version(remote), socket.SOCK_STREAM) as sock:
            if key:
                _set_key(sock, remote, key)
            sock.setsockopt(*_MINIMUM_TTL[sock.family], minimum_ttl)
            sock.bind((local, 0))
            with suppress(BlockingIOError):
                sock.connect(self._remote)
        self._socket = sock
        self._loop.add_writer(sock.fileno(), self._finished)

    def cancel(self) -> None:
        self._loop.remove_writer(self._socket.fileno())
        self._socket.close()

    def _finished(self) -> None:
        if code := self._socket.getsockopt(socket.SOL_SOCKET, socket.SO_ERROR):
            self.cancel()
            self._done(OSError(code, os.strerror(code)))
        else:
            self._loop.remove_writer(self._socket.fileno())
            self._done(TcpConnection(self._socket, self._remote, self._key, None))


class Listener:
    """The listening socket of one IP version, with the peers' TCP-MD5 keys."""

    def __init__(self, version: int, accepted: Callable[[TcpConnection], None]) -> None:
        self._loop = asyncio.get_running_loop()
        self._accepted = accepted
        self._keys: dict[str, bytes] = {}
        with new_socket(version, socket.SOCK_STREAM) as sock:
            sock.setsockopt(socket.IPPROTO_TCP, _TCP_SAVE_SYN, 1)
            sock.bind(("", PORT))
            sock.listen(_BACKLOG)
        self._socket = sock
        self._resume()

    def close(self) -> None:
        self._loop.remove_reader(self._socket.fileno())
        self._socket.close()

    def set_key(self, remote: str, key: bytes | None) -> None:
        _set_key(self._socket, remote, key or b"")
        # What is queued may have completed its handshake before the key was there, so it must not be credited with it.
        self._accept(_BACKLOG + 1)
        if key:
            self._keys[remote] = key
        else:
            self._keys.pop(remote, None)

    def _resume(self) -> None:
        if self._socket.fileno() >= 0:
            self._loop.add_reader(self._socket.fileno(), self._readable)

    def _readable(self) -> None:
        try:
            self._accept(_ACCEPTS_PER_BATCH)
        except OSError as error:
            log.error("cannot accept connections for now: %s", error.strerror)
            self._loop.remove_reader(self._socket.fileno())
            self._loop.call_later(1, self._resume)

    def _accept(self, most: int) -> None:
        for _ in range(most):
            try:
                sock, remote = self._socket.accept()
            except BlockingIOError:
                return
            except OSError as error:
                if error.errno in (errno.EMFILE, errno.ENFILE, errno.ENOBUFS, errno.ENOMEM):
                    raise
                continue  # Linux passes on the errors of connections that died in the queue.
            connection = TcpConnection(sock, remote[:2], self._keys.get(remote[0]), _syn_ttl(sock))
            self._loop.call_soon(self._accepted, connection)


def check_route(local: str, remote: str) -> None:
    """Raise the OSError that connecting would, without sending anything."""
    with socket.socket(FAMILIES[ip_version(remote)], socket.SOCK_DGRAM) as probe:
        probe.bind((local, 0))
        probe.connect((remote, PORT))


def signature_failures() -> int:
    """The sum of the kernel's TCP-MD5 error counters."""
    with suppress(OSError), open("/proc/net/netstat") as file:
        names, values = file.readline().split(), file.readline().split()  # the TcpExt lines
        return sum(int(value) for name, value in zip(names, values, strict=False) if name.startswith("TCPMD5"))
    return 0
