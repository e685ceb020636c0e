"""Options that several commands share."""

from pathlib import Path
from typing import Annotated

import typer

from ipc import settings

DEFAULT_STATE_DIR = Path(settings.DEFAULT_STATE_DIR)

StateDir = Annotated[Path, typer.Option(envvar="LSRD_STATE_DIR", metavar="DIR", help="The router's state directory.")]
Json = Annotated[bool, typer.Option("--json", help="Print JSON.")]
