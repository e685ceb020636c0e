"""RFC 7552."""

import errno

import pytest

from lab import peer as wire
from ldp import api
from tests.ldp.wire.harness import DUAL_STACK, FATAL, HIGH, HIGH6, LOW, LOW6, US, US6, Rig

CISCO_IPV6 = bytes.fromhex("8701 0004 00000006")


def both_hellos(rig, lsr_id, address6, tlvs=wire.PREFER_IPV6):
    rig.hello(lsr_id, tlvs=tlvs)
    rig.hello(lsr_id, transport=address6, tlvs=tlvs)


@pytest.mark.parametrize(
    ("config", "value"),
    [({}, "60000000"), ({"prefer_ipv4": api.PeerFilter(True)}, "40000000"), ({"cisco_dual_stack": True}, "00000006")],
)
def test_both_hellos_carry_the_preference_and_ipv6_goes_first(config, value):
    hellos = [
        (path.source, set(hello.tlvs), hello.tlvs[0x0701].hex())
        for _, path, hello in Rig(**DUAL_STACK, **config).network.hellos
    ]
    common = {0x0400, 0x0402, 0x0701}
    assert hellos == [("fe80::5", common | {0x0403}, value), ("10.0.1.5", common | {0x0401}, value)]


@pytest.mark.parametrize("tlvs", [wire.PREFER_IPV6, CISCO_IPV6])
def test_one_session_in_the_preferred_family_carries_both(tlvs):
    rig = Rig(**DUAL_STACK)
    both_hellos(rig, LOW, LOW6, tlvs)
    assert [(attempt.local, attempt.remote) for attempt in rig.network.attempts] == [(US6, LOW6)]
    connection = rig.handshake(rig.answer())
    assert (rig.session.families, rig.session.links) == ({4, 6}, {(1, 4), (1, 6)})
    rig.stop_hellos("10.0.1.1")
    rig.advance(15)
    assert not connection.closed
    rig.hello(LOW, tlvs=tlvs)
    rig.stop_hellos("fe80::1")
    rig.advance(15)
    assert connection.statuses() == [FATAL | 0x09]


@pytest.mark.parametrize(("transport", "family"), [(LOW, 4), (LOW6, 6)])
def test_single_stack_peer_gets_its_own_family_at_once(transport, family):
    rig = Rig(**DUAL_STACK)
    rig.hello(LOW, transport=transport)
    rig.handshake(rig.answer())
    assert rig.session.families == {family}


def test_single_stack_speaker_ignores_the_tlv():
    rig = Rig()
    rig.hello(LOW, tlvs=wire.PREFER_IPV6)
    rig.handshake(rig.answer())
    assert rig.session.families == {4}
    assert 0x0701 not in rig.network.hellos[0][2].tlvs


@pytest.mark.parametrize("max_wait", [0, 30])
def test_other_family_will_do_after_max_wait(max_wait):
    rig = Rig(**DUAL_STACK, max_wait=max_wait)
    rig.hello(LOW, tlvs=wire.PREFER_IPV6)
    assert rig.peer(LOW).reason == ("no-adjacency-in-preferred-family" if max_wait else "connecting")
    rig.advance(max_wait)
    assert [(attempt.time, attempt.remote) for attempt in rig.network.attempts] == [(max_wait, LOW)]


def test_no_ipv6_route_is_named_and_then_worked_around():
    rig = Rig(**DUAL_STACK)
    rig.network.errors[LOW6] = OSError(errno.ENETUNREACH, "")
    both_hellos(rig, LOW, LOW6)
    rig.advance(29)
    assert (rig.peer(LOW).detail, rig.network.attempts) == (f"there is no route to {LOW6}", [])
    rig.advance(1)
    assert rig.handshake(rig.answer()).endpoints.remote_address == LOW


def test_when_both_ends_connect_the_preferred_family_wins():
    rig = Rig(**DUAL_STACK, max_wait=0)
    both_hellos(rig, LOW, HIGH6)
    ours = rig.answer()
    rig.handshake(rig.incoming(LOW, remote=HIGH6))
    assert ours.closed


def test_preference_mismatch_ends_the_session_whichever_end_changes():
    rig = Rig(**DUAL_STACK)
    both_hellos(rig, HIGH, HIGH6)
    connection = rig.handshake(rig.incoming(remote=HIGH6))
    both_hellos(rig, HIGH, HIGH6, wire.PREFER_IPV4)
    assert (connection.statuses(), len(rig.tables.adjacencies)) == ([FATAL | 0x32], 0)
    rig.configure(prefer_ipv4=api.PeerFilter(True))
    rig.advance(1)
    connection = rig.handshake(rig.incoming())
    rig.configure(prefer_ipv4=api.PeerFilter())
    assert connection.statuses() == [FATAL | 0x32]


def test_both_families_without_the_tlv_are_noncompliant():
    rig = Rig(**DUAL_STACK)
    connection = rig.establish()
    rig.hello(HIGH, transport=HIGH6)
    assert (connection.statuses(), rig.peer().reason) == ([FATAL | 0x33], "dual-stack-noncompliance")
    assert rig.incoming().closed


def test_peer_that_turns_dual_stack_keeps_its_session():
    rig = Rig(**DUAL_STACK)
    connection = rig.establish()
    rig.hello(HIGH, transport=HIGH6, tlvs=wire.PREFER_IPV6)
    assert (connection.closed, rig.session.families) == (False, {4, 6})


@pytest.mark.parametrize(("listed", "tlvs"), [(HIGH, wire.PREFER_IPV4), (LOW, wire.PREFER_IPV6)])
def test_peer_list_decides_the_preference_before_the_first_hello(listed, tlvs):
    rig = Rig(**DUAL_STACK, prefer_ipv4=api.PeerFilter(True, frozenset({listed})))
    both_hellos(rig, HIGH, HIGH6, tlvs)
    rig.advance(10)
    assert {hello.tlvs[0x0701] for _, _, hello in rig.network.hellos} == {tlvs[4:]}
    assert rig.peer().transport_address == (HIGH if listed == HIGH else HIGH6)


def test_wait_for_the_preferred_family_starts_when_a_session_becomes_possible():
    rig = Rig(**DUAL_STACK, peer_defaults=api.PeerConfig(admin_down=True))
    both_hellos(rig, LOW, LOW6)
    rig.advance(100)
    rig.configure_peers()
    assert [attempt.remote for attempt in rig.network.attempts] == [LOW6]


def test_targeted_hellos_can_be_accepted_for_one_family_only():
    rig = Rig(**DUAL_STACK, accept_targeted=api.PeerFilter(True), accept_targeted_version=6)
    rig.hello(HIGH, to=US)
    assert (rig.discards, rig.story) == (["target-not-accepted"], [])
    rig.configure(accept_targeted_version=4)
    rig.hello(HIGH, to=US)
    assert rig.story


def test_targeted_hello_to_a_link_local_address_is_discarded():
    rig = Rig(**DUAL_STACK, accept_targeted=api.PeerFilter(True))
    rig.hello(HIGH, HIGH6, to="fe80::5")
    assert (rig.discards, rig.story) == (["wrong-destination"], [])
