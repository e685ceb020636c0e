"""Each view against Get, on a router with two peers."""

import json
import subprocess
from itertools import product

import grpc
import pytest

from agent.cli.client import columns
from agent.cli.client.filters import parse_ldp_id, parse_prefix
from agent.cli.client.paths import MPLS
from agent.cli.client.state import as_tree, label_number
from agent.cli.errors import CommandError
from agent.cli.output import Lines, json_text, print_batches, print_table
from agent.cli.show import display, forwarding, ldp, routes
from agent.cli.show.display import Rates
from agent.cli.show.forwarding import Owner
from agent.cli.show.interfaces import read_interfaces
from agent.ordering import natural_order
from lab.router import LSRD
from tests.support import LDP, LFIB, STATIC_LSPS, wait_for

EVEN = "192.0.2.0/24"  # it has both peers as next hops
ENDS = {"end10": 100, "end9": 101, 'é"%s': 102}
RIBS = "/ietf-routing:routing/ribs"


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
    lsps = [{"name": name, "in-segment": {"fec": {"incoming-label": label}}} for name, label in ENDS.items()]
    for number in range(3):
        stack = {"entry": [{"id": 1, "label": 200 + number}, {"id": 2, "label": "exp-null"}]}
        hop = {"outgoing-interface": "to-r1", "lsrd-mpls:next-hop-address": "10.0.1.1", "mpls-label-stack": stack}
        segments = {"in-segment": {"fec": {"ip-prefix": f"198.18.{number}.0/24"}}, "out-segment": {"nhlfe-single": hop}}
        lsps.append({"name": f"in{number}", **segments})
    r2.ip_batch(["route add 198.18.1.0/24 via 10.0.2.2", "route add 198.18.2.0/24 via 10.0.2.2 proto bgp"])
    r2.ip_batch(["route add blackhole 198.18.0.0/16", "route add 198.18.3.0/24 via 10.0.2.2 proto bgp"])
    r2.gnmi.update(STATIC_LSPS, {"static-lsp": lsps})
    wait_for(lambda: len(r2.gnmi.get_all(f"{LFIB}/entry[owner=ldp]/next-hop/out-label")) == 4)
    wait_for(lambda: all(r2.gnmi.get_all(f"{LFIB}/entry[owner=static]/installed").values()))
    wait_for(lambda: all(f"{r2.loopback}/32" in r2.labels(peer.loopback, "received") for peer in (r1, r3)))
    wait_for(lambda: len(shown(r2, "routes", "198.18.0.0/16")) == 7)
    wait_for(lambda: r2.gnmi.get(f"{LFIB}/entry[owner=ldp][name=198.18.1.0/24]/in-label"))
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
    rows = list(ldp.read_bindings(r2.gnmi, None, None)["bindings"])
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
    assert shown(r2, "lsps", EVEN)[0]["active-paths"] == len(hops) == 2


PREFIXES = [None, *map(parse_prefix, ["10.255.0.0/24", "10.255.0.3", "198.18.0.0/15", "0.0.0.0/0", "2001:db8::/32"])]


@pytest.fixture
def sent(monkeypatch):
    """How many entries each message of ReadFecs had."""
    counts, messages = [], columns._messages
    monkeypatch.setattr(columns, "_messages", lambda *to: (counts.append(len(m.order)) or m for m in messages(*to)))
    return counts


def tree_of(value):
    return as_tree(json.loads(json.dumps(value)))


def steady(rows):
    return [{name: value for name, value in row.items() if not name.endswith(("packets", "octets"))} for row in rows]


@pytest.mark.parametrize("prefix", PREFIXES, ids=str)
def test_the_router_sends_only_the_entries_that_the_filters_select(r2, sent, prefix):
    everything = sorted(r2.gnmi.get(LFIB)["entry"], key=lambda entry: (entry["owner"], natural_order(entry["name"])))
    label = r2.gnmi.get(f"{LFIB}/entry[owner=ldp][name=10.255.0.3/32]/in-label")
    for peer, owner, in_label in product([None, "10.255.0.3"], [None, *Owner], [None, label, 100, 0xFFFF_FFFF]):
        expected = [
            forwarding._entry_row(tree_of(entry))
            for entry in everything
            if owner in (None, entry["owner"])
            and in_label in (None, entry.get("in-label"))
            and (not prefix or prefix.covers(entry.get("fec")))
            and (not peer or any(hop.get("peer") == f"{peer}:0" for hop in entry.get("next-hop", ())))
        ]
        sent.clear()
        view = forwarding.read_lfib(r2.gnmi, prefix, peer and parse_ldp_id(peer), owner, in_label)
        assert (steady(view["entries"]), sum(sent)) == (steady(expected), len(expected))


