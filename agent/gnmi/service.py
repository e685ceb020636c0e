"""The RPCs at the gRPC boundary: who may call, and which status an error becomes."""

import asyncio
import logging
from collections.abc import AsyncIterator
from contextlib import aclosing, asynccontextmanager
from typing import Any, TypeVar
from urllib.parse import unquote

import grpc
from google.protobuf.message import DecodeError, Message

from agent.core import Core
from agent.datastore.datastore import Author
from agent.errors import DataError
from agent.gnmi import limits, requests, subscribe
from agent.gnmi.addresses import address
from agent.gnmi.fec_rows import read_fecs
from agent.gnmi.get import get
from agent.gnmi.operations import Operations
from agent.gnmi.security.guard import Context, Security
from agent.gnmi.set import Setter
from agent.gnmi.stubs import gnmi_pb2, lsrd_pb2
from agent.models.system.health import SYSTEM
from agent.telemetry.encoding import Encoding
from agent.telemetry.feed import Feeds
from agent.telemetry.subscriber import Subscriber
from ipc.calls import LinkDownError, RefusedError

log = logging.getLogger(__name__)

GNMI_VERSION = "0.10.0"
_DETAILS_CHARACTERS = 1500  # clients refuse more than 8 kB of metadata, and then show no reason at all
# gnmic takes a stream that ends before it has sent its request for a success, and prints nothing.
_SUBSCRIBE_REFUSAL_SECONDS = 0.5

M = TypeVar("M", bound=Message)


class Service:
    """The handlers of gnmi.gNMI and lsrd.Operations.

    They take and give bytes, since most responses are joined from parts that are already encoded. All take a stream,
    which looks the same on the wire, so that no request is read before its sender has logged in.
    """

    def __init__(self, core: Core, security: Security) -> None:
        self._core = core
        self._security = security
        self._feeds = Feeds(core.state)
        self._operations = Operations(core)
        self._setter = Setter(core, self._operations)
        self._gets = limits.Quota(limits.GETS, "Gets at once")
        self._sets = limits.Quota(limits.SETS, "Sets at once")

    def handlers(self) -> list[grpc.GenericRpcHandler]:
        gnmi: dict[str, grpc.RpcMethodHandler[Any, Any]] = {
            "Capabilities": grpc.stream_unary_rpc_method_handler(self._capabilities),
            "Get": grpc.stream_unary_rpc_method_handler(self._get),
            "Set": grpc.stream_unary_rpc_method_handler(self._set),
            "Subscribe": grpc.stream_stream_rpc_method_handler(self._subscribe),
        }
        ours: dict[str, grpc.RpcMethodHandler[Any, Any]] = {
            "Invoke": grpc.stream_stream_rpc_method_handler(self._invoke),
            "ReadFecs": grpc.stream_stream_rpc_method_handler(self._read_fecs),
        }
        return [
            grpc.method_handlers_generic_handler("gnmi.gNMI", gnmi),
            grpc.method_handlers_generic_handler("lsrd.Operations", ours),
        ]

    @asynccontextmanager
    async def _serving(self, context: Context, *, write: bool, refuse_after: float = 0) -> AsyncIterator[Author]:
        """Authorize a call, run the block with its author, and turn an exception into a gRPC status."""
        try:
            async with self._security.authorized(context, write, refuse_after) as user:
                # gRPC does not tell us whether the request was compressed.
                if not write and self._core.config[SYSTEM]["gnmi"]["gzip-responses"]:
                    context.set_compression(grpc.Compression.Gzip)
                    await context.send_initial_metadata(())  # or grpc.aio leaves a single response uncompressed
                yield Author(user, unquote(context.peer()).removeprefix("ipv4:").removeprefix("ipv6:"))
        except grpc.aio.InternalError:
            # What `write` raises if the client goes while it waits. Any other exception would be logged as ours.
            raise asyncio.CancelledError from None
        except grpc.aio.BaseError:
            raise  # the call has ended already
        except Exception as error:
            code, details = _status(error)
            await context.abort(code, details.encode(errors="replace")[:_DETAILS_CHARACTERS].decode(errors="ignore"))

    async def _capabilities(self, incoming: AsyncIterator[bytes], context: Context) -> bytes:
        async with self._serving(context, write=False):
            requests.extensions((await _receive(gnmi_pb2.CapabilityRequest, incoming)).extension, "Capabilities")
            models = [
                gnmi_pb2.ModelData(
                    name=module.name,
                    organization=module.organization,
                    version=module.semantic_version or module.revision,
                )
                for _, module in sorted(self._core.schema.modules.items())
            ]
            return gnmi_pb2.CapabilityResponse(
                supported_models=models, supported_encodings=[each.name for each in Encoding], gNMI_version=GNMI_VERSION
            ).SerializeToString()

    async def _get(self, incoming: AsyncIterator[bytes], context: Context) -> bytes:
        async with self._serving(context, write=False):
            with self._gets.one_more():
                return await get(self._core, await _receive(gnmi_pb2.GetRequest, incoming))

    async def _set(self, incoming: AsyncIterator[bytes], context: Context) -> bytes:
        async with self._serving(context, write=True) as author:
            with self._sets.one_more():
                request, size = await _receive_sized(gnmi_pb2.SetRequest, incoming)
                return (await self._setter.set(request, size, author)).SerializeToString()

    async def _invoke(self, incoming: AsyncIterator[bytes], context: Context) -> None:
        async with self._serving(context, write=True) as author:
            request, schema = await _receive(lsrd_pb2.InvokeRequest, incoming), self._core.schema
            path = address(schema, gnmi_pb2.Path(), request.path).path()
            given = requests.json_value(request.input.encode(), schema.root) if request.input.strip() else None
            async with aclosing(self._operations.invoke(path, given, author)) as outputs:
                async for output in outputs:
                    await context.write(lsrd_pb2.InvokeResponse(output=output.decode()).SerializeToString())

    async def _read_fecs(self, incoming: AsyncIterator[bytes], context: Context) -> None:
        async with self._serving(context, write=False):
            with self._gets.one_more():
                async for message in read_fecs(self._core, await _receive(gnmi_pb2.Path, incoming)):
                    await context.write(gnmi_pb2.TypedValue(json_val=message).SerializeToString())

    async def _subscribe(self, incoming: AsyncIterator[bytes], context: Context) -> None:
        async with self._serving(context, write=False, refuse_after=_SUBSCRIBE_REFUSAL_SECONDS):
            limits.at_most(self._core.subscriptions + 1, limits.SUBSCRIPTIONS, "Subscribe RPCs at once")
            self._core.subscriptions += 1
            try:
                await self._serve_subscription(incoming, context)
            finally:
                self._core.subscriptions -= 1

    async def _serve_subscription(self, incoming: AsyncIterator[bytes], context: Context) -> None:
        first = await _receive(gnmi_pb2.SubscribeRequest, incoming)
        subscriber = Subscriber(self._feeds, self._core.events, subscribe.parse(self._core.schema, first))
        polls = asyncio.create_task(_receive_polls(incoming, subscriber, first.subscribe.mode))
        try:
            async with aclosing(subscriber.messages()) as messages:
                async for message in messages:
                    await context.write(message)
        finally:
            polls.cancel()
            subscriber.close()


