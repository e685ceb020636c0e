"""The numbers that LDP puts on the wire, and the error that its decoders raise."""

from enum import IntEnum

PORT = 646
VERSION = 1
DEFAULT_MAX_PDU_LENGTH = 4096

U_BIT = 0x8000  # On a message or TLV type: ignore it silently if it is unknown.
F_BIT = 0x4000  # On a TLV type, with U_BIT: pass it on with its message if it is unknown.


class MessageType(IntEnum):
    NOTIFICATION = 0x0001
    HELLO = 0x0100
    INITIALIZATION = 0x0200
    KEEPALIVE = 0x0201
    CAPABILITY = 0x0202
    ADDRESS = 0x0300
    ADDRESS_WITHDRAW = 0x0301
    LABEL_MAPPING = 0x0400
    LABEL_REQUEST = 0x0401
    LABEL_WITHDRAW = 0x0402
    LABEL_RELEASE = 0x0403
    LABEL_ABORT_REQUEST = 0x0404


class TlvType(IntEnum):
    FEC = 0x0100
    ADDRESS_LIST = 0x0101
    HOP_COUNT = 0x0103
    PATH_VECTOR = 0x0104
    GENERIC_LABEL = 0x0200
    ATM_LABEL = 0x0201
    FRAME_RELAY_LABEL = 0x0202
    UPSTREAM_LABEL = 0x0204
    UPSTREAM_LABEL_REQUEST = 0x0205
    STATUS = 0x0300
    EXTENDED_STATUS = 0x0301
    RETURNED_PDU = 0x0302
    RETURNED_MESSAGE = 0x0303
    RETURNED_TLVS = 0x0304
    COMMON_HELLO_PARAMETERS = 0x0400
    IPV4_TRANSPORT_ADDRESS = 0x0401
    CONFIGURATION_SEQUENCE_NUMBER = 0x0402
    IPV6_TRANSPORT_ADDRESS = 0x0403
    COMMON_SESSION_PARAMETERS = 0x0500
    ATM_SESSION_PARAMETERS = 0x0501
    FRAME_RELAY_SESSION_PARAMETERS = 0x0502
    FT_SESSION = 0x0503
    LABEL_REQUEST_MESSAGE_ID = 0x0600
    DUAL_STACK = 0x0701
    PW_STATUS = 0x096A
    PW_INTERFACE_PARAMETERS = 0x096B
    PW_GROUP_ID = 0x096C


class Capability(IntEnum):
    """The TLV types of the capability parameters (RFC 5561) that we know."""

    DYNAMIC_ANNOUNCEMENT = 0x0506
    UPSTREAM_LABEL_ASSIGNMENT = 0x0507  # RFC 6389
    TYPED_WILDCARD_FEC = 0x050B  # RFC 5918
    UNRECOGNIZED_NOTIFICATION = 0x0603  # RFC 5919: its sender may be sent End-of-LIB.


class Status(IntEnum):
    """The status codes of Notification messages."""

    SUCCESS = 0x00
    BAD_LDP_IDENTIFIER = 0x01
    BAD_PROTOCOL_VERSION = 0x02
    BAD_PDU_LENGTH = 0x03
    UNKNOWN_MESSAGE_TYPE = 0x04
    BAD_MESSAGE_LENGTH = 0x05
    UNKNOWN_TLV = 0x06
    BAD_TLV_LENGTH = 0x07
    MALFORMED_TLV_VALUE = 0x08
    HOLD_TIMER_EXPIRED = 0x09
    SHUTDOWN = 0x0A
    LOOP_DETECTED = 0x0B
    UNKNOWN_FEC = 0x0C
    NO_ROUTE = 0x0D
    NO_LABEL_RESOURCES = 0x0E
    LABEL_RESOURCES_AVAILABLE = 0x0F
    SESSION_REJECTED_NO_HELLO = 0x10
    SESSION_REJECTED_ADVERTISEMENT_MODE = 0x11
    SESSION_REJECTED_MAX_PDU_LENGTH = 0x12
    SESSION_REJECTED_LABEL_RANGE = 0x13
    KEEPALIVE_TIMER_EXPIRED = 0x14
    LABEL_REQUEST_ABORTED = 0x15
    MISSING_MESSAGE_PARAMETERS = 0x16
    UNSUPPORTED_ADDRESS_FAMILY = 0x17
    SESSION_REJECTED_BAD_KEEPALIVE_TIME = 0x18
    INTERNAL_ERROR = 0x19
    WRONG_C_BIT = 0x25
    PW_STATUS = 0x28
    UNSUPPORTED_CAPABILITY = 0x2E
    END_OF_LIB = 0x2F
    TRANSPORT_CONNECTION_MISMATCH = 0x32
    DUAL_STACK_NONCOMPLIANCE = 0x33

    @property
    def fatal(self) -> bool:
        """The E bit that the RFCs prescribe for this code."""
        return self in _FATAL


_FATAL = frozenset(
    {
        Status.BAD_LDP_IDENTIFIER,
        Status.BAD_PROTOCOL_VERSION,
        Status.BAD_PDU_LENGTH,
        Status.BAD_MESSAGE_LENGTH,
        Status.BAD_TLV_LENGTH,
        Status.MALFORMED_TLV_VALUE,
        Status.HOLD_TIMER_EXPIRED,
        Status.SHUTDOWN,
        Status.SESSION_REJECTED_NO_HELLO,
        Status.SESSION_REJECTED_ADVERTISEMENT_MODE,
        Status.SESSION_REJECTED_MAX_PDU_LENGTH,
        Status.SESSION_REJECTED_LABEL_RANGE,
        Status.KEEPALIVE_TIMER_EXPIRED,
        Status.SESSION_REJECTED_BAD_KEEPALIVE_TIME,
        Status.INTERNAL_ERROR,
        Status.TRANSPORT_CONNECTION_MISMATCH,
        Status.DUAL_STACK_NONCOMPLIANCE,
    }
)


def status_name(code: int) -> str:
    """A status code as logs and state show it: "hold-timer-expired", or in hex if we do not know it."""
    try:
        return Status(code).name.lower().replace("_", "-")
    except ValueError:
        return f"{code:#010x}"


def describe(code: int, reason: str) -> str:
    """A Notification of ours, as state shows it."""
    return f"{status_name(code)}: {reason}"


class DecodeError(Exception):
    """The peer's mistake, with what the Notification about it should say."""

    def __init__(
        self, status: Status, reason: str, message_id: int = 0, message_type: int = 0, returned_tlvs: bytes = b""
    ) -> None:
        super().__init__(reason)
        self.status = status
        self.message_id = message_id
        self.message_type = message_type
        self.returned_tlvs = returned_tlvs
