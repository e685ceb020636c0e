"""The label stack on the wire, RFC 3032 section 2.1."""

import struct
from collections.abc import Sequence

from msgspec import Struct

ETH_P_MPLS = 0x8847
ROUTER_ALERT_LABEL, ENTROPY_LABEL_INDICATOR = 1, 7
LABEL_SHIFT, BOTTOM_OF_STACK = 12, 0x100  # in an entry as a number

_ENTRY = struct.Struct("!I")


class Label(Struct, frozen=True):
    """One entry of a label stack."""

    value: int
    traffic_class: int = 0
    ttl: int = 255


def pack_entry(value: int, traffic_class: int = 0, ttl: int = 0, bottom: bool = False) -> int:
    """An entry as a 32-bit number."""
    return value << LABEL_SHIFT | traffic_class << 9 | BOTTOM_OF_STACK * bottom | ttl


def unpack_entry(word: int) -> Label:
    return Label(word >> LABEL_SHIFT, word >> 9 & 7, word & 0xFF)


def encode_labels(labels: Sequence[Label]) -> bytes:
    """A stack, top first, whose last entry is marked as the bottom."""
    return b"".join(
        _ENTRY.pack(pack_entry(label.value, label.traffic_class, label.ttl, depth == len(labels)))
        for depth, label in enumerate(labels, 1)
    )


def decode_labels(stack: bytes) -> tuple[Label, ...]:
    """Every entry, whichever is marked as the bottom. Raises struct.error if the last is cut short."""
    return tuple(unpack_entry(word) for (word,) in _ENTRY.iter_unpack(stack))


def label_values(stack: bytes) -> tuple[int, ...]:
    return tuple(label.value for label in decode_labels(stack))


def split_stack(data: bytes) -> tuple[bytes, bytes]:
    """The label stack and the payload. Data without a bottom is all stack, but for an entry that is cut short."""
    whole = data[: len(data) & ~3]
    end = next((4 * n for n, (word,) in enumerate(_ENTRY.iter_unpack(whole), 1) if word & BOTTOM_OF_STACK), len(whole))
    return data[:end], data[end:]
