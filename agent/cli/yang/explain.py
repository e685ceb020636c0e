"""`lsrd explain`: what the schema says about one node."""

import json
import shutil
import textwrap
from decimal import Decimal
from typing import Annotated, Any

import typer

from agent.cli.options import Json
from agent.cli.output import print_fields, print_notes, print_table
from agent.cli.yang.lookup import children_of, complete_path, find_node, short_name, short_path
from agent.schema.loader import load_descriptions
from agent.schema.nodes import Node, NodeKind
from agent.schema.spec import Description, TypeSpec

Row = dict[str, Any]

_ROLES = {
    NodeKind.INPUT: "input",
    NodeKind.OUTPUT: "output",
    NodeKind.NOTIFICATION: "event",
    NodeKind.RPC: "operation",
    NodeKind.ACTION: "operation",
}
_ANY_LENGTH = [(0, 2**64 - 1)]
_MAX_VALUES_SHOWN = 40  # iana-if-type alone has 300
_MAX_WIDTH = 100


def explain(
    path: Annotated[
        str, typer.Argument(metavar="[PATH]", autocompletion=complete_path, help="Keys and modules may be left out.")
    ] = "/",
    as_json: Json = False,
) -> None:
    """Show the type, default, description and children of a node. It needs no router.

    The node may be configuration, state, an RPC, an action or a notification.
    """
    view = describe(find_node(path), load_descriptions())
    if as_json:
        print(json.dumps(view, indent=2))
    else:
        print_view(view)


def describe(node: Node, descriptions: dict[str, Description]) -> Row:
    """All that is known of a node, in the form that --json prints."""

    def words(of: Node) -> Description:
        return descriptions.get(of.path, Description())

    own, spec = words(node), node.spec
    described_ancestor = next((each for each in reversed(node.lineage[:-1]) if words(each).text), None)
    return {
        "path": short_path(node, keys=True),
        "module": node.module or None,
        **_summary(node, own),
        "keys": [key.name for key in node.keys],
        "presence": own.presence or None,
        "secret": node.secret,
        "volatile": node.volatile,
        "values": {name: own.values.get(name) for name in _value_names(node.type.spec)} if node.is_leaf else {},
        "refers-to": spec.leafref.text if spec.leafref else None,
        "when": [condition.text for condition in node.whens],
        "must": [" ".join(condition.message.split()) or condition.text for condition in spec.musts],
        "excludes": sorted(member.rpartition(":")[2] for member in node.excludes),
        "deviation": own.deviation or None,
        "part-of": described_ancestor
        and {"name": described_ancestor.name, "description": words(described_ancestor).text},
        "children": [{"name": name, **_summary(child, words(child))} for name, child in _listed_children(node)],
        "not-supported": [child.name for child in node.removed if not child.spec.obsolete],
    }


def _summary(node: Node, description: Description) -> Row:
    """What is shown of a node and of each of its children."""
    return {
        "kind": node.kind,
        "role": _role(node),
        "type": _type_text(node.type.spec) if node.is_leaf else None,
        "units": description.units or None,
        "default": None if node.default is None else node.encode(node.default),
        "mandatory": node.mandatory or node.is_key or node.spec.min_elements > 0,
        "description": description.text or None,
    }


def _role(node: Node) -> str:
    nearest = next((_ROLES[each.kind] for each in reversed(node.lineage) if each.kind in _ROLES), None)
    return nearest or ("config" if node.config else "state")


def _listed_children(node: Node) -> list[tuple[str, Node]]:
    """Each child with its name. For an RPC or action, the children of its input and output."""
    if node.kind in (NodeKind.RPC, NodeKind.ACTION):
        return [(f"{part.name}/{name}", child) for part in children_of(node) for name, child in _listed_children(part)]
    return [(short_name(child), child) for child in children_of(node)]


