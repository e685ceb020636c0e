"""The compiled schema, its types, and paths through it."""

import time
from decimal import Decimal

import pytest

from agent.datastore import xpath
from agent.datastore.codec import parse_json
from agent.datastore.paths import resolve, resolve_one, split
from agent.schema.loader import SchemaError, compile_schema, module_directories
from agent.schema.types import Unquoted
from tests.support.datastore import LDP, LSPS, PROTOCOL, refusal

HOLDTIME = f"{LDP}/discovery/interfaces/hello-holdtime"
LABEL = f"{LSPS}/static-lsp/in-segment/fec/incoming-label"
PREFIX = f"{LSPS}/static-lsp/in-segment/fec/ip-prefix"
ADDRESS = "/routing-policy/defined-sets/neighbor-sets/neighbor-set/address"
KEY = "/key-chains/key-chain/key"
LIFETIME = f"{KEY}/lifetime/send-accept-lifetime"


def node(schema, path):
    return resolve_one(schema, path)[-1].node


@pytest.mark.parametrize(
    ("path", "raw", "value", "encoded"),
    [
        (HOLDTIME, 30, 30, 30),
        (HOLDTIME, "30", 30, 30),
        (HOLDTIME, 30.0, 30, 30),
        (HOLDTIME, "030", 30, 30),
        (f"{KEY}/key-id", 2**64 - 1, 2**64 - 1, "18446744073709551615"),
        (f"{KEY}/key-id", parse_json("1e+06"), 1_000_000, "1000000"),
        (LABEL, "16", 16, 16),
        (LABEL, "implicit-null-label", *["ietf-routing-types:implicit-null-label"] * 2),
        (LABEL, "imp-null", *["ietf-routing-types:implicit-null-label"] * 2),
        (LABEL, "implicit-null", *["ietf-routing-types:implicit-null-label"] * 2),
        (LABEL, "exp-null-v6", *["ietf-routing-types:ipv6-explicit-null-label"] * 2),
        ("/routing/mpls/static-lsps/static-lsp/operation", "swap", *["swap-and-forward"] * 2),
        (f"{PROTOCOL}/type", "ldp:mpls-ldp", *["ietf-mpls-ldp:mpls-ldp"] * 2),
        (f"{PROTOCOL}/name", 100, "100", "100"),
        (f"{PROTOCOL}/name", True, "true", "true"),
        (f"{PROTOCOL}/name", parse_json("1.10"), "1.10", "1.10"),
        (f"{PROTOCOL}/name", parse_json("1e3"), "1e3", "1e3"),
        (PREFIX, "10.1.2.3/16", "10.1.0.0/16", "10.1.0.0/16"),
        (PREFIX, "2001:DB8:0:0::1/64", "2001:db8::/64", "2001:db8::/64"),
        (ADDRESS, "2001:0DB8::0:1", "2001:db8::1", "2001:db8::1"),
        ("/routing/mpls/ttl-propagate", "False", False, False),
        ("/routing/mpls/ttl-propagate", Unquoted("yes"), True, True),
        (f"{LIFETIME}/always", None, True, [None]),
        (f"{LIFETIME}/always", [None], True, [None]),
        (f"{LIFETIME}/start-date-time", "2030-01-31 12:00:00Z", *["2030-01-31T12:00:00Z"] * 2),
    ],
)
def test_values_are_converted_by_their_type(schema, path, raw, value, encoded):
    leaf = node(schema, path)
    parsed = leaf.parse(raw)
    assert (parsed, type(parsed), leaf.type.encode(parsed)) == (value, type(value), encoded)


