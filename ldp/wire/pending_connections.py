"""Connections that came before their peer's first hello, or before its previous session was found dead."""

from collections.abc import Callable

from ldp.codec.codes import Status
from ldp.codec.framing import encode_pdu
from ldp.codec.notification import Notification
from ldp.wire.context import Context
from ldp.wire.io import Connection
from ldp.wire.timers import Timer

MAX_PENDING = 256
WAIT_SECONDS = 5


class PendingConnections:
    """Holds one connection per address, unread, for WAIT_SECONDS. When it is full, the oldest is closed."""

    def __init__(self, context: Context, has_adjacency: Callable[[str], bool]) -> None:
        self.refused = 0
        self._context = context
        self._has_adjacency = has_adjacency
        self._pending: dict[str, tuple[Connection, Timer]] = {}

    def add(self, connection: Connection) -> None:
        address = connection.endpoints.remote_address
        if address in self._pending or len(self._pending) >= MAX_PENDING:
            self.refused += 1
            self._take(address if address in self._pending else next(iter(self._pending))).abort()
        timer = Timer(self._context.clock, lambda: self._reject(address))
        timer.start(WAIT_SECONDS)
        self._pending[address] = connection, timer

    def offer(self, address: str, decide: Callable[[Connection], bool]) -> None:
        """Let `decide` dispose of the connection from `address`, if there is one. It stays if that returns False."""
        if entry := self._pending.pop(address, None):  # Removed meanwhile, since `decide` may call this again.
            if decide(entry[0]):
                entry[1].stop()
            else:
                self._pending[address] = entry

    def _take(self, address: str) -> Connection:
        connection, timer = self._pending.pop(address)
        timer.stop()
        return connection

    def _reject(self, address: str) -> None:
        self.refused += 1
        connection = self._take(address)
        # A known peer gets no Notification, which would make it back off for longer than it need.
        if self._context.local and not self._has_adjacency(address):
            connection.write(
                encode_pdu(self._context.local, Notification.of(Status.SESSION_REJECTED_NO_HELLO).encode(1))
            )
        connection.close()
