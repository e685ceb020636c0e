"""The messages that wait to go to one session, numbered and packed into PDU bodies."""

from collections import Counter
from collections.abc import Iterable, Sequence

from forwarding.api.pseudowires import LocalEnd
from ipc.fec_table import ABSENT
from ldp.codec.addresses import encode_address_lists
from ldp.codec.bulk import encode_run
from ldp.codec.bulk_pseudowires import encode_mappings
from ldp.codec.codes import DecodeError, MessageType, describe
from ldp.codec.framing import PDU_HEADER, encode_message
from ldp.codec.labels import LabelMessage
from ldp.codec.notification import Notification
from ldp.codec.pseudowires import PwMessage
from ldp.session_api import LABELS_MESSAGE_IDS, Send, Session

_BULK_FROM = 4  # Fewer messages are quicker one by one.
_PAIR_OCTETS = 96  # The most that a withdraw and a mapping take, for an IPv6 prefix or a pseudowire.


class Outbox:
    """Collects the messages for one session until `take` makes a Send of them."""

    def __init__(self, session: Session) -> None:
        self._session_id = session.id
        self._room = session.max_pdu_length - PDU_HEADER.size
        self._next_id = LABELS_MESSAGE_IDS
        self._bodies: list[bytes] = []
        self._counts: Counter[int] = Counter()
        self._last_error: str | None = None

    def message(self, message: LabelMessage) -> int:
        """Queue one message, and return the ID that it was given."""
        message_id = self._number(message.type)
        self._add(message._replace(id=message_id).encode())
        return message_id

    def messages(self, kind: int, fecs: Sequence[int], labels: Sequence[int], request_id: int | None = None) -> None:
        """Queue one message per FEC, without a Label TLV where the label is ABSENT."""
        if len(fecs) < _BULK_FROM or ABSENT in labels:
            for fec, label in zip(fecs, labels, strict=True):
                self.message(LabelMessage(kind, (fec,), None if label == ABSENT else label, request_id))
        else:
            for piece in encode_run(kind, fecs, labels, self._number(kind, len(fecs)), self._room, request_id):
                self._add(piece)

    def replace_labels(self, fecs: Sequence[int], old: Sequence[int], new: Sequence[int]) -> None:
        """Queue a withdraw and a mapping for each FEC, in the same PDU, so that the peer is never without a label."""
        size = self._room // _PAIR_OCTETS
        for part in (slice(at, at + size) for at in range(0, len(fecs), size)):
            self.make_room_for_pairs(len(fecs[part]))
            self.messages(MessageType.LABEL_WITHDRAW, fecs[part], old[part])
            self.messages(MessageType.LABEL_MAPPING, fecs[part], new[part])

    def make_room_for_pairs(self, count: int) -> None:
        """Have so many pairs of a withdraw and a mapping, if they are queued next, share a PDU."""
        if self._bodies and len(self._bodies[-1]) + count * _PAIR_OCTETS > self._room:
            self._bodies.append(b"")

    def pseudowire(self, message: PwMessage) -> None:
        self._add(message.encode(self._number(message.type)))

    def pseudowire_mappings(
        self, control_word: bool, ids: Sequence[int], labels: Sequence[int], ends: Sequence[LocalEnd]
    ) -> None:
        """Queue a plain mapping for each PW ID."""
        first = self._number(MessageType.LABEL_MAPPING, len(ids))
        for piece in encode_mappings(control_word, ids, labels, ends, first, self._room):
            self._add(piece)

    def addresses(self, kind: int, addresses: Iterable[bytes]) -> None:
        for body in encode_address_lists(addresses, self._room):
            self._add(encode_message(kind, self._number(kind), body))

    def notify(self, notification: Notification) -> None:
        self._add(notification.encode(self._number(MessageType.NOTIFICATION)))

    def notify_error(self, error: DecodeError) -> None:
        """Queue the advisory Notification about a mistake of the peer's."""
        self.notify(Notification.about(error))
        self._last_error = describe(error.status, str(error))

    def take(self) -> Send | None:
        if not self._bodies:
            return None
        send = Send(self._session_id, self._bodies, dict(self._counts), self._last_error)
        self._bodies, self._counts, self._last_error = [], Counter(), None
        return send

    def _number(self, kind: int, count: int = 1) -> int:
        """Count `count` messages, and return the first of their consecutive IDs."""
        first = self._next_id if self._next_id + count <= 1 << 32 else LABELS_MESSAGE_IDS
        self._next_id = first + count
        self._counts[kind] += count
        return first

    def _add(self, messages: bytes) -> None:
        if self._bodies and len(self._bodies[-1]) + len(messages) <= self._room:
            self._bodies[-1] += messages
        else:
            self._bodies.append(messages)
