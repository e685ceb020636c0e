"""Write docs/schema.md, the schema as a tree with its descriptions: `python -m tools.schema_page`."""

import json
import re
from collections.abc import Iterator
from pathlib import Path

from agent.cli.yang.explain import describe
from agent.cli.yang.lookup import children_of, short_name, short_path
from agent.schema.loader import load_descriptions, load_schema, module_directories
from agent.schema.nodes import Node, NodeKind

PAGE = Path(__file__).resolve().parent.parent / "docs" / "schema.md"

# A node is shown in the section whose path is nearest above it. The last section takes all other data.
SECTIONS = {
    "LDP": "/routing/control-plane-protocols/control-plane-protocol/mpls-ldp",
    "MPLS": "/routing/mpls",
    "Pseudowires": "/pseudowires",
    "Routing": "/routing",
    "System": "/system",
}
_MAX_VALUES_SHOWN = 20
_MIN_LINES_SHARED = 6  # a shorter subtree is easier to read again than to look up

INTRODUCTION = """\
# Schema tree

This page lists every node that lsrd supports. `make docs` writes it from the YANG modules, and
[`lsrd explain PATH`](cli.md#explain) shows the same for one node. [Coverage](coverage.md) lists what is not supported.

A list is shown with its keys, as in `peer[lsr-id][label-space-id]`. A node that is marked as state is read-only, and so
is everything below it. Descriptions that belong to the IETF's own text are shown only by `lsrd explain`.
"""


def _without_module(value: str) -> str:
    """A value without its quotes, and an identity without its module."""
    return value.strip('"').rpartition(":")[2]


class _Tree:
    """Renders nodes as nested Markdown lists. A large subtree is shown once, and referred to where it recurs."""

    def __init__(self, section_roots: list[Node]) -> None:
        self._section_roots = section_roots
        self._descriptions = load_descriptions()
        self._first_with: dict[tuple[str, ...], Node] = {}  # by the lines below the node
        # The IETF modules that come with pyang are not ours to copy.
        files = sorted(module_directories()[0].glob("*.yang"))
        self._own_text = " ".join(word for file in files for word in file.read_text(encoding="utf-8").split())

    def lines(self, node: Node, *, shorten: bool = True) -> Iterator[str]:
        yield from self._lines_of(node)
        children = [child for child in children_of(node) if child not in self._section_roots]
        if shorten:
            whole = tuple(line for child in children for line in self.lines(child, shorten=False))
            first = self._first_with.setdefault(whole, node)
            if first is not node and len(whole) >= _MIN_LINES_SHARED:
                yield f"  - The same nodes as in `{short_path(first)}`"
                return
        yield from (f"  {line}" for child in children for line in self.lines(child, shorten=shorten))

    def _lines_of(self, node: Node) -> Iterator[str]:
        """The node's own line, and one for each of its values that has a description."""
        view = describe(node, self._descriptions)
        values = {_without_module(name): self._own(text) for name, text in view["values"].items()}
        type_text = view["type"]
        if 0 < len(values) <= _MAX_VALUES_SHOWN and not any(values.values()):
            type_text = re.sub("enumeration|^identityref$", " | ".join(values), type_text)
        default = view["default"]
        facts = [
            "state" if view["role"] == "state" and node.parent and node.parent.config else None,
            node.kind if node.kind in (NodeKind.LEAF_LIST, NodeKind.ACTION) else None,
            "presence container" if node.presence else None,
            type_text,
            view["units"],
            "mandatory" if node.mandatory and view["role"] in ("config", "input") and not node.is_key else None,
            None if default is None else f"default {_without_module(json.dumps(default))}",
        ]
        name = short_name(node) + "".join(f"[{key.name}]" for key in node.keys)
        summary, text = ", ".join(filter(None, facts)), self._own(view["description"])
        yield f"- `{name}`" + (f" ({summary})" if summary else "") + (f": {text}" if text else "")
        if any(values.values()):
            yield from (f"  - *{value}*" + (f": {text}" if text else "") for value, text in values.items())

    def _own(self, description: str | None) -> str:
        """A description on one line if it comes from yang/, and otherwise nothing."""
        text = " ".join((description or "").split())
        return re.sub(r"([*<])", r"\\\1", text) if f'"{text}' in self._own_text else ""


def page() -> str:
    schema = load_schema()
    roots = {title: schema.find(path) for title, path in SECTIONS.items()}
    tree = _Tree(list(roots.values()))
    rest = [node for node in children_of(schema.root) if node not in roots.values()]
    sections = {title: [root] for title, root in roots.items()} | {
        "Other data": [node for node in rest if node.kind not in (NodeKind.RPC, NodeKind.NOTIFICATION)],
        "RPCs": [node for node in rest if node.kind is NodeKind.RPC],
        "Notifications": [node for node in rest if node.kind is NodeKind.NOTIFICATION],
    }
    parts = [INTRODUCTION]
    for title, nodes in sections.items():
        parts.append(f"## {title}\n")
        if title in roots:
            parts.append(f"The path is `{short_path(roots[title], keys=True)}`.\n")
        parts.append("".join(f"{line}\n" for node in nodes for line in tree.lines(node)))
    return "\n".join(parts)


if __name__ == "__main__":
    PAGE.write_text(page(), encoding="utf-8")
