import asyncio
import json
import threading
from concurrent.futures import ThreadPoolExecutor

import grpc
import pytest

from agent.cli.client.paths import parse_path
from agent.gnmi import limits, operations
from agent.gnmi.stubs import gnmi_pb2
from ipc.calls import LinkDownError
from tests.support import LDP, refused, wait_for, wait_until_equal

RATE = "/system/events/rate-limit"
SIZE = "/system/events/log-size"
CLEAR = "/ietf-mpls-ldp:mpls-ldp-clear-peer"
ACTIVE_ROUTE = "/routing/ribs/rib[name=main]/active-route"


def update(path, **value):
    return {"path": parse_path(path), "val": value}


def send(agent, **fields):
    return agent.gnmi.call("unary_unary", "/gnmi.gNMI/Set", gnmi_pb2.SetRequest(**fields), gnmi_pb2.SetResponse, 60)


def commit(agent, id, rate=None, **action):
    return agent.gnmi.set(update=rate and {RATE: rate}, extensions=[{"commit": {"id": id, **action}}])


def test_deletes_replaces_and_updates_run_in_that_order_and_each_has_a_result(agent):
    prefix = parse_path("/system")
    prefix.target = "edge-1"
    response = send(
        agent,
        prefix=prefix,
        update=[update("/events/rate-limit", uint_val=1), update("/events/rate-limit", uint_val=2)],
        replace=[update("/events", json_val=b'{"rate-limit": 3, "log-size": 4}')],
        delete=[parse_path("/events")],
    )
    assert agent.gnmi.get("/system/events", "config") == {"rate-limit": 2, "log-size": 4}
    names = [gnmi_pb2.UpdateResult.Operation.Name(result.op) for result in response.response]
    assert names == ["DELETE", "REPLACE", "UPDATE", "UPDATE"]
    assert response.response[3].path == parse_path("/events/rate-limit")
    assert response.prefix == prefix
    assert response.timestamp > 1e18


@pytest.mark.parametrize(
    "value",
    [
        {"json_val": b"42"},
        {"json_ietf_val": b'"42"'},
        {"uint_val": 42},
        {"int_val": 42},
        {"string_val": "42"},
        {"ascii_val": "42"},
        {"proto_bytes": b"42"},
        {"double_val": 42},
        {"decimal_val": {"digits": 420, "precision": 1}},
    ],
)
def test_a_value_is_converted_by_its_schema_type(agent, value):
    send(agent, update=[update(RATE, **value)])
    assert agent.gnmi.get(RATE) == 42


def test_a_string_without_its_quotes_is_taken_as_pygnmi_means_it(agent):
    send(agent, update=[update(f"{LDP}/global/lsr-id", json_val=b"10.0.0.1")])
    assert agent.gnmi.get(f"{LDP}/global/lsr-id") == "10.0.0.1"


@pytest.mark.parametrize(
    ("bad", "code", "word"),
    [
        (update(SIZE, uint_val=0), "INVALID_ARGUMENT", "log-size"),
        (update(SIZE, json_val=b"null"), "INVALID_ARGUMENT", "log-size"),
        (update(SIZE, json_val=b"\xff"), "INVALID_ARGUMENT", "UTF-8"),
        ({"path": parse_path(SIZE)}, "INVALID_ARGUMENT", "no value"),
        (update(SIZE, any_val={}), "UNIMPLEMENTED", "any_val"),
        (update("/system/events", json_val=b"{"), "INVALID_ARGUMENT", "not JSON"),
        (update("/system/events", json_val=b"[" * 100_000), "INVALID_ARGUMENT", "nested"),
        (update("/system/events/log-sise", uint_val=1), "NOT_FOUND", "'log-size'"),
        (update("/system/*/log-size", uint_val=1), "INVALID_ARGUMENT", "wildcard"),
        (update("/system/version", string_val="2"), "INVALID_ARGUMENT", "not configuration"),
        (update(RATE, uint_val=13), "INVALID_ARGUMENT", "unlucky"),
        (update(CLEAR, json_val=b"{}"), "INVALID_ARGUMENT", "alone"),
        (update("/" + "é" * 50_000, uint_val=1), "NOT_FOUND", "unknown node"),
    ],
)
def test_a_refused_set_changes_nothing_and_no_subscriber_hears_of_it(agent, bad, code, word):
    with agent.gnmi.subscribe(RATE, SIZE, updates_only=True) as watch:
        with refused(code, word):
            send(agent, update=[update(RATE, uint_val=7), bad])
        assert agent.gnmi.get(RATE) == 5000
        agent.gnmi.update(SIZE, 99)
        wait_until_equal(lambda: watch.cache, {SIZE: 99})


