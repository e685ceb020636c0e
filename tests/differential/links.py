"""The kinds of link. `create` makes an interface at each end, with the name that the end has."""

import base64
import fcntl
import os
import select
import struct
import threading
from contextlib import suppress

from cryptography.hazmat.primitives.asymmetric.x25519 import X25519PrivateKey

from tests import emulated
from tests.differential.network import GROUP

_ROOM_FOR_TUNNELS = 1600
_TUNSETIFF, _IFF_TUN, _IFF_NO_PI = 0x400454CA, 0x0001, 0x1000


class LinkKind:
    is_ethernet = True
    is_tunnel = False
    carries_labels = True
    needs_guest = False  # the kernel that runs the tests may lack it, but Debian's has it

    def create(self, net, a, b):
        raise NotImplementedError


class Veth(LinkKind):
    def create(self, net, a, b):
        net.veth(a.node, a.interface, b.node, b.interface)


class Wire(Veth):
    """A veth pair that acts like a cable: only finished packets cross it, and the receiver merges them again."""

    def create(self, net, a, b):
        super().create(net, a, b)
        for end in (a, b):
            net.run(end.node, "ethtool", "-K", end.interface, "tx", "off", "rx", "off", "gro", "on")


class Nic(LinkKind):
    """Two e1000 NICs that QEMU emulates, joined back to back, with their offloads on."""

    needs_guest = True

    def create(self, net, a, b):
        net.keep(emulated.nics(a, b))
        for end in (a, b):
            net.when_built(emulated.wait_for_carrier, end)


class Stacked(LinkKind):
    """An interface on top of each end of a veth pair. Its `ip` commands know them as {name} and {lower}."""

    def __init__(self, *commands, needs_guest=False):
        self.commands, self.needs_guest = commands, needs_guest

    def create(self, net, a, b):
        lower = f"lower{net.number()}"
        net.veth(a.node, lower, b.node, lower)
        for end in (a, b):
            net.ip(end.node, *(line.format(name=end.interface, lower=lower) for line in self.commands))
            net.ip(end.node, f"link set {end.interface} group {GROUP}", f"link set {lower} up")


class Macvlan(Stacked):
    def create(self, net, a, b):
        super().create(net, a, b)
        for end in (a, b):  # or the lower link answers ARP too, and chance decides on which of the two IPv4 arrives
            net.sysctl(end.node, "net.ipv4.conf.all.arp_ignore", 1)


class Tun(LinkKind):
    """Two tun devices, and a thread that stands in for a VPN daemon."""

    is_ethernet, is_tunnel = False, True

    def __init__(self, packet_information):
        self.carries_labels = packet_information  # without it, the kernel takes only IP from the daemon
        self._flags = _IFF_TUN | (0 if packet_information else _IFF_NO_PI)

    def create(self, net, a, b):
        devices = []
        for end in (a, b):
            with end.node.entered():
                devices.append(os.open("/dev/net/tun", os.O_RDWR))
            net.on_clear(os.close, devices[-1])
            fcntl.ioctl(devices[-1], _TUNSETIFF, struct.pack("16sH", end.interface.encode(), self._flags))
            net.ip(end.node, f"link set {end.interface} txqueuelen 5000")
        stopped, stop = os.pipe()
        thread = threading.Thread(target=self._relay, args=(*devices, stopped), daemon=True)
        thread.start()
        net.on_clear(os.close, stopped)
        net.on_clear(thread.join)
        net.on_clear(os.close, stop)

    @staticmethod
    def _relay(a, b, stopped):
        waiting = select.poll()
        for descriptor in (a, b, stopped):
            waiting.register(descriptor, select.POLLIN)
        while stopped not in (ready := dict(waiting.poll())):
            for source in ready:
                with suppress(OSError):  # the other end is not up yet, or does not take this packet
                    os.write(b if source == a else a, os.read(source, 1 << 16))


class Tunnel(LinkKind):
    """As a link it has a veth pair of its own below it. `between` puts it on any two addresses."""

    is_tunnel = True
    overhead = 0  # with IPv4 outside
    sets_df = False  # on every outer IPv4 packet

    def create(self, net, a, b):
        def underlay(net, a, b):
            net.veth(a.node, a.interface, b.node, b.interface, _ROOM_FOR_TUNNELS)

        outer_a, outer_b = net.connect(a.node, b.node, underlay, name="lower")
        self.between(net, {a: outer_a[4], b: outer_b[4]}, mtu=1500)

    def between(self, net, outer, mtu):
        """`outer` has the outer address of each end."""
        number = net.number()
        for near, far in (list(outer), reversed(outer)):
            kind = self.arguments(number, outer[near], outer[far])
            net.ip(near.node, f"link add {near.interface} group {GROUP} mtu {mtu} type {kind}")

    def arguments(self, number, local, remote):
        raise NotImplementedError


class Vxlan(Tunnel):
    overhead = 50

    def arguments(self, number, local, remote):
        return f"vxlan id {number} dstport 4789 local {local} remote {remote}"


class Gre(Tunnel):
    is_ethernet, needs_guest, overhead = False, True, 24
    sets_df = True  # as it must with a fixed TTL

    def arguments(self, number, local, remote):
        return f"gre local {local} remote {remote} ttl 64"


class WireGuard(Tunnel):
    is_ethernet, carries_labels, needs_guest, overhead = False, False, True, 60

    def arguments(self, number, local, remote):
        return "wireguard"

    def between(self, net, outer, mtu):
        super().between(net, outer, mtu)
        port, keys = 51000 + net.number(), {end: X25519PrivateKey.generate() for end in outer}
        for host, (near, far) in enumerate((list(outer), reversed(outer)), 1):
            private = base64.b64encode(keys[near].private_bytes_raw()).decode()
            public = base64.b64encode(keys[far].public_key().public_bytes_raw()).decode()
            peer = ("peer", public, "endpoint", f"{outer[far]}:{port}", "allowed-ips", "0.0.0.0/0,::/0")
            own = ("listen-port", port, "private-key", "/proc/self/fd/0")
            net.run(near.node, "wg", "set", near.interface, *own, *peer, input=private)
            net.ip(near.node, f"link set {near.interface} multicast on")
            net.ip(near.node, f"address add fe80::{host}/64 dev {near.interface}")


LINKS = {
    "veth": Veth(),
    "wire": Wire(),
    "bridge": Stacked("link add {name} type bridge mcast_snooping 0", "link set {lower} master {name}"),
    "macvlan": Macvlan("link add {name} link {lower} type macvlan mode bridge"),
    "vxlan": Vxlan(),
    "tun": Tun(packet_information=False),
    "tun-pi": Tun(packet_information=True),
    "e1000": Nic(),
    "vlan": Stacked("link add {name} link {lower} type vlan id 10", needs_guest=True),
    "bond": Stacked("link add {name} type bond mode active-backup", "link set {lower} master {name}", needs_guest=True),
    "gre": Gre(),
    "wireguard": WireGuard(),
}
