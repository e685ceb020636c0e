"""gNMI messages as bytes, joined from parts that are encoded once.

Building protobuf objects manages some 34,000 updates a second, and one table has millions. Concatenating encoded
fields is valid protobuf, so a path is simply the bytes of its elements, and a notification those of its updates.
"""

import struct
from collections.abc import Iterator, Sequence
from decimal import Decimal
from enum import IntEnum
from typing import Any

import msgspec

from agent.schema.nodes import Node, NodeKind
from agent.schema.types import Integer

# Far below the 4 MiB that most clients accept.
MESSAGE_BYTES = 1 << 20
SYNC_RESPONSE = b"\x18\x01"

_BYTES = [bytes((value,)) for value in range(256)]


class Encoding(IntEnum):
    JSON = 0
    PROTO = 2
    JSON_IETF = 4


def varint(value: int) -> bytes:
    if 0 <= value < 0x80:
        return _BYTES[value]
    return _BYTES[value & 0x7F | 0x80] + varint((value & 0xFFFF_FFFF_FFFF_FFFF) >> 7)


def field(number: int, body: bytes) -> bytes:
    """A length-delimited field with a number below 16."""
    return _BYTES[number << 3 | 2] + varint(len(body)) + body


def element(name: str, keys: Sequence[tuple[str, bytes]] = ()) -> bytes:
    """One `elem` of a Path."""
    body = field(1, name.encode())
    for key, text in keys:
        body += field(2, field(1, key.encode()) + field(2, text))
    return field(3, body)


def prefix(origin: str, target: str, elements: bytes) -> bytes:
    """The `prefix` of a Notification, or nothing if it would be empty."""
    body = (field(2, origin.encode()) if origin else b"") + elements + (field(4, target.encode()) if target else b"")
    return field(2, body) if body else b""


def update(path: bytes, typed_value: bytes) -> bytes:
    return field(4, field(1, path) + field(3, typed_value))


def delete(path: bytes) -> bytes:
    return field(5, path)


def notification(time_ns: int, prefix: bytes, changes: Sequence[bytes], *, atomic: bool = False) -> bytes:
    """A SubscribeResponse with these updates and deletes, or equally one `notification` of a GetResponse."""
    head = b"\x08" + varint(time_ns) + prefix + (b"\x30\x01" if atomic else b"")
    return b"".join([b"\x0a", varint(len(head) + sum(map(len, changes))), head, *changes])


def notifications(time_ns: int, prefix: bytes, changes: Sequence[bytes]) -> Iterator[bytes]:
    """As few SubscribeResponses as will hold the changes."""
    if len(changes) > 1 and sum(map(len, changes)) > MESSAGE_BYTES:
        half = len(changes) // 2
        yield from notifications(time_ns, prefix, changes[:half])
        yield from notifications(time_ns, prefix, changes[half:])
    elif changes:
        yield notification(time_ns, prefix, changes)


def json_of(node: Node, value: Any, encoding: Encoding) -> Any:
    """A leaf or leaf-list for a JSON encoder. Plain JSON departs from RFC 7951 in never quoting a number."""
    if encoding is Encoding.JSON and not node.secret:
        if type(value) is int and isinstance(node.type.of(value), Integer):
            return value
        if isinstance(value, Decimal | float):
            return float(node.encode(value))
    return node.encode(value)


def json_value(value: object, encoding: Encoding) -> bytes:
    """The TypedValue of a JSON document."""
    return field(10 if encoding is Encoding.JSON else 11, msgspec.json.encode(value))


def leaf_value(node: Node, value: Any, encoding: Encoding) -> bytes:
    """The TypedValue of a leaf or leaf-list."""
    if encoding is not Encoding.PROTO:
        return json_value(json_of(node, value, encoding), encoding)
    if node.secret:
        return field(1, node.placeholder.encode())
    if node.kind is NodeKind.LEAF_LIST:
        return field(8, b"".join(field(1, _scalar(node, item)) for item in value))
    return _scalar(node, value)


def _scalar(node: Node, value: Any) -> bytes:
    if isinstance(value, str):
        return field(1, value.encode())
    if isinstance(value, bool):
        return b"\x20" + _BYTES[value]
    if isinstance(value, bytes):
        return field(5, value)
    base = node.type.of(value).base
    if base == "decimal64":
        return b"\x71" + struct.pack("<d", value)
    return (b"\x10" if base.startswith("int") else b"\x18") + varint(value)
