"""An index of the values that leafrefs hold, so that checking them does not take a walk of the whole tree."""

from __future__ import annotations

import functools
from collections import Counter
from typing import Any

from agent.datastore import xpath
from agent.datastore.tree import Tree, changed_keys
from agent.schema.nodes import Node, NodeKind, Schema


@functools.cache
def indexed_target(node: Node) -> Node | None:
    """The target of a leafref whose path is absolute and has no predicates. Others are evaluated as XPath."""
    match node.spec.leafref and node.spec.leafref.tree:
        case ["path", "root", steps] if node.spec.leafref and not any(predicates for _, predicates in steps):
            return xpath.bind(node.spec.leafref, node).target
    return None


@functools.cache
def _children_with_references(node: Node) -> list[Node]:
    return [child for child in node.children.values() if indexed_target(child) or _children_with_references(child)]


class References:
    """For each referring leaf of the schema, how often each value occurs in one version of the configuration."""

    def __init__(self, schema: Schema, counts: dict[Node, Counter[Any]] | None = None) -> None:
        self._schema = schema
        self.counts = counts or {}

    def after(self, old: Tree, new: Tree) -> References:
        """The index of `new`, given that this is the index of `old`."""
        changes: dict[Node, Counter[Any]] = {}
        _count_changes(self._schema.root, old, new, changes)
        counts = dict(self.counts)
        for node, change in changes.items():
            change.update(counts.get(node))
            counts[node] = +change
        return References(self._schema, counts)

    def to(self, target: Node) -> dict[Any, list[Node]]:
        """The values that leafrefs to a leaf hold, each with the referring leaves."""
        found: dict[Any, list[Node]] = {}
        for node, values in self.counts.items():
            if indexed_target(node) is target:
                for value in values:
                    found.setdefault(value, []).append(node)
        return found


def _count_changes(node: Node, old: Tree, new: Tree, changes: dict[Node, Counter[Any]]) -> None:
    """Add to `changes` how the count of each referring leaf's values differs between two containers."""
    for child in _children_with_references(node):
        before, after = old.get(child.member), new.get(child.member)
        if before is after:
            continue
        if child.is_leaf:
            change = changes.get(child) or changes.setdefault(child, Counter())
            for values, step in ((before, -1), (after, 1)):
                if values is not None:
                    for value in (values,) if child.kind is NodeKind.LEAF else values:
                        change[value] += step
        elif child.keys:
            for key in changed_keys(before, after):
                _count_changes(child, (before or {}).get(key, {}), (after or {}).get(key, {}), changes)
        else:
            _count_changes(child, before or {}, after or {}, changes)
