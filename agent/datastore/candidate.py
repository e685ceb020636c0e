"""A configuration being edited: the operations of gNMI Set (specification section 3.4)."""

import enum
from collections.abc import Iterable
from typing import Any, NamedTuple

from agent.datastore.codec import decode, is_hollow, new_entry
from agent.datastore.paths import Path, Step, resolve_one
from agent.datastore.references import References
from agent.datastore.tree import Entries, Tree, lookup, record_changed_keys, select
from agent.datastore.view import View
from agent.errors import DataError
from agent.schema.nodes import Node, NodeKind, Schema


class Op(enum.Enum):
    DELETE = enum.auto()
    REPLACE = enum.auto()
    UPDATE = enum.auto()
    UNION_REPLACE = enum.auto()


class Edit(NamedTuple):
    """One operation of a Set."""

    op: Op
    path: Path
    value: object = None  # as JSON gives it, or a typed scalar


def require_keys(path: Path) -> None:
    """Refuse the path of a replace or an update unless it has all its keys. A list at its end may have none."""
    for index, step in enumerate(path):
        if None in step.key and (index < len(path) - 1 or set(step.key) != {None}):
            missing = [leaf.name for leaf, value in zip(step.node.keys, step.key, strict=True) if value is None]
            raise DataError(f"the path must give the key {' and '.join(missing)} of '{step.node.name}'", path)


