"""The link between two processes: replicated tables, messages and calls over one Unix socket.

Both ends build a Link and run it for as long as they live; it reconnects by itself:

    link = Link(Role.LDP_WIRE, Role.AGENT, publishes=[peers], mirrors=[config],
                receives=ClearPeer | ReadCounters, on_message=handle)
    await link.run(settings.run_dir)

Order: changes to small tables made in one turn of the event loop arrive as one, and before any message or
FecTable cell that follows them. Cells may lag behind messages. At `on_synced` the mirrors equal the originals.
An exception in a watcher or handler ends `run`, and so the process: its state can no longer be trusted.
"""

import asyncio
import inspect
import logging
import struct
import time
from collections.abc import Awaitable, Callable, Iterable
from enum import IntEnum
from itertools import count
from pathlib import Path
from typing import Any

from ipc import sockets
from ipc.encoding import decode, encode
from ipc.replication import AnyTable, Mirror, Publisher
from ipc.settings import Role

log = logging.getLogger(__name__)

_HEADER = struct.Struct("=IBI")  # payload length, kind, call ID
_CONGESTED_BYTES = 1 << 20
_OVERRUN_BYTES = 128 << 20
_POLITE_CELLS = 1024
_POLITE_WORK_SECONDS = 0.015
_POLITE_PAUSE_SECONDS = 0.003  # an RPC takes several turns of the loop, so one would not do


class _Kind(IntEnum):
    START = 1
    ROWS = 2
    CELLS = 3
    END = 4
    MESSAGE = 5
    CALL = 6
    REPLY = 7
    REFUSAL = 8


class LinkDownError(Exception):
    """The other process is not there, or did not answer in time."""


class RefusedError(Exception):
    """Raised by a call's handler, and raised again with the same text for the caller."""


def _ignore(*_: object) -> None:
    pass


