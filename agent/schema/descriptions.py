"""Collects what the YANG modules say in words about each node.

Like the compiler, it runs as a process of its own: `python -m agent.schema.descriptions DIRECTORY...`.
"""

import re
import sys
from collections.abc import Iterator
from pathlib import Path

import msgspec

from agent.schema.compiler import Statement, argument_of, load_modules, type_chain
from agent.schema.spec import Description


def collect(directories: list[Path]) -> dict[str, Description]:
    """The descriptions by the path that each node has in the schema, those of unsupported nodes included."""
    modules = load_modules(directories)
    deviations = {each.i_target_node: _text(each) for module in modules for each in module.search("deviation")}
    found = {
        path: _describe(node, deviation)
        for module in modules
        if module.keyword == "module"
        for path, node, deviation in _walk(module, "", "", deviations)
    }
    return {path: description for path, description in found.items() if description != Description()}


def _walk(
    parent: Statement, path: str, module: str, deviations: dict[Statement, str], of_case: str = ""
) -> Iterator[tuple[str, Statement, str]]:
    """The path, statement and deviation of each node below one. A choice or case passes its deviation on."""
    for node in (*getattr(parent, "i_children", ()), *getattr(parent, "i_not_supported", ())):
        deviation = deviations.get(node, of_case)
        if node.keyword in ("choice", "case"):
            yield from _walk(node, path, module, deviations, deviation)
            continue
        own_module, name = node.i_module.i_modulename, node.arg or node.keyword
        own_path = f"{path}/{name}" if own_module == module else f"{path}/{own_module}:{name}"
        yield own_path, node, deviation
        yield from _walk(node, own_path, own_module, deviations)


def _describe(node: Statement, deviation: str) -> Description:
    """A leaf without a description or units of its own takes those of the nearest typedef that has them."""
    types = type_chain(node.search_one("type")) if node.keyword in ("leaf", "leaf-list") else []
    holders = [node, *(each.i_typedef for each in types[:-1])]
    values = [value for each in reversed(types) for value in (*each.search("enum"), *each.search("bit"))]
    return Description(
        text=_text(node) or next(filter(None, map(_text, holders)), "").partition("\n")[0],
        units=next(filter(None, (argument_of(holder, "units") for holder in holders)), ""),
        presence=_text(node, "presence"),
        deviation=deviation,
        values={value.arg: _text(value) for value in values if _text(value)},
    )


def _text(statement: Statement, keyword: str = "description") -> str:
    """A description, with each paragraph on one line."""
    paragraphs = re.split(r"\n\s*\n", argument_of(statement, keyword).strip())
    return "\n".join(" ".join(paragraph.split()) for paragraph in paragraphs)


if __name__ == "__main__":
    sys.stdout.buffer.write(msgspec.msgpack.encode(collect([Path(name) for name in sys.argv[1:]])))
