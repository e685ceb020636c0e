"""Writes the label and prefix entries of the bpf data plane. maps.h describes their rows, columns and groups."""

from collections.abc import Mapping, Sequence
from itertools import compress, count, repeat

from msgspec.structs import replace

from forwarding.api import IMPLICIT_NULL
from forwarding.dataplane import Action, DataplaneError, Group, Kind
from forwarding.dataplane.bpf.libbpf import Map
from forwarding.dataplane.bpf.maps import layout
from forwarding.dataplane.bpf.maps.columns import Column, Columns
from forwarding.dataplane.bpf.maps.groups import Groups
from ipc.fec_table import ABSENT, FecIndex, FecTable

_BATCH = 1 << 15  # prefixes packed at a time, which bounds the memory that a large change takes
MAX_UNUSED = 4096  # rows, each with at most one group of 3 kB, that may pile up in a small table


class Entries:
    """Adds, replaces and removes entries. The methods that write raise DataplaneError.

    An entry is replaced without a gap by pointing it to another row. Counting references would need a copy of every
    entry, so unused rows and groups are found now and then by reading the entries.
    """

    def __init__(self, maps: Mapping[str, Map], index: FecIndex | None) -> None:
        self._prefixes, self._columns = maps["prefixes"], Columns(maps["pages"])
        self.groups = Groups(maps["groups"])
        self._row_of_label, self._group_of_row = self._columns[layout.ROW_OF_LABEL], self._columns[layout.GROUP_OF_ROW]
        self._row_of_fec = FecTable("rows", index)["row"]
        self._row_of_group: dict[int, int] = {}
        self._peers: dict[str, Column] = {}
        self._row_count = len(self._group_of_row.cells)
        self._free_rows = list(compress(count(), map(ABSENT.__eq__, self._group_of_row.cells)))
        self._perhaps_unused = self._size_when_collected = 0

    def write(self, kind: Kind, keys: Sequence[int], group: Group, fecs: Sequence[int]) -> dict[int, str]:
        """Add or replace entries, as `Dataplane.install` does. The FECs must just have been given to `add_rows`."""
        if group.peers:  # a FEC's label and prefix share its row, so that the programs can see a longer route inside it
            rows = self._row_of_fec.get_many(fecs)
            self._group_of_row.write(rows, layout.group_cells(self.set_group(group), fecs))
            return self._point(kind, keys, rows)
        if kind == Kind.PREFIX and group.name is None and not group.action.paths:
            return self._point(kind, keys, [ABSENT] * len(keys))
        self._collect_if_due()
        row = self._row_with_top_labels(group.action) if group.name is None else self._shared_row(self.set_group(group))
        return self._point(kind, keys, [row] * len(keys))

    def remove(self, kind: Kind, keys: Sequence[int]) -> None:
        self._perhaps_unused += len(keys)
        if kind == Kind.LABEL:
            self._row_of_label.clear(keys)
            return
        for start in range(0, len(keys), _BATCH):
            self._prefixes.discard_many(layout.prefix_keys(keys[start : start + _BATCH]))

    def set_group(self, group: Group) -> int:
        """Add or change a named group, and return its ID."""
        action = group.action
        if group.peers:
            columns = tuple(self._column_of(peer).number for peer in group.peers)
            return self.groups.store(group.name, layout.Group(action, columns, follows_kernel=True))
        whole, _ = _split_action(action, move_top_labels=False)
        columns = (layout.NO_COLUMN,) * (len(action.paths) + len(action.standby))
        return self.groups.store(group.name, layout.Group(whole, columns, uncounted=True))

    def add_rows(self, fecs: Sequence[int]) -> list[int]:
        """Give each FEC a row for its peers' labels, and return those that had none."""
        self._collect_if_due()
        new = list(compress(fecs, map(ABSENT.__eq__, self._row_of_fec.get_many(fecs))))
        self._row_of_fec.set_many(new, self._new_rows(len(new)))
        return new

    def set_labels(self, peer: str, fecs: Sequence[int], labels: Sequence[int]) -> None:
        """Store a peer's labels for those of the FECs that have a row. If that fails, they lose their rows."""
        if self._row_of_fec:
            rows = self._row_of_fec.get_many(fecs)
            if ABSENT in rows:
                has_row = list(map(ABSENT.__ne__, rows))
                rows, labels = list(compress(rows, has_row)), list(compress(labels, has_row))
            try:
                self._column_of(peer).write(rows, labels)
            except DataplaneError:
                self._row_of_fec.delete_many(fecs)
                self._perhaps_unused += len(rows)
                raise

    def _shared_row(self, group: int) -> int:
        """The one row of all prefixes in a group without peers."""
        if group not in self._row_of_group:
            self._row_of_group[group] = self._new_row(group)
        return self._row_of_group[group]

    def _row_with_top_labels(self, action: Action) -> int:
        """A new row for an action that never changes. The row holds its top labels, so that more share its group."""
        shared, top_labels = _split_action(action, move_top_labels=True)
        columns = tuple(
            layout.NO_COLUMN if label == IMPLICIT_NULL else layout.FIRST_PATH_COLUMN + at
            for at, label in enumerate(top_labels)
        )
        row = self._new_row(self.groups.intern(layout.Group(shared, columns)))
        for number, label in zip(columns, top_labels, strict=True):
            if number != layout.NO_COLUMN:
                self._columns[number].write([row], [label])
        return row

    def _new_row(self, group: int) -> int:
        (row,) = self._new_rows(1)
        self._perhaps_unused += 1
        self._group_of_row.write([row], [layout.group_cell(group)])
        return row

    def _collect_if_due(self) -> None:
        """Collect rarely enough that the cost for each change is constant."""
        if self._perhaps_unused >= MAX_UNUSED + self._size_when_collected + len(self._row_of_fec):
            self.collect()

    def collect(self) -> None:
        """Free the rows that no entry leads to, and the groups and columns that only those used."""
        used = set(self._row_of_label.cells)
        self._size_when_collected = len(used)
        for _, values in self._prefixes.batches():
            self._size_when_collected += len(values) // layout.PREFIX.size
            used.update(layout.prefix_rows(values))
        used.discard(ABSENT)
        self._row_of_fec.delete_many(self._row_of_fec.where(lambda row: row != ABSENT and row not in used))
        self._row_of_group = {group: row for group, row in self._row_of_group.items() if row in used}
        self._free_rows = [row for row in range(self._row_count) if row not in used]
        self._perhaps_unused = 0
        for column in self._columns.values():
            if column is not self._row_of_label:
                column.clear(self._free_rows)
        self.groups.retain({layout.cell_group(cell) for cell in set(self._group_of_row.cells)})
        wanted = {number for group in self.groups.by_id.values() for number in group.columns}
        self._peers = {peer: its for peer, its in self._peers.items() if its.number in wanted or its.filled()}
        wanted.update(column.number for column in self._peers.values())
        for number in [number for number in self._columns if number >= layout.FIRST_PEER_COLUMN]:
            if number not in wanted:
                column = self._columns.pop(number)
                column.clear(column.filled())

    def _point(self, kind: Kind, keys: Sequence[int], rows: Sequence[int]) -> dict[int, str]:
        """Make each key lead to its row, and return why for each that failed."""
        if kind == Kind.LABEL:
            self._row_of_label.write(keys, rows)
            return {}
        failed: dict[int, str] = {}
        for start in range(0, len(keys), _BATCH):
            batch = keys[start : start + _BATCH]
            packed = layout.prefix_keys(batch)
            errors = self._prefixes.set_many(packed, layout.pack_prefixes(packed, rows[start : start + _BATCH]))
            failed |= {batch[at]: error for at, error in errors.items()}
        return failed

    def _new_rows(self, wanted: int) -> list[int]:
        kept = max(0, len(self._free_rows) - wanted)
        rows = self._free_rows[kept:]
        del self._free_rows[kept:]
        first, self._row_count = self._row_count, self._row_count + wanted - len(rows)
        return [*rows, *range(first, self._row_count)]

    def _column_of(self, peer: str) -> Column:
        if peer not in self._peers:
            in_groups = {number for group in self.groups.by_id.values() for number in group.columns}
            free = (n for n in count(layout.FIRST_PEER_COLUMN) if n not in self._columns and n not in in_groups)
            self._peers[peer] = self._columns[next(free)]
        return self._peers[peer]


def _split_action(action: Action, move_top_labels: bool) -> tuple[Action, list[int]]:
    """The part of an action that goes in a group, without implicit nulls, and the row's label for each path.

    With `move_top_labels`, a top label without marks goes in the row, so that more entries share the group.
    """
    paths, top_labels = [], []
    for path in (*action.paths, *action.standby):
        stack = list(zip(path.labels, path.marks or repeat((None, None)), strict=False))
        stack = [(label, mark) for label, mark in stack if label != IMPLICIT_NULL]
        movable = move_top_labels and stack and stack[0][1] == (None, None)
        top_labels.append(stack.pop(0)[0] if movable else IMPLICIT_NULL)
        marks = tuple(mark for _, mark in stack) if any(mark != (None, None) for _, mark in stack) else ()
        paths.append(replace(path, labels=tuple(label for label, _ in stack), marks=marks))
    active = len(action.paths)
    return replace(action, paths=tuple(paths[:active]), standby=tuple(paths[active:])), top_labels
