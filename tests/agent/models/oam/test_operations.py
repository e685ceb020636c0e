"""LSP ping on three whole routers, reached by Invoke, by gnmic and from the terminal."""

import json
import re
import signal
import socket
import subprocess

import pytest

from forwarding.dataplane import Kind
from lab import wait_for, wait_until_equal
from lab.config import ldp_config, root_config
from lab.router import LSRD
from tests.forwarding.dataplane import tamper
from tests.forwarding.oam.captured import captured_requests
from tests.support import refused, validate_data, validate_notification, validate_output

pytestmark = pytest.mark.needs("root")

OAM = "/ietf-routing:routing/ietf-mpls:mpls/ietf-mpls-lsp-ping:mpls-oam"
PING, TRACE, MULTIPATH = (
    f"/ietf-mpls-lsp-ping:{name}" for name in ("continuity-check", "single-path-discovery", "multi-path-discovery")
)
RESULT = f"{OAM}/lsrd-oam:results/result[operation=continuity-check]"
MONITOR = f"{OAM}/lsrd-oam:monitors/monitor[name=far]"
COUNTERS = f"{OAM}/lsrd-oam:responder/statistics"
EVENT = "/lsrd-oam:lsp-monitor-event"
FAR, FAR6 = "10.255.0.3/32", "2001:db8:ffff::3/128"


@pytest.fixture(scope="module")
def routers(module_lab):
    routers = [module_lab.router(name, dataplane="bpf") for name in ("r1", "r2", "r3")]
    module_lab.chain(*routers)
    module_lab.add_routes()
    for router in routers:
        router.config = root_config(ldp_config(router, families=(4, 6)))
        if router.name != "r1":
            router.config["ietf-routing:routing"]["ietf-mpls:mpls"] = {"ietf-mpls-lsp-ping:mpls-oam": {"enable": True}}
    module_lab.start()
    for router, prefix in ((0, FAR), (0, FAR6), (1, FAR), (1, FAR6), (2, "10.255.0.1/32")):
        entry = f"/routing/mpls/lfib/entry[owner=ldp][name={prefix}]/installed"
        wait_until_equal(lambda router=router, entry=entry: list(routers[router].gnmi.get_all(entry).values()), [True])
    for router in routers[1:]:
        wait_until_equal(lambda router=router: router.gnmi.get(f"{COUNTERS}/requests"), "0")  # its responder runs
    return routers


@pytest.fixture
def r1(routers):
    return routers[0]


def arguments(prefix=FAR, header=None, payload=None, **schedule):
    target = {"target-fec-stack-type": "ldp-ip-prefix", "ldp-ip-prefix": prefix}
    schedule = {name.replace("_", "-"): value for name, value in schedule.items()}
    return {
        "echo-header-parameters": header or {},
        "echo-payload-parameters": {"target-fec-stack-type": target} | (payload or {}),
        "echo-scheduling-parameters": {"probe-count": 1, "timeout-amount": 30} | schedule,
    }


def responses(outputs):
    return [entry for output in outputs for entry in output.get("response-list", ())]


def codes(outputs):
    return [entry["response-payload-parameters"]["return-code"] for entry in responses(outputs)]


def counter(router, name):
    return int(router.gnmi.get(f"{COUNTERS}/{name}"))


def transit_label(routers):
    return routers[0].labels(routers[1].loopback, "received")[FAR]


def test_the_process_runs_only_where_it_is_needed(routers):
    assert routers[1].pid("oam")
    assert "oam" not in routers[0].processes()
    assert codes(routers[0].gnmi.invoke(PING, arguments())) == ["egress-reply"]
    assert "oam" in routers[0].processes()


@pytest.mark.parametrize("prefix", [FAR, FAR6])
def test_outputs_are_valid(r1, prefix):
    extras = {"mpls-entropy-label": 5000, "mpls-exp-label": True}
    payload = {"global-flags": {"v-flag": True, "r-flag": True}}
    for path in (PING, TRACE, MULTIPATH):
        outputs = r1.gnmi.invoke(path, arguments(prefix, extras, payload))
        assert codes(outputs) == ["label-switched"] * (path != PING) + ["egress-reply"]
        assert outputs[-1]["lsrd-oam:summary"]["egress-reached"] is True
        validate_output(path, {**outputs[0], **outputs[-1], "response-list": responses(outputs)})
    back = "10.255.0.1/32" if prefix == FAR else "2001:db8:ffff::1/128"
    assert responses(outputs)[-1]["lsrd-oam:reverse-path"] == {"prefix": back, "valid": True}
    validate_data(r1.gnmi.get("/"))


