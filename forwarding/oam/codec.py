"""Echo requests and replies (RFC 8029 section 3)."""

import struct
from collections.abc import Iterable, Iterator
from enum import IntEnum, IntFlag
from typing import Any

from msgspec import Struct
from msgspec.structs import replace

from forwarding.label_stack import Label, decode_labels, encode_labels, pack_entry, split_stack
from forwarding.oam.multipath import Multipath
from ipc import fec as fecs

VERSION = 1
_HEADER = struct.Struct("!HHBBBBIIQQ")
_TLV = struct.Struct("!HH")
_OPTIONAL = 0x8000  # in a type: ignore the TLV if it is unknown
_NTP_TO_UNIX = 2_208_988_800


class MessageType(IntEnum):
    REQUEST = 1
    REPLY = 2


class Flags(IntFlag):
    VALIDATE_FEC = 1
    ONLY_IF_TTL_EXPIRED = 2
    REVERSE_PATH = 4


class ReplyMode(IntEnum):
    NONE = 1
    UDP = 2
    UDP_ROUTER_ALERT = 3
    CONTROL_CHANNEL = 4
    SPECIFIED_PATH = 5


class ReturnCode(IntEnum):
    NONE = 0
    MALFORMED = 1
    TLV_NOT_UNDERSTOOD = 2
    EGRESS = 3
    NO_MAPPING = 4
    DOWNSTREAM_MISMATCH = 5
    UPSTREAM_UNKNOWN = 6
    RESERVED = 7
    SWITCHED = 8
    NO_MPLS_FORWARDING = 9
    WRONG_LABEL = 10
    NO_LABEL_ENTRY = 11
    WRONG_PROTOCOL = 12
    PREMATURE_TERMINATION = 13
    SEE_MAPPINGS = 14
    FEC_CHANGE = 15


_MEANINGS = (
    "no return code",
    "malformed request",
    "TLV not understood",
    "egress",
    "no mapping for the FEC",
    "downstream mapping mismatch",
    "upstream interface unknown",
    "reserved",
    "label switched",
    "no MPLS forwarding on the output interface",
    "wrong label for the FEC",
    "no label entry",
    "protocol not on the interface",
    "premature termination",
    "see the downstream mappings",
    "label switched with FEC change",
)


def meaning(code: int) -> str:
    """A return code in words."""
    return _MEANINGS[code] if code < len(_MEANINGS) else f"unknown return code {code}"


class TlvType(IntEnum):
    TARGET_FEC_STACK = 1
    OLD_MAPPING = 2
    PAD = 3
    VENDOR = 5
    INTERFACE_AND_LABEL_STACK = 7
    ERRORED = 9
    REPLY_TOS = 10
    REVERSE_FEC_STACK = 16  # RFC 6426
    MAPPING = 20
    TTL = 32769  # RFC 7394


class FecType(IntEnum):
    LDP_IPV4 = 1
    LDP_IPV6 = 2
    PSEUDOWIRE_IPV4 = 10  # FEC 128
    GENERIC_IPV4 = 14
    GENERIC_IPV6 = 15
    NIL = 16
    PSEUDOWIRE_IPV6 = 24
    ENTROPY = 33  # RFC 8012


class Protocol(IntEnum):
    UNKNOWN = 0
    STATIC = 1
    LDP = 3


# By the sub-types of section 3.2, the length of the value. A FEC 129 pseudowire has only a minimum.
_FEC_LENGTHS = {1: 5, 2: 17, 3: 20, 4: 56, 6: 13, 7: 25, 8: 14, 9: 10, 10: 14, 12: 5, 13: 17, 14: 5, 15: 17, 16: 4}
_FEC_LENGTHS |= {24: 38, 33: 4}
_FEC_129_MIN_LENGTHS = {11: 16, 25: 40}
_ADDRESS_TYPES = {1: (4, 4), 2: (4, 0), 3: (16, 16), 4: (16, 0)}  # the size of the address, and of the interface's
_MULTIPATH, _LABEL_STACK, _FEC_CHANGE = 1, 2, 3  # the sub-TLVs of a mapping
_WANT_INTERFACE = 2
_MAX_LABELS = 256  # in a mapping, which a trace must be able to send on
PAD_DROP, PAD_COPY = 1, 2


class MalformedError(ValueError):
    """A message cannot be decoded. `header` is the message without its TLVs, if that much could be read."""

    def __init__(self, reason: str, header: "Echo | None" = None) -> None:
        super().__init__(reason)
        self.header = header


