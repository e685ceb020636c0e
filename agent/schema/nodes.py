"""The compiled schema: a tree of Nodes, in which choices and cases are properties and not levels."""

from __future__ import annotations

import enum
from collections.abc import Iterator
from typing import Any, NamedTuple

from agent.errors import DataError, Kind, nearest, quote
from agent.schema.spec import ExpressionSpec, Module, NodeSpec, SchemaSpec
from agent.schema.types import Type, make_type

OPENCONFIG_INTERFACES = "openconfig-interfaces"

# Stands for a secret in all output, and for "as it is" in a Set. A hex-string has the same octets in its own syntax.
PLACEHOLDER = "********"
_HEX_PLACEHOLDER = PLACEHOLDER.encode().hex(":")
_MOST_NAMES_LISTED = 15  # in the message about an unknown node


class NodeKind(enum.StrEnum):
    ROOT = "root"
    CONTAINER = "container"
    LIST = "list"
    LEAF = "leaf"
    LEAF_LIST = "leaf-list"
    RPC = "rpc"
    ACTION = "action"
    INPUT = "input"
    OUTPUT = "output"
    NOTIFICATION = "notification"


class Case(NamedTuple):
    choice: Choice
    name: str


class Choice:
    """A YANG choice among the children of a container: which member belongs to which case."""

    def __init__(self, spec: NodeSpec, cases: tuple[Case, ...], whens: list[ExpressionSpec]) -> None:
        self.name = spec.name
        self.mandatory = spec.mandatory
        self.config = spec.config
        self.default = spec.defaults[0] if spec.defaults else None
        self.cases = cases  # those that this choice lies in
        self.whens = whens
        self.case_of: dict[str, str] = {}  # by member name

    def chosen(self, data: dict[str, Any]) -> str | None:
        """The case that has data in a container."""
        return next((case for member, case in self.case_of.items() if member in data), None)


