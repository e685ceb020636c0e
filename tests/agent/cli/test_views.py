"""Each view against Get, on a router with two peers."""

import json
import re
import subprocess

import grpc
import pytest

from agent.cli.client.columns import read_lines
from agent.cli.client.filters import parse_ldp_id, parse_prefix
from agent.cli.client.state import label_number
from agent.cli.output import print_batches, print_table
from agent.cli.show import forwarding, ldp
from agent.cli.show.display import Rates
from agent.cli.show.forwarding import Owner
from lab.router import LSRD
from tests.support import LDP, LFIB, STATIC_LSPS, wait_for

EVEN = "192.0.2.0/24"  # it has both peers as next hops


@pytest.fixture(scope="module")
def routers(module_lab):
    routers = [module_lab.router(f"r{number}", dataplane="bpf" if number == 2 else "none") for number in (1, 2, 3)]
    r1, r2, r3 = routers
    module_lab.chain(*routers)
    module_lab.add_routes()
    for router in (r1, r3):
        router.ip("address add 192.0.2.1/24 dev lo")
    r2.ip(f"route add {EVEN} nexthop via 10.0.1.1 nexthop via 10.0.2.2")
    module_lab.start()
    for router in routers:
        router.enable_ldp()
    lsp = {"name": "end", "in-segment": {"fec": {"incoming-label": 100}}}
    r2.gnmi.update(STATIC_LSPS, {"static-lsp": [lsp]})
    wait_for(lambda: len(r2.gnmi.get_all(f"{LFIB}/entry[owner=ldp]/next-hop/out-label")) == 4)
    wait_for(lambda: all(f"{r2.loopback}/32" in r2.labels(peer.loopback, "received") for peer in (r1, r3)))
    return routers


@pytest.fixture
def r2(routers):
    return routers[1]


def shown(router, *arguments):
    (view, *_) = json.loads(router.cli("show", *arguments, "--json").stdout).values()
    return view


def test_a_binding_is_in_use_only_if_the_label_from_that_peer_is(r2):
    expected = {}
    for entry in r2.gnmi.get(f"{LDP}/global/address-families/ipv4/bindings")["fec-label"]:
        for binding in entry["peer"]:
            row = expected.setdefault((entry["fec"], f"{binding['lsr-id']}:0"), [None, None, False])
            received = binding["advertisement-type"] == "received"
            row[received] = label_number(binding["label"])
            row[2] |= received and binding["used-in-forwarding"]
    rows = ldp.read_bindings(r2.gnmi, None, None)["bindings"]
    assert {(r["prefix"], r["peer"]): [r["local-label"], r["remote-label"], r["in-use"]] for r in rows} == expected
    assert [row["peer"] for row in rows if row["in-use"] and row["prefix"] == "10.255.0.3/32"] == ["10.255.0.3:0"]


def test_peers_adjacencies_and_interfaces_each_have_their_own_peer(r2):
    state = r2.gnmi.get(f"{LDP}/peers")["peer"]
    view = ldp.read_peers(r2.gnmi, None)
    assert {(row["peer"], row["state"], row["bindings"]) for row in view["peers"]} == {
        (f"{peer['lsr-id']}:0", peer["session-state"], peer["statistics"]["total-fec-label-bindings"]) for peer in state
    }
    links = [("10.255.0.1:0", "to-r1"), ("10.255.0.3:0", "to-r3")]
    assert ([(row["peer"], *row["via"]) for row in view["peers"]], view["problems"]) == (links, [])
    assert [(row["peer"], row["interface"]) for row in shown(r2, "adjacencies", "10.255.0.3")] == links[1:]
    interfaces = [row for row in shown(r2, "interfaces") if row["ldp-families"]]
    assert [(*row["ldp-peers"], row["name"]) for row in interfaces] == links
    assert "10.0.1.2/24" in interfaces[0]["addresses"]
    sent = int(r2.gnmi.get("/interfaces/interface[name=to-r1]/statistics/out-unicast-pkts"))
    assert 0 < interfaces[0]["out-packets"] <= sent


def test_the_lfib_the_lsps_and_the_routes_have_each_next_hop(r2):
    entry = r2.gnmi.get(f"{LFIB}/entry[owner=ldp][name={EVEN}]")
    hops = [(hop["interface"], hop["address"], [hop["out-label"]]) for hop in entry["next-hop"]]
    (row,) = forwarding.read_lfib(r2.gnmi, parse_prefix(EVEN), None, None)["entries"]
    (route,), (looked_up,) = shown(r2, "routes", EVEN), shown(r2, "routes", "192.0.2.77")
    for each in (row, route, looked_up):
        assert [(hop["interface"], hop["address"], hop["labels"]) for hop in each["next-hops"]] == hops
    assert row["in-label"] == route["in-label"] == entry["in-label"]
    assert forwarding.read_lsps(r2.gnmi, parse_prefix(EVEN), None, None)["lsps"][0]["active-paths"] == len(hops) == 2


