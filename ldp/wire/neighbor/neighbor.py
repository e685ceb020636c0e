"""One peer: when it gets a session, over which connection, and when that session must end."""

import logging
from collections.abc import Callable, Collection
from contextlib import suppress
from functools import partial

from ldp.api import PeerEvent, Reason, State
from ldp.codec.codes import Status
from ldp.codec.framing import LdpId
from ldp.session_api import Congested
from ldp.wire import session_parameters
from ldp.wire.adjacency import Adjacency
from ldp.wire.context import Context
from ldp.wire.history import History
from ldp.wire.io import Connection, ip_version
from ldp.wire.label_relay import LabelRelay
from ldp.wire.neighbor.adjacencies import PeerAdjacencies
from ldp.wire.neighbor.convergence import Convergence
from ldp.wire.neighbor.gtsm import Gtsm
from ldp.wire.neighbor.half_open import HalfOpenDetector
from ldp.wire.neighbor.keys import Md5Keys
from ldp.wire.neighbor.transport import Protection, Transport
from ldp.wire.neighbor.transports import Transports
from ldp.wire.neighbor.withholding import withholding_reason
from ldp.wire.session import Session, SessionEnd
from ldp.wire.timers import RateLimit

log = logging.getLogger(__name__)

_STABLE_SECONDS = 10  # A session that ends sooner counts as a failed attempt, so that a loop of resets slows down.


