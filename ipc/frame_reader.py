"""The reading side of one connection, which can pause so that a long run of frames does not block its process."""

import asyncio
import time
from collections import deque
from collections.abc import Callable, Iterable

from ipc.frames import Frame, take_frame

_WORK_SECONDS = 0.015
PAUSE_SECONDS = 0.003  # an RPC takes several turns of the loop, so one would not do


class FrameReader:
    """Cuts the received bytes into frames, and passes each to `on_frame`.

    If `paced`, it leaves the event loop to other work for a moment after every few milliseconds of its own.
    An exception from `on_frame` or from a step goes to `on_error`.
    """

    def __init__(
        self,
        transport: asyncio.ReadTransport,
        on_frame: Callable[[Frame], None],
        on_error: Callable[[Exception], None],
        paced: bool,
    ) -> None:
        self._transport, self._on_frame, self._on_error, self._paced = transport, on_frame, on_error, paced
        self._buffer = bytearray()
        self._steps: deque[Callable[[], None]] = deque()
        self._resume_timer: asyncio.Handle | None = None

    def feed(self, data: bytes) -> None:
        self._buffer += data
        self._read()

    def add_steps(self, steps: Iterable[Callable[[], None]]) -> None:
        """Run these before the next frame. A pause may fall between any two."""
        self._steps += steps

    def close(self) -> None:
        """Drop what has not been handled yet."""
        self._buffer.clear()
        self._steps.clear()
        if self._resume_timer:
            self._resume_timer.cancel()

    def _read(self) -> None:
        pause_at = time.monotonic() + _WORK_SECONDS
        try:
            while self._handle_next():
                if self._paced and time.monotonic() > pause_at:
                    self._transport.pause_reading()
                    self._resume_timer = asyncio.get_running_loop().call_later(PAUSE_SECONDS, self._resume)
                    return
        except Exception as error:
            self._on_error(error)

    def _handle_next(self) -> bool:
        """Run one step or handle one frame; False if there is neither."""
        if self._steps:
            self._steps.popleft()()
        elif frame := take_frame(self._buffer):
            self._on_frame(frame)
        else:
            return False
        return True

    def _resume(self) -> None:
        self._transport.resume_reading()
        self._read()
