"""Compares two versions of a tree, and encodes the leaf updates and deletes that lead from one to the other."""

from collections.abc import Mapping, Sequence
from enum import Enum, auto
from typing import Any, NamedTuple

from agent.datastore.paths import Key
from agent.models.base import Rows
from agent.schema.nodes import Node
from agent.telemetry import encoding
from agent.telemetry.encoding import Encoding
from agent.telemetry.query import Branch
from agent.telemetry.state import Overlay

_NOTHING: Mapping[Any, Any] = {}


class Send(Enum):
    """Which of the leaves that exist in both versions are sent. New leaves and deletes always are."""

    STEADY = auto()  # those that changed, unless they are volatile
    CHANGED = auto()  # those that changed
    COUNTERS = auto()  # those that changed, and all that are volatile
    ALL = auto()


class Deferred(NamedTuple):
    """A list that is too long to go through at once: Rows, or a mapping with these keys to look at."""

    branch: Branch
    old: Any
    new: Any
    path: bytes  # of its parent
    keys: Sequence[Key] = ()


class Differ:
    """Collects the encoded differences between the trees that it is given, and the lists that it leaves for later."""

    long_list = 64  # a list with more entries to compare is deferred

    def __init__(self, encoding: Encoding, send: Send) -> None:
        self.encoding = encoding
        self.send = send
        self.changes: list[bytes] = []  # encoded updates and deletes
        self.final_values: list[bytes] = []  # updates of the status leaves that those delete, to be sent before them
        self.deleted: list[bytes] = []  # the paths of the containers and entries among the deletes
        self.deferred: list[Deferred] = []
        self.keyless: list[Deferred] = []  # no path can name their entries

    def members(
        self, branch: Branch, old: Mapping[Any, Any] | None, new: Mapping[Any, Any] | None, path: bytes
    ) -> None:
        """Compare two versions, not both None, of the container or list entry at a path."""
        if new is None:
            if branch.selected:
                self._finalize(branch, old, path)
                self.changes.append(encoding.delete(path))
                self.deleted.append(path)
                return
            new = _NOTHING
        if old is None:
            old = _NOTHING
        elif not self._visits_unchanged(branch) and old == new:
            return
        for member, child in branch.children.items():
            before, after = old.get(member), new.get(member)
            if before is None and after is None:
                continue
            if child.node.is_leaf:
                self._leaf(child, before, after, path)
            elif child.node.is_list:
                self._list(child, before, after, path)
            else:
                self.members(child, before, after, path + child.element)

    def entries(self, part: Deferred) -> None:
        """Compare the entries of a list that have the given keys."""
        for key in part.keys:
            before, after = part.old.get(key), part.new.get(key)
            if before is not None or after is not None:
                self.members(part.branch, before, after, part.path + self._element(part.branch, key))

    def row(
        self, branch: Branch, rows: Rows[Any], old: Sequence[Any] | None, new: Sequence[Any] | None, path: bytes
    ) -> None:
        """Compare two rows, not both None, of the large list whose parent is at a path."""
        before, after = (rows.entry(*row) if row else None for row in (old, new))
        key = branch.key_of(after or before or _NOTHING)
        if branch.admits(key):
            self.members(branch, before, after, path + self._element(branch, key))

    def _visits_unchanged(self, branch: Branch) -> bool:
        # The counters in Rows change without a trace in the tree that holds them.
        return self.send is Send.ALL or (branch.volatile and self.send is not Send.STEADY)

    def _leaf(self, branch: Branch, old: Any, new: Any, path: bytes) -> None:
        if branch.hidden_modules:
            old, new = (None if branch.hides(branch.node, value) else value for value in (old, new))
        if new is None or new == ():
            if old is not None and old != ():
                self._finalize(branch, old, path + branch.element)
                self.changes.append(encoding.delete(path + branch.element))
        elif old is None or self._resends(branch, changed=old != new):
            self.changes.append(encoding.update(path + branch.element, self._value(branch.node, new)))

    def _finalize(self, branch: Branch, old: Any, path: bytes) -> None:
        """Add the final values of a leaf, container or list entry that has vanished. Rows are left to the cursor."""
        if not branch.has_status:
            return
        if branch.node.is_leaf:
            if self._differs_from_final(branch.node, old):
                self.final_values.append(encoding.update(path, self._value(branch.node, branch.node.final_value)))
            return
        for member, child in branch.children.items():
            if not child.has_status or (inner := old.get(member)) is None:
                continue
            if not child.node.is_list:
                self._finalize(child, inner, path + child.element)
            elif child.node.keys and not isinstance(inner, Rows):
                for key in filter(child.admits, inner):
                    self._finalize(child, inner[key], path + self._element(child, key))

    def _differs_from_final(self, leaf: Node, value: Any) -> bool:
        return bool(value != leaf.final_value)

    def _resends(self, branch: Branch, *, changed: bool) -> bool:
        """Whether a leaf that exists in both versions is sent."""
        if self.send is Send.ALL or (branch.volatile and self.send is Send.COUNTERS):
            return True
        return changed and not (branch.volatile and self.send is Send.STEADY)

    def _list(self, branch: Branch, old: Any, new: Any, path: bytes) -> None:
        if not branch.node.keys:
            self.keyless.append(Deferred(branch, old, new, path))
            return
        if not self._visits_unchanged(branch) and old == new:
            return
        if isinstance(old, Rows) or isinstance(new, Rows):
            self.deferred.append(Deferred(branch, old, new, path))
            return
        old, new = old or _NOTHING, new or _NOTHING
        part = Deferred(branch, old, new, path, self._keys(branch, old, new))
        if len(part.keys) > self.long_list:
            self.deferred.append(part)
        else:
            self.entries(part)

    def _keys(self, branch: Branch, old: Mapping[Key, Any], new: Mapping[Key, Any]) -> list[Key]:
        """The keys of the entries that are wanted and may have something to send."""
        if branch.names_one:
            keys = [branch.key]
        elif isinstance(old, Overlay) and isinstance(new, Overlay) and not self._visits_unchanged(branch):
            keys = new.replaced_since(old)
        else:
            keys = list(dict.fromkeys([*old, *new]))
        if branch.key or branch.hidden_modules:
            keys = list(filter(branch.admits, keys))
        if old and not self._visits_unchanged(branch):
            keys = [key for key in keys if old.get(key) != new.get(key)]
        return keys

    def _element(self, branch: Branch, key: Key) -> bytes:
        return branch.entry(key)

    def _value(self, node: Node, value: Any) -> bytes:
        return encoding.leaf_value(node, value, self.encoding)
