"""The next hops that BGP gave its routes. The kernel has only the neighbours that they resolve to."""

import asyncio
from collections.abc import Sequence

from forwarding import api
from forwarding.api import NextHop
from forwarding.interning import Interned
from ipc import fec as fecs
from ipc.fec_table import ABSENT, FecTable
from ipc.table import Table

NextHops = tuple[NextHop, ...]

_WORD = 4  # octets


class ZebraNextHops:
    """What zebra has said of each BGP route: a cell of `cells` is the number of the route's next hops in `sets`.

    Cells outlive the connection, since zebra's routes may. Such a stale cell goes once the kernel has lost its route.
    """

    def __init__(self, rib: api.Rib) -> None:
        self._kernel_routes = rib.bgp_routes
        self.table = FecTable("zebra-next-hops", rib.table.index)
        self.cells = self.table["set"]
        self.sets: Interned[NextHops] = Interned(Table("next-hop-sets", int, NextHops))
        self.expected = False  # whether zebra is configured, and so is going to speak of each route
        self.complete = asyncio.Event()  # set once it has listed all its routes
        self._stale = FecTable("stale-next-hops", rib.table.index)["stale"]

    def update(self, prefixes: Sequence[int], numbers: Sequence[int]) -> None:
        self.cells.set_many(prefixes, numbers)
        if self._stale:
            self._stale.delete_many(prefixes)

    def mark_stale(self) -> None:
        self.complete.clear()
        self._stale.fill(self.cells.fecs(), 0)

    def clear(self) -> None:
        """Forget everything, and expect nothing more."""
        self.expected = False
        self.complete.clear()
        self._stale.clear()
        self.cells.clear()

    def collect_garbage(self) -> None:
        if self._stale:
            gone = [fec for fec in self._stale.fecs() if fec not in self._kernel_routes]
            self.update(gone, [ABSENT] * len(gone))
        self.sets.retain(self.cells.distinct())


def mark_of(address: bytes) -> int:
    """The mark that BIRD's filter gives the routes of a next hop: the sum of its 32-bit words."""
    return sum(int.from_bytes(address[at : at + _WORD]) for at in range(0, len(address), _WORD)) & 0xFFFF_FFFF


class BirdNextHops:
    """Finds the next hop that a mark of BIRD's stands for.

    An IPv4 address is its own mark. An IPv6 one is looked for among the host routes that are not BGP's.
    """

    def __init__(self, rib: api.Rib) -> None:
        self._routes = rib.routes
        self._ipv6: dict[int, set[bytes]] | None = None  # by mark; made when it is first needed

    def find(self, group: api.NextHopGroup) -> NextHops:
        """The next hop of a marked route; none if the mark fits no address, or several."""
        if not group.hops:
            return ()
        neighbors = [hop.address for hop in group.hops if hop.address and mark_of(hop.address) == group.bgp_mark]
        if neighbors:
            return (NextHop(0, neighbors[0]),)
        if len(group.hops[0].address) == _WORD:
            return (NextHop(0, group.bgp_mark.to_bytes(_WORD)),)
        if self._ipv6 is None:
            self._ipv6 = {}
            self.routes_changed(self._routes.fecs())
        addresses = self._ipv6.get(group.bgp_mark, set())
        return tuple(NextHop(0, address) for address in addresses) if len(addresses) == 1 else ()

    def routes_changed(self, prefixes: Sequence[int]) -> set[int]:
        """Follow a change of the routes that are not BGP's. Returns the marks that now stand for something else."""
        changed: set[int] = set()
        if self._ipv6 is None:
            return changed
        for fec in prefixes:
            if fecs.length(fec) == 128:
                address = fecs.address(fec)
                addresses = self._ipv6.setdefault(mark := mark_of(address), set())
                if (address in addresses) != (fec in self._routes):
                    addresses ^= {address}
                    changed.add(mark)
                if not addresses:
                    del self._ipv6[mark]
        return changed
