"""Messages about nexthop objects, which routes can name in place of their own next hops."""

import struct
from typing import NamedTuple

from forwarding.api import NextHop
from forwarding.netlink import constants as c
from forwarding.netlink.attributes import MalformedError, integer, unpack

_NHMSG = struct.Struct("=BBBxI")  # family, scope, protocol, flags
_GROUP_MEMBER = struct.Struct("=IBBxx")  # nexthop ID, then the low and high octets of its weight less one

ALL_NEXTHOPS = bytes(_NHMSG.size)


class NexthopObject(NamedTuple):
    """A hop, or a group of other objects with their weights, or neither: a black hole."""

    hop: NextHop | None
    members: tuple[tuple[int, int], ...]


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
    return integer(attrs, c.NHA_ID), NexthopObject(hop, members)
