"""Replacing a file all at once."""

import pytest

from ipc.files import replacing


@pytest.mark.parametrize("options", [{}, {"durable": True, "shared": True}])
def test_readers_see_the_old_file_until_the_new_one_is_whole(tmp_path, options):
    path = tmp_path / "state.json"
    path.write_bytes(b"old")
    with replacing(path, **options) as draft:
        draft.write(b"new")
        draft.flush()
        assert path.read_bytes() == b"old"
    assert (path.read_bytes(), path.stat().st_mode & 0o777, list(tmp_path.iterdir())) == (b"new", 0o600, [path])


def test_a_failure_leaves_the_old_file_and_no_draft(tmp_path):
    path = tmp_path / "state.json"
    path.write_bytes(b"old")
    with pytest.raises(OSError, match="full"), replacing(path) as draft:
        draft.write(b"half")
        raise OSError("the disk is full")
    assert (path.read_bytes(), list(tmp_path.iterdir())) == (b"old", [path])


def test_a_draft_that_a_crash_left_is_not_written_through(tmp_path):
    path, other = tmp_path / "state.json", tmp_path / "other"
    other.write_bytes(b"another file")
    path.with_suffix(".new").symlink_to(other)
    with replacing(path) as draft:
        draft.write(b"new")
    assert (path.read_bytes(), other.read_bytes()) == (b"new", b"another file")
