"""ICMP errors about labelled packets, which the kernel's MPLS drops in silence (RFC 3032 sections 2.3 and 3).

A filter copies to us only the packets whose TTL ends here or that may be too big. The error gets their label stack
and goes in through the loopback interface, so that the kernel switches it to the LSP's end, which knows the way back.

The kernel also drops a packet with the Router Alert label on top, as an echo reply may have. That goes in the same way,
without the label.
"""

import logging
import select
import socket
import struct
import threading
from array import array
from collections.abc import Iterable

from forwarding.checksum import internet_checksum
from forwarding.dataplane import IMPLICIT_NULL, Interface, Kind, Path, routes
from forwarding.netlink import constants as c
from forwarding.netlink.routes import route_header
from forwarding.netlink.socket import Netlink, NetlinkError

log = logging.getLogger(__name__)

_ETH_P_MPLS = 0x8847
_SO_ATTACH_FILTER = 26
_PAUSE_SECONDS = 0.002  # after each packet: the rate limit
_QUOTE = 128  # octets of the offending packet in an error, RFC 4884
_LARGEST = 1 << 16
_TTL = 255
_ROUTER_ALERT = 1
_ICMP, _ICMPV6 = 1, 58
_FRAGMENTATION_NEEDED, _TTL_EXCEEDED = (3, 4), (11, 0)  # ICMP types and codes
_PACKET_TOO_BIG, _TIME_EXCEEDED = 2, 3  # ICMPv6 types
_DONT_FRAGMENT, _FRAGMENT_OFFSET = 0x4000, 0x1FFF
_IPV4 = struct.Struct("!BBHHHBBH4s4s")
_IPV6 = struct.Struct("!IHBB16s16s")


def split_stack(data: bytes) -> tuple[bytes, bytes]:
    """The label stack and the payload; both empty if the stack has no bottom."""
    end = next((at for at in range(4, len(data) + 1, 4) if data[at - 2] & 1), 0)
    return (data[:end], data[end:]) if end else (b"", b"")


def error_about(stack: bytes, packet: bytes, interface: Interface, mtu: int) -> bytes | None:
    """The labelled "too big" or, if `mtu` is 0, "time exceeded". None where RFC 1812 or RFC 4443 forbids one."""
    body = packet[:_QUOTE].ljust(_QUOTE, b"\0")
    if not mtu:  # RFC 4950
        labels = struct.pack("!HBB", 4 + len(stack), 1, 1) + stack
        body += b"\x20\0" + internet_checksum(b"\x20\0\0\0" + labels).to_bytes(2) + labels
    version = packet[0] >> 4 if len(packet) > _IPV4.size else 0
    if version == 4 and interface.ipv4:
        error = _ipv4_error(packet, interface.ipv4, mtu, body)
    elif version == 6 and interface.ipv6 and len(packet) > _IPV6.size:
        error = _ipv6_error(packet, interface.ipv6, mtu, body)
    else:
        return None
    return error and b"".join(stack[at : at + 3] + bytes([_TTL]) for at in range(0, len(stack), 4)) + error


