"""The messages of ZAPI, zebra's protocol, that we send and receive. No I/O here."""

import struct
from collections.abc import Sequence
from enum import IntEnum
from typing import NamedTuple

from msgspec import Struct

from forwarding.addresses import ADDRESS_SIZES, family_of
from forwarding.api import NextHop
from forwarding.rib.zebra.dialects import Dialect
from ipc import fec as fecs

HEADER = struct.Struct("!HBBIH")  # length with the header, marker, version, VRF, command
MARKER, VERSION, DEFAULT_VRF = 254, 6, 0
NO_SUCH_VRF = 0xFFFF_FFFE  # zebra answers a message for it with an error that names it
AFI_IPV4, AFI_IPV6 = 1, 2

ROUTE_HEAD = struct.Struct("!BHIIBBB")  # type, instance, flags, which parts follow, SAFI, family, prefix length
_SELF_ROUTE = 0x02  # a route that zebra found in the kernel, left by an earlier zebra
_HAS_NEXT_HOPS, _HAS_SOURCE = 0x01, 0x20
_ATTRIBUTE_SIZES = {0x02: 1, 0x04: 4, 0x08: 4, 0x10: 4}  # distance, metric, tag and MTU

_NEXT_HOP_HEAD = struct.Struct("!IBB")  # VRF, type, flags
_GATEWAY_SIZES = {1: 0, 2: 4, 3: 4, 4: 16, 5: 16}  # by type; an ifindex follows. The other type is a black hole.
_TYPE_WITH_IFINDEX = {0: 1, 4: 3, 16: 5}  # by the size of the gateway
_ONLINK, _HAS_LABELS, _HAS_WEIGHT = 0x01, 0x02, 0x04
_MAX_WEIGHT = 0xFFFF

_FOR_PREFIX = 0x01  # in a labels message
_CLIENT = struct.Struct("!BHI")  # route type, instance, session
_OPAQUE_HEAD, _UNICAST = struct.Struct("!IH"), 0x01  # type, flags
# The opaque messages are C structs as they lie in memory.
_SYNC_REQUEST, _SYNC_STATE = struct.Struct("=ii"), struct.Struct("=i?xxx")
_CHUNK = struct.Struct("!BHBII")  # route type, instance, whether it outlasts the client, and two numbers


class MalformedError(Exception):
    """A message cannot be decoded."""


class Opaque(IntEnum):
    """The messages between its clients that zebra passes on."""

    SYNC_REQUEST = 3
    SYNC_STATE = 4


class Message(NamedTuple):
    command: int
    vrf: int
    body: bytes


class Route(Struct, frozen=True, cache_hash=True):
    """A route without its prefix. It has no next hops if any of them is of a kind that cannot follow an LSP."""

    kind: int  # the route type
    instance: int = 0
    next_hops: tuple[NextHop, ...] = ()  # unresolved
    is_leftover: bool = False  # an earlier zebra installed it, so its next hops are the resolved ones


class _Cursor:
    """Reads the fields of a body in turn, and raises MalformedError at its end."""

    def __init__(self, body: bytes, at: int = 0) -> None:
        self._body, self.at = body, at

    def take(self, size: int) -> bytes:
        self.at += size
        if self.at > len(self._body):
            raise MalformedError(f"{len(self._body)} octets are too few")
        return self._body[self.at - size : self.at]

    def number(self, size: int) -> int:
        return int.from_bytes(self.take(size))

    def unpack(self, layout: struct.Struct) -> tuple[int, ...]:
        return layout.unpack(self.take(layout.size))


def encode(command: int, body: bytes = b"", vrf: int = DEFAULT_VRF) -> bytes:
    return HEADER.pack(HEADER.size + len(body), MARKER, VERSION, vrf, command) + body


def hello(command: int, route_type: int = 0, session: int = 0) -> bytes:
    """A client introduces itself. Releases from 10.0 on read one flag less, and ignore the rest."""
    return encode(command, _CLIENT.pack(route_type, 0, session) + bytes(2))


def redistribute(dialect: Dialect, route_type: int) -> bytes:
    """Ask for the IPv4 and IPv6 routes of a type, and for their changes."""
    return b"".join(
        encode(dialect.redistribute, struct.pack("!BBH", afi, route_type, 0)) for afi in (AFI_IPV4, AFI_IPV6)
    )


