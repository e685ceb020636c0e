"""The router's record of commits, as `lsrd config history` shows it."""

from datetime import datetime

from agent.cli.client.gnmi import Client
from agent.cli.client.paths import SYSTEM
from agent.cli.client.state import Row, Tree, entries, read
from agent.cli.output import print_notes, print_table, text

_SIGNS = {"create": "+", "modify": "~", "delete": "-"}


def read_history(client: Client) -> Row:
    """The commits that the router keeps, the latest first, and the one that awaits confirmation."""
    state = read(client, f"{SYSTEM}/lsrd-commits:commits")
    commits = sorted(map(_commit_row, entries(state, "commit")), key=lambda row: -row["id"])
    return {"last-id": state.get("last-id", 0), "pending": state.get("pending"), "commits": commits}


def _commit_row(commit: Tree) -> Row:
    changes = sorted(entries(commit, "change"), key=lambda change: int(change["index"]))
    return {
        "id": int(commit["id"]),
        **{name: commit.get(name) for name in ("time", "user", "client", "cause", "change-count")},
        "changes": [
            {name: change.get(name) for name in ("operation", "path", "old-value", "new-value")} for change in changes
        ],
    }


def print_commits(commits: list[Row]) -> None:
    rows = [
        [row["id"], _local_time(row["time"]), row["user"], row["client"], row["cause"], row["change-count"]]
        for row in commits
    ]
    print_table(["ID", "TIME", "USER", "CLIENT", "CAUSE", "CHANGES"], rows, "No commits.")


def print_changes(commit: Row) -> None:
    from agent.cli.short_paths import shorten_paths_in

    lines = []
    for change in commit["changes"]:
        values = " -> ".join(filter(None, (change["old-value"], change["new-value"])))
        lines.append(f"{_SIGNS[change['operation']]} {shorten_paths_in(change['path'])}: {values}")
    if unlisted := commit["change-count"] - len(lines):
        lines.append(f"and {unlisted:,} more")
    print_notes(f"Commit {commit['id']}", lines)


def print_pending(view: Row) -> None:
    if pending := view["pending"]:
        when, name = _local_time(pending["deadline"]), text(pending["id"])
        print(f"\nAt {when} the router returns to commit {pending['rollback-to']}, unless {name} is confirmed.")


def _local_time(time: str) -> str:
    return f"{datetime.fromisoformat(time).astimezone():%Y-%m-%d %H:%M:%S}"