def _ipv4_error(packet: bytes, own: bytes, mtu: int, body: bytes) -> bytes | None:
    first, _, _, _, fragment, _, protocol, _, source, destination = _IPV4.unpack_from(packet)
    is_error = protocol == _ICMP and packet[4 * (first & 15) :][:1] not in (b"\0", b"\x08")
    if is_error or fragment & _FRAGMENT_OFFSET or (mtu and not fragment & _DONT_FRAGMENT):
        return None
    if not 0 < source[0] < 224 or destination[0] == 127 or destination[0] >= 224:
        return None
    message = _with_checksum(
        struct.pack("!BBxxI", *((*_FRAGMENTATION_NEEDED, mtu) if mtu else (*_TTL_EXCEEDED, _QUOTE // 4 << 16))) + body,
        2,
    )
    return _with_checksum(_IPV4.pack(0x45, 0xC0, 20 + len(message), 0, 0, _TTL, _ICMP, 0, own, source), 10) + message


def _ipv6_error(packet: bytes, own: bytes, mtu: int, body: bytes) -> bytes | None:
    _, _, protocol, _, source, destination = _IPV6.unpack_from(packet)
    is_error = protocol == _ICMPV6 and packet[_IPV6.size] < 128
    if is_error or any(address[0] == 0xFF or not any(address[:4]) for address in (source, destination)):
        return None
    message = struct.pack("!BxxxI", *((_PACKET_TOO_BIG, mtu) if mtu else (_TIME_EXCEEDED, _QUOTE // 8 << 24))) + body
    pseudo_header = own + source + struct.pack("!II", len(message), _ICMPV6)
    return _IPV6.pack(6 << 28, len(message), _ICMPV6, _TTL, own, source) + _with_checksum(message, 2, pseudo_header)


def _with_checksum(data: bytes, at: int, pseudo_header: bytes = b"") -> bytes:
    """The data with its Internet checksum written at an offset."""
    return data[:at] + internet_checksum(pseudo_header + data).to_bytes(2) + data[at + 2 :]


class IcmpSender:
    """Receives the labelled packets that the kernel will drop, and sends the errors about them.

    It has a thread, since the owner of a data plane may be busy for seconds and need not have an event loop.
    """

    def __init__(self) -> None:
        self._interfaces: dict[int, Interface] = {}
        self._most_pushed: dict[int, int] = {}  # by outgoing ifindex
        self._socket = socket.socket(socket.AF_PACKET, socket.SOCK_DGRAM, socket.htons(_ETH_P_MPLS))
        self._socket.setsockopt(socket.SOL_SOCKET, socket.SO_RCVBUF, 1 << 16)
        self._set_filter()
        self._netlink = Netlink()
        self._stopping = threading.Event()
        self._wake_reader, self._wake_writer = socket.socketpair()
        self._thread = threading.Thread(target=self._run, name="mpls-icmp", daemon=True)
        self._thread.start()

    def close(self) -> None:
        self._stopping.set()
        self._wake_writer.close()
        self._thread.join()
        for each in (self._wake_reader, self._socket, self._netlink):
            each.close()

    def set_interface(self, ifindex: int, interface: Interface | None) -> None:
        """Describe a link, or with None forget it."""
        if interface:
            self._interfaces[ifindex] = interface
        else:
            self._interfaces.pop(ifindex, None)
            self._most_pushed.pop(ifindex, None)
        self._set_filter()

    def account_for(self, paths: Iterable[Path], extra_labels: int) -> None:
        """Lower the size from which packets are copied to us, if these paths push more labels than any before."""
        for path in paths:
            pushed = extra_labels + sum(label != IMPLICIT_NULL for label in path.labels)
            if pushed > self._most_pushed.get(path.ifindex, -1):
                self._most_pushed[path.ifindex] = pushed
                self._set_filter()

    def _set_filter(self) -> None:
        """Attach a classic BPF filter that passes Router Alert, TTL 1, and sizes that may not fit some path."""
        links = self._interfaces
        # What exceeds every MTU is a GSO packet. If its segments do not fit, TCP retransmits one alone.
        largest = max((link.mtu for link in links.values() if link.mpls_input), default=0)
        fits = [
            links[ifindex].mtu + 4 - 4 * pushed for ifindex, pushed in self._most_pushed.items() if ifindex in links
        ]
        load, load_byte, load_length, shift, if_equal, if_greater, finish = 0x20, 0x30, 0x80, 0x74, 0x15, 0x25, 0x06
        program = [  # the code, how many instructions to skip if its test holds and if not, and a constant
            (load, 0, 0, 0),
            (shift, 0, 0, 12),
            (if_equal, 5, 0, _ROUTER_ALERT),
            (load_byte, 0, 0, 3),
            (if_equal, 3, 0, 1),
            (load_length, 0, 0, 0),
            (if_greater, 2, 0, largest),
            (if_greater, 0, 1, min(fits, default=_LARGEST)),
            (finish, 0, 0, _LARGEST),
            (finish, 0, 0, 0),
        ]
        code = array("B", b"".join(struct.pack("=HBBI", *instruction) for instruction in program))
        self._socket.setsockopt(
            socket.SOL_SOCKET, _SO_ATTACH_FILTER, struct.pack("HP", len(program), code.buffer_info()[0])
        )

    def _run(self) -> None:
        waiting = select.poll()
        waiting.register(self._socket, select.POLLIN)
        waiting.register(self._wake_reader, select.POLLIN)
        while waiting.poll() and not self._stopping.wait(_PAUSE_SECONDS):
            try:
                data, (name, _, kind, *_) = self._socket.recvfrom(_LARGEST, socket.MSG_DONTWAIT)
                interface = self._interfaces.get(socket.if_nametoindex(name))
                if kind == socket.PACKET_HOST and interface and interface.mpls_input:
                    self._handle(data, interface)
            except OSError as error:  # the interface has just gone, for instance
                log.debug("no ICMP error for a labelled packet: %s", error)

    def _handle(self, data: bytes, interface: Interface) -> None:
        """Forward a packet that has Router Alert on top, and send the error that a packet calls for, if any."""
        stack, packet = split_stack(data)
        if int.from_bytes(stack[:3]) >> 4 == _ROUTER_ALERT:
            stack = stack[4:7] + stack[3:4] + stack[8:] if stack[4:] else b""  # the top TTL is the one that counts
            if stack:
                self._inject(stack + packet)
        if not stack:
            return
        mtu = 0 if stack[3] == 1 else self._payload_mtu(stack)
        if mtu is not None and len(packet) > mtu and (error := error_about(stack, packet, interface, mtu)):
            self._inject(error)

    def _inject(self, labelled: bytes) -> None:
        """Have the kernel switch a labelled packet, by sending it to the loopback interface."""
        self._socket.sendto(labelled, ("lo", _ETH_P_MPLS, 0, 0, bytes(6)))

    def _payload_mtu(self, stack: bytes) -> int | None:
        """The largest payload that the top label's entry can send on."""
        request = route_header(c.AF_MPLS, routes.LABEL_BITS)
        try:
            label = routes.destination(Kind.LABEL, int.from_bytes(stack[:3]) >> 4)
            (reply,) = self._netlink.request(c.RTM_GETROUTE, 0, request + label)
        except NetlinkError:
            return None
        ((path, _),) = routes.decode_paths(reply)
        out = self._interfaces.get(path.ifindex)
        return out.mtu - len(stack) + 4 - 4 * len(path.labels) if out else None
