"""LDP's part of the LFIB: its bindings joined with the RIB, a column at a time."""

import asyncio
import time
from collections.abc import Callable, Collection, Iterator, Sequence
from itertools import compress, repeat

from msgspec.structs import replace

from forwarding import api
from forwarding.api import LdpPath, LdpPaths
from forwarding.dataplane import Group
from forwarding.interning import Interned
from forwarding.lfib.installer import Installer
from forwarding.lfib.label_blocks import LabelBlocks
from forwarding.lfib.ldp.former_labels import FormerLabels
from forwarding.lfib.ldp.groups import LdpGroups
from forwarding.lfib.ldp.paths import NO_LABEL, PathFinder
from ipc import fec as fec_codec
from ipc.fec_table import ABSENT, Column, partition, partition_by_filled
from ipc.updates import one_update

_BATCH = 4096
# LDP's own processes need both cores while a peer sends or withdraws its table, so a burst is joined once it has ended.
_BURST_FECS = 2000  # more pending FECs than this are a burst
_BURST_QUIET_SECONDS, _BURST_MAX_WAIT_SECONDS = 0.05, 1.0
_PAUSE_SECONDS = 0.001  # after each batch, for its changes to be sent to the mirrors


class LdpJoin:
    """Installs an entry for each FEC whose next hops have bound a label to it, and publishes what was installed.

    A change of a route or a label schedules its FEC, and `run` joins the pending FECs in batches. The candidates of a
    next-hop group are the paths that its FECs get if the peers bind labels to them.
    """

    def __init__(
        self,
        rib: api.Rib,
        ldp: api.LdpBindings,
        lfib: api.Lfib,
        finder: PathFinder,
        installer: Installer,
        pool: LabelBlocks,
    ) -> None:
        self._rib, self._ldp, self._lfib, self._finder, self._installer = rib, ldp, lfib, finder, installer
        self.on_events: Callable[[api.FecEvents], object] = lambda _: None
        self._former = FormerLabels(lfib, pool, installer)
        self._path_sets = Interned(lfib.path_sets)
        self._candidates: dict[tuple[int, int], LdpPaths] = {}  # by next-hop group and IP version
        self._next_hop_peers: set[str] = set()  # the labels of other peers cannot matter
        self._candidates_stale = False
        self._reasons_due = False
        self._old_reasons: set[int] = set()  # next-hop groups whose FECs without a label may show an old reason
        self._pending: dict[int, None] = {}
        self._joining = False
        self._failed: set[int] = set()
        self._wake = asyncio.Event()
        self._up: list[int] = []
        self._down: list[int] = []
        self.schedule_all()
        rib.table.watch(lambda _, fecs, _old, _new: self.schedule(fecs))
        ldp.labels.watch(self._labels_changed)
        installer.watchers.append(self.schedule)
        self.groups = LdpGroups(installer.plane, rib, finder, self._candidates_of)

    @property
    def busy(self) -> bool:
        """Whether some change has yet to reach the data plane."""
        return self._joining or self._wake.is_set() or bool(self._pending)

    def schedule(self, fecs: Sequence[int]) -> None:
        """Have these FECs joined again."""
        self._pending.update(zip(fecs, repeat(None)))
        self._wake.set()

    def schedule_all(self) -> None:
        self.schedule(self._rib.table.fecs([self._rib.routes, self._ldp.local]))

    def invalidate_candidates(self) -> None:
        """Have the candidates worked out again, since something that PathFinder looks at has changed."""
        self._candidates_stale = True
        self._wake.set()

    def reinstall(self, ifindexes: set[int]) -> None:
        """Schedule the FECs that use these interfaces, whose entries the kernel may have dropped."""
        sets = self._lfib.path_sets.items()
        if using := {number for number, found in sets if any(p.hop.ifindex in ifindexes for p in found.paths)}:
            self.schedule(self._lfib.paths.where(using.__contains__))

    def retry_failures(self) -> bool:
        """Schedule the FECs that the data plane refused, and return whether there are any."""
        self.schedule(list(self._failed))
        return bool(self._failed)

    def hops(self) -> set[api.NextHop]:
        """The next hops that are in use, or would be if their peer bound a label."""
        return {
            hop for group, _ in self._candidates if group in self._rib.groups for hop in self._rib.groups[group].hops
        }

    def collect_garbage(self) -> None:
        """Forget the candidates and path sets that no FEC uses."""
        self._candidates = {key: paths for key, paths in self._candidates.items() if key[0] in self._rib.groups}
        self._path_sets.retain(self._lfib.paths.distinct())

    async def run(self) -> None:
        while True:
            await self._wake.wait()
            self._refresh_candidates()
            await self._wait_for_burst_end()
            await self.join_pending()

    async def join_pending(self) -> None:
        """Join the FECs that are pending now, and report those that go up or down."""
        self._wake.clear()
        self._refresh_candidates()
        if self._reasons_due:
            with one_update():
                self._update_reasons()
        pending, self._pending, self._joining = list(self._pending), {}, True
        for start in range(0, len(pending), _BATCH):
            self._refresh_candidates()
            with one_update():
                self._join(pending[start : start + _BATCH])
            if self._up or self._down:
                self.on_events(api.FecEvents(time.time_ns(), fec_codec.pack(self._up), fec_codec.pack(self._down)))
                self._up, self._down = [], []
            await asyncio.sleep(_PAUSE_SECONDS)
        self._joining = False

    async def _wait_for_burst_end(self) -> None:
        deadline = time.monotonic() + _BURST_MAX_WAIT_SECONDS
        while len(self._pending) > _BURST_FECS and self._wake.is_set() and time.monotonic() < deadline:
            self._wake.clear()
            await asyncio.sleep(_BURST_QUIET_SECONDS)

    def _labels_changed(self, column: Column, fecs: Sequence[int], _old: Sequence[int], _new: Sequence[int]) -> None:
        if column.name == api.LOCAL or column.name in self._next_hop_peers:
            self.schedule(fecs)

    def _refresh_candidates(self) -> None:
        """If the candidates are stale, work them out again and schedule the FECs of those that changed."""
        if not self._candidates_stale:
            return
        self._candidates_stale = False
        old, self._candidates, self._next_hop_peers = self._candidates, {}, set()
        changed = {key: paths for key, paths in old.items() if self._candidates_of(*key) != paths}
        self.groups.update_all()
        if not changed:
            return
        groups = {group for group, _ in changed}
        peers = {path.peer for key, paths in changed.items() for path in paths.paths + self._candidates[key].paths}
        labels = [table[peer] for peer in peers for table in (self._ldp.labels, self._lfib.used)]
        if len(self._rib.routes) > _BURST_FECS > sum(map(len, labels)):
            # A session has just come up, and LDP is busy. For a FEC without a label only the reason changes.
            if not self._old_reasons:
                asyncio.get_running_loop().call_later(_BURST_MAX_WAIT_SECONDS, self._reasons_waited)
            self._old_reasons |= groups
            self.schedule([fec for column in labels for fec in column.fecs()])
        else:
            self.schedule(self._rib.routes.where(groups.__contains__))

    def _reasons_waited(self) -> None:
        self._reasons_due = True
        self._wake.set()

    def _update_reasons(self) -> None:
        """Give the FECs without a path their present reason. Nothing else of theirs changes, so they need no join."""
        groups, self._old_reasons, self._reasons_due = self._old_reasons, set(), False
        paths, affected = self._lfib.paths, self._rib.routes.where(groups.__contains__)
        for start in range(0, len(affected), _BATCH):
            for group, version, fecs in self._by_group(affected[start : start + _BATCH]):
                reason = self._candidates_of(group, version).reason or NO_LABEL
                for number, part in partition(paths.get_many(fecs), fecs).items():
                    if (found := self._lfib.path_sets.get(number)) and not found.paths:
                        paths.fill(part, self._path_sets.number(replace(found, reason=reason)))
        self._pending.update(dict.fromkeys(self._failed))  # these have a reason of their own

    def _candidates_of(self, group: int, version: int) -> LdpPaths:
        found = self._candidates.get((group, version))
        if found is None:
            found = self._candidates[group, version] = self._finder.candidates(self._rib.groups.get(group), version)
            self._next_hop_peers.update(path.peer for path in found.paths)
        return found

    def _join(self, pending: list[int]) -> None:
        """Bring the entries of these FECs up to date, one next-hop group at a time."""
        if self._failed:
            self._failed.difference_update(pending)
        for group, version, fecs in self._by_group(pending):
            candidates = self._candidates_of(group, version)
            if candidates.paths:
                self._join_labels(fecs, group, version, candidates.paths)
            else:
                self._uninstall(fecs, candidates.reason, routed=group != ABSENT)

    def _by_group(self, run: list[int]) -> Iterator[tuple[int, int, list[int]]]:
        """Each next-hop group and IP version among these FECs, with its FECs."""
        for version, of_family in fec_codec.by_version(run):
            for group, fecs in partition(self._rib.routes.get_many(of_family), of_family).items():
                yield group, version, fecs

    def _join_labels(self, fecs: list[int], group: int, version: int, paths: tuple[LdpPath, ...]) -> None:
        """Install each FEC with those of the candidate paths whose peer has bound a label to it."""
        columns = [self._ldp.labels[path.peer].get_many(fecs) for path in paths]
        for mask, part in partition_by_filled(columns, fecs).items():
            if any(mask):
                self._install(part, self.groups.of(group, version), tuple(compress(paths, mask)))
            else:
                self._uninstall(part, NO_LABEL)

    def _install(self, fecs: list[int], group: Group, paths: tuple[LdpPath, ...]) -> None:
        """Install FECs that have labels for the same paths of their group."""
        in_labels = self._in_labels(fecs)
        failures = self._installer.install_ldp(fecs, in_labels, group)
        self._replace_in_labels(fecs, in_labels)
        self._installer.switch_labels(*self._former.of(fecs), group)
        if failures:
            self._failed.update(failures)
            for reason, failed in partition(list(failures.values()), list(failures)).items():
                self._uninstall(failed, reason)
            fecs = [fec for fec in fecs if fec not in failures]
        peers = {path.peer for path in paths}
        for peer in peers:
            self._lfib.used[peer].set_many(fecs, self._ldp.labels[peer].get_many(fecs))
        number = self._path_sets.number(LdpPaths(paths, self._installer.plane.idle_reason))
        self._publish(fecs, [number] * len(fecs), peers)

    def _uninstall(self, fecs: list[int], reason: str, routed: bool = True) -> None:
        """Leave FECs to IP routing. One with a label of ours stays in the LFIB, with the reason."""
        in_labels = self._in_labels(fecs)
        dropping: Collection[int] = fecs
        self._replace_in_labels(fecs, in_labels)
        if self._finder.ends_early:
            dropping = self._installer.end_early(fecs, in_labels)
            self._installer.end_early(*self._former.of(fecs))
            self._failed.update(dropping)
        elif self._installer.ldp_labels:
            self._installer.remove_ldp_labels(fecs, in_labels)
            self._installer.remove_ldp_labels(*self._former.of(fecs))
        if routed:
            self._installer.leave_to_ip(fecs)
        else:
            self._installer.remove_prefixes(fecs)
        number = self._path_sets.number(LdpPaths(reason=reason, ends_early=len(dropping) < len(fecs)))
        self._publish(fecs, list(map({ABSENT: ABSENT}.get, in_labels, repeat(number))), set())
        if 0 < len(dropping) < len(fecs):
            self._lfib.paths.fill(list(dropping), self._path_sets.number(LdpPaths(reason=reason)))

    def _replace_in_labels(self, fecs: list[int], in_labels: list[int]) -> None:
        """Publish the FECs' incoming labels, and retire any others that they had."""
        if (before := self._lfib.in_labels.get_many(fecs)) != in_labels:
            if before.count(ABSENT) < len(before):
                old = [ABSENT if was == label else was for was, label in zip(before, in_labels, strict=True)]
                self._former.retire(fecs, old)
            self._lfib.in_labels.set_many(fecs, in_labels)

    def _in_labels(self, fecs: list[int]) -> list[int]:
        """The incoming label of each FEC; ABSENT for a null label, which needs no entry."""
        labels = self._ldp.local.get_many(fecs)
        if min(labels) >= api.FIRST_LABEL:
            return labels
        return [label if label >= api.FIRST_LABEL else ABSENT for label in labels]

    def _publish(self, fecs: list[int], numbers: list[int], peers: set[str]) -> None:
        """Store new path sets, all of which use `peers`, and note the FECs that go up or down by that."""
        before = partition(self._lfib.paths.get_many(fecs), fecs)
        self._lfib.paths.set_many(fecs, numbers)
        for number, part in before.items():
            old_peers = {path.peer for path in self._lfib.path_sets.get(number, LdpPaths()).paths}
            for peer in old_peers - peers:
                self._lfib.used[peer].delete_many(part)
            if bool(old_peers) != bool(peers):
                (self._up if peers else self._down).extend(part)
