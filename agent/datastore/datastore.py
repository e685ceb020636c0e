"""The running configuration and the transactions that change it.

A commit goes: edits, `completers`, the schema's constraints, `checks`, the disk, `watchers`. Up to the disk, any step
may refuse it with DataError, and then nothing has changed. Commits run one at a time. The long steps run in a thread;
all hooks run in the event loop.
"""

import asyncio
import contextlib
import functools
import logging
import pathlib
import time
from collections import deque
from collections.abc import Callable, Coroutine, Sequence
from typing import Any, NamedTuple, TypeVar

import msgspec

from agent.datastore import journal
from agent.datastore.candidate import Candidate, Edit, Op
from agent.datastore.codec import decode, encode
from agent.datastore.derived import NOTHING, Version
from agent.datastore.paths import Path
from agent.datastore.references import References
from agent.datastore.store import COMMITS_KEPT, Commit, Pending, Store, StoreError
from agent.datastore.tree import Change, Tree, diff
from agent.datastore.validate import validate
from agent.errors import DataError, Kind, quote
from agent.schema.nodes import Schema

log = logging.getLogger(__name__)
T = TypeVar("T")

DEFAULT_ROLLBACK_SECONDS = 600.0
MAX_ROLLBACK_SECONDS = 7 * 24 * 3600.0
_RETRY_SECONDS = 5.0


class Author(NamedTuple):
    user: str = ""
    client: str = ""  # its address


class Confirmation(NamedTuple):
    """Asks that a commit be rolled back unless it is confirmed in time."""

    id: str
    seconds: float = DEFAULT_ROLLBACK_SECONDS


class _Proposal(NamedTuple):
    version: Version
    references: References
    changes: list[Change]


