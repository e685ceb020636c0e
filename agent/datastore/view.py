"""Reading a tree by name, with the defaults of the schema.

    ldp = config.entries("routing/control-plane-protocols/control-plane-protocol")[0]["mpls-ldp"]
    ldp["discovery/interfaces/hello-interval"]        # 5, the default
    ldp["global/lsr-id"]                              # None: not set, and no default
    ldp["global/address-families/ipv4/enabled"]       # None: the presence container ipv4 is absent
    for interface in ldp.entries("discovery/interfaces/interface"):
        raise interface.error("is not wanted here", at="name")

Module prefixes are optional. A name that the schema lacks is a bug in the caller, and raises KeyError.
"""

from __future__ import annotations

import functools
from collections.abc import Iterator
from typing import Any

from agent.datastore import xpath
from agent.datastore.errors import DataError, Kind
from agent.datastore.paths import Key, Path, Step
from agent.datastore.schema import Case, Node, NodeKind
from agent.datastore.tree import changed_keys


@functools.cache
def _route(node: Node, path: str) -> tuple[Node, ...]:
    try:
        route = tuple(node.find(path).lineage[len(node.lineage) :])
    except DataError as error:
        raise KeyError(f"{node.path}: {error.reason}") from None
    if any(step.is_list for step in route[:-1]):
        raise KeyError(f"{node.path}: {path} leads through a list")
    return route


class View:
    """A container or list entry in its place. `data` is what was set there. (XPath also makes views of leaves.)"""

    __slots__ = ("data", "node", "parent")

    def __init__(self, node: Node, data: Any, parent: View | None = None) -> None:
        self.node = node
        self.data = data
        self.parent = parent

    def __repr__(self) -> str:
        return f"<View {self.path}>"

    def __getitem__(self, path: str) -> Any:
        """A leaf's value or default, a leaf-list's tuple, a container's View or a list's Views.

        None for a leaf with neither, and for anything in an absent presence container or a case that is not chosen.
        """
        view = self
        for node in _route(self.node, path):
            value = view.data.get(node.member)
            if node.is_list:
                return view.instances(node)
            if value is None:
                value = view.implied(node)
            if value is None:
                last = _route(self.node, path)[-1]
                return [] if last.is_list else () if last.kind is NodeKind.LEAF_LIST else None
            if node.is_leaf:
                return value
            view = View(node, value, view)
        return view

    def __contains__(self, path: str) -> bool:
        """Whether something was set there. Defaults do not count."""
        return self.raw(path) is not None

    def raw(self, path: str) -> Any:
        """The part of the tree that was set there, or None. If `old.raw(p) is new.raw(p)`, nothing in it changed."""
        value = self.data
        for node in _route(self.node, path):
            value = value.get(node.member)
            if value is None:
                break
        return value

    def entries(self, path: str) -> list[View]:
        """The entries of a list."""
        entries: list[View] = self[path]
        return entries

    def entry(self, path: str, *key: Any) -> View | None:
        """One entry of a list, by its canonical key values."""
        data = (self.raw(path) or {}).get(key)
        return None if data is None else View(_route(self.node, path)[-1], data, self[path.rpartition("/")[0]])

    @property
    def key(self) -> Key:
        return tuple(self.data[leaf.member] for leaf in self.node.keys)

    @property
    def path(self) -> Path:
        views = []
        view: View | None = self
        while view is not None and view.node.parent is not None:
            views.append(view)
            view = view.parent
        return Path(Step(view.node, view.key) for view in reversed(views))

    def error(self, reason: str, at: str = "", kind: Kind = Kind.INVALID_ARGUMENT) -> DataError:
        """A refusal that names this place, or the node `at` below it."""
        return DataError(reason, Path((*self.path, *map(Step.whole, _route(self.node, at)))), kind)

    def implied(self, child: Node) -> Any:
        """What an absent child counts as: its default, {} for a container without presence, or else None."""
        value = {} if child.kind is NodeKind.CONTAINER and not child.presence else child.default
        if value is None or (child.cases and not self.in_cases(child.cases, or_default=True)):
            return None
        return None if child.whens and xpath.false_when(child, self) else value

    def in_cases(self, cases: tuple[Case, ...], *, or_default: bool) -> bool:
        return all(
            (choice.chosen(self.data) or (choice.default if or_default else None)) == name for choice, name in cases
        )

    def instances(self, child: Node) -> list[View]:
        """A view of each instance of a child, implied ones included."""
        value = self.data.get(child.member)
        if value is None and (value := self.implied(child)) is None:
            return []
        if child.is_list or child.kind is NodeKind.LEAF_LIST:
            return [View(child, item, self) for item in (value.values() if child.keys else value)]
        return [View(child, value, self)]

    def descend(self, path: Path) -> list[View]:
        """Views of all that a path from here matches, implied nodes included."""
        views = [self]
        for step in path:
            if step.is_entry:
                found = [(view.data.get(step.node.member, {}).get(step.key), view) for view in views]
                views = [View(step.node, entry, view) for entry, view in found if entry is not None]
            else:
                views = [inner for view in views for inner in view.instances(step.node) if step.matches(inner.key)]
        return views


def changed_entries(old: View | None, new: View | None, path: str) -> Iterator[tuple[Key, View | None, View | None]]:
    """The key and both versions of each entry that differs in a list, at the cost of the change."""
    before, after = (None if view is None else view.raw(path) for view in (old, new))
    keys = changed_keys(before, after)
    if not keys or (some := new or old) is None:
        return
    node = _route(some.node, path)[-1]
    old_parent, new_parent = (None if view is None else view[path.rpartition("/")[0]] for view in (old, new))
    for key in keys:
        yield (
            key,
            View(node, before[key], old_parent) if before and key in before else None,
            View(node, after[key], new_parent) if after and key in after else None,
        )
