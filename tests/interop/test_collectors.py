"""The collectors' files in examples/ with the real Prometheus and Telegraf, and aiognmi, against two routers."""

import contextlib
import http.client
import json
import re
import subprocess
import time
import tomllib
import urllib.parse

import pytest
import yaml

from tests.support import LDP, MPLS, REPOSITORY, SYSTEM, wait_for, wait_until_equal
from tests.support.pseudowires import attach_host, pseudowire, pseudowire_path, wait_state

pytestmark = pytest.mark.interop

EXAMPLES = REPOSITORY / "examples"
OAM = f"{MPLS}/ietf-mpls-lsp-ping:mpls-oam"
ALERT_SECONDS = 150  # a sample, a scrape, and the time for which a rule waits, with room for a busy machine


@pytest.fixture
def link(lab):
    """Between r1, which monitors its LSP to r2, and r2."""
    r1, r2 = lab.router("r1", dataplane="bpf"), lab.router("r2", dataplane="bpf")
    link = lab.link(r1, r2)
    lab.add_routes()
    lab.start()
    for router in (r1, r2):
        router.enable_ldp()
    r2.gnmi.update(f"{OAM}/enable", True)
    r1.wait_sessions(r2)
    monitor = f"{OAM}/lsrd-oam:monitors/monitor[name=to-r2]"
    r1.gnmi.update(monitor, {"ldp-ip-prefix": f"{r2.loopback}/32", "interval": 200})
    wait_until_equal(lambda: r1.gnmi.get(f"{monitor}/status"), "up")
    return link


@pytest.fixture
def r1(lab, link):
    return lab["r1"]


@contextlib.contextmanager
def running(router, output, *command):
    with output.open("wb") as file, output.with_suffix(".log").open("wb") as errors:
        process = router.spawn(*command, stdout=file, stderr=errors)
    try:
        yield
    finally:
        process.kill()
        process.wait()
        print(output.with_suffix(".log").read_text())


def prometheus_api(router, endpoint, **parameters):
    """None until Prometheus is ready."""
    connection = http.client.HTTPConnection("127.0.0.1", 9090, timeout=30)
    with router.entered(), contextlib.closing(connection), contextlib.suppress(ConnectionError):
        connection.request("GET", f"/api/v1/{endpoint}?{urllib.parse.urlencode(parameters)}")
        response = connection.getresponse()
        if response.status != http.HTTPStatus.SERVICE_UNAVAILABLE:
            answer = json.load(response)
            assert answer["status"] == "success", (parameters, answer)
            return answer["data"]
    return None


