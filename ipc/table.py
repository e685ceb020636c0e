"""A small mapping that tells its watchers what changed, and that a link can replicate."""

from collections.abc import Callable, Iterable, Iterator, Mapping
from typing import Any, TypeVar

K = TypeVar("K")
V = TypeVar("V")


class Table(Mapping[K, V]):
    """Rows are immutable, never None, and made of types that msgspec encodes: frozen Structs, as a rule.

    A watcher gets `{key: old row, or None if it is new}` for the rows that really changed, and reads the
    new rows from the table.
    """

    def __init__(self, name: str, key_type: Any, row_type: Any) -> None:
        self.name = name
        self.key_type = key_type
        self.row_type = row_type
        self._rows: dict[K, V] = {}
        self._watchers: list[Callable[[dict[K, V | None]], None]] = []

    def __getitem__(self, key: K) -> V:
        return self._rows[key]

    def __contains__(self, key: object) -> bool:
        return key in self._rows

    def __iter__(self) -> Iterator[K]:
        return iter(self._rows)

    def __len__(self) -> int:
        return len(self._rows)

    def watch(self, watcher: Callable[[dict[K, V | None]], None]) -> None:
        self._watchers.append(watcher)

    def set(self, key: K, row: V) -> None:
        self.update({key: row})

    def delete(self, key: K) -> None:
        self.update({key: None})

    def update(self, rows: Mapping[K, V | None]) -> None:
        """Change several rows at once; None deletes."""
        self.announce(self.store(rows.items()))

    def replace(self, rows: Mapping[K, V]) -> None:
        """Make the table equal to `rows`."""
        self.update({**dict.fromkeys(self._rows), **rows})

    def store(self, rows: Iterable[tuple[K, V | None]]) -> dict[K, V | None]:
        """The first half of `update`, for changing several tables before any watcher looks at them."""
        before = {}
        for key, row in rows:
            old = self._rows.get(key)
            if row == old:
                continue
            before[key] = old
            if row is None:
                del self._rows[key]
            else:
                self._rows[key] = row
        return before

    def announce(self, before: dict[K, V | None]) -> None:
        """The second half of `update`."""
        if before:
            for watcher in self._watchers:
                watcher(before)
