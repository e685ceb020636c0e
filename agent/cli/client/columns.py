"""The fast way to a view with rows for each FEC: lsrd.Operations/ReadFecs.

The router sends one entry for all that have the same shape, with a Column wherever their values differ. A view turns
that entry into rows just as it does a real one, and the columns then fill in the lines or the JSON of those rows.
"""

import json
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence, Set
from itertools import chain, compress, repeat
from json.encoder import encode_basestring_ascii
from operator import not_
from typing import Any, NamedTuple

import grpc
import msgspec

from agent.cli.client.connection import other_release
from agent.cli.client.gnmi import Client
from agent.cli.client.paths import format_keys, parse_path
from agent.cli.client.state import Row, Tree, stack_text
from agent.cli.errors import CommandError
from agent.cli.output import Column, Lines, columns_of, json_text, number_texts
from agent.gnmi.stubs import gnmi_pb2

Line = Sequence[object]

_FIRST_UNRESERVED_LABEL = 16
_GAP = "\0"  # stands for a Column in JSON; no name or other text of a router has this character


def for_each(function: Callable[..., Any], *arguments: Any) -> Any:
    """The function's result or, if any argument is a Column, the Column of its results."""
    if Column not in map(type, arguments):
        return function(*arguments)
    return Column(list(map(function, *map(_values, arguments))))


def stack_cell(*labels: Any) -> Any:
    """`stack_text` for labels that may be Columns."""
    if len(labels) == 1 and isinstance(labels[0], Column) and min(labels[0].values) >= _FIRST_UNRESERVED_LABEL:
        return labels[0]
    return for_each(stack_text, *labels)


def _values(cell: object) -> Iterable[Any]:
    return cell.values if isinstance(cell, Column) else repeat(cell)


class _Batch(NamedTuple):
    shapes: list[list[Row]]  # the rows of each, which are never none
    order: list[int]  # the index of a shape for each entry


class Listing:
    """The rows of a view, as they come. It can be gone through once."""

    def __init__(self, batches: Iterable[_Batch]) -> None:
        self._batches = batches

    @classmethod
    def of(cls, rows: Sequence[Row]) -> "Listing":
        return cls([_Batch([list(rows)], [0])] if rows else [])

    def __add__(self, other: "Listing") -> "Listing":
        return Listing(chain(self._batches, other._batches))

    def whole(self) -> "Listing":
        """Read all the rows now, as one batch."""
        shapes, order = list[list[Row]](), list[int]()
        for batch in self._batches:
            order += map(len(shapes).__add__, batch.order)
            shapes += batch.shapes
        return Listing([_Batch(shapes, order)] if order else [])

    def whole_from(self, test: Callable[[Row], bool]) -> "Listing":
        """The same rows, but all as one batch from the first batch on whose first row passes the test."""

        def batches(rest: Iterator[_Batch]) -> Iterator[_Batch]:
            for batch in rest:
                yield from Listing(chain([batch], rest)).whole()._batches if test(batch.shapes[0][0]) else [batch]

        return Listing(batches(iter(self._batches)))

    def __iter__(self) -> Iterator[Row]:
        """The rows with their own values."""
        return (row for text in self.json_texts(None, ",") for row in json.loads(f"[{text}]"))

    def lines(self, lines_of: Callable[[Row], list[Line]]) -> Iterator[Lines]:
        """Batches of the lines of a table. `lines_of` gives one or more for a row."""
        for shapes, order in self._batches:
            yield _lines([[line for row in rows for line in lines_of(row)] for rows in shapes], order)

    def json_texts(self, margin: str | None, separator: str) -> Iterator[str]:
        """Batches of rows as JSON, with the separator between them. With a `margin` each takes several lines."""

        def fill(rows: list[Row]) -> Iterator[str]:
            columns: list[Column] = []

            def gap(column: Column) -> str:
                columns.append(column)
                return _GAP

            text = separator.join(json_text(row, margin, gap) for row in rows)
            if not columns:
                return repeat(text)
            first, *others = map(repeat, text.split(json.dumps(_GAP)))
            parts = chain.from_iterable(zip(map(_json_values, columns), others, strict=True))
            return map("".join, zip(first, *parts, strict=False))

        for shapes, order in self._batches:
            filled = list(map(fill, shapes))
            yield separator.join(map(next, map(filled.__getitem__, order)))


