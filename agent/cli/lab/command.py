"""`lsrd lab`: three routers in network namespaces, to watch or to try things on."""

import os
import re
import shlex
import shutil
import signal
import subprocess
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Annotated

import typer

from agent.cli.errors import CommandError
from agent.cli.run import DataPlane
from lab import Lab, LabError, Namespace
from lab.config import LDP_INSTANCE
from lab.router import LSRD

app = typer.Typer()

LABS = Path("/run/lsrd-lab")
_LDP = f"/routing/control-plane-protocols/control-plane-protocol[type=mpls-ldp][name={LDP_INSTANCE}]/mpls-ldp"


def _check_name(name: str) -> str:
    if not re.fullmatch(r"[a-z][a-z0-9]{0,19}", name):
        raise typer.BadParameter("use up to 20 lower-case letters and digits")
    return name


Name = Annotated[
    str,
    typer.Option(
        "--name", envvar="LSRD_LAB", callback=_check_name, metavar="NAME", help="Namespaces are NAME-r1 and so on."
    ),
]
DataPlaneOption = Annotated[DataPlane, typer.Option(help="What forwards labelled packets.")]


def _succeeds(*command: str) -> bool:
    try:
        return subprocess.run(command, capture_output=True).returncode == 0
    except FileNotFoundError:
        raise CommandError(f"the lab needs {command[0]}, which is not installed") from None


def _can_make_namespaces() -> bool:
    os.environ["PATH"] = os.pathsep.join([os.environ.get("PATH", os.defpath), "/usr/sbin", "/sbin"])
    if not shutil.which("ip"):
        raise CommandError("the lab needs ip, from iproute2, which is not installed")
    return _succeeds("unshare", "--net", "--mount", "ip", "link", "set", "lo", "up")


def _sudo_command_line() -> str:
    return shlex.join(["sudo", shutil.which("lsrd", path=Path(sys.executable).parent) or "lsrd", *sys.argv[1:]])


def _require_privileges() -> None:
    if not _can_make_namespaces():
        raise CommandError(f"network namespaces need root: run `{_sudo_command_line()}`")


@contextmanager
def _reporting_errors() -> Iterator[None]:
    """Turn errors into CommandError, and SIGTERM and SIGHUP into an interrupt, so that a half-built lab is removed."""
    for signum in (signal.SIGTERM, signal.SIGHUP):
        signal.signal(signum, signal.default_int_handler)
    try:
        yield
    except (LabError, TimeoutError, subprocess.TimeoutExpired) as error:
        raise CommandError(str(error).strip()) from None


@app.command()
def up(
    name: Name = "lab",
    dataplane: DataPlaneOption = DataPlane.AUTO,
    ospf: Annotated[bool, typer.Option("--ospf", help="Take routes from FRR's OSPF instead of static ones.")] = False,
    bare: Annotated[bool, typer.Option("--bare", help="Leave the routers without configuration.")] = False,
) -> None:
    """Start the routers r1, r2 and r3 in a row, with LDP, and leave them running."""
    from agent.cli.lab.sample_network import SampleNetwork

    _require_privileges()
    directory = LABS / name
    try:
        directory.mkdir(parents=True)
    except FileExistsError:
        raise CommandError(f"the lab is up already: `lsrd lab down{_name_flag(name)}` removes it") from None
    lab = Lab(name, directory)
    with _reporting_errors():
        try:
            network = SampleNetwork(lab, dataplane, ospf=ospf)
            if not bare:
                for router in network.routers:
                    network.configure(router)
                network.wait_converged()
        except BaseException:
            lab.close()
            raise
    print(f"{network.drawing()}\n\nLogs and state are in {directory}. Try:\n")
    print("\n".join(f"  {line}" for line in _suggested_commands(name, bare)))


def _name_flag(name: str) -> str:
    return "" if name == "lab" else f" --name {name}"


