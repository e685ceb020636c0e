"""Advertise, accept and assign policies, and ordered control."""

import ipaddress

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from ipc import fec
from lab import peer as wire
from ldp.labels.policy import PrefixFilter
from ldp.labels_api import PeerConfig, PrefixRange, PrefixSet
from tests.support.label_stories import Story

HOST, NET, V6 = "192.0.2.1/32", "198.51.100.0/24", "2001:db8::1/128"


@pytest.fixture
def story():
    story = Story()
    story.prefix_set("hosts", ("0.0.0.0/0", 32, 32), ("::/0", 128, 128))
    story.prefix_set("nets", ("198.51.0.0/16", 16, 24))
    return story


def networks(kind, bits):
    addresses = st.integers(0, 15).map(lambda top: top << bits - 4) | st.integers(0, 3)
    lengths = st.integers(0, 5) | st.integers(bits - 2, bits)
    return st.builds(lambda address, length: kind((address, length), strict=False), addresses, lengths)


NETWORKS = networks(ipaddress.IPv4Network, 32) | networks(ipaddress.IPv6Network, 128)
LENGTHS = st.sampled_from([0, 1, 3, 4, 31, 32, 127, 128])


@settings(derandomize=True, max_examples=200, deadline=None)
@given(st.lists(st.tuples(NETWORKS, LENGTHS, LENGTHS), max_size=6), st.lists(NETWORKS, min_size=5, max_size=20))
def test_a_prefix_set_matches_as_ipaddress_would(ranges, candidates):
    prefixes = PrefixFilter(PrefixSet(frozenset(PrefixRange(fec.parse(str(net)), *rest) for net, *rest in ranges)))
    for candidate in candidates:
        assert (fec.parse(str(candidate)) in prefixes) == any(
            candidate.version == net.version and candidate.subnet_of(net) and lower <= candidate.prefixlen <= upper
            for net, lower, upper in ranges
        )


def test_advertise_policy_acts_live_and_a_peers_own_wins(story):
    story.route(HOST, 3), story.route(NET, 3), story.route(V6, 3)
    one, two = story.connect(1), story.connect(2)
    story.configure(
        peer_defaults=PeerConfig(advertise={4: "hosts"}), peers={two.name: PeerConfig(advertise={4: "nets"})}
    )
    assert (set(one.table), set(two.table)) == ({HOST, V6}, {NET, V6})
    one.heard(), two.heard(), one.request(NET)
    story.prefix_set("nets", ("192.0.2.0/24", 24, 32))
    assert one.heard() == [("notification", 0x0D)]
    assert two.heard() == [("withdraw", NET, 101), ("mapping", HOST, 100)]


def test_accept_policy_acts_live_without_a_word_to_the_peer(story):
    story.peer_defaults(accept={4: "hosts"})
    peer = story.connect(1)
    peer.map(HOST, 50), peer.map(NET, 51)
    assert (peer.accepted, peer.totals.filtered) == ({HOST: 50}, 1)
    story.peer_defaults(accept={4: "nets"})
    assert (peer.accepted, peer.heard()) == ({NET: 51}, [])
    peer.withdraw(HOST, 50), story.peer_defaults()
    assert (peer.accepted, peer.totals.filtered) == ({NET: 51}, 0)


def test_assign_policy_spends_no_label_on_the_rest(story):
    story.family(assign="hosts")
    peer = story.connect(1)
    story.route(NET, 2), story.route(HOST, 2)
    assert peer.heard() == [("mapping", HOST, 100)]
    story.family(assign="nets")
    assert peer.table == story.local == {NET: 101}


def test_ordered_control_originates_only_the_egress_list(story):
    story.route(HOST), story.route(NET)
    peer = story.connect(1)
    story.family(ordered_egress="hosts")
    assert peer.table == {HOST: 3}


@pytest.mark.parametrize("prefix", [HOST, V6])
def test_ordered_control_advertises_only_while_a_next_hop_has_a_label(story, prefix):
    story.family(ordered_egress="hosts")
    upstream, downstream, other = story.connect(1), story.connect(2), story.connect(3)
    story.route(prefix, 2), other.map(prefix, 60)
    assert upstream.heard() == []
    downstream.map(prefix, 50)
    assert upstream.heard() == [("mapping", prefix, 100)]
    story.route(prefix, 2, 3), downstream.withdraw(prefix, 50)
    assert upstream.heard() == []
    other.drop()
    assert upstream.heard() == [("withdraw", prefix, 100)]


def test_ordered_control_follows_addresses_that_come_after_the_mapping(story):
    story.family(ordered_egress="hosts")
    upstream, downstream = story.connect(1), story.connect(2, addresses=False)
    story.route(HOST, 2), downstream.map(HOST, 50)
    assert upstream.table == {}
    downstream.send(wire.address_message("10.0.2.2"))
    assert upstream.table == {HOST: 100}
    downstream.send(wire.address_message("10.0.2.2", kind=wire.ADDRESS_WITHDRAW))
    assert upstream.table == {}


def test_a_request_that_ends_in_a_loop_does_not_cost_the_unsolicited_mapping():
    story, prefix = Story(), "192.0.2.1/32"
    story.prefix_set("none"), story.family(ordered_egress="none"), story.route(prefix, 1)
    story.connect(1)
    asker = story.connect(2)
    asker.map(prefix, 50), asker.request(prefix), asker.heard()
    label = story.route(prefix, 2)
    assert asker.heard() == [("notification", 0x0B), ("mapping", prefix, label)]
