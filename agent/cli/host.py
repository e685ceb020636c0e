"""`lsrd cleanup` and `lsrd close-circuits`. forwarding does the work, with libraries that we do not load."""

import asyncio
import os
import pwd
import sys
from pathlib import Path
from typing import Annotated

import typer

from agent.cli.errors import CommandError
from agent.cli.options import DEFAULT_STATE_DIR
from forwarding.api.pseudowires import CIRCUITS_FILE, StoredCircuits
from ipc import capabilities
from ipc.files import read_json
from ipc.process import FatalError
from ipc.settings import Settings
from ipc.supervision import privileges
from ipc.supervision.state_dir import InUseError, lock

_StateDir = Annotated[  # which only its owner can read
    Path, typer.Option(envvar="LSRD_STATE_DIR", metavar="DIR", readable=False, help="The router's state directory.")
]


def cleanup(state_dir: _StateDir = DEFAULT_STATE_DIR) -> None:
    """Remove all that a stopped lsrd has left on the host: a data plane that it kept, and its closed circuits.

    The circuits become ordinary ports, so disconnect their customers first. The configuration stays.
    """
    from agent.datastore import store

    _become_owner(state_dir)
    traces = Settings(state_dir=str(state_dir)).run_dir, state_dir / CIRCUITS_FILE, state_dir / store.FILE_NAME
    if not any(map(Path.exists, traces)):
        raise CommandError(
            f"no router has used {state_dir}: give the router's directory with --state-dir, "
            "or if all its files are lost, start and stop lsrd first"
        )
    try:
        os.set_inheritable(lock(state_dir), True)
    except InUseError:
        raise CommandError(f"lsrd is running with {state_dir}; stop it first") from None
    except FatalError as error:
        raise CommandError(str(error)) from None
    _execute("cleanup", state_dir)


def close_circuits(state_dir: _StateDir = DEFAULT_STATE_DIR) -> None:
    """Keep the host off the ports of pseudowires until lsrd starts. Run it at boot, before the network comes up.

    It ignores other flags, so that it can be given those of `lsrd run`.
    """
    _become_owner(state_dir)
    try:
        os.set_inheritable(lock(state_dir), True)
    except InUseError:
        print("lsrd is running, and keeps its circuits closed.")
        return
    except FatalError:
        pass  # a file system that is read-only must not leave the ports open
    try:
        read_json(state_dir / CIRCUITS_FILE, StoredCircuits)
    except (OSError, ValueError):
        _execute("close-circuits", state_dir, *_configured(state_dir))
    _execute("close-circuits", state_dir)


vars(close_circuits)["context_settings"] = {"ignore_unknown_options": True, "allow_extra_args": True}


def _become_owner(state_dir: Path) -> None:
    """Become the directory's owner, who must be able to read what we write."""
    if not capabilities.held().permitted & capabilities.Capability.NET_ADMIN:
        raise CommandError("changing the host needs CAP_NET_ADMIN; run this as root")
    if not state_dir.is_dir():
        raise CommandError(f"there is no state directory {state_dir}: give the router's with --state-dir")
    os.umask(0o077)
    try:
        if (owner := state_dir.stat().st_uid) != os.geteuid():
            privileges.confine_supervisor(Settings(state_dir=os.path.abspath(state_dir)), pwd.getpwuid(owner))
    except FatalError as error:
        raise CommandError(str(error)) from None
    except KeyError:
        raise CommandError(f"{state_dir} belongs to user {owner}, who has no account here") from None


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


def _execute(command: str, state_dir: Path, *arguments: str) -> None:
    module = [sys.executable, "-P", "-m", "forwarding.offline"]
    os.execv(sys.executable, [*module, command, os.path.abspath(state_dir), *arguments])
