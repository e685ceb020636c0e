"""Delete, replace, update and union_replace, and the constraints that refuse them."""

import copy

import pytest

from agent.datastore.candidate import Candidate
from agent.datastore.codec import encode
from agent.datastore.derived import NOTHING, with_defaults
from agent.datastore.implicit import add_interfaces
from agent.datastore.paths import resolve_one
from agent.datastore.tree import changed_keys, diff, lookup
from agent.datastore.validate import validate, validate_input
from agent.datastore.view import View
from tests.support.datastore import LDP, LSPS, PROTOCOL, commit, edit, interface, json_at, lsp, refusal

LINKS = f"{LDP}/discovery/interfaces"
SET = "/routing-policy/defined-sets/neighbor-sets/neighbor-set[name=core]"
BLOCK = "/routing/mpls/mpls-label-blocks/mpls-label-block[index=a]"
CHAIN = "/key-chains/key-chain[name=k]"


@pytest.fixture(scope="module")
def base():
    links = {"hello-interval": 6, "interface": [{"name": "eth0", "hello-interval": 7}, {"name": "eth1"}]}
    tree = commit(
        {},
        edit("update", LINKS, links),
        edit("update", f"{LDP}/peers/authentication/key", "hunter2"),
        edit("update", LSPS, {"static-lsp": [lsp(1), lsp(2)]}),
        edit("update", f"{SET}/address", ["10.0.0.1"]),
        edit("update", BLOCK, {"start-label": 100, "end-label": 200}),
        interface("eth0"),
        interface("eth1"),
    )
    before = copy.deepcopy(tree)
    yield tree
    assert tree == before, "an edit changed the version that it started from"


def test_update_merges_and_replace_does_not(base):
    value = {"hello-holdtime": 20, "interface": [{"name": "eth0"}]}
    assert json_at(commit(base, edit("replace", LINKS, value)), LINKS) == value
    assert json_at(commit(base, edit("update", LINKS, value)), LINKS) == json_at(base, LINKS) | {"hello-holdtime": 20}


def test_a_list_without_keys_in_its_path_takes_an_array(base):
    path = f"{LSPS}/static-lsp"
    assert json_at(commit(base, edit("update", path, [lsp(3)])), LSPS) == {"static-lsp": [lsp(1), lsp(2), lsp(3)]}
    assert json_at(commit(base, edit("replace", path, {"static-lsp": [lsp(3)]})), LSPS) == {"static-lsp": [lsp(3)]}
    assert json_at(commit(base, edit("replace", path, [])), LSPS) is None


def test_a_leaf_list_is_merged_or_replaced_and_may_lack_its_brackets(base):
    path = f"{SET}/address"
    assert json_at(commit(base, edit("update", path, "10.0.0.2")), path) == ["10.0.0.1", "10.0.0.2"]
    assert json_at(commit(base, edit("replace", path, "10.0.0.2")), path) == ["10.0.0.2"]
    assert json_at(commit(base, edit("replace", path, '"::1", "::2"')), path) == ["::1", "::2"]


def test_a_deep_leaf_makes_its_ancestors_and_takes_them_along_only_if_they_say_nothing():
    tree = commit({}, edit("update", "/routing/mpls/ttl-propagate", False))
    assert tree == {"ietf-routing:routing": {"ietf-mpls:mpls": {"ttl-propagate": False}}}
    assert commit(tree, edit("delete", "/routing/mpls/ttl-propagate")) == {}
    enabled = f"{LDP}/global/address-families/ipv4/enabled"
    tree = commit({}, edit("update", enabled, True), edit("delete", enabled))
    assert json_at(tree, LDP) == {"global": {"address-families": {"ipv4": {}}}}


def test_an_empty_container_still_makes_its_entry():
    tree = commit({}, edit("update", LDP, {}))
    assert json_at(tree, f"{PROTOCOL}[type=mpls-ldp][name=ldp]") == {"type": "ietf-mpls-ldp:mpls-ldp", "name": "ldp"}


