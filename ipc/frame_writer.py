"""The writing side of a link: when table changes go out, and what happens when the reader falls behind."""

import asyncio
import logging
from collections.abc import Iterable

from ipc import heap
from ipc.frame_reader import PAUSE_SECONDS
from ipc.frames import Frame, Kind
from ipc.replication import AnyTable, Publisher
from ipc.settings import Role

log = logging.getLogger(__name__)

_CONGESTED_BYTES = 1 << 20
_OVERRUN_BYTES = 128 << 20


class FrameWriter:
    """Sends frames in order, and the changes of the published tables as they happen.

    While `congested`, changes wait and are merged. If too much waits, the connection is dropped, and the next one
    starts with a snapshot.
    """

    def __init__(self, peer: Role, tables: Iterable[AnyTable], linger: float, bulk_linger: float) -> None:
        self.congested = False
        self._peer, self._linger, self._bulk_linger = peer, linger, bulk_linger
        self._publisher = Publisher(tables, self._schedule_rows, self._schedule_cells)
        self._transport: asyncio.WriteTransport | None = None
        self._in_snapshot = False
        self._rows_timer: asyncio.Handle | None = None
        self._cells_timer: asyncio.Handle | None = None

    @property
    def has_many_rows(self) -> bool:
        """Changing many rows was a long turn of the loop, and so is sending them: a pause comes between the two."""
        return self._publisher.has_many_rows

    @property
    def has_cells(self) -> bool:
        return self._publisher.has_cells

    def attach(self, transport: asyncio.WriteTransport) -> None:
        transport.set_write_buffer_limits(_CONGESTED_BYTES)
        self._transport = transport

    def detach(self) -> None:
        self._transport = None
        self._publisher.stop()
        self.congested = self._in_snapshot = False

    def start_snapshot(self) -> None:
        self._in_snapshot = True
        self._write(Frame(Kind.SNAPSHOT_START, self._publisher.start()))
        self.send_changes()

    def send(self, frame: Frame) -> bool:
        """Send a frame behind the rows that changed before it. False if there is no connection."""
        self._send_rows()
        return self._write(frame)

    def send_changes(self) -> None:
        """Send the changed rows, and one frame of cells per turn of the loop, so that other work goes on."""
        if self._cells_timer:
            self._cells_timer.cancel()
            self._cells_timer = None
        if self._must_wait():
            return
        self._send_rows()
        if self._publisher.has_cells:
            self._write(Frame(Kind.CELLS, self._publisher.take_cells()))
        if self._publisher.has_cells:
            self._cells_timer = asyncio.get_running_loop().call_soon(self.send_changes)
        elif self._in_snapshot:
            self._in_snapshot = False
            self._write(Frame(Kind.SNAPSHOT_END))

    def _schedule_rows(self) -> None:
        if not self._rows_timer:
            loop, send = asyncio.get_running_loop(), self._send_scheduled_rows
            pause = self.has_many_rows or self._linger
            self._rows_timer = loop.call_later(PAUSE_SECONDS, send) if pause else loop.call_soon(send)

    def _schedule_cells(self) -> None:
        if not self._cells_timer:
            loop = asyncio.get_running_loop()
            self._cells_timer = (
                loop.call_later(self._linger, self._linger_ended) if self._linger else loop.call_soon(self.send_changes)
            )

    def _linger_ended(self) -> None:
        if self._bulk_linger and self._publisher.has_many_cells:
            self._cells_timer = asyncio.get_running_loop().call_later(self._bulk_linger, self.send_changes)
        else:
            self.send_changes()

    def _send_scheduled_rows(self) -> None:
        self._rows_timer = None
        if not self._must_wait():
            self._send_rows()

    def _send_rows(self) -> None:
        if rows := self._publisher.take_rows():
            self._write(Frame(Kind.ROWS, rows))

    def _must_wait(self) -> bool:
        if self._publisher.overrun:
            self._drop_slow_reader()
        return self.congested or not self._publisher.active

    def _write(self, frame: Frame) -> bool:
        if not self._transport or self._transport.is_closing():
            return False
        if self.congested and self._transport.get_write_buffer_size() > _OVERRUN_BYTES:
            self._drop_slow_reader()
            return False
        heap.note_frame(len(frame.payload))
        self._transport.write(frame.encode())
        return True

    def _drop_slow_reader(self) -> None:
        log.warning("the %s process is too far behind; it will get a new snapshot", self._peer)
        self._publisher.stop()
        if self._transport:
            self._transport.abort()
