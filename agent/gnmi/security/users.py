"""The users file: names, roles and password hashes."""

import fcntl
import hashlib
import hmac
import os
import re
from collections.abc import Iterator
from contextlib import contextmanager
from enum import StrEnum
from pathlib import Path
from typing import Annotated, Literal, Self

import msgspec
from msgspec import Meta, Struct

from agent.gnmi.security.files import login_required_path, users_path, write_private

FORMAT_VERSION = 1
LONGEST_NAME, LONGEST_PASSWORD = 64, 1024
_NAME = re.compile(rf"[A-Za-z0-9_][A-Za-z0-9_.@-]{{0,{LONGEST_NAME - 1}}}")


class UsersError(Exception):
    """The file, a name or a password is unusable; the message says why."""


class Role(StrEnum):
    READ_ONLY = "read-only"
    READ_WRITE = "read-write"


class PasswordHash(Struct, frozen=True, kw_only=True):
    """A password hashed by scrypt (RFC 7914). The cost is stored with each hash, so the default can grow."""

    algorithm: Literal["scrypt"] = "scrypt"
    n: Literal[0x4000, 0x8000, 0x10000, 0x20000] = 0x4000
    r: Annotated[int, Meta(ge=2, le=16)] = 8
    p: Annotated[int, Meta(ge=1, le=16)] = 5
    salt: bytes
    digest: bytes

    @classmethod
    def of(cls, password: str) -> Self:
        unfinished = cls(salt=os.urandom(16), digest=b"")
        return msgspec.structs.replace(unfinished, digest=unfinished._derive(password))

    def matches(self, password: str) -> bool:
        return hmac.compare_digest(self._derive(password), self.digest)

    def _derive(self, password: str) -> bytes:
        return hashlib.scrypt(password.encode(), salt=self.salt, n=self.n, r=self.r, p=self.p, maxmem=1 << 29, dklen=32)


class User(Struct, frozen=True):
    role: Role
    password: PasswordHash | None  # None: known by the common name of a client certificate


class _Header(Struct):
    version: int


class _File(_Header):
    users: dict[str, User]


def check_name(name: str) -> None:
    if not _NAME.fullmatch(name):
        raise UsersError(f"{name!r} is not a user name: use up to {LONGEST_NAME} letters, digits and _ . @ -")


def check_password(password: str) -> None:
    """Refuse what gRPC metadata cannot carry: anything but printable ASCII, and spaces at either end."""
    if not 0 < len(password) <= LONGEST_PASSWORD:
        raise UsersError(f"a password has 1 to {LONGEST_PASSWORD} characters")
    if not (password.isascii() and password.isprintable()) or password != password.strip():
        raise UsersError("a password is printable ASCII with no space at either end, since gRPC carries nothing else")


def parse(content: bytes) -> dict[str, User]:
    try:
        version = msgspec.json.decode(content, type=_Header).version
        if version != FORMAT_VERSION:
            raise UsersError(f"has format version {version}, and this lsrd reads version {FORMAT_VERSION}")
        return msgspec.json.decode(content, type=_File).users
    except (ValueError, RecursionError) as error:
        raise UsersError(f"is damaged: {error}") from None


def load(state_dir: Path) -> dict[str, User]:
    """The users by name; none if there is no file. Raises UsersError."""
    path = users_path(state_dir)
    try:
        return parse(path.read_bytes())
    except FileNotFoundError:
        return {}
    except OSError as error:
        raise UsersError(f"cannot read {path}: {error.strerror}") from None
    except UsersError as error:
        raise UsersError(f"{path} {error}") from None


def mark_login_required(state_dir: Path) -> None:
    """Record that there have been users. Each edit writes the file anew, by which the agent knows of the edit."""
    write_private(login_required_path(state_dir), b"This router has had users, so a login is required.\n")


@contextmanager
def editing(state_dir: Path) -> Iterator[dict[str, User]]:
    """Yield the users for changing, and store them afterwards. Editors take turns."""
    state_dir.mkdir(mode=0o700, parents=True, exist_ok=True)
    lock = os.open(state_dir / "users.lock", os.O_RDONLY | os.O_CREAT | os.O_NOFOLLOW, 0o644)
    try:
        fcntl.flock(lock, fcntl.LOCK_EX)
        users = load(state_dir)
        yield users
        content = msgspec.json.format(msgspec.json.encode(_File(FORMAT_VERSION, users)))
        write_private(users_path(state_dir), content + b"\n")
        mark_login_required(state_dir)
    finally:
        os.close(lock)