class Link(asyncio.Protocol):
    """One end of a link.

    `receives` is the union of tagged Structs that may arrive, and `on_message` handles them. Where the sender
    used `call`, its result is the reply, and it may be a coroutine function. `linger` delays FecTable deltas
    by some seconds, for a reader that should not compete for the CPU with more urgent work. With `held`, no
    snapshot goes out before `release`. A `polite` end pauses while it applies a long run of frames, so that its
    process stays responsive. Tables that only one end lists are ignored.
    """

    def __init__(
        self,
        me: Role,
        peer: Role,
        *,
        publishes: Iterable[AnyTable] = (),
        mirrors: Iterable[AnyTable] = (),
        receives: Any = None,
        on_message: Callable[[Any], Any] = _ignore,
        on_synced: Callable[[], None] = _ignore,
        on_lost: Callable[[], None] = _ignore,
        on_drained: Callable[[], None] = _ignore,
        linger: float = 0,
        held: bool = False,
        polite: bool = False,
    ) -> None:
        self.me, self.peer = me, peer
        self.receives = receives
        self.on_message, self.on_synced, self.on_lost, self.on_drained = on_message, on_synced, on_lost, on_drained
        self.congested = False  # the reader is behind: hold back bulk messages until `on_drained`
        self._linger = linger
        self._held = held
        self._polite = polite
        self._reading_due: asyncio.Handle | None = None
        self._cell_steps: list[Callable[[], None]] = []
        self._publisher = Publisher(publishes, self._rows_changed, self._cells_changed)
        self._mirror = Mirror(mirrors)
        self._transport: asyncio.Transport | None = None
        self._closed: asyncio.Future[None] | None = None
        self._buffer = bytearray()
        self._synced = asyncio.Event()
        self._in_snapshot = False
        self._rows_due: asyncio.Handle | None = None
        self._cells_due: asyncio.Handle | None = None
        self._call_ids = count(1)
        self._calls: dict[int, asyncio.Future[bytes]] = {}
        self._answers: set[asyncio.Task[None]] = set()

    @property
    def connected(self) -> bool:
        return self._transport is not None

    @property
    def synced(self) -> bool:
        """Whether the mirrors hold a complete snapshot from the present connection."""
        return self._synced.is_set()

    async def wait_synced(self) -> None:
        await self._synced.wait()

    async def run(self, run_dir: Path) -> None:
        """Serve one connection after another, until cancelled."""
        loop = asyncio.get_running_loop()
        async with sockets.rendezvous(run_dir, self.me, self.peer) as next_connection:
            while True:
                connection = await next_connection()
                self._closed = loop.create_future()
                try:
                    await loop.connect_accepted_socket(lambda: self, connection)
                    await self._closed
                finally:
                    self._abandon()

    def release(self) -> None:
        """Start publishing on a link that was made with `held`."""
        if self._held:
            self._held = False
            self._start_snapshot()

    def reset(self) -> None:
        """Drop the connection. Both ends see `on_lost`, then a new snapshot."""
        if self._transport:
            self._transport.abort()

    def send(self, message: object) -> bool:
        """Send in order. Without a connection the message is dropped, and the result is False."""
        self._send_rows()
        return self._write(_Kind.MESSAGE, encode(message))

    async def call(self, request: object, reply_type: Any = None, timeout: float = 10) -> Any:
        """Send a message and return its handler's result. Raises LinkDownError or RefusedError."""
        return decode(await self._call(encode(request), timeout), reply_type)

    async def settle(self, timeout: float = 10) -> None:
        """Wait until the other end has applied every change to the small tables. Raises LinkDownError."""
        await self._call(b"", timeout)

    async def _call(self, payload: bytes, timeout: float) -> bytes:
        call_id = next(self._call_ids) & 0xFFFF_FFFF
        self._send_rows()
        if not self._write(_Kind.CALL, payload, call_id):
            raise LinkDownError(f"the {self.peer} process is not running")
        self._calls[call_id] = asyncio.get_running_loop().create_future()
        try:
            async with asyncio.timeout(timeout):
                return await self._calls[call_id]
        except TimeoutError:
            raise LinkDownError(f"the {self.peer} process did not answer within {timeout:g} s") from None
        finally:
            del self._calls[call_id]

    def _start_snapshot(self) -> None:
        if self._transport and not self._held:
            self._in_snapshot = True
            self._write(_Kind.START, self._publisher.start())
            self._send_cells()

    def _rows_changed(self) -> None:
        if not self._rows_due:
            self._rows_due = asyncio.get_running_loop().call_soon(self._rows_ready)

    def _cells_changed(self) -> None:
        if not self._cells_due:
            loop = asyncio.get_running_loop()
            self._cells_due = (
                loop.call_later(self._linger, self._send_cells) if self._linger else loop.call_soon(self._send_cells)
            )

    def _rows_ready(self) -> None:
        self._rows_due = None
        if not self._must_wait():
            self._send_rows()

    def _send_rows(self) -> None:
        if frame := self._publisher.take_rows():
            self._write(_Kind.ROWS, frame)

    def _send_cells(self) -> None:
        """One frame per turn of the loop, so that timers and other sockets are served in between."""
        if self._cells_due:
            self._cells_due.cancel()
            self._cells_due = None
        if self._must_wait():
            return
        self._send_rows()
        if self._publisher.has_cells:
            self._write(_Kind.CELLS, self._publisher.take_cells())
        if self._publisher.has_cells:
            self._cells_due = asyncio.get_running_loop().call_soon(self._send_cells)
        elif self._in_snapshot:
            self._in_snapshot = False
            self._write(_Kind.END, b"")

    def _must_wait(self) -> bool:
        if self._publisher.overrun:
            self._overrun()
        return self.congested or not self._publisher.active

    def _write(self, kind: _Kind, payload: bytes, call_id: int = 0) -> bool:
        if not self._transport or self._transport.is_closing():
            return False
        if self.congested and self._transport.get_write_buffer_size() > _OVERRUN_BYTES:
            self._overrun()
            return False
        self._transport.write(_HEADER.pack(len(payload), kind, call_id) + payload)
        return True

    def _overrun(self) -> None:
        log.warning("the %s process is too far behind; it will get a new snapshot", self.peer)
        self._publisher.stop()
        self.reset()

    def _receive(self, kind: int, call_id: int, payload: bytes) -> None:
        match kind:
            case _Kind.MESSAGE:
                self.on_message(decode(payload, self.receives))
            case _Kind.CELLS if self._polite:
                self._cell_steps = self._mirror.cell_steps(payload, _POLITE_CELLS)
            case _Kind.CELLS:
                self._mirror.apply_cells(payload)
            case _Kind.ROWS:
                self._mirror.apply_rows(payload)
            case _Kind.START:
                self._mirror.start(payload)
            case _Kind.END:
                self._mirror.end()
                self._synced.set()
                self.on_synced()
            case _Kind.CALL:
                self._answer(call_id, payload)
            case _Kind.REPLY | _Kind.REFUSAL if (reply := self._calls.get(call_id)) and not reply.done():
                if kind == _Kind.REPLY:
                    reply.set_result(payload)
                else:
                    reply.set_exception(RefusedError(payload.decode()))

    def _answer(self, call_id: int, payload: bytes) -> None:
        try:
            result = self.on_message(decode(payload, self.receives)) if payload else None
        except RefusedError as error:
            result = error
        if inspect.isawaitable(result):
            task = asyncio.create_task(self._answer_later(call_id, result))
            self._answers.add(task)
            task.add_done_callback(self._answers.discard)
        else:
            self._reply(call_id, result)

    async def _answer_later(self, call_id: int, result: Awaitable[object]) -> None:
        try:
            self._reply(call_id, await result)
        except RefusedError as error:
            self._reply(call_id, error)
        except Exception as error:
            self._finish(error)

    def _reply(self, call_id: int, result: object) -> None:
        self._send_rows()
        if isinstance(result, RefusedError):
            self._write(_Kind.REFUSAL, str(result).encode(), call_id)
        else:
            self._write(_Kind.REPLY, encode(result), call_id)

    def _finish(self, error: Exception | None = None) -> None:
        if self._closed and not self._closed.done():
            if error:
                self._closed.set_exception(error)
            else:
                self._closed.set_result(None)

    def _abandon(self) -> None:
        """Forget the connection. What is already written still goes out."""
        transport, self._transport = self._transport, None
        if transport:
            transport.close()
        self._synced.clear()
        self._publisher.stop()
        self._buffer, self._cell_steps = bytearray(), []
        if self._reading_due:
            self._reading_due.cancel()
        self.congested = self._in_snapshot = False
        for task in self._answers:
            task.cancel()
        for reply in self._calls.values():
            if not reply.done():
                reply.set_exception(LinkDownError(f"the {self.peer} process stopped before it answered"))

    def _guarded(self, action: Callable[[], None]) -> None:
        try:
            action()
        except Exception as error:
            self._finish(error)

    # The rest is asyncio.Protocol.

    def connection_made(self, transport: asyncio.BaseTransport) -> None:
        assert isinstance(transport, asyncio.Transport)
        transport.set_write_buffer_limits(_CONGESTED_BYTES)
        self._transport = transport
        self._guarded(self._start_snapshot)

    def connection_lost(self, exc: Exception | None) -> None:
        if self._transport:  # else this end is stopping, which is no loss
            self._abandon()
            self._guarded(self.on_lost)
            self._finish()

    def data_received(self, data: bytes) -> None:
        self._buffer += data
        self._guarded(self._receive_frames)

    def _receive_frames(self) -> None:
        started = time.monotonic()
        while self._receive_next():
            if self._polite and self._transport and time.monotonic() - started > _POLITE_WORK_SECONDS:
                self._transport.pause_reading()
                self._reading_due = asyncio.get_running_loop().call_later(_POLITE_PAUSE_SECONDS, self._read_on)
                return

    def _receive_next(self) -> bool:
        if self._cell_steps:
            self._cell_steps.pop(0)()
            return True
        buffer = self._buffer
        if len(buffer) < _HEADER.size:
            return False
        length, kind, call_id = _HEADER.unpack_from(buffer)
        end = _HEADER.size + length
        if len(buffer) < end:
            return False
        payload = bytes(buffer[_HEADER.size : end])
        del buffer[:end]
        self._receive(kind, call_id, payload)
        return True

    def _read_on(self) -> None:
        if self._transport:
            self._transport.resume_reading()
            self._guarded(self._receive_frames)

    def pause_writing(self) -> None:
        self.congested = True

    def resume_writing(self) -> None:
        self.congested = False
        self._guarded(self.on_drained)
        self._guarded(self._send_cells)
