"""The packets and octets that the programs have counted for each entry."""

import struct
from collections.abc import Iterable, Mapping, Sequence
from itertools import islice, starmap
from typing import NamedTuple

from forwarding.dataplane import Counters, Kind
from forwarding.dataplane.bpf import libbpf
from forwarding.dataplane.bpf.maps import layout
from forwarding.dataplane.bpf.maps.tallies import Tallies
from ipc import fec

_MAX_LOOKUPS = 1024  # up to so many counters are quicker to look up one by one than to find by reading all
_KEY = struct.Struct("!4xBB2xI12s")  # of a `struct key`: IP version or 0, length, and a label or the address
_VERSION_AT = 4


class _CpuCounter(NamedTuple):
    entry: int  # the label or FEC
    key: bytes
    value: bytes


class CounterMap:
    """Reads and clears the `counters` map, in which each CPU adds its own counter for an entry at its first packet."""

    def __init__(self, maps: Mapping[str, libbpf.Map]) -> None:
        self._map, self._tallies = maps["counters"], Tallies(maps)
        self._last_label_key: bytes | None = None  # as far as is known; the prefixes follow it

    def read(self, kind: Kind, keys: Sequence[int] | None) -> dict[int, Counters]:
        """The sums over all CPUs, for these entries or all."""
        if keys is None or not _are_few(keys):
            totals = self._read_all(kind)
            for unwanted in () if keys is None else totals.keys() - keys:
                del totals[unwanted]
        else:
            totals = {}
            for _, key, value in self._find(kind, keys):
                _add_batch(totals, key, value)
        if kind == Kind.LABEL:
            _add(totals, self._tallies.read(keys))
        return totals

    def _read_all(self, kind: Kind) -> dict[int, Counters]:
        """Read all counters of one kind. Any thread may. In the trie's order, those of labels come first."""
        totals: dict[int, Counters] = {}
        of_labels = kind == Kind.LABEL
        for keys, values in self._map.batches(None if of_labels else self._last_label_key):
            labels = keys[_VERSION_AT :: _KEY.size].count(0)
            keys_end, values_end = labels * _KEY.size, labels * layout.COUNTER.size
            if labels:
                self._last_label_key = keys[keys_end - _KEY.size : keys_end]
            wanted = (keys[:keys_end], values[:values_end]) if of_labels else (keys[keys_end:], values[values_end:])
            _add_batch(totals, *wanted)
            if of_labels and keys_end < len(keys):
                break
        return totals

    def clear(self, kind: Kind, keys: Sequence[int], *, are_removed: bool = False) -> None:
        if kind == Kind.LABEL:
            self._tallies.clear(keys, free=are_removed)
        self._map.discard_many(b"".join(counter.key for counter in self._find(kind, keys)))

    def _find(self, kind: Kind, entries: Sequence[int]) -> list[_CpuCounter]:
        """The counters of these entries: by reading the whole map if that is smaller, and else one by one."""
        cpus = range(libbpf.possible_cpus())
        lookups = len(entries) * len(cpus)
        if _are_few(entries) or len(cells := list(islice(self._map.items(), lookups))) == lookups:
            keys = ((entry, layout.counter_key(kind, entry, cpu)) for entry in entries for cpu in cpus)
            return [_CpuCounter(entry, key, value) for entry, key in keys if (value := self._map.get(key))]
        named = ((layout.unpack_counter_key(key), key, value) for key, value in cells)
        found = [_CpuCounter(entry, key, value) for (its_kind, entry), key, value in named if its_kind == kind]
        wanted = {counter.entry for counter in found}.intersection(entries)
        return [counter for counter in found if counter.entry in wanted]


def _are_few(entries: Sequence[int]) -> bool:
    return len(entries) * libbpf.possible_cpus() <= _MAX_LOOKUPS


def _add_batch(totals: dict[int, Counters], keys: bytes, values: bytes) -> None:
    """Add joined keys and values of the map to the sums of their entries."""
    entries = [
        fec.make(word.to_bytes(4) + rest, length) if version == 6 else length << 32 | word
        for version, length, word, rest in _KEY.iter_unpack(keys)
    ]
    _add(totals, zip(entries, starmap(Counters, layout.COUNTER.iter_unpack(values)), strict=True))


def _add(totals: dict[int, Counters], parts: Iterable[tuple[int, Counters]]) -> None:
    for entry, counts in parts:
        if (known := totals.setdefault(entry, counts)) is not counts:
            totals[entry] = Counters(known.packets + counts.packets, known.octets + counts.octets)
