"""Gives zebra LDP's labels for its host routes. bgpd accepts a VPN route only if zebra has one for the next hop."""

from collections.abc import Callable, Iterable, Sequence

from forwarding.api import IMPLICIT_NULL, LabelledHops, NextHop
from forwarding.rib.zebra import zapi
from forwarding.rib.zebra.connection import Connection
from forwarding.rib.zebra.zapi import Route
from ipc import fec as fecs

# zebra removes labels of LDP's type when we disconnect, which would break every VPN whenever this process restarts.
# Those of sharpd, FRR's test daemon, stay.
_LSP_TYPE = 6
# A message must name an incoming label, for which zebra would write a route over ours. The kernel takes none for this.
_NO_IN_LABEL = IMPLICIT_NULL


class RouteLabels:
    """Keeps the labels on zebra's host routes equal to LDP's while `enabled`, and else keeps ours off them.

    Changes are noted, and `flush` sends them.
    """

    def __init__(self, connection: Connection, ldp_lsp: Callable[[int], LabelledHops]) -> None:
        self._connection, self._ldp_lsp = connection, ldp_lsp
        self._enabled = False
        self._routes: dict[int, Route] = {}
        self._given: dict[int, LabelledHops] = {}  # lacks a FEC that may still have an earlier process's labels
        self._due: set[int] = set()
        self._replaced: set[int] = set()

    def count(self) -> int:
        return sum(map(bool, self._given.values()))

    def enable(self, enabled: bool) -> None:
        if enabled != self._enabled:
            self._enabled = enabled
            self._due.update(self._routes)

    def routes_changed(self, prefixes: Sequence[int], routes: Sequence[Route | None]) -> None:
        """Take zebra's routes. One that an IGP has replaced has lost its labels, even if it looks the same."""
        bgp = self._connection.dialect.bgp
        for fec, route in zip(prefixes, routes, strict=True):
            if route and route.kind != bgp and fecs.is_host(fec):
                self._routes[fec] = route
                self._replaced.add(fec)
            elif self._routes.pop(fec, None):
                self._given.pop(fec, None)

    def lsps_changed(self, prefixes: Iterable[int]) -> None:
        self._due.update(self._routes.keys() & prefixes)

    def flush(self) -> None:
        due, replaced, self._due, self._replaced = self._due, self._replaced, set(), set()
        dialect, messages = self._connection.dialect, []
        for fec in (due | replaced) & self._routes.keys():
            route = self._routes[fec]
            old, new = self._given.get(fec), self._labels(fec, route)
            self._given[fec] = new
            # Adding never changes a label that is there, be it ours or one of segment routing.
            if old not in (new, ()) and route.next_hops:
                every_hop = [(hop, IMPLICIT_NULL) for hop in route.next_hops]
                messages.append(self._message(dialect.labels_delete, (fec, route), every_hop))
            if new and (new != old or fec in replaced):
                messages += [
                    self._message(dialect.labels_add, (fec, route), new),
                    self._message(dialect.labels_delete, None, new),
                ]
        self._connection.send(b"".join(messages))

    def _labels(self, fec: int, route: Route) -> LabelledHops:
        """The label for each next hop of zebra's route that has one."""
        hops = {(hop.ifindex, hop.address) for hop in route.next_hops if self._enabled}
        return tuple((hop, label) for hop, label in self._ldp_lsp(fec) if (hop.ifindex, hop.address) in hops)

    def _message(self, command: int, route: tuple[int, Route] | None, hops: Sequence[tuple[NextHop, int]]) -> bytes:
        """Without a route it is about the incoming label alone, which we delete before zebra tries to install it."""
        return zapi.labels(self._connection.dialect, command, _LSP_TYPE, _NO_IN_LABEL, route, hops)
