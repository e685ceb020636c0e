"""The running configuration and the transactions that change it.

A commit goes: edits, `completers`, the schema's constraints, `checks`, the disk, `watchers`. Up to the disk, any step
may refuse it with DataError, and then nothing has changed. Commits run one at a time. The long steps run in a thread;
all hooks but `checks_in_thread` run in the event loop.
"""

import asyncio
import functools
import logging
import pathlib
import time
from collections.abc import Callable, Coroutine, Sequence
from typing import Any, NamedTuple, TypeVar

import msgspec

from agent.datastore import journal
from agent.datastore.candidate import Candidate, Edit, Op
from agent.datastore.derived import NOTHING, Version
from agent.datastore.history import History
from agent.datastore.paths import Path
from agent.datastore.references import References
from agent.datastore.scheduling import Timer, WorkQueue
from agent.datastore.store import Commit, Pending, StoreError
from agent.datastore.tree import Change, diff
from agent.datastore.validate import validate
from agent.errors import DataError, Kind, quote
from agent.schema.nodes import Schema

log = logging.getLogger(__name__)
T = TypeVar("T")

DEFAULT_ROLLBACK_SECONDS = 600.0
MAX_ROLLBACK_SECONDS = 7 * 24 * 3600.0
_RETRY_SECONDS = 5.0
_LONGEST_CONFIRMATION_ID = 256


class Author(NamedTuple):
    """Who makes a commit."""

    user: str = ""
    client: str = ""  # its address


class Confirmation(NamedTuple):
    """Asks that a commit be rolled back unless it is confirmed in time."""

    id: str
    seconds: float = DEFAULT_ROLLBACK_SECONDS


class _Proposal(NamedTuple):
    """A configuration that is ready to be stored, with how it differs from the running one."""

    version: Version
    references: References
    changes: list[Change]


