"""Loads the pseudowire programs, or adopts those that an earlier process left forwarding."""

import contextlib
import os
from collections.abc import Callable
from typing import NamedTuple

from forwarding.dataplane import OWN_LINKS, DataplaneError
from forwarding.dataplane.bpf import libbpf
from forwarding.dataplane.bpf.circuit_links import PseudowireLinks, Role
from forwarding.dataplane.bpf.maps import layout
from forwarding.dataplane.bpf.maps.neighbors import NeighborMap
from forwarding.dataplane.bpf.maps.pseudowires import LAYOUT, PseudowireEntries
from forwarding.dataplane.bpf.programs import OBJECT, explain_load_error, running_maps
from forwarding.dataplane.bpf.tc import Filters
from forwarding.dataplane.bpf.veth import VethPair

_OBJECT = OBJECT.with_name("pseudowire.o")
_OWN_MAPS = ("pseudowires", "traffic", "neighbours", "deadline")
# The companion lacks the last two.
_SHARED_MAPS = ("prefixes", "pages", "groups", "interfaces", "counters", "neighbours", "deadline")


class Beside(NamedTuple):
    """The data plane whose LSPs the pseudowires follow."""

    name: str
    running_maps: Callable[[Filters], dict[str, libbpf.Map]]
    has_veth_and_neighbors: bool  # otherwise the pseudowires keep their own


class CircuitPrograms:
    """The programs, their entries and their links. Making one raises DataplaneError."""

    def __init__(self, links: PseudowireLinks, beside: Beside) -> None:
        self._links, self._beside, self._veth = links, beside, VethPair(links.netlink)
        with contextlib.ExitStack() as resources:
            identity = f"{beside.name} {layout.LAYOUT} {LAYOUT}"
            self._programs, maps = self._load(Filters(links.netlink, links.journal), links.journal.plane == identity)
            for fd in (*self._programs.values(), *(each.fd for each in maps.values())):
                resources.callback(os.close, fd)
            links.journal.begin(identity)
            try:
                self.ends = self._veth.set_up()
            except OSError as error:
                raise DataplaneError(f"cannot set up the veth pair {OWN_LINKS[0]}: {error.strerror}") from error
            self._attach_to_veth()
            self.entries = PseudowireEntries(maps, self.ends.gso_path)
            self.neighbors = NeighborMap(maps["neighbours"])
            self._deadline = maps["deadline"]
            self._resources = resources.pop_all()

    def _load(self, its_filters: Filters, adopt: bool) -> tuple[dict[str, int], dict[str, libbpf.Map]]:
        """Load the programs on the data plane's maps and, with `adopt`, on those that our earlier programs had."""
        own: dict[str, libbpf.Map] = {}
        shared: dict[str, libbpf.Map] = {}
        try:
            own = running_maps(self._links.filters) if adopt else {}
            shared = self._beside.running_maps(its_filters)
            if not shared:
                raise DataplaneError(f"no link has the programs of the {self._beside.name} data plane")
            reused = {name: own[name] for name in _OWN_MAPS if name in own}
            reused |= {name: shared[name] for name in _SHARED_MAPS if name in shared}
            return libbpf.load(_OBJECT, {name for role in Role for _, name in role.value if name}, reused)
        except OSError as error:
            raise DataplaneError(explain_load_error(error)) from error
        finally:
            for each in (*own.values(), *shared.values()):
                each.close()

    def _attach_to_veth(self) -> None:
        self.attach(self.ends.gso_path, Role.ANCHOR)
        if not self._beside.has_veth_and_neighbors:
            self.attach(self.ends.slow_path, Role.GSO_PATH_END)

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
