"""A node of a tree together with its place, which XPath, defaults and error messages all need."""

from __future__ import annotations

from typing import Any

from agent.datastore import xpath
from agent.datastore.paths import Key, Path, Step
from agent.errors import DataError
from agent.schema.nodes import Case, Node, NodeKind
from agent.schema.spec import ExpressionSpec


class View:
    """A container, a list entry or one value of a leaf. `data` is what the tree has there."""

    __slots__ = ("data", "node", "parent")

    def __init__(self, node: Node, data: Any, parent: View | None = None) -> None:
        self.node = node
        self.data = data
        self.parent = parent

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

    def error(self, reason: str, child: Node | None = None) -> DataError:
        """A refusal that names this place, or a child of it."""
        return DataError(reason, self.path if child is None else self.path.child(child))

    def entry(self, child: Node, key: Key) -> list[View]:
        """The entry of a list that has a key, if there is one."""
        entry = self.data.get(child.member, {}).get(key)
        return [] if entry is None else [View(child, entry, self)]

    def implied(self, child: Node) -> Any:
        """What an absent child counts as: its default, {} for a container without presence, or else None."""
        value = {} if child.kind is NodeKind.CONTAINER and not child.presence else child.default
        if value is None or (child.cases and not self.in_cases(child.cases, or_default=True)):
            return None
        return None if child.whens and self.false_when(child) else value

    def false_when(self, child: Node) -> ExpressionSpec | None:
        """The first `when` that rules a child out of this container."""
        for when in child.whens:
            expression = xpath.bind(when, child)
            if not child.config and expression.scope.config:
                continue  # an action's input depends on the state of its parent, which only its model knows
            # The context is a stand-in for the child, which need not exist (RFC 7950 section 7.21.5).
            context = self if when.on_parent else View(child, "" if child.is_leaf else {}, self)
            if not expression(context):
                return when
        return None

    def in_cases(self, cases: tuple[Case, ...], *, or_default: bool) -> bool:
        """Whether this container has chosen all these cases. With `or_default`, a default case counts."""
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
                views = [entry for view in views for entry in view.entry(*step)]
            else:
                views = [inner for view in views for inner in view.instances(step.node) if step.matches(inner.key)]
        return views
