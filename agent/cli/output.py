"""Tables, paragraphs and progress for a terminal. Text from a router, a peer or another client is escaped."""

import json
import math
import os
import re
import shutil
import sys
import textwrap
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from itertools import repeat
from typing import Any

import msgspec

from ipc.logs import printable

_BOLD, _RED, _GREEN, _YELLOW = "1", "31", "32", "33"
_COLOURS = {
    **dict.fromkeys(["up", "operational", "running", "installed"], _GREEN),
    **dict.fromkeys(["initialized", "opensent", "openrec", "starting"], _YELLOW),
    **dict.fromkeys(["down", "non-existent", "restarting"], _RED),
}
_ALIGNED_AT_ONCE = 1000  # lines
_NARROWEST_WRAP = 24


def text(value: object) -> str:
    """A value as it appears in a table."""
    if isinstance(value, bool):
        return "yes" if value else "no"
    if isinstance(value, list):
        return ", ".join(map(text, value)) or "-"
    return "-" if value is None or value == "" else printable(str(value))


def json_text(value: object, margin: str | None = "", convert: Callable[[Any], object] | None = None) -> str:
    """What `json.dumps` gives, in a tenth of the time. With a margin it is indented, and otherwise one line."""
    encoded = msgspec.json.encode(value, enc_hook=convert)
    result = msgspec.json.format(encoded, indent=0 if margin is None else 2).decode()
    if not result.isascii() or "\x7f" in result:
        result = re.sub("[^\0-~]+", lambda others: json.dumps(others[0])[1:-1], result)
    return result.replace("\n", f"\n{margin}") if margin else result


def _use_colour() -> bool:
    return sys.stdout.isatty() and not os.environ.get("NO_COLOR") and os.environ.get("TERM") != "dumb"


def _styled(line: str, style: str | None) -> str:
    return f"\033[{style}m{line}\033[0m" if style else line


def coloured(word: str) -> str:
    """A state such as "up" or "down", perhaps padded, in its colour."""
    return _painted(word) if _use_colour() else word


def _painted(word: str) -> str:
    return _styled(word, _COLOURS.get(word.strip()))


def print_heading(line: str) -> None:
    print(_styled(line, _BOLD if _use_colour() else None), flush=True)


def _width(cell: str) -> int:
    """How many columns of a terminal a text takes: two for a wide character, and none for a combining one."""
    from rich.cells import cell_len  # few tables have any, and rich takes a while to load

    return cell_len(cell)


def _screen_width() -> int | None:
    return shutil.get_terminal_size().columns if sys.stdout.isatty() else None


def wrapped(line: str, indent: int = 4) -> str:
    """A line broken between words to fit a terminal, with its further lines indented. A pipe gets it whole."""
    if (width := _screen_width()) is None or len(line) <= width:
        return line
    return textwrap.fill(line, width, subsequent_indent=" " * indent, break_long_words=False, break_on_hyphens=False)


def number_texts(numbers: Sequence[int]) -> list[str]:
    """`str` of each of one or more, in a third of the time."""
    return msgspec.json.encode(numbers)[1:-1].decode().split(",")


def _texts(column: Sequence[Any]) -> Sequence[str]:
    """`text` of each value, with short cuts for the columns of a large table."""
    types = set(map(type, column))
    if types == {int}:
        return number_texts(column)
    if types == {str} and "" not in column and "".join(column).isprintable():
        return column
    if len(types - {type(None)}) > 1 or list in types:
        return list(map(text, column))
    return list(map({value: text(value) for value in set(column)}.__getitem__, column))


def _padded(cells: Sequence[str], width: int) -> Iterable[str]:
    if "".join(cells).isascii():
        return map(str.ljust, cells, repeat(width))
    return (cell + " " * (width - _width(cell)) for cell in cells)


class Column:
    """A cell that has a value for each of several lines."""

    __slots__ = ("values",)

    def __init__(self, values: Sequence[Any]) -> None:
        self.values = values


class Lines:
    """Some lines of a table. Like lines share a template, with a Column wherever they differ."""

    def __init__(self, templates: Iterable[Sequence[object]], order: Sequence[int]) -> None:
        """`order` has the index of a template for each line."""
        self._order = order
        self._templates = [
            [_texts(cell.values) if isinstance(cell, Column) else [text(cell)] for cell in template]
            for template in templates
        ]
        self.widths = [
            max(map(_widest, column)) for column in zip(*(each[:-1] for each in self._templates), strict=True)
        ]

    def __len__(self) -> int:
        return len(self._order)

    def text(self, widths: Sequence[int]) -> str:
        filled = [_filled(template, widths) for template in self._templates]
        return "\n".join(map(next, map(filled.__getitem__, self._order)))


