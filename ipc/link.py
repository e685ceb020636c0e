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
from collections.abc import Awaitable, Callable, Iterable
from pathlib import Path
from typing import Any

from ipc import heap, sockets
from ipc.calls import Caller, Responder
from ipc.encoding import decode, encode
from ipc.frame_reader import PAUSE_SECONDS, FrameReader
from ipc.frame_writer import FrameWriter
from ipc.frames import Frame, Kind
from ipc.replication import CELLS_PER_FRAME, AnyTable, Mirror
from ipc.settings import Role

_PACED_CELLS_PER_STEP = 1024


def _ignore(*_: object) -> None:
    pass


class Link(asyncio.Protocol):
    """One end of a link. Tables that only one end lists are ignored.

    receives    the union of tagged Structs that may arrive
    on_message  handles them; where the sender used `call`, its result is the reply, and may be awaitable
    on_settle   returns what the other end's `settle` must wait for, if anything
    linger      seconds by which FecTable changes are delayed, for a reader that should yield the CPU to urgent work;
                changes to small tables then wait for a moment too
    bulk_linger further seconds, if thousands of cells have changed by then
    held        no snapshot goes out before `release`
    paced       this end pauses while it applies a long run of frames, so that its process stays responsive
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
        on_settle: Callable[[], Awaitable[None] | None] = _ignore,
        on_synced: Callable[[], None] = _ignore,
        on_lost: Callable[[], None] = _ignore,
        on_drained: Callable[[], None] = _ignore,
        linger: float = 0,
        bulk_linger: float = 0,
        held: bool = False,
        paced: bool = False,
    ) -> None:
        self.me, self.peer = me, peer
        self.receives = receives
        self.on_message, self.on_synced, self.on_lost, self.on_drained = on_message, on_synced, on_lost, on_drained
        self._on_settle, self._held, self._paced = on_settle, held, paced
        self._mirror = Mirror(mirrors)
        self._writer = FrameWriter(peer, publishes, linger, bulk_linger)
        self._caller = Caller(peer, self._writer.send)
        self._responder = Responder(self._handle_message, self._writer.send, self._end_connection)
        self._reader: FrameReader  # a new one for each connection
        self._transport: asyncio.Transport | None = None
        self._ended: asyncio.Future[None] | None = None
        self._synced = asyncio.Event()

    @property
    def connected(self) -> bool:
        return self._transport is not None

    @property
    def congested(self) -> bool:
        """Whether the other end is behind. Hold back bulk messages until `on_drained`."""
        return self._writer.congested

    @property
    def synced(self) -> bool:
        """Whether the mirrors hold a complete snapshot from the present connection."""
        return self._synced.is_set()

    async def wait_synced(self) -> None:
        await self._synced.wait()

    async def run(self, run_dir: Path) -> None:
        """Serve one connection after another, until cancelled."""
        loop = asyncio.get_running_loop()
        async with sockets.connections(run_dir, self.me, self.peer) as next_connection:
            while True:
                connection = await next_connection()
                self._ended = loop.create_future()
                try:
                    await loop.connect_accepted_socket(lambda: self, connection)
                    await self._ended
                finally:
                    self._disconnect()

    def release(self) -> None:
        """Start publishing on a link that was made with `held`."""
        if self._held:
            self._held = False
            if self.connected:
                self._writer.start_snapshot()

    def send(self, message: object) -> bool:
        """Send in order. Without a connection the message is dropped, and the result is False."""
        return self._writer.send(Frame(Kind.MESSAGE, encode(message)))

    async def call(self, request: object, reply_type: Any = None, timeout: float = 10) -> Any:
        """Send a message and return its handler's result. Raises LinkDownError or RefusedError."""
        return decode(await self._caller.call(encode(request), timeout), reply_type)

    async def settle(self, timeout: float = 10) -> None:
        """Wait until the other end has applied every change to the small tables. Raises LinkDownError."""
        if self._writer.has_many_rows:
            await asyncio.sleep(PAUSE_SECONDS)
        await self._caller.call(b"", timeout)

    async def flush(self) -> None:
        """Wait until no changed cell is left to send, so that a message comes after them all."""
        while self._writer.has_cells:
            await asyncio.sleep(PAUSE_SECONDS)

    def _handle_frame(self, frame: Frame) -> None:
        heap.note_frame(len(frame.payload))
        match frame.kind:
            case Kind.MESSAGE:
                self._handle_message(frame.payload)
            case Kind.CELLS:
                size = _PACED_CELLS_PER_STEP if self._paced else CELLS_PER_FRAME
                self._reader.add_steps(self._mirror.cell_steps(frame.payload, size))
            case Kind.ROWS:
                self._mirror.apply_rows(frame.payload)
            case Kind.SNAPSHOT_START:
                self._mirror.start(frame.payload)
            case Kind.SNAPSHOT_END:
                self._mirror.end()
                self._synced.set()
                self.on_synced()
            case Kind.CALL:
                self._responder.call_received(frame)
            case Kind.REPLY | Kind.REFUSAL:
                self._caller.reply_received(frame)

    def _handle_message(self, payload: bytes) -> object:
        return self.on_message(decode(payload, self.receives)) if payload else self._on_settle()

    def _end_connection(self, error: Exception | None = None) -> None:
        """Make `run` wait for the next connection, or raise `error`."""
        if self._ended and not self._ended.done():
            if error:
                self._ended.set_exception(error)
            else:
                self._ended.set_result(None)

    def _disconnect(self) -> None:
        """Close the connection and forget its state. What is already written still goes out."""
        transport, self._transport = self._transport, None
        if transport:
            transport.close()
            self._reader.close()
        self._synced.clear()
        self._writer.detach()
        self._responder.cancel_all()
        self._caller.fail_all()

    def _run_callback(self, callback: Callable[[], None]) -> None:
        """Make an exception in the callback end `run`. asyncio would only log it."""
        try:
            callback()
        except Exception as error:
            self._end_connection(error)

    # The rest is asyncio.Protocol.

    def connection_made(self, transport: asyncio.BaseTransport) -> None:
        assert isinstance(transport, asyncio.Transport)
        self._transport = transport
        self._reader = FrameReader(transport, self._handle_frame, self._end_connection, self._paced)
        self._writer.attach(transport)
        if not self._held:
            self._run_callback(self._writer.start_snapshot)

    def connection_lost(self, exc: Exception | None) -> None:
        if self._transport:  # else this end is stopping, which is no loss
            self._disconnect()
            self._run_callback(self.on_lost)
            self._end_connection()

    def data_received(self, data: bytes) -> None:
        self._reader.feed(data)

    def pause_writing(self) -> None:
        self._writer.congested = True

    def resume_writing(self) -> None:
        self._writer.congested = False
        self._run_callback(self.on_drained)
        self._run_callback(self._writer.send_changes)
