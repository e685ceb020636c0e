"""The problem of BGP routes that enter the MPLS network as plain IP, which a core without BGP drops."""

import contextlib
import functools
import struct
from collections.abc import Container, Iterable
from pathlib import Path

from forwarding import api
from forwarding.addresses import address_text
from forwarding.lfib.bgp.routes import BgpRoutes

_BGP_PORT, _ESTABLISHED = ":00B3", "01"  # as /proc/net/tcp writes them
_IPV4_MAPPED = bytes(10) + b"\xff\xff"


def problems(bgp: BgpRoutes, mpls_ifindexes: Container[int], peers: Iterable[api.LdpPeer]) -> list[str]:
    """Routes that leave by a link without MPLS are no problem.

    Without zebra the next hops are unknown. They are taken to lie beyond an LDP peer if that is not a BGP peer too.
    """
    found, bgp_peers = set[str](), functools.cache(_bgp_peers)
    owners = {address: peer for peer in peers for address in peer.addresses}
    for neighbors, reasons in bgp.left_to_ip():
        for hop in (hop for hop in neighbors if hop.ifindex in mpls_ifindexes):
            found.update(f"BGP routes get no label, since {reason}" for reason in reasons)
            if not reasons and hop.address in owners and bgp_peers().isdisjoint(owners[hop.address].addresses):
                found.add(
                    f"BGP routes go to {address_text(hop.address)}, which is no BGP peer, without a label:"
                    " configure /routing/mpls/zebra, so that they follow the LSPs to their next hops"
                )
    return sorted(found)


def _bgp_peers() -> set[bytes]:
    """The addresses with which this host has a BGP connection."""
    peers = set()
    for name in ("tcp", "tcp6"):
        with contextlib.suppress(FileNotFoundError), Path("/proc/thread-self/net", name).open() as sockets:
            for _, local, remote, state, *_ in (line.split() for line in sockets if _BGP_PORT in line):
                if state == _ESTABLISHED and _BGP_PORT in local + remote:
                    words = struct.iter_unpack("!I", bytes.fromhex(remote.partition(":")[0]))
                    peers.add(b"".join(struct.pack("=I", *word) for word in words).removeprefix(_IPV4_MAPPED))
    return peers