def _lines(shapes: list[list[Line]], order: list[int]) -> Lines:
    """The lines of a batch, from those of each shape. All that have no Column share the last template."""
    templates: list[Line] = []
    indexes: list[Sequence[int]] = []  # of the templates of each shape
    plain: dict[int, list[Line]] = {}
    for number, lines in enumerate(shapes):
        if Column in map(type, chain.from_iterable(lines)):
            indexes.append(range(len(templates), len(templates) + len(lines)))
            templates += lines
        else:
            indexes.append([-1] * len(lines))
            plain[number] = lines
    if plain:
        templates.append(columns_of(list(chain.from_iterable(filter(None, map(plain.get, order))))))
    if len(templates) == len(shapes) and not plain:  # each shape is one line
        return Lines(templates, order)
    return Lines(templates, list(chain.from_iterable(map(indexes.__getitem__, order))))


def _json_values(column: Column) -> Iterable[str]:
    types = set(map(type, column.values))
    if types == {int}:
        return number_texts(column.values)
    return map(encode_basestring_ascii if types == {str} else json.dumps, column.values)


class _Shape(msgspec.Struct):
    entry: dict[str, Any]
    columns: list[list[Any]]


class _Message(msgspec.Struct):
    shapes: list[_Shape]
    order: list[int]


def read_fecs(
    client: Client,
    path: str,
    filters: Mapping[str, object],
    rows_of: Callable[[Tree], list[Row]],
    apart: Set[str] = frozenset(),
) -> Listing:
    """The rows for those entries of a list that pass the filters, in order. A filter of None passes all.

    An entry with any of the values in `apart` is given to `rows_of` by itself, and so has no Column.
    """
    keys = format_keys((name, value) for name, value in filters.items() if value is not None)

    def batches() -> Iterator[_Batch]:
        for message in _messages(client, path + keys):
            entries = _entries(message, apart)
            yield _Batch(list(map(rows_of, entries)), message.order)

    return Listing(batches())


def _messages(client: Client, path: str) -> Iterator[_Message]:
    call = client.call("unary_stream", "/lsrd.Operations/ReadFecs", parse_path(path), gnmi_pb2.TypedValue, None)
    try:
        for response in call:
            yield msgspec.json.decode(response.json_val, type=_Message)
    except grpc.RpcError as error:
        if error.code() == grpc.StatusCode.INVALID_ARGUMENT and (reason := other_release(client, error)):
            raise CommandError(reason) from None
        raise
    finally:
        call.cancel()


def _entries(message: _Message, apart: Set[str]) -> list[Tree]:
    """The entry of each shape. Those that are set apart follow, and the order of the message is changed to suit."""
    entries, singles = [], list[Tree]()
    for number, shape in enumerate(message.shapes):
        cells: Sequence[object] = list(map(Column, shape.columns))
        if apart and any(flags := [not apart.isdisjoint(values) for values in zip(*shape.columns, strict=True)]):
            if all(flags):  # one stays, so that no shape is without entries
                flags[0], cells = False, [column[0] for column in shape.columns]
            else:
                cells = [Column(list(compress(column, map(not_, flags)))) for column in shape.columns]
            places = [place for place, each in enumerate(message.order) if each == number]
            for place, *values in compress(zip(places, *shape.columns, strict=True), flags):
                message.order[place] = len(message.shapes) + len(singles)
                singles.append(_tree(shape.entry, values))
        entries.append(_tree(shape.entry, cells))
    return entries + singles


def _tree(node: Any, cells: Sequence[object]) -> Any:
    """An entry as `state.read` gives it, with a cell for each column."""
    if isinstance(node, list):
        return dict(enumerate(_tree(entry, cells) for entry in node)) if node and isinstance(node[0], dict) else node
    if "#" in node:
        return cells[node["#"]]
    return {name: _tree(child, cells) if type(child) in (dict, list) else child for name, child in node.items()}
