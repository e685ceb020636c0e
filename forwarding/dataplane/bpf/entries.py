"""The label and prefix entries of the bpf data plane."""

import functools
from collections.abc import Iterable, Iterator, Mapping, Sequence
from itertools import repeat

from forwarding.dataplane import IMPLICIT_NULL, Action, Flow, Kind, Path
from forwarding.dataplane.bpf import layout
from forwarding.dataplane.bpf.groups import Groups
from forwarding.dataplane.bpf.libbpf import Map
from ipc import fec

_ALWAYS_POPPED = (0, 1, 2)  # the explicit nulls and router alert
_ENTROPY_INDICATOR = 7
_BATCH = 1 << 15  # entries packed at a time, which bounds the memory that a large change takes


class Entries:
    """Keeps the `labels` and `prefixes` maps. An entry holds the top label of each path, and its group all else."""

    def __init__(self, maps: Mapping[str, Map]) -> None:
        self._maps = {Kind.LABEL: maps["labels"], Kind.PREFIX: maps["prefixes"]}
        self.groups = Groups(maps["groups"], self._maps.values())

    def write(self, kind: Kind, keys: Sequence[int], action: Action, labels: Sequence[Sequence[int]]) -> dict[int, str]:
        """Add or replace entries, as `Dataplane.install` does. Raises DataplaneError if their group cannot be added."""
        shared, top_labels = _split_action(action, move_top_labels=not labels)
        group = self.groups.intern(shared)
        failed: dict[int, str] = {}
        for start in range(0, len(keys), _BATCH):
            batch = keys[start : start + _BATCH]
            columns = [column[start : start + _BATCH] for column in labels] or [[t] * len(batch) for t in top_labels]
            packed = layout.entry_keys(kind, batch)
            errors = self._maps[kind].set_many(packed, layout.pack_entries(kind, packed, group, columns))
            failed |= {batch[at]: f"cannot write the BPF map: {error.strerror}" for at, error in errors.items()}
        return failed

    def remove(self, kind: Kind, keys: Sequence[int]) -> None:
        for start in range(0, len(keys), _BATCH):
            self._maps[kind].discard_many(layout.entry_keys(kind, keys[start : start + _BATCH]))

    def lookup(self, kind: Kind, key: int) -> Action | None:
        """The action of exactly this key, although the map answers with its longest match."""
        entry = self._maps[kind].get(layout.entry_key(kind, key))
        if entry is None or (kind == Kind.PREFIX and layout.entry_length(entry) != fec.length(key)):
            return None
        shared = self.groups.read(layout.entry_group(entry))
        return shared and layout.entry_action(shared, entry)

    def read(self, kind: Kind) -> Iterator[tuple[int, Action]]:
        groups = self.groups.read_all()
        for key, entry in self._maps[kind].items():
            if shared := groups.get(layout.entry_group(entry)):
                yield layout.unpack_key(key)[1], layout.entry_action(shared, entry)

    def keys(self, kind: Kind) -> Iterable[int]:
        return (key for keys, _ in self._maps[kind].batches() for key in layout.unpack_keys(keys))

    def paths_taken(self, flows: Sequence[Flow], seed: int) -> list[Path | None]:
        """The path on which `switch_labels` in mpls.c sends each flow; None if it is dropped or delivered here."""
        lookup = functools.cache(self.lookup)

        def path_taken(flow: Flow) -> Path | None:
            labels = iter(flow.labels)
            for label in labels:
                if label == _ENTROPY_INDICATOR:
                    next(labels, None)
                elif label not in _ALWAYS_POPPED:
                    action = lookup(Kind.LABEL, label)
                    if action is None or action.paths:
                        return layout.choose_path(action.paths, flow, seed) if action else None
            return None

        return [path_taken(flow) for flow in flows]


def _split_action(action: Action, move_top_labels: bool) -> tuple[Action, list[int]]:
    """The part of an action that goes in a group, without implicit nulls, and the entry's label for each path.

    With `move_top_labels`, a top label without marks goes in the entry, so that more entries share the group.
    """
    paths, top_labels = [], []
    for path in action.paths:
        stack = list(zip(path.labels, path.marks or repeat((None, None)), strict=False))
        stack = [(label, mark) for label, mark in stack if label != IMPLICIT_NULL]
        movable = move_top_labels and stack and stack[0][1] == (None, None)
        top_labels.append(stack.pop(0)[0] if movable else IMPLICIT_NULL)
        marks = tuple(mark for _, mark in stack) if any(mark != (None, None) for _, mark in stack) else ()
        paths.append(Path(path.ifindex, path.address, tuple(label for label, _ in stack), path.weight, marks))
    return Action(tuple(paths), action.incoming_ifindex, action.steer), top_labels
