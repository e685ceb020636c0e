"""Downstream unsolicited, independent control, liberal retention."""

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from forwarding.api import Interface
from ipc import fec
from lab import peer as wire
from ldp.labels import learned
from ldp.labels_api import FamilyConfig
from tests.support.label_stories import ALL_IPV4, ALL_IPV6, LSR_ID, NO_LDP, Story, as_text, packed

A, B, V6 = "192.0.2.0/24", "198.51.100.1/32", "2001:db8:1::/48"


@pytest.fixture
def story():
    return Story()


def many(count):
    return [f"20.{n >> 16}.{n >> 8 & 255}.{n & 255}/32" for n in range(count)]


def test_a_new_session_gets_addresses_and_then_every_binding(story):
    story.address(1, "10.0.1.1")
    story.route(A, 2)
    story.route(B)
    assert story.connect(1).heard() == [("address", "10.0.1.1"), ("mapping", A, 100), ("mapping", B, 3)]


def test_routes_are_advertised_and_withdrawn_as_they_come_and_go(story):
    one, two = story.connect(1), story.connect(2)
    story.route(A, 2)
    story.route(A, 1, 2)  # A new next hop does not change the label.
    story.unroute(A)
    assert one.heard() == two.heard() == [("mapping", A, 100), ("withdraw", A, 100)]


def test_we_are_the_egress_where_no_next_hop_is_on_an_ldp_interface(story):
    assert story.route(A, NO_LDP) == 3
    assert story.route(B, NO_LDP, 1) == 100
    story.configure(mpls_interfaces=frozenset({f"eth{NO_LDP}"}))
    assert story.local[A] == 101


def test_ldp_disable_ends_the_lsps_of_one_family_here(story):
    story.route(A, 1), story.route(V6, 1)
    peer = story.connect(2)
    peer.heard()
    story.configure(disabled=frozenset({("eth1", 4)}))
    assert peer.heard() == [("withdraw", A, 100), ("mapping", A, 3)]
    assert story.lib.bindings.settings.value.disabled == {("eth1", 4)}


def test_explicit_null_replaces_implicit_null_live(story):
    story.route(A), story.route(V6), story.route(B, 1)
    peer = story.connect(1)
    story.family(explicit_null=True)
    assert peer.table == {A: 0, V6: 2, B: 100}


def test_bgp_routes_and_link_local_or_mapped_prefixes_get_no_label(story):
    story.route(A, 1, protocol=186), story.route("fe80::/64"), story.route("::ffff:10.0.0.0/104", 1)
    peer = story.connect(1)
    peer.map("fe80::/64", 50), peer.map("::ffff:10.0.0.0/104", 51), peer.map(V6, 52)
    peer.send(wire.address_message("::ffff:10.0.0.1"))
    assert (story.local, peer.accepted) == ({}, {V6: 52})
    assert peer.addresses == {packed("10.0.1.2"), packed("fe80::2")}


def test_a_route_keeps_its_label_while_its_group_is_being_replaced(story):
    label = story.route(A, 1)
    (group_id, group), *_ = story.lib.rib.groups.items()
    story.lib.rib.groups.delete(group_id)
    story.family(explicit_null=True)
    assert story.local == {A: label}
    story.configure(disabled=frozenset({("eth1", 4)}))
    story.lib.rib.groups.set(group_id, group)
    story.settle()
    assert story.local == {A: 0}


def test_addresses_follow_the_interfaces(story):
    peer = story.connect(1)
    story.address(2, "10.0.2.1"), story.address(1, "127.0.0.1"), story.address(1, "::1")
    story.address(1, "2001:db8::1", usable=False)
    story.lib.host.interfaces.set(2, Interface(name="eth2", up=False))
    story.address(1, "2001:db8::1")
    assert peer.heard() == [("address", "10.0.2.1"), ("address", "2001:db8::1"), ("address-withdraw", "10.0.2.1")]
    assert list(story.lib.agent.addresses) == [packed("2001:db8::1")]


def test_a_peers_addresses_are_learnt_withdrawn_and_limited(story, monkeypatch):
    monkeypatch.setattr(learned, "MAX_ADDRESSES", 3)
    peer = story.connect(1, addresses=False)
    peer.send(wire.address_message("1.0.0.1", "1.0.0.2", "1.0.0.3", "1.0.0.4"))
    peer.send(wire.address_message("1.0.0.2", "9.9.9.9", kind=wire.ADDRESS_WITHDRAW))
    assert peer.addresses == {packed("1.0.0.1"), packed("1.0.0.3")}


