"""LDP's groups in the data plane, by which a change reaches all FECs ahead of the join of each."""

import logging
from collections.abc import Callable, Hashable

from forwarding import api
from forwarding.dataplane import Dataplane, DataplaneError, Group
from forwarding.lfib.ldp.paths import PathFinder

log = logging.getLogger(__name__)

Candidates = Callable[[int, int], api.LdpPaths]  # of a next-hop group and an IP version


class LdpGroups:
    """Keeps a group for the FECs of each next-hop group.

    The routes of one nexthop object share a group whatever its hops are, so moving the object is one update.
    """

    def __init__(self, plane: Dataplane, rib: api.Rib, finder: PathFinder, candidates: Candidates) -> None:
        self._plane, self._rib, self._finder, self._candidates = plane, rib, finder, candidates
        self._routes: dict[Hashable, tuple[int, int]] = {}  # by name: the next-hop group that it follows, and version

    def of(self, number: int, version: int) -> Group:
        """The group for the FECs of a next-hop group, which is kept up to date from now on."""
        route, paths = self._rib.groups[number], self._candidates(number, version).paths
        self._routes[name := _name(route, number, version)] = number, version
        return Group(self._finder.action(route, paths), name, tuple(path.peer for path in paths))

    def follow(self, number: int) -> None:
        """Move the FECs of a nexthop object to its new next-hop group."""
        for version in (4, 6):
            if _name(self._rib.groups[number], number, version) in self._routes:
                self._update(number, version)

    def update_all(self) -> None:
        """Give each group its present candidates."""
        self._routes = {name: key for name, key in self._routes.items() if key[0] in self._rib.groups}
        for key in list(self._routes.values()):
            self._update(*key)

    def _update(self, number: int, version: int) -> None:
        try:
            self._plane.update(self.of(number, version))
        except DataplaneError as error:  # the join of its FECs meets it again, and reports it
            log.debug("a group keeps its paths: %s", error)


def _name(route: api.NextHopGroup, number: int, version: int) -> Hashable:
    return ("nexthop", route.nexthop_id, version) if route.nexthop_id else ("hops", number, version)
