"""Route messages: the parts for encoding one, a general decoder, and a fast one for whole tables."""

import struct
import sys
from collections.abc import Callable, Iterator
from operator import add, itemgetter, or_

from msgspec import Struct

from forwarding.addresses import ADDRESS_SIZES, ORDINARY_OCTETS, may_have_route
from forwarding.api import NextHop, RouteKind, RouteOptions
from forwarding.netlink import constants as c
from forwarding.netlink.attributes import MalformedError, attr, integer, parse_attrs, unpack
from forwarding.netlink.socket import HEADER
from ipc import fec as fecs

RTMSG = struct.Struct("=BBBBBBBBI")  # family, prefix length, source length, TOS, table, protocol, scope, type, flags
RTNEXTHOP = struct.Struct("=HBBi")  # length, flags, weight less one, ifindex

ROUTE_TYPES = {
    c.RTN_UNICAST: RouteKind.REMOTE,
    c.RTN_LOCAL: RouteKind.CONNECTED,
    c.RTN_BLACKHOLE: RouteKind.BLACKHOLE,
    c.RTN_UNREACHABLE: RouteKind.UNREACHABLE,
    c.RTN_THROW: RouteKind.UNREACHABLE,
    c.RTN_PROHIBIT: RouteKind.PROHIBIT,
}
_PREFERENCES = {c.ICMPV6_ROUTER_PREF_HIGH: 1, c.ICMPV6_ROUTER_PREF_LOW: -1}

# The kernel puts RTA_TABLE first and RTA_DST second, so the prefix is at a fixed place in a message.
_PAYLOAD_AT = HEADER.size
_TABLE_AT = _PAYLOAD_AT + 4
_PREFIX_AT = _PAYLOAD_AT + RTMSG.size + 8 + 4
_LENGTH_AND_TYPE = struct.Struct("=IH")
_MAX_TEMPLATES = 8192
_ALIKE_FROM_BYTES = 1024


class KernelRoute(Struct, frozen=True):
    """A route without its prefix. It has either a nexthop object or hops of its own."""

    kind: RouteKind
    protocol: int
    metric: int
    nexthop_id: int = 0
    hops: tuple[NextHop, ...] = ()
    has_dead_hops: bool = False  # dead hops were left out; the kernel revives them without an event
    options: RouteOptions | None = None
    encapsulated: bool = False
    labelled: bool = False
    bgp_mark: int = 0  # the rttvar of a route of BIRD's, which is how its export filter names a BGP next hop
    preference: int | None = None  # among IPv6 routes of one metric, from -1 to 1 (RFC 4191); None in IPv4

    @property
    def is_ipv6(self) -> bool:
        return self.preference is not None


def route_header(
    family: int, length: int = 0, *, table: int = 0, protocol: int = 0, scope: int = 0, kind: int = 0, flags: int = 0
) -> bytes:
    """The fixed header of a route message. With only a family, it asks for all routes of that family."""
    return RTMSG.pack(family, length, 0, 0, table, protocol, scope, kind, flags)


def pack_hop(ifindex: int, flags: int, attributes: bytes, weight: int = 1) -> bytes:
    """One next hop of RTA_MULTIPATH. Its weight is at most 256."""
    return RTNEXTHOP.pack(RTNEXTHOP.size + len(attributes), flags, weight - 1, ifindex) + attributes


def parse_hops(attrs: dict[int, bytes], route_flags: int) -> Iterator[tuple[NextHop, int, dict[int, bytes]]]:
    """Each next hop in the attributes of a route, multipath or not, with its RTNH_F_* flags and its attributes."""
    if c.RTA_MULTIPATH not in attrs:
        yield NextHop(integer(attrs, c.RTA_OIF), _gateway(attrs)), route_flags, attrs
        return
    data = attrs[c.RTA_MULTIPATH]
    while len(data) >= RTNEXTHOP.size:
        length, flags, weight, ifindex = RTNEXTHOP.unpack_from(data)
        if not RTNEXTHOP.size <= length <= len(data):
            raise MalformedError(f"a next hop claims {length} of {len(data)} bytes")
        of_hop = parse_attrs(data[:length], RTNEXTHOP.size)
        yield NextHop(ifindex, _gateway(of_hop), weight + 1), flags, of_hop
        data = data[(length + 3) & ~3 :]


