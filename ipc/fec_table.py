"""Per-FEC state as columns of 32-bit cells.

One dict per process maps each FEC to a slot, and a column is an array over those slots. A further peer thus
costs 4 bytes per FEC where a dict would cost over 100. The bulk methods keep their loops inside C.
"""

from array import array
from collections import defaultdict, deque
from collections.abc import Callable, Hashable, Iterable, Sequence
from itertools import compress, count, repeat
from operator import ne, not_
from typing import TypeVar
from weakref import WeakSet, WeakValueDictionary

H = TypeVar("H", bound=Hashable)

ABSENT = 0xFFFF_FFFF  # the value of an empty cell; 0 is taken, by explicit null

Watcher = Callable[["Column", Sequence[int], Sequence[int], Sequence[int]], None]
"""Gets (column, FECs, old values, new values) after cells really changed. It must not alter the sequences."""

_EMPTY_CELL = array("I", [ABSENT])
_CELL = _EMPTY_CELL.itemsize
_COMPACT_AFTER = 4096  # emptied cells, beyond half of the slots, at which empty slots are dropped


# These work on the bytes of an array, since its own methods make an object of each cell.


def _all_equal(cells: "array[int]") -> bool:
    return cells == cells[:1] * len(cells)


def _count_empty(cells: "array[int]") -> int:
    if _all_equal(cells):
        return len(cells) * cells[:1].count(ABSENT)
    return cells.count(ABSENT) if _EMPTY_CELL.tobytes() in cells.tobytes() else 0


def _all_differ(old: "array[int]", new: "array[int]") -> bool:
    """True if plainly no cell keeps its value."""
    if _all_equal(old):
        return old[:1].tobytes() not in new.tobytes()
    return bytes(_CELL) not in (int.from_bytes(old) ^ int.from_bytes(new)).to_bytes(_CELL * len(old))


def _filled_in_any(columns: Iterable["array[int]"], slots: int) -> bytes:
    """For each slot, 1 if any of the arrays has a value there, and else 0."""
    merged = (1 << 8 * slots) - 1
    for data in map(bytes, columns):  # ABSENT is all ones, so only it survives an AND
        for octet in range(_CELL):
            merged &= int.from_bytes(data[octet::_CELL])
    return merged.to_bytes(slots).translate(b"\1" * 0xFF + b"\0")


class FecIndex:
    """The slots of all FECs that a process knows. Share one between its tables."""

    def __init__(self) -> None:
        self._slots: dict[int, int] = {}
        self._fecs = [-1]  # slot 0 stands for every unknown FEC, and is never written
        self._columns: WeakSet[Column] = WeakSet()
        self._emptied = 0

    def __len__(self) -> int:
        """Slots in use, counting those that are empty but not yet reclaimed."""
        return len(self._slots)

    def _find(self, fecs: Sequence[int]) -> Sequence[int]:
        """The slot of each FEC, or 0 if it has none.

        Bulk work mostly comes in the order of the slots. It then gets a range, which spares every look-up.
        """
        if len(fecs) > 1:
            first, end = self._slots.get(fecs[0], 0), self._slots.get(fecs[-1], 0) + 1
            if end - first == len(fecs) and self._fecs[first:end] == fecs:
                return range(first, end)
        return list(map(self._slots.get, fecs, repeat(0)))

    def _assign(self, fecs: Sequence[int], slots: Sequence[int]) -> Sequence[int]:
        """Slots for distinct FECs, made where `_find` had none."""
        if isinstance(slots, range) or all(slots):
            return slots
        new = list(compress(fecs, map(not_, slots))) if any(slots) else fecs
        fresh = self._add(new)
        return fresh if len(new) == len(fecs) else self._find(fecs)

    def _add(self, fecs: Sequence[int]) -> range:
        """Slots for distinct FECs that have none."""
        fresh = range(len(self._fecs), len(self._fecs) + len(fecs))
        self._slots.update(zip(fecs, fresh, strict=True))
        self._fecs += fecs
        return fresh

    def _occupied(self, columns: Iterable["Column"]) -> bytes:
        """For each slot, 1 if any of the columns has a value there, and else 0."""
        return _filled_in_any((column._padded_cells() for column in columns if column), len(self._fecs))

    def _reclaim(self, emptied: int) -> None:
        """Drop the slots that are empty everywhere, rarely enough that the cost per deletion is constant."""
        self._emptied += emptied
        if self._emptied < _COMPACT_AFTER + len(self._fecs) // 2:
            return
        self._emptied = 0
        keep = bytearray(self._occupied(self._columns))
        if 4 * keep.count(0) < len(keep):
            return
        keep[0] = 1
        for column in self._columns:
            column._cells = array("I", compress(column._cells, keep))
        self._fecs = list(compress(self._fecs, keep))
        self._slots = dict(zip(self._fecs[1:], count(1)))


