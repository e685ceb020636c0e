"""Decodes the messages of one session, and takes each to its procedure in RFC 5036 appendix A."""

import logging
from collections.abc import Sequence

from ipc.fec_table import ABSENT
from ldp.codec.addresses import decode_addresses
from ldp.codec.bulk import BULK_TYPES, decode_run
from ldp.codec.bulk_pseudowires import decode_mappings
from ldp.codec.codes import U_BIT, DecodeError, MessageType, Status
from ldp.codec.framing import Message, decode_message
from ldp.codec.labels import LabelMessage, Wildcard, decode_fec
from ldp.codec.notification import Notification
from ldp.codec.pseudowires import PwMessage, PwWildcard
from ldp.labels.inbox import Inbox
from ldp.labels.label_session import LabelSession
from ldp.labels.lib import Lib
from ldp.labels.local import LocalBindings
from ldp.labels.pseudowires.signaller import Signaller

log = logging.getLogger(__name__)

MAX_HOPS = 254
_LSR_ID_OCTETS = 4
_REPLACEMENT = MessageType.LABEL_WITHDRAW.to_bytes(2) + MessageType.LABEL_MAPPING.to_bytes(2)
_MESSAGE_COST = 32  # In FECs of a run: what a message costs that is processed alone.
_PSEUDOWIRE_COST = 4  # And a plain mapping for a pseudowire.


