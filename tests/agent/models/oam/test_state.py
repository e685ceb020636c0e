"""What lsrd-oam shows of the latest runs, the monitors and the responder, and what a monitor's settings do."""

import socket
import time
from datetime import datetime

import pytest

from forwarding.dataplane import Kind
from lab import wait_for, wait_until_equal
from tests.agent.models.oam import test_operations as test_oam
from tests.agent.models.oam.test_operations import (
    COUNTERS,
    FAR,
    MONITOR,
    MULTIPATH,
    OAM,
    PING,
    TRACE,
    arguments,
    counter,
    transit_label,
)
from tests.forwarding.dataplane import tamper
from tests.support import STATIC_LSPS, refused
from tests.support.mpls import nhlfe, static_lsp

pytestmark = pytest.mark.needs("root")
routers, r1 = test_oam.routers, test_oam.r1

ENTROPY = {"mpls-entropy-label": 5000, "destination-address": "127.1.2.3"}


def result_of(router, operation, given=None):
    if given:
        router.gnmi.invoke(operation, given)
    return router.gnmi.get(f"{OAM}/lsrd-oam:results/result[operation={operation.partition(':')[2]}]")


def seconds(date_and_time):
    return datetime.fromisoformat(date_and_time).timestamp()


def test_a_ping_leaves_its_replies_and_their_sum(routers, r1):
    payload = {"global-flags": {"r-flag": True}, "reply-tos-tlv": True, "reply-tos-value": {"reply-tos-value": 46}}
    wait_for(lambda: routers[2].gnmi.get(COUNTERS), "the responder")
    replies, started = counter(routers[2], "replies"), time.time() - 0.01
    result = result_of(r1, PING, arguments(header=ENTROPY, payload=payload | {"probe-size": 200}, probe_count=2))
    assert (result["target"], result["user"], result["status"]) == (FAR, "anonymous", "complete")
    label = f"{transit_label(routers)}/7/5000"  # with the entropy label and its indicator
    assert result["first-hop"] == [
        {"index": 1, "address": "10.0.1.2", "mtu": 1500, "labels": label, "interface": "to-r2"}
    ]

    first, second = result["response-list"]
    assert first["response-header-parameters"] == {
        "resp-source-address": "10.255.0.3",
        "resp-destination-address": "10.255.0.1",
        "resp-traffic-class": 46,
    }
    echo = second["response-payload-parameters"]
    sent, received = seconds(echo.pop("timestamp-sent")), seconds(echo.pop("timestamp-received"))
    assert started <= seconds(result["start-time"]) <= sent <= received <= time.time()
    assert echo == {
        "reply-mode": "reply-udp",
        "return-code": "egress-reply",
        "return-sub-code": 1,
        "seq-number": 2,
        "target-fec-type": "ietf-mpls-lsp-ping:ldp-ip-prefix",
    }
    probe = {"ttl": 255, "size": 200, "interface": "to-r2", "destination-address": "127.1.2.3", "entropy-label": 5000}
    assert first["probe"] == probe
    assert first["reverse-path"] == {"prefix": "10.255.0.1/32", "valid": True}
    least, most = sorted([first["round-trip-time"], second["round-trip-time"]])
    assert result["summary"] == {
        "egress-reached": True,
        "probes": "2",
        "replies": "2",
        "egress-replies": "2",
        "round-trip-time": {"minimum": least, "average": pytest.approx((least + most) / 2, abs=1), "maximum": most},
    }
    wait_until_equal(lambda: counter(routers[2], "replies"), replies + 2)


def test_a_discovery_leaves_its_paths(r1):
    result = result_of(r1, MULTIPATH, arguments())
    transit, egress = result["response-list"]
    (downstream,) = transit["downstream"]
    assert downstream.pop("flows").startswith("127.")
    assert downstream == {"index": 1, "address": "10.0.2.2", "mtu": 1500, "labels": "3"}
    assert (transit["probe"]["branch"], egress["probe"]["branch"]) == ("1", "1.1")
    assert result["summary"]["paths"] == {"reached": 1, "broken": 0, "unexplored": 0}


def test_unanswered_probes_and_failed_runs_are_explained(r1):
    (silent,) = result_of(r1, TRACE, arguments(header=ENTROPY, payload={"probe-size": 1500}))["unanswered"]
    assert (silent["seq-number"], silent["reason"], "1500" in silent["detail"]) == (1, "too-big", True)
    assert silent["probe"] == {
        "ttl": 1,
        "size": 1500,
        "interface": "to-r2",
        "destination-address": "127.1.2.3",
        "entropy-label": 5000,
        "branch": "1",
    }
    with refused("FAILED_PRECONDITION"):
        r1.gnmi.invoke(PING, arguments("192.0.2.0/24"))
    assert "no route" in result_of(r1, PING)["error"]


