"""A router with a data plane, and a tester that holds the far end of each of its three links."""

import collections
import contextlib
import socket
import struct

import pytest

from forwarding.dataplane import Action, Kind
from ipc import fec
from tests.forwarding.dataplane.frames import IPV4, IPV6, MPLS, Tap, checksum, stack, udp
from tests.forwarding.dataplane.switch import Switch, link_facts

SOURCE = {4: "192.0.2.1", 6: "2001:db8:a::1"}
TARGET = {4: "198.51.100.9", 6: "2001:db8:b::9"}
STRANGER = {4: "203.0.113.200", 6: "2001:db8:dead::1"}  # without a route
PREFIX = {4: "198.51.100.0/24", 6: "2001:db8:b::/48"}
FAMILIES = {4: socket.AF_INET, 6: socket.AF_INET6}
MARKER = 999

both_versions = pytest.mark.parametrize("version", [4, 6])


class Bench:
    """Frames come in by `west`. The router's IP routes lead to SOURCE by `west` and to TARGET by `east`."""

    def __init__(self, lab, plane):
        self.router, self.tester = lab.host("router"), lab.host("tester")
        self.west, self.east, self.south = (
            lab.link(self.router, self.tester, names=(name, name)) for name in ("west", "east", "south")
        )
        for node in (self.router, self.tester):
            node.ip("link set west mtu 3000")
        self.tester.sysctl("net.ipv4.ip_forward", 0)
        self.tester.ip_batch(f"route add blackhole {prefix}" for prefix in ("default", "::/0"))
        self.router.ip_batch(
            f"route add {prefix} via {address}"
            for link, prefixes in ((self.west, ("192.0.2.0/24", "2001:db8:a::/48")), (self.east, PREFIX.values()))
            for prefix, address in zip(prefixes, (link.b.address, link.b.address6), strict=True)
        )
        self.switch, self.tap = Switch(lab, self.router, plane).open(), Tap(self.tester)
        self.macs = {link.a.interface: link_facts(link.a)[1] for link in lab.links if link.a.node is self.router}

    def send(self, data, ethertype=MPLS, by="west"):
        self.tap.send(by, self.macs[by], data, ethertype)

    def switched(self, labels, packet):
        self.send(stack(*labels) + packet)
        return self.tap.receive()

    def routed(self, packet, by="west"):
        self.send(packet, IPV4 if packet[0] >> 4 == 4 else IPV6, by)
        return self.tap.receive()

    def assert_dropped(self, data, reason, by="west"):
        """A frame that follows it shows that the router is done with it."""
        self.switch.label(MARKER, self.switch.path(self.east, MARKER))
        before = collections.Counter(self.switch.drops())
        self.send(data, by=by)
        assert self.switched([MARKER], probe()).labels == [MARKER]
        unseen = self.switch.name == "kernel" and reason == "unknown-label"  # it may be another program's
        assert collections.Counter(self.switch.drops()) - before == ({} if unseen else {reason: 1})

    def labels_until_marker(self):
        """The labels of each frame that the router sends for those that it has been given so far."""
        self.switch.label(MARKER, self.switch.path(self.east, MARKER))
        self.send(stack(MARKER) + probe())
        return list(iter(lambda: self.tap.receive().labels, [MARKER]))

    @contextlib.contextmanager
    def changed(self, *commands):
        """The router with these `ip ... add` commands applied."""
        self.router.ip_batch(commands)
        try:
            yield
        finally:
            self.router.ip_batch(command.replace(" add ", " delete ") for command in reversed(commands))

    def install_fec(self, prefix, label, link, out_label):
        """Both entries of a FEC, the way LDP installs them."""
        fecs, action = [fec.parse(prefix)], Action((self.switch.path(link),), ends_early=True)
        for kind, keys in ((Kind.LABEL, [label]), (Kind.PREFIX, fecs)):
            assert self.switch.install_ldp(kind, keys, fecs, action, {"peer": [out_label]}) == {}

    def refuses(self, feature, action):
        """Whether the data plane lacks a feature, in which case it must say so by name."""
        if feature not in self.switch.plane.unsupported:
            return False
        reason = f"the {self.switch.name} data plane does not support {feature.value}"
        assert self.switch.install(Kind.LABEL, [100], action) == {100: reason}
        return True


def probe(version=4, **fields):
    return udp(SOURCE[version], TARGET[version], **fields)


def icmp_of(frame):
    """The type, the code and the next word of a message whose checksums are right."""
    if frame.version == 4:
        assert checksum(frame.packet[:20]) == checksum(frame.payload) == 0
    else:
        assert checksum(frame.packet[8:40] + struct.pack("!II", len(frame.payload), 58) + frame.payload) == 0
    return struct.unpack_from("!BBxxI", frame.payload)


def too_big(version, mtu):
    return (3, 4, mtu) if version == 4 else (2, 0, mtu)
