"""Graceful restart on a fake clock, and its checkpoint."""

import os
import time
from pathlib import Path

import pytest
from msgspec.structs import replace

from forwarding.api import CHECKPOINT_FILE, LdpPeer
from ipc import fec
from ldp.codec.initialization import FtSession
from ldp.labels import checkpoint
from ldp.labels.checkpoint import Checkpoint
from ldp.labels_api import PeerConfig
from tests.support.label_stories import ALL_IPV4, ALL_IPV6, Story, as_text, packed

A, B, V6 = "192.0.2.1/32", "192.0.2.2/32", "2001:db8::1/128"
RESTARTS = PeerConfig(restart=True, helper=True)
HELPER = FtSession(0, 0)


@pytest.fixture
def story():
    return Story(peer_defaults=RESTARTS)


def lose(story, reconnect_ms=20_000, graceful=True, **options):
    peer = story.connect(1, peer_restart=FtSession(reconnect_ms, 0), **options)
    peer.map(A, 50), peer.map(B, 51), peer.map(V6, 52), peer.drop(graceful)
    return peer


@pytest.mark.parametrize(("theirs", "ours", "seconds"), [(20_000, 120, 20), (200_000, 30, 30)])
def test_stale_bindings_wait_for_the_lesser_reconnect_time(story, theirs, ours, seconds):
    peer = lose(story, theirs, reconnect_seconds=ours)
    story.wait(seconds - 1)
    assert (len(peer.accepted), peer.totals.stale, len(peer.addresses)) == (3, 3, 2)
    story.wait(1)
    assert not (peer.accepted or story.lib.bindings.peers or story.lib.agent.totals)


@pytest.mark.parametrize("options", [{"reconnect_ms": 0}, {"graceful": False}])
def test_nothing_is_kept_of_a_mere_helper_or_after_a_shutdown(story, options):
    assert lose(story, **options).accepted == {}


def test_turning_the_helper_off_drops_what_is_stale(story):
    peer = lose(story)
    story.peer_defaults()
    assert peer.accepted == {}


@pytest.mark.parametrize(("theirs", "ours", "seconds"), [(40_000, 120, 40), (200_000, 30, 30)])
def test_what_is_not_repeated_goes_after_the_lesser_recovery_time(story, theirs, ours, seconds):
    lose(story), story.wait(15)
    peer = story.connect(1, addresses=False, peer_restart=FtSession(20_000, theirs), recovery_seconds=ours)
    peer.map(A, 50), peer.map(B, 61), story.wait(seconds - 1)
    assert (peer.accepted, peer.totals.stale, peer.heard()) == ({A: 50, B: 61, V6: 52}, 1, [])
    story.wait(1)
    assert (peer.accepted, peer.addresses) == ({A: 50, B: 61}, frozenset())


@pytest.mark.parametrize("tlv", [FtSession(20_000, 0), None])
def test_a_peer_that_kept_no_state_loses_its_bindings_at_once(story, tlv):
    lose(story)
    assert story.connect(1, peer_restart=tlv).accepted == {}


def test_a_binding_outlives_only_one_session(story):
    lose(story)
    peer = story.connect(1, peer_restart=FtSession(20_000, 90_000))
    peer.map(A, 50), peer.drop()
    assert (peer.accepted, len(peer.addresses)) == ({A: 50}, 2)


def test_end_of_lib_ends_the_recovery_of_its_family(story):
    lose(story)
    peer = story.connect(1, peer_restart=FtSession(20_000, 90_000))
    peer.map(A, 50), peer.end_of_lib(ALL_IPV4)
    assert peer.accepted == {A: 50, V6: 52}
    peer.end_of_lib(ALL_IPV6)
    assert (peer.accepted, len(peer.addresses)) == ({A: 50}, 2)


def test_losing_the_wire_process_is_a_restart_of_ours(story):
    story.route(A, 1)
    peer = story.connect(1, peer_restart=HELPER, restart=True)
    peer.map(A, 50), peer.map(B, 51), story.distributor.wire_lost(), story.settle(), story.wait(10)
    assert story.distributor.restart.seconds_left == 170
    peer = story.connect(1, peer_restart=HELPER, restart=True)
    peer.map(A, 50), story.wait(169)
    assert (peer.table, peer.accepted) == ({A: 100}, {A: 50, B: 51})
    story.wait(1)
    assert (peer.accepted, story.distributor.restart.seconds_left) == ({A: 50}, 0)


def test_without_graceful_restart_nothing_outlives_the_wire_process():
    story = Story()
    peer = story.connect(1)
    peer.map(A, 50), story.distributor.wire_lost()
    assert (peer.accepted, story.distributor.restart.seconds_left) == ({}, 0)
    assert not story.lib.bindings.settings.value.keep_at_stop


@pytest.fixture
def journal(story, tmp_path):
    journal = Checkpoint(tmp_path, story.lib.bindings, story.lib.pseudowires.bindings)
    story.route("203.0.113.0/24", 1), journal.maintain(True), story.unroute("203.0.113.0/24")
    story.route(A, 1), story.route(B, 1), story.route(V6, 1)
    story.connect(2).drop(graceful=False)
    story.peer = story.connect(1)
    story.peer.map(A, 50), story.peer.map(V6, 3)
    yield journal
    journal.close()


