"""Receiving echo requests. It takes a packet socket: Linux delivers nothing to 127/8 that comes from a real link."""

import asyncio
import socket
import struct
from array import array

from msgspec import Struct

from forwarding.oam.packet import CHANNEL_HEADER_SIZE, ETH_P_IP, ETH_P_IPV6, ETH_P_MPLS
from forwarding.oam.sockets import ANCILLARY_OCTETS, MAX_PACKET_OCTETS, RECEIVE_BUFFER_OCTETS

_ETH_P_ALL = 3
_SOL_PACKET, _PACKET_STATISTICS, _PACKET_AUXDATA, _PACKET_IGNORE_OUTGOING = 263, 6, 8, 23
_TP_STATUS_CSUMNOTREADY = 8
_SO_ATTACH_FILTER = 26
_INSTRUCTION = struct.Struct("=HBBI")  # struct sock_filter
_MAX_STACK_DEPTH = 24
_ASSOCIATED_CHANNEL = 0x10  # the first octet of its header


class Frame(Struct, frozen=True):
    """A received frame, without its link header."""

    ifindex: int
    ethertype: int
    data: bytes
    has_checksum: bool = True  # false if a sender on a virtual link left the UDP checksum to offloading


def _request_filter() -> bytes:
    """Classic BPF that passes IP packets for this host to 127/8 or ::ffff:127.0.0.0/104, labelled or not.

    After the labels there may be the header of a pseudowire's associated channel.
    """
    load, load_byte, indexed, indexed_byte, set_index, shift = 0x20, 0x30, 0x40, 0x50, 0x01, 0x74
    jump, if_equal, if_set, finish = 0x05, 0x15, 0x45, 0x06
    from_index, add, to_index = 0x87, 0x04, 0x07
    protocol, packet_type, has_vlan_tag = 0xFFFFF000, 0xFFFFF004, 0xFFFFF030  # SKF_AD_*: facts about the frame
    # An instruction is a code, a constant, and where to go if its test holds and if not. A string is a jump target.
    program: list[str | tuple[int, int, str, str]] = [
        (load, packet_type, "", ""),
        (if_equal, socket.PACKET_HOST, "", "drop"),
        (load, has_vlan_tag, "", ""),  # a frame with a VLAN tag is seen again, on the VLAN's interface
        (if_equal, 0, "", "drop"),
        (set_index, 0, "", ""),
        (load, protocol, "", ""),
        (if_equal, ETH_P_IP, "ip", ""),
        (if_equal, ETH_P_IPV6, "ip", ""),
        (if_equal, ETH_P_MPLS, "", "drop"),
    ]
    for end in range(4, 4 * _MAX_STACK_DEPTH + 1, 4):  # the IP header follows the label with the bottom bit
        program += [(set_index, end, "", ""), (load_byte, end - 2, "", ""), (if_set, 1, "ip", "")]
    program += [
        (finish, 0, "", ""),
        "ip",
        (indexed_byte, 0, "", ""),
        (if_equal, _ASSOCIATED_CHANNEL, "", "version"),
        (from_index, 0, "", ""),
        (add, CHANNEL_HEADER_SIZE, "", ""),
        (to_index, 0, "", ""),
        (indexed_byte, 0, "", ""),
        "version",
        (shift, 4, "", ""),
        (if_equal, 4, "", "ipv6"),
        (indexed_byte, 16, "", ""),  # the first octet of the destination
        (jump, 3, "", ""),  # to the comparison with 127
        "ipv6",
        (indexed, 32, "", ""),  # the third word of the destination
        (if_equal, 0xFFFF, "", "drop"),
        (indexed_byte, 36, "", ""),
        (if_equal, 127, "", "drop"),
        (finish, MAX_PACKET_OCTETS, "", ""),
        "drop",
        (finish, 0, "", ""),
    ]
    targets: dict[str, int] = {}
    instructions: list[tuple[int, int, str, str]] = []
    for step in program:
        if isinstance(step, str):
            targets[step] = len(instructions)
        else:
            instructions.append(step)
    return b"".join(
        _INSTRUCTION.pack(code, targets.get(yes, after) - after, targets.get(no, after) - after, constant)
        for after, (code, constant, yes, no) in enumerate(instructions, 1)
    )


class RequestCapture:
    """Receives echo requests on every interface, before the data plane forwards or drops them."""

    def __init__(self) -> None:
        self._socket = socket.socket(socket.AF_PACKET, socket.SOCK_DGRAM, socket.htons(_ETH_P_ALL))
        self._socket.setblocking(False)
        code = array("B", _request_filter())
        program = struct.pack("HP", len(code) // _INSTRUCTION.size, code.buffer_info()[0])
        self._socket.setsockopt(socket.SOL_SOCKET, _SO_ATTACH_FILTER, program)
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
