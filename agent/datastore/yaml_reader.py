"""Reads YAML into the values that JSON would give, with the line of each member.

It builds on PyYAML's events and not on its loaders, which would turn the key 0123 into 83, let a duplicate key win
and expand aliases without limit.
"""

import re
from dataclasses import dataclass, field
from typing import Any

import yaml

from agent.errors import DataError, quote
from agent.schema.types import Unquoted

MAX_NESTING = 64
MAX_ALIASED_VALUES = 1_000_000

_LOADER = getattr(yaml, "CBaseLoader", yaml.BaseLoader)
_NULLS = ("", "~", "null", "Null", "NULL")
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


@dataclass
class _OpenCollection:
    """A mapping or sequence whose end has not come yet."""

    value: dict[str, Any] | list[Any]
    anchor: str | None
    line: int
    size: int = 1  # values in it, with aliases expanded
    key: str | None = None
    merged: list[Any] = field(default_factory=list)


class _Builder:
    """Builds documents from PyYAML's events, which `feed` takes one at a time."""

    def __init__(self) -> None:
        self.documents: list[Any] = []
        self.lines: Lines = {}
        self._stack = [_OpenCollection(self.documents, None, 1)]
        self._anchors: dict[str, tuple[Any, int]] = {}
        self._aliased = 0
        self._kept: list[object] = []  # so that no id in `lines` is used again

    def feed(self, event: Any) -> None:
        line = event.start_mark.line + 1
        tag = getattr(event, "tag", None)
        if tag and not tag.startswith("tag:yaml.org,2002:"):
            raise SyntaxFault("YAML reads a value that starts with ! as a tag; put it in quotes", line)
        if isinstance(event, yaml.ScalarEvent):
            self._add(self._scalar(event, line), 1, event.anchor, line)
        elif isinstance(event, yaml.CollectionStartEvent):
            if len(self._stack) > MAX_NESTING:
                raise SyntaxFault(f"nested more than {MAX_NESTING} levels deep", line)
            self._stack.append(
                _OpenCollection({} if isinstance(event, yaml.MappingStartEvent) else [], event.anchor, line)
            )
        elif isinstance(event, yaml.CollectionEndEvent):
            closed = self._stack.pop()
            self._merge(closed)
            self._kept.append(closed.value)
            self._add(closed.value, closed.size, closed.anchor, closed.line)
        elif isinstance(event, yaml.AliasEvent):
            if event.anchor not in self._anchors:
                raise SyntaxFault("this alias has no anchor before it; a value that starts with * needs quotes", line)
            value, size = self._anchors[event.anchor]
            self._aliased += size
            if self._aliased > MAX_ALIASED_VALUES:
                raise SyntaxFault(f"aliases expand to more than {MAX_ALIASED_VALUES:,} values", line)
            self._add(value, size, None, line)

    def _scalar(self, event: Any, line: int) -> object:
        if event.style or event.tag == "tag:yaml.org,2002:str":
            return event.value
        if event.value not in _NULLS:
            return Unquoted(event.value)
        if event.anchor:
            raise SyntaxFault("YAML reads a value that starts with & as an anchor; put it in quotes", line)
        return {}  # "ipv4:" with nothing after it is an empty container

    def _add(self, value: Any, size: int, anchor: str | None, line: int) -> None:
        """Put a finished value into the innermost open collection: as an item, a key or that key's value."""
        if anchor:
            self._anchors[anchor] = value, size
        holder = self._stack[-1]
        holder.size += size
        lines = self.lines.setdefault(id(holder.value), {})
        if isinstance(holder.value, list):
            lines[len(holder.value)] = line
            holder.value.append(value)
        elif holder.key is None:
            if not isinstance(value, str):
                raise SyntaxFault("expected a name before the colon", line)
            holder.key = str(value)
            if value in lines:
                raise SyntaxFault(f"{quote(value)} is given twice, first on line {lines[value]}", line)
            lines[holder.key] = line
        else:
            if holder.key == "<<":
                holder.merged = value if isinstance(value, list) else [value]
            else:
                holder.value[holder.key] = value
            holder.key = None

    def _merge(self, closed: _OpenCollection) -> None:
        """Give a mapping the members of its `<<` that it lacks."""
        for source in closed.merged:
            if not isinstance(source, dict) or not isinstance(closed.value, dict):
                raise SyntaxFault("<< can merge only mappings", closed.line)
            for key, value in source.items():
                closed.value.setdefault(key, value)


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
    builder = _Builder()
    try:
        for event in yaml.parse(text, _LOADER):
            builder.feed(event)
    except yaml.MarkedYAMLError as error:
        mark = error.context_mark if "expected ':'" in str(error.problem) else error.problem_mark
        line = mark.line + 1 if mark else 1
        raise SyntaxFault(f"not valid YAML: {error.problem}{_hint(text, line)}", line) from None
    except (yaml.YAMLError, UnicodeError):
        found = yaml.reader.Reader.NON_PRINTABLE.search(text)
        line = text.count("\n", 0, found.start()) + 1 if found else 1
        raise SyntaxFault("not valid YAML: it has a control character", line) from None
    # A final "---" starts a document with nothing in it.
    filled = [index for index, document in enumerate(builder.documents) if id(document) in builder.lines or document]
    if len(filled) > 1:
        raise SyntaxFault("a second YAML document starts here", builder.lines[id(builder.documents)][filled[1]])
    return builder.documents[filled[0]] if filled else None, builder.lines
