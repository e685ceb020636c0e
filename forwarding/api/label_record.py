"""The content of labels.json: the labels that peers may still send with. ldp-labels writes it."""

from collections.abc import Mapping
from pathlib import Path
from typing import Annotated

from msgspec import Meta, Struct

from forwarding.api import FIRST_LABEL, LAST_LABEL
from ipc.files import read_json

LABELS_FILE = "labels.json"

_Label = Annotated[int, Meta(ge=FIRST_LABEL, le=LAST_LABEL)]


class Holding(Struct, frozen=True):
    """Some labels, and for how many seconds each of some peers may go on using them."""

    ranges: tuple[tuple[_Label, _Label], ...] = ()
    peers: Mapping[str, Annotated[int, Meta(ge=0, le=1 << 20)]] = {}


class Record(Holding, frozen=True):
    """LDP's whole claim with the peers that have a session, and the parts of it that earlier sessions have left."""

    earlier: tuple[Holding, ...] = ()
    format: int = 1


def read_record(state_dir: Path) -> Record:
    """Raises OSError or ValueError."""
    return read_json(state_dir / LABELS_FILE, Record)
