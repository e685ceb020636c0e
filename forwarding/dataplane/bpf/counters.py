"""The packets and octets that the programs have counted for each entry."""

from collections.abc import Sequence
from typing import NamedTuple

from forwarding.dataplane import Counters, Kind
from forwarding.dataplane.bpf import layout, libbpf

_MAX_LOOKUPS = 1024  # up to so many counters are quicker to look up one by one than to find by reading all


class _CpuCounter(NamedTuple):
    entry: int  # the label or FEC
    key: bytes
    value: bytes


class CounterMap:
    """Reads and clears the `counters` map, in which each CPU adds its own counter for an entry at its first packet."""

    def __init__(self, counters: libbpf.Map) -> None:
        self._map = counters

    def read(self, kind: Kind, keys: Sequence[int] | None) -> dict[int, Counters]:
        """The sums over all CPUs, for these entries or all."""
        totals: dict[int, Counters] = {}
        for entry, _, value in self._find(kind, keys):
            (packets, octets), so_far = layout.COUNTER.unpack(value), totals.get(entry, Counters())
            totals[entry] = Counters(so_far.packets + packets, so_far.octets + octets)
        return totals

    def clear(self, kind: Kind, keys: Sequence[int]) -> None:
        self._map.discard_many(b"".join(counter.key for counter in self._find(kind, keys)))

    def _find(self, kind: Kind, entries: Sequence[int] | None) -> list[_CpuCounter]:
        cpus = range(libbpf.possible_cpus())
        if entries is not None and len(entries) * len(cpus) <= _MAX_LOOKUPS:
            keys = ((entry, layout.counter_key(kind, entry, cpu)) for entry in entries for cpu in cpus)
            return [_CpuCounter(entry, key, value) for entry, key in keys if (value := self._map.get(key))]
        named = ((layout.unpack_counter_key(key), key, value) for key, value in self._map.items())
        found = [_CpuCounter(entry, key, value) for (its_kind, entry), key, value in named if its_kind == kind]
        if entries is None:
            return found
        wanted = {counter.entry for counter in found}.intersection(entries)
        return [counter for counter in found if counter.entry in wanted]
