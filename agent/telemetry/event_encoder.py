"""Encodes events. One that differs from an earlier one only in the text of its last leaf reuses that one's bytes."""

from collections.abc import Sequence
from typing import Any

from agent.events.log import Event
from agent.models.base import Tree
from agent.telemetry import encoding
from agent.telemetry.differ import Differ, Send
from agent.telemetry.encoding import Encoding
from agent.telemetry.query import Query
from agent.telemetry.reader import JsonReader

_MAX_TEMPLATES = 256


class EventEncoder:
    """Encodes the events of one notification for one subscriber's queries."""

    def __init__(self, queries: Sequence[Query]) -> None:
        self._queries, first = queries, queries[0]
        self._prefix, self._form = first.prefix, first.encoding
        self._wants_all = len(queries) == 1 and len(first.path) == 1 and not first.scope.hidden_modules
        self._templates: dict[tuple[Any, ...], tuple[bytes, bytes]] = {}  # the bytes before and after the last leaf

    async def encode(self, event: Event) -> bytes | None:
        """One Notification: the event as a JSON object, or its typed leaves under its path, marked atomic."""
        signature, text = _split(event.body) if self._wants_all else ((), b"")
        if template := self._templates.get(signature):
            changes = text.join(template)
        else:
            changes = await self._updates({event.notification: event.body})
            if text and changes.count(text) == 1:
                if len(self._templates) >= _MAX_TEMPLATES:
                    self._templates.clear()
                head, _, tail = changes.partition(text)
                self._templates[signature] = head, tail
        if not changes:
            return None
        return encoding.notification(event.time_ns, self._prefix, [changes], atomic=self._form is Encoding.PROTO)

    async def _updates(self, tree: Tree) -> bytes:
        """The general path."""
        changes: list[bytes] = []
        for query in self._queries:
            if self._form is Encoding.PROTO:
                differ = Differ(self._form, Send.ALL)
                differ.members(query.root, None, tree, b"")
                changes += differ.changes
            else:
                changes += await JsonReader(self._form).updates(query.root, tree)
        return b"".join(dict.fromkeys(changes))


def _split(body: Tree) -> tuple[tuple[Any, ...], bytes]:
    """What the events of one template share, and the last leaf. Both are empty unless all members are plain strings."""
    try:
        *others, last = body.values()
        texts = "".join(others) + last
    except (TypeError, ValueError):
        return (), b""
    if not texts.isprintable() or '"' in texts or "\\" in texts:  # JSON would escape it
        return (), b""
    text = last.encode()
    return (*body, *others, len(text)), text
