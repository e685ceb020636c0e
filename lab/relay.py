"""A Unix socket that leads to a TCP port inside a namespace, so that the machine needs no link to the lab."""

import contextlib
import socket
import threading
from pathlib import Path

from lab.namespace import Namespace


class Relay:
    """Copies each connection to the Unix socket at `path` to and from a loopback port in the namespace."""

    def __init__(self, path: Path, namespace: Namespace, port: int) -> None:
        self._namespace = namespace
        self._port = port
        self._listener = socket.socket(socket.AF_UNIX)
        self._listener.bind(str(path))
        path.chmod(0o600)
        self._listener.listen(128)
        threading.Thread(target=self._accept, daemon=True).start()

    def close(self) -> None:
        self._listener.shutdown(socket.SHUT_RDWR)
        self._listener.close()

    def _accept(self) -> None:
        with contextlib.suppress(OSError):
            while True:
                threading.Thread(target=self._serve, args=(self._listener.accept()[0],), daemon=True).start()

    def _serve(self, outside: socket.socket) -> None:
        with contextlib.suppress(OSError), outside, self._namespace.socket() as inside:
            inside.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
            inside.connect(("127.0.0.1", self._port))
            replies = threading.Thread(target=_copy, args=(inside, outside), daemon=True)
            replies.start()
            _copy(outside, inside)
            replies.join()


def _copy(source: socket.socket, sink: socket.socket) -> None:
    with contextlib.suppress(OSError):
        while data := source.recv(1 << 18):
            sink.sendall(data)
    with contextlib.suppress(OSError):
        sink.shutdown(socket.SHUT_RDWR)
