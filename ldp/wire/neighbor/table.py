"""All neighbors, found by LDP identifier, by transport address or by session."""

from collections.abc import Callable, Iterable, Iterator
from typing import NamedTuple

from ldp.codec.codes import Status
from ldp.codec.framing import LdpId
from ldp.wire.adjacency import Adjacency
from ldp.wire.context import Context
from ldp.wire.io import Connection, ip_version
from ldp.wire.neighbor.neighbor import Neighbor
from ldp.wire.neighbor.state import peer_state
from ldp.wire.pending_connections import PendingConnections

MAX_FORMER_PEERS = 256


class _Indexed(NamedTuple):
    """What one neighbor has put in the indexes."""

    addresses: frozenset[str] = frozenset()
    session_id: int | None = None
    converged_links: frozenset[str] = frozenset()


class NeighborTable:
    """Creates and removes neighbors, and hands each its hellos and connections.

    `convergence_changed` is given an interface, a peer, and whether that peer now counts as converged there.
    """

    def __init__(self, context: Context, convergence_changed: Callable[[str, LdpId, bool], None]) -> None:
        self.by_address: dict[str, Neighbor] = {}
        self.by_session: dict[int, Neighbor] = {}
        self.pending = PendingConnections(context, self.by_address.__contains__)
        self._context = context
        self._convergence_changed = convergence_changed
        self._neighbors: dict[LdpId, Neighbor] = {}
        self._former: dict[LdpId, None] = {}  # The neighbors that are kept only for their history, oldest first.
        self._indexed: dict[LdpId, _Indexed] = {}
        context.peer_routes.interfaces.watch(self._routes_changed)

    def __iter__(self) -> Iterator[Neighbor]:
        """Each neighbor, but for those that are removed while the loop runs."""
        return (neighbor for neighbor in list(self._neighbors.values()) if neighbor.peer in self._neighbors)

    def get_or_create(self, peer: LdpId) -> Neighbor:
        if peer not in self._neighbors:
            self._neighbors[peer] = Neighbor(self._context, peer, self._publish, self._reconciled)
        return self._neighbors[peer]

    def _publish(self, neighbor: Neighbor) -> None:
        self._context.tables.peers.set(neighbor.peer, peer_state(self._context, neighbor))

    def connection_accepted(self, connection: Connection) -> None:
        neighbor = self.by_address.get(connection.endpoints.remote_address)
        if not (neighbor and neighbor.offer(connection)):
            self.pending.add(connection)

    # What discovery reports and asks.

    def hello_received(self, adjacency: Adjacency, changed: bool) -> None:
        self.get_or_create(adjacency.hello.sender).hello_received(adjacency, changed)

    def adjacency_lost(self, adjacency: Adjacency, status: Status, why: str) -> None:
        self._neighbors[adjacency.hello.sender].adjacency_lost(adjacency, status, why)

    def transport_conflict(self, peer: LdpId, address: str, ignoring: Adjacency | None) -> str | None:
        """Why a peer cannot use this transport address, if it cannot.

        It has one per IP version, and shares it with no other (RFC 5036 section 2.5.2).
        """
        owner = self.by_address.get(address)
        if owner and owner.peer != peer:
            return f"transport address {address} belongs to {owner.peer}"
        if owner is None and (neighbor := self._neighbors.get(peer)):
            for other in neighbor.adjacencies:
                if other is not ignoring and other.channel.plan.version == ip_version(address):
                    return f"it gives transport address {address}, but {other.transport_address} at {other}"
        return None

    def preference_mismatch(self, peer: LdpId, why: str) -> None:
        if neighbor := self._neighbors.get(peer):
            neighbor.close_session(Status.TRANSPORT_CONNECTION_MISMATCH, why)

    # Following each neighbor's changes.

    def _routes_changed(self, addresses: Iterable[str]) -> None:
        for address in addresses:
            if neighbor := self.by_address.get(address):
                neighbor.reconcile()

    def _reconciled(self, neighbor: Neighbor) -> None:
        self._index(neighbor)
        if neighbor.present:
            self._former.pop(neighbor.peer, None)
            for transport in neighbor.transports:
                self.pending.offer(transport.remote, neighbor.offer)
        elif neighbor.history.has_events and self._context.local:
            self._former[neighbor.peer] = None
            if len(self._former) > MAX_FORMER_PEERS:
                self._remove(next(iter(self._former)))
        else:
            self._remove(neighbor.peer)

    def _index(self, neighbor: Neighbor) -> None:
        links = frozenset(neighbor.adjacencies.links().values())
        old = self._indexed.get(neighbor.peer, _Indexed())
        new = self._indexed[neighbor.peer] = _Indexed(
            frozenset(transport.remote for transport in neighbor.transports),
            neighbor.relay.id if neighbor.relay else None,
            links if neighbor.convergence.converged and neighbor.labels_withheld is None else frozenset(),
        )
        for address in old.addresses - new.addresses:
            del self.by_address[address]
        self.by_address.update(dict.fromkeys(new.addresses, neighbor))
        if old.addresses != new.addresses:
            self._context.peer_routes.addresses.update(
                dict.fromkeys(old.addresses) | dict.fromkeys(new.addresses, True)
            )
        if old.session_id is not None:
            del self.by_session[old.session_id]
        if new.session_id is not None:
            self.by_session[new.session_id] = neighbor
        for name in old.converged_links ^ new.converged_links:
            self._convergence_changed(name, neighbor.peer, name in new.converged_links)

    def _remove(self, peer: LdpId) -> None:
        if neighbor := self._neighbors.pop(peer, None):
            neighbor.stop()
        self._former.pop(peer, None)
        self._indexed.pop(peer, None)
        self._context.tables.peers.delete(peer)
