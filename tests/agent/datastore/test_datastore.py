"""Transactions, their history, confirmed commits, and the store under faults."""

import asyncio
import contextlib
import json
import platform
import random
import shutil
import sqlite3
import subprocess
import sys
import time
from pathlib import Path

import pytest

from agent.datastore import store
from agent.datastore.datastore import Author, Confirmation, Datastore
from agent.datastore.store import StoreError
from agent.errors import DataError
from agent.schema.loader import load_schema
from tests.agent.datastore import failing_sync
from tests.support import REPOSITORY
from tests.support.datastore import LDP, LSPS, edit, interface, json_at, lsp, refusal

FIXTURES = Path(__file__).with_name("fixtures")
LSR_ID = f"{LDP}/global/lsr-id"
ALICE = Author("alice", "192.0.2.1:4000")


class Bench:
    """A datastore with an event loop whose clock the test can move on."""

    def __init__(self, directory):
        self.directory = directory
        self.skipped = 0.0
        self.loop = asyncio.new_event_loop()
        self.loop.time = lambda: time.monotonic() + self.skipped
        self.run = self.loop.run_until_complete
        self.datastore = None

    def open(self):
        self.close()
        self.datastore = Datastore(load_schema(), self.directory)
        self.run(self.datastore.start())
        return self.datastore

    def close(self):
        if self.datastore:
            self.run(self.datastore.close())
            self.datastore = None

    def set(self, *edits, confirmation=None):
        return self.run(self.datastore.set(edits, ALICE, confirmation))

    def set_id(self, number, **options):
        return self.set(edit("update", LSR_ID, f"10.0.0.{number}"), **options)

    @property
    def id(self):
        address = json_at(self.datastore.running.stored, LSR_ID)
        return address and int(address.rpartition(".")[2])

    def wait(self, seconds):
        self.run(asyncio.sleep(0))
        self.skipped += seconds
        for _ in range(5):
            self.run(asyncio.sleep(0))
        with contextlib.suppress(DataError):
            self.set()  # queues behind whatever the timer began


@contextlib.contextmanager
def bench_at(directory):
    bench = Bench(directory)
    try:
        bench.open()
        yield bench
    finally:
        bench.close()
        bench.loop.close()


@pytest.fixture
def bench(tmp_path):
    with bench_at(tmp_path / "state") as bench:
        yield bench


def contents(directory):
    return {file.name: file.read_bytes() for file in directory.iterdir() if file.stat().st_size}


def test_a_commit_is_stored_privately_with_who_when_and_what(bench):
    before = time.time_ns()
    bench.set_id(1)
    bench.set(edit("update", LSR_ID, "10.0.0.2"), edit("update", f"{LDP}/peers/authentication/key", "hunter2"))
    assert bench.set_id(2) is None
    assert {file.stat().st_mode & 0o777 for file in bench.directory.iterdir()} == {0o600}
    running = bench.datastore.running

    assert bench.open().running == running
    _, last = bench.datastore.commits
    assert (last.id, last.user, last.client, last.cause, last.change_count) == (2, *ALICE, "set", 2)
    assert before < last.time_ns < time.time_ns()
    assert [(op, path.rpartition("mpls-ldp/")[2], old, new) for op, path, old, new in last.changes] == [
        ("modify", "global/lsr-id", '"10.0.0.1"', '"10.0.0.2"'),
        ("create", "peers/authentication/key", None, '"********"'),
    ]


