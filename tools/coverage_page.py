"""Write docs/coverage.md from the schema and the deviations: `python -m tools.coverage_page`."""

import re
from collections import Counter
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from pyang import context, repository, yang_parser

from agent.schema.loader import load_schema, module_directories
from agent.schema.nodes import Node, NodeKind

PAGE = Path(__file__).resolve().parent.parent / "docs" / "coverage.md"
COLUMNS = ("Configuration", "State", "RPCs and actions", "Notifications")

INTRODUCTION = """\
# Coverage of the YANG modules

`python -m tools.coverage_page` writes this page from the schema and `yang/*-deviations.yang`.

A node that a Set accepts takes effect, and a node that lsrd does not support is refused with `UNIMPLEMENTED`. The test
suite fails if a supported configuration leaf is set by no test, or a supported state leaf is read by none. A router
serves its list of modules, features and deviations at `/ietf-yang-library:yang-library`.

## Leaves

Each cell has the supported leaves, then all the leaves, that a module defines. Obsolete nodes are not counted.
Values of a supported leaf can still be refused, such as a crypto algorithm other than MD5 or a target FEC of a protocol
that lsrd lacks; the page for each feature says which.
"""


def _leaves(node: Node, column: str | None = None) -> Iterator[tuple[Node, str]]:
    if node.kind in (NodeKind.RPC, NodeKind.ACTION, NodeKind.NOTIFICATION):
        column = COLUMNS[3 if node.kind is NodeKind.NOTIFICATION else 2]
    if node.is_leaf and not node.spec.obsolete:
        yield node, column or COLUMNS[0 if node.config else 1]
    for child in (*node.children.values(), *node.operations.values(), *node.removed):
        yield from _leaves(child, column)


def _table(header: tuple[str, ...], rows: list[tuple[str, ...]]) -> str:
    return "".join(f"| {' | '.join(row)} |\n" for row in (header, ("---",) * len(header), *rows))


def _change(deviate: Any) -> str:
    if deviate.arg == "not-supported":
        return "not supported"
    verb = {"add": "has", "delete": "has no", "replace": "has"}[deviate.arg]
    return f"{verb} " + ", ".join(f"`{statement.keyword} {statement.arg}`" for statement in deviate.substmts)


def _deviations(name: str) -> list[tuple[str, ...]]:
    file = module_directories()[0] / f"{name}.yang"
    parser_context = context.Context(repository.FileRepository(use_env=False))
    module = yang_parser.YangParser().parse(parser_context, file.name, file.read_text(encoding="utf-8"))
    return sorted(
        (
            f"`{re.sub(r'[^/]*:', '', deviation.arg)}`",
            "; ".join(map(_change, deviation.search("deviate"))),
            " ".join(deviation.search_one("description").arg.split()),
        )
        for deviation in module.search("deviation")
    )


def page() -> str:
    schema = load_schema()
    leaves = [leaf for root in schema.roots for leaf in _leaves(root)]
    total = Counter((leaf.module, column) for leaf, column in leaves)
    supported = Counter((leaf.module, column) for leaf, column in leaves if leaf.spec.supported)
    modules = [module for module in schema.modules.values() if any(total[module.name, column] for column in COLUMNS)]

    def cell(key: tuple[str, str]) -> str:
        return f"{supported[key]} of {total[key]}" if total[key] else ""

    counts = [(module.name, module.revision, *(cell((module.name, name)) for name in COLUMNS)) for module in modules]
    features: list[tuple[str, ...]] = [(each.name, ", ".join(each.features)) for each in modules if each.features]
    return "\n".join(
        [
            INTRODUCTION,
            _table(("Module", "Revision", *COLUMNS), counts),
            "## Features\n",
            _table(("Module", "Supported features"), features),
            "## Deviations\n\nThese are schema paths, so they name choices and cases too.\n",
            _table(("Node", "Change", "Why"), _deviations("lsrd-deviations")),
            "## Deviations of the OpenConfig view\n",
            _table(("Node", "Change", "Why"), _deviations("lsrd-openconfig-deviations")),
        ]
    )


if __name__ == "__main__":
    PAGE.write_text(page(), encoding="utf-8")
