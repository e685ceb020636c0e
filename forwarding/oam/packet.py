"""What surrounds an echo request: the label stack, and IP and UDP headers (RFC 8029 section 4.3)."""

import struct
from collections.abc import Sequence

from msgspec import Struct

from forwarding import ip
from forwarding.addresses import MAPPED
from forwarding.ip import ETH_P_IP, ETH_P_IPV6
from forwarding.label_stack import ENTROPY_LABEL_INDICATOR, ETH_P_MPLS, Label, decode_labels, encode_labels, split_stack

PORT = 3503
IPV4_ROUTER_ALERT = bytes.fromhex("94040000")
IPV6_ROUTER_ALERT = bytes.fromhex("1100 05020045 0100")  # a hop-by-hop header before UDP; value 69 is RFC 7506's
CHANNEL_HEADER_SIZE = 4  # of a pseudowire's associated channel (RFC 4385 section 5)

_CHANNEL_HEADERS = {4: bytes.fromhex("10000021"), 16: bytes.fromhex("10000057")}  # by the size of an address
_UDP = 17
_UDP_HEADER = struct.Struct("!HHHH")
_IPV6_OPTION_HEADERS = (0, 60)
_FRAGMENT_BITS = ip.MORE_FRAGMENTS | ip.FRAGMENT_OFFSET


class Packet(Struct, frozen=True):
    """An echo request in UDP, IP and any labels."""

    labels: tuple[Label, ...]  # top first
    source: bytes
    destination: bytes
    payload: bytes
    source_port: int = PORT
    router_alert: bool = True  # of a received packet: whether it has IP options, or an IPv6 hop-by-hop header
    in_channel: bool = False  # whether the header of a pseudowire's associated channel follows the labels

    @property
    def ethertype(self) -> int:
        return ETH_P_MPLS if self.labels else ETH_P_IP if len(self.source) == 4 else ETH_P_IPV6

    @property
    def stack(self) -> tuple[int, ...]:
        return tuple(label.value for label in self.labels)

    def encode(self) -> bytes:
        """The request with Router Alert, an IP TTL of 1, and Don't Fragment, without which its size proves nothing."""
        return self._encode(PORT, ttl=1, tos=0, alert=True)

    def encode_reply(self, port: int, ttl: int, tos: int) -> bytes:
        """The packet as a reply, for a pseudowire's associated channel."""
        return self._encode(port, ttl, tos, alert=False)

    def _encode(self, port: int, ttl: int, tos: int, alert: bool) -> bytes:
        addresses = self.source + self.destination
        length = _UDP_HEADER.size + len(self.payload)
        blank = _UDP_HEADER.pack(self.source_port, port, length, 0) + self.payload
        udp = _UDP_HEADER.pack(self.source_port, port, length, _udp_checksum(addresses, blank) or 0xFFFF) + self.payload
        flags, option = (ip.DONT_FRAGMENT, IPV4_ROUTER_ALERT) if len(self.source) == 4 else (0, IPV6_ROUTER_ALERT)
        header = ip.header(self.source, self.destination, _UDP, length, ttl, tos, flags, option * alert)
        return encode_labels(self.labels) + _CHANNEL_HEADERS[len(self.source)] * self.in_channel + header + udp


def header_size(address: bytes) -> int:
    """The octets of IP and UDP header in a request of this address's family."""
    if len(address) == 4:
        return ip.IPV4.size + len(IPV4_ROUTER_ALERT) + _UDP_HEADER.size
    return ip.IPV6.size + len(IPV6_ROUTER_ALERT) + _UDP_HEADER.size


def is_probe_address(address: bytes) -> bool:
    """Whether it is in 127/8 or ::ffff:127.0.0.0/104."""
    return address[-4] == 127 and address[:-4] in (b"", MAPPED)


def with_entropy(stack: Sequence[int], entropy: int) -> tuple[int, ...]:
    """The stack with another label under each entropy label indicator."""
    above = (None, *stack)
    return tuple(entropy if above[at] == ENTROPY_LABEL_INDICATOR else label for at, label in enumerate(stack))


def without_entropy(stack: Sequence[int]) -> tuple[int, ...]:
    return tuple(label for label in with_entropy(stack, ENTROPY_LABEL_INDICATOR) if label != ENTROPY_LABEL_INDICATOR)


def decode(ethertype: int, data: bytes, verify_udp: bool = True) -> Packet | None:
    """The packet, if it is whole, undamaged, and addressed as an echo request is. Its TTL and options do not matter."""
    if ethertype not in (ETH_P_IP, ETH_P_IPV6, ETH_P_MPLS):
        return None
    stack, data = split_stack(data) if ethertype == ETH_P_MPLS else (b"", data)
    labels = decode_labels(stack)
    in_channel = bool(labels) and data[:1] + b"\0" + data[2:CHANNEL_HEADER_SIZE] in _CHANNEL_HEADERS.values()
    data = data[CHANNEL_HEADER_SIZE * in_channel :]
    if len(data) < ip.IPV4.size + _UDP_HEADER.size:
        return None
    addresses, udp = _split_ipv4(data) if data[0] >> 4 == 4 else _split_ipv6(data)
    if len(udp) < _UDP_HEADER.size:
        return None
    source, destination = addresses[: len(addresses) // 2], addresses[len(addresses) // 2 :]
    source_port, port, length, checksum = _UDP_HEADER.unpack_from(udp)
    if port != PORT or not _UDP_HEADER.size <= length <= len(udp) or not is_probe_address(destination):
        return None
    udp = udp[:length]
    if verify_udp and checksum and _udp_checksum(addresses, udp):
        return None
    options = data[0] != 0x45 if len(source) == 4 else data[6] == 0
    return Packet(labels, source, destination, udp[_UDP_HEADER.size :], source_port, options, in_channel)


def _split_ipv4(data: bytes) -> tuple[bytes, bytes]:
    """The source and destination addresses, joined, and the UDP datagram if there is one."""
    start = 4 * (data[0] & 15)
    end, fragment, protocol = struct.unpack_from("!2xH2xHxB", data)
    good = ip.IPV4.size <= start <= end <= len(data) and protocol == _UDP and not fragment & _FRAGMENT_BITS
    return data[12:20], data[start:end] if good and not ip.checksum(data[:start]) else b""


def _split_ipv6(data: bytes) -> tuple[bytes, bytes]:
    start, end, next_header = ip.IPV6.size, ip.IPV6.size + int.from_bytes(data[4:6]), data[6]
    if data[0] >> 4 != 6 or end > len(data):
        return b"", b""
    while next_header in _IPV6_OPTION_HEADERS and start + 8 <= end:
        next_header, start = data[start], start + 8 + 8 * data[start + 1]
    return data[8:40], data[start:end] if next_header == _UDP else b""


def _udp_checksum(addresses: bytes, udp: bytes) -> int:
    return ip.checksum(addresses + struct.pack("!HH", _UDP, len(udp)) + udp)
