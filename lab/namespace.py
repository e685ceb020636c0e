"""A named network namespace, and the ways to act inside it."""

import contextlib
import ctypes
import json
import os
import shlex
import signal
import socket
import subprocess
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import Any

from lab.waiting import wait_for

NETNS_DIRECTORY = Path("/run/netns")
_CLONE_NEWNET = 0x40000000

Argument = str | int | Path


class LabError(Exception):
    """The lab could not do what was asked; the message says why."""


def run(
    *command: Argument, check: bool = True, timeout: float = 120, **options: Any
) -> subprocess.CompletedProcess[str]:
    """Run a command to its end and keep its output. With `check`, a failure raises LabError."""
    words = [str(word) for word in command]
    try:
        result = subprocess.run(words, capture_output=True, text=True, timeout=timeout, **options)
    except FileNotFoundError:
        raise LabError(f"{words[0]} is not installed") from None
    if check and result.returncode:
        raise LabError(f"{shlex.join(words)} ended with status {result.returncode}: {result.stderr or result.stdout}")
    return result


def stop_process(process: subprocess.Popen[Any], signum: int = signal.SIGTERM, timeout: float = 30) -> int:
    """Signal a child and return its exit status; one that outlasts the timeout is killed."""
    process.send_signal(signum)
    try:
        return process.wait(timeout)
    except subprocess.TimeoutExpired:
        process.kill()
        return process.wait()


def _set_namespace(descriptor: int) -> None:
    # os.setns came with Python 3.12.
    if ctypes.CDLL(None, use_errno=True).setns(descriptor, _CLONE_NEWNET):
        raise OSError(ctypes.get_errno(), "cannot enter the network namespace")


class Namespace:
    """A handle on the namespace that `ip netns` knows as `netns`."""

    def __init__(self, netns: str) -> None:
        self.netns = netns
        self._children: list[subprocess.Popen[Any]] = []

    def create(self) -> None:
        run("ip", "netns", "add", self.netns)

    def delete(self) -> None:
        """Kill whatever still runs inside, and remove the namespace with its links."""
        with contextlib.suppress(TimeoutError):
            wait_for(lambda: not self.signal_all(signal.SIGKILL), timeout=10)  # again, since one may just have forked
        for child in self._children:
            child.kill()
            child.wait()
        run("ip", "netns", "delete", self.netns, check=False)

    def pids(self) -> list[int]:
        """The processes that run inside."""
        listed = run("ip", "netns", "pids", self.netns, check=False).stdout.split()
        # When we are inside, `ip` lists itself too.
        return [pid for pid in map(int, listed) if pid != os.getpid() and os.path.exists(f"/proc/{pid}")]

    def signal_all(self, signum: int) -> list[int]:
        """Signal the processes that run inside, and return them."""
        for pid in (pids := self.pids()):
            with contextlib.suppress(ProcessLookupError):
                os.kill(pid, signum)
        return pids

    def command(self, *command: Argument) -> list[str]:
        """The command line that runs `command` inside."""
        return ["ip", "netns", "exec", self.netns, *map(str, command)]

    def run(self, *command: Argument, **options: Any) -> subprocess.CompletedProcess[str]:
        """Run a command inside; takes `check`, `timeout` and the options of subprocess.run."""
        return run(*self.command(*command), **options)

    def spawn(self, *command: Argument, **options: Any) -> subprocess.Popen[Any]:
        """Start a command inside; takes the options of subprocess.Popen. It ends with the namespace at the latest."""
        options.setdefault("stdin", subprocess.DEVNULL)
        child = subprocess.Popen(self.command(*command), start_new_session=True, **options)
        self._children.append(child)
        return child

    def ip(self, arguments: str, check: bool = True) -> str:
        """Run `ip`, as in `node.ip("route add 192.0.2.0/24 via 10.0.1.2")`."""
        return run("ip", "-netns", self.netns, *arguments.split(), check=check).stdout

    def ip_json(self, arguments: str) -> Any:
        return json.loads(self.ip(f"-json {arguments}") or "[]")

    def ip_batch(self, lines: Iterable[str]) -> None:
        """Run many `ip` commands in one process."""
        run("ip", "-netns", self.netns, "-batch", "-", input="".join(f"{line}\n" for line in lines), timeout=600)

    @contextlib.contextmanager
    def entered(self) -> Iterator[None]:
        """Move the calling thread inside. Sockets and threads made meanwhile stay inside afterwards."""
        with open("/proc/thread-self/ns/net") as home, open(NETNS_DIRECTORY / self.netns) as target:
            _set_namespace(target.fileno())
            try:
                yield
            finally:
                _set_namespace(home.fileno())

    def socket(self, family: int = socket.AF_INET, kind: int = socket.SOCK_STREAM, protocol: int = 0) -> socket.socket:
        with self.entered():
            return socket.socket(family, kind, protocol)

    def sysctl(self, name: str, value: int | str | None = None) -> str:
        """Read one of the namespace's own settings (net.*), after writing `value` if it is given."""
        if not name.startswith("net."):
            raise LabError(f"{name} belongs to the whole machine, not to a namespace")
        path = Path("/proc/sys", *name.split("."))
        with self.entered():
            if value is not None:
                path.write_text(str(value))
            return path.read_text().strip()
