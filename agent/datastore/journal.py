"""The changes of a commit: as the store keeps them, to be redone or undone, and as people read them."""

from typing import Any

import msgspec

from agent.datastore.candidate import Candidate
from agent.datastore.codec import decode, encode, to_raw
from agent.datastore.paths import Path, resolve_one
from agent.datastore.tree import Change

CHANGES_LISTED = 50
_LONGEST_VALUE = 1000


def to_stored(changes: list[Change]) -> list[Any]:
    """Changes as groups of [member, keys, old, new] under their parent's path, which is then spelt out only once."""
    groups: dict[tuple[Any, ...], list[Any]] = {}
    for path, old, new in changes:
        node = path[-1].node
        values = (None if value is None else encode(node, value, secrets=True) for value in (old, new))
        groups.setdefault(path[:-1], []).append(to_raw([node.member, path[-1].key_texts(), *values]))
    return [{"parent": str(Path(parent)), "changes": group} for parent, group in groups.items()]


def replay(candidate: Candidate, stored: list[Any], *, undo: bool = False) -> None:
    """Apply the stored changes of one commit to a candidate, or with `undo` reverse them."""
    for group in stored:
        parent = resolve_one(candidate.schema, group["parent"])
        holder = parent[-1].node if parent else candidate.schema.root
        for member, keys, old, new in group["changes"]:
            node, raw = holder.child(member), old if undo else new
            path = parent.child(node, tuple(leaf.parse(keys[leaf.name]) for leaf in node.keys))
            candidate.put(path, None if raw is None else decode(node, raw, path))


def summarise(changes: list[Change]) -> tuple[tuple[str, str, str | None, str | None], ...]:
    """The operation, the path, and the old and new value in JSON of the first changes, without secrets."""

    def text(path: Path, value: Any) -> str | None:
        if value is None:
            return None
        json = msgspec.json.encode(encode(path[-1].node, value)).decode()
        return json if len(json) <= _LONGEST_VALUE else json[: _LONGEST_VALUE - 3] + "..."

    return tuple(
        (
            "create" if old is None else "delete" if new is None else "modify",
            str(path),
            text(path, old),
            text(path, new),
        )
        for path, old, new in changes[:CHANGES_LISTED]
    )