class Candidate:
    """A configuration before (`old`) and after (`new`) some edits.

    Edits copy what they pass through, once, so `old` stays as it is and shares all the rest with `new`.
    """

    def __init__(self, schema: Schema, running: Tree, references: References | None = None) -> None:
        self.schema = schema
        self.old = View(schema.root, running)
        self.new = View(schema.root, dict(running))  # changes in place with each edit
        self._references = references or References(schema).after({}, running)
        self._indexed = running  # the tree that `_references` describes
        self._edited = False  # since then
        self._copies: dict[int, object] = {}  # by id; holding them keeps the ids unique

    def apply(self, edits: Iterable[Edit]) -> None:
        """Apply edits in the order given. The values of all union_replace edits together replace their paths."""
        unions = []
        for edit in edits:
            if edit.op is Op.DELETE:
                self.delete(edit.path)
            elif edit.op is Op.REPLACE:
                self.replace(edit.path, edit.value)
            elif edit.op is Op.UPDATE:
                self.update(edit.path, edit.value)
            else:
                unions.append((edit.path, self._decode(edit.path, edit.value)))
        for path, _ in unions:
            if not self._node_at(path).is_key:
                self.put(path, None)
        for path, value in unions:
            self._merge_at(path, value, strict=True)

    def delete(self, path: Path | str) -> None:
        """Remove all that a path matches. Keys may be wildcards. Deleting what is absent succeeds."""
        path = self._config_path(path)
        if self._node_at(path).is_key:
            raise DataError("a key cannot be deleted; delete its list entry", path)
        for found, _ in list(select(self.new.data, path)):
            self.put(found, None)

    def replace(self, path: Path | str, raw: object) -> None:
        """Make a JSON value all that there is at a path."""
        path = self._config_path(path)
        if path and path[-1].is_entry and raw == {}:
            raise DataError("a list entry cannot be replaced with {}; give its keys, or delete it", path)
        self._replace(path, self._decode(path, raw))

    def update(self, path: Path | str, raw: object) -> None:
        """Merge a JSON value into what is at a path."""
        path = self._config_path(path)
        self._merge_at(path, self._decode(path, raw), strict=False)

    def load(self, tree: Tree, *, merge: bool) -> None:
        """As `update` or `replace` of the root, with a value that is decoded already."""
        tree = self._keep_secrets(self.schema.root, tree, Path())
        if merge:
            self._merge_at(Path(), tree, strict=False)
        else:
            self._replace(Path(), tree)

    @property
    def references(self) -> References:
        """The index of the leafrefs in `new`."""
        self.update_references()
        return self._references

    def update_references(self) -> None:
        """Index the edits since the last call, at the cost of those alone."""
        if self._edited:
            self._references = self._references.after(self._indexed, self.new.data)
            self._indexed, self._edited = dict(self.new.data), False
            self._copies = {}  # later edits must leave the indexed tree as it is

    def referrers(self, target: str) -> dict[Any, list[Node]]:
        """The values that leafrefs to a leaf ("/interfaces/interface/name") now have, with the referring leaves."""
        return self.references.to(self.schema.find(target))

    def put(self, path: Path, value: Any) -> None:
        """Make a decoded value, or None for nothing, all that there is at a path."""
        self._edited = True
        if not path:
            self.new.data = dict(value or {})
            return
        if value is not None and is_hollow(path[-1].node, value):
            value = None
            if any(step.is_entry or step.node.presence for step in path[:-1]):
                self._remove_empty(path[:-1], self._writable_path(path[:-1], choose=False))
        if value is None and lookup(self.new.data, path) is None:
            return
        trees = self._writable_path(path[:-1])
        self._set_child(trees[-1], path[-1], value)
        self._remove_empty(path[:-1], trees)

    def _node_at(self, path: Path) -> Node:
        return path[-1].node if path else self.schema.root

    def _config_path(self, path: Path | str) -> Path:
        """Resolve a path, and refuse it unless it leads to configuration."""
        path = resolve_one(self.schema, path) if isinstance(path, str) else path
        if not self._node_at(path).config:
            raise DataError("is not configuration, and cannot be changed", path)
        return path

    def _decode(self, path: Path, raw: object) -> Any:
        """The tree for the JSON value of a replace or an update, once its path has proved fit for one."""
        node = self._node_at(self._config_path(path))
        require_keys(path)
        value = decode(node, raw, path)
        if node.is_key and value != new_entry(path[-2].node, path[-2].key)[node.member]:
            raise DataError("the value of this key contradicts the path", path)
        return self._keep_secrets(node, value, path)

    def _keep_secrets(self, node: Node, value: Any, path: Path) -> Any:
        """Put the stored secret wherever a freshly decoded value has the placeholder."""
        if node.secret and value == node.placeholder:
            value = lookup(self.old.data, path)
            if value is None:
                raise DataError("the placeholder keeps a secret, but none is stored here; give the real one", path)
        elif node.holds_secret and not node.is_leaf:
            if node.keys and not path[-1].is_entry:
                for key, entry in value.items():
                    self._keep_secrets(node, entry, Path(path[:-1]).child(node, key))
            else:
                for member, inner in value.items():
                    if (child := node.children[member]).holds_secret:
                        value[member] = self._keep_secrets(child, inner, path.child(child))
        return value

    def _writable(self, value: Any, kind: type[Tree] | type[Entries]) -> Any:
        """This candidate's own copy of a container or list, made at the first call."""
        if id(value) not in self._copies:
            value = kind(value or {})
            self._copies[id(value)] = value
        return value

    def _set_child(self, tree: Tree, step: Step, value: Any, choose: bool = True) -> None:
        """Set or remove one child or entry in a writable container. With `choose`, its case replaces the others."""
        member = step.node.member
        if value is not None and choose:
            for excluded in step.node.excludes:  # RFC 7950 section 7.9: one case displaces the others
                tree.pop(excluded, None)
        if step.is_entry:
            entries = self._writable(tree.get(member), Entries)
            entries.touched[step.key] = None
            if value is None:
                del entries[step.key]
            else:
                entries[step.key] = value
            value = entries or None
        if value is None:
            tree.pop(member, None)
        else:
            tree[member] = value

    def _writable_path(self, path: Iterable[Step], choose: bool = True) -> list[Tree]:
        """Writable copies of the root and of each container on a path, made where they are missing."""
        trees = [self.new.data]
        for step in path:
            inner = trees[-1].get(step.node.member)
            if step.is_entry:
                inner = (inner or {}).get(step.key) or new_entry(step.node, step.key)
            inner = self._writable(inner, dict)
            self._set_child(trees[-1], step, inner, choose)
            trees.append(inner)
        return trees

    def _remove_empty(self, path: tuple[Step, ...], trees: list[Tree]) -> None:
        """Remove the containers on a path that have become empty. `trees` is from `_writable_path`."""
        for step, parent, tree in reversed(list(zip(path, trees, trees[1:], strict=False))):
            if is_hollow(step.node, tree):
                del parent[step.node.member]

    def _replace(self, path: Path, value: Any) -> None:
        node = self._node_at(path)
        if not node.is_leaf and (before := lookup(self.old.data, path)):
            if node.keys and not path[-1].is_entry and node.parent:
                record_changed_keys(node.parent, {node.member: before}, {node.member: value})
            else:
                record_changed_keys(node, before, value)
        self.put(path, value)

    def _merge_at(self, path: Path, value: Any, *, strict: bool) -> None:
        """Merge a decoded value into what is at a path.

        With `strict`, what is there already must not be contradicted.
        """
        node, present = self._node_at(path), lookup(self.new.data, path)
        if strict and path and not node.excludes.isdisjoint(lookup(self.new.data, Path(path[:-1])) or ()):
            raise DataError("union_replace gives another case of the same choice too", path)
        if present is None:
            self.put(path, value)
        elif node.kind is NodeKind.LEAF:
            if strict and present != value:
                raise DataError("union_replace gives this leaf two different values", path)
            if present != value:
                self.put(path, value)
        elif node.is_leaf:
            self.put(path, tuple(dict.fromkeys(present + value)))
        elif node.keys and not path[-1].is_entry:
            for key, entry in value.items():
                if present.get(key) != entry:
                    self._merge_at(Path(path[:-1]).child(node, key), entry, strict=strict)
        else:
            for member, inner in value.items():
                self._merge_at(path.child(node.children[member]), inner, strict=strict)