def test_a_member_that_is_null_is_empty_but_a_value_that_is_null_is_refused(agent):
    ldp = {"global": {"address-families": {"ipv4": None}}, "peers": {"peer": None}, "discovery": None}
    agent.gnmi.replace(LDP, ldp)
    assert agent.gnmi.get(LDP, "config") == {"global": {"address-families": {"ipv4": {}}}}
    for path, value in (("/", None), (LDP, None), (f"{LDP}/global", {"lsr-id": None})):
        with refused("INVALID_ARGUMENT"):
            agent.gnmi.replace(path, value)


def test_empty_sets_absent_nodes_and_wildcard_deletes_succeed(agent):
    assert not send(agent).response
    agent.gnmi.delete(f"{LDP}/peers/peer[lsr-id=9.9.9.9]", "/.../peer/authentication")
    assert agent.gnmi.get(f"{LDP}/peers", "config") == {"peer": [{"lsr-id": "2.2.2.2", "label-space-id": 0}]}


def test_union_replace_merges_its_values_and_then_replaces(agent):
    agent.gnmi.update("/system/gnmi/max-get-size", 100_000)
    parts = [update("/system", json_val=b'{"events": {"log-size": 5}}'), update(RATE, uint_val=6)]
    assert [result.op for result in send(agent, union_replace=parts).response] == [4, 4]
    assert agent.gnmi.get("/system", "config") == {"events": {"log-size": 5, "rate-limit": 6}}
    with refused("INVALID_ARGUMENT", "two different values"):
        send(agent, union_replace=[*parts, update(SIZE, uint_val=7)])
    with refused("INVALID_ARGUMENT", "union_replace"):
        send(agent, union_replace=parts, delete=[parse_path(RATE)])


def test_concurrent_sets_lose_nothing(agent):
    peers = [f"10.0.0.{number}" for number in range(20)]
    with ThreadPoolExecutor(8) as pool:
        list(pool.map(lambda id: agent.gnmi.update(f"{LDP}/peers/peer[lsr-id={id}][label-space-id=0]", {}), peers))
    assert set(agent.gnmi.get_all(f"{LDP}/peers/peer/lsr-id", "config").values()) == {*peers, "2.2.2.2"}


def test_too_many_operations(agent):
    with refused("RESOURCE_EXHAUSTED", str(limits.OPERATIONS_PER_SET)):
        send(agent, delete=[{}] * (limits.OPERATIONS_PER_SET + 1))


def test_a_commit_is_confirmed_cancelled_or_rolled_back(agent):
    commit(agent, "a", 1, commit={"rollback_duration": {}})
    assert agent.core.datastore.pending.duration_ns == 600e9
    with refused("FAILED_PRECONDITION", "'a'"):
        agent.gnmi.update(RATE, 2)
    with refused("FAILED_PRECONDITION", "'a'"):
        commit(agent, "b", 2, commit={})
    with refused("INVALID_ARGUMENT", "'b'"):
        commit(agent, "b", confirm={})
    with refused("INVALID_ARGUMENT", "cannot also change"):
        commit(agent, "a", 2, confirm={})
    with refused("INVALID_ARGUMENT", "duration"):
        commit(agent, "a", set_rollback_duration={})
    commit(agent, "a", confirm={})
    with refused("FAILED_PRECONDITION"):
        commit(agent, "a", cancel={})
    with refused("INVALID_ARGUMENT", "ID"):
        commit(agent, "", 2, commit={})

    commit(agent, "b", 2, commit={})
    assert agent.gnmi.get(RATE) == 2
    commit(agent, "b", cancel={})
    assert agent.gnmi.get(RATE) == 1

    commit(agent, "c", 3, commit={})
    with agent.gnmi.subscribe(RATE) as watch:
        assert watch.cache == {RATE: 3}
        commit(agent, "c", set_rollback_duration={"rollback_duration": {"nanos": 1000}})
        wait_until_equal(lambda: watch.cache, {RATE: 1})


def test_only_the_highest_election_id_of_a_role_may_write(agent):
    def claim(rate=None, **fields):
        agent.gnmi.set(update=rate and {RATE: rate}, extensions=[{"master_arbitration": fields}])

    claim(1, election_id={"low": 9})
    claim(election_id={"high": 1})
    with refused("PERMISSION_DENIED", str(2**64)):
        claim(2, election_id={"low": 10})
    with refused("INVALID_ARGUMENT", "election ID"):
        claim(2, role={"id": "other"})
    assert agent.gnmi.get(RATE) == 1
    claim(3, role={"id": "other"}, election_id={"low": 1})
    claim(4, election_id={"high": 1})
    agent.gnmi.update(RATE, 5)


