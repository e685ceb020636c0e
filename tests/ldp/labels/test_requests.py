"""Downstream on demand, in both directions, and upstream-assigned labels."""

import pytest

from ipc import fec
from lab import peer as wire
from ldp.labels import upstream
from tests.support.label_stories import Story

A, B = "192.0.2.1/32", "192.0.2.2/32"
NO_ROUTE, NO_RESOURCES, RESOURCES, LOOP, ABORTED = 0x0D, 0x0E, 0x0F, 0x0B, 0x15
WANTS_UPSTREAM = bytes.fromhex("0205 0004 00000000")


@pytest.fixture
def story():
    return Story()


def abort(prefix, request_id):
    return wire.label_message(wire.ABORT, prefix, tlvs=wire.tlv(0x0600, request_id.to_bytes(4)))


def upstream_label(label):
    return bytes.fromhex("0204 0008 00000000") + label.to_bytes(4)


def test_nothing_is_sent_unasked(story):
    story.route(A, 2), story.route(B)
    peer = story.connect(1, on_demand=True, end_of_lib=True)
    assert peer.heard() == []
    request_id = peer.request(B, wire.tlv(0x0103, b"\1"))
    (mapping,) = peer.messages()
    assert (mapping.label, mapping.tlvs[0x0600], mapping.tlvs[0x0103]) == (3, request_id.to_bytes(4), b"\1")
    story.route(B, 2)
    assert peer.heard() == [("withdraw", B, 3)]


def test_a_request_without_a_route_or_from_the_next_hop_is_refused(story):
    story.route(B, 1)
    peer = story.connect(1, on_demand=True)
    peer.heard()
    request_id = peer.request(A)
    peer.request(B)
    no_route, loop = peer.messages()
    assert no_route.tlvs[0x0300] == NO_ROUTE.to_bytes(4) + request_id.to_bytes(4) + b"\x04\x01"
    assert loop.status == LOOP


def test_we_ask_each_next_hop_once_and_release_when_it_is_none_any_more(story):
    one, two, three = (story.connect(n, on_demand=True) for n in (1, 2, 3))
    story.route(A, 1), story.route(A, 1, 2)
    assert one.heard() == two.heard() == [("request", A, None)]
    assert (three.heard(), one.totals.requests_sent) == ([], 1)
    one.map(A, 50), two.map(A, 60), story.route(A, 2)
    assert (one.heard(), one.accepted, two.accepted) == ([("release", A, 50)], {}, {A: 60})


def test_a_request_waits_for_the_address_of_the_next_hop(story):
    story.route(A, 1)
    peer = story.connect(1, on_demand=True, addresses=False)
    assert peer.heard() == []
    peer.send(wire.address_message("10.0.1.2"))
    assert peer.heard() == [("request", A, None)]


def test_a_request_is_aborted_when_the_route_moves_and_a_crossing_mapping_is_released(story):
    peer = story.connect(1, on_demand=True)
    story.route(A, 1), story.route(A, 2)
    request, aborted = peer.messages()
    assert (aborted.type, aborted.prefixes, aborted.tlvs[0x0600]) == (wire.ABORT, [A], request.id.to_bytes(4))
    peer.map(A, 50)
    assert (peer.heard(), peer.accepted) == ([("release", A, 50)], {})


@pytest.mark.parametrize("status", [NO_ROUTE, LOOP])
def test_a_refused_request_is_repeated_with_back_off(story, status):
    peer = story.connect(1, on_demand=True)
    story.route(A, 1)
    for seconds in (2, 4, 8, 16, 32, 64, 64):
        (request,) = peer.messages()
        peer.refuse(request, status), story.wait(seconds - 0.5)
        assert peer.inbox == []
        story.wait(0.5)
    peer.refuse(peer.messages()[0], status), story.unroute(A), story.wait(600)
    assert (peer.heard(), peer.totals.requests_sent) == ([], 0)


def test_a_withdrawn_label_is_asked_for_again(story):
    peer = story.connect(1, on_demand=True)
    story.route(A, 1), peer.map(A, 50), peer.heard(), peer.withdraw(A, 50)
    assert peer.heard() == [("release", A, 50), ("request", A, None)]


def test_requests_pause_while_the_peer_has_no_labels(story):
    peer = story.connect(1, on_demand=True)
    story.route(A, 1), peer.refuse(peer.messages()[0], NO_RESOURCES), story.route(B, 1), story.wait(600)
    assert peer.heard() == []
    peer.send(wire.notification(RESOURCES))
    assert peer.heard() == [("request", A, None), ("request", B, None)]


def test_nothing_is_asked_for_that_policy_or_the_limit_would_refuse(story):
    story.prefix_set("none"), story.peer_defaults(accept={4: "none"})
    peer = story.connect(1, on_demand=True)
    story.route(A, 1), story.route(B, 1)
    assert peer.heard() == []
    story.peer_defaults(max_bindings=1), peer.map(A, 50), story.wait(600)
    assert peer.heard() == [("request", A, None)]


