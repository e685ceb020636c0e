"""gNMI messages as bytes, joined from parts that are encoded once.

Building protobuf objects manages some 34,000 updates a second, and one table has millions. Concatenating encoded
fields is valid protobuf, so a path is simply the bytes of its elements, and a notification those of its updates.
"""

import struct
from collections.abc import Iterator, Sequence
from decimal import Decimal
from enum import IntEnum
from functools import lru_cache
from typing import Any

import msgspec

from agent.schema.nodes import Node, NodeKind
from agent.schema.types import Integer

# Far below the 4 MiB that most clients accept.
MESSAGE_BYTES = 1 << 20
SYNC_RESPONSE = b"\x18\x01"  # a whole SubscribeResponse

# The numbers of the length-delimited fields in gnmi.proto.
_ELEM_NAME, _ELEM_KEY = 1, 2
_MAP_KEY, _MAP_VALUE = 1, 2
_PATH_ORIGIN, _PATH_ELEM, _PATH_TARGET = 2, 3, 4
_UPDATE_PATH, _UPDATE_VAL = 1, 3
_NOTIFICATION_PREFIX, _NOTIFICATION_UPDATE, _NOTIFICATION_DELETE = 2, 4, 5
_STRING_VAL, _BYTES_VAL, _LEAFLIST_VAL, _JSON_VAL, _JSON_IETF_VAL = 1, 5, 8, 10, 11
_ARRAY_ELEMENT = 1
# The tags, with their wire types, of the others.
_RESPONSE_UPDATE_TAG, _TIMESTAMP_TAG, _ATOMIC_TRUE = b"\x0a", b"\x08", b"\x30\x01"
_INT_VAL_TAG, _UINT_VAL_TAG, _BOOL_VAL_TAG, _DOUBLE_VAL_TAG = b"\x10", b"\x18", b"\x20", b"\x71"

_BYTES = [bytes((value,)) for value in range(256)]


class Encoding(IntEnum):
    JSON = 0
    PROTO = 2
    JSON_IETF = 4


def varint(value: int) -> bytes:
    if 0 <= value < 0x80:
        return _BYTES[value]
    value &= 0xFFFF_FFFF_FFFF_FFFF
    if value < 1 << 14:
        return bytes((value & 0x7F | 0x80, value >> 7))
    return bytes((value & 0x7F | 0x80, value >> 7 & 0x7F | 0x80)) + _high_varint(value >> 14)


_high_varint = lru_cache(maxsize=256)(varint)  # timestamps, and labels in a row, share all but their low bits


def field(number: int, body: bytes) -> bytes:
    """A length-delimited field with a number below 16."""
    return _BYTES[number << 3 | 2] + varint(len(body)) + body


def element(name: str, keys: Sequence[tuple[str, bytes]] = ()) -> bytes:
    """One `elem` of a Path."""
    body = field(_ELEM_NAME, name.encode())
    for key, text in keys:
        body += field(_ELEM_KEY, field(_MAP_KEY, key.encode()) + field(_MAP_VALUE, text))
    return field(_PATH_ELEM, body)


def prefix(origin: str, target: str, elements: bytes) -> bytes:
    """The `prefix` of a Notification, or nothing if it would be empty."""
    body = field(_PATH_ORIGIN, origin.encode()) if origin else b""
    body += elements + (field(_PATH_TARGET, target.encode()) if target else b"")
    return field(_NOTIFICATION_PREFIX, body) if body else b""


def update(path: bytes, typed_value: bytes) -> bytes:
    return field(_NOTIFICATION_UPDATE, field(_UPDATE_PATH, path) + field(_UPDATE_VAL, typed_value))


def delete(path: bytes) -> bytes:
    return field(_NOTIFICATION_DELETE, path)


def notification(time_ns: int, prefix: bytes, changes: Sequence[bytes], *, atomic: bool = False) -> bytes:
    """A SubscribeResponse with these updates and deletes, or equally one `notification` of a GetResponse."""
    head = _TIMESTAMP_TAG + varint(time_ns) + prefix + (_ATOMIC_TRUE if atomic else b"")
    return b"".join([_RESPONSE_UPDATE_TAG, varint(len(head) + sum(map(len, changes))), head, *changes])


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
    return field(_JSON_VAL if encoding is Encoding.JSON else _JSON_IETF_VAL, msgspec.json.encode(value))


def json_update(path: bytes, value: object, encoding: Encoding) -> bytes:
    """`update` with `json_value`, but a large document is copied only once."""
    text = msgspec.json.encode(value)
    head = _field_head(_JSON_VAL if encoding is Encoding.JSON else _JSON_IETF_VAL, len(text))
    head = field(_UPDATE_PATH, path) + _field_head(_UPDATE_VAL, len(head) + len(text)) + head
    return _field_head(_NOTIFICATION_UPDATE, len(head) + len(text)) + head + text


def _field_head(number: int, length: int) -> bytes:
    return _BYTES[number << 3 | 2] + varint(length)


def leaf_value(node: Node, value: Any, encoding: Encoding) -> bytes:
    """The TypedValue of a leaf or leaf-list."""
    if encoding is not Encoding.PROTO:
        return json_value(json_of(node, value, encoding), encoding)
    if node.secret:
        return field(_STRING_VAL, node.placeholder.encode())
    if node.kind is NodeKind.LEAF_LIST:
        return field(_LEAFLIST_VAL, b"".join(field(_ARRAY_ELEMENT, _scalar(node, item)) for item in value))
    return _scalar(node, value)


def _scalar(node: Node, value: Any) -> bytes:
    if isinstance(value, str):
        return field(_STRING_VAL, value.encode())
    if isinstance(value, bool):
        return _BOOL_VAL_TAG + _BYTES[value]
    if isinstance(value, bytes):
        return field(_BYTES_VAL, value)
    base = node.type.of(value).base
    if base == "decimal64":
        return _DOUBLE_VAL_TAG + struct.pack("<d", value)
    return (_INT_VAL_TAG if base.startswith("int") else _UINT_VAL_TAG) + varint(value)