def test_depth_does_not_apply_to_set(agent):
    with refused("INVALID_ARGUMENT", "depth"):
        send(agent, extension=[{"depth": {"level": 1}}])


def test_an_rpc_is_invoked_by_a_set_or_by_invoke(agent):
    calls = []

    async def clear(call):
        calls.append(call)

    agent.do(agent.core.operation, CLEAR, clear)
    agent.gnmi.update(CLEAR, {"lsr-id": "2.2.2.2"})
    assert agent.gnmi.invoke(CLEAR) == []
    assert [(call.input, call.user) for call in calls] == [({"lsr-id": "2.2.2.2"}, "anonymous"), ({}, "anonymous")]
    assert calls[0].client.startswith("127.0.0.1:")
    with refused("INVALID_ARGUMENT", "lsr-id"):
        agent.gnmi.invoke(CLEAR, {"lsr-id": "nobody"})
    with refused("INVALID_ARGUMENT", "not an RPC"):
        agent.gnmi.invoke(RATE)
    with refused("INVALID_ARGUMENT", "alone"):
        agent.gnmi.replace(CLEAR, {})
    with refused("UNIMPLEMENTED"):
        agent.gnmi.invoke("/mpls-ldp-clear-peer-statistics")


def test_a_process_that_is_away_makes_an_rpc_unavailable(agent):
    async def clear(call):
        raise LinkDownError("the ldp-wire process is not running")

    agent.do(agent.core.operation, CLEAR, clear)
    for invoke in (agent.gnmi.invoke, agent.gnmi.update):
        with refused("UNAVAILABLE", "ldp-wire"):
            invoke(CLEAR, {})


@pytest.fixture
def endless_action(agent):
    """Gives one output and then waits for `go`; `ended` is set when it has stopped."""
    go, ended = asyncio.Event(), threading.Event()

    async def action(call):
        try:
            assert call.path == ("ietf-routing:routing", "ribs", "rib", ("main",), "active-route")
            yield {"route": {"source-protocol": "ietf-routing:static"}}
            await go.wait()
        finally:
            ended.set()

    agent.do(agent.core.operation, "/routing/ribs/rib/active-route", action)
    return go, ended


def test_invoke_streams_outputs_and_stops_with_its_client(agent, endless_action):
    _, ended = endless_action
    outputs = agent.gnmi.outputs(ACTIVE_ROUTE)
    assert next(outputs) == {"route": {"source-protocol": "ietf-routing:static"}}
    assert not ended.is_set()
    outputs.close()
    wait_for(ended.is_set, "the action to be cancelled")


def test_a_set_returns_the_outputs_so_far_and_lets_a_long_operation_go_on(agent, endless_action, monkeypatch):
    go, ended = endless_action
    monkeypatch.setattr(operations, "SET_WAIT_SECONDS", 0.05)
    (extension,) = agent.gnmi.update(ACTIVE_ROUTE, {}).extension
    assert json.loads(extension.registered_ext.msg) == {"route": {"source-protocol": "ietf-routing:static"}}
    monkeypatch.setattr(operations, "SET_WAIT_SECONDS", 0.001)
    for _ in range(limits.RUNNING_OPERATIONS - 1):
        agent.gnmi.update(ACTIVE_ROUTE, {})
    with refused("RESOURCE_EXHAUSTED", "under way"):
        next(agent.gnmi.outputs(ACTIVE_ROUTE))
    assert not ended.is_set()
    agent.do(go.set)
    wait_for(ended.is_set, "the action to end")


def test_a_string_too_long_for_subscribers_is_refused(agent):
    with refused("INVALID_ARGUMENT", "at most 65536 characters"):
        agent.gnmi.update("/key-chains/key-chain[name=k]/description", "x" * 65_537)


def test_an_unknown_name_beside_a_secret_is_not_repeated(agent):
    """YAML reads `{keystring: one,hunter2}` so."""
    with pytest.raises(grpc.RpcError) as caught:
        agent.gnmi.update("/key-chains/key-chain[name=k]/key[key-id=1]/key-string", {"keystring": "one", "hunter2": ""})
    assert "expected one of keystring" in caught.value.details()
    assert "hunter2" not in caught.value.details()
