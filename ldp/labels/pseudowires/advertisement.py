"""What one session is told about our end of one pseudowire (RFC 8077 sections 6.3 and 7)."""

from msgspec import Struct

from forwarding.api.pseudowires import LocalEnd, RemoteEnd
from ldp.codec.codes import MessageType, Status
from ldp.codec.pseudowires import PwFec, PwMessage
from ldp.labels.outbox import Outbox

NO_LABEL = 0  # The pool never has it.
_NO_END = LocalEnd(0, 0)


class Advertisement(Struct, gc=False):
    """Sends our mapping, its status and its withdrawal, and remembers what the peer has."""

    pw_id: int
    _outbox: Outbox
    end: LocalEnd = _NO_END  # As last sent.
    control_word: bool = False  # Likewise.
    label: int = NO_LABEL  # Of the mapping that the peer holds.
    released: bool = False  # The peer did not want it. It is sent again when the peer shows interest.
    withdraws: bool = False  # The peer has no status TLV, so a fault withdraws the label (section 6.3.3).
    request_id: int | None = None  # Of a Label Request that waits for our mapping.
    renegotiating: bool = False  # Section 7.3: nothing is advertised until the peer's next mapping.
    request_after: int | None = None  # The label whose release lets a renegotiation go on.

    def must_withdraw(self, label: int | None, end: LocalEnd, control_word: bool) -> bool:
        """Whether the mapping that the peer holds no longer applies. Its parameters cannot change (section 6.1)."""
        if not self.label:
            return False
        changed = self.label != label or self.end.mtu != end.mtu or self.control_word != control_word
        return changed or self.renegotiating or (self.withdraws and bool(end.status))

    def withdraw(self, remote: RemoteEnd | None = None) -> int:
        """Withdraw the mapping and return its label. The peer is told if its own C bit is the reason (section 7.2)."""
        label, self.label = self.label, NO_LABEL
        assert label
        status = Status.WRONG_C_BIT if self.control_word and remote and not remote.control_word else None
        bare = PwFec(self.pw_id, self.control_word)
        self._outbox.make_room_for_pairs(1)
        self._outbox.pseudowire(PwMessage(MessageType.LABEL_WITHDRAW, bare, label, status=status))
        if self.renegotiating:
            self.request_after = label
        return label

    def update(self, label: int, end: LocalEnd, control_word: bool) -> None:
        """Send the mapping if it is due, or else a new status."""
        if self.released or self.renegotiating or (self.withdraws and end.status):
            return
        if not self.label or self.request_id is not None:
            fec, request_id = PwFec(self.pw_id, control_word, mtu=end.mtu, vccv=control_word), self.request_id
            self.end, self.control_word, self.label, self.request_id = end, control_word, label, None
            self._outbox.pseudowire(PwMessage(MessageType.LABEL_MAPPING, fec, label, end.status, request_id=request_id))
        elif self.end.status != end.status and not self.withdraws:
            self.end = end
            fec = PwFec(self.pw_id, control_word)
            self._outbox.pseudowire(PwMessage(MessageType.NOTIFICATION, fec, None, end.status, Status.PW_STATUS))

    def request(self) -> None:
        """Ask for the peer's mapping, with the control word that it now prefers (section 7.3)."""
        self.request_after = None
        self._outbox.pseudowire(PwMessage(MessageType.LABEL_REQUEST, PwFec(self.pw_id, control_word=True)))