class TargetFec(Struct, frozen=True):
    """One element of a FEC stack."""

    type: int
    value: bytes

    @classmethod
    def of_prefix(cls, fec: int, *, ldp: bool) -> "TargetFec":
        kind = (FecType.LDP_IPV4 if ldp else FecType.GENERIC_IPV4) + (fecs.version(fec) == 6)
        return cls(kind, fecs.address(fec) + bytes([fecs.length(fec)]))

    @classmethod
    def of_label(cls, label: int) -> "TargetFec":
        return cls(FecType.NIL, pack_entry(label).to_bytes(4))

    @classmethod
    def of_pseudowire(cls, sender: bytes, remote: bytes, pw_id: int, pw_type: int) -> "TargetFec":
        kind = FecType.PSEUDOWIRE_IPV4 if len(sender) == 4 else FecType.PSEUDOWIRE_IPV6
        return cls(kind, sender + remote + struct.pack("!IH", pw_id, pw_type))

    @property
    def pseudowire(self) -> tuple[bytes, bytes, int, int] | None:
        """The sender's address, the remote one, the PW ID and the PW type of a FEC 128."""
        if self.type not in (FecType.PSEUDOWIRE_IPV4, FecType.PSEUDOWIRE_IPV6):
            return None
        size = 4 if self.type == FecType.PSEUDOWIRE_IPV4 else 16
        sender, remote, pw_id, pw_type = struct.unpack(f"!{size}s{size}sIH", self.value)
        return sender, remote, pw_id, pw_type

    @property
    def is_ldp(self) -> bool:
        return self.type in (FecType.LDP_IPV4, FecType.LDP_IPV6)

    @property
    def prefix(self) -> int | None:
        """The FEC of an LDP or generic prefix."""
        if self.is_ldp or self.type in (FecType.GENERIC_IPV4, FecType.GENERIC_IPV6):
            return fecs.make(self.value[:-1], self.value[-1])
        return None


class Attachment(Struct, frozen=True):
    """A router and one of its interfaces: by address, or by index if it is unnumbered."""

    address: bytes
    interface_address: bytes = b""
    interface_index: int = 0

    @property
    def type(self) -> int:
        return (1 if len(self.address) == 4 else 3) + (not self.interface_address)

    def encode(self) -> bytes:
        return self.address + (self.interface_address or self.interface_index.to_bytes(4))

    @classmethod
    def decode(cls, kind: int, data: bytes) -> tuple["Attachment", bytes]:
        """The attachment at the start of the data, and the data after it."""
        if kind not in _ADDRESS_TYPES:
            raise ValueError(f"unknown address type {kind}")
        size, numbered = _ADDRESS_TYPES[kind]
        end = size + (numbered or 4)
        if len(data) < end:
            raise ValueError("an address is cut short")
        address, interface = data[:size], data[size:end]
        return cls(address, interface) if numbered else cls(address, b"", int.from_bytes(interface)), data[end:]


# Downstream addresses with a meaning of their own (section 3.4), by the size of an address.
UNKNOWN_NEIGHBOR = {4: bytes([127, 0, 0, 1]), 16: bytes(15) + b"\1"}
ALL_ROUTERS = {4: bytes([224, 0, 0, 2]), 16: b"\xff\x02" + bytes(13) + b"\2"}


class DownstreamLabel(Struct, frozen=True):
    value: int
    protocol: int = Protocol.UNKNOWN
    traffic_class: int = 0


class Mapping(Struct, frozen=True):
    """A Downstream Detailed Mapping."""

    downstream: Attachment
    mtu: int = 0
    labels: tuple[DownstreamLabel, ...] = ()  # top first, implicit nulls included
    multipath: Multipath | None = None
    wants_interface: bool = False  # the I flag
    code: int = 0
    subcode: int = 0
    detailed: bool = True  # else the deprecated form of appendix A.2, with which many routers still trace

    @property
    def stack(self) -> tuple[int, ...]:
        return tuple(label.value for label in self.labels)

    def encode(self, ipv6: bool) -> tuple[int, bytes]:
        """The type and value of its TLV."""
        start = struct.pack("!HBB", min(self.mtu, 0xFFFF), self.downstream.type, _WANT_INTERFACE * self.wants_interface)
        start += self.downstream.encode()
        # The protocol stands where a stack entry has its TTL.
        labels = encode_labels([Label(label.value, label.traffic_class, label.protocol) for label in self.labels])
        flows = (self.multipath or Multipath()).encode(ipv6)
        if not self.detailed:  # the multipath header has its spare octet in another place
            return TlvType.OLD_MAPPING, start + flows[:1] + b"\0" + flows[1:3] + flows[4:] + labels
        inner = _encode_tlv(_LABEL_STACK, labels) * bool(labels) + _encode_tlv(_MULTIPATH, flows) * bool(self.multipath)
        return TlvType.MAPPING, start + struct.pack("!BBH", self.code, self.subcode, len(inner)) + inner

    @classmethod
    def decode(cls, data: bytes, ipv6: bool, detailed: bool) -> tuple["Mapping", bool]:
        """The mapping, and whether all its mandatory sub-TLVs were understood."""
        mtu, kind, flags = struct.unpack_from("!HBB", data)
        downstream, rest = Attachment.decode(kind, data[4:])
        code, subcode, length = struct.unpack_from("!BBH", rest)
        if not detailed:
            code = subcode = 0
            inner = {_MULTIPATH: rest[:1] + rest[2:4] + b"\0" + rest[4 : 4 + length], _LABEL_STACK: rest[4 + length :]}
        elif length <= len(rest) - 4:
            inner = dict(_decode_tlvs(rest[4 : 4 + length]))
        else:
            raise ValueError("a downstream mapping's sub-TLV length is wrong")
        entries = decode_labels(inner.get(_LABEL_STACK, b""))
        labels = tuple(DownstreamLabel(each.value, each.ttl, each.traffic_class) for each in entries)
        if len(labels) > _MAX_LABELS:
            raise ValueError(f"a downstream mapping has {len(labels)} labels")
        multipath = Multipath.decode(inner[_MULTIPATH], ipv6) if _MULTIPATH in inner else None
        mapping = cls(downstream, mtu, labels, multipath, bool(flags & _WANT_INTERFACE), code, subcode, detailed)
        return mapping, all(kind in (_MULTIPATH, _LABEL_STACK, _FEC_CHANGE) or kind & _OPTIONAL for kind in inner)


