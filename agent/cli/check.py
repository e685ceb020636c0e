"""`lsrd check`: validate a configuration file without running it."""

import json
from pathlib import Path
from typing import Annotated

import typer

from agent.cli.errors import CommandError


def check(
    file: Annotated[Path, typer.Argument(help="RFC 7951 JSON, or the same tree in YAML.", dir_okay=False)],
    as_json: Annotated[
        bool, typer.Option("--json", help="Print the configuration as lsrd reads it, with placeholders for keys.")
    ] = False,
) -> None:
    """Validate a configuration file without running it. Needs no router and no privileges."""
    from agent.datastore import files
    from agent.datastore.codec import encode
    from agent.datastore.errors import DataError
    from agent.datastore.loader import load_schema

    try:
        tree = files.load(file)
    except DataError as error:
        raise CommandError(str(error)) from None
    print(json.dumps(encode(load_schema().root, tree), indent=2) if as_json else f"{file} is valid")