class Datastore:
    """Holds the running configuration, and commits changes to it. A commit may have to be confirmed in time."""

    def __init__(self, schema: Schema, state_dir: pathlib.Path) -> None:
        """Load what is stored, or raise StoreError. `start` comes next, and `close` at the end."""
        self.schema = schema
        # Each may add to a candidate before it is validated.
        self.completers: list[Callable[[Candidate], None]] = []
        # Each sees the old and the valid new configuration, and may refuse the new one.
        self.checks: list[Callable[[Version, Version], None]] = []
        self.checks_in_thread: list[Callable[[Version, Version], None]] = []  # these come first
        # Each is told the old and the new configuration once that is durable.
        self.watchers: list[Callable[[Version, Version], None]] = []
        # Each is told when `commits` or `pending` changed.
        self.history_watchers: list[Callable[[], None]] = []
        self._queue = WorkQueue()
        self._timer = Timer()  # for the deadline of a confirmation, or the next attempt to store a rollback
        self._rolling_back = False
        self._history = History(schema, state_dir)
        try:
            stored, self.pending = self._history.load()
            self.running = NOTHING.followed_by(schema, stored)
        except BaseException:
            self._history.close()
            raise
        self._references = References(schema).after({}, self.running.stored)
        self.commits = self._history.commits  # the oldest first

    @property
    def last_commit_id(self) -> int:
        """The number of the latest commit; 0 if nothing was ever stored."""
        return self._history.last_id

    async def start(self) -> None:
        """Resume the wait for a confirmation. A commit whose time ran out while lsrd was down is rolled back now."""
        if self.pending is not None:
            # The wall clock may have been set back, but the wait is never longer than was asked for.
            seconds = min(self.pending.deadline_ns - time.time_ns(), self.pending.duration_ns) / 1e9
            if seconds > 0:
                self._expire_after(seconds)
            else:
                await self._exclusively(self._expire)

    async def close(self) -> None:
        """Close the store, once the commits under way have ended."""

        async def close() -> None:
            self._timer.stop()
            self._history.close()

        await self._queue.run(close)

    async def set(
        self, edits: Sequence[Edit], author: Author, confirmation: Confirmation | None = None
    ) -> Commit | None:
        """Apply edits as one transaction. Returns its commit, or None if it changed nothing."""
        return await self._exclusively(lambda: self._commit(lambda new: new.apply(edits), "set", author, confirmation))

    async def seed(self, document: object) -> Commit | None:
        """Store the content of a configuration file as the first commit."""
        edits = [Edit(Op.REPLACE, Path(), document)]
        return await self._exclusively(lambda: self._commit(lambda new: new.apply(edits), "seed", Author()))

    async def restore(self, commit_id: int, author: Author, confirmation: Confirmation | None = None) -> Commit | None:
        """Make the configuration what it was after an earlier commit, as a new commit."""
        undo = functools.partial(self._history.undo_after, commit_id)
        return await self._exclusively(lambda: self._commit(undo, "restore", author, confirmation))

    async def confirm(self, confirmation_id: str) -> None:
        """Keep the commit that awaits confirmation."""

        async def confirm() -> None:
            self._require_pending(confirmation_id)
            await self._save_pending(None)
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
            await self._save_pending(msgspec.structs.replace(pending, deadline_ns=deadline, duration_ns=duration))

        await self._exclusively(extend)

    async def _exclusively(self, work: Callable[[], Coroutine[Any, Any, T]]) -> T:
        """Run `work` while no other runs, and turn a failure of the store into a refusal."""
        try:
            return await self._queue.run(work)
        except StoreError as error:
            log.error("%s", error)
            raise DataError(f"nothing was changed: {error}", kind=Kind.RESOURCE_EXHAUSTED) from error

    async def _commit(
        self, edit: Callable[[Candidate], None], cause: str, author: Author, confirmation: Confirmation | None = None
    ) -> Commit | None:
        """Edit a candidate, have it completed, validated and checked, and save it."""
        if self.pending is not None:
            reason = f"commit {quote(self.pending.id)} awaits confirmation: confirm or cancel it first"
            raise DataError(reason, kind=Kind.FAILED_PRECONDITION)
        if confirmation is not None and not 0 < len(confirmation.id) <= _LONGEST_CONFIRMATION_ID:
            raise DataError(f"a confirmed commit needs an ID of 1 to {_LONGEST_CONFIRMATION_ID} characters")
        duration = 0 if confirmation is None else _duration_ns(confirmation.seconds)
        candidate = Candidate(self.schema, self.running.stored, self._references)

        def edit_and_index() -> None:
            edit(candidate)
            candidate.update_references()  # or a completer would, in the event loop

        await asyncio.to_thread(edit_and_index)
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
        proposal = self._propose(candidate)
        for check in self.checks_in_thread:
            check(self.running, proposal.version)
        return proposal

    def _propose(self, candidate: Candidate) -> _Proposal:
        version = self.running.followed_by(self.schema, candidate.new.data)
        changes = list(diff(self.schema.root, self.running.stored, version.stored))
        return _Proposal(version, candidate.references, changes)

    async def _save(self, proposal: _Proposal, cause: str, author: Author, pending: Pending | None) -> Commit | None:
        """Store a proposal, and then make it the running configuration."""
        commit = await asyncio.to_thread(self._write, proposal, cause, author, pending)
        if commit is not None:
            self.commits.append(commit)
            by = f" by {quote(author.user)}" if author.user else ""
            count = commit.change_count
            log.info("commit %d (%s%s): %d change%s", commit.id, cause, by, count, "s" * (count > 1))
            self._publish(proposal)
        if commit is not None or pending != self.pending:
            self._publish_pending(pending)
        return commit

    def _write(self, proposal: _Proposal, cause: str, author: Author, pending: Pending | None) -> Commit | None:
        """The blocking part of `_save`. A proposal that changes nothing makes no commit."""
        changes = proposal.changes
        if not changes:
            if pending != self.pending:
                self._history.write_pending(pending)
            return None
        summary = journal.summarise(changes)
        commit = Commit(
            self.last_commit_id + 1, time.time_ns(), author.user, cause, len(changes), summary, author.client
        )
        self._history.write(commit, changes, proposal.version.stored, pending)
        changes.clear()  # freeing many is work too
        return commit

    def _publish(self, proposal: _Proposal) -> None:
        """Make a proposal the running configuration, and tell the watchers."""
        old, self.running, self._references = self.running, proposal.version, proposal.references
        _notify(self.watchers, old, self.running)

    def _require_pending(self, confirmation_id: str) -> Pending:
        if self.pending is None or self._rolling_back:
            raise DataError("no commit awaits confirmation", kind=Kind.FAILED_PRECONDITION)
        if self.pending.id != confirmation_id:
            raise DataError(f"the commit that awaits confirmation is not {quote(confirmation_id)}")
        return self.pending

    async def _save_pending(self, pending: Pending | None) -> None:
        await asyncio.to_thread(self._history.write_pending, pending)
        self._publish_pending(pending)

    def _publish_pending(self, pending: Pending | None) -> None:
        """Record which commit awaits confirmation, set the timer for it, and tell the watchers."""
        self.pending = pending
        self._timer.stop()
        if pending is not None:
            self._expire_after(pending.duration_ns / 1e9)
        _notify(self.history_watchers)

    def _expire_after(self, seconds: float) -> None:
        self._timer.start(seconds, lambda: self._exclusively(self._expire))

    def _propose_rollback(self, pending: Pending) -> _Proposal:
        """The configuration before the pending commit. No hook may refuse it, since it was running."""
        candidate = Candidate(self.schema, self.running.stored, self._references)
        self._history.undo_after(pending.rollback_to, candidate)
        return self._propose(candidate)

    async def _expire(self) -> None:
        """Roll back the commit that was not confirmed in time."""
        if self.pending is None:
            return
        log.warning("commit %s was not confirmed in time: rolling it back", quote(self.pending.id))
        proposal = await asyncio.to_thread(self._propose_rollback, self.pending)
        self._rolling_back = True
        await self._finish_rollback(proposal)

    async def _finish_rollback(self, proposal: _Proposal) -> None:
        """Save a rollback. If the store fails, it takes effect all the same and is saved later."""
        try:
            await self._save(proposal, "rollback", Author(), None)
            self._rolling_back = False
        except StoreError as error:
            # The operator may be locked out, so the rollback takes effect now. The stored deadline covers a restart.
            log.error("the rollback is in effect but not yet stored: %s", error)
            self._publish(proposal)
            self._timer.start(_RETRY_SECONDS, lambda: self._exclusively(lambda: self._finish_rollback(proposal)))


def _duration_ns(seconds: float) -> int:
    if not 0 < seconds <= MAX_ROLLBACK_SECONDS:
        raise DataError("the rollback duration must be more than 0 and at most 7 days")
    return int(seconds * 1e9)


def _notify(watchers: Sequence[Callable[..., None]], *arguments: object) -> None:
    for watcher in watchers:
        try:
            watcher(*arguments)
        except Exception:
            log.exception("a commit could not be applied in full")  # it is stored, so the other watchers must still run
