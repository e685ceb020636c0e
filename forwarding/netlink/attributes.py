"""Packs and parses the netlink attributes of routes, nexthop objects and errors.

An attribute is a 16-bit length and type in host order, then a value padded to four bytes.
"""

import struct
import sys
from typing import Any

_HEADER = struct.Struct("=HH")
_TYPE_MASK = 0x3FFF


class MalformedError(ValueError):
    """A message that the kernel would not have sent."""


def attr(kind: int, value: bytes) -> bytes:
    """One packed attribute."""
    return _HEADER.pack(len(value) + 4, kind) + value + bytes(-len(value) % 4)


def attr_u32(kind: int, value: int) -> bytes:
    return attr(kind, value.to_bytes(4, sys.byteorder))


def parse_attrs(data: bytes, offset: int = 0) -> dict[int, bytes]:
    """The attributes from `offset` on, by type. Nested ones stay packed."""
    found = {}
    while offset + 4 <= len(data):
        length, kind = _HEADER.unpack_from(data, offset)
        if length < 4 or offset + length > len(data):
            raise MalformedError(f"attribute {kind} claims {length} bytes at offset {offset} of {len(data)}")
        found[kind & _TYPE_MASK] = data[offset + 4 : offset + length]
        offset += (length + 3) & ~3
    return found


def unpack(header: struct.Struct, payload: bytes) -> tuple[tuple[Any, ...], dict[int, bytes]]:
    """The fields of a payload's fixed header, and the attributes after it."""
    if len(payload) < header.size:
        raise MalformedError(f"{len(payload)} bytes where a header of {header.size} belongs")
    return header.unpack_from(payload), parse_attrs(payload, header.size)


def integer(attrs: dict[int, bytes], kind: int) -> int:
    """An unsigned attribute of any width; 0 if absent."""
    return int.from_bytes(attrs.get(kind, b""), sys.byteorder)
