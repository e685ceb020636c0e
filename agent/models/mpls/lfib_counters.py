"""The packet and octet counters of LFIB entries, fetched from the forwarding manager on demand."""

import asyncio
from collections.abc import Iterator
from itertools import compress, repeat
from operator import not_

from agent.models.routing.forwarding import Forwarding
from forwarding import api
from ipc import fec as fecs

Counts = tuple[int, int]  # packets and octets
NO_TRAFFIC = (0, 0)
_SLICE = 16384  # counters that are stored in one turn of the loop


class EntryCounters:
    """The counters as they were last fetched. Those that are zero take no memory."""

    def __init__(self, forwarding: Forwarding) -> None:
        self._forwarding = forwarding
        self._switched: dict[int, Counts] = {}
        self._imposed: dict[int, Counts] = {}
        self._fetching: set[asyncio.Task[None]] = set()

    @property
    def supported(self) -> bool:
        return self._forwarding.supports(api.Feature.COUNTERS)

    def switched(self, in_label: int) -> Counts:
        return self._switched.get(in_label, NO_TRAFFIC)

    def imposed(self, fec: int) -> Counts:
        return self._imposed.get(fec, NO_TRAFFIC)

    def switched_many(self, in_labels: list[int]) -> Iterator[tuple[int, ...]]:
        return map(self._switched.get, in_labels, repeat(NO_TRAFFIC))

    def imposed_many(self, prefixes: list[int]) -> Iterator[tuple[int, ...]]:
        return map(self._imposed.get, prefixes, repeat(NO_TRAFFIC))

    async def fetch(self, in_labels: list[int], prefixes: list[int]) -> None:
        """Fetch some counters. If the caller stops waiting, they still arrive, for the next reader."""
        task = asyncio.create_task(self._fetch(in_labels, prefixes))
        self._fetching.add(task)
        task.add_done_callback(self._fetched)
        await asyncio.shield(task)

    def _fetched(self, task: asyncio.Task[None]) -> None:
        self._fetching.discard(task)
        if not task.cancelled():
            task.exception()  # nobody may be left to ask for it

    async def _fetch(self, in_labels: list[int], prefixes: list[int]) -> None:
        counters = await self._forwarding.link.call(api.ReadCounters(in_labels, fecs.pack(prefixes)), api.Counters)
        await _store(self._switched, in_labels, counters.labels)
        await _store(self._imposed, prefixes, counters.fecs)


async def _store(stored: dict[int, Counts], keys: list[int], fetched: list[Counts]) -> None:
    for start in range(0, len(keys), _SLICE):
        some_keys, counts = keys[start : start + _SLICE], fetched[start : start + _SLICE]
        counted = list(map(any, counts))
        stored.update(compress(zip(some_keys, counts, strict=True), counted))
        for key in stored.keys() & compress(some_keys, map(not_, counted)):
            del stored[key]
        await asyncio.sleep(0)
