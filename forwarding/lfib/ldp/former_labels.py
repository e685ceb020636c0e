"""The labels that FECs had before the pool changed. They go on being switched until the peers have the new ones."""

from collections.abc import Sequence

from forwarding import api
from forwarding.api import label_ranges
from forwarding.lfib.installer import Installer
from forwarding.lfib.label_blocks import LabelBlocks
from ipc.fec_table import ABSENT


class FormerLabels:
    """Removes the entry of a label that its FEC no longer has: at once, unless it is leaving the pool."""

    def __init__(self, lfib: api.Lfib, pool: LabelBlocks, installer: Installer) -> None:
        self._in_labels, self._pool, self._installer = lfib.in_labels, pool, installer
        self._by_fec: dict[int, list[int]] = {}
        pool.watch_leaving(self._remove_those_that_left)

    def retire(self, fecs: Sequence[int], labels: Sequence[int]) -> None:
        """Take the labels that these FECs have just lost. One that is ABSENT stands for none."""
        if labels.count(ABSENT) == len(labels):
            return
        if leaving := self._pool.leaving():
            labels = list(labels)
            for at, (fec, label) in enumerate(zip(fecs, labels, strict=True)):
                if label_ranges.contains(leaving, label):
                    self._by_fec.setdefault(fec, []).append(label)
                    labels[at] = ABSENT
        self._installer.remove_ldp_labels(fecs, labels)

    def of(self, fecs: Sequence[int]) -> tuple[list[int], list[int]]:
        """The former labels of these FECs: each one's FEC, and the labels."""
        pairs = [(fec, label) for fec in fecs for label in self._by_fec.get(fec, ())] if self._by_fec else []
        return [fec for fec, _ in pairs], [label for _, label in pairs]

    def _remove_those_that_left(self) -> None:
        fecs, labels = self.of(list(self._by_fec))
        self._by_fec = {}
        current = self._in_labels.get_many(fecs)
        self.retire(fecs, [ABSENT if label == now else label for label, now in zip(labels, current, strict=True)])