def columns_of(lines: Sequence[Sequence[object]]) -> list[Column]:
    """One template for all these lines."""
    return list(map(Column, zip(*lines, strict=True)))


def _widest(cells: Sequence[str]) -> int:
    return max(map(len if "".join(cells).isascii() else _width, cells))


def _filled(template: list[Sequence[str]], widths: Sequence[int]) -> Iterator[str]:
    padded = [*map(_padded, template, widths), _fitted(template[-1], sum(widths) + 2 * len(widths))]
    if _use_colour():
        padded = [
            cells if _COLOURS.keys().isdisjoint(plain) else map(_painted, cells)
            for cells, plain in zip(padded, template, strict=True)
        ]
    columns = (cells if len(plain) > 1 else repeat(*cells) for cells, plain in zip(padded, template, strict=True))
    return map("  ".join, zip(*columns, strict=False))


def print_table(headings: Sequence[str], rows: Sequence[Sequence[object]], if_empty: str) -> None:
    """Print aligned columns. Values are never cut, and in a pipe never wrapped, so that grep works."""
    print_batches(headings, [Lines([columns_of(rows)], [0] * len(rows))] if rows else [], if_empty)


def print_batches(
    headings: Sequence[str], batches: Iterable[Lines], if_empty: str, *, as_they_come: bool = False
) -> None:
    """As `print_table`. If the lines are printed as they come, a column may widen further down."""
    if not as_they_come and not isinstance(batches, list):
        with progress("Reading"):
            batches = list(batches)
    widths: list[int] = []
    for joined in _joined(batches, _ALIGNED_AT_ONCE if as_they_come else math.inf):
        is_first, widths = not widths, list(map(max, widths or map(len, headings), *(each.widths for each in joined)))
        if is_first:
            print_heading("  ".join(map(str.ljust, headings, [*widths, 0])))
        for lines in joined:
            print(lines.text(widths), flush=True)
    if not widths:
        print(if_empty)


def _joined(batches: Iterable[Lines], enough: float) -> Iterator[list[Lines]]:
    """The batches, in groups that have enough lines."""
    joined: list[Lines] = []
    for batch in batches:
        joined.append(batch)
        if sum(map(len, joined)) >= enough:
            yield joined
            joined = []
    if joined:
        yield joined


def _fitted(cells: Sequence[str], start: int) -> Iterable[str]:
    """The cells of a last column. On a terminal, one that is too long goes on below: in its column if there is room."""
    screen = _screen_width()
    if screen is None or start + max(map(len, cells)) <= screen:
        return cells

    def fit(cell: str) -> str:
        if start + len(cell) <= screen or " " not in cell:
            return cell
        if screen - start < _NARROWEST_WRAP:
            return "\n" + wrapped(f"    {cell}")
        return wrapped(" " * start + cell, start).lstrip()

    return map({cell: fit(cell) for cell in set(cells)}.__getitem__, cells)


def print_fields(title: str, fields: Mapping[str, object]) -> None:
    """Print a paragraph of the fields that have a value."""
    width = max(map(len, fields), default=0)
    print_notes(title, [f"{name:<{width}}  {text(value)}" for name, value in fields.items() if value is not None])


def print_notes(title: str, notes: Sequence[str]) -> None:
    """Print a paragraph with a line for each note, if there are any."""
    if notes:
        print()
        print_heading(text(title))
        print(*(wrapped(f"  {text(note)}") for note in notes), sep="\n")


def duration(seconds: float | None) -> str | None:
    """Seconds as 01:02:03, or from a day up as 1d02h03m."""
    if seconds is None:
        return None
    minutes, second = divmod(max(0, int(seconds)), 60)
    hours, minute = divmod(minutes, 60)
    days, hour = divmod(hours, 24)
    return f"{days}d{hour:02}h{minute:02}m" if days else f"{hour:02}:{minute:02}:{second:02}"


@contextmanager
def progress(activity: str) -> Iterator[None]:
    """Show a spinner on standard error, if that is a terminal."""
    if not sys.stderr.isatty():
        yield
        return
    from rich.console import Console
    from rich.text import Text

    with Console(stderr=True).status(Text(activity)):
        yield
