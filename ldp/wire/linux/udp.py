"""UDP sockets for hellos.

Each interface and each target has its own, so that a flood fills no other's buffer, and so that none joins more groups
than net.ipv4.igmp_max_memberships allows.
"""

import asyncio
import socket
import struct
import sys
from collections.abc import Callable

from ldp.codec.codes import DEFAULT_MAX_PDU_LENGTH, PORT
from ldp.wire.io import MAX_TTL, Datagram, HelloPath, ip_version
from ldp.wire.linux.sockets import new_socket

_READS_PER_BATCH = 32
_CONTROL_BYTES = 128  # Room for the packet information and the hop limit.
_IP, _IPV6 = socket.IPPROTO_IP, socket.IPPROTO_IPV6
_IP_PKTINFO, _IP_MULTICAST_ALL, _IPV6_MULTICAST_ALL, _SO_BINDTOIFINDEX = 8, 49, 29, 62
_PKTINFO = struct.Struct("=I4s4s")  # interface, local address, destination
_PKTINFO6 = struct.Struct("=16sI")  # address, interface
_OPTIONS = {
    4: [(_IP, _IP_PKTINFO, 1), (_IP, socket.IP_MULTICAST_LOOP, 0), (_IP, _IP_MULTICAST_ALL, 0)],
    6: [
        (_IPV6, socket.IPV6_RECVPKTINFO, 1),
        (_IPV6, socket.IPV6_RECVHOPLIMIT, 1),
        (_IPV6, socket.IPV6_MULTICAST_LOOP, 0),
        (_IPV6, socket.IPV6_MULTICAST_HOPS, MAX_TTL),
        (_IPV6, _IPV6_MULTICAST_ALL, 0),
    ],
}


class HelloSocket:
    """The socket of one path or, without a path, the one that takes unicasts from any source that has none."""

    def __init__(self, version: int, path: HelloPath | None, received: Callable[[Datagram], None]) -> None:
        self._loop = asyncio.get_running_loop()
        self._received = received
        with new_socket(version, socket.SOCK_DGRAM) as sock:
            for option in _OPTIONS[version]:
                sock.setsockopt(*option)
            if path is None:
                sock.bind(("", PORT))
            elif path.ifindex:
                _join(sock, path)
            else:
                sock.bind((path.source, PORT))
                sock.connect((path.destination, 0))  # Linux takes port 0 to mean any.
        self._socket = sock
        self._loop.add_reader(sock.fileno(), self._read)

    def close(self) -> None:
        self._loop.remove_reader(self._socket.fileno())
        self._socket.close()

    def send(self, path: HelloPath, data: bytes) -> None:
        source = socket.inet_pton(self._socket.family, path.source)
        if ip_version(path.source) == 4:
            control = (_IP, _IP_PKTINFO, _PKTINFO.pack(path.ifindex, source, b""))
        else:
            control = (_IPV6, socket.IPV6_PKTINFO, _PKTINFO6.pack(source, path.ifindex))
        self._socket.sendmsg([data], [control], 0, (path.destination, PORT))

    def _read(self) -> None:
        for _ in range(_READS_PER_BATCH):
            try:
                data, controls, _, sender = self._socket.recvmsg(DEFAULT_MAX_PDU_LENGTH + 4, _CONTROL_BYTES)
            except OSError:  # Nothing is left, an ICMP error came back, or the last hello led to our closing.
                return
            destination, ifindex, ttl = b"", 0, 0
            for level, kind, value in controls:
                if level == _IP:
                    ifindex, _local, destination = _PKTINFO.unpack(value)
                elif kind == socket.IPV6_PKTINFO:
                    destination, ifindex = _PKTINFO6.unpack(value)
                else:
                    ttl = int.from_bytes(value, sys.byteorder)
            self._received(Datagram(data, sender[0], socket.inet_ntop(self._socket.family, destination), ifindex, ttl))


def _join(sock: socket.socket, path: HelloPath) -> None:
    """Bind the socket to the path's interface, and join its multicast group there."""
    group = socket.inet_pton(sock.family, path.destination)
    sock.setsockopt(socket.SOL_SOCKET, _SO_BINDTOIFINDEX, path.ifindex)
    sock.bind((path.destination, PORT))
    if sock.family == socket.AF_INET:
        sock.setsockopt(_IP, socket.IP_ADD_MEMBERSHIP, struct.pack("=4s4xI", group, path.ifindex))
    else:
        sock.setsockopt(_IPV6, socket.IPV6_JOIN_GROUP, _PKTINFO6.pack(group, path.ifindex))
