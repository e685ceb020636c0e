"""Datagrams that fit the link and not the LSP, on a router whose firewall may drop the errors that teach it MTUs."""

import os
import socket

import pytest

from lab import wait_for, wait_until_equal
from tests.emulated import is_guest
from tests.forwarding.dataplane.bench import FAMILIES, both_versions
from tests.forwarding.dataplane.switch import Switch
from tests.forwarding.dataplane.whole_lsp import address
from tests.support.requirements import unavailable

pytestmark = pytest.mark.needs("root", "nft")

FIREWALLS = {
    "none": "",
    "stateful": "ct state established,related accept; meta l4proto { icmp, ipv6-icmp } iif lo drop",
    "deaf": "iif lo drop",
}
_PATH_MTU = {4: (socket.IPPROTO_IP, 14), 6: (socket.IPPROTO_IPV6, 24)}


@pytest.fixture(params=FIREWALLS)
def firewall(request):
    return request.param


@pytest.fixture
def row(lab, firewall):
    """A host on a bridge of the ingress, and the egress."""
    host, ingress, egress = nodes = [lab.host(name) for name in ("host", "ingress", "egress")]
    edge, core = lab.chain(*nodes)
    ingress.ip_batch(["address flush dev to-host", "link add bridge up type bridge mcast_snooping 0"])
    ingress.ip_batch(["link set to-host master bridge", f"address add {edge.b.address6}/64 dev bridge"])
    for node, far, gateway in ((host, egress, edge.b), (ingress, host, edge.a), (egress, host, core.a)):
        node.ip(f"route add {far.loopback6} via {gateway.address6}")
    first, last = (Switch(lab, node, "bpf") for node in (ingress, egress))
    first.links = [core]
    last.open().label(100)
    first.open()
    for version in (4, 6):
        first.prefix(address(egress, version), first.path(core, 100, version=version), steer=True)
    chains = "chain forward { type filter hook forward priority 0; ct state established accept; };"
    chains += f"chain input {{ type filter hook input priority 0; {FIREWALLS[firewall]}; }};"
    ingress.run("nft", f"table inet guard {{ {chains} }}")
    yield nodes
    first.close()
    last.close()


def path_mtu(router, destination, version):
    with router.socket(FAMILIES[version], socket.SOCK_DGRAM) as asker:
        asker.connect((destination, 9))
        return asker.getsockopt(*_PATH_MTU[version])


def test_a_bridged_hosts_full_size_ipv6_arrives_once_the_host_has_fragmented_it(row, firewall):
    host, ingress, egress = row
    if is_guest():
        ingress.run("/run/modprobe", "br_netfilter")
    if not os.path.exists("/proc/sys/net/bridge"):
        unavailable("this kernel has not loaded br_netfilter")
    with host.socket(socket.AF_INET6, socket.SOCK_DGRAM) as out, egress.socket(out.family, out.type) as into:
        out.bind((host.loopback6, 0))
        into.bind((egress.loopback6, 0))
        into.settimeout(10)
        wait_for(lambda: host.ping(egress.loopback6, "-I", host.loopback6))
        out.sendto(bytes(1452), into.getsockname())
        wait_until_equal(lambda: path_mtu(host, egress.loopback6, 6), 1496)
        for number in range(1, 4):
            out.sendto(data := bytes([number]) * 1452, into.getsockname())
            assert data in iter(lambda: into.recv(2000), None)
    assert path_mtu(ingress, egress.loopback6, 6) == (1500 if firewall == "deaf" else 1496)


@both_versions
def test_the_routers_own_datagrams_arrive_and_their_socket_gets_no_error(row, firewall, version):
    _, ingress, egress = row
    with ingress.socket(FAMILIES[version], socket.SOCK_DGRAM) as out, egress.socket(out.family, out.type) as into:
        into.bind((destination := address(egress, version), 0))
        into.settimeout(10)
        out.connect(into.getsockname())
        for number in range(3):
            out.send(data := bytes([number]) * (1472 if version == 4 else 1452))
            assert into.recv(2000) == data
        assert out.getsockopt(socket.SOL_SOCKET, socket.SO_ERROR) == 0
    assert path_mtu(ingress, destination, version) == (1500 if firewall == "deaf" else 1496)
