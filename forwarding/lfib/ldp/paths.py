"""Which LDP peer lies behind each next hop. This is worked out once for a group, however many FECs share it."""

from collections.abc import Sequence

from forwarding import api
from forwarding.addresses import address_text, is_link_local
from forwarding.api import LdpPath, LdpPaths, NextHop, RouteKind
from forwarding.dataplane import Action, Dataplane, Path
from forwarding.host.links import Host
from forwarding.host.neighbors import Neighbors
from forwarding.lfib.mpls_interfaces import InterfaceInstaller
from ipc import fec as fecs
from ipc.fec_table import ABSENT

NO_LABEL = "no next hop has bound a label to it"


class PathFinder:
    """Turns a route's next hops into LDP paths: it finds the peer of each, and leaves out those that cannot be used."""

    def __init__(
        self,
        host: Host,
        config: api.Configuration,
        ldp: api.LdpBindings,
        neighbors: Neighbors,
        interfaces: InterfaceInstaller,
        plane: Dataplane,
    ) -> None:
        self._host, self._config, self._ldp, self._neighbors, self._plane = host, config, ldp, neighbors, plane
        self._interfaces = interfaces
        self._announcers: dict[bytes, list[str]] = {}  # the peers that have announced each address
        self._announcers_revision = 0

    def candidates(self, group: api.NextHopGroup | None, version: int) -> LdpPaths:
        """The paths that a FEC gets if their peers bind a label to it, or why there can be none."""
        if group is None:
            return LdpPaths(reason="there is no route")
        if group.kind != RouteKind.REMOTE:
            return LdpPaths(reason=f"the route is {group.kind}")
        if group.encapsulated:
            return LdpPaths(reason="the route has an encapsulation of its own")
        paths, reasons = [], []
        for hop in group.hops:
            peer, why_no_peer = self._peer_of(hop)
            if not (reason := self._why_unusable(hop, version) or why_no_peer):
                self._neighbors.follow(hop)
            if reason := reason or self._neighbors.why_unreachable(hop):
                reasons.append(reason)
            else:
                paths.append(LdpPath(peer, hop))
        if paths:
            return LdpPaths(tuple(paths[: self._plane.max_paths]))
        return LdpPaths(reason="; ".join(dict.fromkeys(reasons)))

    def labelled(self, fec: int, group: api.NextHopGroup) -> tuple[api.LabelledHops, str]:
        """The candidates of a FEC's route whose peers have bound a label to it, and why they may not reach its address.

        A peer that binds a null label ends the LSP, which it also does for what it forwards by IP.
        """
        candidates, address = self.candidates(group, fecs.version(fec)), fecs.address(fec)
        labels = {path: label for path in candidates.paths if (label := self._ldp.labels[path.peer].get(fec)) != ABSENT}
        hops = tuple((path.hop, label) for path, label in labels.items())
        for peer in (path.peer for path, label in labels.items() if label < api.FIRST_LABEL):
            if address not in self._ldp.peers[peer].addresses and address_text(address) != peer.partition(":")[0]:
                return hops, f"{peer} ends the LSP of {fecs.to_text(fec)}, but has not announced that address"
        return hops, "" if hops else candidates.reason or NO_LABEL

    def action(self, group: api.NextHopGroup, paths: Sequence[LdpPath]) -> Action:
        """The action, less its labels, that sends a route's packets by some of its paths."""
        used = {(path.hop.ifindex, path.hop.address) for path in paths}
        others = [hop for hop in group.hops if paths and (hop.ifindex, hop.address) not in used]
        for hop in others:
            self._neighbors.follow(hop)  # the data plane knows the hop's packets by its MAC address
        return Action(
            tuple(Path(path.hop.ifindex, path.hop.address, (), path.hop.weight, signalled=True) for path in paths),
            ends_early=self.ends_early,
            other_hops=tuple(Path(hop.ifindex, hop.address) for hop in others),
            route_options=group.options,
        )

    @property
    def ends_early(self) -> bool:
        """Whether a packet with a label of ours is routed by IP where its LSP does not go on."""
        return not (self._plane.idle_reason or self._config.mpls.value.drop_early_end)

    def _peer_of(self, hop: NextHop) -> tuple[str, str]:
        """The peer behind a next hop, or else why none is known.

        Addresses need not be unique among peers, so the peer must have an adjacency on the hop's link. Without hellos
        to tell, because LDP is off on the link or the peer is a targeted one, it must be the only one with the address.
        """
        peers, link = self._ldp.peers, self._host.interfaces.get(hop.ifindex)
        if self._announcers_revision != peers.revision:
            self._announcers, self._announcers_revision = {}, peers.revision
            for name, peer in sorted(peers.items()):
                for address in peer.addresses:
                    self._announcers.setdefault(address, []).append(name)
        if hop.address:
            announcers = self._announcers.get(hop.address, [])
        else:
            announcers = sorted(peers) if link and link.point_to_point else []
        found = [name for name in announcers if hop.ifindex in peers[name].interfaces]
        if not found and not _needs_interface(hop.address):
            has_ldp = self._host.name(hop.ifindex) in self._ldp.settings.value.interfaces
            found = [name for name in announcers if not (has_ldp and peers[name].interfaces)]
        if len(found) == 1:
            return found[0], ""
        text = f"next hop {address_text(hop.address) if hop.address else self._host.name(hop.ifindex)}"
        if found:
            return "", f"{text} is announced by several peers: {', '.join(found)}"
        if announcers and not _needs_interface(hop.address):
            where = self._host.name(hop.ifindex)
            return "", f"{text} is announced by {announcers[0]}, which has no adjacency on {where}"
        if hop.address and (on_link := sorted(name for name, peer in peers.items() if hop.ifindex in peer.interfaces)):
            return "", f"{text} is not among the addresses that {' or '.join(on_link)} has announced"
        return "", f"{text} is no LDP peer"

    def _why_unusable(self, hop: NextHop, version: int) -> str:
        """Why labelled packets cannot be sent on a next hop's link; empty if they can."""
        name = self._host.name(hop.ifindex)
        settings = self._ldp.settings.value
        mpls = self._config.mpls_interfaces.get(name)
        if name not in self._host.by_name or not self._host.interfaces[hop.ifindex].up:
            return f"interface {name} is down"
        if name not in settings.interfaces and not (mpls and mpls.enabled):
            return f"neither LDP nor MPLS is enabled on {name}"
        if (name, version) in settings.disabled:
            return f"ldp-disable is set on {name}"
        return self._interfaces.why_unusable(hop.ifindex)


def _needs_interface(address: bytes) -> bool:
    """Whether a next hop means something only together with its interface."""
    return not address or is_link_local(address)
