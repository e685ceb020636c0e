"""Keeps a connection to zebra, and runs over it all that we do with zebra."""

import asyncio
import contextlib
import logging
from collections.abc import Iterable
from itertools import compress
from typing import Any

from msgspec.structs import replace

from forwarding import api
from forwarding.addresses import is_link_local
from forwarding.api import label_ranges
from forwarding.api.bgp import ZebraState
from forwarding.rib.zebra import zapi
from forwarding.rib.zebra.connection import Connection, socket_identity
from forwarding.rib.zebra.dialects import UnknownVersionError
from forwarding.rib.zebra.igp_sync import IgpSync
from forwarding.rib.zebra.reader import FramingError
from forwarding.rib.zebra.reservation import LabelReservation
from forwarding.rib.zebra.route_labels import RouteLabels
from forwarding.rib.zebra.tables import Tables
from forwarding.rib.zebra.zapi import MalformedError, Route
from ipc.fec_table import ABSENT

log = logging.getLogger(__name__)

RETRY_SECONDS = 0.5
_CLOSE_SECONDS = 2.0
# The IGPs raise the cost of every link when an LDP client goes whose session is not 0.
_ORDINARY_SESSION, _GRACEFUL_SESSION = 1, 0


class ZebraClient:
    """Connects to one socket again and again. Its owner tells it what has changed in the tables."""

    def __init__(self, path: str, graceful: bool, tables: Tables) -> None:
        self._path, self._tables = path, tables
        self._session = _GRACEFUL_SESSION if graceful else _ORDINARY_SESSION
        self._connection: Connection | None = None
        self._igp_sync: IgpSync | None = None
        self._route_labels: RouteLabels | None = None
        self._labels_changed, self._flush_due = asyncio.Event(), asyncio.Event()
        self._malformed_logged = False

    async def run(self) -> None:
        """Serve one connection after another. When this is cancelled, the last one is left for `close`."""
        while True:
            identity, unknown = socket_identity(self._path), False
            try:
                await self._serve()
            except* UnknownVersionError as errors:
                self._disconnect(str(errors.exceptions[0]))
                unknown = True
            except* (OSError, FramingError) as errors:
                error = errors.exceptions[0]
                self._disconnect(f"{self._path}: {getattr(error, 'strerror', None) or f'zebra sent {error}'}")
            await asyncio.sleep(RETRY_SECONDS)
            while unknown and socket_identity(self._path) == identity:  # asking the same zebra again is of no use
                await asyncio.sleep(RETRY_SECONDS)

    async def close(self, keep_labels: bool) -> None:
        """End the connection and, unless told to keep them, take our labels off zebra's routes."""
        if self._connection and self._route_labels and not keep_labels:
            self._route_labels.enable(False)
            self._route_labels.flush()
            with contextlib.suppress(OSError, FramingError):  # zebra drops what it reads together with the end
                await asyncio.wait_for(self._connection.sync(), _CLOSE_SECONDS)
        self._disconnect("not connected yet")

    def links_changed(self) -> None:
        """Act on a change of the interfaces, or of LDP's synchronisation on them."""
        if self._igp_sync:
            self._igp_sync.update()
        if self._route_labels:
            self._route_labels.enable(any(link.kind == "vrf" for link in self._tables.host.interfaces.values()))
            self._flush_due.set()

    def lsps_changed(self, prefixes: Iterable[int]) -> None:
        if self._route_labels:
            self._route_labels.lsps_changed(prefixes)
            self._flush_due.set()

    def labels_changed(self) -> None:
        """Act on a change of the labels that LDP or the static LSPs want."""
        self._labels_changed.set()

    async def _serve(self) -> None:
        connection = self._connection = Connection(self._count_malformed)
        await connection.open(self._path, self._session)
        log.info("connected to zebra of FRR %s", connection.version)
        self._malformed_logged = False
        self._publish(reason="", version=connection.version)
        dialect = connection.dialect
        self._igp_sync = IgpSync(connection, self._tables.host, self._tables.igp_synchronized)
        self._route_labels = RouteLabels(connection, self._tables.ldp_lsp) if connection.has_mpls else None
        self.links_changed()
        connection.on_routes = lambda prefixes, routes: self._routes_received(dialect.bgp, prefixes, routes)
        async with asyncio.TaskGroup() as tasks:
            tasks.create_task(self._keep_labels_reserved(LabelReservation(connection)))
            if self._route_labels:
                tasks.create_task(self._keep_routes_labelled(self._route_labels))
            connection.send(zapi.redistribute(dialect, dialect.all_routes if self._route_labels else dialect.bgp))
            await connection.sync()
            self._tables.next_hops.complete.set()
            await connection.wait_lost()

    def _disconnect(self, reason: str) -> None:
        if self._connection:
            self._connection.close()
        if self._igp_sync:
            self._tables.next_hops.mark_stale()
        self._connection = self._igp_sync = self._route_labels = None
        self._publish(reason=reason, version="", reserved=(), labelled_routes=0)

    def _routes_received(self, bgp: int, prefixes: list[int], routes: list[Route | None]) -> None:
        distinct = set(routes)
        if self._route_labels:
            self._route_labels.routes_changed(prefixes, routes)
            self._flush_due.set()
        if any(route and route.is_leftover for route in distinct):  # what we knew of those is still the best we have
            current = [not (route and route.is_leftover) for route in routes]
            prefixes, routes = list(compress(prefixes, current)), list(compress(routes, current))
        next_hops = self._tables.next_hops
        numbers = {
            route: next_hops.sets.number(_bgp_next_hops(route)) if route and route.kind == bgp else ABSENT
            for route in distinct
        }
        next_hops.update(prefixes, list(map(numbers.__getitem__, routes)))

    async def _keep_routes_labelled(self, route_labels: RouteLabels) -> None:
        while True:
            await self._flush_due.wait()
            self._flush_due.clear()
            route_labels.flush()
            self._publish(labelled_routes=route_labels.count())

    async def _keep_labels_reserved(self, reservation: LabelReservation) -> None:
        """LDP's labels that were refused are not asked for again: their holder may only be restarting with zebra."""
        tables = self._tables
        while True:
            self._labels_changed.clear()
            for_ldp = tables.ldp_ranges.value
            static = [(label, label) for label in tables.static_labels if not label_ranges.contains(for_ldp, label)]
            taken = label_ranges.within(self._state().refused, for_ldp)
            refused = await reservation.reserve({*for_ldp, *static}, taken)
            self._publish(reserved=reservation.reserved, refused=refused)
            await self._labels_changed.wait()

    def _count_malformed(self, error: MalformedError) -> None:
        if not self._malformed_logged:
            self._malformed_logged = True
            log.warning("zebra sent a malformed message: %s", error)
        self._publish(malformed_messages=self._state().malformed_messages + 1)

    def _state(self) -> ZebraState:
        return self._tables.state.value or ZebraState()

    def _publish(self, **changes: Any) -> None:
        self._tables.state.value = replace(self._state(), **changes)


def _bgp_next_hops(route: Route) -> tuple[api.NextHop, ...]:
    """A route's next hops without the interfaces that they resolve to, which change with the IGP."""
    hops = (
        replace(hop, ifindex=0) if hop.address and not is_link_local(hop.address) else hop for hop in route.next_hops
    )
    return tuple(sorted(set(hops)))
