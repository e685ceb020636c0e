"""The lowest TTL that one peer's session accepts (RFC 6720, RFC 7552 section 9)."""

from ldp.codec.framing import LdpId
from ldp.wire.context import Context
from ldp.wire.io import MAX_TTL, ip_version
from ldp.wire.neighbor.adjacencies import PeerAdjacencies
from ldp.wire.session import Session


class Gtsm:
    """Works out the minimum TTL from the configuration and the hellos, and keeps it on the session's connection."""

    def __init__(self, context: Context, peer: LdpId, adjacencies: PeerAdjacencies) -> None:
        self.applied: int | None = None  # The minimum TTL that the session's connection has been given.
        self._context, self._peer, self._adjacencies = context, peer, adjacencies
        self._session: Session | None = None
        self._negotiated_at_open = False

    def minimum_ttl(self, version: int) -> int:
        """For a connection in one IP version. 0 accepts any."""
        settings = self._context.config.peer(self._peer)
        enforced = settings.gtsm
        if enforced is None:
            # A running session is never tightened by a hello: the peer fixed its TTL when it connected.
            enforced = self._adjacencies.negotiate_gtsm(version) and (self._negotiated_at_open or not self._session)
        if not enforced:
            return 0
        family = self._context.config.families.get(version)
        # With explicit null, the session's own packets arrive labelled and can lose one more in the pop.
        return max(MAX_TTL + 1 - settings.gtsm_hops - bool(family and family.explicit_null), 1)

    def session_opened(self, session: Session) -> None:
        self._session = session
        self._negotiated_at_open = self._adjacencies.negotiate_gtsm(_version(session))

    def session_ended(self) -> None:
        self._session = self.applied = None

    def apply(self) -> None:
        """Bring the session's connection up to date. Raises OSError."""
        if self._session and (ttl := self.minimum_ttl(_version(self._session))) != self.applied:
            self._session.connection.set_minimum_ttl(ttl)
            self.applied = ttl


def _version(session: Session) -> int:
    return ip_version(session.connection.endpoints.remote_address)
