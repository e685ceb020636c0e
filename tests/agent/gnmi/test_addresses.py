"""Origins, modules and wildcards in prefixes and paths, judged by matching the text of each leaf's path."""

import itertools
import json
import random
import re

import grpc
import pytest

from agent.cli.client.paths import format_keys, format_path, parse_path
from agent.datastore.candidate import Candidate
from agent.datastore.codec import encode
from agent.errors import DataError
from agent.gnmi import set as set_rpc
from agent.gnmi.stubs import gnmi_pb2
from agent.schema.loader import load_schema
from tests.support import PEER_EVENT, refused, wait_for, wait_until_equal
from tests.support.agent import LDP, values
from tests.support.datastore import commit, edit
from tests.support.gnmi import Subscription

PROTOCOLS = "/routing/control-plane-protocols/control-plane-protocol"
SHORT_LDP = f"{PROTOCOLS}[type=mpls-ldp][name=ldp]/mpls-ldp"
PEER = {"lsr-id": "2.2.2.2", "label-space-id": 0, "admin-down": True, "authentication": {"key": "hunter2"}}
CONFIG = {
    "interfaces": {"interface": [{"name": name, "type": "other", "ipv4": {"mtu": 1400}} for name in "ab"]},
    "key-chains": {"key-chain": [{"name": "k", "description": "spare"}]},
    "system": {"events": {"rate-limit": 7}},
    "routing": {
        "router-id": "9.9.9.9",
        "control-plane-protocols": {
            "control-plane-protocol": [
                {"type": "static", "name": "main", "description": "static"},
                {
                    "type": "mpls-ldp",
                    "name": "ldp",
                    "description": "LDP",
                    "mpls-ldp": {"global": {"lsr-id": "1.1.1.1"}, "peers": {"peer": [PEER]}},
                },
            ]
        },
    },
}
# Each origin, with the module that it confines a request to.
ORIGINS = {
    "": None,
    "openconfig": None,
    "rfc7951": None,
    "ietf-key-chain": "ietf-key-chain",
    "ietf-interfaces": "ietf-interfaces",
    "ietf-ip": "ietf-ip",
    "ietf-routing": "ietf-routing",
    "ietf-mpls-ldp": "ietf-mpls-ldp",
    "ldp": "ietf-mpls-ldp",
    "ietf-mpls-ldp-extended": "ietf-mpls-ldp-extended",
    "ietf-inet-types": "ietf-inet-types",
}
PATHS = [
    "/",
    "/*",
    "/...",
    "/*/*",
    "/routing",
    "/ietf-routing:routing",
    "/routing/router-id",
    "/ietf-interfaces:interfaces/*",
    "/interfaces/interface[name=a]",
    "/interfaces/interface[name=*]/ietf-ip:ipv4",
    "/.../description",
    "/.../ietf-mpls-ldp:peers",
    f"{PROTOCOLS}/mpls-ldp/global",
]


def leaves(node, tree, path=""):
    """Each leaf of a tree that is not a key, by its path with a module on every element."""
    found = {}
    for member, value in tree.items():
        child = node.children[member]
        place = f"{path}/{child.module}:{child.name}"
        if child.keys:
            for key, entry in value.items():
                keys = format_keys(zip((leaf.name for leaf in child.keys), key, strict=True))
                found |= leaves(child, entry, place + keys)
        elif not child.is_leaf:
            found |= leaves(child, value, place)
        elif not child.is_key:
            found[place] = value
    return found


def named(paths, pattern, module):
    """Those of the paths from `leaves` that are at or below a pattern, and have a module on the way."""

    def expression(element):
        if element.name in ("*", "..."):
            return "/[^/]+" if element.name == "*" else "(/[^/]+)*"
        keys = "".join(rf"(?=[^/]*\[{name}=([\w-]+:)?{value}\])" for name, value in element.key.items() if value != "*")
        return rf"/{keys}([\w-]+:)?{element.name}(\[[^/]*)?"

    matches = re.compile("".join(map(expression, parse_path(pattern).elem)) + "(/|$)").match
    return {path for path in paths if matches(path) and (module is None or f"/{module}:" in path)}