def decode_route(payload: bytes) -> tuple[int, KernelRoute | None]:
    """The FEC and the route; None for a route that is not one of the main table's plain routes."""
    (family, length, source_length, tos, table, protocol, _, kind, flags), attrs = unpack(RTMSG, payload)
    if family not in ADDRESS_SIZES:
        return 0, None
    prefix = attrs.get(c.RTA_DST, bytes(ADDRESS_SIZES[family]))
    if len(prefix) != ADDRESS_SIZES[family] or length > 8 * len(prefix):
        raise MalformedError(f"a prefix of {len(prefix)} bytes and length {length} in family {family}")
    fec = fecs.make(prefix, length)
    if table != c.RT_TABLE_MAIN or kind not in ROUTE_TYPES:
        return fec, None
    if source_length or tos or flags & c.RTM_F_CLONED:
        return fec, None
    route_kind, metric = ROUTE_TYPES[kind], integer(attrs, c.RTA_PRIORITY)
    mark = integer(parse_attrs(attrs.get(c.RTA_METRICS, b"")), c.RTAX_RTTVAR) if protocol == c.RTPROT_BIRD else 0
    preference = _PREFERENCES.get(integer(attrs, c.RTA_PREF), 0) if family == c.AF_INET6 else None
    if c.RTA_NH_ID not in attrs and kind not in (c.RTN_UNICAST, c.RTN_LOCAL):
        return fec, KernelRoute(route_kind, protocol, metric, bgp_mark=mark, preference=preference)
    all_hops = list(parse_hops(attrs, flags))
    realms = max((integer(of_hop, c.RTA_FLOW) for _, _, of_hop in all_hops), default=0)
    found = attrs.get(c.RTA_PREFSRC, b""), attrs.get(c.RTA_METRICS, b""), realms
    options = RouteOptions(*found) if any(found) else None
    encapsulated = any(is_foreign_encapsulation(of_hop.get(c.RTA_ENCAP_TYPE)) for _, _, of_hop in all_hops)
    if c.RTA_NH_ID in attrs:  # any hops beside it are a copy, and present only in compatibility mode
        nhid = integer(attrs, c.RTA_NH_ID)
        return fec, KernelRoute(
            route_kind, protocol, metric, nhid, options=options, bgp_mark=mark, preference=preference
        )
    hops = tuple(sorted(hop for hop, hop_flags, _ in all_hops if not hop_flags & c.RTNH_F_DEAD))
    labelled = any(is_mpls(of_hop.get(c.RTA_ENCAP_TYPE)) for _, _, of_hop in all_hops)
    has_dead_hops = len(hops) < len(all_hops)
    return fec, KernelRoute(
        route_kind, protocol, metric, 0, hops, has_dead_hops, options, encapsulated, labelled, mark, preference
    )


def is_foreign_encapsulation(kind: bytes | None) -> bool:
    """Whether the attribute for a next hop's type of encapsulation is there, and names another than MPLS."""
    return kind is not None and not is_mpls(kind)


def is_mpls(encapsulation: bytes | None) -> bool:
    return int.from_bytes(encapsulation or b"", sys.byteorder) == c.LWTUNNEL_ENCAP_MPLS


def _gateway(attrs: dict[int, bytes]) -> bytes:
    return attrs[c.RTA_VIA][2:] if c.RTA_VIA in attrs else attrs.get(c.RTA_GATEWAY, b"")


