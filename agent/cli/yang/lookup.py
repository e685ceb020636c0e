"""Finds the schema node at a path as people type it, and completes such a path."""

import re
from collections.abc import Iterator
from contextlib import suppress

from agent.cli.errors import CommandError
from agent.datastore.paths import Path, split
from agent.errors import DataError, Kind, quote
from agent.gnmi.addresses import address
from agent.gnmi.stubs import gnmi_pb2
from agent.schema.loader import load_descriptions, load_schema
from agent.schema.nodes import OPENCONFIG_INTERFACES, Node

_ORIGIN = re.compile(r"([\w.-]+):(?=/|$)")
_MAX_SUGGESTIONS = 10


def children_of(node: Node) -> list[Node]:
    """The data nodes and operations below a node. The root has those of the OpenConfig view too."""
    parents = node.schema.roots if node is node.schema.root else [node]
    return [child for parent in parents for child in (*parent.children.values(), *parent.operations.values())]


def short_name(node: Node) -> str:
    """The name that selects a node among its siblings: without its module, unless that is needed."""
    siblings = node.schema.root if len(node.lineage) == 1 else node.parent
    return node.name if siblings and siblings.matches(node.name) == [node] else f"{node.module}:{node.name}"


def short_path(node: Node, *, keys: bool = False) -> str:
    """The shortest path that selects a node, if wanted with a wildcard for each key."""
    names = (short_name(each) + "".join(f"[{key.name}=*]" for key in each.keys if keys) for each in node.lineage)
    return "/" + "/".join(names)


def find_node(text: str) -> Node:
    """The node at a path, which may have an origin. Keys are ignored. Raises CommandError with what may be meant."""
    names: list[str] = []
    try:
        origin, names = _parse(text)
        return _resolve(origin, names)
    except DataError as error:
        raise CommandError(_explain_failure(error, names)) from None


def complete_path(incomplete: str) -> list[str]:
    """The paths that go one name further. Once only one does, its children, so that the shell adds no space."""
    parent, _, start = incomplete.rpartition("/")
    with suppress(DataError):
        node = _resolve(*_parse(parent))
        matches = [child for child in children_of(node) if short_name(child).startswith(start)]
        separator = "" if start and start == incomplete else "/"  # a first name that was begun without one
        paths = [f"{parent}{separator}{short_name(child)}" for child in matches]
        return complete_path(f"{paths[0]}/") if len(matches) == 1 and children_of(matches[0]) else paths
    return []


def _parse(text: str) -> tuple[str, list[str]]:
    """The origin and the names of a path."""
    origin = _ORIGIN.match(text)
    return origin[1] if origin else "", [name for name, _ in split(text[origin.end() if origin else 0 :])]


def _resolve(origin: str, names: list[str]) -> Node:
    """Read a path as the router does."""
    schema = load_schema()
    wanted = address(schema, gnmi_pb2.Path(), gnmi_pb2.Path(origin=origin, elem=[{"name": name} for name in names]))
    if path := wanted.path():
        return path[-1].node
    return schema.openconfig_root if wanted.module == OPENCONFIG_INTERFACES else schema.root


def _explain_failure(error: DataError, names: list[str]) -> str:
    """The router's message; then why a node is not supported, or where else nodes of that name are."""
    if not isinstance(error.path, Path):
        return str(error)
    parent = error.path[-1].node if error.path else load_schema().root
    message = f"{short_path(parent)}: {error.reason}"
    if error.kind is Kind.UNIMPLEMENTED:
        removed = next(node for node in parent.removed if node.is_named(names[len(error.path)]))
        description = load_descriptions().get(removed.path)
        return f"{message}. {description.deviation}" if description and description.deviation else message
    namesakes = [node for node in descendants(parent.schema.root) if names and node.is_named(names[-1])]
    if error.kind is not Kind.NOT_FOUND or not namesakes:
        return message
    if len(error.path) == len(names) - 1:  # the list says more than the router's one guess
        message = f"{short_path(parent)}: unknown node {quote(names[-1])}"
    lines = [short_path(node) for node in namesakes[:_MAX_SUGGESTIONS]]
    if len(namesakes) > len(lines):
        lines.append(f"and {len(namesakes) - len(lines)} more")
    return "\n  ".join([f"{message}\nNodes named {names[-1]}:", *lines])


def descendants(node: Node) -> Iterator[Node]:
    for child in children_of(node):
        yield child
        yield from descendants(child)
