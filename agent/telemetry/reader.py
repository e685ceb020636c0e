"""Reads a tree as one JSON value for each node that a query matches."""

import asyncio
import logging
import time
from collections.abc import AsyncIterator, Mapping, Sequence
from typing import Any

import msgspec

from agent.models.base import Rows, Tree, best_effort
from agent.telemetry import encoding
from agent.telemetry.encoding import Encoding
from agent.telemetry.list_cursor import wanted_keys
from agent.telemetry.query import Branch

log = logging.getLogger(__name__)

_SLICE_ENTRIES = 256  # that are read at once
_WORK_SECONDS = 0.002  # between two turns of the event loop, of which an event needs several
_SHORTEST_STRIDE = 16  # a shorter list is not worth an estimate
_SAMPLE_MARGIN = 1.5  # an estimate must exceed the limit by this factor


class TooLargeError(Exception):
    """The answer would exceed the reader's limit."""


class JsonReader:
    """Encodes what queries select as JSON updates. Raises TooLargeError once it has read more than `max_bytes`."""

    def __init__(self, form: Encoding, max_bytes: float = float("inf")) -> None:
        self._encoding = form
        self._max_bytes = max_bytes
        self._bytes = 0
        self._pause_at = time.monotonic() + _WORK_SECONDS

    def spend(self, size: int) -> None:
        """Count bytes against the limit."""
        self._bytes += size
        if self._bytes > self._max_bytes:
            raise TooLargeError

    async def updates(self, branch: Branch, data: Any, path: bytes = b"") -> list[bytes]:
        """The encoded updates for a container, list entry or leaf at a path."""
        if branch.selected:
            spent = self._bytes
            value = await self._value(branch, data)
            if value is None:
                return []
            update = encoding.json_update(path, value, self._encoding)
            self.spend(spent + len(update) - self._bytes)
            if len(update) > encoding.MESSAGE_BYTES:
                await asyncio.sleep(_WORK_SECONDS)  # it will be copied twice more
            return [update]
        updates = []
        for member, child in branch.children.items():
            if (inner := data.get(member)) is not None:
                updates += await self.child_updates(child, inner, path)
        return updates

    async def child_updates(self, branch: Branch, data: Any, parent: bytes) -> list[bytes]:
        """As `updates`, for a child of the node at `parent`. A list gives those of each wanted entry."""
        if not branch.node.keys:
            return await self.updates(branch, data, parent + branch.element)
        updates = []
        async for entry in self._entries(branch, data):
            updates += await self.updates(branch, entry, parent + branch.entry(branch.key_of(entry)))
        return updates

    async def _value(self, branch: Branch, data: Any) -> Any:
        if branch.node.is_leaf:
            return self._leaf(branch, data)
        if branch.node.is_list and not branch.node.keys:
            return await self._array(branch, data)
        return await self._object(branch, data)

    def _leaf(self, branch: Branch, value: Any) -> Any:
        if value == () or (branch.hidden_modules and branch.hides(branch.node, value)):
            return None
        return encoding.json_of(branch.node, value, self._encoding)

    async def _object(self, branch: Branch, data: Mapping[str, Any]) -> Tree | None:
        node, members = branch.node, {}
        for member, inner in data.items():
            child = branch.children.get(member)
            if child is None:
                if member not in node.children:
                    log.error("a model gave the state %s/%s, which the schema lacks", node.path, member)
            elif child.verbatim and inner is not None:
                members[member] = inner
            elif inner is not None:
                if child.node.is_leaf:
                    value = self._leaf(child, inner)
                else:
                    value = await (self._array if child.node.is_list else self._object)(child, inner)
                if value is not None:
                    members[member] = value
        if not members:
            return {} if node.parent is None or (node.presence and branch.covered) else None
        if not node.keys:
            return members
        return {key.member: encoding.json_of(key, data[key.member], self._encoding) for key in node.keys} | members

    async def _array(self, branch: Branch, data: Any) -> list[msgspec.Raw] | None:
        array = []
        async for entry in self._entries(branch, data):
            spent = self._bytes
            if value := await self._object(branch, entry):
                array.append(msgspec.Raw(msgspec.json.encode(value)))  # far smaller than the objects
                self.spend(spent + len(array[-1]) - self._bytes)
        return array or None

    async def _entries(self, branch: Branch, data: Any) -> AsyncIterator[Mapping[str, Any]]:
        """The wanted entries of a list, with turns of the event loop between them."""
        if isinstance(data, Rows):
            keys = wanted_keys(branch, data)
            await self._check_estimated_size(branch, data, keys)
            async for entry in _read_rows(branch, data, keys):
                if branch.admits(branch.key_of(entry)):
                    yield entry
                if time.monotonic() > self._pause_at:
                    await self._pause()
            return
        if not branch.node.keys:
            entries = data
        else:
            entries = map(data.get, filter(branch.admits, [branch.key] if branch.names_one else data))
        for entry in filter(None, entries):
            yield entry
            if time.monotonic() > self._pause_at:
                await self._pause()

    async def _pause(self) -> None:
        await asyncio.sleep(0)
        self._pause_at = time.monotonic() + _WORK_SECONDS

    async def _check_estimated_size(self, branch: Branch, rows: Rows[Any], keys: Sequence[Any]) -> None:
        """Refuse at once a list that an even sample shows to be far too large, rather than after seconds of work."""
        if (stride := len(keys) // _SLICE_ENTRIES) >= _SHORTEST_STRIDE:
            entries = [rows.entry(*row) for row in rows.read(keys[::stride]) if row]
            sample = {branch.key_of(entry): entry for entry in entries} if branch.node.keys else entries
            array = await JsonReader(self._encoding)._array(branch, sample) or []
            if sum(map(len, array)) * stride > self._max_bytes * _SAMPLE_MARGIN:
                raise TooLargeError


async def _read_rows(branch: Branch, rows: Rows[Any], keys: Sequence[Any]) -> AsyncIterator[Tree]:
    if branch.volatile and keys:
        await best_effort(rows.refresh, keys)
    for start in range(0, len(keys), _SLICE_ENTRIES):
        if start:
            await asyncio.sleep(0)
        for row in filter(None, rows.read(keys[start : start + _SLICE_ENTRIES])):
            yield rows.entry(*row)
