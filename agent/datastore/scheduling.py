"""When the datastore's work runs: one piece at a time, or after a delay."""

import asyncio
from collections.abc import Awaitable, Callable, Coroutine
from typing import Any, TypeVar

T = TypeVar("T")


class WorkQueue:
    """Runs coroutines one at a time, in the order of the calls."""

    def __init__(self) -> None:
        self._lock = asyncio.Lock()

    async def run(self, work: Callable[[], Coroutine[Any, Any, T]]) -> T:
        """Run `work` in its turn. If the caller is cancelled, work that has begun runs to its end; other work never."""
        await self._lock.acquire()
        task = asyncio.create_task(work())

        def finish(_: object) -> None:
            self._lock.release()
            if not task.cancelled():
                task.exception()  # nobody may be left to ask for it

        task.add_done_callback(finish)
        return await asyncio.shield(task)


class Timer:
    """Runs one action after a delay. Starting it again replaces that action."""

    def __init__(self) -> None:
        self._task: asyncio.Task[None] | None = None

    def start(self, seconds: float, action: Callable[[], Awaitable[object]]) -> None:
        async def wait() -> None:
            await asyncio.sleep(seconds)
            await action()

        self.stop()
        self._task = asyncio.create_task(wait())

    def stop(self) -> None:
        if self._task is not None:
            self._task.cancel()
            self._task = None
