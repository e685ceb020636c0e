"""Paths through the schema, and how the names that a client gives resolve to them."""

from __future__ import annotations

import functools
import re
from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import Any, NamedTuple, TypeVar

from agent.errors import DataError, Kind, quote
from agent.schema.nodes import Node, Schema

Key = tuple[Any, ...]
Element = tuple[str, Mapping[str, str]]  # a gNMI PathElem: the name and the keys
T = TypeVar("T")

MAX_ELEMENTS = 64
_ELEMENT = re.compile(r"([^/\[\]]+)((?:\[[^=\]]+=(?:[^\]\\]|\\.)*\])*)(?:/|\Z)", re.DOTALL)
_KEY = re.compile(r"\[([^=\]]+)=((?:[^\]\\]|\\.)*)\]", re.DOTALL)


class Step(NamedTuple):
    """One element of a Path: a schema node and, for a list, the entries that are meant."""

    node: Node
    key: Key = ()  # of a list, a canonical value for each key leaf, or None to match any

    @staticmethod
    @functools.cache
    def whole(node: Node) -> Step:
        """The step to a node, and to all its entries if it is a list."""
        return Step(node, (None,) * len(node.keys))

    @property
    def is_entry(self) -> bool:
        """Whether the step names exactly one list entry."""
        return bool(self.key) and None not in self.key

    def matches(self, key: Key) -> bool:
        """Whether the entry with this key is among those that the step means."""
        return all(wanted is None or wanted == value for wanted, value in zip(self.key, key, strict=True))

    def key_texts(self) -> dict[str, str]:
        """The keys as a gNMI PathElem has them, without wildcards."""
        pairs = zip(self.node.keys, self.key, strict=False)
        return {leaf.name: leaf.type.text(value) for leaf, value in pairs if value is not None}

    def __str__(self) -> str:
        return _step_text(self)


@functools.lru_cache(maxsize=256)  # the paths of neighbouring leaves share nearly all their steps
def _step_text(step: Step) -> str:
    escaped = {name: text.replace("\\", "\\\\").replace("]", "\\]") for name, text in step.key_texts().items()}
    return step.node.member + "".join([f"[{name}={text}]" for name, text in escaped.items()])


class Path(tuple[Step, ...]):
    """The steps from the root. The root's own path is empty."""

    __slots__ = ()

    def child(self, node: Node, key: Key | None = None) -> Path:
        return Path((*self, Step.whole(node) if key is None else Step(node, key)))

    def __str__(self) -> str:
        return "/" + "/".join(map(_step_text, self))


def split(text: str) -> list[Element]:
    """The elements of a path in the gNMI string form, /a/b[key=value]/c."""
    elements: list[Element] = []
    position = 1 if text.startswith("/") else 0
    while position < len(text):
        match = _ELEMENT.match(text, position)
        if match is None:
            raise DataError(f"malformed path {quote(text)} at character {position + 1}")
        keys = {name: re.sub(r"\\(.)", r"\1", value) for name, value in _KEY.findall(match[2])}
        elements.append((match[1], keys))
        position = match.end()
    return elements


def resolve_one(schema: Schema, elements: str | Sequence[Element], *, root: Node | None = None) -> Path:
    """The path to one schema node: data, an RPC, an action or a notification. Keys may be wildcards; names may not.

    `root` selects one of the schema's trees. Without it, a path that the IETF tree lacks is sought in OpenConfig's.
    """
    if root is None:
        return _in_either_tree(schema, lambda tree: resolve_one(schema, elements, root=tree))
    path, node = Path(), root
    for name, keys in _checked_elements(elements):
        try:
            if name in ("*", "..."):
                raise DataError(f"the wildcard '{name}' is not allowed here")
            node = node.child(name)
        except DataError as error:
            error.path = path
            raise
        path = path.child(node, _parse_key(path, node, keys))
    return path


