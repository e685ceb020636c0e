"""What the processes share about the files that they keep."""

import contextlib
import os
from collections.abc import Iterator
from pathlib import Path
from typing import BinaryIO, TypeVar

import msgspec

T = TypeVar("T")


class _Format(msgspec.Struct):
    format: int = 1


@contextlib.contextmanager
def replacing(path: Path, *, mode: int = 0o600, durable: bool = False, shared: bool = False) -> Iterator[BinaryIO]:
    """Give an empty draft, which takes the file's place all at once if the block succeeds. Raises OSError.

    With `durable`, both are on the disk afterwards. With `shared`, other processes may be replacing the file too.
    """
    draft = path.with_suffix(f".new{os.getpid() if shared else ''}")
    draft.unlink(missing_ok=True)  # left by a crash
    try:
        with open(draft, "xb", opener=lambda name, flags: os.open(name, flags, mode)) as file:
            yield file
            if durable:
                file.flush()
                os.fsync(file.fileno())
        draft.replace(path)
    except BaseException:
        with contextlib.suppress(OSError):
            draft.unlink()
        raise
    if durable:
        sync(path.parent)


def read_json(path: Path, kind: type[T]) -> T:
    """The content of a file in format 1. Raises OSError or ValueError."""
    content = path.read_bytes()
    if (found := msgspec.json.decode(content, type=_Format).format) != 1:
        raise ValueError(f"it has format {found}; this lsrd reads format 1")
    return msgspec.json.decode(content, type=kind)


def set_aside(path: Path) -> Path:
    """Keep a file that cannot be read from being overwritten, if that is possible. Returns its new name."""
    aside = path.with_suffix(".unreadable")
    with contextlib.suppress(OSError):
        path.replace(aside)
    return aside


def sync(path: Path) -> None:
    """Wait until a file's content, or a directory's list of files, is on the disk."""
    descriptor = os.open(path, os.O_RDONLY)
    try:
        os.fsync(descriptor)
    finally:
        os.close(descriptor)


def boot_id() -> str:
    """A name for this boot of the host, for files that mean nothing after the next. Raises OSError."""
    return Path("/proc/sys/kernel/random/boot_id").read_text().strip()