def split(pattern, at, outer, inner):
    """A prefix with the first `at` elements, and a path with the rest."""
    elements = parse_path(pattern).elem
    return gnmi_pb2.Path(origin=outer, elem=elements[:at]), gnmi_pb2.Path(origin=inner, elem=elements[at:])


def at(origin, path):
    return split(path, 0, "", origin)[1]


def update(path, value):
    return [{"path": path, "val": {"json_val": json.dumps(value).encode()}}]


@pytest.fixture(scope="module")
def running():
    return commit({}, edit("replace", "/", CONFIG))


def after(running, **request):
    """The leaves once a Set's edits are applied."""
    schema = load_schema()
    candidate = Candidate(schema, running)
    candidate.apply(set_rpc.parse(schema, gnmi_pb2.SetRequest(**request)))
    return leaves(schema.root, candidate.new.data)


@pytest.mark.parametrize("pattern", PATHS)
def test_a_delete_removes_exactly_what_its_origins_and_path_name(running, pattern):
    before = after(running)
    cuts = itertools.cycle(range(len(parse_path(pattern).elem) + 1))
    for outer, inner in itertools.product(ORIGINS, ORIGINS):
        prefix, path = split(pattern, next(cuts), outer, inner)
        modules = {ORIGINS[outer], ORIGINS[inner]} - {None}
        if len(modules) == 2:
            with pytest.raises(DataError, match="the prefix has the origin"):
                after(running, prefix=prefix, delete=[path])
            continue
        try:
            left, refusal = after(running, prefix=prefix, delete=[path]), None
        except DataError as error:
            left, refusal = before, str(error)
        assert refusal is None or "to which the origin confines" in refusal
        assert before.keys() - left.keys() == named(before, pattern, min(modules, default=None)), (outer, inner)


def random_part(chance, value):
    """A JSON value with some members left out, and some leaves changed."""
    if isinstance(value, list):
        return [random_part(chance, entry) for entry in value if chance.random() < 0.7]
    if not isinstance(value, dict):
        return value
    changed = {"description": "new", "mtu": 1300, "router-id": "7.7.7.7", "admin-down": False, "rate-limit": 8}
    kept = ("name", "type", "lsr-id", "label-space-id")
    return {
        name: changed.get(name.rpartition(":")[2], random_part(chance, inner))
        for name, inner in value.items()
        if name in kept or chance.random() < 0.6
    }


def test_a_set_changes_nothing_outside_what_its_paths_name(running):
    chance, schema, before = random.Random(1), load_schema(), after(running)
    changes = dict.fromkeys(["delete", "replace", "update", "union_replace"], 0)
    for _ in range(2000):
        op, origin = chance.choice(list(changes)), chance.choice(list(ORIGINS))
        pattern, value = "", encode(schema.root, running, secrets=True)
        while isinstance(value, dict) and chance.random() < 0.75:
            name = chance.choice(sorted(value))
            value = value[name]
            pattern += "/" + chance.choice([name, name.rpartition(":")[2]] * 4 + ["*", "..."])
            if isinstance(value, list) and chance.random() < 0.8:
                value = chance.choice(value)
                keys = ("name", "lsr-id", "label-space-id", *(["type"] if name == "control-plane-protocol" else []))
                keys = [(key, value[key]) for key in keys if key in value]
                pattern += "" if pattern.endswith(("*", "...")) else format_keys(keys)
        origins = chance.choice([(origin, ""), ("", origin), ("openconfig", origin), (origin, origin)])
        prefix, path = split(pattern, chance.randrange(4), *origins)
        operation = [path] if op == "delete" else update(path, random_part(chance, value))
        try:
            left = after(running, prefix=prefix, **{op: operation})
        except DataError:
            continue
        changed = {leaf for leaf in before | left if before.get(leaf) != left.get(leaf)}
        assert changed == named(changed, pattern, ORIGINS[origin]), (op, origin, pattern)
        changes[op] += bool(changed and ORIGINS[origin])
    assert min(changes.values()) >= 5, changes


def with_ldp(ldp, **more):
    entry = {"type": "mpls-ldp", "name": "ldp", "mpls-ldp": ldp, **more}
    return {"routing": {"control-plane-protocols": {"control-plane-protocol": [entry]}}}


