"""What we have changed on the interfaces, written down before each change so that it can be undone after a crash."""

from pathlib import Path

from msgspec import Struct

from forwarding.journal_file import JournalFile


class Changes(Struct):
    """What we have changed on one interface."""

    settings: dict[str, tuple[int, int]] = {}  # the value that we found and the one that we set
    addresses: set[tuple[bytes, int]] = set()  # those that we added


class InterfaceJournal:
    """Changes by ifindex. Opening it raises UnknownFormatError."""

    def __init__(self, state_dir: Path) -> None:
        self._file = JournalFile(state_dir / "interfaces.json", dict[int, Changes])
        self.interfaces = self._file.load() or {}

    def save(self) -> None:
        changed = {ifindex: changes for ifindex, changes in self.interfaces.items() if changes != Changes()}
        self._file.save(changed or None)
