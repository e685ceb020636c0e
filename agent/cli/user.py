"""`lsrd user`: edits the users file, which a running router reloads by itself."""

import json
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Annotated

import typer

from agent.cli.errors import CommandError
from agent.cli.options import DEFAULT_STATE_DIR, Json, StateDir
from agent.cli.output import print_table
from agent.gnmi.security import users
from agent.gnmi.security.users import PasswordHash, Role, User

app = typer.Typer()

Name = Annotated[str, typer.Argument(metavar="NAME", show_default=False)]


@contextmanager
def _explained() -> Iterator[None]:
    try:
        yield
    except users.UsersError as error:
        raise CommandError(str(error)) from None


def _read_password() -> str:
    if sys.stdin.isatty():
        password: str = typer.prompt("Password", hide_input=True, confirmation_prompt=True, err=True)
    else:
        password = sys.stdin.buffer.readline(2 * users.LONGEST_PASSWORD).decode(errors="replace").rstrip("\r\n")
    users.check_password(password)
    return password


@app.command()
def add(
    name: Name,
    role: Annotated[Role, typer.Option(help="read-write may also Set and invoke RPCs.")] = Role.READ_ONLY,
    certificate: Annotated[
        bool, typer.Option("--certificate", help="No password: the user is the client certificate whose CN is NAME.")
    ] = False,
    replace: Annotated[bool, typer.Option("--replace", help="Overwrite a user of this name.")] = False,
    state_dir: StateDir = DEFAULT_STATE_DIR,
) -> None:
    """Add a user. The password is asked for, or is the first line of standard input."""
    with _explained():
        users.check_name(name)
        user = User(role, None if certificate else PasswordHash.of(_read_password()))
        with users.editing(state_dir) as known:
            if name in known and not replace:
                raise CommandError(f"user {name} exists: give --replace to set a new password and role")
            known[name] = user
    print(f"Added {name} ({role}) to {state_dir}.")


@app.command()
def remove(name: Name, state_dir: StateDir = DEFAULT_STATE_DIR) -> None:
    """Remove a user, and end that user's subscriptions."""
    with _explained():
        if name not in users.load(state_dir):
            raise CommandError(f"there is no user {name} in {state_dir}")
        with users.editing(state_dir) as known:
            known.pop(name, None)
    print(
        f"Removed {name}."
        + ("" if known else " No user is left: only a loopback port without --tls-client-ca lets anyone in.")
    )


@app.command("list")
def list_users(as_json: Json = False, state_dir: StateDir = DEFAULT_STATE_DIR) -> None:
    """List the users."""
    with _explained():
        rows = [
            {"name": name, "role": user.role, "login": "password" if user.password else "certificate"}
            for name, user in sorted(users.load(state_dir).items())
        ]
    if as_json:
        print(json.dumps(rows, indent=2))
    else:
        print_table(["NAME", "ROLE", "LOGIN"], [list(row.values()) for row in rows], f"No users in {state_dir}.")
