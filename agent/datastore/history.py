"""The commits so far: the configuration that they add up to, and how to add one or undo some."""

import contextlib
import pathlib
from collections import deque

from agent.datastore import journal
from agent.datastore.candidate import Candidate
from agent.datastore.codec import decode, encode
from agent.datastore.paths import Path
from agent.datastore.store import COMMITS_KEPT, Commit, Pending, Store, Stored, StoreError
from agent.datastore.tree import Change, Tree
from agent.errors import DataError, Kind
from agent.schema.nodes import Schema


class History:
    """The store, read and written in terms of trees. Its methods block, and may raise StoreError."""

    def __init__(self, schema: Schema, state_dir: pathlib.Path) -> None:
        self._schema = schema
        self._store = Store(state_dir)
        self.commits: deque[Commit] = deque(maxlen=COMMITS_KEPT)  # the oldest first

    @property
    def last_id(self) -> int:
        return self.commits[-1].id if self.commits else 0

    def load(self) -> tuple[Tree, Pending | None]:
        """The stored configuration, and the commit that awaits confirmation. Only then can the store be written."""
        stored = self._store.load()
        tree = self._replay(stored)
        self._store.allow_writing()
        self.commits.extend(stored.commits)
        return tree, stored.pending

    def _replay(self, stored: Stored) -> Tree:
        try:
            candidate = Candidate(self._schema, decode(self._schema.root, stored.snapshot, Path()))
            for changes in stored.journal:
                journal.replay(candidate, changes)
        except DataError as error:
            raise StoreError(
                f"{self._store.file} holds configuration that this lsrd cannot use ({error}). It was left as it is: "
                "run the lsrd that wrote it, or use another state directory"
            ) from None
        tree: Tree = candidate.new.data
        return tree

    def write(self, commit: Commit, changes: list[Change], result: Tree, pending: Pending | None) -> None:
        """Store a commit durably. The caller then adds it to `commits`, in the event loop, where those are read."""
        self._store.append(commit, journal.to_stored(changes), pending)
        if self._store.wants_snapshot:
            with contextlib.suppress(StoreError):  # the commit is safe without it, and the next one tries again
                self._store.write_snapshot(commit.id, encode(self._schema.root, result, secrets=True, raw=True))

    def write_pending(self, pending: Pending | None) -> None:
        self._store.set_pending(pending)

    def undo_after(self, commit_id: int, candidate: Candidate) -> None:
        """Reverse in a candidate all the commits after one."""
        oldest = self.commits[0].id - 1 if self.commits else 0
        if not oldest <= commit_id <= self.last_id:
            reason = f"there is no commit {commit_id}; {oldest} to {self.last_id} can be restored"
            raise DataError(reason, kind=Kind.NOT_FOUND)
        for later in range(self.last_id, commit_id, -1):
            journal.replay(candidate, self._store.changes(later), undo=True)

    def close(self) -> None:
        self._store.close()
