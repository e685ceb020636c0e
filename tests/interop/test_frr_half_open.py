"""Sessions that one end drops unheard, under GTSM. `r` is active towards `low` and passive towards `high`.

The outages take real time, since it is the kernel's own back-off that is tested.
"""

import platform
import re
import socket
import time

import pytest

from lab import peer as wire
from tests.support import wait_for, wait_until_equal
from tests.support.ldp import between_frr, diagnosis

pytestmark = [pytest.mark.interop, pytest.mark.needs("root", "frr"), pytest.mark.timeout(300)]

RECOVERY_SECONDS = 25
CLEAR = "/ietf-mpls-ldp:mpls-ldp-clear-peer"
_RULES = "tcp dport 646 drop; tcp sport 646 drop;"


def between_lsrds(lab):
    nodes = low, router, high = [lab.router(name) for name in ("low", "r", "high")]
    lab.chain(*nodes)
    lab.add_routes()
    lab.start()
    for node in nodes:
        node.enable_ldp()
    router.wait_sessions(low, high)
    return router, (low, high)


def between_frrs(lab):
    net = between_frr(lab, lambda frr, _: frr.ldp_config())
    net.router.enable_ldp()
    net.router.wait_sessions(*net.both)
    return net.router, net.both


def drop_packets(node, _peers=()):
    chains = (f"chain {hook} {{ type filter hook {hook} priority 0; {_RULES} }};" for hook in ("input", "output"))
    node.run("nft", "-f", "-", input=f"table ip outage {{ {' '.join(chains)} }}")


def delete_routes(node, peers):
    node.ip_batch(f"route del {peer.loopback}" for peer in peers)


def end_outage(lab, *nodes):
    lab.restore_routes()
    for node in nodes:
        node.run("nft", "flush", "ruleset")


def wait_replaced(router, peers):
    def states():
        return [(diagnosis(router, peer, "flaps"), router.sessions().get(peer.loopback)) for peer in peers]

    started = time.monotonic()
    wait_until_equal(states, [(1, "operational")] * len(peers), timeout=RECOVERY_SECONDS)
    print(f"recovered in {time.monotonic() - started:.1f} s")


def test_frr_forgets_the_session(lab):
    router, peers = between_frrs(lab)
    assert [diagnosis(router, frr, "minimum-ttl") for frr in peers] == [255, 255]
    for frr in peers:
        drop_packets(frr)
        frr.vtysh("clear mpls ldp neighbor")
        wait_for(lambda frr=frr: "OPERATIONAL" not in frr.neighbors().values())
        frr.run("ss", "-Kt", "( sport = :646 or dport = :646 )")  # As after a reboot, nothing repeats the FIN.
    end_outage(lab, *peers)
    wait_replaced(router, peers)


@pytest.mark.parametrize("build", [between_lsrds, between_frrs])
@pytest.mark.parametrize("outage", [delete_routes, drop_packets])
def test_lsrd_drops_the_session_during_an_outage(lab, build, outage):
    kernel = tuple(map(int, re.findall(r"\d+", platform.release())[:2]))
    if (build, outage) == (between_frrs, drop_packets) and kernel < (6, 15):
        pytest.skip("this kernel cannot shorten TCP's back-off")
    router, peers = build(lab)
    outage(router, peers)
    router.gnmi.invoke(CLEAR)
    if (build, outage) == (between_lsrds, drop_packets):  # So that the peers must find out by themselves.
        router.run("ss", "-Kt", "( sport = :646 or dport = :646 )")
    time.sleep(75)
    end_outage(lab, router)
    wait_replaced(router, peers)


@pytest.mark.parametrize("build", [between_lsrds, between_frrs])
def test_neither_an_outage_nor_a_stranger_ends_a_live_session(lab, build):
    router, peers = build(lab)
    high = peers[1]
    delete_routes(router, peers)
    time.sleep(75)
    end_outage(lab)
    time.sleep(RECOVERY_SECONDS)
    with high.socket() as stranger:
        stranger.setsockopt(socket.IPPROTO_IP, socket.IP_TTL, 255)
        stranger.bind((high.loopback, 0))
        stranger.settimeout(15)
        stranger.connect((router.loopback, 646))
        stranger.sendall(wire.pdu(high.loopback, wire.initialization(router.loopback)))
        assert stranger.recv(1) == b""
    assert [diagnosis(router, peer, "flaps") for peer in peers] == [0, 0]
    router.wait_sessions(*peers)
