"""Trees made from a configuration: with its defaults, and without its secrets.

Each is made from the previous one at the cost of the change, and shares with it all that stayed the same.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

from agent.datastore.tree import Entries, Tree, changed_keys
from agent.datastore.view import View
from agent.schema.nodes import Node, NodeKind, Schema


class Version(NamedTuple):
    """One version of the configuration in its three forms."""

    stored: Tree  # only what was set
    effective: Tree  # with the defaults in use
    shown: Tree  # with the defaults, and placeholders for the secrets

    def followed_by(self, schema: Schema, stored: Tree) -> "Version":
        """The next version, which shares with this one all that stayed the same."""
        effective = with_defaults(View(schema.root, stored), self.stored, self.effective)
        return Version(stored, effective, redact(schema.root, effective, self.effective, self.shown))


NOTHING = Version({}, {}, {})


@functools.cache
def _children_with_defaults(node: Node) -> list[Node]:
    """The children that have a default, or that hold a node with one."""
    return [
        child
        for child in node.children.values()
        if child.config == node.config and (child.default is not None or _children_with_defaults(child))
    ]


def with_defaults(view: View, old: Tree | None = None, old_result: Tree | None = None) -> Tree:
    """A container with each default that is in use, given an earlier version and what that gave, if there is one.

    Configuration gets no defaults of state. A part that gains nothing is returned itself, not copied.
    """
    data: Tree = view.data
    if old is data and old_result:
        return old_result
    added: Tree = {}
    for child in _children_with_defaults(view.node):
        value = given = data.get(child.member)
        if value is None and (value := view.implied(child)) is None:
            continue
        before, earlier = old and old.get(child.member), old_result and old_result.get(child.member)
        if child.keys:
            value = _derive_entries(value, before, earlier, functools.partial(_entry_with_defaults, child, view))
        elif child.is_list:
            value = [with_defaults(entry) for entry in view.instances(child)]
        elif not child.is_leaf:
            unchanged = before is given and earlier
            value = earlier if unchanged else with_defaults(View(child, value, view), before or {}, earlier or None)
            if not value and child.kind is NodeKind.CONTAINER and not child.presence:
                continue
        if value is not given:
            added[child.member] = value
    return data | added if added else data


def _entry_with_defaults(node: Node, parent: View, entry: Tree, old: Tree | None, old_result: Tree | None) -> Tree:
    return with_defaults(View(node, entry, parent), old, old_result)


def redact(node: Node, tree: Tree, old: Tree | None = None, old_result: Tree | None = None) -> Tree:
    """A container with placeholders for its secrets, given an earlier version and what that gave, if there is one."""
    if old is tree and old_result is not None:
        return old_result
    hidden: Tree = {}
    for member, value in tree.items():
        child = node.children[member]
        if not child.holds_secret:
            continue
        before, earlier = (old or {}).get(member), (old_result or {}).get(member)
        if child.secret:
            hidden[member] = child.placeholder
        elif child.keys:
            hidden[member] = _derive_entries(value, before, earlier, functools.partial(redact, child))
        else:
            hidden[member] = redact(child, value, before, earlier)
    return tree | hidden if hidden else tree


def _derive_entries(
    new: Any, old: Any, old_result: Any, derive: Callable[[Tree, Tree | None, Tree | None], Tree]
) -> Any:
    """A list with `derive` applied to each entry. Entries that have not changed keep their earlier result."""
    if not old or not old_result:
        old = old_result = {}
    if new is old:
        return old_result
    keys = changed_keys(old, new)
    derived = {key: derive(new[key], old.get(key), old_result.get(key)) for key in keys if key in new}
    if old_result is old and all(entry is new[key] for key, entry in derived.items()):
        return new  # a long list need not be copied
    result = Entries(old_result)
    result.touched = dict.fromkeys(keys)
    result.update(derived)
    for key in keys:
        if key not in new:
            del result[key]
    return result
