"""Pseudowire signalling, on a fake clock."""

import random

import pytest

from forwarding.api.pseudowires import LocalEnd, Reason
from lab import peer as wire
from ldp.codec.initialization import FtSession
from ldp.labels.checkpoint import Checkpoint
from ldp.labels.pseudowires import remote
from ldp.labels_api import PeerConfig
from ldp.session_api import Received, Send
from tests.support.label_stories import KINDS, Story

PEER = "2.2.2.1"
ALL_PSEUDOWIRES = bytes.fromhex("05 80 02 7fff")
WRONG_C_BIT, PW_STATUS, END_OF_LIB, NO_ROUTE = 0x25, 0x28, 0x2F, 0x0D
CIRCUIT_FAULT = 6
RESTARTS = PeerConfig(restart=True, helper=True)


def configure(story, pw_id=1, prefers=True, mtu=1500, status=0, address=PEER):
    story.lib.agent.pseudowires.set((address, pw_id), prefers)
    story.lib.pseudowires.local_ends.set((address, pw_id), LocalEnd(mtu, status))
    story.settle()


def binding(story, pw_id=1, address=PEER):
    return story.lib.pseudowires.bindings[address, pw_id]


def advertise(peer, pw_id=1, label=50, status=0, mtu=1500, **options):
    tlvs = b"" if status is None else wire.pw_status(status)
    peer.map(wire.pwid_element(pw_id, mtu=mtu, **options), label, tlvs)


def mapping(pw_id, label, **options):
    return wire.label_message(wire.MAPPING, wire.pwid_element(pw_id, mtu=1500, **options), label, wire.pw_status(0))


def notify(peer, element, status):
    peer.send(wire.notification(PW_STATUS, wire.pw_status(status) + wire.tlv(0x0100, element)))


def heard(peer):
    """The kind of each message about pseudowires, then whichever it has of PW ID, C bit, label and status."""
    found = []
    for message in peer.messages():
        fec, tlvs = message.tlvs.get(0x0100, b""), message.tlvs
        if b"\x80" in (fec[:1], fec[1:2]):
            subject = (int.from_bytes(fec[8:12]), f"C={fec[1] >> 7}") if len(fec) > 8 else ("wildcard",)
            extras = [message.label, message.status if 0x0300 in tlvs else None]
            extras.append(f"status {int.from_bytes(tlvs[0x096A])}" if 0x096A in tlvs else None)
            found.append((KINDS.get(message.type, "notification"), *subject, *filter(None, extras)))
    return found


@pytest.fixture
def story():
    story = Story(typed_wildcard=True)
    configure(story)
    return story


@pytest.fixture
def peer(story):
    peer = story.connect(1)
    assert heard(peer) == [("mapping", 1, "C=1", 100, "status 0")]
    return peer


def test_a_pseudowire_has_its_label_before_the_session_and_keeps_it(story):
    assert (binding(story).label, binding(story).reason) == (100, Reason.NO_SESSION)
    peer = story.connect(1, on_demand=True)
    (mapping,) = peer.messages()
    assert mapping.tlvs[0x0100] == bytes.fromhex("80 8005 0c 00000000 00000001 010405dc 0c040102")
    assert binding(story).reason == Reason.NO_REMOTE_LABEL
    advertise(peer, mtu=1400)
    assert (binding(story).reason, binding(story).remote.label, binding(story).remote.mtu) == (None, 50, 1400)
    peer.drop(graceful=False)
    assert (binding(story).label, binding(story).remote, binding(story).reason) == (100, None, Reason.NO_SESSION)
    assert story.route("192.0.2.0/24", 2) == 101


def test_only_the_named_peer_hears_of_it_by_any_of_its_addresses(story):
    configure(story, 2, address="2001:db8::2")
    other = story.connect(2)
    advertise(other)
    assert (heard(other), binding(story).remote) == ([], None)
    other.change(targets=frozenset({"2001:db8::2"}))
    assert heard(other) == [("mapping", 2, "C=1", 101, "status 0")]


def test_two_addresses_of_one_peer_cannot_share_an_id(story, peer):
    peer.change(targets=frozenset({"2001:db8::2"}))
    configure(story, address="2001:db8::2")
    assert (heard(peer), "same LDP peer" in binding(story, address="2001:db8::2").detail) == ([], True)
    story.lib.agent.pseudowires.delete((PEER, 1)), story.settle()
    assert heard(peer) == [("withdraw", 1, "C=1", 100), ("mapping", 1, "C=1", 101, "status 0")]


