"""What one session is told about our end of one pseudowire (RFC 8077 sections 6.3 and 7)."""

from msgspec import Struct
from msgspec.structs import replace

from forwarding.api.pseudowires import LocalEnd, RemoteEnd
from ldp.codec.codes import MessageType, Status
from ldp.codec.pseudowires import PwFec, PwMessage
from ldp.labels.outbox import Outbox


class Advertisement(Struct):
    """Sends our mapping, its status and its withdrawal, and remembers what the peer has."""

    _pw_id: int
    _outbox: Outbox
    sent: PwMessage | None = None  # The mapping that the peer holds, with the status last sent.
    released: bool = False  # The peer did not want it. It is sent again when the peer shows interest.
    withdraws: bool = False  # The peer has no status TLV, so a fault withdraws the label (section 6.3.3).
    request_id: int | None = None  # Of a Label Request that waits for our mapping.
    renegotiating: bool = False  # Section 7.3: nothing is advertised until the peer's next mapping.
    request_after: int | None = None  # The label whose release lets a renegotiation go on.

    @property
    def sent_fec(self) -> PwFec | None:
        return self.sent.fec if self.sent and isinstance(self.sent.fec, PwFec) else None

    def must_withdraw(self, label: int | None, end: LocalEnd, control_word: bool) -> bool:
        """Whether the mapping that the peer holds no longer applies. Its parameters cannot change (section 6.1)."""
        fec = self.sent_fec
        if self.sent is None or fec is None:
            return False
        changed = (self.sent.label, fec.mtu, fec.control_word) != (label, end.mtu, control_word)
        return changed or self.renegotiating or (self.withdraws and bool(end.status))

    def withdraw(self, remote: RemoteEnd | None = None) -> int:
        """Withdraw the mapping and return its label. The peer is told if its own C bit is the reason (section 7.2)."""
        sent, fec, self.sent = self.sent, self.sent_fec, None
        assert sent and fec and sent.label is not None
        status = Status.WRONG_C_BIT if fec.control_word and remote and not remote.control_word else None
        bare = PwFec(self._pw_id, fec.control_word)
        self._outbox.make_room_for_pairs(1)
        self._outbox.pseudowire(PwMessage(MessageType.LABEL_WITHDRAW, bare, sent.label, status=status))
        if self.renegotiating:
            self.request_after = sent.label
        return sent.label

    def update(self, label: int, end: LocalEnd, control_word: bool) -> None:
        """Send the mapping if it is due, or else a new status."""
        if self.released or self.renegotiating or (self.withdraws and end.status):
            return
        if self.sent is None or self.request_id is not None:
            fec = PwFec(self._pw_id, control_word, mtu=end.mtu, vccv=control_word)
            self.sent = PwMessage(MessageType.LABEL_MAPPING, fec, label, end.status, request_id=self.request_id)
            self.request_id = None
            self._outbox.pseudowire(self.sent)
        elif self.sent.pw_status != end.status and not self.withdraws:
            self.sent = replace(self.sent, pw_status=end.status)
            fec = PwFec(self._pw_id, control_word)
            self._outbox.pseudowire(PwMessage(MessageType.NOTIFICATION, fec, None, end.status, Status.PW_STATUS))

    def request(self) -> None:
        """Ask for the peer's mapping, with the control word that it now prefers (section 7.3)."""
        self.request_after = None
        self._outbox.pseudowire(PwMessage(MessageType.LABEL_REQUEST, PwFec(self._pw_id, control_word=True)))
