"""Paths and short cuts for tests of pseudowires."""

import contextlib
import socket
import struct

from lab import wait_until_equal

PSEUDOWIRES = "/lsrd-pseudowires:pseudowires"
PSEUDOWIRE_EVENT = "/lsrd-pseudowires:pseudowire-event"
EXPERIMENT = b"\x88\xb5"

_ETH_P_ALL = 3
_SOL_PACKET, _PACKET_AUXDATA, _PACKET_IGNORE_OUTGOING = 263, 8, 23
_TP_STATUS_VLAN_VALID = 0x10


def pseudowire_path(name="pw"):
    return f"{PSEUDOWIRES}/pseudowire[name={name}]"


def pseudowire(interface, peer_ip, pw_id=100, name="pw", **leaves):
    entry = {"name": name, "interface": interface, "peer-ip": peer_ip, "pw-id": pw_id}
    return entry | {leaf.replace("_", "-"): value for leaf, value in leaves.items()}


def state(router, name="pw"):
    return router.gnmi.get(f"{pseudowire_path(name)}/state") or {}


def wait_state(router, name="pw", **leaves):
    """Wait until these state leaves have these values, and return them all. None stands for an absent leaf."""
    wanted = {leaf.replace("_", "-"): value for leaf, value in leaves.items()}
    wait_until_equal(lambda: {leaf: found.get(leaf) for found in [state(router, name)] for leaf in wanted}, wanted)
    return state(router, name)


def attach_host(lab, router, name, number):
    """A host in 192.0.2.0/24 and 2001:db8:c::/64, on a new link to the router's interface "to-NAME"."""
    host = lab.host(name)
    lab.link(router, host, names=(f"to-{name}", "eth0"), prefix_length=None)
    host.address, host.address6 = f"192.0.2.{number}", f"2001:db8:c::{number}"
    host.ip_batch([f"address add {host.address}/24 dev eth0", f"address add {host.address6}/64 dev eth0"])
    return host


def reaches(host, address, *options):
    return host.run("ping", "-nq", "-c1", "-i0.2", "-w5", *options, address, check=False).returncode == 0


@contextlib.contextmanager
def raw_socket(node, interface="eth0"):
    with node.socket(socket.AF_PACKET, socket.SOCK_RAW) as raw:
        raw.setsockopt(_SOL_PACKET, _PACKET_AUXDATA, 1)
        raw.setsockopt(_SOL_PACKET, _PACKET_IGNORE_OUTGOING, 1)
        raw.bind((interface, _ETH_P_ALL))
        raw.settimeout(10)
        yield raw


def receive_frame(raw, source):
    """The next frame from a MAC address, with the tag that the kernel has taken out of it."""
    while True:
        frame, ancillary, _, _ = raw.recvmsg(10_000, 100)
        status, tag, tag_type = struct.unpack("=I12xHH", ancillary[0][2])
        if frame[6:12] == source:
            return frame[:12] + struct.pack("!HH", tag_type, tag) * bool(status & _TP_STATUS_VLAN_VALID) + frame[12:]
