"""`lsrd import-frr`."""

import ipaddress
import itertools
import json
import random
import subprocess
from pathlib import Path

import pytest

from agent.cli.frr.access_lists import AccessLists
from agent.cli.frr.ldp_rules import LDP, SETS
from agent.cli.frr.statements import statements
from agent.cli.frr.translation import NOT_MPLS, translate
from agent.cli.offline import model_checks
from agent.datastore import files
from tests.support import validate_data, wait_for
from tests.support.datastore import LSPS, json_at

SAMPLE = Path(__file__).with_name("fixtures") / "frr.conf"
TEXT = SAMPLE.read_text()


@pytest.fixture(scope="module")
def imported():
    with model_checks() as check:

        def imported(text):
            config, left = translate(text, check)
            return files.check_document(config)[1], {statement.redacted: reason for statement, reason in left}

        yield imported


def test_each_setting_is_carried_over(imported):
    tree, _ = imported(TEXT)
    validate_data(json_at(tree, "/"), "config")
    ipv4, ipv6 = (f"global/address-families/{family}" for family in ("ipv4", "ipv6"))
    two, three = (f"peers/peer[lsr-id=10.255.0.{number}][label-space-id=0]" for number in (2, 3))
    expected = {
        "global/lsr-id": "10.255.0.1",
        f"{ipv4}/transport-address": "10.255.0.1",
        f"{ipv4}/label-policy/assign/ordered-mode/egress-prefix-list": "all prefixes",
        f"{ipv4}/label-policy/assign/independent-mode/prefix-list": "host routes",
        f"{ipv4}/label-policy/advertise": {"egress-explicit-null": {"enabled": True}, "prefix-list": "LOOPBACKS"},
        f"{ipv4}/label-policy/accept/prefix-list": "no prefixes",
        f"{ipv6}/transport-address": "2001:db8::1",
        f"{ipv6}/label-policy/advertise": None,
        f"{ipv6}/label-policy/accept/prefix-list": "LOOPBACKS",
        "discovery/interfaces/hello-holdtime": 30,
        "discovery/interfaces/hello-interval": 5,
        "discovery/interfaces/interface[name=eth0]/hello-interval": 10,
        "discovery/interfaces/interface[name=eth0]/address-families": {"ipv4": {}, "ietf-mpls-ldp-extended:ipv6": {}},
        "discovery/interfaces/interface[name=eth1]/address-families": {"ipv4": {}},
        "discovery/targeted/hello-holdtime": 90,
        "discovery/targeted/hello-accept/enabled": True,
        "discovery/targeted/address-families/ipv4": {"target": [{"adjacent-address": "10.255.0.9"}]},
        "peers/session-ka-holdtime": 90,
        "peers/session-ka-interval": 30,
        "peers/gtsm": None,
        "peers/dual-stack-transport-preference": {"prefer-ipv4": {}, "lsrd-ldp:encoding": "cisco"},
        f"{two}/authentication/key": "ldp-secret",
        f"{two}/session-ka-holdtime": 60,
        f"{two}/address-families/ipv4/label-policy/accept/prefix-list": "all prefixes",
        f"{three}/gtsm": {"mode": "enforced", "hops": 3},
    }
    assert {path: json_at(tree, f"{LDP}/{path}") for path in expected} == expected
    assert json_at(tree, f"{SETS}/neighbor-sets/neighbor-set[name=targeted-hello-accept]/address") == ["10.255.0.2"]
    assert json_at(tree, "/routing/mpls/interfaces") == {"interface": [{"name": "eth0", "mpls-enabled": True}]}


def test_static_lsps_are_carried_over(imported):
    def paths(segment):
        for nhlfe in segment.get("nhlfe-multiple", {}).get("nhlfe") or [segment["nhlfe-single"]]:
            labels = [str(entry["label"]).rpartition(":")[2] for entry in nhlfe["mpls-label-stack"]["entry"]]
            yield nhlfe["lsrd-mpls:next-hop-address"], nhlfe.get("outgoing-interface"), *labels

    lsps = json_at(imported(TEXT)[0], LSPS)["static-lsp"]
    assert {tuple(lsp["in-segment"]["fec"].values()): list(paths(lsp["out-segment"])) for lsp in lsps} == {
        (1000,): [("10.0.1.2", None, "2000")],
        (1001,): [("10.0.1.2", None, "implicit-null-label")],
        (1002,): [("10.0.1.2", None, "2002"), ("2001:db8:1::2", None, "ipv6-explicit-null-label")],
        ("192.0.2.0/24",): [("10.0.1.2", None, "100", "200")],
        ("192.0.3.0/24",): [("10.0.1.2", "eth0", "ipv4-explicit-null-label")],
    }


