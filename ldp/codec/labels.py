"""The five label messages and their FEC elements (RFC 5036 sections 3.4 and 3.5.7 to 3.5.11, RFC 5918, RFC 6389)."""

from collections.abc import Sequence
from enum import IntEnum
from typing import NamedTuple

from forwarding.api import FIRST_LABEL, IMPLICIT_NULL, IPV4_EXPLICIT_NULL, IPV6_EXPLICIT_NULL, LAST_LABEL
from ipc import fec as fecs
from ldp.codec.addresses import ADDRESS_OCTETS, FAMILY_NUMBERS, decode_family
from ldp.codec.codes import MessageType, Status, TlvType
from ldp.codec.framing import Message, encode_message, encode_tlv

NULL_LABELS = frozenset({IPV4_EXPLICIT_NULL, IPV6_EXPLICIT_NULL, IMPLICIT_NULL})

_STATUS_SHIFT, _STATUS_CODE_MASK = 48, 0x3FFF_FFFF  # Where the code is in the value of a Status TLV.
_PARAMETERS = frozenset(
    {
        TlvType.FEC,
        TlvType.GENERIC_LABEL,
        TlvType.ATM_LABEL,
        TlvType.FRAME_RELAY_LABEL,
        TlvType.LABEL_REQUEST_MESSAGE_ID,
        TlvType.HOP_COUNT,
        TlvType.PATH_VECTOR,
        TlvType.STATUS,
    }
)
_UPSTREAM_PARAMETERS = _PARAMETERS | {TlvType.UPSTREAM_LABEL, TlvType.UPSTREAM_LABEL_REQUEST}


class Element(IntEnum):
    """The types of FEC element."""

    WILDCARD = 0x01
    PREFIX = 0x02
    TYPED_WILDCARD = 0x05


class Wildcard(NamedTuple):
    """Every FEC or, as a typed wildcard, every prefix of one IP version."""

    version: int | None = None

    def select(self, candidates: Sequence[int]) -> list[int]:
        """Those of the FECs that the wildcard covers."""
        if self.version is None:
            return list(candidates)
        return list(filter(fecs.IPV6_BASE.__gt__ if self.version == 4 else fecs.IPV6_BASE.__le__, candidates))

    def encode(self) -> bytes:
        if self.version is None:
            return bytes([Element.WILDCARD])
        return bytes([Element.TYPED_WILDCARD, Element.PREFIX, 2]) + FAMILY_NUMBERS[self.version].to_bytes(2)


class LabelMessage(NamedTuple):
    """A Label Mapping, Request, Withdraw, Release or Abort Request."""

    type: int
    fecs: tuple[int, ...] | Wildcard
    label: int | None = None
    request_id: int | None = None
    hop_count: int | None = None
    path_vector: tuple[bytes, ...] = ()
    upstream: bool = False  # The label is upstream-assigned or, in a request, is to be.
    status: int | None = None  # Why a label is released.
    id: int = 0

    def encode(self) -> bytes:
        elements = self.fecs.encode() if isinstance(self.fecs, Wildcard) else b"".join(map(encode_prefix, self.fecs))
        body = encode_tlv(TlvType.FEC, elements)
        if self.label is None:
            body += encode_tlv(TlvType.UPSTREAM_LABEL_REQUEST, bytes(4)) if self.upstream else b""
        elif self.upstream:
            body += encode_tlv(TlvType.UPSTREAM_LABEL, self.label.to_bytes(8))
        else:
            body += encode_tlv(TlvType.GENERIC_LABEL, self.label.to_bytes(4))
        if self.request_id is not None:
            body += encode_tlv(TlvType.LABEL_REQUEST_MESSAGE_ID, self.request_id.to_bytes(4))
        if self.hop_count is not None:
            body += encode_tlv(TlvType.HOP_COUNT, bytes([self.hop_count]))
        if self.path_vector:
            body += encode_tlv(TlvType.PATH_VECTOR, b"".join(self.path_vector))
        if self.status is not None:
            body += encode_tlv(TlvType.STATUS, self.status.to_bytes(4) + bytes(6))
        return encode_message(self.type, self.id, body)

    @classmethod
    def decode(cls, message: Message, upstream_labels: bool = False) -> "LabelMessage":
        """Decode any of the five, or raise DecodeError.

        Without `upstream_labels`, the TLVs of RFC 6389 are unknown ones.
        """
        # The FEC comes first: the other TLVs of a pseudowire are as unknown as its FEC, and must not be looked at.
        first = next((tlv.value for tlv in message.tlvs() if tlv.type == TlvType.FEC), None)
        if first is None:
            raise message.error(Status.MISSING_MESSAGE_PARAMETERS, "a label message has no FEC")
        elements = decode_fec(message, first)
        _check_elements(message, elements)
        found = message.parameters(_UPSTREAM_PARAMETERS if upstream_labels else _PARAMETERS)

        def number(kind: int, octets: int) -> int | None:
            return int.from_bytes(message.require(found, kind, octets)) if kind in found else None

        upstream_label = number(TlvType.UPSTREAM_LABEL, 8)
        label = number(TlvType.GENERIC_LABEL, 4) if upstream_label is None else upstream_label & 0xFFFF_FFFF
        if label is not None and not (FIRST_LABEL <= label <= LAST_LABEL or label in NULL_LABELS):
            raise message.error(Status.MALFORMED_TLV_VALUE, f"label {label} is reserved or too large")
        if label is None and message.type == MessageType.LABEL_MAPPING:
            raise message.error(Status.MISSING_MESSAGE_PARAMETERS, "a Label Mapping has no generic label")
        if message.type == MessageType.LABEL_ABORT_REQUEST:
            message.require(found, TlvType.LABEL_REQUEST_MESSAGE_ID)
        path = found.get(TlvType.PATH_VECTOR, b"")
        if len(path) % 4:
            raise message.error(Status.MALFORMED_TLV_VALUE, "a path vector ends inside an LSR ID")
        status = number(TlvType.STATUS, 10)
        asks_upstream = label is None and number(TlvType.UPSTREAM_LABEL_REQUEST, 4) is not None
        return cls(
            message.type,
            elements,
            label,
            number(TlvType.LABEL_REQUEST_MESSAGE_ID, 4),
            number(TlvType.HOP_COUNT, 1),
            tuple(path[at : at + 4] for at in range(0, len(path), 4)),
            upstream_label is not None or asks_upstream,
            None if status is None else status >> _STATUS_SHIFT & _STATUS_CODE_MASK,
            message.id,
        )


