"""The fast path for large lists: rows that look alike are encoded by filling in one byte template.

A template is made by running the ordinary Differ over a row whose values are Slots. Protobuf prefixes everything with
its length, so a template serves only rows whose values have the same types and lengths: the same signature.
"""

from __future__ import annotations

from collections import Counter
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass
from itertools import count, groupby, repeat
from operator import is_, itemgetter
from typing import Any, NamedTuple, cast

import msgspec

from agent.datastore.paths import Key
from agent.models.base import Row, Rows
from agent.schema.nodes import Node
from agent.schema.types import Integer
from agent.telemetry import encoding
from agent.telemetry.differ import Differ, Send
from agent.telemetry.encoding import Encoding
from agent.telemetry.query import Branch

_MAX_TEMPLATES = 4096  # four counters alone come in hundreds of combinations of lengths
_ESCAPED_IN_JSON = bytes(range(0x20)) + b'"\\'

Template = tuple[bytes, Callable[[Any], Any]]  # a format, and what picks its arguments from those of a row


class _NoTemplateError(Exception):
    """No template can serve a row, since its bytes depend on more than its signature."""


class _Pattern:
    """Bytes with holes. It can be joined and measured as bytes can, which is all that encoding does."""

    def __init__(self, form: bytes, holes: tuple[int, ...], length: int) -> None:
        self.form, self.holes, self.length = form, holes, length

    @staticmethod
    def of(part: bytes | _Pattern) -> _Pattern:
        return part if isinstance(part, _Pattern) else _Pattern(part.replace(b"%", b"%%"), (), len(part))

    def __len__(self) -> int:
        return self.length

    def __add__(self, other: bytes | _Pattern) -> _Pattern:
        other = _Pattern.of(other)
        return _Pattern(self.form + other.form, self.holes + other.holes, self.length + other.length)

    def __radd__(self, other: bytes) -> _Pattern:
        return _Pattern.of(other) + self


class _Slot:
    """Stands for one of a row's values. It equals only itself."""

    def __init__(self, sample: int | str, text_index: int, varint_index: int) -> None:
        self.sample, self.text_index, self.varint_index = sample, text_index, varint_index

    def make_hole(self, node: Node, encoded: bytes, *, binary: bool = False) -> bytes:
        """Make a hole where the sample is, at the end of its encoding."""
        text, index = str(self.sample).encode(), self.text_index
        if isinstance(self.sample, int):
            if not isinstance(node.type.of(self.sample), Integer):
                raise _NoTemplateError
            if binary:
                text, index = encoding.varint(self.sample), self.varint_index
        head, found, tail = encoded.rpartition(text)
        if not found or tail not in (b"", b'"'):
            raise _NoTemplateError
        return cast(bytes, head + _Pattern(b"%b", (index,), len(text)) + tail)


def _has_slot(value: Any) -> bool:
    return isinstance(value, _Slot) or (isinstance(value, tuple | list) and any(map(_has_slot, value)))


class _RowDiffer(Differ):
    long_list = 1 << 30  # an entry is never split


class _TemplateDiffer(_RowDiffer):
    """A differ over rows of Slots, whose changes are Patterns."""

    def _keys(self, branch: Branch, old: Mapping[Key, Any], new: Mapping[Key, Any]) -> list[Key]:
        if branch.key and _has_slot([*old, *new]):
            raise _NoTemplateError
        return super()._keys(branch, old, new)

    def _element(self, branch: Branch, key: Key) -> bytes:
        if branch.name is None:
            return b""
        texts = [
            value.make_hole(leaf, leaf.type.text(value.sample).encode())
            if isinstance(value, _Slot)
            else leaf.type.text(value).encode()
            for leaf, value in zip(branch.node.keys, key, strict=True)
        ]
        return encoding.element(branch.name, [(leaf.name, text) for leaf, text in zip(branch.node.keys, texts)])  # noqa: B905

    def _differs_from_final(self, leaf: Node, value: Any) -> bool:
        if isinstance(value, _Slot):
            raise _NoTemplateError
        return super()._differs_from_final(leaf, value)

    def _value(self, node: Node, value: Any) -> bytes:
        if isinstance(value, _Slot):
            return value.make_hole(node, super()._value(node, value.sample), binary=self.encoding is Encoding.PROTO)
        if _has_slot(value):
            raise _NoTemplateError
        return super()._value(node, value)


class _Change(NamedTuple):
    """The shape of two rows written as one: the old values, then the new ones."""

    old_shape: tuple[Any, ...]  # empty if there is no such row
    new_shape: tuple[Any, ...]
    old_count: int
    first_equal: tuple[int, ...]  # for each value, the position of the first that equals it

    def split(self, values: Sequence[Any]) -> tuple[Row | None, Row | None]:
        old, new = (*self.old_shape, *values[: self.old_count]), (*self.new_shape, *values[self.old_count :])
        return old or None, new or None


@dataclass(frozen=True)
class _Unchanged:
    """The shape of a row that is both the old and the new one."""

    shape: Any

    def split(self, values: Sequence[Any]) -> tuple[Row | None, Row | None]:
        return (self.shape, *values), (self.shape, *values)


def _as_one_row(old: Row | None, new: Row | None) -> Row:
    """Two versions of a row as one, whose shape is a _Change. A new entry is just its row."""
    if old is None:
        return new or ()
    values = old[1:] + new[1:] if new else old[1:]
    return (_Change(old[:1], new[:1] if new else (), len(old) - 1, tuple(map(values.index, values))), *values)


