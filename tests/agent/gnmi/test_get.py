import gzip

import grpc
import pytest
from grpc_health.v1 import health_pb2, health_pb2_grpc
from grpc_reflection.v1alpha.proto_reflection_descriptor_database import ProtoReflectionDescriptorDatabase

from agent.cli.client.paths import parse_path
from agent.gnmi import limits
from agent.gnmi.stubs import gnmi_pb2
from tests.support import PEER_EVENT, refused
from tests.support.agent import LDP, values

PEER = f"{LDP}/peers/peer[label-space-id=0][lsr-id=2.2.2.2]"
FECS = f"{LDP}/global/address-families/ipv4/bindings/fec-label"


def get(agent, *paths, **fields):
    request = gnmi_pb2.GetRequest(path=[parse_path(p) if isinstance(p, str) else p for p in paths], **fields)
    return agent.gnmi.call("unary_unary", "/gnmi.gNMI/Get", request, gnmi_pb2.GetResponse, 60).notification


def one(agent, path, **fields):
    (notification,) = get(agent, path, **fields)
    (value,) = values(notification).values()
    return value


def test_capabilities(agent):
    answer = agent.gnmi.capabilities()
    assert answer.gNMI_version == "0.10.0"
    assert set(answer.supported_encodings) == {gnmi_pb2.JSON, gnmi_pb2.JSON_IETF, gnmi_pb2.PROTO}
    assert {model.name: model.version for model in answer.supported_models}["ietf-mpls-ldp"] == "2022-03-14"


def test_data_types_split_configuration_from_state(agent):
    keys = {"lsr-id": "2.2.2.2", "label-space-id": 0}
    assert one(agent, PEER, type="CONFIG") == keys | {"authentication": {"key": "********"}}
    for kind in ("STATE", "OPERATIONAL"):
        assert set(one(agent, PEER, type=kind)) == {*keys, "session-state", "statistics"}
    assert set(one(agent, PEER)) >= {*keys, "authentication", "session-state", "statistics"}
    assert [peer["lsr-id"] for peer in one(agent, f"{LDP}/peers", type="CONFIG")["peer"]] == ["2.2.2.2"]


def test_a_default_in_use_is_data_but_was_not_set(agent):
    assert one(agent, f"{LDP}/peers")["session-ka-holdtime"] == 180
    assert one(agent, f"{LDP}/peers/session-ka-holdtime", type="CONFIG") == 180
    assert "session-ka-holdtime" not in one(agent, f"{LDP}/peers", type="CONFIG")


@pytest.mark.parametrize("encoding", ["JSON", "JSON_IETF", "PROTO"])
@pytest.mark.parametrize("kind", ["ALL", "CONFIG"])
def test_no_encoding_shows_a_secret(agent, encoding, kind):
    (notification,) = get(agent, "/", encoding=encoding, type=kind)
    assert b"********" in notification.SerializeToString()
    assert b"hunter2" not in notification.SerializeToString()


def test_each_encoding_has_its_form_of_a_counter_and_counters_are_fresh(agent):
    path = f"{PEER}/statistics/sent/total-octets"
    plain, ietf, typed = (get(agent, path, encoding=name)[0].update[0].val for name in ("JSON", "JSON_IETF", "PROTO"))
    first = int(plain.json_val)
    assert ietf.json_ietf_val == b'"%d"' % (first + 100)
    assert typed.uint_val == first + 200


def test_proto_gives_one_typed_update_per_leaf(agent):
    entry = f"{FECS}[fec=10.0.0.1/32]"
    binding = f"{entry}/peer[advertisement-type=received][label-space-id=0][lsr-id=2.2.2.2]"
    assert values(get(agent, entry, encoding="PROTO")[0]) == {
        f"{entry}/fec": "10.0.0.1/32",
        f"{binding}/lsr-id": "2.2.2.2",
        f"{binding}/label-space-id": 0,
        f"{binding}/advertisement-type": "received",
        f"{binding}/label": 101,
    }


@pytest.mark.parametrize(
    "path",
    [
        f"{LDP}/peers/peer/session-state",
        f"{LDP}/peers/peer[lsr-id=*]/session-state",
        f"{LDP}/*/*/session-state",
        "/.../peers/peer/session-state",
        "/.../mpls-ldp/.../session-state",
    ],
)
def test_wildcards_are_answered_with_whole_paths(agent, path):
    assert values(get(agent, path)[0]) == {
        f"{PEER}/session-state": "operational",
        f"{LDP}/peers/peer[label-space-id=0][lsr-id=3.3.3.3]/session-state": "opensent",
    }


def test_each_path_gets_its_own_notification(agent):
    answer = get(agent, f"{LDP}/global/lsr-id", f"{FECS}/peer[lsr-id=2.2.2.2]/label", f"{LDP}/global/lsr-id")
    assert [list(values(each).values()) for each in answer] == [["1.1.1.1"], [101, 102, 103], ["1.1.1.1"]]
    assert all(each.timestamp > 1e18 for each in answer)


