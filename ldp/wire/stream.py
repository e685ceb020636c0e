"""Cuts a session's byte stream into messages. Address and label messages stay together in runs, undecoded."""

import struct
from collections.abc import Iterator
from typing import NamedTuple

from ldp.codec.codes import DEFAULT_MAX_PDU_LENGTH, VERSION, DecodeError, MessageType, Status
from ldp.codec.framing import MIN_PDU_LENGTH, PDU_HEADER, LdpId, Message, decode_message, decode_pdu_header

LABEL_TYPES = frozenset(int(kind) for kind in MessageType if kind >= MessageType.ADDRESS)

_HEADER = PDU_HEADER.size
_TYPE_AND_LENGTH = struct.Struct("!HH").unpack_from
_WORTHWHILE = 8  # Fewer repeats than this are quicker to walk.


class Run(NamedTuple):
    """Whole address and label messages, back to back."""

    data: bytes
    counts: dict[int, int]


class Stream:
    def __init__(self, peer: LdpId) -> None:
        self.max_pdu_length = DEFAULT_MAX_PDU_LENGTH
        self._peer = peer
        self._sender = peer.encode()
        self._rest = b""
        self._parts: list[bytes] = []
        self._counts: dict[int, int] = {}

    def feed(self, data: bytes) -> Iterator[Run | Message]:
        """The contents of the PDUs that `data` completes, in order. After a DecodeError the stream is useless."""
        data = self._rest + data
        size, start = len(data), 0
        parts, counts = self._parts, self._counts
        while start + _HEADER <= size:
            version, length, sender = PDU_HEADER.unpack_from(data, start)
            if version != VERSION or sender != self._sender or not MIN_PDU_LENGTH <= length <= self.max_pdu_length:
                stranger, _ = decode_pdu_header(data, start, self.max_pdu_length)
                raise DecodeError(Status.BAD_LDP_IDENTIFIER, f"a PDU from {stranger}, not from {self._peer}")
            end = start + 4 + length
            if end > size:
                break
            at = first = start + _HEADER
            kind, step = _TYPE_AND_LENGTH(data, at)
            step += 4
            if kind in LABEL_TYPES and step >= 8:
                if at + step < end:  # Most messages of a full PDU are alike.
                    alike = _repeats(data, at, end, step, 4)
                elif at + step == end and (alike := _repeats(data, start, size, end - start, _HEADER + 4)):
                    # So are PDUs of one message each, in which some routers withdraw.
                    end = start + alike * (end - start)
                    parts.append(_without_headers(data[start:end], _HEADER + step))
                    first, at = end, end - alike * step
                else:
                    alike = 0
                if alike:
                    counts[kind] = counts.get(kind, 0) + alike
                    at += alike * step
            while at < end:
                kind, step = _TYPE_AND_LENGTH(data, at) if at + 4 <= end else (0, 0)
                if kind in LABEL_TYPES and 4 <= step <= end - at - 4:
                    counts[kind] = counts.get(kind, 0) + 1
                    at += step + 4
                    continue
                parts.append(data[first:at])
                message, used = decode_message(data[at : min(end, at + max(step + 4, 8))])
                yield from self._flush()
                yield message
                at = first = at + used
            parts.append(data[first:end])
            start = end
        self._rest = data[start:]
        yield from self._flush()

    def _flush(self) -> list[Run]:
        runs = [Run(b"".join(self._parts), self._counts.copy())] if self._counts else []
        self._parts.clear()
        self._counts.clear()
        return runs


def _repeats(data: bytes, start: int, end: int, stride: int, width: int) -> int:
    """How many records of `stride` bytes in a row begin with the same `width` bytes; 0 if only a few do.

    It compares a column of bytes at a time, which is some ten times as fast as visiting each record.
    """
    probe = start + (_WORTHWHILE - 1) * stride
    if probe + stride > end or data[start : start + width] != data[probe : probe + width]:
        return 0
    count = min((end - start) // stride, 512)  # The cap keeps input that changes shape often from being quadratic.
    for offset in range(start, start + width):
        column = data[offset : start + count * stride : stride]
        count -= len(column.lstrip(column[:1]))
    return count


def _without_headers(pdus: bytes, stride: int) -> bytes:
    bodies = bytearray(pdus)
    for removed in range(_HEADER):
        del bodies[:: stride - removed]
    return bytes(bodies)
