"""The IP and MPLS routes of the data planes, as netlink payloads."""

import socket
import struct
from collections.abc import Sequence

from forwarding.addresses import ADDRESS_SIZES, family_of, is_link_local
from forwarding.api import IMPLICIT_NULL, RouteOptions
from forwarding.dataplane import ROUTE_TABLE, Kind, Path
from forwarding.label_stack import Label, encode_labels, label_values
from forwarding.netlink import constants as c
from forwarding.netlink.attributes import attr, attr_u32, integer, parse_attrs, unpack
from forwarding.netlink.routes import RTMSG, pack_hop, parse_hops, route_header
from ipc import fec

_FAMILY = struct.Struct("=H")
_MPLS_IPTUNNEL_DST = 1
LABEL_BITS = 20  # the prefix length of every label route
_PROTOCOL_AT = 5  # in the header
_AS_MPLS = attr(c.RTA_ENCAP_TYPE, _FAMILY.pack(c.LWTUNNEL_ENCAP_MPLS))


def family(kind: Kind, key: int) -> int:
    """The address family of the route for a label or a FEC."""
    return c.AF_MPLS if kind == Kind.LABEL else c.AF_INET if fec.version(key) == 4 else c.AF_INET6


def destination(kind: Kind, key: int) -> bytes:
    """The RTA_DST attribute for a label or a FEC."""
    return attr(c.RTA_DST, _pack_labels([key]) if kind == Kind.LABEL else fec.address(key))


def identify(
    kind: Kind, key: int, table: int = ROUTE_TABLE, *, scope: int = c.RT_SCOPE_UNIVERSE, flags: int = 0
) -> bytes:
    """The part of a message that says which route of ours is meant."""
    if kind == Kind.LABEL:
        head = route_header(
            c.AF_MPLS, LABEL_BITS, table=c.RT_TABLE_MAIN, protocol=c.RTPROT_LSRD_LSP, kind=c.RTN_UNICAST
        )
        return head + destination(kind, key)
    head = route_header(
        family(kind, key), fec.length(key), protocol=c.RTPROT_LSRD_LSP, scope=scope, kind=c.RTN_UNICAST, flags=flags
    )
    return head + destination(kind, key) + attr_u32(c.RTA_TABLE, table)


def encode(
    kind: Kind,
    key: int,
    paths: Sequence[Path],
    top_labels: Sequence[int] = (),
    table: int = ROUTE_TABLE,
    options: RouteOptions | None = None,
) -> bytes:
    """A whole route. `top_labels` is empty, or has a label for each path that goes on top of its own.

    The paths of an IP route have weights up to 256. Those of a label route have none.
    """
    route_family = family(kind, key)
    of_route, of_hop = _encode_options(options) if options else (b"", b"")
    hops = [
        _encode_hop(route_family, path, (top_labels[at], *path.labels) if top_labels else path.labels)
        for at, path in enumerate(paths)
    ]
    if len(paths) == 1:  # the kernel takes a multipath of one for MPLS, and then does not forward
        flags, attributes = hops[0]
        return (
            identify(kind, key, table, flags=flags)
            + attr_u32(c.RTA_OIF, paths[0].ifindex)
            + attributes
            + of_hop
            + of_route
        )
    packed = b"".join(
        pack_hop(path.ifindex, flags, attributes + of_hop, path.weight)
        for path, (flags, attributes) in zip(paths, hops, strict=True)
    )
    return identify(kind, key, table) + attr(c.RTA_MULTIPATH, packed) + of_route


def _encode_options(options: RouteOptions) -> tuple[bytes, bytes]:
    """The attributes for the route, and for each of its next hops."""
    source = options.source and attr(c.RTA_PREFSRC, options.source)
    metrics = options.metrics and attr(c.RTA_METRICS, options.metrics)
    return source + metrics, attr_u32(c.RTA_FLOW, options.realms) if options.realms else b""


def _encode_hop(route_family: int, path: Path, labels: Sequence[int]) -> tuple[int, bytes]:
    """The RTNH_F_* flags and the attributes of one next hop."""
    attributes, flags = b"", 0
    if path.address:
        hop_family = family_of(path.address) if len(path.address) in ADDRESS_SIZES.values() else socket.AF_PACKET
        if hop_family == route_family:
            attributes = attr(c.RTA_GATEWAY, path.address)
            # The next hop is known to be on the link, also where the IGP runs unnumbered.
            flags = 0 if is_link_local(path.address) else c.RTNH_F_ONLINK
        else:
            attributes = attr(c.RTA_VIA, _FAMILY.pack(hop_family) + path.address)
    if stack := [label for label in labels if label != IMPLICIT_NULL]:
        if route_family == c.AF_MPLS:
            attributes += attr(c.RTA_NEWDST, _pack_labels(stack))
        else:
            attributes += _AS_MPLS + attr(c.RTA_ENCAP | c.NLA_F_NESTED, attr(_MPLS_IPTUNNEL_DST, _pack_labels(stack)))
    return flags, attributes


def is_ours(body: bytes) -> bool:
    """Whether a route has the protocol number of the data planes."""
    return body[_PROTOCOL_AT] == c.RTPROT_LSRD_LSP


def decode_key(body: bytes) -> tuple[int, int]:
    """The label or FEC of a route, and its table."""
    (route_family, length, _, _, table, *_), attributes = unpack(RTMSG, body)
    if route_family == c.AF_MPLS:
        return label_values(attributes[c.RTA_DST])[0], table
    address = attributes.get(c.RTA_DST, bytes(ADDRESS_SIZES[route_family]))
    return fec.make(address, length), integer(attributes, c.RTA_TABLE)


def decode_paths(body: bytes) -> list[tuple[Path, bool]]:
    """Each path, and whether its link is up."""
    (*_, route_flags), attributes = unpack(RTMSG, body)
    return [
        (
            Path(hop.ifindex, hop.address, _decode_stack(of_hop), hop.weight),
            not flags & (c.RTNH_F_DEAD | c.RTNH_F_LINKDOWN),
        )
        for hop, flags, of_hop in parse_hops(attributes, route_flags)
    ]


def _decode_stack(attributes: dict[int, bytes]) -> tuple[int, ...]:
    """The labels that a next hop pushes, of a label route or an IP route."""
    stack = attributes.get(c.RTA_NEWDST) or parse_attrs(attributes.get(c.RTA_ENCAP, b"")).get(_MPLS_IPTUNNEL_DST, b"")
    return label_values(stack)


def _pack_labels(labels: Sequence[int]) -> bytes:
    return encode_labels([Label(label, ttl=0) for label in labels])