@pytest.mark.needs("gnmic", "prometheus")
def test_prometheus_alerts_on_a_cut_link_and_answers_every_query_of_the_dashboard(lab, r1, link, tmp_path):
    for near, far in ((link.a.node, link.b.node), (link.b.node, link.a.node)):
        attach_host(lab, near, f"h{near.number}", near.number)
        near.gnmi.replace(pseudowire_path(), pseudowire(f"to-h{near.number}", far.loopback))
    wait_state(r1, oper_status="up")

    def query(expression):
        return (prometheus_api(r1, "query", query=expression) or {}).get("result", [])

    def value(expression):
        return [float(series["value"][1]) for series in query(expression)]

    def firing():
        series = (each["metric"] for each in query('ALERTS{alertstate="firing"}'))
        return {(each["alertname"], each["source"], each.get("peer", each.get("monitor"))) for each in series}

    def without_data(expressions):
        now = time.time()
        ranges = {
            each: prometheus_api(r1, "query_range", query=each, start=now - 300, end=now, step=5)
            for each in expressions
        }
        return [expression for expression, data in ranges.items() if not data["result"]]

    dashboard = json.loads((EXAMPLES / "grafana-dashboard.json").read_text())
    expressions = [
        target["expr"].replace("$source", "r1").replace("$__rate_interval", "1m")
        for panel in dashboard["panels"]
        for target in panel["targets"]
    ]
    gnmic = ("gnmic", "--config", EXAMPLES / "gnmic-prometheus.yaml", "subscribe")
    prometheus = ("prometheus", "--config.file", EXAMPLES / "prometheus.yaml", "--storage.tsdb.path", tmp_path / "data")
    with (
        running(r1, tmp_path / "gnmic.out", *gnmic),
        running(r1, tmp_path / "prometheus.out", *prometheus, "--web.listen-address", "127.0.0.1:9090"),
    ):
        peer = '{source="r1", peer="10.255.0.2"}'
        wait_until_equal(lambda: value(f"lsrd_peer_up{peer}"), [1], ALERT_SECONDS)
        wait_until_equal(lambda: without_data(expressions), [], ALERT_SECONDS)
        assert (value(f"lsrd_peer_session_state{peer}"), value("lsrd_monitor_up"), query("ALERTS")) == ([5], [1], [])
        assert 0 < value(f"lsrd_peer_uptime_seconds{peer}")[0] < 600

        alerts, series = (EXAMPLES / "prometheus-alerts.yaml").read_text(), query('{__name__=~"lsrd_.*"}')
        used = set(re.findall(r"lsrd_\w+", alerts + json.dumps(dashboard["templating"])))
        exported = {each["metric"]["__name__"] for each in series}
        assert used <= exported
        manual = (REPOSITORY / "docs/collectors.md").read_text()
        assert [name for name in exported if f"`{name.removeprefix('lsrd_')}`" not in manual] == []
        labels = {label for each in series for label in each["metric"]} - {"__name__", "instance", "job"}
        assert labels == {
            "source",
            "peer",
            "interface",
            "owner",
            "lsp",
            "reason",
            "monitor",
            "pseudowire",
            "process",
            "notification",
        }

        link.down()
        expected = {
            ("LdpPeerDown", "r1", "10.255.0.2"),
            ("LspMonitorDown", "r1", "to-r2"),
            ("PseudowireDown", "r1", None),
        }
        wait_until_equal(firing, expected, ALERT_SECONDS)
        names = ("up", "session_state", "uptime_seconds", "flaps_total")
        assert [value(f"lsrd_peer_{name}{peer}") for name in names] == [[0], [1], [0], [1]]
        (group,) = prometheus_api(r1, "rules")["groups"]
        rules = yaml.safe_load(alerts)["groups"][0]["rules"]
        assert [(rule["name"], rule["health"]) for rule in group["rules"]] == [(rule["alert"], "ok") for rule in rules]


@pytest.mark.needs("promtool")
def test_each_alert_fires_when_it_should():
    result = subprocess.run(
        ["promtool", "test", "rules", REPOSITORY / "tests/interop/alerts.yaml"], capture_output=True, text=True
    )
    assert result.returncode == 0, result.stdout + result.stderr


@contextlib.contextmanager
def running_telegraf(router, tmp_path, configuration):
    """Yields a function that gives the lines of one measurement so far. Only the flush interval is ours."""
    file, output = tmp_path / "telegraf.conf", tmp_path / "telegraf.out"
    file.write_text(f'[agent]\nflush_interval = "200ms"\n{configuration}')
    with running(router, output, "telegraf", "--config", file):
        yield lambda name: [line for line in output.read_text().split("\n")[:-1] if line.startswith(f"{name},")]
    assert not re.search(" [EW]! .*gnmi", output.with_suffix(".log").read_text())


