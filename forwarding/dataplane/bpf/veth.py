"""The private veth pair in which the kernel segments GSO packets for us. mpls.c describes its two paths."""

import contextlib
import ctypes
import errno
import fcntl
import logging
import os
import socket
import struct
from pathlib import Path
from typing import Any, NamedTuple

from forwarding.dataplane import OWN_LINKS
from forwarding.netlink import constants as c
from forwarding.netlink.pyroute import LinkMessage, decode, encode
from forwarding.netlink.socket import Netlink, NetlinkError
from ipc.capabilities import overriding_file_modes

log = logging.getLogger(__name__)

_NO_RPS = f"{OWN_LINKS[0]} has no RPS, and the router's own TCP may be reordered"
_IN6_ADDR_GEN_MODE_NONE = 1
_SIOCETHTOOL = 0x8946
# The commands that get and set each offload that must be off. Segmentation goes with checksums. GRO overwrites skb->cb.
_OFFLOADS = {"checksum offload": (0x16, 0x17), "GRO": (0x2B, 0x2C)}
_ETHTOOL_VALUE = struct.Struct("=II")
_SIZES = {"IFLA_MTU": 65535, "IFLA_GSO_MAX_SEGS": 1}


class Ends(NamedTuple):
    """The ifindexes of the pair. A packet enters a path by being sent on its end, and is received on the other."""

    slow_path: int
    gso_path: int


def find_ends() -> Ends | None:
    """None if this network namespace has no such pair."""
    try:
        return Ends(*map(socket.if_nametoindex, OWN_LINKS))
    except OSError:
        return None


class VethPair:
    """Creates, checks, repairs and removes the pair, which outlives the process."""

    def __init__(self, netlink: Netlink) -> None:
        self._netlink = netlink
        self._ends = Ends(0, 0)
        self.rps_problem = ""  # why flows may be reordered; empty if they are not

    def set_up(self) -> Ends:
        """Create the pair if it is missing, and configure it. Raises OSError. Each step is safe to repeat."""
        if not find_ends():
            self._create()
        ends = self._ends = Ends(*map(socket.if_nametoindex, OWN_LINKS))
        no_address = {"AF_INET6": {"IFLA_INET6_ADDR_GEN_MODE": _IN6_ADDR_GEN_MODE_NONE}}
        flags = c.IFF_UP | c.IFF_NOARP
        for name, ifindex in zip(OWN_LINKS, ends, strict=True):
            for _, turn_off in _OFFLOADS.values():
                _ethtool(name, turn_off)
            with contextlib.suppress(NetlinkError):  # a kernel without IPv6
                self._netlink.request(c.RTM_SETLINK, 0, encode(LinkMessage, index=ifindex, IFLA_AF_SPEC=no_address))
            request = encode(LinkMessage, index=ifindex, flags=flags, change=flags, **_SIZES)
            self._netlink.request(c.RTM_SETLINK, 0, request)
        self._enable_rps(ends.slow_path)
        return ends

    def repair(self) -> bool:
        """Set the pair up again if it has a problem, and return whether it had. Raises OSError.

        A pair that was deleted comes back with its old ifindexes, which the maps hold, but without tc filters.
        """
        if problem := self.problem():
            self.set_up()
            log.warning("set up the veth pair again: %s", problem)
        return bool(problem)

    def remove(self) -> None:
        if ends := find_ends():
            try:
                self._netlink.request(c.RTM_DELLINK, 0, encode(LinkMessage, index=ends.slow_path))
            except NetlinkError as error:
                if error.errno != errno.ENODEV:
                    raise

    def problem(self) -> str:
        """Why the pair carries no packets; empty if it does."""
        with contextlib.suppress(OSError):  # it is gone
            for name, ifindex in zip(OWN_LINKS, self._ends, strict=True):
                link = self._read_link(ifindex)
                if not link["flags"] & c.IFF_LOWER_UP:
                    break
                if not _SIZES.items() <= link.items():
                    return f"the MTU or gso_max_segs of {name} was changed, so labelled packets are lost"
                for offload, (get, _) in _OFFLOADS.items():
                    if _ethtool(name, get):
                        return f"{offload} was turned on for {name}, so labelled packets are lost"
            else:
                return ""
        return f"{OWN_LINKS[0]} is down or gone, so no labels are imposed"

    def _create(self) -> None:
        # udev replaces an address that the kernel has chosen, and would do so while `_enable_rps` compares it.
        mac, peer_mac = (b"\x02" + os.urandom(5) for _ in OWN_LINKS)
        first = {"index": self._ends.slow_path, "IFLA_IFNAME": OWN_LINKS[0], "IFLA_ADDRESS": mac}
        second = {"index": self._ends.gso_path, "IFLA_IFNAME": OWN_LINKS[1], "IFLA_ADDRESS": peer_mac.hex(":")}
        info = {"IFLA_INFO_KIND": "veth", "IFLA_INFO_DATA": {"VETH_INFO_PEER": second}}
        request = encode(LinkMessage, **first, IFLA_LINKINFO=info)
        self._netlink.request(c.RTM_NEWLINK, c.NLM_F_CREATE | c.NLM_F_EXCL, request)

    def _enable_rps(self, ifindex: int) -> None:
        """Give each flow one CPU where the GSO path ends, or what a socket sends from two CPUs is reordered."""
        directory = Path("/sys/class/net", OWN_LINKS[0])
        cpus = sum(1 << cpu for cpu in os.sched_getaffinity(0))
        mask = ",".join(f"{cpus >> shift & 0xFFFF_FFFF:x}" for shift in reversed(range(0, cpus.bit_length(), 32)))
        try:
            # /sys shows the namespace in which it was mounted, which need not be ours.
            if (directory / "address").read_text().strip() != self._read_link(ifindex)["IFLA_ADDRESS"].hex(":"):
                raise FileNotFoundError
            with overriding_file_modes():  # the file is root's
                (directory / "queues/rx-0/rps_cpus").write_text(mask)
        except FileNotFoundError:
            log.warning("/sys shows another network namespace, so %s", _NO_RPS)
        except OSError as error:
            self.rps_problem = f"cannot write rps_cpus ({error.strerror}), so {_NO_RPS}"

    def _read_link(self, ifindex: int) -> dict[str, Any]:
        (reply,) = self._netlink.request(c.RTM_GETLINK, 0, encode(LinkMessage, index=ifindex))
        return decode(LinkMessage, reply, "IFLA_ADDRESS", *_SIZES)


def _ethtool(name: str, command: int) -> int:
    """Run a command that gets a value, or that sets one to 0, and return the value."""
    value = ctypes.create_string_buffer(_ETHTOOL_VALUE.pack(command, 0))
    with socket.socket(socket.AF_INET, socket.SOCK_DGRAM) as control:
        fcntl.ioctl(control, _SIOCETHTOOL, struct.pack("16sP24x", name.encode(), ctypes.addressof(value)))
    return int(_ETHTOOL_VALUE.unpack_from(value)[1])