def test_a_family_is_exchanged_only_while_the_session_has_it(story):
    story.route(A), story.route(V6), story.address(1, "2001:db8::1")
    peer = story.connect(1, families=frozenset({4}))
    peer.map(V6, 50)
    assert (peer.heard(), peer.accepted) == ([("mapping", A, 3)], {})
    peer.change(families=frozenset({4, 6}))
    assert (peer.heard(), peer.accepted) == ([("address", "2001:db8::1"), ("mapping", V6, 3)], {V6: 50})
    story.configure(families={4: FamilyConfig()})
    assert (peer.heard(), peer.accepted) == ([("address-withdraw", "2001:db8::1"), ("withdraw", V6, 3)], {})


def test_mappings_are_kept_without_a_route_and_go_with_the_session(story):
    peer = story.connect(1)
    peer.map(A, 50)
    assert (peer.accepted, peer.totals.accepted) == ({A: 50}, 1)
    peer.drop()
    assert not (peer.accepted or story.lib.bindings.peers or story.lib.agent.totals)


def test_a_new_label_releases_the_old_one_even_within_one_read(story):
    peer = story.connect(1)
    peer.send(*(wire.label_message(wire.MAPPING, A, label) for label in (50, 50, 51, 52)))
    assert (peer.heard(), peer.accepted) == ([("release", A, 50), ("release", A, 51)], {A: 52})


def test_a_mapping_may_hold_several_prefixes(story):
    peer = story.connect(1)
    peer.map(wire.prefix_element(A) + wire.prefix_element(B), 50)
    assert peer.accepted == {A: 50, B: 50}


def test_every_withdraw_is_released_but_only_a_matching_one_removes(story):
    peer = story.connect(1)
    peer.map(A, 50), peer.map(B, 51)
    peer.withdraw(A, 99), peer.withdraw(V6, 60), peer.withdraw(B)
    assert peer.heard() == [("release", A, 99), ("release", V6, 60), ("release", B, None)]
    assert peer.accepted == {A: 50}


def test_messages_take_effect_in_their_order(story):
    peer, hops = story.connect(1), wire.tlv(0x0103, b"\1")
    mapping, withdraw = wire.label_message(wire.MAPPING, A, 50), wire.label_message(wire.WITHDRAW, A, 50)
    peer.send(mapping, withdraw, wire.label_message(wire.MAPPING, A, 51, hops), wire.label_message(wire.MAPPING, A, 52))
    assert (peer.heard(), peer.accepted) == ([("release", A, 50), ("release", A, 51)], {A: 52})


@pytest.mark.parametrize(
    ("element", "label", "left"),
    [(b"\1", None, set()), (b"\1", 50, {B}), (ALL_IPV4, None, {V6}), (ALL_IPV4, 50, {B, V6}), (ALL_IPV6, None, {A, B})],
)
def test_wildcard_withdraws(story, element, label, left):
    peer = story.connect(1, typed_wildcard=True)
    peer.map(A, 50), peer.map(B, 51), peer.map(V6, 50)
    peer.withdraw(element, label)
    assert (peer.heard(), set(peer.accepted)) == ([("release", element, label)], left)


def test_a_typed_wildcard_is_an_unknown_fec_unless_enabled(story):
    peer = story.connect(1)
    peer.map(A, 50), peer.withdraw(ALL_IPV4)
    assert (peer.heard(), peer.accepted) == ([("notification", 0x0C)], {A: 50})


def test_a_released_label_is_sent_again_only_on_request_or_when_it_changes(story):
    story.route(A, 2), story.route(B, 2)
    peer = story.connect(1)
    peer.heard(), peer.release(A, 100), peer.release(B), peer.change(families=frozenset({4}))
    assert (peer.heard(), peer.totals.advertised) == ([], 0)
    request_id = peer.request(A)
    (answer,) = peer.messages()
    assert (answer.label, answer.tlvs[0x0600]) == (100, request_id.to_bytes(4))
    story.route(B)
    assert peer.heard() == [("mapping", B, 3)]


def test_a_late_release_is_not_taken_for_one_of_the_renewed_mapping(story):
    peer = story.connect(1)
    story.route(A), story.unroute(A), story.route(A)
    peer.release(A, 3)
    assert (peer.totals.advertised, peer.totals.unreleased) == (1, 0)