@pytest.mark.needs("telegraf")
def test_telegraf_with_the_example_sees_a_peer_go_down(r1, link, tmp_path):
    def tags(name):
        return set(wait_for(lambda: lines(name), name)[0].partition(" ")[0].split(","))

    def states():
        return re.findall(r'lsr_id=10\.255\.0\.2.* .*session_state="(.*?)"', "\n".join(lines("ldp_peer")))

    with running_telegraf(r1, tmp_path, (EXAMPLES / "telegraf.conf").read_text()) as lines:
        wait_until_equal(lambda: states()[-1:], ["operational"])
        assert re.search(r"statistics/sent/total_octets=\d+[iu]\b", "\n".join(lines("ldp_peer")))
        assert any(tag.startswith("name=") for tag in tags("lsrd_process"))
        link.down()
        wait_until_equal(lambda: states()[-1], "non-existent")
        assert "lsr_id=10.255.0.2" in tags("ldp_peer_event")
        assert {"interface=to-r2", "adjacent_address=10.0.1.2"} < tags("ldp_adjacency_event")
        assert "name=to-r2" in tags("lsp_monitor_event")
        assert any('fec="10.255.0.2/32"' in line for line in lines("ldp_fec_event"))
        (event,) = lines("ldp_peer_event")
        assert 'event_type="down"' in event


@pytest.mark.needs("telegraf")
@pytest.mark.parametrize(("encoding", "counter"), [("proto", r"\d+[iu]"), ("json", r"[\d.]+"), ("json_ietf", r'"\d+"')])
def test_telegraf_with_its_sample_subscription_gets_integer_counters_only_in_proto(r1, tmp_path, encoding, counter):
    sample = subprocess.run(["telegraf", "--usage", "gnmi"], capture_output=True, text=True, check=True).stdout
    (plugin,) = tomllib.loads(sample[sample.index("[[inputs.gnmi]]") :])["inputs"]["gnmi"]
    (subscription,) = plugin["subscription"]
    # The subscription alone is taken from the sample, whose address is not ours.
    configuration = [
        f'[[inputs.gnmi]]\naddresses = ["127.0.0.1:9339"]\nencoding = "{encoding}"\n[[inputs.gnmi.subscription]]',
        *(f"{name} = {json.dumps(setting)}" for name, setting in subscription.items()),
        '[[outputs.file]]\nfiles = ["stdout"]',
    ]
    with running_telegraf(r1, tmp_path, "\n".join(configuration)) as lines:
        (line, *_) = wait_for(lambda: [line for line in lines("ifcounters") if "name=to-r2" in line], "the counters")
    assert re.search(f"[ ,]in_octets={counter}[ ,]", line)


AIOGNMI_SCRIPT = """
import asyncio, json, sys
from aiognmi import AsyncgNMIClient

async def main(method, arguments):
    async with AsyncgNMIClient(host="127.0.0.1", port=9339, username="", password="", insecure=True) as client:
        response = await getattr(client, method)(**arguments)
        print(json.dumps([response.failed, response.result]))

asyncio.run(main(sys.argv[1], json.loads(sys.argv[2])))
"""


@pytest.mark.needs("python-aiognmi")
def test_aiognmi_reads_and_writes_with_and_without_an_origin(r1):
    def aiognmi(method, **arguments):
        output = r1.run("python-aiognmi", "-c", AIOGNMI_SCRIPT, method, json.dumps(arguments)).stdout
        failed, result = json.loads(output)
        assert not failed, result
        return json.dumps(result)

    assert "ietf-mpls-ldp" in aiognmi("get_capabilities")
    ldp = "/routing/control-plane-protocols/control-plane-protocol[type=mpls-ldp][name=ldp]/mpls-ldp"
    assert "operational" in aiognmi("get", paths=[f"{ldp}/peers/peer/session-state"])
    assert r1.gnmi.get(f"{SYSTEM}/version") in aiognmi("get", paths=["lsrd-system:system/version"])
    aiognmi("set", update=[{"path": f"{ldp}/discovery/targeted", "data": {"hello-holdtime": 100}}])
    aiognmi("set", replace=[{"path": "lsrd-system:system/events", "data": {"rate-limit": 77}}])
    holdtime = f"{LDP}/discovery/targeted/hello-holdtime"
    assert (r1.gnmi.get(holdtime), r1.gnmi.get(f"{SYSTEM}/events/rate-limit")) == (100, 77)
    aiognmi("set", delete=[f"{ldp}/discovery/targeted/hello-holdtime"])
    assert r1.gnmi.get(holdtime) == 45
