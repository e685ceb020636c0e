"""The part of an action that entries share, stored once."""

from collections.abc import Iterable
from itertools import count

from forwarding.dataplane import Action, DataplaneError, Path
from forwarding.dataplane.bpf import layout
from forwarding.dataplane.bpf.libbpf import Map

_MAX_UNUSED = 4096  # unused groups that may pile up, about 6 MB


class Groups:
    """Keeps the `groups` map: one action for all the entries that differ only in their top labels.

    Reference counts would need a copy of every entry, so unused groups are found by reading the entries.
    """

    def __init__(self, groups: Map, entries: Iterable[Map]) -> None:
        self._map = groups
        self._entries = list(entries)
        self._ids = {action: group for group, action in self.read_all().items()}
        self._reset_free_ids()

    def _reset_free_ids(self) -> None:
        taken = set(self._ids.values())
        self._free = (group for group in count(1) if group not in taken)
        self._collect_at = 2 * len(taken) + _MAX_UNUSED

    def intern(self, action: Action) -> int:
        """The ID of the group with this action, which is added if it is new. Raises DataplaneError."""
        if action not in self._ids:
            if len(self._ids) >= self._collect_at:
                self._remove_unused()
            group = next(self._free)
            try:
                self._map.set(layout.group_key(group), layout.pack_group(action))
            except OSError as error:
                raise DataplaneError(f"cannot write the BPF map: {error.strerror}") from error
            self._ids[action] = group
        return self._ids[action]

    def read(self, group: int) -> Action | None:
        value = self._map.get(layout.group_key(group))
        return None if value is None else layout.unpack_group(value)

    def read_all(self) -> dict[int, Action]:
        return {layout.unpack_group_key(key): layout.unpack_group(value) for key, value in self._map.items()}

    def paths(self) -> list[Path]:
        """The paths of all groups, used or not."""
        return [path for action in self._ids for path in action.paths]

    def _remove_unused(self) -> None:
        used: set[int] = set()
        for entries in self._entries:
            for _, batch in entries.batches():
                used |= layout.entry_groups(batch)
        self._map.discard_many(b"".join(layout.group_key(group) for group in self._ids.values() if group not in used))
        self._ids = {action: group for action, group in self._ids.items() if group in used}
        self._reset_free_ids()
