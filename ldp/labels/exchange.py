"""The exchange of addresses and labels over one session: takes each message to its procedure."""

import logging
from collections.abc import Sequence
from math import inf

from ipc.fec_table import ABSENT
from ldp.codec.addresses import address_version, decode_addresses
from ldp.codec.bulk import BULK_TYPES, decode_run
from ldp.codec.codes import U_BIT, DecodeError, MessageType, Status
from ldp.codec.framing import Message, decode_message
from ldp.codec.labels import LabelMessage, Wildcard, decode_fec
from ldp.codec.notification import Notification
from ldp.labels.advertiser import Advertiser
from ldp.labels.backlog import Backlog
from ldp.labels.inbox import Inbox
from ldp.labels.learned import Learned
from ldp.labels.lib import Lib
from ldp.labels.local import LocalBindings
from ldp.labels.outbox import Outbox
from ldp.labels.requester import Requester
from ldp.labels.routes import Routes
from ldp.labels.upstream import Upstream
from ldp.labels.withdrawn import RELEASE_SECONDS
from ldp.session_api import Session

log = logging.getLogger(__name__)

MAX_HOPS = 254
MAX_OVERDUE = 100_000  # Withdrawn labels that a peer may fail to release, while the pool has others.
_MAX_REST_SECONDS = 1800 + 3600  # The longest reconnect and recovery times of RFC 9070; a peer can ask for months.
_MESSAGE_COST = 32  # In FECs of a run: what a message costs that is dealt with alone.


