"""Label messages and Notifications about pseudowires with the PWid FEC (RFC 8077, RFC 6667, RFC 5085 section 5.3)."""

import struct

from msgspec import Struct

from forwarding.api.pseudowires import ETHERNET
from ldp.codec.codes import U_BIT, MessageType, Status, TlvType
from ldp.codec.framing import Message, encode_message, encode_tlv
from ldp.codec.labels import Element

ANY_TYPE = 0x7FFF  # In a typed wildcard.

_PWID = 0x80  # The type of the FEC element.
_HEAD = struct.Struct("!BHBI")  # element type, C bit and PW type, length of what follows the group ID, group ID
_STATUS = struct.Struct("!IIH")  # flags and code, then the ID and type of the message that it refers to
_C_BIT, _STATUS_CODE_MASK = 0x8000, 0x3FFF_FFFF
_MTU, _VCCV = 0x01, 0x0C  # Interface parameters. Both are four octets long, with their type and length.
_CC_CONTROL_WORD, _CV_LSP_PING = 0x01, 0x02
_VCCV_PARAMETER = bytes([_VCCV, 4, _CC_CONTROL_WORD, _CV_LSP_PING])
_PREFIXES = (bytes([_PWID]), bytes([Element.TYPED_WILDCARD, _PWID]))
_PARAMETERS = frozenset(
    {
        TlvType.FEC,
        TlvType.GENERIC_LABEL,
        TlvType.LABEL_REQUEST_MESSAGE_ID,
        TlvType.HOP_COUNT,
        TlvType.PATH_VECTOR,
        TlvType.STATUS,
        TlvType.EXTENDED_STATUS,
        TlvType.PW_STATUS,
        TlvType.PW_INTERFACE_PARAMETERS,
        TlvType.PW_GROUP_ID,
    }
)


class PwFec(Struct, frozen=True, gc=False):
    """A PWid FEC element (RFC 8077 section 6.1)."""

    pw_id: int
    control_word: bool = False
    pw_type: int = ETHERNET
    group: int = 0
    mtu: int | None = None
    vccv: bool = False  # LSP ping is accepted in the associated channel (CC type 1).

    def encode(self) -> bytes:
        info = self.pw_id.to_bytes(4)
        if self.mtu is not None:
            info += bytes([_MTU, 4]) + self.mtu.to_bytes(2)
        if self.vccv:
            info += _VCCV_PARAMETER
        return _HEAD.pack(_PWID, self.control_word * _C_BIT | self.pw_type, len(info), self.group) + info


class PwWildcard(Struct, frozen=True):
    """The pseudowires of one group or, as a typed wildcard, of any."""

    pw_type: int = ANY_TYPE
    group: int | None = None

    def covers(self, pw_type: int, group: int) -> bool:
        return self.pw_type in (ANY_TYPE, pw_type) and self.group in (None, group)

    def encode(self) -> bytes:
        if self.group is None:
            return bytes([Element.TYPED_WILDCARD, _PWID, 2]) + self.pw_type.to_bytes(2)
        return _HEAD.pack(_PWID, self.pw_type, 0, self.group)


class PwMessage(Struct, frozen=True, gc=False):
    """A label message or a Notification whose FEC is a pseudowire, or a wildcard for them."""

    type: int
    fec: PwFec | PwWildcard
    label: int | None = None
    pw_status: int | None = None
    status: int | None = None  # The code of a Notification, or why a label is withdrawn or released.
    request_id: int | None = None
    id: int = 0

    def encode(self, message_id: int) -> bytes:
        fec = encode_tlv(TlvType.FEC, self.fec.encode())
        status = b"" if self.status is None else encode_tlv(TlvType.STATUS, _STATUS.pack(self.status, 0, 0))
        faults = b"" if self.pw_status is None else encode_tlv(U_BIT | TlvType.PW_STATUS, self.pw_status.to_bytes(4))
        if self.type == MessageType.NOTIFICATION:
            return encode_message(self.type, message_id, status + faults + fec)
        if self.label is not None:
            fec += encode_tlv(TlvType.GENERIC_LABEL, self.label.to_bytes(4))
        if self.request_id is not None:
            fec += encode_tlv(TlvType.LABEL_REQUEST_MESSAGE_ID, self.request_id.to_bytes(4))
        return encode_message(self.type, message_id, fec + status + faults)

    @classmethod
    def decode(cls, message: Message) -> "PwMessage | None":
        """Decode a message, or return None if it has another kind of FEC or none.

        Raises DecodeError. That of a bad FEC element is advisory, so that no pseudowire costs the session its prefixes.
        """
        element = next((tlv.value for tlv in message.tlvs() if tlv.type == TlvType.FEC), b"")
        if not element.startswith(_PREFIXES):
            return None
        fec = _decode_pwid(message, element) if element[0] == _PWID else _decode_typed_wildcard(message, element)
        found = message.parameters(_PARAMETERS)

        def number(kind: int) -> int | None:
            return int.from_bytes(message.require(found, kind, 4)) if kind in found else None

        label, status = number(TlvType.GENERIC_LABEL), None
        if message.type == MessageType.LABEL_MAPPING:
            message.require(found, TlvType.GENERIC_LABEL)
        if isinstance(fec, PwWildcard) and not _may_have_wildcard(message.type, fec):
            raise message.error(Status.UNKNOWN_FEC, "a wildcard has no meaning in this message")
        if TlvType.STATUS in found:
            status = _STATUS.unpack(message.require(found, TlvType.STATUS, _STATUS.size))[0] & _STATUS_CODE_MASK
        request_id = number(TlvType.LABEL_REQUEST_MESSAGE_ID)
        return cls(message.type, fec, label, number(TlvType.PW_STATUS), status, request_id, message.id)


def _may_have_wildcard(kind: int, wildcard: PwWildcard) -> bool:
    if kind == MessageType.LABEL_REQUEST:
        return wildcard.group is None
    return kind not in (MessageType.LABEL_MAPPING, MessageType.LABEL_ABORT_REQUEST)


def _decode_pwid(message: Message, element: bytes) -> PwFec | PwWildcard:
    if len(element) < _HEAD.size or len(element) != _HEAD.size + element[3] or 0 < element[3] < 4:
        raise message.error(Status.UNKNOWN_FEC, "the length of a PWid FEC element is wrong")
    _, kind, length, group = _HEAD.unpack_from(element)
    if not length:
        return PwWildcard(kind & ~_C_BIT, group)
    at = _HEAD.size + 4
    pw_id, mtu, vccv = int.from_bytes(element[_HEAD.size : at]), None, False
    while at < len(element):
        parameter, size = element[at], int.from_bytes(element[at + 1 : at + 2])
        if size < 2 or at + size > len(element) or (parameter == _MTU and size != 4):
            raise message.error(Status.UNKNOWN_FEC, f"the length of interface parameter {parameter} is wrong")
        if parameter == _MTU:
            mtu = int.from_bytes(element[at + 2 : at + 4])
        elif parameter == _VCCV and size >= 4:
            vccv = bool(element[at + 2] & _CC_CONTROL_WORD and element[at + 3] & _CV_LSP_PING)
        at += size
    return PwFec(pw_id, bool(kind & _C_BIT), kind & ~_C_BIT, group, mtu, vccv)


def _decode_typed_wildcard(message: Message, element: bytes) -> PwWildcard:
    if element[2:3] != b"\x02" or len(element) < 5:
        raise message.error(Status.UNKNOWN_FEC, "a typed wildcard for pseudowires names no PW type")
    return PwWildcard(int.from_bytes(element[3:5]) & ANY_TYPE)
