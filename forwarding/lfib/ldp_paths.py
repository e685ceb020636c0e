"""Which LDP peer lies behind each next hop. This is worked out once for a group, however many FECs share it."""

from msgspec.structs import replace

from forwarding import api
from forwarding.api import LdpPath, LdpPaths, NextHop, RouteKind
from forwarding.dataplane import Dataplane, Feature
from forwarding.host.links import Host, address_text, is_link_local
from forwarding.host.neighbors import Neighbors


class PathFinder:
    """Turns a route's next hops into LDP paths: it finds the peer of each, and leaves out those that cannot be used."""

    def __init__(
        self, host: Host, config: api.Configuration, ldp: api.LdpBindings, neighbors: Neighbors, plane: Dataplane
    ) -> None:
        self._host, self._config, self._ldp, self._neighbors, self._plane = host, config, ldp, neighbors, plane
        self._owners: dict[tuple[int, bytes], str] | None = None  # peers by interface (0 for any) and address
        ldp.peers.watch(self._forget_owners)

    def candidates(self, group: api.NextHopGroup | None, version: int) -> LdpPaths:
        """The paths that a FEC gets if their peers bind a label to it, or why there can be none."""
        if group is None:
            return LdpPaths(reason="there is no route")
        if group.kind != RouteKind.REMOTE:
            return LdpPaths(reason=f"the route is {group.kind}")
        paths, reasons = [], []
        for hop in group.hops:
            peer = self._peer_of(hop)
            if reason := self._why_unusable(hop, peer, version):
                reasons.append(reason)
            else:
                paths.append(
                    LdpPath(peer, replace(hop, weight=1) if Feature.WEIGHTS in self._plane.unsupported else hop)
                )
        if paths:
            return LdpPaths(tuple(paths[: self._plane.max_paths]))
        return LdpPaths(reason="; ".join(dict.fromkeys(reasons)))

    def _peer_of(self, hop: NextHop) -> str:
        """The peer that announced a next hop's address, or that is on its point-to-point link; empty if none."""
        if self._owners is None:
            self._owners = {}
            for name, peer in sorted(self._ldp.peers.items()):
                for address in (*peer.addresses, b""):
                    for ifindex in peer.interfaces if _needs_interface(address) else [0]:
                        self._owners.setdefault((ifindex, address), name)
        link = self._host.interfaces.get(hop.ifindex)
        if not hop.address and not (link and link.point_to_point):
            return ""
        return self._owners.get((hop.ifindex if _needs_interface(hop.address) else 0, hop.address), "")

    def _forget_owners(self, _: object) -> None:
        self._owners = None

    def _why_unusable(self, hop: NextHop, peer: str, version: int) -> str:
        """Why labelled packets cannot be sent to a next hop; empty if they can."""
        name = self._host.name(hop.ifindex)
        settings = self._ldp.settings.get(api.ONLY, api.LdpSettings())
        mpls = self._config.mpls_interfaces.get(name)
        if name not in self._host.by_name or not self._host.interfaces[hop.ifindex].up:
            return f"interface {name} is down"
        if name not in settings.interfaces and not (mpls and mpls.enabled):
            return f"neither LDP nor MPLS is enabled on {name}"
        if (name, version) in settings.disabled:
            return f"ldp-disable is set on {name}"
        if not peer:
            return f"next hop {address_text(hop.address) if hop.address else name} is no LDP peer"
        return self._neighbors.why_unreachable(hop)


def _needs_interface(address: bytes) -> bool:
    """Whether a next hop means something only together with its interface."""
    return not address or is_link_local(address)
