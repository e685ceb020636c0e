"""gnmic and pygnmi at their default settings, yanglint and the collector examples, against two real routers."""

import contextlib
import json
import os
import random
import re
import subprocess
import time
from datetime import datetime
from importlib.metadata import version

import pytest
from pygnmi.client import gNMIclient, gNMIException

from agent.events.log import timestamp
from agent.schema.loader import load_schema
from tests.support import (
    ADJACENCY_EVENT,
    FEC_EVENT,
    LDP,
    PEER_EVENT,
    REPOSITORY,
    SYSTEM,
    validate_data,
    validate_notification,
    wait_for,
    wait_until_equal,
)

# As people type it: no module anywhere.
SHORT = "/routing/control-plane-protocols/control-plane-protocol[type=mpls-ldp][name=ldp]/mpls-ldp"
HOLDTIME = f"{SHORT}/discovery/targeted/hello-holdtime"
STATE = f"{SHORT}/peers/peer/session-state"


@pytest.fixture(scope="module")
def routers(module_lab):
    r1, r2 = module_lab.router("r1"), module_lab.router("r2")
    module_lab.link(r1, r2)
    module_lab.add_routes()
    module_lab.start()
    for router in (r1, r2):
        router.enable_ldp()
    return r1, r2


@pytest.fixture
def r1(routers):
    r1, r2 = routers
    r1.gnmi.delete(HOLDTIME)
    r1.wait_sessions(r2)
    wait_for(lambda: r2.loopback + "/32" in r1.labels(r2.loopback, "received"), "r2's mappings")
    return r1


def documents(text):
    """gnmic prints one JSON document after another."""
    found, decoder, text = [], json.JSONDecoder(), text.lstrip()
    with contextlib.suppress(json.JSONDecodeError):  # the last may be half written
        while text:
            document, end = decoder.raw_decode(text)
            found.append(document)
            text = text[end:].lstrip()
    return found


def shown(messages):
    return [value for message in messages for each in message.get("updates", ()) for value in each["values"].values()]


def gnmic_get(router, path, *options):
    return shown(json.loads(router.gnmic("get", "--path", path, *options).stdout))


@contextlib.contextmanager
def running_gnmic(router, tmp_path, *arguments, **options):
    """Yields the process, with `printed()` for its documents so far."""
    output = tmp_path / "gnmic.out"
    with output.open("wb") as file:
        process = router.spawn("gnmic", *arguments, stdout=file, stderr=subprocess.DEVNULL, **options)
    process.printed = lambda: documents(output.read_text())
    try:
        yield process
    finally:
        process.kill()
        process.wait()


@contextlib.contextmanager
def gnmic_stream(router, tmp_path, *arguments):
    with running_gnmic(router, tmp_path, "-a", "127.0.0.1:9339", "--insecure", "subscribe", *arguments) as gnmic:
        wait_for(lambda: {"sync-response": True} in gnmic.printed(), "gnmic's sync")
        yield gnmic.printed


