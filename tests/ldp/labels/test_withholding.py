"""A peer whose labelled packets we could not forward holds no label but implicit null."""

import pytest

from tests.support.label_stories import ALL_IPV4, Story

TRANSIT, EGRESS, EGRESS6 = "192.0.2.1/32", "192.0.2.2/32", "2001:db8::1/128"


@pytest.mark.parametrize("explicit_null", [False, True])
def test_labels_are_withdrawn_from_that_peer_alone_and_come_back_the_same(explicit_null):
    story = Story(routes=[(TRANSIT, 3)])
    story.family(explicit_null=explicit_null), story.route(EGRESS), story.route(EGRESS6)
    peer, other, labels = story.connect(1), story.connect(2), story.local
    peer.change(withhold_labels=True)
    assert (peer.table, other.table) == ({EGRESS: 3, EGRESS6: 3}, labels)
    peer.release(TRANSIT, labels[TRANSIT]), peer.change(withhold_labels=False)
    assert peer.table == labels


def test_neither_a_new_session_nor_a_new_route_nor_a_wildcard_request_brings_a_label():
    story = Story(routes=[(TRANSIT, 3)])
    peer = story.connect(1, withhold_labels=True, typed_wildcard=True)
    story.route(EGRESS), story.route("192.0.2.3/32", 2), peer.request(ALL_IPV4)
    assert {heard for heard in peer.heard() if heard[0] == "mapping"} == {("mapping", EGRESS, 3)}


def test_an_egress_that_becomes_transit_loses_its_implicit_null():
    story = Story()
    peer = story.connect(1, withhold_labels=True)
    story.route(EGRESS), story.route(EGRESS, 2)
    assert peer.table == {}


@pytest.mark.parametrize("on_demand", [False, True])
def test_a_request_waits_until_the_link_is_usable(on_demand):
    story = Story(routes=[(TRANSIT, 3)])
    story.family(explicit_null=True), story.route(EGRESS)
    peer = story.connect(1, on_demand=on_demand, withhold_labels=True)
    peer.request(EGRESS)
    request = peer.request(TRANSIT)
    assert (peer.table, peer.totals.requests_received) == ({EGRESS: 3}, 1)
    peer.change(withhold_labels=False)
    answers = [message for message in peer.messages() if message.prefixes == [TRANSIT]]
    assert [(answer.label, answer.tlvs[0x0600]) for answer in answers] == [(story.local[TRANSIT], request.to_bytes(4))]


def test_under_ordered_control_the_withheld_peers_own_labels_still_count():
    story = Story(routes=[(TRANSIT, 1)])
    story.prefix_set("none"), story.family(ordered_egress="none")
    downstream, upstream = story.connect(1, withhold_labels=True), story.connect(2)
    downstream.map(TRANSIT, 50)
    assert (downstream.table, list(upstream.table)) == ({}, [TRANSIT])
