"""What the kernel's MPLS drops in silence: it sends no ICMP errors, and does not fragment (RFC 3032 sections 2.3, 3).

A filter copies to us only the packets whose TTL ends here or that may be too big. Their fragments, and the errors that
go on along the LSP, enter through the loopback interface with the packet's labels, and the kernel switches them.

The kernel also drops a packet with the Router Alert label on top, as an echo reply may have. Where the companion has
not popped that label, the packet enters the same way without it.
"""

import contextlib
import socket
import struct
import time
from collections.abc import Iterator, Sequence
from itertools import repeat
from typing import NamedTuple

from msgspec.structs import replace

from forwarding import classic_bpf as bpf
from forwarding import ip
from forwarding.addresses import family_of
from forwarding.api import IMPLICIT_NULL, IPV4_EXPLICIT_NULL, IPV6_EXPLICIT_NULL
from forwarding.api.inspection import Flow
from forwarding.classic_bpf import Step
from forwarding.dataplane import Interface, Path, icmp
from forwarding.dataplane.fragments import allows_fragments, fragment
from forwarding.dataplane.kernel.path_hash import flow_hash
from forwarding.dataplane.packet_thread import PacketThread
from forwarding.label_stack import (
    ETH_P_MPLS,
    LABEL_SHIFT,
    ROUTER_ALERT_LABEL,
    decode_labels,
    encode_labels,
    label_values,
    split_stack,
)
from forwarding.netlink import constants as c
from forwarding.netlink.attributes import attr
from forwarding.netlink.routes import RTMSG, route_header
from forwarding.netlink.socket import Netlink, NetlinkError, set_receive_buffer

_ETH_HLEN, _ETH_ALEN = 14, 6
_SOL_PACKET, _PACKET_AUXDATA, _PACKET_VNET_HDR = 263, 8, 15
_AUXDATA = struct.Struct("=14xH4x")  # struct tpacket_auxdata: the size of the link's header
_OFFLOADS = struct.Struct("=B3xHHH")  # struct virtio_net_hdr: flags, GSO size, where a checksum starts, and its offset
_NEEDS_CHECKSUM = 1
_TCP_CHECKSUM_AT, _UDP_CHECKSUM_AT, _TCP_DATA_OFFSET_AT, _UDP_HEADER = 16, 6, 12, 8
_TOO_BIG_MARK = 0x4C535442  # as in companion.h
_PAUSE_SECONDS = 0.002  # after each packet that is not fragmented: the rate limit
_LARGEST = 1 << 17
_TTL, _INTERNETWORK_CONTROL = 255, 0xC0


class _Exit(NamedTuple):
    """As much of a path as decides what fits it."""

    ifindex: int
    pushed: int


class _Packet(NamedTuple):
    stack: bytes
    payload: bytes
    segment: int = 0
    """The size of a GSO packet's segments, without labels; 0 for any other packet."""


def labelled_error(stack: bytes, packet: bytes, interface: Interface, mtu: int) -> bytes | None:
    """`icmp.error_message` from an address of the interface, under the packet's own labels."""
    if not (message := icmp.error_message(stack, packet, mtu)):
        return None
    source, _ = ip.addresses(packet)
    if len(source) == len(interface.ipv4):
        error = ip.header(interface.ipv4, source, icmp.ICMP, len(message), _TTL, _INTERNETWORK_CONTROL) + message
    elif len(source) == len(interface.ipv6):
        pseudo_header = interface.ipv6 + source + struct.pack("!II", len(message), icmp.ICMPV6)
        header = ip.header(interface.ipv6, source, icmp.ICMPV6, len(message), _TTL, 0)
        error = header + ip.with_checksum(message, 2, pseudo_header)
    else:
        return None
    return encode_labels([replace(label, ttl=_TTL) for label in decode_labels(stack)]) + error


