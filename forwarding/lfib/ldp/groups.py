"""The quick way to the data plane: changes that reach all FECs at once, ahead of the join of each."""

import logging
from collections.abc import Callable, Hashable, Sequence

from forwarding import api
from forwarding.dataplane import DataplaneError, FecGroups
from forwarding.lfib.ldp.paths import PathFinder
from ipc.fec_table import Column

log = logging.getLogger(__name__)

Candidates = Callable[[int, int], api.LdpPaths]  # of a next-hop group and an IP version


class LdpGroups:
    """Keeps a group in the data plane for the FECs of each next-hop group, and there every peer's labels for them.

    The routes of one nexthop object share a group whatever its hops are, so moving the object is one write.
    """

    def __init__(
        self, plane: FecGroups, rib: api.Rib, ldp: api.LdpBindings, finder: PathFinder, candidates: Candidates
    ) -> None:
        self._plane, self._rib, self._ldp, self._finder, self._candidates = plane, rib, ldp, finder, candidates
        self._routes: dict[Hashable, tuple[int, int]] = {}  # by name: the next-hop group that it follows, and version
        self.on_failure: Callable[[Sequence[int]], None] = lambda _: None  # these FECs should be joined again
        ldp.labels.watch(self._labels_changed)

    def assign(self, fecs: list[int], number: int, version: int) -> str:
        """Put FECs in the group for their route. Returns why that failed; empty if it did not."""
        route, paths = self._rib.groups[number], self._candidates(number, version).paths
        name = _name(route, number, version)
        self._routes[name] = number, version
        labels = {peer: self._ldp.labels[peer].get_many(fecs) for peer in self._ldp.peers}
        try:
            self._plane.assign(fecs, name, self._finder.action(route, paths), [path.peer for path in paths], labels)
        except DataplaneError as error:
            return str(error)
        return ""

    def follow(self, number: int) -> None:
        """Move the FECs of a nexthop object to its new next-hop group."""
        for version in (4, 6):
            name = _name(self._rib.groups[number], number, version)
            if name in self._routes:
                self._routes[name] = number, version
                self._update(name)

    def update_all(self) -> None:
        """Give each group its present candidates."""
        self._routes = {name: key for name, key in self._routes.items() if key[0] in self._rib.groups}
        for name in self._routes:
            self._update(name)

    def _update(self, name: Hashable) -> None:
        number, version = self._routes[name]
        paths = self._candidates(number, version).paths
        try:
            self._plane.update(name, self._finder.action(self._rib.groups[number], paths), [p.peer for p in paths])
        except DataplaneError as error:  # the join of its FECs meets it again, and reports it
            log.debug("a group keeps its paths: %s", error)

    def _labels_changed(self, column: Column, fecs: Sequence[int], _old: Sequence[int], new: Sequence[int]) -> None:
        if column.name != api.LOCAL:
            try:
                self._plane.set_labels(column.name, fecs, new)
            except DataplaneError:
                self.on_failure(fecs)


def _name(route: api.NextHopGroup, number: int, version: int) -> Hashable:
    return ("nexthop", route.nexthop_id, version) if route.nexthop_id else ("hops", number, version)
