"""Packets that a socket owns and whose data lies in pages, rewritten by `bpf` and reassembled by the same kernel.

Linux warns there if their `truesize` has become too small, and a guest panics when it warns.
"""

import os
import random
import socket

import pytest

from forwarding.api import Interface
from forwarding.dataplane.circuits import Entry
from ipc import fec
from tests.emulated import is_guest
from tests.forwarding.dataplane.bench import FAMILIES, both_versions
from tests.forwarding.dataplane.switch import Switch, link_facts
from tests.forwarding.dataplane.transfer import transfer
from tests.forwarding.dataplane.whole_lsp import address

SMALL_MTU = 1280

pytestmark = pytest.mark.skipif(not is_guest(), reason="it could crash the kernel; test_kernel.py runs it in a guest")


class Row:
    """ingress - transit - egress, with an LSP to the east. Its last link is the narrowest."""

    def __init__(self, lab):
        self.ingress, self.transit, self.egress = nodes = [lab.host(name) for name in ("ingress", "transit", "egress")]
        self.first, self.last = lab.chain(*nodes)
        lab.add_routes()
        self.switches = pushing, popping = [Switch(lab, node, "bpf").open() for node in nodes[:2]]
        for version in (4, 6):
            pushing.prefix(address(self.egress, version), pushing.path(self.first, 100, version=version))
        popping.label(100, popping.path(self.last))
        popping.describe(self.last, mtu=SMALL_MTU)

    def set_path_mtu(self, version, mtu):
        gateway = self.first.b.address if version == 4 else self.first.b.address6
        self.ingress.ip(f"route replace {address(self.egress, version)} via {gateway} mtu {mtu}")


@pytest.fixture(scope="module")
def row(module_lab):
    row = Row(module_lab)
    yield row
    for switch in row.switches:
        switch.close()


def reassembled(node):
    names, values = (line.split() for line in node.run("grep", "^Ip:", "/proc/net/snmp").stdout.splitlines())
    return int(values[names.index("ReasmOKs")])


def send_from_pages(sender, receiver, destination):
    """Assert that a datagram arrives whose fragments the kernel takes from a file, without copying them."""
    data, family = random.Random(1).randbytes(4000), FAMILIES[6 if ":" in destination else 4]
    with (
        sender.socket(family, socket.SOCK_DGRAM) as out,
        receiver.socket(family, socket.SOCK_DGRAM) as into,
        open(os.memfd_create("datagram"), "wb", buffering=0) as file,
    ):
        into.bind((destination, 0))
        into.settimeout(30)
        out.connect(into.getsockname())
        file.write(data)
        os.sendfile(out.fileno(), file.fileno(), 0, len(data))
        assert into.recv(1 << 16) == data


def test_tcp_in_a_tunnel_is_fragmented_in_transit(row):
    """With larger packets the first fragment's buffer has room for the second, and Linux checks nothing."""
    row.set_path_mtu(4, 1500)
    for number, (near, far) in enumerate([(row.ingress, row.egress), (row.egress, row.ingress)], 1):
        tunnel = f"type vxlan id 1 dstport 4789 local {near.loopback} remote {far.loopback}"
        near.ip_batch([f"link add tunnel up mtu {SMALL_MTU} {tunnel}", f"address add 192.0.2.{number}/24 dev tunnel"])
    before = reassembled(row.egress)
    transfer(row.ingress, "192.0.2.1", row.egress, "192.0.2.2", 1)
    assert reassembled(row.egress) > before + 500


@both_versions
def test_fragments_are_labelled(row, version):
    row.set_path_mtu(version, SMALL_MTU)
    send_from_pages(row.ingress, row.egress, address(row.egress, version))


def test_fragments_cross_a_pseudowire(row, module_lab):
    hosts = []
    for number, switch in enumerate(row.switches, 1):
        hosts.append(host := module_lab.host(f"customer{number}"))
        circuit = module_lab.link(switch.node, host, prefix_length=None)
        host.ip_batch(
            [f"link set {circuit.b.interface} mtu 1400", f"address add 192.0.2.{number}/24 dev {circuit.b.interface}"]
        )
        lsp, (ifindex, mac) = f"203.0.113.{number}/32", link_facts(row.first[switch.node])
        switch.prefix(lsp, switch.path(row.first))
        entry = Entry(in_labels=(500,), out_label=500, lsp=fec.parse(lsp), mtu=1400, control_word=True, up=True)
        circuits, port = switch.plane.circuits, switch.ifindex(circuit)
        with switch.node.entered():
            circuits.load()
            circuits.set_core({ifindex: Interface(name=row.first[switch.node].interface, up=True, mac=mac)})
            assert circuits.attach(port) == circuits.install(port, entry) == ""
    send_from_pages(*hosts, "192.0.2.2")
