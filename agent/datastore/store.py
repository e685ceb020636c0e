"""The configuration on disk: one SQLite file with a snapshot and the commits around it (docs/store-format.md)."""

import contextlib
import fcntl
import os
import sqlite3
import zlib
from collections.abc import Iterator
from pathlib import Path
from typing import Any, NamedTuple

import msgspec

from ipc.files import replacing

FILE_NAME = "config.db"
FORMAT = 1
APPLICATION_ID = int.from_bytes(b"lsrd")
COMMITS_KEPT = 100
_LEAST_JOURNAL_BYTES = 256 * 1024
_WAL_BYTES_KEPT = 4 * 1024 * 1024
# The header of an SQLite file, and two of its fields.
_HEADER_BYTES = 100
_USER_VERSION_FIELD = slice(60, 64)
_APPLICATION_ID_FIELD = slice(68, 72)

_TABLES = f"""
BEGIN;
CREATE TABLE snapshot (commit_id INTEGER NOT NULL, config BLOB NOT NULL);
CREATE TABLE commits (id INTEGER PRIMARY KEY, record BLOB NOT NULL, changes BLOB NOT NULL);
CREATE TABLE pending (record BLOB NOT NULL);
INSERT INTO snapshot VALUES (0, x'{zlib.compress(b"{}").hex()}');
PRAGMA application_id = {APPLICATION_ID};
PRAGMA user_version = {FORMAT};
COMMIT;
"""


class StoreError(Exception):
    """The store cannot be used or written. The message names the file and says what to do."""


class Commit(msgspec.Struct, frozen=True):
    """The record of one commit: who changed what, and when. It holds no secret."""

    id: int
    time_ns: int
    user: str
    cause: str  # set, seed, restore or rollback
    change_count: int
    changes: tuple[tuple[str, str, str | None, str | None], ...]  # the first few: operation, path, old and new value
    client: str = ""


class Pending(msgspec.Struct, frozen=True):
    """A commit that is undone unless it is confirmed in time."""

    id: str  # the client's
    rollback_to: int
    deadline_ns: int  # by the wall clock, which runs on while lsrd does not
    duration_ns: int
    user: str


class Stored(NamedTuple):
    """All that a store holds."""

    snapshot: Any
    journal: list[Any]  # the changes of each commit after the snapshot
    commits: list[Commit]
    pending: Pending | None


def _pack(value: object) -> bytes:
    # zlib's checksum finds the damage inside a value that SQLite's own check cannot see.
    return zlib.compress(msgspec.json.encode(value), 1)


