"""One LDP session, from its TCP connection until it closes (RFC 5036 sections 2.5.3 to 2.5.6)."""

import logging
from collections.abc import Callable, Iterator, Mapping
from enum import Enum, auto
from itertools import islice
from typing import NamedTuple, Protocol

from msgspec.structs import replace

from ldp.api import Negotiated, State, Traffic
from ldp.codec.codes import VERSION, Capability, DecodeError, MessageType, Status, describe, status_name
from ldp.codec.framing import PDU_HEADER, LdpId, Message, encode_message
from ldp.codec.initialization import Initialization, decode_capabilities, encode_capability_message
from ldp.codec.notification import Notification
from ldp.session_api import LABELS_MESSAGE_IDS
from ldp.wire.history import History
from ldp.wire.ports import Clock, Connection, Throttle, Timer
from ldp.wire.stream import LABEL_TYPES, Run, Stream

log = logging.getLogger(__name__)

PROBE_SECONDS, _PROBE_RETRANSMISSIONS = 10, 3
INITIALIZATION_SECONDS = 15
CONGESTED_BYTES = 1 << 20
MAX_BACKLOG_BYTES = 128 << 20
ADVISORIES_PER_SECOND = 100
CAPABILITIES_PER_SECOND = 10  # Each describes the session to ldp-labels anew, outside its flow control.
MESSAGES_PER_TURN = 128  # Then others get theirs. A run of label messages counts as one.

_KNOWN_TYPES = frozenset(MessageType) - {MessageType.HELLO}
_LOST_CONTACT = frozenset({Status.HOLD_TIMER_EXPIRED, Status.KEEPALIVE_TIMER_EXPIRED})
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


class Ending(NamedTuple):
    reason: str
    was_operational: bool
    rejected: bool  # A Notification ended it, ours or the peer's.
    graceful: bool  # Contact was lost, so graceful restart applies.


class Owner(Protocol):
    history: History

    def session_changed(self) -> None:
        """Its state or its negotiated values have changed."""

    def session_ended(self, ending: Ending) -> None: ...

    def labels_received(self, data: bytes) -> None: ...

    def congestion_changed(self, congested: bool) -> None: ...

    def error_notified(self, text: str, sent: bool) -> None: ...


