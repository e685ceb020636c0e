"""The Hello message (RFC 5036 section 3.5.2), with the G flag (RFC 6720) and the Dual-Stack TLV (RFC 7552)."""

import socket
import struct
from typing import NamedTuple

from ldp.codec.codes import DEFAULT_MAX_PDU_LENGTH, U_BIT, DecodeError, MessageType, Status, TlvType
from ldp.codec.framing import (
    PDU_HEADER,
    LdpId,
    decode_message,
    decode_pdu_header,
    encode_message,
    encode_pdu,
    encode_tlv,
)

_COMMON = struct.Struct("!HH")  # hold time, flags
_T_FLAG, _R_FLAG, _G_FLAG = 0x8000, 0x4000, 0x2000
_PREFERENCE_SHIFT = 28  # RFC 7552 has the preference in the highest 4 of 32 bits.
_TRANSPORT = {
    4: (TlvType.IPV4_TRANSPORT_ADDRESS, socket.AF_INET, 4),
    6: (TlvType.IPV6_TRANSPORT_ADDRESS, socket.AF_INET6, 16),
}
_PARAMETERS = frozenset(
    {
        TlvType.COMMON_HELLO_PARAMETERS,
        TlvType.IPV4_TRANSPORT_ADDRESS,
        TlvType.IPV6_TRANSPORT_ADDRESS,
        TlvType.CONFIGURATION_SEQUENCE_NUMBER,
        TlvType.DUAL_STACK,
    }
)


class Hello(NamedTuple):
    """A Hello message, with the LDP identifier of its PDU."""

    sender: LdpId
    hold_seconds: int
    targeted: bool = False
    request_targeted: bool = False
    gtsm: bool = False
    transport_address: str | None = None
    sequence_number: int | None = None
    preference: int | None = None  # The Dual-Stack TLV's transport preference: 4 or 6, unless the sender is faulty.
    cisco_encoding: bool = False  # The preference is in the lowest bits instead of the highest.

    def encode(self, message_id: int) -> bytes:
        """A whole datagram."""
        flags = self.targeted * _T_FLAG | self.request_targeted * _R_FLAG | self.gtsm * _G_FLAG
        body = encode_tlv(TlvType.COMMON_HELLO_PARAMETERS, _COMMON.pack(self.hold_seconds, flags))
        if self.transport_address is not None:
            kind, family, _ = _TRANSPORT[6 if ":" in self.transport_address else 4]
            body += encode_tlv(kind, socket.inet_pton(family, self.transport_address))
        if self.sequence_number is not None:
            body += encode_tlv(TlvType.CONFIGURATION_SEQUENCE_NUMBER, self.sequence_number.to_bytes(4))
        if self.preference is not None:
            value = self.preference if self.cisco_encoding else self.preference << _PREFERENCE_SHIFT
            body += encode_tlv(U_BIT | TlvType.DUAL_STACK, value.to_bytes(4))
        return encode_pdu(self.sender, encode_message(MessageType.HELLO, message_id, body))

    @classmethod
    def decode(cls, datagram: bytes, version: int) -> "Hello":
        """The first message of a datagram. Only a transport address of the packet's own IP version counts."""
        if len(datagram) < PDU_HEADER.size:
            raise DecodeError(Status.BAD_PDU_LENGTH, "the datagram is shorter than a PDU header")
        sender, end = decode_pdu_header(datagram, 0, DEFAULT_MAX_PDU_LENGTH)
        if end > len(datagram):
            raise DecodeError(Status.BAD_PDU_LENGTH, "the PDU runs past the end of its datagram")
        message, _ = decode_message(datagram[PDU_HEADER.size : end])
        if message.type != MessageType.HELLO:
            raise message.error(Status.UNKNOWN_MESSAGE_TYPE, f"message type {message.type:#06x} is not Hello")
        parameters = message.parameters(_PARAMETERS)

        def optional(kind: TlvType, length: int) -> bytes | None:
            return message.require(parameters, kind, length) if kind in parameters else None

        hold, flags = _COMMON.unpack(message.require(parameters, TlvType.COMMON_HELLO_PARAMETERS, _COMMON.size))
        kind, family, length = _TRANSPORT[version]
        transport = optional(kind, length)
        sequence = optional(TlvType.CONFIGURATION_SEQUENCE_NUMBER, 4)
        preference, cisco_encoding = None, False
        if dual_stack := optional(TlvType.DUAL_STACK, 4):
            cisco_encoding = dual_stack[0] >> 4 == 0
            preference = dual_stack[3] & 0x0F if cisco_encoding else dual_stack[0] >> 4
        return cls(
            sender,
            hold,
            bool(flags & _T_FLAG),
            bool(flags & _R_FLAG),
            bool(flags & _G_FLAG),
            socket.inet_ntop(family, transport) if transport else None,
            int.from_bytes(sequence) if sequence else None,
            preference,
            cisco_encoding,
        )
