import gc
import sys
import weakref
from concurrent.futures import ThreadPoolExecutor
from functools import partial

import pytest

from ipc.garbage import Collector


class Cycle:
    def __init__(self):
        self.me = self


@pytest.fixture
def collector():
    threshold, callbacks, collector = gc.get_threshold(), gc.callbacks[:], Collector()
    collector.install()
    collector.set_baseline()
    yield collector
    gc.callbacks[:] = callbacks
    gc.set_threshold(*threshold)
    gc.unfreeze()


def frozen_garbage(others):
    """A weak reference to a cycle that became garbage after it was frozen, and so many objects that live on."""
    cycle = Cycle()
    kept = [[] for _ in range(others)]
    return weakref.ref(cycle), kept


def test_no_collection_goes_through_all_that_bulk_work_made(collector):
    _, kept = frozen_garbage(200_000)
    assert len(gc.get_objects()) < len(kept) // 3


def test_a_quiet_process_frees_its_cycles_at_the_next_tick(collector):
    cycles = [weakref.ref(Cycle()) for _ in range(2000)]
    collector.tick()
    assert not any(cycle() for cycle in cycles)


@pytest.mark.parametrize("not_yet_frozen", [0, 25_000])
def test_frozen_cycles_are_freed_once_the_heap_has_doubled_and_the_work_has_ended(collector, not_yet_frozen):
    cycle, kept = frozen_garbage(2 * sys.getallocatedblocks())
    gc.collect()
    kept += [[] for _ in range(not_yet_frozen)]
    collector.tick()
    assert cycle()
    collector.tick()
    assert not cycle()


def test_frozen_cycles_are_freed_within_an_hour(collector):
    cycle = frozen_garbage(60_000)[0]
    for _ in range(359):
        collector.tick()
    assert cycle()
    collector.tick()
    assert not cycle()


def test_a_collection_does_not_break_a_tuple_that_another_thread_is_making(collector, request):
    request.addfinalizer(partial(sys.setswitchinterval, sys.getswitchinterval()))
    sys.setswitchinterval(1e-6)
    kept = [[] for _ in range(10_000)]  # counting them outlasts a thread's turn
    with ThreadPoolExecutor() as pool:
        made = pool.submit(lambda: sum(len(tuple(each for each in kept)) for _ in range(200)))
        while not made.done():
            gc.collect(0)
    assert made.result() == 200 * len(kept)
