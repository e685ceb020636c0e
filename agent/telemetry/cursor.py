"""What a client has been told about some queries, and the work of bringing it up to date, in small steps.

Nothing is queued for a client that is behind. The cursor remembers the tree that it last sent, and for large lists the
row that the client has of each entry that changed since; the next round compares those with the present.
"""

from __future__ import annotations

import copy
from collections import deque
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

from agent.models.base import Row, Rows
from agent.telemetry import encoding
from agent.telemetry.differ import Deferred, Differ, Send
from agent.telemetry.query import Branch, Query
from agent.telemetry.state import Overlay, State, StateView, best_effort
from agent.telemetry.templates import RowEncoder

# Beyond this many, a list is deleted and sent again, which takes no memory.
MOST_PENDING_ROWS = 150_000
_FULL_ROOMS = 8  # a cursor that follows more whole lists than this divides so much room among them
_MOST_ROWS_A_STEP = 1000


class Output(NamedTuple):
    query: Query
    changes: list[bytes]


def keys_of(branch: Branch, rows: Rows[Any]) -> Sequence[Any]:
    """The keys of a large list that a branch could want."""
    if branch.names_one:
        key = rows.find(branch.key)
        return [] if key is None else [key]
    keys = rows.keys()
    return keys if isinstance(keys, Sequence) else list(keys)


class _Table:
    """One query's place in one large list."""

    def __init__(self, state: State, query: Query, place: Deferred, wake: Callable[[], None] | None) -> None:
        self._state, self._wake, self._following = state, wake, False
        self.query, self.branch, self.path = query, place.branch, place.path
        self.rows: Rows[Any] = place.new
        self.pending: dict[Any, Row | None] = {}  # the rows that the client has, where they may be out of date
        self.room = MOST_PENDING_ROWS
        self.overflowed = False
        self.sampled: dict[Any, Row | None] = {}  # for suppress_redundant, since counters change unannounced
        self.step_rows = 32
        self._only = keys_of(self.branch, self.rows) if self.branch.names_one else None
        self._encoders: dict[Send, RowEncoder] = {}

    def follow(self, wanted: bool) -> None:
        """Start or stop hearing of changes, which the model reports at some cost."""
        if self._wake and wanted != self._following:
            self._following = wanted
            (self._state.watch_rows if wanted else self._state.unwatch_rows)(self.rows, self._changed)

    def copy(self, wake: Callable[[], None]) -> _Table:
        twin = copy.copy(self)
        twin.pending, twin.sampled, twin._wake, twin._following = dict(self.pending), dict(self.sampled), wake, False
        twin.follow(self._following)
        return twin

    def _changed(self, before: dict[Any, Row | None]) -> None:
        if self._only is not None:
            before = {key: before[key] for key in self._only if key in before}
        if not before or not self._wake:
            return
        if len(before) <= self.room:
            for key, row in before.items():
                self.pending.setdefault(key, row)
        if max(len(before), len(self.pending)) > self.room:
            self.pending, self.sampled, self.overflowed = {}, {}, True
            self.follow(False)
        self._wake()

    def encode(self, keys: Sequence[Any], send: Send, *, fresh: bool, remember: bool) -> list[bytes]:
        """With `fresh`, the client has none of these entries."""
        new = self.rows.read(keys)
        had = list(map(self.pending.pop, keys, new))
        old = None if fresh else had
        if remember:
            return self._encode_sample(keys, old, new, send)
        return self._encoded(old, new, send)

    def _encode_sample(
        self, keys: Sequence[Any], old: list[Row | None] | None, new: Sequence[Row | None], send: Send
    ) -> list[bytes]:
        """An entry whose last sample was not kept, for want of room, is sent whole."""
        known: list[tuple[Row | None, Row | None]] = []
        unknown: list[tuple[Row | None, Row | None]] = []
        for key, before, after in zip(keys, old or [None] * len(keys), new, strict=True):
            (known if key in self.sampled else unknown).append((self.sampled.pop(key, before), after))
            if after is not None and len(self.sampled) < self.room:
                self.sampled[key] = after
        return [
            change
            for pairs, how in ((known, send), (unknown, Send.ALL))
            for change in self._encoded([pair[0] for pair in pairs], [pair[1] for pair in pairs], how)
        ]

    def _encoded(self, old: Sequence[Row | None] | None, new: Sequence[Row | None], send: Send) -> list[bytes]:
        if send not in self._encoders:
            self._encoders[send] = RowEncoder(self.branch, self.rows, self.path, self.query.encoding, send)
        return self._encoders[send].encode(old, new)

    def deletion(self) -> bytes:
        """A delete of all that the query selects in the list."""
        branch, path = self.branch, self.path + self.branch.entry(self.branch.key)
        while not branch.selected and branch.children and (branch.names_one or not branch.node.is_list):
            (branch,) = branch.children.values()
            path += branch.entry(branch.key)
        return encoding.delete(path)


class _Walk(NamedTuple):
    """Entries of a large list that are still to be sent in this round."""

    table: tuple[Query, Rows[Any]]
    keys: Sequence[Any] | None  # None: all that there are when the walk starts
    send: Send
    fresh: bool = False
    refresh: bool = False
    position: int = 0


class _Part(NamedTuple):
    """Entries of a long list in the tree that are still to be compared in this round."""

    query: Query
    entries: Deferred
    send: Send


