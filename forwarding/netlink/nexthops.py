"""Messages about nexthop objects, which routes can name in place of their own next hops."""

import struct
from typing import NamedTuple

from forwarding.addresses import family_of, is_link_local
from forwarding.api import NextHop
from forwarding.netlink import constants as c
from forwarding.netlink.attributes import MalformedError, attr, attr_u32, integer, unpack
from forwarding.netlink.routes import is_foreign_encapsulation, is_mpls

_NHMSG = struct.Struct("=BBBxI")  # family, scope, protocol, flags
_GROUP_MEMBER = struct.Struct("=IBBxx")  # nexthop ID, then the low and high octets of its weight less one
_NHA_GROUP_TYPE, _NHA_RES_GROUP, _NHA_RES_GROUP_BUCKETS, _NHA_RES_GROUP_IDLE_TIMER = 3, 12, 1, 2
_RESILIENT = 1
_U16 = struct.Struct("=H")

ALL_NEXTHOPS = bytes(_NHMSG.size)


class NexthopObject(NamedTuple):
    """A hop, or a group of other objects with their weights, or neither: a black hole."""

    hop: NextHop | None
    members: tuple[tuple[int, int], ...]
    encapsulated: bool = False
    labelled: bool = False


def decode_nexthop(payload: bytes) -> tuple[int, NexthopObject]:
    """The ID and the object. Raises MalformedError."""
    _, attrs = unpack(_NHMSG, payload)
    group = attrs.get(c.NHA_GROUP, b"")
    if len(group) % _GROUP_MEMBER.size:
        raise MalformedError(f"a nexthop group of {len(group)} bytes")
    members = tuple((member, (high << 8 | low) + 1) for member, low, high in _GROUP_MEMBER.iter_unpack(group))
    hop = None
    if c.NHA_OIF in attrs and c.NHA_BLACKHOLE not in attrs:
        hop = NextHop(integer(attrs, c.NHA_OIF), attrs.get(c.NHA_GATEWAY, b""))
    kind = attrs.get(c.NHA_ENCAP_TYPE)
    return integer(attrs, c.NHA_ID), NexthopObject(hop, members, is_foreign_encapsulation(kind), is_mpls(kind))


def is_ours(payload: bytes) -> bool:
    return bool(_NHMSG.unpack_from(payload)[2] == c.RTPROT_LSRD_LSP)


def identify(nexthop_id: int) -> bytes:
    return ALL_NEXTHOPS + attr_u32(c.NHA_ID, nexthop_id)


def encode_hop(nexthop_id: int, hop: NextHop) -> bytes:
    """An object of ours for a next hop that has an address, and is known to be on its link."""
    header = _NHMSG.pack(
        family_of(hop.address), 0, c.RTPROT_LSRD_LSP, 0 if is_link_local(hop.address) else c.RTNH_F_ONLINK
    )
    return header + attr_u32(c.NHA_ID, nexthop_id) + attr_u32(c.NHA_OIF, hop.ifindex) + attr(c.NHA_GATEWAY, hop.address)


def encode_failover_group(nexthop_id: int, members: list[int]) -> bytes:
    """A group of ours that sends everything to its first member while that exists: a resilient one, of one bucket."""
    weighted = b"".join(_GROUP_MEMBER.pack(member, 0 if at else 255, 0) for at, member in enumerate(members))
    resilience = attr(_NHA_RES_GROUP_BUCKETS, _U16.pack(1)) + attr_u32(_NHA_RES_GROUP_IDLE_TIMER, 0)
    return (
        _NHMSG.pack(c.AF_UNSPEC, 0, c.RTPROT_LSRD_LSP, 0)
        + attr_u32(c.NHA_ID, nexthop_id)
        + attr(c.NHA_GROUP, weighted)
        + attr(_NHA_GROUP_TYPE, _U16.pack(_RESILIENT))
        + attr(_NHA_RES_GROUP | c.NLA_F_NESTED, resilience)
    )
