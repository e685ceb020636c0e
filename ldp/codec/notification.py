"""The Notification message (RFC 5036 section 3.5.1)."""

import struct
from typing import NamedTuple

from ldp.codec.codes import U_BIT, DecodeError, MessageType, Status, TlvType
from ldp.codec.framing import Message, encode_message, encode_tlv

_STATUS = struct.Struct("!IIH")  # flags and code, then the ID and type of the message that it refers to
_E_BIT = 0x80000000
_CODE_MASK = 0x3FFFFFFF
# Returned TLVs are optional, and must fit the smallest PDU that a session can negotiate.
_MAX_RETURNED = 200
_PARAMETERS = frozenset(
    {
        TlvType.STATUS,
        TlvType.EXTENDED_STATUS,
        TlvType.RETURNED_PDU,
        TlvType.RETURNED_MESSAGE,
        TlvType.RETURNED_TLVS,
        TlvType.FEC,
        TlvType.GENERIC_LABEL,
        TlvType.LABEL_REQUEST_MESSAGE_ID,
    }
)


class Notification(NamedTuple):
    """A Notification message, fatal or advisory."""

    status: int  # A Status, unless the peer knows more codes than we do.
    fatal: bool = False
    message_id: int = 0
    message_type: int = 0
    fec: bytes | None = None  # The value of the FEC TLV, as with End-of-LIB.
    request_id: int | None = None  # The Label Request Message ID TLV, as with Label Request Aborted.
    returned_tlvs: bytes = b""

    @classmethod
    def of(cls, status: Status, message_id: int = 0, message_type: int = 0) -> "Notification":
        """One with the E bit that the RFCs prescribe for the status."""
        return cls(status, status.fatal, message_id, message_type)

    @classmethod
    def about(cls, error: DecodeError) -> "Notification":
        """One that tells the peer of its mistake."""
        returned = error.returned_tlvs if len(error.returned_tlvs) <= _MAX_RETURNED else b""
        return cls(error.status, error.status.fatal, error.message_id, error.message_type, returned_tlvs=returned)

    def encode(self, message_id: int) -> bytes:
        code = self.status | (_E_BIT if self.fatal else 0)
        body = encode_tlv(TlvType.STATUS, _STATUS.pack(code, self.message_id, self.message_type))
        if self.fec is not None:
            body += encode_tlv(TlvType.FEC, self.fec)
        if self.request_id is not None:
            body += encode_tlv(TlvType.LABEL_REQUEST_MESSAGE_ID, self.request_id.to_bytes(4))
        if self.returned_tlvs:
            body += encode_tlv(U_BIT | TlvType.RETURNED_TLVS, self.returned_tlvs)
        return encode_message(MessageType.NOTIFICATION, message_id, body)

    @classmethod
    def decode(cls, message: Message) -> "Notification":
        parameters = message.parameters(_PARAMETERS)
        code, message_id, message_type = _STATUS.unpack(message.require(parameters, TlvType.STATUS, _STATUS.size))
        request_id = None
        if TlvType.LABEL_REQUEST_MESSAGE_ID in parameters:
            request_id = int.from_bytes(message.require(parameters, TlvType.LABEL_REQUEST_MESSAGE_ID, 4))
        return cls(
            code & _CODE_MASK,
            bool(code & _E_BIT),
            message_id,
            message_type,
            parameters.get(TlvType.FEC),
            request_id,
            parameters.get(TlvType.RETURNED_TLVS, b""),
        )
