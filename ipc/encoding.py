"""Values as bytes, for the links between processes."""

from functools import cache
from typing import Any

import msgspec

_MSGPACK, _JSON = b"m", b"j"


def encode(value: object) -> bytes:
    """One octet that names the format, then the value in it."""
    try:
        return _MSGPACK + msgspec.msgpack.encode(value)
    except OverflowError:  # MessagePack's integers end at 64 bits, and an IPv6 FEC is wider
        return _JSON + msgspec.json.encode(value)


def decode(data: bytes, value_type: Any) -> Any:
    return _decoder(data[:1], value_type).decode(memoryview(data)[1:])


@cache
def _decoder(form: bytes, value_type: Any) -> Any:
    return (msgspec.msgpack if form == _MSGPACK else msgspec.json).Decoder(value_type)
