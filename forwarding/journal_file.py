"""A file that records changes to the host before they are made, so that a later process can still undo them."""

import contextlib
import functools
import logging
import operator
import os
import socket
import sys
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any, Generic, TypeVar

import msgspec
from msgspec import Raw, Struct

from ipc.files import boot_id, replacing

log = logging.getLogger(__name__)

T = TypeVar("T")

Edit = tuple[tuple[str, ...], Any]  # the members that lead to a value in the JSON, and the value; None removes it

# The formats. The second ends with a list of lists of edits, each on a line of its own. It is JSON too, so that an
# earlier release sees its number.
_PLAIN, _AMENDED = 1, 2
_EDITS_BEGIN, _EDITS_END = b',"edits":[[]\n', b"]}"
_AMEND_FROM_BYTES = 1024  # a smaller file stays plain, which earlier releases read too
_SO_NETNS_COOKIE = 71


class UnknownFormatError(Exception):
    """Another release wrote the file. It is left as it is."""


class _Format(Struct):
    format: int


class _Stored(_Format):
    network: str
    changes: Raw


class JournalFile(Generic[T]):
    """Stores one value as JSON, for this boot and this network namespace only.

    The changes that it records end with the namespace, so the file needs no fsync, and is ignored in another.
    """

    def __init__(self, path: Path, changes_type: type[T]) -> None:
        self._path, self._type = path, changes_type
        self._network = _network_identity()
        self._saved: bytes | None = b""  # None if the file has more, or may have
        self._room = 0  # for edits, before the file is written anew
        self._is_behind = False  # the last write failed

    def load(self) -> T | None:
        """The stored changes; None if there are none that apply here. Raises UnknownFormatError."""
        try:
            self._saved = self._path.read_bytes()
            head, has_edits, edits = self._saved.partition(_EDITS_BEGIN)
            document, amendments = head + b"}" if has_edits else head, edits.split(b"\n")[:-1]
            if (found := msgspec.json.decode(document, type=_Format).format) not in (_PLAIN, _AMENDED):
                raise UnknownFormatError(f"{self._path} has format {found}; this lsrd reads formats 1 and 2")
            stored = msgspec.json.decode(document, type=_Stored)
            if stored.network == self._network:
                return msgspec.json.decode(_amended(stored.changes, amendments), type=self._type)
        except FileNotFoundError:
            pass
        except (OSError, ValueError, LookupError, TypeError) as error:
            log.warning("%s is unreadable, so what an earlier run changed stays changed: %s", self._path, error)
        return None

    def save(self, changes: T | None) -> None:
        """Replace the stored changes; None removes the file. A failure is only logged, so forwarding goes on."""
        self._write(changes, for_edits=False)

    def amend(self, edits: Sequence[Edit], whole: Callable[[], T | None]) -> None:
        """As `save(whole())`, where only the edits are new. On average its cost does not depend on the rest."""
        if not edits and not self._is_behind:
            return
        record = b"," + msgspec.json.encode(edits) + b"\n"
        if len(record) <= self._room:
            self._saved = None
            with contextlib.suppress(OSError):
                if _append(self._path, record):
                    self._room -= len(record)
                    return
        self._write(whole(), for_edits=True)

    def _write(self, changes: T | None, *, for_edits: bool) -> None:
        encoded = msgspec.json.encode(changes)
        room = len(encoded) if for_edits and len(encoded) >= _AMEND_FROM_BYTES else 0
        stored = _Stored(_AMENDED if room else _PLAIN, self._network, Raw(encoded))
        content = b"" if changes is None else msgspec.json.encode(stored)
        if room:
            content = content.removesuffix(b"}") + _EDITS_BEGIN + _EDITS_END
        try:
            if content and content != self._saved:
                with replacing(self._path) as file:
                    file.write(content)
            elif content != self._saved:
                self._path.unlink(missing_ok=True)
            self._saved, self._room, self._is_behind = content, room, False
        except OSError as error:
            self._room, self._is_behind = 0, True
            log.warning("cannot write %s, so a crash would leave the host changed: %s", self._path, error)


def _append(path: Path, record: bytes) -> bool:
    """Add to the edits of a file, and return whether all was written. Raises OSError."""
    descriptor = os.open(path, os.O_WRONLY)
    try:
        os.lseek(descriptor, -len(_EDITS_END), os.SEEK_END)
        return os.write(descriptor, record + _EDITS_END) == len(record + _EDITS_END)
    finally:
        os.close(descriptor)


def _amended(document: Raw, amendments: list[bytes]) -> bytes:
    """The JSON with the edits of these whole lines. If a line was cut short, its change was not yet made."""
    tree = msgspec.json.decode(document)
    for record in amendments:
        for (*parents, member), value in msgspec.json.decode(record[1:], type=list[Edit]):
            parent = functools.reduce(operator.getitem, parents, tree)
            parent[member] = value
            if value is None:
                del parent[member]
    return msgspec.json.encode(tree)


def _network_identity() -> str:
    """A name for this network namespace, which differs after a reboot."""
    with socket.socket(socket.AF_UNIX) as probe:
        try:
            namespace = int.from_bytes(probe.getsockopt(socket.SOL_SOCKET, _SO_NETNS_COOKIE, 8), sys.byteorder)
        except OSError:  # before Linux 5.14
            namespace = os.stat("/proc/self/ns/net").st_ino
    return f"{boot_id()}/{namespace}"
