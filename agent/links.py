"""The agent's end of a link, which several models share."""

import asyncio
import operator
from collections.abc import Callable, Iterable
from contextlib import suppress
from functools import cached_property, reduce
from pathlib import Path
from typing import Any

from ipc.calls import LinkDownError
from ipc.link import Link
from ipc.replication import AnyTable
from ipc.settings import Role


class SharedLink:
    """The agent's link to one process.

    Models `attach` what they need while they are being built; the Link itself is made when it is first used.
    """

    def __init__(self, peer: Role) -> None:
        self.peer = peer
        self._publishes: list[AnyTable] = []
        self._mirrors: list[AnyTable] = []
        self._handlers: list[tuple[Any, Callable[[Any], object]]] = []
        self._on_synced: list[Callable[[], object]] = []
        self._on_lost: list[Callable[[], object]] = []
        self._running = False
        self.expected = False  # for a process that runs on demand: it has been asked for, so a Set waits for it

    def attach(
        self,
        *,
        publishes: Iterable[AnyTable] = (),
        mirrors: Iterable[AnyTable] = (),
        receives: Any = None,
        on_message: Callable[[Any], object] | None = None,
        on_synced: Callable[[], object] | None = None,
        on_lost: Callable[[], object] | None = None,
    ) -> "SharedLink":
        """Add a model's tables and callbacks, which are as for ipc.link.Link.

        `on_message` gets only the types in its own `receives`.
        """
        assert "_link" not in vars(self), "the link was used before all models had attached to it"
        self._publishes += publishes
        self._mirrors += mirrors
        if on_message:
            self._handlers.append((receives, on_message))
        if on_synced:
            self._on_synced.append(on_synced)
        if on_lost:
            self._on_lost.append(on_lost)
        return self

    @property
    def connected(self) -> bool:
        return self._running and self._link.connected

    @property
    def synced(self) -> bool:
        return self._running and self._link.synced

    async def wait_synced(self) -> None:
        await self._link.wait_synced()

    def send(self, message: object) -> bool:
        return self._link.send(message)

    async def call(self, request: object, reply_type: Any = None, timeout: float = 10) -> Any:
        """Send a request and return its reply.

        Raises LinkDownError or RefusedError, which a client sees as UNAVAILABLE and FAILED_PRECONDITION.
        """
        return await self._link.call(request, reply_type, timeout)

    async def run(self, run_dir: Path) -> None:
        self._running = True
        await self._link.run(run_dir)

    async def settle(self, timeout: float) -> None:
        """Wait until the process has what was published. One that is away gets it in its next snapshot."""
        with suppress(LinkDownError, TimeoutError):
            async with asyncio.timeout(timeout):
                if self.expected and self._running:
                    await self.wait_synced()
                if self._publishes and self.connected:
                    await self._link.settle(timeout)

    @cached_property
    def _link(self) -> Link:
        kinds = [kind for kind, _ in self._handlers]
        return Link(
            Role.AGENT,
            self.peer,
            publishes=self._publishes,
            mirrors=self._mirrors,
            receives=reduce(operator.or_, kinds) if kinds else None,
            on_message=self._dispatch,
            on_synced=lambda: _call_all(self._on_synced),
            on_lost=lambda: _call_all(self._on_lost),
            paced=True,  # with a subscriber, even a stalled one, each changed row is rendered as it was
        )

    def _dispatch(self, message: object) -> None:
        for kind, handler in self._handlers:
            if isinstance(message, kind):
                handler(message)


def _call_all(callbacks: list[Callable[[], object]]) -> None:
    for callback in callbacks:
        callback()