@pytest.mark.parametrize("prefix", PREFIXES, ids=str)
def test_filtered_bindings_are_those_of_the_whole_table(r2, sent, prefix):
    everything = list(ldp.read_bindings(r2.gnmi, None, None)["bindings"])
    for peer in ("10.255.0.3", "10.255.0.3:0", "10.255.0.3:1"):
        within = (row for row in everything if not prefix or prefix.covers(row["prefix"]))
        expected = [row for row in within if row["peer"].startswith(peer)]
        sent.clear()
        rows = list(ldp.read_bindings(r2.gnmi, prefix, parse_ldp_id(peer))["bindings"])
        assert (rows, sum(sent)) == (expected, len(expected))


@pytest.mark.parametrize("prefix", PREFIXES, ids=str)
def test_the_routes_are_those_that_get_gives(r2, sent, prefix):
    everything = [
        route for name in ("ipv4", "ipv6") for route in r2.gnmi.get(f"{RIBS}/rib[name={name}]/routes")["route"]
    ]
    expected = [row for row in map(routes._row, map(tree_of, everything)) if not prefix or prefix.covers(row["prefix"])]
    expected.sort(key=lambda row: natural_order(row["prefix"]))
    assert (list(routes.read_routes(r2.gnmi, prefix)["routes"]), sum(sent)) == (expected, len(expected))


def test_a_static_lsp_comes_before_the_route_that_it_leaves_unused(r2):
    label = r2.gnmi.get(f"{LFIB}/entry[owner=ldp][name=198.18.1.0/24]/in-label")
    assert [line.split() for line in r2.cli("show", "routes", "198.18.0.0/16").stdout.splitlines()[1:]] == [
        ["198.18.0.0/16", "kernel", "-", "-", "-", "blackhole"],
        ["198.18.0.0/24", "static", "-", "200/exp-null", "to-r1", "10.0.1.1"],
        ["198.18.1.0/24", "static", "-", "201/exp-null", "to-r1", "10.0.1.1"],
        ["198.18.1.0/24", "kernel", "(unused)", str(label), "-", "to-r3", "10.0.2.2"],
        ["198.18.2.0/24", "static", "-", "202/exp-null", "to-r1", "10.0.1.1"],
        ["198.18.2.0/24", "bgp", "(unused)", "-", "-", "to-r3", "10.0.2.2"],
        ["198.18.3.0/24", "bgp", "-", "-", "to-r3", "10.0.2.2"],
    ]


def test_a_view_is_the_same_if_it_does_not_fit_a_get(r2):
    def views():
        peers = [(row["peer"], row["via"], row["capabilities"]) for row in ldp.read_peers(r2.gnmi, None)["peers"]]
        links = steady(read_interfaces(r2.gnmi, None)["interfaces"])
        return peers, links, list(routes.read_routes(r2.gnmi, None)["routes"])

    by_get = views()
    r2.gnmi.update(limit := "/lsrd-system:system/gnmi/max-get-size", 1024)
    try:
        assert views() == by_get
    finally:
        r2.gnmi.delete(limit)


@pytest.mark.parametrize("watch", [False, True])
def test_json_and_lines_from_columns_are_those_from_single_rows(r2, capsys, watch):
    views = [
        (lambda: forwarding.read_lfib(r2.gnmi, None, None, Owner.STATIC), forwarding.print_lfib),
        (lambda: forwarding.read_lsps(r2.gnmi, None, None, None), forwarding.print_lsps),
        (lambda: forwarding.read_lsps(r2.gnmi, None, None, Owner.PSEUDOWIRE), forwarding.print_lsps),
        (lambda: ldp.read_bindings(r2.gnmi, None, None), ldp.print_bindings),
        (lambda: routes.read_routes(r2.gnmi, None), routes.print_routes),
    ]
    for read_view, print_view in views:
        ((name, listing),) = read_view().items()
        rows = list(listing)
        display._print_json(read_view(), is_indented=not watch)
        assert capsys.readouterr().out == json.dumps({name: rows}, indent=None if watch else 2) + "\n"
        print_view({name: read_view()[name].whole()} if watch else read_view())
        printed = capsys.readouterr().out
        print_view({name: columns.Listing.of(rows)})
        assert printed == capsys.readouterr().out


