"""Reads a packet socket in a thread, since the owner of a data plane may be busy for seconds or have no event loop."""

import logging
import select
import socket
import threading
from collections.abc import Callable

log = logging.getLogger(__name__)


class PacketThread:
    """Calls `receive` whenever a socket is readable, until it is closed. An OSError costs only that packet."""

    def __init__(self, readable: socket.socket, receive: Callable[[], None]) -> None:
        self._socket, self._receive = readable, receive
        self._stopped, self._stop = socket.socketpair()
        self._thread = threading.Thread(target=self._run, name="mpls-packets", daemon=True)
        self._thread.start()

    def close(self) -> None:
        self._stop.close()
        self._thread.join()
        self._stopped.close()

    def _run(self) -> None:
        waiting = select.poll()
        waiting.register(self._socket, select.POLLIN)
        waiting.register(self._stopped, select.POLLIN)
        while all(fd != self._stopped.fileno() for fd, _ in waiting.poll()):
            try:
                self._receive()
            except OSError as error:  # the interface has just gone, or the source has no route
                log.debug("a packet that needed an ICMP error or fragmenting is lost: %s", error)