def decode_prefix(body: bytes) -> tuple[int | None, int]:
    """The FEC of a route message, or None if the route is for some sources only; and where the prefix ends."""
    cursor = _Cursor(body)
    _, _, _, parts, _, family, length = cursor.unpack(ROUTE_HEAD)
    size = ADDRESS_SIZES.get(family, 0)
    if not size or length > 8 * size:
        raise MalformedError(f"a prefix of length {length} in family {family}")
    address = cursor.take((length + 7) // 8).ljust(size, b"\0")
    return None if parts & _HAS_SOURCE else fecs.make(address, length), cursor.at


def decode_route(dialect: Dialect, body: bytes, prefix_end: int) -> Route:
    """The rest of a route message whose prefix has been decoded."""
    kind, instance, flags, parts, *_ = ROUTE_HEAD.unpack_from(body)
    cursor, hops = _Cursor(body, prefix_end), []
    for _ in range(cursor.number(2) if parts & _HAS_NEXT_HOPS else 0):
        vrf, hop_type, hop_flags = cursor.unpack(_NEXT_HOP_HEAD)
        if vrf != DEFAULT_VRF or hop_type not in _GATEWAY_SIZES or hop_flags & ~(_ONLINK | _HAS_WEIGHT):
            return Route(kind, instance)
        address, ifindex = cursor.take(_GATEWAY_SIZES[hop_type]), cursor.number(4)
        weight = cursor.number(dialect.weight_size) if hop_flags & _HAS_WEIGHT else 1
        hops.append(NextHop(ifindex, address, min(max(weight, 1), _MAX_WEIGHT)))
    expected = cursor.at + sum(size for part, size in _ATTRIBUTE_SIZES.items() if parts & part)
    if len(body) != expected:
        raise MalformedError(f"a route of {len(body)} octets instead of {expected}")
    return Route(kind, instance, tuple(hops), bool(flags & _SELF_ROUTE))


def labels(
    dialect: Dialect,
    command: int,
    lsp_type: int,
    in_label: int,
    route: tuple[int, Route] | None,
    hops: Sequence[tuple[NextHop, int]],
) -> bytes:
    """Add or delete the label of some next hops, for an incoming label and for the route to a FEC."""
    body = struct.pack("!BBI", _FOR_PREFIX if route else 0, lsp_type, in_label)
    if route:
        fec, found = route
        address, length = fecs.address(fec), fecs.length(fec)
        body += struct.pack("!HB", family_of(address), length) + address[: (length + 7) // 8]
        body += struct.pack("!BH", found.kind, found.instance)
    body += len(hops).to_bytes(2)
    for hop, label in hops:
        body += _NEXT_HOP_HEAD.pack(DEFAULT_VRF, _TYPE_WITH_IFINDEX[len(hop.address)], _HAS_LABELS)
        body += hop.address + hop.ifindex.to_bytes(4)
        body += bytes([1, lsp_type] if dialect.has_label_type else [1]) + struct.pack("=I", label)
    return encode(command, body)


def get_label_chunk(dialect: Dialect, first: int, last: int) -> bytes:
    return encode(dialect.get_label_chunk, _CHUNK.pack(dialect.ldp, 0, False, last - first + 1, first))


def release_label_chunk(dialect: Dialect, first: int, last: int) -> bytes:
    return encode(dialect.release_label_chunk, struct.pack("!BHII", dialect.ldp, 0, first, last))


def decode_label_chunk(body: bytes) -> tuple[int, int] | None:
    """The first and last label that zebra has granted, or None if it has refused."""
    if len(body) == struct.calcsize("!BH"):
        return None
    *_, first, last = _Cursor(body).unpack(_CHUNK)
    return first, last


def register_opaque(dialect: Dialect, kind: Opaque, session: int) -> bytes:
    return encode(dialect.opaque_register, kind.to_bytes(4) + _CLIENT.pack(dialect.ldp, 0, session))


def sync_state(dialect: Dialect, session: int, ifindex: int, synchronized: bool) -> bytes:
    """Tell the IGPs whether LDP is ready on a link."""
    sender = _CLIENT.pack(dialect.ldp, 0, session) if dialect.has_opaque_sender else b""
    state = _SYNC_STATE.pack(ifindex, not synchronized)
    return encode(dialect.opaque, _OPAQUE_HEAD.pack(Opaque.SYNC_STATE, 0) + sender + state)


def decode_sync_request(dialect: Dialect, body: bytes) -> int | None:
    """The ifindex that an IGP asks about, or None for another opaque message."""
    cursor = _Cursor(body)
    kind, flags = cursor.unpack(_OPAQUE_HEAD)
    if kind != Opaque.SYNC_REQUEST:
        return None
    cursor.take(_CLIENT.size * (dialect.has_opaque_sender + (flags & _UNICAST)))
    return cursor.unpack(_SYNC_REQUEST)[1]
