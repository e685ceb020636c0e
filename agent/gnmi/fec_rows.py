"""lsrd.Operations/ReadFecs: the entries of a list of FECs, in columns, which are far cheaper to decode than leaves.

proto/lsrd.proto describes the format.
"""

import asyncio
from collections.abc import AsyncIterator, Callable, Iterator, Mapping, Sequence
from itertools import repeat
from operator import is_, itemgetter
from typing import Any

import msgspec

from agent.core import Core
from agent.errors import DataError, quote
from agent.gnmi import requests
from agent.gnmi.stubs import gnmi_pb2
from agent.models.base import Row
from agent.models.selection import Selectable, Selection
from agent.telemetry.encoding import Encoding
from agent.telemetry.query import Branch, Scope
from ipc import fec as fecs

_FILTERS: dict[str, Callable[[str], Any]] = {
    "prefix": fecs.parse,
    "lsr-id": str,
    "label-space-id": int,
    "owner": str,
    "label": int,
}


async def read_fecs(core: Core, path: gnmi_pb2.Path) -> AsyncIterator[bytes]:
    """The JSON of each message."""
    filters = {}
    if path.elem:
        filters = dict(path.elem[-1].key)
        path.elem[-1].key.clear()
    ((query, *others),) = requests.queries(core.schema, gnmi_pb2.Path(), [path], Scope(), Encoding.JSON_IETF)
    if others or not query.path or not query.path[-1].node.is_list:
        raise DataError("the path must end at one list", query.path)
    for found in list(_lists(query.root, core.state.tree(core.state.views([query])))):
        for rows in await found.select(_selection(filters, found.filters)):
            if present := list(filter(None, rows)):
                yield _encode(found, present)
            await asyncio.sleep(0)


def _selection(given: Mapping[str, str], allowed: Sequence[str]) -> Selection:
    values = {}
    for name, text in given.items():
        if name not in allowed:
            raise DataError(f"{quote(name)} is not a filter of this list; its filters are: {', '.join(allowed)}")
        try:
            values[name.replace("-", "_")] = _FILTERS[name](text)
        except ValueError:
            raise DataError(f"{quote(text)} is not a valid {name}") from None
    return Selection(**values)


def _lists(branch: Branch, data: Any) -> Iterator[Selectable]:
    """The large lists at the end of a query's path."""
    for member, child in branch.children.items():
        if (inner := data.get(member)) is None:
            continue
        if child.selected != isinstance(inner, Selectable):
            raise DataError("the path does not end at a list of FECs: read it with Get or Subscribe ONCE")
        if child.selected:
            yield inner
        elif not child.node.keys:
            yield from _lists(child, inner)
        else:
            for key in filter(child.admits, inner):
                yield from _lists(child, inner.get(key))


def _encode(source: Selectable, rows: Sequence[Row]) -> bytes:
    shapes = list(map(itemgetter(0), rows))
    if all(map(is_, shapes, repeat(shapes[0]))):
        return msgspec.json.encode({"shapes": [_shape(source, rows)], "order": [0] * len(rows)})
    # Most rows share their shape as an object, and hashing one costs more than its row.
    identities, numbers = list(map(id, shapes)), dict[object, int]()
    by_identity = {
        identity: numbers.setdefault(shape, len(numbers))
        for identity, shape in dict(zip(identities, shapes, strict=True)).items()
    }
    order = list(map(by_identity.__getitem__, identities))
    groups: list[list[Row]] = [[] for _ in numbers]
    for number, row in zip(order, rows, strict=True):
        groups[number].append(row)
    return msgspec.json.encode({"shapes": [_shape(source, group) for group in groups], "order": order})


def _shape(source: Selectable, rows: Sequence[Row]) -> dict[str, Any]:
    if len(rows) == 1:
        return {"entry": _plain(source.entry(*rows[0])), "columns": []}
    columns = [list(map(itemgetter(at), rows)) for at in range(1, len(rows[0]))]
    return {"entry": _plain(source.entry(rows[0][0], *map(_Column, range(len(columns))))), "columns": columns}


class _Column(msgspec.Struct, frozen=True, rename={"number": "#"}):
    """Stands in an entry for the values of one column."""

    number: int


def _plain(node: dict[Any, Any] | list[Any]) -> Any:
    """A tree with its lists as arrays, and its names without modules."""
    if isinstance(node, list):
        return list(map(_plain, node))
    if isinstance(next(iter(node), None), tuple):
        return list(map(_plain, node.values()))
    return {
        name.rpartition(":")[2]: _plain(child) if type(child) in (dict, list) else child for name, child in node.items()
    }
