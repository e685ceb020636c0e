"""The path MTUs that the kernel needs for IPv6 packets that arrive by a bridge.

Such a packet may be fragments that conntrack has joined. With br_netfilter, the kernel splits those again only to fit
an MTU that it knows. It would keep that MTU for ten minutes after the LSP has gone, so we take it back.
"""

import contextlib
import functools
import socket
from collections import deque
from collections.abc import Sequence

from forwarding import ip
from forwarding.addresses import DISCARD_PORT, address_text
from forwarding.dataplane import icmp
from forwarding.netlink import constants as c
from forwarding.netlink.attributes import attr
from forwarding.netlink.messages import decode_link
from forwarding.netlink.pyroute import LinkMessage, encode
from forwarding.netlink.routes import route_header
from forwarding.netlink.socket import Netlink
from ipc import fec

_REMEMBERED = 256  # destinations


class BridgedMtus:
    """Tells the kernel such MTUs from the thread of the punts, and takes them back from any other."""

    def __init__(self, errors: icmp.ErrorSockets) -> None:
        self._errors = errors
        self._told: deque[bytes] = deque(maxlen=_REMEMBERED)
        self._is_bridge = functools.lru_cache(_is_bridge)

    def tell(self, packet: bytes, origin: int, mtu: int) -> None:
        """Tell the kernel the MTU for the destination of an IPv6 packet, if that came by a bridge."""
        if not self._is_bridge(origin):
            return
        _, destination = ip.addresses(packet)
        if destination not in self._told:
            self._told.append(destination)
        with contextlib.suppress(OSError), socket.socket(socket.AF_INET6, socket.SOCK_DGRAM) as asker:
            asker.connect((address_text(destination), DISCARD_PORT))  # sends nothing
            source = socket.inet_pton(socket.AF_INET6, asker.getsockname()[0].partition("%")[0])
            self._errors.send(b"", icmp.echo_reply(source, destination, packet, 0), mtu)

    def take_back(self, fecs: Sequence[int], netlink: Netlink) -> None:
        """Have the kernel forget the MTUs within these prefixes, which have lost their LSPs."""
        if not self._told:
            return
        gone = {prefix for prefix in fecs if fec.version(prefix) == 6}
        lengths = set(map(fec.length, gone))
        cached = route_header(c.AF_INET6, 128, table=c.RT_TABLE_MAIN, flags=c.RTM_F_CLONED)
        netlink.batch(
            (c.RTM_DELROUTE, 0, cached + attr(c.RTA_DST, destination))
            for destination in set(self._told)
            if any(fec.make(destination, length) in gone for length in lengths)
        )


def _is_bridge(ifindex: int) -> bool:
    with contextlib.suppress(OSError), Netlink() as netlink:  # our own packets have no origin
        (reply,) = netlink.request(c.RTM_GETLINK, 0, encode(LinkMessage, index=ifindex))
        return bool((link := decode_link(reply)) and link[1].kind == "bridge")
    return False
