"""The router's own tunnels over an LSP that leaves no room for its label. test_kernel.py runs this under QEMU."""

import random
import socket

import pytest

from lab import Lab
from tests.forwarding.dataplane.transfer import transfer
from tests.forwarding.dataplane.whole_lsp import Line, address

_IP_MTU_DISCOVER, _DONT = 10, 0
TUNNELS = {
    "vxlan id 1 dstport 4789": (6, 70),
    "vxlan id 1 dstport 8472 df set": (4, 50),
    "gre ttl 64": (4, 24),
    "ipip ttl 64": (4, 20),
    "ip6gre": (6, 52),
    "ip6tnl mode any": (6, 48),
}


@pytest.fixture(scope="module")
def line():
    with Lab() as lab:
        line = Line(lab, "bpf")
        line.provision()
        for switch in line.switches:  # so that no process helps
            switch.close(keep_forwarding=True)
        yield line


@pytest.mark.parametrize("kind", TUNNELS)
def test_full_size_packets_cross(line, kind):
    (version, overhead), ends = TUNNELS[kind], line.nodes[1:5:3]
    for number, (near, far) in enumerate((ends, ends[::-1]), 1):
        outer = f"local {address(near, version)} remote {address(far, version)}"
        near.ip(f"link add over up mtu {1500 - overhead} type {kind} {outer}")
        near.ip(f"address add 192.0.2.{number}/24 dev over")
    try:
        transfer(ends[0], "192.0.2.1", ends[1], "192.0.2.2", 1)
        with ends[0].socket(kind=socket.SOCK_DGRAM) as out, ends[1].socket(kind=socket.SOCK_DGRAM) as into:
            into.bind(("192.0.2.2", 0))
            into.settimeout(30)
            out.setsockopt(socket.IPPROTO_IP, _IP_MTU_DISCOVER, _DONT)
            for size in (1500 - overhead - 28, 4000):
                out.sendto(data := random.Random(size).randbytes(size), into.getsockname())
                assert into.recv(9000) == data
    finally:
        for each in ends:
            each.ip("link delete over")
