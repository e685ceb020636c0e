"""frr.conf, as `lsrd import-frr` reads it."""

from pathlib import Path

from agent.cli.frr.translation import translate

SEEDS = [(Path(__file__).parent.parent / "agent/cli/frr/fixtures/frr.conf").read_bytes()]


def target(data: bytes) -> None:
    translate(data.decode(errors="replace"), lambda old, new: None)
