"""What one session has received and not yet processed.

Work is counted in FECs, and a batch may cost one slice. A message that costs more, such as a wildcard that searches the
whole table, uses up the following batches too. So a flood delays only its sender, whom ldp-wire then stops reading.
"""

from collections import deque
from collections.abc import Callable

from ldp.labels.backlog import SLICE


class Inbox:
    """A queue of received bytes, with the budget for processing them."""

    def __init__(self) -> None:
        self._pieces: deque[bytes] = deque()
        self.spent = 0

    def __bool__(self) -> bool:
        return bool(self._pieces)

    @property
    def budget_left(self) -> int:
        return SLICE - self.spent

    def add(self, data: bytes) -> None:
        self._pieces.append(data)

    def process_batch(self, read: Callable[[bytes], int]) -> int:
        """Pass data to `read` until the budget is spent, and return how many bytes it took.

        `read` adds to `spent`, stops when no budget is left, and returns how far it got.
        """
        self.spent, size = max(self.spent - SLICE, 0), 0
        while self._pieces and self.budget_left > 0:
            data = self._pieces.popleft()
            end = read(data)
            size += end
            if end < len(data):
                self._pieces.appendleft(data[end:])
        return size
