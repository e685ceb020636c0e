"""A node that runs FRR's daemons, with every socket and file in the node's own directory."""

import json
import shutil
import signal
import socket
import subprocess
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import Any

from lab.namespace import Argument, LabError, run, stop_process
from lab.node import Node
from lab.waiting import wait_for

DAEMON_DIRECTORY = Path("/usr/lib/frr")
AS_NUMBER = 65000
_RESERVED_LABELS = {"exp-null": 0, "imp-null": 3}
_IPV6_EXPLICIT_NULL = 2


class Frr(Node):
    """FRR in the namespace of `node`, which may run lsrd too. zebra always runs.

    The attributes below apply at the next start.
    """

    daemons: Sequence[str] = ("ldpd",)
    config = ""  # as in frr.conf

    def __init__(self, node: Node) -> None:
        super().__init__(node.name, node.netns, node.number, node.directory / "frr")
        if not (DAEMON_DIRECTORY / "zebra").exists():
            raise LabError("FRR is not installed")
        self.interfaces = node.interfaces
        self.processes: dict[str, subprocess.Popen[bytes]] = {}
        self.directory.mkdir()
        shutil.chown(self.directory, "frr", "frr")
        for name in ("empty.conf", "vtysh.conf"):
            (self.directory / name).touch()

    @property
    def zebra_socket(self) -> Path:
        return self.directory / "zserv.api"

    def launch(self) -> None:
        self._launch("zebra")
        # A daemon that finds no zebra waits seconds before it tries again.
        wait_for(lambda: self._is_answering("zebra"), f"zebra on {self.name}", promptly=True)
        for daemon in self.daemons:
            self._launch(daemon)

    def _launch(self, daemon: str) -> None:
        here = self.directory
        (here / f"{daemon}.vty").unlink(missing_ok=True)
        options: list[Argument] = ["-f", here / "empty.conf", "-i", here / f"{daemon}.pid", "-z", self.zebra_socket]
        options += ["-P", "0", "--vty_socket", here, "--log", "stdout"]
        if daemon == "ldpd":
            options += ["--ctl_socket", here]
        with (here / f"{daemon}.log").open("ab") as log:
            self.processes[daemon] = self.spawn(DAEMON_DIRECTORY / daemon, *options, stdout=log, stderr=log)

    def wait_ready(self) -> None:
        wait_for(lambda: all(map(self._is_answering, self.daemons)), f"FRR on {self.name}", promptly=True)
        self._apply(self.config)

    def _is_answering(self, daemon: str) -> bool:
        if self.processes[daemon].poll() is not None:
            raise LabError(f"{daemon} is not running on {self.name}:\n{self.log()[-4000:]}")
        try:
            return bool(self.show("show version", daemon))
        except OSError:
            return False

    def stop(self, signum: int = signal.SIGTERM) -> None:
        while self.processes:
            stop_process(self.processes.popitem()[1], signum)

    def restart(self) -> None:
        self.stop()
        self.start()

    def configure(self, text: str) -> None:
        """Apply lines of frr.conf now, and again after each restart."""
        self._apply(text)
        self.config += f"\n{text}"

    def _apply(self, text: str) -> None:
        path = self.directory / "frr.conf"
        path.write_text(f"{text}\n")
        run(*self._vtysh, "-f", path)

    @property
    def _vtysh(self) -> list[str]:
        return ["vtysh", "--vty_socket", str(self.directory), "--config_dir", str(self.directory)]

    def vtysh(self, *commands: str) -> str:
        return run(*self._vtysh, *(word for command in commands for word in ("-c", command))).stdout

    def show(self, command: str, daemon: str = "ldpd") -> str:
        """Ask one daemon over its vty socket, which spares a polling loop the cost of starting vtysh."""
        with socket.socket(socket.AF_UNIX) as vty:
            vty.settimeout(120)
            vty.connect(str(self.directory / f"{daemon}.vty"))
            _run_vty_command(vty, "enable")
            return _run_vty_command(vty, command)

    def json(self, command: str, daemon: str = "ldpd") -> Any:
        """The JSON form of a show command, as in `frr.json("show mpls ldp discovery")`."""
        return json.loads(self.show(f"{command} json", daemon).strip() or "{}")

    def neighbors(self) -> dict[str, str]:
        """The state of each LDP session, such as "OPERATIONAL", by LSR ID."""
        return {row["neighborId"]: row["state"] for row in self.json("show mpls ldp neighbor").get("neighbors", [])}

    def local_labels(self) -> dict[str, int]:
        """The label that FRR has bound to each prefix. Implicit null is 3."""
        return _labels(self._bindings(), "localLabel")

    def remote_labels(self, lsr_id: str) -> dict[str, int]:
        """The label that FRR has learnt from one peer for each prefix."""
        return _labels((row for row in self._bindings() if row["neighborId"] == lsr_id), "remoteLabel")

    def _bindings(self) -> Any:
        return self.json("show mpls ldp binding").get("bindings", [])

    def ldp_config(
        self, interfaces: Iterable[str] | None = None, *, families: Iterable[int] = (4,), extra: str = ""
    ) -> str:
        """frr.conf text for LDP on the interfaces (all by default), with `extra` lines under each address family."""
        names = list(self.interfaces if interfaces is None else interfaces)
        lines = ["mpls ldp", f" router-id {self.loopback}", " discovery hello interval 1"]
        for family in families:
            lines.append(f" address-family ipv{family}")
            lines.append(f"  discovery transport-address {self.loopback if family == 4 else self.loopback6}")
            lines += [extra, *(f"  interface {name}\n  exit" for name in names), " exit-address-family"]
        return "\n".join([*lines, "exit", ""])

    def ospf_config(self) -> str:
        """frr.conf text for OSPF on every link and the loopback, with timers that converge in seconds."""
        lines = []
        for name in self.interfaces:
            lines += [f"interface {name}", " ip ospf network point-to-point", " ip ospf hello-interval 1"]
            lines += [" ip ospf dead-interval 10", "exit"]
        lines += ["router ospf", f" ospf router-id {self.loopback}", " timers throttle lsa all 100"]
        return "\n".join([*lines, " timers lsa min-arrival 50", " network 10.0.0.0/8 area 0", "exit", ""])

    def isis_config(self) -> str:
        """frr.conf text for IS-IS on every link and the loopback, with timers that converge in seconds."""
        lines = ["router isis lab", f" net 49.0001.0000.0000.{self.number:04}.00", " is-type level-2-only"]
        lines += [" lsp-gen-interval 1", " spf-interval 1", "exit"]
        lines += ["interface lo", " ip router isis lab", " isis passive", "exit"]
        for name in self.interfaces:
            lines += [f"interface {name}", " ip router isis lab", " isis network point-to-point"]
            lines += [" isis hello-interval 1", "exit"]
        return "\n".join([*lines, ""])

    def bgp_config(self, peers: Iterable[Node], networks: Iterable[str] = (), *, families: Iterable[int] = (4,)) -> str:
        """frr.conf text for iBGP between loopback addresses, which announces the networks."""
        lines = [f"router bgp {AS_NUMBER}", f" bgp router-id {self.loopback}", " no bgp default ipv4-unicast"]
        lines.append(" no bgp network import-check")
        peers, networks = list(peers), list(networks)
        for family in families:
            own, *others = (node.loopback if family == 4 else node.loopback6 for node in (self, *peers))
            for other in others:
                lines += [f" neighbor {other} remote-as {AS_NUMBER}", f" neighbor {other} update-source {own}"]
                lines.append(f" neighbor {other} timers connect 1")
            lines += [f" address-family ipv{family} unicast", *(f"  neighbor {other} activate" for other in others)]
            lines += [f"  network {network}" for network in networks if (":" in network) == (family == 6)]
            lines.append(" exit-address-family")
        return "\n".join([*lines, "exit", ""])


def _labels(rows: Iterable[dict[str, str]], column: str) -> dict[str, int]:
    def number(prefix: str, label: str) -> int:
        if label == "exp-null" and ":" in prefix:
            return _IPV6_EXPLICIT_NULL
        return _RESERVED_LABELS[label] if label in _RESERVED_LABELS else int(label)

    return {row["prefix"]: number(row["prefix"], row[column]) for row in rows if row[column] != "-"}


def _run_vty_command(vty: socket.socket, command: str) -> str:
    """Send a command and return its reply. A command ends with a zero byte; a reply, with three and a status."""
    vty.sendall(command.encode() + b"\0")
    reply = bytearray()
    while reply[-4:-1] != b"\0\0\0":
        if not (data := vty.recv(1 << 20)):
            raise ConnectionResetError("FRR closed its vty socket")
        reply += data
    if reply[-1]:
        raise LabError(f"FRR refused {command!r}: {reply[:-4].decode()}")
    return reply[:-4].decode()
