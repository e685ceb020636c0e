"""Address prefix FECs as plain integers, so that a million of them fit and compare at C speed.

IPv4 is `length << 32 | address` and IPv6 is `(256 + length) << 128 | address`. The address takes the low
bits because those pick a dict's bucket.
"""

import socket
import struct
from array import array
from collections.abc import Iterator, Sequence
from itertools import chain, repeat

IPV6_BASE = 256 << 128  # every IPv6 FEC is at least this, and every IPv4 FEC is below it
IPV4_ARRAY = "L" if array("L").itemsize == 8 else "Q"  # the type code for IPv4 FECs; "L" converts twice as fast
_DECIMAL = list(map(str, range(256)))
_NARROW, _WIDE = 8, 18  # octets that hold any IPv4 FEC, and any FEC at all


def make(address: bytes, length: int) -> int:
    """The FEC of a packed 4- or 16-octet address, with its host bits cleared."""
    bits = 8 * len(address)
    if bits not in (32, 128) or not 0 <= length <= bits:
        raise ValueError(f"prefix length {length} does not fit a {bits}-bit address")
    network = int.from_bytes(address) >> (bits - length) << (bits - length)
    return length << 32 | network if bits == 32 else (256 + length) << 128 | network


def host(address: bytes) -> int:
    """The FEC of exactly one packed address."""
    return make(address, 8 * len(address))


def covering(fec: int, shortest: int = 0) -> Iterator[int]:
    """The FECs that contain a prefix, from itself to the one of `shortest` bits."""
    return map(make, repeat(address(fec)), range(length(fec), shortest - 1, -1))


def covers(outer: int, inner: int) -> bool:
    """Whether one prefix contains all of another."""
    bits = length(outer)
    return version(outer) == version(inner) and bits <= length(inner) and make(address(inner), bits) == outer


def version(fec: int) -> int:
    return 4 if fec < IPV6_BASE else 6


def by_version(run: Sequence[int]) -> Iterator[tuple[int, list[int]]]:
    """Split FECs by IP version."""
    if max(run) < IPV6_BASE:
        yield 4, list(run)
    elif min(run) >= IPV6_BASE:
        yield 6, list(run)
    else:
        yield 4, [fec for fec in run if fec < IPV6_BASE]
        yield 6, [fec for fec in run if fec >= IPV6_BASE]


def length(fec: int) -> int:
    return fec >> 32 if fec < IPV6_BASE else (fec >> 128) - 256


def address(fec: int) -> bytes:
    return (fec & 0xFFFF_FFFF).to_bytes(4) if fec < IPV6_BASE else fec.to_bytes(_WIDE)[2:]


def is_host(fec: int) -> bool:
    """Whether the prefix is a whole address."""
    return length(fec) == (32 if fec < IPV6_BASE else 128)


def parse(text: str) -> int:
    """The FEC of "10.0.0.0/8" or "2001:db8::/32"; a bare address is its host prefix."""
    host, slash, bits = text.partition("/")
    try:
        packed = socket.inet_pton(socket.AF_INET6 if ":" in host else socket.AF_INET, host)
        if slash and not (bits.isascii() and bits.isdigit()):
            raise ValueError
        return make(packed, int(bits) if slash else 8 * len(packed))
    except (OSError, ValueError):
        raise ValueError(f"{text!r} is not an IP prefix") from None


def to_text(fec: int) -> str:
    if fec < IPV6_BASE:
        return f"{socket.inet_ntoa((fec & 0xFFFF_FFFF).to_bytes(4))}/{fec >> 32}"
    return f"{socket.inet_ntop(socket.AF_INET6, address(fec))}/{length(fec)}"


def to_texts(fecs: Sequence[int]) -> list[str]:
    """`to_text` of each, and quicker if all are IPv4."""
    try:
        octets = struct.iter_unpack("3x5B", struct.pack(f"!{len(fecs)}Q", *fecs))
    except struct.error:
        return list(map(to_text, fecs))
    text = _DECIMAL
    return [f"{text[a]}.{text[b]}.{text[c]}.{text[d]}/{text[bits]}" for bits, a, b, c, d in octets]


def pack(fecs: Sequence[int]) -> bytes:
    """Many FECs as bytes: one octet that gives the width, then the FECs."""
    try:
        return bytes([_NARROW]) + array(IPV4_ARRAY, fecs).tobytes()
    except OverflowError:
        return bytes([_WIDE]) + b"".join(map(int.to_bytes, fecs, repeat(_WIDE)))


def unpack(data: bytes) -> list[int]:
    if data[0] == _NARROW:
        return array(IPV4_ARRAY, data[1:]).tolist()
    return list(map(int.from_bytes, chain.from_iterable(struct.iter_unpack(f"{_WIDE}s", data[1:]))))
