"""Static routes whose next hop is on no connected subnet. Each becomes a static LSP without labels of its own."""

from collections.abc import Iterable

from forwarding import api
from forwarding.api import Operation, StaticLsp, StaticNhlfe
from forwarding.host.links import Host
from ipc.table import Table


class RouteLsps:
    """Keeps `Lfib.route_lsps`. A configured static LSP for the same prefix comes first."""

    def __init__(self, host: Host, config: api.Configuration, published: Table[str, StaticLsp]) -> None:
        self._host, self._published = host, published
        self._routes, self._lsps = config.static_routes, config.static_lsps
        self._taken = {lsp.fec for lsp in self._lsps.values() if lsp.fec is not None}
        self._routes.watch(self._update)
        self._lsps.watch(self._lsps_changed)
        host.addresses.watch(lambda _: self._update(self._routes))
        self._update(self._routes)

    def _lsps_changed(self, before: dict[str, StaticLsp | None]) -> None:
        old = {lsp.fec for lsp in before.values() if lsp and lsp.fec is not None}
        new = {lsp.fec for name in before if (lsp := self._lsps.get(name)) and lsp.fec is not None}
        self._taken -= old
        self._taken |= new
        self._update([fec for fec in old ^ new if fec in self._routes])

    def _update(self, prefixes: Iterable[int]) -> None:
        nhlfes: dict[api.StaticRoute | None, tuple[StaticNhlfe, ...]] = {None: ()}  # once for each distinct route
        lsps: dict[str, StaticLsp | None] = {}
        for fec in prefixes:
            route = None if fec in self._taken else self._routes.get(fec)
            if route and route not in nhlfes:
                nhlfes[route] = self._nhlfes(route)
            if nhlfes[route] or self._published:
                lsps[api.route_lsp_name(fec)] = (
                    StaticLsp(Operation.IMPOSE, fec, nhlfes=nhlfes[route]) if nhlfes[route] else None
                )
        self._published.update(lsps)

    def _nhlfes(self, route: api.StaticRoute) -> tuple[StaticNhlfe, ...]:
        """One for each next hop of a route that has a recursive one; otherwise none."""
        if not any(self._host.is_remote(*hop) for hop in route.hops):
            return ()
        return tuple(StaticNhlfe(str(index), *hop) for index, hop in enumerate(route.hops, 1))
