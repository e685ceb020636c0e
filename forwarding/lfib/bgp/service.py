"""Puts together what the forwarding manager does for a BGP daemon on the same host."""

import asyncio

from forwarding import api
from forwarding.api.bgp import BgpRoutes as FoundRoutes
from forwarding.api.bgp import BgpState, ReadBgpRoutes, ZebraState
from forwarding.host.links import Host
from forwarding.host.neighbors import Neighbors
from forwarding.lfib.bgp import label_warnings
from forwarding.lfib.bgp.routes import BgpRoutes
from forwarding.lfib.installer import Installer
from forwarding.lfib.label_blocks import LabelBlocks
from forwarding.lfib.lsp_table import LspTable
from forwarding.rib.zebra.service import ZebraService
from forwarding.rib.zebra.tables import Tables
from ipc.table import Table


class Bgp:
    """Installs BGP's routes, and talks to zebra whenever that is configured. Make it before the LFIB converges."""

    def __init__(
        self,
        state: BgpState,
        *,
        host: Host,
        rib: api.Rib,
        config: api.Configuration,
        ldp: api.LdpBindings,
        lfib: api.Lfib,
        neighbors: Neighbors,
        lsps: LspTable,
        installer: Installer,
        pool: LabelBlocks,
        igp_synchronized: Table[str, bool],
    ) -> None:
        self._rib, self._ldp, self._pool = rib, ldp, pool
        routes = self._routes = BgpRoutes(state, host, rib, neighbors, lsps, installer)
        tables = Tables(
            state.zebra, routes.from_zebra, host, lsps.installed_by_ldp, igp_synchronized, pool.configured, pool.static
        )
        self._zebra = ZebraService(config, ldp, tables)
        for columns in (lfib.ldp, lfib.used):
            columns.watch(lambda _, fecs, _old, _new: self._zebra.lsps_changed(fecs))
        state.zebra.watch(lambda _: pool.exclude((state.zebra.value or ZebraState()).refused))

    async def run(self) -> None:
        async with asyncio.TaskGroup() as tasks:
            tasks.create_task(self._zebra.run())
            tasks.create_task(self._routes.run())

    async def close(self, keep_forwarding: bool) -> None:
        """Leave zebra, once `run` has ended."""
        await self._zebra.close(keep_labels=keep_forwarding)

    async def read(self, request: ReadBgpRoutes) -> list[FoundRoutes]:
        return await self._routes.read(request)

    def collect_and_retry(self) -> bool:
        return self._routes.collect_and_retry()

    def problems(self) -> list[str]:
        of_labels = label_warnings.collisions(self._pool) + label_warnings.bird_warnings(self._rib, self._ldp)
        return self._zebra.problems() + self._routes.problems() + of_labels
