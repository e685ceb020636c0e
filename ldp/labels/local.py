"""Our own bindings: which FECs get a label, and which (A.1.6, A.1.7, A.1.13 and A.1.14, up to the sending)."""

import logging
from collections.abc import Callable, Iterable, Iterator, Sequence
from itertools import chain, compress, repeat
from math import inf
from operator import ne

from forwarding.api import IMPLICIT_NULL, IPV4_EXPLICIT_NULL, IPV6_EXPLICIT_NULL, LAST_LABEL, ONLY
from ipc import fec as fecs
from ipc.fec_table import ABSENT
from ldp.labels.allocator import Allocator
from ldp.labels.backlog import Backlog
from ldp.labels.lib import Lib
from ldp.labels.policy import bindable, by_version
from ldp.labels.routes import Role, Routes

log = logging.getLogger(__name__)

# What a FEC should have, where that is not a null label or ABSENT.
_OWN = -1  # A label from the pool.
_LATER = -2  # The same, once a next hop has one.
_AS_IT_IS = -3

_EXPLICIT_NULL = {4: IPV4_EXPLICIT_NULL, 6: IPV6_EXPLICIT_NULL}


class LocalBindings:
    def __init__(self, lib: Lib, routes: Routes, held_by_peers: Callable[[], Iterable[Iterable[int]]]) -> None:
        self._lib, self._routes, self._held_by_peers = lib, routes, held_by_peers
        self.allocator = Allocator(self._held)
        self.starved = lib.private["starved"]  # SL.13: a label is needed, and the pool has none.
        self.preserved = lib.private["preserved"]  # Labels from before a restart, kept for their FECs.
        self.backlog = Backlog(lib.index, lambda: lib.private.fecs([lib.rib.routes, lib.local, self.starved]))
        self._policy: object = None
        self._rests: dict[float, float] = {}  # How long a label must rest, and until when some peer asks for that.

    def configure(self) -> None:
        policy = {
            version: (self._lib.filter(family.assign), self._lib.filter(family.ordered_egress), family.explicit_null)
            for version, family in self._lib.config.families.items()
        }
        if policy != self._policy:
            self._policy = policy
            self.backlog.add_all()

    def follow_pool(self) -> None:
        pool = self._lib.pool
        if ONLY in pool.ranges and self.allocator.set_pool(pool.ranges[ONLY], pool.static, self._lib.clock()):
            in_pool = self.allocator.in_pool
            self.backlog.add(self._lib.local.where(lambda label: IMPLICIT_NULL < label < ABSENT and not in_pool[label]))
            self.backlog.add(self.starved.fecs())

    def demand_rest(self, seconds: float) -> None:
        """A peer has gone that may use our labels for this long (RFC 3478 section 3.3)."""
        if seconds:
            self._rests[seconds] = self._lib.clock() + seconds

    def let_go(self, labels: Iterable[int], rest_seconds: float) -> None:
        now = self._lib.clock()
        self._rests = {seconds: until for seconds, until in self._rests.items() if until > now}
        self.allocator.let_go(labels, now, max([rest_seconds, *self._rests]))

    @property
    def deadline(self) -> float:
        return self.allocator.next_collection if self.starved else inf

    def advance(self, now: float) -> None:
        if now >= self.deadline:  # ResA.5
            free = self.allocator.collect(now)
            self.backlog.add(self.starved.fecs()[:free] if free else [])

    def awaits_label(self, fec: int) -> bool:
        """Whether a FEC without a label is going to get one."""
        return self._wanted([fec], fecs.version(fec))[0] != ABSENT

    def bind(self, run: Sequence[int], rest_seconds: float) -> list[int]:
        """Give each FEC the label that it should have now, and return those whose label changed."""
        changed: list[int] = []
        was_starved = bool(self.starved)
        for version, part in by_version(run):
            old = self._lib.local.get_many(part)
            new = self._labels(part, self._wanted(part, version), old)
            if new != old:
                differs = list(map(ne, old, new))
                changed += compress(part, differs)
                if old.count(ABSENT) < len(old):
                    self.let_go(compress(old, differs), rest_seconds)
                self._lib.local.set_many(part, new)
        if self.starved and not was_starved:
            log.warning("the label pool is exhausted: FECs go without a label until it has room")
        elif was_starved and not self.starved:
            log.info("the label pool has room again: every FEC has its label")
        return changed

    def _labels(self, run: Sequence[int], wanted: list[int], old: list[int]) -> list[int]:
        in_pool = self.allocator.in_pool

        def keep(wishes: list[int], labels: list[int]) -> list[int]:
            return [
                label if wish == _OWN and label <= LAST_LABEL and in_pool[label] else wish
                for wish, label in zip(wishes, labels, strict=True)
            ]

        new = keep(wanted, old)
        if self.preserved:
            new = keep(new, self.preserved.get_many(run))
        if needed := new.count(_OWN):  # SL.1, SL.2
            supply = chain(self.allocator.take(needed, self._lib.clock()), repeat(_OWN))
            new = [next(supply) if label == _OWN else label for label in new]
        if self.starved or min(new) < 0:
            self.starved.set_many(run, [0 if label == _OWN else ABSENT for label in new])
            new = [
                label if label >= 0 else before if label == _AS_IT_IS else ABSENT
                for label, before in zip(new, old, strict=True)
            ]
        return new

    def _wanted(self, run: Sequence[int], version: int) -> list[int]:
        family = self._lib.config.families.get(version)
        if family is None:
            return [ABSENT] * len(run)
        groups = self._lib.rib.routes.get_many(run)
        roles = {group: self._routes.role(group, version) for group in set(groups)}
        null = _EXPLICIT_NULL[version] if family.explicit_null else IMPLICIT_NULL
        wishes = {group: _wish(role, null) for group, role in roles.items()}
        wanted = list(map(wishes.__getitem__, groups))  # FEC.1, independent control
        if (egress := self._lib.filter(family.ordered_egress)) is not None:  # FEC.1, LMp.19 and LWd.8, ordered control
            columns = {group: [self._lib.bindings.labels[name] for name in roles[group].next_hops] for group in roles}
            for at, (fec, group) in enumerate(zip(run, groups, strict=True)):
                if wanted[at] == null and fec not in egress:
                    wanted[at] = ABSENT
                elif wanted[at] == _OWN and not any(fec in column for column in columns[group]):
                    wanted[at] = _LATER
        if (assign := self._lib.filter(family.assign)) is not None:
            wanted = [wish if fec in assign else ABSENT for fec, wish in zip(run, wanted, strict=True)]
        if verdicts := bindable(run):
            wanted = [wish if verdict else ABSENT for verdict, wish in zip(verdicts, wanted, strict=True)]
        return wanted

    def _held(self) -> Iterator[Iterable[int]]:
        yield self._lib.local.values()
        yield self.preserved.values()
        yield from self._held_by_peers()


def _wish(role: Role, null: int) -> int:
    if not role.known:
        return _AS_IT_IS
    if not role.is_fec:
        return ABSENT
    return null if role.egress else _OWN