def test_pseudowires_that_we_lack_are_kept_in_silence_up_to_a_limit(story, peer, monkeypatch):
    monkeypatch.setattr(remote, "MAX_MAPPINGS", 2)
    advertise(peer, 7, 70), advertise(peer, 8, 80), advertise(peer, 9, 90), advertise(peer, 8, 3)
    assert heard(peer) == [("release", 9, "C=1", 90), ("release", 8, "C=1", 3)]
    configure(story, 7)
    assert (binding(story, 7).remote.label, peer.closed) == (70, None)


def test_a_run_of_mappings_that_repeats_an_id_releases_the_earlier_label(story, peer):
    labels = {50: 1, 51: 2, 52: 1, 3: 4}
    peer.send(*(mapping(pw_id, label) for label, pw_id in labels.items()))
    assert heard(peer) == [("release", 1, "C=1", 50), ("release", 4, "C=1", 3)]
    assert binding(story).remote.label == 52


def test_the_start_of_a_session_and_the_peers_mappings_take_one_pass_over_many_pseudowires():
    story, ids, published = Story(pool=(100, 1999)), range(1, 601), []
    story.lib.agent.pseudowires.update({(PEER, pw_id): pw_id % 3 > 0 for pw_id in ids})
    story.lib.pseudowires.local_ends.update({(PEER, pw_id): LocalEnd(1500, pw_id % 2) for pw_id in ids})
    story.settle()
    story.lib.pseudowires.bindings.watch(published.extend)
    peer = story.connect(1)
    assert sorted(heard(peer)) == [
        ("mapping", n, f"C={int(n % 3 > 0)}", binding(story, n).label, f"status {n % 2}") for n in ids
    ]
    peer.send(*(mapping(pw_id, 5000 + pw_id, control_word=pw_id % 3 > 0) for pw_id in ids))
    story.wait(0.1)
    assert [binding(story, pw_id).remote.label for pw_id in ids] == [5000 + pw_id for pw_id in ids]
    assert (len(published), heard(peer)) == (len(ids), [])


def test_a_new_label_releases_the_old(story, peer):
    advertise(peer, label=50), advertise(peer, label=51)
    assert (heard(peer), binding(story).remote.label) == ([("release", 1, "C=1", 50)], 51)


def test_another_pw_type_is_named(story, peer):
    advertise(peer, pw_type=4)
    assert (binding(story).reason, "type 4" in binding(story).detail) == (Reason.TYPE_MISMATCH, True)


def test_a_peer_without_a_control_word_gets_wrong_c_bit_and_a_new_mapping(story, peer):
    advertise(peer, control_word=False)
    assert heard(peer) == [("withdraw", 1, "C=1", 100, WRONG_C_BIT), ("mapping", 1, "C=0", 101, "status 0")]
    peer.release(wire.pwid_element(1), 100)
    assert (binding(story).control_word, binding(story).reason, heard(peer)) == (False, None, [])


def test_a_mapping_that_came_first_decides_the_c_bit(story, peer):
    advertise(peer, 2, control_word=False)
    configure(story, 2)
    assert heard(peer) == [("mapping", 2, "C=0", 101, "status 0")]


def test_without_our_preference_we_wait_for_the_peer_to_give_way(story, peer):
    configure(story, 2, prefers=False), advertise(peer, 2)
    assert heard(peer) == [("mapping", 2, "C=0", 101, "status 0")]
    peer.send(wire.label_message(wire.WITHDRAW, wire.pwid_element(2), 50, wire.tlv(0x0300, b"\0\0\0\x25" + bytes(6))))
    advertise(peer, 2, control_word=False)
    assert (heard(peer), binding(story, 2).remote.control_word) == ([("release", 2, "C=1", 50)], False)


def test_a_new_preference_renegotiates_by_a_request(story, peer):
    configure(story, 2, prefers=False), advertise(peer, 2, control_word=False), heard(peer)
    configure(story, 2)
    assert heard(peer) == [("release", 2, "C=0", 50), ("withdraw", 2, "C=0", 101)]
    peer.release(wire.pwid_element(2, False), 101)
    assert heard(peer) == [("request", 2, "C=1")]
    advertise(peer, 2)
    assert heard(peer) == [("mapping", 2, "C=1", 102, "status 0")]


def test_the_peers_renegotiation_brings_our_preference_back(story, peer):
    advertise(peer, control_word=False), heard(peer)
    peer.withdraw(wire.pwid_element(1, False), 50), peer.release(wire.pwid_element(1, False), 101), heard(peer)
    request = peer.request(wire.pwid_element(1))
    (mapping,) = peer.messages()
    assert (mapping.tlvs[0x0100][1] >> 7, mapping.tlvs[0x0600]) == (1, request.to_bytes(4))