def _type_text(spec: TypeSpec) -> str:
    """A type with its range or length, such as "uint16 15..3600". A typedef's name stands for a string's patterns."""
    name = spec.typedefs[0].partition(":")[2] if spec.typedefs else spec.base
    if spec.base == "union":
        return " | ".join(dict.fromkeys(map(_type_text, spec.members)))
    if spec.base in ("string", "binary"):
        return name if spec.lengths in ([], _ANY_LENGTH) else f"{name} length {_intervals_text(spec.lengths)}"
    if not spec.ranges:
        return spec.base
    bits = int("".join(filter(str.isdigit, spec.base)))
    whole = [(0, 2**bits - 1)] if spec.base.startswith("u") else [(-(2 ** (bits - 1)), 2 ** (bits - 1) - 1)]
    limits = spec.base if spec.ranges == whole else f"{spec.base} {_intervals_text(spec.ranges, spec.fraction_digits)}"
    return f"{name} ({limits})" if spec.typedefs else limits


def _intervals_text(intervals: list[tuple[int, int]], fraction_digits: int = 0) -> str:
    def bound(number: int) -> str:
        return f"{Decimal(number).scaleb(-fraction_digits):f}"

    return ", ".join(bound(low) if low == high else f"{bound(low)}..{bound(high)}" for low, high in intervals)


def _value_names(spec: TypeSpec) -> list[str]:
    """The enums, bits and identities of a type, and of the members of a union."""
    return [*spec.names, *(name for member in spec.members for name in _value_names(member))]


def _default_text(default: object) -> str | None:
    """A default as it is written in a configuration: true, and not yes."""
    return default if default is None or isinstance(default, str) else json.dumps(default)


def _wrap(paragraphs: str) -> list[str]:
    width = min(shutil.get_terminal_size().columns, _MAX_WIDTH) - 2
    lines = (textwrap.wrap(paragraph, max(width, 20), break_on_hyphens=False) for paragraph in paragraphs.split("\n"))
    return [line for paragraph in lines for line in paragraph]


def print_view(view: Row) -> None:
    print_fields(view["path"], _fields(view))
    if view["description"]:
        print_notes("Description", _wrap(view["description"]))
    elif part_of := view["part-of"]:
        print_notes(f"Description of {part_of['name']}, which holds it", _wrap(part_of["description"]))
    print_notes("In lsrd", _wrap(view["deviation"] or ""))
    values = [f"{name}: {meaning}" if meaning else name for name, meaning in view["values"].items()]
    if len(values) > _MAX_VALUES_SHOWN:
        values[_MAX_VALUES_SHOWN:] = [f"and {len(values) - _MAX_VALUES_SHOWN} more, which --json lists"]
    print_notes("Values", values)
    if view["children"]:
        print()
        print_table(["NAME", "KIND", "ROLE", "DEFAULT", "TYPE"], list(map(_child_row, view["children"])), "")
    print_notes("Not supported", _wrap(", ".join(view["not-supported"])))


def _fields(view: Row) -> Row:
    return {
        "kind": f"{view['kind']} ({view['role']})" if view["module"] else view["kind"],
        "module": view["module"],
        "type": view["type"],
        "units": view["units"],
        "default": _default_text(view["default"]),
        "mandatory": view["mandatory"] or None,
        "keys": view["keys"] or None,
        "presence": view["presence"],
        "refers to": view["refers-to"],
        "only when": "; ".join(view["when"]) or None,
        "must": "; ".join(view["must"]) or None,
        "excludes": view["excludes"] or None,
        "secret": "reading it gives a placeholder" if view["secret"] else None,
        "telemetry": "a change does not trigger ON_CHANGE; use SAMPLE" if view["volatile"] else None,
    }


def _child_row(child: Row) -> list[object]:
    kind = f"{child['type']}, in {child['units']}" if child["units"] else child["type"]
    return [child["name"], child["kind"], child["role"], _default_text(child["default"]), kind]