@pytest.mark.parametrize("op", ["replace", "union_replace"])
@pytest.mark.parametrize(
    ("origin", "value", "result"),
    [
        ("ietf-key-chain", {}, []),
        ("ietf-interfaces", {"interfaces": {"interface": [{"name": "c", "type": "other"}]}}, ["iana-if-type:other"]),
        ("ietf-ip", {"interfaces": {"interface": [{"name": "a", "ipv4": {"mtu": 1300}}]}}, [1300]),
        ("ietf-mpls-ldp", with_ldp({"global": {"lsr-id": "5.5.5.5"}}), ["5.5.5.5"]),
    ],
)
def test_a_replace_of_an_origins_root_replaces_that_module_alone(running, op, origin, value, result):
    before, left = after(running), after(running, **{op: update(at(origin, "/"), value)})
    assert [left.pop(path) for path in named(left, "/", origin)] == result
    assert left == {path: value for path, value in before.items() if f"/{origin}:" not in path}


@pytest.mark.parametrize("op", ["update", "replace", "union_replace"])
@pytest.mark.parametrize(
    ("origin", "path", "value", "words"),
    [
        ("ietf-interfaces", "/", {"system": {"events": {"rate-limit": 1}}}, "system: has nothing of ietf-interfaces"),
        ("ietf-mpls-ldp", "/", with_ldp({}, description="x"), "description: has nothing of ietf-mpls-ldp"),
        ("ietf-mpls-ldp", "/routing/router-id", "8.8.8.8", "router-id: has nothing of ietf-mpls-ldp"),
        ("ietf-mpls-ldp", f"{PROTOCOLS}[name=ldp]", {}, "must give the key type"),
        ("ietf-ip", "/interfaces", {"interface": [{"name": "c"}]}, r"\[name=c\]: has nothing of ietf-ip"),
        ("ietf-key-chain", "/mpls-ldp-clear-peer", {}, "has nothing of ietf-key-chain"),
    ],
)
def test_a_value_outside_the_origin_is_refused(running, op, origin, path, value, words):
    with pytest.raises(DataError, match=words):
        after(running, **{op: update(at(origin, path), value)})


@pytest.mark.parametrize(
    ("origin", "path"),
    [
        ("openconfig-interfaces", "/"),
        ("openconfig-interfaces", "/*"),
        ("oc-if", "/interfaces/interface[name=a]"),
        ("", "/openconfig-interfaces:interfaces"),
        ("", "/interfaces/interface[name=a]/state/enabled"),
    ],
)
def test_the_openconfig_view_cannot_be_set(running, origin, path):
    with pytest.raises(DataError, match="read-only"):
        after(running, delete=[at(origin, path)])
    with pytest.raises(DataError, match=r"read-only|wildcard"):
        after(running, replace=update(at(origin, path), {}))


def get(agent, path, **fields):
    request = gnmi_pb2.GetRequest(path=[path], **fields)
    return agent.gnmi.call("unary_unary", "/gnmi.gNMI/Get", request, gnmi_pb2.GetResponse, 60).notification[0]


def subscribe(agent, *paths, **fields):
    wanted = {"subscription": [{"path": path, "mode": "ON_CHANGE"} for path in paths], "encoding": "JSON_IETF"}
    requests = iter([gnmi_pb2.SubscribeRequest(subscribe=wanted | fields)])
    return agent.gnmi.call("stream_stream", "/gnmi.gNMI/Subscribe", requests, gnmi_pb2.SubscribeResponse, 60)


def qualified(notifications):
    """The paths of the updates, with a module on every element and no "/" inside a key. None may come twice."""
    found = []
    for notification in notifications:
        for each in notification.update:
            node, text = load_schema().root, ""
            for element in (*notification.prefix.elem, *each.path.elem):
                node = node.child(element.name)
                text += f"/{node.module}:{node.name}" + format_keys(sorted(element.key.items())).replace("/", "_")
            found.append(text)
    assert len(found) == len(set(found))
    return set(found)


def once(agent, *paths, **fields):
    return qualified(response.update for response in subscribe(agent, *paths, mode="ONCE", **fields))


@pytest.fixture
def configured(agent):
    agent.gnmi.update("/", CONFIG)
    return agent