def test_a_released_label_comes_again_with_the_peers_mapping(story, peer):
    advertise(peer), peer.release(wire.pwid_element(1), 100)
    assert (binding(story).reason, heard(peer)) == (Reason.LABEL_RELEASED, [])
    advertise(peer)
    assert (binding(story).reason, heard(peer)) == (None, [("mapping", 1, "C=1", 100, "status 0")])


def test_a_request_for_a_pseudowire_that_we_lack_gets_no_route(peer):
    peer.request(wire.pwid_element(9))
    assert peer.heard() == [("notification", NO_ROUTE)]


def test_status_goes_both_ways_by_notification(story, peer):
    advertise(peer, status=1), configure(story, status=CIRCUIT_FAULT)
    assert (heard(peer), binding(story).remote.status) == ([("notification", 1, "C=1", PW_STATUS, "status 6")], 1)
    notify(peer, wire.pwid_element(1), 0)
    assert binding(story).remote.status == 0


def test_without_the_status_tlv_a_fault_withdraws_the_label(story, peer):
    configure(story, status=CIRCUIT_FAULT), heard(peer)
    advertise(peer, status=None)
    assert heard(peer) == [("withdraw", 1, "C=1", 100)]
    peer.withdraw(wire.pwid_element(1), 50), heard(peer)
    assert "withdrawn" in binding(story).detail
    configure(story)
    assert heard(peer) == [("mapping", 1, "C=1", 101, "status 0")]


def test_a_new_mtu_needs_a_new_mapping(story, peer):
    configure(story, mtu=9000)
    withdraw, mapping = peer.messages()
    assert (withdraw.tlvs[0x0100], mapping.tlvs[0x0100][12:16]) == (wire.pwid_element(1), b"\1\4\x23\x28")


def test_nothing_changes_while_forwarding_restarts(story, peer):
    story.lib.pseudowires.local_ends.replace({}), story.settle()
    configure(story)
    assert (heard(peer), binding(story).label) == ([], 100)


@pytest.mark.parametrize(
    ("element", "left"),
    [
        (wire.pwid_element(None, group=7), [2]),
        (wire.pwid_element(None, group=7, pw_type=4), [1, 2]),
        (ALL_PSEUDOWIRES, []),
        (bytes.fromhex("05 80 02 0004"), [1, 2]),
    ],
)
def test_wildcards_withdraw_and_report_status(story, peer, element, left):
    configure(story, 2), advertise(peer, 1, group=7), advertise(peer, 2, group=8), heard(peer)
    notify(peer, element, 1)
    assert [pw_id for pw_id in (1, 2) if not binding(story, pw_id).remote.status] == left
    peer.withdraw(element)
    assert [pw_id for pw_id in (1, 2) if binding(story, pw_id).remote] == left
    assert heard(peer) == [("release", "wildcard")]


def test_a_wildcard_for_all_fecs_covers_pseudowires_and_heeds_its_label(story, peer):
    configure(story, 2), advertise(peer, 1, 50), advertise(peer, 2, 51)
    peer.withdraw(b"\1", 50), peer.release(b"\1")
    assert (binding(story, 1).remote, binding(story, 2).reason) == (None, Reason.LABEL_RELEASED)


def test_end_of_lib_follows_the_mappings_and_each_replay(story):
    story.lib.agent.pseudowires.set((PEER, 2), True)
    peer = story.connect(1, end_of_lib=True)
    first, end = ("mapping", 1, "C=1", 100, "status 0"), ("notification", "wildcard", END_OF_LIB)
    assert heard(peer) == [first]
    configure(story, 2)
    second = ("mapping", 2, "C=1", 101, "status 0")
    assert heard(peer) == [second, end]
    peer.request(ALL_PSEUDOWIRES)
    assert heard(peer) in ([first, second, end], [second, first, end])
    other = story.connect(2, end_of_lib=True)
    assert heard(other) == []
    other.request(ALL_PSEUDOWIRES)
    assert heard(other) == [end]


def test_a_withdrawn_label_is_reused_only_after_its_release():
    story = Story(pool=(100, 100))
    configure(story)
    peer = story.connect(1)
    story.lib.agent.pseudowires.delete((PEER, 1)), configure(story, 2), story.wait(5)
    assert binding(story, 2).reason == Reason.NO_LOCAL_LABEL
    peer.release(wire.pwid_element(1), 100), story.wait(3)
    assert heard(peer)[-1] == ("mapping", 2, "C=1", 100, "status 0")


def test_a_label_that_leaves_the_pool_is_replaced(story, peer):
    story.pool((100, 999), static=[100])
    assert heard(peer) == [("withdraw", 1, "C=1", 100), ("mapping", 1, "C=1", 101, "status 0")]


def restarting_peer():
    story = Story(peer_defaults=RESTARTS)
    configure(story, 1), configure(story, 2)
    peer = story.connect(1, peer_restart=FtSession(20_000, 0))
    advertise(peer, 1), advertise(peer, 2, 51), peer.drop()
    return story


