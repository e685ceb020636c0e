"""What a configuration file would change on a router, worked out with the agent's own schema."""

import functools
import json
import pathlib
from collections import Counter
from collections.abc import Iterator
from operator import itemgetter
from typing import Any, NamedTuple

from agent.cli.client.gnmi import Client
from agent.cli.client.state import entries, read
from agent.cli.errors import CommandError
from agent.cli.short_paths import shorten
from agent.datastore import files
from agent.datastore.candidate import Candidate
from agent.datastore.codec import decode, encode
from agent.datastore.implicit import add_interfaces
from agent.datastore.paths import Path, Step
from agent.datastore.tree import Entries, Tree, diff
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
        if (sign := self.sign) == "?":
            what = "set again, since a key cannot be read back and compared"
        else:
            what = " -> ".join(
                [json.dumps(value) for value in (self.old, self.new) if value is not None and value != {}]
            )
        return printable(f"{sign} {shorten(self.path)}" + (f": {what}" if what else ""))


class Plan(NamedTuple):
    document: Any  # the file as clean RFC 7951, with its secrets
    changes: list[Change]


def plan(client: Client, file: pathlib.Path, merge: bool) -> Plan:
    """Validate a file as a replacement of the running configuration, or merged into it, and list the changes."""
    schema = load_schema()
    try:
        shown = client.get("/", "config") or {}
        with files.reading(file) as document:
            written = decode(schema.root, document, Path())
            clean = encode(schema.root, written, secrets=True)
            running = _decode_beside(schema.root, shown, Path(), clean, written)
            candidate = Candidate(schema, running)
            candidate.load(written, merge=merge)
            types = functools.cache(lambda: _interface_types(client))
            add_interfaces(candidate, lambda name: types().get(name))
            validate(candidate)
    except DataError as error:
        raise CommandError(str(error)) from None
    return Plan(clean, sorted(_changes(schema.root, running, candidate.new.data), key=lambda change: str(change.path)))


def _decode_beside(node: Node, raw: Tree, path: Path, known_raw: Tree, known: Tree) -> Tree:
    """Decode a container of the running configuration. What equals a part of the file is taken from the file's tree."""
    tree: Tree = {}
    for member, inner in raw.items():
        child = node.children.get(member)
        if child is None or child.is_leaf or member not in known:
            tree |= _decode_running(node, {member: inner}, path)
        elif child.keys:
            key_of = itemgetter(*(leaf.member for leaf in child.keys))
            pairs = zip(known_raw[member], known[member].items(), strict=True)
            in_file = {key_of(entry): (entry, decoded) for entry, decoded in pairs}
            tree[member] = found = Entries()
            for entry in inner:
                twin, decoded = in_file.get(key_of(entry), (None, None))
                found.update(
                    [decoded] if decoded and twin == entry else _decode_running(child, [entry], path.child(child))
                )
        else:
            tree[member] = _decode_beside(child, inner, path.child(child), known_raw[member], known[member])
    return tree


def _decode_running(node: Node, raw: object, path: Path) -> Any:
    try:
        return decode(node, raw, path)
    except DataError as error:  # it is not the file's fault
        raise CommandError(str(error)) from None


def _changes(root: Node, running: Tree, wanted: Tree) -> Iterator[Change]:
    """The changes of each list entry, presence container and leaf. A leaf that has its default counts as absent."""
    for path, old, new in diff(root, running, wanted):
        if (node := path[-1].node).is_leaf:
            old, new = (None if value == node.default else value for value in (old, new))
            if old != new:
                yield Change(path, *(None if value is None else node.encode(value) for value in (old, new)))
        else:
            settings: list[tuple[Path, Any]] = [(path, {})]
            _add_settings(settings, node, old if new is None else new, path)
            yield from (Change(at, value, None) if new is None else Change(at, None, value) for at, value in settings)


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


def _interface_types(client: Client) -> dict[str, str]:
    """The type of each of the router's interfaces, in one request."""
    links = entries(read(client, "/ietf-interfaces:interfaces", "interface/type"), "interface")
    return {link["name"]: link["type"] for link in links}


def _add_settings(settings: list[tuple[Path, Any]], node: Node, tree: Tree, path: Path) -> None:
    """Add all that `_changes` lists below a container or list entry."""
    for member, value in tree.items():
        child = node.children[member]
        if child.keys:
            for key, entry in value.items():
                settings.append((at := path.child(child, key), {}))
                _add_settings(settings, child, entry, at)
        elif not child.is_leaf:
            if child.presence:
                settings.append((path.child(child), {}))
            _add_settings(settings, child, value, path.child(child))
        elif not child.is_key and value != child.default:
            settings.append((path.child(child), child.encode(value)))
