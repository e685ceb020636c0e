"""Loads the programs of mpls.c, on new maps or on those that an earlier process left running."""

import errno
import os
import time
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import NamedTuple

from forwarding.dataplane import DataplaneError
from forwarding.dataplane.bpf import libbpf
from forwarding.dataplane.bpf.maps import layout
from forwarding.dataplane.bpf.tc import INGRESS, Filters
from forwarding.dataplane.bpf.veth import find_ends

OBJECT = Path(__file__).with_name("mpls.o")


def running_maps(filters: Filters) -> dict[str, libbpf.Map]:
    """The maps of the programs that are attached in this network namespace, if any are. The caller closes them."""
    ends = find_ends()
    program = filters.program_id(ends.gso_path, INGRESS) if ends else 0
    return libbpf.maps_of_program(program) if program else {}


class ProgramSet(NamedTuple):
    """The programs that one data plane needs, and how it finds the maps of an earlier process."""

    ingress: str
    egress: str
    others: tuple[str, ...]
    running_maps: Callable[[Filters], dict[str, libbpf.Map]]


_ON_VETH = "lsrd_gso_path", "lsrd_slow_path", "lsrd_push"
_OF_BPF_PLANE = ProgramSet("lsrd_ingress", "lsrd_egress", _ON_VETH, running_maps)


class Programs:
    """The loaded programs and their maps, by their names in the C files. Making one raises DataplaneError."""

    def __init__(self, filters: Filters, names: ProgramSet = _OF_BPF_PLANE, *, may_adopt: bool = True) -> None:
        if not OBJECT.exists():
            raise DataplaneError(f"{OBJECT} is missing; install lsrd again to build it")
        self._filters, self.names = filters, names
        running: dict[str, libbpf.Map] = {}
        try:
            running = names.running_maps(filters) if may_adopt else {}
            settings = running["settings"].get(layout.ONLY_KEY) if "settings" in running else None
            self.adopted = settings is not None and layout.U32.unpack_from(settings)[0] == layout.LAYOUT
            wanted = names.ingress, names.egress, *names.others
            self._fds, self.maps = libbpf.load(OBJECT, wanted, running if self.adopted else {})
        except OSError as error:
            raise DataplaneError(explain_load_error(error)) from error
        finally:
            for each in running.values():
                each.close()
        outdate_decisions_on_write(self.maps)

    def attach(self, ifindex: int, direction: int, name: str) -> None:
        """Run a program in one direction of a link."""
        self._filters.attach(ifindex, direction, name, self._fds[name])

    def drops(self) -> dict[str, int]:
        counts = (int.from_bytes(value, "little") for _, value in self.maps["drops"].items())
        return dict(zip(layout.DROP_REASONS, counts, strict=True))

    def close(self) -> None:
        """Release our descriptors. Programs that are attached keep running, with their maps."""
        for fd in self._fds.values():
            os.close(fd)
        for each in self.maps.values():
            each.close()


def outdate_decisions_on_write(maps: Mapping[str, libbpf.Map]) -> None:
    """Have each change to a map that fast_path.h decides by start another generation."""

    def outdate() -> None:
        maps["generation"].set(layout.ONLY_KEY, layout.U64.pack(time.monotonic_ns()))

    for name in ("pages", "groups", "neighbours", "interfaces", "settings", "deadline"):
        maps[name].on_write = outdate


def explain_load_error(error: OSError) -> str:
    if error.errno == errno.EPERM:
        return "BPF programs may not be loaded: that needs CAP_SYS_ADMIN and CAP_NET_ADMIN, outside any user namespace"
    # The verifier refuses with EACCES, which would read like a lack of privileges.
    cause = "this kernel's verifier refuses them" if error.errno == errno.EACCES else error
    return f"cannot load the BPF programs: {cause}"
