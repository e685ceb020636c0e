"""Whether we hold all of one peer's labels, which is what IGP synchronisation waits for (RFC 5443)."""

from collections.abc import Callable

from ldp.wire.context import Context
from ldp.wire.timers import Timer


class Convergence:
    """`converged` holds from the peer's last label until its session ends, or on through a graceful restart."""

    def __init__(self, context: Context, changed: Callable[[], None]) -> None:
        self.converged = False
        self._context, self._changed = context, changed
        self._reconnect_timer = Timer(context.clock, self._reconnect_failed)
        self._we_restarted = False  # The timer runs because we restarted, rather than the peer.

    @property
    def awaiting_reconnect(self) -> bool:
        """Whether the peer's labels are being kept without a session."""
        return self._reconnect_timer.running

    def labels_complete(self) -> None:
        self.converged = True
        self._changed()

    def session_up(self, peer_recovers: bool) -> None:
        self._reconnect_timer.stop()
        self.converged &= self._we_restarted or peer_recovers

    def session_down(self, reconnect_seconds: float) -> None:
        """The peer's labels are kept for `reconnect_seconds`, which may be 0."""
        if reconnect_seconds:
            self._reconnect_timer.start(reconnect_seconds)
            self._we_restarted = self._context.preserved_until is None
        else:
            self.converged = False

    def stop_waiting(self) -> None:
        if self.awaiting_reconnect:
            self._reconnect_timer.stop()
            self.converged = False

    def _reconnect_failed(self) -> None:
        self.converged = False
        self._changed()
