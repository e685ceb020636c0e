"""LDP's part of the LFIB: its bindings joined with the RIB, a column at a time."""

import asyncio
import time
from collections import defaultdict
from collections.abc import Callable, Hashable, Sequence
from itertools import compress, repeat
from typing import TypeVar

from forwarding import api
from forwarding.api import LdpPath, LdpPaths
from forwarding.dataplane import Action, Path
from forwarding.interning import Interned
from forwarding.lfib.installer import Installer
from forwarding.lfib.ldp_paths import PathFinder
from ipc import fec as fec_codec
from ipc.fec import IPV6_BASE
from ipc.fec_table import ABSENT, Column

H = TypeVar("H", bound=Hashable)

_NO_LABEL = "no next hop has bound a label to it"
_SLICE = 4096
# LDP's own processes need both cores while a peer sends or withdraws its table, so a flood is joined once it has ended.
_FLOOD, _FLOOD_PAUSE_SECONDS, _FLOOD_PATIENCE_SECONDS = 2000, 0.05, 1.0
_PAUSE_SECONDS = 0.001  # after a slice, in which its cells go out


class LdpJoin:
    def __init__(
        self, rib: api.Rib, ldp: api.LdpBindings, lfib: api.Lfib, finder: PathFinder, installer: Installer
    ) -> None:
        self._rib, self._ldp, self._lfib, self._finder, self._installer = rib, ldp, lfib, finder, installer
        self.on_events: Callable[[api.FecEvents], object] = lambda _: None
        self._path_sets = Interned(lfib.path_sets)
        self._candidates: dict[tuple[int, int], LdpPaths] = {}  # by next-hop group and IP version
        self._next_hop_peers: set[str] = set()  # the labels of other peers cannot matter
        self._reconsider = False
        self._due: dict[int, None] = dict.fromkeys(rib.routes.fecs() + ldp.local.fecs())
        self._failed: set[int] = set()
        self._wake = asyncio.Event()
        self._up: list[int] = []
        self._down: list[int] = []
        rib.table.watch(lambda _, fecs, _old, _new: self.mark(fecs))
        ldp.labels.watch(self._labels_changed)
        installer.on_freed = self.mark

    def mark(self, fecs: Sequence[int]) -> None:
        self._due.update(zip(fecs, repeat(None)))
        self._wake.set()

    def reconsider(self) -> None:
        """Something has changed that PathFinder looks at."""
        self._reconsider = True
        self._wake.set()

    def reinstall(self, ifindexes: set[int]) -> None:
        """The kernel may have dropped the entries that use these interfaces."""
        sets = self._lfib.path_sets.items()
        if using := {number for number, found in sets if any(p.hop.ifindex in ifindexes for p in found.paths)}:
            self.mark(self._lfib.paths.where(using.__contains__))

    def retry_failures(self) -> bool:
        self.mark(list(self._failed))
        return bool(self._failed)

    def hops(self) -> set[api.NextHop]:
        """All that are, or with the right label would be, in use."""
        return {
            hop for group, _ in self._candidates if group in self._rib.groups for hop in self._rib.groups[group].hops
        }

    def collect_garbage(self) -> None:
        self._candidates = {key: paths for key, paths in self._candidates.items() if key[0] in self._rib.groups}
        self._path_sets.retain(set(self._lfib.paths.values()))

    async def run(self) -> None:
        while True:
            await self._wake.wait()
            self._review_candidates()
            await self._outlast_flood()
            await self.catch_up()

    async def catch_up(self) -> None:
        """Join all that is due now."""
        self._wake.clear()
        self._review_candidates()
        due, self._due = list(self._due), {}
        for start in range(0, len(due), _SLICE):
            self._review_candidates()
            self._join(due[start : start + _SLICE])
            if self._up or self._down:
                self.on_events(api.FecEvents(time.time_ns(), fec_codec.pack(self._up), fec_codec.pack(self._down)))
                self._up, self._down = [], []
            await asyncio.sleep(_PAUSE_SECONDS)

    async def _outlast_flood(self) -> None:
        deadline = time.monotonic() + _FLOOD_PATIENCE_SECONDS
        while len(self._due) > _FLOOD and self._wake.is_set() and time.monotonic() < deadline:
            self._wake.clear()
            await asyncio.sleep(_FLOOD_PAUSE_SECONDS)

    def _labels_changed(self, column: Column, fecs: Sequence[int], _old: Sequence[int], _new: Sequence[int]) -> None:
        if column.name == api.LOCAL or column.name in self._next_hop_peers:
            self.mark(fecs)

    def _review_candidates(self) -> None:
        if not self._reconsider:
            return
        self._reconsider = False
        old, self._candidates, self._next_hop_peers = self._candidates, {}, set()
        changed = {key: paths for key, paths in old.items() if self._candidates_of(*key) != paths}
        if not changed:
            return
        fecs = self._rib.routes.where({group for group, _ in changed}.__contains__)
        peers = {path.peer for key, paths in changed.items() for path in paths.paths + self._candidates[key].paths}
        labels = [table[peer] for peer in peers for table in (self._ldp.labels, self._lfib.used)]
        if len(fecs) > _FLOOD > sum(map(len, labels)):
            # A session has just come up, and LDP is busy. For a FEC without a label only the reason changes.
            asyncio.get_running_loop().call_later(_FLOOD_PATIENCE_SECONDS, self._mark_unlabelled, fecs)
            fecs = [fec for column in labels for fec in column.fecs()]
        self.mark(fecs)

    def _mark_unlabelled(self, fecs: list[int]) -> None:
        pathless = {number for number, found in self._lfib.path_sets.items() if not found.paths}
        self.mark(list(compress(fecs, map(pathless.__contains__, self._lfib.paths.get_many(fecs)))))

    def _candidates_of(self, group: int, version: int) -> LdpPaths:
        found = self._candidates.get((group, version))
        if found is None:
            found = self._candidates[group, version] = self._finder.candidates(self._rib.groups.get(group), version)
            self._next_hop_peers.update(path.peer for path in found.paths)
        return found

    def _join(self, due: list[int]) -> None:
        self._failed.difference_update(due)
        for ipv6, of_family in _partition(list(map(IPV6_BASE.__le__, due)), due).items():
            for group, fecs in _partition(self._rib.routes.get_many(of_family), of_family).items():
                candidates = self._candidates_of(group, 6 if ipv6 else 4)
                if candidates.paths:
                    self._join_labels(fecs, candidates.paths)
                else:
                    self._unlabel(fecs, candidates.reason, routed=group != ABSENT)

    def _join_labels(self, fecs: list[int], paths: tuple[LdpPath, ...]) -> None:
        columns = [self._ldp.labels[path.peer].get_many(fecs) for path in paths]
        if not any(ABSENT in column for column in columns):
            self._label(fecs, paths, columns)
            return
        masks = list(zip(*(map(ABSENT.__ne__, column) for column in columns), strict=True))
        for mask, alike in _partition(masks, fecs).items():
            if any(mask):
                self._join_labels(alike, tuple(compress(paths, mask)))
            else:
                self._unlabel(alike, _NO_LABEL)

    def _label(self, fecs: list[int], paths: tuple[LdpPath, ...], out_labels: list[list[int]]) -> None:
        in_labels, old_in_labels = self._in_labels(fecs), self._lfib.in_labels.get_many(fecs)
        action = Action(tuple(Path(path.hop.ifindex, path.hop.address, (), path.hop.weight) for path in paths))
        failures = self._installer.install_ldp(fecs, in_labels, action, out_labels)
        if old_in_labels != in_labels:
            old = [ABSENT if was == label else was for was, label in zip(old_in_labels, in_labels, strict=True)]
            self._installer.remove_ldp_labels(fecs, old)
            self._lfib.in_labels.set_many(fecs, in_labels)
        if failures:
            self._failed.update(failures)
            for reason, failed in _partition(list(failures.values()), list(failures)).items():
                self._unlabel(failed, reason)
            installed = [fec not in failures for fec in fecs]
            fecs, *out_labels = (list(compress(column, installed)) for column in (fecs, *out_labels))
        used = {path.peer: column for path, column in zip(paths, out_labels, strict=True)}
        for peer, column in used.items():
            self._lfib.used[peer].set_many(fecs, column)
        number = self._path_sets.number(LdpPaths(paths, "" if self._installer.plane.forwards else api.NO_DATAPLANE))
        self._publish(fecs, [number] * len(fecs), set(used))

    def _unlabel(self, fecs: list[int], reason: str, routed: bool = True) -> None:
        """A FEC with a label of ours keeps its entry, which says why it is not installed."""
        if self._installer.ldp_labels:
            self._installer.remove_ldp_labels(fecs, self._lfib.in_labels.get_many(fecs))
        if routed:
            self._installer.leave_to_ip(fecs)
        else:
            self._installer.remove_prefixes(fecs)
        in_labels = self._in_labels(fecs)
        number = self._path_sets.number(LdpPaths(reason=reason))
        self._lfib.in_labels.set_many(fecs, in_labels)
        self._publish(fecs, [ABSENT if label == ABSENT else number for label in in_labels], set())

    def _in_labels(self, fecs: list[int]) -> list[int]:
        """Null labels need no entry."""
        labels = self._ldp.local.get_many(fecs)
        if min(labels) >= api.FIRST_LABEL:
            return labels
        return [label if label >= api.FIRST_LABEL else ABSENT for label in labels]

    def _publish(self, fecs: list[int], numbers: list[int], peers: set[str]) -> None:
        """Store new path sets, all of which use `peers`, and note the FECs that go up or down by that."""
        before = _partition(self._lfib.paths.get_many(fecs), fecs)
        self._lfib.paths.set_many(fecs, numbers)
        for number, alike in before.items():
            old_peers = {path.peer for path in self._lfib.path_sets.get(number, LdpPaths()).paths}
            for peer in old_peers - peers:
                self._lfib.used[peer].delete_many(alike)
            if bool(old_peers) != bool(peers):
                (self._up if peers else self._down).extend(alike)


def _partition(keys: list[H], fecs: list[int]) -> dict[H, list[int]]:
    """The FECs by their keys, of which there is usually one."""
    if keys and keys.count(keys[0]) == len(keys):
        return {keys[0]: fecs}
    parts = defaultdict(list)
    for key, fec in zip(keys, fecs, strict=True):
        parts[key].append(fec)
    return parts
