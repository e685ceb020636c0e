"""Who owns the TCP sockets of this network namespace, as the kernel tells any user."""

import socket
import struct
from collections.abc import Collection, Iterator
from contextlib import suppress
from ipaddress import IPv4Address, IPv6Address, ip_address
from pathlib import Path
from typing import NamedTuple

Endpoint = tuple[IPv4Address | IPv6Address, int]

_ESTABLISHED, _LISTEN = 1, 10  # TCP_*
_NETLINK_SOCK_DIAG, _SOCK_DIAG_BY_FAMILY, _NLM_F_REQUEST = 4, 20, 1
_LOOPBACK_IFINDEX, _NO_COOKIE = 1, b"\xff" * 8
_ENDPOINTS = struct.Struct("!HH16s16s")
# nlmsghdr's length, type and flags; inet_diag_req_v2's family, protocol, endpoints, interface and cookie
_REQUEST = struct.Struct(f"=IHH8xBB6x{_ENDPOINTS.size}sI8s")
_REPLY = struct.Struct("=4xH10xxB62xII")  # nlmsghdr's type; inet_diag_msg's state, uid and inode


class _Socket(NamedTuple):
    state: int
    uid: int
    inode: int


def plain_address(address: str | bytes) -> IPv4Address | IPv6Address:
    """An address, as IPv4 if it is IPv4-mapped."""
    parsed = ip_address(address)
    return (isinstance(parsed, IPv6Address) and parsed.ipv4_mapped) or parsed


def listening_uids(port: int) -> set[int]:
    """The users who listen on a port, at any address."""
    return {found.uid for (_, local_port), _, found in _all_sockets() if found.state == _LISTEN and local_port == port}


def client_uid(client: Endpoint, servers: Collection[Endpoint]) -> int | None:
    """The user whose socket is connected from `client` to one of `servers`. None unless that is certain."""
    found = [each for server in servers if (each := _look_up(client, server))]
    if not found:  # the kernel may lack tcp_diag
        found = [each for local, remote, each in _all_sockets() if local == client and remote in servers]
    # A closed socket has no inode, and shows as root's. For one that has gone, the kernel answers with a listener.
    uids = {each.uid if each.state == _ESTABLISHED and each.inode else None for each in found}
    return uids.pop() if len(uids) == 1 else None


def _look_up(local: Endpoint, remote: Endpoint) -> _Socket | None:
    """One socket, by sock_diag(7). Asked for IPv4, that also finds an IPv6 socket with mapped addresses."""
    if local[0].version != remote[0].version:
        return None
    family = socket.AF_INET if local[0].version == 4 else socket.AF_INET6
    endpoints = _ENDPOINTS.pack(local[1], remote[1], local[0].packed, remote[0].packed)
    header = _REQUEST.size, _SOCK_DIAG_BY_FAMILY, _NLM_F_REQUEST
    with suppress(OSError), socket.socket(socket.AF_NETLINK, socket.SOCK_RAW, _NETLINK_SOCK_DIAG) as kernel:
        kernel.send(_REQUEST.pack(*header, family, socket.IPPROTO_TCP, endpoints, _LOOPBACK_IFINDEX, _NO_COOKIE))
        kind, *values = _REPLY.unpack(kernel.recv(_REPLY.size, socket.MSG_DONTWAIT).ljust(_REPLY.size, b"\0"))
        if kind == _SOCK_DIAG_BY_FAMILY:
            return _Socket(*values)
    return None


def _all_sockets() -> Iterator[tuple[Endpoint, Endpoint, _Socket]]:
    """Each socket after its local and remote ends. The kernel takes milliseconds to list them, however few they are."""
    for table in ("tcp", "tcp6"):
        with suppress(OSError):
            _, *rows = map(str.split, Path("/proc/thread-self/net", table).read_text().splitlines())
            for _, local, remote, state, _, _, _, uid, _, inode, *_ in rows:
                yield _endpoint(local), _endpoint(remote), _Socket(int(state, 16), int(uid), int(inode))


def _endpoint(text: str) -> Endpoint:
    """Read ADDRESS:PORT in hexadecimal, where each four octets of the address are a number in host order."""
    address, _, port = text.partition(":")
    words = [int(address[at : at + 8], 16) for at in range(0, len(address), 8)]
    return plain_address(struct.pack(f"={len(words)}I", *words)), int(port, 16)
