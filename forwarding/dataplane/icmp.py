"""ICMP errors about labelled packets (RFC 3032 sections 2.3 and 3), with the label stack of RFC 4950."""

import socket
import struct

from forwarding import ip
from forwarding.addresses import address_text, may_enter_lsp
from ipc import fec

ICMP, ICMPV6 = 1, 58
_QUOTE = 128  # RFC 4884
_FRAGMENTATION_NEEDED, _TTL_EXCEEDED = (3, 4), (11, 0)  # type and code
_PACKET_TOO_BIG, _TIME_EXCEEDED = 2, 3
_ECHO_REPLY, _ECHO_REQUEST = b"\0", b"\x08"
_FIRST_INFORMATIONAL = 128
_SOL_RAW, _ICMP_FILTER = 255, 1  # ICMPv6 has the same number for its filter


def error_message(stack: bytes, packet: bytes, mtu: int) -> bytes | None:
    """The ICMP message "too big" or, if `mtu` is 0, "time exceeded". None where RFC 1812 or RFC 4443 forbids one.

    The checksum of an ICMPv6 message is left out, since it covers the addresses.
    """
    body = packet[:_QUOTE].ljust(_QUOTE, b"\0")
    if not mtu:
        labels = struct.pack("!HBB", 4 + len(stack), 1, 1) + stack
        body += b"\x20\0" + ip.checksum(b"\x20\0\0\0" + labels).to_bytes(2) + labels
    if len(packet) > ip.IPV4.size and packet[0] >> 4 == 4 and _allows_ipv4_error(packet):
        fields = (*_FRAGMENTATION_NEEDED, mtu) if mtu else (*_TTL_EXCEEDED, _QUOTE // 4 << 16)
        return ip.with_checksum(struct.pack("!BBxxI", *fields) + body, 2)
    if len(packet) > ip.IPV6.size and packet[0] >> 4 == 6 and _allows_ipv6_error(packet):
        return struct.pack("!BxxxI", *((_PACKET_TOO_BIG, mtu) if mtu else (_TIME_EXCEEDED, _QUOTE // 8 << 24))) + body
    return None


def _allows_ipv4_error(packet: bytes) -> bool:
    first, _, _, _, fragment, _, protocol, _, source, destination = ip.IPV4.unpack_from(packet)
    is_error = protocol == ICMP and packet[4 * (first & 15) :][:1] not in (_ECHO_REPLY, _ECHO_REQUEST)
    unicast = any(source) and source[0] < 224 and may_enter_lsp(fec.host(destination))
    return unicast and not is_error and not fragment & ip.FRAGMENT_OFFSET


def _allows_ipv6_error(packet: bytes) -> bool:
    _, _, protocol, _, source, destination = ip.IPV6.unpack_from(packet)
    is_error = protocol == ICMPV6 and packet[ip.IPV6.size] < _FIRST_INFORMATIONAL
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
            source, _ = ip.addresses(packet)
            self._sockets[len(source)].sendto(message, socket.MSG_DONTWAIT, (address_text(source), 0))

    def close(self) -> None:
        for each in self._sockets.values():
            each.close()