@pytest.mark.parametrize("pattern", PATHS)
def test_get_and_subscribe_give_exactly_what_their_origins_and_path_name(configured, pattern):
    everything = once(configured, at("", "/"))
    for number, (origin, module) in enumerate(ORIGINS.items()):
        prefix, path = split(pattern, number % 2, *[(origin, ""), ("openconfig", origin), (origin, origin)][number % 3])
        if expected := named(everything, pattern, module):
            assert once(configured, path, prefix=prefix) == expected, origin
            assert qualified([get(configured, path, prefix=prefix, encoding="PROTO")]) == expected, origin
        else:
            with pytest.raises(grpc.RpcError, match=r"origin confines|no data here"):
                get(configured, path, prefix=prefix)


def test_one_subscription_may_have_several_origins(configured):
    everything = once(configured, at("", "/"))
    chains, ip = (named(everything, "/", module) for module in ("ietf-key-chain", "ietf-ip"))
    paths = [at("ietf-key-chain", "/"), at("ietf-ip", "/"), at("ietf-ip", "/interfaces"), at("", "/key-chains")]
    assert once(configured, *paths) == chains | ip
    assert once(configured, *paths, at("", "/")) == everything


def test_a_stream_has_the_changes_and_events_of_its_origin_alone(configured):
    with Subscription(configured.gnmi, subscribe(configured, at("ietf-mpls-ldp", "/"), updates_only=True)) as watch:
        configured.gnmi.set(update={"/routing/router-id": "8.8.8.8", f"{LDP}/global/lsr-id": "5.5.5.5"})
        wait_until_equal(lambda: watch.cache, {f"{LDP}/global/lsr-id": "5.5.5.5"})
        configured.do(configured.core.events.emit, "lsrd-oam:lsp-monitor-event", {"name": "m"})
        configured.do(configured.core.events.emit, PEER_EVENT[1:], {"event-type": "up"})
        watch.wait_events(PEER_EVENT)
        assert [event.path for event in watch.events] == [PEER_EVENT]


@pytest.mark.parametrize("origin", ["ietf-routing", "ietf-mpls-ldp", "ietf-ip"])
def test_what_get_gives_for_an_origin_can_be_sent_back(configured, origin):
    (value,) = values(get(configured, at(origin, "/"), type="CONFIG")).values()
    commits = configured.core.datastore.last_commit_id
    request = gnmi_pb2.SetRequest(replace=update(at(origin, "/"), value))
    configured.gnmi.call("unary_unary", "/gnmi.gNMI/Set", request, gnmi_pb2.SetResponse, 60)
    assert configured.core.datastore.last_commit_id == commits


@pytest.mark.parametrize(
    ("outer", "inner", "answered"),
    [
        ("openconfig", "openconfig", "openconfig"),
        ("openconfig", "ietf-mpls-ldp", "ietf-mpls-ldp"),
        ("ietf-routing", "rfc7951", "ietf-routing"),
    ],
)
def test_an_origin_in_both_is_answered_with_the_one_that_names_a_module(agent, outer, inner, answered):
    path = at(inner, f"{SHORT_LDP}/global/lsr-id")
    notification = get(agent, path, prefix={"origin": outer})
    assert (notification.prefix.origin, list(values(notification).values())) == (answered, ["1.1.1.1"])
    assert format_path(notification.update[0].path.elem).startswith("/routing/")
    with refused("INVALID_ARGUMENT", "'ietf-ip'", "'ietf-routing'"):
        get(agent, at("ietf-routing", "/"), prefix={"origin": "ietf-ip"})


def test_every_module_of_a_real_router_can_be_read_as_an_origin(lab):
    router, peer = lab.router("r1"), lab.router("r2")
    lab.link(router, peer)
    lab.add_routes()
    lab.start()
    router.enable_ldp()
    peer.enable_ldp()
    wait_for(lambda: router.labels(peer.loopback, "received"), "the peer's mappings")
    read = {}
    for module in sorted(load_schema().modules.keys() - {"openconfig-interfaces"}):
        try:
            read[module] = once(router, at(module, "/"))
        except grpc.RpcError as error:
            read[module] = set()
            if "origin confines" not in error.details():
                raise
        else:
            assert get(router, at(module, "/")).update
        assert read[module] == named(read[module], "/", module)
    assert all(read[module] for module in ("ietf-ip", "ietf-mpls-ldp", "lsrd-mpls", "ietf-routing", "lsrd-system"))