@pytest.mark.parametrize(
    ("path", "raw", "words"),
    [
        (HOLDTIME, 14, "range 15..3600"),
        (HOLDTIME, 30.5, "an integer"),
        (HOLDTIME, True, "an integer"),
        (HOLDTIME, float("nan"), "an integer"),
        (HOLDTIME, "\uff13\uff10", "an integer"),
        (HOLDTIME, "3_0", "an integer"),
        (HOLDTIME, None, "no value"),
        (HOLDTIME, [30], "a single value"),
        (LABEL, 2**20, "16..1048575"),
        (LABEL, "none", "implicit-null-label, "),
        (PREFIX, "10.0.0.0/33", "IPv4 prefix"),
        (PREFIX, "10.0.0.0", "with its length"),
        (ADDRESS, "10.0.0.01", "IPv4 address"),
        (ADDRESS, "fe80::1%eth0", "without a zone"),
        (f"{PROTOCOL}/type", "mpls-lpd", "did you mean 'ietf-mpls-ldp:mpls-ldp'"),
        (f"{PROTOCOL}/type", "ethernetCsmacd", "expected one of"),
        (f"{PROTOCOL}/name", "a\x1b[2J", r"'a\x1b[2J': expected text without control characters"),
        (f"{PROTOCOL}/name", "\ud800", "control characters"),
        ("/routing/mpls/ttl-propagate", "yes", "true or false"),
        ("/routing/mpls/ttl-propagate", 1, "true or false"),
        (f"{LIFETIME}/always", False, "[null]"),
        (f"{LIFETIME}/start-date-time", "2030-02-30T12:00:00Z", "a date, time and zone"),
        (f"{LIFETIME}/start-date-time", "2030-02-01T12:00:00", "a date, time and zone"),
    ],
)
def test_a_bad_value_is_refused_with_what_was_expected(schema, path, raw, words):
    with refusal("INVALID_ARGUMENT", words):
        node(schema, path).parse(raw)


@pytest.mark.parametrize(
    ("name", "raw", "value", "encoded", "wrong"),
    [
        ("ratio", 1.5, Decimal("1.5"), "1.5", ["1.51", "0.001"]),
        ("ratio", "1", Decimal(1), "1.0", [-1]),
        ("flags", "c a", "a c", "a c", ["d"]),
        ("blob", "AAE=", b"\0\1", "AAE=", ["", "!"]),
        ("code", "ÄB", "ÄB", "ÄB", ["ab", "XY", "A", "AB\n"]),
        ("big", 255, 255, 255, ["x"]),
        ("big", 256, 256, "256", [2**63]),
        ("big", True, True, True, []),
    ],
)
def test_the_rarer_types(example, name, raw, value, encoded, wrong):
    leaf = example.find(f"/top/{name}")
    assert (leaf.parse(raw), leaf.encode(value)) == (value, encoded)
    for bad in wrong:
        with refusal("INVALID_ARGUMENT", "expected"):
            leaf.parse(bad)


def test_secrets_are_the_keys_of_ldp_and_of_key_chains(schema):
    assert sorted("/".join(leaf.path.split("/")[-3:]) for leaf in schema.root.walk() if leaf.secret) == [
        "key/key-string/hexadecimal-string",
        "key/key-string/keystring",
        "peer/authentication/key",
        "peers/authentication/key",
    ]


def test_counters_and_countdowns_are_volatile(schema):
    peer = node(schema, f"{LDP}/peers/peer")
    volatile = ["up-time", "next-keep-alive", "session-holdtime/remaining", "statistics/sent/keepalive"]
    steady = ["session-state", "session-holdtime/negotiated", "statistics/discontinuity-time"]
    assert [path for path in volatile + steady if peer.find(path).volatile] == volatile
    assert all(leaf.volatile for leaf in schema.root.walk() if leaf.name in ("next-hello", "remaining"))


def test_every_constraint_can_be_evaluated(schema):
    inputs = [rpc.children["input"] for holder in schema.root.walk() for rpc in holder.operations.values()
              if "input" in rpc.children]  # fmt: skip
    nodes = [each for each in schema.root.walk() if each.config] + [each for top in inputs for each in top.walk()]
    for each in nodes:
        for expression in (*each.whens, *each.spec.musts):
            assert xpath.bind(expression, each).reads, expression.text
        if each.spec.leafref:
            assert xpath.bind(each.spec.leafref, each).target.is_leaf


