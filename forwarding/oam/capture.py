"""Receiving echo requests. It takes a packet socket: Linux delivers nothing to 127/8 that comes from a real link."""

import asyncio
import contextlib
import select
import socket
import struct

from msgspec import Struct

from forwarding import classic_bpf as bpf
from forwarding.classic_bpf import Step
from forwarding.ip import ETH_P_IP, ETH_P_IPV6
from forwarding.label_stack import BOTTOM_OF_STACK, ETH_P_MPLS
from forwarding.netlink.constants import LOOPBACK_IFINDEX
from forwarding.oam.packet import CHANNEL_HEADER_SIZE
from forwarding.oam.sockets import ANCILLARY_OCTETS, MAX_PACKET_OCTETS, RECEIVE_BUFFER_OCTETS

_SOL_PACKET, _PACKET_STATISTICS, _PACKET_AUXDATA = 263, 6, 8
_TP_STATUS_CSUMNOTREADY = 8
_RESPONDER_MARK = 0x4C535052  # as in packet.h
_MAX_STACK_DEPTH = 24
_ASSOCIATED_CHANNEL = 0x10  # the first octet of its header


class Frame(Struct, frozen=True):
    """A received frame, without its link header."""

    ifindex: int
    ethertype: int
    data: bytes
    has_checksum: bool = True  # false if a sender on a virtual link left the UDP checksum to offloading


def _request_filter() -> list[Step | str]:
    """Classic BPF that passes IP packets for this host to 127/8 or ::ffff:127.0.0.0/104, labelled or not.

    After the labels there may be the header of a pseudowire's associated channel.
    """
    program: list[Step | str] = [
        Step(bpf.LOAD, bpf.IFINDEX),
        Step(bpf.IF_EQUAL, LOOPBACK_IFINDEX, then="drop"),  # what the kernel has popped by way of lo was seen before
        Step(bpf.LOAD, bpf.PACKET_TYPE),
        Step(bpf.IF_EQUAL, socket.PACKET_HOST, then="for us"),
        Step(bpf.LOAD, bpf.MARK),
        Step(bpf.IF_EQUAL, _RESPONDER_MARK, otherwise="drop"),
        "for us",
        Step(bpf.SET_INDEX, 0),
        Step(bpf.LOAD, bpf.PROTOCOL),
        Step(bpf.IF_EQUAL, ETH_P_MPLS, otherwise="ip"),
    ]
    for end in range(4, 4 * _MAX_STACK_DEPTH + 1, 4):  # the IP header follows the label with the bottom bit
        program += [Step(bpf.SET_INDEX, end), Step(bpf.LOAD, end - 4), Step(bpf.IF_SET, BOTTOM_OF_STACK, then="ip")]
    return [
        *program,
        Step(bpf.RETURN, 0),
        "ip",
        Step(bpf.LOAD_INDEXED_BYTE, 0),
        Step(bpf.IF_EQUAL, _ASSOCIATED_CHANNEL, otherwise="version"),
        Step(bpf.FROM_INDEX),
        Step(bpf.ADD, CHANNEL_HEADER_SIZE),
        Step(bpf.TO_INDEX),
        Step(bpf.LOAD_INDEXED_BYTE, 0),
        "version",
        Step(bpf.SHIFT_RIGHT, 4),
        Step(bpf.IF_EQUAL, 4, otherwise="ipv6"),
        Step(bpf.LOAD_INDEXED_BYTE, 16),  # the first octet of the destination
        Step(bpf.IF_EQUAL, 127, then="pass", otherwise="drop"),
        "ipv6",
        Step(bpf.LOAD_INDEXED, 32),  # the third word of the destination
        Step(bpf.IF_EQUAL, 0xFFFF, otherwise="drop"),
        Step(bpf.LOAD_INDEXED_BYTE, 36),
        Step(bpf.IF_EQUAL, 127, otherwise="drop"),
        "pass",
        Step(bpf.RETURN, MAX_PACKET_OCTETS),
        "drop",
        Step(bpf.RETURN, 0),
    ]


class RequestCapture:
    """Receives echo requests on every interface.

    It has a socket for each protocol, which sees only what the tc programs leave to the kernel or hand to it. One
    socket for all protocols would see each frame before them, and cost a tenth of the router's speed.
    """

    def __init__(self) -> None:
        self._ready = select.epoll()
        self._sockets = {each.fileno(): each for each in map(_listen, (ETH_P_IP, ETH_P_IPV6, ETH_P_MPLS))}
        for fd in self._sockets:
            self._ready.register(fd, select.EPOLLIN)

    def close(self) -> None:
        self._ready.close()
        for each in self._sockets.values():
            each.close()

    async def receive(self) -> Frame:
        while True:
            if not (ready := self._ready.poll(0, 1)):  # which takes the sockets in turn
                await self._wait_readable()
                continue
            with contextlib.suppress(OSError):  # its interface has gone meanwhile
                data, ancillary, _, address = self._sockets[ready[0][0]].recvmsg(MAX_PACKET_OCTETS, ANCILLARY_OCTETS)
                (status,) = struct.unpack_from("=I", ancillary[0][2])
                return Frame(socket.if_nametoindex(address[0]), address[1], data, not status & _TP_STATUS_CSUMNOTREADY)

    async def _wait_readable(self) -> None:
        loop, ready = asyncio.get_running_loop(), asyncio.Event()
        loop.add_reader(self._ready, ready.set)
        try:
            await ready.wait()
        finally:
            loop.remove_reader(self._ready)

    def take_drop_count(self) -> int:
        """How many frames found a queue full since the last call."""
        statistics = (each.getsockopt(_SOL_PACKET, _PACKET_STATISTICS, 8) for each in self._sockets.values())
        return sum(struct.unpack("=II", each)[1] for each in statistics)


def _listen(protocol: int) -> socket.socket:
    """A socket for the requests of one protocol."""
    listener = socket.socket(socket.AF_PACKET, socket.SOCK_DGRAM | socket.SOCK_NONBLOCK, socket.htons(protocol))
    bpf.attach_filter(listener, [Step(bpf.RETURN, 0)])
    with contextlib.suppress(BlockingIOError):
        while True:  # what came before it had a filter
            listener.recv(1)
    bpf.attach_filter(listener, _request_filter())
    listener.setsockopt(socket.SOL_SOCKET, socket.SO_RCVBUF, RECEIVE_BUFFER_OCTETS)
    listener.setsockopt(_SOL_PACKET, _PACKET_AUXDATA, 1)
    return listener
