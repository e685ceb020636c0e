"""Options that several commands share."""

import functools
import inspect
from collections.abc import Callable
from pathlib import Path
from typing import Annotated, Any

import typer

from ipc import settings

Command = Callable[..., None]

DEFAULT_STATE_DIR = Path(settings.DEFAULT_STATE_DIR)

StateDir = Annotated[Path, typer.Option(envvar="LSRD_STATE_DIR", metavar="DIR", help="The router's state directory.")]
Json = Annotated[bool, typer.Option("--json", help="Print JSON.")]


def with_options(group: type) -> Callable[[Command], Command]:
    """Give a command the fields of a dataclass as options. Its first parameter receives them as one object."""
    shared = inspect.signature(group).parameters

    def decorate(command: Command) -> Command:
        @functools.wraps(command)
        def grouped(*arguments: Any, **options: Any) -> None:
            values = group(**{name: options.pop(name) for name in shared})
            command(values, *arguments, **options)

        # typer reads a command's options from its signature and annotations.
        own = list(inspect.signature(command).parameters.values())[1:]
        parameters = [parameter.replace(kind=parameter.KEYWORD_ONLY) for parameter in (*own, *shared.values())]
        grouped.__signature__ = inspect.Signature(parameters)  # type: ignore[attr-defined]
        grouped.__annotations__ = {parameter.name: parameter.annotation for parameter in parameters}
        return grouped

    return decorate
