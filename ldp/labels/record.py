"""The labels that peers may still send with, on disk, so that a later start gives none of them another meaning.

Unlike the checkpoint it is small, is kept without graceful restart too, and survives a power cut.
"""

import logging
from pathlib import Path

import msgspec

from forwarding.api.label_record import LABELS_FILE, Record, read_record
from ipc.files import replacing, set_aside

log = logging.getLogger(__name__)


class RecordFile:
    """Reads the record at start, and writes it when it changes."""

    def __init__(self, state_dir: Path) -> None:
        self._path = state_dir / LABELS_FILE
        self._saved = Record()
        self.problem = ""

    def load(self) -> Record:
        try:
            self._saved = read_record(self._path.parent)
        except FileNotFoundError:
            pass
        except (OSError, ValueError) as error:
            aside = set_aside(self._path)
            log.warning(
                "peers' labels are avoided only by chance: cannot read %s (%s); moving it to %s",
                self._path,
                error,
                aside,
            )
        return self._saved

    def save(self, record: Record, tidy: bool = False) -> None:
        """Make the record durable. Peers that have gone, and a write that has failed, wait for a call with `tidy`."""
        saved = self._saved
        if not (record.peers or record.earlier):
            record = Record()
        if tidy:
            due = bool(self.problem) or record != saved
        else:
            due = record.ranges != saved.ranges or not record.peers.items() <= saved.peers.items()
        if due:
            self._saved = record
            self._write()

    def _write(self) -> None:
        try:
            with replacing(self._path, durable=True) as file:
                file.write(msgspec.json.encode(self._saved))
            self.problem = ""
        except OSError as error:
            self.problem = f"cannot write {self._path}, so a restart may reuse labels too soon: {error.strerror}"
