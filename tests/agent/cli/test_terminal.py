"""The client commands against a router whose peer is FRR, which can confirm what they print."""

import contextlib
import json
import os
import pty
import re
import subprocess

import pytest

from lab.router import LSRD
from tests.support import ADJACENCY_EVENT, LDP, LFIB, PEER_EVENT, STATIC_LSPS, wait_for, wait_until_equal

FAR = "198.51.100.0/24"
NOISY = "evil\u009b31m\nname"  # a control sequence and a line break, both of which a YANG string may hold


@pytest.fixture(scope="module")
def network(module_lab):
    frr, router, stub = module_lab.frr("f"), module_lab.router("r", dataplane="bpf"), module_lab.host("h")
    link, _ = module_lab.chain(frr, router, stub)
    module_lab.add_routes(families=[4])
    frr.sysctl("net.ipv6.conf.all.disable_ipv6", 1)
    frr.ip(f"address add {FAR.replace('.0/', '.1/')} dev lo")
    router.route(FAR, link[frr].address)
    frr.config = frr.ldp_config()
    module_lab.start()
    router.enable_ldp()
    return router, frr


@pytest.fixture
def frr(network):
    return network[1]


@pytest.fixture
def router(network, frr):
    router = network[0]
    router.wait_sessions(frr)
    wait_until_equal(lambda: router.labels(frr.loopback, "received"), frr.local_labels)
    return router


def shown(router, *arguments):
    return json.loads(router.cli("show", *arguments, "--json").stdout)


def table(router, *arguments):
    return [re.split(" {2,}", line.strip()) for line in router.cli("show", *arguments).stdout.splitlines()]


def test_peers_and_adjacencies(router, frr):
    headings, row, *rest = table(router, "peers")
    assert dict(zip(headings, row, strict=True)) | {"UP": ""} == {
        "PEER": f"{frr.loopback}:0",
        "STATE": "operational",
        "UP": "",
        "TRANSPORT": frr.loopback,
        "VIA": "to-f",
        "BINDINGS": str(len(frr.local_labels())),
        "FLAPS": "0",
    }
    assert ["to-h has no neighbour"] in rest
    assert ["our role", "active"] in table(router, "peers", "--peer", frr.loopback)
    assert table(router, "adjacencies")[1][:5] == [f"{frr.loopback}:0", "link", "to-f", "10.0.1.1", "15"]
    assert shown(router, "adjacencies", "--peer", "192.0.2.9") == {"adjacencies": [], "problems": []}


def test_bindings_agree_with_the_peer_and_are_filtered(router, frr):
    rows = shown(router, "bindings")["bindings"]
    assert {r["prefix"]: r["remote-label"] for r in rows if r["remote-label"] is not None} == frr.local_labels()
    local = {row["prefix"]: row["local-label"] for row in rows if row["local-label"] is not None}
    wait_until_equal(lambda: frr.remote_labels(router.loopback), local)
    assert table(router, "bindings", "--prefix", frr.loopback, "--peer", f"{frr.loopback}:0")[1:] == [
        [f"{frr.loopback}/32", str(local[f"{frr.loopback}/32"]), f"{frr.loopback}:0", "imp-null", "yes"]
    ]
    within = shown(router, "bindings", "--prefix", "10.255.0.0/16")["bindings"]
    assert [row["prefix"] for row in within] == ["10.255.0.1/32", "10.255.0.2/32", "10.255.0.3/32"]
    assert table(router, "bindings", "--peer", "192.0.2.9") == [["No bindings."]]


