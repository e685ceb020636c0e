"""The sending half of a session: it wraps messages in PDUs, and watches that the peer reads them."""

from collections.abc import Callable, Mapping

from ldp.codec.codes import VERSION, MessageType
from ldp.codec.framing import LDP_ID_OCTETS, PDU_HEADER, LdpId
from ldp.session_api import LABELS_MESSAGE_IDS
from ldp.wire.history import History
from ldp.wire.io import Clock, Connection
from ldp.wire.timers import Timer

CONGESTED_BYTES = 1 << 20
MAX_BACKLOG_BYTES = 128 << 20


class Writer:
    """Writes one session's PDUs. `stalled` is told why the session must end, if the peer does not keep up."""

    def __init__(
        self,
        clock: Clock,
        connection: Connection,
        local: LdpId,
        history: History,
        congestion_changed: Callable[[bool], None],
        stalled: Callable[[str], None],
    ) -> None:
        self._connection, self._history = connection, history
        self._congestion_changed, self._stalled = congestion_changed, stalled
        self._sender = local.encode()
        self._message_id = 0
        self._written = 0  # Bytes, in all.
        self._sent_at_last_check = 0  # How many of them had left the backlog then.
        self._patience_seconds = 0
        self._progress_timer = Timer(clock, self._check_send_progress)  # Runs while the connection is congested.

    def send(self, kind: MessageType, encode: Callable[[int], bytes]) -> None:
        """Send one message of ldp-wire's own. `encode` is given its message ID."""
        self._message_id = self._message_id % (LABELS_MESSAGE_IDS - 1) + 1
        self.write([encode(self._message_id)], {kind: 1})

    def write(self, bodies: list[bytes], counts: Mapping[int, int]) -> None:
        """Send each body as one PDU. `counts` says how many messages of each type they hold."""
        data = b"".join([PDU_HEADER.pack(VERSION, len(body) + LDP_ID_OCTETS, self._sender) + body for body in bodies])
        self._written += len(data)
        self._history.count_sent(counts, len(data))
        self._connection.write(data)

    def check_backlog(self, patience_seconds: int) -> None:
        """Report congestion if the backlog is large. The peer must then read some of it in every such period."""
        if self._connection.backlog > MAX_BACKLOG_BYTES:
            self._stalled(f"the peer has left more than {MAX_BACKLOG_BYTES >> 20} MiB unread")
        elif self._connection.backlog > CONGESTED_BYTES and not self._progress_timer.running:
            self._patience_seconds = patience_seconds
            self._await_progress()
            self._congestion_changed(True)

    def drained(self) -> None:
        if self._progress_timer.running:
            self._progress_timer.stop()
            self._congestion_changed(False)

    def stop(self) -> None:
        self._progress_timer.stop()

    def _await_progress(self) -> None:
        self._sent_at_last_check = self._written - self._connection.backlog
        self._progress_timer.start(self._patience_seconds)

    def _check_send_progress(self) -> None:
        # Any progress will do: a router that programs its hardware as it reads can need many hold times.
        if self._written - self._connection.backlog > self._sent_at_last_check:
            self._await_progress()
        else:
            self._stalled("the peer has stopped reading")
