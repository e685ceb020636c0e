"""The counters of the fast path, which fast_path.h describes."""

from array import array
from collections.abc import Iterator, Mapping, Sequence
from itertools import compress

from forwarding.dataplane import Counters
from forwarding.dataplane.bpf.libbpf import Map
from forwarding.dataplane.bpf.maps.layout import U32

TALLIES = 8192
_FEW = 64  # labels, up to which their owners are read one by one


class Tallies:
    """Reads, clears and frees the tallies of labels. Any thread may read."""

    def __init__(self, maps: Mapping[str, Map]) -> None:
        self._tallies, self._owners = maps["tallies"], maps["tally_owners"]

    def read(self, labels: Sequence[int] | None) -> Iterator[tuple[int, Counters]]:
        """What these labels, or all, have counted on all CPUs."""
        owners = self._owners_among(labels)
        if len(owners) <= _FEW:
            words = {label: array("Q", self._tallies.get(_slot(label)) or b"") for label in owners}
        else:
            joined = array("Q", b"".join(values for _, values in self._tallies.batches()))
            size = len(joined) // TALLIES
            words = {label: joined[(at := label % TALLIES * size) : at + size] for label in owners}
        return ((label, Counters(sum(its[::2]), sum(its[1::2]))) for label, its in words.items() if any(its))

    def clear(self, labels: Sequence[int], *, free: bool) -> None:
        """Start at zero. With `free`, for labels that have lost their entries, let other labels have the tallies."""
        slots = b"".join(map(_slot, owners := self._owners_among(labels)))
        self._tallies.set_many(slots, bytes(self._tallies.value_size * len(owners)))
        if free:
            self._owners.set_many(slots, bytes(len(slots)))

    def _owners_among(self, labels: Sequence[int] | None) -> list[int]:
        if labels is not None and len(labels) <= _FEW:
            return list(compress(labels, (self._owners.get(_slot(label)) == U32.pack(label) for label in labels)))
        owners = set(array("I", b"".join(values for _, values in self._owners.batches()))) - {0}
        return list(owners if labels is None else owners.intersection(labels))


def _slot(label: int) -> bytes:
    return U32.pack(label % TALLIES)
