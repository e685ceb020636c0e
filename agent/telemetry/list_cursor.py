"""A cursor's place in one large list, which is read as rows and never kept rendered."""

from __future__ import annotations

import copy
from collections.abc import Callable, Sequence
from typing import Any

from agent.models.base import Row, Rows
from agent.telemetry import encoding
from agent.telemetry.differ import Deferred, Send
from agent.telemetry.query import Branch, Query
from agent.telemetry.state import State
from agent.telemetry.templates import RowEncoder

MAX_PENDING_ROWS = 150_000  # beyond this many, a list is deleted and sent again, which takes no memory
_FIRST_STEP_ROWS, _MAX_ROWS_PER_STEP = 32, 1000
_STEP_BYTES = encoding.MESSAGE_BYTES * 3 // 4  # so that a step fits one message


def wanted_keys(branch: Branch, rows: Rows[Any]) -> Sequence[Any]:
    """The keys of a large list that a branch could want."""
    if branch.names_one:
        key = rows.find(branch.key)
        return [] if key is None else [key]
    keys = rows.keys()
    return keys if isinstance(keys, Sequence) else list(keys)


class ListCursor:
    """What a client has been told about one large list, for one query."""

    def __init__(self, state: State, query: Query, place: Deferred, wake: Callable[[], None] | None) -> None:
        self._state, self._wake, self._following = state, wake, False
        self.query, self.branch, self.path = query, place.branch, place.path
        self.rows: Rows[Any] = place.new
        self.pending: dict[Any, Row | None] = {}  # the rows that the client has, where they may be out of date
        self.row_limit = MAX_PENDING_ROWS
        self.overflowed = False
        self.sampled: dict[Any, Row | None] = {}  # for suppress_redundant, since counters change unannounced
        self.step_rows = _FIRST_STEP_ROWS
        self._only_keys = wanted_keys(self.branch, self.rows) if self.branch.names_one else None
        self._encoders: dict[Send, RowEncoder] = {}
        self._final_encoder = RowEncoder(self.branch, self.rows, self.path, query.encoding, Send.STEADY, final=True)
        self._vanished_keys: list[Any] = []  # after the whole list has vanished: those that still need final values

    def follow(self, wanted: bool) -> None:
        """Start or stop hearing of changes, which the model reports at some cost."""
        if self._wake and wanted != self._following:
            self._following = wanted
            (self._state.watch_rows if wanted else self._state.unwatch_rows)(self.rows, self._changed)

    def copy(self, wake: Callable[[], None]) -> ListCursor:
        clone = copy.copy(self)
        clone.pending, clone.sampled = dict(self.pending), dict(self.sampled)
        clone._vanished_keys = list(self._vanished_keys)
        clone._wake, clone._following = wake, False
        clone.follow(self._following)
        return clone

    def _changed(self, before: dict[Any, Row | None]) -> None:
        if self._only_keys is not None:
            before = {key: before[key] for key in self._only_keys if key in before}
        if not before or not self._wake:
            return
        if len(before) <= self.row_limit:
            for key, row in before.items():
                self.pending.setdefault(key, row)
        if max(len(before), len(self.pending)) > self.row_limit:
            self.pending, self.sampled, self.overflowed = {}, {}, True
            self.follow(False)
        self._wake()

    def encode(
        self, keys: Sequence[Any], send: Send, *, fresh: bool, remember: bool
    ) -> tuple[list[bytes], list[bytes]]:
        """The final values, and then the changes, that bring some entries up to date.

        With `fresh`, the client has none of them. With `remember`, the rows are kept for the next sample to compare.
        """
        new = self.rows.read(keys)
        had = list(map(self.pending.pop, keys, new))
        old = None if fresh else had
        changes = self._encode_sample(keys, old, new, send) if remember else self._encode_pairs(old, new, send)
        return [] if fresh else self._final_values(had, new), changes

    def vanish(self) -> None:
        """Take the whole list as gone. `next_final_values` then goes through the entries that the client has."""
        self._vanished_keys = list(dict.fromkeys([*self.pending, *wanted_keys(self.branch, self.rows)]))

    def next_final_values(self) -> list[bytes] | None:
        """The final values of some more entries of a list that has gone, or None when all have been given."""
        if not self._vanished_keys or self.overflowed:
            return None
        keys = self._vanished_keys[-_MAX_ROWS_PER_STEP:]
        del self._vanished_keys[-_MAX_ROWS_PER_STEP:]
        return self._final_values(list(map(self.pending.pop, keys, self.rows.read(keys))), [None] * len(keys))

    def _final_values(self, old: Sequence[Row | None], new: Sequence[Row | None]) -> list[bytes]:
        if not self.branch.has_status:
            return []
        pairs = [(before, after) for before, after in zip(old, new, strict=True) if before and before != after]
        return self._final_encoder.encode(*zip(*pairs, strict=True)) if pairs else []

    def _encode_sample(
        self, keys: Sequence[Any], old: list[Row | None] | None, new: Sequence[Row | None], send: Send
    ) -> list[bytes]:
        """Compare with the last sample. An entry whose sample was not kept, because of the limit, is sent whole."""
        known: list[tuple[Row | None, Row | None]] = []
        unknown: list[tuple[Row | None, Row | None]] = []
        for key, before, after in zip(keys, old or [None] * len(keys), new, strict=True):
            (known if key in self.sampled else unknown).append((self.sampled.pop(key, before), after))
            if after is not None and len(self.sampled) < self.row_limit:
                self.sampled[key] = after
        return [
            change
            for pairs, how in ((known, send), (unknown, Send.ALL))
            for change in self._encode_pairs([pair[0] for pair in pairs], [pair[1] for pair in pairs], how)
        ]

    def _encode_pairs(self, old: Sequence[Row | None] | None, new: Sequence[Row | None], send: Send) -> list[bytes]:
        if send not in self._encoders:
            self._encoders[send] = RowEncoder(self.branch, self.rows, self.path, self.query.encoding, send)
        return self._encoders[send].encode(old, new)

    def scale_row_limit(self, share: float) -> None:
        self.row_limit = int(MAX_PENDING_ROWS * share)

    def adjust_step(self, rows: int, size: int) -> None:
        """Choose how many rows the next step takes, from the size in bytes that so many rows came to."""
        self.step_rows = max(1, min(rows * _STEP_BYTES // (size or 1), self.step_rows * 2, _MAX_ROWS_PER_STEP))

    def deletion(self) -> bytes:
        """A delete of all that the query selects in the list."""
        branch, path = self.branch, self.path + self.branch.entry(self.branch.key)
        while not branch.selected and branch.children and (branch.names_one or not branch.node.is_list):
            (branch,) = branch.children.values()
            path += branch.entry(branch.key)
        return encoding.delete(path)