class Neighbor:
    """One LDP peer. Each event updates its inputs and calls `reconcile`, which opens, keeps or closes the session.

    `reconciled` is called after that, and `publish` whenever its state may have changed.
    """

    def __init__(
        self,
        context: Context,
        peer: LdpId,
        publish: Callable[["Neighbor"], None],
        reconciled: Callable[["Neighbor"], None],
    ) -> None:
        self.peer = peer
        self._publish = partial(publish, self)
        self.history = History(context.clock)
        self.adjacencies = PeerAdjacencies()
        self.transports = Transports(context, peer, self.adjacencies, self._connected, self._publish, self.reconcile)
        self.keys = Md5Keys(context, self.reconcile)
        self.gtsm = Gtsm(context, peer, self.adjacencies, self.reconcile)
        self.convergence = Convergence(context, self.reconcile)
        self.session: Session | None = None
        self.transport: Transport | None = None  # The session's.
        self.relay: LabelRelay | None = None  # While the session is operational.
        self._half_open: HalfOpenDetector | None = None  # Likewise.
        self._closing: Connection | None = None  # The last operational session's, which may still be telling the peer.
        self._context = context
        self._reconciled = reconciled
        self._blocked = True
        self._extra_hello_due = False
        self._log_limit = RateLimit(context.clock, count=5, seconds=10)

    @property
    def present(self) -> bool:
        """False once the peer has gone, and only its history is left."""
        return bool(self.adjacencies) or self.peer in self._context.config.peers or self.convergence.awaiting_reconnect

    @property
    def labels_withheld(self) -> str | None:
        """Why the peer is given no label but implicit null, if that is so."""
        return withholding_reason(self._context, self.adjacencies)

    def clear_statistics(self) -> None:
        self.history.clear()
        for adjacency in self.adjacencies:
            adjacency.clear_statistics()
            self._context.tables.adjacencies.set(adjacency.key, adjacency.state())

    def close_session(self, status: Status | None, why: str) -> None:
        if self.session:
            self.session.close(status, why)

    def close_for_restart(self, why: str) -> None:
        """End the session. Shutdown would make an opening peer wait, so that gets silence.

        So does every peer if our data plane stays: a helper would drop our labels, and any other reuse its own.
        """
        config = self._context.config
        needs_shutdown = self.relay and not any(peer.restart for peer in (config.peer_defaults, *config.peers.values()))
        self.close_session(Status.SHUTDOWN if needs_shutdown else None, why)

    def stop(self) -> None:
        """Cancel the timers of a neighbor that is no longer present."""
        self.transports.stop()
        self._finish_closing()

    # What discovery reports.

    def hello_received(self, adjacency: Adjacency, changed: bool) -> None:
        """`changed` is false if the hello and our own settings are as they were at the previous one."""
        if changed:
            is_new = adjacency not in self.adjacencies
            if self.adjacencies.update(adjacency):
                self._extra_hello_due |= is_new or not self.session
                self.transports.reset_backoff()
            self.reconcile()
        if self._extra_hello_due:  # A peer that has just started need not wait. Its key is in place by now.
            self._extra_hello_due = False
            adjacency.channel.send_soon()

    def adjacency_lost(self, adjacency: Adjacency, status: Status, why: str) -> None:
        self.adjacencies.remove(adjacency)
        if self.transport and self.transport.version not in self.adjacencies.address_pairs():  # RFC 7552 section 6.2
            self.close_session(status, f"lost the last adjacency, {adjacency}: {why}")
        self.reconcile()

    # Deciding.

    def reconcile(self) -> None:
        """Make the session, the attempts to connect and the published state agree with the inputs."""
        settings = self._context.config.peer(self.peer)
        if not settings.helps:
            self.convergence.stop_waiting()
        self.transports.follow_adjacencies()
        self.gtsm.follow_routes()
        self.keys.update(settings.keys, [transport.remote for transport in self.transports])
        if self.session:
            self._reconcile_session(self.session)
        was_blocked, self._blocked = self._blocked, self.blocking_reason() is not None
        if was_blocked and not self._blocked:
            self.transports.await_preferred_family()
        wanted = self._wanted_transports()
        for transport in self.transports:
            transport.request(self._protection(transport) if transport in wanted else None)
        if self.relay:
            self.relay.describe(self.adjacencies, self.labels_withheld is not None)
        self._publish()
        self._reconciled(self)

    def blocking_reason(self) -> tuple[Reason, str] | None:
        """What rules out any session, if anything does."""
        if self._context.config.peer(self.peer).admin_down:
            return Reason.ADMIN_DOWN, "the peer is administratively down"
        if not self.adjacencies:
            return Reason.NO_ADJACENCY, "no hello from this peer has been accepted"
        if self.adjacencies.noncompliant:
            return Reason.NONCOMPLIANT, "the peer sends IPv4 and IPv6 hellos without the Dual-Stack TLV"
        if self._context.preserved_until is None:
            return Reason.LABELS_NOT_READY, "the ldp-labels process is not running"
        return self.keys.fault

    def _wanted_transports(self) -> Collection[Transport | None]:
        """Those on which a connection is needed now."""
        if self._half_open and self._half_open.wants_connection:
            return [self.transport]
        return [] if self.session or self._blocked else self.transports.usable()

    def _protection(self, transport: Transport) -> Protection:
        return Protection(self.keys.secret, self.gtsm.minimum_ttl(transport.version))

    def _reconcile_session(self, session: Session) -> None:
        if blocked := self.blocking_reason():
            reason, why = blocked
            if reason is Reason.LABELS_NOT_READY:
                self.close_for_restart(why)
            elif reason is Reason.NONCOMPLIANT:
                session.close(Status.DUAL_STACK_NONCOMPLIANCE, why)
            else:
                session.close(Status.SHUTDOWN, why)
        elif self.transport not in self.transports.by_version.values():
            session.close(Status.SHUTDOWN, "a transport address was changed")
        elif not self.keys.can_sign(session.connection):
            session.close(Status.SHUTDOWN, "authentication was changed")
        else:
            with suppress(OSError):  # The connection is failing, and will report that.
                self.keys.roll_over(session.connection)
                self.gtsm.apply()
            session_parameters.follow_configuration(self._context, session)

    # Connections.

    def offer(self, connection: Connection) -> bool:
        """Use or refuse a connection from this peer. False if that cannot be decided yet."""
        transport = self.transports.by_version[ip_version(connection.endpoints.remote_address)]
        blocked, protection = self.blocking_reason(), self._protection(transport)
        if blocked and blocked[0] is Reason.LABELS_NOT_READY:
            return False
        if blocked or transport.active or connection.key != protection.key:
            connection.abort()
        elif (ttl := connection.syn_ttl) is not None and ttl < protection.minimum_ttl:
            why = f"its connection arrived with TTL {ttl}, and GTSM needs at least {protection.minimum_ttl}"
            transport.failed(Reason.TTL_TOO_LOW, why)
            self._publish()
            connection.abort()
        elif self._half_open:
            self._half_open.peer_connected(connection)
            return False
        elif transport not in self.transports.usable():
            return False
        elif self.transport in (None, transport) or transport is self.transports.usable()[0]:
            while self.session:  # Ending one may let a pending connection in.
                self.close_session(None, "the peer connected again")
            self._open(transport, connection)
        else:
            return False
        return True

    def _connected(self, transport: Transport, connection: Connection) -> None:
        if self._half_open:
            self._half_open.trial_connected(connection)
            self.reconcile()
        else:
            self._open(transport, connection)

    def _replace_half_open(self, trial: Connection | None) -> None:
        """End a session that the peer has lost. The next uses our trial connection, or else the peer's pending one."""
        transport = self.transport
        self.close_session(None, "the peer has lost the session: it answers only on a new connection")
        if trial and transport and not self.session:
            self._open(transport, trial)
        elif trial:
            trial.abort()

    def _finish_closing(self) -> None:
        if self._closing:
            self._closing.close()
            self._closing = None

    def _open(self, transport: Transport, connection: Connection) -> None:
        context = self._context
        assert context.local
        resuming, withholding = self.convergence.awaiting_reconnect, self.labels_withheld is not None
        proposal = session_parameters.propose(context, self.peer, resuming, withholding)
        interval = context.config.peer(self.peer).keepalive_interval
        session = Session(context.clock, self, connection, context.local, proposal, interval)
        self.session, self.transport = session, transport
        self.gtsm.session_opened(session)
        session.start(transport.active)

    # What the session reports.

    def session_changed(self) -> None:
        if self.session and self.transport and self.session.state is State.OPERATIONAL and not self.relay:
            self.relay = LabelRelay(self._context, self.session, self.convergence.labels_complete)
            self.relay.describe(self.adjacencies, self.labels_withheld is not None)
            self._half_open = HalfOpenDetector(
                self._context.clock, self.session, self.transport.active, self.reconcile, self._replace_half_open
            )
            self._finish_closing()
            self.transport.succeeded()
            self.convergence.session_up(self.relay.peer_recovers)
            self._publish()
            self._context.send_to_agent(PeerEvent(self.peer, True, self._context.clock.wall_ns()))
            log.info("peer %s is up, at %s", self.peer, self.transport.remote)
        self.reconcile()

    def session_ended(self, end: SessionEnd) -> None:
        relay, transport = self.relay, self.transport
        assert transport
        if self._half_open:
            self._half_open.stop()
        self.session = self.relay = self.transport = self._half_open = None
        self.gtsm.session_ended()
        self._extra_hello_due = True
        if relay:
            self._closing = relay.session.connection
            down = self.history.record_down(end.reason)
            self._publish()
            self._context.send_to_agent(PeerEvent(self.peer, False, down.time))
            self.convergence.session_down(relay.end(end))
            log.warning("peer %s is down: %s", self.peer, end.reason)
            if self._context.clock.now() - relay.up_at >= _STABLE_SECONDS:
                transport.reset_backoff()
            transport.failed(None, end.reason)
            self.transports.await_preferred_family()
        else:
            transport.failed(Reason.BACKING_OFF if end.rejected else Reason.CONNECTION_FAILED, end.reason)
            if self._log_limit.allows():
                log.warning("peer %s: the session did not come up: %s", self.peer, end.reason)
        self.reconcile()

    def labels_received(self, data: bytes) -> None:
        if self.relay:
            self.relay.deliver(data)

    def congestion_changed(self, congested: bool) -> None:
        if self.relay:
            self._context.send_to_labels(Congested(self.relay.id, congested))

    def error_notified(self, text: str, sent: bool) -> None:
        self.history.record_error(text, sent)
        log.debug("peer %s: %s %s", self.peer, "sent" if sent else "received", text)
        self._publish()
