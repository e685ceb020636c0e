"""The file that keeps the latest events of one notification. docs/store-format.md gives its format."""

import asyncio
import logging
import os
import zlib
from collections import deque
from contextlib import suppress
from pathlib import Path
from typing import Any, TypeVar

import msgspec
from msgspec import Struct

from ipc.files import replacing, sync

log = logging.getLogger(__name__)

T = TypeVar("T")
Body = dict[str, Any]

FORMAT = 1
KEPT_EVENTS = 5000  # the file grows to twice as many, and is then written again with these
_SYNC_PAUSE_SECONDS = 1
_RETRY_SECONDS = 10
_HOUR_NS = 3600 * 10**9


class Record(Struct, frozen=True, omit_defaults=True):
    """One event."""

    time_ns: int  # its stamp
    subject: str
    event: Body
    reported_ns: int | None = None  # the time that it came with, if the stamp had to be later


class _Format(Struct):
    format: int


class _Header(_Format):
    started_ns: int
    complete_since_ns: int
    latest: dict[str, Body]
    latest_at_ns: int  # `latest` takes in the events stamped up to this time


class EventFile:
    """The latest events of a notification, and the last one of each subject, in memory and in a file.

    An event is written before `append` returns, so it outlives the agent, and `run` syncs it to the disk. No fault of
    the file or the disk is raised: it is logged, and `complete_since_ns` tells the next agent what is missing.
    """

    def __init__(self, path: Path, started_ns: int, complete_since_ns: int) -> None:
        """The times are those of a log that starts now. `load` replaces them with the file's."""
        self.path, self.started_ns = path, started_ns
        self.complete_since_ns = complete_since_ns  # no event stamped at or after this is missing
        self.records: deque[Record] = deque()
        self.latest: dict[str, Body] = {}
        self._foreign = False  # the file is of another format, and is left alone
        self._failing = False  # the last write failed, so the file must be written whole
        self._needs_attention = asyncio.Event()

    def load(self) -> bool:
        """Read the file. Returns whether there was one to say what an earlier agent last logged of each subject."""
        try:
            # What follows the last newline is a write that never ended.
            first, *lines = self.path.read_bytes().split(b"\n")[:-1] or [b""]
        except FileNotFoundError:
            return False
        except OSError as error:
            log.warning("cannot read %s, so earlier events cannot be replayed: %s", self.path, error.strerror)
            self.complete_since_ns = self.started_ns
            return False
        if (found := _decode(first, _Format)) and found.format != FORMAT:
            log.warning(
                "%s has format %d, not %d: it is left alone, and no events are kept", self.path, found.format, FORMAT
            )
            self._foreign, self.complete_since_ns = True, self.started_ns
            return False
        if (header := _decode(first, _Header)) is None:
            self._set_aside(self.started_ns)
            return False
        self._restore(header, [_decode(line, Record) for line in lines])
        return True

    def _restore(self, header: _Header, records: list[Record | None]) -> None:
        """Take in what the file holds. None is a damaged line: only the events after the last such can be replayed."""
        self.latest = header.latest
        for record in records:
            if record is None:
                self.records.clear()
            else:
                self.records.append(record)
                if record.time_ns > header.latest_at_ns:
                    self.latest[record.subject] = record.event
        if None in records:
            self._set_aside(self.records[0].time_ns if self.records else self.started_ns)
        else:
            self.complete_since_ns = header.complete_since_ns
        if max(self.complete_since_ns, self.records[-1].time_ns if self.records else 0) > self.started_ns + _HOUR_NS:
            # Stamps only rise, so every later event would be stamped in the future too.
            log.warning("%s has events from the future, which will not be replayed: is the clock right?", self.path)
            self.records.clear()
            self.complete_since_ns = self.started_ns
        self.started_ns = min(header.started_ns, self.started_ns)

    def _set_aside(self, complete_since_ns: int) -> None:
        aside = self.path.with_suffix(".damaged")
        log.warning("%s is damaged, so some earlier events cannot be replayed; it is kept as %s", self.path, aside.name)
        self.complete_since_ns = complete_since_ns
        with suppress(OSError):
            self.path.replace(aside)

    def append(self, record: Record) -> None:
        """Add an event. The caller has already brought `latest` up to date."""
        self.records.append(record)
        if len(self.records) >= 2 * KEPT_EVENTS:
            while len(self.records) > KEPT_EVENTS:
                self.complete_since_ns = self.records.popleft().time_ns + 1
            self.rewrite()
        elif not self._foreign and not self._failing:
            try:
                with open(os.open(self.path, os.O_WRONLY | os.O_APPEND), "wb") as file:
                    file.write(_encode(record))
            except OSError as error:
                self._write_failed(error)
            self._needs_attention.set()

    def rewrite(self) -> None:
        """Replace the file by what is in memory."""
        if self._foreign:
            return
        latest_at_ns = self.records[-1].time_ns if self.records else 0
        header = _Header(FORMAT, self.started_ns, self.complete_since_ns, self.latest, latest_at_ns)
        try:
            self.path.parent.mkdir(mode=0o700, exist_ok=True)
            with replacing(self.path) as file:
                file.write(b"".join(map(_encode, (header, *self.records))))
        except OSError as error:
            self._write_failed(error)
        else:
            if self._failing:
                log.info("%s is written again, and lacks no event", self.path)
            self._failing = False
        self._needs_attention.set()

    def _write_failed(self, error: OSError) -> None:
        if not self._failing:
            log.warning("cannot write %s, so a restart now would lose its events: %s", self.path, error.strerror)
        self._failing = True
        with suppress(OSError):  # or the next agent would take it for complete
            self.path.unlink()

    async def run(self) -> None:
        """Sync what was written, and after a failure try again and again to write the file whole."""
        while True:
            await self._needs_attention.wait()
            self._needs_attention.clear()
            if self._failing:
                await asyncio.sleep(_RETRY_SECONDS)
                self.rewrite()
                continue
            try:
                for path in (self.path, self.path.parent):
                    await asyncio.to_thread(sync, path)
            except OSError as error:
                self._write_failed(error)
                self._needs_attention.set()
            await asyncio.sleep(_SYNC_PAUSE_SECONDS)


def _encode(item: Struct) -> bytes:
    text = msgspec.json.encode(item)
    return b"%08x %b\n" % (zlib.crc32(text), text)


def _decode(line: bytes, kind: type[T]) -> T | None:
    """None for a line that is damaged."""
    checksum, _, text = line.partition(b" ")
    if checksum == b"%08x" % zlib.crc32(text):
        with suppress(msgspec.DecodeError, UnicodeDecodeError):
            return msgspec.json.decode(text, type=kind)
    return None
