"""The constraints between nodes (RFC 7950 section 8.1), checked at the cost of the change.

Every container that changed has its own children checked. A must, when or leafref elsewhere is checked again only if
a node that it reads changed, and only below the highest node that its expression reaches.
"""

import functools
from typing import Any

from agent.datastore import xpath
from agent.datastore.candidate import Candidate
from agent.datastore.codec import decode
from agent.datastore.paths import Path, Step
from agent.datastore.references import indexed_target
from agent.datastore.tree import Tree, changed_keys, select
from agent.datastore.view import View
from agent.errors import DataError, quote
from agent.schema.nodes import Node, NodeKind


def validate(candidate: Candidate) -> None:
    """Raise DataError unless the new configuration is valid. The old one is taken to be."""
    _check_references(candidate)
    _check_changes(candidate.new, candidate.old.data or None, set())


def validate_input(config: View, path: Path, raw: object) -> View:
    """The input of the RPC or action at a path, decoded and checked.

    Leafrefs are checked for their type only: they point into state, which is the models' to know.
    """
    operation = path[-1].node if path else config.node
    if operation.kind not in (NodeKind.RPC, NodeKind.ACTION):
        raise DataError("is not an RPC or an action", path)
    if any(None in step.key for step in path):
        raise DataError("the path of an action must give all its keys", path)
    parent = config
    for step in path[:-1]:
        keys = {leaf.member: value for leaf, value in zip(step.node.keys, step.key, strict=True)}
        parent = next(iter(parent.descend(Path((step,)))), View(step.node, keys, parent))
    node = operation.children["input"]
    view = View(node, decode(node, {} if raw is None else raw, path), parent)
    try:
        _check_changes(view, None, set())
    except DataError as error:
        if isinstance(error.path, Path):
            error.path = Path((*path, *error.path[len(path) :]))
        raise
    return view


def _check_references(candidate: Candidate) -> None:
    """Check that the target of every indexed leafref exists."""
    root = candidate.new
    existing: dict[Node, set[Any]] = {}
    for node, values in candidate.references.counts.items():
        target = indexed_target(node)
        if target is None or not values:
            continue
        if target not in existing:
            existing[target] = _leaf_values(root, target)
        if not existing[target].issuperset(values):
            for view in root.descend(_path_between(root.node, node)):
                if view.data not in existing[target]:
                    raise _missing_target(view, target)


def _leaf_values(root: View, leaf: Node) -> set[Any]:
    """The values of all the instances of a leaf."""
    entry = leaf.parent
    if entry is not None and leaf.is_key:  # the keys of a list are at hand without a visit to each entry
        position = entry.keys.index(leaf)
        holders = select(root.data, Path(_path_between(root.node, entry)[:-1]))
        return {key[position] for _, holder in holders for key in holder.get(entry.member, ())}
    return {view.data for view in root.descend(_path_between(root.node, leaf))}


def _missing_target(view: View, target: Node | None) -> DataError:
    where = target.path if target else "the leaf that it refers to"
    return view.error(f"refers to {quote(view.data)}, which would not exist in {where}")


@functools.cache
def _path_between(ancestor: Node, node: Node) -> Path:
    return Path(map(Step.whole, node.lineage[len(ancestor.lineage) :]))


def _expressions(node: Node) -> list[xpath.Expression]:
    """The `when`, `must` and leafref expressions of a node, except a leafref that is indexed."""
    leafref = [node.spec.leafref] if node.spec.leafref and not indexed_target(node) else []
    return [xpath.bind(spec, node) for spec in (*node.whens, *node.spec.musts, *leafref)]


@functools.cache
def _constrained_children(node: Node) -> list[Node]:
    """The children that have a constraint, or that imply a node with one when they are absent."""
    return [
        child
        for child in node.children.values()
        if child.config == node.config
        and (
            _expressions(child)
            or (child.mandatory and not child.is_key)
            or child.spec.min_elements
            or child.spec.max_elements is not None
            or child.spec.unique
            or (child.kind is NodeKind.CONTAINER and not child.presence and _has_checks(child))
        )
    ]


@functools.cache
def _has_checks(node: Node) -> bool:
    return bool(_constrained_children(node)) or any(choice.mandatory for choice in node.choices)


