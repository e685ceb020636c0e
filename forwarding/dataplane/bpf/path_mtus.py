"""Teaches the kernel the MTU of an LSP, so that it fragments for us. Its routes know nothing of the labels.

Only an ICMP error can do that, and a firewall may drop it. So no packet depends on it: punts.py fragments until the
kernel has learnt.
"""

import contextlib
import functools
import os
import socket
import struct
from collections import deque
from collections.abc import Iterator, Sequence

from forwarding import ip
from forwarding.addresses import DISCARD_PORT, address_text, family_of
from forwarding.dataplane import icmp
from forwarding.netlink import constants as c
from forwarding.netlink.attributes import attr
from forwarding.netlink.messages import decode_link
from forwarding.netlink.pyroute import LinkMessage, encode
from forwarding.netlink.routes import route_header
from forwarding.netlink.socket import Netlink
from ipc import fec

PRETEXT = b"lsrd measures the MTU of an LSP"
"""The end of a datagram that is sent only for a firewall to see. It is too big, so it comes back to us."""

_REMEMBERED = 256  # destinations
_PATH_MTU_OPTIONS = {4: (socket.IPPROTO_IP, 14), 16: (socket.IPPROTO_IPV6, 24)}  # IP_MTU and IPV6_MTU, by address size
_HOP_LIMIT_OPTIONS = {4: (socket.IPPROTO_IP, socket.IP_TTL), 16: (socket.IPPROTO_IPV6, socket.IPV6_UNICAST_HOPS)}
_FLOW_LABELS_TRIED = 64
_UDP = struct.Struct("!HHH2x")


class PathMtus:
    """Teaches MTUs from the thread of the punts, and takes them back from any other."""

    def __init__(self, errors: icmp.ErrorSockets) -> None:
        self._errors = errors
        self._for_others: deque[bytes] = deque(maxlen=_REMEMBERED)
        self._is_bridge = functools.lru_cache(_is_bridge)

    def teach(self, mtu: int, source: bytes, destination: bytes, mark: int) -> bool:
        """Send an error about a datagram of our own, which disturbs no other socket. Returns whether that worked.

        A stateful firewall accepts the error only if it has seen the datagram, so the second attempt really sends it.
        """
        with contextlib.suppress(OSError), _connected(source, destination, mark) as pretext:
            own, port, *_ = pretext.getsockname()
            source = socket.inet_pton(pretext.family, own.partition("%")[0])
            size = mtu + 1 - (ip.IPV4 if len(source) == 4 else ip.IPV6).size
            for is_sent in (False, True):
                if is_sent:
                    pretext.setsockopt(*_HOP_LIMIT_OPTIONS[len(source)], 1)  # in case another path has room for it
                    pretext.send(PRETEXT.rjust(size - _UDP.size, b"\0"))
                # Linux notes an IPv6 MTU for one of a route's next hops, which it picks by the flow label in the error.
                for flow_label in range(1 if len(source) == 4 else _FLOW_LABELS_TRIED):
                    header = ip.header(source, destination, socket.IPPROTO_UDP, size, 64, 0, flow_label)
                    with contextlib.suppress(PermissionError):  # a firewall's refusal
                        self._errors.send(b"", header + _UDP.pack(port, DISCARD_PORT, size), mtu)
                    if kernel_knows(mtu, source, destination, mark):
                        return True
        return False

    def may_have_joined(self, packet: bytes, origin: int) -> bool:
        """Whether conntrack may have joined a packet from fragments, and the kernel then forgotten their size.

        br_netfilter does that to IPv6. The kernel splits such a packet again only to fit an MTU that it knows.
        """
        return packet[0] >> 4 == 6 and self._is_bridge(origin) and os.path.exists("/proc/sys/net/bridge")

    def teach_for_others(self, mtu: int, destination: bytes, mark: int) -> bool:
        """`teach`, for packets that we forward. The kernel would keep the MTU for ten minutes, so we take it back."""
        if destination not in self._for_others:
            self._for_others.append(destination)
        return self.teach(mtu, bytes(len(destination)), destination, mark)

    def take_back(self, fecs: Sequence[int], netlink: Netlink) -> None:
        """Have the kernel forget such MTUs within these prefixes, which have lost their LSPs."""
        if not self._for_others:
            return
        gone = {prefix for prefix in fecs if fec.version(prefix) == 6}
        lengths = set(map(fec.length, gone))
        cached = route_header(c.AF_INET6, 128, table=c.RT_TABLE_MAIN, flags=c.RTM_F_CLONED)
        netlink.batch(
            (c.RTM_DELROUTE, 0, cached + attr(c.RTA_DST, destination))
            for destination in set(self._for_others)
            if any(fec.make(destination, length) in gone for length in lengths)
        )


def kernel_knows(mtu: int, source: bytes, destination: bytes, mark: int) -> bool:
    """Whether the kernel's path MTU for a packet of its own is no larger."""
    with contextlib.suppress(OSError), _connected(source, destination, mark) as asker:
        return asker.getsockopt(*_PATH_MTU_OPTIONS[len(source)]) <= mtu
    return False


@contextlib.contextmanager
def _connected(source: bytes, destination: bytes, mark: int) -> Iterator[socket.socket]:
    with socket.socket(family_of(source), socket.SOCK_DGRAM | socket.SOCK_NONBLOCK) as made:
        made.setsockopt(socket.SOL_SOCKET, socket.SO_MARK, struct.pack("=I", mark))
        made.bind((address_text(source), 0))
        made.connect((address_text(destination), DISCARD_PORT))  # sends nothing
        yield made


def _is_bridge(ifindex: int) -> bool:
    with contextlib.suppress(OSError), Netlink() as netlink:
        (reply,) = netlink.request(c.RTM_GETLINK, 0, encode(LinkMessage, index=ifindex))
        return bool((link := decode_link(reply)) and link[1].kind == "bridge")
    return False
