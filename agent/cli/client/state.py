"""Reading state for display. Subscribe ONCE has no limit of size, and lets us show progress."""

import re
import socket
from collections.abc import Iterable, Iterator, Sequence
from typing import Any

from agent.cli.client.gnmi import Client
from agent.cli.client.leaves import Response, element, leaves
from agent.cli.client.paths import parse_path
from agent.cli.output import progress

Tree = dict[Any, Any]
Row = dict[str, Any]

_RESERVED_LABELS = {"ipv4-explicit-null": 0, "router-alert": 1, "ipv6-explicit-null": 2, "implicit-null": 3}
_NULL_NAMES = {0: "exp-null", 2: "exp-null-v6", 3: "imp-null"}


def read(client: Client, base: str, *parts: str) -> Tree:
    """What lies below `base`, or only the given parts of it. Names have no module, and a list is a dict of entries."""
    tree: Tree = {}
    for _ in _read_into(tree, client, base, parts):
        pass
    return tree


def read_list(client: Client, base: str, name: str, *parts: str) -> Iterator[Tree]:
    """The entries of the large list `name` below `base`, as they come. An entry may come once for each of the parts."""
    found: Tree = {}
    for _ in _read_into({name: found}, client, base, parts):
        yield from map(found.pop, list(found)[:-1])  # the next message may continue the last one
    yield from found.values()


def _read_into(tree: Tree, client: Client, base: str, parts: Sequence[str]) -> Iterator[None]:
    """Add the leaves of a Subscribe ONCE to a tree, and yield after each message."""
    depth, count = len(parse_path(base).elem), 0
    with progress("Reading") as remark:
        for response in client.stream([f"{base}/{part}" for part in parts] or [base], "once", response=Response):
            for path, value in leaves(response, depth):
                name, _ = element(path.pop())
                _descend(tree, path)[name] = value
            count += len(response.update.update)
            remark(f"{count:,} values")
            yield


def _descend(node: Tree, path: list[bytes]) -> Tree:
    """The container or list entry at a path, which is made if it is missing."""
    for name, keys in map(element, path):
        node = node.setdefault(name, {})
        if keys:
            node = node.get(keys) or node.setdefault(keys, dict(keys))
    return node


def value_at(tree: Tree, path: str) -> Any:
    """What a tree has at a path of names, or None."""
    node: Any = tree
    for name in path.split("/"):
        if (node := node.get(name)) is None:
            break
    return node


def entries(tree: Tree, path: str) -> Iterable[Tree]:
    """The entries of the list at a path of names."""
    found: Tree = value_at(tree, path) or {}
    return found.values()


def number(value: str | int | None) -> int | None:
    """A leaf's value as an integer. RFC 7951 writes 64-bit numbers as strings."""
    return int(value) if isinstance(value, str) else value


def label_number(label: str | int) -> int:
    """A label as a number. The model names reserved labels by identity."""
    return _RESERVED_LABELS[label.rpartition(":")[2].removesuffix("-label")] if isinstance(label, str) else label


def stack_text(*labels: int | None) -> str:
    """Labels as a table shows them, top first, and the null ones by name."""
    return "/".join([_NULL_NAMES.get(label) or str(label) for label in labels if label is not None])


def natural_order(text: str) -> tuple[object, ...]:
    """A sort key by which 10.0.0.9 comes before 10.0.0.10, lsp9 before lsp10, and IPv4 before IPv6."""
    address, _, length = text.partition("/")
    try:
        packed = socket.inet_pton(socket.AF_INET6 if ":" in address else socket.AF_INET, address)
    except (OSError, ValueError):
        return 0, re.sub(r"[0-9]+", lambda digits: digits[0].zfill(10), text)
    return len(packed), packed, length.zfill(3)
