"""Writes the YANG modules in a form that goyang, the parser of gnmic and Telegraf, reads correctly too.

A module is copied as it is unless goyang would get it wrong. Those few are rewritten to define the same schema.
"""

import io
import json
from collections.abc import Iterator
from pathlib import Path
from types import SimpleNamespace

from pyang import context, repository, statements, yang_parser
from pyang.translators.yang import emit_yang

from agent.cli.errors import CommandError
from agent.models.system.yang_library import library_document
from agent.schema.compiler import Statement
from agent.schema.loader import load_schema, module_directories

LIBRARY_FILE = "yang-library.json"

_TOP_LEVEL_NODES = ("container", "list", "leaf", "leaf-list", "choice", "uses", "augment", "rpc", "notification")
_INTERIOR_NODES = ("container", "list", "choice", "case", "rpc", "action", "input", "output", "notification")


def write_modules(directory: Path) -> int:
    """Write each module and submodule of the schema, and the library that lists them. Returns how many there are."""
    sources = module_directories()
    if directory.resolve() in [source.resolve() for source in sources]:
        raise CommandError(f"lsrd reads its own modules from {directory}: choose another directory")
    schema = load_schema()
    files = {file.stem.partition("@")[0]: file for source in reversed(sources) for file in source.glob("*.yang")}
    texts = {
        name: adapt_to_goyang(files[name].read_text(encoding="utf-8"), module.implemented)
        for module in schema.modules.values()
        for name in (module.name, *(submodule for submodule, _ in module.submodules))
    }
    directory.mkdir(parents=True, exist_ok=True)
    for name, text in texts.items():
        (directory / f"{name}.yang").write_text(text, encoding="utf-8")
    (directory / LIBRARY_FILE).write_text(json.dumps(library_document(schema), indent=2) + "\n")
    return len(texts)


def adapt_to_goyang(text: str, implemented: bool) -> str:
    """The text of a module, unchanged if goyang reads it correctly; otherwise rewritten, with a comment on top."""
    pyang = context.Context(repository.FileRepository(use_env=False))
    pyang.keep_comments = True
    pyang.opts = SimpleNamespace(yang_canonical=False, yang_remove_unused_imports=False, yang_line_length=None)
    module = yang_parser.YangParser().parse(pyang, "module", text)
    if implemented:
        changed, change = _move_augments_out_of_uses(module), "each augment inside a uses is moved to the top level"
    else:
        changed, change = _remove_nodes(module), "its data nodes are left out, since lsrd only imports it"
    if not changed:
        return text
    output = io.StringIO()
    emit_yang(pyang, module, output)
    return f"// Rewritten for goyang by lsrd yang export: {change}.\n{output.getvalue()}"


def _remove_nodes(module: Statement) -> bool:
    """Leave only the definitions. goyang takes every module for implemented, and would offer its paths."""
    count = len(module.substmts)
    module.substmts = [statement for statement in module.substmts if statement.keyword not in _TOP_LEVEL_NODES]
    return len(module.substmts) < count


def _move_augments_out_of_uses(module: Statement) -> bool:
    """goyang ignores an augment inside a uses, and fails on a second one with "augment: already set"."""
    found = list(_augments_in_uses(module, ""))
    for uses, augment, target in found:
        uses.substmts.remove(augment)
        moved = statements.new_statement(module, module, augment.pos, "augment", target)
        moved.substmts = augment.substmts
        module.substmts.append(moved)
    return bool(found)


def _augments_in_uses(parent: Statement, path: str) -> Iterator[tuple[Statement, Statement, str]]:
    """Each such augment below a statement, with its uses and its absolute target. One in a grouping has none."""
    for child in parent.substmts:
        if child.keyword == "uses":
            for augment in child.search("augment"):
                yield child, augment, f"{path}/{augment.arg}"
                yield from _augments_in_uses(augment, f"{path}/{augment.arg}")
        elif child.keyword == "augment":
            yield from _augments_in_uses(child, child.arg)
        elif child.keyword in _INTERIOR_NODES:
            implicit_case = f"/{child.arg}" if parent.keyword == "choice" and child.keyword != "case" else ""
            yield from _augments_in_uses(child, f"{path}{implicit_case}/{child.arg or child.keyword}")
