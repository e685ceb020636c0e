"""What a data plane changed on the host, written down first, so that a later process can still restore it."""

import contextlib
import socket
from collections import UserDict
from collections.abc import Iterator, MutableMapping
from pathlib import Path

from msgspec import Struct

from forwarding.dataplane import DataplaneError
from forwarding.journal_file import JournalFile, UnknownFormatError

_REPLACED = "replaced"


class _Changes(Struct):
    plane: str | None = None
    originals: dict[str, str] = {}


class _Originals(UserDict[str, str]):
    """A dict that adds the names which are set or deleted to `touched`."""

    def __init__(self, found: dict[str, str], touched: set[str]) -> None:
        super().__init__()
        self.data, self._touched = found, touched

    def __setitem__(self, name: str, value: str) -> None:
        self._touched.add(name)
        self.data[name] = value

    def __delitem__(self, name: str) -> None:
        self._touched.add(name)
        del self.data[name]


class Journal:
    """The data plane that runs, and the original value of each thing that it changed.

    One record costs the same however many there are.
    """

    def __init__(self, state_dir: Path, name: str = "dataplane.json") -> None:
        self.state_dir = state_dir
        self._file = JournalFile(state_dir / name, _Changes)
        try:
            found = self._file.load() or _Changes()
        except UnknownFormatError as error:
            raise DataplaneError(str(error)) from None
        self.plane = found.plane
        self._unsaved: set[str] = set()
        self.originals: MutableMapping[str, str] = _Originals(found.originals, self._unsaved)
        self._deferred = False

    def __contains__(self, name: str) -> bool:
        return name in self.originals

    def begin(self, plane: str) -> None:
        """Record which data plane is about to change the host."""
        self.plane = plane
        self._save()

    @property
    def replaced(self) -> str | None:
        """The other data plane, while something of it is left."""
        return self.originals.get(_REPLACED)

    def begin_replacing(self, plane: str) -> None:
        """`begin`, which also notes that any other data plane has yet to be removed."""
        if self.plane not in (None, plane):
            self.originals[_REPLACED] = self.plane or ""
        self.begin(plane)

    def end_replacing(self) -> None:
        self.forget(_REPLACED)

    def remember(self, name: str, original: str) -> None:
        """Record the value that something had before we changed it. Only the first value counts."""
        self.originals.setdefault(name, original)
        self._unsaved.add(name)
        self._amend()

    def forget(self, name: str) -> None:
        """Drop the record of something that has been restored."""
        if self.originals.pop(name, None) is not None:
            self._amend()

    @contextlib.contextmanager
    def saved_once(self) -> Iterator[None]:
        """Write the file once, after a block that restores or closes links. A crash in it loses its records."""
        self._deferred = True
        try:
            yield
        finally:
            self._deferred = False
            self._save()

    def end(self) -> None:
        """Remove the journal, once the host is as it was."""
        self.plane, self.originals = None, _Originals({}, self._unsaved)
        self._save()

    def _save(self) -> None:
        if not self._deferred:
            self._unsaved.clear()
            self._file.save(self._whole())

    def _amend(self) -> None:
        if not self.originals:
            self._save()
        elif not self._deferred:
            self._file.amend([(("originals", name), self.originals.get(name)) for name in self._unsaved], self._whole)
            self._unsaved.clear()

    def _whole(self) -> _Changes | None:
        return _Changes(self.plane, dict(self.originals)) if self.plane or self.originals else None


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
