"""What a data plane changed on the host, written down first, so that a later process can still restore it."""

import json
import logging
import socket
from pathlib import Path

from forwarding.dataplane import DataplaneError
from forwarding.interface_journal import network_identity

log = logging.getLogger(__name__)

_FORMAT = 1


class Journal:
    """The original value of each thing changed. No fsync is needed: a power cut undoes the changes as well."""

    def __init__(self, state_dir: Path) -> None:
        self._path = state_dir / "dataplane.json"
        self._network = network_identity()
        self.plane: str | None = None
        self.originals: dict[str, str] = {}
        try:
            stored = json.loads(self._path.read_bytes())
            if stored["format"] != _FORMAT:
                raise DataplaneError(f"{self._path} has format {stored['format']}; this lsrd reads format {_FORMAT}")
            if stored["network"] == self._network:
                self.plane, self.originals = stored["plane"], dict(stored["originals"])
        except FileNotFoundError:
            pass
        except (OSError, ValueError, KeyError, TypeError) as error:
            log.warning("%s is unreadable, so settings that an earlier run changed stay changed: %s", self._path, error)

    def __contains__(self, name: str) -> bool:
        return name in self.originals

    def begin(self, plane: str) -> None:
        if self.plane != plane:
            self.plane = plane
            self._save()

    def remember(self, name: str, original: str) -> None:
        """Only the first value counts."""
        if name not in self.originals:
            self.originals[name] = original
            self._save()

    def forget(self, name: str) -> None:
        if self.originals.pop(name, None) is not None:
            self._save()

    def end(self) -> None:
        self.plane, self.originals = None, {}
        self._path.unlink(missing_ok=True)

    def _save(self) -> None:
        stored = {"format": _FORMAT, "network": self._network, "plane": self.plane, "originals": self.originals}
        draft = self._path.with_suffix(".new")
        try:
            draft.write_text(json.dumps(stored))
            draft.replace(self._path)
        except OSError as error:  # a full disk must not stop forwarding
            log.warning("cannot write %s, so a crash would leave host settings changed: %s", self._path, error)


def claim_namespace() -> socket.socket:
    """Two routers in one network namespace would adopt and sweep each other's entries. Hold the socket while open."""
    claim = socket.socket(socket.AF_UNIX)
    try:
        claim.bind("\0lsrd-dataplane")  # abstract names belong to the namespace, and go with the process
    except OSError as error:
        claim.close()
        raise DataplaneError("another lsrd forwards in this network namespace") from error
    return claim
