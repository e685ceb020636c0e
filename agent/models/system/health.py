"""lsrd-system: the health of the processes, and the settings and counters of telemetry."""

import functools
import os
from contextlib import suppress
from pathlib import Path

from agent.events.log import timestamp
from agent.models.base import Agent, Model, Tree
from agent.models.times import date_and_time
from ipc.api import ProcessState, process_table
from ipc.logs import printable
from ipc.settings import Role

SYSTEM = "lsrd-system:system"
_UTIME, _STIME, _RSS = 11, 12, 21  # among the fields of /proc/PID/stat that follow the name


class System(Model):
    """Serves the state of the processes, the gNMI server and the event log, and configures the log."""

    def __init__(self, agent: Agent) -> None:
        super().__init__(agent)
        self.processes = process_table()
        agent.link(Role.SUPERVISOR).attach(mirrors=[self.processes])
        self.processes.watch(agent.view((SYSTEM, "processes"), self._render_processes, refresh=_render_anew).changed)
        agent.view((SYSTEM, "events"), self._render_events, refresh=_render_anew)
        agent.view((SYSTEM, "gnmi"), lambda: {"subscriptions": agent.subscriptions}, refresh=_render_anew)
        agent.view((SYSTEM, "version"), _version)

    def apply(self, config: Tree, previous: Tree) -> None:
        events = config[SYSTEM]["events"]
        self.agent.events.configure(events["log-size"], events["rate-limit"])

    async def run(self) -> None:
        await self.agent.events.run()

    def _render_processes(self) -> Tree:
        return {"process": {(role.value,): _process(role, state) for role, state in self.processes.items()}}

    def _render_events(self) -> Tree:
        log = self.agent.events
        names = [name for name, node in self.agent.schema.root.operations.items() if node.kind == "notification"]
        return {
            "log-start-time": timestamp(log.started_ns),
            "notification": {
                (lane.notification,): {
                    "name": lane.notification,
                    "logged": lane.end - lane.restored,
                    "retained": lane.end - lane.oldest,
                    "complete-since": timestamp(lane.complete_since_ns or lane.started_ns),
                }
                for lane in map(log.lane, names)
            },
        }


async def _render_anew() -> None:
    """A refresh that fetches nothing. Having one makes a view render again for each Get and sample."""


@functools.cache
def _version() -> str | None:
    from importlib.metadata import PackageNotFoundError, version  # slow to import

    try:
        return version("lsrd")
    except PackageNotFoundError:
        return None


def _process(role: Role, state: ProcessState) -> Tree:
    entry: Tree = {"name": role.value, "status": state.status, "restarts": state.restarts}
    if state.started_at is not None:
        entry["start-time"] = date_and_time(int(state.started_at * 1e9))
    if state.last_failure:
        entry["last-failure"] = printable(state.last_failure)
    if state.pid is not None:
        entry["pid"] = state.pid
        with suppress(OSError):  # it has just ended
            fields = Path(f"/proc/{state.pid}/stat").read_bytes().rpartition(b")")[2].split()
            entry["cpu-time"] = (int(fields[_UTIME]) + int(fields[_STIME])) * 1000 // os.sysconf("SC_CLK_TCK")
            entry["memory"] = int(fields[_RSS]) * os.sysconf("SC_PAGE_SIZE")
    return entry
