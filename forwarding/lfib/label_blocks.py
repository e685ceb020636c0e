"""Label blocks: which labels LDP may bind, and how many of each block are taken."""

import asyncio
from bisect import bisect_left, bisect_right
from collections import Counter
from collections.abc import Callable, Collection, Iterable, Sequence

from forwarding import api
from forwarding.api import label_ranges
from forwarding.api.label_ranges import LabelRange
from forwarding.api.pseudowires import Binding, Pseudowire, PwKey
from ipc.fec_table import Column
from ipc.table import Table, Value
from ipc.updates import after_update

# FRR's default global block for segment routing, which its daemons may claim at any time.
_SEGMENT_ROUTING = api.LabelBlock(16000, 23999, managed=False)
_HANDOVER_SECONDS = 3.0  # in which peers that answer have released a label, and it has rested


def ldp_ranges(blocks: Collection[api.LabelBlock]) -> tuple[LabelRange, ...]:
    """The labels for LDP: the manager's blocks, or without one the default range less the applications' blocks."""
    if managed := sorted((block.first, block.last) for block in blocks if block.managed):
        return tuple(managed)
    return label_ranges.without([api.DEFAULT_RANGE], [(block.first, block.last) for block in blocks])


class LabelBlocks(api.LabelPool):
    """Publishes the label pool for LDP, and counts the labels in use in each manager block.

    The pool is `configured`, less the labels that `exclude` has been given.

    A label of LDP's that is given to something static keeps its meaning while the Set waits for `handing_over`. If it
    is still claimed after that it is `barred`, and means nothing: the static far end may be sending with it by now.
    """

    def __init__(self, config: api.Configuration, ldp: api.LdpBindings, lfib: api.Lfib, last_label: int) -> None:
        super().__init__()
        self._last_label = last_label  # that the data plane can switch
        self._config, self._local, self._in_use = config, ldp.local, lfib.labels_in_use
        self._claimed = ldp.claimed
        self._leaving: tuple[object, tuple[LabelRange, ...]] = None, ()  # with the revisions that it follows from
        self.barred: Value[frozenset[int]] = Value("barred-labels", frozenset[int], frozenset())
        self._handed_over: list[Collection[int]] = []  # by Set
        self._reservations: Counter[int] = Counter()  # two for a label that is passing from one owner to another
        self._bound_to_pseudowires: set[int] = set()
        self.configured: Value[tuple[LabelRange, ...]] = Value("configured-ranges", tuple[LabelRange, ...], ())
        self._excluded: tuple[LabelRange, ...] = ()
        for table in (config.blocks, config.zebra_socket):
            table.watch(lambda _: self.publish())
        self._claimed.watch(lambda _: self._bar(self.static))
        config.static_lsps.watch(self._lsps_changed)
        ldp.labels.watch(self._labels_changed)

    def publish(self) -> None:
        """Publish the ranges and count again. Call it once the configuration is known; changes then call it."""
        blocks = [*self._config.blocks.values(), *([_SEGMENT_ROUTING] if self._config.zebra_socket else [])]
        self.configured.value = label_ranges.within(ldp_ranges(blocks), [(0, self._last_label)])
        self.exclude(self._excluded)
        self._in_use.replace({name: 0 for name, block in self._config.blocks.items() if block.managed})
        if self._in_use:
            self._update_counts([], self._local.values() + list(self.static) + list(self._bound_to_pseudowires))

    def follow_pseudowires(self, config: Table[str, Pseudowire], bindings: Table[PwKey, Binding]) -> None:
        """Keep the labels of static pseudowires from LDP, and count those of all pseudowires."""

        def config_changed(before: dict[str, Pseudowire | None]) -> None:
            old, new = filter(None, before.values()), filter(None, map(config.get, before))
            self._reserve(*([each.receive_label for each in rows if each.receive_label] for rows in (old, new)))

        def bindings_changed(before: dict[PwKey, Binding | None]) -> None:
            old = {binding.label for binding in before.values() if binding and binding.label}
            new = {binding.label for binding in map(bindings.get, before) if binding and binding.label}
            self._bound_to_pseudowires -= old - new
            self._bound_to_pseudowires |= new
            self._update_counts(list(old - new), list(new - old))

        config.watch(config_changed)
        bindings.watch(bindings_changed)

    def why_taken(self, label: int) -> str:
        """Why nothing static may have a label yet; empty if it may."""
        if label_ranges.contains(self._claimed.value, label):
            return f"label {label} is LDP's until every peer has released it, or has been gone for its hold time"
        return ""

    @property
    def handing_over(self) -> bool:
        return any(self.why_taken(label) for labels in self._handed_over for label in labels)

    def _bar(self, labels: Iterable[int]) -> None:
        """Work out `barred` again. No label needs it but these, and those that have it."""
        spared = set().union(*self._handed_over)
        wanted = (label for label in self.barred.value.union(labels) if label in self.static and label not in spared)
        self.barred.value = frozenset(filter(self.why_taken, wanted))

    def leaving(self) -> tuple[LabelRange, ...]:
        """The labels that are no longer in the pool, but that peers may still send with. They keep their meaning."""
        revisions = self._claimed.revision, self.ranges.revision, self.static.revision
        if revisions != self._leaving[0]:
            claimed = self._claimed.value
            static = [(label, label) for label in self.static if label_ranges.contains(claimed, label)]
            self._leaving = (
                revisions,
                label_ranges.merged([*label_ranges.without(claimed, self.ranges.value or ()), *static]),
            )
        return self._leaving[1]

    def watch_claims(self, watcher: Callable[[], None]) -> None:
        """Call `watcher` after each update that may have changed what `why_taken` says."""
        self._claimed.watch(lambda _: after_update(watcher))

    def watch_leaving(self, watcher: Callable[[], None]) -> None:
        """The same for `leaving`."""
        for table in (self._claimed, self.ranges, self.static):
            table.watch(lambda _: after_update(watcher))

    def exclude(self, ranges: tuple[LabelRange, ...]) -> None:
        """Keep LDP from these labels, which another program holds, and from no others."""
        self._excluded = ranges
        self.ranges.value = label_ranges.without(self.configured.value, ranges)

    def _lsps_changed(self, before: dict[str, api.StaticLsp | None]) -> None:
        lsps = self._config.static_lsps
        old = {lsp.in_label for lsp in before.values() if lsp and lsp.in_label is not None}
        new = {label for name in before if name in lsps and (label := lsps[name].in_label) is not None}
        self._reserve(old, new)

    def _reserve(self, old: Collection[int], new: Collection[int]) -> None:
        """Give up some statically assigned labels, and take others."""
        self._reservations.update(new)
        self._reservations.subtract(old)
        freed = [label for label in old if not self._reservations[label]]
        for label in freed:
            del self._reservations[label]
        self._update_counts(freed, added := [label for label in new if label not in self.static])
        if claimed := list(filter(self.why_taken, added)):
            self._handed_over.append(claimed)
            asyncio.get_running_loop().call_later(_HANDOVER_SECONDS, lambda: self._bar(self._handed_over.pop(0)))
        self.static.update({**dict.fromkeys(freed), **dict.fromkeys(new, True)})
        self._bar(())

    def _labels_changed(self, column: Column, _: Sequence[int], old: Sequence[int], new: Sequence[int]) -> None:
        if column is self._local:
            self._update_counts(old, new)

    def _update_counts(self, freed: Sequence[int], taken: Sequence[int]) -> None:
        if not self._in_use:
            return
        freed, taken, counts = sorted(freed), sorted(taken), {}
        for name, count in self._in_use.items():
            if block := self._config.blocks.get(name):
                counts[name] = count + _count_within(taken, block) - _count_within(freed, block)
        self._in_use.update(counts)


def _count_within(labels: Sequence[int], block: api.LabelBlock) -> int:
    """How many of these sorted labels lie in a block."""
    return bisect_right(labels, block.last) - bisect_left(labels, block.first)
