"""A private view of the machine, for commands that use fixed names: `lsrd lab up`, /var/lib/lsrd, port 9339."""

import os
import subprocess
from pathlib import Path

from tests.support.requirements import require

PRELUDE = Path(__file__).with_name("docs_prelude.sh")

_SET_UP = """
mount -t tmpfs tmpfs /run
mount -t tmpfs tmpfs /var/lib
ip link set lo up
echo ready
read -r _
"""


class Sandbox:
    """Mount, network and PID namespaces. Whatever runs inside ends with them, as does the test's process."""

    def __init__(self):
        require("root", "ip", "unshare", "nsenter")
        command = ["unshare", "--mount", "--net", "--pid", "--kill-child", "--mount-proc", "bash", "-ec", _SET_UP]
        self._holder = subprocess.Popen(command, stdin=subprocess.PIPE, stdout=subprocess.PIPE, text=True)
        assert self._holder.stdout.readline() == "ready\n"
        self._init = Path(f"/proc/{self._holder.pid}/task/{self._holder.pid}/children").read_text().strip()

    def __enter__(self):
        return self

    def __exit__(self, *_):
        self._holder.communicate()

    def run(self, *command, cwd="/", env=None, timeout=240):
        """Run a command that must succeed, and return what it printed on both streams."""
        enter = ["nsenter", "--target", self._init, "--mount", "--net", "--pid", f"--wdns={cwd}"]
        # A file, since a pipe would stay open in whatever the command leaves running.
        with open(os.memfd_create("output"), "r+", errors="replace") as output:
            streams = {"stdin": subprocess.DEVNULL, "stdout": output, "stderr": output}
            try:
                status = subprocess.run(
                    [*enter, *command], env=os.environ | (env or {}), timeout=timeout, **streams
                ).returncode
            except subprocess.TimeoutExpired:
                status = "a timeout"
            output.seek(0)
            printed = output.read()
        assert status == 0, f"ended with {status}:\n{printed[-6000:]}"
        return printed
