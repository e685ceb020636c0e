"""Pseudowire signalling against FRR's ldpd, towards which lsrd is active on one side and passive on the other.

FRR forwards no pseudowires on Linux. It says so in its status, or by withdrawing its label, once zebra has refused one.
"""

import itertools
from types import SimpleNamespace

import pytest

from tests.support import LDP, ldp_config, wait_for, wait_until_equal
from tests.support.pseudowires import PSEUDOWIRES, pseudowire, pseudowire_path, state, wait_state

pytestmark = pytest.mark.needs("frr", "tshark", "tcpdump")

# By PW ID: whether we prefer the control word, whether FRR does, and whether FRR uses the status TLV.
COMBINATIONS = dict(enumerate(itertools.product((True, False), repeat=3), 1))
OTHER_MTU, ONLY_FRR = 20, 21


def l2vpn(router, pw_id, control_word=True, status=True, mtu=1500):
    lines = [f"l2vpn v{pw_id} type vpls", f" mtu {mtu}", f" member pseudowire mpw{pw_id}"]
    lines += ["  control-word exclude"] * (not control_word) + ["  pw-status disable"] * (not status)
    return "\n".join([*lines, f"  neighbor lsr-id {router.loopback}", f"  pw-id {pw_id}", " exit", "exit", ""])


def at_frr(frr, router, pw_id):
    return frr.json("show l2vpn atom binding").get(f"{router.loopback}: {pw_id}", {})


@pytest.fixture(scope="module")
def net(module_lab):
    lab = module_lab
    low, router, high = lab.frr("low"), lab.router("r", dataplane="bpf"), lab.frr("high")
    lab.chain(low, router, high)
    lab.add_routes([4])
    entries = []
    for frr in (low, high):
        frr.config = frr.ldp_config() + l2vpn(router, OTHER_MTU, mtu=9000) + l2vpn(router, ONLY_FRR)
        frr.config += "".join(l2vpn(router, pw_id, *theirs) for pw_id, (_, *theirs) in COMBINATIONS.items())
        for pw_id, (ours, *_) in {**COMBINATIONS, OTHER_MTU: (True,)}.items():
            name, preference = f"{frr.name}{pw_id}", "preferred" if ours else "non-preferred"
            router.ip_batch([f"link add {name} up type veth peer name {name}-far", f"link set {name}-far up"])
            entries.append(pseudowire(name, frr.loopback, pw_id, name, cw_negotiation=preference))
    lab.start()
    capture = router.capture("any", "tcp port 646")
    router.gnmi.set(replace={LDP: ldp_config(router), PSEUDOWIRES: {"pseudowire": entries}})
    router.wait_sessions(low, high)
    return SimpleNamespace(router=router, low=low, high=high, capture=capture)


@pytest.fixture(params=["low", "high"])
def frr(request, net):
    return getattr(net, request.param)


@pytest.mark.parametrize("pw_id", COMBINATIONS)
def test_each_combination_of_control_word_and_status(net, frr, pw_id):
    (ours, theirs, status), router, name = COMBINATIONS[pw_id], net.router, f"{frr.name}{pw_id}"
    used = ours and theirs
    wait_state(router, name, control_word=used, local_status=["forwarding"])

    def seen_by_frr():
        found = at_frr(frr, router, pw_id)
        return [found.get(leaf) for leaf in ("remoteLabel", "remoteControlWord", "remoteIfMtu")]

    wait_until_equal(seen_by_frr, lambda: [state(router, name)["local-label"], int(used), 1500])
    label = at_frr(frr, router, pw_id)["localLabel"]
    if status:
        wait_state(router, name, remote_label=label, remote_mtu=1500, vccv=False)
        assert state(router, name)["remote-status"] in (["forwarding"], ["not-forwarding"])
    else:
        found = wait_for(lambda: (each := state(router, name)).get("reason") != "control-word-mismatch" and each)
        assert found.get("remote-label") == label or "withdrawn" in found["detail"]
        assert "remote-status" not in found


def test_an_mtu_mismatch_keeps_it_down_at_both_ends(net, frr):
    wait_state(net.router, f"{frr.name}{OTHER_MTU}", reason="mtu-mismatch", remote_mtu=9000)
    wait_until_equal(lambda: at_frr(frr, net.router, OTHER_MTU).get("lastFailureReason"), "mtu mismatch between peers")
    net.router.gnmi.update(f"{pseudowire_path(f'{frr.name}{OTHER_MTU}')}/mtu", 9000)
    wait_until_equal(lambda: at_frr(frr, net.router, OTHER_MTU).get("remoteIfMtu"), 9000)


def test_a_lost_carrier_reaches_frr_as_a_status_or_a_withdrawal(net, frr):
    router, with_tlv, without = net.router, 1, 2
    router.ip_batch(f"link set {frr.name}{pw_id}-far down" for pw_id in (with_tlv, without))
    wait_until_equal(lambda: at_frr(frr, router, with_tlv).get("lastFailureReason"), "remote not forwarding")
    wait_until_equal(lambda: at_frr(frr, router, without).get("remoteLabel"), "unassigned")
    router.ip_batch(f"link set {frr.name}{pw_id}-far up" for pw_id in (with_tlv, without))
    wait_until_equal(
        lambda: at_frr(frr, router, without).get("remoteLabel"), lambda: state(router, f"{frr.name}2")["local-label"]
    )


def test_its_other_pseudowire_is_no_error_and_tshark_finds_no_fault(net, frr):
    router, ours = net.router, f"ip.src == {net.router.loopback} && ip.dst == {frr.loopback}"
    peer = router.gnmi.get(f"{LDP}/peers/peer[lsr-id={frr.loopback}][label-space-id=0]")
    assert not {"last-error-sent", "last-error-received"} & peer["lsrd-ldp:diagnostics"].keys()
    assert net.capture.malformed(ours) == []
    assert set(net.capture.values("ldp.msg.tlv.fec.pw.pwid", ours)) == {*map(str, COMBINATIONS), str(OTHER_MTU)}
    router.ip(f"link add {frr.name}-late up type veth")
    router.gnmi.replace(pseudowire_path("late"), pseudowire(f"{frr.name}-late", frr.loopback, ONLY_FRR, "late"))
    wait_state(router, "late", remote_label=at_frr(frr, router, ONLY_FRR)["localLabel"])
