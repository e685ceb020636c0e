"""TCP-MD5 and GTSM against FRR. lsrd is active towards `low` and passive towards `high`."""

import pytest

from tests.support import LDP, ldp_config, wait_until_equal
from tests.support.ldp import EXT, between_frr, diagnosis, peer_path, wait_diagnosis

pytestmark = pytest.mark.needs("root", "frr", "tshark")

SECRET = "k" * 79  # The longest that FRR keeps whole.


@pytest.fixture(scope="module")
def net(module_lab):
    return between_frr(
        module_lab,
        lambda frr, router: f"{frr.ldp_config()}mpls ldp\n neighbor {router.loopback} password {SECRET}\nexit",
    )


def configure(router, key):
    router.gnmi.replace(
        LDP, ldp_config(router) | {"peers": {"authentication": {"key": key, "crypto-algorithm": "md5"}}}
    )


def test_wrong_key_is_suspected_and_the_right_one_signs_everything(net):
    router = net.router
    configure(router, "wrong-key")
    for frr in net.both:
        wait_diagnosis(router, frr, "down-reason", "key-mismatch-suspected")
        assert "OPERATIONAL" not in frr.neighbors().values()
    with router.capture("any", "tcp port 646") as capture:
        configure(router, SECRET)
        router.wait_sessions(*net.both)
    assert [diagnosis(router, frr, "signed") for frr in net.both] == [True, True]
    assert capture.decode("ldp && tcp.options.md5")
    assert not capture.decode("ldp && !tcp.options.md5")
    shown = str(router.gnmi.get("/")) + str(router.gnmi.once(f"{LDP}/peers")) + router.log()
    assert SECRET not in shown
    assert "wrong-key" not in shown


def test_key_chain_takes_over_from_a_password_without_a_reset(net):
    router = net.router
    configure(router, SECRET)
    router.wait_sessions(*net.both)
    flaps = diagnosis(router, net.high, "flaps")
    key = {"key-id": 7, "crypto-algorithm": "md5", "key-string": {"hexadecimal-string": SECRET.encode().hex(":")}}
    router.gnmi.set(
        update={
            "/ietf-key-chain:key-chains/key-chain[name=core]": {"key": [key]},
            f"{peer_path(net.high)}/authentication/{EXT}key-chain": "core",
        }
    )
    wait_diagnosis(router, net.high, "key-id", "7")
    router.ip("route add 192.0.2.0/24 via 10.0.1.1")
    wait_until_equal(lambda: "192.0.2.0/24" in net.high.remote_labels(router.loopback), True)
    assert diagnosis(router, net.high, "flaps") == flaps


def test_gtsm_allows_for_the_pop_of_explicit_null(net):
    router = net.router
    configure(router, SECRET)
    router.wait_sessions(*net.both)
    explicit_null = f"{LDP}/global/address-families/ipv4/{EXT}label-policy/advertise/egress-explicit-null/enabled"
    router.gnmi.update(explicit_null, True)
    for frr in net.both:
        frr.configure("mpls ldp\n address-family ipv4\n  label local advertise explicit-null")
        wait_diagnosis(router, frr, "minimum-ttl", 254)
        wait_until_equal(lambda frr=frr: frr.remote_labels(router.loopback).get(f"{router.loopback}/32"), 0)
    # FRR has no data plane here, so nftables takes off the one that a pop would.
    rule = "tcp dport 646 ip ttl set 254; tcp sport 646 ip ttl set 254;"
    for frr in net.both:
        frr.run(
            "nft", "-f", "-", input=f"table ip pop {{ chain out {{ type filter hook output priority 0; {rule} }}; }}"
        )
    router.gnmi.invoke("/ietf-mpls-ldp:mpls-ldp-clear-peer")
    router.wait_sessions(*net.both)

    router.gnmi.update(explicit_null, False)
    router.gnmi.invoke("/ietf-mpls-ldp:mpls-ldp-clear-peer")
    wait_diagnosis(router, net.high, "down-reason", "ttl-too-low")
    assert "operational" not in router.sessions().values()
    router.gnmi.set(
        update={f"{peer_path(net.high)}/lsrd-ldp:gtsm/hops": 2, f"{peer_path(net.low)}/lsrd-ldp:gtsm/mode": "disabled"}
    )
    router.wait_sessions(*net.both)
