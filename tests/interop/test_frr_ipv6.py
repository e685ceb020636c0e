"""IPv6 and dual stack against FRR. lsrd is active towards `low` and passive towards `high`."""

import pytest

from tests.support import IPV6, LDP, ldp_config, validate_data, wait_until_equal
from tests.support.ldp import EXT, between_frr, diagnosis, peer_path, wait_agreement, wait_diagnosis

pytestmark = pytest.mark.needs("root", "frr", "tshark")

PREFERENCE = f"{LDP}/peers/{EXT}dual-stack-transport-preference"


@pytest.fixture(scope="module")
def net(module_lab):
    return between_frr(module_lab)


def start_frr(net, families, extra="", top=""):
    net.router.gnmi.delete("/ietf-routing:routing/control-plane-protocols")
    for frr in net.both:
        frr.stop()
        frr.config = f"{frr.ldp_config(families=families, extra=extra)}mpls ldp\n{top}\nexit"
        frr.launch()
    for frr in net.both:
        frr.wait_ready()


def wait_sessions(net, transport, families):
    for frr in net.both:
        remote = frr.loopback if transport == 4 else frr.loopback6
        wait_until_equal(lambda frr=frr: net.router.gnmi.get(f"{peer_path(frr)}/tcp-connection/remote-address"), remote)
        wait_agreement(net.router, frr, families)


def test_ipv6_alone_on_links_and_targeted(net):
    router = net.router
    start_frr(net, (6,), extra="  discovery targeted-hello accept")
    with router.capture("any", "port 646") as capture:
        router.enable_ldp(families=(6,))
        wait_sessions(net, 6, (6,))
        targets = ldp_config(router, [], families=(6,), targets=[frr.loopback6 for frr in net.both])
        router.gnmi.update(LDP, targets)
        adjacencies = f"{LDP}/discovery/targeted/address-families/{IPV6}/hello-adjacencies/hello-adjacency"
        wait_until_equal(lambda: len(router.gnmi.get_all(adjacencies)), 2)
        validate_data(router.gnmi.get("/"))
        router.gnmi.replace(LDP, targets)
        wait_diagnosis(router, net.high, "minimum-ttl", None)
    assert [diagnosis(router, frr, "flaps") for frr in net.both] == [0, 0]
    ours = f"ldp.hdr.ldpid.lsr == {router.loopback}"
    assert capture.malformed(ours) == []
    assert set(capture.fields(ours, "ipv6.hlim", "ipv6.tclass.dscp")) == {("255", "48")}


def test_dual_stack_has_one_signed_ipv6_session_for_both_families(net):
    router = net.router
    start_frr(net, (4, 6), top=f" neighbor {router.loopback} password secret")
    router.gnmi.replace(LDP, ldp_config(router, families=(4, 6)) | {"peers": {"authentication": {"key": "secret"}}})
    wait_sessions(net, 6, (4, 6))
    assert {f"{router.loopback}/32", f"{router.loopback6}/128"} <= net.low.remote_labels(router.loopback).keys()


def test_mismatched_preference_is_explained_and_cisco_encoding_understood(net):
    router = net.router
    start_frr(net, (4, 6), top=" dual-stack transport-connection prefer ipv4\n dual-stack cisco-interop")
    router.enable_ldp(families=(4, 6))
    reasons = f"{LDP}/discovery/lsrd-ldp:discarded-hellos/source/reason"
    wait_until_equal(lambda: list(router.gnmi.get_all(reasons).values()), ["transport-preference-mismatch"] * 4)
    router.gnmi.update(PREFERENCE, {"prefer-ipv4": {}, "lsrd-ldp:encoding": "cisco"})
    wait_sessions(net, 4, (4, 6))
    wait_until_equal(lambda: router.gnmi.get_all(reasons), {})


def test_transport_addresses_that_labs_use(net):
    router, frr, link = net.router, net.high, net.links[1]
    for node, own, other, far in ((router, "1::1", "2::2", frr), (frr, "2::2", "1::1", router)):
        node.ip(f"address add {own}/128 dev lo")
        node.route(f"{other}/128", link[far].address6)
    start_frr(net, (6,))
    frr.configure("mpls ldp\n address-family ipv6\n  discovery transport-address 2::2")
    config = ldp_config(router, ["to-high"], families=(6,))
    config["global"]["address-families"][IPV6]["transport-address"] = "1::1"
    router.gnmi.replace(LDP, config)
    wait_until_equal(lambda: router.gnmi.get(f"{peer_path(frr)}/tcp-connection/remote-address"), "2::2")
    wait_until_equal(lambda: router.labels(frr.loopback, "received").get("2::2/128"), 3)
    wait_until_equal(lambda: frr.remote_labels(router.loopback).get("1::1/128"), 3)
