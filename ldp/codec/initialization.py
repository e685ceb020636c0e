"""The Initialization message (RFC 5036 section 3.5.3) and the Capability message (RFC 5561)."""

import struct
from collections.abc import Mapping
from typing import NamedTuple

from ldp.codec.codes import DEFAULT_MAX_PDU_LENGTH, U_BIT, VERSION, Capability, MessageType, Status, TlvType
from ldp.codec.framing import LdpId, Message, encode_message, encode_tlv

_COMMON = struct.Struct("!HHBBH6s")  # version, KeepAlive time, flags, path vector limit, max PDU length, receiver
_A_FLAG = 0x80
_FT_SESSION = struct.Struct("!H2xII")  # flags, reconnect timeout, recovery time
_L_FLAG = 0x0001
_S_BIT = 0x80
_MEANS_DEFAULT_LENGTH = 255  # A Max PDU Length up to this stands for the default.
_CAPABILITIES = frozenset(Capability)
_LABEL_RANGES = frozenset({TlvType.ATM_SESSION_PARAMETERS, TlvType.FRAME_RELAY_SESSION_PARAMETERS})
_SESSION_PARAMETERS = _LABEL_RANGES | {TlvType.COMMON_SESSION_PARAMETERS, TlvType.FT_SESSION}


class FtSession(NamedTuple):
    """The FT Session TLV, as graceful restart uses it (RFC 3478 section 2)."""

    reconnect_ms: int  # 0: the sender only helps others to restart.
    recovery_ms: int  # 0: the sender kept no forwarding state.


class Initialization(NamedTuple):
    """The session parameters that one end proposes."""

    receiver: LdpId
    keepalive_seconds: int
    on_demand: bool = False
    max_pdu_length: int = DEFAULT_MAX_PDU_LENGTH
    capabilities: frozenset[Capability] = frozenset()
    restart: FtSession | None = None

    def encode(self, message_id: int) -> bytes:
        common = _COMMON.pack(
            VERSION, self.keepalive_seconds, self.on_demand * _A_FLAG, 0, self.max_pdu_length, self.receiver.encode()
        )
        body = encode_tlv(TlvType.COMMON_SESSION_PARAMETERS, common)
        if self.restart is not None:
            body += encode_tlv(U_BIT | TlvType.FT_SESSION, _FT_SESSION.pack(_L_FLAG, *self.restart))
        body += _encode_capabilities(dict.fromkeys(self.capabilities, True))
        return encode_message(MessageType.INITIALIZATION, message_id, body)

    @classmethod
    def decode(cls, message: Message) -> "Initialization":
        """Decode a proposal. Raises DecodeError if it is malformed or unacceptable."""
        capabilities = frozenset(decode_capabilities(message))  # The S bit is ignored here (RFC 5561 section 6).
        parameters = message.parameters(_SESSION_PARAMETERS | _CAPABILITIES)
        common = message.require(parameters, TlvType.COMMON_SESSION_PARAMETERS, _COMMON.size)
        # Loop detection is ignored: nothing requires both ends to use it.
        version, keepalive, flags, _, max_length, receiver = _COMMON.unpack(common)
        if version != VERSION:
            raise message.error(Status.BAD_PROTOCOL_VERSION, f"protocol version {version}")
        if keepalive == 0:
            raise message.error(Status.SESSION_REJECTED_BAD_KEEPALIVE_TIME, "a KeepAlive time of 0")
        if not _LABEL_RANGES.isdisjoint(parameters):
            raise message.error(Status.SESSION_REJECTED_LABEL_RANGE, "ATM or Frame Relay labels")
        restart = None
        if TlvType.FT_SESSION in parameters:
            ft_flags, *times = _FT_SESSION.unpack(message.require(parameters, TlvType.FT_SESSION, _FT_SESSION.size))
            if ft_flags & _L_FLAG:  # Without it the peer offers RFC 3479, which we decline by not answering.
                restart = FtSession(*times)
        max_length = max_length if max_length > _MEANS_DEFAULT_LENGTH else DEFAULT_MAX_PDU_LENGTH
        return cls(LdpId.decode(receiver), keepalive, bool(flags & _A_FLAG), max_length, capabilities, restart)


def encode_capability_message(message_id: int, changes: Mapping[Capability, bool]) -> bytes:
    return encode_message(MessageType.CAPABILITY, message_id, _encode_capabilities(changes))


def _encode_capabilities(states: Mapping[Capability, bool]) -> bytes:
    return b"".join(encode_tlv(U_BIT | kind, bytes([states[kind] * _S_BIT])) for kind in sorted(states))


def decode_capabilities(message: Message) -> dict[Capability, bool]:
    """The capabilities that an Initialization or Capability message announces (True) or withdraws (False)."""
    states: dict[Capability, bool] = {}
    for tlv in message.tlvs():
        if tlv.type in _CAPABILITIES:
            capability = Capability(tlv.type)
            if capability in states or not tlv.value:
                reason = f"capability {tlv.type:#06x} is repeated or empty"
                raise message.error(Status.MALFORMED_TLV_VALUE, reason, tlv.encode())
            states[capability] = bool(tlv.value[0] & _S_BIT)
        elif tlv.type not in _SESSION_PARAMETERS and not tlv.flags & U_BIT:
            raise message.error(Status.UNSUPPORTED_CAPABILITY, f"unsupported capability {tlv.type:#06x}", tlv.encode())
    return states
