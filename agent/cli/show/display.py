"""How a view is shown: as text or JSON, and once or again and again."""

import contextlib
import io
import sys
import time
from collections.abc import Callable, Hashable
from dataclasses import dataclass
from typing import Annotated

import typer

from agent.cli.client.columns import Listing
from agent.cli.client.state import Row
from agent.cli.options import Json
from agent.cli.output import json_text

_CLEAR_SCREEN = "\033[H\033[2J"


class Counters:
    """Shows counters as they are."""

    def heading(self, name: str) -> str:
        return name

    def value(self, key: Hashable, count: int | None) -> int | None:
        """What to show for a count. `key` names the counter."""
        return count


TOTALS = Counters()


class Rates(Counters):
    """Shows by how much each counter has risen in a second since the last reading."""

    def __init__(self) -> None:
        self._before: dict[Hashable, int] = {}
        self._counts: dict[Hashable, int] = {}
        self._read_at = self._seconds = 0.0

    def next_reading(self, now: float) -> None:
        self._before, self._counts = self._counts, {}
        self._read_at, self._seconds = now, now - self._read_at

    def heading(self, name: str) -> str:
        return f"{name}/S"

    def value(self, key: Hashable, count: int | None) -> int | None:
        """None at first, and after the counter was reset."""
        if count is None:
            return None
        before, self._counts[key] = self._before.get(key), count
        return None if before is None or count < before else round((count - before) / self._seconds)


@dataclass
class Display:
    """The options that every view has."""

    as_json: Json = False
    watch: Annotated[bool, typer.Option("--watch", "-w", help="Keep showing it, with rates for counters.")] = False
    interval: Annotated[float, typer.Option(metavar="SECONDS", min=0.1, max=3600, help="For --watch.")] = 2

    def show(self, read: Callable[[], Row], print_text: Callable[[Row, Counters], None]) -> None:
        if self.watch:
            self._watch(read, print_text)
        elif self.as_json:
            _print_json(read(), is_indented=True)
        else:
            print_text(read(), TOTALS)

    def _watch(self, read: Callable[[], Row], print_text: Callable[[Row, Counters], None]) -> None:
        rates = Rates()
        while True:
            started = time.monotonic()
            with contextlib.redirect_stderr(io.StringIO()):  # no spinner
                view = {name: each.whole() if isinstance(each, Listing) else each for name, each in read().items()}
            rates.next_reading(started)
            if self.as_json:
                _print_json(view, is_indented=False)
            else:
                start = _CLEAR_SCREEN if sys.stdout.isatty() else "\n"
                print(f"{start}{time.strftime('%H:%M:%S')}, every {self.interval:g} s; Ctrl-C stops.\n")
                print_text(view, rates)
            sys.stdout.flush()
            time.sleep(max(0, started + self.interval - time.monotonic()))


def _print_json(view: Row, *, is_indented: bool) -> None:
    """Print a view. If it has a Listing, that is its only member, and is printed as it comes."""
    margin = "" if is_indented else None
    (name, rows), *_ = view.items()
    if not isinstance(rows, Listing):
        print(json_text(view, margin))
        return
    row_margin = "    " if is_indented else None
    # Two rows that stand in for all show what goes before, between and after them.
    before, between, after = json_text({name: [None, None]}, margin).split("null")
    is_empty = True
    for text in rows.json_texts(row_margin, between):
        print(before if is_empty else between, text, sep="", end="")
        is_empty = False
    print(json_text({name: []}, margin) if is_empty else after)
