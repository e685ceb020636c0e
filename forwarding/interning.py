"""Numbers for values that many FECs share, so that a column can hold them."""

import zlib
from collections.abc import Collection, Hashable
from typing import Generic, TypeVar

import msgspec

from ipc.table import Table

V = TypeVar("V", bound=Hashable)


class Interned(Generic[V]):
    """Gives each distinct value a number, and keeps a table of the values by number.

    A number derives from its value, so mirrors that outlive this process find the same numbers after a restart.
    """

    def __init__(self, table: Table[int, V]) -> None:
        self.table = table
        self._numbers: dict[V, int] = {}

    def number(self, value: V) -> int:
        """A value's number. A new value is added to the table."""
        number = self._numbers.get(value)
        if number is None:
            number = zlib.crc32(msgspec.msgpack.encode(value)) >> 2
            while number in self.table:
                number += 1
            self._numbers[value] = number
            self.table.set(number, value)
        return number

    def retain(self, numbers: Collection[int]) -> None:
        """Forget all other values."""
        self._numbers = {value: number for value, number in self._numbers.items() if number in numbers}
        self.table.update({number: None for number in self.table if number not in numbers})
