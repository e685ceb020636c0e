"""The Get RPC (gNMI specification section 3.3)."""

import asyncio
import time
from collections.abc import Sequence

from agent.core import Core
from agent.errors import DataError, Kind
from agent.gnmi import requests
from agent.gnmi.stubs import gnmi_pb2
from agent.models.system.health import SYSTEM
from agent.schema.nodes import NodeKind
from agent.telemetry import encoding
from agent.telemetry.cursor import Cursor
from agent.telemetry.differ import Send
from agent.telemetry.encoding import Encoding
from agent.telemetry.query import Query, Scope
from agent.telemetry.reader import JsonReader, TooLargeError
from agent.telemetry.state import State

_Type = gnmi_pb2.GetRequest


async def get(core: Core, request: gnmi_pb2.GetRequest) -> bytes:
    """Answer a GetRequest with the encoded GetResponse."""
    if request.type not in (_Type.ALL, _Type.CONFIG, _Type.STATE, _Type.OPERATIONAL):
        raise DataError("the data types are ALL, CONFIG, STATE and OPERATIONAL")
    depth = requests.extensions(request.extension, "Get", "depth").get("depth")
    scope = Scope(
        config=request.type in (_Type.ALL, _Type.CONFIG),
        state=request.type != _Type.CONFIG,
        depth=depth.level if depth else 0,
        hidden_modules=requests.hidden_modules(core.schema, request.use_models),
    )
    form = requests.encoding_of(request.encoding)
    asked = requests.queries(core.schema, request.prefix, request.path or [gnmi_pb2.Path()], scope, form)
    asked = [_readable(queries) for queries in asked]
    if scope.state:
        await core.state.refresh([query for queries in asked for query in queries])
    most_bytes = core.config[SYSTEM]["gnmi"]["max-get-size"]
    reader = JsonReader(Encoding.JSON_IETF if form is Encoding.PROTO else form, most_bytes)
    running = core.datastore.running
    notifications = []
    for queries in asked:
        now, updates = time.time_ns(), []
        for query in queries:
            state = core.state
            if not scope.state:  # what was set; a default only where the very leaf is asked for
                state = State()
                state.configure(running.shown if query.path and query.path[-1].node.is_leaf else running.stored)
            try:
                updates += await _read(state, query, reader)
            except TooLargeError:
                raise _too_large(query, most_bytes) from None
            if len(queries) > 1 or len(asked) > 1:
                await asyncio.sleep(0)
        if not updates and queries[0].path:
            raise DataError("there is no data here", queries[0].path, Kind.NOT_FOUND)
        notifications.append(encoding.notification(now, queries[0].prefix, updates))
    return b"".join(notifications)


def _readable(queries: Sequence[Query]) -> list[Query]:
    """The queries that a Get can answer. Refuses a path that has none."""
    data = [query for query in queries if not query.path or query.path[0].node.kind is not NodeKind.NOTIFICATION]
    if not data:
        raise DataError("is a notification, not data: subscribe to it", queries[0].path)
    named = [q for q in data if not any(step.node.is_list and not step.node.keys for step in q.path[:-1])]
    if not named:
        raise DataError("lies in a list without keys, which can only be read whole", data[0].path)
    return named


async def _read(state: State, query: Query, reader: JsonReader) -> list[bytes]:
    """The encoded updates for one query."""
    if query.encoding is not Encoding.PROTO:
        return await reader.updates(query.root, state.tree(state.views([query])))
    cursor = Cursor(state, [query])
    updates: list[bytes] = []
    outputs = cursor.begin(Send.ALL)
    while True:
        for output in outputs:
            reader.spend(sum(map(len, output.changes)))
            updates += output.changes
        if not cursor.in_round:
            break
        await asyncio.sleep(0)
        outputs = await cursor.step()
    for _, part in cursor.keyless:  # no path can name their leaves, so they are JSON in any encoding
        updates += await reader.child_updates(part.branch, part.new, part.path)
    return updates


def _too_large(query: Query, limit: int) -> DataError:
    reason = (
        f"the answer is too large for one message (over {limit} bytes): use Subscribe ONCE, or for the routes of a RIB "
        "`lsrd show routes`; or narrow the path, or raise /lsrd-system:system/gnmi/max-get-size"
    )
    return DataError(reason, query.path, Kind.RESOURCE_EXHAUSTED)
