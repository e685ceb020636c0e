"""What all our sockets have in common."""

import socket
from collections.abc import Iterator
from contextlib import contextmanager

from ldp.wire.io import MAX_TTL

FAMILIES = {4: socket.AF_INET, 6: socket.AF_INET6}
_CS6 = 0xC0


@contextmanager
def new_socket(version: int, kind: socket.SocketKind) -> Iterator[socket.socket]:
    """A socket that is closed only if setting it up fails. It sends with TTL 255, in case the peer enforces GTSM."""
    sock = socket.socket(FAMILIES[version], kind)
    try:
        sock.setblocking(False)
        sock.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEADDR, 1)
        if version == 4:
            sock.setsockopt(socket.IPPROTO_IP, socket.IP_TOS, _CS6)
            sock.setsockopt(socket.IPPROTO_IP, socket.IP_TTL, MAX_TTL)
        else:
            sock.setsockopt(socket.IPPROTO_IPV6, socket.IPV6_V6ONLY, 1)
            sock.setsockopt(socket.IPPROTO_IPV6, socket.IPV6_TCLASS, _CS6)
            sock.setsockopt(socket.IPPROTO_IPV6, socket.IPV6_UNICAST_HOPS, MAX_TTL)
        yield sock
    except BaseException:
        sock.close()
        raise