@pytest.mark.parametrize("prefix", [None, parse_prefix("10.255.0.0/24")])
@pytest.mark.parametrize("peer", [None, parse_ldp_id("10.255.0.3")])
def test_a_streamed_table_is_the_one_that_subscribe_gives(r2, capsys, prefix, peer):
    def printed(action, *arguments):
        action(*arguments)
        return re.sub(r" \d+ +(?=installed)", " N ", capsys.readouterr().out).splitlines()  # packets still flow

    assert printed(ldp.stream_bindings, r2.gnmi, prefix, peer) == printed(
        ldp.print_bindings, ldp.read_bindings(r2.gnmi, prefix, peer)
    )
    label = r2.gnmi.get(f"{LFIB}/entry[owner=ldp][name=10.255.0.3/32]/in-label")
    for filters in ((None, None), (Owner.LDP, label), (None, 100)):
        general = printed(forwarding.print_lfib, forwarding.read_lfib(r2.gnmi, prefix, peer, *filters))
        assert printed(forwarding.stream_lfib, r2.gnmi, prefix, peer, *filters) == general


@pytest.mark.parametrize("path", ["/", "/interfaces/interface", f"{LFIB}/entry[owner=ldp]", f"{LFIB}/entry/next-hop"])
def test_only_a_whole_list_of_fecs_can_be_read_in_columns(r2, path):
    with pytest.raises(grpc.RpcError) as caught:
        list(read_lines(r2.gnmi, path, lambda _: (True, [])))
    assert caught.value.code() == grpc.StatusCode.INVALID_ARGUMENT


def test_watch_turns_counters_into_rates(r2):
    command = ["show", "interfaces", "to-r1", "--watch", "--interval", 0.2, "--insecure"]
    process = r2.spawn(*LSRD, *command, stdout=subprocess.PIPE, text=True)
    lines = [process.stdout.readline() for _ in range(10)]
    process.terminate()
    process.communicate()
    assert "RX PKTS/S" in lines[3]
    assert (lines[4].split()[5], lines[9].split()[5].isdigit()) == ("-", True)


def test_a_rate_is_the_rise_in_a_second_and_unknown_after_a_reset():
    rates, seen = Rates(), []
    for now, count in [(10, 100), (12, 500), (13, 7), (14, 9)]:
        rates.next_reading(now)
        seen.append(rates.value("a", count))
    assert seen == [None, 200, None, 2]


def test_an_interface_without_a_family_is_not_said_to_lack_a_neighbour(r2):
    r2.gnmi.update(interface := f"{LDP}/discovery/interfaces/interface[name=lo]", {"name": "lo"})
    problems = ldp.read_peers(r2.gnmi, None)["problems"]
    r2.gnmi.delete(interface)
    assert problems == ["lo sends no hellos: enable ipv4 or ipv6 under its address-families"]


def test_wide_characters_align_and_a_terminal_gets_no_line_too_long(capsys, monkeypatch):
    print_table(["A", "B"], [["東京", 1], ["e\u0301", 2], ["abcde", 3]], "")
    assert capsys.readouterr().out.splitlines() == ["A      B", "東京   1", "e\u0301      2", "abcde  3"]
    monkeypatch.setattr("agent.cli.output._screen_width", lambda: 40)
    print_batches(["A", "B"], [[["a", "word " * 10]], [["b", "c"]]], "")
    assert capsys.readouterr().out.splitlines()[1:] == ["a  " + "word " * 6 + "word", "   word word word", "b  c"]


def test_two_routers_with_one_lsr_id_are_reported(routers):
    r1, r2, r3 = routers
    r3.ip(f"address add {r1.loopback}/32 dev lo")
    r3.gnmi.update(
        f"{LDP}/global", {"lsr-id": r1.loopback, "address-families": {"ipv4": {"transport-address": r1.loopback}}}
    )
    said = "two routers may share the LSR ID 10.255.0.1:0: hellos with it come from 10.0.1.1 on to-r1 and from 10.0.2.2"
    wait_for(lambda: any(said in problem for problem in ldp.read_peers(r2.gnmi, None)["problems"]))
