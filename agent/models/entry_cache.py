"""A state list that is kept rendered, so that a change of one entry does not cost all the others."""

from collections.abc import Callable, Iterable

from agent.models.base import Tree


class EntryCache:
    """The entries of a list whose key is a name. Each is rendered when it is first wanted after a change."""

    def __init__(self, names: Callable[[], Iterable[str]], render: Callable[[str], Tree | None]) -> None:
        self._names, self._render = names, render
        self._entries: Tree = {}
        self._stale: dict[str, None] | None = None  # None stands for all

    def changed(self, names: Iterable[str]) -> None:
        if self._stale is not None:
            self._stale.update(dict.fromkeys(names))
            if len(self._stale) > len(self._entries):  # or names that come and go would pile up while nobody reads
                self.all_changed()

    def all_changed(self) -> None:
        self._entries, self._stale = {}, None

    def entries(self) -> Tree | None:
        """The list as it is now, or None if it is empty. Later changes leave that tree as it is."""
        stale, self._stale = dict.fromkeys(self._names()) if self._stale is None else self._stale, {}
        if stale:
            self._entries = entries = dict(self._entries)
            for name in stale:
                if (entry := self._render(name)) is None:
                    entries.pop((name,), None)
                else:
                    entries[name,] = entry
        return self._entries or None
