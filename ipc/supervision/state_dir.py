"""Claims the state directory for one lsrd, and closes it to other users."""

import fcntl
import os
import pwd
import stat
import time
from pathlib import Path

from ipc.process import FatalError

_MADE_BY_COMMANDS = ("users.json", "users.lock", "login-required", "tls.crt", "tls.key")
_LOCK_WAIT_SECONDS = 1  # the processes of a killed lsrd take a moment to end


class InUseError(FatalError):
    """Another lsrd has the directory."""


def prepare(path: Path, account: pwd.struct_passwd | None) -> None:
    """Make the directory, owned by `account` or the current user."""
    uid = account.pw_uid if account else os.geteuid()
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        path.mkdir(mode=0o700, exist_ok=True)
        status = path.stat()
        if status.st_mode & stat.S_ISVTX:
            raise FatalError(f"{path} is shared between users; give --state-dir a directory of its own")
        if status.st_uid != uid:
            contents = list(path.iterdir())
            if not account or not all(map(_made_before_first_start, contents)):  # the rest may not be ours to give away
                raise FatalError(
                    f"the state directory {path} belongs to another user; "
                    f"name that user with --user, or run: chown -R {account.pw_name if account else uid} {path}"
                )
            for each in (*contents, path):
                os.chown(each, account.pw_uid, account.pw_gid, follow_symlinks=each is path)
        path.chmod(0o700)
    except OSError as error:
        raise _unusable(path, error) from None


def _made_before_first_start(file: Path) -> bool:
    """Whether it is a plain file of ours that `lsrd user add` or `lsrd certificate renew` writes."""
    status = file.lstat()
    ours = stat.S_ISREG(status.st_mode) and status.st_nlink == 1 and status.st_uid == os.geteuid()
    return ours and file.name in _MADE_BY_COMMANDS


def lock(path: Path) -> int:
    """Return a descriptor that keeps any second lsrd out for as long as some process has it open."""
    try:
        descriptor = os.open(path / "lock", os.O_RDWR | os.O_CREAT, 0o600)
    except OSError as error:
        raise _unusable(path, error) from None
    deadline = time.monotonic() + _LOCK_WAIT_SECONDS
    while True:
        try:
            fcntl.flock(descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except BlockingIOError:
            if time.monotonic() > deadline:
                raise InUseError(f"another lsrd is using the state directory {path}") from None
            time.sleep(0.05)
        else:
            return descriptor


def _unusable(path: Path, error: OSError) -> FatalError:
    advice = "; run as root, or set --state-dir" if isinstance(error, PermissionError) else ""
    return FatalError(f"cannot use the state directory {path}: {error.strerror}{advice}")
