"""A small mapping that tells its watchers what changed, and that a link can replicate."""

from collections.abc import Callable, Iterable, Iterator, Mapping
from typing import Any, TypeVar

from ipc.updates import one_update

K = TypeVar("K")
V = TypeVar("V")


class Table(Mapping[K, V]):
    """A named mapping whose changes can be watched.

    Rows are immutable, never None, and made of types that msgspec encodes: frozen Structs, as a rule.
    A watcher gets `{key: old row, or None if it is new}` for the rows that really changed, and reads the
    new rows from the table. Meanwhile `former` holds the same, for the watchers of tables that changed with it.
    """

    def __init__(self, name: str, key_type: Any, row_type: Any) -> None:
        self.name = name
        self.key_type = key_type
        self.row_type = row_type
        self.former: dict[K, V | None] = {}
        self.revision = 0  # rises with each change, before any watcher hears of it
        self._rows: dict[K, V] = {}
        self._watchers: list[Callable[[dict[K, V | None]], None]] = []
        vars(self)["get"] = self._rows.get  # Mapping's raises and catches for each missing key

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
        if self._rows.get(key) != row:
            self.update({key: row})

    def delete(self, key: K) -> None:
        self.update({key: None})

    def update(self, rows: Mapping[K, V | None]) -> None:
        """Change several rows at once; None deletes."""
        update_together([(self, rows.items())])

    def replace(self, rows: Mapping[K, V]) -> None:
        """Make the table equal to `rows`."""
        self.update({**dict.fromkeys(self._rows), **rows})

    def _store(self, rows: Iterable[tuple[K, V | None]]) -> dict[K, V | None]:
        """Write the rows without telling the watchers, and return the old values of those that changed."""
        before, stored = {}, self._rows
        for key, row in rows:
            old = stored.get(key)
            if row == old:
                continue
            before[key] = old
            if row is None:
                del stored[key]
            else:
                stored[key] = row
        self.revision += bool(before)
        return before


class Value(Table[str, V]):
    """A table of at most one row. Without the row it is false, and its value is the default."""

    def __init__(self, name: str, row_type: Any, default: V) -> None:
        super().__init__(name, str, row_type)
        self._default = default

    @property
    def value(self) -> V:
        return self._rows.get("", self._default)

    @value.setter
    def value(self, row: V) -> None:
        self.set("", row)


def update_together(updates: Iterable[tuple[Table[Any, Any], Iterable[tuple[Any, Any]]]]) -> None:
    """Change the rows of several tables before any watcher looks at one of them."""
    changes = [(table, table.former, before) for table, rows in updates if (before := table._store(rows))]
    if not changes:
        return
    for table, _, before in changes:
        table.former = before
    with one_update():
        try:
            for table, _, before in changes:
                for watcher in table._watchers:
                    watcher(before)
        finally:
            for table, outer, _ in changes:
                table.former = outer