class Column:
    """One value per FEC. Reading an empty cell gives ABSENT, and writing ABSENT empties it."""

    def __init__(self, table: "FecTable", name: str) -> None:
        self.table = table
        self.name = name
        self._index = table.index
        self._index._columns.add(self)
        self._cells = array("I")
        self._filled = 0

    def __len__(self) -> int:
        return self._filled

    def __contains__(self, fec: int) -> bool:
        return self.get(fec) != ABSENT

    def get(self, fec: int) -> int:
        try:
            return self._cells[self._index._slots.get(fec, 0)]
        except IndexError:
            return ABSENT

    def get_many(self, fecs: Sequence[int]) -> list[int]:
        if not self._filled:
            return [ABSENT] * len(fecs)
        if len(fecs) == 1:
            return [self.get(fecs[0])]
        slots = self._index._find(fecs)
        if not isinstance(slots, range):
            return list(map(self._padded_cells().__getitem__, slots))
        cells = self._read(slots)
        # One object many times over is quicker to make, to count and to compare than many that are equal.
        return [ABSENT if cells[0] == ABSENT else cells[0]] * len(cells) if _all_equal(cells) else cells.tolist()

    def get_packed(self, fecs: Sequence[int]) -> bytes:
        """The same values, as the bytes of an array."""
        return self._read(self._index._find(fecs)).tobytes()

    def fecs(self) -> list[int]:
        """The FECs that have a value, oldest first, in the order of `values`."""
        return self.table.fecs([self])

    def values(self) -> list[int]:
        return list(compress(self._cells, self._index._occupied([self]))) if self._filled else []

    def distinct(self) -> frozenset[int]:
        """The values that occur."""
        return frozenset(self._cells) - {ABSENT}

    def items(self) -> list[tuple[int, int]]:
        return list(zip(self.fecs(), self.values(), strict=True))

    def where(self, test: Callable[[int], object]) -> list[int]:
        """The FECs whose value passes `test`, such as a set's `__contains__`. It must refuse ABSENT."""
        return list(compress(self._index._fecs, map(test, self._cells)))

    def set(self, fec: int, value: int) -> None:
        if (old := self.get(fec)) != value:
            slot = self._index._slots.get(fec) or self._index._add([fec]).start
            self._padded_cells()[slot] = value
            self._written([fec], [old], [value], old == ABSENT, value == ABSENT)

    def delete(self, fec: int) -> None:
        self.set(fec, ABSENT)

    def set_many(self, fecs: Sequence[int], values: Sequence[int]) -> None:
        """Write one value for each FEC; of a FEC that is repeated, the last."""
        if len(fecs) != len(values):
            raise ValueError(f"{len(values)} values for {len(fecs)} FECs")
        if len(fecs) == 1:  # as for a new route, which the bulk code would delay
            self.set(fecs[0], values[0])
            return
        slots = self._index._find(fecs)
        if not isinstance(slots, range) and len(set(fecs)) != len(fecs):
            last = dict(zip(fecs, values, strict=True))
            fecs, values = list(last), list(last.values())
            slots = self._index._find(fecs)
        old, new = self._read(slots), array("I", values)
        if old == new:
            return
        if not _all_differ(old, new):
            differs = list(map(ne, old, values))
            fecs, values, slots = (list(compress(items, differs)) for items in (fecs, values, slots))
            old, new = array("I", compress(old, differs)), array("I", values)
        slots = self._index._assign(fecs, slots)
        if isinstance(slots, range):
            self._padded_cells()[slots.start : slots.stop] = new
        else:
            deque(map(self._padded_cells().__setitem__, slots, values), maxlen=0)
        self._written(fecs, old, values, _count_empty(old), _count_empty(new))

    def _written(self, fecs: Sequence[int], old: Sequence[int], new: Sequence[int], filled: int, emptied: int) -> None:
        """Follow a change of cells, so many of which were empty before, and so many of which are now."""
        self._filled += filled - emptied
        if self._filled:
            self.table._filled[self.name] = self
        else:
            del self.table._filled[self.name]
            self._cells = array("I")
        if emptied:
            self._index._reclaim(emptied)
        for watcher in self.table._watchers:
            watcher(self, fecs, old, new)

    def fill(self, fecs: Sequence[int], value: int) -> None:
        self.set_many(fecs, array("I", [value]) * len(fecs))

    def delete_many(self, fecs: Sequence[int]) -> None:
        self.fill(fecs, ABSENT)

    def clear(self) -> None:
        self.delete_many(self.fecs())

    def _read(self, slots: Sequence[int]) -> "array[int]":
        if not self._filled:
            return _EMPTY_CELL * len(slots)
        if isinstance(slots, range):
            return self._padded_cells()[slots.start : slots.stop]
        return array("I", list(map(self._padded_cells().__getitem__, slots)))

    def _padded_cells(self) -> "array[int]":
        """The array of cells, first lengthened to cover every slot of the index."""
        if missing := len(self._index._fecs) - len(self._cells):
            self._cells += _EMPTY_CELL * missing
        return self._cells