def test_every_other_line_is_listed_with_its_reason(imported):
    _, left = imported(TEXT)
    reasons = {
        "ip route 192.0.4.0/24 10.0.1.2 5 label 100": "distance",
        "mpls ldp-sync": "connects to zebra",
        "access-list UNUSED seq 5 permit any": "no line that was carried over uses it",
        "discovery hello interval 1": "carried over as 5",
        "ttl-security disable": "only ipv4 asks for it",
        "label local advertise explicit-null for LOOPBACKS": "for all its own prefixes or for none",
        "session holdtime 120": "another line gives it another value",
        "mpls label bind 10.255.0.1/32 500": "no such setting",
        "l2vpn customer type vpls": "one interface and one pseudowire, not 0 and 1",
        **dict.fromkeys(["member pseudowire mpw0", "neighbor lsr-id 10.255.0.2", "pw-id 100"], "its l2vpn, on line"),
    }
    assert {line for line, reason in left.items() if reason != NOT_MPLS} == set(reasons)
    assert all(words in left[line] for line, words in reasons.items()), left
    assert {"hostname edge", "router ospf", "ip route 192.0.5.0/24 10.0.1.2", "password ********"} < set(left)


@pytest.mark.parametrize(
    ("text", "has_zebra", "for_ldp", "kept_clear"),
    [
        ("router ospf\n network 10.0.0.0/8 area 0", False, [], []),
        ("router bgp 65000\n neighbor 10.0.0.2 remote-as 65000", True, [], []),
        ("mpls label dynamic-block 100 199", False, [(100, 199)], []),
        ("mpls label dynamic-block 100 199\nrouter bgp 65000", True, [], [(100, 199)]),
        ("router bgp 1 vrf red\n address-family ipv4 unicast\n  label vpn export 30000", True, [], [(30000, 30000)]),
        ("router isis a\n segment-routing on", False, [], [(15000, 15999), (16000, 23999)]),
        (
            "router ospf\n segment-routing on\n segment-routing global-block 30000 39999\n"
            "router isis a\n segment-routing on\n segment-routing global-block 30000 39999 local-block 500 599",
            False,
            [],
            [(500, 599), (15000, 15999), (30000, 39999)],
        ),
    ],
)
def test_bgp_turns_zebra_on_and_frrs_labels_are_kept_clear(imported, text, has_zebra, for_ldp, kept_clear):
    tree, _ = imported(text)
    blocks = json_at(tree, "/routing/mpls/mpls-label-blocks") or {}
    ranges = {False: [], True: []}
    for block in blocks.get("mpls-label-block", ()):
        ranges["block-allocation-mode" in block].append((block["start-label"], block["end-label"]))
    assert ("lsrd-mpls:zebra" in (json_at(tree, "/routing/mpls") or {})) == has_zebra
    assert (ranges[False], sorted(ranges[True])) == (for_ldp, kept_clear)


def test_indentation_and_exits_do_not_matter(imported):
    ldp = TEXT[TEXT.index("access-list") : TEXT.index("l2vpn")]
    flat = "\n".join(line.strip() for line in ldp.splitlines() if not line.strip().startswith("exit"))
    assert imported(flat) == imported(ldp)


def test_a_line_that_the_models_refuse_is_listed(imported):
    tree, left = imported(f"mpls ldp\n router-id 1.1.1.1\n neighbor 2.2.2.2 password {'x' * 81}\nmpls lsp 16 ::1 17\n")
    assert json_at(tree, LDP) == {"global": {"lsr-id": "1.1.1.1"}}
    assert list(left) == ["neighbor 2.2.2.2 password ********", "mpls lsp 16 ::1 17"]
    assert "xxx" not in str(left)


IPV4 = "mpls ldp\n address-family ipv4\n"
FILTER = f"{IPV4}  label remote accept for A\naccess-list A seq 5 permit 10.0.0.0/8\n"


