"""What one session has received and not yet dealt with.

Work is counted in FECs, and a turn is worth one slice. A message that costs more, such as a wildcard that searches the
whole table, is paid for by missing turns. So a flood delays only its sender, whom ldp-wire then stops reading.
"""

from collections import deque
from collections.abc import Callable

from ldp.labels.backlog import SLICE


class Inbox:
    def __init__(self) -> None:
        self._pieces: deque[bytes] = deque()
        self.spent = 0

    def __bool__(self) -> bool:
        return bool(self._pieces)

    @property
    def allowance(self) -> int:
        return SLICE - self.spent

    def add(self, data: bytes) -> None:
        self._pieces.append(data)

    def take_turn(self, read: Callable[[bytes], int]) -> int:
        """`read` adds to `spent`, stops when the allowance is gone, and returns how far it got. So does this."""
        self.spent, size = max(self.spent - SLICE, 0), 0
        while self._pieces and self.allowance > 0:
            data = self._pieces.popleft()
            end = read(data)
            size += end
            if end < len(data):
                self._pieces.appendleft(data[end:])
        return size
