"""The rules about addresses and prefixes. An address is packed, and a prefix is a FEC of `ipc.fec`."""

import socket

from ipc import fec as fecs

ADDRESS_SIZES: dict[int, int] = {socket.AF_INET: 4, socket.AF_INET6: 16}
DISCARD_PORT = 9  # for a socket that only has to name a destination
BROADCAST = fecs.parse("255.255.255.255/32")  # the highest IPv4 FEC
MAPPED = bytes(10) + b"\xff\xff"  # what an IPv4-mapped IPv6 address starts with
NOT_IN_LSP = "loopback, multicast, broadcast, IPv4-mapped and IPv6 link-local prefixes cannot enter an LSP"

_LOCAL = tuple(map(fecs.parse, ("127.0.0.0/8", "224.0.0.0/4", "::1/128", "fe80::/10", "ff00::/8")))
_NO_DESTINATION = (*_LOCAL, BROADCAST, fecs.make(MAPPED + bytes(4), 96))
# "This network" (RFC 1122 section 3.2.1.3); unspecified and IPv4-compatible (RFC 4291 section 2.5).
_NO_PEER = (*_NO_DESTINATION, fecs.parse("0.0.0.0/8"), fecs.parse("::/96"))
_IPV4_LINK_LOCAL = fecs.parse("169.254.0.0/16")

ORDINARY_OCTETS = bytes([*range(1, 127), *range(128, 224), *range(240, 254)])
"""A prefix that starts with one of these passes every rule here. Loops over a whole table ask that first."""


def may_have_route(fec: int) -> bool:
    """False for what means nothing beyond this host or link: loopback, multicast and IPv6 link-local prefixes."""
    return _lies_outside(fec, _LOCAL)


def may_enter_lsp(fec: int) -> bool:
    """False for those too, and for the broadcast and IPv4-mapped addresses. packet.h has the same rule for packets.

    169.254/16 may: it is routed on many networks, and the kernel's own MPLS labels it.
    """
    return _lies_outside(fec, _NO_DESTINATION)


def may_be_peer(address: bytes) -> bool:
    """Whether an address can name one router across the network: as the end of a session, or the source of a probe."""
    return _lies_outside(fecs.host(address), _NO_PEER)


def is_global(address: bytes) -> bool:
    """Whether the host may be reached by an address of its own from beyond that link."""
    return may_be_peer(address) and not fecs.covers(_IPV4_LINK_LOCAL, fecs.host(address))


def is_link_local(address: bytes) -> bool:
    """Whether an address means something only together with an interface, which no IPv4 address does."""
    return len(address) == 16 and address[0] == 0xFE and address[1] >> 6 == 2


def is_mapped(address: bytes) -> bool:
    return address[:-4] == MAPPED


def family_of(address: bytes) -> socket.AddressFamily:
    return socket.AF_INET if len(address) == 4 else socket.AF_INET6


def address_text(address: bytes) -> str:
    """The canonical text of an address; empty for none."""
    return socket.inet_ntop(family_of(address), address) if address else ""


def _lies_outside(fec: int, prefixes: tuple[int, ...]) -> bool:
    return fecs.address(fec)[0] in ORDINARY_OCTETS or not any(fecs.covers(prefix, fec) for prefix in prefixes)