@pytest.mark.needs("gnmic")
class TestGnmic:
    def test_capabilities_set_and_get(self, r1):
        assert "ietf-mpls-ldp" in r1.gnmic("capabilities").stdout
        r1.gnmic("set", "--update-path", HOLDTIME, "--update-value", "100")
        assert gnmic_get(r1, HOLDTIME) == [100]
        r1.gnmic("set", "--gzip", "--replace", f"{HOLDTIME}:::uint:::101")
        assert gnmic_get(r1, HOLDTIME, "--encoding", "proto", "--gzip") == [101]
        r1.gnmic("set", "--union-replace-path", HOLDTIME, "--union-replace-value", "102")
        assert gnmic_get(r1, f"{SHORT}/discovery/targeted", "--type", "config") == [{"hello-holdtime": 102}]
        r1.gnmic("set", "--delete", HOLDTIME)
        assert gnmic_get(r1, f"{SHORT}/discovery/targeted", "--depth", "1")[0]["hello-holdtime"] == 45
        assert list(gnmic_get(r1, "/", "--model", "lsrd-system")[0]) == [SYSTEM[1:]]
        refusal = r1.gnmic("set", "--update-path", HOLDTIME[:-1], "--update-value", "100", check=False)
        assert refusal.returncode
        assert "NotFound" in refusal.stderr
        assert "did you mean 'hello-holdtime'" in refusal.stderr

    def test_the_manuals_file_means_the_same_to_gnmic_as_to_lsrd_check(self, r1, tmp_path):
        manual, file = (REPOSITORY / "docs/configuration.md").read_text(), tmp_path / "router.yaml"
        file.write_text(re.search(r"router.yaml <<'END'\n(.*?)^END", manual, re.DOTALL | re.MULTILINE)[1])
        checked, before = json.loads(r1.cli("check", "--json", file).stdout), r1.gnmi.get("/", "config")
        r1.gnmic("set", "--update-path", "/", "--update-file", file)
        r1.gnmic("set", "--replace-path", "ietf-routing:/", "--replace-file", file)
        assert r1.gnmi.get("/", "config") == before | checked
        r1.gnmic("set", "--delete", "ietf-key-chain:/")
        assert r1.gnmi.get("/", "config") == before | checked
        r1.gnmi.replace("/", before)

    def test_commit_confirmed(self, r1):
        def commit(value, *options):
            change = ["--update-path", HOLDTIME, "--update-value", value]
            r1.gnmic("set", "--commit-id", value, "--commit-request", *options, *change)

        commit(100)
        r1.gnmic("set", "--commit-id", "100", "--commit-confirm")
        commit(101, "--rollback-duration", "1h")
        assert r1.gnmi.get(HOLDTIME) == 101
        r1.gnmic("set", "--commit-id", "101", "--commit-cancel")
        assert r1.gnmi.get(HOLDTIME) == 100
        commit(102)
        r1.gnmic("set", "--commit-id", "102", "--rollback-duration", "100ms")
        wait_until_equal(lambda: r1.gnmi.get(HOLDTIME), 100)

    @pytest.mark.parametrize("encoding", ["json", "proto"])
    def test_once_of_everything(self, r1, encoding):
        printed = r1.gnmic("subscribe", "--mode", "once", "--path", "/", "--encoding", encoding).stdout
        assert all(map(shown(documents(printed)).__contains__, ["operational", "10.255.0.2/32", 180]))

    def test_answers_are_compressed_on_request(self, r1):
        def carried():
            return int(r1.gnmi.get("/interfaces/interface[name=lo]/statistics/in-octets"))

        def cost():
            before = carried()
            assert "operational" in r1.gnmic("subscribe", "--mode", "once", "--path", SHORT).stdout
            return carried() - before

        plain = cost()
        r1.gnmi.update(f"{SYSTEM}/gnmi/gzip-responses", True)
        assert cost() < plain / 3
        with gNMIclient(target=(r1.target, ""), insecure=True) as client:
            assert client.get(path=[HOLDTIME])["notification"][0]["update"][0]["val"] == 45
        r1.gnmi.delete(f"{SYSTEM}/gnmi/gzip-responses")

    def test_poll(self, r1, tmp_path):
        """gnmic asks on a terminal for the target and the subscription to poll."""
        ours, theirs = os.openpty()
        arguments = ("-a", "127.0.0.1:9339", "--insecure", "subscribe", "--mode", "poll", "--path", HOLDTIME)
        with running_gnmic(r1, tmp_path, *arguments, stdin=theirs):
            output = tmp_path / "gnmic.out"
            wait_for(lambda: b"select target" in output.read_bytes(), "gnmic's prompt")
            r1.gnmi.update(HOLDTIME, 321)
            wait_for(lambda: os.write(ours, b"\n") and b'holdtime": 321' in output.read_bytes(), "a poll's answer")
        os.close(ours)
        os.close(theirs)

    @pytest.mark.parametrize("options", [(), ("--stream-mode", "on-change"), ("--stream-mode", "sample", "-i", "1s")])
    def test_streams(self, r1, tmp_path, options):
        with gnmic_stream(r1, tmp_path, "--path", HOLDTIME, *options) as printed:
            assert shown(printed())[0] == 45
            r1.gnmi.update(HOLDTIME, 100)
            wait_for(lambda: shown(printed())[-1] == 100, "the change")

    def test_events_live_and_from_history(self, r1, tmp_path):
        start = time.time_ns()
        with gnmic_stream(r1, tmp_path, "--path", PEER_EVENT) as printed:
            r1.gnmic("set", "--update-path", "/mpls-ldp-clear-peer", "--update-value", "{}")
            wait_until_equal(lambda: [event["event-type"] for event in shown(printed())], ["down", "up"])
            live = shown(printed())
        times = ("--history-start", timestamp(start), "--history-end", timestamp(time.time_ns()))
        with gnmic_stream(r1, tmp_path, "--path", PEER_EVENT, *times) as printed:
            wait_until_equal(lambda: shown(printed())[:2], live)

    def test_the_prometheus_example_can_be_scraped(self, r1, tmp_path):
        def scrape():
            with r1.socket() as connection:
                if connection.connect_ex(("127.0.0.1", 9804)):
                    return ""
                connection.sendall(b"GET /metrics HTTP/1.0\r\n\r\n")
                with connection.makefile() as reply:
                    return reply.read()

        wanted = [
            r'^lsrd_peer_up\{peer="10.255.0.2",source="r1"\} 1$',
            r'^lsrd_peer_sent_messages_total\{peer="10.255.0.2",source="r1"\} [1-9]',
            r'^lsrd_process_memory_bytes\{process="agent",source="r1"\} [1-9]',
            r'^lsrd_interface_in_bytes_total\{interface="to-r2",source="r1"\} [1-9]',
        ]
        configuration = REPOSITORY / "examples/gnmic-prometheus.yaml"
        with running_gnmic(r1, tmp_path, "--config", configuration, "subscribe") as gnmic:
            wait_until_equal(lambda: [line for line in wanted if not re.search(line, scrape(), re.MULTILINE)], [])
            assert "_time=" not in scrape()
            wait_until_equal(lambda: r1.gnmi.get(f"{SYSTEM}/gnmi/subscriptions"), 4)
            r1.gnmi.invoke("/mpls-ldp-clear-peer")
            events = lambda: [row.get("values", {}) for rows in gnmic.printed() for row in rows]  # noqa: E731
            wait_for(lambda: any(row.get("/mpls-ldp-peer-event/event-type") == "down" for row in events()), "the event")


