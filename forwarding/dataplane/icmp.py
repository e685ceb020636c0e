"""ICMP errors about labelled packets (RFC 3032 sections 2.3 and 3), with the label stack of RFC 4950."""

import socket
import struct

from forwarding.addresses import may_enter_lsp
from forwarding.checksum import internet_checksum
from ipc import fec

ICMP, ICMPV6 = 1, 58
_QUOTE = 128  # RFC 4884
_FRAGMENTATION_NEEDED, _TTL_EXCEEDED = (3, 4), (11, 0)  # type and code
_PACKET_TOO_BIG, _TIME_EXCEEDED = 2, 3
_ECHO_REPLY, _ECHO_REQUEST = b"\0", b"\x08"
_FIRST_INFORMATIONAL, _ECHO_REPLY_V6 = 128, b"\x81"
_FRAGMENT_OFFSET, _FLOW_LABEL = 0x1FFF, 0xFFFFF
_SOL_RAW, _ICMP_FILTER = 255, 1  # ICMPv6 has the same number for its filter
IPV4 = struct.Struct("!BBHHHBBH4s4s")
IPV6 = struct.Struct("!IHBB16s16s")


def addresses(packet: bytes) -> tuple[bytes, bytes]:
    """The source and the destination of an IP packet."""
    return (packet[12:16], packet[16:20]) if packet[0] >> 4 == 4 else (packet[8:24], packet[24:40])


def error_message(stack: bytes, packet: bytes, mtu: int) -> bytes | None:
    """The ICMP message "too big" or, if `mtu` is 0, "time exceeded". None where RFC 1812 or RFC 4443 forbids one.

    The checksum of an ICMPv6 message is left out, since it covers the addresses.
    """
    body = packet[:_QUOTE].ljust(_QUOTE, b"\0")
    if not mtu:
        labels = struct.pack("!HBB", 4 + len(stack), 1, 1) + stack
        body += b"\x20\0" + internet_checksum(b"\x20\0\0\0" + labels).to_bytes(2) + labels
    if len(packet) > IPV4.size and packet[0] >> 4 == 4 and _allows_ipv4_error(packet):
        fields = (*_FRAGMENTATION_NEEDED, mtu) if mtu else (*_TTL_EXCEEDED, _QUOTE // 4 << 16)
        return with_checksum(struct.pack("!BBxxI", *fields) + body, 2)
    if len(packet) > IPV6.size and packet[0] >> 4 == 6 and _allows_ipv6_error(packet):
        return struct.pack("!BxxxI", *((_PACKET_TOO_BIG, mtu) if mtu else (_TIME_EXCEEDED, _QUOTE // 8 << 24))) + body
    return None


def echo_reply(source: bytes, destination: bytes, like: bytes, flow_label: int) -> bytes:
    """One with the class and size of the packet `like`. An error about it teaches Linux an MTU, and tells no socket."""
    if len(source) == 4:
        header = IPV4.pack(0x45, like[1], len(like), 0, 0, like[8], ICMP, 0, source, destination)
        return with_checksum(header, 10) + _ECHO_REPLY + bytes(7)
    first, length, _, hop_limit, _, _ = IPV6.unpack_from(like)
    header = IPV6.pack(first & ~_FLOW_LABEL | flow_label, length, ICMPV6, hop_limit, source, destination)
    return header + _ECHO_REPLY_V6 + bytes(7)


def with_checksum(data: bytes, at: int, pseudo_header: bytes = b"") -> bytes:
    """The data with its Internet checksum written at an offset."""
    return data[:at] + internet_checksum(pseudo_header + data).to_bytes(2) + data[at + 2 :]


def _allows_ipv4_error(packet: bytes) -> bool:
    first, _, _, _, fragment, _, protocol, _, source, destination = IPV4.unpack_from(packet)
    is_error = protocol == ICMP and packet[4 * (first & 15) :][:1] not in (_ECHO_REPLY, _ECHO_REQUEST)
    unicast = any(source) and source[0] < 224 and may_enter_lsp(fec.host(destination))
    return unicast and not is_error and not fragment & _FRAGMENT_OFFSET


def _allows_ipv6_error(packet: bytes) -> bool:
    _, _, protocol, _, source, destination = IPV6.unpack_from(packet)
    is_error = protocol == ICMPV6 and packet[IPV6.size] < _FIRST_INFORMATIONAL
    return not is_error and source[0] != 0xFF and any(source[:4]) and may_enter_lsp(fec.host(destination))


class ErrorSockets:
    """Sends errors as this host's own, so that they are routed, filtered and translated like the kernel's."""

    def __init__(self) -> None:
        self._sockets = {4: socket.socket(socket.AF_INET, socket.SOCK_RAW, ICMP)}
        self._sockets[4].setsockopt(_SOL_RAW, _ICMP_FILTER, b"\xff" * 4)  # receive nothing
        try:
            self._sockets[16] = socket.socket(socket.AF_INET6, socket.SOCK_RAW, ICMPV6)
        except OSError:  # a kernel without IPv6
            return
        self._sockets[16].setsockopt(ICMPV6, _ICMP_FILTER, b"\xff" * 32)

    def send(self, stack: bytes, packet: bytes, mtu: int) -> None:
        """Send `error_message`, if there is one, to the packet's source. Raises OSError if there is no route."""
        if message := error_message(stack, packet, mtu):
            source, _ = addresses(packet)
            sender = self._sockets[len(source)]
            sender.sendto(message, socket.MSG_DONTWAIT, (socket.inet_ntop(sender.family, source), 0))

    def close(self) -> None:
        for each in self._sockets.values():
            each.close()
