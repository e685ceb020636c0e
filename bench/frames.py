"""Frames that enter the router from a neighbour's packet socket."""

import ctypes
import ipaddress
import socket
import struct

from forwarding import ip
from lab.network import Link

ETH_P_IP, ETH_P_MPLS = 0x0800, 0x8847
_TTL = 64
_BATCH = 1024
_IOVEC, _MMSGHDR = struct.Struct("PN"), struct.Struct("16xPN32x")  # of the latter, only the vector and its length


def frame(link: Link, source: str, destination: str, payload: bytes, label: int | None = None) -> bytes:
    """A UDP datagram for the router at end `a` of a link, as plain IP or under one label."""
    mac = bytes.fromhex(link.a.node.ip_json(f"link show {link.a.interface}")[0]["address"].replace(":", ""))
    sender, receiver = (ipaddress.ip_address(each).packed for each in (source, destination))
    header = ip.header(sender, receiver, socket.IPPROTO_UDP, 8 + len(payload), _TTL, 0)
    plain = ip.ETH_P_IPV6 if ":" in source else ETH_P_IP
    above = plain.to_bytes(2) if label is None else struct.pack("!HI", ETH_P_MPLS, label << 12 | 0x100 | _TTL)
    return mac + b"\2\0\0\0\0\1" + above + header + struct.pack("!HHHH", 9, 9, 8 + len(payload), 0) + payload


def packet_socket(link: Link, protocol: int = 0) -> socket.socket:
    """A socket on end `b` of a link. It receives the frames of one protocol, or none."""
    sock = link.b.node.socket(socket.AF_PACKET, socket.SOCK_RAW)
    sock.bind((link.b.interface, protocol))
    return sock


def send_repeatedly(sender: socket.socket, frames: list[bytes], count: int) -> None:
    """Send about `count` frames, going round the list, with so few system calls that they cost little."""
    buffers = [ctypes.create_string_buffer(each, len(each)) for each in frames] * (_BATCH // len(frames))
    vectors = ctypes.create_string_buffer(b"".join(_IOVEC.pack(ctypes.addressof(each), len(each)) for each in buffers))
    places = (ctypes.addressof(vectors) + at * _IOVEC.size for at in range(len(buffers)))
    messages = ctypes.create_string_buffer(b"".join(_MMSGHDR.pack(place, 1) for place in places))
    sendmmsg = ctypes.CDLL(None).sendmmsg
    for _ in range(count // len(buffers)):
        sendmmsg(sender.fileno(), messages, len(buffers), 0)
