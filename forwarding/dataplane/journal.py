"""What a data plane changed on the host, written down first, so that a later process can still restore it."""

import contextlib
import socket
from collections.abc import Iterator
from pathlib import Path

from msgspec import Struct

from forwarding.dataplane import DataplaneError
from forwarding.journal_file import JournalFile, UnknownFormatError


class _Changes(Struct):
    plane: str | None = None
    originals: dict[str, str] = {}


class Journal:
    """The data plane that runs, and the original value of each thing that it changed."""

    def __init__(self, state_dir: Path, name: str = "dataplane.json") -> None:
        self.state_dir = state_dir
        self._file = JournalFile(state_dir / name, _Changes)
        try:
            found = self._file.load() or _Changes()
        except UnknownFormatError as error:
            raise DataplaneError(str(error)) from None
        self.plane, self.originals = found.plane, found.originals
        self._deferred = False

    def __contains__(self, name: str) -> bool:
        return name in self.originals

    def begin(self, plane: str) -> None:
        """Record which data plane is about to change the host."""
        self.plane = plane
        self._save()

    def remember(self, name: str, original: str) -> None:
        """Record the value that something had before we changed it. Only the first value counts."""
        self.originals.setdefault(name, original)
        self._save()

    def forget(self, name: str) -> None:
        """Drop the record of something that has been restored."""
        if self.originals.pop(name, None) is not None:
            self._save()

    @contextlib.contextmanager
    def saved_once(self) -> Iterator[None]:
        """Spare a block that restores or closes thousands of links the writing of the file for each."""
        self._deferred = True
        try:
            yield
        finally:
            self._deferred = False
            self._save()

    def end(self) -> None:
        """Remove the journal, once the host is as it was."""
        self.plane, self.originals = None, {}
        self._save()

    def _save(self) -> None:
        if not self._deferred:
            self._file.save(_Changes(self.plane, self.originals) if self.plane or self.originals else None)


def lock_namespace() -> socket.socket:
    """Keep other routers out of this network namespace until the socket is closed. Raises DataplaneError.

    Two routers in one namespace would adopt and sweep each other's entries.
    """
    lock = socket.socket(socket.AF_UNIX)
    try:
        lock.bind("\0lsrd-dataplane")  # abstract names belong to the namespace, and go with the process
    except OSError as error:
        lock.close()
        raise DataplaneError("another lsrd forwards in this network namespace") from error
    return lock
