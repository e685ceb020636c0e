"""IP headers (RFC 791, RFC 8200) and the Internet checksum (RFC 1071)."""

import struct

ETH_P_IP, ETH_P_IPV6 = 0x0800, 0x86DD
DONT_FRAGMENT, MORE_FRAGMENTS, FRAGMENT_OFFSET = 0x4000, 0x2000, 0x1FFF
IPV4 = struct.Struct("!BBHHHBBH4s4s")
IPV6 = struct.Struct("!IHBB16s16s")


def addresses(packet: bytes) -> tuple[bytes, bytes]:
    """The source and the destination of a packet."""
    return (packet[12:16], packet[16:20]) if packet[0] >> 4 == 4 else (packet[8:24], packet[24:40])


def header(
    source: bytes, to: bytes, protocol: int, size: int, ttl: int, tos: int, flags: int = 0, options: bytes = b""
) -> bytes:
    """The header before `size` octets. In IPv6, `flags` is the flow label and `options` a hop-by-hop header."""
    if len(source) == 16:
        first, next_header = 6 << 28 | tos << 20 | flags, 0 if options else protocol
        return IPV6.pack(first, len(options) + size, next_header, ttl, source, to) + options
    own = IPV4.size + len(options)
    return with_checksum(
        IPV4.pack(0x40 | own // 4, tos, own + size, 0, flags, ttl, protocol, 0, source, to) + options, 10
    )


def checksum(data: bytes) -> int:
    # The one's complement sum of 16-bit words is the whole number modulo 0xFFFF.
    return -int.from_bytes(data + bytes(len(data) % 2)) % 0xFFFF


def with_checksum(data: bytes, at: int, pseudo_header: bytes = b"") -> bytes:
    """The data with its checksum at an offset, in place of what stands there."""
    return data[:at] + checksum(pseudo_header + data[:at] + data[at + 2 :]).to_bytes(2) + data[at + 2 :]