def test_trace_fills_in_the_drafts_mapping(r1):
    first = responses(r1.gnmi.invoke(TRACE, arguments()))[0]
    assert first["response-header-parameters"]["resp-source-address"] == "10.255.0.2"
    assert first["response-payload-optional-parameters"]["ddmap"] == {
        "ddmap-mtu": 1500,
        "ddmap-downstream-address": "10.0.2.2",
        "ddmap-return-code": "no-return",
        "ddmap-return-subcode": 0,
        "ddmap-label-stack": [{"label": "ietf-routing-types:implicit-null-label", "protocol": "ldp"}],
    }


def test_a_sweep_repeats_and_reports_what_did_not_fit(r1):
    sweep = {"probe-sweep": {"min-probe-sweep": 1492, "max-probe-sweep": 1500, "step": 4}}
    outputs = r1.gnmi.invoke(PING, arguments(payload=sweep, probe_count=2, probe_interval={"min-amount": 1}))
    assert [entry["lsrd-oam:probe"]["size"] for entry in responses(outputs)] == [1492, 1496] * 2
    unanswered = [entry for output in outputs for entry in output.get("lsrd-oam:unanswered", ())]
    assert [(entry["seq-number"], entry["reason"]) for entry in unanswered] == [(3, "too-big"), (6, "too-big")]
    validate_output(PING, {"lsrd-oam:unanswered": unanswered})


def test_one_way_probes_are_counted_at_the_egress(routers):
    before = counter(routers[2], "no-reply-wanted")
    outputs = routers[0].gnmi.invoke(PING, arguments(payload={"reply-mode": "do-not-reply"}, probe_count=2))
    assert outputs[-1] == {"lsrd-oam:summary": {"probes": "2", "replies": "0", "egress-replies": "0"}}
    wait_until_equal(lambda: counter(routers[2], "no-reply-wanted"), before + 2)


@pytest.mark.parametrize(
    ("code", "word", "given"),
    [
        ("UNIMPLEMENTED", "reply-app-cc", arguments(payload={"reply-mode": "reply-app-cc"})),
        ("UNIMPLEMENTED", "rsvp", arguments(payload={"target-fec-stack-type": {"target-fec-stack-type": "rsvp"}})),
        ("INVALID_ARGUMENT", "destination-address", arguments(header={"destination-address": "10.255.0.3"})),
        ("FAILED_PRECONDITION", "no route", arguments("192.0.2.0/24")),
        ("FAILED_PRECONDITION", "not behind another router", arguments("10.255.0.1/32")),
        ("FAILED_PRECONDITION", "source-address", arguments(header={"source-address": "192.0.2.1"})),
        ("FAILED_PRECONDITION", "10.0.1.2 on to-r2", arguments(output_info={"nexthop": "10.0.1.9"})),
    ],
)
def test_what_cannot_be_done_is_refused_by_name(r1, code, word, given):
    with refused(code, word):
        r1.gnmi.invoke(PING, given)


def test_gnmic_alone_pings_and_reads_the_result(r1):
    value = json.dumps(arguments(probe_count=2))
    r1.gnmic("set", "--update-path", "/continuity-check", "--update-value", value)
    wait_until_equal(lambda: r1.gnmi.get(f"{RESULT}/status"), "complete")
    (reply,) = json.loads(
        r1.gnmic("get", "--path", "/routing/mpls/mpls-oam/results/result[operation=continuity-check]").stdout
    )
    (result,) = reply["updates"][0]["values"].values()
    assert (result["target"], result["summary"]["egress-replies"], len(result["response-list"])) == (FAR, 2, 2)


