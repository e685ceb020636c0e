"""The baseline for events: a grpcio server, asynchronous like the agent's, that does nothing but send."""

import asyncio
import multiprocessing
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from multiprocessing.synchronize import Event
from typing import Any

import grpc

ECHO, STREAM = "/bare/Echo", "/bare/Stream"
_ADDRESS = "127.0.0.1:9340"


@contextmanager
def bare_server(messages: Sequence[bytes] = ()) -> Iterator[grpc.Channel]:
    """A channel to a new process, in which ECHO returns its request and STREAM sends `messages`."""
    context = multiprocessing.get_context("spawn")
    serving = context.Event()
    process = context.Process(target=_run, args=(messages, serving), daemon=True)
    process.start()
    try:
        if not serving.wait(60):
            raise TimeoutError("the bare gRPC server did not start")
        with grpc.insecure_channel(_ADDRESS) as channel:
            yield channel
    finally:
        process.kill()
        process.join()


def _run(messages: Sequence[bytes], serving: Event) -> None:
    asyncio.run(_serve(messages, serving))


async def _serve(messages: Sequence[bytes], serving: Event) -> None:
    async def echo(request: bytes, _context: object) -> bytes:
        return request

    async def stream(_request: bytes, context: "grpc.aio.ServicerContext[bytes, bytes]") -> None:
        for message in messages:
            await context.write(message)

    handlers: dict[str, grpc.RpcMethodHandler[Any, Any]] = {
        "Echo": grpc.unary_unary_rpc_method_handler(echo),
        "Stream": grpc.unary_stream_rpc_method_handler(stream),
    }
    server = grpc.aio.server(handlers=[grpc.method_handlers_generic_handler("bare", handlers)])
    server.add_insecure_port(_ADDRESS)
    await server.start()
    serving.set()
    await server.wait_for_termination()
