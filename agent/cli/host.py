"""`lsrd cleanup` and `lsrd close-circuits`. forwarding does the work, with libraries that we do not load."""

import asyncio
import os
import pwd
import sys
from pathlib import Path

from agent.cli.errors import CommandError
from agent.cli.options import DEFAULT_STATE_DIR, StateDir
from forwarding.api.pseudowires import CIRCUITS_FILE
from ipc import capabilities
from ipc.process import FatalError
from ipc.settings import Settings
from ipc.supervision import privileges
from ipc.supervision.state_dir import InUseError, lock


def cleanup(state_dir: StateDir = DEFAULT_STATE_DIR) -> None:
    """Remove all that a stopped lsrd has left on the host: a data plane that it kept, and its closed circuits.

    The circuits become ordinary ports, so disconnect their customers first. The configuration stays.
    """
    if not _claim(state_dir):
        raise CommandError(f"lsrd is running with {state_dir}; stop it first")
    _become("cleanup", state_dir)


def close_circuits(state_dir: StateDir = DEFAULT_STATE_DIR) -> None:
    """Keep the host off the ports of pseudowires until lsrd starts. Run it at boot, before the network comes up."""
    if _claim(state_dir):
        _become("close-circuits", state_dir, *([] if (state_dir / CIRCUITS_FILE).exists() else _configured(state_dir)))
    print("lsrd is running, and keeps its circuits closed.")


def _claim(state_dir: Path) -> bool:
    """Become the directory's owner, who must be able to read what we write, and lock it. False if lsrd has it."""
    if not capabilities.held().permitted & capabilities.Capability.NET_ADMIN:
        raise CommandError("changing the host needs CAP_NET_ADMIN; run this as root")
    if not state_dir.is_dir():
        raise CommandError(f"there is no state directory {state_dir}: give the router's with --state-dir")
    os.umask(0o077)
    try:
        if (owner := state_dir.stat().st_uid) != os.geteuid():
            privileges.confine_supervisor(Settings(state_dir=os.path.abspath(state_dir)), pwd.getpwuid(owner))
        os.set_inheritable(lock(state_dir), True)
    except InUseError:
        return False
    except FatalError as error:
        raise CommandError(str(error)) from None
    except KeyError:
        raise CommandError(f"{state_dir} belongs to user {owner}, who has no account here") from None
    return True


def _configured(state_dir: Path) -> list[str]:
    """The circuits in the stored configuration, which is slower to read than the list of them."""
    from agent.datastore import store
    from agent.datastore.datastore import Datastore
    from agent.models.mpls.pseudowires import entries
    from agent.models.routing.interfaces import ETHERNET_TYPE, type_in_kernel
    from agent.schema.loader import load_schema

    if not (state_dir / store.FILE_NAME).exists():
        return []
    try:
        datastore = Datastore(load_schema(), state_dir)
    except store.StoreError as error:
        raise CommandError(str(error)) from None
    asyncio.run(datastore.close())
    names = (entry["interface"] for entry in entries(datastore.running.stored).values())
    return [name for name in names if type_in_kernel(name) in (None, ETHERNET_TYPE)]


def _become(command: str, state_dir: Path, *arguments: str) -> None:
    module = [sys.executable, "-P", "-m", "forwarding.offline"]
    os.execv(sys.executable, [*module, command, os.path.abspath(state_dir), *arguments])