def test_lfib_and_lsps_say_what_is_installed_and_why_not(router, frr):
    def lsp(name, label, interface, address):
        stack = {"entry": [{"id": 1, "label": 200}, {"id": 2, "label": 300}]}
        hop = {"outgoing-interface": interface, "next-hop-address": address, "mpls-label-stack": stack}
        segments = {"in-segment": {"fec": {"incoming-label": label}}, "out-segment": {"nhlfe-single": hop}}
        return {"name": name, "operation": "pop-impose-and-forward", **segments}

    router.ip("link set to-h down")
    router.gnmi.update(
        STATIC_LSPS, {"static-lsp": [lsp("good", 100, "to-f", "10.0.1.1"), lsp(NOISY, 101, "to-h", "10.0.2.2")]}
    )
    try:
        assert table(router, "lfib", "--label", "100")[1][:7] == [
            "static",
            "good",
            "100",
            "pop+push",
            "200/300",
            "to-f",
            "10.0.1.1",
        ]
        by_peer = shown(router, "lfib", "--peer", frr.loopback, "--prefix", FAR)["entries"]
        assert [(entry["name"], entry["installed"], entry["next-hops"][0]["labels"]) for entry in by_peer] == [
            (FAR, True, [3])
        ]
        _, noisy, good = table(router, "lsps", "--owner", "static")
        assert good[1:6] == ["good", "-", "100", "up", "1/1"]
        assert noisy[1:6] == [r"evil\x9b31m\nname", "-", "101", "down", "0/1"]
        assert "down" in noisy[-1]
    finally:
        router.gnmi.delete(STATIC_LSPS)
        router.ip("link set to-h up")


def test_system_lists_the_real_processes(router):
    system = shown(router, "system")
    assert {process["name"]: process["pid"] for process in system["processes"] if process["pid"]} == router.processes()
    assert system["dataplane"] == "bpf"
    assert ["agent", "running", str(router.pid("agent"))] in [row[:3] for row in table(router, "system")]


def test_terminal_gets_colour_and_progress(router):
    ours, theirs = pty.openpty()
    environment = {name: value for name, value in os.environ.items() if name != "NO_COLOR"} | {"TERM": "xterm"}
    process = router.spawn(*LSRD, "show", "peers", "--insecure", stdout=theirs, stderr=theirs, env=environment)
    os.close(theirs)
    printed = b""
    with open(ours, "rb", buffering=0) as screen, contextlib.suppress(OSError):  # EIO is a terminal's end of file
        while data := screen.read(4096):
            printed += data
    assert process.wait() == 0
    assert b"Reading" in printed
    assert b"\033[32moperational" in printed


def test_completion_offers_commands_and_live_peers(router, frr):
    def complete(line):
        shell = {"_LSRD_COMPLETE": "complete_bash", "COMP_WORDS": line, "COMP_CWORD": str(line.count(" "))}
        return router.cli(env=shell).stdout.split()

    assert complete("lsrd show l") == ["lfib", "lsps"]
    assert complete("lsrd clear peer 10.") == [frr.loopback]


def test_config_round_trip_keeps_keys_and_can_be_rolled_back(router, tmp_path):
    key = f"{LDP}/peers/peer[lsr-id=192.0.2.7][label-space-id=0]/authentication/key"
    router.gnmi.update(key, "hunter2")
    file = tmp_path / "router.yaml"
    file.write_text(saved := router.cli("config", "get").stdout)
    assert "hunter2" not in saved
    assert router.cli("config", "apply", file).stdout == "No differences: nothing was applied.\n"

    file.write_text(re.sub(r"(name: to-h\s+address-families:\s+ipv4:\s+enabled:) true", r"\1 false", saved))
    enabled = f"{LDP}/discovery/interfaces/interface[name=to-h]/address-families/ipv4/enabled"
    assert json.loads(router.cli("config", "diff", file, "--json").stdout) == [
        {"path": enabled, "old": None, "new": False}
    ]
    assert "/ipv4/enabled: false\nApplied." in router.cli("config", "apply", file, "--confirm-within", 600).stdout
    assert router.gnmi.get(enabled) is False
    router.cli("config", "cancel")
    assert router.gnmi.get(enabled) is True

    file.write_text(saved.replace("'********'", "hunter3"))
    applied = router.cli("config", "apply", file, "--confirm-within", 600).stdout
    assert applied.startswith("? /routing/")
    assert "hunter" not in applied
    router.cli("config", "confirm")
    router.gnmi.delete(key.removesuffix("/authentication/key"))


