"""lsrd.Operations/ReadFecs: the entries of a list of FECs, in columns, which are far cheaper to decode than leaves.

proto/lsrd.proto describes the format.
"""

import asyncio
from collections.abc import AsyncIterator, Iterator, Sequence
from typing import Any

import msgspec

from agent.core import Core
from agent.errors import DataError
from agent.gnmi import requests
from agent.gnmi.stubs import gnmi_pb2
from agent.models.base import Row, Rows
from agent.telemetry.encoding import Encoding
from agent.telemetry.query import Branch, Scope
from agent.telemetry.state import best_effort
from ipc import fec as fecs

_ROWS_PER_MESSAGE = 2048


async def read_fecs(core: Core, path: gnmi_pb2.Path) -> AsyncIterator[bytes]:
    """The JSON of each message."""
    ((query, *others),) = requests.queries(core.schema, gnmi_pb2.Path(), [path], Scope(), Encoding.JSON_IETF)
    if others or not query.path or not query.path[-1].node.keys or query.path[-1].key_texts():
        raise DataError("the path must end at one list, and give none of its keys", query.path)
    for branch, rows in list(_lists(query.root, core.state.tree(core.state.views([query])))):
        keys = _in_order(list(rows.keys()))
        if branch.volatile and keys:
            await best_effort(rows.refresh(keys))
        for start in range(0, len(keys), _ROWS_PER_MESSAGE):
            await asyncio.sleep(0)
            if found := list(filter(None, rows.read(keys[start : start + _ROWS_PER_MESSAGE]))):
                yield _encode(rows, found)


def _lists(branch: Branch, data: Any) -> Iterator[tuple[Branch, Rows[Any]]]:
    """The large lists at the end of a query's path."""
    for member, child in branch.children.items():
        if (inner := data.get(member)) is None:
            continue
        if child.selected != isinstance(inner, Rows):
            raise DataError("the path does not end at a list of FECs: read it with Subscribe ONCE")
        if child.selected:
            yield child, inner
        elif not child.node.keys:
            yield from _lists(child, inner)
        else:
            for key in filter(child.admits, inner):
                yield from _lists(child, inner.get(key))


def _in_order(keys: list[object]) -> list[object]:
    """The FECs, IPv4 before IPv6, then by address, then by length. The other keys follow as they are."""
    by_length = sorted(key for key in keys if isinstance(key, int))
    ipv4 = [fec for fec in by_length if fec < fecs.IPV6_BASE]
    return [
        *sorted(ipv4, key=((1 << 32) - 1).__and__),
        *sorted(by_length[len(ipv4) :], key=((1 << 128) - 1).__and__),
        *(key for key in keys if not isinstance(key, int)),
    ]


def _encode(rows: Rows[Any], found: Sequence[Row]) -> bytes:
    numbers: dict[int, int] = {}  # by the identity of a shape, since hashing one costs more than its row
    order = [numbers.setdefault(id(row[0]), len(numbers)) for row in found]
    groups: list[list[Row]] = [[] for _ in numbers]
    for number, row in zip(order, found, strict=True):
        groups[number].append(row)
    shapes = []
    for group in groups:
        _, *columns = zip(*group, strict=True)
        entry = rows.entry(group[0][0], *map(_Column, range(len(columns))))
        shapes.append({"entry": _plain(entry), "columns": columns})
    return msgspec.json.encode({"shapes": shapes, "order": order})


class _Column(msgspec.Struct, frozen=True, rename={"number": "#"}):
    """Stands in an entry for the values of one column."""

    number: int


def _plain(node: Any) -> Any:
    """A tree with its lists as arrays, and its names without modules."""
    if not isinstance(node, dict):
        return node
    if any(isinstance(key, tuple) for key in node):
        return list(map(_plain, node.values()))
    return {name.rpartition(":")[2]: _plain(child) for name, child in node.items()}