def test_a_reply_that_has_no_way_back_is_counted(routers, r1):
    r1.ip("address add 192.0.2.1/32 dev to-r2")
    wait_for(lambda: r1.gnmi.get("/interfaces/interface[name=to-r2]/ipv4/address[ip=192.0.2.1]"))
    failed = counter(routers[2], "failed")
    r1.gnmi.invoke(PING, arguments(header={"source-address": "192.0.2.1"}, timeout_amount=1))
    wait_until_equal(lambda: counter(routers[2], "failed"), failed + 1)
    r1.ip("address del 192.0.2.1/32 dev to-r2")


def test_a_monitors_settings_are_on_the_wire(routers, r1):
    settings = {"source-address": "10.0.1.1", "destination-address": "127.4.5.6", "traffic-class": 5, "probe-size": 300}
    routers[2].route("10.0.1.1/32", "10.0.2.1")
    started = time.time() - 0.01
    with r1.capture("to-r2") as capture:
        r1.gnmi.replace(MONITOR, {"generic-ip-prefix": FAR, "interval": 100, "timeout": 30_000, **settings})
        wait_until_equal(lambda: r1.gnmi.get(f"{MONITOR}/status"), "up")
        wait_for(lambda: int(r1.gnmi.get(f"{MONITOR}/statistics/probes")) >= 3)
    state = r1.gnmi.get(MONITOR)
    r1.gnmi.delete(MONITOR)
    fields = ("ip.src", "ip.dst", "mpls.exp", "ip.len", "mpls_echo.tlv.fec.type")
    assert set(capture.fields("mpls_echo.msg_type == 1", *fields)) == {("10.0.1.1", "127.4.5.6", "5", "300", "14")}
    assert started <= seconds(state["statistics"]["discontinuity-time"]) <= seconds(state["last-change"]) <= time.time()
    times = state["round-trip-time"]
    assert 0 < times["minimum"] <= min(times["latest"], times["average"])
    assert max(times["latest"], times["average"]) <= times["maximum"]


def test_a_monitor_of_a_static_lsp_changes_its_mind_at_the_thresholds(routers, r1):
    def count(name):
        return int(r1.gnmi.get(f"{MONITOR}/statistics/{name}"))

    def status():
        return r1.gnmi.get(f"{MONITOR}/status")

    label = transit_label(routers)
    lsp = static_lsp("pinned", "impose-and-forward", "198.51.100.0/24", nhlfe("to-r2", "10.0.1.2", label))
    monitor = {
        "static-lsp": "pinned",
        "interval": 50,
        "timeout": 500,
        "failure-threshold": 20,
        "recovery-threshold": 30,
    }
    r1.gnmi.set(replace={STATIC_LSPS: {"static-lsp": [lsp]}, MONITOR: monitor})
    wait_until_equal(status, "up")
    with tamper.entry_removed(routers[1], Kind.LABEL, label):
        wait_until_equal(status, "down")
        assert count("failures") >= 20
        assert r1.gnmi.get(f"{MONITOR}/reason") == "no reply"
        statistics = r1.gnmi.get(f"{MONITOR}/statistics")
        successes = int(statistics["probes"]) - int(statistics["failures"])
    wait_until_equal(status, "up")
    statistics = r1.gnmi.get(f"{MONITOR}/statistics")
    assert int(statistics["probes"]) - int(statistics["failures"]) >= successes + 30
    r1.gnmi.delete(MONITOR, STATIC_LSPS)


def test_a_strange_reply_is_shown_as_it_came(routers, r1):
    """r3's responder is off, and the test answers in its place with the octets of RFC 8029 sections 3 and 3.7."""
    r3 = routers[2]
    since = seconds(r3.gnmi.get(f"{COUNTERS}/discontinuity-time"))
    r3.gnmi.replace(OAM, {"enable": False})
    wait_for(lambda: "oam" not in r3.processes(), "the process to stop")
    with r3.socket(socket.AF_PACKET, socket.SOCK_DGRAM) as link, r3.socket(kind=socket.SOCK_DGRAM) as udp:
        link.bind(("to-r2", 0x0800))
        link.settimeout(60)
        udp.bind((r3.loopback, 3503))
        outputs = r1.gnmi.outputs(PING, arguments())
        next(outputs)
        while (packet := link.recv(1500))[16] != 127:
            pass
        port, request = int.from_bytes(packet[24:26]), packet[32:]  # after the router alert option
        arrival = bytes.fromhex("0007 0010 01000000 0aff0003 0a000202 003e8101")
        udp.sendto(bytes([0, 1, 0, 0, 2, 2, 200, 0]) + request[8:24] + request[16:24] + arrival, (r1.loopback, port))
        list(outputs)
    (response,) = result_of(r1, PING)["response-list"]
    assert (response["response-payload-parameters"]["return-code"], response["unknown-return-code"]) == (
        "reserved",
        200,
    )
    assert response["arrival"] == {"address": "10.0.2.2", "labels": "1000"}
    r3.gnmi.replace(OAM, {"enable": True})
    assert since < seconds(wait_for(lambda: r3.gnmi.get(f"{COUNTERS}/discontinuity-time"))) <= time.time()