def test_delete_takes_wildcards_and_partial_keys_and_ignores_what_is_absent(base):
    tree = commit(base, edit("delete", f"{PROTOCOL}[name=ldp]/mpls-ldp/discovery/interfaces/interface[name=*]"))
    assert json_at(tree, LINKS) == {"hello-interval": 6}
    assert commit(base, edit("delete", f"{LSPS}/static-lsp[name=none]/operation")) == base
    assert commit(base, edit("delete", "/")) == {}


def test_one_case_displaces_another(base):
    fec = f"{LSPS}/static-lsp[name=lsp1]/in-segment/fec"
    assert json_at(commit(base, edit("update", f"{fec}/ip-prefix", "10.0.0.0/8")), fec) == {"ip-prefix": "10.0.0.0/8"}


def test_union_replace_replaces_with_the_union(base):
    first = edit("union_replace", LINKS, {"interface": [{"name": "eth1"}], "hello-holdtime": 20})
    second = edit("union_replace", f"{LINKS}/interface[name=eth0]", {"name": "eth0"})
    for edits in ((first, second), (second, first)):
        links = json_at(commit(base, *edits), LINKS)
        assert links.keys() == {"hello-holdtime", "interface"}
        assert sorted(links["interface"], key=str) == [{"name": "eth0"}, {"name": "eth1"}]
    with refusal("INVALID_ARGUMENT", "hello-holdtime: union_replace gives this leaf two different values"):
        commit(base, first, edit("union_replace", f"{LINKS}/hello-holdtime", 21))


@pytest.mark.parametrize(
    ("op", "path", "value", "words"),
    [
        ("update", f"{LINKS}/hello-interval", None, "hello-interval: has no value"),
        ("replace", f"{LINKS}/interface[name=eth0]", {}, "cannot be replaced with {}"),
        ("replace", "/", None, "expected an object"),
        ("update", f"{LINKS}/interface/hello-interval", 9, "must give the key name"),
        ("update", f"{LDP}/peers/peer[lsr-id=1.1.1.1]", {}, "must give the key label-space-id"),
        ("update", f"{LINKS}/interface[name=eth0]", {"name": "eth1"}, "contradicts the path"),
        ("update", f"{LINKS}/interface[name=eth0]/name", "eth1", "contradicts the path"),
        ("delete", f"{LINKS}/interface[name=eth0]/name", None, "a key cannot be deleted"),
        ("update", LINKS, {"interface": [{"hello-interval": 9}]}, "interface: an entry lacks its key 'name'"),
        ("update", LINKS, {"interface": [{"name": "eth0"}] * 2}, "interface[name=eth0]: this entry is given twice"),
        ("update", LINKS, {"interface": [{"name": "*"}]}, "wildcard"),
        ("update", LINKS, {"hello-interval": 9, "ietf-mpls-ldp:hello-interval": 9}, "given twice"),
        ("update", f"{SET}/address", ["::1", "::0:1"], "given twice"),
        ("update", f"{LINKS}/interface", [{"name": "eth0", "hello-interval": 1}], "interfaces/interface[name=eth0]/"),
        ("update", f"{LINKS}/interface[name=eth0]", {"next-hello": 3}, "next-hello: is state"),
        ("delete", f"{LINKS}/interface[name=eth0]/next-hello", None, "is not configuration"),
        ("update", "/", {"mpls-ldp-clear-peer": {}}, "is not data"),
        ("update", f"{LSPS}/static-lsp[name=x]/in-segment/fec", {"ip-prefix": "::/0", "incoming-label": 16}, "exclude"),
        ("update", LINKS, {"interface": [{"name": "eth9"}]}, "interface[name=eth9]/name: refers to 'eth9'"),
        ("delete", "/interfaces/interface[name=eth1]", None, "refers to 'eth1'"),
        ("delete", "/interfaces/interface[name=eth1]/ipv4", None, "interface[name=eth1]/name: "),
        ("delete", "/interfaces/interface[name=eth1]/type", None, "type: is mandatory"),
        ("update", f"{LDP}/global/address-families/ipv6", {}, "transport-address: is mandatory"),
        ("update", f"{BLOCK}/end-label", 99, "-label: "),
        ("update", f"{PROTOCOL}[type=static][name=s]/mpls-ldp/global/lsr-id", "1.1.1.1", "is allowed only when"),
        ("update", f"{PROTOCOL}[type=mpls-ldp][name=second]", {}, "ietf-mpls-ldp:mpls-ldp: "),
    ],
)
def test_a_bad_edit_is_refused_with_its_path_and_reason(base, op, path, value, words):
    with refusal("INVALID_ARGUMENT", words):
        commit(base, edit(op, path, value))