def resolve(
    schema: Schema, elements: str | Sequence[Element], *, config: bool = False, root: Node | None = None
) -> list[Path]:
    """The paths that `*`, `...` and ambiguous names stand for: at least one, and none inside another.

    Wildcards match data nodes and notifications. With `config` they match only what a Set can delete.
    `root` is as in `resolve_one`.
    """
    if root is None:
        return _in_either_tree(schema, lambda tree: resolve(schema, elements, config=config, root=tree))
    elements = _checked_elements(elements)
    while elements and elements[-1][0] == "...":
        elements = elements[:-1]
    wild = next((index for index, (name, _) in enumerate(elements) if name in ("*", "...")), len(elements))
    try:
        start = resolve_one(schema, elements[:wild], root=root)
    except DataError as error:
        ambiguous = [] if config else _outermost(_expand(root, Path(), elements, {0}))
        if not ambiguous:
            raise error
        return ambiguous
    if wild == len(elements):
        return [start]
    found = _outermost(_expand(start[-1].node if start else root, start, elements[wild:], {0}))
    if not found:
        rest = "/".join(name for name, _ in elements[wild:])
        raise DataError(f"no node matches {quote(rest)}", start, Kind.NOT_FOUND)
    return [path for path in found if not config or (path[-1].node.config and not path[-1].node.is_key)]


def _in_either_tree(schema: Schema, search: Callable[[Node], T]) -> T:
    """Search the IETF tree, and failing that OpenConfig's. If both fail, the one that knew more names says why."""
    try:
        return search(schema.root)
    except DataError as error:
        if error.kind is not Kind.NOT_FOUND:
            raise
        try:
            return search(schema.openconfig_root)
        except DataError as other:
            raise max(error, other, key=_names_known) from None


def _names_known(error: DataError) -> int:
    return (len(error.path) if isinstance(error.path, Path) else 0) + (error.kind is Kind.UNIMPLEMENTED)


def _checked_elements(elements: str | Sequence[Element]) -> Sequence[Element]:
    if isinstance(elements, str):
        elements = split(elements)
    if len(elements) > MAX_ELEMENTS:
        raise DataError(f"a path has at most {MAX_ELEMENTS} elements")
    if not all(name for name, _ in elements):
        raise DataError("a path element has no name")
    return elements


def _parse_key(parent: Path, node: Node, texts: Mapping[str, str]) -> Key:
    """The key of a Step from the keys of a gNMI PathElem."""
    values: dict[Node, Any] = {}
    for name, text in texts.items():
        leaf = next((leaf for leaf in node.keys if leaf.is_named(name)), None)
        if leaf is None:
            keys = f"its keys are: {', '.join(leaf.name for leaf in node.keys)}" if node.keys else "it has none"
            raise DataError(f"{quote(name)} is not a key of this {node.kind}; {keys}", parent.child(node))
        try:
            values[leaf] = None if text == "*" else leaf.parse(text)
        except DataError as error:
            raise DataError(f"key {leaf.name}: {error.reason}", parent.child(node)) from None
    return tuple(values.get(leaf) for leaf in node.keys)


def _expand(node: Node, path: Path, elements: Sequence[Element], positions: set[int]) -> Iterator[Path]:
    """The paths below a node that match `elements`, starting from any of the `positions` in them.

    Following several positions at once makes repeated `...` cost one walk of the schema.
    """
    for position in range(len(elements)):
        if position in positions and elements[position][0] == "...":
            positions = positions | {position + 1}
    if len(elements) in positions:
        yield path
        return
    notifications = [child for child in node.operations.values() if child.kind == "notification"]
    for child in (*node.children.values(), *notifications):
        onward: dict[Key, set[int]] = {}
        for position in positions:
            name, keys = elements[position]
            if name == "...":
                onward.setdefault(Step.whole(child).key, set()).add(position)
            elif name == "*" or child.is_named(name):
                try:
                    onward.setdefault(_parse_key(path, child, keys), set()).add(position + 1)
                except DataError:
                    continue  # another list of the same name may have these keys
        for key, following in onward.items():
            yield from _expand(child, path.child(child, key), elements, following)


def _outermost(paths: Iterator[Path]) -> list[Path]:
    """The paths that lie inside no other, each once."""
    found = dict.fromkeys(paths)
    return [path for path in found if not any(path[:length] in found for length in range(len(path)))]
