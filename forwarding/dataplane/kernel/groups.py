"""Groups on a data plane that has none: Linux needs a route, with its own labels, for each entry."""

import asyncio
from collections.abc import Callable, Hashable, Sequence
from itertools import compress, count

from msgspec.structs import replace

from forwarding.dataplane import Action, Group, Kind
from ipc.fec_table import ABSENT, FecIndex, FecTable, partition, partition_by_filled

Write = Callable[[Kind, Sequence[int], Action, Sequence[int], Sequence[Sequence[int]]], dict[int, str]]
"""Writes the routes of some keys, given their FECs and a column of top labels for each path, or neither."""

_BATCH = 4096
_NOT_FOLLOWED = 0  # in place of a group's number, for a prefix that its owner installs again after each change
_SPARE_GROUPS = 64  # that may have no prefix before any are forgotten


class KernelGroups:
    """Writes the routes of a group's entries, and writes them again when a named group without peers changes."""

    def __init__(self, index: FecIndex | None, write: Write) -> None:
        self._write = write
        self._group_of = FecTable("kernel-groups", index)["prefix"]
        self._numbers: dict[Hashable, int] = {}  # by name
        self._actions: dict[int, Action] = {}
        self._next_numbers, self._collect_at = count(1), _SPARE_GROUPS
        self._outdated: set[int] = set()
        self._due = asyncio.Event()

    def install(
        self, kind: Kind, keys: Sequence[int], group: Group, fecs: Sequence[int], labels: FecTable
    ) -> dict[int, str]:
        """As `Dataplane.install`, with the table of the peers' labels."""
        if kind == Kind.PREFIX:
            number = _NOT_FOLLOWED if group.action.paths else ABSENT
            self._group_of.fill(keys, number if group.peers or group.name is None else self._number(group))
        if not group.peers:
            return self._write(kind, keys, group.action, (), ())
        columns, failed = [labels[peer].get_many(fecs) for peer in group.peers], dict[int, str]()
        for mask, positions in partition_by_filled(columns, list(range(len(keys)))).items():
            picked = (list(map(each.__getitem__, positions)) for each in (keys, fecs, *compress(columns, mask)))
            its_keys, its_fecs, *its_labels = picked
            action = replace(group.action, paths=tuple(compress(group.action.paths, mask)))
            failed |= self._write(kind, its_keys, action, its_fecs, its_labels)
        return failed

    def has_prefix(self, fec: int) -> bool:
        return fec in self._group_of

    def prefixes(self) -> list[int]:
        return self._group_of.fecs()

    def remove_prefixes(self, fecs: Sequence[int]) -> None:
        self._group_of.delete_many(fecs)

    def update(self, group: Group) -> None:
        action, number = _as_routes(group.action), self._numbers.get(group.name)
        if number is not None and self._actions[number] != action:
            self._actions[number] = action
            self._outdated.add(number)
            self._due.set()

    def reinstall(self, ifindexes: set[int]) -> None:
        using = (number for number, each in self._actions.items() if any(p.ifindex in ifindexes for p in each.paths))
        self._outdated.update(using)
        self._due.set()

    async def run(self, on_failure: Callable[[Sequence[int]], None]) -> None:
        """Write the routes of the outdated groups, in batches that each read the present."""
        while True:
            await self._due.wait()
            self._due.clear()
            outdated, self._outdated = self._outdated, set()
            fecs = self._group_of.where(outdated.__contains__) if outdated else []
            for batch in (fecs[start : start + _BATCH] for start in range(0, len(fecs), _BATCH)):
                for number, part in partition(self._group_of.get_many(batch), batch).items():
                    if (action := self._actions.get(number)) and (
                        failed := self._write(Kind.PREFIX, part, action, (), ())
                    ):
                        on_failure(list(failed))
                await asyncio.sleep(0)

    def _number(self, group: Group) -> int:
        """The number of a named group, which is added or updated."""
        if group.name not in self._numbers:
            if len(self._numbers) >= self._collect_at:
                self._collect()
            number = self._numbers[group.name] = next(self._next_numbers)
            self._actions[number] = _as_routes(group.action)
        self.update(group)
        return self._numbers[group.name]

    def _collect(self) -> None:
        """Forget the groups that have no prefix."""
        used = self._group_of.distinct() - {_NOT_FOLLOWED}
        self._numbers = {name: number for name, number in self._numbers.items() if number in used}
        self._actions = {number: self._actions[number] for number in used}
        self._collect_at = 2 * len(used) + _SPARE_GROUPS


def _as_routes(action: Action) -> Action:
    """An action without what changes no route."""
    return replace(action, standby=(), other_hops=())