class SlowPath:
    """Receives the packets with our labels that the kernel will drop, and fragments them or sends their errors.

    Making one raises OSError.
    """

    def __init__(self) -> None:
        self._interfaces: dict[int, Interface] = {}
        self._unmarked: set[int] = set()  # the links on which no companion marks what is too big
        self._most_pushed: dict[int, int] = {}  # by outgoing ifindex
        self._exits: list[tuple[_Exit, ...] | None] = []  # by label; None if it is not ours
        self._set_exits((IPV4_EXPLICIT_NULL, IPV6_EXPLICIT_NULL), repeat(()))
        with contextlib.ExitStack() as resources:
            self._sender = resources.enter_context(socket.socket(socket.AF_PACKET, socket.SOCK_DGRAM, 0))
            self._socket = resources.enter_context(
                socket.socket(socket.AF_PACKET, socket.SOCK_RAW, socket.htons(ETH_P_MPLS))
            )
            self._set_filter()
            set_receive_buffer(self._socket, 1 << 18)
            for option in (_PACKET_AUXDATA, _PACKET_VNET_HDR):
                self._socket.setsockopt(_SOL_PACKET, option, 1)
            self._netlink = resources.enter_context(Netlink())
            self._errors = resources.enter_context(contextlib.closing(icmp.ErrorSockets()))
            resources.enter_context(contextlib.closing(PacketThread(self._socket, self._receive)))
            self._resources = resources.pop_all()

    def close(self) -> None:
        self._resources.close()

    def set_interface(self, interface: Interface, has_companion: bool) -> None:
        self._interfaces[interface.ifindex] = interface
        self._unmarked.discard(interface.ifindex)
        if interface.mpls_input and not has_companion:
            self._unmarked.add(interface.ifindex)
        self._set_filter()

    def remove_interface(self, ifindex: int) -> None:
        self._interfaces.pop(ifindex, None)
        self._most_pushed.pop(ifindex, None)
        self._unmarked.discard(ifindex)
        self._set_filter()

    def set_paths(self, labels: Sequence[int], paths: Sequence[Path], top_labels: Sequence[Sequence[int]]) -> None:
        """Note where the routes of these labels lead. `top_labels` is empty, or has a column for each path."""
        shared = [_Exit(path.ifindex, sum(label != IMPLICIT_NULL for label in path.labels)) for path in paths]
        has_top = (map(IMPLICIT_NULL.__ne__, column) for column in top_labels)
        shapes = list(zip(*has_top, strict=True)) or [(False,) * len(paths)] * len(labels)
        exits = {
            shape: tuple(_Exit(ifindex, pushed + more) for (ifindex, pushed), more in zip(shared, shape, strict=True))
            for shape in set(shapes)
        }
        self._set_exits(labels, map(exits.__getitem__, shapes))
        for ifindex, pushed in {each for found in exits.values() for each in found}:
            if pushed > self._most_pushed.get(ifindex, -1):
                self._most_pushed[ifindex] = pushed
                self._set_filter()

    def remove_labels(self, labels: Sequence[int]) -> None:
        self._set_exits(labels, repeat(None))

    def _set_exits(self, labels: Sequence[int], exits: Iterator[tuple[_Exit, ...] | None]) -> None:
        self._exits += [None] * (max(labels, default=0) + 1 - len(self._exits))
        for label, its in zip(labels, exits, strict=False):
            self._exits[label] = its

    def _exits_of(self, label: int) -> tuple[_Exit, ...] | None:
        return self._exits[label] if label < len(self._exits) else None

    def _set_filter(self) -> None:
        """Attach a classic BPF filter that passes Router Alert, TTL 1, and what the companion has marked as too big.

        For the links without the companion it passes every size that may not fit some path.
        """
        links = self._interfaces
        # What exceeds every MTU is a GSO packet. If its segments do not fit, TCP retransmits one alone.
        largest = max((links[ifindex].mtu for ifindex in self._unmarked), default=0)
        fits = [
            links[ifindex].mtu + 4 - 4 * pushed for ifindex, pushed in self._most_pushed.items() if ifindex in links
        ]
        program: list[Step | str] = [
            Step(bpf.LOAD, bpf.IFINDEX),
            Step(bpf.IF_EQUAL, c.LOOPBACK_IFINDEX, then="drop"),
            Step(bpf.LOAD, bpf.NETWORK_HEADER),
            Step(bpf.SHIFT_RIGHT, LABEL_SHIFT),
            Step(bpf.IF_EQUAL, ROUTER_ALERT_LABEL, then="pass"),
            Step(bpf.LOAD_BYTE, bpf.NETWORK_HEADER + 3),  # the TTL
            Step(bpf.IF_EQUAL, 1, then="pass"),
            Step(bpf.LOAD, bpf.MARK),
            Step(bpf.IF_EQUAL, _TOO_BIG_MARK, then="pass"),
            Step(bpf.LOAD, bpf.LINK_TYPE),
            Step(bpf.SET_INDEX, 0),
            Step(bpf.IF_EQUAL, c.ARPHRD_ETHER, otherwise="size"),
            Step(bpf.SET_INDEX, _ETH_HLEN),
            "size",
            Step(bpf.LOAD_LENGTH),
            Step(bpf.SUBTRACT_INDEX),
            Step(bpf.IF_GREATER, largest, then="drop"),
            Step(bpf.IF_GREATER, min(fits, default=_LARGEST), otherwise="drop"),
            "pass",
            Step(bpf.RETURN, _LARGEST),
            "drop",
            Step(bpf.RETURN, 0),
        ]
        bpf.attach_filter(self._socket, program)

    def _receive(self) -> None:
        room = socket.CMSG_SPACE(_AUXDATA.size)
        data, ((*_, auxdata),), _, (name, _, kind, *_) = self._socket.recvmsg(_LARGEST, room, socket.MSG_DONTWAIT)
        interface, packet = self._interfaces.get(socket.if_nametoindex(name)), _parse(data, *_AUXDATA.unpack(auxdata))
        is_accepted = kind == socket.PACKET_HOST and interface is not None and interface.mpls_input
        fragmented = False
        try:
            if interface and is_accepted and packet.stack and packet.payload:
                fragmented = self._handle(packet, interface)
        finally:
            if not fragmented:
                time.sleep(_PAUSE_SECONDS)

    def _handle(self, packet: _Packet, interface: Interface) -> bool:
        """Do for a packet what the kernel will not. Returns whether that was to fragment it."""
        stack, payload, segment = packet
        if label_values(stack)[0] == ROUTER_ALERT_LABEL:
            if not stack[4:]:
                return False
            stack = stack[4:7] + stack[3:4] + stack[8:]  # the top TTL is the one that counts
            self._switch(stack + payload)
        if self._exits_of(label_values(stack)[0]) is None or not _is_ip(payload):
            return False
        if stack[3] == 1:
            self._report(stack, payload, interface, 0)
        elif (mtu := self._payload_mtu(stack, payload)) and (segment or len(payload)) > mtu:
            if payload[0] >> 4 == 6 or not allows_fragments(payload):
                self._report(stack, payload, interface, mtu)
            elif not segment:  # of a GSO packet, TCP retransmits the segments one by one
                for piece in fragment(payload, mtu):
                    self._switch(stack + piece)
                return True
        return False

    def _payload_mtu(self, stack: bytes, payload: bytes) -> int | None:
        """The largest payload that fits the path which the kernel picks; None if we know of no such path."""
        labels = label_values(stack)
        while labels and self._exits_of(labels[0]) == ():  # popped and looked up
            labels = labels[1:]
        if not labels or not (exits := self._exits_of(labels[0])):
            return None
        protocol = payload[9 if payload[0] >> 4 == 4 else 6]
        ifindex, pushed = exits[flow_hash(Flow(labels, *ip.addresses(payload), protocol)) % len(exits)]
        out = self._interfaces.get(ifindex)
        return max(1, out.mtu - 4 * (len(labels) - 1 + pushed)) if out else None

    def _report(self, stack: bytes, payload: bytes, interface: Interface, mtu: int) -> None:
        """Send an error straight to the source if we know it, and else along the LSP. A default route gets both."""
        length = self._route_length(ip.addresses(payload)[0]) if len(stack) == 4 else None
        if not length and (error := labelled_error(stack, payload, interface, mtu)):
            self._switch(error)
        if length is not None:
            self._errors.send(stack, payload, mtu)

    def _route_length(self, address: bytes) -> int | None:
        """The prefix length of the route to an address; None if it has none."""
        request = route_header(family_of(address), 8 * len(address), flags=c.RTM_F_FIB_MATCH) + attr(c.RTA_DST, address)
        try:
            (route,) = self._netlink.request(c.RTM_GETROUTE, 0, request)
        except NetlinkError:
            return None
        return int(RTMSG.unpack_from(route)[1])

    def _switch(self, labelled: bytes) -> None:
        """Have the kernel switch a labelled packet, by sending it to the loopback interface."""
        self._sender.sendto(labelled, ("lo", ETH_P_MPLS, 0, 0, bytes(_ETH_ALEN)))


