"""One LDP session, from its TCP connection until it closes (RFC 5036 sections 2.5.3 to 2.5.6)."""

import logging
from collections.abc import Callable, Iterator, Mapping
from enum import Enum, auto
from itertools import islice
from typing import NamedTuple, Protocol

from msgspec.structs import replace

from ldp.api import Negotiated, State
from ldp.codec.codes import Capability, DecodeError, MessageType, Status, describe, status_name
from ldp.codec.framing import LdpId, Message, encode_message
from ldp.codec.initialization import Initialization, decode_capabilities, encode_capability_message
from ldp.codec.notification import Notification
from ldp.wire.history import History
from ldp.wire.io import Clock, Connection
from ldp.wire.stream import LABEL_TYPES, Run, Stream
from ldp.wire.timers import RateLimit, Timer
from ldp.wire.writer import Writer

log = logging.getLogger(__name__)

_UNKNOWN_TYPE = 0  # In the counters, it stands for every type that we do not know.
INITIALIZATION_SECONDS = 15
ADVISORIES_PER_SECOND = 100
CAPABILITIES_PER_SECOND = 10  # Each describes the session to ldp-labels anew, outside its flow control.
MESSAGES_PER_BATCH = 128  # Then the other sessions are served. A run of label messages counts as one.

_KNOWN_TYPES = frozenset(MessageType) - {MessageType.HELLO}
_NOT_ERRORS = frozenset({Status.END_OF_LIB, Status.PW_STATUS})
_TIMEOUTS = frozenset({Status.HOLD_TIMER_EXPIRED, Status.KEEPALIVE_TIMER_EXPIRED})
# These two are settled by the Initialization messages (RFC 5561 section 9, RFC 6389 section 3).
FIXED_CAPABILITIES = frozenset({Capability.DYNAMIC_ANNOUNCEMENT, Capability.UPSTREAM_LABEL_ASSIGNMENT})


class Event(Enum):
    CONNECTED = auto()
    ACTIVE_ROLE = auto()
    INITIALIZATION = auto()
    KEEPALIVE = auto()
    OTHER_MESSAGE = auto()


class Action(Enum):
    SEND_INITIALIZATION = auto()
    SEND_KEEPALIVE = auto()


# RFC 5036 section 2.5.4. A pair with no row rejects the session, and a fatal Notification ends it in any state.
TRANSITIONS: dict[tuple[State, Event], tuple[State, tuple[Action, ...]]] = {
    (State.NON_EXISTENT, Event.CONNECTED): (State.INITIALIZED, ()),
    (State.INITIALIZED, Event.ACTIVE_ROLE): (State.OPENSENT, (Action.SEND_INITIALIZATION,)),
    (State.INITIALIZED, Event.INITIALIZATION): (State.OPENREC, (Action.SEND_INITIALIZATION, Action.SEND_KEEPALIVE)),
    (State.OPENSENT, Event.INITIALIZATION): (State.OPENREC, (Action.SEND_KEEPALIVE,)),
    (State.OPENREC, Event.KEEPALIVE): (State.OPERATIONAL, ()),
    (State.OPERATIONAL, Event.KEEPALIVE): (State.OPERATIONAL, ()),
    (State.OPERATIONAL, Event.OTHER_MESSAGE): (State.OPERATIONAL, ()),
}


class SessionEnd(NamedTuple):
    """How a session ended."""

    reason: str
    was_operational: bool
    rejected: bool  # A Notification ended it, ours or the peer's.
    graceful: bool  # Contact was lost, so graceful restart applies.
    by_peer: bool  # The Notification was the peer's.


class SessionOwner(Protocol):
    """What a session reports to its neighbor."""

    history: History

    def session_changed(self) -> None:
        """Its state or its negotiated values have changed."""

    def session_ended(self, end: SessionEnd) -> None: ...

    def labels_received(self, data: bytes) -> None:
        """Address and label messages, or an advisory Notification, have come for ldp-labels."""

    def congestion_changed(self, congested: bool) -> None: ...

    def error_notified(self, text: str, sent: bool) -> None: ...


