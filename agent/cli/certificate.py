"""`lsrd certificate`: replaces the router's self-signed certificate, which a running router reloads by itself."""

from contextlib import suppress
from typing import Annotated

import typer

from agent.cli.errors import CommandError
from agent.cli.options import DEFAULT_STATE_DIR, StateDir
from agent.gnmi.security import certificate
from agent.gnmi.security.files import certificate_path

app = typer.Typer()


@app.command()
def renew(
    names: Annotated[
        list[str] | None, typer.Option("--name", metavar="NAME", help="Another host name or address; may be repeated.")
    ] = None,
    drop_old_names: Annotated[
        bool, typer.Option("--drop-old-names", help="Do not carry over the names of the present certificate.")
    ] = False,
    state_dir: StateDir = DEFAULT_STATE_DIR,
) -> None:
    """Make a new key and self-signed certificate for this host's name and addresses, and those of the old one."""
    for name in names or ():
        if not certificate.is_valid_name(name):
            raise CommandError(f"--name: {name!r} is neither a host name nor an IP address")
    if not state_dir.is_dir():
        raise CommandError(f"there is no state directory {state_dir}: give the router's with --state-dir")
    path, old_names = certificate_path(state_dir), []
    if not drop_old_names:
        with suppress(FileNotFoundError, ValueError):  # renewing also mends a lost or damaged certificate
            old_names = certificate.names_in(path.read_bytes())
    covered = certificate.create(state_dir, [*certificate.local_names(""), *old_names, *(names or ())])
    print(f"Renewed {path} for {', '.join(covered)}.")
    print(
        "Give it to the clients that trust the old one: lsrd shows it to new connections, unless run with --tls-cert."
    )
