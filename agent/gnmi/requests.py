"""The parts that gNMI requests share: paths, values, encodings, models and extensions."""

import functools
import json
from collections.abc import Iterable, Sequence
from decimal import Decimal
from typing import Any

from agent.datastore.codec import parse_json
from agent.datastore.paths import Path
from agent.errors import DataError, Kind, nearest, quote
from agent.gnmi import limits
from agent.gnmi.addresses import Address, address
from agent.gnmi.stubs import gnmi_ext_pb2, gnmi_pb2
from agent.schema.nodes import OPENCONFIG_INTERFACES, Node, NodeKind, Schema
from agent.telemetry.encoding import Encoding
from agent.telemetry.query import Query, Scope

_MOST_DECIMALS = 18  # of a decimal64


def queries(
    schema: Schema, prefix: gnmi_pb2.Path, paths: Sequence[gnmi_pb2.Path], scope: Scope, encoding: Encoding
) -> list[list[Query]]:
    """For each path of a Get or a Subscribe, a query for each schema node that it matches."""
    limits.at_most(len(paths), limits.PATHS_PER_READ, "paths in one request")
    limits.at_most(len(prefix.target), limits.NAME_CHARACTERS, "characters in the target")
    found: list[list[Query]] = []
    try:
        addresses = [address(schema, prefix, path) for path in paths]
        limits.at_most(sum(each.is_wild for each in addresses), limits.WILDCARD_PATHS, "paths with wildcards for names")
        if _modules_with_nodes(schema) - scope.hidden_modules == {OPENCONFIG_INTERFACES}:  # by use_models
            addresses = [each._replace(module=each.module or OPENCONFIG_INTERFACES) for each in addresses]
        for each in addresses:
            found.append([_query(each, path, prefix, scope, encoding) for path in each.matches()])
            limits.at_most(sum(map(len, found)), limits.NODES_PER_READ, "schema nodes matched by one request")
    except DataError as error:
        if error.kind is Kind.NOT_FOUND:  # which in a read means that there is no data
            error.kind = Kind.UNIMPLEMENTED
        raise
    return found


def _query(asked: Address, path: Path, prefix: gnmi_pb2.Path, scope: Scope, form: Encoding) -> Query:
    """The query for one node that an address matches, to be answered in the client's spelling."""
    if any(step.node.kind in (NodeKind.RPC, NodeKind.ACTION) for step in path):
        raise DataError("is an operation, not data: invoke it with a Set or with lsrd.Operations/Invoke", path)
    names = [step.node.member for step in path]
    prefix_steps = 0
    for index, ((name, _), step) in enumerate(zip(asked.elements, path, strict=False)):
        if name == "...":
            break
        if name != "*":
            names[index] = name
            # As much of the client's prefix is repeated as has no wildcard and leaves something for the paths.
            if index == prefix_steps < min(len(prefix.elem), len(path) - 1) and None not in step.key:
                prefix_steps += 1
    if asked.ends_above_module(path):
        scope = scope._replace(module=asked.module)
    # Telegraf takes a module on the first element for the origin, and would not match a second one.
    origin = "" if names and ":" in names[0] else asked.origin
    return Query(asked.schema, path, tuple(names), scope, form, origin, prefix.target, prefix_steps)


def encoding_of(number: int) -> Encoding:
    try:
        return Encoding(number)
    except ValueError:
        raise DataError("the encodings are JSON, JSON_IETF and PROTO", kind=Kind.UNIMPLEMENTED) from None


def hidden_modules(schema: Schema, models: Sequence[gnmi_pb2.ModelData]) -> frozenset[str]:
    """What `use_models` leaves out. Modules that only supply types and identities are never hidden."""
    for model in models:
        module = schema.modules.get(model.name)
        if module is None:
            guess = nearest(model.name, schema.modules)
            reason = f"unknown model {quote(model.name)}" + (f"; did you mean '{guess}'?" if guess else "")
            raise DataError(reason, kind=Kind.UNIMPLEMENTED)
        if model.version not in ("", module.revision, module.semantic_version):
            reason = f"the version of {module.name} is {module.revision}, not {quote(model.version)}"
            raise DataError(reason, kind=Kind.UNIMPLEMENTED)
    return _modules_with_nodes(schema) - {model.name for model in models} if models else frozenset()


@functools.cache
def _modules_with_nodes(schema: Schema) -> frozenset[str]:
    tops = (top for root in schema.roots for top in (*root.children.values(), *root.operations.values()))
    return frozenset(node.module for top in tops for node in top.walk())


def extensions(given: Iterable[gnmi_ext_pb2.Extension], rpc: str, *allowed: str) -> dict[str, Any]:
    """The extensions by name. One that would have no effect is refused rather than ignored."""
    found: dict[str, Any] = {}
    for extension in given:
        name = extension.WhichOneof("ext")
        if name in (None, "registered_ext", "config_subscription"):
            raise DataError(f"the extension {name or 'given'} is not supported", kind=Kind.UNIMPLEMENTED)
        if name not in allowed:
            raise DataError(f"the extension {name} does not apply to {rpc}")
        if name in found:
            raise DataError(f"the extension {name} is given twice")
        found[name] = getattr(extension, name)
    return found


def value_of(typed: gnmi_pb2.TypedValue, node: Node) -> object:
    """What a TypedValue holds, in the form that JSON would give it. The schema decides what it means."""
    match kind := typed.WhichOneof("value"):
        case "json_val" | "json_ietf_val" | "proto_bytes":  # pygnmi puts JSON in proto_bytes too
            return json_value(getattr(typed, kind), node)
        case "string_val" | "ascii_val" if not node.is_leaf:
            return json_value(getattr(typed, kind).encode(), node)
        case "leaflist_val":
            return [value_of(item, node) for item in typed.leaflist_val.element]
        case "decimal_val" if typed.decimal_val.precision <= _MOST_DECIMALS:
            return Decimal(typed.decimal_val.digits).scaleb(-typed.decimal_val.precision)
        case "decimal_val":
            raise DataError(f"a decimal has at most {_MOST_DECIMALS} digits after the point")
        case "any_val":
            raise DataError("any_val is not supported: give JSON or a typed scalar", kind=Kind.UNIMPLEMENTED)
        case None:
            raise DataError("the update has no value in the field 'val'")
    return getattr(typed, kind)


def json_value(text: bytes, node: Node) -> object:
    """Parse the JSON given for a node. For a leaf, text that is not JSON is a string."""
    try:
        return parse_json(text)
    except json.JSONDecodeError as error:
        if node.is_leaf:  # pygnmi sends strings without their quotes
            return text.decode()
        raise DataError(f"the value is not JSON: {error.msg} at line {error.lineno}, column {error.colno}") from None
