"""Converts between JSON and trees. Decoding checks names, types and keys; `validate` checks the rest."""

import contextlib
import json
from collections.abc import Callable, Sequence
from decimal import Decimal, InvalidOperation
from typing import Any

import msgspec

from agent.datastore.paths import Key, Path, Step
from agent.datastore.tree import Entries, Tree
from agent.errors import DataError, quote
from agent.schema.nodes import Node, NodeKind


class _Number(Decimal):
    """A JSON number with a fraction or exponent. It keeps its spelling, in case the leaf is a string."""

    spelling: str

    def __str__(self) -> str:
        return self.spelling


def _number(spelling: str) -> _Number:
    number = _Number(spelling)
    number.spelling = spelling
    return number


class DuplicateMemberError(DataError):
    """A JSON object has one name twice."""


def _object_without_duplicates(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
    members = dict(pairs)
    if len(members) < len(pairs):
        seen: set[str] = set()
        for name, _ in pairs:
            if name in seen:
                raise DuplicateMemberError(f"{quote(name)} is given twice")
            seen.add(name)
    return members


def parse_json(text: str | bytes) -> Any:
    """Parse a client's JSON.

    Raises json.JSONDecodeError if the text is not JSON, and DataError if it is JSON that we refuse.
    """
    try:
        text = text if isinstance(text, str) else text.decode()
        return json.loads(text, object_pairs_hook=_object_without_duplicates, parse_float=_number, parse_constant=str)
    except json.JSONDecodeError:
        raise
    except UnicodeDecodeError:
        raise DataError("the value is not UTF-8") from None
    except RecursionError:
        raise DataError("the value is nested too deeply") from None
    except (ValueError, InvalidOperation):
        raise DataError("a number is too large") from None


def decode(node: Node, raw: object, path: Path) -> Any:
    """The tree for a JSON value at a path that ends at `node`. Below configuration, state is refused.

    The value of a path with keys is that entry, and may leave the keys out. That of a list without them is an array.
    """
    try:
        if path and path[-1].is_entry:
            raw = _unwrapped(node, raw)
            return _decode_entry(node, raw[0] if isinstance(raw, list) and len(raw) == 1 else raw, path[-1].key)[1]
        return _DECODERS[node.kind](node, raw if node.is_leaf else _unwrapped(node, raw))
    except DataError as error:
        below = error.path if isinstance(error.path, Path) else Path()
        error.path = Path((*(path[:-1] if below and below[0].node is node else path), *below))
        raise


def _unwrapped(node: Node, raw: object) -> object:
    """Accept {"name": value} for the value, as RESTCONF writes it."""
    if isinstance(raw, dict) and len(raw) == 1:
        ((name, inner),) = raw.items()
        if node.is_named(name) and not node.matches(name):
            return {} if inner is None else inner
    return raw


def _prepend_location(error: DataError, where: str | int | None, step: Step | None) -> None:
    """Add one level to the front of an error's path and location.

    Paths are built as the error is passed up, since nearly all values have no error.
    """
    below = error.path if isinstance(error.path, Path) else Path()
    if step is not None and not (below and below[0].node is step.node):
        error.path = Path((step, *below))
    if where is not None:
        error.location = (where, *error.location)


def _decode_leaf(node: Node, raw: object) -> Any:
    return raw if node.secret and raw == node.placeholder else node.parse(raw)


def _decode_leaf_list(node: Node, raw: object) -> tuple[Any, ...]:
    values = tuple(map(node.parse, _leaf_list_items(node, raw)))
    if node.config and len(set(values)) < len(values):
        raise DataError("a value is given twice")
    return values


def _leaf_list_items(leaf_list: Node, raw: object) -> Sequence[object]:
    """The values given for a leaf-list.

    gnmic's --update-value drops the brackets of an array: it sends one value bare, and several as one string.
    """
    if isinstance(raw, str) and "," in raw and not _accepts(leaf_list, raw):
        with contextlib.suppress(json.JSONDecodeError):
            raw = parse_json(f"[{raw}]")
    return raw if isinstance(raw, list | tuple) else [] if raw == {} else [raw]


def _decode_members(node: Node, raw: object) -> Tree:
    """The tree of a container or list entry, without its empty members.

    A member that is null is read as {}: gnmic sends YAML's name with nothing after it so. A whole value that is null
    stays an error, or an empty file would replace a configuration with nothing.
    """
    if not isinstance(raw, dict):
        raise DataError(f"expected an object with the members of {f'this {node.kind}' if node.parent else 'the root'}")
    tree: Tree = {}
    empty = []
    for name, inner in raw.items():
        child = None
        try:
            child = node.children.get(name) or _data_child(node, name, inner)
            if not child.config and node.config:
                raise DataError("is state, which cannot be configured")
            if child.member in tree:
                raise DataError("is given twice")
            value = tree[child.member] = _DECODERS[child.kind](child, {} if inner is None else inner)
        except DataError as error:
            _prepend_location(error, name, Step.whole(child) if child else None)
            raise
        if not value and is_hollow(child, value):
            empty.append(child.member)
    for member in empty:
        del tree[member]
    if node.choices:
        for member in tree:
            if not (child := node.children[member]).excludes.isdisjoint(tree):
                other = min(child.excludes.intersection(tree))
                raise DataError(f"'{member}' and '{other}' exclude each other: they are cases of one choice")
    return tree


def _data_child(node: Node, name: str, raw: object) -> Node:
    """The data node that a member of a JSON object names, however it is spelt."""
    # Several modules may add a leaf of one name, as with destination-address. Then its value may say which is meant.
    if ":" not in name and len(matches := node.matches(name)) > 1:
        fitting = [child for child in matches if child.is_leaf and _accepts(child, raw)]
        if len(fitting) == 1:
            return fitting[0]
    child = node.child(name)
    if child.member not in node.children:
        raise DataError(f"{quote(name)} is not data: it is the name of this {child.kind}")
    return child


def _accepts(leaf: Node, raw: object) -> bool:
    try:
        leaf.type.parse(raw)
    except ValueError:
        return False
    return True


def is_hollow(node: Node, value: Any) -> bool:
    """Whether a value is the same as none: an empty list, leaf-list or container without presence."""
    return not value and node.kind is not NodeKind.LEAF and not node.presence


def _decode_list(node: Node, raw: object) -> Entries | list[Tree]:
    if isinstance(raw, dict):
        raw = [raw] if raw else []
    if not isinstance(raw, list):
        raise DataError("expected an array with the entries of this list")
    if not node.keys:
        return [_decode_members(node, item) for item in raw]
    entries = Entries()
    for index, item in enumerate(raw):
        try:
            key, entry = _decode_entry(node, item, None)
            if key in entries:
                raise DataError("this entry is given twice", Path((Step(node, key),)))
        except DataError as error:
            _prepend_location(error, index, Step(node, key_of(node, item)))
            raise
        entries[key] = entry
    return entries


def _decode_entry(node: Node, raw: object, key: Key | None) -> tuple[Key, Tree]:
    """The key and the tree of a list entry. `key` is the one in the path, if the path has one."""
    entry = _decode_members(node, raw)
    if key is not None:
        for leaf, value in zip(node.keys, key, strict=True):
            if entry.get(leaf.member, value) != value:
                raise DataError(f"the key '{leaf.name}' in the value contradicts the path")
        return key, new_entry(node, key) | entry
    try:
        key = tuple([entry[leaf.member] for leaf in node.keys])
    except KeyError as missing:
        raise DataError(f"an entry lacks its key {missing}") from None
    if "*" in key:
        raise DataError("'*' cannot be a key: in a path it is the wildcard")
    return key, entry


_DECODERS: dict[NodeKind, Callable[[Node, object], Any]] = {
    **dict.fromkeys(NodeKind, _decode_members),
    NodeKind.LEAF: _decode_leaf,
    NodeKind.LEAF_LIST: _decode_leaf_list,
    NodeKind.LIST: _decode_list,
}


def new_entry(node: Node, key: Key) -> Tree:
    """A list entry with nothing but its keys."""
    return {leaf.member: value for leaf, value in zip(node.keys, key, strict=True)}


def key_of(node: Node, raw: object) -> Key:
    """The key of an entry in JSON, with None for each part that is missing or invalid."""

    def part(leaf: Node) -> Any:
        members = raw.items() if isinstance(raw, dict) else ()
        try:
            return next((leaf.parse(value) for name, value in members if leaf.is_named(name)), None)
        except DataError:
            return None

    return tuple(map(part, node.keys))


def encode(node: Node, value: Any, *, secrets: bool = False, raw: bool = False) -> Any:
    """The RFC 7951 form of a leaf, container or list entry, with placeholders unless `secrets` is set.

    With `raw`, list entries come as JSON text for msgspec. No other thread runs while it encodes a whole document.
    """
    if node.is_leaf:
        return node.type.encode(value) if secrets and node.secret else node.encode(value)
    result = {}
    for member, inner in value.items():
        child = node.children[member]
        if child.verbatim:
            result[member] = inner
        elif child.is_list:
            encoded = (encode(child, entry, secrets=secrets) for entry in (inner.values() if child.keys else inner))
            result[member] = list(map(to_raw, encoded) if raw else encoded)
        else:
            result[member] = encode(child, inner, secrets=secrets, raw=raw)
    return result


def to_raw(value: object) -> msgspec.Raw:
    return msgspec.Raw(msgspec.json.encode(value))
