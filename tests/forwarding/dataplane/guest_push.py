"""TCP whose labels the kernel pushes for bpf, which takes the module act_mpls. test_kernel.py runs this under QEMU."""

import contextlib
import socket

import pytest

from forwarding.dataplane import OWN_LINKS, Kind
from ipc import fec
from lab import Lab
from tests.forwarding.dataplane.bench import both_versions
from tests.forwarding.dataplane.frames import MPLS, packed
from tests.forwarding.dataplane.switch import Switch
from tests.forwarding.dataplane.transfer import transfer
from tests.forwarding.dataplane.whole_lsp import address

LONGEST_FRAME = 1514
_SO_RCVBUFFORCE, _ETH_P_ALL = 33, 3


def tap(node, protocol):
    made = node.socket(socket.AF_PACKET, socket.SOCK_RAW | socket.SOCK_NONBLOCK, socket.htons(protocol))
    made.setsockopt(socket.SOL_SOCKET, _SO_RCVBUFFORCE, 1 << 26)
    return made


def frames(made):
    """The size and the start of each frame that has come by a link other than lo."""
    start = bytearray(64)
    with contextlib.suppress(BlockingIOError):
        while True:
            size, (link, *_) = made.recvfrom_into(start, 0, socket.MSG_TRUNC)
            if link != "lo":
                yield size, bytes(start)


class Row:
    """host - ingress - second - third - far. Linux's own MPLS switches at `third`, whose next link cannot segment."""

    def __init__(self, lab):
        self.nodes = [lab.host(name) for name in ("host", "ingress", "second", "third", "far")]
        self.host, self.ingress, self.second, self.third, self.far = self.nodes
        self.links = lab.chain(*self.nodes)
        lab.add_routes([4, 6])
        self.first_switch, self.second_switch = (Switch(lab, node, "bpf").open() for node in self.nodes[1:3])
        self.second_switch.label(100, self.second_switch.path(self.links[2], 101))
        for node, link in ((self.third, "to-second"), (self.far, "to-third"), (self.far, "lo")):
            node.sysctl("net.mpls.platform_labels", 1000)
            node.sysctl(f"net.mpls.conf.{link}.input", 1)
        self.third.ip(f"-M route add 101 as 102 via inet {self.links[3].b.address}")
        self.far.ip("-M route add 102 dev lo")
        self.third.run("ethtool", "-K", "to-far", "tso", "off")
        self.host.ip("link set to-ingress mtu 1400")

    def carry(self, sender, source, version, depth=1, megabytes=1):
        """Send data that `third` does not drop, and return the size of the largest frame at `third`."""
        switch, destination = self.first_switch, address(self.far, version)
        switch.prefix(destination, switch.path(self.links[1], 100, *[102] * (depth - 1), version=version))
        with tap(self.third, MPLS) as at_third:
            dropped = self.third.ip_json("-s link show to-far")[0]["stats64"]["tx"]["dropped"]
            transfer(sender, source, self.far, destination, megabytes)
            assert self.third.ip_json("-s link show to-far")[0]["stats64"]["tx"]["dropped"] == dropped
            sizes = [size for size, _ in frames(at_third)]
        assert sum(sizes) > 1 << 20
        return max(sizes)


@pytest.fixture(scope="module")
def row():
    with Lab() as lab:
        row = Row(lab)
        yield row
        row.first_switch.close()
        row.second_switch.close()


@both_versions
@pytest.mark.parametrize("depth", [1, 2, 3, 4])
def test_gso_packets_stay_whole_under_up_to_three_labels_and_linux_can_segment_them(row, version, depth):
    largest = row.carry(row.host, address(row.host, version), version, depth)
    assert (largest > LONGEST_FRAME) == (depth <= 3)


def test_big_tcp_over_ipv6_leaves_as_whole_segments(row):
    """Linux would corrupt them when `third` removes the jumbo option under the labels."""
    senders = ((row.host, "to-ingress"), (row.ingress, "to-second"), (row.second, "to-third"))
    for node, link in senders:
        node.ip(f"link set {link} gso_max_size 185000")
    with tap(row.far, _ETH_P_ALL) as at_far:
        row.carry(row.host, row.host.loopback6, 6, megabytes=8)
        starts = {(frame[12:14], frame[42:58]) for size, frame in frames(at_far) if size > 1000}
    for node, link in senders:
        node.ip(f"link set {link} gso_max_size 65536")
    assert starts == {(MPLS.to_bytes(2), packed(row.far.loopback6))}


def test_each_segment_is_counted_at_the_ingress_and_in_transit(row):
    def packets():
        imposed = row.first_switch.counters(Kind.PREFIX)[fec.parse(row.far.loopback)]
        return imposed.packets, row.second_switch.counters(Kind.LABEL)[100].packets

    row.carry(row.ingress, row.ingress.loopback, 4)
    before = packets()
    assert row.carry(row.ingress, row.ingress.loopback, 4) > LONGEST_FRAME
    assert all(new - old > (1 << 20) // 1500 for old, new in zip(before, packets(), strict=True))


def test_gso_packets_that_a_tunnel_on_this_machine_has_carried_are_segmented_first(row):
    for end, other, number in ((row.links[0].a, row.links[0].b, 1), (row.links[0].b, row.links[0].a, 2)):
        made = f"link add tunnel up mtu 1300 type vxlan id 1 remote {other.address} dstport 4789"
        end.node.ip_batch([made, f"address add 192.0.2.{number}/24 dev tunnel"])
    row.host.ip(f"route add {row.far.loopback} via 192.0.2.2 table 7")
    row.host.ip("rule add from 192.0.2.1 to 10.255.0.0/16 table 7")
    for link in row.links[1:]:
        link.b.node.ip(f"route add 192.0.2.0/24 via {link.a.address}")
    assert row.carry(row.host, "192.0.2.1", 4) <= LONGEST_FRAME


@pytest.mark.parametrize("damage", ["filter delete dev {} egress priority 647", "qdisc delete dev {} clsact"])
def test_the_action_is_put_back(row, damage):
    row.ingress.run("tc", *damage.format(OWN_LINKS[1]).split())
    assert "were removed" in row.first_switch.problems()[0]
    row.first_switch.repair()
    assert row.carry(row.host, row.host.loopback, 4) > LONGEST_FRAME
