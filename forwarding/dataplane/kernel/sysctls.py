"""The settings under net.mpls, which are restored when the data plane is closed."""

import contextlib
import socket
from pathlib import Path

from forwarding.dataplane import DataplaneError
from forwarding.dataplane.journal import Journal

DIRECTORY = Path("/proc/sys/net/mpls")


class MplsSysctls:
    """Changes settings, and records their original values in the journal. Raises DataplaneError.

    A setting of an interface is named like "input/3", by ifindex, since interfaces can be renamed.
    """

    def __init__(self, journal: Journal) -> None:
        self._journal = journal

    def set(self, name: str, value: int) -> None:
        """Change a setting, unless its interface is gone."""
        path = _path(name)
        if path and (original := read(path)) != str(value):
            self._journal.remember(name, original)
            _write(path, str(value))

    def restore(self, name: str) -> None:
        """Give a setting its original value, if we changed it."""
        if name in self._journal and (path := _path(name)):
            _write(path, self._journal.originals[name])
        self._journal.forget(name)


def input_problem(ifindex: int) -> str:
    """Why a link drops labelled packets; empty if it accepts them."""
    with contextlib.suppress(DataplaneError):  # the link has gone just now
        if (path := _path(f"input/{ifindex}")) and read(path) == "0":
            return f"net.mpls.conf.{path.parent.name}.input was set to 0, so labelled packets are dropped there"
    return ""


def read(path: Path) -> str:
    try:
        return path.read_text().strip()
    except OSError as error:
        raise DataplaneError(f"cannot read {path}: {error.strerror}") from error


def _write(path: Path, value: str) -> None:
    try:
        path.write_text(value)
    except OSError as error:
        raise DataplaneError(f"cannot write {path}: {error.strerror}") from error


def _path(name: str) -> Path | None:
    """The file of a setting; None if its interface is gone."""
    setting, _, ifindex = name.partition("/")
    if not ifindex:
        return DIRECTORY / setting
    try:
        path = DIRECTORY / "conf" / socket.if_indextoname(int(ifindex)) / setting
    except OSError:
        return None
    return path if path.exists() else None