@pytest.mark.parametrize(
    ("text", "same_as"),
    [
        (f"{IPV4}  interface eth0\n   discovery hello interval 9\n  no interface eth0", IPV4),
        (f"{IPV4}  interface eth0\n no address-family ipv4", "mpls ldp"),
        (f"{IPV4}  interface eth0\nno mpls ldp\nmpls ldp", "mpls ldp"),
        (f"{IPV4} ordered-control\n no ordered-control", IPV4),
        (f"{IPV4} neighbor 2.2.2.2 password a\n no neighbor 2.2.2.2 password b", IPV4),
        (f"{IPV4}  neighbor 2.2.2.2 targeted\n  no neighbor 2.2.2.2 targeted", IPV4),
        (f"{IPV4}  session holdtime 60\n  session holdtime 90", f"{IPV4}  session holdtime 90"),
        (f"{IPV4}  session holdtime 15", f"{IPV4}  session holdtime 45"),
        (f"{IPV4}  discovery hello holdtime 65535", f"{IPV4}  discovery hello holdtime 3600"),
        ("mpls ldp\ninterface eth0\n mpls enable\n no mpls enable", "mpls ldp"),
        ("mpls lsp 20 10.0.0.1 30\nmpls lsp 20 10.0.0.2 31\nno mpls lsp 20 10.0.0.1", "mpls lsp 20 10.0.0.2 31"),
        ("mpls lsp 20 10.0.0.1 30\nno mpls lsp 20\nmpls lsp 20 10.0.0.2 31\n" * 2, "mpls lsp 20 10.0.0.2 31"),
        ("ip route 192.0.2.0 255.255.255.0 10.0.1.2 label 100", "ip route 192.0.2.0/24 10.0.1.2 label 100"),
        ("mpls ldp\nip route 192.0.2.0/24 10.0.1.2 label 16\nno ip route 192.0.2.0 255.255.255.0 10.0.1.2", "mpls ldp"),
        (f"{FILTER}access-list A permit any\nno access-list A permit any", FILTER),
        (f"access-list A seq 5 permit any\n{FILTER}", FILTER),
        (f"access-list A seq 1 deny any\nno access-list A\n{FILTER}", FILTER),
    ],
)  # fmt: skip
def test_a_file_means_what_frr_would_make_of_it(imported, text, same_as):
    expected, left = imported(same_as)
    assert not left
    assert json_at(imported(text)[0], "/") == json_at(expected, "/")


def test_a_line_that_was_undone_names_the_line_that_did_it(imported):
    _, left = imported("mpls ldp\n router-id 1.1.1.1\n router-id 2.2.2.2\n no router-id 2.2.2.2\n no ordered-control")
    assert left == {
        "router-id 1.1.1.1": "line 3 replaces it",
        "router-id 2.2.2.2": "line 4 undoes it",
        "no ordered-control": "no earlier line sets it",
    }


@pytest.mark.parametrize(("other", "only"), [("", "ipv4"), ("discovery targeted-hello accept", None)])
def test_targeted_hellos_are_accepted_for_the_families_that_ask(imported, other, only):
    ipv6 = f" address-family ipv6\n  discovery transport-address 2001:db8::1\n  {other}"
    tree, left = imported(f"{IPV4}  discovery targeted-hello accept\n{ipv6}")
    accept = f"{LDP}/discovery/targeted/hello-accept"
    assert (json_at(tree, f"{accept}/enabled"), json_at(tree, f"{accept}/address-family"), left) == (True, only, {})


def test_a_long_file_takes_few_transactions_and_loses_only_its_bad_line():
    lines = [f"access-list A deny 10.{number // 250}.{number % 250}.1/32" for number in range(2000)]
    lines += [f"mpls lsp {label} 10.0.0.1 {'x' if label == 77 else 30}" for label in range(16, 516)]
    checks = []
    config, left = translate("\n".join([*lines, FILTER.replace("seq 5 ", "")]), lambda old, new: checks.append(new))
    assert [statement.text for statement, _ in left] == ["mpls lsp 77 10.0.0.1 x"]
    assert len(config["ietf-routing:routing"]["ietf-mpls:mpls"]["ietf-mpls-static:static-lsps"]["static-lsp"]) == 499
    assert len(checks) < 20


def test_a_prefix_set_permits_just_what_its_access_list_does():
    chance = random.Random(1)
    networks = [each for length in range(24, 30) for each in ipaddress.ip_network("10.0.0.0/24").subnets(length - 24)]
    for _ in range(100):
        entries = [(chance.choice(["permit", "deny"]), chance.choice(networks[:31]), chance.random() < 0.3)
                   for _ in range(5)]  # fmt: skip
        lines = [f"access-list A {action} {network}{' exact-match' * exact}" for action, network, exact in entries]
        ranges = AccessLists(list(statements("\n".join(lines)))).permitted("ipv4", "A")
        for fec in networks:
            verdicts = (action for action, each, exact in entries if (fec == each if exact else fec.subnet_of(each)))
            in_set = any(fec.subnet_of(each.network) and each.lower <= fec.prefixlen <= each.upper for each in ranges)
            assert in_set == (next(itertools.chain(verdicts, ["deny"])) == "permit"), (lines, fec)


