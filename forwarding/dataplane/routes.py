"""IP and MPLS routes as netlink messages."""

import struct
from collections.abc import Sequence

from forwarding.dataplane import IMPLICIT_NULL, ROUTE_TABLE, Kind, Path
from forwarding.netlink import constants as c
from forwarding.netlink.attributes import attr, attr_u32, integer, parse_attrs
from ipc import fec

ROUTE = struct.Struct("=BBxxBBBBI")  # family, prefix length, table, protocol, scope, type, flags
_HOP = struct.Struct("=HBBi")  # length, flags, weight - 1, ifindex
_FAMILY = struct.Struct("=H")
_LWTUNNEL_ENCAP_MPLS, _MPLS_IPTUNNEL_DST = 1, 1
_LABEL_BITS, _BOTTOM = 20, 0x100
_AS_MPLS = attr(c.RTA_ENCAP_TYPE, _FAMILY.pack(_LWTUNNEL_ENCAP_MPLS))


def family(kind: Kind, key: int) -> int:
    return c.AF_MPLS if kind == Kind.LABEL else c.AF_INET if fec.version(key) == 4 else c.AF_INET6


def destination(kind: Kind, key: int) -> bytes:
    return attr(c.RTA_DST, _pack_labels([key]) if kind == Kind.LABEL else fec.address(key))


def name_route(
    kind: Kind, key: int, table: int = ROUTE_TABLE, *, scope: int = c.RT_SCOPE_UNIVERSE, flags: int = 0
) -> bytes:
    """The part of a message that says which route of ours is meant."""
    if kind == Kind.LABEL:
        head = ROUTE.pack(c.AF_MPLS, _LABEL_BITS, c.RT_TABLE_MAIN, c.RTPROT_LSRD_LSP, 0, c.RTN_UNICAST, 0)
        return head + destination(kind, key)
    head = ROUTE.pack(family(kind, key), fec.length(key), 0, c.RTPROT_LSRD_LSP, scope, c.RTN_UNICAST, flags)
    return head + destination(kind, key) + attr_u32(c.RTA_TABLE, table)


def encode(kind: Kind, key: int, paths: Sequence[Path], tops: Sequence[int] = (), table: int = ROUTE_TABLE) -> bytes:
    """A route whose paths each have their label of `tops`, if there are any, on top of their own."""
    route_family = family(kind, key)
    hops = [
        _encode_hop(route_family, path, (tops[at], *path.labels) if tops else path.labels)
        for at, path in enumerate(paths)
    ]
    if len(paths) == 1:  # the kernel takes a multipath of one for MPLS, and then does not forward
        flags, attributes = hops[0]
        return name_route(kind, key, table, flags=flags) + attr_u32(c.RTA_OIF, paths[0].ifindex) + attributes
    packed = b"".join(
        _HOP.pack(_HOP.size + len(attributes), flags, 0, path.ifindex) + attributes
        for path, (flags, attributes) in zip(paths, hops, strict=True)
    )
    return name_route(kind, key, table) + attr(c.RTA_MULTIPATH, packed)


def _encode_hop(route_family: int, path: Path, labels: Sequence[int]) -> tuple[int, bytes]:
    attributes, flags = b"", 0
    if path.address:
        hop_family = c.AF_INET if len(path.address) == 4 else c.AF_INET6
        if hop_family == route_family:
            attributes = attr(c.RTA_GATEWAY, path.address)
            # The next hop is known to be on the link, also where the IGP runs unnumbered.
            flags = 0 if path.address.startswith(b"\xfe\x80") and hop_family == c.AF_INET6 else c.RTNH_F_ONLINK
        else:
            attributes = attr(c.RTA_VIA, _FAMILY.pack(hop_family) + path.address)
    if stack := [label for label in labels if label != IMPLICIT_NULL]:
        if route_family == c.AF_MPLS:
            attributes += attr(c.RTA_NEWDST, _pack_labels(stack))
        else:
            attributes += _AS_MPLS + attr(c.RTA_ENCAP | c.NLA_F_NESTED, attr(_MPLS_IPTUNNEL_DST, _pack_labels(stack)))
    return flags, attributes


def is_ours(body: bytes) -> bool:
    return bool(ROUTE.unpack_from(body)[3] == c.RTPROT_LSRD_LSP)


def decode_key(body: bytes) -> tuple[int, int]:
    """The label or FEC of a route, and its table."""
    route_family, length, table, *_ = ROUTE.unpack_from(body)
    attributes = parse_attrs(body, ROUTE.size)
    if route_family == c.AF_MPLS:
        return _unpack_labels(attributes[c.RTA_DST])[0], table
    address = attributes.get(c.RTA_DST, bytes(4 if route_family == c.AF_INET else 16))
    return fec.make(address, length), integer(attributes, c.RTA_TABLE)


def decode_paths(body: bytes) -> list[tuple[Path, bool]]:
    """Each path, and whether its link is up."""
    attributes = parse_attrs(body, ROUTE.size)
    if c.RTA_MULTIPATH not in attributes:
        return [_decode_hop(integer(attributes, c.RTA_OIF), ROUTE.unpack_from(body)[-1], attributes)]
    paths, rest = [], attributes[c.RTA_MULTIPATH]
    while rest:
        length, flags, _, ifindex = _HOP.unpack_from(rest)
        paths.append(_decode_hop(ifindex, flags, parse_attrs(rest[:length], _HOP.size)))
        rest = rest[length:]
    return paths


def _decode_hop(ifindex: int, flags: int, attributes: dict[int, bytes]) -> tuple[Path, bool]:
    address = attributes.get(c.RTA_GATEWAY) or attributes.get(c.RTA_VIA, b"")[_FAMILY.size :]
    stack = attributes.get(c.RTA_NEWDST) or parse_attrs(attributes.get(c.RTA_ENCAP, b"")).get(_MPLS_IPTUNNEL_DST, b"")
    return Path(ifindex, address, _unpack_labels(stack)), not flags & (c.RTNH_F_DEAD | c.RTNH_F_LINKDOWN)


def _pack_labels(labels: Sequence[int]) -> bytes:
    return struct.pack(f"!{len(labels)}I", *[label << 12 for label in labels[:-1]], labels[-1] << 12 | _BOTTOM)


def _unpack_labels(data: bytes) -> tuple[int, ...]:
    return tuple(word >> 12 for (word,) in struct.iter_unpack("!I", data))
