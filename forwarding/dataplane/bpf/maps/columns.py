"""Columns of 32-bit cells, which the programs read from the `pages` map."""

from array import array
from collections import deque
from collections.abc import Iterable, Sequence
from itertools import repeat
from operator import floordiv

from forwarding.dataplane import DataplaneError
from forwarding.dataplane.bpf.libbpf import Map
from forwarding.dataplane.bpf.maps import layout
from forwarding.dataplane.bpf.maps.layout import PAGE_CELLS
from ipc.fec_table import ABSENT

_EMPTY_PAGE = array("I", [ABSENT]) * PAGE_CELLS


class Column:
    """One column. The map takes only whole pages, so this keeps a copy of the cells."""

    def __init__(self, pages: Map, number: int) -> None:
        self._pages, self.number = pages, number
        self.cells = array("I")

    def write(self, rows: Sequence[int], values: Sequence[int]) -> None:
        """Store a value in each row; ABSENT empties its cell. Raises DataplaneError."""
        if not rows:
            return
        self._extend(max(rows) // PAGE_CELLS + 1)
        old = list(map(self.cells.__getitem__, rows))
        if old == list(values):
            return
        deque(map(self.cells.__setitem__, rows, values), maxlen=0)
        if errors := self._write_pages(set(map(floordiv, rows, repeat(PAGE_CELLS)))):
            deque(map(self.cells.__setitem__, rows, old), maxlen=0)  # or a retry would find nothing to write
            raise DataplaneError(errors[min(errors)])

    def clear(self, rows: Iterable[int]) -> None:
        present = list(filter(len(self.cells).__gt__, rows))
        self.write(present, [ABSENT] * len(present))

    def filled(self) -> list[int]:
        """The rows that have a value."""
        return [row for row, value in enumerate(self.cells) if value != ABSENT]

    def adopt(self, page: int, cells: bytes) -> None:
        """Take a page that is in the map already."""
        self._extend(page + 1)
        self.cells[page * PAGE_CELLS : (page + 1) * PAGE_CELLS] = array("I", cells)

    def _extend(self, pages: int) -> None:
        if (missing := pages - len(self.cells) // PAGE_CELLS) > 0:
            self.cells += _EMPTY_PAGE * missing

    def _write_pages(self, numbers: Iterable[int]) -> dict[int, str]:
        keys, values = [], []
        for number in numbers:
            key = layout.PAGE_KEY.pack(self.number, number)
            page = self.cells[number * PAGE_CELLS : (number + 1) * PAGE_CELLS]
            if page == _EMPTY_PAGE:
                self._pages.discard(key)
            else:
                keys.append(key)
                values.append(page)
        return self._pages.set_many(b"".join(keys), b"".join(values))


class Columns(dict[int, Column]):
    """The columns by number: those that an earlier process left, and any other on first use."""

    def __init__(self, pages: Map) -> None:
        self._pages = pages
        for key, cells in pages.items():
            number, page = layout.PAGE_KEY.unpack(key)
            self[number].adopt(page, cells)

    def __missing__(self, number: int) -> Column:
        return self.setdefault(number, Column(self._pages, number))
