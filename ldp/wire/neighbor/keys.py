"""Which TCP-MD5 key protects one peer now (RFC 5036 section 2.9, RFC 8177)."""

import logging
from collections.abc import Callable, Collection
from contextlib import suppress

from ldp.api import Key, Reason, next_key_check
from ldp.wire.context import Context
from ldp.wire.io import Connection
from ldp.wire.timers import Timer

log = logging.getLogger(__name__)


def current_key(keys: Collection[Key], moment: float) -> Key | None:
    """Of the valid keys, the one that became valid last; among equals, the one with the highest ID."""
    valid = [key for key in keys if key.valid_at(moment)]
    return max(valid, key=lambda key: (key.start or float("-inf"), key.id or 0), default=None)


class Md5Keys:
    """Picks one peer's current key, and keeps it on the listening sockets for its transport addresses."""

    def __init__(self, context: Context, lifetime_ended: Callable[[], None]) -> None:
        self.key: Key | None = None
        self.fault: tuple[Reason, str] | None = None
        self._context = context
        self._installed: dict[str, bytes] = {}
        self._timer = Timer(context.clock, lifetime_ended)

    @property
    def secret(self) -> bytes | None:
        return self.key.secret if self.key else None

    def can_sign(self, connection: Connection) -> bool:
        """Whether a connection has the current key, or may roll over to it, as it may only to a key of a chain."""
        rolls_over = connection.key is not None and self.key is not None and self.key.id is not None
        return rolls_over or connection.key == self.secret

    def roll_over(self, connection: Connection) -> None:
        """Sign the connection with the current key from now on. Raises OSError."""
        if self.key and self.key.secret != connection.key:
            connection.set_key(self.key.secret)
            log.info("now signing the session with %s with key %s", connection.endpoints.remote_address, self.key.id)

    def update(self, keys: tuple[Key, ...] | None, addresses: Collection[str]) -> None:
        """Follow the configured keys, the peer's addresses and the time. `fault` says if that failed."""
        network, moment = self._context.network, self._context.clock.wall_ns() / 1e9
        self.key = current_key(keys or (), moment)
        self.fault = None
        if keys is not None and self.key is None:
            self.fault = Reason.NO_VALID_KEY, "no key of the key chain is valid at this time"
        wanted = dict.fromkeys(addresses, self.key.secret) if self.key else {}
        for address in self._installed.keys() - wanted.keys():
            del self._installed[address]
            with suppress(OSError):
                network.set_listener_key(address, None)
        for address, secret in wanted.items() - self._installed.items():
            try:
                network.set_listener_key(address, secret)
                self._installed[address] = secret
            except OSError as error:
                hint = "it needs CONFIG_TCP_MD5SIG, and net.core.optmem_max bounds the number of keys"
                self.fault = Reason.KEY_NOT_INSTALLED, f"the kernel refused the key ({error.strerror}): {hint}"
        if addresses and (self.fault or any(key.start or key.end for key in keys or ())):
            self._timer.start(next_key_check(keys or (), moment))
        else:
            self._timer.stop()
