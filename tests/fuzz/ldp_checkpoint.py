"""The graceful restart checkpoint."""

from contextlib import suppress
from pathlib import Path

import msgspec

from ldp.labels.checkpoint import parse

SEEDS = [(Path(__file__).parent.parent / "ldp" / "labels" / "checkpoint-1.jsonl").read_bytes()]


def target(data: bytes) -> None:
    with suppress(ValueError, RecursionError, msgspec.MsgspecError):
        parse(data.splitlines(keepends=True), "fixture")
