"""A file that records changes to the host before they are made, so that a later process can still undo them."""

import logging
import os
import socket
import sys
from pathlib import Path
from typing import Generic, TypeVar

import msgspec
from msgspec import Raw, Struct

from ipc.files import boot_id, replacing

log = logging.getLogger(__name__)

T = TypeVar("T")

_FORMAT = 1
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
        self._saved = b""

    def load(self) -> T | None:
        """The stored changes; None if there are none that apply here. Raises UnknownFormatError."""
        try:
            self._saved = self._path.read_bytes()
            if (found := msgspec.json.decode(self._saved, type=_Format).format) != _FORMAT:
                raise UnknownFormatError(f"{self._path} has format {found}; this lsrd reads format {_FORMAT}")
            stored = msgspec.json.decode(self._saved, type=_Stored)
            if stored.network == self._network:
                return msgspec.json.decode(stored.changes, type=self._type)
        except FileNotFoundError:
            pass
        except (OSError, msgspec.DecodeError, UnicodeDecodeError) as error:
            log.warning("%s is unreadable, so what an earlier run changed stays changed: %s", self._path, error)
        return None

    def save(self, changes: T | None) -> None:
        """Replace the stored changes; None removes the file. A failure is only logged, so forwarding goes on."""
        encode = msgspec.json.encode
        content = b"" if changes is None else encode(_Stored(_FORMAT, self._network, Raw(encode(changes))))
        if content == self._saved:
            return
        try:
            if content:
                with replacing(self._path) as file:
                    file.write(content)
            else:
                self._path.unlink(missing_ok=True)
            self._saved = content
        except OSError as error:
            log.warning("cannot write %s, so a crash would leave the host changed: %s", self._path, error)


def _network_identity() -> str:
    """A name for this network namespace, which differs after a reboot."""
    with socket.socket(socket.AF_UNIX) as probe:
        try:
            namespace = int.from_bytes(probe.getsockopt(socket.SOL_SOCKET, _SO_NETNS_COOKIE, 8), sys.byteorder)
        except OSError:  # before Linux 5.14
            namespace = os.stat("/proc/self/ns/net").st_ino
    return f"{boot_id()}/{namespace}"
