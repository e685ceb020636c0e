"""The shared tests of repairs on the bpf data plane, and those of its veth pair and nexthop objects."""

import socket

import pytest

from forwarding.dataplane import OWN_LINKS
from lab import wait_until_equal
from tests.forwarding.dataplane.repairs import Repairs
from tests.forwarding.dataplane.switch import Switch

pytestmark = pytest.mark.needs("root", "ethtool")


def offloads(node):
    return [node.run("ethtool", "-k", name).stdout for name in OWN_LINKS]


class TestRepairs(Repairs):
    plane = "bpf"

    @pytest.mark.parametrize(
        "command",
        [
            "ip nexthop flush protocol 201",
            "ip nexthop replace id $(ip nexthop | awk '/dev east/ {{print $2}}') via {south.address} dev south",
        ],
    )
    def test_nexthop_objects_come_back(self, edge, command):
        self.assert_undone(edge, command)

    @pytest.mark.parametrize(
        "command",
        [
            "ethtool -K lsrd-gso0 gro on",
            "ethtool -K lsrd-gso1 gro on tx on tso on",
            "ip link set lsrd-gso1 mtu 1280",
            "ip link set lsrd-gso1 down",
            "ip link delete lsrd-gso0",
            "tc qdisc delete dev lsrd-gso0 clsact",
        ],
    )
    def test_the_veth_pair_is_set_up_again(self, edge, command):
        before = offloads(edge.node)
        self.assert_undone(edge, command)
        assert offloads(edge.node) == before
        edge.node.ip("route flush cache")
        with edge.node.socket(socket.AF_INET, socket.SOCK_DGRAM) as out:

            def path_mtu():
                out.connect(("198.51.100.1", 9))
                return out.getsockopt(socket.IPPROTO_IP, 14)

            assert path_mtu() == 1500
            out.send(bytes(1472))  # the process must hear of it
            wait_until_equal(path_mtu, 1496)


@pytest.fixture
def switch(lab):
    router = lab.host("router")
    lab.link(router, lab.host("other"))
    switch = Switch(lab, router, "bpf").open()
    yield switch
    switch.close()


def test_offloads_are_a_problem_and_are_turned_off_at_adoption(switch):
    before = offloads(switch.node)
    switch.node.run("ethtool", "-K", OWN_LINKS[0], "gro", "on")
    assert switch.problems() == ["GRO was turned on for lsrd-gso0, so labelled packets are lost"]
    switch.close(keep_forwarding=True)
    assert (switch.open().problems(), offloads(switch.node)) == ([], before)


def test_the_veth_pair_has_addresses_that_udev_leaves_alone(switch):
    kinds = [switch.node.run("cat", f"/sys/class/net/{name}/addr_assign_type").stdout for name in OWN_LINKS]
    assert kinds == ["3\n"] * 2  # NET_ADDR_SET
