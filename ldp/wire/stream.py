"""Cuts a session's byte stream into messages. Address and label messages stay together in runs, undecoded."""

import re
from collections import Counter
from collections.abc import Iterator, Mapping
from functools import cache
from typing import NamedTuple

from ldp.codec.codes import DEFAULT_MAX_PDU_LENGTH, DecodeError, MessageType, Status
from ldp.codec.framing import PDU_HEADER, LdpId, Message, decode_message, decode_pdu_header

LABEL_TYPES = frozenset(int(kind) for kind in MessageType if kind >= MessageType.ADDRESS)

_HEADER = PDU_HEADER.size
_BOTH_HEADERS = _HEADER + 4  # Up to the first message's type and length.
_SHORT = range(8, 64)  # The message lengths that the fast paths cover: a prefix and its label, with room to spare.


class Run(NamedTuple):
    """Whole address and label messages, back to back."""

    data: bytes
    counts: Mapping[int, int]


class Stream:
    """Reassembles and checks the PDUs that one peer sends."""

    def __init__(self, peer: LdpId) -> None:
        self.max_pdu_length = DEFAULT_MAX_PDU_LENGTH
        self._peer = peer
        self._rest = b""
        self._parts: list[bytes] = []  # The run so far.
        self._counts: Counter[int] = Counter()
        # The sizes of the good PDUs of one short label message seen so far, by its type and then by both headers.
        self._single_message_sizes: dict[int, dict[bytes, int]] = {kind: {} for kind in LABEL_TYPES}

    def feed(self, data: bytes) -> Iterator[Run | Message]:
        """The contents of the PDUs that `data` completes, in order. After a DecodeError the stream is useless."""
        data, start = self._rest + data, 0
        while (start := self._take_single_message_pdus(data, start)) + _HEADER <= len(data):
            sender, end = decode_pdu_header(data, start, self.max_pdu_length)
            if sender != self._peer:
                raise DecodeError(Status.BAD_LDP_IDENTIFIER, f"a PDU from {sender}, not from {self._peer}")
            if end > len(data):
                break
            body = data[start + _HEADER : end]
            count = self._take_same_type_messages(body)
            if count == 1:
                self._single_message_sizes[int.from_bytes(body[:2])][data[start : start + _BOTH_HEADERS]] = end - start
            elif count == 0:
                yield from self._take_mixed_messages(body)
            start = end
        self._rest = data[start:]
        yield from self._finish_run()

    def _take_mixed_messages(self, body: bytes) -> Iterator[Run | Message]:
        """The general path: decode each message header of a PDU."""
        start = 0
        while start < len(body):
            message, end = decode_message(body, start)
            if message.type in LABEL_TYPES and not message.flags:
                self._parts.append(body[start:end])
                self._counts[message.type] += 1
            else:
                yield from self._finish_run()
                yield message
            start = end

    def _take_same_type_messages(self, body: bytes) -> int:
        """Fast path: a PDU of short label messages of one type. Returns how many it took: all of them, or none."""
        kind = int.from_bytes(body[:2])
        if kind not in LABEL_TYPES:
            return 0
        count, end = _identical_start(body)
        if end < len(body):
            if not (count and body.startswith(body[:2], end)):
                return 0
            unmatched, count = _short_message(kind).subn(b"", body)
            if unmatched:
                return 0
        self._parts.append(body)
        self._counts[kind] += count
        return count

    def _take_single_message_pdus(self, data: bytes, start: int) -> int:
        """Fast path: PDUs of one message each, of one type, whose headers passed before. Returns where they end."""
        kind = int.from_bytes(data[start + _HEADER : start + _HEADER + 2])
        size_of, last = self._single_message_sizes.get(kind, {}).get, len(data)
        size, messages = size_of(data[start : start + _BOTH_HEADERS]), []
        while size and (end := start + size) <= last:
            messages.append(data[start + _HEADER : end])
            start, size = end, size_of(data[end : end + _BOTH_HEADERS])
        if messages:
            self._parts += messages
            self._counts[kind] += len(messages)
        return start

    def _finish_run(self) -> Iterator[Run]:
        if self._parts:
            run, self._parts, self._counts = Run(b"".join(self._parts), self._counts), [], Counter()
            yield run


def _identical_start(body: bytes) -> tuple[int, int]:
    """How many whole messages at the start have the first one's type and short length, and where they end."""
    length = int.from_bytes(body[2:4])
    if length not in _SHORT:
        return 0, 0
    size = length + 4
    count = len(body) // size
    for at in range(4):  # A column of octets at a time.
        if (column := body[at : count * size : size]).count(body[at]) < count:
            count -= len(column.lstrip(body[at : at + 1]))
    return count, count * size


@cache
def _short_message(kind: int) -> re.Pattern[bytes]:
    """Matches one whole message, so that the regular expression engine does the walking."""
    lengths = b"|".join(rb"\x%02x.{%d}" % (length, length) for length in _SHORT)
    return re.compile(re.escape(kind.to_bytes(2)) + rb"\x00(?:" + lengths + b")", re.DOTALL)
