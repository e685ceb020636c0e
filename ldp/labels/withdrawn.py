"""The labels that were withdrawn from one session, and that it has yet to release (SWd.2, LRl.3, LRl.4)."""

from collections import deque
from collections.abc import Iterator, Sequence
from itertools import chain, repeat
from math import inf
from operator import add

from ipc.fec_table import ABSENT
from ldp.codec.labels import Wildcard

RELEASE_SECONDS = 300


class Withdrawn:
    """The labels that await a release, by FEC. In a release, a label of ABSENT stands for whichever the peer has."""

    def __init__(self) -> None:
        self._labels: dict[int, tuple[int, ...]] = {}  # By FEC, oldest first.
        self._count = 0
        self._check_at = inf
        self._recent = 0  # How many will be younger than RELEASE_SECONDS at the next check.

    def __len__(self) -> int:
        return self._count

    def labels(self) -> Iterator[int]:
        return chain.from_iterable(self._labels.values())

    def add(self, fecs: Sequence[int], labels: Sequence[int], now: float) -> None:
        if self._count:
            self._recent += len(fecs)
        else:
            self._check_at, self._recent = now + RELEASE_SECONDS, 0
        self._count += len(fecs)
        earlier = map(self._labels.get, fecs, repeat(()))
        self._labels.update(zip(fecs, map(add, earlier, zip(labels)), strict=True))

    def release_exactly(self, fecs: Sequence[int], labels: Sequence[int]) -> bool:
        """Release in bulk if each label answers the one withdraw of its FEC, as is usual. Returns whether it did."""
        if list(map(self._labels.get, fecs)) != list(zip(labels)) or len(set(fecs)) < len(fecs):
            return False
        deque(map(self._labels.pop, fecs), maxlen=0)
        self._count -= len(fecs)
        return True

    def release(self, fec: int, label: int) -> int | None:
        """Release one label, and return it if it was waiting."""
        waiting = self._labels.get(fec)
        if not waiting or (label != ABSENT and label not in waiting):
            return None
        at = 0 if label == ABSENT else waiting.index(label)
        self._set_waiting(fec, waiting[:at] + waiting[at + 1 :])
        return waiting[at]

    def release_wildcard(self, wildcard: Wildcard, label: int) -> list[int]:
        released: list[int] = []
        for fec in wildcard.select(list(self._labels)):
            waiting = self._labels[fec]
            released += (other for other in waiting if label in (other, ABSENT))
            self._set_waiting(fec, tuple(other for other in waiting if label not in (other, ABSENT)))
        return released

    @property
    def deadline(self) -> float:
        return self._check_at if self._count else inf

    def count_overdue(self, now: float) -> int:
        """At least how many labels have waited for RELEASE_SECONDS. Counting saves storing a time for each."""
        if now < self.deadline:
            return 0
        overdue = max(self._count - self._recent, 0)
        self._check_at, self._recent = now + RELEASE_SECONDS, 0
        return overdue

    def _set_waiting(self, fec: int, labels: tuple[int, ...]) -> None:
        self._count -= len(self._labels.pop(fec)) - len(labels)
        if labels:
            self._labels[fec] = labels