class Node:
    """One schema node. `member` is its name in a tree and in RFC 7951: with its module where that changes."""

    __slots__ = (
        "_by_local_name", "cases", "children", "choices", "config", "default", "excludes", "final_value",
        "holds_secret", "is_key", "is_leaf", "is_list", "keys", "kind", "mandatory", "member", "module", "name",
        "operations", "parent", "presence", "removed", "schema", "secret", "spec", "type", "verbatim", "volatile",
        "whens",
    )  # fmt: skip

    type: Type  # of leaves and leaf-lists only

    def __init__(self, schema: Schema, spec: NodeSpec, parent: Node | None) -> None:
        self.schema = schema
        self.parent = parent
        self.kind = NodeKind(spec.kind)
        self.name = spec.name
        self.module = spec.module
        self.member = spec.name if parent is None or parent.module == spec.module else f"{spec.module}:{spec.name}"
        self.is_leaf = spec.type >= 0  # a leaf or a leaf-list
        self.is_list = self.kind is NodeKind.LIST
        self.is_key = False
        self.config = spec.config
        self.presence = spec.presence
        self.mandatory = spec.mandatory
        self.secret = spec.secret and self.is_leaf
        self.volatile = spec.volatile  # a counter or countdown: it does not trigger ON_CHANGE
        self.default: Any = None
        self.final_value: Any = None  # of a status leaf: what subscribers are sent just before it is deleted
        self.children: dict[str, Node] = {}  # data nodes by member name; of an operation, input and output
        self.operations: dict[str, Node] = {}  # RPCs, actions and notifications by member name
        self.removed: list[Node] = []  # children that are not supported
        self.keys: tuple[Node, ...] = ()
        self.choices: list[Choice] = []
        self.cases: tuple[Case, ...] = ()  # those that this node lies in, the outermost first
        self.excludes: frozenset[str] = frozenset()  # the members of the other cases of those choices
        self.whens = spec.whens
        self.spec = spec
        self._by_local_name: dict[str, list[Node]] = {}  # children and operations by their names without a module
        if self.is_leaf:
            self.type = schema.types[spec.type]
            if spec.final_value is not None:
                self.final_value = self.type.parse(spec.final_value)
            if spec.defaults and spec.supported:
                defaults = tuple(map(self.type.parse, spec.defaults))
                self.default = defaults[0] if self.kind is NodeKind.LEAF else defaults
        # Whether it is a leaf whose value is its own JSON.
        self.verbatim = self.kind is NodeKind.LEAF and self.type.verbatim and not self.secret
        self._add_children(spec.children, (), [])
        for child in self.children.values():
            if child.cases:
                child.excludes = frozenset(
                    member for choice, name in child.cases for member, case in choice.case_of.items() if case != name
                )
        self.holds_secret: bool = self.secret or any(child.holds_secret for child in self.children.values())
        if spec.supported:
            self.keys = tuple(self.children[name] for name in spec.keys)
        for key in self.keys:
            key.is_key, key.default = True, None

    def _add_children(self, specs: list[NodeSpec], cases: tuple[Case, ...], whens: list[ExpressionSpec]) -> None:
        """Add child nodes, flattening choices. `cases` and `whens` are those of the choices around them."""
        for spec in specs:
            if spec.kind == "choice":
                choice = Choice(spec, cases, whens + spec.whens)
                if spec.supported:
                    self.choices.append(choice)
                for case in spec.children:
                    inner = (*cases, Case(choice, case.name))
                    if case.kind == "case":
                        self._add_children(case.children, inner, choice.whens + case.whens)
                    else:
                        self._add_children([case], inner, choice.whens)
                continue
            child = Node(self.schema, spec, self)
            child.cases, child.whens = cases, whens + spec.whens
            if not spec.supported:
                self.removed.append(child)
                continue
            self._by_local_name.setdefault(child.name, []).append(child)
            if child.kind in (NodeKind.RPC, NodeKind.ACTION, NodeKind.NOTIFICATION):
                self.operations[child.member] = child
            else:
                self.children[child.member] = child
                for choice, name in cases:
                    choice.case_of[child.member] = name

    def __repr__(self) -> str:
        return f"<{self.kind} {self.path}>"

    @property
    def lineage(self) -> list[Node]:
        """The nodes from the top level down to this one."""
        return [*self.parent.lineage, self] if self.parent else []

    @property
    def path(self) -> str:
        return "/" + "/".join(node.member for node in self.lineage)

    def walk(self) -> Iterator[Node]:
        """This node and the supported data nodes below it."""
        yield self
        for child in self.children.values():
            yield from child.walk()

    def lies_in(self, module: str) -> bool:
        """Whether this node, or one above it, belongs to a module."""
        return self.module == module or (self.parent is not None and self.parent.lies_in(module))

    def is_named(self, name: str) -> bool:
        """Whether a name means this node. It may have the node's module, that module's prefix, or neither."""
        module, _, local = name.rpartition(":")
        return local == self.name and module in ("", self.module, self.schema.prefixes.get(self.module))

    def matches(self, name: str) -> list[Node]:
        """The children and operations that a name can mean, with a module, a module's prefix or neither."""
        if exact := self.children.get(name):
            return [exact]
        return [node for node in self._by_local_name.get(name.rpartition(":")[2], ()) if node.is_named(name)]

    def child(self, name: str) -> Node:
        """The one child or operation of that name. The DataError otherwise raised has no path yet."""
        matches = self.matches(name)
        if len(matches) == 1:
            return matches[0]
        if matches:
            raise DataError(f"{quote(name)} is ambiguous: write {' or '.join(node.member for node in matches)}")
        if any(node.is_named(name) for node in self.removed):
            raise DataError(f"{quote(name)} is not supported by lsrd", kind=Kind.UNIMPLEMENTED)
        raise DataError(self._explain_unknown(name), kind=Kind.NOT_FOUND)

    def _explain_unknown(self, name: str) -> str:
        """The message for a name that no child has, with the likely intention. It never shows a secret."""
        for node in self.children.values():
            # Without a space after the colon, YAML reads a secret as part of its name.
            if node.secret and name.startswith((f"{node.name}:", f"{node.name}=", f"{node.name} ")):
                return f"write '{node.name}: ' with a colon and a space before its value"
        known = [*self.children, *self.operations]
        if guess := nearest(name, known):
            return f"unknown node {quote(name)}; did you mean '{guess}'?"
        if any(node.secret for node in self.children.values()):  # in YAML's {...}, a comma makes the rest a name
            return f"unknown node (not shown, as it may be part of a key); expected one of {', '.join(known)}"
        below = next((node for node in self.walk() if node is not self and node.is_named(name)), None)
        if below:
            return f"unknown node {quote(name)}; did you mean '{below.path.removeprefix(self.path).lstrip('/')}'?"
        if 0 < len(known) <= _MOST_NAMES_LISTED:
            return f"unknown node {quote(name)}; expected one of {', '.join(known)}"
        return f"unknown node {quote(name)}"

    def find(self, path: str) -> Node:
        """The node at a path without keys, such as "discovery/interfaces", below this one."""
        node = self
        for name in filter(None, path.split("/")):
            node = node.child(name)
        return node

    @property
    def placeholder(self) -> str:
        """What is shown in place of this secret leaf's value."""
        return _HEX_PLACEHOLDER if "ietf-yang-types:hex-string" in self.type.typedefs else PLACEHOLDER

    def parse(self, raw: object) -> Any:
        """One canonical value of this leaf or leaf-list. The DataError otherwise raised has no path yet."""
        try:
            return self.type.parse(raw)
        except ValueError as error:
            if raw is None or raw == {}:
                raise DataError("has no value; to remove a leaf, delete it or leave it out") from None
            shown = "" if self.secret or isinstance(raw, dict | list) else f" {quote(raw)}"
            raise DataError(f"invalid value{shown}: {error}") from None

    def encode(self, value: Any) -> Any:
        """The RFC 7951 form of this leaf or whole leaf-list, with the placeholder for a secret."""
        if self.secret:
            return self.placeholder
        return self.type.encode(value) if self.kind is NodeKind.LEAF else [self.type.encode(item) for item in value]


class Schema:
    """The modules that lsrd implements, with their identities, their types and their nodes.

    `root` is the tree of the IETF's modules and ours. The OpenConfig view shows some of the same data again, so it is a
    tree of its own: it makes no name ambiguous, and neither `root` nor a wildcard there includes it.
    """

    def __init__(self, spec: SchemaSpec, content_id: str) -> None:
        self.content_id = content_id
        self.modules: dict[str, Module] = {module.name: module for module in spec.modules}
        self.prefixes = {module.name: module.prefix for module in spec.modules}
        self.identities = spec.identities  # "module:name" -> all that it is derived from
        self.types = [make_type(type_spec, self.prefixes) for type_spec in spec.types]
        self.root = self._tree([node for node in spec.nodes if node.module != OPENCONFIG_INTERFACES])
        self.openconfig_root = self._tree([node for node in spec.nodes if node.module == OPENCONFIG_INTERFACES])
        self.roots = (self.root, self.openconfig_root)

    def _tree(self, nodes: list[NodeSpec]) -> Node:
        return Node(self, NodeSpec("root", "", "", nodes, config=True), None)

    def find(self, path: str) -> Node:
        """The node at a path without keys, such as "/routing/mpls"."""
        return self.root.find(path)
