"""Works out how the routes of a set of BGP next hops are forwarded."""

from collections.abc import Callable, Collection

from forwarding.api import NextHop
from forwarding.dataplane import Action, Path
from forwarding.host.links import Host
from forwarding.host.neighbors import Neighbors
from forwarding.lfib.lsp_table import Lsp, LspTable, merge
from forwarding.rib.bgp_next_hops import NextHops

_MAX_DEPTH = 4  # of next hops that are reached by other BGP routes


class BgpPathFinder:
    """Resolves BGP next hops to LSPs, and remembers the answers until `forget`.

    `next_hops_of` gives the next hops of the BGP route to a prefix. `consulted` has the prefixes whose BGP routes the
    answers depend on.
    """

    def __init__(
        self, host: Host, neighbors: Neighbors, lsps: LspTable, max_paths: int, next_hops_of: Callable[[int], NextHops]
    ) -> None:
        self._host, self._neighbors, self._lsps, self._max_paths = host, neighbors, lsps, max_paths
        self._next_hops_of = next_hops_of
        self.consulted: set[int] = set()
        self._resolved: dict[bytes, Lsp] = {}

    def forget(self) -> None:
        self.consulted, self._resolved = set(), {}

    def resolve(self, next_hop: NextHop, kernel_hops: Collection[NextHop]) -> Lsp:
        """The LSP to a next hop. One that the kernel sends to directly needs none, and has a path without a FEC."""
        for hop in kernel_hops:
            if hop.address == next_hop.address and next_hop.ifindex in (0, hop.ifindex):
                return Lsp((Path(hop.ifindex, hop.address),))
        if not next_hop.address:
            return Lsp()
        if next_hop.address not in self._resolved:
            self._resolved[next_hop.address] = self._lsp_to(next_hop.address, _MAX_DEPTH)
        return self._resolved[next_hop.address]

    def action(self, next_hops: NextHops, kernel_hops: Collection[NextHop]) -> Action:
        """The action for routes that the kernel sends to `kernel_hops`. It leaves them to IP if no next hop has an LSP.

        Next hops without an LSP get no traffic while others have one.
        """
        found = [(hop.weight, self.resolve(hop, kernel_hops)) for hop in next_hops]
        if all(lsp.fec is None for _, lsp in found):
            return Action()
        present = sorted({(hop.ifindex, hop.address) for hop in kernel_hops if hop.ifindex in self._host.interfaces})
        for hop in present:  # the data plane knows a hop's packets by its MAC address
            self._neighbors.follow(NextHop(*hop))
        paths = merge([(weight, lsp.paths) for weight, lsp in found if lsp.paths], self._max_paths)
        used = {(path.ifindex, path.address) for path in paths}
        others = tuple(Path(*hop) for hop in present if hop not in used)
        return Action(paths, other_hops=others)

    def _lsp_to(self, address: bytes, depth: int) -> Lsp:
        """The LSP to an address or, if a BGP route is the best to it, the LSPs of that route's next hops."""
        lsp = self._lsps.to(address)
        if lsp.paths or lsp.bgp_route is None:
            return lsp
        self.consulted.add(lsp.bgp_route)
        hops = [hop for hop in self._next_hops_of(lsp.bgp_route) if depth and hop.address]
        found = [(hop.weight, each) for hop in hops if (each := self._lsp_to(hop.address, depth - 1)).paths]
        if not found:
            return lsp
        return Lsp(merge([(weight, each.paths) for weight, each in found], self._max_paths), found[0][1].fec)
