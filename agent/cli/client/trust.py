"""Whether what listens on a loopback port can be taken for lsrd without checking its certificate."""

import os
from contextlib import suppress
from pathlib import Path

_LISTENING = "0A"  # TCP_LISTEN, as /proc/net/tcp writes it


def is_local_router(port: int, state_dir: Path) -> bool:
    """Whether only root, this user or the owner of the state directory listens on the port.

    Any user may take the port while lsrd is down, and would then be sent the keys of a configuration.
    """
    trusted = {0, os.geteuid()}
    with suppress(OSError):
        trusted.add(state_dir.stat().st_uid)
    owners = _listening_uids(port)
    return bool(owners) and owners <= trusted


def _listening_uids(port: int) -> set[int]:
    """The users who listen on a TCP port, at any address."""
    owners = set()
    for table in ("tcp", "tcp6"):
        with suppress(OSError):
            for fields in map(str.split, Path("/proc/thread-self/net", table).read_text().splitlines()):
                local_address, state, uid = fields[1], fields[3], fields[7]
                if state == _LISTENING and local_address.endswith(f":{port:04X}"):
                    owners.add(int(uid))
    return owners