def test_hooks_complete_refuse_and_hear(bench):
    def refuse_three(old, new):
        if json_at(new.effective, LSR_ID) == "10.0.0.3":
            raise DataError("not three")

    def broken(old, new):
        raise RuntimeError

    heard = []
    bench.datastore.completers.append(lambda candidate: candidate.apply([interface("eth0")]))
    bench.datastore.checks.append(refuse_three)
    bench.datastore.watchers += [broken, lambda old, new: heard.append(json_at(new.stored, LSR_ID))]
    bench.set(edit("update", LSPS, {"static-lsp": [lsp(1)]}), edit("update", LSR_ID, "10.0.0.1"))
    with refusal("INVALID_ARGUMENT", "not three"):
        bench.set(edit("delete", LSPS), edit("update", LSR_ID, "10.0.0.3"))
    assert heard == ["10.0.0.1"]
    assert json_at(bench.open().running.stored, LSPS) == {"static-lsp": [lsp(1)]}


def test_concurrent_sets_are_serialised_and_survive_their_callers(bench):
    async def crowd():
        sets = [bench.datastore.set([interface(f"eth{number}")], ALICE) for number in range(20)]
        tasks = [asyncio.create_task(each) for each in sets]
        await asyncio.sleep(0)
        tasks[0].cancel()  # under way
        tasks[1].cancel()  # still waiting
        await asyncio.gather(*tasks, return_exceptions=True)

    bench.run(crowd())
    running = bench.datastore.running
    assert len(json_at(running.stored, "/interfaces")["interface"]) == bench.datastore.last_commit_id == 19
    assert bench.open().running == running


def test_any_kept_commit_can_be_restored_across_snapshots(bench, monkeypatch):
    monkeypatch.setattr(store, "_LEAST_JOURNAL_BYTES", 3000)
    chance, versions = random.Random(1), [{}]
    bench.set(interface("eth0"))
    while len(versions) < 130:
        versions += [bench.datastore.running.stored] * (bench.datastore.last_commit_id + 1 - len(versions))
        gone, new = chance.sample(range(9), 2)
        bench.set(edit("delete", f"{LSPS}/static-lsp[name=lsp{gone}]"), edit("update", f"{LSPS}/static-lsp", lsp(new)))
    bench.open()
    assert len(bench.datastore.commits) == 100
    with refusal("NOT_FOUND", "there is no commit 5"):
        bench.run(bench.datastore.restore(5, ALICE))
    for number in (bench.datastore.commits[0].id - 1, 128, 77):
        bench.run(bench.datastore.restore(number, ALICE))
        assert bench.open().running.stored == versions[number]
    bench.close()
    with contextlib.closing(sqlite3.connect(bench.directory / "config.db")) as db:
        assert db.execute("SELECT count(*) FROM commits").fetchone() == (100,)


def test_an_unconfirmed_commit_is_rolled_back(bench):
    bench.set_id(1)
    bench.set_id(2, confirmation=Confirmation("c", 1000))
    bench.wait(900)
    assert bench.id == 2
    with refusal("FAILED_PRECONDITION", "'c' awaits confirmation"):
        bench.set_id(3)
    bench.run(bench.datastore.set_rollback_duration("c", 1000))
    bench.wait(900)
    assert bench.id == 2
    bench.wait(101)
    assert (bench.id, bench.datastore.pending, bench.datastore.commits[-1].cause) == (1, None, "rollback")
    assert (bench.open().pending, bench.id) == (None, 1)


def test_confirm_keeps_and_cancel_undoes(bench):
    with refusal("FAILED_PRECONDITION", "no commit awaits"):
        bench.run(bench.datastore.confirm("c"))
    for wrong in (Confirmation(""), Confirmation("c", -1), Confirmation("c", 1e30)):
        with refusal("INVALID_ARGUMENT"):
            bench.set_id(1, confirmation=wrong)
    bench.set_id(1, confirmation=Confirmation("c"))
    with refusal("INVALID_ARGUMENT", "is not 'd'"):
        bench.run(bench.datastore.confirm("d"))
    bench.run(bench.datastore.confirm("c"))
    bench.wait(601)
    assert (bench.open().pending, bench.id) == (None, 1)
    for number in (2, 1):  # the second changes nothing
        bench.set_id(number, confirmation=Confirmation("c"))
        bench.run(bench.datastore.cancel("c", ALICE))
        assert (bench.open().pending, bench.id) == (None, 1)


