"""Names and small helpers that the agent and the commands share."""

import os
from pathlib import Path

from ipc.files import replacing

GNMI_PORT = 9339
LOOPBACK_NAMES = ("localhost", "127.0.0.1", "::1")  # every certificate that lsrd makes has these


def certificate_path(state_dir: Path) -> Path:
    return state_dir / "tls.crt"


def key_path(state_dir: Path) -> Path:
    return state_dir / "tls.key"


def users_path(state_dir: Path) -> Path:
    return state_dir / "users.json"


def login_required_path(state_dir: Path) -> Path:
    return state_dir / "login-required"


def split_address(text: str) -> tuple[str, int]:
    """Read HOST, HOST:PORT, :PORT, [IPV6]:PORT or a bare IPv6 address."""
    host, colon, port = text.rpartition(":")
    if not colon or (":" in host and not host.endswith("]")):
        host, port = text, str(GNMI_PORT)
    if not (port.isascii() and port.isdigit() and int(port) < 65536):
        raise ValueError(f"{text} is not HOST:PORT, with a port up to 65535")
    return host.removeprefix("[").removesuffix("]"), int(port)


def version_of(path: Path) -> tuple[int, ...] | None:
    """Something that changes whenever the file does; None if there is no file."""
    try:
        status = os.stat(path)
    except OSError:
        return None
    return status.st_ino, status.st_size, status.st_mtime_ns, status.st_ctime_ns


def write_private(path: Path, content: bytes) -> None:
    """Replace a file durably and all at once. It belongs to its directory's owner, and nobody else may read it."""
    with replacing(path, durable=True, shared=True) as file:
        if (owner := path.parent.stat()).st_uid != os.geteuid():
            os.fchown(file.fileno(), owner.st_uid, owner.st_gid)
        file.write(content)
