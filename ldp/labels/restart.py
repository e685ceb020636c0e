"""Graceful restart (RFC 3478): for how long bindings stay, as stale ones, when a session is gone."""

import logging
from math import inf

from forwarding.api import LOCAL
from ldp.codec.addresses import address_version
from ldp.labels.checkpoint import Preserved
from ldp.labels.learned import LearnedBindings
from ldp.labels.lib import Lib
from ldp.labels.local import LocalBindings
from ldp.session_api import Session

log = logging.getLogger(__name__)


class Restart:
    """Runs our own restart, and decides what is kept of a peer that restarts."""

    def __init__(self, lib: Lib, local: LocalBindings) -> None:
        self._lib, self._local = lib, local
        self.deadline = inf  # Of the MPLS Forwarding State Holding timer, which runs while we are restarting.

    @property
    def seconds_left(self) -> float:
        return 0 if self.deadline == inf else max(self.deadline - self._lib.clock(), 0)

    def begin(self) -> None:
        """Start the MPLS Forwarding State Holding timer, if graceful restart is on (section 3.1)."""
        if self._lib.config.restart:
            self.deadline = self._lib.clock() + self._lib.config.forwarding_holdtime

    def resume(self, preserved: Preserved) -> dict[str, LearnedBindings]:
        """Take up the bindings of an earlier process. Returns the peers."""
        self.begin()
        local = preserved.labels[LOCAL]
        self._local.preserved.set_many(local.fecs(), local.values())
        peers = {}
        for name, row in preserved.peers.items():
            until = min(
                self.deadline, row.stale_until or inf
            )  # Restarting again gives a peer that is away no more time.
            if self._lib.config.peer(name).restart and until > self._lib.clock():
                learned = peers[name] = LearnedBindings(self._lib, name)
                learned.families = frozenset(map(address_version, row.addresses))
                learned.interfaces = row.interfaces
                learned.configure()
                learned.add_addresses(row.addresses)
                learned.store(preserved.labels[name].fecs(), preserved.labels[name].values())
                learned.mark_stale(until, preserved=True)
        log.info("restarting gracefully, with %d local bindings and those of %d peers", len(local), len(peers))
        return peers

    def configure(self) -> None:
        if not self._lib.config.restart and self.deadline < inf:
            self.deadline = self._lib.clock()

    def advance(self, now: float) -> None:
        """End our restart when its timer expires."""
        if now >= self.deadline:
            self.deadline = inf
            self._local.preserved.clear()
            self._local.allocator.free()

    def may_keep(self, learned: LearnedBindings) -> bool:
        """Whether the configuration still wants the stale bindings of a peer without a session."""
        config = self._lib.config.peer(learned.name)
        return config.restart if learned.preserved else config.helper

    def session_lost(self, learned: LearnedBindings, session: Session, restarting: bool) -> bool:
        """Mark the bindings stale and return True, unless they are to go."""
        config, theirs = self._lib.config.peer(learned.name), session.peer_restart
        if learned.stale_until < inf:  # A flapping session must not keep labels for longer than the peer holds them.
            learned.drop_stale()
        if restarting and config.restart:
            learned.mark_stale(self.deadline, preserved=True)
        elif config.helper and theirs and theirs.reconnect_ms:  # Section 3.3; the Neighbor Liveness Timer is our own.
            seconds = min(theirs.reconnect_ms / 1000, session.reconnect_seconds)
            learned.mark_stale(self._lib.clock() + seconds, preserved=False)
            log.info("keeping %d bindings of %s for up to %g s while it restarts", len(learned), learned.name, seconds)
        else:
            return False
        return True

    def session_returned(self, learned: LearnedBindings, session: Session) -> None:
        """Set how long the stale bindings stay, now that the peer has a session again."""
        if learned.preserved:  # The peer did not restart, so its Recovery Time says nothing: our own timer runs on.
            return
        theirs = session.peer_restart
        if theirs and theirs.recovery_ms:  # Section 3.3; the Maximum Recovery Time is our own.
            learned.stale_until = self._lib.clock() + min(theirs.recovery_ms / 1000, session.recovery_seconds)
        else:
            learned.drop_stale()
