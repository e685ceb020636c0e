"""The kernel's settings, which we share with other programs. Only what is still as we set it is restored."""

import contextlib
import socket
from pathlib import Path

from forwarding.dataplane import DataplaneError
from forwarding.dataplane.journal import Journal
from forwarding.netlink.constants import LOOPBACK_IFINDEX

DIRECTORY = Path("/proc/sys/net/mpls")
TABLE_SIZE, TTL_PROPAGATE = "platform_labels", "ip_ttl_propagate"

# Any value but 0 turns a link's setting on. The kernel announces no write of the same value, so if ours were 1, nothing
# would show that FRR or the operator has turned it on too. The value also tells a later process what to restore.
_ON_FOR_US = "646"
_INPUT, _WRITTEN = "input/", "written/"  # in the journal


class MplsSysctls:
    """Changes settings, and takes its changes back. Raises DataplaneError, as does making one if we may not write."""

    def __init__(self, journal: Journal) -> None:
        self._journal = journal
        _write(DIRECTORY / TABLE_SIZE, "")  # which only opens it
        for name, original in list(journal.originals.items()):
            if name.startswith(_INPUT):  # lsrd 0.2.0 wrote 0 or 1, whatever it found
                if (path := _input_path(int(name.removeprefix(_INPUT)))) and read(path) != original:
                    _write(path, _ON_FOR_US if original == "0" else original)
                journal.forget(name)

    def set(self, name: str, value: int) -> None:
        """Change a setting of the whole host. The journal gets the last value that somebody else gave it."""
        if (found := read(DIRECTORY / name)) != str(value):
            if not self._is_ours(name):
                self._journal.originals[name] = found
            self._journal.originals.pop(_WRITTEN + name, None)
            self._journal.remember(_WRITTEN + name, str(value))
            _write(DIRECTORY / name, str(value))

    def restore(self, name: str) -> None:
        """Give a setting its original value, if we were the last to change it."""
        if self._is_ours(name):
            _write(DIRECTORY / name, self._journal.originals[name])

    def _is_ours(self, name: str) -> bool:
        found = read(DIRECTORY / name)
        return name in self._journal and self._journal.originals.get(_WRITTEN + name, found) == found


def table_size() -> int:
    return int(read(DIRECTORY / TABLE_SIZE))


def set_input(ifindex: int, wanted: bool) -> None:
    """Have a link accept labelled packets, or stop that if only we wanted it. Raises DataplaneError."""
    switch(_input_path(ifindex), wanted)


def switch(path: Path | None, wanted: bool) -> None:
    """Turn a link's setting on, or turn it off if only we wanted it. Raises DataplaneError."""
    old, new = ("0", _ON_FOR_US) if wanted else (_ON_FOR_US, "0")
    if path and read(path) == old:
        _write(path, new)


def is_off(path: Path) -> bool:
    """Whether a link's setting is 0. It is not if the link has gone just now."""
    with contextlib.suppress(DataplaneError):
        return read(path) == "0"
    return False


def has_input_for_us(journal: Journal) -> bool:
    """Whether a link other than lo accepts labelled packets only because we have wanted that."""
    paths = {ifindex: _input_path(ifindex) for ifindex, _ in socket.if_nameindex() if ifindex != LOOPBACK_IFINDEX}
    return any(
        path and (read(path) == _ON_FOR_US or journal.originals.get(f"{_INPUT}{ifindex}") == "0")
        for ifindex, path in paths.items()
    )


def links_with_input() -> set[int]:
    """The links that accept labelled packets, whoever wanted that."""
    return {ifindex for ifindex, _ in socket.if_nameindex() if _input_path(ifindex) and not input_problem(ifindex)}


def input_problem(ifindex: int) -> str:
    """Why a link drops labelled packets; empty if it accepts them."""
    if (path := _input_path(ifindex)) and is_off(path):
        return f"net.mpls.conf.{path.parent.name}.input was set to 0, so labelled packets are dropped there"
    return ""


def read(path: Path) -> str:
    try:
        return path.read_text().strip()
    except OSError as error:
        raise DataplaneError(f"cannot read {path}: {error.strerror}") from error


def _write(path: Path, value: str) -> None:
    """Write once. For some IPv6 settings Linux claims to have taken one octet, and the rest would replace the value."""
    try:
        with path.open("wb", buffering=0) as file:
            if value:
                file.write(value.encode())
    except OSError as error:
        raise DataplaneError(f"cannot write {path}: {error.strerror}") from error


def _input_path(ifindex: int) -> Path | None:
    return link_path(DIRECTORY, ifindex, "input")


def link_path(directory: Path, ifindex: int, name: str) -> Path | None:
    """The file of a link's setting; None if the link is gone, or lacks that protocol."""
    try:
        path = directory / "conf" / socket.if_indextoname(ifindex) / name
    except OSError:
        return None
    return path if path.exists() else None
