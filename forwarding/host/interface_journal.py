"""What we have changed on the interfaces, written down before each change so that it can be undone after a crash."""

from collections.abc import Iterable
from pathlib import Path

from msgspec import Raw, Struct, json

from forwarding.journal_file import Edit, JournalFile


class Changes(Struct):
    """What we have changed on one interface."""

    settings: dict[str, tuple[int, int]] = {}  # the value that we found and the one that we set
    addresses: set[tuple[bytes, int]] = set()  # those that we added


class InterfaceJournal:
    """Changes by ifindex. Opening it raises UnknownFormatError."""

    def __init__(self, state_dir: Path) -> None:
        self._file = JournalFile(state_dir / "interfaces.json", dict[int, Changes])
        self.interfaces = self._file.load() or {}
        self._saved = {ifindex: json.encode(changes) for ifindex, changes in self.interfaces.items()}

    def save(self, ifindexes: Iterable[int]) -> None:
        """Write down the changes to these interfaces."""
        edits: list[Edit] = []
        for ifindex in ifindexes:
            if (changes := self.interfaces.get(ifindex)) and (changes.settings or changes.addresses):
                if (encoded := json.encode(changes)) != self._saved.get(ifindex):
                    self._saved[ifindex] = encoded
                    edits.append(((str(ifindex),), Raw(encoded)))
            elif self._saved.pop(ifindex, None):
                edits.append(((str(ifindex),), None))
        if self._saved:
            self._file.amend(edits, lambda: {i: json.decode(each, type=Changes) for i, each in self._saved.items()})
        else:
            self._file.save(None)