def test_a_typed_wildcard_request_repeats_one_family_and_ends_with_end_of_lib(story):
    story.route(A), story.route(B, 2), story.route(V6)
    peer = story.connect(1, typed_wildcard=True, end_of_lib=True)
    peer.release(ALL_IPV4), peer.heard()
    assert peer.totals.advertised == 1
    request_id = peer.request(ALL_IPV4)
    *mappings, end = peer.messages()
    assert [(m.prefixes, m.tlvs[0x0600]) for m in mappings] == [([p], request_id.to_bytes(4)) for p in (A, B)]
    assert (end.status, end.tlvs[0x0100], peer.totals.advertised) == (0x2F, ALL_IPV4, 3)


def test_end_of_lib_follows_the_last_mapping_for_peers_that_can_take_it(story):
    story.set_routes(many(900), 2)
    story.settle()
    *mappings, ipv4, ipv6 = story.connect(1, end_of_lib=True).messages()
    assert (len(mappings), ipv4.tlvs[0x0100], ipv6.tlvs[0x0100]) == (900, ALL_IPV4, ALL_IPV6)
    assert {message.type for message in story.connect(2).messages()} == {wire.MAPPING}


def test_only_end_of_lib_for_every_prefix_family_synchronises(story):
    peer = story.connect(1, end_of_lib=True)
    peer.heard(), peer.end_of_lib(ALL_IPV4), peer.end_of_lib(bytes.fromhex("05 80 02 7fff"))
    assert (peer.synchronised, peer.heard()) == (False, [])
    peer.end_of_lib(ALL_IPV6)
    assert peer.synchronised and peer.totals.end_of_lib


def test_a_broken_pseudowire_among_prefixes_costs_only_a_notification(story):
    peer = story.connect(1)
    broken = bytes.fromhex("80 8005 08 00000000 0000000a 01ff05dc")
    pseudowire = wire.label_message(wire.MAPPING, broken, 60, wire.tlv(0x096A, bytes(4)))
    peer.send(wire.label_message(wire.MAPPING, A, 50), pseudowire, wire.label_message(wire.MAPPING, B, 51))
    (answer,) = peer.messages()
    assert answer.tlvs[0x0300] == bytes.fromhex("0000000c") + pseudowire[4:8] + b"\x04\x00"
    assert (peer.closed, peer.accepted) == (None, {A: 50, B: 51})


def test_an_unknown_tlv_is_handled_by_its_u_bit(story):
    peer = story.connect(1)
    peer.map(A, 50, wire.tlv(0xBF00, b"x")), peer.map(B, 51, wire.tlv(0x3F00, b"x"))
    assert (peer.heard(), peer.accepted) == ([("notification", 0x06)], {A: 50})


def test_a_malformed_message_ends_only_its_own_session(story):
    bad, good = story.connect(1), story.connect(2)
    bad.map(A, 50), good.map(A, 60), bad.map(B, 7)
    assert (bad.closed, bad.accepted, good.closed, good.accepted) == (0x08, {}, None, {A: 60})


@pytest.mark.parametrize("tlvs", [wire.tlv(0x0104, packed("9.9.9.9") + packed(LSR_ID)), wire.tlv(0x0103, b"\xff")])
def test_a_mapping_or_request_that_has_looped_is_turned_down(story, tlvs):
    story.route(B)
    peer = story.connect(1)
    peer.map(A, 50, wire.tlv(0x0103, b"\2") + wire.tlv(0x0104, packed("9.9.9.9")))
    assert peer.accepted == {A: 50}
    peer.heard(), peer.map(A, 50, tlvs), peer.request(B, tlvs)
    release, refusal = peer.messages()
    assert (release.type, release.label, release.status, refusal.status) == (wire.RELEASE, 50, 0x0B, 0x0B)
    assert peer.accepted == {}


def test_bindings_over_the_limit_are_released_and_fetched_again_when_it_rises(story):
    story.peer_defaults(max_bindings=2)
    peer = story.connect(1, typed_wildcard=True, families=frozenset({4}))
    first, second, third = many(3)
    peer.send(*(wire.label_message(wire.MAPPING, prefix, 50) for prefix in (first, second, third)))
    peer.map(first, 51)
    assert peer.heard() == [("release", third, 50), ("release", first, 50)]
    story.peer_defaults(max_bindings=1)
    assert (peer.heard(), peer.accepted, peer.totals.refused) == ([("release", second, 50)], {first: 51}, 2)
    story.peer_defaults(max_bindings=3)
    assert peer.heard() == [("request", ALL_IPV4, None)]


