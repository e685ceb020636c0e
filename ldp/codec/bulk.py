"""Fast paths for the messages that come by the hundred thousand: one prefix, one generic label and nothing else.

They are tested against `ldp.codec.labels`, which handles whatever they leave, every error included.
"""

import struct
from collections.abc import Callable, Iterable, Iterator, Sequence
from functools import cache
from itertools import chain, compress, repeat
from itertools import count as counter
from typing import Any

from forwarding.api import FIRST_LABEL, LAST_LABEL
from ipc import fec as fecs
from ldp.codec import columns
from ldp.codec.addresses import ADDRESS_OCTETS, VERSIONS
from ldp.codec.codes import MessageType, TlvType
from ldp.codec.labels import NULL_LABELS, LabelMessage

BULK_TYPES = frozenset({MessageType.LABEL_MAPPING, MessageType.LABEL_WITHDRAW, MessageType.LABEL_RELEASE})

# Offsets in such a message.
_ID, _FAMILY, _LENGTH, _PREFIX = 4, 14, 15, 16
_LABEL_TLV = (TlvType.GENERIC_LABEL << 16 | 4) << 32
_LABEL_TLV_HEADER = (_LABEL_TLV >> 32).to_bytes(4)
_SECOND_LABEL_OCTETS = bytes(range((LAST_LABEL >> 16) + 1))
_FEC_OCTETS = {4: 8, 6: 18}  # By IP version: of a FEC as a big-endian number.
_PREFIX_OCTETS = bytes((length + 7) // 8 for length in range(256))
_RESERVED = frozenset(range(FIRST_LABEL)) - NULL_LABELS
_SHORTEST_RUN = 32  # For reading messages by the octet to pay.
_WINDOW = 1 << 16  # Octets that are cut into messages at once. What follows the end of a run is cut in vain.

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
        for count in counter(1):
            if count % _SHORTEST_RUN == 0:
                at = _decode_any_lengths(data, at, kind, version, found, labels)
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
        pass
    return at


def _decode_hosts(data: bytes, at: int, kind: int, version: int, found: list[int], labels: list[int]) -> int:
    """`decode_run` for host prefixes. Their messages have one size, so each octet is read for all at once."""
    sample, octets = _host_message(kind, version), ADDRESS_OCTETS[version]
    size, label_at = len(sample), _PREFIX + octets + 4
    if not data.startswith(sample[_ID + 4 : _PREFIX], at + _SHORTEST_RUN * size + _ID + 4):
        return at
    count = (len(data) - at) // size
    for octet in (*range(_ID), *range(_ID + 4, _PREFIX), *range(label_at - 4, label_at + 1)):
        count = _common_length(data[at + octet : at + count * size : size], sample[octet : octet + 1] * count)
    run = data[at : at + count * size]
    if not (values := _read_labels(run, size, label_at)):
        return at
    found += _to_fecs(_read_prefixes(run, size, _LENGTH, version), version)
    labels += values
    return at + len(run)


def _decode_any_lengths(data: bytes, at: int, kind: int, version: int, found: list[int], labels: list[int]) -> int:
    """`decode_run` for prefixes of mixed lengths, which may stop early.

    The data is split at each Label TLV's header and the pieces are padded to one size, so that each octet is again read
    for all at once. A piece holds the previous message's label and then a message up to its prefix. The same four
    octets inside a message make a piece of the wrong size, where this stops.
    """
    pieces = (bytes(4) + data[at : at + _WINDOW]).split(_LABEL_TLV_HEADER)
    pieces[-1] = pieces[-1][:4]
    try:
        sizes = bytes(map(len, pieces))
    except ValueError:  # A long stretch of other messages.
        return at
    width, count = 4 + _PREFIX + ADDRESS_OCTETS[version], len(pieces) - 1
    rows = b"".join(map(bytes.ljust, pieces, repeat(width)))
    lengths = rows[4 + _LENGTH : count * width : width]
    too_long, size_by_length, octets_by_length, masks = _tables(kind, version)
    count = _common_length(sizes, lengths.translate(size_by_length))
    count = _common_length(bytes(count), lengths.translate(too_long))
    for octet, by_length in octets_by_length.items():
        count = _common_length(rows[4 + octet : count * width : width], lengths.translate(by_length))
    if sizes[count] < 4:  # The last label is cut off, or was split.
        count -= 1
    if not (values := _read_labels(rows[width : (count + 1) * width], width, 0)):
        return at
    padded = _read_prefixes(rows[: count * width], width, 4 + _LENGTH, version)
    mask = b"".join(map(masks.__getitem__, lengths[:count]))
    found += _to_fecs((int.from_bytes(padded) & int.from_bytes(mask)).to_bytes(len(padded)), version)
    labels += values
    return at + sum(sizes[:count]) + count * len(_LABEL_TLV_HEADER)


@cache
def _tables(kind: int, version: int) -> tuple[bytes, bytes, dict[int, bytes], list[bytes]]:
    """By prefix length: 1 if it is too long, the size of a piece, each fixed octet, and the mask for the host bits."""
    bits = 8 * ADDRESS_OCTETS[version]
    samples = [LabelMessage(kind, (fecs.make(bytes(bits // 8), length),), 0).encode() for length in range(bits + 1)]
    sizes = bytes(len(sample) - len(_LABEL_TLV_HEADER) for sample in samples).ljust(256)
    fixed = (*range(_ID), *range(_ID + 4, _LENGTH))
    octets = {octet: bytes(sample[octet] for sample in samples).ljust(256) for octet in fixed}
    width = _FEC_OCTETS[version]
    masks = [((1 << 8 * width) - (1 << bits - length)).to_bytes(width) for length in range(bits + 1)]
    return bytes(bits + 1).ljust(256, b"\1"), sizes, octets, masks


def _common_length(one: bytes, other: bytes) -> int:
    """How many octets at the start of both are equal."""
    size = min(len(one), len(other))
    if one.startswith(other):
        return size
    return size - ((int.from_bytes(one[:size]) ^ int.from_bytes(other[:size])).bit_length() + 7) // 8


@cache
def _host_message(kind: int, version: int) -> bytes:
    octets = ADDRESS_OCTETS[version]
    return LabelMessage(kind, (fecs.make(bytes(octets), 8 * octets),), 0).encode()


def _read_labels(run: bytes, size: int, offset: int) -> list[int]:
    """The label at one offset of every message; none if any is invalid."""
    if run[offset::size].translate(None, b"\0") or run[offset + 1 :: size].translate(None, _SECOND_LABEL_OCTETS):
        return []
    labels = columns.read_numbers(run, size, offset)
    return labels if _RESERVED.isdisjoint(labels) else []


def _read_prefixes(run: bytes, size: int, offset: int, version: int) -> bytes:
    """The length and address of every message. Read as one number, they are the FEC."""
    packed = columns.gather(run, size, offset, 1 + ADDRESS_OCTETS[version], _FEC_OCTETS[version])
    if version == 6:
        packed[:: _FEC_OCTETS[6]] = fecs.IPV6_BASE.to_bytes(_FEC_OCTETS[6])[:1] * (len(run) // size)
    return bytes(packed)


def _to_fecs(packed: bytes, version: int) -> Iterable[int]:
    if version == 4:
        return columns.to_numbers(packed, fecs.IPV4_ARRAY)
    return map(int.from_bytes, chain.from_iterable(struct.iter_unpack(f"{_FEC_OCTETS[6]}s", packed)))


def encode_run(
    kind: int, run: Sequence[int], labels: Sequence[int], first_id: int, room: int, request_id: int | None = None
) -> Iterator[bytes]:
    """One message per FEC, with consecutive IDs and in any order, in pieces of at most `room` octets.

    Messages of one size differ only in a few octets, and each of those is filled in for all at once.
    """
    for group, group_labels, prefixes in _by_size(run, labels):
        template, version = LabelMessage(kind, (group[0],), 0, request_id).encode(), fecs.version(group[0])
        size, octets = len(template), _PREFIX_OCTETS[fecs.length(group[0])]
        width = _FEC_OCTETS[version]
        messages = bytearray(template) * len(group)
        columns.write_numbers(messages, size, _ID, range(first_id, first_id + len(group)))
        columns.scatter(messages, size, _LENGTH, 1 + octets, prefixes, width, width - ADDRESS_OCTETS[version] - 1)
        columns.write_numbers(messages, size, _PREFIX + octets + 4, group_labels)
        first_id += len(group)
        yield from columns.pieces(messages, size, room)


def _by_size(run: Sequence[int], labels: Sequence[int]) -> Iterator[tuple[Sequence[int], Sequence[int], bytes]]:
    """Group FECs and their labels by family and size of message. Each group's FECs also come packed."""
    packed, width = _pack_fecs(run)
    if width == _FEC_OCTETS[4]:
        kinds = packed[width - ADDRESS_OCTETS[4] - 1 :: width].translate(_PREFIX_OCTETS)
    elif 0 in (families := packed[::width]):
        kinds = families
    else:
        kinds = packed[1::width].translate(_PREFIX_OCTETS)
    if run and kinds.count(kinds[0]) == len(kinds):
        yield run, labels, packed
        return
    for kind in sorted(set(kinds)):
        mask = kinds.translate(bytes(kind) + b"\1" + bytes(0xFF - kind))
        yield from _by_size(list(compress(run, mask)), list(compress(labels, mask)))


def _pack_fecs(run: Sequence[int]) -> tuple[bytes, int]:
    """FECs as big-endian numbers, and the octets of each: those of IPv6 if any needs them."""
    try:
        return columns.big_endian(fecs.IPV4_ARRAY, run), _FEC_OCTETS[4]
    except OverflowError:
        return b"".join(map(int.to_bytes, run, repeat(_FEC_OCTETS[6]))), _FEC_OCTETS[6]
