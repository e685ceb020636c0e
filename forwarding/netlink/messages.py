"""The payloads of link, statistics, address and neighbour messages, as lsrd's own types.

The decoders raise MalformedError.
"""

import struct
import sys
from typing import NamedTuple

from forwarding.addresses import ADDRESS_SIZES, family_of
from forwarding.api import Address, Interface
from forwarding.netlink import constants as c
from forwarding.netlink.attributes import MalformedError, integer, parse_attrs, unpack
from forwarding.netlink.pyroute import AddressMessage, LinkMessage, NeighborMessage, decode, encode

ALL_LINKS = encode(LinkMessage)
ALL_ADDRESSES = encode(AddressMessage)
LINK_HEADER = struct.Struct("=BxHiI4x")  # ifinfomsg: the family, the hardware, the ifindex and the flags
_INDEX_AND_CHANGE = struct.Struct("=4xi4xI")  # in the same
_STATISTICS_HEADER = struct.Struct("=4xiI")  # if_stats_msg: the ifindex, and the attributes that are wanted
# Counters are in link messages too, but those take several times as long to decode.
ALL_STATISTICS = _STATISTICS_HEADER.pack(0, c.IFLA_STATS_FILTER_LINK_64)

_IFLA_ADDRESS, _IFLA_IFNAME, _IFLA_MTU, _IFLA_LINK, _IFLA_MASTER, _IFLA_OPERSTATE = 1, 3, 4, 5, 10, 16
_IFLA_LINKINFO, _IFLA_LINK_NETNSID, _IFLA_INFO_KIND, _IFLA_STATS_LINK_64 = 18, 37, 1, 1
_NETCONFA_IFINDEX = 1
_IP_ONLY_KINDS = ("wireguard", "xfrm", "vti", "vti6", "ipvlan", "ipvtap")
_TUNNEL_PROTOCOLS = ("IFLA_IPIP_PROTO", "IFLA_SIT_PROTO", "IFLA_IP6TNL_PROTO")
_ANY_PROTOCOL, _IPPROTO_MPLS = 0, 137
_STATISTICS = (  # the first fields of rtnl_link_stats64
    *("rx_packets", "tx_packets", "rx_bytes", "tx_bytes"),
    *("rx_errors", "tx_errors", "rx_dropped", "tx_dropped", "multicast"),
)
_COUNTERS = struct.Struct(f"={len(_STATISTICS)}Q")


class Neighbor(NamedTuple):
    """An entry of the kernel's ARP or neighbour discovery table."""

    ifindex: int
    address: bytes
    state: int  # NUD_*
    mac: bytes


def decode_link(payload: bytes) -> tuple[int, Interface] | None:
    """The ifindex and the interface. None for a bridge's messages about its ports, which have the same types."""
    (family, hardware, ifindex, flags), link = unpack(LINK_HEADER, payload)
    if family != c.AF_UNSPEC or _IFLA_MTU not in link:
        return None
    running = c.IFF_UP | c.IFF_RUNNING | c.IFF_LOWER_UP
    kind = _text(parse_attrs(link.get(_IFLA_LINKINFO, b"")), _IFLA_INFO_KIND)
    return ifindex, Interface(
        name=_text(link, _IFLA_IFNAME),
        up=flags & running == running,
        enabled=bool(flags & c.IFF_UP),
        oper_state=integer(link, _IFLA_OPERSTATE),
        mtu=integer(link, _IFLA_MTU),
        mac=link.get(_IFLA_ADDRESS, b""),
        hardware=hardware,
        kind=kind,
        loopback=bool(flags & c.IFF_LOOPBACK),
        point_to_point=bool(flags & c.IFF_POINTOPOINT),
        arp=not flags & (c.IFF_NOARP | c.IFF_LOOPBACK),
        master=integer(link, _IFLA_MASTER),
        # A veth names its peer here, which is no lower layer.
        parent=0 if _IFLA_LINK_NETNSID in link else integer(link, _IFLA_LINK),
        ip_only=_is_ip_only(payload, kind, hardware),
    )