class Store:
    """The SQLite file in a state directory. It is read-only until `allow_writing`.

    Calls may come from any thread, one at a time. The file is locked for as long as it is open.
    """

    def __init__(self, directory: Path) -> None:
        self.file = directory / FILE_NAME
        # SQLite takes a damaged WAL for one that a crash cut short. This file says how far it must reach.
        self._last_file = directory / f"{FILE_NAME}-last"
        self._wal = directory / f"{FILE_NAME}-wal"
        self._writable = False
        self._snapshot_id = self._snapshot_bytes = self._journal_bytes = 0
        with self._translating_errors(), contextlib.ExitStack() as undo:
            directory.mkdir(mode=0o700, parents=True, exist_ok=True)
            if not self.file.exists():
                self._create()
            self._lock = undo.enter_context(self.file.open("rb"))
            try:
                fcntl.flock(self._lock, fcntl.LOCK_EX | fcntl.LOCK_NB)
            except BlockingIOError:
                raise StoreError(f"{self.file} is in use by another lsrd") from None
            self._check_header(self._lock.read(_HEADER_BYTES))
            # Closing a writable connection would move the WAL into the file, damaged or not.
            self._db = self._connect("mode=ro&vfs=unix-none")
            undo.callback(self._close_unwritten)
            self._check_format(self._db.execute("PRAGMA user_version").fetchone()[0])
            if (verdict := self._db.execute("PRAGMA quick_check(1)").fetchone()[0]) != "ok":
                raise self._damaged(" ".join(verdict.split()))
            undo.pop_all()

    def _connect(self, options: str) -> sqlite3.Connection:
        uri = f"{self.file.absolute().as_uri()}?{options}"
        db = sqlite3.connect(uri, uri=True, timeout=1, isolation_level=None, check_same_thread=False)
        # This keeps the WAL's index in memory, so a full disk cannot stop us from opening the store.
        db.execute("PRAGMA locking_mode = EXCLUSIVE")
        return db

    def allow_writing(self) -> None:
        """Reopen the file for writing. Call this once all that `load` gave has proved sound."""
        with self._translating_errors():
            self._db.close()
            self._db = self._connect("mode=rw")
            self._db.execute("PRAGMA synchronous = FULL")
            self._db.execute(f"PRAGMA journal_size_limit = {_WAL_BYTES_KEPT}")
        self._writable = True

    def _has_wal(self) -> bool:
        return self._wal.exists() and self._wal.stat().st_size > 0

    def _close_unwritten(self) -> None:
        """Close the connection and leave the files as they are.

        Even a read-only connection deletes a WAL in which it finds no sound commit, so a hard link keeps that.
        """
        spare = self._wal.with_name(f"{self._wal.name}-kept")
        with contextlib.suppress(OSError):
            if self._has_wal():
                os.link(self._wal, spare)
        self._db.close()
        with contextlib.suppress(OSError):
            spare.replace(self._wal)
            spare.unlink()  # renaming does nothing where both names still lead to one file

    def _create(self) -> None:
        """Create an empty store. It is made under another name, so that the real one is never half made."""
        if self._has_wal():
            raise self._damaged(f"it is missing, but {self._wal.name} is there")
        self._last_file.unlink(missing_ok=True)
        for leftover in self.file.parent.glob(f"{self.file.stem}.new*"):  # SQLite's own files beside a draft
            leftover.unlink()
        with (
            replacing(self.file, durable=True) as draft,  # SQLite gives the WAL the same mode
            contextlib.closing(sqlite3.connect(draft.name, isolation_level=None)) as db,
        ):
            db.executescript(_TABLES)
            db.execute("PRAGMA journal_mode = WAL")

    def _check_header(self, header: bytes) -> None:
        """Refuse a file that is no store of ours, before SQLite opens it.

        SQLite takes an empty file for a new database, and then discards the WAL.
        """
        if (
            not header.startswith(b"SQLite format 3\0")
            or int.from_bytes(header[_APPLICATION_ID_FIELD]) != APPLICATION_ID
        ):
            raise self._damaged("it is not a store of lsrd" if header else "it is empty")
        self._check_format(int.from_bytes(header[_USER_VERSION_FIELD]))

    def _check_format(self, version: int) -> None:
        if version > FORMAT:
            raise StoreError(
                f"{self.file} has format {version}, from a newer lsrd; this one reads format {FORMAT}. "
                "It was left as it is: run the newer lsrd, or use another state directory"
            )
        if version != FORMAT:
            raise self._damaged(f"its format is {version}")

    def _damaged(self, cause: object) -> StoreError:
        return StoreError(
            f"{self.file} is damaged ({cause}). It was left as it is: move {FILE_NAME}* away, "
            "then put a backup in its place or start with an empty configuration"
        )

    @contextlib.contextmanager
    def _translating_errors(self) -> Iterator[None]:
        """Turn a failure to open or read the file into a StoreError."""
        try:
            yield
        except OSError as error:
            raise StoreError(f"cannot open {self.file}: {error.strerror}") from error
        except sqlite3.Error as error:
            code = getattr(error, "sqlite_errorcode", sqlite3.SQLITE_ERROR) & 0xFF
            if code == sqlite3.SQLITE_BUSY:
                raise StoreError(f"{self.file} is in use by another process") from error
            if code in (sqlite3.SQLITE_ERROR, sqlite3.SQLITE_CORRUPT, sqlite3.SQLITE_NOTADB):
                raise self._damaged(error) from error
            raise StoreError(f"cannot open {self.file}: {error}") from error
        except (zlib.error, ValueError, TypeError) as error:
            raise self._damaged("a record cannot be read") from error

    @contextlib.contextmanager
    def _transaction(self) -> Iterator[None]:
        """Run a block's writes as one durable transaction, or raise StoreError."""
        try:
            with self._db:
                self._db.execute("BEGIN IMMEDIATE")
                yield
        except sqlite3.Error as error:
            if getattr(error, "sqlite_errorcode", None) == sqlite3.SQLITE_IOERR_FSYNC:
                # The WAL holds the whole transaction, which a restart would recover. An idle write takes its place.
                with contextlib.suppress(sqlite3.Error):
                    self._db.execute(f"PRAGMA user_version = {FORMAT}")
            raise StoreError(f"cannot write {self.file}: {error}") from error

    def load(self) -> Stored:
        """Read the whole store, and check that no commit is missing."""
        with self._translating_errors():
            ((self._snapshot_id, packed),) = self._db.execute("SELECT commit_id, config FROM snapshot").fetchall()
            snapshot = zlib.decompress(packed)
            rows = self._db.execute("SELECT id, record, changes FROM commits ORDER BY id").fetchall()
            journal = {number: zlib.decompress(changes) for number, _, changes in rows if number > self._snapshot_id}
            commits = [msgspec.json.decode(zlib.decompress(record), type=Commit) for _, record, _ in rows]
            last = commits[-1].id if commits else 0
            if list(journal) != list(range(self._snapshot_id + 1, last + 1)) or last < self._snapshot_id:
                raise self._damaged("commits are missing")
            if self._last_file.exists() and last < int.from_bytes(self._last_file.read_bytes()):
                raise self._damaged(
                    f"the commits after number {last} are lost; to go on without them, delete {self._last_file.name}"
                )
            self._snapshot_bytes, self._journal_bytes = len(snapshot), sum(map(len, journal.values()))
            pending = self._db.execute("SELECT record FROM pending").fetchone()
            return Stored(
                msgspec.json.decode(snapshot),
                [msgspec.json.decode(changes) for changes in journal.values()],
                commits[-COMMITS_KEPT:],
                pending and msgspec.json.decode(zlib.decompress(pending[0]), type=Pending),
            )

    def changes(self, commit_id: int) -> Any:
        """The changes of one commit, as `journal.to_stored` gave them."""
        with self._translating_errors():
            (packed,) = self._db.execute("SELECT changes FROM commits WHERE id = ?", (commit_id,)).fetchone()
            return msgspec.json.decode(zlib.decompress(packed))

    def append(self, commit: Commit, changes: object, pending: Pending | None) -> None:
        """Store a commit, with the confirmation that is now awaited.

        Durable when it returns. If it raises, nothing has changed.
        """
        text = msgspec.json.encode(changes)
        with self._transaction():
            self._db.execute("INSERT INTO commits VALUES (?, ?, ?)", (commit.id, _pack(commit), zlib.compress(text, 1)))
            self._db.execute("DELETE FROM commits WHERE id <= ?", (min(self._snapshot_id, commit.id - COMMITS_KEPT),))
            self._write_pending(pending)
        self._journal_bytes += len(text)
        # A lower bound, written after the fact: it needs no sync, and its failure costs no commit.
        with (
            contextlib.suppress(OSError),
            open(os.open(self._last_file, os.O_WRONLY | os.O_CREAT, 0o600), "wb") as file,
        ):
            file.write(commit.id.to_bytes(8))

    def set_pending(self, pending: Pending | None) -> None:
        with self._transaction():
            self._write_pending(pending)

    def _write_pending(self, pending: Pending | None) -> None:
        self._db.execute("DELETE FROM pending WHERE 1")  # without WHERE, SQLite writes even to an empty table
        if pending is not None:
            self._db.execute("INSERT INTO pending VALUES (?)", (_pack(pending),))

    @property
    def wants_snapshot(self) -> bool:
        """Whether the commits since the last snapshot are larger than it. So its cost spreads over them evenly."""
        return self._journal_bytes > max(self._snapshot_bytes, _LEAST_JOURNAL_BYTES)

    def write_snapshot(self, commit_id: int, config: object) -> None:
        text = msgspec.json.encode(config)
        with self._transaction():
            self._db.execute("UPDATE snapshot SET commit_id = ?, config = ?", (commit_id, zlib.compress(text, 1)))
        self._snapshot_id, self._snapshot_bytes, self._journal_bytes = commit_id, len(text), 0

    def close(self) -> None:
        if self._writable:
            self._db.close()
            if not self._has_wal():
                self._last_file.unlink(missing_ok=True)
        else:
            self._close_unwritten()
        self._lock.close()