class Arrival(Struct, frozen=True):
    """The Interface and Label Stack TLV: how a request reached the responder."""

    attachment: Attachment
    labels: tuple[Label, ...]


class Echo(Struct, frozen=True, kw_only=True):
    """A request or a reply. Fields that come from the wire are plain ints: they may hold values that have no name."""

    type: int
    reply_mode: int = ReplyMode.UDP
    flags: int = 0
    code: int = 0
    subcode: int = 0
    handle: int = 0
    sequence: int = 0
    sent: int = 0  # in NTP's format, unless the sender predates the RFC
    received: int = 0
    fecs: tuple[TargetFec, ...] = ()  # top first
    reverse_fecs: tuple[TargetFec, ...] = ()
    mappings: tuple[Mapping, ...] = ()
    arrival: Arrival | None = None
    reply_tos: int | None = None
    reply_ttl: int | None = None
    errored: tuple[tuple[int, bytes], ...] = ()  # what goes into Errored TLVs
    unknown: tuple[tuple[int, bytes], ...] = ()  # mandatory TLVs that `decode` did not understand
    pad: bytes = b""

    def encode(self, ipv6: bool) -> bytes:
        """The UDP payload. `ipv6` is the family of the packet, which multipath addresses share."""
        head = (self.flags, self.type, self.reply_mode, self.code, self.subcode, self.handle, self.sequence)
        tlvs: list[tuple[int, bytes]] = []
        for kind, stack in ((TlvType.TARGET_FEC_STACK, self.fecs), (TlvType.REVERSE_FEC_STACK, self.reverse_fecs)):
            if stack:
                tlvs.append((kind, _encode_tlvs((fec.type, fec.value) for fec in stack)))
        tlvs += [mapping.encode(ipv6) for mapping in self.mappings]
        if self.arrival:
            attachment, labels = self.arrival.attachment, encode_labels(self.arrival.labels)
            tlvs.append(
                (TlvType.INTERFACE_AND_LABEL_STACK, bytes([attachment.type, 0, 0, 0]) + attachment.encode() + labels)
            )
        if self.reply_tos is not None:
            tlvs.append((TlvType.REPLY_TOS, bytes([self.reply_tos, 0, 0, 0])))
        if self.reply_ttl is not None:  # RFC 7394 gives a length of 8 and draws 4 octets: send 8, take either
            tlvs.append((TlvType.TTL, bytes([self.reply_ttl, 0, 0, 1, 0, 0, 0, 0])))
        if self.errored:
            tlvs.append((TlvType.ERRORED, _encode_tlvs(self.errored)))
        # Padding comes last and is not aligned, so that a packet can have any size.
        pad = _TLV.pack(TlvType.PAD, len(self.pad)) + self.pad if self.pad else b""
        return _HEADER.pack(VERSION, *head, self.sent, self.received) + _encode_tlvs(tlvs) + pad


