"""Reading the whole map of counters against looking them up one by one."""

import random

import pytest

from forwarding.dataplane import Kind
from forwarding.dataplane.bpf import libbpf, programs
from forwarding.dataplane.bpf.maps import layout
from forwarding.dataplane.bpf.maps.counters import CounterMap
from ipc import fec


@pytest.mark.needs("root")
def test_many_counters_read_as_single_ones_do():
    _, maps = libbpf.load(programs.OBJECT, [], {})
    chance, counters = random.Random(1), CounterMap(maps)
    prefixes = {fec.make(chance.randbytes(size), chance.randint(8, 8 * size)) for size in [4, 16] * 2500}
    entries = {Kind.LABEL: chance.sample(range(16, 1 << 20), 5000), Kind.PREFIX: list(prefixes)}
    try:
        for kind, keys in entries.items():
            for key in keys:
                for cpu in {0, chance.randrange(libbpf.possible_cpus())}:
                    maps["counters"].set(layout.counter_key(kind, key, cpu), layout.COUNTER.pack(cpu + 1, key % 999))
        for _ in range(2):  # the second time, the last label is gone
            for kind, keys in reversed(entries.items()):
                singly = {key: counters.read(kind, [key])[key] for key in keys}
                assert counters.read(kind, None) == singly
                assert counters.read(kind, [1, *keys[2000:]]) == {key: singly[key] for key in keys[2000:]}
            assert counters.read(Kind.PREFIX, None).keys() == prefixes
            entries[Kind.LABEL].sort()
            counters.clear(Kind.LABEL, [entries[Kind.LABEL].pop()])
    finally:
        for each in maps.values():
            each.close()
