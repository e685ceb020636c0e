"""The Set RPC (gNMI specification section 3.4), with commit confirmed and master arbitration."""

import asyncio
import pathlib
import time
from collections.abc import Sequence

from agent.core import Core
from agent.datastore.candidate import Edit, Op
from agent.datastore.datastore import DEFAULT_ROLLBACK_SECONDS, Author, Confirmation
from agent.datastore.paths import Path
from agent.errors import DataError
from agent.gnmi import limits, requests
from agent.gnmi.addresses import address
from agent.gnmi.arbitration import Arbiter
from agent.gnmi.operations import Operations
from agent.gnmi.stubs import gnmi_ext_pb2, gnmi_pb2
from agent.schema.nodes import NodeKind, Schema

_INLINE_BYTES = 16 << 10  # a larger request is parsed in a thread, so that events keep flowing


class Setter:
    """Serves Set: a transaction, an action of the commit extension, or one RPC or action."""

    def __init__(self, core: Core, operations: Operations) -> None:
        self._core = core
        self._operations = operations
        self._arbiter = Arbiter(pathlib.Path(core.settings.state_dir))

    async def set(self, request: gnmi_pb2.SetRequest, size: int, author: Author) -> gnmi_pb2.SetResponse:
        """Serve a request that came as `size` bytes."""
        extensions = requests.extensions(request.extension, "Set", "commit", "master_arbitration")
        if size > _INLINE_BYTES:
            edits = await asyncio.to_thread(parse, self._core.schema, request)
        else:
            edits = parse(self._core.schema, request)
        # Nothing is awaited from here to the datastore's queue, so a former master cannot overtake its successor.
        if "master_arbitration" in extensions:
            self._arbiter.admit(extensions["master_arbitration"])
        response = gnmi_pb2.SetResponse(response=_results(request))
        if request.HasField("prefix"):
            response.prefix.CopyFrom(request.prefix)
        if operation := next((edit for edit in edits if _is_operation(edit.path)), None):
            if len(response.response) > 1 or operation.op is not Op.UPDATE or "commit" in extensions:
                raise DataError("an RPC or action is invoked by an update that is alone in its Set", operation.path)
            for output in await self._operations.invoke_by_set(operation.path, operation.value, author):
                response.extension.add(registered_ext={"id": gnmi_ext_pb2.EID_EXPERIMENTAL, "msg": output})
        else:
            if "commit" in extensions:
                await self._run_commit_action(extensions["commit"], edits, author)
            elif response.response:
                await self._core.datastore.set(edits, author)
            await self._core.settle()
        response.timestamp = time.time_ns()
        return response

    async def _run_commit_action(self, commit: gnmi_ext_pb2.Commit, edits: Sequence[Edit], author: Author) -> None:
        datastore, action = self._core.datastore, commit.WhichOneof("action")
        if not commit.id or action is None:
            raise DataError("the commit extension needs an ID and an action")
        if action == "commit":
            # gnmic sends a duration of zero when it was given none.
            seconds = commit.commit.rollback_duration.ToNanoseconds() / 1e9 or DEFAULT_ROLLBACK_SECONDS
            await datastore.set(edits, author, Confirmation(commit.id, seconds))
        elif edits:
            raise DataError(f"a Set with the commit action {action} cannot also change the configuration")
        elif action == "confirm":
            await datastore.confirm(commit.id)
        elif action == "cancel":
            await datastore.cancel(commit.id, author)
        else:
            seconds = commit.set_rollback_duration.rollback_duration.ToNanoseconds() / 1e9
            await datastore.set_rollback_duration(commit.id, seconds)


def _updates(request: gnmi_pb2.SetRequest) -> list[tuple[Op, Sequence[gnmi_pb2.Update]]]:
    return [(Op.REPLACE, request.replace), (Op.UPDATE, request.update), (Op.UNION_REPLACE, request.union_replace)]


def parse(schema: Schema, request: gnmi_pb2.SetRequest) -> list[Edit]:
    """The edits of a request, in the order in which they apply."""
    others = len(request.delete) + len(request.replace) + len(request.update)
    limits.at_most(others + len(request.union_replace), limits.OPERATIONS_PER_SET, "operations in one Set")
    if request.union_replace and others:
        raise DataError("union_replace cannot share a Set with delete, replace or update")
    deletes = [address(schema, request.prefix, path) for path in request.delete]
    limits.at_most(sum(each.is_wild for each in deletes), limits.WILDCARD_PATHS, "paths with wildcards for names")
    edits = [edit for each in deletes for path in each.matches(config=True) for edit in each.edits(Op.DELETE, path)]
    for op, updates in _updates(request):
        for update in updates:
            target = address(schema, request.prefix, update.path)
            path = target.path()
            try:
                value = requests.value_of(update.val, path[-1].node if path else schema.root)
            except DataError as error:
                error.path = path
                raise
            edits += target.edits(op, path, value)
    return edits


def _is_operation(path: Path) -> bool:
    return bool(path) and path[-1].node.kind in (NodeKind.RPC, NodeKind.ACTION)


def _results(request: gnmi_pb2.SetRequest) -> list[gnmi_pb2.UpdateResult]:
    """One UpdateResult for each operation of a request, in the order in which they apply."""
    done = [(Op.DELETE, path) for path in request.delete]
    done += [(op, update.path) for op, updates in _updates(request) for update in updates]
    return [gnmi_pb2.UpdateResult(path=path, op=op.name) for op, path in done]
