"""Sets of labels as inclusive ranges."""

from bisect import bisect_right
from collections.abc import Iterable, Iterator, Sequence
from itertools import chain
from operator import itemgetter

LabelRange = tuple[int, int]  # the first and the last


def merged(ranges: Iterable[LabelRange]) -> tuple[LabelRange, ...]:
    """The same labels in as few ranges as possible, sorted."""
    result: list[LabelRange] = []
    for first, last in sorted(ranges):
        if result and first <= result[-1][1] + 1:
            result[-1] = result[-1][0], max(last, result[-1][1])
        else:
            result.append((first, last))
    return tuple(result)


def without(ranges: Iterable[LabelRange], holes: Iterable[LabelRange]) -> tuple[LabelRange, ...]:
    """The parts of each range that lie in none of the holes."""
    holes, parts = merged(holes), []
    for first, last in ranges:
        for hole_first, hole_last in holes:
            if hole_first <= last and first <= hole_last:
                parts.append((first, hole_first - 1))
                first = hole_last + 1
        parts.append((first, last))
    return tuple((first, last) for first, last in parts if first <= last)


def within(ranges: Sequence[LabelRange], bounds: Iterable[LabelRange]) -> tuple[LabelRange, ...]:
    """The parts of each range that lie in one of the bounds."""
    return without(ranges, without(ranges, bounds))


def contains(ranges: Sequence[LabelRange], first: int, last: int | None = None) -> bool:
    """Whether one of these sorted ranges has a label, or all of a range."""
    at = bisect_right(ranges, first, key=itemgetter(0))
    return at > 0 and (first if last is None else last) <= ranges[at - 1][1]


def labels(ranges: Iterable[LabelRange]) -> Iterator[int]:
    """Each label of the ranges."""
    return chain.from_iterable(range(first, last + 1) for first, last in ranges)


def size(ranges: Iterable[LabelRange]) -> int:
    return sum(last + 1 - first for first, last in ranges)


def to_text(first: int, last: int) -> str:
    return str(first) if first == last else f"{first}-{last}"
