"""Replay across restarts of real processes."""

import json
import signal
import time

from agent.gnmi.stubs import gnmi_ext_pb2
from tests.support import ADJACENCY_EVENT, FEC_EVENT, MPLS, PEER_EVENT, SYSTEM, refused, wait_for, wait_until_equal

OAM = f"{MPLS}/ietf-mpls-lsp-ping:mpls-oam"
MONITOR = f"{OAM}/lsrd-oam:monitors/monitor[name=nowhere]"
MONITOR_EVENT = "/lsrd-oam:lsp-monitor-event"


def test_events_are_replayed_and_alternate_whatever_restarts(lab):
    start = time.time_ns()
    r1, r2 = lab.router("r1"), lab.router("r2")
    lab.link(r1, r2)
    lab.add_routes()
    lab.start()
    for router in (r1, r2):
        router.enable_ldp()
    r1.gnmi.update(MONITOR, {"ldp-ip-prefix": "192.0.2.1/32", "interval": 50, "timeout": 10})

    def history(*paths):
        extension = gnmi_ext_pb2.Extension(history={"range": {"start": start, "end": 2 * start}})
        return r1.gnmi.subscribe(*paths, extensions=[extension])

    def replay(flaps):
        """Wait until the session is up after so many flaps, and return the events."""
        r1.wait_sessions(r2)
        wait_until_equal(lambda: r1.gnmi.get(f"{MONITOR}/status"), "down")
        story = ["up", *["down", "up"] * flaps]
        expected = {ADJACENCY_EVENT: story, PEER_EVENT: story, MONITOR_EVENT: ["down"]}
        with history(*expected) as replayed:
            wait_until_equal(
                lambda: {p: [body["event-type"] for body in replayed.bodies(p)] for p in expected}, expected
            )
        return sorted(replayed.events, key=lambda event: event.timestamp)

    first = replay(0)
    r1.crash("agent")
    assert replay(0) == first
    assert r1.gnmi.get(f"{SYSTEM}/events/notification[name={PEER_EVENT[1:]}]/logged") == "0"
    with refused("RESOURCE_EXHAUSTED", "restarted"):
        history(FEC_EVENT)

    r1.kill("agent", signal.SIGSTOP)  # so that it cannot hear of the other's end
    r1.crash("ldp-wire")
    r1.crash("agent")
    second = replay(1)
    r1.restart()
    third = replay(2)
    assert (third[: len(first)], third[: len(second)]) == (first, second)
    monitor = r1.cli("monitor", "--since", "1h", "--json", "--count", len(third))  # FEC events do not limit the others
    assert {json.loads(line)["timestamp"] for line in monitor.stdout.splitlines()} >= {e.timestamp for e in second}

    r1.stop()
    for file in (r1.state_dir / "events").iterdir():
        file.write_bytes(b"\xff" * 100 + b"\n")
    r1.start()
    r1.wait_sessions(r2)
    wait_for(lambda: "is damaged" in r1.log(), "the warning")
    with refused("RESOURCE_EXHAUSTED", "start from there"):
        history(PEER_EVENT)
