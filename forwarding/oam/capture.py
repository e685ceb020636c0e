"""Receiving echo requests. It takes a packet socket: Linux delivers nothing to 127/8 that comes from a real link."""

import asyncio
import socket
import struct

from msgspec import Struct

from forwarding import classic_bpf as bpf
from forwarding.classic_bpf import Step
from forwarding.ip import ETH_P_IP, ETH_P_IPV6
from forwarding.label_stack import BOTTOM_OF_STACK, ETH_P_MPLS
from forwarding.oam.packet import CHANNEL_HEADER_SIZE
from forwarding.oam.sockets import ANCILLARY_OCTETS, MAX_PACKET_OCTETS, RECEIVE_BUFFER_OCTETS

_ETH_P_ALL = 3
_SOL_PACKET, _PACKET_STATISTICS, _PACKET_AUXDATA, _PACKET_IGNORE_OUTGOING = 263, 6, 8, 23
_TP_STATUS_CSUMNOTREADY = 8
_VLAN_ID = 0xFFF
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
        # Whether the frame is for us, as `is_labelled_for_us` in packet.h decides it.
        Step(bpf.LOAD, bpf.PACKET_TYPE),
        Step(bpf.IF_EQUAL, socket.PACKET_HOST, otherwise="drop"),
        Step(bpf.LOAD, bpf.HAS_VLAN_TAG),
        Step(bpf.IF_EQUAL, 0, then="for us"),
        Step(bpf.LOAD, bpf.VLAN_TAG),
        Step(bpf.IF_SET, _VLAN_ID, then="drop"),  # it is seen again, on the VLAN's interface
        "for us",
        Step(bpf.SET_INDEX, 0),
        Step(bpf.LOAD, bpf.PROTOCOL),
        Step(bpf.IF_EQUAL, ETH_P_IP, then="ip"),
        Step(bpf.IF_EQUAL, ETH_P_IPV6, then="ip"),
        Step(bpf.IF_EQUAL, ETH_P_MPLS, otherwise="drop"),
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
    """Receives echo requests on every interface, before the data plane forwards or drops them."""

    def __init__(self) -> None:
        self._socket = socket.socket(socket.AF_PACKET, socket.SOCK_DGRAM, socket.htons(_ETH_P_ALL))
        self._socket.setblocking(False)
        bpf.attach_filter(self._socket, _request_filter())
        self._socket.setsockopt(socket.SOL_SOCKET, socket.SO_RCVBUF, RECEIVE_BUFFER_OCTETS)
        self._socket.setsockopt(_SOL_PACKET, _PACKET_IGNORE_OUTGOING, 1)
        self._socket.setsockopt(_SOL_PACKET, _PACKET_AUXDATA, 1)

    def close(self) -> None:
        self._socket.close()

    async def receive(self) -> Frame:
        while True:
            try:
                data, ancillary, _, (name, ethertype, kind, *_) = self._socket.recvmsg(
                    MAX_PACKET_OCTETS, ANCILLARY_OCTETS
                )
                if kind == socket.PACKET_HOST:  # others may be queued before the filter is attached
                    (status,) = struct.unpack_from("=I", ancillary[0][2])
                    return Frame(socket.if_nametoindex(name), ethertype, data, not status & _TP_STATUS_CSUMNOTREADY)
            except BlockingIOError:
                await self._wait_readable()
            except OSError:
                continue  # its interface has gone meanwhile

    async def _wait_readable(self) -> None:
        loop, ready = asyncio.get_running_loop(), asyncio.Event()
        loop.add_reader(self._socket, ready.set)
        try:
            await ready.wait()
        finally:
            loop.remove_reader(self._socket)

    def take_drop_count(self) -> int:
        """How many frames found the queue full since the last call."""
        return int(struct.unpack("=II", self._socket.getsockopt(_SOL_PACKET, _PACKET_STATISTICS, 8))[1])
