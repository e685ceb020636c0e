"""Pseudowires: joins their configuration with the host, the LSPs and what LDP has signalled, and installs them."""

import asyncio
from collections.abc import Callable
from pathlib import Path
from typing import TYPE_CHECKING

from forwarding import api
from forwarding.api import pseudowires as pw
from forwarding.dataplane.pseudowires import JOURNAL_NAME
from forwarding.lfib.manager import LfibManager

if TYPE_CHECKING:
    from forwarding.lfib.pseudowires.manager import PseudowireManager


class Pseudowires:
    """Holds the tables of pseudowires, and starts their manager with the first one. Until then they cost nothing."""

    def __init__(self, state_dir: Path, mpls: api.MplsInterfaces, on_problems: Callable[[], None]) -> None:
        self.tables, self.signalling = pw.Tables(), pw.Signalling()
        self._state_dir, self._mpls, self._on_problems = state_dir, mpls, on_problems
        self._manager: PseudowireManager | None = None
        self._configured = asyncio.Event()
        self.tables.config.watch(lambda _: self._configured.set())

    async def converge(self, lfib: LfibManager) -> None:
        """Install the pseudowires, and remove what only an earlier process wanted."""
        if self.tables.config or (self._state_dir / JOURNAL_NAME).exists():
            await self._start(lfib).converge(lambda: 0)

    async def run(self, lfib: LfibManager) -> None:
        if self._manager is None:
            await self._configured.wait()
        await (self._manager or self._start(lfib)).run()

    def close(self, keep_forwarding: bool) -> None:
        if self._manager:
            self._manager.close(keep_forwarding)

    def traffic(self) -> dict[str, pw.Traffic]:
        return self._manager.traffic() if self._manager else {}

    def problems(self) -> list[str]:
        return self._manager.problems() if self._manager else []

    def _start(self, lfib: LfibManager) -> "PseudowireManager":
        from forwarding.lfib.pseudowires.manager import PseudowireManager

        self._manager = PseudowireManager(self.tables, self.signalling, lfib, self._mpls, self._state_dir)
        self._manager.on_problems = self._on_problems
        return self._manager
