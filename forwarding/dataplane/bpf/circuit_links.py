"""What pseudowires change on the host's links: tc filters, and promiscuous mode on the circuits."""

import contextlib
from collections.abc import Mapping
from enum import Enum
from pathlib import Path

from forwarding.dataplane import DataplaneError
from forwarding.dataplane.bpf.tc import EGRESS, INGRESS, Filters
from forwarding.dataplane.journal import Journal
from forwarding.netlink import constants as c
from forwarding.netlink.messages import LINK_HEADER
from forwarding.netlink.pyroute import LinkMessage, encode, for_link
from forwarding.netlink.socket import Netlink, NetlinkError

PRIORITY = 645  # before the filters of the data plane itself
JOURNAL = "pseudowires.json"
_IFF_PROMISC = 0x100
_GET_LINK = encode(LinkMessage)
_SET_PROMISCUOUS = {on: encode(LinkMessage, flags=_IFF_PROMISC * on, change=_IFF_PROMISC) for on in (False, True)}
_FILTERS = "filters/"


class Role(Enum):
    """What a link is to the pseudowires. The value names its program for each direction."""

    CIRCUIT = ((EGRESS, "lsrd_to_circuit"), (INGRESS, "lsrd_from_circuit"))
    CLOSED = ((EGRESS, ""), (INGRESS, ""))  # a circuit without programs, on which everything is dropped
    CORE = ((INGRESS, "lsrd_from_core"),)
    CORE_TUNNEL = ((INGRESS, "lsrd_from_tunnel"),)
    GSO_PATH_END = ((INGRESS, "lsrd_to_core"),)
    ANCHOR = ((INGRESS, "lsrd_from_circuit"),)  # where the next process finds the maps


class PseudowireLinks:
    """Gives links their roles, and takes them back. The journal lists the links, so that a later process can too.

    Making one raises DataplaneError.
    """

    def __init__(self, state_dir: Path) -> None:
        self.journal, self.netlink = Journal(state_dir, JOURNAL), Netlink()
        self.filters = Filters(self.netlink, self.journal, PRIORITY)
        self.roles: dict[int, Role] = {}  # as this process has set them up
        self._changed = {int(key.removeprefix(_FILTERS)) for key in self.journal.originals if key.startswith(_FILTERS)}

    def close(self) -> None:
        self.netlink.close()

    def changed(self) -> set[int]:
        """The links that this process or an earlier one has changed."""
        return self._changed.copy()

    def attach(self, ifindex: int, role: Role, programs: Mapping[str, int] = {}) -> None:
        """Set a link up, unless it has this role already. Raises DataplaneError."""
        if self.roles.get(ifindex) is role:
            return
        name = Role.CIRCUIT.name if role is Role.CLOSED else role.name  # a circuit is never without its filters
        if self.journal.originals.get(f"{_FILTERS}{ifindex}", name) != name:
            self.detach(ifindex)
        self.journal.remember(f"{_FILTERS}{ifindex}", name)
        self._changed.add(ifindex)
        try:
            for direction, program in role.value:
                if program:
                    self.filters.attach(ifindex, direction, program, programs[program])
                else:
                    self.filters.drop_all(ifindex, direction)
            if role is not Role.CIRCUIT:
                self._restore_promiscuous(ifindex)
            elif not self._is_promiscuous(ifindex):
                self.journal.remember(_promiscuous_key(ifindex), "off")
                self._set_promiscuous(ifindex, True)
        except NetlinkError as error:
            raise DataplaneError(error.strerror) from error
        self.roles[ifindex] = role

    def is_intact(self, ifindex: int) -> bool:
        """Whether a link's filters are still there. If not, it loses its role."""
        if all(self.filters.has(ifindex, direction) for direction, _ in self.roles[ifindex].value):
            return True
        del self.roles[ifindex]
        return False

    def detach(self, ifindex: int) -> None:
        """Restore a link, which may be gone already."""
        self.roles.pop(ifindex, None)
        self._restore_promiscuous(ifindex)
        self.filters.detach(ifindex)
        self.journal.forget(f"{_FILTERS}{ifindex}")
        self._changed.discard(ifindex)

    def detach_all(self, *, close_circuits: bool) -> None:
        """Restore every link, or all but the circuits, so that no program of ours is left."""
        with self.journal.saved_once():
            for ifindex in self.changed():
                if close_circuits and self.journal.originals[f"{_FILTERS}{ifindex}"] == Role.CIRCUIT.name:
                    with contextlib.suppress(DataplaneError):  # it has gone
                        self.attach(ifindex, Role.CLOSED)
                else:
                    self.detach(ifindex)
            self.journal.plane = None

    def _is_promiscuous(self, ifindex: int) -> bool:
        (reply,) = self.netlink.request(c.RTM_GETLINK, 0, for_link(_GET_LINK, ifindex))
        *_, flags = LINK_HEADER.unpack_from(reply)
        return bool(flags & _IFF_PROMISC)

    def _restore_promiscuous(self, ifindex: int) -> None:
        if _promiscuous_key(ifindex) in self.journal:
            with contextlib.suppress(NetlinkError):
                self._set_promiscuous(ifindex, False)
            self.journal.forget(_promiscuous_key(ifindex))

    def _set_promiscuous(self, ifindex: int, on: bool) -> None:
        self.netlink.request(c.RTM_SETLINK, 0, for_link(_SET_PROMISCUOUS[on], ifindex))


def _promiscuous_key(ifindex: int) -> str:
    return f"promiscuous/{ifindex}"
