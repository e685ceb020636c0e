"""Which labels we pick."""

from lab import peer as wire
from ldp.codec.initialization import FtSession
from tests.support.label_stories import Story

A, B, C = "192.0.2.1/32", "192.0.2.2/32", "192.0.2.3/32"


def starved(story):
    return story.lib.bindings.settings.value.starved_fecs


def test_the_label_that_has_rested_longest_is_used_first():
    story = Story(pool=(100, 102))
    labels = []
    for _ in range(5):
        labels.append(story.route(A, 1))
        story.unroute(A), story.wait(1)
    assert labels == [100, 101, 102, 100, 101]


def test_a_label_is_not_reused_before_every_peer_has_released_it(caplog):
    story = Story(pool=(100, 100))
    one, two, three = (story.connect(n) for n in (1, 2, 3))
    story.route(A, 1), story.unroute(A), story.route(B, 1)
    one.release(A, 100), two.release(A, 555), three.drop(), story.wait(299)
    assert (story.local, starved(story), two.totals.unreleased) == ({}, 1, 1)
    assert "exhausted" in caplog.text
    two.release(b"\1"), story.wait(1)
    assert one.table == {}  # Packets may be on their way.
    story.wait(2)
    assert (one.table, starved(story)) == ({B: 100}, 0)


def test_exhaustion_spares_the_egress_and_ends_when_the_pool_grows():
    story = Story(pool=(100, 100))
    story.route(A, 1), story.route(B, 1), story.route(C)
    peer = story.connect(2)
    peer.heard(), peer.request(B)
    assert peer.heard() == [("notification", 0x0E)]
    story.pool((100, 100), (200, 200))
    assert peer.heard() == [("notification", 0x0F), ("mapping", B, 200)]
    assert story.local == {A: 100, B: 200, C: 3}


def test_a_starved_router_is_idle():
    story = Story(pool=(100, 100))
    story.route(A, 1), story.route(B, 1), story.wait(5)
    assert story.distributor.deadline == float("inf")


def test_only_bindings_whose_label_leaves_the_pool_move():
    story = Story()
    story.route(A, 1), story.route(B, 1)
    peer = story.connect(1)
    peer.heard(), story.pool((100, 999), static=[100, 102])
    assert peer.heard() == [("withdraw", A, 100), ("mapping", A, 103)]
    story.pool((16, 17))
    assert sorted(peer.table.values()) == [16, 17]


def test_a_released_label_rests_for_the_restart_times_of_a_peer():
    story = Story(pool=(100, 100))
    peer = story.connect(1, peer_restart=FtSession(20_000, 30_000))
    story.route(A, 1), story.unroute(A), story.route(B, 1), story.wait(10)
    peer.send(wire.label_message(wire.RELEASE, A, 100)), story.wait(49)
    assert story.local == {}
    story.wait(2)
    assert story.local == {B: 100}


def test_it_rests_too_if_the_route_goes_while_that_peer_is_away():
    story = Story(pool=(100, 100))
    story.route(A, 1)
    story.connect(1, peer_restart=FtSession(20_000, 30_000), keeps_seconds=50).drop()
    story.unroute(A), story.route(B, 1), story.wait(49)
    assert story.local == {}
    story.wait(2)
    assert story.local == {B: 100}
