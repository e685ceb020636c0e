"""Reading state for display. Subscribe ONCE has no limit of size, and lets us show progress."""

import json
import re
import socket
from collections.abc import Iterable
from typing import Any

from agent.cli.client import Client
from agent.cli.output import progress
from agent.cli.paths import parse_path

Tree = dict[Any, Any]
Row = dict[str, Any]

_RESERVED_LABELS = {"ipv4-explicit-null": 0, "router-alert": 1, "ipv6-explicit-null": 2, "implicit-null": 3}


def read(client: Client, base: str, *parts: str) -> Tree:
    """What lies below `base`, or only the given parts of it. Names have no module, and a list is a dict of entries."""
    depth = len(parse_path(base).elem)
    tree: Tree = {}
    count = 0
    with progress("Reading") as remark:
        for response in client.stream([f"{base}/{part}" for part in parts] or [base], "once"):
            prefix = list(response.update.prefix.elem)
            skipped = max(0, depth - len(prefix))
            for update in response.update.update:
                *parents, leaf = prefix[depth:] + update.path.elem[skipped:]
                node = tree
                for element in parents:
                    node = node.setdefault(element.name.rpartition(":")[2], {})
                    if element.key:
                        keys = sorted(element.key.items())
                        node = node.setdefault(tuple(keys), dict(keys))
                node[leaf.name.rpartition(":")[2]] = json.loads(update.val.json_ietf_val.decode())
            count += len(response.update.update)
            remark(f"{count:,} values")
    return tree


def at(tree: Tree, path: str) -> Any:
    """What a tree has at a path of names, or None."""
    node: Any = tree
    for name in path.split("/"):
        if (node := node.get(name)) is None:
            break
    return node


def entries(tree: Tree, path: str) -> Iterable[Tree]:
    found: Tree = at(tree, path) or {}
    return found.values()


def number(value: str | int | None) -> int | None:
    """RFC 7951 writes 64-bit numbers as strings."""
    return None if value is None else int(value)


def label_number(label: str | int | None) -> int | None:
    """The model names reserved labels by identity."""
    return _RESERVED_LABELS[label.rpartition(":")[2].removesuffix("-label")] if isinstance(label, str) else label


def label_text(label: int | None) -> str | int | None:
    return {0: "exp-null", 2: "exp-null", 3: "imp-null"}.get(label, label) if label is not None else None


def natural_order(text: str) -> tuple[object, ...]:
    """A sort key by which 10.0.0.9 comes before 10.0.0.10, lsp9 before lsp10, and IPv4 before IPv6."""
    address, _, length = text.partition("/")
    try:
        packed = socket.inet_pton(socket.AF_INET6 if ":" in address else socket.AF_INET, address)
    except (OSError, ValueError):
        return 0, re.sub(r"[0-9]+", lambda digits: digits[0].zfill(10), text)
    return len(packed), packed, length.zfill(3)
