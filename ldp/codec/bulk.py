"""Fast paths for the messages that come by the hundred thousand: one prefix, one generic label and nothing else.

They are tested against `ldp.codec.labels`, which handles whatever they leave, every error included.
"""

import struct
import sys
from array import array
from bisect import bisect_left
from collections.abc import Callable, Iterator, Sequence
from functools import cache
from itertools import chain, repeat
from typing import Any

from forwarding.api import FIRST_LABEL, LAST_LABEL
from ipc import fec as fecs
from ldp.codec.addresses import ADDRESS_OCTETS, VERSIONS
from ldp.codec.codes import MessageType, TlvType
from ldp.codec.labels import NULL_LABELS, LabelMessage

BULK_TYPES = frozenset({MessageType.LABEL_MAPPING, MessageType.LABEL_WITHDRAW, MessageType.LABEL_RELEASE})

# Offsets in such a message.
_ID, _FAMILY, _LENGTH, _PREFIX = 4, 14, 15, 16
_LABEL_TLV = (TlvType.GENERIC_LABEL << 16 | 4) << 32
_RESERVED = frozenset(range(FIRST_LABEL)) - NULL_LABELS
_SHORTEST_RUN = 32  # Of host prefixes, for reading them by the octet to pay.

_Layout = tuple[Callable[[bytes, int], tuple[Any, ...]], int, int, int, int, int, int]


@cache
def _layouts(kind: int, version: int) -> list[_Layout]:
    """By prefix length: how to unpack a message, what its two fixed parts must be, and how to make its FEC."""
    layouts: list[_Layout] = []
    bits = 8 * ADDRESS_OCTETS[version]
    for length in range(bits + 1):
        base = fecs.make(bytes(bits // 8), length)
        sample = LabelMessage(kind, (base,), FIRST_LABEL).encode()
        octets = (length + 7) // 8
        unpack = struct.Struct(f"!I4xQ{octets}sQ").unpack_from
        header, element, _, _ = unpack(sample, 0)
        layouts.append((unpack, header, element, len(sample), 8 * octets - length, bits - length, base))
    return layouts


def decode_run(data: bytes, at: int, found: list[int], labels: list[int]) -> int:
    """Append the FECs and labels of the plain messages of one type and family from `at` on; return where they end."""
    kind = int.from_bytes(data[at : at + 2])
    version = VERSIONS.get(int.from_bytes(data[at + _FAMILY : at + _LENGTH]))
    if kind not in BULK_TYPES or version is None:
        return at
    layouts, from_bytes = _layouts(kind, version), int.from_bytes
    at = _decode_hosts(data, at, kind, version, found, labels)
    try:
        while True:
            unpack, wanted_header, wanted_element, size, padding, host_bits, base = layouts[data[at + _LENGTH]]
            header, element, prefix, label = unpack(data, at)
            label -= _LABEL_TLV
            if header != wanted_header or element != wanted_element:
                return at
            if not FIRST_LABEL <= label <= LAST_LABEL and label not in NULL_LABELS:
                return at
            found.append((from_bytes(prefix) >> padding << host_bits if host_bits else from_bytes(prefix)) | base)
            labels.append(label)
            at += size
    except (IndexError, struct.error):  # The end of the data, or a length that no prefix has.
        return at


def _decode_hosts(data: bytes, at: int, kind: int, version: int, found: list[int], labels: list[int]) -> int:
    """`decode_run` for host prefixes. Their messages have one size, so each octet is read for all at once."""
    sample, octets = _host_message(kind, version), ADDRESS_OCTETS[version]
    size, label_at = len(sample), _PREFIX + octets + 4
    if not data.startswith(sample[_ID + 4 : _PREFIX], at + _SHORTEST_RUN * size + _ID + 4):
        return at
    count = (len(data) - at) // size
    for octet in (*range(_ID), *range(_ID + 4, _PREFIX), *range(label_at - 4, label_at + 1)):
        column = data[at + octet : at + count * size : size]
        count -= len(column.lstrip(sample[octet : octet + 1]))
    run = data[at : at + count * size]
    values = _read_field(run, size, label_at, 4, "I")
    if not values or max(values) > LAST_LABEL or not _RESERVED.isdisjoint(values):
        return at
    if version == 4:  # The length and the address, read as one number, are the FEC.
        found += _read_field(run, size, _LENGTH, 5, "Q")
    else:
        numbers = map(int.from_bytes, chain.from_iterable(struct.iter_unpack(f"{_LENGTH}x17s8x", run)))
        found += map(fecs.IPV6_BASE.__or__, numbers)
    labels += values
    return at + len(run)


@cache
def _host_message(kind: int, version: int) -> bytes:
    octets = ADDRESS_OCTETS[version]
    return LabelMessage(kind, (fecs.make(bytes(octets), 8 * octets),), 0).encode()


def _read_field(run: bytes, size: int, offset: int, octets: int, code: str) -> list[int]:
    """The number at one offset of every message."""
    numbers = array(code)
    width = numbers.itemsize
    packed = bytearray(len(run) // size * width)
    for octet in range(octets):
        packed[width - octets + octet :: width] = run[offset + octet :: size]
    numbers.frombytes(packed)
    if sys.byteorder == "little":
        numbers.byteswap()
    return numbers.tolist()


def encode_run(
    kind: int, run: Sequence[int], labels: Sequence[int], first_id: int, room: int, request_id: int | None = None
) -> Iterator[bytes]:
    """One message per FEC, with consecutive IDs and in any order, in pieces of at most `room` octets.

    Messages with one prefix length differ only in a few octets, and each of those is filled in for all at once.
    """
    for group, group_labels in _by_length(run, labels):
        template = LabelMessage(kind, (group[0],), 0, request_id).encode()
        size, octets = len(template), (fecs.length(group[0]) + 7) // 8
        messages = bytearray(template) * len(group)
        if fecs.version(group[0]) == 4:
            prefixes, width, skip = _big_endian("Q", group), 8, 4
        else:
            prefixes, width, skip = b"".join(map(int.to_bytes, group, repeat(18))), 18, 2
        ids, values = _big_endian("I", range(first_id, first_id + len(group))), _big_endian("I", group_labels)
        for octet in range(octets):
            messages[_PREFIX + octet :: size] = prefixes[skip + octet :: width]
        for octet in range(4):
            messages[_ID + octet :: size] = ids[octet::4]
            messages[_PREFIX + octets + 4 + octet :: size] = values[octet::4]
        first_id += len(group)
        whole, step = bytes(messages), room - room % size
        for at in range(0, len(whole), step):
            yield whole[at : at + step]


def _by_length(run: Sequence[int], labels: Sequence[int]) -> Iterator[tuple[Sequence[int], Sequence[int]]]:
    """Group FECs and their labels by family and prefix length."""
    if not run:
        return
    if max(run) < _next_length(min(run)):
        yield run, labels
        return
    order = sorted(range(len(run)), key=run.__getitem__)  # A FEC's high bits are its family and length.
    run, labels = list(map(run.__getitem__, order)), list(map(labels.__getitem__, order))
    start = 0
    while start < len(run):
        end = bisect_left(run, _next_length(run[start]), start)
        yield run[start:end], labels[start:end]
        start = end


def _next_length(fec: int) -> int:
    """The first number above all FECs of this one's family and length."""
    bits = 8 * ADDRESS_OCTETS[fecs.version(fec)]
    return (fec >> bits) + 1 << bits


def _big_endian(code: str, numbers: Sequence[int]) -> bytes:
    packed = array(code, numbers)
    if sys.byteorder == "little":
        packed.byteswap()
    return packed.tobytes()
