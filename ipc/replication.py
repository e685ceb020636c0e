"""Keeps a mirror of some tables equal to the original: a snapshot, then coalesced deltas. No I/O here."""

from array import array
from collections.abc import Callable, Iterable, Sequence
from functools import partial
from types import GenericAlias
from typing import Any

from ipc import fec
from ipc.encoding import decode, encode
from ipc.fec_table import Column, FecTable
from ipc.table import Table, update_together

AnyTable = Table[Any, Any] | FecTable

CELLS_PER_FRAME = 8192  # a few milliseconds of work for either end
_MANY_ROWS = 8192  # the same
_COALESCE_AFTER = 65536  # waiting FECs, beyond twice the column's size, at which repeats are removed
_MAX_DELETED = 4_000_000  # keys that may wait to be sent, beyond those that a column holds


class Publisher:
    """Turns the changes of some tables into the payloads of frames.

    It remembers only which keys changed. Values are read when sent, so a slow reader gets the latest.
    `overrun` says that too many keys wait, and that a new snapshot would be cheaper.
    """

    def __init__(self, tables: Iterable[AnyTable], on_rows: Callable[[], None], on_cells: Callable[[], None]) -> None:
        self._tables = {table.name: table for table in tables}
        self._on_rows, self._on_cells = on_rows, on_cells
        self.active = False
        self.overrun = False
        self._rows: dict[str, dict[Any, None]] = {}
        self._cells: dict[Column, list[int]] = {}
        self._coalesced: dict[Column, int] = {}
        for table in self._tables.values():
            if isinstance(table, FecTable):
                table.watch(self._cells_changed)
            else:
                table.watch(partial(self._rows_changed, table.name))

    def start(self) -> bytes:
        """Begin a snapshot: return the small tables whole, and count every cell as changed."""
        self.stop()
        self.active = True
        for table in self._tables.values():
            if isinstance(table, FecTable):
                self._cells.update((column, column.fecs()) for column in table.columns())
            else:
                self._rows[table.name] = dict.fromkeys(table)
        return self.take_rows() or encode({})

    def stop(self) -> None:
        """Forget the waiting changes, and note no more until `start`."""
        self.active = self.overrun = False
        self._rows, self._cells, self._coalesced = {}, {}, {}

    @property
    def has_cells(self) -> bool:
        return bool(self._cells)

    @property
    def has_many_cells(self) -> bool:
        return sum(map(len, self._cells.values())) >= CELLS_PER_FRAME

    @property
    def has_many_rows(self) -> bool:
        return sum(map(len, self._rows.values())) >= _MANY_ROWS

    def take_rows(self) -> bytes | None:
        """All changed rows of all small tables, which the mirror applies as one."""
        changed, self._rows = self._rows, {}
        frame = {}
        for name, keys in changed.items():
            table = self._tables[name]
            assert isinstance(table, Table)
            frame[name] = encode(list(zip(keys, map(table.get, keys), strict=True)))
        return encode(frame) if frame else None

    def take_cells(self) -> bytes:
        """The next run of changed cells. Columns take turns, so that a long one delays no other."""
        column = next(iter(self._cells))
        waiting = self._cells.pop(column)
        fecs = waiting[:CELLS_PER_FRAME]
        del waiting[:CELLS_PER_FRAME]
        if waiting:
            self._cells[column] = waiting
        else:
            self._coalesced.pop(column, None)
        return encode((column.table.name, column.name, fec.pack(fecs), column.get_packed(fecs)))

    def _rows_changed(self, name: str, before: dict[Any, Any]) -> None:
        if self.active:
            waiting = self._rows.setdefault(name, {})
            waiting.update(dict.fromkeys(before))
            self.overrun |= len(waiting) > _MAX_DELETED
            self._on_rows()

    def _cells_changed(self, column: Column, fecs: Sequence[int], old: Sequence[int], new: Sequence[int]) -> None:
        if not self.active:
            return
        waiting = self._cells.setdefault(column, [])
        waiting += fecs
        if len(waiting) > _COALESCE_AFTER + 2 * max(len(column), self._coalesced.get(column, 0)):
            waiting[:] = dict.fromkeys(waiting)
            self._coalesced[column] = len(waiting)
            self.overrun |= len(waiting) > len(column) + _MAX_DELETED
        self._on_cells()


class Mirror:
    """Applies a Publisher's payloads to copies of its tables.

    The copies keep their contents between snapshots, so that watchers see only what really differs.
    """

    def __init__(self, tables: Iterable[AnyTable]) -> None:
        tables = list(tables)
        self._tables = {table.name: table for table in tables if isinstance(table, Table)}
        self._fec_tables = {table.name: table for table in tables if isinstance(table, FecTable)}
        self._unconfirmed: dict[Column, set[int]] = {}

    def start(self, frame: bytes) -> None:
        """Begin a snapshot: replace the small tables, and note which cells it has yet to confirm."""
        self._unconfirmed = {
            column: set(column.fecs()) for table in self._fec_tables.values() for column in table.columns()
        }
        self.apply_rows(frame, whole=True)

    def end(self) -> None:
        """End a snapshot: delete the cells that it did not contain."""
        unconfirmed, self._unconfirmed = self._unconfirmed, {}
        for column, fecs in unconfirmed.items():
            column.delete_many(sorted(fecs))

    def apply_rows(self, frame: bytes, whole: bool = False) -> None:
        """Change the small tables as one. With `whole`, rows that the frame lacks are deleted."""
        changes = []
        for name, data in decode(frame, dict[str, bytes]).items():
            table = self._tables.get(name)
            if table is None:
                continue
            rows = decode(data, GenericAlias(list, GenericAlias(tuple, (table.key_type, table.row_type | None))))
            if whole:
                rows = (dict.fromkeys(table) | dict(rows)).items()
            changes.append((table, rows))
        update_together(changes)

    def cell_steps(self, frame: bytes, size: int = CELLS_PER_FRAME) -> list[Callable[[], None]]:
        """Functions that each apply up to `size` cells of the frame, to be called in order."""
        table_name, column_name, packed, data = decode(frame, tuple[str, str, bytes, bytes])
        table = self._fec_tables.get(table_name)
        if table is None:
            return []
        column, fecs, values = table[column_name], fec.unpack(packed), array("I", data)
        if column in self._unconfirmed:
            self._unconfirmed[column].difference_update(fecs)
        parts = (slice(start, start + size) for start in range(0, len(fecs), size))
        return [partial(column.set_many, fecs[part], values[part]) for part in parts]
