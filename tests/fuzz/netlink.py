"""Datagrams as the kernel sends them, through every rtnetlink decoder."""

import contextlib

from forwarding.addresses import family_of
from forwarding.netlink import constants as c
from forwarding.netlink import messages
from forwarding.netlink.attributes import MalformedError, attr, attr_u32
from forwarding.netlink.nexthops import decode_nexthop
from forwarding.netlink.pyroute import LinkMessage, NeighborMessage, encode
from forwarding.netlink.routes import RTMSG, RTNEXTHOP, RouteReader, decode_route
from forwarding.netlink.socket import HEADER, split

_DECODERS = (
    decode_route,
    messages.decode_link,
    messages.decode_statistics,
    messages.decode_address,
    messages.decode_neighbor,
    decode_nexthop,
)


def target(data: bytes) -> None:
    with contextlib.suppress(MalformedError):
        RouteReader(hash).read(data, [], [])
    with contextlib.suppress(MalformedError):
        for _, _, _, payload in split(data):
            for decode in _DECODERS:
                with contextlib.suppress(MalformedError):
                    decode(payload)


def message(kind, payload):
    return HEADER.pack(HEADER.size + len(payload), kind, 0, 0, 0) + payload


def route(prefix, length, rest, table=c.RT_TABLE_MAIN):
    header = RTMSG.pack(family_of(prefix), length, 0, 0, table, c.RTPROT_BOOT, 0, c.RTN_UNICAST, 0)
    return message(
        c.RTM_NEWROUTE, header + attr_u32(c.RTA_TABLE, table) + attr(c.RTA_DST, prefix) * bool(length) + rest
    )


_RTM_NEWSTATS, _IFLA_STATS_LINK_64 = 92, 1
_GATEWAY = attr(c.RTA_GATEWAY, bytes([10, 0, 0, 2]))
SEEDS = [
    b"".join(route(bytes([192, 0, 2, host]), 32, _GATEWAY + attr_u32(c.RTA_OIF, 2)) for host in (1, 2)),
    route(bytes(4), 0, attr(c.RTA_MULTIPATH, (RTNEXTHOP.pack(16, 0, 2, 3) + _GATEWAY) * 2)),
    route(bytes.fromhex("20010db8") + bytes(12), 32, attr_u32(c.RTA_NH_ID, 7)),
    message(
        c.RTM_NEWLINK,
        encode(
            LinkMessage,
            index=2,
            flags=c.IFF_UP,
            IFLA_IFNAME="eth0",
            IFLA_MTU=1500,
            IFLA_ADDRESS=bytes(6),
            IFLA_OPERSTATE=6,
            IFLA_LINKINFO={"IFLA_INFO_KIND": "vlan", "IFLA_INFO_DATA": {"IFLA_VLAN_ID": 7}},
        ),
    ),
    message(_RTM_NEWSTATS, messages.ALL_STATISTICS + attr(_IFLA_STATS_LINK_64, bytes(200))),
    message(c.RTM_NEWADDR, messages.encode_address(2, bytes([10, 0, 0, 1]), 24)),
    message(
        c.RTM_NEWNEIGH, encode(NeighborMessage, family=c.AF_INET, ifindex=2, NDA_DST=bytes(4), NDA_LLADDR=bytes(6))
    ),
    message(c.RTM_NEWNEXTHOP, bytes(8) + attr_u32(c.NHA_ID, 7) + attr(c.NHA_GROUP, bytes(16))),
]