@pytest.mark.parametrize(
    ("origin", "first", "answered"),
    [
        ("", "system", ""),
        ("openconfig", "system", "openconfig"),
        ("lsrd-system", "system", "lsrd-system"),
        ("rfc7951", "system", "rfc7951"),
        ("rfc7951", "lsrd-system:system", ""),
    ],
)
def test_the_spelling_of_the_request_is_repeated(agent, origin, first, answered):
    path = parse_path(f"/{first}/events/rate-limit")
    path.origin = origin
    (notification,) = get(agent, path)
    assert (notification.prefix.origin, values(notification)) == (answered, {f"/{first}/events/rate-limit": 5000})
    assert not notification.prefix.target


def test_prefix_and_target_are_repeated_as_far_as_they_have_no_wildcard(agent):
    prefix = parse_path(f"{LDP}/peers/peer")
    prefix.target = "edge-1"
    (notification,) = get(agent, "/session-state", prefix=prefix)
    assert notification.prefix.target == "edge-1"
    assert notification.prefix.elem == prefix.elem[:-1]
    assert values(notification)[f"{PEER}/session-state"] == "operational"


@pytest.mark.parametrize(
    ("path", "fields", "code", "word"),
    [
        (f"{FECS}[fec=10.9.9.9/32]", {}, "NOT_FOUND", "10.9.9.9/32"),
        (f"{FECS}[fec=10.9.9.9/32]", {"encoding": "PROTO"}, "NOT_FOUND", "10.9.9.9/32"),
        (f"{PEER}/session-state", {"type": "CONFIG"}, "NOT_FOUND", "session-state"),
        (f"{LDP}/pears", {}, "UNIMPLEMENTED", "'peers'"),
        (f"{FECS}[fec=banana]", {}, "INVALID_ARGUMENT", "banana"),
        (f"{FECS}[colour=red]", {}, "INVALID_ARGUMENT", "colour"),
        (PEER_EVENT, {}, "INVALID_ARGUMENT", "subscribe"),
        ("/mpls-ldp-clear-peer", {}, "INVALID_ARGUMENT", "Invoke"),
        ("/", {"encoding": "ASCII"}, "UNIMPLEMENTED", "JSON_IETF"),
        ("/", {"prefix": {"origin": "cli"}}, "UNIMPLEMENTED", "'cli'"),
        ("/", {"prefix": {"element": ["system"]}}, "INVALID_ARGUMENT", "elem"),
        ("/routing", {"prefix": {"origin": "ietf-key-chain"}}, "UNIMPLEMENTED", "has nothing of ietf-key-chain"),
        ("/", {"use_models": [{"name": "ietf-mpls-lpd"}]}, "UNIMPLEMENTED", "'ietf-mpls-ldp'"),
        ("/", {"use_models": [{"name": "ietf-mpls-ldp", "version": "1"}]}, "UNIMPLEMENTED", "2022-03-14"),
        ("/", {"extension": [{"history": {"snapshot_time": 1}}]}, "INVALID_ARGUMENT", "history"),
        ("/", {"extension": [{"registered_ext": {"id": 999}}]}, "UNIMPLEMENTED", "registered_ext"),
        ("/routing/ribs/rib/routes/route/active", {}, "INVALID_ARGUMENT", "without keys"),
    ],
)
def test_refusals(agent, path, fields, code, word):
    with refused(code, word):
        get(agent, path, **fields)


def test_depth(agent):
    def at(level):
        return one(agent, f"{LDP}/peers", extension=[{"depth": {"level": level}}])

    assert at(1)["session-ka-holdtime"] == 180
    assert not any(isinstance(value, dict | list) for value in at(1).values())
    assert at(2)["peer"][1] == {"lsr-id": "3.3.3.3", "label-space-id": 0, "session-state": "opensent"}
    assert "statistics" in at(0)["peer"][1]


def test_use_models_hides_other_modules_and_their_identities(agent):
    agent.gnmi.update(f"{LDP}/peers/peer[lsr-id=2.2.2.2][label-space-id=0]/admin-down", True)
    assert "ietf-mpls-ldp-extended:admin-down" in one(agent, PEER)
    base = one(agent, PEER, use_models=[{"name": "ietf-mpls-ldp"}])
    assert "session-state" in base
    assert not [member for member in base if ":" in member]
    assert list(one(agent, "/", use_models=[{"name": "lsrd-system"}])) == ["lsrd-system:system"]
    with refused("NOT_FOUND"):
        get(agent, "/routing/control-plane-protocols", use_models=[{"name": "ietf-routing"}])


@pytest.mark.parametrize("encoding", ["JSON_IETF", "PROTO"])
def test_a_list_without_keys_is_one_json_value(agent, encoding):
    agent.model.routes = [{"route-preference": 1}, {"route-preference": 2}]
    agent.do(agent.model.rib_view.changed)
    answer = values(get(agent, "/routing/ribs/rib/routes/route", encoding=encoding)[0])
    assert answer == {"/routing/ribs/rib[name=main]/routes/route": agent.model.routes}


