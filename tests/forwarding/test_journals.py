"""A journal holds every change at every moment, and the bytes written for one do not grow with the others."""

import json
import random
from pathlib import Path

import pytest

from forwarding.dataplane.journal import Journal
from forwarding.host.interface_journal import Changes, InterfaceJournal


def bytes_written():
    return int(Path("/proc/thread-self/io").read_text().split()[3])


def large_journal(directory, count=200):
    journal = Journal(directory)
    journal.begin("bpf")
    for number in range(count):
        journal.remember(f"clsact/{number}", "absent")
    return journal


def test_a_later_process_finds_what_was_recorded_after_any_step(tmp_path):
    journal, chance, expected = Journal(tmp_path), random.Random(1), {}
    for step in range(1000):
        name = f"link/{chance.randrange(200)}"
        if chance.random() < 0.3:
            journal.forget(name)
            expected.pop(name, None)
        else:
            if chance.random() < 0.1:
                journal.originals["direct"] = expected["direct"] = str(step)
            journal.remember(name, str(step))
            expected.setdefault(name, str(step))
        later = Journal(tmp_path)
        assert later.originals == expected
        journal = later if chance.random() < 0.02 else journal
    for name in expected:
        journal.forget(name)
    assert list(tmp_path.iterdir()) == []


@pytest.mark.parametrize("count", [500, 4000])
def test_the_bytes_written_are_linear(tmp_path, count):
    before = bytes_written()
    journal = large_journal(tmp_path, count)
    for name in list(journal.originals):
        journal.forget(name)
    assert bytes_written() - before < 400 * count


def test_a_record_that_a_crash_cut_short_costs_no_other(tmp_path):
    journal, path = large_journal(tmp_path), tmp_path / "dataplane.json"
    expected, size = dict(journal.originals), path.stat().st_size
    journal.remember("last", "off")
    content = path.read_bytes()
    for length in range(size - 2, len(content) - 2):
        path.write_bytes(content[:length])
        later = Journal(tmp_path)
        assert later.originals == expected
        later.remember("next", "off")
        assert Journal(tmp_path).originals == expected | {"next": "off"}


@pytest.mark.parametrize("record", [b"7", b"[[[], 1]]", b'[[["no", "such"], 1]]', b'[[["plane", "x"], 1]]', b"\xff"])
def test_a_damaged_record_is_reported(tmp_path, caplog, record):
    large_journal(tmp_path)
    path = tmp_path / "dataplane.json"
    path.write_bytes(path.read_bytes()[:-2] + b"," + record + b"\n]}")
    assert Journal(tmp_path).originals == {}
    assert "dataplane.json is unreadable" in caplog.text


def test_a_file_that_was_lost_is_written_whole(tmp_path):
    journal = large_journal(tmp_path)
    (tmp_path / "dataplane.json").unlink()
    journal.remember("last", "off")
    assert Journal(tmp_path).originals == journal.originals


def test_an_earlier_release_can_read_the_format_and_a_small_journal_or_one_after_a_stop(tmp_path):
    path = tmp_path / "dataplane.json"
    large_journal(tmp_path, 20)
    assert json.loads(path.read_text())["format"] == 1
    journal = large_journal(tmp_path)
    assert json.loads(path.read_text())["format"] == 2
    with journal.saved_once():
        pass
    assert json.loads(path.read_text())["format"] == 1


def test_the_journal_of_interfaces_is_linear_too(tmp_path):
    journal, before, count = InterfaceJournal(tmp_path), bytes_written(), 1000
    for ifindex in range(count):
        journal.interfaces[ifindex] = Changes({"mtu": (1500, 1400)}, {(ifindex.to_bytes(4), 24)})
        journal.save([ifindex])
    journal.interfaces[7].addresses.clear()
    del journal.interfaces[8]
    journal.save(range(count))
    assert InterfaceJournal(tmp_path).interfaces == journal.interfaces
    assert bytes_written() - before < 400 * count
    journal.interfaces.clear()
    journal.save(range(count))
    assert list(tmp_path.iterdir()) == []