def encode_prefix(fec: int) -> bytes:
    length = fecs.length(fec)
    family = FAMILY_NUMBERS[fecs.version(fec)]
    return bytes([Element.PREFIX, 0, family, length]) + fecs.address(fec)[: (length + 7) // 8]


def decode_fec(message: Message, value: bytes) -> tuple[int, ...] | Wildcard:
    """The elements in the value of a FEC TLV."""
    if not value:
        raise message.error(Status.MALFORMED_TLV_VALUE, "a FEC has no element")
    prefixes = []
    at = 0
    while at < len(value):
        match value[at]:
            case Element.PREFIX:
                fec, at = _decode_prefix(message, value, at)
                prefixes.append(fec)
            case Element.WILDCARD:
                if len(value) > 1:
                    raise message.error(Status.MALFORMED_TLV_VALUE, "a wildcard is not the only FEC element")
                return Wildcard()
            case Element.TYPED_WILDCARD:  # RFC 5918 section 4: any other element is ignored.
                return _decode_typed_wildcard(message, value[at:])
            case unknown:
                raise message.error(Status.UNKNOWN_FEC, f"FEC element type {unknown}")
    return tuple(prefixes)


def _decode_prefix(message: Message, value: bytes, at: int) -> tuple[int, int]:
    """The prefix element at an offset, and the offset of the next."""
    octets = ADDRESS_OCTETS[decode_family(message, value[at + 1 : at + 3])]
    start = at + 4
    length = int.from_bytes(value[at + 3 : start])
    end = start + (length + 7) // 8
    if end > len(value) or length > 8 * octets:
        raise message.error(Status.MALFORMED_TLV_VALUE, f"a prefix of length {length} does not fit its FEC element")
    return fecs.make(value[start:end].ljust(octets, b"\0"), length), end


def _decode_typed_wildcard(message: Message, element: bytes) -> Wildcard:
    if len(element) > 1 and element[1] != Element.PREFIX:
        raise message.error(Status.UNKNOWN_FEC, f"typed wildcard for FEC element type {element[1]}")
    if element[2:3] != b"\x02":
        raise message.error(Status.MALFORMED_TLV_VALUE, "a typed wildcard for prefixes names no address family")
    return Wildcard(decode_family(message, element[3:5]))


def _check_elements(message: Message, elements: tuple[int, ...] | Wildcard) -> None:
    """Raise DecodeError if this type of message cannot have these elements."""
    if not isinstance(elements, Wildcard):
        # Only a mapping may have several elements, but a withdraw or release of several is clear enough to obey.
        if len(elements) > 1 and message.type in (MessageType.LABEL_REQUEST, MessageType.LABEL_ABORT_REQUEST):
            raise message.error(Status.MALFORMED_TLV_VALUE, "a request names several FECs")
    elif message.type not in (MessageType.LABEL_WITHDRAW, MessageType.LABEL_RELEASE) and (
        message.type != MessageType.LABEL_REQUEST or elements.version is None
    ):
        raise message.error(Status.UNKNOWN_FEC, "a wildcard has no meaning in this message")
