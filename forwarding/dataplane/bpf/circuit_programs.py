"""Loads the pseudowire programs, or adopts those that an earlier process left forwarding."""

import contextlib
import os
from collections.abc import Mapping
from typing import NamedTuple

from forwarding.dataplane import OWN_LINKS, DataplaneError
from forwarding.dataplane.bpf import libbpf
from forwarding.dataplane.bpf.circuit_links import PseudowireLinks, Role
from forwarding.dataplane.bpf.maps import layout
from forwarding.dataplane.bpf.maps.neighbors import NeighborMap
from forwarding.dataplane.bpf.maps.pseudowires import LAYOUT, PseudowireEntries
from forwarding.dataplane.bpf.programs import OBJECT, explain_load_error, running_maps
from forwarding.dataplane.bpf.veth import VethPair

_OBJECT = OBJECT.with_name("pseudowire.o")
_OWN_MAPS = ("pseudowires", "traffic", "neighbours", "deadline")
_SHARED_MAPS = ("prefixes", "pages", "groups", "interfaces", "counters")
_SHARED_WITH_BPF = ("neighbours", "deadline")


class Beside(NamedTuple):
    """The data plane whose LSPs the pseudowires follow."""

    name: str
    maps: Mapping[str, libbpf.Map]  # empty if it has none
    has_veth_and_neighbors: bool  # otherwise the pseudowires keep their own


class CircuitPrograms:
    """The programs, their entries and their links. Making one raises DataplaneError."""

    def __init__(self, links: PseudowireLinks, beside: Beside) -> None:
        self._links, self._beside, self._veth = links, beside, VethPair(links.netlink)
        with contextlib.ExitStack() as resources:
            self._identity = f"{beside.name} {layout.LAYOUT} {LAYOUT}"
            self._programs, maps = self._load(adopt=links.journal.plane == self._identity)
            for fd in (*self._programs.values(), *(each.fd for each in maps.values())):
                resources.callback(os.close, fd)
            links.filters.holds = links.journal.plane not in (None, self._identity)
            if not links.filters.holds:
                links.journal.begin(self._identity)
            try:
                self.ends = self._veth.set_up()
            except OSError as error:
                raise DataplaneError(f"cannot set up the veth pair {OWN_LINKS[0]}: {error.strerror}") from error
            self._attach_to_veth()
            self.entries = PseudowireEntries(maps, self.ends.gso_path)
            self.neighbors = NeighborMap(maps["neighbours"])
            self._deadline = maps["deadline"]
            self._resources = resources.pop_all()

    def _load(self, adopt: bool) -> tuple[dict[str, int], dict[str, libbpf.Map]]:
        """Load the programs on the data plane's maps and, with `adopt`, on those that our earlier programs had."""
        beside, own = self._beside, dict[str, libbpf.Map]()
        if not beside.maps:
            raise DataplaneError(f"the {beside.name} data plane runs without its BPF programs")
        try:
            own = running_maps(self._links.filters) if adopt else {}
            reused = {name: own[name] for name in _OWN_MAPS if name in own}
            shared = _SHARED_MAPS + (_SHARED_WITH_BPF if beside.has_veth_and_neighbors else ())
            reused |= {name: beside.maps[name] for name in shared}
            return libbpf.load(_OBJECT, {name for role in Role for _, name in role.value if name}, reused)
        except OSError as error:
            raise DataplaneError(explain_load_error(error)) from error
        finally:
            for each in own.values():
                each.close()

    def _attach_to_veth(self) -> None:
        self.attach(self.ends.gso_path, Role.ANCHOR)
        if not self._beside.has_veth_and_neighbors:
            self.attach(self.ends.slow_path, Role.GSO_PATH_END)

    def take_over(self) -> None:
        """Replace the programs of another data plane or layout, if those have gone on forwarding."""
        if self._links.filters.holds:
            self._links.filters.release()
            self._links.journal.begin(self._identity)
        if self._beside.has_veth_and_neighbors and self.ends.slow_path in self._links.changed():
            self._links.detach(self.ends.slow_path)

    def repair(self) -> None:
        """Put back the veth pair and our filters on it, as far as that is possible."""
        with contextlib.suppress(OSError, DataplaneError):
            self._veth.repair()
            for end in self._links.roles.keys() & self.ends:
                self._links.is_intact(end)  # or else it loses its role
            self._attach_to_veth()

    def attach(self, ifindex: int, role: Role) -> None:
        """Run the programs for a role on a link. Raises DataplaneError."""
        self._links.attach(ifindex, role, self._programs)

    def expire_at(self, deadline_ns: int) -> None:
        self._deadline.set(layout.ONLY_KEY, layout.U64.pack(deadline_ns))

    def problem(self) -> str:
        """Why no frame can be sent into the core, unless the data plane says so itself."""
        return "" if self._beside.has_veth_and_neighbors else self._veth.problem()

    def close(self) -> None:
        """Release our descriptors. The programs keep forwarding until their links are detached."""
        self._resources.close()
