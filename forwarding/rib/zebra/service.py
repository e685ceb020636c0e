"""Starts and stops the client of zebra as the configuration says."""

import asyncio
from collections.abc import Iterable
from typing import TYPE_CHECKING

from forwarding import api
from forwarding.api import label_ranges
from forwarding.api.bgp import ZebraState
from forwarding.rib.zebra.tables import Tables

if TYPE_CHECKING:
    from forwarding.rib.zebra.client import ZebraClient

_MAX_NAMED = 5  # labels or ranges in one problem


class ZebraService:
    """Runs a client while a socket is configured, and passes the changes of the tables on to it."""

    def __init__(self, config: api.Configuration, ldp: api.LdpBindings, tables: Tables) -> None:
        self._sockets, self._ldp_settings, self._tables = config.zebra_socket, ldp.settings, tables
        self._client: ZebraClient | None = None
        self._wanted: tuple[str, bool] | None = None  # the socket, and whether LDP restarts gracefully
        self._reconfigured = asyncio.Event()
        for settings in (self._sockets, self._ldp_settings):
            settings.watch(self._configure)
        for links in (tables.host.interfaces, tables.igp_synchronized):
            links.watch(lambda _: self._client.links_changed() if self._client else None)
        for labels in (tables.ldp_ranges, tables.static_labels):
            labels.watch(lambda _: self._client.labels_changed() if self._client else None)
        self._configure()

    def lsps_changed(self, prefixes: Iterable[int]) -> None:
        if self._client:
            self._client.lsps_changed(prefixes)

    async def run(self) -> None:
        while True:
            await self._reconfigured.wait()
            self._reconfigured.clear()
            if self._wanted is None:
                self._tables.next_hops.clear()
                self._tables.state.value = None
                continue
            from forwarding.rib.zebra.client import ZebraClient

            self._client = ZebraClient(*self._wanted, self._tables)
            async with asyncio.TaskGroup() as tasks:
                running = tasks.create_task(self._client.run())
                await self._reconfigured.wait()
                running.cancel()
            await self.close(keep_labels=self._wanted is not None)

    async def close(self, keep_labels: bool) -> None:
        """End the connection, once `run` has ended."""
        if self._client:
            await self._client.close(keep_labels)
            self._client = None

    def problems(self) -> list[str]:
        state = self._tables.state.value
        if state is None:
            return []
        problems = [f"zebra is not connected: {state.reason}"] if state.reason else []
        static = sorted(label for label in self._tables.static_labels if label_ranges.contains(state.refused, label))
        if static:
            named = ", ".join(map(str, static[:_MAX_NAMED]))
            problems.append(f"static labels collide with those of another client of zebra: {named}")
        if of_ldp := label_ranges.within(state.refused, self._tables.ldp_ranges.value):
            named = ", ".join(label_ranges.to_text(*each) for each in of_ldp[:_MAX_NAMED])
            problems.append(f"LDP leaves out labels that collide with those of another client of zebra: {named}")
        return problems

    def _configure(self, _: object = None) -> None:
        path = self._sockets.value
        graceful = self._ldp_settings.value.keep_at_stop
        wanted = (path, graceful) if path else None
        if wanted != self._wanted:
            self._wanted = wanted
            self._reconfigured.set()
            if wanted:
                self._tables.next_hops.expected = True
                self._tables.state.value = self._tables.state.value or ZebraState()
