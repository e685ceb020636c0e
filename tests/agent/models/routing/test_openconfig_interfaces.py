"""The OpenConfig view of a real router's links, beside what the kernel says of them."""

import json
import time

import pytest

from agent.cli.client.paths import parse_path
from agent.gnmi.stubs import gnmi_pb2
from tests.support import refused, validate_data, wait_for, wait_until_equal
from tests.support.agent import values

VIEW = "/openconfig-interfaces:interfaces"
COUNTERS = "/interfaces/interface[name=lo]/state/counters"


@pytest.fixture(scope="module")
def router(module_lab):
    router = module_lab.router("r")
    router.ip("link add spare type veth peer name spare-peer")
    module_lab.start()
    entries = [{"name": "spare", "type": "ethernetCsmacd", "description": "unused"}, {"name": "later", "type": "ppp"}]
    router.gnmi.update("/interfaces/interface", entries)
    return router


def state(name):
    return f"{VIEW}/interface[name={name}]/state"


def get(router, origin, path, **fields):
    request = gnmi_pb2.GetRequest(prefix={"origin": origin}, path=[parse_path(path)], **fields)
    return router.gnmi.call("unary_unary", "/gnmi.gNMI/Get", request, gnmi_pb2.GetResponse, 60).notification[0]


def test_state_follows_the_link(router):
    (link,) = router.ip_json("link show dev spare")
    assert router.gnmi.get(state("spare")) == {
        "name": "spare",
        "type": "iana-if-type:ethernetCsmacd",
        "description": "unused",
        "mtu": 1514,
        "enabled": False,
        "ifindex": link["ifindex"],
        "admin-status": "DOWN",
        "oper-status": "DOWN",
        "logical": True,
        "counters": router.gnmi.get(f"{state('spare')}/counters"),
    }
    assert router.gnmi.get(f"{state('lo')}/mtu") == 65535
    assert router.gnmi.get(f"{state('later')}/oper-status") == "NOT_PRESENT"
    with router.gnmi.subscribe(state("spare")) as watch:
        router.ip("link set spare up")
        wait_until_equal(lambda: watch.cache[f"{state('spare')}/oper-status"], "LOWER_LAYER_DOWN")
        started = time.time_ns()
        router.ip("link set spare-peer up")
        wait_until_equal(lambda: watch.cache[f"{state('spare')}/oper-status"], "UP")
        assert started < int(watch.cache[f"{state('spare')}/last-change"]) < time.time_ns()
        router.ip("link del spare")
        wait_until_equal(lambda: watch.cache[f"{state('spare')}/oper-status"], "NOT_PRESENT")
        assert not [path for path in watch.cache if "/counters/" in path]


def test_counters_are_the_kernels(router):
    def kernel():
        (link,) = router.ip_json("-s link show dev lo")
        rx, tx = link["stats64"]["rx"], link["stats64"]["tx"]
        return {
            "in-octets": rx["bytes"],
            "in-pkts": rx["packets"],
            "in-unicast-pkts": rx["packets"],
            "in-multicast-pkts": rx["multicast"],
            "in-errors": rx["errors"],
            "in-discards": rx["dropped"],
            "out-octets": tx["bytes"],
            "out-pkts": tx["packets"],
            "out-unicast-pkts": tx["packets"],
            "out-errors": tx["errors"],
            "out-discards": tx["dropped"],
        }

    before, shown, after = kernel(), router.gnmi.get(f"{state('lo')}/counters"), kernel()
    assert shown.keys() == before.keys()
    assert all(before[name] <= int(shown[name]) <= after[name] for name in before)
    assert before["in-octets"] > before["in-pkts"] > 0


@pytest.mark.parametrize("mode", ["ONCE", "POLL", "SAMPLE", "ON_CHANGE", "TARGET_DEFINED"])
def test_the_usual_subscription_works_in_every_mode_even_beside_the_root(router, mode):
    path = parse_path("/interfaces/interface/state/counters")
    path.origin = "openconfig-interfaces"
    streamed = mode not in ("ONCE", "POLL")
    subscriptions = [{"path": each, "mode": mode if streamed else 0} for each in ({}, path)]
    wanted = {"subscription": subscriptions, "mode": "STREAM" if streamed else mode, "encoding": "PROTO"}
    requests = [gnmi_pb2.SubscribeRequest(subscribe=wanted), *[gnmi_pb2.SubscribeRequest(poll={})] * (mode == "POLL")]
    call = router.gnmi.call("stream_stream", "/gnmi.gNMI/Subscribe", iter(requests), gnmi_pb2.SubscribeResponse, 60)
    octets = []
    for response in call:
        if response.update.prefix.origin == "openconfig-interfaces":
            octets.append(values(response.update)[f"{COUNTERS}/in-octets"])
        if len(octets) == (2 if mode in ("POLL", "SAMPLE") else 1):
            break
    call.cancel()
    assert 0 < octets[0] <= octets[-1]
    assert (octets[0] < octets[-1]) == (mode in ("POLL", "SAMPLE"))


def test_counters_do_not_trigger_on_change(router):
    with router.gnmi.subscribe(state("lo"), updates_only=True) as watch:
        router.gnmi.get(f"{state('lo')}/counters")
        router.gnmi.update("/interfaces/interface[name=lo]", {"type": "softwareLoopback", "description": "own"})
        assert wait_for(lambda: watch.cache, "the description") == {f"{state('lo')}/description": "own"}


@pytest.mark.parametrize("origin", ["", "openconfig", "rfc7951"])
def test_a_plain_origin_means_the_ietf_tree_wherever_that_has_the_path(router, origin):
    for path in ("/", "/*", "/interfaces", "/interfaces/interface/*", "/.../in-octets"):
        answer = json.dumps(values(get(router, origin, path)))
        assert "statistics" in answer
        assert "ifindex" not in answer
        assert "/state/" not in answer
    assert values(get(router, origin, f"{COUNTERS}/in-errors")) == {f"{COUNTERS}/in-errors": 0}
    assert not [path for path in router.gnmi.once("/") if path.startswith(VIEW)]


@pytest.mark.parametrize("path", ["/", "/*", "/interfaces", "/.../state", VIEW])
def test_the_origin_or_the_model_selects_the_view(router, path):
    only = [{"name": "openconfig-interfaces", "version": "3.8.1"}]
    for notification in (get(router, "openconfig-interfaces", path), get(router, "", path, use_models=only)):
        answer = json.dumps(values(notification))
        assert "ifindex" in answer
        assert "statistics" not in answer


@pytest.mark.parametrize(
    ("origin", "path", "words"),
    [
        ("", f"{COUNTERS}/in-fcs-errors", "'in-fcs-errors' is not supported"),
        ("", "/interfaces/interface/subinterfaces", "'subinterfaces' is not supported"),
        ("", f"{COUNTERS}/in-octet", "did you mean 'in-octets'"),
        ("", "/interfaces/interface/statistic", "did you mean 'statistics'"),
        ("ietf-interfaces", COUNTERS, "unknown node 'state'"),
        ("openconfig-interfaces", "/interfaces/interface/statistics", "unknown node 'statistics'"),
    ],
)
def test_refusals(router, origin, path, words):
    with refused("UNIMPLEMENTED", words):
        get(router, origin, path)


def test_capabilities_give_the_semantic_version(router):
    versions = {model.name: model.version for model in router.gnmi.capabilities().supported_models}
    assert versions["openconfig-interfaces"] == "3.8.1"


@pytest.mark.needs("yanglint")
def test_yanglint_accepts_the_view(router):
    validate_data(router.gnmi.get("/") | {VIEW[1:]: router.gnmi.get(VIEW)})
