"""`lsrd show`. Each view has a function that reads it, in the form that --json prints, and one that prints it."""

from collections.abc import Callable
from functools import partial
from typing import Annotated, TypeVar

import typer

from agent.cli.client.connection import with_client
from agent.cli.client.filters import LdpId, PeerFilter, Prefix, PrefixFilter, complete_peer, parse_ldp_id, parse_prefix
from agent.cli.client.gnmi import Client
from agent.cli.options import with_options
from agent.cli.show import forwarding as show_forwarding
from agent.cli.show import ldp as show_ldp
from agent.cli.show import system as show_system
from agent.cli.show.display import Display
from agent.cli.show.forwarding import Owner
from agent.cli.show.interfaces import print_interfaces, read_interfaces
from agent.cli.show.pseudowires import print_pseudowires, read_pseudowires
from agent.cli.show.routes import print_routes, read_route_to, read_routes

T = TypeVar("T")

app = typer.Typer()

OwnerFilter = Annotated[Owner | None, typer.Option(help="Only the entries of this owner.")]


PeerArgument = Annotated[
    LdpId | None,
    typer.Argument(metavar="[LSR-ID]", parser=parse_ldp_id, autocompletion=complete_peer, help="The same as --peer."),
]
PrefixArgument = Annotated[
    Prefix | None, typer.Argument(metavar="[PREFIX]", parser=parse_prefix, help="The same as --prefix.")
]


def _view(command: Callable[..., None]) -> Callable[..., None]:
    """Make a command of a function that takes the Display, the Client and then its own options."""
    return app.command()(with_client(with_options(Display)(command)))


def _either(argument: T | None, option: T | None) -> T | None:
    if argument and option and argument != option:
        raise typer.BadParameter("give it once, as the argument or as the option")
    return argument or option


@_view
def peers(display: Display, client: Client, only: PeerArgument = None, peer: PeerFilter = None) -> None:
    """LDP sessions, and why any is down. For one peer, also what was negotiated."""
    peer = _either(only, peer)
    display.show(partial(show_ldp.read_peers, client, peer), partial(show_ldp.print_peers, detail=bool(peer)))


@_view
def adjacencies(display: Display, client: Client, only: PeerArgument = None, peer: PeerFilter = None) -> None:
    """LDP hello adjacencies, and what keeps others from forming."""
    display.show(partial(show_ldp.read_adjacencies, client, _either(only, peer)), show_ldp.print_adjacencies)


@_view
def bindings(
    display: Display, client: Client, only: PrefixArgument = None, prefix: PrefixFilter = None, peer: PeerFilter = None
) -> None:
    """The labels sent to and received from each peer."""
    read = partial(show_ldp.read_bindings, client, _either(only, prefix), peer)
    display.show(read, lambda view, _: show_ldp.print_bindings(view))


@_view
def lfib(
    display: Display,
    client: Client,
    only: PrefixArgument = None,
    prefix: PrefixFilter = None,
    peer: PeerFilter = None,
    owner: OwnerFilter = None,
    label: Annotated[int | None, typer.Option(metavar="N", min=0, help="Only the entry for this in-label.")] = None,
) -> None:
    """Forwarding entries with their next hops and counters."""
    read = partial(show_forwarding.read_lfib, client, _either(only, prefix), peer, owner, label)
    display.show(read, show_forwarding.print_lfib)


@_view
def routes(
    display: Display,
    client: Client,
    only: Annotated[
        Prefix | None,
        typer.Argument(
            metavar="[ADDRESS|PREFIX]", parser=parse_prefix, help="For an address, the route that it takes."
        ),
    ] = None,
    prefix: PrefixFilter = None,
) -> None:
    """IP routes, and the labels that their packets get."""
    prefix = _either(only, prefix)
    read = partial(read_route_to, client, only) if only and only.is_host else partial(read_routes, client, prefix)
    display.show(read, lambda view, _: print_routes(view))


@_view
def interfaces(
    display: Display, client: Client, name: Annotated[str | None, typer.Argument(metavar="[NAME]")] = None
) -> None:
    """The host's interfaces: their state, LDP peers, counters and addresses."""
    display.show(partial(read_interfaces, client, name), print_interfaces)


@_view
def lsps(
    display: Display,
    client: Client,
    only: PrefixArgument = None,
    prefix: PrefixFilter = None,
    peer: PeerFilter = None,
    owner: OwnerFilter = None,
) -> None:
    """Whether each LSP works, and if not, why."""
    read = partial(show_forwarding.read_lsps, client, _either(only, prefix), peer, owner)
    display.show(read, lambda view, _: show_forwarding.print_lsps(view))


@_view
def pseudowires(display: Display, client: Client) -> None:
    """Whether each pseudowire is up, and if not, why."""
    display.show(partial(read_pseudowires, client), print_pseudowires)


@_view
def system(display: Display, client: Client) -> None:
    """The processes, the data plane, and what on this host stands in the way of MPLS."""
    display.show(partial(show_system.read_system, client), show_system.print_system)
