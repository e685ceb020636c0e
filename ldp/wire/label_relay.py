"""An operational session's side of the link with ldp-labels."""

from collections.abc import Callable, Collection

from ldp import session_api
from ldp.codec.codes import Capability
from ldp.wire.adjacency import Adjacency
from ldp.wire.context import Context
from ldp.wire.session import Session, SessionEnd
from ldp.wire.timers import Timer

# Without End-of-LIB, a pause has to stand for it (RFC 5443 section 2). FRR announces the capability and sends none.
QUIET_SECONDS = 1
LONG_QUIET_SECONDS = 10  # Where End-of-LIB should come, or nothing has come yet.
MAX_EXCHANGE_SECONDS = 60


class LabelRelay:
    """Relays one session's label messages to and from ldp-labels, with flow control.

    `completed` is called when the peer has sent all its labels.
    """

    def __init__(self, context: Context, session: Session, completed: Callable[[], None]) -> None:
        self.id = next(context.session_ids)
        self.session = session
        self.up_at = context.clock.now()
        self.description: session_api.Session | None = None
        self._context = context
        self._completed = completed
        self._unconsumed = 0
        self._received_any = False
        self._quiet_timer = Timer(context.clock, self._complete)

    def describe(self, adjacencies: Collection[Adjacency], withhold_labels: bool) -> None:
        """Tell ldp-labels about the session, if anything about it is new."""
        context, session, negotiated = self._context, self.session, self.session.negotiated
        assert negotiated
        settings, ours = context.config.peer(session.peer), session.proposal
        shared = ours.capabilities & negotiated.peer_capabilities
        families = frozenset(context.config.families)
        if all(adjacency.hello.preference is None for adjacency in adjacencies):  # RFC 7552 section 7
            families &= {adjacency.channel.plan.version for adjacency in adjacencies}
        plans = [adjacency.channel.plan for adjacency in adjacencies]
        restart_seconds = 0
        if theirs := negotiated.peer_restart:  # Either of us may restart, and the peer then keeps our labels.
            asked = min(max(theirs.reconnect_ms, theirs.recovery_ms) // 1000, session_api.MAX_RESTART_SECONDS)
            restart_seconds = max(2 * asked, settings.reconnect_seconds + settings.recovery_seconds)
        description = session_api.Session(
            id=self.id,
            peer=session.peer,
            local=session.local,
            transport_address=session.connection.endpoints.remote_address,
            local_address=session.connection.endpoints.local_address,
            targets=frozenset(plan.path.destination for plan in plans if not plan.interface),
            families=families,
            links=frozenset((plan.path.ifindex, plan.version) for plan in plans if plan.interface),
            on_demand=negotiated.on_demand,
            max_pdu_length=negotiated.max_pdu_length,
            typed_wildcard=Capability.TYPED_WILDCARD_FEC in shared,
            end_of_lib=Capability.UNRECOGNIZED_NOTIFICATION in shared,
            upstream_labels=Capability.UPSTREAM_LABEL_ASSIGNMENT in shared,
            peer_restart=negotiated.peer_restart if ours.restart else None,
            restart=bool(ours.restart and ours.restart.reconnect_ms),
            reconnect_seconds=settings.reconnect_seconds,
            recovery_seconds=settings.recovery_seconds,
            withhold_labels=withhold_labels,
            keeps_seconds=negotiated.holdtime + restart_seconds,
            kept_labels=bool(theirs and (theirs.recovery_ms or (ours.restart and ours.restart.recovery_ms))),
        )
        previous, self.description = self.description, description
        if description != previous:
            context.send_to_labels(description)
        if previous is None:
            self._restart_quiet_timer()

    @property
    def peer_recovers(self) -> bool:
        """Whether the peer says that its labels of the previous session still hold."""
        restart = self.description.peer_restart if self.description else None
        return bool(restart and restart.recovery_ms)

    def deliver(self, data: bytes) -> None:
        """Pass messages from the peer on to ldp-labels."""
        self._context.send_to_labels(session_api.Received(self.id, data))
        self._received_any = True
        self._adjust_unconsumed(len(data))

    def handle(self, message: session_api.AboutSession) -> None:
        """Carry out what ldp-labels says about this session."""
        match message:
            case session_api.Send():
                self.session.send_labels(message.bodies, message.counts, message.error)
            case session_api.Consumed():
                self._adjust_unconsumed(-message.size)
            case session_api.Close():
                self.session.close(message.status, message.reason, message.message_id, message.message_type)
            case session_api.Synchronised():
                self._complete()

    def _complete(self) -> None:
        self._quiet_timer.stop()
        self._completed()

    def end(self, end: SessionEnd) -> float:
        """Report the end of the session. Returns for how many seconds the peer's labels are kept while it restarts."""
        self._quiet_timer.stop()
        self._context.send_to_labels(session_api.SessionDown(self.id, end.graceful))
        theirs = self.session.negotiated and self.session.negotiated.peer_restart
        # A peer that can restart may say Shutdown, and yet leave its data plane forwarding (RFC 3478 section 3.3).
        if not end.graceful and not (theirs and theirs.reconnect_ms):
            if end.by_peer:
                self._released()
            else:
                self.session.connection.on_answered = self._released
        if end.graceful and self.description and self.description.peer_restart:
            return min(self.description.peer_restart.reconnect_ms / 1000, self.description.reconnect_seconds)
        return 0

    def _released(self) -> None:
        self._context.send_to_labels(session_api.Released(self.id, self.session.peer))

    def _adjust_unconsumed(self, size: int) -> None:
        """Count bytes that ldp-labels has yet to process, and stop reading while there are too many."""
        self._unconsumed += size
        if self._quiet_timer.running:
            self._restart_quiet_timer()
        # Many windows together could overrun the link, so while that is congested each shrinks to one read.
        window = 0 if self._context.labels_congested() else session_api.RECEIVE_WINDOW
        self.session.pause(self._unconsumed > window)

    def _restart_quiet_timer(self) -> None:
        """Start the silence after which the peer's labels count as complete."""
        if self._unconsumed:  # They are not in use yet, and the silence may be our own doing.
            quiet = MAX_EXCHANGE_SECONDS
        elif not self._received_any or (self.description and self.description.end_of_lib):
            quiet = LONG_QUIET_SECONDS
        else:
            quiet = QUIET_SECONDS
        self._quiet_timer.start(min(quiet, self.up_at + MAX_EXCHANGE_SECONDS - self._context.clock.now()))
