"""Requests and their replies on a link, in both directions."""

import asyncio
import inspect
from collections.abc import Awaitable, Callable
from itertools import count

from ipc.encoding import encode
from ipc.frames import Frame, Kind
from ipc.settings import Role


class LinkDownError(Exception):
    """The other process is not there, or did not answer in time."""


class RefusedError(Exception):
    """Raised by a call's handler, and raised again with the same text for the caller."""


class Caller:
    """Makes calls to the other process, and matches its replies to them. `send` is False without a connection."""

    def __init__(self, peer: Role, send: Callable[[Frame], bool]) -> None:
        self._peer, self._send = peer, send
        self._ids = count(1)
        self._waiting: dict[int, asyncio.Future[bytes]] = {}

    async def call(self, request: bytes, timeout: float) -> bytes:
        """Return the encoded reply. Raises LinkDownError or RefusedError."""
        call_id = next(self._ids) & 0xFFFF_FFFF
        if not self._send(Frame(Kind.CALL, request, call_id)):
            raise LinkDownError(f"the {self._peer} process is not running")
        self._waiting[call_id] = asyncio.get_running_loop().create_future()
        try:
            async with asyncio.timeout(timeout):
                return await self._waiting[call_id]
        except TimeoutError:
            raise LinkDownError(f"the {self._peer} process did not answer within {timeout:g} s") from None
        finally:
            del self._waiting[call_id]

    def reply_received(self, frame: Frame) -> None:
        if (reply := self._waiting.get(frame.call_id)) and not reply.done():
            if frame.kind == Kind.REPLY:
                reply.set_result(frame.payload)
            else:
                reply.set_exception(RefusedError(frame.payload.decode()))

    def fail_all(self) -> None:
        for reply in self._waiting.values():
            if not reply.done():
                reply.set_exception(LinkDownError(f"the {self._peer} process stopped before it answered"))


class Responder:
    """Answers the other process's calls with the result of `handle`, which may be awaitable.

    `on_error` gets what an awaited result raises, except RefusedError.
    """

    def __init__(
        self, handle: Callable[[bytes], object], send: Callable[[Frame], bool], on_error: Callable[[Exception], None]
    ) -> None:
        self._handle, self._send, self._on_error = handle, send, on_error
        self._tasks: set[asyncio.Task[None]] = set()

    def call_received(self, frame: Frame) -> None:
        try:
            result = self._handle(frame.payload)
        except RefusedError as error:
            result = error
        if inspect.isawaitable(result):
            task = asyncio.create_task(self._reply_later(frame.call_id, result))
            self._tasks.add(task)
            task.add_done_callback(self._tasks.discard)
        else:
            self._reply(frame.call_id, result)

    def cancel_all(self) -> None:
        for task in self._tasks:
            task.cancel()

    async def _reply_later(self, call_id: int, result: Awaitable[object]) -> None:
        try:
            self._reply(call_id, await result)
        except RefusedError as error:
            self._reply(call_id, error)
        except Exception as error:
            self._on_error(error)

    def _reply(self, call_id: int, result: object) -> None:
        if isinstance(result, RefusedError):
            self._send(Frame(Kind.REFUSAL, str(result).encode(), call_id))
        else:
            self._send(Frame(Kind.REPLY, encode(result), call_id))
