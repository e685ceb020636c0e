import os
import re
import signal
import socket
import subprocess
import sys
from pathlib import Path

import pytest

from ipc.supervision.supervised import restart_delay
from lab import wait_for

PROGRAM = """
import sys
from ipc.supervision import supervisor
from ipc import settings
modules = dict.fromkeys(supervisor.MODULES, "idle_child")
sys.exit(supervisor.main(settings.Settings(state_dir=sys.argv[1], watchdog_seconds=float(sys.argv[2])), modules))
"""


class Supervisor:
    def __init__(self, state_dir, log, watchdog, environment):
        self.log = log
        environment = os.environ | {"PYTHONPATH": str(Path(__file__).parent)} | environment
        with log.open("w") as stderr:
            command = [sys.executable, "-c", PROGRAM, state_dir, str(watchdog)]
            self.process = subprocess.Popen(command, stderr=stderr, env=environment)

    def says(self, text):
        return wait_for(lambda: text in self.log.read_text(), text)

    def children(self):
        pids = Path(f"/proc/{self.process.pid}/task/{self.process.pid}/children").read_text().split()
        found = {
            re.search(r"ipc.supervision.child\0([\w-]+)|$", Path(f"/proc/{pid}/cmdline").read_text())[1]: pid
            for pid in pids
        }
        return {role: int(pid) for role, pid in found.items() if role}


@pytest.fixture
def start(tmp_path):
    started = []

    def start(watchdog=60, **environment):
        started.append(Supervisor(tmp_path / "state", tmp_path / f"{len(started)}.log", watchdog, environment))
        return started[-1]

    yield start
    for each in started:
        each.process.kill()
        each.process.wait()


def is_gone(pid):
    try:
        return Path(f"/proc/{pid}/stat").read_text().split()[2] == "Z"
    except (FileNotFoundError, ProcessLookupError):
        return True


def test_dead_and_hung_processes_are_restarted_and_none_is_orphaned(start):
    supervisor = start(watchdog=3)
    supervisor.says("lsrd is ready")
    before = supervisor.children()
    assert set(before) == {"agent", "forwarding", "ldp-labels", "ldp-wire"}
    os.kill(before["agent"], signal.SIGKILL)
    os.kill(before["ldp-wire"], signal.SIGSTOP)
    supervisor.says("agent ended by signal 9; restarting it")
    supervisor.says("ldp-wire hung; restarting it")
    after = wait_for(lambda: len(now := supervisor.children()) == 4 and now)
    assert {role for role in before if before[role] != after[role]} == {"agent", "ldp-wire"}

    os.kill(after["forwarding"], signal.SIGSTOP)
    supervisor.process.kill()
    wait_for(lambda: all(map(is_gone, after.values())), "the children to end")


def test_systemd_hears_of_readiness_and_a_second_lsrd_is_refused(start, tmp_path):
    with socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM) as systemd:
        systemd.bind(str(tmp_path / "notify"))
        systemd.settimeout(60)
        first = start(NOTIFY_SOCKET=str(tmp_path / "notify"))
        wait_for(lambda: systemd.recv(100) == b"READY=1")
    assert (tmp_path / "state").stat().st_mode & 0o777 == 0o700

    second = start()
    assert second.process.wait(60) == 1
    second.says("another lsrd is using the state directory")
    first.process.terminate()
    assert first.process.wait(60) == 0
    assert "error" not in first.log.read_text()


def test_a_fatal_error_stops_everything_without_a_traceback(start, tmp_path):
    (tmp_path / "state").mkdir()
    (tmp_path / "state/fatal").touch()
    supervisor = start()
    assert supervisor.process.wait(60) == 1
    log = supervisor.log.read_text()
    assert "the port is in use" in log
    assert "Traceback" not in log


def test_a_router_in_service_outlives_a_process_that_cannot_start_again(start, tmp_path):
    supervisor = start()
    supervisor.says("lsrd is ready")
    before = supervisor.children()
    (tmp_path / "state/fatal").touch()
    os.kill(before.pop("agent"), signal.SIGKILL)
    supervisor.says("agent exited with status 78; restarting it")
    assert not any(map(is_gone, before.values()))


def test_restarts_back_off_until_a_process_has_run_for_a_while():
    delays = [0]
    for _ in range(10):
        delays.append(restart_delay(delays[-1], ran_seconds=1))
    assert delays[1:] == [0.05, 0.1, 0.2, 0.4, 0.8, 1.6, 3.2, 6.4, 10, 10]
    assert restart_delay(10, ran_seconds=11) == 0.05
