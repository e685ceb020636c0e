"""What a client has been told about some queries, and the work of bringing it up to date, in small steps.

Nothing is queued for a client that is behind. The cursor remembers the tree that it last sent, and for large lists the
row that the client has of each entry that changed since; the next round compares those with the present.
"""

from __future__ import annotations

from collections import deque
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

from agent.models.base import Rows, best_effort
from agent.telemetry.differ import Deferred, Differ, Send
from agent.telemetry.list_cursor import ListCursor, wanted_keys
from agent.telemetry.query import Query
from agent.telemetry.state import Overlay, State, StateView

_MAX_LISTS_AT_FULL_LIMIT = 8  # more whole lists in one cursor share the limits of so many


class Output(NamedTuple):
    """Encoded updates and deletes, with the query whose prefix they lie under."""

    query: Query
    changes: list[bytes]
    final: bool = False  # these are final values, of leaves that a later output deletes


class _RowsWork(NamedTuple):
    """Entries of a large list that are still to be sent in this round."""

    list_key: tuple[Query, Rows[Any]]
    keys: Sequence[Any] | None  # None: all that there are when the walk starts
    send: Send
    fresh: bool = False
    refresh: bool = False
    position: int = 0


class _TreeWork(NamedTuple):
    """Entries of a long list in the tree that are still to be compared in this round."""

    query: Query
    entries: Deferred
    send: Send


