"""The fast way to a table with a line for each FEC: lsrd.Operations/ReadFecs.

The router sends one entry for all that have the same shape, with a Column wherever their values differ. A view turns
that entry into lines just as it does a real one, and the columns then fill those lines in.
"""

from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass
from itertools import chain, repeat
from operator import mul
from typing import Any

import msgspec

from agent.cli.client.gnmi import Client
from agent.cli.client.paths import parse_path
from agent.cli.client.state import Tree
from agent.gnmi.stubs import gnmi_pb2

Line = Sequence[object]


@dataclass(frozen=True, eq=False)
class Column:
    """One value for each entry of a shape."""

    values: Sequence[Any]


def for_each(function: Callable[..., Any], *arguments: Any) -> Any:
    """The function's result or, if any argument is a Column, the Column of its results."""
    if not any(isinstance(argument, Column) for argument in arguments):
        return function(*arguments)
    return Column(list(map(function, *map(_values, arguments))))


def _values(cell: object) -> Iterable[Any]:
    return cell.values if isinstance(cell, Column) else repeat(cell)


def read_lines(
    client: Client, path: str, lines_of: Callable[[Tree], tuple[object, list[Line]]]
) -> Iterator[list[Line]]:
    """Batches of lines for the FECs of a list, in order. `lines_of` says whether an entry is wanted, and its lines."""
    call = client.call("unary_stream", "/lsrd.Operations/ReadFecs", parse_path(path), gnmi_pb2.TypedValue, None)
    try:
        for response in call:
            message = msgspec.json.decode(response.json_val)
            shapes = [_fill(*lines_of(_tree(shape["entry"], shape["columns"]))) for shape in message["shapes"]]
            yield list(chain.from_iterable(map(next, map(shapes.__getitem__, message["order"]))))
    finally:
        call.cancel()


def _fill(wanted: object, lines: list[Line]) -> Iterator[tuple[Line, ...]]:
    """For each entry of a shape, its lines."""
    if not lines:
        return repeat(())
    filled = zip(*(zip(*map(_values, line), strict=False) for line in lines), strict=False)
    return map(mul, filled, map(bool, _values(wanted)))


def _tree(node: Any, columns: list[list[Any]]) -> Any:
    """An entry as `state.read` gives it, but with Columns."""
    if isinstance(node, dict):
        return Column(columns[node["#"]]) if "#" in node else {name: _tree(node[name], columns) for name in node}
    if isinstance(node, list) and node and isinstance(node[0], dict):
        return {position: _tree(entry, columns) for position, entry in enumerate(node)}
    return node
