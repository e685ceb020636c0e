"""Bulk changes of our routes, with programs that listen to them."""

import contextlib
import signal
import subprocess
import threading

import pytest

from forwarding.dataplane import Kind, Path, routes
from forwarding.dataplane.route_table import RouteTable
from forwarding.netlink import constants as c
from forwarding.netlink import listeners
from forwarding.netlink.socket import Netlink
from ipc import fec
from lab import wait_for
from tests.forwarding.dataplane.frames import packed
from tests.forwarding.dataplane.switch import link_facts


class Clock:
    now = 0.0

    def monotonic(self):
        return self.now

    def sleep(self, seconds):
        self.now += seconds


@pytest.fixture
def router(lab):
    """A node, its route table, and a function that writes so many routes there."""
    node = lab.host("router")
    link = lab.link(node, lab.host("other"))
    path = Path(link_facts(link.a)[0], packed(link.b.address))

    def write(count):
        fecs = [fec.make((0x0B00_0000 + number).to_bytes(4), 32) for number in range(count)]
        assert table.replace(fecs, (routes.encode(Kind.PREFIX, key, [path]) for key in fecs)) == {}
        table.remove(fecs)

    with node.entered():
        table = RouteTable()
    with contextlib.closing(table):
        yield node, write


def test_a_listener_that_has_stopped_reading_is_waited_for_once_and_our_own_never(router, monkeypatch):
    node, write = router
    monkeypatch.setattr(listeners, "time", clock := Clock())
    with node.entered():
        events = Netlink([c.RTNLGRP_IPV4_ROUTE], 8 << 20)
    with events:
        write(4000)
        assert clock.now == 0
        holder = subprocess.Popen(["cat"], stdin=subprocess.PIPE, pass_fds=[events.socket.fileno()])
    with holder:
        write(400)
        waited = clock.now
        write(2000)
    assert 1 <= waited == clock.now < 1.2


@pytest.mark.interop
@pytest.mark.needs("frr")
def test_zebra_loses_no_event_among_100_000_routes_though_it_is_busy_for_a_moment(lab, router):
    node, write = router
    frr = lab.frr(node, daemons=())
    lab.start()
    zebra = frr.processes["zebra"]
    zebra.send_signal(signal.SIGSTOP)
    threading.Timer(1.2, zebra.send_signal, [signal.SIGCONT]).start()
    write(100_000)
    node.ip("route add blackhole 203.0.113.0/24")
    wait_for(lambda: zebra.poll() is not None or "203.0.113.0/24" in frr.show("show ip route", "zebra"), timeout=120)
    _, *sockets = map(str.split, node.run("cat", "/proc/net/netlink").stdout.splitlines())
    assert (zebra.poll(), {drops for *_, drops, _ in sockets}) == (None, {"0"})
