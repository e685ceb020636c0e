"""Datagrams as the kernel sends them, through every rtnetlink decoder."""

import contextlib

from forwarding.netlink import constants as c
from forwarding.netlink import messages
from forwarding.netlink.attributes import MalformedError, attr, attr_u32
from forwarding.netlink.routes import RTMSG, RTNEXTHOP, RouteReader, decode_route
from forwarding.netlink.socket import HEADER, split

_DECODERS = (
    decode_route,
    messages.decode_link,
    messages.decode_statistics,
    messages.decode_address,
    messages.decode_neighbor,
    messages.decode_nexthop,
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
    header = RTMSG.pack(messages.family_of(prefix), length, 0, 0, table, c.RTPROT_BOOT, 0, c.RTN_UNICAST, 0)
    return message(
        c.RTM_NEWROUTE, header + attr_u32(c.RTA_TABLE, table) + attr(c.RTA_DST, prefix) * bool(length) + rest
    )


_GATEWAY = attr(c.RTA_GATEWAY, bytes([10, 0, 0, 2]))
SEEDS = [
    b"".join(route(bytes([192, 0, 2, host]), 32, _GATEWAY + attr_u32(c.RTA_OIF, 2)) for host in (1, 2)),
    route(bytes(4), 0, attr(c.RTA_MULTIPATH, (RTNEXTHOP.pack(16, 0, 2, 3) + _GATEWAY) * 2)),
    route(bytes.fromhex("20010db8") + bytes(12), 32, attr_u32(c.RTA_NH_ID, 7)),
    message(
        c.RTM_NEWLINK,
        messages.IFINFOMSG.pack(0, 1, 2, c.IFF_UP, 0)
        + attr(c.IFLA_IFNAME, b"eth0\0")
        + attr_u32(c.IFLA_MTU, 1500)
        + attr(c.IFLA_LINKINFO, attr(c.IFLA_INFO_KIND, b"veth\0"))
        + attr(c.IFLA_STATS64, bytes(200)),
    ),
    message(c.RTM_NEWADDR, messages.IFADDRMSG.pack(c.AF_INET, 24, 0, 0, 2) + attr(c.IFA_LOCAL, bytes([10, 0, 0, 1]))),
    message(c.RTM_NEWNEXTHOP, bytes(8) + attr_u32(c.NHA_ID, 7) + attr(c.NHA_GROUP, bytes(16))),
]
