"""What customers send. Every frame has a mark that names its customer, its port and its kind."""

import re
import socket
import struct

IPV4, ARP, IPV6, EXPERIMENT = 0x0800, 0x0806, 0x86DD, 0x88B5
MARK = re.compile(rb"<<(\w+) (\w+) ([\w-]+)>>")
CUSTOMER_MAC = bytes.fromhex("0200000100")  # and the number of the port

_SOURCE, _SOURCE6 = "198.51.100.9", "2001:db8:cccc::9"
_BROADCAST, _ALL_NODES, _STRANGER = "ff:ff:ff:ff:ff:ff", "33:33:00:00:00:01", "02:00:00:00:ff:ff"
_DISCARD = 9


def marked_frames(customer, port, core):
    """A frame of each kind, by name. `core` is the far end of a link of the port's router."""
    router, sender = port.router, CUSTOMER_MAC + bytes([port.number])

    def ethernet(destination, ethertype, payload):
        return _mac(destination) + sender + ethertype.to_bytes(2) + payload

    def arp(mark):
        request = struct.pack("!HHBBH", 1, IPV4, 6, 4, 1) + sender + _ip(_SOURCE) + bytes(6)
        return ethernet(_BROADCAST, ARP, request + _ip(router.loopback) + mark)

    builders = {
        "broadcast": lambda mark: ethernet(_BROADCAST, EXPERIMENT, mark),
        "unicast": lambda mark: ethernet(_STRANGER, EXPERIMENT, mark),
        "arp": arp,
        "advertisement": lambda mark: ethernet(_ALL_NODES, IPV6, _router_advertisement(mark)),
        "ipv4-to-router": lambda mark: ethernet(port.mac, IPV4, _udp4(router.loopback, mark)),
        "ipv6-to-router": lambda mark: ethernet(port.mac, IPV6, _udp6(router.loopback6, mark)),
        "ipv4-to-core": lambda mark: ethernet(port.mac, IPV4, _udp4(core.address, mark)),
        "ipv6-to-core": lambda mark: ethernet(port.mac, IPV6, _udp6(core.address6, mark)),
        # Without a control word, a router that pops the wrong label takes these frames for packets.
        "like-ipv4": lambda mark: _udp4(core.node.loopback, mark),
        "like-ipv6": lambda mark: _udp6(core.node.loopback6, mark),
    }
    return {kind: build(f"<<{customer} {port.name} {kind}>>".encode().ljust(46)) for kind, build in builders.items()}


def _mac(text):
    return bytes.fromhex(text.replace(":", ""))


def _ip(text):
    return socket.inet_pton(socket.AF_INET6 if ":" in text else socket.AF_INET, text)


def _with_checksum(data, at, pseudo_header=b""):
    return data[:at] + (-int.from_bytes(pseudo_header + data) % 0xFFFF or 0xFFFF).to_bytes(2) + data[at + 2 :]


def _udp(data):
    return struct.pack("!4H", _DISCARD, _DISCARD, 8 + len(data), 0) + data


def _udp4(destination, data):
    header = struct.pack("!BBHIBBH", 0x45, 0, 28 + len(data), 0, 64, socket.IPPROTO_UDP, 0)
    return _with_checksum(header + _ip(_SOURCE) + _ip(destination), 10) + _udp(data)


def _ipv6(source, destination, protocol, payload, checksum_at):
    addresses = _ip(source) + _ip(destination)
    payload = _with_checksum(payload, checksum_at, addresses + struct.pack("!II", len(payload), protocol))
    return struct.pack("!IHBB", 6 << 28, len(payload), protocol, 255) + addresses + payload


def _udp6(destination, data):
    return _ipv6(_SOURCE6, destination, socket.IPPROTO_UDP, _udp(data), 6)


def _router_advertisement(mark):
    """The mark is in an experimental option (RFC 4727)."""
    message = struct.pack("!BBHBBHII", 134, 0, 0, 64, 0, 1800, 0, 0) + bytes([253, (2 + len(mark)) // 8]) + mark
    return _ipv6("fe80::9", "ff02::1", socket.IPPROTO_ICMPV6, message, 2)