class Session:
    """The state machine of one session, with its KeepAlive and hold timers.

    `proposal` is the Initialization message to send; it goes on to record what the peer has been told.
    """

    def __init__(
        self,
        clock: Clock,
        owner: SessionOwner,
        connection: Connection,
        local: LdpId,
        proposal: Initialization,
        interval: int,
    ) -> None:
        self.connection = connection
        self.local = local
        self.peer = proposal.receiver
        self.proposal = proposal
        self.state = State.NON_EXISTENT
        self.negotiated: Negotiated | None = None
        self.hold_timer = Timer(clock, self._hold_expired)
        self.keepalive_timer = Timer(clock, self.send_keepalive)
        self._writer = Writer(
            clock,
            connection,
            local,
            owner.history,
            owner.congestion_changed,
            lambda why: self.close(Status.SHUTDOWN, why),
        )
        self._resume_timer = Timer(clock, self._process_input)
        self._input: Iterator[Run | Message] = iter(())
        self._owner = owner
        self._interval = interval
        self._stream = Stream(self.peer)
        self._paused = False
        self._advisories = RateLimit(clock, count=ADVISORIES_PER_SECOND, seconds=1)
        self._capability_changes = RateLimit(clock, count=CAPABILITIES_PER_SECOND, seconds=1)
        self._actions: dict[Action, Callable[[], None]] = {
            Action.SEND_INITIALIZATION: lambda: self._writer.send(MessageType.INITIALIZATION, self.proposal.encode),
            Action.SEND_KEEPALIVE: self.send_keepalive,
        }

    def start(self, active: bool) -> None:
        self.hold_timer.start(INITIALIZATION_SECONDS)
        self.connection.start(self)
        self._step(Event.CONNECTED)
        if active:
            self._step(Event.ACTIVE_ROLE)

    def close(self, status: Status | None, reason: str, message_id: int = 0, message_type: int = 0) -> None:
        """End the session. Without a status nothing is sent, and a helping peer keeps our labels."""
        if status is None:
            self._end(reason, rejected=False, graceful=True)
        else:
            self._reject(Notification(status, True, message_id, message_type), reason)

    def set_keepalive_interval(self, seconds: int) -> None:
        self._interval = seconds
        if self.keepalive_timer.running:
            self.keepalive_timer.expire_within(self._keepalive_period())

    def pause(self, paused: bool) -> None:
        """Stop or resume reading from the peer."""
        self._paused = paused
        self.connection.pause(paused or self._resume_timer.running)

    def announce(self, capabilities: frozenset[Capability]) -> None:
        """Tell the peer, which must accept dynamic announcements, that these are now our capabilities."""
        changes = {kind: kind in capabilities for kind in capabilities ^ self.proposal.capabilities}
        self.proposal = self.proposal._replace(capabilities=capabilities)
        self._writer.send(MessageType.CAPABILITY, lambda message_id: encode_capability_message(message_id, changes))

    def send_keepalive(self) -> None:
        self._writer.send(MessageType.KEEPALIVE, lambda message_id: encode_message(MessageType.KEEPALIVE, message_id))
        self.keepalive_timer.start(self._keepalive_period())

    def send_labels(self, bodies: list[bytes], counts: Mapping[int, int], error: str | None) -> None:
        """Send messages of ldp-labels. `error` describes the last Notification among them about a mistake."""
        self._writer.write(bodies, counts)
        if error and self._advisories.allows():
            self._owner.error_notified(error, sent=True)
        self._writer.check_backlog(self._holdtime())

    # What the connection reports.

    def received(self, data: bytes) -> None:
        self._owner.history.received.octets += len(data)
        self._input = self._stream.feed(data)
        self._process_input()

    def drained(self) -> None:
        self._writer.drained()

    def lost(self, why: str) -> None:
        self.close(None, why)

    # Input.

    def _process_input(self) -> None:
        """Process one batch of the messages that were read. Reading pauses while more are left."""
        processed = 0
        try:
            for item in islice(self._input, MESSAGES_PER_BATCH):
                processed += 1
                if isinstance(item, Run):
                    self._process_run(item)
                else:
                    self._process_message(item)
                if self.state is State.NON_EXISTENT:
                    return
                if self._resume_timer.running:
                    break
        except DecodeError as error:
            if error.status is Status.BAD_LDP_IDENTIFIER and self.state is State.INITIALIZED:
                error.status = Status.SESSION_REJECTED_NO_HELLO  # Section 2.5.3: it matches no adjacency.
            self._reject(Notification.about(error), str(error))
            return
        # Only whole PDUs count, and before the session is up not even they, so a trickle holds nothing open.
        if processed and self.state is State.OPERATIONAL:
            self.hold_timer.start(self._holdtime())
        if processed == MESSAGES_PER_BATCH and not self._resume_timer.running:
            self._resume_timer.start(0)
        self.pause(self._paused)

    def _step(self, event: Event) -> bool:
        """Run one row of the state machine. False if there is none, and the session has been rejected."""
        row = TRANSITIONS.get((self.state, event))
        if row is None:
            self.close(Status.SHUTDOWN, f"unexpected {event.name.lower().replace('_', ' ')} in state {self.state}")
            return False
        before, (self.state, actions) = self.state, row
        for action in actions:
            self._actions[action]()
        if self.state is not before:
            log.debug("peer %s: %s -> %s", self.peer, before, self.state)
            self._owner.session_changed()
        return self.state is not State.NON_EXISTENT

    def _process_run(self, run: Run) -> None:
        self._owner.history.count_received(run.counts)
        if self._step(Event.OTHER_MESSAGE):
            self._owner.labels_received(run.data)

    def _process_message(self, message: Message) -> None:
        if message.type in LABEL_TYPES:  # With a needless U bit, which ldp-labels is spared.
            self._process_run(Run(encode_message(message.type, message.id, message.body), {message.type: 1}))
            return
        self._owner.history.count_received({message.type if message.type in _KNOWN_TYPES else _UNKNOWN_TYPE: 1})
        try:
            match message.type:
                case MessageType.KEEPALIVE:
                    message.parameters(())
                    self._step(Event.KEEPALIVE)
                case MessageType.INITIALIZATION:
                    self._process_initialization(message)
                case MessageType.NOTIFICATION:
                    self._process_notification(message)
                case MessageType.CAPABILITY:
                    self._process_capability(message)
                case _ if not message.flags:
                    raise message.error(Status.UNKNOWN_MESSAGE_TYPE, f"unknown message type {message.type:#06x}")
        except DecodeError as error:
            if error.status.fatal or self.state is not State.OPERATIONAL:
                raise
            if self._advisories.allows():
                self._notify(Notification.about(error), str(error))

    def _process_initialization(self, message: Message) -> None:
        if self.negotiated is None:
            theirs, ours = Initialization.decode(message), self.proposal
            if theirs.receiver != self.local:
                raise message.error(
                    Status.SESSION_REJECTED_NO_HELLO, f"the peer wants a session with {theirs.receiver}"
                )
            self.negotiated = Negotiated(
                peer_holdtime=theirs.keepalive_seconds,
                holdtime=min(theirs.keepalive_seconds, ours.keepalive_seconds),
                peer_on_demand=theirs.on_demand,
                on_demand=theirs.on_demand and ours.on_demand,
                max_pdu_length=min(theirs.max_pdu_length, ours.max_pdu_length),
                peer_capabilities=theirs.capabilities,
                peer_restart=theirs.restart,
            )
            self._stream.max_pdu_length = self.negotiated.max_pdu_length
        self._step(Event.INITIALIZATION)

    def _process_capability(self, message: Message) -> None:
        if not self._capability_changes.allows():
            self._resume_timer.start(1)
        if self._step(Event.OTHER_MESSAGE) and self.negotiated:
            changes = {kind: on for kind, on in decode_capabilities(message).items() if kind not in FIXED_CAPABILITIES}
            states = dict.fromkeys(self.negotiated.peer_capabilities, True) | changes
            self.negotiated = replace(self.negotiated, peer_capabilities=frozenset(filter(states.get, states)))
            self._owner.session_changed()

    def _process_notification(self, message: Message) -> None:
        notification = Notification.decode(message)
        name = status_name(notification.status)
        if notification.fatal or (notification.status not in _NOT_ERRORS and self._advisories.allows()):
            self._owner.error_notified(name, sent=False)
        if notification.fatal:
            if notification.status == Status.SHUTDOWN and self.state is State.OPERATIONAL:
                self._writer.send(MessageType.NOTIFICATION, Notification.of(Status.SHUTDOWN).encode)
            self._end(f"the peer sent {name}", rejected=True, graceful=notification.status in _TIMEOUTS, by_peer=True)
        elif self._step(Event.OTHER_MESSAGE):
            self._owner.labels_received(encode_message(message.type, message.id, message.body))

    def _hold_expired(self) -> None:
        if self._paused:  # The silence is our own doing.
            self.hold_timer.start(self._holdtime())
        elif self.state is State.OPERATIONAL:
            self.close(Status.KEEPALIVE_TIMER_EXPIRED, f"nothing received for {self._holdtime()} s")
        else:
            self.close(Status.KEEPALIVE_TIMER_EXPIRED, f"still {self.state} after {INITIALIZATION_SECONDS} s")

    # Output.

    def _holdtime(self) -> int:
        return self.negotiated.holdtime if self.negotiated else self.proposal.keepalive_seconds

    def _keepalive_period(self) -> float:
        return min(self._interval, self._holdtime() / 3)

    def _notify(self, notification: Notification, reason: str) -> None:
        self._writer.send(MessageType.NOTIFICATION, notification.encode)
        self._owner.error_notified(describe(notification.status, reason), sent=True)

    def _reject(self, notification: Notification, reason: str) -> None:
        """Send a Notification, and end the session."""
        if self.state is not State.NON_EXISTENT:
            self._notify(notification, reason)
            self._end(reason, rejected=True, graceful=notification.status in _TIMEOUTS)

    def _end(self, reason: str, *, rejected: bool, graceful: bool, by_peer: bool = False) -> None:
        if self.state is State.NON_EXISTENT:
            return
        end = SessionEnd(reason, self.state is State.OPERATIONAL, rejected, graceful, by_peer)
        self.state = State.NON_EXISTENT
        for timer in (self.hold_timer, self.keepalive_timer, self._resume_timer):
            timer.stop()
        self._writer.stop()
        self.connection.close(retry_seconds=self._holdtime() if end.was_operational else 0)
        self._owner.session_ended(end)