class Cursor:
    """What a client has been told about some queries. Each round encodes the difference from the present.

    With `wake`, it follows changes until it is closed and calls `wake` at each; without, it serves one round.
    """

    def __init__(
        self, state: State, queries: Sequence[Query], wake: Callable[[], None] | None = None, *, suppress: bool = False
    ) -> None:
        self._state, self.queries, self._wake, self._suppress = state, queries, wake, suppress
        self._tree: Overlay | None = None
        self._views: list[StateView] = []
        self._tree_changed = True
        self._lists: dict[tuple[Query, Rows[Any]], ListCursor] = {}
        self._vanished: list[ListCursor] = []  # lists whose final values go before all other work
        self._work: deque[_RowsWork | _TreeWork | Output] = deque()
        self.keyless: list[tuple[Query, Deferred]] = []  # lists that this round had to leave out
        if wake:
            state.watchers.add(self._view_changed)

    def close(self) -> None:
        self._state.watchers.discard(self._view_changed)
        for table in (*self._lists.values(), *self._vanished):
            table.follow(False)
        self._lists, self._vanished = {}, []

    def copy(self, wake: Callable[[], None]) -> Cursor:
        """A cursor at the same place, which moves on its own."""
        clone = Cursor(self._state, self.queries, wake, suppress=self._suppress)
        clone._tree, clone._views, clone._tree_changed = self._tree, self._views, self._tree_changed
        clone._work = self._work.copy()
        clone._lists = {name: table.copy(wake) for name, table in self._lists.items()}
        clone._vanished = [table.copy(wake) for table in self._vanished]
        return clone

    @property
    def in_round(self) -> bool:
        return bool(self._work)

    @property
    def behind(self) -> bool:
        """Whether a new round could have something to send."""
        return self._tree_changed or any(table.pending or table.overflowed for table in self._lists.values())

    def begin(self, send: Send) -> list[Output]:
        """Start a round. `step` gives the rest of it, while `in_round`."""
        outputs, self.keyless = [], []
        for name, table in self._lists.items():
            if table.overflowed:
                table.overflowed = False
                table.follow(True)
                outputs.append(Output(table.query, [table.deletion()]))
                self._work.append(_RowsWork(name, None, send, fresh=True))
        if self._tree_changed or send is not Send.STEADY:
            self._tree_changed = False
            self._views = self._state.views(self.queries)
            old, self._tree = self._tree, self._state.tree(self._views)
            for query in self.queries:
                differ = Differ(query.encoding, send)
                differ.members(query.root, old, self._tree, b"")
                outputs += self._collect(query, differ)
        for name, table in self._lists.items():
            if table.pending:
                self._work.append(_RowsWork(name, list(table.pending), Send.STEADY))
        self._divide_row_limit()
        return outputs

    def _divide_row_limit(self) -> None:
        whole = [table for table in self._lists.values() if not table.branch.names_one]
        for table in whole:
            table.scale_row_limit(_MAX_LISTS_AT_FULL_LIMIT / max(len(whole), _MAX_LISTS_AT_FULL_LIMIT))

    def skip(self) -> None:
        """Take the present as known to the client."""
        self.begin(Send.STEADY)
        while self._work:
            if isinstance(work := self._work.popleft(), _TreeWork):
                self._compare(work)

    async def step(self) -> list[Output]:
        """Do the next bounded piece of the round."""
        if self._vanished:
            return self._step_vanished_list()
        work = self._work[0]
        if isinstance(work, _RowsWork):
            return await self._step_rows(work)
        self._work.popleft()
        return self._compare(work) if isinstance(work, _TreeWork) else [work]

    def _step_vanished_list(self) -> list[Output]:
        table = self._vanished[-1]
        if (final_values := table.next_final_values()) is None:
            self._vanished.pop().follow(False)
            return []
        return [Output(table.query, final_values, final=True)]

    async def _step_rows(self, work: _RowsWork) -> list[Output]:
        table = self._lists.get(work.list_key)
        keys: Sequence[Any] = ()
        if table and not table.overflowed:
            if (every_key := work.keys) is None:
                every_key = wanted_keys(table.branch, table.rows)
                if work.fresh:  # what changed until now is nothing to a client that has no entries
                    table.pending.clear()
                if work.refresh and every_key:
                    await best_effort(table.rows.refresh, every_key)
            keys = every_key[work.position : work.position + table.step_rows]
            work = work._replace(keys=every_key, position=work.position + len(keys))
        if not table or not keys or table.overflowed:
            self._work.popleft()
            return []
        self._work[0] = work
        remember = self._suppress and table.branch.volatile
        final_values, changes = table.encode(keys, work.send, fresh=work.fresh, remember=remember)
        table.adjust_step(len(keys), sum(map(len, changes)))
        return [Output(table.query, final_values, final=True), Output(table.query, changes)]

    def _compare(self, part: _TreeWork) -> list[Output]:
        now, later = part.entries.keys[: Differ.long_list], part.entries.keys[Differ.long_list :]
        if later:
            self._work.appendleft(part._replace(entries=part.entries._replace(keys=later)))
        differ = Differ(part.query.encoding, part.send)
        differ.entries(part.entries._replace(keys=now))
        return self._collect(part.query, differ)

    def _collect(self, query: Query, differ: Differ) -> list[Output]:
        """Take a differ's changes, and queue the long lists that it left for later steps."""
        vanished_before = len(self._vanished)
        if differ.deleted:
            for name, table in list(self._lists.items()):
                if table.query == query and table.path.startswith(tuple(differ.deleted)):
                    self._forget(name)
        for part in differ.deferred:
            if part.keys:
                self._work.append(_TreeWork(query, part, differ.send))
            else:
                differ.changes += self._update_list_cursor(query, part, differ.send)
        self.keyless += [(query, part) for part in differ.keyless]
        final_values, changes = Output(query, differ.final_values, final=True), Output(query, differ.changes)
        if len(self._vanished) == vanished_before:
            return [final_values, changes]
        self._work.appendleft(changes)  # they delete a large list, whose final values take steps of their own
        return [final_values]

    def _update_list_cursor(self, query: Query, part: Deferred, send: Send) -> list[bytes]:
        """Follow a large list that has appeared, moved or gone, and queue its rows. Returns the deletes needed."""
        deletes = []
        fresh = part.old is not part.new
        if fresh and (query, part.old) in self._lists:
            deletes.append(self._forget((query, part.old)).deletion())
        if isinstance(part.new, Rows):
            name = query, part.new
            if fresh:
                if name in self._lists:  # the list has moved
                    deletes.append(self._forget(name).deletion())
                self._lists[name] = ListCursor(self._state, query, part, self._wake)
                self._lists[name].follow(True)
            self._work.append(_RowsWork(name, None, send, fresh, refresh=part.branch.volatile))
        return deletes

    def _forget(self, name: tuple[Query, Rows[Any]]) -> ListCursor:
        """Take a large list as gone. One with status leaves is followed until their final values are sent."""
        table = self._lists.pop(name)
        if table.branch.has_status:
            table.vanish()
            self._vanished.append(table)
        else:
            table.follow(False)
        return table

    def _view_changed(self, view: StateView | None) -> None:
        if self._wake and (view is None or view in self._views):
            self._tree_changed = True
            self._wake()
