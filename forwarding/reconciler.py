"""Keeps the kernel's interfaces and static routes as configured while the host changes under them."""

import asyncio
import time
from collections.abc import Callable, Sequence

from forwarding import api
from forwarding.host.interface_config import InterfaceConfigurator
from forwarding.host.interface_journal import InterfaceJournal
from forwarding.host.links import Host
from forwarding.host.static_routes import StaticRoutes
from forwarding.netlink.socket import Netlink
from forwarding.rib.feed import RouteFeed
from forwarding.rib.selection import Rib
from ipc.fec_table import Column
from ipc.table import Table

_BATCH_SECONDS = 0.02
_PAUSE_PER_ROUND = 3  # times the time that a round took, which grows with the number of interfaces and routes


class HostReconciler:
    """Applies the configuration of interfaces and static routes, and again whenever the host changes.

    A change of configuration is applied at once, so that it holds when its Set returns; those of the host in batches.
    """

    def __init__(
        self,
        host: Host,
        rib: Rib,
        feed: RouteFeed,
        config: api.Configuration,
        state: Table[int, api.InterfaceConfig],
        netlink: Netlink,
        journal: InterfaceJournal,
    ) -> None:
        self._host, self._feed = host, feed
        self.interfaces = InterfaceConfigurator(host, config.interfaces, state, netlink, journal)
        self._routes = StaticRoutes(host, rib, config.static_routes, netlink)
        self.on_applied: Callable[[], None] = lambda: None
        self._host_changed = False
        self._routes_due: set[int] = set()
        self._wake = asyncio.Event()
        config.interfaces.watch(lambda _: self._apply_interfaces())
        config.static_routes.watch(lambda before: self._apply_routes(list(before)))
        host.interfaces.watch(lambda _: self._schedule_all())
        host.addresses.watch(lambda _: self._schedule_all())
        host.on_sysctl = feed.on_read = self._schedule_all
        rib.table.watch(self._rib_changed)
        self._apply_interfaces()
        self._apply_routes(None)

    def problems(self) -> list[str]:
        return self.interfaces.problems() + self._routes.problems()

    def restore(self) -> None:
        """Remove our static routes and undo our changes to the interfaces."""
        self._routes.remove_all()
        self._host.process_events()
        self.interfaces.restore_all()

    async def run(self) -> None:
        while True:
            await self._wake.wait()
            await asyncio.sleep(_BATCH_SECONDS)
            self._wake.clear()
            everything, due = self._host_changed, list(self._routes_due)
            self._host_changed, self._routes_due, began = False, set(), time.thread_time()
            if everything:
                self._apply_interfaces()
            self._apply_routes(None if everything else due)
            await asyncio.sleep(_PAUSE_PER_ROUND * (time.thread_time() - began))

    def _apply_interfaces(self) -> None:
        self._host.process_events()
        self.interfaces.reconcile()
        self._host.process_events()
        self.interfaces.read_state()
        self.on_applied()

    def _apply_routes(self, fecs: list[int] | None) -> None:
        self._feed.process_events()
        self._routes.reconcile(fecs)
        self._feed.process_events()
        self.on_applied()

    def _schedule_all(self) -> None:
        self._host_changed = True
        self._wake.set()

    def _rib_changed(self, _: Column, fecs: Sequence[int], _old: Sequence[int], _new: Sequence[int]) -> None:
        if affected := self._routes.affected(fecs):
            self._routes_due |= affected
            self._wake.set()
