"""Fragmenting an IP packet (RFC 791 section 3.2, RFC 8200 section 4.5)."""

import math
import os
import struct

from forwarding.ip import DONT_FRAGMENT, FRAGMENT_OFFSET, IPV6, MORE_FRAGMENTS, with_checksum

_NEXT_HEADER_AT = 6
_HOP_BY_HOP, _ROUTING, _FRAGMENT, _DESTINATION_OPTIONS = 0, 43, 44, 60
_FRAGMENT_HEADER = struct.Struct("!BxH4s")  # next header, offset and the M flag, identification


def fragment(packet: bytes, mtu: int) -> list[bytes]:
    """The fragments of a packet, or of a fragment, whatever its DF flag says; none if the MTU is too small for any."""
    return _fragment_ipv4(packet, mtu) if packet[0] >> 4 == 4 else _fragment_ipv6(packet, mtu)


def allows_fragments(packet: bytes) -> bool:
    """Whether its source accepts fragments: it is IPv4 without DF, or an IPv6 fragment already."""
    if packet[0] >> 4 == 4:
        return not int.from_bytes(packet[6:8]) & DONT_FRAGMENT
    return packet[_per_fragment_headers(packet)[0]] == _FRAGMENT


def _pieces(payload: bytes, room: int) -> list[tuple[int, bytes, bool]]:
    """The offset and the data of each piece, and whether more follow."""
    size = room & ~7
    offsets = range(0, len(payload), size) if size > 0 else ()
    return [(at, payload[at : at + size], at + size < len(payload)) for at in offsets]


def _fragment_ipv4(packet: bytes, mtu: int) -> list[bytes]:
    header = bytearray(packet[: 4 * (packet[0] & 15)])
    length, identification, flags = struct.unpack_from("!HHH", packet, 2)
    payload, room = packet[len(header) : length], mtu - len(header) & ~7
    if room > 0 and payload:  # fragments of equal size seldom need fragmenting again further on
        room = math.ceil(len(payload) / math.ceil(len(payload) / room)) + 7
    fragments = []
    for offset, data, more in _pieces(payload, room):
        place = (flags & (MORE_FRAGMENTS | FRAGMENT_OFFSET)) + offset // 8 | (MORE_FRAGMENTS if more else 0)
        struct.pack_into("!HHH", header, 2, len(header) + len(data), identification, place)
        fragments.append(with_checksum(bytes(header), 10) + data)
    return fragments


def _fragment_ipv6(packet: bytes, mtu: int) -> list[bytes]:
    next_header_at, start = _per_fragment_headers(packet)
    headers = bytearray(packet[:start])
    next_header, place, identification = packet[next_header_at], 0, os.urandom(4)
    if next_header == _FRAGMENT:
        next_header, place, identification = _FRAGMENT_HEADER.unpack_from(packet, start)
        start += _FRAGMENT_HEADER.size
    headers[next_header_at] = _FRAGMENT
    fragments = []
    for offset, data, more in _pieces(packet[start:], mtu - len(headers) - _FRAGMENT_HEADER.size):
        headers[4:6] = (len(headers) - IPV6.size + _FRAGMENT_HEADER.size + len(data)).to_bytes(2)
        fragments.append(
            bytes(headers) + _FRAGMENT_HEADER.pack(next_header, place + offset | more, identification) + data
        )
    return fragments


def _per_fragment_headers(packet: bytes) -> tuple[int, int]:
    """Where the last of the headers that each fragment repeats names the next one, and where they end."""
    next_header_at, end = _NEXT_HEADER_AT, IPV6.size
    while packet[next_header_at] in (_HOP_BY_HOP, _ROUTING, _DESTINATION_OPTIONS) and end + 2 <= len(packet):
        next_header_at, end = end, end + 8 + 8 * packet[end + 1]
    return next_header_at, end