@pytest.mark.parametrize("monitored", [["in1"], ["in0", "in1", "in2"]])
def test_a_monitor_shows_only_beside_its_own_lsp(r2, monitored):
    monitors = f"{MPLS}/ietf-mpls-lsp-ping:mpls-oam/lsrd-oam:monitors"
    r2.gnmi.update(monitors, {"monitor": [{"name": name, "static-lsp": name} for name in monitored]})

    def rows_with_status():
        rows = shown(r2, "lsps", "--owner", "static")
        return sum(bool(row["monitor"]) for row in rows) >= len(monitored) and rows

    rows = wait_for(rows_with_status)
    r2.gnmi.delete(monitors)
    assert [row["name"] for row in rows] == ["end9", "end10", "in0", "in1", "in2", 'é"%s']
    assert [row["prefix"] for row in rows[2:5]] == ["198.18.0.0/24", "198.18.1.0/24", "198.18.2.0/24"]
    assert [row["name"] for row in rows if row["monitor"]] == monitored


@pytest.mark.parametrize("value", [{}, [], {"a": [{}, [], None, True, 2**64], "b": {"c": 'é東😀\x7f\x1b\n"\\/'}}])
def test_json_is_spelt_as_by_the_standard_library(value):
    assert (json_text(value), json_text(value, None)) == (json.dumps(value, indent=2), json.dumps(value))


@pytest.mark.parametrize(
    "path",
    [
        "/",
        "/interfaces/interface",
        f"{LFIB}/entry/next-hop",
        f"{LFIB}/entry[name=end9]",
        f"{LFIB}/entry[label=many]",
        f"{LFIB}/entry[prefix=10.0.0.0/33]",
        f"{RIBS}/rib[name=ipv4]/routes/route[label=16]",
        f"{RIBS}/rib[name=mpls]/routes/route",
    ],
)
def test_only_a_list_of_fecs_can_be_read_in_columns_and_only_with_its_filters(r2, path):
    with pytest.raises(grpc.RpcError) as caught:
        list(columns.read_fecs(r2.gnmi, path, {}, lambda entry: [entry]))
    assert caught.value.code() == grpc.StatusCode.INVALID_ARGUMENT


def test_a_filter_that_a_router_of_another_release_refuses_is_explained(r2, monkeypatch):
    monkeypatch.setattr("importlib.metadata.version", lambda _: "99.0")
    with pytest.raises(CommandError, match=r"lacks what this command of lsrd 99\.0 asks for"):
        list(columns.read_fecs(r2.gnmi, f"{LFIB}/entry", {"colour": "red"}, lambda entry: [entry]))


def test_static_lsps_are_aligned_however_many_messages_they_take(capsys):
    def listing(owner, name):
        entry = forwarding._entry_row({"owner": owner, "name": name, "installed": True})
        return columns.Listing.of([entry] * 1000)

    rows = listing("ldp", "a") + listing("static", "b") + listing("static", "a long name")
    forwarding.print_lfib({"entries": rows})
    starts = [line.index("installed") for line in capsys.readouterr().out.splitlines()[1::1000]]
    assert starts[0] < starts[1] == starts[2]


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
    print_batches(["A", "B"], [Lines([["a", "word " * 10]], [0]), Lines([["b", "c"]], [0])], "")
    assert capsys.readouterr().out.splitlines()[1:] == ["a  " + "word " * 6 + "word", "   word word word", "b  c"]


def test_two_routers_with_one_lsr_id_are_reported(routers):
    r1, r2, r3 = routers
    r3.ip(f"address add {r1.loopback}/32 dev lo")
    r3.gnmi.update(
        f"{LDP}/global", {"lsr-id": r1.loopback, "address-families": {"ipv4": {"transport-address": r1.loopback}}}
    )
    said = "two routers may share the LSR ID 10.255.0.1:0: hellos with it come from 10.0.1.1 on to-r1 and from 10.0.2.2"
    wait_for(lambda: any(said in problem for problem in ldp.read_peers(r2.gnmi, None)["problems"]))