def test_config_merge_adds_and_a_mistake_names_its_line(router, tmp_path):
    file = tmp_path / "more.yaml"
    file.write_text("routing:\n  mpls:\n    ttl-propagate: false\n")
    assert router.cli("config", "apply", "--merge", file).stdout == "+ /routing/mpls/ttl-propagate: false\nApplied.\n"
    assert router.gnmi.get(f"{LDP}/global/lsr-id", "config") == router.loopback
    file.write_text("routing:\n  mpls:\n    ttl-propogate: true\n")
    result = router.cli("config", "apply", file, check=False)
    assert result.returncode == 1
    assert re.fullmatch(r"lsrd: \S+more.yaml:3: .*did you mean 'ttl-propagate'\?\n", result.stderr)


def answering(router, answer, *arguments):
    """The exit status of a command on a terminal, and what it showed there."""
    ours, theirs = pty.openpty()
    process = router.spawn(*LSRD, *arguments, "--insecure", stdin=theirs, stdout=theirs, stderr=subprocess.DEVNULL)
    os.close(theirs)
    os.write(ours, answer)
    printed = b""
    with open(ours, "rb", buffering=0) as screen, contextlib.suppress(OSError):  # EIO is a terminal's end of file
        while data := screen.read(4096):
            printed += data
    return process.wait(), printed.decode()


def test_on_a_terminal_apply_asks_before_removing_and_rollback_brings_it_back(router, tmp_path):
    (file := tmp_path / "before.yaml").write_text(router.cli("config", "get").stdout)
    sets = "/routing-policy/defined-sets/neighbor-sets"
    router.gnmi.update(sets, {"neighbor-set": [{"name": f"s{n}", "address": ["10.0.0.1"]} for n in range(60)]})
    status, screen = answering(router, b"n\n", "config", "apply", file)
    assert "- /routing-policy/defined-sets/neighbor-sets/neighbor-set: 60 entries" in screen
    assert (status, bool(router.gnmi.get(sets))) == (1, True)
    assert (answering(router, b"y\n", "config", "apply", file)[0], router.gnmi.get(sets)) == (0, None)

    last, before, *_ = json.loads(router.cli("config", "history", "--json").stdout)["commits"]
    assert (last["id"] - before["id"], last["cause"], last["changes"][0]["operation"]) == (1, "set", "delete")
    assert "- /routing-policy" in router.cli("config", "history", last["id"]).stdout
    assert f"configuration of commit {before['id']}." in router.cli("config", "rollback").stdout
    assert len(router.gnmi.get(sets)["neighbor-set"]) == 60
    assert (answering(router, b"", "config", "apply", file, "--yes")[0], router.gnmi.get(sets)) == (0, None)


def test_clear_resets_and_monitor_tells(router, frr):
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE, "text": True}
    monitor = router.spawn(*LSRD, "monitor", "--insecure", "--peer", frr.loopback, "--count", 2, **pipes)
    assert monitor.stderr.readline().startswith("Waiting for events")
    router.cli("clear", "peer", frr.loopback)
    lines = monitor.communicate(timeout=120)[0].splitlines()
    assert [line.split()[2:] for line in lines] == [["peer", state, f"{frr.loopback}:0"] for state in ("down", "up")]

    # The session may be back before forwarding has noticed, so the FEC needs a cause of its own to go down.
    installed = f"/routing/mpls/lfib/entry[owner=ldp][name={FAR}]/installed"
    router.ip(f"route del {FAR}")
    wait_until_equal(lambda: bool(router.gnmi.get(installed)), False)
    router.route(FAR, "10.0.1.1")
    wait_until_equal(lambda: router.gnmi.get(installed), True)
    past = router.cli("monitor", "--since", "1h", "--prefix", FAR, "--count", 2, "--json").stdout.splitlines()
    assert [(e["event"], e["event-type"], e["fec"]) for e in map(json.loads, past)] == [
        ("fec", "up", FAR),
        ("fec", "down", FAR),
    ]

    mappings = f"{LDP}/peers/peer[lsr-id={frr.loopback}][label-space-id=0]/statistics/received/initialization"
    assert router.gnmi.get(mappings) != "0"
    router.cli("clear", "statistics")
    assert router.gnmi.get(mappings) == "0"
    with router.gnmi.subscribe(PEER_EVENT) as events:
        router.cli("clear", "adjacency", "--interface", "to-f")
        assert events.wait_events(PEER_EVENT)[0]["event-type"] == "down"