@pytest.mark.filterwarnings("ignore::pytest.PytestUnhandledThreadExceptionWarning")  # its readers die with the channel
class TestPygnmi:
    @pytest.fixture
    def client(self, r1):
        with gNMIclient(target=(r1.target, ""), insecure=True) as client:
            yield client

    @staticmethod
    def seen(result):
        return [update["val"] for update in result["update"]["update"]]

    def test_set_and_get(self, client):
        assert client.capabilities()["gnmi_version"] == "0.10.0"
        path = f"{LDP}/discovery/targeted/hello-holdtime"  # whose first module pygnmi makes the origin
        assert client.set(update=[(path, 100)])["response"][0]["op"] == "UPDATE"
        assert client.get(path=[path])["notification"][0]["update"][0]["val"] == 100
        client.set(replace=[(f"{LDP}/global/lsr-id", "10.255.0.1"), (f"{LDP}/discovery/targeted", {})])
        assert client.get(path=[path])["notification"][0]["update"][0]["val"] == 45
        assert client.set(delete=[path])["response"][0]["op"] == "DELETE"
        assert SYSTEM[1:] in client.get(path=["/"])["notification"][0]["update"][0]["val"]
        with pytest.raises(gNMIException, match="range"):
            client.set(update=[(path, 1)])

    def test_master_arbitration(self, client):
        def claim(number):
            arbitration = {"role": {"id": "controller"}, "election_id": {"high": 0, "low": number}}
            client.set(update=[(HOLDTIME, 100)], extension={"master_arbitration": arbitration})

        claim(2)
        with pytest.raises(gNMIException, match="election ID 2"):
            claim(1)

    def test_once_of_everything(self, client):
        results = list(client.subscribe2({"subscription": [{"path": "/"}], "mode": "once"}))
        assert results[-1]["sync_response"]
        assert "operational" in [value for result in results[:-1] for value in self.seen(result)]

    def test_poll(self, client):
        polled = client.subscribe2({"subscription": [{"path": STATE}], "mode": "poll"})
        assert [self.seen(polled.get_update(30)) for _ in range(2)] == [["operational"]] * 2

    @pytest.mark.parametrize("mode", ["target_defined", "on_change", "sample"])
    def test_streams(self, r1, client, mode):
        stream = client.subscribe2({"subscription": [{"path": HOLDTIME, "mode": mode}]})
        assert self.seen(stream.get_update(30)) == [45]
        r1.gnmi.update(HOLDTIME, 100)
        wait_for(lambda: self.seen(stream.get_update(30)) == [100], "the change")

    def test_a_leaf_list_can_be_read_only_in_json(self, client):
        def get(encoding):
            return client.get(path=[flags], encoding=encoding)["notification"][0]["update"][0].get("val")

        def once(encoding):
            return next(
                iter(client.subscribe2({"subscription": [{"path": flags}], "mode": "once", "encoding": encoding}))
            )

        flags = f"{SHORT}/peers/peer/address-families/ipv4/hello-adjacencies/hello-adjacency/flag"
        assert [get("json")] == self.seen(once("json")) == [["ietf-mpls-ldp:adjacency-flag-active"]]
        assert get("proto") is None
        with pytest.raises(TypeError):
            once("proto")

    def test_an_event_is_one_result(self, r1, client):
        stream = client.subscribe2({"subscription": [{"path": PEER_EVENT, "mode": "on_change"}]})
        assert stream.get_update(30)["sync_response"]
        client.set(update=[("/ietf-mpls-ldp:mpls-ldp-clear-peer", {})])
        peer = {"protocol-name": "ldp", "lsr-id": "10.255.0.2", "label-space-id": 0}
        for kind in ("down", "up"):
            assert self.seen(stream.get_update(30)) == [{"event-type": kind, "peer": peer}]


