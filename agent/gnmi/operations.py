"""YANG RPCs and actions, invoked by lsrd.Operations/Invoke or by a Set on their path."""

import asyncio
import logging
from collections.abc import AsyncGenerator, Awaitable
from contextlib import aclosing
from typing import Any, cast

import msgspec

from agent.core import Core
from agent.datastore.codec import encode
from agent.datastore.datastore import Author
from agent.datastore.derived import with_defaults
from agent.datastore.paths import Path
from agent.datastore.validate import validate_input
from agent.datastore.view import View
from agent.errors import DataError, Kind, quote
from agent.gnmi import limits
from agent.models.base import Call, Tree
from ipc.calls import LinkDownError, RefusedError

log = logging.getLogger(__name__)

SET_WAIT_SECONDS = 5  # half of gnmic's deadline
_OUTPUTS_IN_A_SET = 100


class Operations:
    """Validates the input of RPCs and actions, and runs the handlers that the models registered."""

    def __init__(self, core: Core) -> None:
        self._core = core
        self._running = limits.Quota(limits.RUNNING_OPERATIONS, "RPCs and actions under way")
        self._background: set[asyncio.Task[None]] = set()

    async def invoke(self, path: Path, raw_input: object, author: Author) -> AsyncGenerator[bytes, None]:
        """Run an operation, and yield each output as RFC 7951 JSON. Closing the generator stops it."""
        running = self._core.datastore.running
        given = with_defaults(validate_input(View(self._core.schema.root, running.stored), path, raw_input))
        node = path[-1].node
        handler = self._core.operations.get(node)
        if handler is None:
            raise DataError("is not supported by lsrd", path, Kind.UNIMPLEMENTED)
        place = tuple(part for step in path for part in (step.node.member, step.key) if part)
        with self._running.one_more():
            log.info("%s invokes %s", quote(author.user), path)
            async with aclosing(_outputs(handler(Call(place, given, author.user, author.client)))) as outputs:
                async for output in outputs:
                    yield msgspec.json.encode(encode(node.children["output"], output))
        if self._core.datastore.running is not running:  # it may have been this operation that made the commit
            await self._core.settle()

    async def invoke_by_set(self, path: Path, raw_input: object, author: Author) -> list[bytes]:
        """Start an operation, and return its outputs once it has ended or SET_WAIT_SECONDS have passed."""
        outputs: list[bytes] = []

        async def run() -> None:
            async with aclosing(self.invoke(path, raw_input, author)) as stream:
                async for output in stream:
                    if len(outputs) < _OUTPUTS_IN_A_SET:
                        outputs.append(output)

        def report(task: asyncio.Task[None]) -> None:
            if not task.cancelled() and (error := task.exception()):
                expected = isinstance(error, DataError | LinkDownError | RefusedError)
                log.warning("%s failed: %s", path, error, exc_info=None if expected else error)

        task = asyncio.create_task(run())
        self._background.add(task)
        task.add_done_callback(self._background.discard)
        task.add_done_callback(report)
        if (await asyncio.wait([task], timeout=SET_WAIT_SECONDS))[0]:
            task.result()
        return outputs


async def _outputs(result: Any) -> AsyncGenerator[Tree, None]:
    """The outputs of a handler, whether it is a coroutine or a generator."""
    if isinstance(result, Awaitable):
        if (output := await result) is not None:
            yield output
        return
    async with aclosing(cast(AsyncGenerator[Tree, None], result)) as stream:
        async for output in stream:
            yield output
