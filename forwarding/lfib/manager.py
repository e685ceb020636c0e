"""Puts the parts of the LFIB together, and tells each of the host's changes that concern it."""

import asyncio
import logging
import time
from collections.abc import Awaitable, Callable, Iterable, Sequence
from itertools import repeat

from msgspec.structs import astuple

from forwarding import api
from forwarding.api import pseudowires
from forwarding.api.bgp import BgpState, ZebraState
from forwarding.dataplane import Counters, Dataplane, Kind
from forwarding.host.links import Host
from forwarding.host.neighbors import Neighbors
from forwarding.lfib.bgp import label_warnings, unlabelled
from forwarding.lfib.bgp.routes import BgpRoutes
from forwarding.lfib.installer import Installer
from forwarding.lfib.label_blocks import LabelBlocks
from forwarding.lfib.ldp.join import LdpJoin
from forwarding.lfib.ldp.paths import PathFinder
from forwarding.lfib.ldp.peer_neighbors import PeerNeighbors
from forwarding.lfib.lsp_table import LspTable
from forwarding.lfib.mpls_interfaces import InterfaceInstaller
from forwarding.lfib.pseudowires.manager import PseudowireManager
from forwarding.lfib.static.lsps import StaticLsps
from forwarding.lfib.static.routes import RouteLsps
from forwarding.netlink.socket import Netlink
from forwarding.rib.zebra.service import ZebraService
from forwarding.rib.zebra.tables import Tables as ZebraTables
from ipc import fec
from ipc.fec_table import FecIndex
from ipc.updates import after_update, one_update

log = logging.getLogger(__name__)

_FEW_COUNTERS = 16
_CATCH_UP_SECONDS, _POLL_SECONDS = 5.0, 0.002


class Tables:
    """What the LFIB reads and publishes. These are linked to the other processes before it is built."""

    def __init__(self, index: FecIndex, last_label: int) -> None:
        self.config, self.ldp, self.state = api.Configuration(), api.LdpBindings(index), api.Lfib(index)
        self.mpls_mtus, self.unusable = api.mpls_mtus_table(), api.Unusable()
        self.bgp, self.igp_synchronized = BgpState(), api.igp_synchronized_table()
        self.pseudowires, self.signalling = pseudowires.Tables(), pseudowires.Signalling()
        self.pool = LabelBlocks(self.config, self.ldp, self.state, last_label)
        self.pool.follow_pseudowires(self.pseudowires.config, self.signalling.bindings)


