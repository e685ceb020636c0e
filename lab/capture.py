"""Packets recorded by tcpdump and decoded by tshark."""

import signal
import subprocess
from pathlib import Path
from typing import Self

from lab.namespace import LabError, Namespace, run, stop_process

_MAX_PACKETS = 200_000
_BUFFER_KIB = 65536
_MALFORMED = "_ws.malformed || _ws.expert.severity == error || _ws.expert.group == Malformed"


class Capture:
    """A running tcpdump. It records until `stop` or the end of its `with` block, and can be read at any time."""

    def __init__(self, namespace: Namespace, interface: str, expression: str, path: Path) -> None:
        self.path = path
        command = (
            "tcpdump",
            "-nU",
            "--immediate-mode",
            "-B",
            _BUFFER_KIB,
            "-c",
            _MAX_PACKETS,
            "-i",
            interface,
            "-w",
            "-",
        )
        with path.open("wb") as output:
            self._tcpdump = namespace.spawn(*command, expression, stdout=output, stderr=subprocess.PIPE, text=True)
        errors = ""
        for line in self._tcpdump.stderr or ():
            if "listening on" in line:
                return
            errors += line
        raise LabError(f"cannot capture on {interface}: {errors}")

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.stop()

    def stop(self) -> None:
        stop_process(self._tcpdump, signal.SIGINT)

    def fields(self, display_filter: str, *names: str) -> list[tuple[str, ...]]:
        """The named tshark fields of each matching packet. Repeats within one packet are joined by commas."""
        options = [word for name in names for word in ("-e", name)]
        return [tuple(line.split("\t")) for line in self.decode(display_filter, "-T", "fields", *options)]

    def values(self, name: str, display_filter: str = "") -> list[str]:
        """Every value of one field, in order, over all matching packets."""
        return [value for (row,) in self.fields(display_filter or name, name) for value in row.split(",") if value]

    def malformed(self, display_filter: str = "frame") -> list[str]:
        """A line for each matching packet in which tshark finds a fault."""
        return self.decode(f"({display_filter}) && ({_MALFORMED})")

    def decode(self, display_filter: str, *options: str) -> list[str]:
        """tshark's lines of output for the matching packets."""
        result = run("tshark", "-n", "-r", self.path, "-Y", display_filter, *options, check=False)
        if result.returncode and "cut short" not in result.stderr:  # tcpdump may be in the middle of a packet
            raise LabError(f"tshark failed: {result.stderr}")
        return result.stdout.splitlines()
