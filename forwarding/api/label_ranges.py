"""Sets of labels as inclusive ranges."""

from collections.abc import Iterable, Sequence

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


def contains(ranges: Iterable[LabelRange], label: int) -> bool:
    return any(first <= label <= last for first, last in ranges)


def to_text(first: int, last: int) -> str:
    return str(first) if first == last else f"{first}-{last}"
