"""`lsrd check`: validate a configuration file without running it."""

from pathlib import Path
from typing import Annotated

import typer

from agent.cli.errors import CommandError
from agent.cli.output import json_text


def check(
    file: Annotated[Path, typer.Argument(help="RFC 7951 JSON, or the same tree in YAML.", dir_okay=False)],
    as_json: Annotated[
        bool, typer.Option("--json", help="Print the configuration as lsrd reads it, with placeholders for keys.")
    ] = False,
) -> None:
    """Validate a configuration file as a Set would. It needs no router and no privileges.

    Every interface that the file names is taken to exist, and the data plane to be the most capable one.
    """
    from agent.cli.offline import model_checks
    from agent.datastore import files
    from agent.datastore.codec import encode
    from agent.datastore.derived import NOTHING
    from agent.errors import DataError
    from agent.schema.loader import load_schema

    schema = load_schema()
    try:
        with files.reading(file) as document, model_checks() as check_models:
            written, completed = files.check_document(document)
            check_models(NOTHING, NOTHING.followed_by(schema, completed))
    except DataError as error:
        raise CommandError(str(error)) from None
    print(json_text(encode(schema.root, written)) if as_json else f"{file} is valid")
