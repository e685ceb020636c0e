"""What the origin, the prefix and the path of a request name together (gNMI specification section 2.7).

An origin that names a module confines a request to that module's subtrees: its nodes, with all that other modules add
below them. A module that augments another has its subtrees deep in the tree, so a path may also end above them.
"""

import functools
from collections.abc import Iterator
from typing import Any, NamedTuple

from agent.datastore.candidate import Edit, Op, require_keys
from agent.datastore.codec import decode, encode
from agent.datastore.paths import Element, Path, Step, resolve, resolve_one
from agent.errors import DataError, Kind, quote
from agent.gnmi.stubs import gnmi_pb2
from agent.schema.nodes import OPENCONFIG_INTERFACES, Node, NodeKind, Schema

_PLAIN_ORIGINS = ("", "openconfig", "rfc7951")
_WILDCARDS = ("*", "...")


class Address(NamedTuple):
    """A prefix and a path, joined."""

    schema: Schema
    elements: list[Element]  # as the client spelt them
    origin: str  # as the client spelt it
    module: str  # the one that the origin names, if it names one

    @property
    def is_wild(self) -> bool:
        return any(name in _WILDCARDS for name, _ in self.elements)

    def matches(self, *, config: bool = False) -> list[Path]:
        """The paths that the address stands for, as in `resolve`. Each is in the origin's subtrees, or above one."""
        config = config and self.module != OPENCONFIG_INTERFACES  # so that `edits` refuses a wildcard there too
        found = resolve(self.schema, self._qualified_elements(), config=config, root=self._root)
        if self.module == OPENCONFIG_INTERFACES and found == [Path()]:  # the empty path is the IETF tree's root
            return [Path().child(node) for node in self.schema.openconfig_root.children.values()]
        confined = list(filter(self._reaches_module, found))
        if found and not confined:
            raise self._outside(found[0])
        return confined

    def path(self) -> Path:
        """The one path that the address names, as in `resolve_one`. It is in the origin's subtrees, or above one."""
        path = resolve_one(self.schema, self._qualified_elements(), root=self._root)
        if not self._reaches_module(path):
            raise self._outside(path)
        return path

    def ends_above_module(self, path: Path) -> bool:
        """Whether a path holds more than the origin's subtrees, so that the rest must be left out."""
        return bool(self.module) and not self._node(path).lies_in(self.module)

    def edits(self, op: Op, path: Path, value: object = None) -> list[Edit]:
        """The edits for one operation of a Set at one of the address's paths. None reaches outside the origin."""
        node = self._node(path)
        if node.lies_in(OPENCONFIG_INTERFACES) or self.module == OPENCONFIG_INTERFACES:
            raise DataError("the OpenConfig view is read-only; configure /ietf-interfaces:interfaces instead", path)
        if not self.ends_above_module(path) or not node.config:  # the datastore refuses what is not configuration
            return [Edit(op, path, value)]
        subtrees = [Path((*path, *below)) for below in _subtrees(node, self.module) if below[-1].node.config]
        edits = [] if op is Op.UPDATE else [Edit(Op.DELETE, subtree) for subtree in subtrees]
        if op is not Op.DELETE:
            require_keys(path)
            edits += [
                Edit(op, part, encode(part[-1].node, tree, secrets=True))
                for part, tree in self._split(path, decode(node, value, path))
            ]
        return edits

    def _split(self, path: Path, value: Any) -> Iterator[tuple[Path, Any]]:
        """The parts of a decoded value that are the origin's subtrees. Beside those it may hold only their keys."""
        node = self._node(path)
        if node.keys and not path[-1].is_entry:
            inner = [(Path(path[:-1]).child(node, key), entry) for key, entry in value.items()]
        elif node.lies_in(self.module):
            yield path, value
            return
        else:
            children = ((node.children[member], below) for member, below in value.items())
            inner = [(path.child(child), below) for child, below in children if not child.is_key]
        for place, below in inner:
            parts = list(self._split(place, below)) if self._reaches_module(place) else []
            if not parts:
                raise self._outside(place, Kind.INVALID_ARGUMENT)
            yield from parts

    @property
    def _root(self) -> Node | None:
        """The tree that the origin selects; None for either."""
        if self.module == OPENCONFIG_INTERFACES:
            return self.schema.openconfig_root
        return self.schema.root if self.module else None

    def _node(self, path: Path) -> Node:
        return path[-1].node if path else self._root or self.schema.root

    def _qualified_elements(self) -> list[Element]:
        """The elements, with the origin's module on the first if it has a top-level node of that name."""
        if self._root and self.elements:
            name, keys = self.elements[0]
            if ":" not in name and self._root.matches(f"{self.module}:{name}"):
                return [(f"{self.module}:{name}", keys), *self.elements[1:]]
        return self.elements

    def _reaches_module(self, path: Path) -> bool:
        return not self.ends_above_module(path) or bool(_subtrees(self._node(path), self.module))

    def _outside(self, path: Path, kind: Kind = Kind.NOT_FOUND) -> DataError:
        reason = f"has nothing of {self.module}, to which the origin confines this request; leave the origin out"
        return DataError(reason, path, kind)


def address(schema: Schema, prefix: gnmi_pb2.Path, path: gnmi_pb2.Path) -> Address:
    """Join a prefix and a path. Both may have an origin, as aiognmi sends them, unless they name two modules."""
    if (prefix.element and not prefix.elem) or (path.element and not path.elem):
        raise DataError("give paths in the field 'elem'; 'element' is obsolete")
    elements: list[Element] = [(elem.name, dict(elem.key)) for elem in (*prefix.elem, *path.elem)]
    if elements == [("", {})]:  # how some clients write the root
        elements = []
    outer, inner = _module_of(schema, prefix.origin), _module_of(schema, path.origin)
    if outer and inner and outer != inner:
        raise DataError(f"the prefix has the origin {quote(prefix.origin)}, but a path has {quote(path.origin)}")
    origin = prefix.origin if outer and not inner else path.origin or prefix.origin
    return Address(schema, elements, origin, inner or outer)


def _module_of(schema: Schema, origin: str) -> str:
    """The module that an origin names, by its name or its prefix; "" for an origin that confines nothing."""
    if origin in _PLAIN_ORIGINS:
        return ""
    if origin in schema.modules:
        return origin
    for module, prefix in schema.prefixes.items():
        if prefix == origin:
            return module
    reason = f"unknown origin {quote(origin)}: leave it out, or give 'rfc7951' or the name of a module"
    raise DataError(reason, kind=Kind.NOT_FOUND)


@functools.cache
def _subtrees(node: Node, module: str) -> list[Path]:
    """The paths from a node to the outermost data nodes and notifications of a module below it."""
    notifications = [child for child in node.operations.values() if child.kind is NodeKind.NOTIFICATION]
    return [
        Path((Step.whole(child), *below))
        for child in (*node.children.values(), *notifications)
        for below in ([Path()] if child.module == module else _subtrees(child, module))
    ]