class Session:
    """`proposal` is the Initialization message to send; it goes on to record what the peer has been told."""

    def __init__(
        self, clock: Clock, owner: Owner, connection: Connection, local: LdpId, proposal: Initialization, interval: int
    ) -> None:
        self.connection = connection
        self.local = local
        self.peer = proposal.receiver
        self.proposal = proposal
        self.state = State.NON_EXISTENT
        self.negotiated: Negotiated | None = None
        self.hold_timer = Timer(clock, self._hold_expired)
        self.keepalive_timer = Timer(clock, self.send_keepalive)
        self._stall_timer = Timer(clock, self._judge_stall)
        self._turn_timer = Timer(clock, self._take_turn)
        self._probe_timer = Timer(clock, self._judge_probe)
        self._input: Iterator[Run | Message] = iter(())
        self._owner = owner
        self._interval = interval
        self._stream = Stream(self.peer)
        self._sender = local.encode()
        self._message_id = 0
        self._paused = False
        self._written = self._taken = 0  # In all; and of that, what had left the backlog when the stall timer started.
        self._advisories = Throttle(clock, ADVISORIES_PER_SECOND, 1)
        self._capability_changes = Throttle(clock, CAPABILITIES_PER_SECOND, 1)
        self._actions: dict[Action, Callable[[], None]] = {
            Action.SEND_INITIALIZATION: lambda: self._send(MessageType.INITIALIZATION, self.proposal.encode),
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
            self.keepalive_timer.hasten(self._keepalive_period())

    def pause(self, paused: bool) -> None:
        self._paused = paused
        self.connection.pause(paused or self._turn_timer.running)

    def announce(self, capabilities: frozenset[Capability]) -> None:
        """Tell the peer, which must accept dynamic announcements, that these are now our capabilities."""
        changes = {kind: kind in capabilities for kind in capabilities ^ self.proposal.capabilities}
        self.proposal = self.proposal._replace(capabilities=capabilities)
        self._send(MessageType.CAPABILITY, lambda message_id: encode_capability_message(message_id, changes))

    def send_keepalive(self) -> None:
        self._send(MessageType.KEEPALIVE, lambda message_id: encode_message(MessageType.KEEPALIVE, message_id))
        self.keepalive_timer.start(self._keepalive_period())

    def probe(self) -> None:
        """Find out, sooner than the hold time would, whether the peer still has this connection."""
        if not self._probe_timer.running:
            self._probe_timer.start(PROBE_SECONDS)
            self.send_keepalive()

    def _judge_probe(self) -> None:
        if self.connection.retransmissions >= _PROBE_RETRANSMISSIONS:
            self.close(None, "the peer seems to have restarted: its hellos have changed, and its TCP does not answer")

    def send_labels(self, bodies: list[bytes], counts: Mapping[int, int], complaint: str | None) -> None:
        self._write(bodies, counts)
        if complaint and self._advisories.allows():
            self._owner.error_notified(complaint, sent=True)
        if self.connection.backlog > MAX_BACKLOG_BYTES:
            self.close(Status.SHUTDOWN, f"the peer has left more than {MAX_BACKLOG_BYTES >> 20} MiB unread")
        elif self.connection.backlog > CONGESTED_BYTES and not self._stall_timer.running:
            self._await_progress()
            self._owner.congestion_changed(True)

    def _await_progress(self) -> None:
        self._taken = self._written - self.connection.backlog
        self._stall_timer.start(self._holdtime())

    def _judge_stall(self) -> None:
        """A router that programs its hardware as it reads can need many hold times for one backlog."""
        if self._written - self.connection.backlog > self._taken:
            self._await_progress()
        else:
            self.close(Status.SHUTDOWN, "the peer has stopped reading")

    # What the connection reports.

    def received(self, data: bytes) -> None:
        self._owner.history.received.octets += len(data)
        self._input = self._stream.feed(data)
        self._take_turn()

    def drained(self) -> None:
        if self._stall_timer.running:
            self._stall_timer.stop()
            self._owner.congestion_changed(False)

    def lost(self, why: str) -> None:
        self.close(None, why)

    # Input.

    def _take_turn(self) -> None:
        processed = 0
        try:
            for item in islice(self._input, MESSAGES_PER_TURN):
                processed += 1
                if isinstance(item, Run):
                    self._process_run(item)
                else:
                    self._process_message(item)
                if self.state is State.NON_EXISTENT:
                    return
                if self._turn_timer.running:
                    break
        except DecodeError as error:
            if error.status is Status.BAD_LDP_IDENTIFIER and self.state is State.INITIALIZED:
                error.status = Status.SESSION_REJECTED_NO_HELLO  # Section 2.5.3: it matches no adjacency.
            self._reject(Notification.about(error), str(error))
            return
        # Only whole PDUs count, and before the session is up not even they, so a trickle holds nothing open.
        if processed and self.state is State.OPERATIONAL:
            self.hold_timer.start(self._holdtime())
        if processed == MESSAGES_PER_TURN and not self._turn_timer.running:
            self._turn_timer.start(0)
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
        _count(self._owner.history.received, run.counts)
        if self._step(Event.OTHER_MESSAGE):
            self._owner.labels_received(run.data)

    def _process_message(self, message: Message) -> None:
        if message.type in LABEL_TYPES:  # With a needless U bit, which ldp-labels is spared.
            self._process_run(Run(encode_message(message.type, message.id, message.body), {message.type: 1}))
            return
        _count(self._owner.history.received, {message.type if message.type in _KNOWN_TYPES else 0: 1})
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
            self._turn_timer.start(1)
        if self._step(Event.OTHER_MESSAGE) and self.negotiated:
            changes = {kind: on for kind, on in decode_capabilities(message).items() if kind not in FIXED_CAPABILITIES}
            states = dict.fromkeys(self.negotiated.peer_capabilities, True) | changes
            self.negotiated = replace(self.negotiated, peer_capabilities=frozenset(filter(states.get, states)))
            self._owner.session_changed()

    def _process_notification(self, message: Message) -> None:
        notification = Notification.decode(message)
        name = status_name(notification.status)
        if notification.status != Status.END_OF_LIB and (notification.fatal or self._advisories.allows()):
            self._owner.error_notified(name, sent=False)
        if notification.fatal:
            if notification.status == Status.SHUTDOWN and self.state is State.OPERATIONAL:
                self._send(MessageType.NOTIFICATION, Notification.of(Status.SHUTDOWN).encode)
            self._end(f"the peer sent {name}", rejected=True, graceful=notification.status in _LOST_CONTACT)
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

    def _send(self, kind: MessageType, encode: Callable[[int], bytes]) -> None:
        self._message_id = self._message_id % (LABELS_MESSAGE_IDS - 1) + 1
        self._write([encode(self._message_id)], {kind: 1})

    def _write(self, bodies: list[bytes], counts: Mapping[int, int]) -> None:
        data = b"".join([PDU_HEADER.pack(VERSION, len(body) + 6, self._sender) + body for body in bodies])
        self._written += len(data)
        self._owner.history.sent.octets += len(data)
        _count(self._owner.history.sent, counts)
        self.connection.write(data)

    def _notify(self, notification: Notification, reason: str) -> None:
        self._send(MessageType.NOTIFICATION, notification.encode)
        self._owner.error_notified(describe(notification.status, reason), sent=True)

    def _reject(self, notification: Notification, reason: str) -> None:
        if self.state is not State.NON_EXISTENT:
            self._notify(notification, reason)
            self._end(reason, rejected=True, graceful=notification.status in _LOST_CONTACT)

    def _end(self, reason: str, *, rejected: bool, graceful: bool) -> None:
        if self.state is State.NON_EXISTENT:
            return
        ending = Ending(reason, self.state is State.OPERATIONAL, rejected, graceful)
        self.state = State.NON_EXISTENT
        for timer in (self.hold_timer, self.keepalive_timer, self._stall_timer, self._turn_timer, self._probe_timer):
            timer.stop()
        self._owner.session_ended(ending)
        self.connection.close()


def _count(traffic: Traffic, counts: Mapping[int, int]) -> None:
    for kind, count in counts.items():
        traffic.messages[kind] = traffic.messages.get(kind, 0) + count
