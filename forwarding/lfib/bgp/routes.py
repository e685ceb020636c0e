"""BGP's part of the LFIB: each of its routes follows the LSPs to its next hops."""

import asyncio
import contextlib
import logging
import time
from collections import Counter
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass, field

from msgspec import Struct
from msgspec.structs import replace

from forwarding import api
from forwarding.api import NextHop
from forwarding.api import bgp as bgp_api
from forwarding.api.bgp import NextHopState, Source
from forwarding.dataplane import Action, DataplaneError, Group
from forwarding.host.links import Host
from forwarding.host.neighbors import Neighbors
from forwarding.interning import Interned
from forwarding.lfib.bgp.paths import BgpPathFinder
from forwarding.lfib.installer import Installer
from forwarding.lfib.lsp_table import LspTable
from forwarding.rib.bgp_next_hops import BirdNextHops, NextHops, ZebraNextHops
from ipc import fec as fec_codec
from ipc.fec import IPV6_BASE
from ipc.fec_table import FecTable, partition
from ipc.table import Table

log = logging.getLogger(__name__)

_BATCH = 4096
_GATHER_SECONDS = 0.005  # for the kernel's event and zebra's message about a route to meet, and for a batch to fill
# A route whose next hops zebra has not named is left as it is for a while, and only then to IP routing.
NAMING_SECONDS, CONNECTING_SECONDS = 2.0, 60.0
LISTING_SECONDS = 30.0


class _Via(Struct, frozen=True, cache_hash=True):
    """What decides a route's action."""

    source: Source
    next_hops: NextHops
    encapsulated: bool  # the kernel's route has labels of its own, or leads into a tunnel
    options: api.RouteOptions | None


class _Route(Struct, frozen=True):
    via: _Via
    group: int  # the kernel's route


@dataclass
class _Shared:
    """What the routes of one _Via share."""

    counts: Counter[int] = field(default_factory=Counter)  # of prefixes, by the kernel's route
    action: Action = field(default_factory=Action)
    failure: str = ""


