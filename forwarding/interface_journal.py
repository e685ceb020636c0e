"""What we have changed on the interfaces, written down before each change so that it can be undone after a crash."""

import logging
import os
import socket
import sys
from pathlib import Path

import msgspec
from msgspec import Struct

log = logging.getLogger(__name__)

FILE_NAME = "interfaces.json"
_VERSION = 1
_SO_NETNS_COOKIE = 71


class Changes(Struct):
    settings: dict[str, tuple[int, int]] = {}  # the value that we found and the one that we set
    addresses: set[tuple[bytes, int]] = set()  # those that we added


class _Stored(Struct):
    version: int
    kernel: str
    interfaces: dict[int, Changes]


class Journal:
    """Changes by ifindex. They die with the network namespace, so the file needs no fsync and is void in another."""

    def __init__(self, state_dir: Path) -> None:
        self._file = state_dir / FILE_NAME
        self._kernel = network_identity()
        self._saved = b""
        self.interfaces: dict[int, Changes] = {}
        try:
            self._saved = self._file.read_bytes()
            stored = msgspec.json.decode(self._saved, type=_Stored)
        except FileNotFoundError:
            return
        except (OSError, msgspec.DecodeError) as error:
            log.warning("ignoring %s (%s): earlier changes to interfaces will not be undone", self._file, error)
            return
        if stored.version != _VERSION:
            log.warning("ignoring %s (format %d): earlier changes will not be undone", self._file, stored.version)
        elif stored.kernel == self._kernel:
            self.interfaces = stored.interfaces

    def save(self) -> None:
        """A failure is only logged: a full disk must not keep a stored configuration from taking effect."""
        changed = {ifindex: changes for ifindex, changes in self.interfaces.items() if changes != Changes()}
        content = msgspec.json.encode(_Stored(_VERSION, self._kernel, changed)) if changed else b""
        if content == self._saved:
            return
        try:
            if content:
                partial = self._file.with_suffix(".new")
                partial.write_bytes(content)
                partial.replace(self._file)
            else:
                self._file.unlink(missing_ok=True)
            self._saved = content
        except OSError as error:
            log.warning("cannot write %s (%s): a crash would leave changes to interfaces behind", self._file, error)


def network_identity() -> str:
    """Differs after a reboot, and between network namespaces."""
    with socket.socket(socket.AF_UNIX) as probe:
        try:
            namespace = int.from_bytes(probe.getsockopt(socket.SOL_SOCKET, _SO_NETNS_COOKIE, 8), sys.byteorder)
        except OSError:  # before Linux 5.14
            namespace = os.stat("/proc/self/ns/net").st_ino
    return f"{Path('/proc/sys/kernel/random/boot_id').read_text().strip()}/{namespace}"
