"""Has the MAC addresses of LDP peers found before the IGP routes through them, so that a move has no gap."""

from collections.abc import Iterable, Iterator

from forwarding import api
from forwarding.addresses import is_link_local
from forwarding.host.links import Host
from forwarding.host.neighbors import Neighbors

_MOST = 16  # addresses of one peer on one link


class PeerNeighbors:
    """Follows each peer's addresses on its links.

    A route that moves there then needs no request to the kernel, which is busy announcing the move. Link-local
    addresses are only solicited, since a peer does not say on which link each is, and most would never answer.
    """

    def __init__(self, ldp: api.LdpBindings, host: Host, neighbors: Neighbors) -> None:
        self._peers, self._host, self._neighbors = ldp.peers, host, neighbors
        ldp.peers.watch(self._resolve)
        neighbors.users.append(lambda: list(self._hops(ldp.peers)))
        self._resolve(ldp.peers)

    def _resolve(self, names: Iterable[str]) -> None:
        for hop in self._hops(names):
            if is_link_local(hop.address):
                self._neighbors.solicit(hop)
            else:
                self._neighbors.follow(hop)

    def _hops(self, names: Iterable[str]) -> Iterator[api.NextHop]:
        for peer in filter(None, map(self._peers.get, names)):
            for ifindex in peer.interfaces & self._host.interfaces.keys():
                on_link = [address for address in peer.addresses if self._host.is_on_link(ifindex, address)]
                for address in sorted(on_link, key=is_link_local)[:_MOST]:
                    yield api.NextHop(ifindex, address)