def test_a_misspelt_member_gets_the_nearest_name(base):
    with refusal("NOT_FOUND", "interface[name=eth0]: unknown node 'adress-families'; did you mean 'address-families'?"):
        commit(base, edit("update", LINKS, {"interface": [{"name": "eth0", "adress-families": {}}]}))


def test_get_edit_replace_keeps_the_secrets(schema, base):
    keys = [
        {"key-id": 1, "crypto-algorithm": "md5", "key-string": {"keystring": "hunter3"}},
        {"key-id": 2, "crypto-algorithm": "md5", "key-string": {"hexadecimal-string": "AB:cd"}},
    ]
    tree = commit(base, edit("update", CHAIN, {"key": keys}))
    for shown in (encode(schema.root, tree), NOTHING.followed_by(schema, tree).shown):
        assert "hunter" not in str(shown)
        assert "ab:cd" not in str(shown)
    assert commit(tree, edit("replace", "/", encode(schema.root, tree))) == tree
    assert commit(tree, edit("update", f"{LDP}/peers/authentication/key", "********")) == tree
    with refusal("INVALID_ARGUMENT", "none is stored here"):
        commit(base, edit("replace", "/", encode(schema.root, tree)))


@pytest.mark.parametrize(
    ("path", "value"),
    [
        (f"{LDP}/peers/authentication", "hunter2"),
        (f"{LDP}/peers/authentication", {"key": "hunter2\0"}),
        (f"{LDP}/peers/authentication", {"key": ["hunter2"]}),
        (f"{LDP}/peers/authentication", {"key:hunter2": {}}),
        (f"{CHAIN}/key[key-id=1]/key-string", {"hexadecimal-string": "hunter2"}),
    ],
)
def test_an_error_never_shows_a_secret(base, path, value):
    with pytest.raises(Exception, match=r"authentication|key-string") as caught:
        commit(base, edit("update", path, value))
    assert "hunter2" not in str(caught.value)


def test_a_reference_brings_its_interface(schema):
    candidate = Candidate(schema, {})
    candidate.update(LINKS, {"interface": [{"name": "eth0"}]})
    candidate.update(LSPS, {"static-lsp": [lsp(1, "eth1")]})
    type_of = {"eth0": "iana-if-type:ethernetCsmacd", "eth1": "iana-if-type:other"}.get
    add_interfaces(candidate, type_of)
    validate(candidate)
    assert sorted(json_at(candidate.new.data, "/interfaces")["interface"], key=str) == [
        {"name": "eth0", "type": "iana-if-type:ethernetCsmacd", "ietf-ip:ipv4": {}},
        {"name": "eth1", "type": "iana-if-type:other"},
    ]
    candidate.update(LSPS, {"static-lsp": [lsp(2, "absent")]})
    with refusal("INVALID_ARGUMENT", "static-lsp[name=lsp2]", "refers to 'absent', which is neither on this host"):
        add_interfaces(candidate, type_of)


def test_an_interface_of_the_host_needs_no_type(schema):
    candidate = Candidate(schema, {})
    candidate.update("/interfaces/interface[name=eth0]/description", "uplink")
    add_interfaces(candidate, {"eth0": "iana-if-type:ethernetCsmacd"}.get)
    validate(candidate)
    assert json_at(candidate.new.data, "/interfaces/interface[name=eth0]/type") == "iana-if-type:ethernetCsmacd"


def test_defaults_follow_when_and_the_chosen_case(example):
    def effective(value):
        tree = commit({}, edit("update", "/top", value, example), schema=example)
        return with_defaults(View(example.root, tree))["example:top"]

    assert effective({}) == {"limit": 5, "mode": "off", "ceiling": 9}
    assert effective({"mode": "on", "fixed": 1}) == {"limit": 5, "mode": "on", "fixed": 1, "tuning": {"gain": 3}}