def test_prefixes_are_optional_in_names_and_keys(schema):
    full = (
        "/ietf-routing:routing/control-plane-protocols/control-plane-protocol[type=ietf-mpls-ldp:mpls-ldp][name=ldp]"
        "/ietf-mpls-ldp:mpls-ldp/global/address-families/ietf-mpls-ldp-extended:ipv6"
    )
    for text in (full, f"{LDP}/global/address-families/ipv6", f"{LDP}/ldp:global/address-families/ldp-ext:ipv6"):
        assert str(resolve_one(schema, text)) == full


def test_key_values_may_hold_any_character(schema):
    path = resolve_one(schema, [("interfaces", {}), ("interface", {"name": "a/b[c]=\\"})])
    assert resolve_one(schema, str(path)) == path
    assert split("/a[k=10.0.0.0/8]/b") == [("a", {"k": "10.0.0.0/8"}), ("b", {})]


@pytest.mark.parametrize(
    ("path", "kind", "words"),
    [
        (f"{LDP}/discovry", "NOT_FOUND", "mpls-ldp: unknown node 'discovry'; did you mean 'discovery'?"),
        (f"{LDP}/lsr-id", "NOT_FOUND", "did you mean 'global/lsr-id'?"),
        ("/ietf-ip:routing", "NOT_FOUND", "did you mean 'ietf-routing:routing'?"),
        ("/routing-state", "UNIMPLEMENTED", "'routing-state' is not supported"),
        ("/routing/ribs/rib/routes/route/destination-prefix", "INVALID_ARGUMENT", "ambiguous"),
        ("/interfaces/interface[nam=x]", "INVALID_ARGUMENT", "its keys are: name"),
        ("/interfaces[name=x]", "INVALID_ARGUMENT", "it has none"),
        (f"{LDP}/peers/peer[lsr-id=1.2.3]", "INVALID_ARGUMENT", "key lsr-id: invalid value '1.2.3'"),
        ("/interfaces/interface[name=x", "INVALID_ARGUMENT", "malformed path"),
        ("/interfaces/*", "INVALID_ARGUMENT", "wildcard"),
        ("/a" * 65, "INVALID_ARGUMENT", "at most 64"),
    ],
)
def test_a_bad_path_is_refused_with_its_cause(schema, path, kind, words):
    with refusal(kind, words):
        resolve_one(schema, path)


def test_wildcards_stand_for_each_match(schema):
    def names(path, **options):
        return sorted("/".join(step.node.name for step in found[4:]) for found in resolve(schema, path, **options))

    assert names(f"{LDP}/discovery/*/hello-interval") == [
        "discovery/interfaces/hello-interval",
        "discovery/targeted/hello-interval",
    ]
    assert names(f"{LDP}/.../lsr-id", config=True) == ["global/lsr-id"]
    assert "peers/peer/lsr-id" in names(f"{LDP}/.../lsr-id")
    assert resolve(schema, "/routing/...") == resolve(schema, "/routing")
    assert len(resolve(schema, "/routing/ribs/rib/routes/route/destination-prefix")) == 3
    with refusal("NOT_FOUND", "no node matches"):
        resolve(schema, "/routing/.../nothing")


def test_repeated_wildcards_do_not_multiply_the_work(schema):
    started = time.process_time()
    assert resolve(schema, "/..." * 60 + "/lsr-id") == resolve(schema, "/.../lsr-id")
    assert time.process_time() - started < 10  # a search of each way to match them would not end


def test_the_cache_follows_the_modules_and_survives_damage(tmp_path):
    directories, cache = [tmp_path, *module_directories()[1:]], tmp_path / "cache"

    def default(value):
        text = f'module m {{ namespace "urn:m"; prefix m; leaf x {{ type uint8; default {value}; }} }}'
        (tmp_path / "m.yang").write_text(text)
        return compile_schema(directories, [tmp_path / "m.yang" / "unwritable", cache]).find("/x").default

    assert default(1) == 1
    (file,) = cache.iterdir()
    inode = file.stat().st_ino
    assert (default(1), file.stat().st_ino) == (1, inode)
    file.write_bytes(file.read_bytes()[:-9])
    assert default(1) == 1
    with pytest.raises(SchemaError, match=r"m\.yang:1"):
        default(256)
