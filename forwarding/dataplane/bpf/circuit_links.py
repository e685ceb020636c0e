"""What pseudowires change on the host's links: tc filters, and promiscuous mode on the circuits."""

import contextlib
from collections.abc import Mapping
from enum import Enum

from forwarding.dataplane import DataplaneError
from forwarding.dataplane.bpf.tc import EGRESS, INGRESS, Filters
from forwarding.dataplane.journal import Journal
from forwarding.netlink import constants as c
from forwarding.netlink.pyroute import LinkMessage, decode, encode
from forwarding.netlink.socket import Netlink, NetlinkError

PRIORITY = 645  # before the filters of the data plane itself
_IFF_PROMISC = 0x100
_FILTERS = "filters/"


class Role(Enum):
    """What a link is to the pseudowires. The value names its program for each direction."""

    CIRCUIT = ((EGRESS, "lsrd_to_circuit"), (INGRESS, "lsrd_from_circuit"))
    CORE = ((INGRESS, "lsrd_from_core"),)
    CORE_TUNNEL = ((INGRESS, "lsrd_from_tunnel"),)
    GSO_PATH_END = ((INGRESS, "lsrd_to_core"),)
    ANCHOR = ((INGRESS, "lsrd_from_circuit"),)  # where the next process finds the maps


class PseudowireLinks:
    """Gives links their roles, and takes them back. The journal lists the links, so that a later process can too."""

    def __init__(self, netlink: Netlink, journal: Journal) -> None:
        self._netlink, self._journal = netlink, journal
        self.filters = Filters(netlink, journal, PRIORITY)
        self.roles: dict[int, Role] = {}  # as this process has set them up

    def changed(self) -> set[int]:
        """The links that this process or an earlier one has changed."""
        return {int(key.removeprefix(_FILTERS)) for key in self._journal.originals if key.startswith(_FILTERS)}

    def attach(self, ifindex: int, role: Role, programs: Mapping[str, int]) -> None:
        """Set a link up, unless it has this role already. Raises DataplaneError."""
        if self.roles.get(ifindex) is role:
            return
        if self._journal.originals.get(f"{_FILTERS}{ifindex}", role.name) != role.name:
            self.detach(ifindex)
        self._journal.remember(f"{_FILTERS}{ifindex}", role.name)
        try:
            for direction, name in role.value:
                self.filters.attach(ifindex, direction, name, programs[name])
            if role is Role.CIRCUIT and not self._is_promiscuous(ifindex):
                self._journal.remember(_promiscuous_key(ifindex), "off")
                self._set_promiscuous(ifindex, True)
        except NetlinkError as error:
            raise DataplaneError(error.strerror) from error
        self.roles[ifindex] = role

    def is_intact(self, ifindex: int) -> bool:
        """Whether a link's filters are still there. If not, it loses its role."""
        if all(self.filters.program_id(ifindex, direction) for direction, _ in self.roles[ifindex].value):
            return True
        del self.roles[ifindex]
        return False

    def detach(self, ifindex: int) -> None:
        """Restore a link, which may be gone already."""
        self.roles.pop(ifindex, None)
        if _promiscuous_key(ifindex) in self._journal:
            with contextlib.suppress(NetlinkError):
                self._set_promiscuous(ifindex, False)
            self._journal.forget(_promiscuous_key(ifindex))
        self.filters.detach(ifindex)
        self._journal.forget(f"{_FILTERS}{ifindex}")

    def _is_promiscuous(self, ifindex: int) -> bool:
        (reply,) = self._netlink.request(c.RTM_GETLINK, 0, encode(LinkMessage, index=ifindex))
        return bool(decode(LinkMessage, reply)["flags"] & _IFF_PROMISC)

    def _set_promiscuous(self, ifindex: int, on: bool) -> None:
        flags = _IFF_PROMISC if on else 0
        self._netlink.request(c.RTM_SETLINK, 0, encode(LinkMessage, index=ifindex, flags=flags, change=_IFF_PROMISC))


def _promiscuous_key(ifindex: int) -> str:
    return f"promiscuous/{ifindex}"