class FecTable:
    """Named columns. `table[name]` makes a column on first use, and an empty one costs nothing."""

    def __init__(self, name: str, index: FecIndex | None = None) -> None:
        self.name = name
        self.index = FecIndex() if index is None else index
        self._columns: WeakValueDictionary[str, Column] = WeakValueDictionary()
        self._filled: dict[str, Column] = {}
        self._watchers: list[Watcher] = []

    def __getitem__(self, name: str) -> Column:
        column = self._columns.get(name)
        if column is None:
            column = self._columns[name] = Column(self, name)
        return column

    def columns(self) -> list[Column]:
        """The columns that hold at least one value."""
        return list(self._filled.values())

    def fecs(self, columns: Iterable[Column] | None = None) -> list[int]:
        """The FECs that have a value in any of `columns`, or in any of this table's."""
        columns = self.columns() if columns is None else list(columns)
        return list(compress(self.index._fecs, self.index._occupied(columns))) if any(columns) else []

    def watch(self, watcher: Watcher) -> None:
        self._watchers.append(watcher)


def partition(keys: Sequence[H], items: list[int]) -> dict[H, list[int]]:
    """Group items, such as FECs, by their keys. Usually all have the same, which is the fast case."""
    if keys and keys.count(keys[0]) == len(keys):
        return {keys[0]: items}
    parts = defaultdict(list)
    for key, item in zip(keys, items, strict=True):
        parts[key].append(item)
    return parts


def partition_by_filled(columns: Sequence[Sequence[int]], items: list[int]) -> dict[tuple[bool, ...], list[int]]:
    """Group items by which of the columns have a value for them."""
    empty = [column.count(ABSENT) for column in columns]
    if set(empty) <= {0, len(items)}:
        return {tuple(map(not_, empty)): items}
    return partition(list(zip(*(map(ABSENT.__ne__, column) for column in columns), strict=True)), items)