class Exchange:
    def __init__(self, lib: Lib, routes: Routes, local: LocalBindings, learned: Learned, session: Session) -> None:
        self._lib, self._routes, self._local = lib, routes, local
        self.session, self.learned = session, learned
        self.inbox, self.outbox = Inbox(), Outbox(session)
        self.advertiser = Advertiser(lib, routes, local, session, self.outbox)
        self.requester = Requester(lib, routes, learned, self.outbox) if session.on_demand else None
        self.upstream = Upstream(self.outbox, self._may_assign_upstream, self._has_requested)
        self.backlog = Backlog(lib.index, self._everything)
        self.congested = False
        self.addresses: frozenset[bytes] = frozenset()  # Ours, as the peer knows them.
        self._families: frozenset[int] = frozenset()
        self._owed_end_of_lib: set[int] = set()
        self._got_end_of_lib: set[int] = set()
        self._max_bindings = 0
        self._complaints: set[Status] = set()
        learned.refused = 0

    @property
    def rest_seconds(self) -> float:
        """How long the peer may go on using a label of ours, should the session fail (RFC 3478 section 3.3)."""
        theirs, session = self.session.peer_restart, self.session
        if theirs is None:
            return 0
        ours = session.reconnect_seconds + session.recovery_seconds if session.restart else 0
        return max(min((theirs.reconnect_ms + theirs.recovery_ms) / 1000, _MAX_REST_SECONDS), ours)

    @property
    def synchronised(self) -> bool:
        return bool(self._families) and self._families <= self._got_end_of_lib

    def configure(self) -> None:
        """Follow the configuration and `session`."""
        session, learned = self.session, self.learned
        families = session.families.intersection(self._lib.config.families)
        if not session.on_demand:
            self._owed_end_of_lib |= families - self._families
        self._families = families
        learned.families, learned.interfaces = session.families, frozenset(ifindex for ifindex, _ in session.links)
        accept_changed = learned.configure()
        if self.advertiser.configure(families) or (accept_changed and self.requester is not None):
            self.backlog.add_all()
        limit = self._lib.config.peer(learned.name).max_bindings
        if limit > self._max_bindings and learned.refused and session.typed_wildcard and not session.on_demand:
            for version in sorted(families):
                self.outbox.message(LabelMessage(MessageType.LABEL_REQUEST, Wildcard(version)))
        self._max_bindings = limit
        learned.enforce_limit(self.outbox)

    def announce_addresses(self, addresses: frozenset[bytes]) -> None:
        wanted = frozenset(address for address in addresses if address_version(address) in self._families)
        self.outbox.addresses(MessageType.ADDRESS, wanted - self.addresses)
        self.outbox.addresses(MessageType.ADDRESS_WITHDRAW, self.addresses - wanted)
        self.addresses = wanted

    @property
    def follows_routes(self) -> bool:
        """Whether a change of route can matter although our label stays the same."""
        return self.requester is not None or bool(self.advertiser.pending or self.upstream.advertised)

    @property
    def busy(self) -> bool:
        return not self.congested and bool(self.backlog or self.advertiser.replaying or self._owed_end_of_lib)

    def work(self) -> int:
        """Do one slice of what is waiting, and return how many FECs that was."""
        done = 0
        if self.backlog:
            fecs = self.backlog.take()
            self.advertiser.update(fecs)
            self.upstream.update(fecs)
            if self.requester is not None:
                self.requester.update(fecs)
            done = len(fecs)
        elif self.advertiser.replaying:
            done = self.advertiser.replay()
        if not (self.backlog or self.advertiser.replaying or self._local.backlog):
            for version in sorted(self._owed_end_of_lib & self._families) if self.session.end_of_lib else ():
                self.outbox.notify(Notification(Status.END_OF_LIB, fec=Wildcard(version).encode()))
            self._owed_end_of_lib.clear()
        return done

    @property
    def deadline(self) -> float:
        return min(self.advertiser.withdrawn.deadline, inf if self.requester is None else self.requester.deadline)

    def advance(self, now: float) -> str | None:
        """Returns why the session must end, if it must: only that frees labels which the peer does not release."""
        if self.requester is not None:
            self.backlog.add(self.requester.due(now))
        overdue = self.advertiser.withdrawn.audit(now)
        if overdue > (0 if self._local.starved else MAX_OVERDUE):
            return f"the peer has not released {overdue} labels that were withdrawn {RELEASE_SECONDS} s ago or more"
        return None

    def read(self) -> int:
        """Deal with one turn's worth of the inbox, and return its size. Raises DecodeError for a fatal error."""
        return self.inbox.take_turn(self._receive)

    def _receive(self, data: bytes) -> int:
        """Neighbouring messages that only pair FECs with labels go as one run."""
        at, inbox = 0, self.inbox
        while at < len(data) and inbox.allowance > 0:
            kind = data[at : at + 2]
            fecs: list[int] = []
            labels: list[int] = []
            while data[at : at + 2] == kind and len(fecs) < inbox.allowance:
                end = decode_run(data, at, fecs, labels)
                at = end if end > at else self._receive_one(data, at, fecs, labels)
            self._receive_run(int.from_bytes(kind) & ~U_BIT, fecs, labels)
        return at

    def _receive_one(self, data: bytes, at: int, fecs: list[int], labels: list[int]) -> int:
        """Add a plain message to the run; else deal with the run and then with the message. Returns the next offset."""
        message, end = decode_message(data, at)
        self.inbox.spent += _MESSAGE_COST
        try:
            match message.type:
                case MessageType.NOTIFICATION:
                    self._receive_notification(message)
                case MessageType.ADDRESS:
                    self.learned.add_addresses(decode_addresses(message))
                case MessageType.ADDRESS_WITHDRAW:
                    self.learned.remove_addresses(decode_addresses(message))
                case _:
                    self._receive_label_message(message, fecs, labels)
        except DecodeError as error:
            if error.status.fatal:
                raise
            self.outbox.complain(error)
            if error.status not in self._complaints:  # Once: a peer may have thousands of pseudowires.
                self._complaints.add(error.status)
                log.info("ignoring a message from %s: %s", self.learned.name, error)
        return end

    def _receive_label_message(self, raw: Message, fecs: list[int], labels: list[int]) -> None:
        message = LabelMessage.decode(raw, self.session.upstream_labels)
        label = ABSENT if message.label is None else message.label
        looped = self._loops(message)
        if isinstance(message.fecs, Wildcard):
            if message.fecs.version and not (self.session.typed_wildcard or self._lib.config.typed_wildcard):
                raise raw.error(Status.UNKNOWN_FEC, "a typed wildcard, which is not enabled here")
        elif message.type in BULK_TYPES and not message.upstream and not looped:
            fecs += message.fecs
            labels += [label] * len(message.fecs)
            if message.label is None and self.session.upstream_labels:
                self.upstream.receive(message)
            return
        self._receive_run(message.type, fecs, labels)
        del fecs[:], labels[:]
        if message.upstream or (message.label is None and message.type in BULK_TYPES):
            self.upstream.receive(message)
        if message.type == MessageType.LABEL_WITHDRAW:  # LWd.2
            release = LabelMessage(MessageType.LABEL_RELEASE, message.fecs, message.label, upstream=message.upstream)
            self._send_singly(release)
        if message.upstream:
            return
        if isinstance(message.fecs, Wildcard):
            self._receive_wildcard(message, message.fecs, label)
        elif message.type == MessageType.LABEL_ABORT_REQUEST:
            self.advertiser.receive_abort(message.fecs[0], message)
        elif message.type == MessageType.LABEL_MAPPING:
            self._receive_looping_mapping(message.fecs, label)
        elif looped:
            self.advertiser.refuse(Status.LOOP_DETECTED, message.id)  # LRq.1, LRq.4
        else:
            self.advertiser.receive_request(message.fecs[0], message)

    def _send_singly(self, message: LabelMessage) -> None:
        """Only a mapping may hold several FEC elements."""
        for fecs in [message.fecs] if isinstance(message.fecs, Wildcard) else [(fec,) for fec in message.fecs]:
            self.outbox.message(message._replace(fecs=fecs))

    def _receive_run(self, kind: int, fecs: Sequence[int], labels: Sequence[int]) -> None:
        if not fecs:
            return
        self.inbox.spent += _MESSAGE_COST + len(fecs)
        if kind == MessageType.LABEL_MAPPING:
            self.learned.receive_mappings(fecs, labels, self.outbox)
            if self.requester is not None:
                self.requester.mapped(fecs)
        elif kind == MessageType.LABEL_WITHDRAW:
            self.learned.receive_withdraws(fecs, labels, self.outbox)
        else:
            self._local.let_go(self.advertiser.receive_releases(fecs, labels), self.rest_seconds)  # LRl.13
        if self.requester is not None:
            self.backlog.add(list(dict.fromkeys(fecs)))

    def _receive_wildcard(self, message: LabelMessage, wildcard: Wildcard, label: int) -> None:
        self._charge_for_search()
        if message.type == MessageType.LABEL_WITHDRAW:
            fecs = wildcard.select(self.learned.fecs())
            self.learned.forget_matching(fecs, [label] * len(fecs))
            if self.requester is not None:
                self.backlog.add(fecs)
        elif message.type == MessageType.LABEL_RELEASE:
            self._local.let_go(self.advertiser.receive_wildcard_release(wildcard, label), self.rest_seconds)
        elif wildcard.version:
            self.advertiser.receive_wildcard_request(wildcard.version, message.id)
            self._owed_end_of_lib.add(wildcard.version)  # RFC 5919 section 5.3

    def _receive_looping_mapping(self, fecs: tuple[int, ...], label: int) -> None:
        self.learned.forget_matching(fecs, [label] * len(fecs))  # LMp.4 to LMp.7
        self._send_singly(LabelMessage(MessageType.LABEL_RELEASE, fecs, label, status=Status.LOOP_DETECTED))  # LMp.8
        if self.requester is not None:
            for fec in fecs:
                self.requester.looped(fec)

    def _loops(self, message: LabelMessage) -> bool:
        """A.2.6"""
        if message.type not in (MessageType.LABEL_MAPPING, MessageType.LABEL_REQUEST):
            return False
        hops = max(message.hop_count or 0, len(message.path_vector))
        return hops > MAX_HOPS or (hops > 0 and self.session.local.encode()[:4] in message.path_vector)

    def _receive_notification(self, message: Message) -> None:
        try:
            notification = Notification.decode(message)
            if notification.status == Status.END_OF_LIB:
                self._receive_end_of_lib(decode_fec(message, notification.fec or b""))
            elif self.requester is not None and self.requester.receive_notification(notification):
                self._charge_for_search()
                self.backlog.add_all()  # Res.2
        except DecodeError as error:  # Such as End-of-LIB for pseudowires. Answering could start an endless exchange.
            log.debug("ignoring a notification from %s: %s", self.learned.name, error)

    def _receive_end_of_lib(self, elements: object) -> None:
        if isinstance(elements, Wildcard) and elements.version:
            self._charge_for_search()
            self._got_end_of_lib.add(elements.version)
            self.learned.drop_stale(None if self.synchronised else elements.version)  # RFC 5919 section 5.2

    def _charge_for_search(self) -> None:
        self.inbox.spent += len(self._lib.index) + len(self.advertiser.withdrawn)

    def _has_requested(self, fec: int) -> bool:
        return self.requester is not None and self.requester.awaits(fec)

    def _may_assign_upstream(self, fec: int) -> bool:
        role = self._routes.role_of(fec)
        return (role.is_fec or not role.known) and self.advertiser.permits(fec)

    def _everything(self) -> list[int]:
        columns = [self._lib.local, self.advertiser.sent, self.advertiser.declined]
        others = self.advertiser.pending.keys() | self.upstream.advertised.keys()
        if self.requester is not None:
            columns += [self._lib.rib.routes, self.learned.accepted, self.learned.filtered]
            others |= self.requester.fecs()
        fecs = self._lib.private.fecs(columns)
        return fecs + list(others.difference(fecs)) if others else fecs
