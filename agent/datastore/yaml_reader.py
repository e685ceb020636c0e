"""Reads YAML into the values that JSON would give, with the line of each member.

It builds on PyYAML's events and not on its loaders, which would turn the key 0123 into 83, let a duplicate key win
and expand aliases without limit.
"""

import re
from collections.abc import Iterable
from typing import Any

import yaml

from agent.errors import DataError, quote
from agent.schema.types import Unquoted

MAX_NESTING = 64
MAX_ALIASED_VALUES = 1_000_000

_LOADER = getattr(yaml, "CBaseLoader", yaml.BaseLoader)
_NULLS = {"", "~", "null", "Null", "NULL"}
_STARTS = {yaml.ScalarEvent, yaml.MappingStartEvent, yaml.SequenceStartEvent}
_ENDS = {yaml.MappingEndEvent, yaml.SequenceEndEvent}
_HINTS = {
    r"^ *\t": "has a tab: indent with ordinary spaces only",
    r"[^\S \t]": "has a no-break space, or another that only looks like an ordinary one",
    r"^```": "is a Markdown fence: remove it",
}

# By the id of a dict or list, the line of each of its keys or indexes.
Lines = dict[int, dict[str | int, int]]


class SyntaxFault(DataError):
    """A file is not valid text, JSON or YAML at a line."""

    def __init__(self, reason: str, line: int) -> None:
        super().__init__(reason)
        self.line = line


def _build(events: Iterable[Any]) -> tuple[list[Any], Lines]:
    """The documents of PyYAML's events. It is one loop, since a call for each event would double the time."""
    holder: Any = []  # the innermost collection whose end has not come yet
    key: str | None = None  # in that, the name whose value comes next
    lines: dict[str | int, int] = {}  # and the lines of its members
    outer: list[tuple[Any, ...]] = []  # those three for each collection around it, and how the inner one began
    all_lines: Lines = {id(holder): lines}
    kept = []  # so that no id in `all_lines` is used again
    anchors: dict[str, tuple[Any, int]] = {}  # each with the number of values in it
    count = aliased = 0  # of values so far, with aliases expanded
    value: Any
    for event in events:
        kind, first = type(event), count
        if kind in _ENDS:
            value = holder
            holder, key, lines, first, anchor, line = outer.pop()
            if kind is yaml.MappingEndEvent and "<<" in value:
                _merge(value, line)
        elif kind in _STARTS:
            anchor, line, count = event.anchor, event.start_mark.line + 1, count + 1
            if event.tag and not event.tag.startswith("tag:yaml.org,2002:"):
                raise SyntaxFault("YAML reads a value that starts with ! as a tag; put it in quotes", line)
            if kind is not yaml.ScalarEvent:
                if len(outer) >= MAX_NESTING:
                    raise SyntaxFault(f"nested more than {MAX_NESTING} levels deep", line)
                outer.append((holder, key, lines, first, anchor, line))
                holder, key, lines = {} if kind is yaml.MappingStartEvent else [], None, {}
                all_lines[id(holder)] = lines
                kept.append(holder)
                continue
            value = event.value
            if not event.style and event.tag != "tag:yaml.org,2002:str":
                if value in _NULLS:
                    if anchor:
                        raise SyntaxFault("YAML reads a value that starts with & as an anchor; put it in quotes", line)
                    value = {}  # "ipv4:" with nothing after it is an empty container
                elif key is not None or anchor or type(holder) is list:
                    value = Unquoted(value)
        elif kind is yaml.AliasEvent:
            anchor, line = None, event.start_mark.line + 1
            if event.anchor not in anchors:
                raise SyntaxFault("this alias has no anchor before it; a value that starts with * needs quotes", line)
            value, size = anchors[event.anchor]
            count, aliased = count + size, aliased + size
            if aliased > MAX_ALIASED_VALUES:
                raise SyntaxFault(f"aliases expand to more than {MAX_ALIASED_VALUES:,} values", line)
        else:
            continue

        # The value is finished. It is the value of a key, an item, or a key.
        if anchor:
            anchors[anchor] = value, count - first
        if key is not None:
            holder[key], key = value, None
        elif type(holder) is list:
            lines[len(holder)] = line
            holder.append(value)
        elif not isinstance(value, str):
            raise SyntaxFault("expected a name before the colon", line)
        elif value in lines:
            raise SyntaxFault(f"{quote(value)} is given twice, first on line {lines[value]}", line)
        else:
            key = str(value)
            lines[key] = line
    return holder, all_lines


def _merge(mapping: dict[str, Any], line: int) -> None:
    """Replace the `<<` of a mapping by those of its members that the mapping lacks."""
    merged = mapping.pop("<<")
    for source in merged if isinstance(merged, list) else [merged]:
        if not isinstance(source, dict):
            raise SyntaxFault("<< can merge only mappings", line)
        for key, value in source.items():
            mapping.setdefault(key, value)


def _hint(text: str, line: int) -> str:
    """The likely cause of a syntax error, which PyYAML may notice a line late."""
    lines = text.split("\n")
    for number in range(max(line - 1, 1), min(line, len(lines)) + 1):
        for pattern, hint in _HINTS.items():
            if re.search(pattern, lines[number - 1]):
                return f"; line {number} {hint}"
    return ""


def read_yaml(text: str) -> tuple[Any, Lines]:
    """The document, or None if there is none. No message quotes the text, which may hold secrets."""
    try:
        documents, lines = _build(iter(_LOADER(text).get_event, None))
    except yaml.MarkedYAMLError as error:
        mark = error.context_mark if "expected ':'" in str(error.problem) else error.problem_mark
        line = mark.line + 1 if mark else 1
        raise SyntaxFault(f"not valid YAML: {error.problem}{_hint(text, line)}", line) from None
    except (yaml.YAMLError, UnicodeError):
        found = yaml.reader.Reader.NON_PRINTABLE.search(text)
        line = text.count("\n", 0, found.start()) + 1 if found else 1
        raise SyntaxFault("not valid YAML: it has a control character", line) from None
    # A final "---" starts a document with nothing in it.
    filled = [index for index, document in enumerate(documents) if lines.get(id(document)) or document]
    if len(filled) > 1:
        raise SyntaxFault("a second YAML document starts here", lines[id(documents)][filled[1]])
    return documents[filled[0]] if filled else None, lines