def _suggested_commands(name: str, bare: bool) -> list[str]:
    # Whole paths, since sudo has a PATH of its own.
    search = os.pathsep.join([str(Path(sys.executable).parent), os.environ["PATH"]])
    lsrd, gnmic = (shlex.quote(shutil.which(program, path=search) or program) for program in ("lsrd", "gnmic"))
    sudo = "sudo " if "SUDO_USER" in os.environ else ""
    inside = f"{sudo}ip netns exec {name}-r1"
    client = f"{inside} {gnmic} -a 127.0.0.1:9339 --insecure"
    with_ldp = [
        f"{client} get --path '{_LDP}/peers/peer/session-state'",
        f"{client} set --update-path '{_LDP}/discovery/interfaces/hello-holdtime' --update-value 20",
        f"{inside} {lsrd} show bindings --insecure",
    ]
    return [
        f"{client} get --path /interfaces/interface/oper-status",
        *([] if bare else with_ldp),
        f"{client} subscribe --path /mpls-ldp-peer-event --path /mpls-ldp-fec-event",
        f"{sudo}{lsrd} lab shell r1{_name_flag(name)}",
        f"{sudo}{lsrd} lab down{_name_flag(name)}",
    ]


def _router_names(name: str) -> list[str]:
    return sorted(path.name for path in (LABS / name).glob("*/"))


@app.command()
def down(name: Name = "lab") -> None:
    """Stop the routers and remove everything that `lab up` made."""
    if not (LABS / name).exists():
        print("The lab is not up.")
        return
    _require_privileges()
    signal.signal(signal.SIGHUP, signal.SIG_IGN)  # we may have been started by a shell that is about to be killed
    for node in _router_names(name):
        Namespace(f"{name}-{node}").delete()
    shutil.rmtree(LABS / name)
    print("The lab is gone.")


@app.command()
def shell(
    router: Annotated[str, typer.Argument(metavar="ROUTER", autocompletion=lambda: ["r1", "r2", "r3"])],
    command: Annotated[list[str] | None, typer.Argument(metavar="[-- COMMAND...]")] = None,
    name: Name = "lab",
) -> None:
    """Open a shell on a router, or run a command there. In it, lsrd and gnmic need no connection options."""
    if router not in (nodes := _router_names(name)):
        raise CommandError(f"the routers are {', '.join(nodes)}" if nodes else "the lab is not up: run `lsrd lab up`")
    _require_privileges()
    environment = os.environ | {
        "PATH": os.pathsep.join([os.environ["PATH"], str(Path(sys.executable).parent)]),
        "LSRD_LAB": name,
        "LSRD_INSECURE": "1",
        "LSRD_STATE_DIR": str(LABS / name / router / "state"),
        "GNMIC_ADDRESS": "127.0.0.1:9339",
        "GNMIC_INSECURE": "true",
    }
    if not command:
        print(f"You are on {router}; `exit` leaves it.", file=sys.stderr)
    words = Namespace(f"{name}-{router}").command(*(command or [os.environ.get("SHELL", "/bin/sh")]))
    signal.signal(signal.SIGPIPE, signal.SIG_DFL)  # Python ignores it, and exec would pass that on
    os.execvpe(words[0], words, environment)


@app.command()
def demo(dataplane: DataPlaneOption = DataPlane.AUTO) -> None:
    """Build three routers, show what lsrd does with them, and clean up."""
    if not _can_make_namespaces():
        _restart_in_user_namespace(dataplane)
    from agent.cli.lab.demo import run_demo

    with _reporting_errors(), Lab() as lab:
        run_demo(lab, dataplane)
    print("\nThe lab is gone. `lsrd lab up` starts one that stays.")


def _restart_in_user_namespace(dataplane: str) -> None:
    # `ip netns` keeps its names in /run, which is not ours to write.
    sandbox = [
        "unshare",
        "--map-root-user",
        "--net",
        "--mount",
        "sh",
        "-c",
        'mount -t tmpfs tmpfs /run && exec "$@"',
        "sh",
    ]
    if not _succeeds(*sandbox, "sh", "-c", "ip netns add trial && ip netns exec trial ip link add type veth"):
        raise CommandError(
            f"network namespaces need root, and this system allows no user namespace: run `{_sudo_command_line()}`"
        )
    print("Running in a user namespace, for want of root.", flush=True)
    os.execvp(sandbox[0], [*sandbox, *LSRD, "lab", "demo", "--dataplane", dataplane])