class TestOrderedControl:
    @pytest.fixture
    def waiting(self, story):
        story.prefix_set("none"), story.family(ordered_egress="none"), story.route(A, 2)
        upstream, downstream = story.connect(1, on_demand=True), story.connect(2, on_demand=True)
        request_id = upstream.request(A)
        assert (upstream.heard(), upstream.totals.requests_received) == ([], 1)
        assert downstream.heard() == [("request", A, None)]
        return upstream, downstream, request_id

    def test_the_answer_waits_for_the_next_hop(self, waiting):
        upstream, downstream, request_id = waiting
        downstream.map(A, 50), upstream.send(abort(A, request_id))  # Too late.
        (mapping,) = upstream.messages()
        assert (mapping.label, mapping.tlvs[0x0600]) == (100, request_id.to_bytes(4))

    def test_an_abort_is_acknowledged(self, waiting):
        upstream, downstream, request_id = waiting
        upstream.send(abort(A, request_id + 1000), abort(A, request_id)), downstream.map(A, 50)
        (answer,) = upstream.messages()
        assert (answer.status, answer.tlvs[0x0600]) == (ABORTED, request_id.to_bytes(4))

    def test_losing_the_route_is_an_answer(self, story, waiting):
        story.unroute(A)
        assert waiting[0].heard() == [("notification", NO_ROUTE)]


class TestUpstreamAssignment:
    def test_its_tlvs_are_unknown_without_the_capability(self, story):
        peer = story.connect(1)
        peer.map(A, None, upstream_label(50)), peer.request(A, WANTS_UPSTREAM)
        assert peer.heard() == [("notification", 0x06)] * 2

    def test_received_labels_have_a_space_of_their_own(self, story):
        peer = story.connect(1, upstream_labels=True)
        peer.map(A, 50), peer.map(A, None, upstream_label(70))
        assert (peer.accepted, story.lib.agent.upstream[peer.name].received) == ({A: 50}, ((fec.parse(A), 70),))
        peer.send(wire.label_message(wire.WITHDRAW, A, tlvs=upstream_label(70)))
        (release,) = peer.messages()
        assert (release.type, release.body[-12:]) == (wire.RELEASE, upstream_label(70))
        assert (peer.accepted, dict(story.lib.agent.upstream)) == ({A: 50}, {})

    def test_a_withdraw_without_a_label_removes_both_kinds(self, story):
        peer = story.connect(1, upstream_labels=True)
        peer.map(A, 50), peer.map(A, None, upstream_label(70)), peer.withdraw(A)
        assert (peer.heard(), peer.accepted, dict(story.lib.agent.upstream)) == ([("release", A, None)], {}, {})

    def test_each_peer_is_assigned_labels_from_its_own_space(self, story):
        story.route(A, 3), story.route(B, 3)
        one, two = (story.connect(n, upstream_labels=True, on_demand=True) for n in (1, 2))
        one.request(A, WANTS_UPSTREAM), two.request(B, WANTS_UPSTREAM), story.unroute(A)
        assert [(m.type, m.tlvs[0x0204]) for m in one.messages() + two.messages()] == [
            (kind, (16).to_bytes(8)) for kind in (wire.MAPPING, wire.WITHDRAW, wire.MAPPING)
        ]
        one.request(A, WANTS_UPSTREAM)
        assert one.heard() == [("notification", NO_ROUTE)]

    def test_the_spaces_are_limited(self, story, monkeypatch):
        monkeypatch.setattr(upstream, "MAX_UPSTREAM_LABELS", 1)
        story.route(A, 3), story.route(B, 3)
        peer = story.connect(1, upstream_labels=True, on_demand=True)
        peer.request(A, WANTS_UPSTREAM), peer.map(A, None, upstream_label(70)), peer.heard()
        peer.request(B, WANTS_UPSTREAM), peer.map(B, None, upstream_label(71))
        peer.send(wire.label_message(wire.RELEASE, A, tlvs=upstream_label(16)))
        assert peer.heard() == [("notification", status) for status in (NO_RESOURCES, NO_RESOURCES, RESOURCES)]


def test_no_upstream_label_is_assigned_while_our_own_request_is_open():
    story, prefix, upstream = Story(), "192.0.2.1/32", wire.tlv(0x0205, bytes(4))
    story.route(prefix, 1)
    peer = story.connect(1, on_demand=True, upstream_labels=True)
    peer.heard(), peer.request(prefix, upstream)
    assert peer.heard() == [("notification", 0x0D)]
    peer.map(prefix, 50), peer.request(prefix, upstream)
    assert [0x0204 in message.tlvs for message in peer.messages()] == [True]
