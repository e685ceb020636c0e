"""What a configuration file would change on a router, worked out with the agent's own schema."""

import json
import pathlib
from collections import Counter
from collections.abc import Iterator
from typing import Any, NamedTuple

from agent.cli.client.gnmi import Client
from agent.cli.client.paths import format_keys
from agent.cli.errors import CommandError
from agent.cli.short_paths import shorten
from agent.datastore import files
from agent.datastore.candidate import Candidate
from agent.datastore.codec import decode, encode
from agent.datastore.implicit import add_interfaces
from agent.datastore.paths import Path, Step
from agent.datastore.tree import Tree
from agent.datastore.validate import validate
from agent.errors import DataError
from agent.schema.loader import load_schema
from agent.schema.nodes import Node
from ipc.logs import printable

_MOST_LINES = 40  # of a summary


class Change(NamedTuple):
    """A change of a leaf, or of a list entry or presence container, whose value is {}. None is absent or default."""

    path: Path
    old: Any
    new: Any

    @property
    def sign(self) -> str:
        return "?" if self.old == self.new else "+" if self.old is None else "-" if self.new is None else "~"

    def __str__(self) -> str:
        if self.sign == "?":
            what = "set again, since a key cannot be read back and compared"
        else:
            what = " -> ".join(json.dumps(value) for value in (self.old, self.new) if value not in (None, {}))
        return printable(f"{self.sign} {shorten(self.path)}" + (f": {what}" if what else ""))


class Plan(NamedTuple):
    document: Any  # the file as clean RFC 7951, with its secrets
    changes: list[Change]


def plan(client: Client, file: pathlib.Path, merge: bool) -> Plan:
    """Validate a file as a replacement of the running configuration, or merged into it, and list the changes."""
    schema = load_schema()
    try:
        running = decode(schema.root, client.get("/", "config") or {}, Path())
        with files.reading(file) as document:
            candidate = Candidate(schema, running)
            (candidate.update if merge else candidate.replace)(Path(), document)
            add_interfaces(candidate, lambda name: _interface_type(client, name))
            validate(candidate)
            clean = encode(schema.root, decode(schema.root, document, Path()), secrets=True)
    except DataError as error:
        raise CommandError(str(error)) from None
    old, new = (dict(_settings(schema.root, tree, Path())) for tree in (running, candidate.new.data))
    changes = [
        Change(path, _encode_value(path, old.get(path)), _encode_value(path, new.get(path)))
        for path in {**old, **new}
        if old.get(path) != new.get(path)
    ]
    return Plan(clean, sorted(changes, key=lambda change: str(change.path)))


def summary(changes: list[Change]) -> list[str]:
    """A line for each change or, if those are many, one for each kind of change with its count."""
    if len(changes) <= _MOST_LINES:
        return list(map(str, changes))
    whole = {change.path for change in changes if {} in (change.old, change.new)}
    outermost = [each for each in changes if not any(each.path[:end] in whole for end in range(1, len(each.path)))]
    kinds = [(change.sign, change.path[-1].node) for change in outermost]
    counts, lines = Counter(kinds), dict[object, str]()
    for (sign, node), change in zip(kinds, outermost, strict=True):
        if len(outermost) <= _MOST_LINES or counts[sign, node] == 1:
            lines[change.path] = str(change)
        elif (sign, node) not in lines:
            path = shorten(Path(map(Step.whole, node.lineage)))
            lines[sign, node] = f"{sign} {path}: {counts[sign, node]:,} {'entries' if node.keys else 'times'}"
    return [*lines.values(), f"That sums up {len(changes):,} changes; `lsrd config diff FILE | less` lists them."]


def _interface_type(client: Client, name: str) -> str | None:
    found: str | None = client.get(f"/ietf-interfaces:interfaces/interface{format_keys([('name', name)])}/type")
    return found


def _settings(node: Node, tree: Tree, path: Path) -> Iterator[tuple[Path, Any]]:
    """Each list entry, presence container and leaf of a configuration, except leaves that have their default."""
    for member, value in tree.items():
        child = node.children[member]
        if child.keys:
            for key, entry in value.items():
                yield path.child(child, key), {}
                yield from _settings(child, entry, path.child(child, key))
        elif not child.is_leaf:
            if child.presence:
                yield path.child(child), {}
            yield from _settings(child, value, path.child(child))
        elif not child.is_key and value != child.default:
            yield path.child(child), value


def _encode_value(path: Path, value: Any) -> Any:
    node = path[-1].node
    return node.encode(value) if node.is_leaf and value is not None else value