def _parse(data: bytes, link_header: int) -> _Packet:
    """Take apart what the socket gives. It finishes a checksum that a sender on this host has left to its link."""
    flags, gso_size, start, offset = _OFFLOADS.unpack_from(data)
    stack, payload = split_stack(data[_OFFLOADS.size + link_header :])
    start -= link_header + len(stack)
    is_partial = flags & _NEEDS_CHECKSUM and offset in (_TCP_CHECKSUM_AT, _UDP_CHECKSUM_AT)
    if not is_partial or not 0 <= start <= len(payload) - offset - 2:
        return _Packet(stack, payload)
    if gso_size:
        header = 4 * (payload[start + _TCP_DATA_OFFSET_AT] >> 4) if offset == _TCP_CHECKSUM_AT else _UDP_HEADER
        return _Packet(stack, payload, start + header + gso_size)
    checksum = ip.checksum(payload[start:]) or 0xFFFF
    return _Packet(stack, payload[: start + offset] + checksum.to_bytes(2) + payload[start + offset + 2 :])


def _is_ip(payload: bytes) -> bool:
    """Whether a payload starts with a whole IP header."""
    if len(payload) <= ip.IPV4.size:
        return False
    return 0x45 <= payload[0] <= 0x4F or (payload[0] >> 4 == 6 and len(payload) > ip.IPV6.size)
