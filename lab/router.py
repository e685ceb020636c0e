"""A node that runs lsrd."""

import contextlib
import json
import os
import signal
import socket
import subprocess
import sys
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from lab.namespace import Argument, LabError, stop_process
from lab.node import Node
from lab.relay import Relay
from lab.waiting import wait_for

GNMI_PORT = 9339
LSRD = (sys.executable, "-P", "-m", "agent.cli")


class Router(Node):
    """A node that runs lsrd, with gNMI on 127.0.0.1:9339 inside its namespace.

    The attributes below apply at the next start.
    """

    dataplane = "none"
    config: dict[str, Any] | None = None  # seeds an empty store
    insecure = True
    arguments: Sequence[Argument] = ()  # added to `lsrd run`
    source: Path | None = None  # a tree with another release of lsrd, to run instead of this one
    start_timeout: float = 120

    process: subprocess.Popen[bytes] | None = None  # the supervisor
    _relay: Relay | None = None
    _notify_socket: socket.socket | None = None  # where lsrd reports as it would to systemd

    @property
    def state_dir(self) -> Path:
        return self.directory / "state"

    @property
    def target(self) -> str:
        """A gRPC target that reaches the router from outside its namespace, as long as this process lives."""
        path = self.directory / "gnmi.sock"
        if self._relay is None:
            self._relay = Relay(path, self, GNMI_PORT)
        return f"unix://{path}"

    def launch(self) -> None:
        command: list[Argument] = [*LSRD, "run", "--state-dir", self.state_dir, "--dataplane", self.dataplane]
        command += ["--watchdog", 60, *self.arguments]  # a lab may share a small machine with many others
        if self.insecure:
            command.append("--insecure")
        if self.config is not None:
            seed = self.directory / "config.json"
            seed.write_text(json.dumps(self.config, indent=2))
            command += ["--config", seed]
        self._close_notify_socket()
        self._notify_socket = self.socket(socket.AF_UNIX, socket.SOCK_DGRAM | socket.SOCK_NONBLOCK)
        self._notify_socket.bind("\0lab")  # abstract names belong to the namespace
        environment = self._environment(NOTIFY_SOCKET="@lab")
        with (self.directory / "lsrd.log").open("ab") as log:
            self.process = self.spawn(*command, stdout=log, stderr=log, env=environment)

    def _environment(self, **variables: str) -> dict[str, str]:
        return {**os.environ, **({"PYTHONPATH": str(self.source)} if self.source else {}), **variables}

    def wait_ready(self) -> None:
        try:
            wait_for(self._is_ready, f"{self.name} to be ready", timeout=self.start_timeout, promptly=True)
        except TimeoutError as error:  # the supervisor lives on while a child keeps crashing
            raise TimeoutError(f"{error}. Its log ends:\n{self.log()[-4000:]}") from None

    def _is_ready(self) -> bool:
        if self.process is None or self.process.poll() is not None:
            raise LabError(f"lsrd is not running on {self.name}:\n{self.log()[-4000:]}")
        with contextlib.suppress(BlockingIOError):
            while self._notify_socket:
                if self._notify_socket.recv(256) == b"READY=1":
                    self._close_notify_socket()
        with self.socket() as probe:
            return not self._notify_socket and probe.connect_ex(("127.0.0.1", GNMI_PORT)) == 0

    def _close_notify_socket(self) -> None:
        if self._notify_socket:
            self._notify_socket.close()
            self._notify_socket = None

    def stop(self, signum: int = signal.SIGTERM) -> int:
        """Stop lsrd and return its exit status."""
        process, self.process = self.process, None
        return stop_process(process, signum) if process else 0

    def restart(self) -> None:
        self.stop()
        self.start()

    def delete(self) -> None:
        if self._relay:
            self._relay.close()
        self._close_notify_socket()
        super().delete()

    def processes(self) -> dict[str, int]:
        """The process IDs by name: supervisor, agent, ldp-wire, ldp-labels, forwarding and oam."""
        if self.process is None:
            return {}
        found = {"supervisor": self.process.pid}
        for children in Path(f"/proc/{self.process.pid}/task").glob("*/children"):
            with contextlib.suppress(OSError):
                for pid in children.read_text().split():
                    words = Path(f"/proc/{pid}/cmdline").read_text().split("\0")
                    if "ipc.supervision.child" in words:
                        found[words[words.index("ipc.supervision.child") + 1]] = int(pid)
        return found

    def pid(self, name: str) -> int:
        """The ID of the named process, once it runs."""
        return wait_for(lambda: self.processes().get(name), f"{name} to run on {self.name}")

    def kill(self, name: str, signum: int = signal.SIGKILL) -> int:
        """Signal the named process and return its ID."""
        pid = self.pid(name)
        os.kill(pid, signum)
        return pid

    def crash(self, name: str) -> None:
        """Kill the named process, and wait until the supervisor has started another."""
        old = self.kill(name)
        wait_for(lambda: self.processes().get(name, old) != old, f"a new {name} on {self.name}")
        self.wait_ready()

    def cli(self, *arguments: Argument, **options: Any) -> subprocess.CompletedProcess[str]:
        """Run a client command against this router, as in `router.cli("show", "peers", "--json")`."""
        environment = self._environment(LSRD_STATE_DIR=str(self.state_dir), LSRD_INSECURE=str(int(self.insecure)))
        return self.run(*LSRD, *arguments, env=environment | options.pop("env", {}), **options)
