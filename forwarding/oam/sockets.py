"""The sockets that send echo requests, and send and receive echo replies."""

import asyncio
import errno
import socket
import struct
import time
from collections.abc import Callable
from contextlib import suppress
from ipaddress import ip_address

from msgspec import Struct

from forwarding.addresses import DISCARD_PORT, address_text, family_of
from forwarding.api.pseudowires import PwKey
from forwarding.label_stack import ETH_P_MPLS
from forwarding.netlink import constants as c
from forwarding.netlink.messages import decode_neighbor, encode_neighbor
from forwarding.netlink.socket import Netlink, NetlinkError
from forwarding.oam.packet import IPV4_ROUTER_ALERT, IPV6_ROUTER_ALERT, PORT, Packet

RECEIVE_BUFFER_OCTETS = 1 << 20  # as far as net.core.rmem_max allows
MAX_PACKET_OCTETS = 1 << 16
ANCILLARY_OCTETS = 256

_SO_TIMESTAMPNS = 35
_IP_PKTINFO, _IP_RECVTOS = 8, 13
_RESOLVED = c.NUD_REACHABLE | c.NUD_STALE | c.NUD_DELAY | c.NUD_PROBE | c.NUD_NOARP | c.NUD_PERMANENT
_MAX_REPLIES_PER_READ = 1024


class Datagram(Struct, frozen=True, kw_only=True):
    """An echo reply, with the fields of its IP and UDP headers."""

    source: bytes  # empty lets the kernel choose
    destination: bytes
    payload: bytes
    port: int = PORT
    tos: int = 0
    ttl: int = 255
    router_alert: bool = False
    pseudowire: PwKey | None = None  # in whose associated channel it is to be sent
    age: float = 0  # of a received reply: the seconds that it spent in the socket's queue


class Sockets:
    """Sends requests, and sends and receives replies.

    Requests go through a packet socket, since Linux sends nothing to 127/8 on a real link. Their source port is 3503
    too: replies then need no further socket, and a destination address selects the same path in every run.
    """

    def __init__(self) -> None:
        self.on_reply: Callable[[Datagram], None] = lambda _: None
        self._netlink = Netlink()
        self._requests = socket.socket(socket.AF_PACKET, socket.SOCK_DGRAM, 0)
        self._requests.setblocking(False)
        self._udp: dict[int, socket.socket] = {}
        self._listen(4, (socket.IPPROTO_IP, _IP_PKTINFO), (socket.IPPROTO_IP, _IP_RECVTOS))
        try:
            options = (socket.IPV6_V6ONLY, socket.IPV6_RECVPKTINFO, socket.IPV6_RECVTCLASS)
            self._listen(16, *((socket.IPPROTO_IPV6, option) for option in options))
        except OSError as error:
            if error.errno != errno.EAFNOSUPPORT:
                raise

    def _listen(self, size: int, *options: tuple[int, int]) -> None:
        """Open the UDP socket for addresses of `size` octets, with these socket options turned on."""
        udp = socket.socket(family_of(bytes(size)), socket.SOCK_DGRAM)
        udp.setblocking(False)
        udp.setsockopt(socket.SOL_SOCKET, socket.SO_RCVBUF, RECEIVE_BUFFER_OCTETS)
        for level, option in (*options, (socket.SOL_SOCKET, _SO_TIMESTAMPNS)):
            udp.setsockopt(level, option, 1)
        udp.bind(("", PORT))
        self._udp[size] = udp
        asyncio.get_running_loop().add_reader(udp, self._receive_replies, udp)

    def close(self) -> None:
        for udp in self._udp.values():
            asyncio.get_running_loop().remove_reader(udp)
            udp.close()
        self._requests.close()
        self._netlink.close()

    def _receive_replies(self, udp: socket.socket) -> None:
        # Empty the queue: a busy event loop sends many probes in one turn, and must read as many replies.
        with suppress(OSError):
            for _ in range(_MAX_REPLIES_PER_READ):
                self.on_reply(self._read(udp))

    def _read(self, udp: socket.socket) -> Datagram:
        payload, ancillary, _, sender = udp.recvmsg(MAX_PACKET_OCTETS, ANCILLARY_OCTETS)
        control = {kind: value for _, kind, value in ancillary}
        seconds, nanoseconds = struct.unpack("ll", control[_SO_TIMESTAMPNS])
        age = max(0, time.time_ns() - seconds * 10**9 - nanoseconds) / 1e9
        if udp.family == socket.AF_INET:
            destination, tos = control[_IP_PKTINFO][8:12], control[socket.IP_TOS][0]
        else:
            destination, (tos,) = control[socket.IPV6_PKTINFO][:16], struct.unpack("=i", control[socket.IPV6_TCLASS])
        source = ip_address(sender[0]).packed
        return Datagram(source=source, destination=destination, payload=payload, tos=tos, age=age)

    def send_reply(self, reply: Datagram) -> None:
        """Send an echo reply by UDP. Raises OSError."""
        size, number = len(reply.destination), struct.Struct("=i").pack
        if size not in self._udp:
            raise OSError(errno.EAFNOSUPPORT, "this host has no IPv6")
        source = reply.source or bytes(size)
        if size == 4:
            level, alert = socket.IPPROTO_IP, (socket.IP_RETOPTS, IPV4_ROUTER_ALERT)
            options = [(socket.IP_TOS, number(reply.tos)), (socket.IP_TTL, number(reply.ttl))]
            options.append((_IP_PKTINFO, bytes(4) + source + bytes(4)))
        else:
            level, alert = socket.IPPROTO_IPV6, (socket.IPV6_HOPOPTS, IPV6_ROUTER_ALERT)
            options = [(socket.IPV6_TCLASS, number(reply.tos)), (socket.IPV6_HOPLIMIT, number(reply.ttl))]
            options.append((socket.IPV6_PKTINFO, source + bytes(4)))
        ancillary = [(level, *option) for option in options + [alert] * reply.router_alert]
        self._udp[size].sendmsg([reply.payload], ancillary, 0, (address_text(reply.destination), reply.port))

    def send_request(self, interface: str, mac: bytes, packet: Packet) -> None:
        """Send an echo request, with its labels, to a link address. Raises OSError."""
        self._requests.sendto(packet.encode(), (interface, packet.ethertype, 0, 0, mac))

    def send_labelled(self, interface: str, mac: bytes, data: bytes) -> None:
        """Send a packet that starts with its labels. Raises OSError."""
        self._requests.sendto(data, (interface, ETH_P_MPLS, 0, 0, mac))

    def neighbor(self, ifindex: int, address: bytes) -> bytes | None:
        """The link address that the kernel has for a next hop."""
        with suppress(NetlinkError):
            for reply in self._netlink.request(c.RTM_GETNEIGH, 0, encode_neighbor(ifindex, address)):
                if (entry := decode_neighbor(reply)).state & _RESOLVED:
                    return entry.mac
        return None

    def solicit(self, interface: str, address: bytes) -> None:
        """Make the kernel look for a neighbour, by giving it something to send there. Raises OSError."""
        with socket.socket(family_of(address), socket.SOCK_DGRAM | socket.SOCK_NONBLOCK) as udp:
            udp.setsockopt(socket.SOL_SOCKET, socket.SO_BINDTODEVICE, interface.encode())
            udp.sendto(b"", socket.MSG_DONTROUTE, (address_text(address), DISCARD_PORT))