def decode(data: bytes, ipv6: bool) -> Echo:
    """Read a request or a reply. Raises MalformedError."""
    if len(data) < _HEADER.size:
        raise MalformedError("shorter than the header")
    version, flags, kind, mode, code, subcode, handle, sequence, sent, received = _HEADER.unpack_from(data)
    header = Echo(type=kind, reply_mode=mode, flags=flags, code=code, subcode=subcode, handle=handle)
    header = replace(header, sequence=sequence, sent=sent, received=received)
    if version != VERSION:
        raise MalformedError(f"version {version}", header)
    fields: dict[str, Any] = {}
    mappings, unknown = [], []
    try:
        for kind, value in _decode_tlvs(data[_HEADER.size :]):
            if kind in (TlvType.MAPPING, TlvType.OLD_MAPPING):
                mapping, understood = Mapping.decode(value, ipv6, kind == TlvType.MAPPING)
                mappings.append(mapping)
            else:
                try:
                    understood = _apply_tlv(kind, value, fields)
                except (ValueError, struct.error):
                    # An optional TLV may be ignored, and a trace needs nothing of a reply but its code and mappings.
                    if not (kind & _OPTIONAL or header.type == MessageType.REPLY):
                        raise
                    continue
            if not understood:
                unknown.append((kind, value))
    except (ValueError, struct.error) as error:
        raise MalformedError(str(error), header) from None
    return replace(header, mappings=tuple(mappings), unknown=tuple(unknown), **fields)


def _apply_tlv(kind: int, value: bytes, fields: dict[str, Any]) -> bool:
    """Add what a TLV says to the fields of an Echo, and return whether it was understood."""
    match kind:
        case TlvType.TARGET_FEC_STACK | TlvType.REVERSE_FEC_STACK:
            elements = [_decode_fec(*element) for element in _decode_tlvs(value) if not element[0] & _OPTIONAL]
            known = list(map(_check_fec, elements))
            fields["fecs" if kind == TlvType.TARGET_FEC_STACK else "reverse_fecs"] = tuple(elements)
            return all(known)
        case TlvType.PAD if value:
            fields["pad"] = value
        case TlvType.INTERFACE_AND_LABEL_STACK if value:
            attachment, rest = Attachment.decode(value[0], value[4:])
            fields["arrival"] = Arrival(attachment, decode_labels(split_stack(rest)[0]))
        case TlvType.ERRORED:
            fields["errored"] = tuple(_decode_tlvs(value))
        case TlvType.REPLY_TOS if len(value) == 4:
            fields["reply_tos"] = value[0]
        case TlvType.TTL if len(value) in (4, 8):
            fields["reply_ttl"] = value[0] if value[3] & 1 else None
        case TlvType.VENDOR if len(value) == 4:
            pass
        case _ if kind in list(TlvType):
            raise ValueError(f"TLV {kind} cannot have length {len(value)}")
        case _:
            return bool(kind & _OPTIONAL)
    return True


def _decode_fec(kind: int, value: bytes) -> TargetFec:
    """A FEC element without its padding, which some routers count in its length."""
    length = _FEC_LENGTHS.get(kind, len(value))
    return TargetFec(kind, value[:length] if len(value) == length + -length % 4 else value)


def _check_fec(fec: TargetFec) -> bool:
    """Whether its type is known. Raises ValueError if it is, and the value does not fit it."""
    size = len(fec.value)
    if size != _FEC_LENGTHS.get(fec.type, size) or size < _FEC_129_MIN_LENGTHS.get(fec.type, 0):
        raise ValueError(f"FEC type {fec.type} cannot have length {size}")
    return fec.prefix is not None or fec.type in _FEC_LENGTHS or fec.type in _FEC_129_MIN_LENGTHS


def _encode_tlv(kind: int, value: bytes) -> bytes:
    return _TLV.pack(kind, len(value)) + value + bytes(-len(value) % 4)


def _encode_tlvs(tlvs: Iterable[tuple[int, bytes]]) -> bytes:
    return b"".join(_encode_tlv(kind, value) for kind, value in tlvs)


def _decode_tlvs(data: bytes) -> Iterator[tuple[int, bytes]]:
    """The type and value of each TLV. The last one may lack its padding, or have a few zeros too many."""
    at = 0
    while at < len(data) and (len(data) - at >= _TLV.size or any(data[at:])):
        kind, length = _TLV.unpack_from(data, at)
        at += _TLV.size
        if at + length > len(data):
            raise ValueError(f"TLV {kind} is cut short")
        yield kind, data[at : at + length]
        at += length + -length % 4


def to_ntp(unix_ns: int) -> int:
    """Nanoseconds since 1970 as a 64-bit NTP timestamp."""
    return ((unix_ns + _NTP_TO_UNIX * 10**9 << 32) // 10**9) % (1 << 64)


def from_ntp(timestamp: int) -> int:
    """Nanoseconds since 1970. As in RFC 4330, a value whose top bit is clear is from after the wrap in 2036."""
    if not timestamp >> 63:
        timestamp += 1 << 64
    return (timestamp * 10**9 + (1 << 32) - 1 >> 32) - _NTP_TO_UNIX * 10**9
