"""What one peer has told us: its addresses and its bindings (A.1.2, A.1.5). It can outlive a session, as stale.

Retention is liberal, and what policy refuses is kept aside, so that a change of policy needs nothing of the peer. The
steps that install a label are the forwarding manager's, which joins these tables with its routes.
"""

import logging
from collections.abc import Iterable, Sequence
from itertools import compress
from math import inf
from operator import not_

from forwarding.addresses import is_mapped
from forwarding.api import LdpPeer
from ipc.fec_table import ABSENT
from ldp.codec.addresses import address_version
from ldp.codec.codes import MessageType
from ldp.codec.labels import Wildcard
from ldp.labels.backlog import Backlog
from ldp.labels.lib import Lib
from ldp.labels.outbox import Outbox
from ldp.labels.policy import FecFilter, bindable, select

log = logging.getLogger(__name__)

MAX_ADDRESSES = 16384


class LearnedBindings:
    """One peer's addresses and labels, the latter sorted into accepted and filtered."""

    def __init__(self, lib: Lib, name: str) -> None:
        self._lib, self.name = lib, name
        self.accepted = lib.bindings.labels[name]
        self.filtered = lib.private[f"filtered {name}"]
        self.stale = lib.private[f"stale {name}"]  # Marks those of both that the present session has not repeated.
        self.stale_until = inf
        self.preserved = False  # Stale because we restarted, rather than the peer.
        self.has_session = False
        self.refused = 0
        self.backlog = Backlog(lib.index, self.fecs)  # To be sorted anew into accepted and filtered.
        self.families: frozenset[int] = frozenset({4, 6})
        self.interfaces: frozenset[int] = frozenset()
        self._addresses: set[bytes] = set()
        self._stale_addresses: set[bytes] = set()
        self._stale_interfaces: frozenset[int] = frozenset()
        self._policy = FecFilter({})
        self._publish_due = True
        self._addresses_overflowed = False

    def __len__(self) -> int:
        return len(self.accepted) + len(self.filtered)

    def fecs(self) -> list[int]:
        return self._lib.private.fecs([self.accepted, self.filtered])

    def labels(self, fecs: Sequence[int]) -> list[int]:
        """The peer's label for each FEC, accepted or not, or ABSENT."""
        labels = self.accepted.get_many(fecs)
        return list(map(min, labels, self.filtered.get_many(fecs))) if self.filtered else labels

    def accepts(self, fec: int) -> bool:
        return fec in self._policy

    def configure(self) -> bool:
        """Follow the configuration, `families` and `interfaces`. Returns whether the accept policy changed."""
        self._publish_due = True
        fec_filter = self._lib.fec_filter(self.families, self._lib.config.peer(self.name).accept)
        if fec_filter == self._policy:
            return False
        self._policy = fec_filter
        if len(self):
            self.backlog.add_all()
        return True

    def work(self) -> int:
        """Apply the accept policy to one slice of the backlog, and return its size."""
        fecs = self.backlog.take()
        self.store(fecs, self.labels(fecs))
        return len(fecs)

    def publish(self) -> None:
        """Give forwarding the peer's addresses and interfaces, if they may have changed."""
        if self._publish_due:
            self._publish_due = False
            versions = self.families.intersection(self._lib.config.families)
            addresses = frozenset(address for address in self._addresses if address_version(address) in versions)
            until = None if self.has_session else self.stale_until
            self._lib.bindings.peers.set(self.name, LdpPeer(addresses, self.interfaces | self._stale_interfaces, until))

    def add_addresses(self, addresses: Iterable[bytes]) -> None:
        self._publish_due = True
        for address in addresses:
            self._stale_addresses.discard(address)
            if len(self._addresses) < MAX_ADDRESSES:
                if not is_mapped(address):  # RFC 7552 section 7.1
                    self._addresses.add(address)
            elif address not in self._addresses and not self._addresses_overflowed:
                self._addresses_overflowed = True
                log.warning("peer %s has more than %d addresses; the rest are ignored", self.name, MAX_ADDRESSES)

    def remove_addresses(self, addresses: Iterable[bytes]) -> None:
        self._publish_due = True
        self._addresses.difference_update(addresses)

    def receive_mappings(self, fecs: Sequence[int], labels: Sequence[int], outbox: Outbox) -> None:
        """Store Label Mappings, and release the labels that they replace or that exceed the limit (A.1.2)."""
        if len(set(fecs)) < len(fecs):  # The later mapping of a FEC must find the earlier one in place.
            for fec, label in zip(fecs, labels, strict=True):
                self.receive_mappings([fec], [label], outbox)
            return
        fecs, labels = select(bindable(fecs), fecs, labels)
        old = self.labels(fecs)
        new = old.count(ABSENT)
        if new < len(old):  # LMp.9 to LMp.10a; a stale label is just replaced (RFC 3478 section 3.3).
            rows = zip(old, labels, self.stale.get_many(fecs), strict=True)
            replaced = [before not in (ABSENT, label) and stale == ABSENT for before, label, stale in rows]
            outbox.messages(MessageType.LABEL_RELEASE, *select(replaced, fecs, old))
        room = max(self._lib.config.peer(self.name).max_bindings - len(self), 0)
        if new > room:
            excess = set([fec for fec, before in zip(fecs, old, strict=True) if before == ABSENT][room:])
            over = [fec in excess for fec in fecs]
            self._refuse(*select(over, fecs, labels), outbox)
            fecs, labels = select(list(map(not_, over)), fecs, labels)
        if self.stale:
            self.stale.delete_many(fecs)
        self.store(fecs, labels)  # LMp.13, LMp.16

    def receive_withdraws(self, fecs: Sequence[int], labels: Sequence[int], outbox: Outbox) -> None:
        """Process Label Withdraws (A.1.5). A label of ABSENT stands for whichever the FEC has."""
        outbox.messages(MessageType.LABEL_RELEASE, fecs, labels)  # LWd.2
        self.forget_matching(fecs, labels)

    def forget_matching(self, fecs: Sequence[int], labels: Sequence[int]) -> None:
        """Remove the bindings that have these labels, or any label where that is ABSENT."""
        old = self.labels(fecs)
        if old != labels:  # LWd.3
            fecs = [fec for fec, before, label in zip(fecs, old, labels, strict=True) if label in (before, ABSENT)]
        self.forget(fecs)  # LWd.1, LWd.4

    def release(self, fecs: Sequence[int], outbox: Outbox) -> None:
        outbox.messages(MessageType.LABEL_RELEASE, fecs, self.labels(fecs))
        self.forget(fecs)

    def enforce_limit(self, outbox: Outbox) -> None:
        """Release the bindings beyond max-bindings."""
        limit = self._lib.config.peer(self.name).max_bindings
        if len(self) > limit:
            excess = (self.accepted.fecs() + self.filtered.fecs())[limit:]
            self._refuse(excess, self.labels(excess), outbox)
            self.forget(excess)

    def store(self, fecs: Sequence[int], labels: Sequence[int]) -> None:
        """Put each binding among the accepted or the filtered ones."""
        mask = self._policy.mask(fecs)
        if mask is None:
            self.accepted.set_many(fecs, labels)
            if self.filtered:
                self.filtered.delete_many(fecs)
        else:
            rows = list(zip(mask, labels, strict=True))
            self.accepted.set_many(fecs, [label if passes else ABSENT for passes, label in rows])
            self.filtered.set_many(fecs, [ABSENT if passes else label for passes, label in rows])

    def forget(self, fecs: Sequence[int]) -> None:
        for column in (self.accepted, self.filtered, self.stale):
            if column:
                column.delete_many(fecs)

    def mark_stale(self, until: float, preserved: bool) -> None:
        """Mark all that was learned as stale. `preserved`: it is we who restart."""
        self.stale.fill(self.fecs(), 0)
        self._stale_addresses = set(self._addresses)
        self._stale_interfaces |= self.interfaces
        self.stale_until, self.preserved, self.has_session, self._publish_due = until, preserved, False, True

    def drop_stale(self, version: int | None = None) -> None:
        """Remove the stale bindings and addresses of one family, or of all, which ends the recovery."""
        self.forget(Wildcard(version).select(self.stale.fecs()))
        addresses = list(self._stale_addresses)
        gone = list(compress(addresses, (version in (None, address_version(address)) for address in addresses)))
        self._stale_addresses.difference_update(gone)
        self.remove_addresses(gone)
        if version is None:
            self.stale_until, self.preserved, self._stale_interfaces = inf, False, frozenset()

    def close(self) -> None:
        for column in (self.accepted, self.filtered, self.stale):
            column.clear()
        self._lib.bindings.peers.delete(self.name)

    def _refuse(self, fecs: Sequence[int], labels: Sequence[int], outbox: Outbox) -> None:
        if not self.refused:
            log.warning("peer %s has more bindings than max-bindings allows; the rest are released", self.name)
        self.refused += len(fecs)
        outbox.messages(MessageType.LABEL_RELEASE, fecs, labels)