@pytest.mark.parametrize(("down_for", "at_start"), [(100, 2), (2000, 1), (-1e6, 2)])
def test_the_rollback_survives_a_restart(bench, monkeypatch, down_for, at_start):
    bench.set_id(1)
    bench.set_id(2, confirmation=Confirmation("c", 1000))
    now = time.time_ns() + int(down_for * 1e9)
    monkeypatch.setattr(time, "time_ns", lambda: now)
    bench.open()
    assert bench.id == at_start
    bench.wait(min(1000, 1000 - down_for) + 1)
    assert bench.id == 1


@pytest.fixture
def small_disk(tmp_path):
    if subprocess.run(["mount", "-t", "tmpfs", "-o", "size=1m", "tmpfs", tmp_path], capture_output=True).returncode:
        pytest.skip("cannot mount a tmpfs")
    yield tmp_path
    subprocess.run(["umount", "--lazy", tmp_path], check=True)


def fill(disk):
    with contextlib.suppress(OSError), (disk / "filler").open("wb", buffering=0) as filler:
        while True:
            filler.write(bytes(4096))


@pytest.mark.needs("root")
def test_a_full_disk_refuses_the_set_and_keeps_the_old_state(small_disk):
    with bench_at(small_disk / "state") as bench:
        bench.set_id(1)
        fill(small_disk)
        with refusal("RESOURCE_EXHAUSTED", "nothing was changed", "disk is full"):
            bench.set_id(2)
        assert bench.id == 1
        bench.close()
        fill(small_disk)
        assert (bench.open().last_commit_id, bench.id) == (1, 1)
        (small_disk / "filler").unlink()
        bench.set_id(3)
        assert (bench.open().last_commit_id, bench.id) == (2, 3)


@pytest.mark.needs("root")
def test_a_full_disk_does_not_stop_a_rollback(small_disk):
    with bench_at(small_disk / "state") as bench:
        bench.set_id(1)
        bench.set_id(2, confirmation=Confirmation("c"))
        fill(small_disk)
        bench.wait(601)
        assert bench.id == 1
        with refusal("FAILED_PRECONDITION"):
            bench.run(bench.datastore.confirm("c"))
        bench.wait(6)
        (small_disk / "filler").unlink()
        bench.wait(6)
        assert (bench.open().pending, bench.id) == (None, 1)


def test_a_commit_refused_for_a_failed_sync_is_not_there_after_a_crash(tmp_path):
    if platform.machine() not in failing_sync.SYNC_CALLS:
        pytest.skip("needs the system call numbers of this architecture")
    command = [sys.executable, "-m", failing_sync.__name__, tmp_path]
    result = subprocess.run(command, cwd=REPOSITORY, capture_output=True, text=True)
    assert "disk I/O error" in result.stdout, result.stderr
    with contextlib.closing(store.Store(tmp_path)) as reopened:
        assert reopened.load().journal == ["kept"]


def test_no_acknowledged_commit_is_lost_over_200_kills(tmp_path):
    command = [sys.executable, "-m", "tests.agent.datastore.kill_driver", tmp_path, "200"]
    result = subprocess.run(command, cwd=REPOSITORY, capture_output=True, text=True)
    assert result.returncode == 0, result.stderr
    assert int(result.stdout) >= 180


def run_sql(statement):
    def run(file):
        with contextlib.closing(sqlite3.connect(file, isolation_level=None)) as db:
            db.execute(statement)

    return run


