"""The part of an action that entries share, stored once."""

from collections.abc import Collection, Hashable
from itertools import count

from forwarding.dataplane.bpf.libbpf import Map
from forwarding.dataplane.bpf.maps import layout
from forwarding.dataplane.bpf.maps.layout import Group


class Groups:
    """Keeps the `groups` map. A group is known by its content and never changes, or by a name and changes in place."""

    def __init__(self, groups: Map) -> None:
        self._map = groups
        self.by_id = {layout.unpack_group_key(key): layout.unpack_group(value) for key, value in groups.items()}
        self._ids: dict[Hashable, int] = {}  # by name or content; an earlier process's groups have neither
        self._free = self._free_ids()

    def __contains__(self, name: Hashable) -> bool:
        return name in self._ids

    def intern(self, group: Group) -> int:
        """The ID of a group with this content, which is added if it is new. Raises DataplaneError."""
        return self._ids.get(group) or self.store(group, group)

    def store(self, name: Hashable, group: Group) -> int:
        """Add or replace the group of this name, and return its ID. Raises DataplaneError."""
        number = self._ids.get(name) or next(self._free)
        if self.by_id.get(number) != group:
            self._map.write(layout.group_key(number), layout.pack_group(group))
            self._ids[name], self.by_id[number] = number, group
        return number

    def retain(self, used: Collection[int]) -> None:
        """Remove all other groups."""
        self._map.discard_many(b"".join(layout.group_key(number) for number in self.by_id if number not in used))
        self.by_id = {number: group for number, group in self.by_id.items() if number in used}
        self._ids = {name: number for name, number in self._ids.items() if number in used}
        self._free = self._free_ids()

    def _free_ids(self) -> "filter[int]":
        return filter(lambda number: number not in self.by_id, count(1))
