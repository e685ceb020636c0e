"""The labels that peers may still send with, on disk, so that a later start gives none of them another meaning.

Unlike the checkpoint it is small, is kept without graceful restart too, and survives a power cut.
"""

import logging
from collections.abc import Mapping
from pathlib import Path
from typing import Annotated, Literal

import msgspec
from msgspec import Meta, Struct

from forwarding.api import FIRST_LABEL, LAST_LABEL
from ipc.files import replacing, set_aside

log = logging.getLogger(__name__)

FILE_NAME = "labels.json"

_Label = Annotated[int, Meta(ge=FIRST_LABEL, le=LAST_LABEL)]


class Record(Struct, frozen=True):
    """The claimed labels, and for how many seconds each peer may go on using them."""

    ranges: tuple[tuple[_Label, _Label], ...] = ()
    peers: Mapping[str, Annotated[int, Meta(ge=0, le=1 << 20)]] = {}
    format: Literal[1] = 1


class RecordFile:
    """Reads the record at start, and writes it when it changes."""

    def __init__(self, state_dir: Path) -> None:
        self._path = state_dir / FILE_NAME
        self._saved = Record()
        self._failing = False

    def load(self) -> Record:
        try:
            self._saved = msgspec.json.decode(self._path.read_bytes(), type=Record)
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
        if not record.peers:
            record = Record()
        if tidy:
            due = self._failing or record != saved
        else:
            due = record.ranges != saved.ranges or not record.peers.items() <= saved.peers.items()
        if due:
            self._saved = record
            self._write()

    def _write(self) -> None:
        try:
            with replacing(self._path, durable=True) as file:
                file.write(msgspec.json.encode(self._saved))
            self._failing = False
        except OSError as error:
            if not self._failing:
                log.warning("cannot write %s, so a restart may reuse labels too soon: %s", self._path, error.strerror)
            self._failing = True
