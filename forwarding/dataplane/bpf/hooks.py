"""Where the programs run: tc filters and the segmenter. Both outlive the process, unlike BPF links."""

import contextlib
import ctypes
import errno
import fcntl
import logging
import os
import socket
import struct
from pathlib import Path

from forwarding.dataplane import OWN_LINKS, DataplaneError
from forwarding.dataplane.journal import Journal
from forwarding.netlink import constants as c
from forwarding.netlink.attributes import attr, attr_u32, integer, parse_attrs, text
from forwarding.netlink.socket import Netlink, NetlinkError

log = logging.getLogger(__name__)

INGRESS, EGRESS = 0xFFFF_FFF2, 0xFFFF_FFF3
_CLSACT_PARENT, _CLSACT_HANDLE = 0xFFFF_FFF1, 0xFFFF_0000
_PRIORITY = 646  # earlier filters, such as a firewall's, see a packet before we take it
_FILTER_INFO = _PRIORITY << 16 | socket.htons(0x0003)  # ETH_P_ALL
_FILTER_HANDLE = 646

_RTM_NEWQDISC, _RTM_DELQDISC, _RTM_GETQDISC = 36, 37, 38
_RTM_NEWTFILTER, _RTM_DELTFILTER, _RTM_GETTFILTER = 44, 45, 46
_TCA_KIND, _TCA_OPTIONS = 1, 2
_TCA_BPF_FD, _TCA_BPF_NAME, _TCA_BPF_FLAGS, _TCA_BPF_ID = 6, 7, 8, 11
_DIRECT_ACTION = 1
_IFLA_AF_SPEC, _IFLA_GSO_MAX_SEGS, _IFLA_INFO_DATA, _VETH_INFO_PEER = 26, 40, 2, 1
_IFLA_INET6_ADDR_GEN_MODE, _ADDR_GEN_MODE_NONE = 8, 1
_SIOCETHTOOL, _ETHTOOL_STXCSUM, _ETHTOOL_STSO = 0x8946, 0x17, 0x1F
_LARGEST_MTU = 65535

_TC = struct.Struct("=xxxxiIII")  # ifindex, handle, parent, info
_LINK = struct.Struct("=xxxxiII")  # ifindex, flags, which of them change
_GONE = (errno.ENOENT, errno.ENODEV, errno.EINVAL)