def test_clear_adjacency_drops_only_what_it_names(router):
    assert "no such adjacency" in router.cli("clear", "adjacency", "--target", "10.0.1.1", check=False).stderr
    named = ["clear", "adjacency", "--interface", "to-f", "--neighbor"]
    assert "no such adjacency" in router.cli(*named, "10.0.1.9", check=False).stderr
    with router.gnmi.subscribe(ADJACENCY_EVENT) as events:
        router.cli("clear", "adjacency", "--link")
        first = events.wait_events(ADJACENCY_EVENT)[0]
        assert (first["event-type"], first["link"]["next-hop-address"]) == ("down", "10.0.1.1")


def test_a_monitor_that_fails_shows_in_lsps_and_in_monitor(router, frr):
    """FRR does not answer LSP ping."""
    oam, target = "/routing/mpls/mpls-oam", f"{frr.loopback}/32"
    wait_for(lambda: router.gnmi.get(f"{LFIB}/entry[owner=ldp][name={target}]/installed"))
    router.gnmi.update(f"{oam}/monitors/monitor[name=m]", {"ldp-ip-prefix": target, "interval": 100, "timeout": 100})
    try:
        line = router.cli("monitor", "--since", "1h", "--event", "lsp", "--count", 1).stdout
        assert line.split()[2:6] == ["lsp", "down", "m", f"({target}):"]
        row = table(router, "lsps", "--prefix", target)[1]
        assert (row[4], row[6], row[7].partition(":")[0]) == ("down", "down", "monitor m")
    finally:
        router.gnmi.delete(oam)


def test_monitor_says_when_the_router_goes(router):
    monitor = router.spawn(*LSRD, "monitor", "--insecure", stderr=subprocess.PIPE, text=True)
    assert monitor.stderr.readline().startswith("Waiting for events")
    router.crash("agent")
    assert monitor.communicate(timeout=120)[1] == "lsrd: lost the connection to 127.0.0.1:9339\n"
    assert monitor.returncode == 1


def test_peers_say_why_a_session_is_down(router, frr):
    router.ip(f"route delete {frr.loopback}/32")
    router.cli("clear", "peer", "--all")
    reason = f"{LDP}/peers/peer[lsr-id={frr.loopback}][label-space-id=0]/lsrd-ldp:diagnostics/down-reason"
    wait_for(lambda: router.gnmi.get(reason) == "no-route-to-transport-address")
    said = router.cli("show", "peers").stdout
    assert re.search(rf"{frr.loopback}:0 is down\n  reason +no-route-to-transport-address", said)
    assert re.search(r"last down +cleared by an operator", said)
    router.route(f"{frr.loopback}/32", "10.0.1.1")


def test_tables_that_span_many_messages_are_whole(router, frr):
    many = [f"100.64.{number >> 8}.{number & 255}/32" for number in range(1500)]
    frr.ip_batch(f"route add {prefix} via 10.0.1.2" for prefix in many)
    router.ip_batch(f"route add {prefix} via 10.0.1.1" for prefix in many)
    wait_for(lambda: len(router.gnmi.get_all(f"{LFIB}/entry/next-hop/out-label")) > len(many) + 1)
    labels = frr.local_labels()
    entries = shown(router, "lfib", "--prefix", "100.64.0.0/10")["entries"]
    assert [(e["prefix"], e["next-hops"][0]["labels"]) for e in entries] == [(p, [labels[p]]) for p in many]
    rows = shown(router, "bindings", "--prefix", "100.64.0.0/10")["bindings"]
    assert [(row["prefix"], row["local-label"], row["remote-label"], row["in-use"]) for row in rows] == [
        (entry["prefix"], entry["in-label"], labels[entry["prefix"]], True) for entry in entries
    ]