def _text(attributes: dict[int, bytes], kind: int) -> str:
    """A string attribute. An interface's name need not be UTF-8."""
    return attributes.get(kind, b"").rstrip(b"\0").decode(errors="backslashreplace")


def _is_ip_only(payload: bytes, kind: str, hardware: int) -> bool:
    """Whether a link has no way to tell the far end that a packet is MPLS."""
    if kind not in ("tun", "ipip", "sit", "ip6tnl") or hardware == c.ARPHRD_ETHER:
        return kind in _IP_ONLY_KINDS
    link = decode(LinkMessage, payload, "IFLA_LINKINFO", "IFLA_INFO_DATA", "IFLA_TUN_PI", *_TUNNEL_PROTOCOLS)
    options = link["IFLA_LINKINFO"].get("IFLA_INFO_DATA", {})
    if kind == "tun":
        return not options.get("IFLA_TUN_PI")
    return not any(options.get(name) in (_ANY_PROTOCOL, _IPPROTO_MPLS) for name in _TUNNEL_PROTOCOLS)


def touched_link(payload: bytes) -> int | None:
    """The ifindex in a link's event, unless that says only that a flag such as PROMISC has changed."""
    ifindex, changed_flags = _INDEX_AND_CHANGE.unpack_from(payload)
    return ifindex if not changed_flags or changed_flags & c.IFF_UP else None


def decode_netconf(payload: bytes) -> int | None:
    """The ifindex of the link whose sysctls have changed; None for those of `all` or `default`."""
    ifindex = int.from_bytes(parse_attrs(payload, 4).get(_NETCONFA_IFINDEX, b""), sys.byteorder, signed=True)
    return ifindex if ifindex > 0 else None


def decode_statistics(payload: bytes) -> tuple[int, dict[str, int]]:
    """The ifindex and the counters in a reply to ALL_STATISTICS."""
    (ifindex, _), attributes = unpack(_STATISTICS_HEADER, payload)
    counters = attributes.get(_IFLA_STATS_LINK_64, b"")
    if len(counters) < _COUNTERS.size:
        return ifindex, {}
    return ifindex, dict(zip(_STATISTICS, _COUNTERS.unpack_from(counters), strict=True))


def encode_address(ifindex: int, address: bytes, length: int) -> bytes:
    family = family_of(address)
    return encode(
        AddressMessage, family=family, prefixlen=length, index=ifindex, IFA_LOCAL=address, IFA_ADDRESS=address
    )


def decode_address(payload: bytes) -> Address | None:
    """None for an address that is neither IPv4 nor IPv6."""
    message = decode(AddressMessage, payload, "IFA_ADDRESS", "IFA_LOCAL", "IFA_FLAGS")
    family, length = message["family"], message["prefixlen"]
    if family not in ADDRESS_SIZES:
        return None
    remote = message.get("IFA_ADDRESS", b"")
    local = message.get("IFA_LOCAL", remote)
    if len(local) != ADDRESS_SIZES[family] or length > 8 * len(local):
        raise MalformedError(f"an address of {len(local)} bytes with prefix length {length} in family {family}")
    flags = message["flags"] | message.get("IFA_FLAGS", 0)
    tentative = flags & c.IFA_F_TENTATIVE and not flags & c.IFA_F_OPTIMISTIC
    usable = not tentative and not flags & c.IFA_F_DADFAILED
    return Address(message["index"], local, length, usable, flags, b"" if remote == local else remote)


def encode_neighbor(ifindex: int, address: bytes, flags: int = 0) -> bytes:
    """A request about one entry, with NTF_* flags."""
    return encode(NeighborMessage, family=family_of(address), ifindex=ifindex, flags=flags, NDA_DST=address)


def decode_neighbor(payload: bytes) -> Neighbor:
    entry = decode(NeighborMessage, payload, "NDA_DST", "NDA_LLADDR")
    return Neighbor(entry["ifindex"], entry.get("NDA_DST", b""), entry["state"], entry.get("NDA_LLADDR", b""))