def contents(preserved):
    return preserved.peers, {column.name: as_text(column) for column in preserved.labels.columns()}


def test_a_new_process_resumes_with_the_same_tables(story, journal):
    again = Story(journal.load(180), [(V6, 1), (B, 1), (A, 1)], peer_defaults=RESTARTS)
    assert again.local == story.local == {A: 101, B: 102, V6: 103}
    assert dict(again.lib.bindings.peers) == {
        name: replace(row, stale_until=again.now + 180) for name, row in story.lib.bindings.peers.items()
    }
    assert dict(again.lib.bindings.labels[story.peer.name].items()) == {fec.parse(A): 50, fec.parse(V6): 3}
    assert (again.distributor.restart.seconds_left, again.lib.bindings.settings.value.keep_at_stop) == (180, True)
    again.wait(180)
    assert (len(again.local), dict(again.lib.bindings.peers)) == (3, {})


def test_restarting_again_gives_a_peer_that_is_away_no_more_time(journal, tmp_path):
    again = Story(journal.load(180), peer_defaults=RESTARTS)
    second = Checkpoint(tmp_path, again.lib.bindings, again.lib.pseudowires.bindings)
    second.maintain(True), second.close()
    third = Story(second.load(180), peer_defaults=RESTARTS, now=again.now + 100)
    third.wait(79)
    assert len(third.lib.bindings.peers) == 1
    third.wait(2)
    assert len(third.lib.bindings.peers) == 0
    assert len(Story(second.load(180), peer_defaults=RESTARTS, now=third.now).lib.bindings.peers) == 0


def test_a_label_waits_for_its_route_until_the_holding_timer_ends(journal):
    again = Story(journal.load(180), pool=(101, 103), peer_defaults=RESTARTS)
    assert (again.route("10.9.9.9/32", 1), again.route(B, 1)) == (None, 102)
    again.wait(181)
    assert again.local == {B: 102, "10.9.9.9/32": 101}


def test_a_torn_last_line_is_skipped(journal, tmp_path):
    whole = contents(journal.load(180))
    with (tmp_path / CHECKPOINT_FILE).open("ab") as file:
        file.write(b'{"type":"labels","owner":"lo')
    assert contents(journal.load(180)) == whole


def test_an_old_checkpoint_or_one_from_before_a_reboot_is_not_used(journal, tmp_path, monkeypatch):
    os.utime(tmp_path / CHECKPOINT_FILE, (0, time.time() - 200))
    assert journal.load(180) is None
    journal.maintain(True)
    assert journal.load(180)
    monkeypatch.setattr(checkpoint, "boot_id", lambda: "another")
    assert journal.load(180) is None


@pytest.mark.parametrize(
    "line", [b'{"format":2}\n', b"\xff\n", b'{"type":"labels","owner":"local","fecs":[1],"labels":[2000000]}\n']
)
def test_an_unreadable_checkpoint_is_reported_and_set_aside(journal, tmp_path, caplog, line):
    path = tmp_path / CHECKPOINT_FILE
    text = line if b"format" in line else path.read_bytes() + line
    path.write_bytes(text)
    assert journal.load(180) is None
    assert "cannot read" in caplog.text and path.with_suffix(".unreadable").read_bytes() == text


def test_a_full_disk_leaves_no_checkpoint_rather_than_a_wrong_one(story, journal, tmp_path, caplog, monkeypatch):
    journal.close()
    with monkeypatch.context() as patch:
        patch.setattr(os, "dup", lambda _: os.open("/dev/full", os.O_WRONLY))
        journal.maintain(True), story.unroute(A)
    assert "No space left" in caplog.text and journal.load(180) is None
    assert list(tmp_path.iterdir()) == []
    journal.maintain(True)
    assert len(journal.load(180).labels["local"]) == 2


def test_the_journal_is_compacted_and_goes_when_it_is_not_wanted(story, journal, tmp_path, monkeypatch):
    monkeypatch.setattr(checkpoint, "_SLACK_CELLS", 0)
    path, before = tmp_path / CHECKPOINT_FILE, contents(journal.load(180))
    size = path.stat().st_size
    journal.maintain(True)
    assert path.stat().st_size < size and contents(journal.load(180)) == before and path.stat().st_mode & 0o077 == 0
    journal.maintain(False)
    assert list(tmp_path.iterdir()) == []


def test_format_1_stays_readable():
    with (Path(__file__).parent / "checkpoint-1.jsonl").open("rb") as file:
        peers, labels = contents(checkpoint.parse(file, "fixture"))
    assert peers == {"2.2.2.1:0": LdpPeer(frozenset({packed("10.0.1.2"), packed("fe80::2")}), frozenset({1}))}
    assert labels == {"local": {A: 101, B: 102, V6: 103}, "2.2.2.1:0": {A: 50, V6: 3}}