def _texts(column: tuple[Any, ...], types: set[type]) -> list[bytes] | None:
    """Each value as text, or None if JSON would escape any. Converting them as one string is several times faster."""
    if types == {int}:
        return msgspec.json.encode(column)[1:-1].split(b",")
    joined = "\n".join(column if types == {str} else map(str, column)).encode()
    separators = len(column) - 1
    return joined.split(b"\n") if len(joined.translate(None, _ESCAPED_IN_JSON)) + separators == len(joined) else None


class RowEncoder:
    """Encodes the changes of one large list for one query or, with `final`, the final values that precede them."""

    def __init__(
        self, branch: Branch, rows: Rows[Any], path: bytes, form: Encoding, send: Send, *, final: bool = False
    ) -> None:
        self._branch, self._rows, self._path, self._encoding, self._send = branch, rows, path, form, send
        self._final = final
        self._templates: dict[tuple[Any, ...], Template | None] = {}
        self._seen: set[tuple[Any, ...]] = set()

    def encode(self, old: Sequence[Row | None] | None, new: Sequence[Row | None]) -> list[bytes]:
        """The updates and deletes of each entry that has any. Without `old`, every entry is new."""
        rows = list(filter(None, new if old is None else self._join(old, new)))
        if self._branch.key or self._branch.hidden_modules:
            return list(filter(None, map(self._encode_directly, rows)))
        encoded: list[bytes] = []
        for _, alike in groupby(rows, len):
            encoded += self._encode_by_template(list(alike))
        return list(filter(None, encoded))

    def _join(self, old: Sequence[Row | None], new: Sequence[Row | None]) -> Iterable[Row | None]:
        """Each pair as one row. In a sample, nearly all are the same row twice, which needs no comparison."""
        if self._send is Send.ALL and not self._final:  # all of such a row is sent, as of a new one
            return [a if a is b else _as_one_row(a, b) for a, b in zip(old, new, strict=True)]
        shapes = {id(a[0]): a[0] for a, b in zip(old, new, strict=True) if a and a is b}
        unchanged = {number: (_Unchanged(shape),) for number, shape in shapes.items()}
        return [
            unchanged[id(a[0])] + a[1:] if a and a is b else _as_one_row(a, b) for a, b in zip(old, new, strict=True)
        ]

    def _encode_by_template(self, rows: list[Row]) -> list[bytes]:
        shapes, *columns = zip(*rows, strict=True)
        types = [set(map(type, column)) for column in columns]
        arguments = list(filter(None, map(_texts, columns, types)))
        if not columns or len(arguments) < len(columns):
            return list(map(self._encode_directly, rows))
        if self._encoding is Encoding.PROTO:
            arguments += [[encoding.varint(v) if type(v) is int else b"" for v in column] for column in columns]
        # Rows are told apart by the parts of their signatures that vary among them, which are few.
        lengths = [list(map(len, texts)) for texts in arguments]
        varying: list[Iterable[Any]] = [each for each in lengths if each.count(each[0]) < len(rows)]
        varying += [map(type, column) for column, found in zip(columns, types, strict=True) if len(found) > 1]
        if not all(map(is_, shapes, repeat(shapes[0]))):
            varying.append(shapes)
        kinds = list(zip(*varying, strict=True)) or [()] * len(rows)
        templates, counts = {}, Counter(kinds)
        for kind, at in dict(zip(kinds, count())).items():
            signature = (shapes[at], *map(type, rows[at][1:]), *[each[at] for each in lengths])
            templates[kind] = self._template(signature, rows[at], repeated=counts[kind] > 1)
        return [
            template[0] % template[1](values) if template else self._encode_directly(row)
            for template, values, row in zip(map(templates.get, kinds), zip(*arguments, strict=True), rows, strict=True)
        ]

    def _encode_directly(self, row: Row) -> bytes:
        return b"".join(self._compare(_RowDiffer(self._encoding, self._send), row))

    def _compare(self, differ: Differ, row: Row) -> list[bytes]:
        old, new = row[0].split(row[1:]) if isinstance(row[0], _Change | _Unchanged) else (None, row)
        differ.row(self._branch, self._rows, old, new, self._path)
        return differ.final_values if self._final else differ.changes

    def _template(self, signature: tuple[Any, ...], row: Row, *, repeated: bool) -> Template | None:
        """The template of a signature. Making it costs more than an entry, so a lone row gets none."""
        if signature in self._templates:
            return self._templates[signature]
        if len(self._seen) >= _MAX_TEMPLATES:
            self._seen.clear()
            self._templates.clear()
        if signature not in self._seen:
            self._seen.add(signature)
            if not repeated:
                return None
        try:
            self._templates[signature] = self._make_template(row)
        except _NoTemplateError:
            self._templates[signature] = None
        return self._templates[signature]

    def _make_template(self, row: Row) -> Template:
        shape, *values = row
        slots: list[Any] = []
        for index, value in enumerate(values):
            first = shape.first_equal[index] if isinstance(shape, _Change) else index
            if value is None or isinstance(value, bool) or value == "":
                slots.append(value)  # its type and length tell it
            elif type(value) not in (int, str):
                raise _NoTemplateError
            elif first < index and isinstance(slots[first], _Slot):
                slots.append(slots[first])
            else:
                slots.append(_Slot(value, index, len(values) + index))
        whole = _Pattern.of(b"")
        for change in self._compare(_TemplateDiffer(self._encoding, self._send), (shape, *slots)):
            whole += change
        return whole.form, itemgetter(*whole.holes) if whole.holes else lambda _: ()
