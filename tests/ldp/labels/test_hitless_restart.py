"""Graceful restart under traffic. The middle router does not forward IP, so only an intact LSP carries the pings."""

import re
import signal
import subprocess
from contextlib import contextmanager
from types import SimpleNamespace

import pytest

from forwarding.api import CHECKPOINT_FILE
from tests.support import FEC_EVENT, LDP, ldp_config, root_config, wait_for, wait_until_equal
from tests.support.ldp import peer_path

pytestmark = pytest.mark.needs("root", "ping")

RESTART = f"{LDP}/global/graceful-restart"
RESTARTS, HELPS = {"enabled": True, "forwarding-holdtime": 90}, {"ietf-mpls-ldp-extended:helper-enabled": True}


@pytest.fixture(scope="module")
def chain(module_lab):
    routers = [module_lab.router(name, dataplane="auto") for name in ("r1", "r2", "r3")]
    module_lab.chain(*routers)
    module_lab.add_routes()
    for router in routers:
        config = ldp_config(router)
        config["global"]["graceful-restart"] = HELPS if router is routers[-1] else RESTARTS
        config["global"]["capability"] = {"ietf-mpls-ldp-extended:end-of-lib": {"enabled": True}}
        router.config = root_config(config)
    r1, r2, r3 = routers
    r2.sysctl("net.ipv4.ip_forward", 0)
    module_lab.start()
    wait_for(lambda: r1.ping(r3.loopback), "the LSPs")
    return SimpleNamespace(r1=r1, r2=r2, r3=r3)


@contextmanager
def no_packet_lost(source, target):
    command = ("ping", "-nO", "-i", "0.01", "-c", 20_000, "-I", source.loopback, target.loopback)
    with (source.directory / "ping.txt").open("w+") as output:
        ping = source.spawn(*command, stdout=output, stderr=subprocess.STDOUT)

        def answered():
            text = (source.directory / "ping.txt").read_text()
            return sorted(map(int, re.findall(r"bytes from .* icmp_seq=(\d+) ", text)))

        try:
            wait_for(answered, "the first answer")
            yield
            so_far = len(answered())
            wait_for(lambda: len(answered()) > so_far + 50, "more answers")
        finally:
            ping.send_signal(signal.SIGINT)
            ping.wait()
        assert answered() == list(range(1, len(answered()) + 1))


def session(router, peer):
    """What tells one session from the next, once its labels have all come."""
    state = router.gnmi.get(peer_path(peer)) or {}
    labels = state.get("lsrd-ldp:labels", {})
    return state.get("tcp-connection") if labels.get("end-of-lib-received") and not labels["stale"] else None


def restart_all(router):
    router.restart()


def kill_all(router):
    router.stop(signal.SIGKILL)
    router.start()


def kill_labels(router):
    router.crash("ldp-labels")


def kill_wire(router):
    router.crash("ldp-wire")


def stop_wire(router):
    """What ldp-labels may live to see when all of lsrd stops."""
    router.kill("ldp-wire", signal.SIGTERM)


@pytest.mark.parametrize("fault", [kill_labels, kill_wire, stop_wire, restart_all, kill_all])
def test_no_packet_is_lost_and_no_label_changes(chain, fault):
    r1, r2, r3 = chain.r1, chain.r2, chain.r3
    pairs = [(r1, r2), (r3, r2), (r2, r1), (r2, r3)]
    # A route that comes and goes leaves a gap in the labels, which starting afresh would close.
    r2.route("192.0.2.1/32", "10.0.2.2"), r2.route(f"192.0.2.{10 + len(fault.__name__)}/32", "10.0.2.2")
    wait_for(lambda: "192.0.2.1/32" in r1.labels(r2.loopback, "received"), "the passing route")
    r2.ip("route del 192.0.2.1/32")
    for router, peer in pairs:
        wait_for(lambda: "192.0.2.1/32" not in router.labels(peer.loopback, "received"), "its withdrawal")  # noqa: B023
    sessions = [wait_for(lambda: session(*pair), "a session") for pair in pairs]  # noqa: B023
    labels = [router.labels(peer.loopback, "received") for router, peer in pairs]
    with no_packet_lost(r1, r3), r1.gnmi.subscribe(FEC_EVENT) as events:
        fault(r2)
        for pair, old in zip(pairs, sessions, strict=True):
            wait_for(lambda: session(*pair) not in (None, old), "a new session")  # noqa: B023
    assert events.events == []
    assert [router.labels(peer.loopback, "received") for router, peer in pairs] == labels


def test_without_graceful_restart_a_stop_ends_the_lsps(chain):
    r1, r2, r3 = chain.r1, chain.r2, chain.r3
    assert (r2.state_dir / CHECKPOINT_FILE).exists()
    r2.gnmi.update(f"{RESTART}/enabled", False)
    wait_for(lambda: not (r2.state_dir / CHECKPOINT_FILE).exists() and r1.ping(r3.loopback), "the LSPs")
    r2.stop()
    wait_until_equal(lambda: r1.labels(r2.loopback, "received"), {})
