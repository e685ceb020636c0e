"""Finds out, long before the hold time ends, that the peer no longer has our session.

The peer's kernel answers a connection that it has forgotten with a reset, but GTSM or TCP-MD5 may drop that. Silence
alone proves nothing, since a session should outlast an outage that is shorter than its hold time. So a session is given
up only if it stays unanswered while a second connection shows that the path works and that the peer wants a session.
"""

from collections.abc import Callable

from ldp.codec.codes import VERSION, MessageType
from ldp.codec.framing import PDU_HEADER, LdpId
from ldp.wire.io import PROBE_SECONDS, Clock, Connection
from ldp.wire.pending_connections import WAIT_SECONDS
from ldp.wire.session import Session
from ldp.wire.timers import Timer

POLL_SECONDS = 3
SUSPECT_SECONDS = 2 * PROBE_SECONDS + 1
OFFER_SECONDS = WAIT_SECONDS - 1  # The peer's connection is judged while it is still pending.
TRIAL_SECONDS = WAIT_SECONDS + 2  # An lsrd that still has the session has closed ours by then.


class HalfOpenDetector:
    """Watches one operational session.

    In the active role it probes the connection and, when that goes unanswered, asks for a trial connection through
    `wants_connection` and `changed`. In the passive role the second connection is the peer's. `detected` is given the
    trial connection, if it was ours, and must end the session.
    """

    def __init__(
        self,
        clock: Clock,
        session: Session,
        active: bool,
        changed: Callable[[], None],
        detected: Callable[[Connection | None], None],
    ) -> None:
        self._session = session
        self._changed, self._detected = changed, detected
        self._suspected = False
        self._trial: Connection | None = None
        self._offer: Connection | None = None
        self._poll_timer = Timer(clock, self._poll)
        self._trial_timer = Timer(clock, self._check_trial)
        self._offer_timer = Timer(clock, self._check_offer)
        if active:
            session.connection.set_probing(True)
            self._poll_timer.start(POLL_SECONDS)

    @property
    def wants_connection(self) -> bool:
        return self._suspected and self._trial is None

    def trial_connected(self, connection: Connection) -> None:
        """Our second connection is open. Nothing is sent on it: a peer that has the session closes it."""
        self._trial = connection
        self._session.send_keepalive()
        self._trial_timer.start(TRIAL_SECONDS)

    def peer_connected(self, connection: Connection) -> None:
        """A connection from the peer's transport address has passed TCP-MD5 and GTSM, and is pending."""
        if connection is not self._offer and not self._offer_timer.running:
            self._session.send_keepalive()
            self._offer_timer.start(OFFER_SECONDS)
        self._offer = connection

    def stop(self) -> None:
        for timer in (self._poll_timer, self._trial_timer, self._offer_timer):
            timer.stop()
        if self._trial:
            self._trial.abort()

    def _poll(self) -> None:
        self._poll_timer.start(POLL_SECONDS)
        suspected = self._session.connection.unanswered_seconds >= SUSPECT_SECONDS
        if suspected != self._suspected:
            self._suspected = suspected
            # Lost probes count towards the 15 failures after which Linux ends a connection that has no route.
            self._session.connection.set_probing(not suspected)
            self._changed()

    def _check_trial(self) -> None:
        trial, self._trial = self._trial, None
        assert trial
        if self._session.connection.unanswered_seconds >= TRIAL_SECONDS and trial.peek() is None:
            self._detected(trial)
        else:
            trial.abort()
            self._changed()

    def _check_offer(self) -> None:
        assert self._offer
        unanswered = self._session.connection.unanswered_seconds >= OFFER_SECONDS
        if unanswered and _starts_session(self._offer.peek() or b"", self._session.peer):
            self._detected(None)


def _starts_session(data: bytes, peer: LdpId) -> bool:
    """Whether the data begins with an Initialization message from this peer."""
    if not data.startswith(MessageType.INITIALIZATION.to_bytes(2), PDU_HEADER.size):
        return False
    version, _, sender = PDU_HEADER.unpack_from(data)
    return (version, sender) == (VERSION, peer.encode())
