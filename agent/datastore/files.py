"""Configuration files: JSON or YAML, in the encodings that editors write, with errors that name the line."""

import contextlib
import json
import pathlib
import re
from collections.abc import Iterator
from typing import Any

from agent.datastore.candidate import Candidate
from agent.datastore.codec import DuplicateMemberError, decode, key_of, parse_json
from agent.datastore.implicit import add_interfaces
from agent.datastore.paths import Path, resolve_one
from agent.datastore.tree import Tree
from agent.datastore.validate import validate
from agent.datastore.yaml_reader import SyntaxFault, read_yaml
from agent.errors import DataError
from agent.schema.loader import load_schema

MAX_FILE_BYTES = 64 * 1024 * 1024

_FRR_LINE = re.compile(  # searching for a literal is ten times as fast as for ^
    r"\n(frr (version|defaults) |mpls (ldp *$|lsp [0-9])|(ip|ipv6) route |router (ospf|bgp|isis)|interface \S+ *$)",
    re.M,
)
_MAX_INTERFACE_NAME_BYTES = 15  # IFNAMSIZ, less the final zero


def read_text(file: pathlib.Path) -> str:
    """The text of a file, with plain line ends."""
    try:
        with file.open("rb") as stream:
            data = stream.read(MAX_FILE_BYTES + 1)
    except OSError as error:
        raise DataError(error.strerror or str(error), file) from None
    if len(data) > MAX_FILE_BYTES:
        raise DataError(f"is larger than {MAX_FILE_BYTES >> 20} MiB", file)
    try:
        text = data.decode(json.detect_encoding(data))  # UTF-8, 16 or 32, with or without a byte-order mark
    except UnicodeDecodeError as error:
        line = error.object[: error.start].decode(error.encoding).count("\n") + 1
        raise DataError(f"is not {error.encoding.upper()} text; save the file as UTF-8", f"{file}:{line}") from None
    return (re.sub("\r+\n|\r", "\n", text) if "\r" in text else text).lstrip("\ufeff").rstrip("\x1a")


def parse_document(text: str, *, is_json: bool = False) -> Any:
    """Parse JSON or YAML.

    Text that starts as JSON does is read as JSON. If that fails it may yet be YAML, unless `is_json` says not.
    """
    if re.match(r"\s*<[?!A-Za-z]", text):
        raise SyntaxFault("is XML, but lsrd reads JSON and YAML; `yanglint -f json` converts it", 1)
    if _FRR_LINE.search("\n" + text):
        raise SyntaxFault("is an FRR configuration; `lsrd import-frr` converts it", 1)
    document = _parse(text, is_json)
    first = document[0] if isinstance(document, list) and document else document
    if isinstance(first, dict) and first.keys() & {"updates", "notification", "values"}:
        raise SyntaxFault("is the output of `gnmic get`; save a configuration with `lsrd config get` instead", 1)
    return document


def _parse(text: str, is_json: bool) -> Any:
    if text.lstrip().startswith(("{", "//", "/*")):
        try:
            return parse_json(text)
        except DuplicateMemberError:
            read_yaml(text.replace("\t", " "))  # this raises the same with the line
            raise
        except json.JSONDecodeError as error:
            if is_json or re.match(r'\s*(/|\{\s*")', text):
                raise SyntaxFault(f"not valid JSON: {_json_problem(error)}", error.lineno) from None
    document, _ = read_yaml(text)
    if document is None:
        raise SyntaxFault("has no configuration in it; an empty one is written {}", 1)
    return document


def _json_problem(error: json.JSONDecodeError) -> str:
    """A JSON syntax error in plain words."""
    before, rest = error.doc[: error.pos].rstrip(), error.doc[error.pos :]
    if before.endswith(",") and rest[:1] in ("}", "]"):
        return "no comma may come before a closing bracket"
    if rest.startswith(("//", "/*", "#")):
        return "it cannot have comments, but YAML can"
    if not rest.strip():
        return "the file ends too early"
    return f"{error.msg[0].lower()}{error.msg[1:].removesuffix(' at')} at column {error.colno}"


@contextlib.contextmanager
def reading(file: pathlib.Path) -> Iterator[Any]:
    """Give a file's document. A DataError from the file, or from the block that uses it, gets the file and the line."""
    text = read_text(file)
    try:
        yield parse_document(text, is_json=file.suffix.lower() == ".json")
    except SyntaxFault as fault:
        raise DataError(fault.reason, f"{file}:{fault.line}") from None
    except DataError as error:
        line = _line_of(error, text)
        raise DataError(str(error), f"{file}:{line}" if line else file, error.kind) from None


def _line_of(error: DataError, text: str) -> int | None:
    """The line of a file that an error is about, if it can be found."""
    try:
        # For its lines, JSON is read as the YAML that it nearly is.
        document, lines = read_yaml(text.replace("\t", " ") if text.lstrip().startswith("{") else text)
    except SyntaxFault:
        return None
    line = None
    for key in error.location or _location(document, error.path):
        if isinstance(document, dict) and isinstance(key, int):
            continue  # one entry without the brackets of a list
        line = lines.get(id(document), {}).get(key, line)
        with contextlib.suppress(LookupError, TypeError):
            document = document[key]
    return line


def _location(document: Any, path: object) -> Iterator[str | int]:
    """The members and indexes that lead as far along a path as the document goes."""
    if isinstance(path, str):
        with contextlib.suppress(DataError):
            path = resolve_one(load_schema(), path)
    for node, key in path if isinstance(path, Path) else ():
        name = next(filter(node.is_named, document), None) if isinstance(document, dict) else None
        if name is None:
            return
        yield name
        document = document[name]
        if node.is_list and isinstance(document, list):
            index = next((index for index, entry in enumerate(document) if key_of(node, entry) == key), None)
            if index is None:
                return
            yield index
            document = document[index]


def load(file: pathlib.Path) -> Tree:
    """A file's configuration as it is written, with any placeholders, once it has passed the schema's constraints."""
    with reading(file) as document:
        return check_document(document)[0]


def assumed_type(interface: str) -> str | None:
    """The type of an interface where no host can be asked; None if Linux allows no such name."""
    possible = 0 < len(interface.encode()) <= _MAX_INTERFACE_NAME_BYTES and not re.search(r"[\s/:]", interface)
    return "iana-if-type:other" if possible else None


def check_document(document: object) -> tuple[Tree, Tree]:
    """A configuration as it is written, and as a router that has all the interfaces it refers to would store it."""
    schema = load_schema()
    written: Tree = decode(schema.root, document, Path())
    candidate = Candidate(schema, {})
    candidate.put(Path(), written)
    add_interfaces(candidate, assumed_type)
    validate(candidate)
    return written, candidate.new.data