def test_the_command_writes_what_check_accepts_and_lists_no_secret(tmp_path):
    (tmp_path / "frr.conf").write_bytes(TEXT.replace("\n", "\r\n").encode("utf-16"))
    result = subprocess.run(["lsrd", "import-frr", "frr.conf"], cwd=tmp_path, capture_output=True, text=True)
    assert "frr.conf:30: discovery hello interval 1: carried over as 5" in result.stderr
    assert ("ldp-secret" in result.stdout, "-secret" in result.stderr, result.returncode) == (True, False, 0)
    (tmp_path / "lsrd.yaml").write_text(result.stdout)
    assert json_at(files.load(tmp_path / "lsrd.yaml"), f"{LDP}/global/lsr-id") == "10.255.0.1"


def test_lsrd_takes_the_place_of_an_frr_with_its_running_configuration(lab, tmp_path):
    router, peer = lab.router("r1"), lab.frr("peer")
    lab.link(router, peer)
    lab.add_routes([4])
    old = lab.frr(router)
    for one, other in ((old, peer), (peer, router)):
        one.config = one.ldp_config() + f"\nmpls ldp\n neighbor {other.loopback} password sesame\n"
    old.start()
    old.configure(f"mpls ldp\n ordered-control\n neighbor {peer.loopback} session holdtime 90")
    (tmp_path / "frr.conf").write_text(old.vtysh("show running-config"))
    old.stop()

    result = subprocess.run(["lsrd", "import-frr", "--json", tmp_path / "frr.conf"], capture_output=True, text=True)
    router.config = json.loads(result.stdout)
    peer.start()
    router.start()
    router.wait_sessions(peer)
    wait_for(lambda: f"{router.loopback}/32" in peer.remote_labels(router.loopback))
    wait_for(lambda: router.labels(peer.loopback, "received").get(f"{peer.loopback}/32") == 3)
    assert list(router.gnmi.get_all(f"{LDP}/peers/peer/session-holdtime/negotiated").values()) == [90]


def l2vpn(name, *lines, interface="eth5", pw_id=7):
    members = [
        f"member interface {interface}",
        "member pseudowire mpw0",
        " neighbor lsr-id 10.255.0.2",
        f" pw-id {pw_id}",
    ]
    return "\n ".join([f"l2vpn {name} type vpls", *members, *lines]) + "\nexit\n"


def test_an_l2vpn_with_one_interface_and_one_pseudowire_is_carried_over(imported):
    extras = (
        " neighbor address 2001:db8::2",
        " control-word exclude",
        " pw-status disable",
        "exit",
        "mtu 9000",
        "bridge br0",
    )
    config, left = imported(l2vpn("plain") + l2vpn("rich", *extras, interface="eth6"))
    plain, rich = config["lsrd-pseudowires:pseudowires"]["pseudowire"].values()
    assert plain == {"name": "plain", "interface": "eth5", "peer-ip": "10.255.0.2", "pw-id": 7, "mtu": 1500}
    assert (rich["peer-ip"], rich["mtu"], rich["cw-negotiation"]) == ("2001:db8::2", 9000, "non-preferred")
    assert set(left) == {"pw-status disable", "bridge br0"}


@pytest.mark.parametrize(
    ("text", "words"),
    [
        (l2vpn("other", "member interface eth7", interface="eth6", pw_id=8), "no VPLS"),
        (l2vpn("other", "member pseudowire mpw1", interface="eth6", pw_id=8), "not 1 and 2"),
        (l2vpn("other", "vc type ethernet-tagged", interface="eth6", pw_id=8), "ethernet-tagged"),
        (l2vpn("other", interface="eth6"), "in use by the pseudowire 'first'"),
    ],
)
def test_any_other_l2vpn_is_reported(imported, text, words):
    config, left = imported(l2vpn("first") + text)
    assert list(config["lsrd-pseudowires:pseudowires"]["pseudowire"]) == [("first",)]
    assert words in left["l2vpn other type vpls"]
