"""One connection to zebra, and finding out which release of FRR is at its other end."""

import asyncio
import contextlib
import os
import re
import socket
from collections import deque
from collections.abc import Callable

from forwarding.rib.zebra import dialects, zapi
from forwarding.rib.zebra.dialects import Dialect, Fingerprint, UnknownVersionError
from forwarding.rib.zebra.reader import FramingError, Reader
from forwarding.rib.zebra.zapi import MalformedError, Message, Route
from ipc.capabilities import overriding_file_modes

_VTY_SECONDS = 5.0
_VERSION = re.compile(rb"FRRouting (\d{1,3}\.\d{1,3}[\w.+~-]{0,40})")


def _connect(path: str) -> socket.socket:
    """Connect to one of FRR's sockets, which admit only its own user. Raises OSError."""
    with contextlib.ExitStack() as stack:
        connection = stack.enter_context(socket.socket(socket.AF_UNIX, socket.SOCK_STREAM | socket.SOCK_NONBLOCK))
        with overriding_file_modes():
            connection.connect(path)
        stack.pop_all()
    return connection


def socket_identity(path: str) -> tuple[int, int] | None:
    """Something that changes when another zebra makes the socket anew."""
    try:
        with overriding_file_modes():
            status = os.stat(path)
    except OSError:
        return None
    return status.st_ino, status.st_ctime_ns


async def read_version(path: str) -> str:
    """FRR's version, which ZAPI does not carry, from the vty socket beside zebra's. Empty if that does not tell."""
    loop = asyncio.get_running_loop()
    with contextlib.suppress(OSError), _connect(os.path.join(os.path.dirname(path), "zebra.vty")) as vty:
        async with asyncio.timeout(_VTY_SECONDS):
            await loop.sock_sendall(vty, b"show version\0")
            if found := _VERSION.search(await loop.sock_recv(vty, 1 << 16)):
                return found[1].decode()
    return ""


class Connection(asyncio.Protocol):
    """Hands zebra's routes to `on_routes`, and each other message to the handler of its command.

    It reads as data arrives, since zebra spends kilobytes on each message that waits. After `open`, `dialect`,
    `version` and `has_mpls` are known. The coroutines raise ConnectionError or FramingError once it is lost.
    """

    dialect: Dialect
    _transport: asyncio.Transport

    def __init__(self, on_malformed: Callable[[MalformedError], None]) -> None:
        self.version, self.has_mpls, self.session = "", False, 0
        self.on_routes: Callable[[list[int], list[Route | None]], None] = lambda *_: None
        self.handlers: dict[int, Callable[[Message], object]] = {}
        self._on_malformed = on_malformed
        self._reader = Reader(on_malformed)
        self._syncs: deque[asyncio.Future[int]] = deque()
        self._lost: Exception | None = None
        self._ended = asyncio.Event()

    async def open(self, path: str, session: int) -> None:
        """Connect as zebra's LDP client. Raises OSError or UnknownVersionError."""
        version = await read_version(path)
        dialects.of_version(version)  # an unknown zebra is best left alone
        await asyncio.get_running_loop().create_unix_connection(lambda: self, sock=_connect(path))
        try:
            error, capabilities = await self._probe()
        except FramingError as framing:
            raise UnknownVersionError(f"zebra speaks an unknown version of ZAPI: it sent {framing}") from None
        found = dialects.identify(version, Fingerprint(error, capabilities.command, len(capabilities.body)))
        self.dialect = self._reader.dialect = found[0]
        self.version, self.session = version or dialects.describe(found), session
        self.has_mpls = bool(capabilities.body[self.dialect.mpls_at])
        self.send(zapi.hello(self.dialect.hello, self.dialect.ldp, session))

    async def _probe(self) -> tuple[int, Message]:
        """Say hello by each number that hello has had. Returns the command of an error, and zebra's capabilities.

        Where such a number is not hello it is a message that only zebra sends, so zebra refuses it.
        """
        answers: list[Message] = []
        self.handlers = {dialect.capabilities: answers.append for dialect in dialects.DIALECTS}
        self.send(b"".join(map(zapi.hello, sorted({dialect.hello for dialect in dialects.DIALECTS}))))
        error = await self.sync()
        self.handlers = {}
        return error, answers[0] if answers else Message(0, 0, b"")

    def send(self, data: bytes) -> None:
        if data and not self._ended.is_set():
            self._transport.write(data)

    async def sync(self) -> int:
        """Wait until zebra has handled all that was sent, and its answers have been handled here.

        ZAPI has no message for that, so this provokes an error. Returns that error's command.
        """
        if self._lost:
            raise self._lost
        answered: asyncio.Future[int] = asyncio.get_running_loop().create_future()
        self._syncs.append(answered)
        self.send(zapi.encode(0, vrf=zapi.NO_SUCH_VRF))
        return await answered

    async def wait_lost(self) -> None:
        await self._ended.wait()
        raise self._lost or ConnectionAbortedError()

    def close(self) -> None:
        if hasattr(self, "_transport"):
            self._transport.abort()

    # The rest is asyncio.Protocol.

    def connection_made(self, transport: asyncio.BaseTransport) -> None:
        assert isinstance(transport, asyncio.Transport)
        self._transport = transport

    def connection_lost(self, exc: Exception | None) -> None:
        self._lost = self._lost or exc or ConnectionResetError(0, "zebra closed the connection")
        self._ended.set()
        for waiting in self._syncs:
            if not waiting.done():
                waiting.set_exception(self._lost)

    def data_received(self, data: bytes) -> None:
        try:
            prefixes, routes, others = self._reader.read(data)
        except FramingError as error:
            self._on_malformed(MalformedError(str(error)))
            self._lost = error
            self.close()
            return
        if prefixes:
            self.on_routes(prefixes, routes)
        for message in others:
            if message.vrf == zapi.NO_SUCH_VRF and self._syncs:
                if not (waiting := self._syncs.popleft()).done():
                    waiting.set_result(message.command)
            elif handler := self.handlers.get(message.command):
                try:
                    handler(message)
                except MalformedError as error:
                    self._on_malformed(error)
