"""Where connections wait that came before their peer's first hello, or before its previous session was found dead."""

from collections.abc import Callable

from ldp.codec.codes import Status
from ldp.codec.framing import encode_pdu
from ldp.codec.notification import Notification
from ldp.wire.context import Context
from ldp.wire.ports import Connection, Timer

MAX_WAITING = 256
WAIT_SECONDS = 5


class Lobby:
    """One connection per address waits, unread. A newer one, or a full lobby, pushes the oldest out."""

    def __init__(self, context: Context, has_adjacency: Callable[[str], bool]) -> None:
        self.refused = 0
        self._context = context
        self._has_adjacency = has_adjacency
        self._waiting: dict[str, tuple[Connection, Timer]] = {}

    def add(self, connection: Connection) -> None:
        address = connection.endpoints.remote_address
        if address in self._waiting or len(self._waiting) >= MAX_WAITING:
            self.refused += 1
            self._take(address if address in self._waiting else next(iter(self._waiting))).abort()
        timer = Timer(self._context.clock, lambda: self._reject(address))
        timer.start(WAIT_SECONDS)
        self._waiting[address] = connection, timer

    def offer(self, address: str, decide: Callable[[Connection], bool]) -> None:
        """Let `decide` dispose of the connection from `address`, if there is one. It stays if that returns False."""
        if entry := self._waiting.pop(address, None):  # Out of sight meanwhile, as deciding may lead back here.
            if decide(entry[0]):
                entry[1].stop()
            else:
                self._waiting[address] = entry

    def _take(self, address: str) -> Connection:
        connection, timer = self._waiting.pop(address)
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
