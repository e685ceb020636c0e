"""Whether what listens on a loopback port can be taken for lsrd without checking its certificate."""

import os
from contextlib import suppress
from pathlib import Path

from agent.gnmi.security.sockets import listening_uids


def is_local_router(port: int, state_dir: Path) -> bool:
    """Whether only root, this user or the owner of the state directory listens on the port.

    Any user may take the port while lsrd is down, and would then be sent the keys of a configuration.
    """
    trusted = {0, os.geteuid()}
    with suppress(OSError):
        trusted.add(state_dir.stat().st_uid)
    owners = listening_uids(port)
    return bool(owners) and owners <= trusted
