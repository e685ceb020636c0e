"""`lsrd clear`: the three RPCs of RFC 9070."""

from typing import Annotated, Any

import typer

from agent.cli.client.connection import with_client
from agent.cli.client.filters import LdpId, complete_peer, parse_ldp_id
from agent.cli.client.gnmi import Client
from agent.cli.client.paths import PROTOCOLS
from agent.cli.errors import CommandError

app = typer.Typer()

Peer = Annotated[
    LdpId | None, typer.Argument(metavar="LSR-ID[:SPACE]", parser=parse_ldp_id, autocompletion=complete_peer)
]
All = Annotated[bool, typer.Option("--all", help="Every one of them.")]


def _instance_input(client: Client) -> dict[str, Any]:
    """The input leaf that names the LDP instance."""
    names = client.get_all(f"{PROTOCOLS}/control-plane-protocol[type=ietf-mpls-ldp:mpls-ldp]/name", "config")
    if not names:
        raise CommandError("LDP is not configured")
    return {"protocol-name": next(iter(names.values()))}


def _peer_input(client: Client, peer: LdpId | None) -> dict[str, Any]:
    return _instance_input(client) | ({"lsr-id": peer.lsr_id, "label-space-id": peer.label_space or 0} if peer else {})


@app.command()
@with_client
def peer(client: Client, peer: Peer = None, everything: All = False) -> None:
    """Reset the session with one peer, or with all."""
    if bool(peer) == everything:
        raise CommandError("name one peer, or give --all")
    client.invoke("/ietf-mpls-ldp:mpls-ldp-clear-peer", _peer_input(client, peer))
    print(f"Cleared the session with {peer}." if peer else "Cleared all sessions.")


@app.command()
@with_client
def statistics(client: Client, peer: Peer = None) -> None:
    """Zero the counters of one peer, or of all."""
    client.invoke("/ietf-mpls-ldp:mpls-ldp-clear-peer-statistics", _peer_input(client, peer))
    print(f"Cleared the statistics of {peer or 'all peers'}.")


@app.command()
@with_client
def adjacency(
    client: Client,
    interface: Annotated[str | None, typer.Option(metavar="NAME", help="Those on this interface.")] = None,
    neighbor: Annotated[str | None, typer.Option(metavar="ADDRESS", help="With --interface: only this one.")] = None,
    target: Annotated[str | None, typer.Option(metavar="ADDRESS", help="The targeted one with this address.")] = None,
    link: Annotated[bool, typer.Option("--link", help="Every link adjacency.")] = False,
    targeted: Annotated[bool, typer.Option("--targeted", help="Every targeted adjacency.")] = False,
    everything: All = False,
) -> None:
    """Drop hello adjacencies. A session ends with its last adjacency."""
    if neighbor and not interface:
        raise CommandError("--neighbor needs --interface")
    scopes: dict[str, dict[str, str | None]] = {}
    if link or interface:
        scopes["link"] = {"next-hop-interface": interface, "next-hop-address": neighbor}
    if targeted or target:
        scopes["targeted"] = {"target-address": target}
    if len(scopes) + everything != 1:
        raise CommandError("give one of --interface, --link, --target, --targeted and --all")
    scope = {kind: {name: value for name, value in leaves.items() if value} for kind, leaves in scopes.items()}
    client.invoke("/ietf-mpls-ldp:mpls-ldp-clear-hello-adjacency", {"hello-adjacency": _instance_input(client) | scope})
    print("Cleared the adjacencies.")
