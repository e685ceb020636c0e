"""PDUs, messages and TLVs: the three layers of type and length (RFC 5036 sections 3.1, 3.3 and 3.5)."""

import socket
import struct
from collections.abc import Container, Iterator
from typing import NamedTuple

from ldp.codec.codes import F_BIT, U_BIT, VERSION, DecodeError, Status

PDU_HEADER = struct.Struct("!HH6s")  # version, length of what follows it, LDP identifier
MESSAGE_HEADER = struct.Struct("!HHI")  # type, length of what follows it, message ID
TLV_HEADER = struct.Struct("!HH")  # type, length of the value
LDP_ID_OCTETS = 6
MIN_PDU_LENGTH = LDP_ID_OCTETS + MESSAGE_HEADER.size


class LdpId(NamedTuple):
    """An LDP identifier (RFC 5036 section 2.2)."""

    lsr_id: str
    label_space: int = 0

    def __str__(self) -> str:
        return f"{self.lsr_id}:{self.label_space}"

    def encode(self) -> bytes:
        return socket.inet_aton(self.lsr_id) + self.label_space.to_bytes(2)

    @classmethod
    def decode(cls, data: bytes) -> "LdpId":
        return cls(socket.inet_ntoa(data[:4]), int.from_bytes(data[4:6]))


class Tlv(NamedTuple):
    type: int
    value: bytes
    flags: int = 0  # U_BIT and F_BIT

    def encode(self) -> bytes:
        return encode_tlv(self.type | self.flags, self.value)


class Message(NamedTuple):
    """A message whose TLVs have not been decoded."""

    type: int
    id: int
    body: bytes  # The TLVs.
    flags: int = 0  # U_BIT

    def error(self, status: Status, reason: str, returned_tlvs: bytes = b"") -> DecodeError:
        """A DecodeError about this message."""
        return DecodeError(status, reason, self.id, self.type, returned_tlvs)

    def tlvs(self) -> Iterator[Tlv]:
        """Every TLV, in order. Raises DecodeError on reaching one that overruns the message."""
        body, offset = self.body, 0
        while offset < len(body):
            start = offset + TLV_HEADER.size
            if start > len(body):
                raise self.error(Status.BAD_TLV_LENGTH, "the message ends inside a TLV header")
            kind, length = TLV_HEADER.unpack_from(body, offset)
            offset = start + length
            if offset > len(body):
                raise self.error(Status.BAD_TLV_LENGTH, f"TLV {kind:#06x} runs past the end of its message")
            yield Tlv(kind & ~(U_BIT | F_BIT), body[start:offset], kind & (U_BIT | F_BIT))

    def parameters(self, known: Container[int]) -> dict[int, bytes]:
        """The value of the first TLV of each known type.

        An unknown TLV is skipped if its U bit says so; otherwise it raises DecodeError, and the whole message is to be
        ignored (RFC 5036 section 3.3).
        """
        values: dict[int, bytes] = {}
        for tlv in self.tlvs():
            if tlv.type in known:
                values.setdefault(tlv.type, tlv.value)
            elif not tlv.flags & U_BIT:
                raise self.error(Status.UNKNOWN_TLV, f"unknown TLV {tlv.type:#06x}", tlv.encode())
        return values

    def require(self, parameters: dict[int, bytes], kind: int, length: int | None = None) -> bytes:
        """The value of a mandatory TLV, checked against its fixed length if it has one."""
        value = parameters.get(kind)
        if value is None:
            raise self.error(Status.MISSING_MESSAGE_PARAMETERS, f"mandatory TLV {kind:#06x} is missing")
        if length is not None and len(value) != length:
            raise self.error(Status.MALFORMED_TLV_VALUE, f"TLV {kind:#06x} has {len(value)} bytes, not {length}")
        return value


def encode_tlv(kind: int, value: bytes) -> bytes:
    return TLV_HEADER.pack(kind, len(value)) + value


def encode_message(kind: int, message_id: int, body: bytes = b"") -> bytes:
    return MESSAGE_HEADER.pack(kind, len(body) + 4, message_id) + body


def encode_pdu(sender: LdpId, messages: bytes) -> bytes:
    return PDU_HEADER.pack(VERSION, len(messages) + LDP_ID_OCTETS, sender.encode()) + messages


def decode_pdu_header(data: bytes, offset: int, max_length: int) -> tuple[LdpId, int]:
    """The sender of the PDU whose whole header is at `offset`, and the offset at which that PDU ends."""
    version, length, sender = PDU_HEADER.unpack_from(data, offset)
    if version != VERSION:
        raise DecodeError(Status.BAD_PROTOCOL_VERSION, f"protocol version {version}")
    if not MIN_PDU_LENGTH <= length <= max_length:
        raise DecodeError(Status.BAD_PDU_LENGTH, f"PDU length {length} is outside {MIN_PDU_LENGTH}..{max_length}")
    return LdpId.decode(sender), offset + 4 + length


def decode_message(data: bytes, offset: int = 0) -> tuple[Message, int]:
    """The message at `offset` of a run of messages, and the offset of the next."""
    if offset + MESSAGE_HEADER.size > len(data):
        raise DecodeError(Status.BAD_MESSAGE_LENGTH, "the PDU ends inside a message header")
    kind, length, message_id = MESSAGE_HEADER.unpack_from(data, offset)
    end = offset + 4 + length
    if length < 4 or end > len(data):
        reason = f"message length {length} does not fit its PDU"
        raise DecodeError(Status.BAD_MESSAGE_LENGTH, reason, message_id, kind & ~U_BIT)
    return Message(kind & ~U_BIT, message_id, data[offset + MESSAGE_HEADER.size : end], kind & U_BIT), end
