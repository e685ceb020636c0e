"""`lsrd import-frr`: prints the configuration, and reports the lines that are not in it."""

import json
import sys
from pathlib import Path
from typing import Annotated

import typer

from agent.cli.errors import CommandError
from ipc.logs import printable


def import_frr(
    file: Annotated[Path, typer.Argument(help="An frr.conf, or the output of 'show running-config'.", dir_okay=False)],
    as_json: Annotated[bool, typer.Option("--json", help="Write JSON instead of YAML.")] = False,
) -> None:
    """Print the LDP and static LSP parts of an FRR configuration as lsrd's, passwords included.

    Every line that is not carried over as it stands is listed on standard error, with the reason.
    """
    import yaml

    from agent.cli.frr.translation import translate
    from agent.cli.offline import model_checks
    from agent.datastore.files import read_text
    from agent.errors import DataError

    try:
        text = read_text(file)
    except DataError as error:
        raise CommandError(str(error)) from None
    with model_checks() as check_models:
        config, skipped = translate(text, check_models)
    for statement, reason in skipped:
        print(printable(f"{file}:{statement.line}: {statement.redacted}: {reason}"), file=sys.stderr)
    if not config:
        raise CommandError(f"{file} has nothing about LDP or static LSPs that can be carried over")
    print(json.dumps(config, indent=2) if as_json else yaml.safe_dump(config, sort_keys=False).rstrip())
