"""Data trees and their differences.

A container or list entry is a dict by RFC 7951 member name, a list is a dict of entries by the tuple of their key
values (a Python list if it has no keys), a leaf-list is a tuple, and a leaf is a canonical value (see types).
A configuration tree holds only what was set, never an empty list or an empty container without presence. It is never
changed once committed, and shares with the next version all that stayed the same.
"""

from collections.abc import Iterable, Iterator, Mapping
from typing import Any, NamedTuple

from agent.datastore.paths import Key, Path
from agent.schema.nodes import Node

Tree = dict[str, Any]


def below(tree: dict[Any, Any], *path: object) -> dict[Any, Any]:
    """The container or list at a path; empty if it is not there."""
    for step in path:
        tree = tree.get(step, {})
    return tree


class Entries(dict[Key, Tree]):
    """A list that records which keys may differ from the list it was copied from, so a diff can skip the rest."""

    __slots__ = ("origin", "touched", "version")

    def __init__(self, source: Mapping[Key, Tree] | None = None) -> None:
        super().__init__(source or ())
        self.version = object()
        self.origin = getattr(source, "version", None)
        self.touched: dict[Key, None] = {}


class Change(NamedTuple):
    """A leaf that changed, or a leaf, container or list entry that came or went with all that it holds."""

    path: Path
    old: Any  # None if it is new
    new: Any  # None if it was deleted


def changed_keys(old: Mapping[Key, Tree] | None, new: Mapping[Key, Tree] | None) -> list[Key]:
    """The keys of the entries that differ between two versions of a list."""
    if old is new:
        return []
    if not old or not new:
        return list(old or new or ())
    keys: Iterable[Key]
    if isinstance(old, Entries) and isinstance(new, Entries) and new.origin is old.version:
        keys = new.touched
    else:
        keys = {**old, **new}
    return [key for key in keys if not same(old.get(key), new.get(key))]


def record_changed_keys(node: Node, old: Tree, new: Tree) -> None:
    """Have the lists of a freshly decoded container record how they differ from an earlier version.

    Each step of a commit asks that, and would compare all their entries again.
    """
    for member in old.keys() & new.keys():
        child, before, after = node.children[member], old[member], new[member]
        if child.keys:
            keys = changed_keys(before, after)
            after.origin, after.touched = getattr(before, "version", None), dict.fromkeys(keys)
            for key in keys:
                record_changed_keys(child, before.get(key, {}), after.get(key, {}))
        elif not child.is_leaf and not child.is_list:
            record_changed_keys(child, before, after)


def same(old: object, new: object) -> bool:
    return old is new or old == new


def diff(node: Node, old: Tree, new: Tree, path: Path = Path()) -> Iterator[Change]:  # noqa: B008 (immutable)
    """The changes from one version of a container to another. `node` and `path` say where it is."""
    for member in {**old, **new}:
        before, after = old.get(member), new.get(member)
        if before is after:
            continue
        child = node.children[member]
        if child.keys:
            before, after = before or {}, after or {}
            for key in changed_keys(before, after):
                if key in before and key in after:
                    yield from diff(child, before[key], after[key], path.child(child, key))
                else:
                    yield Change(path.child(child, key), before.get(key), after.get(key))
        elif child.is_leaf or child.is_list or (child.presence and (before is None or after is None)):
            if before != after:
                yield Change(path.child(child), before, after)
        else:
            yield from diff(child, before or {}, after or {}, path.child(child))


def lookup(tree: Tree, path: Path) -> Any:
    """What a tree has at a path without wildcards, or None. A last step without keys gives the whole list."""
    value: Any = tree
    for step in path:
        value = value.get(step.node.member)
        if value is not None and step.is_entry:
            value = value.get(step.key)
        if value is None:
            return None
    return value


def select(tree: Tree, path: Path, depth: int = 0) -> Iterator[tuple[Path, Any]]:
    """Each leaf, container or list entry that a path matches, with its own path."""
    if depth == len(path):
        yield path, tree
        return
    step = path[depth]
    value = tree.get(step.node.member)
    if value is None:
        return
    if step.is_entry:
        if step.key in value:
            yield from select(value[step.key], path, depth + 1)
    elif step.key:
        for key in filter(step.matches, value):
            yield from select(value[key], Path((*path[:depth], step._replace(key=key), *path[depth + 1 :])), depth + 1)
    elif not step.node.is_list or depth + 1 == len(path):
        yield from select(value, path, depth + 1)
