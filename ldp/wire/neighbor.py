"""One peer: its adjacencies, the one session that they lead to, and its history."""

import logging
from collections.abc import Callable
from contextlib import suppress

from ldp.api import AdjacencyKey, PeerConfig, PeerCounters, PeerEvent, PeerState, Reason, Remark, State
from ldp.codec.codes import Status
from ldp.codec.framing import LdpId
from ldp.session_api import Congested
from ldp.wire import terms
from ldp.wire.adjacency import Adjacency
from ldp.wire.context import Context
from ldp.wire.exchange import Exchange
from ldp.wire.history import History
from ldp.wire.keys import Keyring
from ldp.wire.ports import Connection, Throttle, Timer, ip_version
from ldp.wire.session import Ending, Session
from ldp.wire.transport import Protection, Transport

log = logging.getLogger(__name__)

_STABLE_SECONDS = 10  # A session that ends sooner counts as a failed attempt, so that a loop of resets slows down.


class Neighbor:
    """Whatever happens ends in `review`, which compares what is with what should be. `reviewed` follows it."""

    def __init__(self, context: Context, peer: LdpId, reviewed: Callable[["Neighbor"], None]) -> None:
        self.peer = peer
        self.adjacencies: dict[AdjacencyKey, Adjacency] = {}
        self.transports: dict[int, Transport] = {}  # By IP version.
        self.session: Session | None = None
        self.exchange: Exchange | None = None  # While the session is operational.
        self.converged = False  # All its labels have come, or are being kept while it restarts.
        self._context = context
        self._reviewed = reviewed
        self._keyring = Keyring(context, self.review)
        self._transport: Transport | None = None  # The session's.
        self._gtsm_negotiated = False
        self._minimum_ttl = 0
        self._blocked = True
        self._owes_hello = False
        self._sequence_numbers: dict[AdjacencyKey, int | None] = {}
        self._preference_timer = Timer(context.clock, self.review)
        self._restart_timer = Timer(context.clock, self._restart_failed)
        self._we_restarted = False  # The timer runs because we restarted, rather than the peer.
        self._log_lines = Throttle(context.clock, 5, 10)
        self.clear_statistics()

    @property
    def present(self) -> bool:
        return bool(self.adjacencies) or self.peer in self._context.config.peers or self._restart_timer.running

    @property
    def _settings(self) -> PeerConfig:
        return self._context.config.peer(self.peer)

    def clear_statistics(self) -> None:
        self.history = History(self._context.clock.wall_ns())
        for adjacency in self.adjacencies.values():
            adjacency.clear_statistics()
            self._context.tables.adjacencies.set(adjacency.key, adjacency.state())

    def reset(self, status: Status | None, why: str) -> None:
        if self.session:
            self.session.close(status, why)

    def suspend(self, why: str) -> None:
        """End the session for a restart. Shutdown would make a helper drop our labels, or an opening peer back off."""
        told = self.exchange.description if self.exchange else None
        self.reset(Status.SHUTDOWN if told and not (told.restart and told.peer_restart) else None, why)

    def hurry(self) -> None:
        for transport in self.transports.values():
            transport.hurry()

    # Discovery.

    def heard(self, adjacency: Adjacency, changed: bool) -> None:
        if changed:
            is_new = adjacency.key not in self.adjacencies
            if is_new or adjacency.hello.sequence_number != self._sequence_numbers[adjacency.key]:
                self._owes_hello |= is_new or not self.session
                self.hurry()
                # A restarted peer answers our old connection with a reset whose ordinary TTL fails GTSM.
                if self.session and self.exchange and self._minimum_ttl > 0 and not is_new:
                    self.session.probe()
            self.adjacencies[adjacency.key] = adjacency
            self._sequence_numbers[adjacency.key] = adjacency.hello.sequence_number
            self.review()
        if self._owes_hello:  # A peer that has just started need not wait for our next one. Its key is in place by now.
            self._owes_hello = False
            adjacency.channel.send_soon()

    def lost(self, adjacency: Adjacency, status: Status, why: str) -> None:
        del self.adjacencies[adjacency.key], self._sequence_numbers[adjacency.key]
        if self._transport and ip_version(self._transport.remote) not in self._address_pairs():  # RFC 7552 section 6.2
            self.reset(status, f"lost the last adjacency, {adjacency}: {why}")
        self.review()

    # Deciding.

    def review(self) -> None:
        if self._restart_timer.running and not self._settings.helps:
            self._restart_timer.stop()
            self.converged = False
        self._follow_adjacencies()
        self._keyring.update(self._settings.keys, [transport.remote for transport in self.transports.values()])
        if self.session and self._transport:
            self._review_session(self.session, self._transport)
        was_blocked, self._blocked = self._blocked, self._obstacle() is not None
        if was_blocked and not self._blocked:
            self._await_preferred_family()
        usable = [] if self.session or self._blocked else self._usable_transports()
        for transport in self.transports.values():
            transport.want(self._protection(transport) if transport in usable else None)
        if self.exchange:
            self.exchange.describe(self.adjacencies.values())
        self.publish()
        self._reviewed(self)

    def _address_pairs(self) -> dict[int, tuple[str, str]]:
        """Our transport address and the peer's, by IP version, as the oldest adjacency has them."""
        return {
            adjacency.channel.plan.version: (adjacency.channel.plan.transport_address, adjacency.transport_address)
            for adjacency in reversed(self.adjacencies.values())
        }

    def _follow_adjacencies(self) -> None:
        pairs = self._address_pairs()
        for version, transport in list(self.transports.items()):
            if (transport.local, transport.remote) != pairs.get(version):
                self.transports.pop(version).want(None)
        for version in pairs.keys() - self.transports.keys():
            self.transports[version] = Transport(self._context, *pairs[version], self._open, self.publish)

    def _obstacle(self) -> tuple[Reason, str] | None:
        """What rules out any session."""
        if self._settings.admin_down:
            return Reason.ADMIN_DOWN, "the peer is administratively down"
        if not self.adjacencies:
            return Reason.NO_ADJACENCY, "no hello from this peer has been accepted"
        if len({a.channel.plan.version for a in self.adjacencies.values() if a.hello.preference is None}) == 2:
            return Reason.NONCOMPLIANT, "the peer sends IPv4 and IPv6 hellos without the Dual-Stack TLV"
        if self._context.preserved_until is None:
            return Reason.LABELS_NOT_READY, "the ldp-labels process is not running"
        return self._keyring.fault

    def _await_preferred_family(self) -> None:
        if self._context.dual_stack and self._context.config.max_wait:
            self._preference_timer.start(self._context.config.max_wait)

    def _usable_transports(self) -> list[Transport]:
        """RFC 7552 section 6.1.1, with RFC 9070's max-wait after which the other family will do. Best first."""
        preferred = self._context.preference(self.peer)
        versions = [preferred, 10 - preferred]
        both_dual = self._context.dual_stack and any(a.hello.preference for a in self.adjacencies.values())
        if both_dual and self._preference_timer.running:
            self._preference_timer.hasten(self._context.config.max_wait)
            versions.pop()
        return [self.transports[version] for version in versions if version in self.transports]

    def _offers_gtsm(self, transport: Transport) -> bool:
        """RFC 6720 section 2.3 and RFC 7552 section 9. A targeted adjacency alone may span any number of hops."""
        version = ip_version(transport.remote)
        links = [a for a in self.adjacencies.values() if a.key.interface and a.channel.plan.version == version]
        return any(version == 6 or (adjacency.hello.gtsm and adjacency.channel.offered_gtsm) for adjacency in links)

    def _protection(self, transport: Transport) -> Protection:
        settings, enforced = self._settings, self._settings.gtsm
        if enforced is None:
            # A running session is never tightened by a hello: the peer fixed its TTL when it connected.
            enforced = self._offers_gtsm(transport) and (self._gtsm_negotiated or not self.session)
        family = self._context.config.families.get(ip_version(transport.remote))
        # With explicit null, the session's own packets arrive labelled and can lose one more in the pop.
        minimum_ttl = max(256 - settings.gtsm_hops - bool(family and family.explicit_null), 1)
        return Protection(self._keyring.secret, minimum_ttl if enforced else 0)

    def _review_session(self, session: Session, transport: Transport) -> None:
        protection, connection = self._protection(transport), session.connection
        rolls_over = connection.key is not None and self._keyring.key is not None and self._keyring.key.id is not None
        if obstacle := self._obstacle():
            reason, why = obstacle
            if reason is Reason.LABELS_NOT_READY:
                self.suspend(why)
            else:
                session.close(
                    Status.DUAL_STACK_NONCOMPLIANCE if reason is Reason.NONCOMPLIANT else Status.SHUTDOWN, why
                )
        elif transport not in self.transports.values():
            session.close(Status.SHUTDOWN, "a transport address was changed")
        elif protection.key != connection.key and not rolls_over:
            session.close(Status.SHUTDOWN, "authentication was changed")
        else:
            with suppress(OSError):  # The connection is dying, and will say so.
                if protection.key and protection.key != connection.key:
                    connection.set_key(protection.key)
                    log.info("peer %s: now signing with key %s", self.peer, self._keyring.key and self._keyring.key.id)
                if protection.minimum_ttl != self._minimum_ttl:
                    connection.set_minimum_ttl(protection.minimum_ttl)
                    self._minimum_ttl = protection.minimum_ttl
            session.set_keepalive_interval(self._settings.keepalive_interval)
            self._revise_terms(session)

    def _revise_terms(self, session: Session) -> None:
        if session.state is State.OPERATIONAL and session.negotiated:
            wanted = terms.propose(self._context, self.peer, resuming=False)
            revision = terms.revise(session.proposal, wanted, session.negotiated)
            if revision.reset:
                # If both ends keep their labels meanwhile, the reset costs no packet.
                restarts = (session.negotiated.peer_restart, session.proposal.restart, wanted.restart)
                hitless = all(restart and restart.reconnect_ms for restart in restarts)
                session.close(None if hitless else Status.SHUTDOWN, revision.reset)
            elif revision.announce is not None:
                session.announce(revision.announce)

    # Connections.

    def offer(self, connection: Connection) -> bool:
        """Use or refuse a connection from this peer. False if that cannot be decided yet."""
        transport = self.transports[ip_version(connection.endpoints.remote_address)]
        obstacle, protection = self._obstacle(), self._protection(transport)
        if obstacle and obstacle[0] is Reason.LABELS_NOT_READY:
            return False
        if obstacle or transport.active or connection.key != protection.key:
            connection.abort()
        elif (ttl := connection.syn_ttl) is not None and ttl < protection.minimum_ttl:
            why = f"its connection arrived with TTL {ttl}, and GTSM needs at least {protection.minimum_ttl}"
            transport.failed(Reason.TTL_TOO_LOW, why)
            self.publish()
            connection.abort()
        elif self.exchange or transport not in self._usable_transports():
            return False
        elif self._transport in (None, transport) or transport is self._usable_transports()[0]:
            while self.session:  # Ending one may let a waiting connection in.
                self.reset(None, "the peer connected again")
            self._open(transport, connection)
        else:
            return False
        return True

    def _open(self, transport: Transport, connection: Connection) -> None:
        context = self._context
        assert context.local
        self._transport = transport
        self._gtsm_negotiated = self._offers_gtsm(transport)
        self._minimum_ttl = -1  # Not yet applied.
        proposal = terms.propose(context, self.peer, resuming=self._restart_timer.running)
        session = Session(context.clock, self, connection, context.local, proposal, self._settings.keepalive_interval)
        self.session = session
        session.start(transport.active)

    # What the session reports.

    def session_changed(self) -> None:
        if self.session and self._transport and self.session.state is State.OPERATIONAL and not self.exchange:
            self.exchange = Exchange(self._context, self.session, self._exchange_completed)
            self.exchange.describe(self.adjacencies.values())
            self._transport.succeeded()
            self._restart_timer.stop()
            self.converged &= self._we_restarted or self.exchange.peer_recovers
            self.publish()
            self._context.tell_agent(PeerEvent(self.peer, True, self._context.clock.wall_ns()))
            log.info("peer %s is up, at %s", self.peer, self._transport.remote)
        self.review()

    def session_ended(self, ending: Ending) -> None:
        clock, exchange, transport = self._context.clock, self.exchange, self._transport
        assert transport
        self.session = self.exchange = self._transport = None
        self._owes_hello = True
        if exchange:
            self.history.flaps += 1
            self.history.last_down = Remark(ending.reason, clock.wall_ns())
            self.publish()
            self._context.tell_agent(PeerEvent(self.peer, False, self.history.last_down.time))
            if reconnect_seconds := exchange.end(ending.graceful):
                self._restart_timer.start(reconnect_seconds)
                self._we_restarted = self._context.preserved_until is None
            else:
                self.converged = False
            log.warning("peer %s is down: %s", self.peer, ending.reason)
            if clock.now() - exchange.up_at >= _STABLE_SECONDS:
                transport.hurry()
            transport.failed(None, ending.reason)
            self._await_preferred_family()
        else:
            transport.failed(Reason.BACKING_OFF if ending.rejected else Reason.CONNECTION_FAILED, ending.reason)
            if self._log_lines.allows():
                log.warning("peer %s: the session did not come up: %s", self.peer, ending.reason)
        self.review()

    def labels_received(self, data: bytes) -> None:
        if self.exchange:
            self.exchange.deliver(data)

    def congestion_changed(self, congested: bool) -> None:
        if self.exchange:
            self._context.tell_labels(Congested(self.exchange.id, congested))

    def error_notified(self, text: str, sent: bool) -> None:
        remark = Remark(text, self._context.clock.wall_ns())
        if sent:
            self.history.last_error_sent = remark
        else:
            self.history.last_error_received = remark
        log.debug("peer %s: %s %s", self.peer, "sent" if sent else "received", text)
        self.publish()

    def _exchange_completed(self) -> None:
        self.converged = True
        self.review()

    def _restart_failed(self) -> None:
        self.converged = False
        self.review()

    # State.

    def _diagnosis(self, transport: Transport | None) -> tuple[Reason | None, str]:
        if self.exchange:
            return None, ""
        if self.session:
            return Reason.INITIALIZING, "connected, and waiting for the peer's Initialization or KeepAlive message"
        if obstacle := self._obstacle():
            return obstacle
        if transport:
            return transport.status
        return Reason.NO_PREFERRED_ADJACENCY, f"waiting for an IPv{self._context.preference(self.peer)} hello"

    def _best_transport(self) -> Transport | None:
        return self._transport or next(iter(self._usable_transports()), None)

    def publish(self) -> None:
        session, transport = self.session, self._best_transport()
        reason, detail = self._diagnosis(transport)
        key = self._keyring.key
        state = PeerState(
            present=self.present,
            state=session.state if session else State.NON_EXISTENT,
            reason=reason,
            detail=detail,
            active=transport.active if transport else None,
            transport_address=transport.remote if transport else None,
            local_on_demand=self._context.config.on_demand.admits(self.peer.lsr_id),
            endpoints=session.connection.endpoints if session else None,
            negotiated=session.negotiated if session else None,
            signed=bool(session and session.connection.key),
            key_id=key.id if key else None,
            minimum_ttl=self._minimum_ttl if session and self._minimum_ttl > 0 else None,
            flaps=self.history.flaps,
            last_down=self.history.last_down,
            last_error_sent=self.history.last_error_sent,
            last_error_received=self.history.last_error_received,
            counted_since=self.history.since,
        )
        self._context.tables.peers.set(self.peer, state)

    def counters(self) -> PeerCounters:
        session, transport = self.session, self._best_transport()
        return PeerCounters(
            self.history.sent,
            self.history.received,
            up_seconds=self._context.clock.now() - self.exchange.up_at if self.exchange else None,
            hold_remaining=session.hold_timer.remaining if session else None,
            next_keepalive=session.keepalive_timer.remaining if session else None,
            next_attempt=transport.next_attempt if transport else None,
        )

    def stop(self) -> None:
        self._preference_timer.stop()
        self._restart_timer.stop()