def test_a_change_touches_only_its_own_entries(schema, base):
    class Untouchable(dict):
        get = __iter__ = __eq__ = __getitem__ = items = None

    first = NOTHING.followed_by(schema, commit(base, edit("update", LSPS, {"static-lsp": [lsp(3)]})))
    candidate = Candidate(schema, first.stored)
    lsps = resolve_one(schema, f"{LSPS}/static-lsp")
    lookup(first.stored, lsps)[("lsp1",)] = Untouchable(name="lsp1")
    candidate.apply([edit("update", f"{LSPS}/static-lsp", [lsp(4)]), edit("delete", f"{LSPS}/static-lsp[name=lsp2]")])
    validate(candidate)
    second = first.followed_by(schema, candidate.new.data)
    assert [change.path[-1].key for change in diff(schema.root, first.stored, second.stored)] == [("lsp4",), ("lsp2",)]
    assert changed_keys(lookup(first.shown, lsps), lookup(second.shown, lsps)) == [("lsp4",), ("lsp2",)]


@pytest.mark.parametrize("path", ["/routing", LSPS, f"{LSPS}/static-lsp"])
def test_a_replace_compares_each_entry_with_the_old_one_once(schema, base, monkeypatch, path):
    first = NOTHING.followed_by(schema, commit(base, edit("update", LSPS, {"static-lsp": [lsp(3)]})))
    wanted = commit(
        first.stored, edit("delete", f"{LSPS}/static-lsp[name=lsp2]"), edit("update", LSPS, {"static-lsp": [lsp(4)]})
    )
    value = json_at(wanted, LSPS)["static-lsp"] if path.endswith("lsp") else json_at(wanted, path)
    compared = []
    monkeypatch.setattr("agent.datastore.tree.same", lambda old, new: compared.append(old) or old == new)
    candidate = Candidate(schema, first.stored)
    candidate.apply([edit("replace", path, value)])
    validate(candidate)
    second = first.followed_by(schema, candidate.new.data)
    assert [change.path[-1].key for change in diff(schema.root, first.stored, second.stored)] == [("lsp2",), ("lsp4",)]
    assert [old and old.get("name") for old in compared].count("lsp1") == 1


def test_the_input_of_an_rpc_is_checked(schema):
    def checked(path, value):
        return with_defaults(validate_input(View(schema.root, {}), resolve_one(schema, path), value))

    assert checked("/mpls-ldp-clear-peer", {"input": {"lsr-id": "1.1.1.1"}}) == {"lsr-id": "1.1.1.1"}
    target = {"target-fec-stack-type": {"target-fec-stack-type": "ldp-ip-prefix", "ldp-ip-prefix": "10.0.0.1/32"}}
    ping = checked("/continuity-check", {"echo-payload-parameters": target})
    assert ping["echo-scheduling-parameters"]["probe-count"] == 5
    with refusal("INVALID_ARGUMENT", "continuity-check/echo-payload-parameters/", "is mandatory"):
        checked("/continuity-check", {})
    with refusal("INVALID_ARGUMENT", "probe-sweep: is allowed only when"):
        sweep = {"probe-size": 100, "probe-sweep": {"min-probe-sweep": 80}}
        checked("/continuity-check", {"echo-payload-parameters": target | sweep})
    with refusal("INVALID_ARGUMENT", "next-hop-address"):
        checked("/mpls-ldp-clear-hello-adjacency", {"hello-adjacency": {"link": {"next-hop-address": "10.0.0.1"}}})
    with refusal("NOT_FOUND", "did you mean 'lsr-id'"):
        checked("/mpls-ldp-clear-peer", {"lsrid": "1.1.1.1"})
    for address, module in (("10.0.0.1", "ipv4-unicast-routing"), ("::1", "ipv6-unicast-routing"), (16, "mpls")):
        given = checked("/routing/ribs/rib[name=any]/active-route", {"destination-address": address})
        assert given == {f"ietf-{module}:destination-address": address}
    with refusal("INVALID_ARGUMENT", "must give all its keys"):
        checked("/routing/ribs/rib/active-route", {})
