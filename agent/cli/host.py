"""`lsrd cleanup` and `lsrd close-circuits`. forwarding does the work, with libraries that we do not load."""

import os
import sys
from pathlib import Path

from agent.cli.errors import CommandError
from agent.cli.options import DEFAULT_STATE_DIR, StateDir


def cleanup(state_dir: StateDir = DEFAULT_STATE_DIR) -> None:
    """Remove all that a stopped lsrd has left on the host: a data plane that it kept, and its closed circuits.

    The circuits become ordinary ports, so disconnect their customers first. The configuration stays.
    """
    _become("cleanup", state_dir)


def close_circuits(state_dir: StateDir = DEFAULT_STATE_DIR) -> None:
    """Keep the host off the ports of pseudowires until lsrd starts. Run it at boot, before the network comes up."""
    _become("close-circuits", state_dir)


def _become(command: str, state_dir: Path) -> None:
    if not state_dir.is_dir():
        raise CommandError(f"there is no state directory {state_dir}: give the router's with --state-dir")
    os.execv(sys.executable, [sys.executable, "-P", "-m", "forwarding.offline", command, os.path.abspath(state_dir)])
