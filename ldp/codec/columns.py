"""Messages of one size as the rows of a table, so that a field is read or written for all of them at once."""

import sys
from array import array
from collections.abc import Iterator, Sequence


def gather(rows: bytes, size: int, offset: int, octets: int, width: int) -> bytearray:
    """Some octets of every row, with zeros before them up to `width`."""
    packed = bytearray(len(rows) // size * width)
    for octet in range(octets):
        packed[width - octets + octet :: width] = rows[offset + octet :: size]
    return packed


def scatter(rows: bytearray, size: int, offset: int, octets: int, packed: bytes, width: int, start: int) -> None:
    """Write some octets of every row. They come from `start` on in each `width` of `packed`."""
    for octet in range(octets):
        rows[offset + octet :: size] = packed[start + octet :: width]


def read_numbers(rows: bytes, size: int, offset: int, octets: int = 4) -> list[int]:
    """A field of every row."""
    return to_numbers(gather(rows, size, offset, octets, 4), "I")


def write_numbers(rows: bytearray, size: int, offset: int, numbers: Sequence[int], octets: int = 4) -> None:
    """Set a field of every row."""
    scatter(rows, size, offset, octets, big_endian("I", numbers), 4, 4 - octets)


def pieces(rows: bytearray, size: int, room: int) -> Iterator[bytes]:
    """The rows, in pieces of at most `room` octets."""
    whole, step = bytes(rows), room - room % size
    return (whole[at : at + step] for at in range(0, len(whole), step))


def to_numbers(packed: bytes | bytearray, code: str) -> list[int]:
    """The inverse of `big_endian`."""
    numbers = array(code, packed)
    if sys.byteorder == "little":
        numbers.byteswap()
    return numbers.tolist()


def big_endian(code: str, numbers: Sequence[int]) -> bytes:
    """Numbers in network order, each as wide as this type code of `array` says."""
    packed = array(code, numbers)
    if sys.byteorder == "little":
        packed.byteswap()
    return packed.tobytes()
