"""A queue of FECs that must be processed again."""

from collections.abc import Callable, Sequence

from ipc.fec_table import FecIndex

SLICE = 8192  # FECs in one piece of work: a few milliseconds.


class Backlog:
    """A queue that is taken in slices. It holds only FECs, so one that overflows simply becomes "all of them"."""

    def __init__(self, index: FecIndex, all_fecs: Callable[[], list[int]]) -> None:
        self._index = index
        self._all_fecs = all_fecs
        self._fecs: list[int] = []
        self._all = False
        self._repeats = False

    def __bool__(self) -> bool:
        return self._all or bool(self._fecs)

    def add(self, fecs: Sequence[int]) -> None:
        """Queue some FECs, which must be distinct."""
        if not self._all:
            self._repeats = bool(self._fecs)
            self._fecs += fecs
            if len(self._fecs) > 2 * len(self._index) + SLICE:
                self.add_all()

    def add_all(self) -> None:
        self._all, self._fecs = True, []

    def take(self) -> list[int]:
        """The next slice: distinct FECs, perhaps none."""
        if self._all:
            self._all, self._repeats, self._fecs = False, False, self._all_fecs()
        taken = self._fecs[:SLICE]
        del self._fecs[:SLICE]
        return list(dict.fromkeys(taken)) if self._repeats else taken
