"""The maps of pseudowire.c."""

import struct
from collections.abc import Mapping

from forwarding.api.pseudowires import Traffic
from forwarding.dataplane import Kind
from forwarding.dataplane.bpf.libbpf import Map
from forwarding.dataplane.bpf.maps import layout
from forwarding.dataplane.circuits import Entry

LAYOUT = 1
"""Maps that a program of another layout left behind are not adopted."""

_KEY = struct.Struct("=II")  # whether it is a label, and the label or the circuit's ifindex
_PSEUDOWIRE = struct.Struct("=IIIII???x24s")
_LEADING = struct.Struct("=II")  # of a pseudowire: its circuit and its incoming label
_TRAFFIC = struct.Struct("=7Q")


class PseudowireEntries:
    """Keeps each pseudowire under its circuit and under its incoming label, and reads its counters."""

    def __init__(self, maps: Mapping[str, Map], gso_path: int) -> None:
        self._pseudowires, self._traffic, self._gso_path = maps["pseudowires"], maps["traffic"], gso_path

    def set(self, circuit: int, entry: Entry) -> None:
        """Add or replace a circuit's entry, which keeps its counters. Raises DataplaneError."""
        lsp = b"" if entry.lsp is None else layout.counter_key(Kind.PREFIX, entry.lsp, 0)
        labels = entry.in_label or 0, entry.out_label or 0
        flags = entry.up, entry.control_word, entry.signalled
        value = _PSEUDOWIRE.pack(circuit, *labels, entry.mtu, self._gso_path, *flags, lsp)
        if self._traffic.get(layout.U32.pack(circuit)) is None:
            self._traffic.write(layout.U32.pack(circuit), bytes(_TRAFFIC.size))
        self._remove_label(circuit, unless=entry.in_label)
        self._pseudowires.write(_KEY.pack(False, circuit), value)
        if entry.in_label:
            self._pseudowires.write(_KEY.pack(True, entry.in_label), value)

    def remove(self, circuit: int) -> None:
        self._remove_label(circuit)
        self._pseudowires.discard(_KEY.pack(False, circuit))
        self._traffic.discard(layout.U32.pack(circuit))

    def traffic(self) -> dict[int, tuple[Traffic, int]]:
        """By circuit: its counters, and the MTU that the largest frame would have needed which the core refused."""
        rows = ((layout.U32.unpack(key)[0], _TRAFFIC.unpack(value)) for key, value in self._traffic.items())
        return {circuit: (Traffic(*numbers[:-1]), numbers[-1]) for circuit, numbers in rows}

    def _remove_label(self, circuit: int, unless: int | None = None) -> None:
        """Remove the label that a circuit has, if another circuit has not taken it over."""
        value = self._pseudowires.get(_KEY.pack(False, circuit))
        if value and (label := _LEADING.unpack_from(value)[1]) != unless:
            holder = self._pseudowires.get(_KEY.pack(True, label))
            if holder and _LEADING.unpack_from(holder)[0] == circuit:
                self._pseudowires.discard(_KEY.pack(True, label))
