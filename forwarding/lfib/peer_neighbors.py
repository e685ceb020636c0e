"""Has the MAC addresses of LDP peers found before the IGP routes through them, so that a move has no gap."""

from collections.abc import Iterable
from itertools import islice

from forwarding import api
from forwarding.host.links import Host
from forwarding.host.neighbors import Neighbors

_MOST = 16  # addresses of one peer on one link; any of its link-local ones may be the right one


def solicit_peers(ldp: api.LdpBindings, host: Host, neighbors: Neighbors) -> None:
    """Do so from now on, for each peer that gains an adjacency or an address."""

    def peers_changed(names: Iterable[str]) -> None:
        for peer in filter(None, map(ldp.peers.get, names)):
            for ifindex in peer.interfaces & host.interfaces.keys():
                on_link = (address for address in peer.addresses if host.is_on_link(ifindex, address))
                for address in islice(on_link, _MOST):
                    neighbors.solicit(api.NextHop(ifindex, address))

    ldp.peers.watch(peers_changed)
