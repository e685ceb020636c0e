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
_FIRST_DELAY, _LONGEST_DELAY = 0.05, 10.0
_STABLE_SECONDS = 10
_PATIENCE_AT_START = 4  # times the watchdog, for imports on a slow or busy machine
_STOP_SECONDS = 30


def restart_delay(previous: float, ran_seconds: float) -> float:
    if ran_seconds >= _STABLE_SECONDS:
        return _FIRST_DELAY
    return min(max(2 * previous, _FIRST_DELAY), _LONGEST_DELAY)


class Supervised:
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
        self._restart: asyncio.TimerHandle | None = None
        self._delay = 0.0
        self._started_at = 0.0
        self._silent_seconds = 0.0
        self._hung = False
        states.set(role, ProcessState(status="stopped"))

    def want(self, wanted: bool) -> None:
        if wanted == self._wanted:
            return
        self._wanted = wanted
        if self._restart:
            self._restart.cancel()
        if self._process is None:
            self._start() if wanted else self._report(status="stopped")
        elif not wanted and not self._stopping:
            self._stopping = True
            self._silent_seconds = 0
            self._process.send_signal(signal.SIGTERM)
            self._process.send_signal(signal.SIGCONT)

    def tick(self, seconds: float) -> None:
        """Kill a silent process. Ticks count, not the clock, so a supervisor that was paused blames no one."""
        if self._process is None or self._hung:
            return
        self._silent_seconds += seconds
        patience = 1 if self._states[self._role].status == "running" else _PATIENCE_AT_START
        limit = _STOP_SECONDS if self._stopping else patience * self._settings.watchdog_seconds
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
            self._failed(f"could not start: {error.strerror}")
            return
        finally:
            os.close(their_end)
        self._stopping = self._hung = False
        self._silent_seconds = 0
        self._report(status="starting", pid=self._process.pid, started_at=time.time())
        asyncio.get_running_loop().add_reader(heartbeats, self._read, heartbeats)

    def _read(self, heartbeats: int) -> None:
        if data := os.read(heartbeats, 4096):
            if not self._stopping:
                self._silent_seconds = 0
            if READY in data:
                self._report(status="running")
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
            self._report(status="stopped", pid=None, started_at=None)
        elif self._stopping:
            self._start()
        elif self._hung:
            self._failed("hung")
        else:
            self._failed(f"exited with status {status}" if status >= 0 else f"ended by signal {-status}")

    def _failed(self, cause: str) -> None:
        self._delay = restart_delay(self._delay, time.monotonic() - self._started_at)
        log.error("%s %s; restarting it in %g s", self._role, cause, self._delay)
        restarts = self._states[self._role].restarts + 1
        self._report(status="restarting", pid=None, started_at=None, restarts=restarts, last_failure=cause)
        self._restart = asyncio.get_running_loop().call_later(self._delay, self._start)

    def _report(self, **changes: object) -> None:
        self._states.set(self._role, replace(self._states[self._role], **changes))
