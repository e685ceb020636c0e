"""The router's own tunnels over an LSP that leaves no room for its label. test_kernel.py runs this under QEMU."""

import contextlib
import random
import socket

import pytest

from lab import Lab
from tests.forwarding.dataplane.transfer import transfer
from tests.forwarding.dataplane.whole_lsp import Line, address

_IP_MTU_DISCOVER, _DONT = 10, 0
OVERLAY = "vxlan id 1 dstport 4789", 6, 70


@pytest.fixture(scope="module")
def line():
    with Lab() as lab:
        line = Line(lab, "bpf")
        line.provision()
        yield line
        for switch in line.switches:
            switch.close()


@contextlib.contextmanager
def tunnel(line, kind, version, overhead):
    """From the first router to the last, and the largest datagram that fits."""
    ends = line.nodes[1:5:3]
    for number, (near, far) in enumerate((ends, ends[::-1]), 1):
        outer = f"local {address(near, version)} remote {address(far, version)}"
        near.ip(f"-{version} route flush cache")
        near.ip(f"link add over up mtu {1500 - overhead} type {kind} {outer}")
        near.ip(f"address add 192.0.2.{number}/24 dev over")
    try:
        yield *ends, 1500 - overhead - 28
    finally:
        for each in ends:
            each.ip("link delete over")


def send_without_df(near, far, sizes):
    with near.socket(kind=socket.SOCK_DGRAM) as out, far.socket(kind=socket.SOCK_DGRAM) as into:
        into.bind(("192.0.2.2", 0))
        into.settimeout(3)
        out.setsockopt(socket.IPPROTO_IP, _IP_MTU_DISCOVER, _DONT)
        for size in sizes:
            out.sendto(data := random.Random(size).randbytes(size), into.getsockname())
            assert into.recv(9000) == data


def test_vxlan_over_ipv6_is_fragmented(line):
    with tunnel(line, *OVERLAY) as (near, far, largest):
        transfer(near, "192.0.2.1", far, "192.0.2.2", 1)
        send_without_df(near, far, [largest, 4000])


@pytest.mark.xfail(strict=True, raises=TimeoutError, reason="Linux drops it once it knows the path MTU")
def test_vxlan_over_ipv6_is_fragmented_after_tcp_between_its_ends(line):
    with tunnel(line, *OVERLAY) as (near, far, largest):
        transfer(near, near.loopback6, far, far.loopback6, 1)
        send_without_df(near, far, [largest])


def test_tcp_finds_the_mtu_of_a_tunnel_with_df_whose_far_end_joins_no_fragments(line):
    with tunnel(line, "gre ttl 64", 4, 24) as (near, far, _):
        for limit in ("low", "high"):
            far.sysctl(f"net.ipv4.ipfrag_{limit}_thresh", 0)
        transfer(near, "192.0.2.1", far, "192.0.2.2", 1)
