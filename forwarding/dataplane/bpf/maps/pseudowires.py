"""The maps of pseudowire.c."""

import struct
from collections import defaultdict
from collections.abc import Collection, Mapping

from forwarding.api.pseudowires import Traffic
from forwarding.dataplane import Kind
from forwarding.dataplane.bpf.libbpf import Map
from forwarding.dataplane.bpf.maps import layout
from forwarding.dataplane.circuits import Entry

LAYOUT = 1
"""Maps that a program of another layout left behind are not adopted."""

_KEY = struct.Struct("=II")  # whether it is a label, and the label or the circuit's ifindex
_PSEUDOWIRE = struct.Struct("=I4xIII???x24s")
_TRAFFIC = struct.Struct("=7Q")


class PseudowireEntries:
    """Keeps each pseudowire under its circuit and under its incoming labels, and reads its counters."""

    def __init__(self, maps: Mapping[str, Map], gso_path: int) -> None:
        self._pseudowires, self._traffic, self._gso_path = maps["pseudowires"], maps["traffic"], gso_path
        self._labels: dict[int, set[int]] = defaultdict(set)  # by circuit; another may have taken some over
        for key, value in self._pseudowires.items():
            is_label, number = _KEY.unpack(key)
            labels = self._labels[_circuit_of(value)]
            if is_label:
                labels.add(number)

    def set(self, circuit: int, entry: Entry) -> None:
        """Add or replace a circuit's entry, which keeps its counters. Raises DataplaneError."""
        lsp = b"" if entry.lsp is None else layout.counter_key(Kind.PREFIX, entry.lsp, 0)
        flags = entry.up, entry.control_word, entry.signalled
        value = _PSEUDOWIRE.pack(circuit, entry.out_label or 0, entry.mtu, self._gso_path, *flags, lsp)
        if self._traffic.get(layout.U32.pack(circuit)) is None:
            self._traffic.write(layout.U32.pack(circuit), bytes(_TRAFFIC.size))
        self._keep_only(circuit, entry.in_labels)
        self._pseudowires.write(_KEY.pack(False, circuit), value)
        for label in entry.in_labels:
            self._pseudowires.write(_KEY.pack(True, label), value)

    def remove(self, circuit: int) -> None:
        self._keep_only(circuit, ())
        del self._labels[circuit]
        self._pseudowires.discard(_KEY.pack(False, circuit))
        self._traffic.discard(layout.U32.pack(circuit))

    def traffic(self) -> dict[int, tuple[Traffic, int]]:
        """By circuit: its counters, and the MTU that the largest frame would have needed which the core refused."""
        rows = ((layout.U32.unpack(key)[0], _TRAFFIC.unpack(value)) for key, value in self._traffic.items())
        return {circuit: (Traffic(*numbers[:-1]), numbers[-1]) for circuit, numbers in rows}

    def _keep_only(self, circuit: int, labels: Collection[int]) -> None:
        """Remove a circuit's other labels, unless another circuit has taken them over."""
        for label in self._labels[circuit].difference(labels):
            holder = self._pseudowires.get(_KEY.pack(True, label))
            if holder and _circuit_of(holder) == circuit:
                self._pseudowires.discard(_KEY.pack(True, label))
        self._labels[circuit] = set(labels)


def _circuit_of(pseudowire: bytes) -> int:
    return int(layout.U32.unpack_from(pseudowire)[0])