@pytest.mark.parametrize("encoding", ["JSON", "PROTO"])
@pytest.mark.parametrize("path", ["/", FECS])
def test_too_large_an_answer_points_to_subscribe_once(agent, encoding, path):
    agent.gnmi.update("/system/gnmi/max-get-size", 50_000)
    assert get(agent, path, encoding=encoding)
    agent.do(agent.model.bindings.put, {number: {"2.2.2.2": 16} for number in range(1000)})
    with refused("RESOURCE_EXHAUSTED", "Subscribe ONCE", "max-get-size"):
        get(agent, path, encoding=encoding)
    assert len(agent.gnmi.once(f"{FECS}/fec")) == 1000


def test_a_list_that_is_far_too_large_is_refused_from_a_sample(agent, monkeypatch):
    bindings, rendered = agent.model.bindings, []
    agent.gnmi.update("/system/gnmi/max-get-size", 100_000)
    agent.do(bindings.put, {number: {"3.3.3.3": 16} for number in range(4, 5000)})
    assert list(agent.gnmi.get_all(f"{FECS}/peer[lsr-id=2.2.2.2]/label").values()) == [101, 102, 103]
    monkeypatch.setattr(bindings, "entry", lambda *row: rendered.append(row) or type(bindings).entry(bindings, *row))
    with refused("RESOURCE_EXHAUSTED", "Subscribe ONCE"):
        get(agent, "/")
    assert len(rendered) < 300


def test_one_fec_is_read_without_listing_the_others(agent, monkeypatch):
    monkeypatch.setattr(agent.model.bindings, "keys", None)
    before = agent.model.octets
    assert one(agent, f"{FECS}[fec=10.0.0.2/32]/peer/label") == 102
    assert agent.model.octets == before  # nor are the peers' counters fetched


def test_limits_on_paths(agent):
    assert len(get(agent, *["/system/version"] * limits.PATHS_PER_READ)) == limits.PATHS_PER_READ
    with refused("RESOURCE_EXHAUSTED", "paths"):
        get(agent, *["/system/version"] * (limits.PATHS_PER_READ + 1))
    with refused("RESOURCE_EXHAUSTED", "wildcards"):
        get(agent, *["/.../version"] * (limits.WILDCARD_PATHS + 1))
    with refused("INVALID_ARGUMENT", "elements"):
        get(agent, "/..." * 1000)


def test_bytes_that_are_no_request_or_too_many(agent):
    call = agent.gnmi.channel.unary_unary("/gnmi.gNMI/Get")
    with refused("INVALID_ARGUMENT", "GetRequest"):
        call(b"\xff\xff")
    with refused("RESOURCE_EXHAUSTED", "bytes in a GetRequest"):
        call(bytes(limits.OTHER_REQUEST_BYTES + 1))
    with refused("INVALID_ARGUMENT", "without a SetRequest"):
        agent.gnmi.channel.stream_unary("/gnmi.gNMI/Set")(iter([]))
    with refused("RESOURCE_EXHAUSTED", str(limits.REQUEST_BYTES)):
        call(bytes(limits.REQUEST_BYTES + 1), compression=grpc.Compression.Gzip)


def test_a_model_that_fails_costs_only_the_request(agent, monkeypatch):
    monkeypatch.setattr(agent.model, "peers", None)
    with refused("INTERNAL", "log"):
        get(agent, "/")
    with refused("INTERNAL", "log"):
        agent.gnmi.once("/")
    assert one(agent, f"{LDP}/global/lsr-id") == "1.1.1.1"


def test_gzip(agent):
    request = gnmi_pb2.GetRequest(path=[parse_path(f"{LDP}/global/lsr-id")]).SerializeToString()
    answer = agent.gnmi.channel.unary_unary("/gnmi.gNMI/Get")(request, compression=grpc.Compression.Gzip)
    assert b"1.1.1.1" in answer


def test_an_answer_is_compressed_on_request(agent):
    request = gnmi_pb2.GetRequest(path=[parse_path(LDP)]).SerializeToString()
    with grpc.insecure_channel(f"127.0.0.1:{agent.port}", [("grpc.per_message_decompression", 0)]) as channel:
        as_sent = channel.unary_unary("/gnmi.gNMI/Get")
        assert b"1.1.1.1" in as_sent(request)
        agent.gnmi.update("/system/gnmi/gzip-responses", True)
        assert b"1.1.1.1" in gzip.decompress(as_sent(request))
    with refused("NOT_FOUND"):
        get(agent, f"{LDP}/peers/peer[label-space-id=0][lsr-id=9.9.9.9]")


def test_health_and_reflection(agent):
    check = health_pb2_grpc.HealthStub(agent.gnmi.channel).Check
    for service in ("", "gnmi.gNMI"):
        assert check(health_pb2.HealthCheckRequest(service=service)).status == health_pb2.HealthCheckResponse.SERVING
    database = ProtoReflectionDescriptorDatabase(agent.gnmi.channel)
    services = set(database.get_services())
    assert {"gnmi.gNMI", "lsrd.Operations", "grpc.health.v1.Health"} < services
    for service in services:
        assert database.FindFileContainingSymbol(service).service[0].name == service.rpartition(".")[2]
