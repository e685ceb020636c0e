"""The labels of pseudowires on whole routers, as they move, are taken over and expire."""

import contextlib
import os
import signal
import struct
import time

import pytest

from tests.forwarding.dataplane.tamper import bpf_maps
from tests.forwarding.lfib.pseudowires.network import counted, streams, wait_up
from tests.support import (
    LFIB,
    STATIC_LSPS,
    wait_for,
)
from tests.support.mpls import BLOCKS, lfib_entry, static_lsp
from tests.support.pseudowires import (
    pseudowire,
    pseudowire_path,
    reaches,
    state,
    wait_state,
)


def own_labels(router):
    return [entry["in-label"] for entry in router.gnmi.get(LFIB)["entry"] if entry.get("in-label", 0) > 15]


def test_no_frame_is_lost_while_all_labels_move(net):
    routers, (there, back) = (net.r1, net.r2, net.r3), streams(net)
    with there, back:
        for first in (3000, 200_000):
            for router in routers:
                router.gnmi.replace(
                    f"{BLOCKS}/mpls-label-block[index=ldp]", {"start-label": first, "end-label": first + 999}
                )
            for router in routers:
                wait_for(lambda: all(0 <= label - first < 1000 for label in own_labels(router)))  # noqa: B023
            wait_up(net)
            there.wait_for_more()
    assert (there.lost, back.lost) == ([], [])
    for router in routers:
        router.gnmi.delete(BLOCKS)


@pytest.mark.parametrize("hanging", [None, "ldp-labels", "forwarding"])
def test_a_static_pseudowire_and_lsp_wait_for_labels_that_a_peer_still_uses(net, hanging):
    """A peer whose forwarding manager hangs does not release a label that its data plane has."""
    r1, r2, r3, other = net.r1, net.r2, net.r3, pseudowire_path("other")
    of_pseudowire, of_lsp = state(r3)["local-label"], lfib_entry(r2, "ldp", f"{r3.loopback}/32")["in-label"]
    r3.ip_batch(["link add spare up type veth peer name spare-far", "link set spare-far up"])
    static = pseudowire("spare", r1.loopback, 7, "other", transmit_label=99, receive_label=of_pseudowire)
    there, _ = streams(net)
    with contextlib.nullcontext() if hanging else there:
        if hanging:
            r1.kill(hanging, signal.SIGSTOP)
        r3.gnmi.replace(other, static)
        r2.gnmi.update(STATIC_LSPS, {"static-lsp": [static_lsp("takes", None, of_lsp)]})
        if hanging:
            assert not reaches(net.h1, net.h2.address, "-w1")
            waiting = wait_state(r3, "other", reason="no-local-label", local_label=None)
            assert f"label {of_pseudowire} is LDP's until every peer has released it" in waiting["detail"]
            assert f"label {of_lsp} is LDP's" in lfib_entry(r2, "static", "takes")["reason"]
            r1.kill(hanging, signal.SIGCONT)
        wait_state(r3, "other", oper_status="up", local_label=of_pseudowire)
        wait_for(lambda: lfib_entry(r2, "static", "takes")["installed"])
        wait_up(net)
    assert (there.lost, state(r3, "other")["statistics"]["received-frames"]) == ([], "0")
    r3.gnmi.delete(other), r3.ip("link del spare"), r2.gnmi.delete(STATIC_LSPS)


def test_a_data_plane_that_was_left_stops_using_its_labels_at_the_end_of_the_hold_time(net):
    """The clock cannot be moved, so the deadline is."""
    net.r1.stop()
    with bpf_maps(net.r1) as maps:
        (deadline,) = struct.unpack("=Q", maps["deadline"].get(bytes(4)))
        assert 100 < deadline / 1e9 - time.monotonic() <= 180
        assert reaches(net.h1, net.h2.address)
        maps["deadline"].set(bytes(4), struct.pack("=Q", 1))
    received = counted(net.r3, "received-frames")
    assert not reaches(net.h1, net.h2.address, "-w1")
    assert counted(net.r3, "received-frames") == received
    net.r1.start()
    wait_up(net)


def test_a_forwarding_process_that_waits_for_the_agent_does_not_prolong_the_labels_it_found(net):
    def deadline():
        with bpf_maps(net.r1) as maps:
            return maps["deadline"].get(bytes(4))

    agent, old = net.r1.kill("agent", signal.SIGSTOP), net.r1.kill("forwarding")
    wait_for(lambda: net.r1.pid("forwarding") != old)
    found = deadline()
    time.sleep(7)  # LDP renews it every 5 s
    waiting = deadline()
    os.kill(agent, signal.SIGCONT)
    assert waiting == found
    wait_for(lambda: deadline() != found)
    wait_up(net)
