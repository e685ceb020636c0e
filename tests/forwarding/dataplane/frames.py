"""Frames built and taken apart by the tests themselves, and the sockets that carry them."""

import select
import socket
import struct
import time
from dataclasses import dataclass
from ipaddress import ip_address

IPV4, IPV6, MPLS = 0x0800, 0x86DD, 0x8847
ICMP, UDP, ICMPV6 = 1, 17, 58


def checksum(data):
    total = sum(struct.unpack(f"!{(len(data) + 1) // 2}H", data + bytes(len(data) % 2)))
    while total >> 16:
        total = (total & 0xFFFF) + (total >> 16)
    return total ^ 0xFFFF


def packed(address):
    return ip_address(address).packed


def ip(source, destination, protocol, payload, *, ttl=64, tos=0, fragment=0x4000):
    addresses = packed(source) + packed(destination)
    if ":" in source:
        return struct.pack("!IHBB", 6 << 28 | tos << 20, len(payload), protocol, ttl) + addresses + payload
    header = struct.pack("!BBHHHBB", 0x45, tos, 20 + len(payload), 7, fragment, ttl, protocol)
    return header + checksum(header + addresses).to_bytes(2) + addresses + payload


def udp(source, destination, *, port=4000, size=100, **fields):
    """An IP packet of `size` octets."""
    length = size - (40 if ":" in source else 20)
    data = bytes(at % 251 for at in range(length - 8))
    head = struct.pack("!HHH", port, 4999, length)
    total = checksum(packed(source) + packed(destination) + struct.pack("!HH", UDP, length) + head + data)
    return ip(source, destination, UDP, head + (total or 0xFFFF).to_bytes(2) + data, **fields)


def stack(*entries):
    """Each entry is a label, or (label, traffic class, TTL)."""
    entries = [entry if isinstance(entry, tuple) else (entry, 0, 64) for entry in entries]
    return b"".join(
        struct.pack("!I", label << 12 | traffic_class << 9 | (at == len(entries)) << 8 | ttl)
        for at, (label, traffic_class, ttl) in enumerate(entries, 1)
    )


@dataclass
class Frame:
    interface: str
    ethertype: int
    entries: list  # (label, traffic class, TTL), top first
    packet: bytes

    @classmethod
    def parse(cls, interface, ethertype, data):
        entries = []
        while ethertype == MPLS:
            (word,), data = struct.unpack_from("!I", data), data[4:]
            entries.append((word >> 12, word >> 9 & 7, word & 0xFF))
            if word & 0x100:
                break
        return cls(interface, ethertype, entries, data)

    @property
    def labels(self):
        return [label for label, _, _ in self.entries]

    @property
    def version(self):
        return self.packet[0] >> 4

    @property
    def ttl(self):
        return self.packet[8 if self.version == 4 else 7]

    @property
    def protocol(self):
        return self.packet[9 if self.version == 4 else 6]

    @property
    def addresses(self):
        both = self.packet[12:20] if self.version == 4 else self.packet[8:40]
        return str(ip_address(both[: len(both) // 2])), str(ip_address(both[len(both) // 2 :]))

    @property
    def payload(self):
        return self.packet[20 if self.version == 4 else 40 :]

    @property
    def is_chatter(self):
        """Neighbour discovery, multicast membership and the like."""
        if self.ethertype == MPLS:
            return False
        if self.ethertype != IPV6:
            return self.ethertype != IPV4
        return self.payload[0] == ICMPV6 if self.protocol == 0 else self.protocol == ICMPV6 and self.payload[0] >= 130


class Tap:
    """Sends and receives frames on all the interfaces of a node."""

    def __init__(self, node):
        self._node = node
        self.socket = node.socket(socket.AF_PACKET, socket.SOCK_DGRAM, socket.htons(3))
        self.socket.setsockopt(socket.SOL_SOCKET, 33, 1 << 24)  # SO_RCVBUFFORCE
        self.socket.setsockopt(263, 23, 1)  # PACKET_IGNORE_OUTGOING

    def send(self, interface, mac, data, ethertype=MPLS):
        self.socket.sendto(data, (interface, ethertype, 0, 0, mac))

    def receive(self, timeout=30):
        deadline = time.monotonic() + timeout
        while select.select([self.socket], [], [], max(0, deadline - time.monotonic()))[0]:
            data, (interface, ethertype, kind, *_) = self.socket.recvfrom(1 << 16)
            frame = Frame.parse(interface, ethertype, data)
            if kind == socket.PACKET_HOST and interface != "lo" and not frame.is_chatter:
                return frame
        return None

    def drain(self):
        return list(iter(lambda: self.receive(0), None))