def test_a_restarting_peers_labels_stay_for_its_reconnect_time():
    story = restarting_peer()
    story.wait(19)
    assert (binding(story).reason, binding(story).remote.stale) == (None, True)
    story.wait(1)
    assert binding(story).reason == Reason.NO_SESSION


@pytest.mark.parametrize("by_end_of_lib", [False, True])
def test_what_the_peer_does_not_repeat_goes_with_its_recovery(by_end_of_lib):
    story = restarting_peer()
    peer = story.connect(1, peer_restart=FtSession(20_000, 40_000))
    advertise(peer, 1, 60), story.wait(39)
    assert ([message[3] for message in heard(peer)], binding(story, 2).remote.stale) == ([100, 101], True)
    peer.end_of_lib(ALL_PSEUDOWIRES) if by_end_of_lib else story.wait(1)
    assert (binding(story, 1).remote.label, binding(story, 1).remote.stale, binding(story, 2).remote) == (
        60,
        False,
        None,
    )


@pytest.mark.parametrize("we_restart", [False, True])
def test_a_mapping_outlives_only_one_session(we_restart, tmp_path):
    story = restarting_peer()
    peer = story.connect(1, peer_restart=FtSession(20_000, 40_000), local_address="192.0.2.9")
    advertise(peer, 1, 60)
    if we_restart:
        journal = Checkpoint(tmp_path, story.lib.bindings, story.lib.pseudowires.bindings)
        journal.maintain(True)
        story = Story(journal.load(180), pseudowires={(PEER, 1): True, (PEER, 2): True}, peer_defaults=RESTARTS)
        journal.close()
    else:
        peer.drop()
    assert (binding(story, 1).remote.label, binding(story, 2).remote) == (60, None)


def test_nothing_is_kept_of_a_peer_that_kept_nothing():
    story = restarting_peer()
    story.connect(1, peer_restart=FtSession(20_000, 0))
    assert binding(story).remote is None


def test_a_new_process_resumes_with_both_labels(tmp_path):
    story = Story(peer_defaults=RESTARTS)
    journal = Checkpoint(tmp_path, story.lib.bindings, story.lib.pseudowires.bindings)
    configure(story, 3), journal.maintain(True), configure(story, 1), configure(story, 2)
    advertise(story.connect(1), 2, 51, control_word=False)
    story.lib.agent.pseudowires.delete((PEER, 3)), story.settle()
    wanted = {(PEER, 1): True, (PEER, 2): True}
    again = Story(journal.load(180), [("192.0.2.0/24", 1)], pseudowires=wanted, peer_defaults=RESTARTS)
    journal.close()
    resumed = binding(again, 2)
    assert (resumed.label, resumed.control_word, resumed.remote.label, resumed.reason) == (103, False, 51, None)
    assert (set(again.lib.pseudowires.bindings), binding(again, 1).label) == (set(wanted), 101)
    assert again.local == {"192.0.2.0/24": 104}
    configure(again, 2)
    assert heard(again.connect(1)) == [("mapping", 2, "C=0", 103, "status 0")]
    again.wait(180)
    assert binding(again, 2).remote is None


@pytest.mark.parametrize("seed", range(30))
def test_two_routers_agree_however_their_changes_and_messages_cross(seed):
    chance, stories = random.Random(seed), [Story(), Story()]
    peers = [story.connect(1, addresses=False) for story in stories]
    queues, ends = [[], []], [None, None]
    for peer, queue in zip(peers, queues, strict=True):
        peer.take = lambda message, queue=queue: queue.extend(message.bodies if isinstance(message, Send) else ())

    def deliver(to):
        stories[to].distributor.receive(Received(peers[to].session.id, queues[1 - to].pop(0)))
        stories[to].settle()

    for side in [*(chance.randrange(2) for _ in range(40)), 0, 1]:
        if ends[side] and queues[1 - side] and chance.random() < 0.6:
            deliver(side)
        else:
            ends[side] = chance.random() < 0.7, chance.choice([1500, 1500, 9000]), chance.choice([0, CIRCUIT_FAULT])
            configure(stories[side], 1, *ends[side])
    for _ in range(500):
        if any(queues):
            deliver(int(bool(queues[0])))
    assert not any(queues)
    for ours, theirs, (prefers, mtu, status) in zip(
        map(binding, stories), map(binding, stories[::-1]), ends, strict=True
    ):
        assert (ours.reason, theirs.remote.label, theirs.remote.mtu, theirs.remote.status) == (
            None,
            ours.label,
            mtu,
            status,
        )
        assert theirs.remote.control_word == ours.control_word == theirs.control_word <= prefers
