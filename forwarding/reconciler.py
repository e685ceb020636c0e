"""Keeps the kernel's interfaces and static routes as configured while the host changes under them."""

import asyncio
import time
from collections.abc import Callable, Collection, Iterable, Sequence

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
_IPV6_LOOPBACK = (1).to_bytes(16)


class HostReconciler:
    """Applies the configuration of interfaces and static routes, and again whenever the host changes.

    A change of configuration is applied at once, so that it holds when its Set returns; those of the host in batches.
    Only the interfaces that a change concerns are looked at.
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
        self._host, self._feed, self._config = host, feed, config.interfaces
        self.interfaces = InterfaceConfigurator(host, config.interfaces, state, netlink, journal)
        self._routes = StaticRoutes(host, rib, config.static_routes, netlink)
        self.on_applied: Callable[[], None] = lambda: None
        self._host_changed = False
        self._links_due: set[int] | None = None  # None for all
        self._routes_due: set[int] = set()
        self._wake = asyncio.Event()
        config.interfaces.watch(self._config_changed)
        config.static_routes.watch(lambda before: self._apply_routes(list(before)))
        host.interfaces.watch(self._schedule)
        host.addresses.watch(self._addresses_changed)
        host.on_sysctl = lambda ifindex: self._schedule(None if ifindex is None else [ifindex])
        feed.on_read = lambda: self._schedule(self.interfaces.unaddressed)  # only a route shows that IPv6 has stopped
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
        due, self._links_due = self._links_due, set()
        self.interfaces.reconcile(due)
        self._host.process_events()
        self.interfaces.read_state(self._with_due(due))
        self.on_applied()

    def _apply_routes(self, fecs: list[int] | None) -> None:
        self._feed.process_events()
        self._routes.reconcile(fecs)
        self._feed.process_events()
        self.on_applied()

    def _with_due(self, ifindexes: set[int] | None) -> set[int] | None:
        return None if ifindexes is None or self._links_due is None else ifindexes | self._links_due

    def _config_changed(self, before: dict[str, api.InterfaceConfig | None]) -> None:
        nothing = api.InterfaceConfig()  # all that the entry of a circuit or an LDP interface need say
        names = (name for name, old in before.items() if (old or nothing) != self._config.get(name, nothing))
        self._links_due = self._with_due(set(filter(None, map(self._host.by_name.get, names))))
        self._apply_interfaces()

    def _addresses_changed(self, keys: Collection[tuple[int, bytes, int]]) -> None:
        # Of a change to `all.disable_ipv6`, links that are down show no sign.
        self._schedule(None if any(key[1] == _IPV6_LOOPBACK for key in keys) else (key[0] for key in keys))

    def _schedule(self, ifindexes: Iterable[int] | None) -> None:
        """Have all routes and these interfaces looked at soon; None for all."""
        if ifindexes is None:
            self._links_due = None
        elif self._links_due is not None:
            self._links_due.update(ifindexes)
        self._host_changed = True
        self._wake.set()

    def _rib_changed(self, _: Column, fecs: Sequence[int], _old: Sequence[int], _new: Sequence[int]) -> None:
        if affected := self._routes.affected(fecs):
            self._routes_due |= affected
            self._wake.set()
