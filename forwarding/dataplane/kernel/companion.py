"""The tc programs that count beside the kernel's MPLS, and end its LSPs. companion.h describes them."""

import contextlib
from collections.abc import Callable, Iterable, Sequence

from msgspec.structs import replace

from forwarding.dataplane import Action, DataplaneError, Group, Interface, Kind
from forwarding.dataplane.bpf import libbpf
from forwarding.dataplane.bpf.links import Links
from forwarding.dataplane.bpf.maps import layout
from forwarding.dataplane.bpf.maps.counters import CounterMap
from forwarding.dataplane.bpf.maps.entries import Entries
from forwarding.dataplane.bpf.maps.reader import Reader
from forwarding.dataplane.bpf.programs import Programs, ProgramSet
from forwarding.dataplane.bpf.tc import INGRESS, Filters
from ipc.fec_table import FecIndex

WITHOUT_COMPANION = "nothing is counted, and an LSP that ends here enters the firewall by lo"
_UNSEEN_DROPS = ("unknown-label", "wrong-interface", "no-neighbor", "no-entry")


def _running_maps(filters: Filters) -> dict[str, libbpf.Map]:
    """The maps of the companion that runs in this network namespace, if one does. The caller closes them."""
    programs = (filters.program_id(ifindex, INGRESS) for ifindex in filters.links())
    program = next(filter(None, programs), 0)
    return libbpf.maps_of_program(program) if program else {}


_PROGRAMS = ProgramSet("lsrd_kernel_in", "lsrd_kernel_out", (), _running_maps)


class Companion:
    """Keeps the programs on the links, and a copy of the entries in their maps. Making one raises DataplaneError.

    It adopts the maps of an earlier process. A link that cannot have the programs is left to the kernel alone.
    """

    def __init__(self, filters: Filters, index: FecIndex | None, *, may_adopt: bool) -> None:
        self._programs = Programs(filters, _PROGRAMS, may_adopt=may_adopt)
        maps = self.maps = self._programs.maps
        filters.holds |= not self._programs.adopted and bool(filters.links())
        self._links, self._entries = Links(self._programs, filters), Entries(maps, index)
        self.counters = CounterMap(maps)
        self._refused: dict[int, str] = {}  # why the programs are not on a link that should have them
        if not self._programs.adopted:
            self.set_ttl_propagate(True)
        try:
            self._links.adopt()
        except OSError as error:
            self.close()
            raise DataplaneError(f"cannot replace the tc filters: {error.strerror}") from error

    def close(self) -> None:
        """Release our descriptors. The programs keep running."""
        self._programs.close()

    def set_ttl_propagate(self, propagate: bool) -> None:
        settings = layout.SETTINGS.pack(layout.LAYOUT, propagate, 0, 0, 0, True, False)
        self._programs.maps["settings"].set(layout.ONLY_KEY, settings)

    def set_interface(self, interface: Interface) -> None:
        self._refused.pop(interface.ifindex, None)
        try:
            self._links.update(interface)
        except DataplaneError as error:
            self._refused[interface.ifindex] = str(error)

    def remove_interface(self, ifindex: int) -> None:
        self._refused.pop(ifindex, None)
        self._links.remove(ifindex)

    def runs_on(self, ifindex: int) -> bool:
        """Whether the programs are on a link that accepts labelled packets."""
        return ifindex not in self._refused

    def guard(self, ifindex: int) -> None:
        """Keep our labels from coming in by a link on which only other programs want MPLS, if that is possible."""
        with contextlib.suppress(DataplaneError):
            self._links.ensure_attached(ifindex)

    def _attach(self, ifindexes: Iterable[int]) -> None:
        for ifindex in ifindexes:
            try:
                self._links.ensure_attached(ifindex)
                self._refused.pop(ifindex, None)
            except DataplaneError as error:
                self._refused[ifindex] = str(error)

    def write(
        self, kind: Kind, keys: Sequence[int], action: Action, fecs: Sequence[int], labels: Sequence[Sequence[int]]
    ) -> dict[int, str]:
        """Copy entries, and return why for each that failed. The arguments are those of `groups.Write`."""
        self._attach({path.ifindex for path in action.paths} - self._refused.keys())
        paths = action.paths
        if kind == Kind.LABEL and len({path.enters for path in paths}) > 1:  # we cannot tell which the kernel picks
            paths = tuple(replace(path, enters=None) for path in paths)
        action = Action(paths, ends_early=action.ends_early)
        # These labels are the routes', which may lag behind the peers', so each path stands for a peer of its own.
        peers = tuple(f"path {at}" for at in range(len(labels)))
        try:
            self._entries.add_rows(fecs)
            for peer, column in zip(peers, labels, strict=True):
                self._entries.set_labels(peer, fecs, column)
            return self._entries.write(kind, keys, Group(action, action if peers else None, peers), fecs)
        except DataplaneError as error:
            return dict.fromkeys(keys, str(error))

    def remove(self, kind: Kind, keys: Sequence[int]) -> None:
        self._entries.remove(kind, keys)
        self.counters.clear(kind, keys)

    def sweep(self, kind: Kind, wanted: Callable[[int], bool]) -> None:
        """Remove the entries that are not wanted, also those for which the kernel has no route."""
        self.remove(kind, [key for key in Reader(self._programs.maps).keys(kind) if not wanted(key)])
        self._entries.collect()
        self._links.sweep()

    def drops(self) -> dict[str, int]:
        """The drops that the programs can see."""
        return {reason: count for reason, count in self._programs.drops().items() if reason not in _UNSEEN_DROPS}

    def was_detached(self) -> bool:
        """Whether another program has removed our filters from a link."""
        return bool(self._links.problems())

    def problems(self) -> list[str]:
        return [f"{cause}. There, {WITHOUT_COMPANION}" for cause in (*self._refused.values(), *self._links.problems())]

    def repair(self) -> None:
        """Attach the programs wherever they are missing, if that is possible."""
        self._attach([*self._refused, *self._links.forget_detached()])
