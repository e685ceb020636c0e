"""Compiles YANG modules into a SchemaSpec, with pyang.

It runs as a process of its own (`python -m agent.schema.compiler DIRECTORY...`), so that the agent never holds
pyang's memory. The modules of the first directory are implemented; the others supply imports.
"""

import os
import re
import sys
from collections import defaultdict
from pathlib import Path
from typing import Any

import msgspec
from elementpath.regex import translate_pattern
from pyang import context, error, repository, util, xpath_parser

from agent.schema.spec import ExpressionSpec, Module, NodeSpec, SchemaSpec, TypeSpec

Statement = Any

# The modules that come with pyang and that lsrd implements.
BUNDLED = (
    "iana-if-type",
    "ietf-datastores",
    "ietf-interfaces",
    "ietf-ip",
    "ietf-ipv4-unicast-routing",
    "ietf-ipv6-unicast-routing",
    "ietf-key-chain",
    "ietf-routing",
    "ietf-routing-types",  # only an implemented module's identities, here the reserved labels, are valid values
    "ietf-yang-library",
)
EXTENSIONS = "lsrd-extensions"
_VOLATILE_TYPES = re.compile(
    r"ietf-[a-z-]+:((zero-based-)?counter(32|64)|timeticks(64)?)|openconfig-yang-types:counter64"
)
# These are parsed as addresses, which is stricter and faster than their patterns.
_ADDRESS_TYPES = re.compile(r"ietf-inet-types:ipv[46]-(address|address-no-zone|prefix)")


class CompileError(Exception):
    """A module is invalid, or uses what lsrd cannot evaluate."""


def argument_of(statement: Statement, keyword: str | tuple[str, str], default: str = "") -> str:
    """The argument of a substatement, such as the "true" of `mandatory true`."""
    found = statement.search_one(keyword)
    return default if found is None else str(found.arg)


def _qualified(statement: Statement) -> str:
    return f"{statement.i_module.i_modulename}:{statement.arg}"


def _resolve_prefix(name: str, statement: Statement) -> str:
    """Turn "prefix:name" or "name", as written in a statement, into "module:name"."""
    prefix, _, local = name.rpartition(":")
    module = statement.i_orig_module
    if prefix and prefix != module.i_prefix:
        return f"{module.i_prefixes[prefix][0]}:{local}" if prefix in module.i_prefixes else name
    return f"{module.i_modulename}:{local}"


def _simplify_xpath(tree: Any, statement: Statement) -> Any:
    """Reduce pyang's parse tree of an XPath expression to three forms.

    They are ["path", "root" | "context" | "current", [[name, [predicate...]]...]], ["value", constant] and [operator or
    function, operand...].
    """

    def steps(parsed: list[Any]) -> list[Any]:
        result = []
        for _, axis, test, predicates in parsed:
            if axis == "child" and test[0] == "name":
                name = _resolve_prefix(f"{test[1]}:{test[2]}", statement) if test[1] else test[2]
            elif axis in ("parent", "self"):
                name = ".." if axis == "parent" else "."
            else:
                raise CompileError(f"{statement.pos}: this XPath step is not supported")
            result.append([name, [_simplify_xpath(predicate, statement) for predicate in predicates]])
        return result

    match tree:
        case ("absolute" | "relative" as start, parsed):
            return ["path", "root" if start == "absolute" else "context", steps(parsed)]
        case ("function_call", "current", _):
            return ["path", "current", []]
        case [("function_call", "current", _), *parsed] if isinstance(tree, list):
            return ["path", "current", steps(parsed)]
        case ("path_expr", inner):
            return _simplify_xpath(inner, statement)
        case ("literal", text):
            text = text[1:-1]
            return ["value", _resolve_prefix(text, statement) if ":" in text else text]
        case ("number", text):
            return ["value", float(text)]
        case ("function_call", "derived-from" | "derived-from-or-self" as name, [nodes, ("path_expr", (_, text))]):
            return [name, _simplify_xpath(nodes, statement), ["value", _resolve_prefix(text[1:-1], statement)]]
        case ("function_call", name, arguments):
            return [name, *(_simplify_xpath(argument, statement) for argument in arguments)]
        case ("bool" | "comp" | "arith", operator, left, right):
            return [operator, _simplify_xpath(left, statement), _simplify_xpath(right, statement)]
    raise CompileError(f"{statement.pos}: this XPath expression is not supported")


