"""A host in the lab: a namespace with loopback addresses and a directory for its files."""

import itertools
import shutil
import signal
import uuid
from pathlib import Path

from lab.capture import Capture
from lab.namespace import Argument, Namespace

_SYSCTLS = {
    "net.ipv4.ip_forward": 1,
    "net.ipv4.conf.all.rp_filter": 0,
    "net.ipv4.conf.default.rp_filter": 0,
    "net.ipv6.conf.all.forwarding": 1,
    # Addresses are usable at once, and survive a link flap as IPv4 ones do.
    "net.ipv6.conf.all.accept_dad": 0,
    "net.ipv6.conf.default.accept_dad": 0,
    "net.ipv6.conf.all.keep_addr_on_down": 1,
}
# `ip netns exec` gives each command mounts of its own, so nothing else sees this one.
_WITH_BOOT_ID = 'mount --no-mtab --bind "$0" /proc/sys/kernel/random/boot_id && exec "$@"'


class Node(Namespace):
    """A host that forwards IP. Node number N has 10.255.0.N/32 and 2001:db8:ffff::N/128 on `lo`."""

    def __init__(self, name: str, netns: str, number: int, directory: Path) -> None:
        super().__init__(netns)
        self.name = name
        self.number = number
        self.directory = directory
        self.loopback = f"10.255.{number >> 8}.{number & 255}"
        self.loopback6 = f"2001:db8:ffff::{number}"
        self.interfaces: list[str] = []
        self._boot_id: Path | None = None  # the machine's own until the first reboot
        self._capture_numbers = itertools.count(1)

    def __repr__(self) -> str:
        return f"<{type(self).__name__} {self.name}>"

    def prepare(self) -> None:
        """Make the node's directory, and set the sysctls and loopback addresses of its new namespace."""
        self.directory.mkdir(exist_ok=True)
        for name, value in _SYSCTLS.items():
            self.sysctl(name, value)
        self.ip_batch(
            ["link set lo up", f"address add {self.loopback}/32 dev lo", f"address add {self.loopback6}/128 dev lo"]
        )

    def delete(self) -> None:
        super().delete()
        shutil.rmtree(self.directory, ignore_errors=True)

    def power_off(self, shelf: Namespace) -> None:
        """Lose every process and all kernel state. The links wait in `shelf`, so neighbours lose only carrier."""
        self.signal_all(signal.SIGSTOP)
        self.ip_batch(f"link set {interface} netns {shelf.netns}" for interface in self.interfaces)
        Namespace.delete(self)

    def power_on(self, shelf: Namespace) -> None:
        """Come back with the same files and MAC addresses, and a new boot ID. The links are down and bare."""
        self.create()
        self.prepare()
        self._boot_id = self.directory / "boot_id"
        self._boot_id.write_text(f"{uuid.uuid4()}\n")
        shelf.ip_batch(f"link set {interface} promisc off netns {self.netns}" for interface in self.interfaces)

    def command(self, *command: Argument) -> list[str]:
        return super().command(*(("sh", "-c", _WITH_BOOT_ID, self._boot_id) if self._boot_id else ()), *command)

    def route(self, prefix: str, *gateways: str) -> None:
        """Add or replace a kernel route; several gateways make it ECMP."""
        self.ip(f"route replace {prefix} " + " ".join(f"nexthop via {gateway}" for gateway in gateways))

    def ping(self, destination: str, *options: str, count: int = 1) -> bool:
        """Whether `count` pings from this node's loopback address are answered within three seconds."""
        source = self.loopback6 if ":" in destination else self.loopback
        command = ("ping", "-nq", "-c", str(count), "-i", "0.02", "-w", "3", "-I", source, *options, destination)
        return self.run(*command, check=False).returncode == 0

    def capture(self, interface: str, expression: str = "") -> Capture:
        """Start recording the packets on an interface that match a pcap filter expression."""
        return Capture(self, interface, expression, self.directory / f"{next(self._capture_numbers)}.pcap")

    def launch(self) -> None:
        """Start the node's daemons without waiting for them. A plain host has none."""

    def wait_ready(self) -> None:
        """Wait until the daemons answer."""

    def start(self) -> None:
        self.launch()
        self.wait_ready()

    def log(self) -> str:
        """All that the node's daemons have logged."""
        return "".join(path.read_text(errors="replace") for path in sorted(self.directory.glob("*.log")))
