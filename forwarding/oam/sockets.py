"""The sockets of LSP ping. Linux neither delivers nor sends packets to 127/8 on a real link, hence the packet ones."""

import asyncio
import errno
import socket
import struct
import time
from array import array
from collections.abc import Callable
from contextlib import suppress
from ipaddress import ip_address

from msgspec import Struct

from forwarding.netlink import constants as c
from forwarding.netlink.attributes import attr, parse_attrs
from forwarding.netlink.socket import Netlink, NetlinkError
from forwarding.oam.packet import ETH_P_IP, ETH_P_IPV6, ETH_P_MPLS, IPV4_ROUTER_ALERT, IPV6_ROUTER_ALERT, PORT, Packet

_ETH_P_ALL = 3
_SOL_PACKET, _PACKET_STATISTICS, _PACKET_AUXDATA, _PACKET_IGNORE_OUTGOING = 263, 6, 8, 23
_TP_STATUS_CSUMNOTREADY = 8
_SO_ATTACH_FILTER, _SO_TIMESTAMPNS = 26, 35
_IP_PKTINFO, _IP_RECVTOS = 8, 13
_FAMILIES = {4: socket.AF_INET, 16: socket.AF_INET6}
_NEIGHBOUR = struct.Struct("=BxxxiHBB")  # family, ifindex, state, flags, type
_RESOLVED = c.NUD_REACHABLE | c.NUD_STALE | c.NUD_DELAY | c.NUD_PROBE | c.NUD_NOARP | c.NUD_PERMANENT
_DISCARD_PORT = 9
_LARGEST = 1 << 16
_QUEUE_OCTETS = 1 << 20  # as far as net.core.rmem_max allows
_MOST_AT_ONCE = 1024
_DEEPEST_STACK = 24


class Frame(Struct, frozen=True):
    """As it came in, less its link header."""

    ifindex: int
    ethertype: int
    data: bytes
    has_checksum: bool = True  # a sender on a virtual link may have left UDP's to hardware that is not there


class Datagram(Struct, frozen=True, kw_only=True):
    """An echo reply."""

    source: bytes  # may be left to the kernel
    destination: bytes
    payload: bytes
    port: int = PORT
    tos: int = 0
    ttl: int = 255
    router_alert: bool = False
    age: float = 0  # of one that was received: how long it has waited for us


def _filter() -> bytes:
    """Classic BPF that passes IP packets for this host to 127/8 or ::ffff:127.0.0.0/104, labelled or not."""
    load, load_byte, indexed, indexed_byte, set_index, shift = 0x20, 0x30, 0x40, 0x50, 0x01, 0x74
    jump, if_equal, if_set, finish = 0x05, 0x15, 0x45, 0x06
    ancillary = 0xFFFFF000
    # An instruction is a code, a constant, and where to go if its test holds and if not. A string marks a place.
    program: list[str | tuple[int, int, str, str]] = [
        (load, ancillary + 4, "", ""),
        (if_equal, socket.PACKET_HOST, "", "drop"),
        (load, ancillary + 48, "", ""),  # a frame with a VLAN tag comes by again, on the VLAN's interface
        (if_equal, 0, "", "drop"),
        (set_index, 0, "", ""),
        (load, ancillary, "", ""),
        (if_equal, ETH_P_IP, "ip", ""),
        (if_equal, ETH_P_IPV6, "ip", ""),
        (if_equal, ETH_P_MPLS, "", "drop"),
    ]
    for end in range(4, 4 * _DEEPEST_STACK + 1, 4):
        program += [(set_index, end, "", ""), (load_byte, end - 2, "", ""), (if_set, 1, "ip", "")]
    program += [
        (finish, 0, "", ""),
        "ip",
        (indexed_byte, 0, "", ""),
        (shift, 4, "", ""),
        (if_equal, 4, "", "ipv6"),
        (indexed_byte, 16, "", ""),
        (jump, 3, "", ""),
        "ipv6",
        (indexed, 32, "", ""),
        (if_equal, 0xFFFF, "", "drop"),
        (indexed_byte, 36, "", ""),
        (if_equal, 127, "", "drop"),
        (finish, _LARGEST, "", ""),
        "drop",
        (finish, 0, "", ""),
    ]
    places: dict[str, int] = {}
    instructions: list[tuple[int, int, str, str]] = []
    for step in program:
        if isinstance(step, str):
            places[step] = len(instructions)
        else:
            instructions.append(step)
    return b"".join(
        struct.pack("=HBBI", code, places.get(yes, after) - after, places.get(no, after) - after, constant)
        for after, (code, constant, yes, no) in enumerate(instructions, 1)
    )