def _expression(statement: Statement, on_parent: bool = False) -> ExpressionSpec:
    """Compile a `must`, a `when` or the `path` of a leafref."""
    tree = _simplify_xpath(xpath_parser.parse(statement.arg), statement)
    return ExpressionSpec(" ".join(statement.arg.split()), tree, on_parent, argument_of(statement, "error-message"))


def type_chain(statement: Statement) -> list[Statement]:
    """A type statement, then those of the typedefs that it goes through."""
    chain = [statement]
    while chain[-1].i_typedef is not None:
        chain.append(chain[-1].i_typedef.search_one("type"))
    return chain


def _intervals(spec: Any, attribute: str) -> list[tuple[int, int]]:
    """The narrowest `ranges` or `lengths` of a type."""
    while not hasattr(spec, attribute) and spec.base is not None:
        spec = spec.base

    def bound(value: Any) -> int:
        if isinstance(value, str):
            value = getattr(spec, value)  # "min" or "max"
        return int(getattr(value, "value", value))

    intervals = getattr(spec, attribute, [("min", "max")])
    return [(bound(low), bound(low if high is None else high)) for low, high in intervals]


def implemented_modules(directories: list[Path]) -> list[str]:
    return [*BUNDLED, *(file.stem.partition("@")[0] for file in sorted(directories[0].glob("*.yang")))]


def load_modules(directories: list[Path]) -> list[Statement]:
    """The implemented modules and all that they import or include, validated and sorted by name."""
    search_path = os.pathsep.join(map(str, directories))
    loaded = context.Context(repository.FileRepository(search_path, use_env=False))
    for name in implemented_modules(directories):
        loaded.search_module(error.Position(name), name)
    loaded.validate()
    problems = [
        f"{position}: {error.err_to_str(tag, arguments)}"
        for position, tag, arguments in loaded.errors
        if error.is_error(error.err_level(tag))
    ]
    if problems:
        raise CompileError("\n".join(problems))
    return sorted(loaded.modules.values(), key=lambda module: module.arg)