class Datastore:
    def __init__(self, schema: Schema, state_dir: pathlib.Path) -> None:
        """Load what is stored, or raise StoreError. `start` comes next, and `close` at the end."""
        self.schema = schema
        # Each may add to a candidate before it is validated.
        self.completers: list[Callable[[Candidate], None]] = []
        # Each sees the old and the valid new configuration, and may refuse the new one.
        self.checks: list[Callable[[Version, Version], None]] = []
        # Each is told the old and the new configuration once that is durable.
        self.watchers: list[Callable[[Version, Version], None]] = []
        # Each is told when `commits` or `pending` changed.
        self.history_watchers: list[Callable[[], None]] = []
        self._lock = asyncio.Lock()
        self._timer: asyncio.Task[None] | None = None
        self._rolling_back = False
        self._store = Store(state_dir)
        try:
            stored = self._store.load()
            self.running = NOTHING.followed_by(schema, self._rebuild(stored.snapshot, stored.journal))
            self._store.allow_writing()
        except BaseException:
            self._store.close()
            raise
        self._references = References(schema).after({}, self.running.stored)
        self.commits = deque(stored.commits, COMMITS_KEPT)  # the oldest first
        self.pending = stored.pending

    def _rebuild(self, snapshot: object, commits: list[Any]) -> Tree:
        try:
            candidate = Candidate(self.schema, decode(self.schema.root, snapshot, Path()))
            for changes in commits:
                journal.replay(candidate, changes)
        except DataError as error:
            raise StoreError(
                f"{self._store.file} holds configuration that this lsrd cannot use ({error}). It was left as it is: "
                "run the lsrd that wrote it, or use another state directory"
            ) from None
        tree: Tree = candidate.new.data
        return tree

    @property
    def last_commit_id(self) -> int:
        """0 if nothing was ever stored."""
        return self.commits[-1].id if self.commits else 0

    async def start(self) -> None:
        """Resume the wait for a confirmation. A commit whose time ran out while lsrd was down is rolled back now."""
        if self.pending is not None:
            # The wall clock may have been set back, but the wait is never longer than was asked for.
            seconds = min(self.pending.deadline_ns - time.time_ns(), self.pending.duration_ns) / 1e9
            if seconds > 0:
                self._start_timer(seconds)
            else:
                await self._exclusively(self._expire)

    async def close(self) -> None:
        async with self._lock:
            self._stop_timer()
            self._store.close()

    async def set(
        self, edits: Sequence[Edit], author: Author, confirmation: Confirmation | None = None
    ) -> Commit | None:
        """One transaction. None if it changed nothing."""
        return await self._exclusively(lambda: self._commit(lambda new: new.apply(edits), "set", author, confirmation))

    async def seed(self, document: object) -> Commit | None:
        """Store the content of a configuration file as the first commit."""
        edits = [Edit(Op.REPLACE, Path(), document)]
        return await self._exclusively(lambda: self._commit(lambda new: new.apply(edits), "seed", Author()))

    async def restore(self, commit_id: int, author: Author, confirmation: Confirmation | None = None) -> Commit | None:
        """Make the configuration what it was after an earlier commit, as a new commit."""
        undo = functools.partial(self._undo, commit_id)
        return await self._exclusively(lambda: self._commit(undo, "restore", author, confirmation))

    async def confirm(self, confirmation_id: str) -> None:
        async def confirm() -> None:
            self._require_pending(confirmation_id)
            await self._set_pending(None)
            log.info("commit %s is confirmed", quote(confirmation_id))

        await self._exclusively(confirm)

    async def cancel(self, confirmation_id: str, author: Author) -> None:
        """Roll the pending commit back now."""

        async def cancel() -> None:
            proposal = await asyncio.to_thread(self._propose_rollback, self._require_pending(confirmation_id))
            await self._save(proposal, "rollback", author, None)

        await self._exclusively(cancel)

    async def set_rollback_duration(self, confirmation_id: str, seconds: float) -> None:
        """Start the wait for a confirmation again."""

        async def extend() -> None:
            pending = self._require_pending(confirmation_id)
            duration = _duration_ns(seconds)
            deadline = time.time_ns() + duration
            await self._set_pending(msgspec.structs.replace(pending, deadline_ns=deadline, duration_ns=duration))

        await self._exclusively(extend)

    async def _exclusively(self, work: Callable[[], Coroutine[Any, Any, T]]) -> T:
        """A caller that gives up while waiting has changed nothing. Work that has begun runs to its end."""
        await self._lock.acquire()
        task = asyncio.create_task(work())

        def finish(_: object) -> None:
            self._lock.release()
            if not task.cancelled():
                task.exception()  # nobody may be left to ask for it

        task.add_done_callback(finish)
        try:
            return await asyncio.shield(task)
        except StoreError as error:
            log.error("%s", error)
            raise DataError(f"nothing was changed: {error}", kind=Kind.RESOURCE_EXHAUSTED) from error

    async def _commit(
        self, edit: Callable[[Candidate], None], cause: str, author: Author, confirmation: Confirmation | None = None
    ) -> Commit | None:
        if self.pending is not None:
            reason = f"commit {quote(self.pending.id)} awaits confirmation: confirm or cancel it first"
            raise DataError(reason, kind=Kind.FAILED_PRECONDITION)
        if confirmation is not None and not 0 < len(confirmation.id) <= 256:
            raise DataError("a confirmed commit needs an ID of 1 to 256 characters")
        duration = 0 if confirmation is None else _duration_ns(confirmation.seconds)
        candidate = Candidate(self.schema, self.running.stored, self._references)
        await asyncio.to_thread(edit, candidate)
        for complete in self.completers:
            complete(candidate)
        proposal = await asyncio.to_thread(self._validate, candidate)
        for check in self.checks:
            check(self.running, proposal.version)
        pending = None
        if confirmation is not None:
            pending = Pending(confirmation.id, self.last_commit_id, time.time_ns() + duration, duration, author.user)
        return await self._save(proposal, cause, author, pending)

    def _validate(self, candidate: Candidate) -> _Proposal:
        validate(candidate)
        return self._propose(candidate)

    def _propose(self, candidate: Candidate) -> _Proposal:
        version = self.running.followed_by(self.schema, candidate.new.data)
        changes = list(diff(self.schema.root, self.running.stored, version.stored))
        return _Proposal(version, candidate.references, changes)

    async def _save(self, proposal: _Proposal, cause: str, author: Author, pending: Pending | None) -> Commit | None:
        commit = await asyncio.to_thread(self._write, proposal, cause, author, pending)
        if commit is not None:
            self.commits.append(commit)
            by = f" by {quote(author.user)}" if author.user else ""
            count = commit.change_count
            log.info("commit %d (%s%s): %d change%s", commit.id, cause, by, count, "s" * (count > 1))
            self._publish(proposal)
        if commit is not None or pending != self.pending:
            self._note_pending(pending)
        return commit

    def _write(self, proposal: _Proposal, cause: str, author: Author, pending: Pending | None) -> Commit | None:
        changes = proposal.changes
        if not changes:
            if pending != self.pending:
                self._store.set_pending(pending)
            return None
        summary = journal.summarise(changes)
        commit = Commit(
            self.last_commit_id + 1, time.time_ns(), author.user, cause, len(changes), summary, author.client
        )
        self._store.append(commit, journal.to_stored(changes), pending)
        if self._store.wants_snapshot:
            with contextlib.suppress(StoreError):  # the commit is safe without it, and the next one tries again
                self._store.write_snapshot(commit.id, encode(self.schema.root, proposal.version.stored, secrets=True))
        return commit

    def _publish(self, proposal: _Proposal) -> None:
        old, self.running, self._references = self.running, proposal.version, proposal.references
        _tell(self.watchers, old, self.running)

    def _undo(self, commit_id: int, candidate: Candidate) -> None:
        oldest = self.commits[0].id - 1 if self.commits else 0
        if not oldest <= commit_id <= self.last_commit_id:
            reason = f"there is no commit {commit_id}; {oldest} to {self.last_commit_id} can be restored"
            raise DataError(reason, kind=Kind.NOT_FOUND)
        for later in range(self.last_commit_id, commit_id, -1):
            journal.replay(candidate, self._store.changes(later), undo=True)

    def _require_pending(self, confirmation_id: str) -> Pending:
        if self.pending is None or self._rolling_back:
            raise DataError("no commit awaits confirmation", kind=Kind.FAILED_PRECONDITION)
        if self.pending.id != confirmation_id:
            raise DataError(f"the commit that awaits confirmation is not {quote(confirmation_id)}")
        return self.pending

    async def _set_pending(self, pending: Pending | None) -> None:
        await asyncio.to_thread(self._store.set_pending, pending)
        self._note_pending(pending)

    def _note_pending(self, pending: Pending | None) -> None:
        self.pending = pending
        self._stop_timer()
        if pending is not None:
            self._start_timer(pending.duration_ns / 1e9)
        _tell(self.history_watchers)

    def _start_timer(self, seconds: float) -> None:
        async def wait() -> None:
            await asyncio.sleep(seconds)
            await self._exclusively(self._expire)

        self._timer = asyncio.create_task(wait())

    def _stop_timer(self) -> None:
        if self._timer is not None:
            self._timer.cancel()
            self._timer = None

    def _propose_rollback(self, pending: Pending) -> _Proposal:
        """No hook may refuse a rollback: it returns to what was running."""
        candidate = Candidate(self.schema, self.running.stored, self._references)
        self._undo(pending.rollback_to, candidate)
        return self._propose(candidate)

    async def _expire(self) -> None:
        if self.pending is None:
            return
        log.warning("commit %s was not confirmed in time: rolling it back", quote(self.pending.id))
        proposal = await asyncio.to_thread(self._propose_rollback, self.pending)
        self._rolling_back = True
        await self._finish_rollback(proposal)

    async def _finish_rollback(self, proposal: _Proposal) -> None:
        try:
            await self._save(proposal, "rollback", Author(), None)
            self._rolling_back = False
        except StoreError as error:
            # The operator may be locked out, so the rollback takes effect now. The stored deadline covers a restart.
            log.error("the rollback is in effect but not yet stored: %s", error)
            self._publish(proposal)

            async def retry() -> None:
                await asyncio.sleep(_RETRY_SECONDS)
                await self._exclusively(lambda: self._finish_rollback(proposal))

            self._timer = asyncio.create_task(retry())


def _duration_ns(seconds: float) -> int:
    if not 0 < seconds <= MAX_ROLLBACK_SECONDS:
        raise DataError("the rollback duration must be more than 0 and at most 7 days")
    return int(seconds * 1e9)


def _tell(watchers: Sequence[Callable[..., None]], *arguments: object) -> None:
    for watcher in watchers:
        try:
            watcher(*arguments)
        except Exception:
            log.exception("a commit could not be applied in full")  # it is stored, so the others must still hear
