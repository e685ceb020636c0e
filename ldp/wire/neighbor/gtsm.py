"""The lowest TTL that one peer's session accepts (RFC 6720, RFC 7552 section 9).

GTSM is negotiated for a peer on a link, but the session follows the routing table, which may take it over other
routers: IGP synchronisation does so on purpose until the session is up. RFC 6720 section 3 lets GTSM be turned off
dynamically for such a peer. That is decided by our own route, which a distant sender cannot forge.
"""

from collections.abc import Callable

from ldp.api import State
from ldp.codec.framing import LdpId
from ldp.wire.context import Context
from ldp.wire.io import MAX_TTL, ip_version
from ldp.wire.neighbor.adjacencies import PeerAdjacencies
from ldp.wire.session import Session
from ldp.wire.timers import Timer

INDIRECT_SECONDS = 6  # Longer than the default hello interval: the route may take a parallel link to the same peer.
ANSWER_SECONDS = 3


class Gtsm:
    """Works out the minimum TTL from the configuration, the hellos and the route, and applies it to the session."""

    def __init__(
        self, context: Context, peer: LdpId, adjacencies: PeerAdjacencies, changed: Callable[[], None]
    ) -> None:
        self.applied: int | None = None  # The minimum TTL that the session's connection has been given.
        self._context, self._peer, self._adjacencies, self._changed = context, peer, adjacencies, changed
        self._session: Session | None = None
        self._peer_sends_max_ttl = False  # As far as we know. A peer fixes its TTL when it connects.
        self._test_due = False  # The session opened unchecked because of its route, and may yet be checked.
        self._indirect: set[int] = set()  # The IP versions whose route leaves by a link without an adjacency.
        self._multihop: set[int] = set()  # Those of them in which GTSM has been turned off.
        self._indirect_timer = Timer(context.clock, self._check_indirect)
        self._test_timer = Timer(context.clock, self._check_test)

    def minimum_ttl(self, version: int) -> int:
        """For a connection in one IP version. 0 accepts any."""
        settings = self._context.config.peer(self._peer)
        enforced = settings.gtsm
        if enforced is None:
            enforced = self._adjacencies.negotiate_gtsm(version) and (self._peer_sends_max_ttl or not self._session)
        if not enforced:
            return 0
        family = self._context.config.families.get(version)
        # With explicit null, the session's own packets arrive labelled and can lose one more in the pop.
        return max(MAX_TTL + 1 - settings.gtsm_hops - bool(family and family.explicit_null), 1)

    def follow_routes(self) -> None:
        """Notice a route that has become indirect, and offer GTSM again where it is direct."""
        self._indirect = self._indirect_versions()
        self._multihop &= self._indirect
        if self._indirect == self._multihop:
            self._indirect_timer.stop()
        elif not self._indirect_timer.running:
            self._indirect_timer.start(INDIRECT_SECONDS)
            if session := self._operational():
                session.send_keepalive()
        for version in (4, 6):
            self._adjacencies.set_multihop(version, version in self._multihop)

    def session_opened(self, session: Session) -> None:
        version = _version(session)
        self._session = session
        self._peer_sends_max_ttl = self._adjacencies.negotiate_gtsm(version)
        self._test_due = version in self._indirect and not self._peer_sends_max_ttl
        if self._test_due:  # The peer may have turned it off first. It learns from our G flag when to check again.
            self._multihop.add(version)

    def session_ended(self) -> None:
        self._session = self.applied = None
        self._test_timer.stop()

    def apply(self) -> None:
        """Bring the session's connection up to date. Raises OSError."""
        if not self._session:
            return
        version = _version(self._session)
        testing = self._test_due and self._operational() and self._adjacencies.negotiate_gtsm(version)
        if testing:  # Linux does not tell the TTL of a TCP segment, so check it and see whether an answer still comes.
            self._test_due, self._peer_sends_max_ttl = False, True
        if (ttl := self.minimum_ttl(version)) != self.applied:
            self._session.connection.set_minimum_ttl(ttl)
            self.applied = ttl
        if testing:
            self._session.send_keepalive()
            self._test_timer.start(ANSWER_SECONDS)

    def _operational(self) -> Session | None:
        return self._session if self._session and self._session.state is State.OPERATIONAL else None

    def _indirect_versions(self) -> set[int]:
        settings, links = self._context.config.peer(self._peer), self._adjacencies.links()
        if settings.gtsm is not None or settings.gtsm_hops > 1 or not links:  # The operator has said what to check.
            return set()
        routes = self._context.peer_routes.interfaces
        pairs = self._adjacencies.address_pairs()
        return {version for version, (_, remote) in pairs.items() if routes.get(remote, frozenset()).difference(links)}

    def _check_indirect(self) -> None:
        """Turn GTSM off, unless the session works in spite of its route."""
        session = self._operational()
        if session and session.connection.unanswered_seconds < ANSWER_SECONDS:
            self._indirect_timer.start(INDIRECT_SECONDS)
        else:
            self._multihop = set(self._indirect)
            self._changed()

    def _check_test(self) -> None:
        if self._session and self._session.connection.unanswered_seconds:
            self._peer_sends_max_ttl = False
            self._changed()


def _version(session: Session) -> int:
    return ip_version(session.connection.endpoints.remote_address)
