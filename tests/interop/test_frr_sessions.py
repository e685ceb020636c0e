"""Discovery and sessions against FRR. lsrd sits between two, and is active towards `low` and passive towards `high`."""

import signal

import pytest

from tests.support import ADJACENCY_EVENT, LDP, PEER_EVENT, validate_data, validate_notification, wait_until_equal
from tests.support.ldp import EXT, between_frr, diagnosis, interface_path, peer_path, story, wait_agreement

pytestmark = pytest.mark.needs("root", "frr", "tshark")


@pytest.fixture(scope="module")
def net(module_lab):
    return between_frr(module_lab, lambda frr, _: frr.ldp_config(extra="  discovery targeted-hello accept"))


def wait_up(net):
    net.router.wait_sessions(*net.both)
    for frr in net.both:
        wait_until_equal(frr.neighbors, {net.router.loopback: "OPERATIONAL"})


@pytest.fixture
def events(net):
    """LDP starts from nothing in each test."""
    net.router.gnmi.delete("/ietf-routing:routing/control-plane-protocols")
    for frr in net.both:
        wait_until_equal(lambda frr=frr: "OPERATIONAL" in frr.neighbors().values(), False)
    with net.router.gnmi.subscribe(PEER_EVENT, ADJACENCY_EVENT) as subscription:
        yield subscription


def test_link_sessions_in_both_roles_with_exact_events(net, events):
    router, low, high = net.router, net.low, net.high
    with router.capture("any", "port 646") as capture:
        router.enable_ldp()
        wait_up(net)
        assert [diagnosis(router, frr, "role") for frr in net.both] == ["active", "passive"]
        assert [diagnosis(router, frr, "minimum-ttl") for frr in net.both] == [255, 255]
        state = router.gnmi.get("/")
        validate_data(state)
        for event in events.events[:1] + events.events[-1:]:
            validate_notification(event.path, event.body, state)

        net.links[0].down()
        router.wait_sessions(high)
        net.links[0].up()
        wait_up(net)
        high.stop(signal.SIGTERM)
        router.wait_sessions(low)
        assert diagnosis(router, high, "last-down/reason") == "the peer sent shutdown"
        high.start()
        wait_up(net)
    flap = ["up", "down", "up"]
    told = story(events)
    assert told.pop("to-high") in (["up"], flap)  # The adjacency outlasts a restart that is quicker than its hold time.
    assert told == {"to-low": flap, low.loopback: flap, high.loopback: flap}
    assert events.bodies(PEER_EVENT)[-1] == {
        "event-type": "up",
        "peer": {"protocol-name": "ldp", "lsr-id": high.loopback, "label-space-id": 0},
    }
    ours = f"ldp.hdr.ldpid.lsr == {router.loopback}"
    assert capture.malformed(ours) == []
    marks = set(capture.fields(ours, "ip.proto", "ip.ttl", "ip.dsfield.dscp"))
    assert marks == {("17", "1", "48"), ("6", "255", "48")}


def test_targeted_sessions_in_both_roles(net, events):
    router = net.router
    router.enable_ldp([], targets=[frr.loopback for frr in net.both])
    wait_up(net)
    assert diagnosis(router, net.high, "minimum-ttl") is None
    for frr in net.both:
        wait_agreement(router, frr, (4,))
    router.gnmi.update(
        f"{LDP}/discovery/targeted/address-families/ipv4/target[adjacent-address={net.low.loopback}]/enabled", False
    )
    router.wait_sessions(net.high)
    expected = {
        name: story
        for frr, story in ((net.low, ["up", "down"]), (net.high, ["up"]))
        for name in (frr.loopback, f"target {frr.loopback}")
    }
    wait_until_equal(lambda: story(events), expected)


def test_frr_asks_and_is_accepted(net, events):
    router, high = net.router, net.high
    router.enable_ldp([])
    targeted = f"mpls ldp\n address-family ipv4\n  {{}}neighbor {router.loopback} targeted"
    high.configure("mpls ldp\n discovery targeted-hello interval 1")
    high.configure(targeted.format(""))
    discarded = f"{LDP}/discovery/lsrd-ldp:discarded-hellos/source[address={high.loopback}][interface=(targeted)]"
    wait_until_equal(lambda: router.gnmi.get(f"{discarded}/reason"), "target-not-accepted")
    router.gnmi.update(f"{LDP}/discovery/targeted/hello-accept/enabled", True)
    router.wait_sessions(high)
    high.configure(targeted.format("no "))


def test_timers_and_capabilities_as_frr_sees_them(net, events):
    router, high = net.router, net.high
    router.enable_ldp()
    wait_up(net)

    def frr_view():
        return high.json("show mpls ldp neighbor detail").get(router.loopback, {})

    def capabilities():
        return "0x050B" in high.show("show mpls ldp neighbor capabilities").partition("Received")[2]

    assert not capabilities()
    router.gnmi.update(f"{LDP}/global/capability/{EXT}typed-wildcard-fec/enabled", True)
    wait_until_equal(capabilities, True)
    router.gnmi.update(f"{peer_path(high)}/{EXT}session-ka-holdtime", 60)
    wait_until_equal(lambda: frr_view().get("sessionHoldtime"), 60)
    wait_up(net)
    assert (story(events)[net.low.loopback], story(events)[high.loopback]) == (["up"], ["up", "down", "up"])
    wait_until_equal(lambda: router.gnmi.get(f"{interface_path('to-high')}/lsrd-ldp:igp-synchronized"), True)


@pytest.mark.parametrize("process", ["agent", "forwarding", "ldp-labels", "ldp-wire"])
def test_only_the_ldp_processes_take_sessions_with_them(net, events, process):
    router = net.router
    router.enable_ldp()
    wait_up(net)

    def ports():
        return router.gnmi.get(f"{peer_path(net.low)}/tcp-connection/local-port")

    before = ports()
    router.crash(process)
    if process.startswith("ldp"):
        wait_until_equal(lambda: story(events)[net.low.loopback], ["up", "down", "up"])
    wait_up(net)
    assert (ports() == before) == (not process.startswith("ldp"))