class RouteReader:
    """Reads route dumps and events quickly: it decodes a message once for all that differ from it only in the prefix.

    Routes come out as the numbers that `intern` gives them. Call `clear_cache` when those lose their meaning.
    """

    def __init__(self, intern: Callable[[KernelRoute], int]) -> None:
        self._intern = intern
        self._templates: dict[bytes, tuple[int, int | None]] = {}

    def clear_cache(self) -> None:
        self._templates.clear()

    def read(self, data: bytes, found_fecs: list[int], found_routes: list[int]) -> None:
        """Append the routable FECs of a datagram, and their routes, to the two lists."""
        if self._read_alike(data, found_fecs, found_routes):
            return
        templates, unpack_from, from_bytes = self._templates, _LENGTH_AND_TYPE.unpack_from, int.from_bytes
        at, last = 0, len(data) - _PAYLOAD_AT - RTMSG.size
        while at <= last:
            length, kind = unpack_from(data, at)
            end = at + length
            if length < HEADER.size or end > len(data):
                raise MalformedError(f"message {kind} claims {length} bytes at offset {at} of {len(data)}")
            if kind == c.RTM_NEWROUTE or kind == c.RTM_DELROUTE:
                prefix_at = at + _PREFIX_AT
                prefix_end = prefix_at + (4 if data[at + _PAYLOAD_AT] == c.AF_INET else 16)
                template = templates.get(data[at + _PAYLOAD_AT : prefix_at] + data[prefix_end:end])
                if template and prefix_end <= end:
                    base, route = template
                    fec = base | from_bytes(data[prefix_at:prefix_end])
                    routable = data[prefix_at] in ORDINARY_OCTETS
                elif data[at + _TABLE_AT] != c.RT_TABLE_MAIN:  # our own routes differ too much for templates
                    route = None
                else:
                    fec, route = self._decode_and_cache(data[at + _PAYLOAD_AT : end])
                    routable = False
                if route is not None and (routable or may_have_route(fec)):
                    found_fecs.append(fec)
                    found_routes.append(route)
            at += (length + 3) & ~3

    def _read_alike(self, data: bytes, found_fecs: list[int], found_routes: list[int]) -> bool:
        """Read without a loop if all messages are routable IPv4 routes of one length that have a template."""
        if len(data) < _ALIKE_FROM_BYTES or data[_PAYLOAD_AT] != c.AF_INET:
            return False
        length, kind = _LENGTH_AND_TYPE.unpack_from(data)
        if kind != c.RTM_NEWROUTE or length < _PREFIX_AT + 4 or length % 4 or len(data) % length:
            return False
        layout = f"{_LENGTH_AND_TYPE.size}s10x{_PREFIX_AT - _PAYLOAD_AT}sI{length - _PREFIX_AT - 4}s"
        fields = struct.unpack("!" + layout * (len(data) // length), data)
        starts, heads, addresses, tails = (fields[at::4] for at in range(4))
        templates = list(filter(None, map(self._templates.get, map(add, heads, tails))))
        routes = [route for _, route in templates if route is not None]
        if (
            starts.count(starts[0]) < len(starts)
            or len(routes) < len(starts)
            or data[_PREFIX_AT::length].translate(None, ORDINARY_OCTETS)
        ):
            return False
        found_fecs += map(or_, map(itemgetter(0), templates), addresses)
        found_routes += routes
        return True

    def _decode_and_cache(self, payload: bytes) -> tuple[int, int | None]:
        """The FEC and the route number of a message, which becomes the template for others like it."""
        fec, decoded = decode_route(payload)
        route = None if decoded is None else self._intern(decoded)
        prefix, prefix_at = fecs.address(fec), _PREFIX_AT - _PAYLOAD_AT
        prefix_end = prefix_at + len(prefix)
        if payload[prefix_at - 4 : prefix_end] == attr(c.RTA_DST, prefix):
            if len(self._templates) >= _MAX_TEMPLATES:
                self.clear_cache()
            self._templates[payload[:prefix_at] + payload[prefix_end:]] = (fec ^ int.from_bytes(prefix), route)
        return fec, route