class Hooks:
    def __init__(self, netlink: Netlink, journal: Journal) -> None:
        self._netlink = netlink
        self._journal = journal

    def attach(self, ifindex: int, direction: int, name: str, fd: int) -> None:
        """Add our filter, or give it another program without a gap."""
        self._need_clsact(ifindex)
        options = (
            attr_u32(_TCA_BPF_FD, fd)
            + attr(_TCA_BPF_NAME, name.encode() + b"\0")
            + attr_u32(_TCA_BPF_FLAGS, _DIRECT_ACTION)
        )
        request = _filter(ifindex, direction, _FILTER_HANDLE) + attr(_TCA_OPTIONS, options)
        self._netlink.request(_RTM_NEWTFILTER, c.NLM_F_CREATE | c.NLM_F_REPLACE, request)

    def detach(self, ifindex: int) -> None:
        """Remove our filters, and the qdisc if we made it and nobody else has come to use it."""
        for direction in (INGRESS, EGRESS):
            self._delete(_RTM_DELTFILTER, _filter(ifindex, direction, _FILTER_HANDLE))
        change = f"clsact/{ifindex}"
        if change in self._journal and not self._filters(ifindex, INGRESS) and not self._filters(ifindex, EGRESS):
            self._delete(_RTM_DELQDISC, _clsact(ifindex))
        self._journal.forget(change)

    def program_id(self, ifindex: int, direction: int) -> int:
        """That of our filter; 0 if there is none."""
        for body in self._filters(ifindex, direction):
            _, handle, _, info = _TC.unpack_from(body)
            if (handle, info) == (_FILTER_HANDLE, _FILTER_INFO):
                return integer(parse_attrs(parse_attrs(body, _TC.size).get(_TCA_OPTIONS, b"")), _TCA_BPF_ID)
        return 0

    def segmenter(self) -> tuple[int, int] | None:
        """The ifindexes of its two ends, if it exists."""
        try:
            return socket.if_nametoindex(OWN_LINKS[0]), socket.if_nametoindex(OWN_LINKS[1])
        except OSError:
            return None

    def make_segmenter(self) -> tuple[int, int]:
        """Returns the ways into the slow and the fast lane. Each step may be repeated, as after a crash."""
        ends = [
            _LINK.pack(0, c.IFF_NOARP, c.IFF_NOARP)
            + attr(c.IFLA_IFNAME, name.encode() + b"\0")
            + attr_u32(c.IFLA_MTU, _LARGEST_MTU)
            + attr_u32(_IFLA_GSO_MAX_SEGS, 1)
            for name in OWN_LINKS
        ]
        if not self.segmenter():
            kind = attr(c.IFLA_INFO_KIND, b"veth") + attr(_IFLA_INFO_DATA, attr(_VETH_INFO_PEER, ends[1]))
            self._netlink.request(c.RTM_NEWLINK, c.NLM_F_CREATE | c.NLM_F_EXCL, ends[0] + attr(c.IFLA_LINKINFO, kind))
        slow, fast = (socket.if_nametoindex(name) for name in OWN_LINKS)
        _stop_offload(OWN_LINKS[0], _ETHTOOL_STXCSUM)
        _stop_offload(OWN_LINKS[1], _ETHTOOL_STSO)
        no_address = attr(c.AF_INET6, attr(_IFLA_INET6_ADDR_GEN_MODE, bytes([_ADDR_GEN_MODE_NONE])))
        for ifindex in (slow, fast):
            with contextlib.suppress(NetlinkError):  # a kernel without IPv6
                self._netlink.request(c.RTM_SETLINK, 0, _LINK.pack(ifindex, 0, 0) + attr(_IFLA_AF_SPEC, no_address))
            self._netlink.request(c.RTM_SETLINK, 0, _LINK.pack(ifindex, c.IFF_UP, c.IFF_UP))
        self._keep_flows_in_order(slow)
        return slow, fast

    def _keep_flows_in_order(self, ifindex: int) -> None:
        """Give each flow one CPU at the fast lane's end, or what a socket sends from two CPUs overtakes itself."""
        directory = Path("/sys/class/net", OWN_LINKS[0])
        cpus = sum(1 << cpu for cpu in os.sched_getaffinity(0))
        mask = ",".join(f"{cpus >> shift & 0xFFFF_FFFF:x}" for shift in reversed(range(0, cpus.bit_length(), 32)))
        try:
            # /sys shows the namespace in which it was mounted, which need not be ours.
            mac = parse_attrs(self._link(ifindex), _LINK.size)[c.IFLA_ADDRESS]
            if (directory / "address").read_text().strip() == mac.hex(":"):
                (directory / "queues/rx-0/rps_cpus").write_text(mask)
        except OSError as error:
            log.debug("no receive packet steering on %s: %s", OWN_LINKS[0], error)

    def _link(self, ifindex: int) -> bytes:
        return self._netlink.request(c.RTM_GETLINK, 0, _LINK.pack(ifindex, 0, 0))[0]

    def is_up(self, ifindex: int) -> bool:
        return bool(_LINK.unpack_from(self._link(ifindex))[1] & c.IFF_LOWER_UP)

    def remove_segmenter(self) -> None:
        if ends := self.segmenter():
            self._delete(c.RTM_DELLINK, _LINK.pack(ends[0], 0, 0))

    def _need_clsact(self, ifindex: int) -> None:
        for body in self._netlink.dump(_RTM_GETQDISC, _TC.pack(ifindex, 0, 0, 0)):
            if _TC.unpack_from(body)[:3] == (ifindex, _CLSACT_HANDLE, _CLSACT_PARENT):
                if text(parse_attrs(body, _TC.size), _TCA_KIND) != "clsact":
                    raise DataplaneError(
                        "it has an ingress qdisc; replace that with clsact, which takes the same filters"
                    )
                return
        self._journal.remember(f"clsact/{ifindex}", "absent")
        self._netlink.request(_RTM_NEWQDISC, c.NLM_F_CREATE | c.NLM_F_EXCL, _clsact(ifindex))

    def _filters(self, ifindex: int, direction: int) -> list[bytes]:
        return self._netlink.dump(_RTM_GETTFILTER, _TC.pack(ifindex, 0, direction, 0))

    def _delete(self, kind: int, payload: bytes) -> None:
        try:
            self._netlink.request(kind, 0, payload)
        except NetlinkError as error:
            if error.errno not in _GONE:
                raise


def _filter(ifindex: int, direction: int, handle: int) -> bytes:
    return _TC.pack(ifindex, handle, direction, _FILTER_INFO) + attr(_TCA_KIND, b"bpf\0")


def _clsact(ifindex: int) -> bytes:
    return _TC.pack(ifindex, _CLSACT_HANDLE, _CLSACT_PARENT, 0) + attr(_TCA_KIND, b"clsact\0")


def _stop_offload(name: str, offload: int) -> None:
    command = ctypes.create_string_buffer(struct.pack("=II", offload, 0))
    with socket.socket(socket.AF_INET, socket.SOCK_DGRAM) as control:
        fcntl.ioctl(control, _SIOCETHTOOL, struct.pack("16sP24x", name.encode(), ctypes.addressof(command)))
