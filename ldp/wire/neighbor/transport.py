"""Getting a TCP connection with one peer in one IP version: the role, the attempts and why they fail."""

import errno
from collections.abc import Callable
from ipaddress import ip_address
from typing import NamedTuple

from ldp.api import Reason
from ldp.wire.context import Context
from ldp.wire.io import Cancellable, Connection, ip_version
from ldp.wire.timers import Timer

CONNECT_SECONDS = 8
CHECK_SECONDS = 1  # How often a missing route or address is looked for.
RETRY_SECONDS = (0.1, 0.5, 1, 2, 5)
BACK_OFF_SECONDS = (15, 30, 60, 120)  # After a rejected Initialization: RFC 5036 section 2.5.3.

_LOCAL_FAULTS = {
    errno.ENETUNREACH: Reason.NO_ROUTE,
    errno.EHOSTUNREACH: Reason.NO_ROUTE,
    errno.EINVAL: Reason.NO_ROUTE,  # a blackhole route
    errno.EACCES: Reason.NO_ROUTE,  # a prohibit route
    errno.EADDRNOTAVAIL: Reason.NO_LOCAL_ADDRESS,
}


class Protection(NamedTuple):
    """The TCP-MD5 key and the GTSM limit of a connection."""

    key: bytes | None = None
    minimum_ttl: int = 0


class Transport:
    """One pair of transport addresses.

    While a connection is requested, it connects if the active role is ours, and otherwise looks for why the peer does
    not.
    """

    def __init__(
        self,
        context: Context,
        local: str,
        remote: str,
        connected: Callable[["Transport", Connection], None],
        status_changed: Callable[[], None],
    ) -> None:
        self.local, self.remote = local, remote
        self.version = ip_version(remote)
        self.active = ip_address(local).packed > ip_address(remote).packed  # RFC 5036 section 2.5.2
        self.timer = Timer(context.clock, self._timer_expired)
        self.fault: tuple[Reason, str] | None = None
        self._context = context
        self._connected, self._status_changed = connected, status_changed
        self._protection: Protection | None = None
        self._attempt: Cancellable | None = None
        self._failures = self._rejections = 0
        self._delay = 0.0
        self._signature_failures: int | None = None

    @property
    def status(self) -> tuple[Reason, str]:
        """Why there is no connection yet."""
        if self.fault:
            return self.fault
        if self.active:
            return Reason.CONNECTING, f"connecting from {self.local} to {self.remote}"
        return Reason.WAITING_FOR_PEER, f"{self.remote} has the higher address, and should connect to {self.local}"

    @property
    def next_attempt(self) -> float | None:
        return self.timer.remaining if self.active and not self._attempt else None

    def request(self, protection: Protection | None) -> None:
        """Ask for a connection with this protection or, with None, for none."""
        if protection == self._protection:
            return
        self._protection = protection
        self._signature_failures = None
        self._cancel()
        if protection is not None:
            self.timer.start(self._delay)

    def reset_backoff(self) -> None:
        """Forget the failures so far, because something has changed at one end."""
        self._failures = self._rejections = 0
        self._delay = 0
        self.fault = None
        if self._protection is not None and not self._attempt:
            self.timer.start(0)

    def succeeded(self) -> None:
        self._rejections = 0
        self.fault = None

    def failed(self, reason: Reason | None, why: str) -> None:
        """Delay the next attempt, by more each time; by much more if the reason is BACKING_OFF."""
        if reason is Reason.BACKING_OFF and self.active:
            self._delay = BACK_OFF_SECONDS[min(self._rejections, len(BACK_OFF_SECONDS) - 1)]
            self._rejections += 1
        else:
            self._delay = RETRY_SECONDS[min(self._failures, len(RETRY_SECONDS) - 1)]
            self._failures += 1
            reason = Reason.CONNECTION_FAILED if reason is Reason.BACKING_OFF else reason
        self.fault = (reason, why) if reason else None
        if self._protection is not None:
            self.timer.start(self._delay)

    def _cancel(self) -> None:
        self.timer.stop()
        if self._attempt:
            self._attempt.cancel()
            self._attempt = None

    def _timer_expired(self) -> None:
        assert self._protection is not None
        if self._attempt:
            self._cancel()
            self._timed_out(signed=self._protection.key is not None)
        elif not self._has_route():
            self.timer.start(CHECK_SECONDS)
        elif self.active:
            self._connect(self._protection)
        else:
            self._check_signature_failures(signed=self._protection.key is not None)
            self.timer.start(CHECK_SECONDS)
        self._status_changed()

    def _has_route(self) -> bool:
        """Whether the kernel could send to the peer. If not, `fault` says why."""
        try:
            self._context.network.check_route(self.local, self.remote)
        except OSError as error:
            reason = _LOCAL_FAULTS.get(error.errno or 0, Reason.CONNECTION_FAILED)
            details = {
                Reason.NO_ROUTE: f"there is no route to {self.remote}",
                Reason.NO_LOCAL_ADDRESS: f"our transport address, {self.local}, is not an address of this host",
            }
            self.fault = reason, details.get(reason, str(error.strerror))
            return False
        if self.fault and self.fault[0] in _LOCAL_FAULTS.values():
            self.fault = None
        return True

    def _connect(self, protection: Protection) -> None:
        try:
            self._attempt = self._context.network.connect(self.local, self.remote, *protection, self._attempt_finished)
        except OSError as error:
            self._attempt_finished(error)
        else:
            self.timer.start(CONNECT_SECONDS)

    def _attempt_finished(self, result: Connection | OSError) -> None:
        self._attempt = None
        self.timer.stop()
        if isinstance(result, OSError):
            self.failed(Reason.CONNECTION_FAILED, f"connecting to {self.remote}: {result.strerror}")
            self._status_changed()
        else:
            self._connected(self, result)

    def _timed_out(self, signed: bool) -> None:
        """Record an unanswered attempt. A badly signed SYN is dropped in silence, so that may be the cause."""
        silence = f"its hellos arrive, but {self.remote} does not answer our"
        causes = f"have no route to {self.local}, or be more hops away than GTSM allows"
        if signed:
            self.failed(Reason.KEY_MISMATCH, f"{silence} signed connection: it may have another key, {causes}")
        else:
            self.failed(Reason.CONNECTION_FAILED, f"{silence} connection: it may expect a key, {causes}")

    def _check_signature_failures(self, signed: bool) -> None:
        """Suspect a wrong key if the kernel's count of bad signatures rises. It counts for the whole host."""
        before, self._signature_failures = self._signature_failures, self._context.network.signature_failures()
        if before is not None and self._signature_failures > before:
            hint = "the peer has another key, or none" if signed else "the peer has a key, and we have none"
            self.fault = Reason.KEY_MISMATCH, f"the kernel is dropping segments over TCP-MD5: perhaps {hint}"
