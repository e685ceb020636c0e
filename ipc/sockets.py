"""How two processes find each other: one Unix socket per pair, in a directory closed to other users."""

import asyncio
import os
import socket
from collections.abc import AsyncIterator, Awaitable, Callable
from contextlib import ExitStack, asynccontextmanager, suppress
from functools import partial
from pathlib import Path

from ipc.settings import Role

_RETRY_SECONDS = 0.01


@asynccontextmanager
async def connections(run_dir: Path, me: Role, peer: Role) -> AsyncIterator[Callable[[], Awaitable[socket.socket]]]:
    """Yield a function that waits for the next connection with `peer`."""
    server, client = sorted((me, peer), key=list(Role).index)
    run_dir.mkdir(mode=0o700, exist_ok=True)
    with ExitStack() as stack:
        directory = os.open(run_dir, os.O_PATH | os.O_DIRECTORY)
        stack.callback(os.close, directory)
        path = f"/proc/self/fd/{directory}/{server}.{client}"  # a socket's name holds only 107 bytes
        if me == client:
            yield partial(_connect, path)
            return
        listener = stack.enter_context(socket.socket(socket.AF_UNIX))
        with suppress(FileNotFoundError):
            os.unlink(path)
        listener.bind(path)
        os.chmod(path, 0o666)  # the ends may be different users; the directory keeps the others out
        listener.listen()
        listener.setblocking(False)
        yield partial(_accept, listener)


async def _accept(listener: socket.socket) -> socket.socket:
    connection, _ = await asyncio.get_running_loop().sock_accept(listener)
    return connection


async def _connect(path: str) -> socket.socket:
    while True:
        connection = socket.socket(socket.AF_UNIX)
        connection.setblocking(False)
        try:
            connection.connect(path)
        except (FileNotFoundError, ConnectionRefusedError, BlockingIOError, PermissionError):
            connection.close()
            await asyncio.sleep(_RETRY_SECONDS)
        else:
            return connection