@functools.cache
def _has_checks_below(node: Node) -> bool:
    return _has_checks(node) or any(map(_has_checks_below, node.children.values()))


@functools.cache
def _dependents(scope: Node) -> list[tuple[Node, set[Node]]]:
    """The nodes further down whose expressions reach up to `scope`, with all that those read."""
    return [
        (node, expression.reads)
        for node in scope.walk()
        if node.config and node is not scope and node.parent is not scope
        for expression in _expressions(node)
        if expression.scope is scope
    ]


def _check_changes(view: View, old: Tree | None, changed: set[Node]) -> None:
    """Check a container or entry that is new (`old` is None) or differs, and note which nodes changed."""
    node, new = view.node, view.data
    _check_children(view)
    for member in new if old is None else {**old, **new}:
        child = node.children[member]
        before, after = (old or {}).get(member), new.get(member)
        if old is None:
            if not _has_checks_below(child):
                continue
        elif before is after:
            continue
        elif child.is_leaf or before is None or after is None:
            changed.update([child, *(node.children[other] for other in child.excludes)])
        if child.keys:
            for key in changed_keys(before, after):
                if not (before and after and key in before and key in after):
                    changed.add(child)
                if after and key in after:
                    _check_changes(View(child, after[key], view), before.get(key) if before else None, changed)
        elif child.is_list:
            for entry in view.instances(child):
                _check_changes(entry, None, changed)
        elif not child.is_leaf and after is not None:
            _check_changes(View(child, after, view), before, changed)
    if old is not None:
        for dependent, reads in _dependents(node):
            if not changed.isdisjoint(reads):
                for parent in view.descend(Path(_path_between(node, dependent)[:-1])):
                    _check_child(parent, dependent)


def _check_children(view: View) -> None:
    """Check the mandatory choices of a container, and the constraints on each of its children."""
    if not _has_checks(view.node):
        return
    for choice in view.node.choices:
        if (
            choice.mandatory
            and choice.config == view.node.config
            and choice.chosen(view.data) is None
            and view.in_cases(choice.cases, or_default=False)
            and all(xpath.Expression(when, view.node)(view) for when in choice.whens)
        ):
            raise view.error(f"needs one of: {', '.join(choice.case_of)}")
    for child in _constrained_children(view.node):
        _check_child(view, child)


def _check_child(parent: View, node: Node) -> None:
    """Check one child's when, mandatory, min-elements, max-elements, unique, must and leafref."""
    spec = node.spec
    value = parent.data.get(node.member)
    if when := parent.false_when(node):
        if value is not None:
            raise parent.error(f"is allowed only when {when.text}", node)
        return
    required = value is not None or parent.in_cases(node.cases, or_default=False)
    if value is None and node.mandatory and required:
        raise parent.error("is mandatory", node)
    if node.is_list or node.kind is NodeKind.LEAF_LIST:
        if len(value or ()) < spec.min_elements and required:
            raise parent.error(f"needs at least {spec.min_elements} entries", node)
        if spec.max_elements is not None and len(value or ()) > spec.max_elements:
            raise parent.error(f"has at most {spec.max_elements} entries", node)
        for leaves in spec.unique:
            _check_unique(parent.instances(node), leaves)
    if value is None and node.kind is NodeKind.CONTAINER and required:
        for implied in parent.instances(node):
            _check_children(implied)
    leafref = spec.leafref if not indexed_target(node) else None
    if spec.musts or leafref:
        for view in parent.instances(node):
            for must in spec.musts:
                if not xpath.bind(must, node)(view):
                    raise view.error(must.message or f"breaks the constraint {must.text}")
            if leafref and all(target.data != view.data for target in xpath.bind(leafref, node)(view)):
                raise _missing_target(view, xpath.bind(leafref, node).target)


def _check_unique(entries: list[View], leaves: list[str]) -> None:
    seen: dict[tuple[Any, ...], View] = {}
    for entry in entries:
        found = [view for leaf in leaves for view in entry.descend(_path_between(entry.node, entry.node.find(leaf)))]
        values = tuple(view.data for view in found)
        if len(values) == len(leaves) and seen.setdefault(values, entry) is not entry:
            raise entry.error(f"has the same {' and '.join(leaves)} as {seen[values].path[-1]}")
