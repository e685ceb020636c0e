"""The pseudowire messages of one session."""

from collections.abc import Callable, Iterable

from forwarding.api.pseudowires import ETHERNET, RemoteEnd
from ldp.codec.codes import MessageType, Status
from ldp.codec.notification import Notification
from ldp.codec.pseudowires import PwFec, PwMessage, PwWildcard
from ldp.labels.label_session import LabelSession
from ldp.labels.pseudowires.advertisement import NO_LABEL, Advertisement
from ldp.labels.pseudowires.remote import RemoteEnds, release

_OUR_GROUP = 0


class PwSession:
    """Takes each message from the peer to its mappings or to our advertisements, and sends End-of-LIB.

    `free` gets the labels that the peer has released.
    """

    def __init__(self, owner: LabelSession, remote: RemoteEnds, free: Callable[[Iterable[int]], None]) -> None:
        self.owner, self._outbox, self._remote, self._free = owner, owner.outbox, remote, free
        self.advertisements: dict[int, Advertisement] = {}  # By PW ID.
        self._unreleased: dict[int, list[int]] = {}  # By PW ID, the labels that were withdrawn, oldest first.
        self._end_of_lib_due = True
        self._end_of_lib_asked = False

    @property
    def size(self) -> int:
        """How many entries a wildcard has to search."""
        return len(self._remote) + len(self.advertisements) + len(self._unreleased)

    def unreleased(self) -> list[int]:
        return [label for labels in self._unreleased.values() for label in labels]

    def held(self) -> list[int]:
        """The labels that the peer may use."""
        return [each.label for each in self.advertisements.values() if each.label] + self.unreleased()

    def advertise_all(self, advertisements: dict[int, Advertisement]) -> None:
        """Send the session's first mappings, which these advertisements take as sent."""
        self.advertisements |= advertisements
        for control_word in (True, False):
            if alike := [each for each in advertisements.values() if each.control_word == control_word]:
                ids, labels = [each.pw_id for each in alike], [each.label for each in alike]
                self._outbox.pseudowire_mappings(control_word, ids, labels, [each.end for each in alike])

    def withdraw(self, pw_id: int) -> None:
        """Withdraw our mapping. Its label is held until the peer releases it."""
        self._unreleased.setdefault(pw_id, []).append(self.advertisements[pw_id].withdraw(self._remote.get(pw_id)))

    def renegotiate(self, pw_id: int) -> None:
        """Start again if the peer's mapping has no control word, now that we prefer one (section 7.3)."""
        advertisement, remote = self.advertisements.get(pw_id), self._remote.get(pw_id)
        if advertisement and remote and not remote.control_word and not remote.stale:
            advertisement.renegotiating = True
            release(PwFec(pw_id, group=remote.group), remote.label, self._outbox)
            self._remote.forget(PwFec(pw_id))
            if not advertisement.label:
                advertisement.request()

    @property
    def end_of_lib_due(self) -> bool:
        """A peer with which we have no pseudowire hears nothing of them unless it asks."""
        return self._end_of_lib_asked or (self._end_of_lib_due and bool(self.advertisements))

    def send_end_of_lib(self) -> None:
        self._end_of_lib_due = self._end_of_lib_asked = False
        if self.owner.description.end_of_lib:
            self._outbox.pseudowire(PwMessage(MessageType.NOTIFICATION, PwWildcard(), status=Status.END_OF_LIB))

    def receive(self, message: PwMessage) -> list[int]:
        """Process a message, and return the PW IDs that it concerns."""
        fec = message.fec
        match message.type:
            case MessageType.LABEL_MAPPING if isinstance(fec, PwFec) and message.label is not None:
                self._note_interest(self._ours(fec))
                end = RemoteEnd(message.label, fec.control_word, fec.mtu, message.pw_status, fec.vccv, fec.group)
                return self._remote.receive_mapping(fec.pw_type, fec.pw_id, end, self._outbox)
            case MessageType.LABEL_WITHDRAW:
                # Section 7.2 wants no answer to Wrong C-bit, but FRR holds back its next mapping until the release.
                release(fec, message.label, self._outbox)
                return self._remote.forget(fec, message.label)
            case MessageType.LABEL_RELEASE:
                return self._receive_release(fec, message.label)
            case MessageType.LABEL_REQUEST:
                return self._receive_request(fec, message.id)
            case MessageType.NOTIFICATION if message.status == Status.PW_STATUS and message.pw_status is not None:
                return self._remote.set_status(fec, message.pw_status)
            case MessageType.NOTIFICATION if message.status == Status.END_OF_LIB and isinstance(fec, PwWildcard):
                return self._remote.drop_stale(fec)
        return []

    def receive_plain_mappings(self, ids: list[int], ends: list[RemoteEnd]) -> list[int]:
        """The same for mappings of Ethernet pseudowires whose labels are usable."""
        self._note_interest(ids)
        return self._remote.receive_plain_mappings(ids, ends, self._outbox)

    def _note_interest(self, ids: Iterable[int]) -> None:
        """A mapping of the peer's shows that it wants ours."""
        for advertisement in filter(None, map(self.advertisements.get, ids)):
            advertisement.released = advertisement.renegotiating = False

    def receive_wildcard(self, kind: int, label: int | None) -> list[int]:
        """The same for a withdraw or release of all FECs, which the procedures for prefixes answer."""
        if kind == MessageType.LABEL_WITHDRAW:
            return self._remote.forget(PwWildcard(), label)
        return self._receive_release(PwWildcard(), label)

    def _ours(self, fec: PwFec | PwWildcard) -> list[int]:
        """The IDs of our pseudowires that a FEC names."""
        return _select(fec, self.advertisements)

    def _receive_release(self, fec: PwFec | PwWildcard, label: int | None) -> list[int]:
        answered = set()
        for pw_id in _select(fec, self._unreleased):
            waiting = self._unreleased.pop(pw_id)
            released = [each for each in waiting if label in (None, each)]
            if kept := [each for each in waiting if each not in released]:
                self._unreleased[pw_id] = kept
            if released:
                answered.add(pw_id)
                self._free(released)
            advertisement = self.advertisements.get(pw_id)
            if advertisement and advertisement.request_after in released:
                advertisement.request()
        unasked = []
        for pw_id in self._ours(fec):
            advertisement = self.advertisements[pw_id]
            if advertisement.label and label in (None, advertisement.label) and pw_id not in answered:
                advertisement.label, advertisement.released = NO_LABEL, True
                unasked.append(pw_id)
        return unasked

    def _receive_request(self, fec: PwFec | PwWildcard, request_id: int) -> list[int]:
        wanted = self._ours(fec)
        for pw_id in wanted:
            advertisement = self.advertisements[pw_id]
            # If both ends renegotiate at once, one must answer, or each would wait for the other.
            advertisement.request_id, advertisement.released, advertisement.renegotiating = request_id, False, False
        if isinstance(fec, PwWildcard):
            self._end_of_lib_asked = True  # RFC 6667 section 4.1
        elif not wanted:
            self._outbox.notify(Notification.of(Status.NO_ROUTE, request_id, MessageType.LABEL_REQUEST))
        return wanted


def _select(fec: PwFec | PwWildcard, by_id: dict[int, Advertisement] | dict[int, list[int]]) -> list[int]:
    """Those PW IDs of ours that a FEC names."""
    if isinstance(fec, PwWildcard):
        return list(by_id) if fec.covers(ETHERNET, _OUR_GROUP) else []
    return [fec.pw_id] if fec.pw_type == ETHERNET and fec.pw_id in by_id else []