class Cursor:
    """With `wake`, it follows changes until it is closed and calls `wake` at each; without, it serves one round."""

    def __init__(
        self, state: State, queries: Sequence[Query], wake: Callable[[], None] | None = None, *, suppress: bool = False
    ) -> None:
        self._state, self.queries, self._wake, self._suppress = state, queries, wake, suppress
        self._tree: Overlay | None = None
        self._views: list[StateView] = []
        self._tree_changed = True
        self._tables: dict[tuple[Query, Rows[Any]], _Table] = {}
        self._work: deque[_Walk | _Part] = deque()
        self.keyless: list[tuple[Query, Deferred]] = []  # lists that this round had to leave out
        if wake:
            state.watchers.add(self._view_changed)

    def close(self) -> None:
        self._state.watchers.discard(self._view_changed)
        for name in list(self._tables):
            self._forget(name)

    def copy(self, wake: Callable[[], None]) -> Cursor:
        """A cursor at the same place, which moves on its own."""
        twin = Cursor(self._state, self.queries, wake, suppress=self._suppress)
        twin._tree, twin._views, twin._tree_changed = self._tree, self._views, self._tree_changed
        twin._work = self._work.copy()
        twin._tables = {name: table.copy(wake) for name, table in self._tables.items()}
        return twin

    @property
    def in_round(self) -> bool:
        return bool(self._work)

    @property
    def behind(self) -> bool:
        """Whether a new round could have something to send."""
        return self._tree_changed or any(table.pending or table.overflowed for table in self._tables.values())

    def begin(self, send: Send) -> list[Output]:
        """Start a round. `step` gives the rest of it, while `in_round`."""
        outputs, self.keyless = [], []
        for name, table in self._tables.items():
            if table.overflowed:
                table.overflowed = False
                table.follow(True)
                outputs.append(Output(table.query, [table.deletion()]))
                self._work.append(_Walk(name, None, send, fresh=True))
        if self._tree_changed or send is not Send.STEADY:
            self._tree_changed = False
            self._views = self._state.views(self.queries)
            old, self._tree = self._tree, self._state.tree(self._views)
            for query in self.queries:
                differ = Differ(query.encoding, send)
                differ.members(query.root, old, self._tree, b"")
                outputs.append(self._collect(query, differ))
        for name, table in self._tables.items():
            if table.pending:
                self._work.append(_Walk(name, list(table.pending), Send.STEADY))
        self._share_room()
        return outputs

    def _share_room(self) -> None:
        whole = [table for table in self._tables.values() if not table.branch.names_one]
        for table in whole:
            table.room = MOST_PENDING_ROWS * _FULL_ROOMS // max(len(whole), _FULL_ROOMS)

    def skip(self) -> None:
        """Take the present as known to the client."""
        self.begin(Send.STEADY)
        while self._work:
            if isinstance(work := self._work.popleft(), _Part):
                self._compare(work)

    async def step(self) -> list[Output]:
        work = self._work[0]
        if isinstance(work, _Part):
            self._work.popleft()
            return [self._compare(work)]
        table = self._tables.get(work.table)
        keys: Sequence[Any] = ()
        if table and not table.overflowed:
            if (every_key := work.keys) is None:
                every_key = keys_of(table.branch, table.rows)
                if work.fresh:  # what changed until now is nothing to a client that has no entries
                    table.pending.clear()
            keys = every_key[work.position : work.position + table.step_rows]
            work = work._replace(keys=every_key, position=work.position + len(keys))
            if keys and work.refresh and not await best_effort(table.rows.refresh(keys)):
                work = work._replace(refresh=False)
        if not table or not keys or table.overflowed:
            self._work.popleft()
            return []
        self._work[0] = work
        changes = table.encode(keys, work.send, fresh=work.fresh, remember=self._suppress and table.branch.volatile)
        fitting = len(keys) * encoding.MESSAGE_BYTES * 3 // 4 // (sum(map(len, changes)) or 1)
        table.step_rows = max(1, min(fitting, table.step_rows * 2, _MOST_ROWS_A_STEP))
        return [Output(table.query, changes)]

    def _compare(self, part: _Part) -> Output:
        now, later = part.entries.keys[: Differ.long_list], part.entries.keys[Differ.long_list :]
        if later:
            self._work.appendleft(part._replace(entries=part.entries._replace(keys=later)))
        differ = Differ(part.query.encoding, part.send)
        differ.entries(part.entries._replace(keys=now))
        return self._collect(part.query, differ)

    def _collect(self, query: Query, differ: Differ) -> Output:
        if differ.deleted:
            for name, table in list(self._tables.items()):
                if table.query == query and table.path.startswith(tuple(differ.deleted)):
                    self._forget(name)
        for part in differ.deferred:
            if part.keys:
                self._work.append(_Part(query, part, differ.send))
            else:
                differ.changes += self._meet_table(query, part, differ.send)
        self.keyless += [(query, part) for part in differ.keyless]
        return Output(query, differ.changes)

    def _meet_table(self, query: Query, part: Deferred, send: Send) -> list[bytes]:
        deletes = []
        fresh = part.old is not part.new
        if fresh and (query, part.old) in self._tables:
            deletes.append(self._forget((query, part.old)).deletion())
        if isinstance(part.new, Rows):
            name = query, part.new
            if fresh:
                if name in self._tables:  # the list has moved
                    deletes.append(self._forget(name).deletion())
                self._tables[name] = _Table(self._state, query, part, self._wake)
                self._tables[name].follow(True)
            self._work.append(_Walk(name, None, send, fresh, refresh=part.branch.volatile))
        return deletes

    def _forget(self, name: tuple[Query, Rows[Any]]) -> _Table:
        table = self._tables.pop(name)
        table.follow(False)
        return table

    def _view_changed(self, view: StateView | None) -> None:
        if self._wake and (view is None or view in self._views):
            self._tree_changed = True
            self._wake()
