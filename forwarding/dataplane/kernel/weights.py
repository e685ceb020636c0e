"""Unequal shares in the kernel's routes. An IP route has weights, but a label route can only repeat a next hop."""

import math
from collections import Counter
from collections.abc import Sequence

from msgspec.structs import replace

from forwarding.dataplane import Path

_LARGEST_IP_WEIGHT = 256
_MOST_LABEL_HOPS = 32  # of 16 labels each, in the 4096 octets that a label route may take


def for_ip_route(paths: Sequence[Path]) -> Sequence[Path]:
    """The paths with weights that an IP route accepts."""
    largest = max(path.weight for path in paths)
    if largest <= _LARGEST_IP_WEIGHT:
        return paths
    return [replace(path, weight=max(1, round(path.weight * _LARGEST_IP_WEIGHT / largest))) for path in paths]


def for_label_route(paths: Sequence[Path], labels: Sequence[Sequence[int]]) -> tuple[list[Path], list[Sequence[int]]]:
    """Each path, and its column of labels if there are any, as many times as its weight asks."""
    divisor = math.gcd(*(path.weight for path in paths))
    shares = [path.weight // divisor for path in paths]
    counts = shares
    if sum(shares) > _MOST_LABEL_HOPS:
        counts = [1] * len(paths)
        for _ in range(_MOST_LABEL_HOPS - len(paths)):
            counts[max(range(len(paths)), key=lambda at: shares[at] / (counts[at] + 0.5))] += 1
    order = [at for at, count in enumerate(counts) for _ in range(count)]
    return [replace(paths[at], weight=1) for at in order], [labels[at] for at in order] if labels else []


def merge_repeats(paths: Sequence[Path]) -> tuple[Path, ...]:
    """The inverse of `for_label_route`."""
    return tuple(replace(path, weight=path.weight * count) for path, count in Counter(paths).items())