class LfibManager:
    """Programs the data plane with static LSPs, LDP's entries, BGP's routes and pseudowires.

    It starts at once, so its inputs must be complete.
    """

    def __init__(
        self, tables: Tables, host: Host, rib: api.Rib, neighbors: Neighbors, plane: Dataplane, netlink: Netlink
    ) -> None:
        state, config, ldp, pool = tables.state, tables.config, tables.ldp, tables.pool
        self.state, self.host, self.rib, self.ldp = state, host, rib, ldp
        self._config, self._pool, self._neighbors, self._plane = config, pool, neighbors, plane
        plane.set_ttl_propagate(config.mpls.value.ttl_propagate)
        plane.follow_labels(ldp.labels)
        interfaces = self.interfaces = InterfaceInstaller(tables.mpls_mtus, host, config, ldp, plane, tables.unusable)
        installer = self.installer = Installer(plane, rib.table.index)
        installer.bar(pool.barred.value)
        pool.barred.watch(lambda _: installer.bar(pool.barred.value))
        finder = PathFinder(host, config, ldp, neighbors, interfaces, plane)
        self.join = LdpJoin(rib, ldp, state, finder, installer, pool)
        lsps = self.lsp_table = LspTable(rib, state, finder.labelled)
        RouteLsps(host, config, state.route_lsps)
        PeerNeighbors(ldp, host, neighbors)
        self.all_static = api.all_static_lsps(config, state)
        self.static_lsps = StaticLsps(host, self.all_static, state, neighbors, interfaces, lsps, installer, pool)
        self.bgp = BgpRoutes(tables.bgp, host, rib, neighbors, lsps, installer)
        shared = host, lsps.installed_by_ldp, tables.igp_synchronized, pool.configured, pool.static
        self.zebra = ZebraService(config, ldp, ZebraTables(tables.bgp.zebra, self.bgp.from_zebra, *shared))
        self.pseudowires = PseudowireManager(
            tables.pseudowires, tables.signalling, host, lsps, interfaces, pool, plane.circuits, netlink
        )
        ldp.labels.watch(lambda _, changed, _old, _new: lsps.prefixes_changed(changed))
        for columns in (state.ldp, state.used):
            columns.watch(lambda _, changed, _old, _new: self.zebra.lsps_changed(changed))
        ldp.peers.watch(self._peers_changed)
        tables.bgp.zebra.watch(lambda _: pool.exclude((tables.bgp.zebra.value or ZebraState()).refused))
        config.mpls.watch(self._settings_changed)
        tables.unusable.reasons.watch(lambda _: self._resolve_again())
        for table in (config.mpls_interfaces, ldp.settings, ldp.peers):
            table.watch(lambda _: self._ldp_paths_changed())
        host.interfaces.watch(self._interfaces_changed)
        host.addresses.watch(self._addresses_changed)
        host.overrun_watchers.append(lambda: self._reinstall(set(host.interfaces)))
        neighbors.watchers.append(self._resolve_again)

    async def converge(self) -> None:
        """Install everything, then remove what only an earlier process wanted."""
        await self.join.join_pending()
        if self._plane.adopted:
            log.info("adopted the %s data plane and removed %d stale entries", self._plane.name, self.installer.sweep())

    async def take_over(self) -> None:
        """Have the data plane forward. If another has done so until now, ours must have every entry first."""
        was_waiting = self._plane.is_waiting
        if was_waiting:
            moved = asyncio.Event()  # the old data plane follows no change
            self.host.interfaces.watch(lambda changed: moved.set() if self.interfaces.mtus.keys() & changed else None)
            self.rib.table.watch(lambda *_: moved.set())
            await self.bgp.catch_up(moved.is_set)
            await self.join.join_pending()
        await self._plane.take_over()
        if was_waiting:
            log.info("the %s data plane has taken over, and its counters start at zero", self._plane.name)

    async def catch_up(self) -> None:
        """Wait until the data plane has all that LDP has told us, or for a while if changes keep coming."""
        await _wait_while(lambda: self.join.busy or self.pseudowires.busy)

    def settle(self) -> Awaitable[None] | None:
        """Something to await if a change of configuration has yet to take effect."""

        def is_busy() -> bool:
            return self.pseudowires.busy or self._pool.handing_over

        return _wait_while(is_busy) if is_busy() else None

    def collect_and_retry(self) -> bool:
        """Forget unused next hops, and retry what the data plane refused. Returns whether there was any."""
        self.join.collect_garbage()
        self._neighbors.retain(self.join.hops() | self.static_lsps.hops())
        return (
            self.interfaces.retry_failures()
            | self.join.retry_failures()
            | self.static_lsps.retry_failures()
            | self.bgp.collect_and_retry()
        )

    def install_again(self, kind: Kind, keys: Sequence[int]) -> None:
        """Have the owner of each entry write it again, and publish what became of it."""
        static, of_ldp = self.installer.static[kind], self.installer.ldp_labels
        with one_update():
            self.static_lsps.install_again({static[key] for key in keys if key in static})
        self._plane.on_failure(keys if kind == Kind.PREFIX else [of_ldp[key] for key in keys if key in of_ldp])

    def nexthop_moved(self, group: int) -> None:
        """Move the traffic of a nexthop object to its new next-hop group, ahead of the work on each of its prefixes."""
        self.join.groups.follow(group)
        self.lsp_table.nexthop_moved(group)

    def problems(self) -> list[str]:
        routes = ((name, self.state.static[name].reason) for name in self.state.route_lsps)
        waiting = [
            f"static {name} is not installed: {why}" for name, why in routes if why not in ("", self._plane.idle_reason)
        ]
        of_labels = label_warnings.collisions(self._pool) + label_warnings.bird_warnings(self.rib, self.ldp)
        of_others = self.pseudowires.problems() + self.zebra.problems() + self.bgp.problems()
        of_others += unlabelled.problems(self.bgp, self.interfaces.mtus, self.ldp.peers.values())
        return self.interfaces.problems() + waiting + of_others + of_labels

    def counters(self, request: api.ReadCounters) -> api.Counters | Awaitable[api.Counters]:
        """Many are read in a thread, so that no repair waits for a sample."""
        prefixes = fec.unpack(request.fecs)

        def read(kind: Kind, keys: list[int]) -> list[tuple[int, int]]:
            found = self._plane.counters(kind, keys) if keys else {}
            return list(map(astuple, map(found.get, keys, repeat(Counters()))))

        def read_both() -> api.Counters:
            return api.Counters(read(Kind.LABEL, request.labels), read(Kind.PREFIX, prefixes))

        return read_both() if len(request.labels) + len(prefixes) <= _FEW_COUNTERS else asyncio.to_thread(read_both)

    def _settings_changed(self, before: dict[str, api.MplsConfig | None]) -> None:
        self._plane.set_ttl_propagate(self._config.mpls.value.ttl_propagate)
        (old,) = before.values()
        if (old or api.MplsConfig()).drop_early_end != self._config.mpls.value.drop_early_end:
            self.join.schedule_all()

    def _peers_changed(self, names: Iterable[str]) -> None:
        """A peer's addresses decide whether zebra gets its null labels."""
        self.zebra.lsps_changed(each for name in names for each in self.state.used[name].where(api.FIRST_LABEL.__gt__))

    def _resolve_again(self) -> None:
        with one_update():
            after_update(self.static_lsps.resolve_again)
            self._ldp_paths_changed()

    def _ldp_paths_changed(self) -> None:
        self.join.invalidate_candidates()
        self.lsp_table.all_changed()

    def _interfaces_changed(self, before: dict[int, api.Interface | None]) -> None:
        links = self.host.interfaces
        if back_up := {i for i, old in before.items() if old and not old.up and i in links and links[i].up}:
            self._reinstall(back_up)  # it may have gone down within this same update
        self._resolve_again()

    def _addresses_changed(self, before: dict[tuple[int, bytes, int], api.Address | None]) -> None:
        after_update(self.static_lsps.resolve_again)
        # The kernel flushes a family's routes when an interface loses its last address of that family.
        flushed = set()
        for ifindex, size in {(key[0], len(key[1])) for key in before}:
            of_family = (key for key in self.host.addresses_on.get(ifindex, ()) if len(key[1]) == size)
            if all(key in before and before[key] is None for key in of_family):
                flushed.add(ifindex)
        if flushed:
            self._reinstall(flushed)

    def _reinstall(self, ifindexes: set[int]) -> None:
        after_update(lambda: self.static_lsps.reinstall(ifindexes))
        self.join.reinstall(ifindexes)
        self._plane.reinstall(ifindexes)


async def _wait_while(is_busy: Callable[[], bool]) -> None:
    give_up = time.monotonic() + _CATCH_UP_SECONDS
    while is_busy() and time.monotonic() < give_up:
        await asyncio.sleep(_POLL_SECONDS)
