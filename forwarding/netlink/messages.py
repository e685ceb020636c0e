"""Decoders for the payloads of link, address, neighbour and nexthop messages. They raise MalformedError."""

import struct
from typing import Any, NamedTuple

from forwarding.api import Address, Interface, NextHop
from forwarding.netlink import constants as c
from forwarding.netlink.attributes import MalformedError, integer, parse_attrs, text

IFINFOMSG = struct.Struct("=BxHiII")  # family, hardware type, ifindex, flags, mask of flags to change
IFADDRMSG = struct.Struct("=BBBBI")  # family, prefix length, flags, scope, ifindex
NDMSG = struct.Struct("=BxxxiHBB")  # family, ifindex, state, flags, type
NHMSG = struct.Struct("=BBBxI")  # family, scope, protocol, flags
_GROUP_MEMBER = struct.Struct("=IBBxx")  # nexthop ID, then the low and high octets of its weight less one

ADDRESS_SIZES = {c.AF_INET: 4, c.AF_INET6: 16}
_STATISTICS = (
    *("rx_packets", "tx_packets", "rx_bytes", "tx_bytes"),
    *("rx_errors", "tx_errors", "rx_dropped", "tx_dropped", "multicast"),
)


class Neighbor(NamedTuple):
    ifindex: int
    address: bytes
    state: int  # NUD_*
    mac: bytes


class NexthopObject(NamedTuple):
    """A hop, or a group of other objects with their weights, or neither: a black hole."""

    hop: NextHop | None
    members: tuple[tuple[int, int], ...]


def family_of(address: bytes) -> int:
    return c.AF_INET if len(address) == 4 else c.AF_INET6


def unpack(header: struct.Struct, payload: bytes) -> tuple[tuple[Any, ...], dict[int, bytes]]:
    """The fields of a payload's fixed header, and the attributes after it."""
    if len(payload) < header.size:
        raise MalformedError(f"{len(payload)} bytes where a header of {header.size} belongs")
    return header.unpack_from(payload), parse_attrs(payload, header.size)


def decode_link(payload: bytes) -> tuple[int, Interface] | None:
    """None for what only looks like one: bridges announce and "delete" their ports with the same messages."""
    (family, hardware, ifindex, flags, _), attrs = unpack(IFINFOMSG, payload)
    if family != c.AF_UNSPEC or c.IFLA_MTU not in attrs:
        return None
    running = c.IFF_UP | c.IFF_RUNNING | c.IFF_LOWER_UP
    return ifindex, Interface(
        name=text(attrs, c.IFLA_IFNAME),
        up=flags & running == running,
        enabled=bool(flags & c.IFF_UP),
        oper_state=integer(attrs, c.IFLA_OPERSTATE),
        mtu=integer(attrs, c.IFLA_MTU),
        mac=attrs.get(c.IFLA_ADDRESS, b""),
        hardware=hardware,
        kind=text(parse_attrs(attrs.get(c.IFLA_LINKINFO, b"")), c.IFLA_INFO_KIND),
        loopback=bool(flags & c.IFF_LOOPBACK),
        point_to_point=bool(flags & c.IFF_POINTOPOINT),
        arp=not flags & (c.IFF_NOARP | c.IFF_LOOPBACK),
        master=integer(attrs, c.IFLA_MASTER),
        # A veth names its peer here, which is no lower layer.
        parent=0 if c.IFLA_LINK_NETNSID in attrs else integer(attrs, c.IFLA_LINK),
    )


def decode_statistics(payload: bytes) -> tuple[int, dict[str, int]]:
    """The ifindex and counters in a link message."""
    (_, _, ifindex, _, _), attrs = unpack(IFINFOMSG, payload)
    counters = attrs.get(c.IFLA_STATS64, b"")
    if len(counters) < 8 * len(_STATISTICS):
        return ifindex, {}
    return ifindex, dict(zip(_STATISTICS, struct.unpack_from(f"={len(_STATISTICS)}Q", counters), strict=True))


def decode_address(payload: bytes) -> Address | None:
    (family, length, flags, _, ifindex), attrs = unpack(IFADDRMSG, payload)
    if family not in ADDRESS_SIZES:
        return None
    remote = attrs.get(c.IFA_ADDRESS, b"")
    local = attrs.get(c.IFA_LOCAL, remote)
    if len(local) != ADDRESS_SIZES[family] or length > 8 * len(local):
        raise MalformedError(f"an address of {len(local)} bytes with prefix length {length} in family {family}")
    flags |= integer(attrs, c.IFA_FLAGS)
    tentative = flags & c.IFA_F_TENTATIVE and not flags & c.IFA_F_OPTIMISTIC
    usable = not tentative and not flags & c.IFA_F_DADFAILED
    return Address(ifindex, local, length, usable, flags, b"" if remote == local else remote)


def decode_neighbor(payload: bytes) -> Neighbor:
    (_, ifindex, state, _, _), attrs = unpack(NDMSG, payload)
    return Neighbor(ifindex, attrs.get(c.NDA_DST, b""), state, attrs.get(c.NDA_LLADDR, b""))


def decode_nexthop(payload: bytes) -> tuple[int, NexthopObject]:
    _, attrs = unpack(NHMSG, payload)
    group = attrs.get(c.NHA_GROUP, b"")
    if len(group) % _GROUP_MEMBER.size:
        raise MalformedError(f"a nexthop group of {len(group)} bytes")
    members = tuple((member, (high << 8 | low) + 1) for member, low, high in _GROUP_MEMBER.iter_unpack(group))
    hop = None
    if c.NHA_OIF in attrs and c.NHA_BLACKHOLE not in attrs:
        hop = NextHop(integer(attrs, c.NHA_OIF), attrs.get(c.NHA_GATEWAY, b""))
    return integer(attrs, c.NHA_ID), NexthopObject(hop, members)
