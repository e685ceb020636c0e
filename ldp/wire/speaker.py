"""The protocol core of ldp-wire as a whole: it routes each input to discovery or to the peer that it concerns."""

import logging

from forwarding.api import Host
from ldp import api, session_api
from ldp.codec.codes import PORT, Status
from ldp.codec.framing import LdpId
from ldp.wire.adjacency import RETRY_SECONDS, Adjacency
from ldp.wire.context import Context
from ldp.wire.discovery import Discovery
from ldp.wire.interfaces import Interface
from ldp.wire.lobby import Lobby
from ldp.wire.neighbor import Neighbor
from ldp.wire.plan import ALL_ROUTERS, Planner
from ldp.wire.ports import Connection, Datagram, Timer, ip_version

log = logging.getLogger(__name__)

MAX_FORMER_PEERS = 256


class Speaker:
    def __init__(self, context: Context, host: Host) -> None:
        self._context = context
        self._host = host
        self._discovery = Discovery(context, self, self._report_problem)
        self._lobby = Lobby(context, lambda address: address in self._owners)
        self._neighbors: dict[LdpId, Neighbor] = {}
        self._former: dict[LdpId, None] = {}  # The neighbors that are kept only for their history, oldest first.
        self._interfaces: dict[str, Interface] = {}
        self._closed_ports: dict[int, str] = {}
        self._retry_timer = Timer(context.clock, self.host_changed)
        # Indexes, and what each neighbor has put in them.
        self._owners: dict[str, Neighbor] = {}  # By transport address.
        self._sessions: dict[int, Neighbor] = {}
        self._indexed: dict[LdpId, tuple[set[str], int | None, set[str]]] = {}

    # From the agent and from forwarding.

    def configure(self, config: api.Config) -> None:
        context = self._context
        context.config = config
        for name in config.interfaces.keys() - self._interfaces.keys():
            self._interfaces[name] = Interface(context, name)
        self._follow_plans(reconfigured=True)
        for peer in config.peers:
            self._neighbor(peer)
        for neighbor in list(self._neighbors.values()):
            if neighbor.peer in self._neighbors:
                neighbor.hurry()
                neighbor.review()
        for name, interface in list(self._interfaces.items()):
            interface.review()
            if name not in config.interfaces:
                del self._interfaces[name]
        problems = context.tables.target_problems
        problems.update(dict.fromkeys(problems.keys() - config.targets.keys()))

    def host_changed(self) -> None:
        self._follow_plans(reconfigured=False)

    def handle_request(self, request: api.Request) -> api.Counters | int:
        match request:
            case api.ReadCounters():
                return self._counters()
            case api.ClearPeers():
                return self._clear_peers(request)
            case api.ClearAdjacencies():
                return self._clear_adjacencies(request)

    def stop(self) -> None:
        # ldp-labels learns of it by losing the link. A SessionDown would look like the peer's failure, not our restart.
        self._context.tell_labels = lambda _: None
        self._context.preserved_until = None
        for neighbor in list(self._neighbors.values()):
            neighbor.suspend("lsrd is stopping")

    # From ldp-labels.

    def handle_labels(self, message: session_api.ToWire) -> None:
        if isinstance(message, session_api.Restarting):
            self._set_preserved(self._context.clock.now() + message.seconds_left)
            return
        neighbor = self._sessions.get(message.id)
        if neighbor is None or neighbor.exchange is None:
            return
        match message:
            case session_api.Send():
                neighbor.exchange.session.send_labels(message.bodies, message.counts, message.complaint)
            case session_api.Consumed():
                neighbor.exchange.consumed(message.size)
            case session_api.Close():
                neighbor.exchange.session.close(
                    message.status, message.reason, message.message_id, message.message_type
                )
            case session_api.Synchronised():
                neighbor.exchange.complete()

    def labels_lost(self) -> None:
        self._set_preserved(None)

    def _set_preserved(self, until: float | None) -> None:
        self._context.preserved_until = until
        for neighbor in list(self._neighbors.values()):
            if neighbor.adjacencies:
                neighbor.review()

    # From the network.

    def datagram_received(self, datagram: Datagram) -> None:
        if datagram.destination not in ALL_ROUTERS.values():
            self._discovery.receive(datagram, "")
        elif link := self._host.interfaces.get(datagram.ifindex):
            self._discovery.receive(datagram, link.name)

    def connection_accepted(self, connection: Connection) -> None:
        neighbor = self._owners.get(connection.endpoints.remote_address)
        if neighbor and neighbor.offer(connection):
            return
        self._lobby.add(connection)
        if neighbor and neighbor.exchange:
            neighbor.exchange.session.send_keepalive()  # If the peer has restarted, its reset clears the way.

    # From discovery.

    def adjacency_heard(self, adjacency: Adjacency, changed: bool) -> None:
        self._neighbor(adjacency.hello.sender).heard(adjacency, changed)

    def adjacency_lost(self, adjacency: Adjacency, status: Status, why: str) -> None:
        self._neighbors[adjacency.hello.sender].lost(adjacency, status, why)

    def transport_conflict(self, peer: LdpId, address: str, ignoring: Adjacency | None) -> str | None:
        """A peer has one transport address per IP version, and shares it with no other (RFC 5036 section 2.5.2)."""
        owner = self._owners.get(address)
        if owner and owner.peer != peer:
            return f"transport address {address} belongs to {owner.peer}"
        if owner is None and (neighbor := self._neighbors.get(peer)):
            for other in neighbor.adjacencies.values():
                if other is not ignoring and other.channel.plan.version == ip_version(address):
                    return f"it gives transport address {address}, but {other.transport_address} at {other}"
        return None

    def preference_mismatch(self, peer: LdpId, why: str) -> None:
        if neighbor := self._neighbors.get(peer):
            neighbor.reset(Status.TRANSPORT_CONNECTION_MISMATCH, why)

    def _report_problem(self, interface: str, destination: str, problem: str | None) -> None:
        problems = self._context.tables.target_problems
        if interface in self._interfaces:
            self._interfaces[interface].set_problem(ip_version(destination), problem)
        elif destination in self._context.config.targets and problem != problems.get(destination):
            problems.update({destination: problem})
            if problem:
                log.info("no targeted hellos to %s: %s", destination, problem)

    # The rest.

    def _follow_plans(self, reconfigured: bool) -> None:
        context = self._context
        for version in context.config.families:
            self._listen(version)
        planner = Planner(context.config, self._host, context.local and context.local.lsr_id, self._closed_ports)
        local = LdpId(planner.lsr_id) if planner.lsr_id else None
        if local != context.local:
            self._discovery.close_all("our LSR ID was changed" if local else "LDP was turned off")
            context.local = local
            context.tables.lsr_id.update({"": planner.lsr_id})
        self._discovery.follow(planner, reconfigured)
        for version in ALL_ROUTERS.keys() - context.config.families.keys():
            context.network.listen(version, False)

    def _listen(self, version: int) -> None:
        try:
            self._context.network.listen(version, True)
            self._closed_ports.pop(version, None)
        except OSError as error:
            problem = f"cannot open port {PORT} for IPv{version}: {error.strerror}"
            if problem != self._closed_ports.get(version):
                log.error("%s", problem)
            self._closed_ports[version] = problem
            self._retry_timer.start(RETRY_SECONDS)

    def _neighbor(self, peer: LdpId) -> Neighbor:
        if peer not in self._neighbors:
            self._neighbors[peer] = Neighbor(self._context, peer, self._reviewed)
        return self._neighbors[peer]

    def _reviewed(self, neighbor: Neighbor) -> None:
        self._index(neighbor)
        if neighbor.present:
            self._former.pop(neighbor.peer, None)
            for transport in list(neighbor.transports.values()):
                self._lobby.offer(transport.remote, neighbor.offer)
        elif neighbor.history.eventful and self._context.local:
            self._former[neighbor.peer] = None
            if len(self._former) > MAX_FORMER_PEERS:
                self._forget(next(iter(self._former)))
        else:
            self._forget(neighbor.peer)

    def _index(self, neighbor: Neighbor) -> None:
        addresses = {transport.remote for transport in neighbor.transports.values()}
        session_id = neighbor.exchange.id if neighbor.exchange else None
        links = {key.interface for key in neighbor.adjacencies if key.interface and neighbor.converged}
        old_addresses, old_id, old_links = self._indexed.get(neighbor.peer, (set(), None, set()))
        self._indexed[neighbor.peer] = addresses, session_id, links
        for address in old_addresses - addresses:
            del self._owners[address]
        self._owners.update(dict.fromkeys(addresses, neighbor))
        if old_id is not None:
            del self._sessions[old_id]
        if session_id is not None:
            self._sessions[session_id] = neighbor
        for name in (links ^ old_links) & self._interfaces.keys():
            self._interfaces[name].set_converged(neighbor.peer, name in links)

    def _forget(self, peer: LdpId) -> None:
        if neighbor := self._neighbors.pop(peer, None):
            neighbor.stop()
        self._former.pop(peer, None)
        self._indexed.pop(peer, None)
        self._context.tables.peers.delete(peer)

    def _clear_peers(self, request: api.ClearPeers) -> int:
        chosen = [
            neighbor
            for peer, neighbor in self._neighbors.items()
            if request.lsr_id in (None, peer.lsr_id) and request.label_space in (None, peer.label_space)
        ]
        for neighbor in chosen:
            if request.statistics_only:
                neighbor.clear_statistics()
            else:
                neighbor.reset(Status.SHUTDOWN, "cleared by an operator")
                neighbor.hurry()
            neighbor.review()
        return len(chosen)

    def _clear_adjacencies(self, request: api.ClearAdjacencies) -> int:
        chosen = [
            adjacency
            for adjacency in self._discovery.adjacencies()
            if request.targeted in (None, not adjacency.key.interface)
            and request.interface in (None, adjacency.key.interface)
            and request.address in (None, adjacency.key.address)
        ]
        for adjacency in chosen:
            self._discovery.remove(adjacency, Status.SHUTDOWN, "cleared by an operator")
        return len(chosen)

    def _counters(self) -> api.Counters:
        neighbors = self._neighbors.values()
        next_hellos: dict[str, float] = {}
        for channel in self._discovery.channels.values():
            if (name := channel.plan.interface) and (remaining := channel.timer.remaining) is not None:
                next_hellos[name] = min(remaining, next_hellos.get(name, remaining))
        return api.Counters(
            {neighbor.peer: neighbor.counters() for neighbor in neighbors},
            {key: adjacency.counters() for neighbor in neighbors for key, adjacency in neighbor.adjacencies.items()},
            next_hellos,
            dict(self._discovery.discards.totals),
            self._lobby.refused,
        )
