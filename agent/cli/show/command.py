"""`lsrd show`. Each view has a function that reads it, in the form that --json prints, and one that prints it."""

import json
from collections.abc import Callable
from typing import Annotated, TypeVar

import typer

from agent.cli.client.connection import with_client
from agent.cli.client.filters import PeerFilter, PrefixFilter
from agent.cli.client.gnmi import Client
from agent.cli.options import Json
from agent.cli.show import forwarding as show_forwarding
from agent.cli.show import ldp as show_ldp
from agent.cli.show import system as show_system
from agent.cli.show.forwarding import Owner

T = TypeVar("T")

app = typer.Typer()

OwnerFilter = Annotated[Owner | None, typer.Option(help="Only LDP's, or only static LSPs.")]


def _show(view: T, as_json: bool, print_text: Callable[[T], None]) -> None:
    if as_json:
        print(json.dumps(view, indent=2))
    else:
        print_text(view)


@app.command()
@with_client
def peers(client: Client, peer: PeerFilter = None, as_json: Json = False) -> None:
    """LDP sessions, and why any is down."""
    _show(show_ldp.read_peers(client, peer), as_json, lambda view: show_ldp.print_peers(view, detail=bool(peer)))


@app.command()
@with_client
def adjacencies(client: Client, peer: PeerFilter = None, as_json: Json = False) -> None:
    """LDP hello adjacencies, and what keeps others from forming."""
    _show(show_ldp.read_adjacencies(client, peer), as_json, show_ldp.print_adjacencies)


@app.command()
@with_client
def bindings(client: Client, prefix: PrefixFilter = None, peer: PeerFilter = None, as_json: Json = False) -> None:
    """The labels sent to and received from each peer."""
    _show(show_ldp.read_bindings(client, prefix, peer), as_json, show_ldp.print_bindings)


@app.command()
@with_client
def lfib(
    client: Client,
    prefix: PrefixFilter = None,
    peer: PeerFilter = None,
    owner: OwnerFilter = None,
    label: Annotated[int | None, typer.Option(metavar="N", min=0, help="Only the entry for this in-label.")] = None,
    as_json: Json = False,
) -> None:
    """Forwarding entries with their next hops and counters."""
    _show(show_forwarding.read_lfib(client, prefix, peer, owner, label), as_json, show_forwarding.print_lfib)


@app.command()
@with_client
def lsps(
    client: Client,
    prefix: PrefixFilter = None,
    peer: PeerFilter = None,
    owner: OwnerFilter = None,
    as_json: Json = False,
) -> None:
    """Whether each LSP works, and if not, why."""
    _show(show_forwarding.read_lsps(client, prefix, peer, owner), as_json, show_forwarding.print_lsps)


@app.command()
@with_client
def system(client: Client, as_json: Json = False) -> None:
    """The processes, the data plane, and what on this host stands in the way of MPLS."""
    _show(show_system.read_system(client), as_json, show_system.print_system)
