"""The process behind `lsrd run`: it starts the others, keeps them running and stops them."""

import asyncio
import logging
import os
import pwd
import signal
import socket
import sys
import time
from collections.abc import Mapping
from contextlib import suppress
from pathlib import Path

import msgspec

from ipc import logs
from ipc.api import ProcessState, demand_table, process_table
from ipc.link import Link
from ipc.process import HEARTBEATS_PER_WATCHDOG, FatalError
from ipc.settings import Role, Settings
from ipc.supervision import privileges, state_dir
from ipc.supervision.supervised import SupervisedProcess

log = logging.getLogger(__name__)

# Also the order of the stop signals: whoever holds forwarding state hears first, so it
# does not take the end of the sessions for a fault.
MODULES = {
    Role.FORWARDING: "forwarding.process",
    Role.LDP_LABELS: "ldp.labels.process",
    Role.LDP_WIRE: "ldp.wire.process",
    Role.AGENT: "agent.process",
    Role.OAM: "forwarding.oam.process",
}
_ON_DEMAND = {Role.OAM}


class Supervisor:
    """Runs one child for each role, publishes their states to the agent, and reports to systemd."""

    def __init__(self, settings: Settings, modules: Mapping[Role, str], lock_fd: int) -> None:
        self._settings = settings
        self._states, self._demand = process_table(), demand_table()
        self._states.set(Role.SUPERVISOR, ProcessState(status="running", pid=os.getpid(), started_at=time.time()))
        self._children = {
            role: SupervisedProcess(role, module, settings, self._states, lock_fd, self._cannot_start)
            for role, module in modules.items()
        }
        self._exit_status: int | None = None
        self._was_ready = False
        self._finished = asyncio.Event()
        self._states.watch(lambda _: self._check_progress())
        self._demand.watch(lambda _: self._start_or_stop_children())

    async def run(self) -> int:
        """Supervise until a signal or a failed start has stopped every child, and return the exit status."""
        loop = asyncio.get_running_loop()
        for signum in (signal.SIGTERM, signal.SIGINT):
            loop.add_signal_handler(signum, self._stop, 0)
        loop.add_signal_handler(signal.SIGHUP, log.info, "SIGHUP ignored: certificates and users reload by themselves")
        self._start_or_stop_children()
        link = Link(Role.SUPERVISOR, Role.AGENT, publishes=[self._states], mirrors=[self._demand])
        async with asyncio.TaskGroup() as group:
            tasks = [group.create_task(link.run(self._settings.run_dir)), group.create_task(self._run_watchdog())]
            await self._finished.wait()
            for task in tasks:
                task.cancel()
        log.info("lsrd has stopped")
        return self._exit_status or 0

    async def _run_watchdog(self) -> None:
        period = self._settings.watchdog_seconds / HEARTBEATS_PER_WATCHDOG
        while True:
            await asyncio.sleep(period)
            _notify_systemd("WATCHDOG=1")
            for child in self._children.values():
                child.check_heartbeat(period)

    def _start_or_stop_children(self) -> None:
        for role, child in self._children.items():
            child.set_wanted(self._exit_status is None and (role not in _ON_DEMAND or self._demand.get(role, False)))

    def _cannot_start(self) -> None:
        """Stop lsrd if it was never ready. A router in service keeps its other processes, and tries again."""
        if not self._was_ready:
            self._stop(1)

    def _stop(self, exit_status: int) -> None:
        if self._exit_status is None:
            self._exit_status = exit_status
            _notify_systemd("STOPPING=1")
            self._start_or_stop_children()
            self._check_progress()

    def _check_progress(self) -> None:
        """Announce readiness once all children run, or finish once all have stopped."""
        status = {role: self._states[role].status for role in self._children}
        if self._exit_status is not None:
            if set(status.values()) == {"stopped"}:
                self._finished.set()
        elif not self._was_ready and all(status[role] == "running" for role in status.keys() - _ON_DEMAND):
            self._was_ready = True
            log.info("lsrd is ready")
            _notify_systemd("READY=1")


def _notify_systemd(state: str) -> None:
    if address := os.environ.get("NOTIFY_SOCKET"):
        with socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM) as sender, suppress(OSError):
            sender.sendto(state.encode(), socket.MSG_DONTWAIT, "\0" + address[1:] if address[0] == "@" else address)


def _account(name: str | None) -> pwd.struct_passwd | None:
    try:
        return pwd.getpwnam(name) if name else None
    except KeyError:
        raise FatalError(f"--user: there is no user {name}") from None


def main(settings: Settings, modules: Mapping[Role, str] = MODULES) -> int:
    """Claim the state directory, drop privileges and supervise. Returns the exit status."""
    logs.configure(Role.SUPERVISOR, settings)
    try:
        account = _account(settings.user)
        state_dir.prepare(Path(settings.state_dir), account)
        os.umask(0o077)
        privileges.confine_supervisor(settings, account)
        lock_fd = state_dir.lock(Path(settings.state_dir))
    except FatalError as error:
        log.error("%s", error)
        return 1
    return asyncio.run(Supervisor(settings, modules, lock_fd).run())


if __name__ == "__main__":
    sys.exit(main(msgspec.json.decode(sys.argv[1], type=Settings)))