@pytest.mark.needs("yanglint")
def test_yanglint_accepts_get_and_the_events_that_the_root_brings(r1):
    everything = r1.gnmi.get("/")
    validate_data(everything)
    validate_data(r1.gnmi.get("/", "config"), "config")
    validate_data(r1.gnmi.get("/", "state"), "get")
    with r1.gnmi.subscribe("/", updates_only=True) as root:
        r1.gnmi.invoke("/mpls-ldp-clear-hello-adjacency")
        for path in (ADJACENCY_EVENT, PEER_EVENT, FEC_EVENT):
            validate_notification(path, root.wait_events(path)[0], everything)


def test_a_cache_of_the_real_tables_ends_equal_to_a_fresh_read(routers, r1):
    def steady(leaves):
        found = {path: schema.find(re.sub(r"\[.*?\]", "", path)) for path in leaves}
        return {path: value for path, value in leaves.items() if not found[path].volatile}

    def differences():
        cached, fresh = steady(watch.cache), steady(r1.gnmi.once("/ietf-routing:routing"))
        return {path for path in cached | fresh if cached.get(path) != fresh.get(path)}

    chance, schema, r2 = random.Random(1), load_schema(), routers[1]
    gateways = {r1: "10.0.1.2", r2: "10.0.1.1"}
    with r1.gnmi.subscribe("/ietf-routing:routing") as watch:
        for step in range(24):
            router = chance.choice(routers)
            routes = [f"198.18.0.{number}/32" for number in chance.sample(range(40), 15)]
            router.ip_batch(f"route replace {route} via {gateways[router]}" for route in routes)
            router.ip_batch(f"route del {route}" for route in routes[: chance.randrange(1, 15)])
            if step % 12 == 5:
                r2.gnmi.invoke("/mpls-ldp-clear-peer")
        r1.wait_sessions(r2)
        wait_for(lambda: any("198.18." in path and "/lsrd-mpls:lfib/" in path for path in watch.cache), "the LFIB")
        wait_until_equal(differences, set())
        for router in routers:
            router.ip("route flush root 198.18.0.0/24")
        wait_until_equal(lambda: [path for path in watch.cache if "198.18." in path], [])
        wait_until_equal(differences, set())


def test_lsrd_system_follows_a_process_through_a_crash(r1):
    def process():
        return r1.gnmi.get(f"{SYSTEM}/processes/process[name=forwarding]")

    assert r1.gnmi.get(f"{SYSTEM}/version") == version("lsrd")
    started = datetime.fromisoformat(r1.gnmi.get(f"{SYSTEM}/processes/process[name=agent]/start-time"))
    assert started < datetime.fromisoformat(r1.gnmi.get(f"{SYSTEM}/events/log-start-time"))
    before = process()
    assert (before["status"], before["pid"], before["restarts"]) == ("running", r1.pid("forwarding"), 0)
    assert 10 < int(before["cpu-time"]) < 60_000
    assert 5e6 < int(before["memory"]) < 5e8
    restarts = f"{SYSTEM}/processes/process[name=forwarding]/restarts"
    with r1.gnmi.subscribe(restarts) as watch:
        r1.crash("forwarding")
        wait_until_equal(lambda: watch.cache, {restarts: 1})
    wait_until_equal(lambda: (process()["status"], process().get("pid")), ("running", r1.pid("forwarding")))
    assert "signal 9" in process()["last-failure"]
    assert process()["start-time"] > before["start-time"]
