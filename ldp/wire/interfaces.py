"""The state of each LDP interface: IGP synchronisation (RFC 5443), and why it sends no hellos."""

import logging

from ldp.api import InterfaceState
from ldp.codec.framing import LdpId
from ldp.wire.context import Context
from ldp.wire.timers import Timer

log = logging.getLogger(__name__)


class Interface:
    """One LDP interface, which is synchronised while a peer on it has converged, after the configured delay.

    On a LAN one peer suffices: a new peer that fails should not turn traffic away from the rest.
    """

    def __init__(self, context: Context, name: str) -> None:
        self._context = context
        self._name = name
        self._converged: set[LdpId] = set()
        self._converged_at = 0.0
        self._synchronized = False
        self._unusable: str | None = None
        self._problems: dict[int, str] = {}
        self._timer = Timer(context.clock, self.reconcile)

    def set_problem(self, version: int, problem: str | None) -> None:
        if problem == self._problems.get(version):
            return
        if problem:
            log.info("no IPv%d hellos on %s: %s", version, self._name, problem)
            self._problems[version] = problem
        else:
            del self._problems[version]
        self.reconcile()

    def set_unusable(self, reason: str | None) -> None:
        """Show why the link cannot carry labelled packets. Its peers then do not count as converged."""
        if reason != self._unusable:
            self._unusable = reason
            self.reconcile()

    def set_converged(self, peer: LdpId, converged: bool) -> None:
        if not self._converged:
            self._converged_at = self._context.clock.now()
        if converged:
            self._converged.add(peer)
        else:
            self._converged.discard(peer)
        self.reconcile()

    def reconcile(self) -> None:
        """Work out whether the interface is synchronised, and publish its row."""
        table, config = self._context.tables.interfaces, self._context.config.interfaces.get(self._name)
        self._timer.stop()
        if config is None:
            table.delete(self._name)
            return
        wait = self._converged_at + config.sync_delay - self._context.clock.now()
        synchronized = bool(self._converged) and (self._synchronized or wait < 0.001)
        if self._converged and not synchronized:
            self._timer.start(wait)
        if synchronized != self._synchronized:
            log.info("%s is %s", self._name, "synchronised" if synchronized else "no longer synchronised")
        self._synchronized = synchronized
        self._problems = {version: text for version, text in self._problems.items() if version in config.families}
        table.set(self._name, InterfaceState(synchronized, self._problems.copy(), self._unusable))
