"""What code in a guest in QEMU knows of it. This stands apart from tests.support, which a guest imports slowly."""

import contextlib
import itertools
from pathlib import Path

from lab import wait_for
from lab.namespace import run

BOOT_MARK = "lsrd_test_guest"  # on the kernel's command line


def is_guest():
    return BOOT_MARK in Path("/proc/cmdline").read_text().split()


@contextlib.contextmanager
def nics(a, b):
    """Lend two nodes a pair of the guest's NICs, with the names of these ends. They are down, and have no address."""
    if not is_guest():
        raise RuntimeError("only a guest has NICs to spare")
    free = [number for number in range(0, 32, 2) if Path(f"/sys/class/net/eth{number}").exists()]
    if not free:
        raise RuntimeError("the guest has too few pairs of NICs")
    with contextlib.ExitStack() as lent:
        for number, end in zip(itertools.count(free[0]), (a, b)):
            run("ip", "link", "set", f"eth{number}", "netns", end.node.netns, "name", end.interface)
            lent.callback(end.node.ip, f"link set {end.interface} netns 1 name eth{number} mtu 1500")
            end.node.run("ethtool", "-K", end.interface, "rx", "on")  # the driver turns the others on by itself
        yield


def wait_for_carrier(end):
    """A NIC takes seconds to find it."""
    wait_for(lambda: end.node.ip_json(f"link show {end.interface}")[0]["operstate"] == "UP", "a carrier")
