"""The protocol core of ldp-wire as a whole: it routes each input to discovery or to the peer that it concerns."""

import logging

from forwarding.api import EVERY_LINK, Host
from ldp import api, session_api
from ldp.codec.codes import PORT, Status
from ldp.codec.framing import LdpId
from ldp.wire.adjacency import RETRY_SECONDS
from ldp.wire.context import Context
from ldp.wire.discovery import Discovery
from ldp.wire.interfaces import Interface
from ldp.wire.io import Connection, Datagram, ip_version
from ldp.wire.neighbor.state import peer_counters
from ldp.wire.neighbor.table import NeighborTable
from ldp.wire.plan import ALL_ROUTERS, HelloPlanner
from ldp.wire.timers import Timer

log = logging.getLogger(__name__)


class Speaker:
    """Takes every input of ldp-wire: configuration, requests, datagrams, connections and label messages."""

    def __init__(self, context: Context, host: Host) -> None:
        self._context = context
        self._host = host
        self._neighbors = NeighborTable(context, self._set_converged)
        self._discovery = Discovery(context, self._neighbors, self._report_problem)
        self._interfaces: dict[str, Interface] = {}
        self._closed_ports: dict[int, str] = {}
        self._retry_timer = Timer(context.clock, self.host_changed)

    # From the agent and from forwarding.

    def configure(self, config: api.Config) -> None:
        context = self._context
        context.config = config
        for name in config.interfaces.keys() - self._interfaces.keys():
            self._interfaces[name] = Interface(context, name)
        self._update_discovery(reconfigured=True)
        for peer in config.peers:
            self._neighbors.get_or_create(peer)
        for neighbor in self._neighbors:
            neighbor.transports.reset_backoff()
            neighbor.reconcile()
        for name, interface in list(self._interfaces.items()):
            interface.reconcile()
            if name not in config.interfaces:
                del self._interfaces[name]
        problems = context.tables.target_problems
        problems.update(dict.fromkeys(problems.keys() - config.targets.keys()))

    def host_changed(self) -> None:
        self._update_discovery(reconfigured=False)

    def set_unusable_links(self, reasons: dict[int, str]) -> None:
        if reasons != self._context.unusable_links:
            self._context.unusable_links = reasons
            for neighbor in self._neighbors:
                neighbor.reconcile()
            self._show_unusable_links()

    def handle_request(self, request: api.Request) -> api.Counters | int:
        match request:
            case api.ReadCounters():
                return self._counters()
            case api.ClearPeers():
                return self._clear_peers(request)
            case api.ClearAdjacencies():
                return self._clear_adjacencies(request)

    def stop(self) -> None:
        """End every session, because the process is stopping."""
        # ldp-labels learns of it by losing the link. A SessionDown would look like the peer's failure, not our restart.
        self._context.send_to_labels = lambda _: None
        self._context.preserved_until = None
        for neighbor in self._neighbors:
            neighbor.close_for_restart("lsrd is stopping")

    # From ldp-labels.

    def handle_labels(self, message: session_api.ToWire) -> None:
        if isinstance(message, session_api.Restarting):
            self._set_preserved(self._context.clock.now() + message.seconds_left)
        elif (neighbor := self._neighbors.by_session.get(message.id)) and neighbor.relay:
            neighbor.relay.handle(message)

    def labels_lost(self) -> None:
        self._set_preserved(None)

    def _set_preserved(self, until: float | None) -> None:
        """Record until when ldp-labels keeps its state from before a restart. None: that process is away."""
        self._context.preserved_until = until
        for neighbor in self._neighbors:
            if neighbor.adjacencies:
                neighbor.reconcile()

    # From the network.

    def datagram_received(self, datagram: Datagram) -> None:
        if datagram.destination not in ALL_ROUTERS.values():
            self._discovery.receive(datagram, "")
        elif link := self._host.interfaces.get(datagram.ifindex):
            self._discovery.receive(datagram, link.name)

    def connection_accepted(self, connection: Connection) -> None:
        self._neighbors.connection_accepted(connection)

    # Interfaces and hellos.

    def _set_converged(self, interface: str, peer: LdpId, converged: bool) -> None:
        if interface in self._interfaces:
            self._interfaces[interface].set_converged(peer, converged)

    def _show_unusable_links(self) -> None:
        reasons, links = self._context.unusable_links, self._host.interfaces
        by_name = {links[ifindex].name: reason for ifindex, reason in reasons.items() if ifindex in links}
        for name, interface in self._interfaces.items():
            interface.set_unusable(reasons.get(EVERY_LINK, by_name.get(name)))

    def _report_problem(self, interface: str, destination: str, problem: str | None) -> None:
        """Publish why no hellos go to an interface or a target, or with None that they do."""
        problems = self._context.tables.target_problems
        if interface in self._interfaces:
            self._interfaces[interface].set_problem(ip_version(destination), problem)
        elif destination in self._context.config.targets and problem != problems.get(destination):
            problems.update({destination: problem})
            if problem:
                log.info("no targeted hellos to %s: %s", destination, problem)

    def _update_discovery(self, reconfigured: bool) -> None:
        """Choose the LSR ID, open or close the LDP port, and plan the hellos anew."""
        context = self._context
        for version in context.config.families:
            self._listen(version)
        planner = HelloPlanner(context.config, self._host, context.local and context.local.lsr_id, self._closed_ports)
        local = LdpId(planner.lsr_id) if planner.lsr_id else None
        if local != context.local:
            self._discovery.close_all("our LSR ID was changed" if local else "LDP was turned off")
            context.local = local
            context.tables.lsr_id.value = planner.lsr_id
        self._discovery.follow(planner, reconfigured)
        self._show_unusable_links()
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

    # The agent's requests.

    def _clear_peers(self, request: api.ClearPeers) -> int:
        chosen = [
            neighbor
            for neighbor in self._neighbors
            if request.lsr_id in (None, neighbor.peer.lsr_id)
            and request.label_space in (None, neighbor.peer.label_space)
        ]
        for neighbor in chosen:
            if request.statistics_only:
                neighbor.clear_statistics()
            else:
                neighbor.close_session(Status.SHUTDOWN, "cleared by an operator")
                neighbor.transports.reset_backoff()
            neighbor.reconcile()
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
        neighbors = list(self._neighbors)
        next_hellos: dict[str, float] = {}
        for channel in self._discovery.channels.values():
            if (name := channel.plan.interface) and (remaining := channel.timer.remaining) is not None:
                next_hellos[name] = min(remaining, next_hellos.get(name, remaining))
        return api.Counters(
            {neighbor.peer: peer_counters(self._context, neighbor) for neighbor in neighbors},
            {adjacency.key: adjacency.counters() for neighbor in neighbors for adjacency in neighbor.adjacencies},
            next_hellos,
            dict(self._discovery.discards.totals),
            self._neighbors.pending.refused,
        )