class Tap:
    """Sees echo requests on every interface, before the data plane forwards or drops them."""

    def __init__(self) -> None:
        self._socket = socket.socket(socket.AF_PACKET, socket.SOCK_DGRAM, socket.htons(_ETH_P_ALL))
        self._socket.setblocking(False)
        code = array("B", _filter())
        program = struct.pack("HP", len(code) // 8, code.buffer_info()[0])
        self._socket.setsockopt(socket.SOL_SOCKET, _SO_ATTACH_FILTER, program)
        self._socket.setsockopt(socket.SOL_SOCKET, socket.SO_RCVBUF, _QUEUE_OCTETS)
        self._socket.setsockopt(_SOL_PACKET, _PACKET_IGNORE_OUTGOING, 1)
        self._socket.setsockopt(_SOL_PACKET, _PACKET_AUXDATA, 1)

    def close(self) -> None:
        self._socket.close()

    async def receive(self) -> Frame:
        while True:
            try:
                data, ancillary, _, (name, ethertype, kind, *_) = self._socket.recvmsg(_LARGEST, 64)
                if kind == socket.PACKET_HOST:  # others slip in before the filter is attached
                    (status,) = struct.unpack_from("=I", ancillary[0][2])
                    return Frame(socket.if_nametoindex(name), ethertype, data, not status & _TP_STATUS_CSUMNOTREADY)
            except BlockingIOError:
                await self._readable()
            except OSError:
                continue  # its interface has gone meanwhile

    async def _readable(self) -> None:
        loop, ready = asyncio.get_running_loop(), asyncio.Event()
        loop.add_reader(self._socket, ready.set)
        try:
            await ready.wait()
        finally:
            loop.remove_reader(self._socket)

    def drops(self) -> int:
        """How many frames found the queue full since the last call."""
        return int(struct.unpack("=II", self._socket.getsockopt(_SOL_PACKET, _PACKET_STATISTICS, 8))[1])


class Sockets:
    """Sends requests, and sends and receives replies.

    Requests leave from port 3503 too. That needs no further socket, and a destination address that led along some path
    in one run leads along it in the next.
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
        udp = socket.socket(_FAMILIES[size], socket.SOCK_DGRAM)
        udp.setblocking(False)
        udp.setsockopt(socket.SOL_SOCKET, socket.SO_RCVBUF, _QUEUE_OCTETS)
        for level, option in (*options, (socket.SOL_SOCKET, _SO_TIMESTAMPNS)):
            udp.setsockopt(level, option, 1)
        udp.bind(("", PORT))
        self._udp[size] = udp
        asyncio.get_running_loop().add_reader(udp, self._receive, udp)

    def close(self) -> None:
        for udp in self._udp.values():
            asyncio.get_running_loop().remove_reader(udp)
            udp.close()
        self._requests.close()
        self._netlink.close()

    def _receive(self, udp: socket.socket) -> None:
        # All that waits: a busy loop sends many probes in one turn, and must take as many replies.
        with suppress(OSError):
            for _ in range(_MOST_AT_ONCE):
                self.on_reply(self._read(udp))

    def _read(self, udp: socket.socket) -> Datagram:
        payload, ancillary, _, sender = udp.recvmsg(_LARGEST, 256)
        told = {kind: value for _, kind, value in ancillary}
        seconds, nanoseconds = struct.unpack("ll", told[_SO_TIMESTAMPNS])
        age = max(0, time.time_ns() - seconds * 10**9 - nanoseconds) / 1e9
        if udp.family == socket.AF_INET:
            destination, tos = told[_IP_PKTINFO][8:12], told[socket.IP_TOS][0]
        else:
            destination, (tos,) = told[socket.IPV6_PKTINFO][:16], struct.unpack("=i", told[socket.IPV6_TCLASS])
        source = ip_address(sender[0]).packed
        return Datagram(source=source, destination=destination, payload=payload, tos=tos, age=age)

    def send_reply(self, reply: Datagram) -> None:
        """Raises OSError."""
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
        self._udp[size].sendmsg([reply.payload], ancillary, 0, (str(ip_address(reply.destination)), reply.port))

    def send_request(self, interface: str, mac: bytes, packet: Packet) -> None:
        """Raises OSError."""
        self._requests.sendto(packet.encode(), (interface, packet.ethertype, 0, 0, mac))

    def neighbour(self, ifindex: int, address: bytes) -> bytes | None:
        """The link address that the kernel has for a next hop."""
        question = _NEIGHBOUR.pack(_FAMILIES[len(address)], ifindex, 0, 0, 0) + attr(c.NDA_DST, address)
        with suppress(NetlinkError):
            for answer in self._netlink.request(c.RTM_GETNEIGH, 0, question):
                if _NEIGHBOUR.unpack_from(answer)[2] & _RESOLVED:
                    return parse_attrs(answer, _NEIGHBOUR.size).get(c.NDA_LLADDR, b"")
        return None

    def solicit(self, interface: str, address: bytes) -> None:
        """Make the kernel look for a neighbour, by giving it something to send there. Raises OSError."""
        with socket.socket(_FAMILIES[len(address)], socket.SOCK_DGRAM | socket.SOCK_NONBLOCK) as udp:
            udp.setsockopt(socket.SOL_SOCKET, socket.SO_BINDTODEVICE, interface.encode())
            udp.sendto(b"", socket.MSG_DONTROUTE, (str(ip_address(address)), _DISCARD_PORT))