@pytest.mark.parametrize("how", ["hanging up", "the cancel RPC"])
def test_a_cancelled_run_stops_probing(routers, how):
    r1, r3 = routers[0], routers[2]
    outputs = r1.gnmi.outputs(PING, arguments(probe_count=100_000, probe_interval={"min-amount": 20}))
    assert codes([next(outputs), next(outputs)]) == ["egress-reply"]
    if how == "hanging up":
        outputs.close()
    else:
        r1.gnmi.invoke("/lsrd-oam:cancel")
        with refused("FAILED_PRECONDITION", "cancel"):
            list(outputs)
    wait_until_equal(lambda: r1.gnmi.get(f"{RESULT}/status"), "cancelled")
    r1.gnmi.invoke(PING, arguments())  # whatever was under way has arrived by now
    before = counter(r3, "requests")
    r1.gnmi.invoke(PING, arguments(probe_count=2))
    assert counter(r3, "requests") == before + 2


def test_runs_beyond_the_limit_are_refused(r1):
    runs = [r1.gnmi.outputs(PING, arguments(probe_count=2, probe_interval={"min-amount": 600_000})) for _ in range(16)]
    assert all(map(next, runs))
    with refused("RESOURCE_EXHAUSTED", "16 runs"):
        r1.gnmi.invoke(PING, arguments())
    r1.gnmi.invoke("/lsrd-oam:cancel", {"operation": "continuity-check"})
    assert codes(r1.gnmi.invoke(PING, arguments())) == ["egress-reply"]


def test_a_run_fails_clearly_when_the_process_dies(r1):
    outputs = r1.gnmi.outputs(PING, arguments(probe_count=100_000))
    next(outputs)
    r1.kill("oam")
    with refused("UNAVAILABLE", "oam process stopped"):
        list(outputs)
    assert r1.gnmi.get(f"{RESULT}/status") == "failed"
    assert codes(r1.gnmi.invoke(PING, arguments())) == ["egress-reply"]


def test_the_responder_obeys_its_configuration(routers):
    r1, r3 = routers[0], routers[2]
    hasty = arguments(timeout_amount=1)
    r3.gnmi.update(f"{OAM}/lsrd-oam:responder", {"allowed-source": ["192.0.2.0/24"]})
    assert codes(r1.gnmi.invoke(PING, hasty)) == []
    wait_until_equal(lambda: counter(r3, "filtered"), 1)
    r3.gnmi.replace(f"{OAM}/lsrd-oam:responder", {"rate-limit": 1})
    r1.gnmi.invoke(PING, arguments(timeout_amount=1, probe_count=10, probe_interval={"max-amount": 1}))
    assert wait_for(lambda: counter(r3, "rate-limited"))
    r3.gnmi.replace(OAM, {"enable": False})
    assert codes(r1.gnmi.invoke(PING, hasty)) == []
    wait_for(lambda: "oam" not in r3.processes(), "the process to stop")
    r3.gnmi.replace(OAM, {"enable": True})
    wait_until_equal(lambda: codes(r1.gnmi.invoke(PING, hasty)), ["egress-reply"])
    assert counter(r3, "filtered") == 0


def test_a_monitor_streams_its_state_and_tells_of_failure(routers):
    r1 = routers[0]
    with r1.gnmi.subscribe(EVENT, MONITOR) as subscription:
        r1.gnmi.update(MONITOR, {"ldp-ip-prefix": FAR, "interval": 100, "timeout": 1000})
        subscription.wait_events(EVENT, 1)
        with tamper.entry_removed(routers[1], Kind.LABEL, transit_label(routers)):
            subscription.wait_events(EVENT, 2)
            wait_until_equal(lambda: subscription.cache[f"{MONITOR}/status"], "down")
        events = subscription.wait_events(EVENT, 3)
        assert subscription.cache[f"{MONITOR}/loss"] > 0
    about = {"name": "far", "target": FAR}
    up, down = about | {"event-type": "up"}, about | {"event-type": "down", "reason": "no reply"}
    assert events == [up, down, up]
    state, everything = r1.gnmi.get(MONITOR), r1.gnmi.get("/")
    assert 0 < state["round-trip-time"]["minimum"] <= state["round-trip-time"]["maximum"]
    assert int(state["statistics"]["probes"]) > int(state["statistics"]["failures"]) >= 3
    validate_data(everything)
    validate_notification(EVENT, down, everything)
    r1.gnmi.delete(MONITOR)


def test_too_many_monitor_probes_are_refused(r1):
    monitors = [{"name": str(number), "ldp-ip-prefix": FAR, "interval": 50} for number in range(26)]
    with refused("RESOURCE_EXHAUSTED", "520 probes a second"):
        r1.gnmi.replace(f"{OAM}/lsrd-oam:monitors", {"monitor": monitors})