def test_a_peer_that_does_not_read_delays_no_other_and_gets_only_the_outcome(story):
    slow, quick = story.connect(1), story.connect(2)
    slow.congest(True)
    story.route(A, 1), story.route(B, 1), story.unroute(A)
    assert (slow.heard(), quick.table) == ([], {B: 101})
    slow.congest(False)
    assert slow.heard() == [("mapping", B, 101)]


def test_a_large_table_fits_small_pdus():
    story = Story(pool=(16, 50_000))
    story.set_routes(many(10_000) + [f"2001:db8:{n:x}::/{48 + n % 17}" for n in range(1, 200)], 2)
    for n in range(100):
        story.address(1, f"2001:db8::{n + 1:x}")
    peer = story.connect(1, max_pdu_length=256)
    assert peer.table == story.local and len(set(peer.table.values())) == 10_199


PREFIXES = [*many(6), V6]
STEPS = st.one_of(
    st.tuples(st.just("route"), st.sampled_from(PREFIXES), st.sampled_from([(), (1,), (2,), (1, 2), (NO_LDP,)])),
    st.tuples(st.just("unroute"), st.sampled_from(PREFIXES)),
    st.tuples(st.sampled_from(["congest", "answer", "reconnect"]), st.sampled_from([1, 2])),
    st.tuples(st.just("pool"), st.integers(100, 104)),
    st.tuples(st.sampled_from(["null", "filter"]), st.booleans()),
    st.tuples(st.just("wait")),
)


@settings(derandomize=True, max_examples=60, deadline=None)
@given(st.lists(STEPS, min_size=10, max_size=40))
def test_under_churn_no_peer_ever_holds_one_label_for_two_fecs_and_all_agree_in_the_end(steps):
    story = Story(pool=(100, 106))
    story.prefix_set("some", ("20.0.0.0/30", 32, 32))
    peers = {n: story.connect(n) for n in (1, 2)}

    def answer(peer):
        withdraws = [message for message in peer.messages() if message.type == wire.WITHDRAW]
        peer.send(*(wire.message(wire.RELEASE, message.body) for message in withdraws))

    for action, *arguments in steps:
        match action, *arguments:
            case "route", prefix, via:
                story.route(prefix, *via)
            case "unroute", prefix:
                story.unroute(prefix)
            case "congest", n:
                peers[n].congest(True)
            case "answer", n:
                answer(peers[n]), peers[n].congest(False)
            case "reconnect", n:
                peers[n].drop()
                peers[n] = story.connect(n)
            case "pool", first:
                story.pool((first, first + 6))
            case "null", enabled:
                story.family(explicit_null=enabled)
            case "filter", enabled:
                story.peer_defaults(advertise={4: "some"} if enabled else {})
            case _:
                story.wait(1)
        held = set(story.local.items())
        for peer in peers.values():
            held |= peer.table.items() | {(m.prefixes[0], m.label) for m in peer.inbox if m.type == wire.WITHDRAW}
        labels = [label for _, label in held if label >= 16]
        assert len(labels) == len(set(labels))
    story.peer_defaults()
    for peer in peers.values():
        peer.congest(False), answer(peer)
    story.wait(1)
    assert set(story.local) == set(map(fec.to_text, story.lib.rib.routes.fecs()))
    for peer in peers.values():
        assert peer.table == story.local == as_text(story.lib.agent.advertised[peer.name])


@pytest.mark.parametrize("address", ["1::1", "2::2", "::2", "fec0::1", "240.0.0.1", "169.254.0.1"])
def test_unusual_addresses_are_exchanged_and_bound(story, address):
    prefix, peer = f"{address}/{128 if ':' in address else 32}", story.connect(1, addresses=False)
    story.address(1, address)
    label = story.route(prefix, 1)
    assert peer.heard() == [("address", address), ("mapping", prefix, label)]
    peer.send(wire.address_message(address))
    peer.map(prefix, 50)
    assert (peer.addresses, peer.accepted) == ({packed(address)}, {prefix: 50})
