"""`lsrd explain`."""

import json
import os
import subprocess
import sys

import pytest
from typer.testing import CliRunner

from agent.cli.errors import CommandError
from agent.cli.main import build
from agent.cli.yang.explain import describe, print_view
from agent.cli.yang.lookup import complete_path, descendants, find_node
from agent.schema.loader import load_descriptions, load_schema

LDP = "/routing/control-plane-protocols/control-plane-protocol/mpls-ldp"
PROTOCOL = "/routing/control-plane-protocols/control-plane-protocol"


def explain(*arguments):
    result = CliRunner().invoke(build(["explain"]), ["explain", *arguments], catch_exceptions=False)
    assert result.exit_code == 0, result.output
    return result.output


def test_a_leaf_shows_its_type_default_and_description():
    assert explain(f"{LDP}/discovery/interfaces/hello-holdtime").strip().splitlines() == [
        f"{PROTOCOL}[type=*][name=*]/mpls-ldp/discovery/interfaces/hello-holdtime",
        "  kind       leaf (config)",
        "  module     ietf-mpls-ldp",
        "  type       uint16 15..3600",
        "  units      seconds",
        "  default    15",
        "",
        "Description",
        "  The hold time that we propose. The smaller of the two proposals is used.",
    ]


@pytest.mark.parametrize(
    ("path", "lines"),
    [
        ("/", ["routing container config - -", "mpls-ldp-clear-peer rpc operation - -"]),
        ("/interfaces/interface/ipv4/address", ["keys ip", "prefix-length leaf config - uint8 0..32", "netmask"]),
        (
            f"{LDP}/peers/peer/session-state",
            ["kind leaf (state)", "Description of peer, which holds it", "operational"],
        ),
        (f"{LDP}/global/graceful-restart/enabled", ["default false"]),
        (f"{LDP}/peers/authentication/key", ["excludes key-chain", "secret reading it gives a placeholder"]),
        ("/interfaces/interface/enabled", ["In lsrd"]),
        ("/interfaces/interface/oper-status", ["up: Ready to pass packets."]),
        ("/mpls-ldp-clear-peer", ["kind rpc (operation)", "input/label-space-id leaf input - uint16"]),
        ("/routing/ribs/rib/active-route/output/route", ["kind container (output)"]),
        ("/mpls-ldp-peer-event/event-type", ["kind leaf (event)"]),
        ("/interfaces/interface/state/counters/in-octets", ["module openconfig-interfaces", "type counter64 (uint64)"]),
    ],
)
def test_each_kind_of_node_is_explained(path, lines):
    printed = [" ".join(line.split()) for line in explain(path).splitlines()]
    assert [line for line in lines if line not in printed] == []


@pytest.mark.parametrize(
    ("path", "meant"),
    [
        ("routing/mpls/", "/ietf-routing:routing/ietf-mpls:mpls"),
        ("/rt:routing/ietf-mpls:mpls", "/ietf-routing:routing/ietf-mpls:mpls"),
        ("rfc7951:/interfaces/interface[name=a/b]/type", "/ietf-interfaces:interfaces/interface/type"),
        ("/routing/mpls/lfib/entry[owner=OWNER]", "/ietf-routing:routing/ietf-mpls:mpls/lsrd-mpls:lfib/entry"),
        ("openconfig-interfaces:/interfaces", "/openconfig-interfaces:interfaces"),
    ],
)
def test_a_path_is_read_as_the_router_reads_it_but_for_its_keys(path, meant):
    assert find_node(path).path == meant


def test_every_node_is_explained_and_found_again_by_the_path_shown(capsys):
    descriptions = load_descriptions()
    for node in descendants(load_schema().root):
        view = json.loads(json.dumps(describe(node, descriptions)))
        print_view(view)
        assert find_node(view["path"]) is node
        assert view["description"] or view["part-of"], view["path"]
    assert "  None\n" not in capsys.readouterr().out


def test_every_configuration_leaf_has_a_description_of_its_own():
    described = {path for path, description in load_descriptions().items() if description.text}
    leaves = [node for node in load_schema().root.walk() if node.is_leaf and node.config and not node.is_key]
    assert [leaf.path for leaf in leaves if leaf.path not in described] == []


def test_json_has_typed_defaults_and_every_value():
    children = json.loads(explain(f"{LDP}/discovery/interfaces", "--json"))["children"]
    assert [(child["name"], child["default"], child["units"]) for child in children[:2]] == [
        ("hello-holdtime", 15, "seconds"),
        ("hello-interval", 5, "seconds"),
    ]
    assert "iana-if-type:vmwareNicTeam" in json.loads(explain("/interfaces/interface/type", "--json"))["values"]
    assert "more, which --json lists" in explain("/interfaces/interface/type")


@pytest.mark.parametrize(
    ("path", "message"),
    [
        ("/routing/mpsl", "/routing: unknown node 'mpsl'; did you mean 'ietf-mpls:mpls'?"),
        ("session-state", f"Nodes named session-state:\n  {LDP}/peers/peer/session-state"),
        ("enabled", " more"),
        ("/interfaces/interface/speed", "'speed' is not supported by lsrd. rtnetlink does not report it."),
        ("/interfaces/interface/ipv4/address/netmask", "use prefix-length"),
        ("/interfaces/interface/config/mtu", "Interfaces are configured in ietf-interfaces."),
        ("/routing/ribs/rib/routes/route/destination-prefix", "write ietf-ipv4-unicast-routing:destination-prefix or"),
        ("/routing/*", "wildcard"),
        ("/a[b", "malformed path"),
        ("nokia:/routing", "unknown origin"),
    ],
)
def test_a_wrong_path_gets_help(path, message):
    with pytest.raises(CommandError) as refusal:
        find_node(path)
    assert message in str(refusal.value)


@pytest.mark.parametrize(
    ("typed", "offered"),
    [
        ("/rou", ["/routing", "/routing-policy"]),
        ("rou", ["routing", "routing-policy"]),
        ("/mpls-ldp-peer-e", ["/mpls-ldp-peer-event/event-type", "/mpls-ldp-peer-event/peer"]),
        ("/interfaces/interface[name=a/b]/oper", ["/interfaces/interface[name=a/b]/oper-status"]),
        ("/interfaces/interface/spe", []),
        ("/nothing/", []),
        ("/interfaces/interface[name=a/", []),
    ],
)
def test_completion_goes_one_name_further(typed, offered):
    assert complete_path(typed) == offered


def test_the_shell_completes_a_path():
    shell = {"_LSRD_COMPLETE": "complete_bash", "COMP_WORDS": "lsrd explain /routing/router", "COMP_CWORD": "2"}
    done = subprocess.run([sys.executable, "-m", "agent.cli"], env=os.environ | shell, capture_output=True, text=True)
    assert done.stdout.split() == ["/routing/router-id"]


def test_the_schema_that_the_agent_loads_has_no_descriptions():
    text = load_descriptions()[find_node("/mpls-ldp-peer-event").path].text
    assert text.startswith("A session became operational")
    assert text not in repr(load_schema().root.spec)