class _Compiler:
    """Turns the modules of some directories, as pyang reads them, into specs."""

    def __init__(self, directories: list[Path]) -> None:
        self.implemented = set(implemented_modules(directories))
        self.sources = load_modules(directories)
        self.modules = [module for module in self.sources if module.keyword == "module"]
        self.identities = {
            _qualified(identity): sorted(self._ancestors(identity))
            for module in self.modules
            for identity in module.i_identities.values()
        }
        self.types: dict[bytes, tuple[int, TypeSpec]] = {}
        self.features: set[str] = set()
        self.marks = {
            (mark.keyword[1], mark.arg)
            for module in self.modules
            for mark in module.substmts
            if mark.keyword in ((EXTENSIONS, "volatile-leaf"), (EXTENSIONS, "secret-leaf"))
        }
        self.final_values = dict(
            mark.arg.split("=", 1)
            for module in self.modules
            for mark in module.search((EXTENSIONS, "final-value-leaf"))
        )

    def compile(self) -> SchemaSpec:
        implemented = [module for module in self.modules if module.arg in self.implemented]
        nodes = [node for module in implemented for node in self._children(module, NodeSpec("root", "", ""))]
        deviations = defaultdict(set)
        for source in self.sources:
            for deviation in source.search("deviation"):
                deviations[deviation.i_target_node.i_module.i_modulename].add(source.i_modulename)
        modules = [self._module(module, deviations[module.arg]) for module in self.modules]
        return SchemaSpec(modules, self.identities, [spec for _, spec in self.types.values()], nodes)

    def _module(self, module: Statement, deviations: set[str]) -> Module:
        return Module(
            name=module.arg,
            revision=util.get_latest_revision(module),
            namespace=argument_of(module, "namespace"),
            prefix=module.i_prefix,
            organization=" ".join(argument_of(module, "organization").split()),
            implemented=module.arg in self.implemented,
            features=tuple(name for name in module.i_features if f"{module.arg}:{name}" in self.features),
            deviations=tuple(sorted(deviations)),
            submodules=tuple(
                (source.arg, util.get_latest_revision(source))
                for source in self.sources
                if source is not module and source.i_modulename == module.arg
            ),
            semantic_version=argument_of(module, ("openconfig-extensions", "openconfig-version")),
        )

    def _ancestors(self, identity: Statement) -> set[str]:
        """All the identities that an identity is derived from."""
        bases = [base.i_identity for base in identity.search("base")]
        return {name for base in bases for name in (_qualified(base), *self._ancestors(base))}

    def _children(self, statement: Statement, parent: NodeSpec) -> list[NodeSpec]:
        """The specs of a statement's children, with those that a deviation removed."""
        children = [*getattr(statement, "i_children", ()), *getattr(statement, "i_not_supported", ())]
        return [self._node(child, parent) for child in children]

    def _has_mark(self, statement: Statement, mark: str) -> bool:
        """Whether lsrd-extensions marks a node as "secret" or "volatile", in place or by its name."""
        return statement.search_one((EXTENSIONS, mark)) is not None or (
            statement.keyword == "leaf"
            and (f"{mark}-leaf", f"{statement.i_orig_module.i_modulename}:{statement.arg}") in self.marks
        )

    def _final_value(self, leaf: Statement) -> str | None:
        if leaf.keyword != "leaf" or getattr(leaf, "i_config", None) is not False:
            return None
        mark = leaf.search_one((EXTENSIONS, "final-value"))
        return mark.arg if mark else self.final_values.get(f"{leaf.i_orig_module.i_modulename}:{leaf.arg}")

    def _node(self, statement: Statement, parent: NodeSpec) -> NodeSpec:
        obsolete = argument_of(statement, "status") == "obsolete"
        denied = statement.search_one(("ietf-netconf-acm", "default-deny-all")) is not None
        maximum = argument_of(statement, "max-elements", "unbounded")
        node = NodeSpec(
            kind=statement.keyword,
            name=statement.arg or statement.keyword,
            module=statement.i_module.i_modulename,
            config=getattr(statement, "i_config", None) is True,
            supported=parent.supported and not obsolete and not hasattr(statement, "i_this_not_supported"),
            presence=statement.search_one("presence") is not None,
            mandatory=argument_of(statement, "mandatory") == "true",
            secret=parent.secret or denied or self._has_mark(statement, "secret"),
            volatile=parent.volatile or self._has_mark(statement, "volatile"),
            final_value=self._final_value(statement),
            obsolete=obsolete,
            keys=[key.rpartition(":")[2] for key in argument_of(statement, "key").split()],
            min_elements=int(argument_of(statement, "min-elements", "0")),
            max_elements=None if maximum == "unbounded" else int(maximum),
            unique=[unique.arg.split() for unique in statement.search("unique")],
        )
        if node.supported:
            self._add_conditions(node, statement)
        if node.kind in ("leaf", "leaf-list"):
            self._add_type(node, statement)
        elif node.kind == "choice":
            node.defaults = argument_of(statement, "default").split()
        node.children = [] if obsolete else self._children(statement, node)
        return node

    def _add_conditions(self, node: NodeSpec, statement: Statement) -> None:
        """Give a node its `must` and `when` expressions, and note the features that guard it."""
        node.musts = [_expression(must) for must in statement.search("must")]
        for holder in filter(None, (statement, getattr(statement, "i_augment", None))):
            for when in holder.search("when"):
                inherited = holder is not statement or getattr(when, "i_origin", None) == "uses"
                node.whens.append(_expression(when, inherited or node.kind in ("choice", "case")))
            for feature in holder.search("if-feature"):
                self.features.update(_resolve_prefix(name, feature) for name in re.findall(r"[\w:.-]+", feature.arg))

    def _add_type(self, node: NodeSpec, leaf: Statement) -> None:
        """Give a leaf or leaf-list its type, its defaults and the path of its leafref."""
        chain = type_chain(leaf.search_one("type"))
        spec = self._type(chain[0], leaf)
        node.type = self.types.setdefault(msgspec.msgpack.encode(spec), (len(self.types), spec))[0]
        node.volatile = not node.config and (node.volatile or any(map(_VOLATILE_TYPES.fullmatch, spec.typedefs)))
        holders = [leaf, *(link.i_typedef for link in chain[:-1])]
        defaults: list[Statement] = next(filter(None, (holder.search("default") for holder in holders)), [])
        if not node.mandatory:
            names = [_resolve_prefix(default.arg, default) for default in defaults]
            node.defaults = [
                name if name in self.identities and spec.base in ("identityref", "union") else default.arg
                for name, default in zip(names, defaults, strict=True)
            ]
        optional = any(argument_of(link, "require-instance") == "false" for link in chain)
        if chain[-1].arg == "leafref" and node.config and node.supported and not optional:
            node.leafref = _expression(chain[-1].search_one("path"))

    def _type(self, statement: Statement, leaf: Statement) -> TypeSpec:
        """The spec of a type statement, with its typedefs and leafrefs resolved."""
        chain = type_chain(statement)
        builtin = chain[-1]
        spec = TypeSpec(builtin.arg, [_qualified(link.i_typedef) for link in chain[:-1]])
        if spec.base == "leafref":
            if getattr(leaf, "i_leafref_ptr", None) is None:
                return TypeSpec("string")  # pyang follows neither removed nodes nor the members of a union
            target = leaf.i_leafref_ptr[0]
            return self._type(target.search_one("type"), target)
        if spec.base == "union":
            spec.members = [self._type(member, leaf) for member in builtin.search("type")]
        elif spec.base == "identityref":
            bases = {_qualified(base.i_identity) for base in builtin.search("base")}
            spec.names = [name for name, ancestors in self.identities.items() if bases.issubset(ancestors)]
        elif spec.base in ("enumeration", "bits"):
            keyword = "enum" if spec.base == "enumeration" else "bit"
            spec.names = [item.arg for item in next(filter(None, (link.search(keyword) for link in chain)))]
        elif spec.base in ("string", "binary"):
            spec.lengths = _intervals(statement.i_type_spec, "lengths")
            spec.patterns = [
                (
                    pattern.arg,
                    translate_pattern(pattern.arg, back_references=False, lazy_quantifiers=False, anchors=False),
                    pattern.search_one("modifier") is not None,
                )
                for link, owner in zip(chain, ["", *spec.typedefs], strict=True)
                if not _ADDRESS_TYPES.fullmatch(owner)
                for pattern in link.search("pattern")
            ]
        elif spec.base == "decimal64" or re.fullmatch(r"u?int\d+", spec.base):
            spec.ranges = _intervals(statement.i_type_spec, "ranges")
            spec.fraction_digits = int(argument_of(builtin, "fraction-digits", "0"))
        return spec


if __name__ == "__main__":
    try:
        sys.stdout.buffer.write(msgspec.msgpack.encode(_Compiler([Path(name) for name in sys.argv[1:]]).compile()))
    except CompileError as failure:
        sys.exit(str(failure))
