"""The frames on a link's socket: a header, then the payload."""

import struct
from enum import IntEnum
from typing import NamedTuple

_HEADER = struct.Struct("=IBI")  # payload length, kind, call ID


class Kind(IntEnum):
    SNAPSHOT_START = 1  # with the small tables, whole
    ROWS = 2
    CELLS = 3
    SNAPSHOT_END = 4
    MESSAGE = 5
    CALL = 6
    REPLY = 7
    REFUSAL = 8


class Frame(NamedTuple):
    kind: int
    payload: bytes = b""
    call_id: int = 0

    def encode(self) -> bytes:
        return _HEADER.pack(len(self.payload), self.kind, self.call_id) + self.payload


def take_frame(buffer: bytearray) -> Frame | None:
    """Remove the first frame from the buffer and return it, if all of it has arrived."""
    if len(buffer) < _HEADER.size:
        return None
    length, kind, call_id = _HEADER.unpack_from(buffer)
    end = _HEADER.size + length
    if len(buffer) < end:
        return None
    payload = bytes(memoryview(buffer)[_HEADER.size : end])
    del buffer[:end]
    return Frame(kind, payload, call_id)