@pytest.mark.parametrize(
    ("damage", "words"),
    [
        (lambda file: file.write_bytes(b""), "is damaged .it is empty"),
        (lambda file: file.write_bytes(b"routing: {}"), "not a store of lsrd"),
        (lambda file: file.write_bytes(file.read_bytes()[:6000]), "is damaged"),
        (lambda file: file.write_bytes(file.read_bytes()[:4096].ljust(file.stat().st_size, b"\xff")), "is damaged"),
        (run_sql("PRAGMA user_version = 2"), "has format 2, from a newer lsrd"),
        (run_sql("DROP TABLE pending"), "is damaged"),
        (run_sql("DELETE FROM snapshot"), "is damaged"),
        (run_sql("DELETE FROM commits WHERE id = 1"), "commits are missing"),
        (run_sql("UPDATE commits SET changes = substr(changes, 1, 40)"), "a record cannot be read"),
        (run_sql(f"UPDATE snapshot SET config = x'{store._pack({'future': 1}).hex()}'"), "unknown node 'future'"),
    ],
)
def test_a_damaged_or_newer_store_is_reported_and_left_alone(bench, damage, words):
    bench.set_id(1)
    bench.set_id(2)
    bench.close()
    damage(bench.directory / "config.db")
    before = contents(bench.directory)
    with pytest.raises(StoreError, match=words):
        bench.open()
    assert contents(bench.directory) == before


@pytest.mark.parametrize("length", [0, 4096, None])
def test_what_a_crash_left_beside_a_damaged_store_is_left_alone(bench, tmp_path, length):
    bench.set_id(1)
    crashed = shutil.copytree(bench.directory, tmp_path / "crashed")
    file = crashed / "config.db"
    if length is None:
        file.unlink()
    else:
        file.write_bytes(file.read_bytes()[:length])
    before = contents(crashed)
    with pytest.raises(StoreError, match="is damaged"):
        Datastore(load_schema(), crashed)
    assert contents(crashed) == before


@pytest.mark.parametrize("share", [0, 0.3, 0.99])
def test_damage_in_the_wal_that_a_crash_left_is_reported_too(bench, tmp_path, share):
    for number in range(1, 4):
        bench.set_id(number)
    crashed = shutil.copytree(bench.directory, tmp_path / "crashed")
    wal = bytearray((crashed / "config.db-wal").read_bytes())
    wal[int(len(wal) * share)] ^= 1
    (crashed / "config.db-wal").write_bytes(wal)
    before = contents(crashed)
    with pytest.raises(StoreError, match="are lost; to go on without them, delete config"):
        Datastore(load_schema(), crashed)
    assert contents(crashed) == before


def test_a_flipped_bit_is_never_a_silent_change(bench):
    for number in range(1, 9):
        bench.set_id(number)
    expected = bench.datastore.running
    bench.close()
    file = bench.directory / "config.db"
    sound, chance, reported = file.read_bytes(), random.Random(1), 0
    for position in chance.sample([position for position, octet in enumerate(sound) if octet], 200):
        damaged = bytearray(sound)
        damaged[position] ^= 1 << chance.randrange(8)
        file.write_bytes(damaged)
        try:
            assert bench.open().running == expected, position
            bench.close()
        except StoreError:
            reported += 1
    assert reported > 150


def test_a_store_has_one_user(bench):
    with pytest.raises(StoreError, match="in use by another lsrd"):
        Datastore(load_schema(), bench.directory)
    assert bench.set_id(1).id == 1


def test_the_store_of_release_0_1_loads(tmp_path):
    """It has a snapshot, later commits, and one whose confirmation is long overdue. Never write it again."""
    shutil.copy(FIXTURES / "store-0.1.0.db", tmp_path / "config.db")
    with bench_at(tmp_path) as bench:
        datastore = bench.datastore
        assert json_at(datastore.running.stored, "/") == json.loads((FIXTURES / "store-0.1.0.json").read_text())
        assert [(commit.cause, commit.user) for commit in datastore.commits] == [
            ("seed", ""), ("set", "alice"), ("set", "alice"), ("restore", "alice"), ("set", "alice"), ("rollback", ""),
        ]  # fmt: skip
        bench.run(datastore.restore(3, ALICE))
        assert json_at(datastore.running.stored, LSPS) == {"static-lsp": [lsp(2)]}
