"""One supervised process, seen from outside: started by exec, watched, and restarted with back-off."""

import asyncio
import logging
import os
import signal
import subprocess
import sys
import time
from collections.abc import Callable

import msgspec
from msgspec.structs import replace

from ipc.api import ProcessState
from ipc.process import EXIT_FATAL, READY
from ipc.settings import Role, Settings
from ipc.table import Table

log = logging.getLogger(__name__)

_CHILD = (sys.executable, "-P", "-m", "ipc.supervision.child")
_FIRST_DELAY_SECONDS, _LONGEST_DELAY_SECONDS = 0.05, 10.0
_STABLE_SECONDS = 10
_START_WATCHDOG_FACTOR = 4  # for imports on a slow or busy machine
_STOP_SECONDS = 30


def restart_delay(previous: float, ran_seconds: float) -> float:
    """Seconds before the next start: twice the previous wait, unless the process ran long enough to count as stable."""
    if ran_seconds >= _STABLE_SECONDS:
        return _FIRST_DELAY_SECONDS
    return min(max(2 * previous, _FIRST_DELAY_SECONDS), _LONGEST_DELAY_SECONDS)


class SupervisedProcess:
    """Keeps one child running while it is wanted, and its row in `states` true. `on_fatal` hears of a FatalError."""

    def __init__(
        self,
        role: Role,
        module: str,
        settings: Settings,
        states: Table[Role, ProcessState],
        lock_fd: int,
        on_fatal: Callable[[], None],
    ) -> None:
        self._role, self._module, self._settings = role, module, settings
        self._states, self._lock_fd, self._on_fatal = states, lock_fd, on_fatal
        self._process: subprocess.Popen[bytes] | None = None
        self._wanted = False
        self._stopping = False
        self._restart_timer: asyncio.TimerHandle | None = None
        self._delay = 0.0
        self._started_at = 0.0
        self._silent_seconds = 0.0
        self._hung = False
        states.set(role, ProcessState(status="stopped"))

    def set_wanted(self, wanted: bool) -> None:
        """Start the process, or ask it to stop."""
        if wanted == self._wanted:
            return
        self._wanted = wanted
        if self._restart_timer:
            self._restart_timer.cancel()
        if self._process is None:
            self._start() if wanted else self._publish(status="stopped")
        elif not wanted and not self._stopping:
            self._stopping = True
            self._silent_seconds = 0
            self._process.send_signal(signal.SIGTERM)
            self._process.send_signal(signal.SIGCONT)

    def check_heartbeat(self, seconds: float) -> None:
        """Add `seconds` to the time without a heartbeat, and kill the process if that is too long.

        Calls count, not the clock, so a supervisor that was itself paused kills nothing.
        """
        if self._process is None or self._hung:
            return
        self._silent_seconds += seconds
        factor = 1 if self._states[self._role].status == "running" else _START_WATCHDOG_FACTOR
        limit = _STOP_SECONDS if self._stopping else factor * self._settings.watchdog_seconds
        if self._silent_seconds > limit:
            log.error("%s has not responded for %g s; killing it", self._role, limit)
            self._hung = True
            self._process.kill()

    def _start(self) -> None:
        self._started_at = time.monotonic()
        heartbeats, their_end = os.pipe()
        arguments = [self._role, self._module, str(os.getpid()), str(their_end)]
        try:
            self._process = subprocess.Popen(
                [*_CHILD, *arguments, msgspec.json.encode(self._settings)],
                stdin=subprocess.DEVNULL,
                pass_fds=(their_end, self._lock_fd),
                process_group=0,  # Ctrl-C is for the supervisor alone
            )
        except OSError as error:
            os.close(heartbeats)
            self._schedule_restart(f"could not start: {error.strerror}")
            return
        finally:
            os.close(their_end)
        self._stopping = self._hung = False
        self._silent_seconds = 0
        self._publish(status="starting", pid=self._process.pid, started_at=time.time())
        asyncio.get_running_loop().add_reader(heartbeats, self._read_heartbeats, heartbeats)

    def _read_heartbeats(self, heartbeats: int) -> None:
        """Read the child's pipe, which closes when the child exits."""
        if data := os.read(heartbeats, 4096):
            if not self._stopping:
                self._silent_seconds = 0
            if READY in data:
                self._publish(status="running")
            return
        asyncio.get_running_loop().remove_reader(heartbeats)
        os.close(heartbeats)
        assert self._process
        status, self._process = self._process.wait(), None
        self._exited(status)

    def _exited(self, status: int) -> None:
        if status == EXIT_FATAL:
            self._on_fatal()
        if not self._wanted:
            self._publish(status="stopped", pid=None, started_at=None)
        elif self._stopping:
            self._start()
        elif self._hung:
            self._schedule_restart("hung")
        else:
            self._schedule_restart(f"exited with status {status}" if status >= 0 else f"ended by signal {-status}")

    def _schedule_restart(self, cause: str) -> None:
        self._delay = restart_delay(self._delay, time.monotonic() - self._started_at)
        log.error("%s %s; restarting it in %g s", self._role, cause, self._delay)
        restarts = self._states[self._role].restarts + 1
        self._publish(status="restarting", pid=None, started_at=None, restarts=restarts, last_failure=cause)
        self._restart_timer = asyncio.get_running_loop().call_later(self._delay, self._start)

    def _publish(self, **changes: object) -> None:
        self._states.set(self._role, replace(self._states[self._role], **changes))
