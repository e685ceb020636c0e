"""What the supervisor and the agent tell each other."""

from typing import Literal

from msgspec import Struct

from ipc.settings import Role
from ipc.table import Table


class ProcessState(Struct, frozen=True, kw_only=True):
    status: Literal["starting", "running", "restarting", "stopped"]
    pid: int | None = None
    started_at: float | None = None  # seconds since the epoch
    restarts: int = 0
    last_failure: str | None = None


def process_table() -> Table[Role, ProcessState]:
    """The state of each process. The supervisor publishes it, and lists itself too."""
    return Table("processes", Role, ProcessState)


def demand_table() -> Table[Role, bool]:
    """Whether each process that runs only on demand is wanted. The agent publishes it."""
    return Table("demand", Role, bool)