class Receiver:
    """Processes what a peer sends, a batch at a time."""

    def __init__(self, lib: Lib, local: LocalBindings, owner: LabelSession, pseudowires: Signaller) -> None:
        self.inbox = Inbox()
        self._lib, self._local, self._owner = lib, local, owner
        self._learned, self._outbox, self._backlog = owner.learned, owner.outbox, owner.backlog
        self._advertiser, self._requester, self._upstream = owner.advertiser, owner.requester, owner.upstream
        self._pseudowires = pseudowires
        self._logged_errors: set[Status] = set()

    def read(self) -> int:
        """Process one batch of the inbox, and return its size in bytes. Raises DecodeError for a fatal error."""
        return self.inbox.process_batch(self._receive_messages)

    def _receive_messages(self, data: bytes) -> int:
        """Process messages until the budget is spent, and return the offset reached.

        Neighbouring messages that only pair FECs with labels are processed as one run. A batch never ends between
        withdraws and the mappings that follow them, or forwarding would find those FECs without a label.
        """
        at, inbox, kind = 0, self.inbox, b""
        while at < len(data) and (inbox.budget_left > 0 or kind + data[at : at + 2] == _REPLACEMENT):
            kind = data[at : at + 2]
            fecs: list[int] = []
            labels: list[int] = []
            start = at
            while at == start or (data[at : at + 2] == kind and len(fecs) < inbox.budget_left):
                end = decode_run(data, at, fecs, labels)
                at = end if end > at else self._receive_one(data, at, fecs, labels)
            self._receive_run(int.from_bytes(kind) & ~U_BIT, fecs, labels)
        return at

    def _receive_one(self, data: bytes, at: int, fecs: list[int], labels: list[int]) -> int:
        """Add a plain message to the run; else deal with the run and then with the message. Returns the next offset."""
        ids, ends, end = decode_mappings(data, at, max(self.inbox.budget_left // _PSEUDOWIRE_COST, 1))
        if ids:
            self.inbox.spent += _MESSAGE_COST + _PSEUDOWIRE_COST * len(ids)
            self._pseudowires.receive_plain_mappings(self._owner.name, ids, ends)
            return end
        message, end = decode_message(data, at)
        self.inbox.spent += _MESSAGE_COST
        try:
            match message.type:
                case MessageType.NOTIFICATION:
                    self._receive_notification(message)
                case MessageType.ADDRESS:
                    self._learned.add_addresses(decode_addresses(message))
                case MessageType.ADDRESS_WITHDRAW:
                    self._learned.remove_addresses(decode_addresses(message))
                case _ if about_pseudowire := PwMessage.decode(message):
                    self._receive_pseudowire(message, about_pseudowire)
                case _:
                    self._receive_label_message(message, fecs, labels)
        except DecodeError as error:
            if error.status.fatal:
                raise
            self._outbox.notify_error(error)
            if error.status not in self._logged_errors:  # Once: a peer may have thousands of such FECs.
                self._logged_errors.add(error.status)
                log.info("ignoring a message from %s: %s", self._learned.name, error)
        return end

    def _receive_pseudowire(self, raw: Message, message: PwMessage) -> None:
        if isinstance(message.fec, PwWildcard) and message.fec.group is None:
            self._require_typed_wildcards(raw)
        self.inbox.spent += self._pseudowires.receive(self._owner.name, message)

    def _require_typed_wildcards(self, message: Message) -> None:
        if not (self._owner.description.typed_wildcard or self._lib.config.typed_wildcard):
            raise message.error(Status.UNKNOWN_FEC, "a typed wildcard, which is not enabled here")

    def _receive_label_message(self, raw: Message, fecs: list[int], labels: list[int]) -> None:
        """Add a plain mapping, withdraw or release to the run. For any other, process the run and then it."""
        message = LabelMessage.decode(raw, self._owner.description.upstream_labels)
        label = ABSENT if message.label is None else message.label
        looped = self._shows_loop(message)
        if isinstance(message.fecs, Wildcard):
            if message.fecs.version:
                self._require_typed_wildcards(raw)
        elif message.type in BULK_TYPES and not message.upstream and not looped:
            fecs += message.fecs
            labels += [label] * len(message.fecs)
            if message.label is None and self._owner.description.upstream_labels:
                self._upstream.receive(message)
            return
        self._receive_run(message.type, fecs, labels)
        del fecs[:], labels[:]
        if message.upstream or (message.label is None and message.type in BULK_TYPES):
            self._upstream.receive(message)
        if message.type == MessageType.LABEL_WITHDRAW:  # LWd.2
            release = LabelMessage(MessageType.LABEL_RELEASE, message.fecs, message.label, upstream=message.upstream)
            self._send_singly(release)
        if message.upstream:
            return
        if isinstance(message.fecs, Wildcard):
            self._receive_wildcard(message, message.fecs, label)
        elif message.type == MessageType.LABEL_ABORT_REQUEST:
            self._advertiser.receive_abort(message.fecs[0], message)
        elif message.type == MessageType.LABEL_MAPPING:
            self._receive_looping_mapping(message.fecs, label)
        elif looped:
            self._advertiser.refuse(Status.LOOP_DETECTED, message.id)  # LRq.1, LRq.4
        else:
            self._advertiser.receive_request(message.fecs[0], message)

    def _send_singly(self, message: LabelMessage) -> None:
        """Send one message for each FEC element, since only a mapping may hold several."""
        for fecs in [message.fecs] if isinstance(message.fecs, Wildcard) else [(fec,) for fec in message.fecs]:
            self._outbox.message(message._replace(fecs=fecs))

    def _receive_run(self, kind: int, fecs: Sequence[int], labels: Sequence[int]) -> None:
        """Process mappings, withdraws or releases that each have one FEC."""
        if not fecs:
            return
        self.inbox.spent += _MESSAGE_COST + len(fecs)
        if kind == MessageType.LABEL_MAPPING:
            self._learned.receive_mappings(fecs, labels, self._outbox)
            if self._requester is not None:
                self._requester.mappings_received(fecs)
        elif kind == MessageType.LABEL_WITHDRAW:
            self._learned.receive_withdraws(fecs, labels, self._outbox)
        else:
            self._local.released(
                self._advertiser.receive_releases(fecs, labels), self._owner.reuse_after_seconds
            )  # LRl.13
        if self._requester is not None:
            self._backlog.add(list(dict.fromkeys(fecs)))

    def _receive_wildcard(self, message: LabelMessage, wildcard: Wildcard, label: int) -> None:
        self._add_search_cost()
        if wildcard.version is None:
            self.inbox.spent += self._pseudowires.receive_wildcard(self._owner.name, message.type, message.label)
        if message.type == MessageType.LABEL_WITHDRAW:
            fecs = wildcard.select(self._learned.fecs())
            self._learned.forget_matching(fecs, [label] * len(fecs))
            if self._requester is not None:
                self._backlog.add(fecs)
        elif message.type == MessageType.LABEL_RELEASE:
            self._local.released(
                self._advertiser.receive_wildcard_release(wildcard, label), self._owner.reuse_after_seconds
            )
        elif wildcard.version:
            self._owner.wildcard_requested(wildcard.version, message.id)

    def _receive_looping_mapping(self, fecs: tuple[int, ...], label: int) -> None:
        self._learned.forget_matching(fecs, [label] * len(fecs))  # LMp.4 to LMp.7
        self._send_singly(LabelMessage(MessageType.LABEL_RELEASE, fecs, label, status=Status.LOOP_DETECTED))  # LMp.8
        if self._requester is not None:
            for fec in fecs:
                self._requester.loop_detected(fec)

    def _shows_loop(self, message: LabelMessage) -> bool:
        """Whether the hop count or path vector shows a loop (A.2.6)."""
        if message.type not in (MessageType.LABEL_MAPPING, MessageType.LABEL_REQUEST):
            return False
        hops = max(message.hop_count or 0, len(message.path_vector))
        return hops > MAX_HOPS or (
            hops > 0 and self._owner.description.local.encode()[:_LSR_ID_OCTETS] in message.path_vector
        )

    def _receive_notification(self, message: Message) -> None:
        try:
            notification = Notification.decode(message)
            if notification.fec and (about_pseudowire := PwMessage.decode(message)):
                self.inbox.spent += self._pseudowires.receive(self._owner.name, about_pseudowire)
            elif notification.status == Status.END_OF_LIB:
                self._receive_end_of_lib(decode_fec(message, notification.fec or b""))
            elif self._requester is not None and self._requester.receive_notification(notification):
                self._add_search_cost()
                self._backlog.add_all()  # Res.2
        except DecodeError as error:  # Such as End-of-LIB for another FEC. Answering could start an endless exchange.
            log.debug("ignoring a notification from %s: %s", self._learned.name, error)

    def _receive_end_of_lib(self, elements: object) -> None:
        if isinstance(elements, Wildcard) and elements.version:
            self._add_search_cost()
            self._owner.end_of_lib_received(elements.version)

    def _add_search_cost(self) -> None:
        """Charge the budget for a message that makes us search the whole table."""
        self.inbox.spent += len(self._lib.index) + len(self._advertiser.withdrawn)
