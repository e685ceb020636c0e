"""`lsrd config`: the whole configuration as a file."""

import json
from pathlib import Path
from typing import Annotated, Any

import typer

from agent.cli.client.connection import with_client
from agent.cli.client.gnmi import Client, Extensions
from agent.cli.errors import CommandError
from agent.cli.options import Json
from agent.cli.output import progress
from agent.gnmi.stubs import gnmi_ext_pb2

app = typer.Typer()

File = Annotated[Path, typer.Argument(metavar="FILE", help="RFC 7951 JSON, or the same tree in YAML.")]
Merge = Annotated[bool, typer.Option("--merge", help="Add to the configuration instead of replacing it.")]
CommitId = Annotated[str, typer.Option("--id", metavar="ID", help="The ID of the commit to be confirmed.")]

_DEFAULT_COMMIT_ID = "lsrd-config"


def _commit_extension(commit_id: str, **action: Any) -> Extensions:
    return [gnmi_ext_pb2.Extension(commit=gnmi_ext_pb2.Commit(id=commit_id, **action))]


@app.command()
@with_client
def get(client: Client, path: Annotated[str, typer.Argument(metavar="[PATH]")] = "/", as_json: Json = False) -> None:
    """Print the configuration, or a part of it, as YAML. Keys appear as a placeholder that `apply` accepts."""
    found = client.get_all(path, "config")
    if not found and path.strip("/"):
        raise CommandError(f"nothing is configured at {path}")
    document = next(iter(found.values())) if len(found) == 1 else found
    if as_json:
        print(json.dumps(document, indent=2))
    else:
        import yaml

        dumper = getattr(yaml, "CSafeDumper", yaml.SafeDumper)
        print(yaml.dump(document, Dumper=dumper, sort_keys=False, width=1 << 20).removesuffix("...\n"), end="")


@app.command()
@with_client
def diff(client: Client, file: File, merge: Merge = False, as_json: Json = False) -> None:
    """Show what `apply` would change."""
    from agent.cli.config.plan import plan

    with progress("Comparing"):
        changes = plan(client, file, merge).changes
    if as_json:
        print(json.dumps([change._asdict() for change in changes], indent=2))
    else:
        print("\n".join(map(str, changes)) or "No differences.")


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
) -> None:
    """Replace the configuration by a file's, in one transaction."""
    from agent.cli.config.plan import plan

    with progress("Checking") as remark:
        planned = plan(client, file, merge)
        if planned.changes:
            remark(f"applying {len(planned.changes)} changes")
            edit = {"/": planned.document}
            request = {"rollback_duration": {"seconds": confirm_within}}
            extensions = _commit_extension(commit_id, commit=request) if confirm_within else []
            client.set(replace=None if merge else edit, update=edit if merge else None, extensions=extensions)
    if not planned.changes:
        print("No differences: nothing was applied.")
        return
    print(*planned.changes, "Applied.", sep="\n")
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
