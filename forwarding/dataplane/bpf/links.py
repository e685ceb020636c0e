"""The router's links as the bpf data plane sees them."""

import contextlib
import logging
import socket

from forwarding.dataplane import Action, DataplaneError, Interface
from forwarding.dataplane.bpf.maps import layout
from forwarding.dataplane.bpf.programs import Programs
from forwarding.dataplane.bpf.tc import EGRESS, INGRESS, Filters
from forwarding.netlink.constants import LOOPBACK_IFINDEX

log = logging.getLogger(__name__)


class Links:
    """Keeps the `interfaces` map, and attaches the programs to each link that accepts labels or that a path uses."""

    def __init__(self, programs: Programs, filters: Filters) -> None:
        self._programs, self._filters, self._map = programs, filters, programs.maps["interfaces"]
        self._interfaces: dict[int, Interface] = {}
        self._attached: set[int] = set()

    def require(self, ifindex: int) -> Interface:
        """The link as last described. Raises DataplaneError if it never was."""
        if ifindex not in self._interfaces:
            raise DataplaneError(f"there is no interface with index {ifindex}")
        return self._interfaces[ifindex]

    def accepting(self) -> list[Interface]:
        """The links on which labelled packets may arrive."""
        return [link for link in self._interfaces.values() if link.mpls_input and link.ifindex != LOOPBACK_IFINDEX]

    def update(self, interface: Interface) -> None:
        """Add or change a link. Raises DataplaneError."""
        self._interfaces[interface.ifindex] = interface
        self._map.write(layout.U32.pack(interface.ifindex), layout.pack_interface(interface))
        if interface.mpls_input and interface.ifindex != LOOPBACK_IFINDEX:
            self.ensure_attached(interface.ifindex)

    def remove(self, ifindex: int) -> None:
        self._interfaces.pop(ifindex, None)
        self._map.discard(layout.U32.pack(ifindex))
        if ifindex in self._attached:
            self._attached.remove(ifindex)
            self._filters.detach(ifindex)

    def sweep(self) -> None:
        """Remove the links that the map still has and the host no longer does."""
        present = {ifindex for ifindex, _ in socket.if_nameindex()}
        for key, _ in list(self._map.items()):
            if (ifindex := layout.U32.unpack(key)[0]) not in present:
                self.remove(ifindex)

    def ensure_attached(self, ifindex: int) -> None:
        """Make sure that the programs run on a link. Raises DataplaneError if they cannot."""
        if ifindex in self._attached:
            return
        link = self.require(ifindex)
        if ifindex == LOOPBACK_IFINDEX:
            raise DataplaneError(f"the bpf data plane cannot send labelled packets on {link.name}")
        try:
            self.attach(ifindex)
        except (OSError, DataplaneError) as error:
            raise DataplaneError(f"cannot attach to {link.name}: {getattr(error, 'strerror', error)}") from error

    def prepare(self, action: Action) -> None:
        """Make sure that the programs run on the links of an action. Raises DataplaneError if a path is unusable."""
        for path in (*action.paths, *action.standby):
            self.ensure_attached(path.ifindex)
            if not path.address and len(self.require(path.ifindex).mac) == layout.ETH_ALEN:
                raise DataplaneError("the bpf data plane needs the address of the next hop")
        for hop in action.other_hops:
            with contextlib.suppress(DataplaneError):  # what the kernel sends there then stays plain IP
                self.ensure_attached(hop.ifindex)

    def repair(self) -> None:
        """Attach the programs again wherever another program has removed them, if that is possible."""
        for ifindex in list(self._attached):
            if self.problem(ifindex, INGRESS) or self.problem(ifindex, EGRESS):
                with contextlib.suppress(OSError, DataplaneError):
                    self.attach(ifindex)
                    log.warning("attached the tc filters to %s again", self._interfaces[ifindex].name)

    def forget_detached(self) -> list[int]:
        """The links from which another program has removed ours. They count as never attached afterwards."""
        detached = [link for link in self._attached if self.problem(link, INGRESS) or self.problem(link, EGRESS)]
        self._attached.difference_update(detached)
        return detached

    def attach(self, ifindex: int) -> None:
        """Attach the programs to a link, in place of any of ours that run there."""
        self._programs.attach(ifindex, EGRESS, self._programs.names.egress)
        self._programs.attach(ifindex, INGRESS, self._programs.names.ingress)
        self._attached.add(ifindex)

    def adopt(self) -> None:
        """Replace the programs that an earlier process attached with those of this release."""
        for ifindex in self._filters.links():
            self.attach(ifindex)

    def detach_all(self) -> None:
        """Remove the filters and qdiscs that this process or an earlier one added."""
        self._filters.detach_all()

    def problems(self) -> list[str]:
        found = (self.problem(ifindex, way) for ifindex in sorted(self._attached) for way in (INGRESS, EGRESS))
        return list(dict.fromkeys(filter(None, found)))

    def problem(self, ifindex: int, direction: int) -> str:
        """Why no program of ours runs in one direction of a link; empty if one does."""
        if ifindex not in self._interfaces or self._filters.runs_program(ifindex, direction):
            return ""
        return f"the tc filters of lsrd on {self._interfaces[ifindex].name} were removed; they need a clsact qdisc"
