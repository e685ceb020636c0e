"""What a client asked for at one path, laid over the schema, and how the answer is to be spelt."""

from __future__ import annotations

import functools
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple

from agent.datastore.paths import Key, Path
from agent.schema.nodes import Node, Schema
from agent.schema.types import Identityref
from agent.telemetry import encoding
from agent.telemetry.encoding import Encoding


class Scope(NamedTuple):
    """Which of the nodes below a path are wanted."""

    config: bool = True
    state: bool = True
    depth: int = 0  # as in the depth extension: 0 is no limit
    hidden_modules: frozenset[str] = frozenset()
    module: str = ""  # if given, only its nodes and what lies below them

    def covers(self, node: Node) -> bool:
        if self.module and not node.lies_in(self.module):
            return False
        return (self.config if node.config else self.state) and node.module not in self.hidden_modules


class Branch:
    """A schema node that is on the way to what was asked for, or (`selected`) is part of it."""

    def __init__(
        self,
        node: Node,
        children: dict[str, Branch],
        scope: Scope,
        *,
        name: str | None,
        key: Key = (),
        selected: bool = True,
    ) -> None:
        self.node = node
        self.children = children
        self.name = name  # None if the prefix of the notification holds this element
        self.element = b"" if name is None else encoding.element(name)
        self.selected = selected
        self.covered = scope.covers(node)  # else it appears only to hold what is below it
        self.key = key if any(value is not None for value in key) else ()  # the values that entries must have
        self.names_one = bool(key) and None not in key
        self.hidden_modules = scope.hidden_modules
        self.verbatim = node.verbatim and not scope.hidden_modules
        self.volatile: bool = node.volatile if node.is_leaf else any(child.volatile for child in children.values())
        self.has_status: bool = node.final_value is not None or any(child.has_status for child in children.values())

    def key_of(self, entry: Mapping[str, Any]) -> Key:
        return tuple([entry[leaf.member] for leaf in self.node.keys])

    def admits(self, key: Key) -> bool:
        """Whether an entry of this list is wanted."""
        if self.key and not all(want is None or want == value for want, value in zip(self.key, key, strict=True)):
            return False
        return not self.hidden_modules or not any(map(self.hides, self.node.keys, key))

    def hides(self, leaf: Node, value: Any) -> bool:
        """Whether a value is an identity from a module that the client does not use."""
        return (
            isinstance(value, str)
            and value.partition(":")[0] in self.hidden_modules
            and isinstance(leaf.type.of(value), Identityref)
        )

    def entry(self, key: Key) -> bytes:
        """The path element of a list entry. Keys that are None are left out."""
        return b"" if self.name is None else _entry(self.name, self.node, key)


def _entry(name: str, node: Node, key: Key) -> bytes:
    pairs = zip(node.keys, key, strict=False)
    return encoding.element(
        name, [(leaf.name, leaf.type.text(value).encode()) for leaf, value in pairs if value is not None]
    )


@dataclass(frozen=True)
class Query:
    """Equal queries give equal bytes, so their subscribers can share the work."""

    schema: Schema
    path: Path
    names: tuple[str, ...]  # of each step, as the client spelt it
    scope: Scope = Scope()  # noqa: RUF009 (immutable)
    encoding: Encoding = Encoding.JSON_IETF
    origin: str = ""
    target: str = ""
    prefix_steps: int = 0  # how many of the steps go in the prefix of each notification

    @functools.cached_property
    def prefix(self) -> bytes:
        steps = zip(self.names, self.path[: self.prefix_steps], strict=False)
        return encoding.prefix(self.origin, self.target, b"".join(_entry(name, *step) for name, step in steps))

    @functools.cached_property
    def root(self) -> Branch:
        end = self.path[-1].node if self.path else self.schema.root
        children = _children(end, self.scope, self.scope.depth)
        for index in reversed(range(len(self.path))):
            node, key = self.path[index]
            name = None if index < self.prefix_steps else self.names[index]
            branch = Branch(node, children, self.scope, name=name, key=key, selected=node is end)
            children = {node.member: branch} if branch.covered or not node.is_leaf else {}
        return Branch(self.schema.root, children, self.scope, name=None, selected=not self.path)

    def branch_at(self, at: tuple[Any, ...]) -> Branch | None:
        """The branch at a place in the tree, given by its dict keys. None if nothing at or below it is wanted."""
        branch = self.root
        for step in at:
            if isinstance(step, tuple):
                if not branch.admits(step):
                    return None
            elif step in branch.children:
                branch = branch.children[step]
            else:
                return None
        return branch


@functools.lru_cache(maxsize=2048)
def _children(node: Node, scope: Scope, levels: int) -> dict[str, Branch]:
    branches = {}
    for member, child in node.children.items():
        if child.is_leaf:
            if scope.covers(child):
                branches[member] = Branch(child, {}, scope, name=member)
        elif levels != 1:
            below = _children(child, scope, max(levels - 1, 0))
            if below or scope.covers(child):
                branches[member] = Branch(child, below, scope, name=member)
    return branches
