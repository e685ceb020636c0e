"""`lsrd run`: checks its flags, then becomes the supervisor."""

import os
import sys
from enum import StrEnum
from pathlib import Path
from typing import Annotated

import msgspec
import typer

from ipc.settings import DEFAULT_STATE_DIR, DEFAULT_WATCHDOG_SECONDS, Settings


class DataPlane(StrEnum):
    AUTO = "auto"
    KERNEL = "kernel"
    BPF = "bpf"
    NONE = "none"


class LogLevel(StrEnum):
    DEBUG = "debug"
    INFO = "info"
    WARNING = "warning"
    ERROR = "error"


class LogFormat(StrEnum):
    TEXT = "text"
    JSON = "json"


def _file_option(help_text: str) -> object:
    return typer.Option(help=help_text, metavar="FILE", exists=True, dir_okay=False)


def run(
    config: Annotated[Path | None, _file_option("JSON or YAML that seeds an empty store.")] = None,
    listen: Annotated[str, typer.Option(metavar="HOST:PORT", help="Where to serve gNMI.")] = "127.0.0.1:9339",
    state_dir: Annotated[
        Path, typer.Option(metavar="DIR", envvar="LSRD_STATE_DIR", help="Holds configuration, users and keys.")
    ] = Path(DEFAULT_STATE_DIR),
    dataplane: Annotated[DataPlane, typer.Option(help="What forwards labelled packets.")] = DataPlane.AUTO,
    insecure: Annotated[bool, typer.Option("--insecure", help="Serve without TLS.")] = False,
    tls_cert: Annotated[Path | None, _file_option("Server certificate; by default one is made.")] = None,
    tls_key: Annotated[Path | None, _file_option("Its private key.")] = None,
    tls_client_ca: Annotated[Path | None, _file_option("Require client certificates signed by this CA.")] = None,
    allow_unauthenticated: Annotated[
        bool, typer.Option("--allow-unauthenticated", help="Without users, let anyone write, even beyond loopback.")
    ] = False,
    require_login: Annotated[
        bool, typer.Option("--require-login", help="Let only users in, even while there are none.")
    ] = False,
    user: Annotated[str | None, typer.Option(metavar="NAME", help="Run as this Unix user.")] = None,
    log_level: Annotated[LogLevel, typer.Option(help="The least severe lines to log.")] = LogLevel.INFO,
    log_format: Annotated[LogFormat, typer.Option(help="How to write each log line.")] = LogFormat.TEXT,
    watchdog: Annotated[
        float, typer.Option(metavar="SECONDS", min=1, max=3600, help="Restart a process that hangs this long.")
    ] = DEFAULT_WATCHDOG_SECONDS,
) -> None:
    """Run the router in the foreground."""
    if insecure and (tls_cert or tls_key or tls_client_ca):
        raise typer.BadParameter("--insecure cannot be combined with the --tls-* flags")
    if bool(tls_cert) != bool(tls_key):
        raise typer.BadParameter("--tls-cert and --tls-key go together")
    settings = Settings(
        state_dir=os.path.abspath(state_dir),
        config=_absolute(config),
        listen=listen,
        dataplane=dataplane,
        insecure=insecure,
        tls_cert=_absolute(tls_cert),
        tls_key=_absolute(tls_key),
        tls_client_ca=_absolute(tls_client_ca),
        allow_unauthenticated=allow_unauthenticated,
        require_login=require_login,
        user=user,
        log_level=log_level,
        log_format=log_format,
        watchdog_seconds=watchdog,
    )
    encoded = msgspec.json.encode(settings).decode()
    # By exec, so that the supervisor does not keep the command line's libraries in memory.
    os.execv(sys.executable, [sys.executable, "-P", "-m", "ipc.supervision.supervisor", encoded])


def _absolute(path: Path | None) -> str | None:
    """The absolute path, with symbolic links unresolved: renewing a certificate often repoints one."""
    return os.path.abspath(path) if path else None