class BgpRoutes:
    """Installs an entry for each BGP route that the kernel uses, and publishes the state of their next hops.

    The routes of one set of next hops are a group in the data plane, so a change of an LSP is one update.
    """

    def __init__(
        self,
        state: bgp_api.BgpState,
        host: Host,
        rib: api.Rib,
        neighbors: Neighbors,
        lsps: LspTable,
        installer: Installer,
    ) -> None:
        self._state, self._rib, self._installer, self._plane = state, rib, installer, installer.plane
        self.from_zebra, self._from_bird = ZebraNextHops(rib), BirdNextHops(rib)
        self._finder = BgpPathFinder(host, neighbors, lsps, self._plane.max_paths, self._next_hops_of)
        self._routes: Interned[_Route] = Interned(Table("bgp-routes", int, _Route))
        self._installed = FecTable("bgp-installed", rib.table.index)["route"]
        self._shared: dict[_Via, _Shared] = {}
        self._pending, self._unnamed = rib.bgp_routes.fecs(), list[int]()
        self._pending_due, self._unnamed_due = asyncio.Event(), asyncio.Event()
        self._pending_due.set()
        self._applying = asyncio.Lock()
        installer.adopt_bgp(self._pending)
        installer.watchers.append(self._schedule)
        for table in (rib.bgp_table, self.from_zebra.table):
            table.watch(lambda _, fecs, _old, _new: self._schedule(fecs))
        rib.table.watch(lambda _, fecs, _old, _new: self._other_routes_changed(fecs))
        lsps.watchers.append(self._resolve_again)
        neighbors.users.append(self._hops)

    async def run(self) -> None:
        async with asyncio.TaskGroup() as tasks:
            tasks.create_task(self._run_pending())
            tasks.create_task(self._run_unnamed())

    async def catch_up(self, is_urgent: Callable[[], bool]) -> None:
        """Wait until the routes known so far are installed, with the next hops that zebra names in good time.

        A zebra that has fallen silent is given up as soon as something else `is_urgent`.
        """
        named = self.from_zebra
        if named.expected and self._rib.bgp_routes and not named.complete.is_set():
            log.info("waiting up to %.0f s for zebra to name the next hops of BGP's routes", LISTING_SECONDS)
            began = heard_at = time.monotonic()
            heard = len(named.cells)
            while not named.complete.is_set():
                if heard != (heard := len(named.cells)):
                    heard_at = time.monotonic()
                now = time.monotonic()
                if now > began + LISTING_SECONDS or (now > heard_at + NAMING_SECONDS and is_urgent()):
                    log.warning("zebra has not listed BGP's routes, so those that it has not named follow no LSP")
                    break
                await asyncio.sleep(_GATHER_SECONDS)
        await self._apply_pending()

    def collect_and_retry(self) -> bool:
        """Forget what no route uses, and retry what the data plane refused. Returns whether there was any."""
        self.from_zebra.collect_garbage()
        live = {_Route(via, group) for via, shared in self._shared.items() for group in shared.counts}
        self._routes.retain({number for number, route in self._routes.table.items() if route in live})
        failed = {via for via, shared in self._shared.items() if shared.failure}
        for via in failed:
            self._shared[via].failure = ""
            self._update_action(via)
        if failed:
            numbers = {number for number, route in self._routes.table.items() if route.via in failed}
            self._schedule(self._installed.where(numbers.__contains__))
            self._publish()
        return bool(failed)

    def problems(self) -> list[str]:
        problems = [f"BGP routes are not installed: {each.failure}" for each in self._shared.values() if each.failure]
        unnamed = (each for via, each in self._shared.items() if via.source == Source.BIRD and not via.next_hops)
        if unknown := sum(each.counts.total() for each in unnamed if self._kernel_hops(each)):
            problems.append(
                f"{unknown} of BIRD's BGP routes follow no LSP, since their mark does not fit exactly one host route"
            )
        return list(dict.fromkeys(problems))

    def left_to_ip(self) -> Iterator[tuple[set[NextHop], list[str]]]:
        """For routes that get no label: the neighbours that the kernel sends them to, and why each next hop has no LSP.

        There are no reasons if nobody is going to name the next hops. Routes with a connected one are left out.
        """
        for via, shared in self._shared.items():
            if not (shared.action.paths or via.encapsulated or self._plane.idle_reason):
                neighbors = self._kernel_hops(shared)
                reasons = [self._finder.resolve(hop, neighbors).reason for hop in via.next_hops]
                if all(reasons) if reasons else via.source == Source.ZEBRA and not self.from_zebra.expected:
                    yield neighbors, reasons

    async def read(self, request: bgp_api.ReadBgpRoutes) -> list[bgp_api.BgpRoutes]:
        """Other work goes on between batches, so that no repair waits for a Get of a full table."""
        kernel, found = self._rib.bgp_routes, []
        fecs = kernel.fecs() if request.fecs is None else fec_codec.unpack(request.fecs)
        is_wanted = IPV6_BASE.__le__ if request.version == 6 else IPV6_BASE.__gt__
        for start in range(0, len(fecs), _BATCH):
            batch = list(filter(is_wanted, fecs[start : start + _BATCH]))
            keys = list(zip(kernel.get_many(batch), self._installed.get_many(batch), strict=True))
            for (number, installed), part in partition(keys, batch).items():
                if group := self._rib.groups.get(number):
                    route = self._routes.table.get(installed)
                    paths = self._shared[route.via].action.paths if route and not self._plane.idle_reason else ()
                    hops = tuple((NextHop(path.ifindex, path.address, path.weight), path.labels) for path in paths)
                    found.append(bgp_api.BgpRoutes(fec_codec.pack(part), group, hops))
            await asyncio.sleep(0)
        return found

    def _hops(self) -> set[NextHop]:
        """The neighbours that the actions name."""
        actions = (shared.action for shared in self._shared.values())
        return {NextHop(path.ifindex, path.address) for each in actions for path in (*each.paths, *each.other_hops)}

    def _schedule(self, fecs: Iterable[int]) -> None:
        self._pending += fecs
        self._pending_due.set()

    def _other_routes_changed(self, fecs: Sequence[int]) -> None:
        if marks := self._from_bird.routes_changed(fecs):
            groups = {number for number, group in self._rib.groups.items() if group.bgp_mark in marks}
            if groups:
                self._schedule(self._rib.bgp_routes.where(groups.__contains__))

    async def _run_pending(self) -> None:
        while True:
            await self._pending_due.wait()
            await asyncio.sleep(_GATHER_SECONDS)
            await self._apply_pending()

    async def _apply_pending(self) -> None:
        async with self._applying:
            self._pending_due.clear()
            pending, self._pending = self._pending, []
            await self._apply_in_batches(pending)

    async def _run_unnamed(self) -> None:
        while True:
            await self._unnamed_due.wait()
            with contextlib.suppress(TimeoutError):
                await asyncio.wait_for(self.from_zebra.complete.wait(), CONNECTING_SECONDS)
            self._unnamed_due.clear()
            unnamed, self._unnamed = self._unnamed, []
            await asyncio.sleep(NAMING_SECONDS)
            await self._apply_in_batches(unnamed, may_wait=False)

    async def _apply_in_batches(self, fecs: list[int], may_wait: bool = True) -> None:
        """Work through a list, which is emptied. The order does not matter, since each batch reads the present."""
        while fecs:
            batch = list(dict.fromkeys(fecs[-_BATCH:]))
            del fecs[-_BATCH:]
            self._apply(batch, may_wait)
            await asyncio.sleep(0)

    def _apply(self, fecs: list[int], may_wait: bool) -> None:
        """Bring the entries of these prefixes up to date."""
        columns = self._rib.bgp_routes, self.from_zebra.cells, self._installed
        keys = list(zip(*(column.get_many(fecs) for column in columns), strict=True))
        for (number, cell, installed), part in partition(keys, fecs).items():
            group, old = self._rib.groups.get(number), self._routes.table.get(installed)
            if group is None:
                self._installer.remove_bgp(part)
                self._installed.delete_many(part)
            elif (
                may_wait and self.from_zebra.expected and not group.bgp_mark and cell not in self.from_zebra.sets.table
            ):
                self._unnamed += part
                self._unnamed_due.set()
                continue
            else:
                via = self._via(group, cell)
                self._count(via, number, len(part))
                shared, differs = self._shared[via], not old or old.via != via
                shared.failure = self._installer.install_bgp(Group(shared.action, via), part, differs) or shared.failure
                self._installed.fill(part, self._routes.number(_Route(via, number)))
            if old:
                self._count(old.via, old.group, -len(part))
        if self._finder.consulted.isdisjoint(fecs):
            self._publish()
        else:
            self._resolve_again()

    def _via(self, group: api.NextHopGroup, cell: int) -> _Via:
        rest = group.encapsulated or group.labelled, group.options
        if group.bgp_mark:
            return _Via(Source.BIRD, self._from_bird.find(group), *rest)
        return _Via(Source.ZEBRA, self.from_zebra.sets.table.get(cell, ()), *rest)

    def _next_hops_of(self, fec: int) -> NextHops:
        group = self._rib.groups.get(self._rib.bgp_routes.get(fec))
        return self._via(group, self.from_zebra.cells.get(fec)).next_hops if group else ()

    def _count(self, via: _Via, group: int, change: int) -> None:
        """Count prefixes that come or go. The action must know each kernel route that any of them has."""
        counts = (self._shared.get(via) or self._shared.setdefault(via, _Shared())).counts
        before = counts[group]
        counts[group] += change
        if not counts[group]:
            del counts[group]
        if not counts:
            del self._shared[via]
        elif not before or group not in counts:
            self._update_action(via, is_new=len(counts) == 1 and not before)

    def _kernel_hops(self, shared: _Shared) -> set[NextHop]:
        groups = filter(None, map(self._rib.groups.get, shared.counts))
        return {hop for group in groups for hop in group.hops}

    def _resolve_again(self) -> None:
        self._finder.forget()
        for via in self._shared:
            self._update_action(via)
        self._publish()

    def _update_action(self, via: _Via, is_new: bool = False) -> None:
        shared = self._shared[via]
        action = Action() if via.encapsulated else self._finder.action(via.next_hops, self._kernel_hops(shared))
        if action.paths:
            action = replace(action, route_options=via.options)
        if action == shared.action:
            return
        shared.action = action
        if is_new:
            return
        try:
            self._plane.update(Group(action, via))
        except DataplaneError as error:
            shared.action, shared.failure = Action(), str(error)
            self._plane.update(Group(shared.action, via))  # the old labels may be another FEC's by now

    def _publish(self) -> None:
        rows: dict[tuple[Source, bytes], NextHopState] = {}
        for via, shared in self._shared.items():
            kernel_hops = self._kernel_hops(shared)
            for hop in via.next_hops:
                if hop.address:
                    lsp, other = self._finder.resolve(hop, kernel_hops), rows.get((via.source, hop.address))
                    unused = shared.failure or self._plane.idle_reason
                    reason = lsp.reason or ("" if lsp.fec is None else unused)
                    routes = shared.counts.total() + (other.routes if other else 0)
                    rows[via.source, hop.address] = NextHopState(routes, lsp.fec, reason)
        self._state.next_hops.replace(rows)