async def _receive_polls(incoming: AsyncIterator[bytes], subscriber: Subscriber, mode: int) -> None:
    """Pass a client's further requests to its subscriber.

    The end of the requests does not end a STREAM subscription: pygnmi closes its half at once.
    """
    polled = mode == gnmi_pb2.SubscriptionList.POLL
    try:
        async for data in incoming:
            if not _decode(gnmi_pb2.SubscribeRequest, data).HasField("poll"):
                raise DataError("a Subscribe takes one SubscriptionList; start another RPC for more")
            if not polled:
                raise DataError("only a subscription of mode POLL can be polled")
            subscriber.poll()
        if polled:
            subscriber.finish()
    except DataError as error:
        subscriber.fail(error)


async def _receive(kind: type[M], incoming: AsyncIterator[bytes]) -> M:
    """The next request of a call."""
    return (await _receive_sized(kind, incoming))[0]


async def _receive_sized(kind: type[M], incoming: AsyncIterator[bytes]) -> tuple[M, int]:
    async for data in incoming:
        return _decode(kind, data), len(data)
    raise DataError(f"the call ended without a {kind.DESCRIPTOR.name}")


def _decode(kind: type[M], data: bytes) -> M:
    if kind is not gnmi_pb2.SetRequest:
        limits.at_most(len(data), limits.OTHER_REQUEST_BYTES, f"bytes in a {kind.DESCRIPTOR.name}")
    try:
        return kind.FromString(data)
    except DecodeError:
        raise DataError(f"the request is not a valid {kind.DESCRIPTOR.name}") from None


def _status(error: Exception) -> tuple[grpc.StatusCode, str]:
    """The gRPC code and message for an exception. One that we did not expect is logged."""
    if isinstance(error, DataError):
        return grpc.StatusCode[error.kind.name], str(error)
    if isinstance(error, LinkDownError):
        return grpc.StatusCode.UNAVAILABLE, str(error)
    if isinstance(error, RefusedError):
        return grpc.StatusCode.FAILED_PRECONDITION, str(error)
    log.error("a request failed with an internal error", exc_info=error)
    return grpc.StatusCode.INTERNAL, f"internal error ({type(error).__name__}); the router's log has the details"
