"""Tables, paragraphs and progress for a terminal. Text from a router, a peer or another client is escaped."""

import os
import sys
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager

from ipc.logs import printable

_BOLD, _RED, _GREEN, _YELLOW = "1", "31", "32", "33"
_COLOURS = {
    **dict.fromkeys(["up", "operational", "running", "installed"], _GREEN),
    **dict.fromkeys(["initialized", "opensent", "openrec", "starting"], _YELLOW),
    **dict.fromkeys(["down", "non-existent", "restarting"], _RED),
}


def text(value: object) -> str:
    """A value as it appears in a table."""
    if isinstance(value, bool):
        return "yes" if value else "no"
    if isinstance(value, list):
        return ", ".join(map(text, value)) or "-"
    return "-" if value is None or value == "" else printable(str(value))


def _use_colour() -> bool:
    return sys.stdout.isatty() and not os.environ.get("NO_COLOR") and os.environ.get("TERM") != "dumb"


def _styled(line: str, style: str | None) -> str:
    return f"\033[{style}m{line}\033[0m" if style else line


def coloured(word: str) -> str:
    """A state such as "up" or "down", perhaps padded, in its colour."""
    return _styled(word, _COLOURS.get(word.strip())) if _use_colour() else word


def print_heading(line: str) -> None:
    print(_styled(line, _BOLD if _use_colour() else None), flush=True)


def print_table(headings: Sequence[str], rows: Sequence[Sequence[object]], if_empty: str) -> None:
    """Print aligned columns. Values are never cut or wrapped, so grep works, and a million rows are quick."""
    if not rows:
        print(if_empty)
        return
    cells = [[text(value) for value in row] for row in rows]
    widths = [max(map(len, column)) for column in zip(headings, *cells, strict=True)]
    widths[-1] = 0
    paint = coloured if _use_colour() else str
    print_heading("  ".join(map(str.ljust, headings, widths)))
    sys.stdout.writelines("  ".join(map(paint, map(str.ljust, row, widths))) + "\n" for row in cells)


def print_fields(title: str, fields: Mapping[str, object]) -> None:
    """Print a paragraph of the fields that have a value."""
    width = max(map(len, fields), default=0)
    print_notes(title, [f"{name:<{width}}  {text(value)}" for name, value in fields.items() if value is not None])


def print_notes(title: str, notes: Sequence[str]) -> None:
    """Print a paragraph with a line for each note, if there are any."""
    if notes:
        print()
        print_heading(text(title))
        print(*(f"  {text(note)}" for note in notes), sep="\n")


def duration(seconds: float | None) -> str | None:
    """Seconds as 01:02:03, or from a day up as 1d02h03m."""
    if seconds is None:
        return None
    minutes, second = divmod(max(0, int(seconds)), 60)
    hours, minute = divmod(minutes, 60)
    days, hour = divmod(hours, 24)
    return f"{days}d{hour:02}h{minute:02}m" if days else f"{hour:02}:{minute:02}:{second:02}"


@contextmanager
def progress(activity: str) -> Iterator[Callable[[str], None]]:
    """Show a spinner on standard error, if that is a terminal. Yields a function that sets a remark beside it."""
    if not sys.stderr.isatty():
        yield lambda _: None
        return
    from rich.console import Console
    from rich.text import Text

    with Console(stderr=True).status(Text(activity)) as status:
        yield lambda remark: status.update(Text(f"{activity}: {remark}"))
