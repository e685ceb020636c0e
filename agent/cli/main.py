"""The entry point, and the list of commands. Only the command in use is imported, which keeps start-up short."""

import gc
import importlib
import io
import os
import signal
import sys
from collections.abc import Collection
from typing import Annotated

import typer

from agent.cli.errors import CommandError

# name: (function or typer.Typer, as "module:attribute" below agent.cli; summary)
COMMANDS = {
    "run": ("run:run", "Run the router."),
    "check": ("check:check", "Validate a configuration file without running it."),
    "show": ("show.command:app", "Show peers, bindings, forwarding entries, routes, interfaces or health."),
    "monitor": ("monitor:monitor", "Print events as they happen."),
    "clear": ("clear:app", "Reset sessions, adjacencies or statistics."),
    "ping": ("oam.command:ping", "Check that an LSP reaches its egress."),
    "trace": ("oam.command:trace", "Show each hop of an LSP, or the hop that breaks it."),
    "config": ("config.command:app", "Read, compare, apply and roll back the configuration."),
    "explain": ("yang.explain:explain", "Show the type, default, description and children of a path."),
    "yang": ("yang.command:app", "Export the YANG modules for other programs."),
    "import-frr": ("frr.command:import_frr", "Turn the LDP and static LSP parts of an frr.conf into a configuration."),
    "user": ("user:app", "Manage who may use the gNMI port."),
    "certificate": ("certificate:app", "Renew the router's self-signed certificate."),
    "cleanup": ("host:cleanup", "Remove all that a stopped router has left on the host."),
    "close-circuits": ("host:close_circuits", "Close the ports of pseudowires at boot, until the router starts."),
    "lab": ("lab.command:app", "Try lsrd on routers in network namespaces."),
}


def _print_version(wanted: bool) -> None:
    if wanted:
        from importlib.metadata import version

        print(f"lsrd {version('lsrd')}")
        raise typer.Exit


def _options(
    version: Annotated[
        bool, typer.Option("--version", callback=_print_version, is_eager=True, help="Print the version and exit.")
    ] = False,
) -> None:
    """An MPLS router for Linux, managed over gNMI with the IETF YANG models."""


def build(wanted: Collection[str]) -> typer.Typer:
    """Build the application. Only the `wanted` commands are imported; the others are just lines in the help."""
    app = typer.Typer(
        callback=_options,
        no_args_is_help=True,
        pretty_exceptions_enable=False,
        rich_markup_mode=None,  # importing rich would double the time that --help takes
        context_settings={"help_option_names": ["-h", "--help"], "max_content_width": 120},
    )
    for name, (location, summary) in COMMANDS.items():
        module, _, attribute = location.partition(":")
        command = getattr(importlib.import_module(f"agent.cli.{module}"), attribute) if name in wanted else lambda: None
        if isinstance(command, typer.Typer):
            app.add_typer(command, name=name, help=summary, no_args_is_help=True)
        else:
            app.command(name, short_help=summary, context_settings=vars(command).get("context_settings"))(command)
    return app


def main() -> None:
    """Run the command line, and turn each expected failure into a message and an exit status."""
    os.environ.setdefault("GRPC_VERBOSITY", "NONE")  # we explain failed connections ourselves
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="backslashreplace")  # a name may have characters that the locale lacks
    being_completed = os.environ.get("COMP_WORDS") or os.environ.get("_TYPER_COMPLETE_ARGS", "")
    words = being_completed.split()[1:] if "_LSRD_COMPLETE" in os.environ else sys.argv[1:]
    wanted = [word for word in words if word != "--"][:1]
    gc.set_threshold(100_000)  # a large table is millions of objects, none of them in a cycle
    if wanted in (["config"], ["check"]):  # these end soon, and would spend a third of their time in collections
        gc.disable()
    try:
        build(wanted)(prog_name="lsrd")
    except CommandError as error:
        _fail(str(error))
    except OSError as error:
        _fail(f"{error.filename}: {error.strerror}" if error.filename else error.strerror or str(error))
    except UnicodeEncodeError as error:  # Python keeps the stray bytes of an argument, and protobuf refuses them
        _fail(f"{error.object} is not UTF-8 text")
    except KeyboardInterrupt:
        sys.exit(128 + signal.SIGINT)
    finally:
        gc.freeze()  # or the collections at exit take a fifth of a short command's time


def _fail(message: str) -> None:
    from ipc.logs import printable

    if "/ietf-" in message or "/lsrd-" in message:  # the schema takes a while to load
        from agent.cli.short_paths import shorten_paths_in

        message = shorten_paths_in(message)
    sys.exit("lsrd: " + "\n".join(map(printable, message.split("\n"))))
