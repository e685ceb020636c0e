"""The tree that clients read: the configuration with the models' views laid over it, put together on demand."""

from __future__ import annotations

import asyncio
from collections.abc import Callable, ItemsView, Iterable, Iterator, Mapping, Sequence
from itertools import zip_longest
from typing import Any

from agent.datastore.paths import Key
from agent.models.base import Path, RefreshEntries, Row, Rows, Tree, best_effort
from agent.telemetry.query import Query

RowWatcher = Callable[[dict[Any, Row | None]], None]


class Overlay(Mapping[Any, Any]):
    """Several versions of one container or list, read as one. Of a leaf, the last version counts.

    Nothing is copied, so reading one entry of a long list costs the same as of a short one.
    """

    __slots__ = ("layers",)

    def __init__(self, layers: list[Tree]) -> None:
        self.layers = layers

    def get(self, member: Any, default: Any = None) -> Any:
        found = [value for layer in self.layers if (value := layer.get(member)) is not None]
        if len(found) > 1 and isinstance(found[-1], dict):
            return Overlay(found)
        return found[-1] if found else default

    def __getitem__(self, member: Any) -> Any:
        if (value := self.get(member)) is None:
            raise KeyError(member)
        return value

    def __iter__(self) -> Iterator[Any]:
        members: Tree = {}
        for layer in self.layers:
            members |= layer
        return iter(members)

    def items(self) -> ItemsView[Any, Any]:
        """As any mapping's, but only the members that several layers have are looked up one by one."""
        merged: Tree = {}
        shared = set[Any]()
        for layer in self.layers:
            shared |= merged.keys() & layer.keys()
            merged |= layer
        for member in shared:
            merged[member] = self.get(member)
        return merged.items()

    def replaced_since(self, old: Overlay) -> list[Any]:
        """The members that may differ from an earlier version: those that are not the very same in every layer."""
        members: list[Any] = []
        for before, after in zip_longest(old.layers, self.layers, fillvalue=dict[Any, Any]()):
            if before is not after:
                members += [member for member in before | after if before.get(member) is not after.get(member)]
        return list(dict.fromkeys(members))

    def __len__(self) -> int:
        return len(set().union(*self.layers))

    def __eq__(self, other: object) -> bool:
        """True only if the layers are equal one by one, which is quick to find out."""
        return isinstance(other, Overlay) and self.layers == other.layers

    __hash__ = None  # type: ignore[assignment]


class StateView:
    """One model's part of the tree, rendered again only after it has changed."""

    def __init__(
        self,
        at: Path | Callable[[], Path | None],
        render: Callable[[], object],
        refresh: RefreshEntries | None,
        on_change: Callable[[StateView], None],
    ) -> None:
        self._at = at
        self._render = render
        self.refresh = refresh
        self._on_change = on_change
        self._tree: Tree | None = None

    @property
    def at(self) -> Path | None:
        return self._at() if callable(self._at) else self._at

    def changed(self, *_: object) -> None:
        if self._tree is not None:  # else every reader has been told already
            self._tree = None
            self._on_change(self)

    def tree(self) -> Tree:
        """The view as a tree from the root, with nothing else in it."""
        if self._tree is None:
            at = self.at
            tree: Any = None if at is None else self._render()
            if tree is not None:
                for step in reversed(at or ()):
                    tree = {step: tree}
            self._tree = tree or {}
        return self._tree


class State:
    """Holds the configuration and the views, makes snapshots of them, and tells watchers of their changes."""

    def __init__(self) -> None:
        self._config: Tree = {}
        self._views: list[StateView] = []
        self._row_watchers: dict[Rows[Any], list[RowWatcher]] = {}
        # Each is told the view that changed, or None after a commit.
        self.watchers: set[Callable[[StateView | None], None]] = set()

    def add(
        self,
        at: Path | Callable[[], Path | None],
        render: Callable[[], object],
        refresh: RefreshEntries | None = None,
    ) -> StateView:
        self._views.append(StateView(at, render, refresh, self._notify_watchers))
        return self._views[-1]

    def configure(self, config: Tree) -> None:
        self._config = config
        for view in self._views:
            view.changed()
        self._notify_watchers(None)

    def views(self, queries: Sequence[Query]) -> list[StateView]:
        """The views that could hold something that the queries want."""
        placed = ((view, view.at) for view in self._views)
        return [view for view, at in placed if at is not None and any(query.branch_at(at) for query in queries)]

    def tree(self, views: Iterable[StateView]) -> Overlay:
        """A snapshot. Only the large lists in it, which are Rows, go on changing."""
        return Overlay([self._config, *(view.tree() for view in views)])

    async def refresh(self, queries: Sequence[Query]) -> None:
        """Fetch the counters that the queries could read."""
        due = [(view, view.refresh) for view in self.views(queries) if view.refresh]
        await asyncio.gather(*(best_effort(refresh, _named_keys(queries, view)) for view, refresh in due))
        for view, _ in due:
            view.changed()

    def watch_rows(self, rows: Rows[Any], watcher: RowWatcher) -> None:
        """Have a watcher called with the former row of each key that changes."""
        watchers = self._row_watchers.setdefault(rows, [])
        watchers.append(watcher)

        def notify(keys: Sequence[Any], before: Sequence[Row | None]) -> None:
            changes = dict(zip(keys, before, strict=True))
            if len(changes) < len(keys):  # the first report of a key counts
                changes.update(zip(reversed(keys), reversed(before), strict=True))
            for each in tuple(watchers):
                each(changes)

        rows.listener = notify

    def unwatch_rows(self, rows: Rows[Any], watcher: RowWatcher) -> None:
        self._row_watchers[rows].remove(watcher)
        if not self._row_watchers[rows]:
            del self._row_watchers[rows]
            rows.listener = None

    def _notify_watchers(self, view: StateView | None) -> None:
        for watcher in self.watchers:
            watcher(view)


def _named_keys(queries: Sequence[Query], view: StateView) -> list[Key] | None:
    """The keys of the entries that the queries want of a view, if that is a list and each of them names one."""
    branches = list(filter(None, (query.branch_at(view.at or ()) for query in queries)))
    return [branch.key for branch in branches] if all(branch.names_one for branch in branches) else None
