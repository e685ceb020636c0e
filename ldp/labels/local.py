"""Our own bindings: which FECs get a label, and which (A.1.6, A.1.7, A.1.13 and A.1.14, up to the sending)."""

import logging
from collections.abc import Callable, Iterable, Iterator, Sequence
from itertools import chain, compress, islice, repeat
from math import inf
from operator import ne

from forwarding.api import IMPLICIT_NULL, IPV4_EXPLICIT_NULL, IPV6_EXPLICIT_NULL, LAST_LABEL
from ipc import fec as fecs
from ipc.fec_table import ABSENT
from ldp.labels.allocator import Allocator
from ldp.labels.backlog import Backlog
from ldp.labels.lib import Lib
from ldp.labels.policy import bindable
from ldp.labels.routes import Role, Routes

log = logging.getLogger(__name__)

# The label that a FEC should have, where that is not a null label or ABSENT.
_FROM_POOL = -1
_AWAIT_NEXT_HOP = -2  # Ordered control: one from the pool, once a next hop has advertised its own.
_UNCHANGED = -3  # Its route is about to change.

_EXPLICIT_NULL = {4: IPV4_EXPLICIT_NULL, 6: IPV6_EXPLICIT_NULL}


class LocalBindings:
    """Binds our own label to each FEC, by its route, the policy and the control mode."""

    def __init__(self, lib: Lib, routes: Routes, held_by_peers: Callable[[], Iterable[Iterable[int]]]) -> None:
        self._lib, self._routes, self._held_by_peers = lib, routes, held_by_peers
        self.allocator = Allocator(self._held)
        self.starved = lib.private["starved"]  # SL.13: a label is needed, and the pool has none.
        self.preserved = lib.private["preserved"]  # Labels from before a restart, kept for their FECs.
        self.backlog = Backlog(lib.index, lambda: lib.private.fecs([lib.rib.routes, lib.local, self.starved]))
        self._policy: object = None

    def configure(self) -> None:
        policy = {
            version: (self._lib.filter(family.assign), self._lib.filter(family.ordered_egress), family.explicit_null)
            for version, family in self._lib.config.families.items()
        }
        if policy != self._policy:
            self._policy = policy
            self.backlog.add_all()

    def follow_pool(self) -> bool:
        """Apply a change of the pool, and queue the FECs that it affects. Returns whether any must change its label."""
        pool = self._lib.pool
        if pool.ranges.value is None or not self.allocator.set_pool(pool.ranges.value, pool.static, self._lib.clock()):
            return False
        in_pool = self.allocator.in_pool
        moving = self._lib.local.where(lambda label: IMPLICIT_NULL < label < ABSENT and not in_pool[label])
        self.backlog.add(moving + self.starved.fecs())
        return bool(moving)

    def released(self, labels: Iterable[int], reuse_after_seconds: float) -> None:
        """Return labels that a peer has released to the allocator."""
        self.allocator.free(labels, self._lib.clock(), reuse_after_seconds, rest=True)

    @property
    def deadline(self) -> float:
        return self.allocator.next_collection if self.starved else inf

    def advance(self, now: float) -> None:
        """Look for free labels if FECs wait for one."""
        if now >= self.deadline:  # ResA.5
            free = self.allocator.collect(now)
            self.backlog.add(self.starved.fecs()[:free] if free else [])

    def awaits_label(self, fec: int) -> bool:
        """Whether a FEC without a label is going to get one."""
        return self._wanted([fec], fecs.version(fec))[0] != ABSENT

    def bind(self, run: Sequence[int], reuse_after_seconds: float) -> list[int]:
        """Give each FEC the label that it should have now, and return those whose label changed."""
        changed: list[int] = []
        was_starved = bool(self.starved)
        for version, part in fecs.by_version(run):
            old = self._lib.local.get_many(part)
            new = self._labels(part, self._wanted(part, version), old)
            if new != old:
                differs = list(map(ne, old, new))
                changed += compress(part, differs)
                if old.count(ABSENT) < len(old):
                    self.allocator.free(compress(old, differs), self._lib.clock(), reuse_after_seconds)
                self._lib.local.set_many(part, new)
        if self.starved and not was_starved:
            log.warning("the label pool is exhausted: FECs go without a label until it has room")
        elif was_starved and not self.starved:
            log.info("the label pool has room again: every FEC has its label")
        return changed

    def _labels(self, run: Sequence[int], wanted: list[int], old: list[int]) -> list[int]:
        """Turn what `_wanted` says into labels, keeping the present or preserved one where that is possible."""
        in_pool = self.allocator.in_pool

        def keep(wants: list[int], labels: list[int]) -> list[int]:
            if labels.count(ABSENT) == len(labels):
                return wants
            return [
                label if want == _FROM_POOL and label <= LAST_LABEL and in_pool[label] else want
                for want, label in zip(wants, labels, strict=True)
            ]

        new = keep(wanted, old)
        if self.preserved:
            new = keep(new, self.preserved.get_many(run))
        if needed := new.count(_FROM_POOL):  # SL.1, SL.2
            supply = chain(self.allocator.take(needed, self._lib.clock()), repeat(_FROM_POOL))
            if needed == len(new):
                new = list(islice(supply, needed))
            else:
                new = [next(supply) if label == _FROM_POOL else label for label in new]
        if self.starved or min(new) < 0:
            self.starved.set_many(run, [0 if label == _FROM_POOL else ABSENT for label in new])
            new = [
                label if label >= 0 else before if label == _UNCHANGED else ABSENT
                for label, before in zip(new, old, strict=True)
            ]
        return new

    def _wanted(self, run: Sequence[int], version: int) -> list[int]:
        """What each FEC should have: a null label, ABSENT, or one of the markers above."""
        family = self._lib.config.families.get(version)
        if family is None:
            return [ABSENT] * len(run)
        groups = self._lib.rib.routes.get_many(run)
        roles = {group: self._routes.role(group, version) for group in set(groups)}
        null = _EXPLICIT_NULL[version] if family.explicit_null else IMPLICIT_NULL
        wants = {group: _wanted_for_role(role, null) for group, role in roles.items()}
        wanted = list(map(wants.__getitem__, groups))  # FEC.1, independent control
        if (egress := self._lib.filter(family.ordered_egress)) is not None:  # FEC.1, LMp.19 and LWd.8, ordered control
            columns = {group: [self._lib.bindings.labels[name] for name in roles[group].next_hops] for group in roles}
            for at, (fec, group) in enumerate(zip(run, groups, strict=True)):
                if wanted[at] == null and fec not in egress:
                    wanted[at] = ABSENT
                elif wanted[at] == _FROM_POOL and not any(fec in column for column in columns[group]):
                    wanted[at] = _AWAIT_NEXT_HOP
        if (assign := self._lib.filter(family.assign)) is not None:
            wanted = [want if fec in assign else ABSENT for fec, want in zip(run, wanted, strict=True)]
        if mask := bindable(run):
            wanted = [want if passes else ABSENT for passes, want in zip(mask, wanted, strict=True)]
        return wanted

    def _held(self) -> Iterator[Iterable[int]]:
        """All labels that must not be allocated."""
        yield self._lib.local.values()
        yield self.preserved.values()
        yield from self._held_by_peers()


def _wanted_for_role(role: Role, null: int) -> int:
    if not role.known:
        return _UNCHANGED
    if not role.is_fec:
        return ABSENT
    return null if role.egress else _FROM_POOL
