"""What runs inside every supervised process: its heartbeat, its signals and its exit status."""

import asyncio
import logging
import os
import signal
import sys
from collections.abc import Callable, Coroutine, Iterable, Iterator
from contextlib import suppress
from typing import Any, TypeVar

from ipc.garbage import TICK_SECONDS, Collector
from ipc.settings import Settings

log = logging.getLogger(__name__)

T = TypeVar("T")

ALIVE, READY = b".", b"R"  # what a process writes to its heartbeat pipe
EXIT_FATAL = os.EX_CONFIG
HEARTBEATS_PER_WATCHDOG = 5
_ITEMS_PER_HEARTBEAT = 500
# While a thread does bulk work, the event loop waits this long for the interpreter after each system call.
_SWITCH_SECONDS = 0.0005

_heartbeat_fd: int | None = None
_collector = Collector()


class FatalError(Exception):
    """The process cannot start; the message tells the operator why. Before lsrd was first ready, all of it stops."""


def ready() -> None:
    """Tell the supervisor that this process is serving."""
    _collector.set_baseline()
    _report(READY)


def with_heartbeats(items: Iterable[T]) -> Iterator[T]:
    """Yield the items of a step that may outlast the watchdog, and tell the supervisor that it advances."""
    for count, item in enumerate(items, 1):
        if count % _ITEMS_PER_HEARTBEAT == 0:
            _report(ALIVE)
        yield item


def run(main: Callable[[Settings], Coroutine[Any, Any, None]], settings: Settings, heartbeat_fd: int) -> int:
    """Run `main` until SIGTERM cancels it, and return the exit status."""
    global _heartbeat_fd
    _heartbeat_fd = heartbeat_fd
    os.set_blocking(heartbeat_fd, False)
    _collector.install()
    sys.setswitchinterval(_SWITCH_SECONDS)
    try:
        asyncio.run(_serve(main, settings))
    except Exception as error:
        if fatal := _fatal_cause(error):
            log.error("%s", fatal)
            return EXIT_FATAL
        log.exception("stopping after an internal error")
        return 1
    return 0


async def _serve(main: Callable[[Settings], Coroutine[Any, Any, None]], settings: Settings) -> None:
    loop = asyncio.get_running_loop()
    task = asyncio.create_task(main(settings))

    def send_heartbeat() -> None:  # from the event loop, since that is what must not hang
        _report(ALIVE)
        loop.call_later(settings.watchdog_seconds / HEARTBEATS_PER_WATCHDOG, send_heartbeat)

    def collect() -> None:
        _collector.tick()
        loop.call_later(TICK_SECONDS, collect)

    def stop() -> None:
        if not task.cancelling():  # a second signal must not cut the clean-up short
            task.cancel()

    send_heartbeat()
    loop.call_later(TICK_SECONDS, collect)
    loop.add_signal_handler(signal.SIGTERM, stop)
    with suppress(asyncio.CancelledError):
        await task


def _report(what: bytes) -> None:
    if _heartbeat_fd is not None:
        with suppress(BlockingIOError, BrokenPipeError):
            os.write(_heartbeat_fd, what)


def _fatal_cause(error: BaseException) -> FatalError | None:
    if isinstance(error, BaseExceptionGroup):
        return next(filter(None, map(_fatal_cause, error.exceptions)), None)
    return error if isinstance(error, FatalError) else None
