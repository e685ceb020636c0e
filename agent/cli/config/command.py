"""`lsrd config`: the whole configuration as a file."""

import sys
from pathlib import Path
from typing import Annotated, Any

import typer

from agent.cli.client.connection import with_client
from agent.cli.client.gnmi import Client, Extensions
from agent.cli.config import history as commits
from agent.cli.errors import CommandError
from agent.cli.options import Json
from agent.cli.output import json_text, progress
from agent.gnmi.stubs import gnmi_ext_pb2

app = typer.Typer()

File = Annotated[Path, typer.Argument(metavar="FILE", help="RFC 7951 JSON, or the same tree in YAML.")]
Merge = Annotated[bool, typer.Option("--merge", help="Add to the configuration instead of replacing it.")]
CommitId = Annotated[str, typer.Option("--id", metavar="ID", help="The ID of the commit to be confirmed.")]
Yes = Annotated[bool, typer.Option("--yes", "-y", help="Do not ask on a terminal.")]

_DEFAULT_COMMIT_ID = "lsrd-config"


def _commit_extension(commit_id: str, **action: Any) -> Extensions:
    return [gnmi_ext_pb2.Extension(commit=gnmi_ext_pb2.Commit(id=commit_id, **action))]


def _can_ask() -> bool:
    return sys.stdin.isatty() and sys.stdout.isatty()


def _ask(question: str) -> None:
    if not typer.confirm(question):
        raise CommandError("nothing was changed")


@app.command()
@with_client
def get(client: Client, path: Annotated[str, typer.Argument(metavar="[PATH]")] = "/", as_json: Json = False) -> None:
    """Print the configuration, or a part of it, as YAML. Keys appear as a placeholder that `apply` accepts."""
    found = client.get_all(path, "config")
    if not found and path.strip("/"):
        raise CommandError(f"nothing is configured at {path}")
    document = next(iter(found.values())) if len(found) == 1 else found
    if as_json:
        print(json_text(document))
    else:
        from agent.cli.config.yaml_writer import yaml_text

        print(yaml_text(document), end="")


@app.command()
@with_client
def diff(client: Client, file: File, merge: Merge = False, as_json: Json = False) -> None:
    """Show what `apply` would change."""
    from agent.cli.config.plan import plan, summary

    with progress("Comparing"):
        changes = plan(client, file, merge).changes
    if as_json:
        print(json_text([change._asdict() | {"path": str(change.path)} for change in changes]))
    else:
        print("\n".join(summary(changes) if sys.stdout.isatty() else map(str, changes)) or "No differences.")


@app.command()
@with_client
def apply(
    client: Client,
    file: File,
    merge: Merge = False,
    confirm_within: Annotated[
        int | None, typer.Option(metavar="SECONDS", min=1, max=7 * 86400, help="Roll back unless confirmed in time.")
    ] = None,
    commit_id: CommitId = _DEFAULT_COMMIT_ID,
    yes: Yes = False,
) -> None:
    """Replace the configuration by a file's, in one transaction. On a terminal, ask before removing anything."""
    from agent.cli.config.plan import plan, summary

    with progress("Checking"):
        document, changes = plan(client, file, merge)
    if not changes:
        print("No differences: nothing was applied.")
        return
    lines = summary(changes) if sys.stdout.isatty() else list(map(str, changes))
    if not yes and _can_ask() and any(change.sign == "-" for change in changes):
        print(*lines, sep="\n")
        lines = []
        _ask("What is marked - will be removed. Apply?")
        if plan(client, file, merge).changes != changes:
            raise CommandError("the configuration or the file changed meanwhile, so nothing was applied")
    with progress(f"Applying {len(changes):,} changes"):
        edit, request = {"/": document}, {"rollback_duration": {"seconds": confirm_within}}
        extensions = _commit_extension(commit_id, commit=request) if confirm_within else []
        client.set(replace=None if merge else edit, update=edit if merge else None, extensions=extensions)
    print("\n".join([*lines, "Applied."]))
    if confirm_within:
        flag = "" if commit_id == _DEFAULT_COMMIT_ID else f" --id {commit_id}"
        print(f"It rolls back in {confirm_within} s unless you run `lsrd config confirm{flag}`.")


@app.command()
@with_client
def confirm(client: Client, commit_id: CommitId = _DEFAULT_COMMIT_ID) -> None:
    """Keep what `apply --confirm-within` changed."""
    client.set(extensions=_commit_extension(commit_id, confirm={}))
    print("Confirmed.")


@app.command()
@with_client
def cancel(client: Client, commit_id: CommitId = _DEFAULT_COMMIT_ID) -> None:
    """Roll back now what `apply --confirm-within` changed."""
    client.set(extensions=_commit_extension(commit_id, cancel={}))
    print("Rolled back.")


@app.command()
@with_client
def history(
    client: Client,
    commit: Annotated[int | None, typer.Argument(metavar="[ID]", min=1, help="Show what this commit changed.")] = None,
    as_json: Json = False,
) -> None:
    """List the latest commits: who changed the configuration, and when."""
    view = commits.read_history(client)
    if commit is not None:
        view["commits"] = [row for row in view["commits"] if row["id"] == commit]
        if not view["commits"]:
            raise CommandError(f"the router keeps no commit {commit}: `lsrd config history` lists those that it has")
    if as_json:
        print(json_text(view))
        return
    commits.print_commits(view["commits"])
    if commit is not None:
        commits.print_changes(view["commits"][0])
    commits.print_pending(view)


@app.command()
@with_client
def rollback(
    client: Client,
    commit: Annotated[
        int | None,
        typer.Argument(metavar="[ID]", min=0, help="As `history` lists it. By default, the last commit but one."),
    ] = None,
    yes: Yes = False,
) -> None:
    """Make the configuration what it was just after an earlier commit. This is a new commit."""
    view = commits.read_history(client)
    if not view["last-id"]:
        raise CommandError("there has been no commit")
    target = view["last-id"] - 1 if commit is None else commit
    undone = [row for row in view["commits"] if row["id"] > target]
    if undone and not yes and _can_ask():
        commits.print_commits(undone)
        if len(undone) == 1:
            commits.print_changes(undone[0])
        _ask(f"Undo {'this commit' if len(undone) == 1 else f'these {len(undone)} commits'}?")
    (output,) = client.invoke("/lsrd-commits:restore-commit", {"id": target})
    if output["id"] == view["last-id"]:
        print("No differences: nothing was changed.")
    else:
        print(f"Commit {output['id']} restored the configuration of commit {target}.")