def test_captured_requests_of_real_routers_are_answered(routers):
    """They are replayed as they would arrive after penultimate-hop popping."""
    r2, r3 = routers[1:]
    r2.ip("address add 12.4.4.4/32 dev lo")
    r3.ip_batch(["address add 12.1.1.1/32 dev lo", "route add 12.4.4.4/32 via 10.0.2.1"])
    wait_for(lambda: "12.1.1.1/32" in r3.labels(r2.loopback, "advertised"), "a label for the captured FEC")
    mac = bytes.fromhex(r3.ip_json("link show to-r2")[0]["address"].replace(":", ""))
    for name, code in (("ldp", 3), ("rsvp", 4)):
        for labelled in captured_requests(name):
            packet = labelled[4:]
            with r2.socket(socket.AF_PACKET, socket.SOCK_DGRAM) as link, r2.socket(kind=socket.SOCK_DGRAM) as udp:
                udp.bind(("12.4.4.4", int.from_bytes(packet[20:22])))
                udp.settimeout(60)
                link.sendto(packet, ("to-r3", 0x0800, 0, 0, mac))
                reply, sender = udp.recvfrom(1500)
            assert sender == (r3.loopback, 3503)
            assert reply[:24] == bytes([0, 1, 0, 0, 2, 2, code, 1]) + packet[36:52]


def printed(result):
    return re.sub(r"\d+\.\d\d(?= ms|/)", "T", result.stdout).splitlines()


def test_the_terminal_pings_and_traces(routers):
    r1, label = routers[0], transit_label(routers)
    way = f"via 10.0.1.2 on to-r2 label {label} mtu 1500"
    assert printed(r1.cli("ping", "10.255.0.3", "-c", 2, "-W", 30)) == [
        "LSP ping to 10.255.0.3/32 (LDP)",
        f"  {way}",
        "! seq 1  size 80  10.255.0.3  T ms  egress",
        "! seq 2  size 80  10.255.0.3  T ms  egress",
        "Success rate is 100 percent (2/2), round-trip min/avg/max = T/T/T ms",
    ]
    assert printed(r1.cli("trace", FAR, "-W", 30)) == [
        "LSP trace to 10.255.0.3/32 (LDP)",
        f"   0  {way}",
        "L  1  10.255.0.2  T ms  label switched, via 10.0.2.2 label implicit-null mtu 1500",
        "!  2  10.255.0.3  T ms  egress",
        "The egress answered.",
    ]
    lines = r1.cli("trace", FAR6, "--multipath", "--json", "-W", 30).stdout.splitlines()
    assert json.loads(lines[-1])["lsrd-oam:summary"]["paths"] == {"reached": 1, "broken": 0, "unexplored": 0}
    stack = r1.cli("ping", label, "--fec", "labels", "-I", "to-r2", "--next-hop", "10.0.1.2", "-c", 1, "-W", 30)
    assert "10.255.0.3" in stack.stdout


def test_the_terminal_shows_where_an_lsp_breaks(routers):
    with tamper.entry_removed(routers[1], Kind.LABEL, transit_label(routers)):
        ping = routers[0].cli("ping", FAR, "-c", 1, "-W", 0.2, check=False)
        trace = routers[0].cli("trace", FAR, "-W", 30, check=False)
    assert (ping.returncode, printed(ping)[2:4]) == (
        1,
        [". seq 1  size 80  no reply", "Success rate is 0 percent (0/1)"],
    )
    assert "The responder is off" in printed(ping)[5]
    assert (trace.returncode, printed(trace)[2]) == (1, "N  1  10.255.0.2  T ms  no label entry")


def test_an_interrupted_ping_sums_up_and_stops(r1):
    ping = (*LSRD, "ping", FAR, "--insecure", "-c", 100_000, "-W", 30)
    # A shell that runs the tests in the background has them ignore SIGINT, and so their children.
    process = r1.spawn("env", "--default-signal=INT", *ping, stdout=subprocess.PIPE, text=True)
    assert [process.stdout.readline()[0] for _ in range(3)] == ["L", " ", "!"]
    process.send_signal(signal.SIGINT)
    assert "Success rate is 100 percent" in process.communicate(timeout=60)[0]
    wait_until_equal(lambda: r1.gnmi.get(f"{RESULT}/status"), "cancelled")
