"""`lsrd yang`."""

import shlex
from pathlib import Path
from typing import Annotated

import typer

app = typer.Typer()


@app.command()
def export(directory: Annotated[Path, typer.Argument(metavar="DIR", file_okay=False)]) -> None:
    """Write every module that lsrd uses, and its YANG library, for gnmic, Telegraf, yanglint and pyang."""
    from agent.cli.yang.export import LIBRARY_FILE, write_modules

    count = write_modules(directory)
    print(f"Wrote {count} YANG files and {LIBRARY_FILE} to {directory}. Try:")
    print(f"  gnmic path --file {shlex.quote(str(directory))}")
