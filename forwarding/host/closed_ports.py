"""Keeps the host's stack off the attachment circuits, by name and across reboots.

The tc filters on a circuit go with its link. These rules also hold for a link that appears, until it has its filters.
"""

import logging
from collections.abc import Iterable
from pathlib import Path

import msgspec

from forwarding import api
from forwarding.api.pseudowires import CIRCUITS_FILE, Pseudowire, StoredCircuits
from forwarding.netlink import constants as c
from forwarding.netlink import nftables
from ipc.files import read_json, replacing, set_aside
from ipc.table import Table

log = logging.getLogger(__name__)


class ClosedPorts:
    """The names of the circuits, on disk and in nftables. `problems` says which of the two could not be written."""

    def __init__(self, state_dir: Path) -> None:
        self._path = state_dir / CIRCUITS_FILE
        self.names: frozenset[str] = frozenset()
        self.problems: list[str] = []
        self._is_saved = False
        try:
            self.names = frozenset(read_json(self._path, StoredCircuits).interfaces)
            self._is_saved = True
        except FileNotFoundError:
            pass
        except (OSError, ValueError) as error:
            log.warning("cannot read %s (%s); moving it to %s", self._path, error, set_aside(self._path))

    def close_again(self) -> None:
        """Write the rules, which a reboot or a firewall's script may have removed."""
        if self.names:
            self._write_rules()

    def set(self, names: Iterable[str]) -> None:
        """Close these links from now on, and no others."""
        names = frozenset(names)
        if names == self.names and self._is_saved and not self.problems:
            return
        had_any, self.names, self.problems = bool(self.names), names, []
        if names or had_any:
            self._write_rules()
        try:
            with replacing(self._path, durable=True) as file:  # also without any, so that a missing file is a lost one
                file.write(msgspec.json.encode(StoredCircuits(sorted(names))))
            self._is_saved = True
        except OSError as error:
            self.problems.append(
                f"cannot write {self._path}, which names the circuits to close at boot: {error.strerror}"
            )

    def _write_rules(self) -> None:
        try:
            nftables.close_links(self.names)
        except OSError as error:
            if self.names:
                cause = f"nftables refused its rules ({error.strerror})"
                self.problems.append(f"a circuit whose link appears is open until lsrd has seen it: {cause}")


def follow_circuits(
    ports: ClosedPorts, pseudowires: Table[str, Pseudowire], config: api.Configuration, host: api.Host
) -> None:
    """Keep the configured circuits closed. Call it before anything watches `config`, so that none is enabled first."""
    others: set[str] = set()  # links that cannot be circuits, and are left to the host

    def close(_: object = None) -> None:
        ports.set({each.interface for each in pseudowires.values()} - others)

    def links_changed(ifindexes: Iterable[int]) -> None:
        links = filter(None, map(host.interfaces.get, ifindexes))
        if changed := {link.name for link in links if (link.hardware != c.ARPHRD_ETHER) != (link.name in others)}:
            others.symmetric_difference_update(changed)
            close()

    for table in (pseudowires, config.interfaces):
        table.watch(close)
    host.interfaces.watch(links_changed)
    links_changed(host.interfaces)
    close()
