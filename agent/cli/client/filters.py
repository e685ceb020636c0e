"""The options that select peers and prefixes, and their completion."""

import ipaddress
import re
from contextlib import suppress
from dataclasses import dataclass
from typing import Annotated, Any

import grpc
import typer

from agent.cli.client.connection import Connection
from agent.cli.client.paths import ANY_LDP
from agent.cli.errors import CommandError

Network = ipaddress.IPv4Network | ipaddress.IPv6Network


@dataclass(frozen=True)
class LdpId:
    """The LDP identifier by which a command selects a peer."""

    lsr_id: str
    label_space: int | None  # None matches any

    def __str__(self) -> str:
        return self.lsr_id if self.label_space is None else f"{self.lsr_id}:{self.label_space}"

    @property
    def keys(self) -> str:
        """The identifier as the keys of a path element."""
        return f"[lsr-id={self.lsr_id}]" + ("" if self.label_space is None else f"[label-space-id={self.label_space}]")

    def matches(self, peer: dict[str, Any]) -> bool:
        return self.label_space in (None, int(peer["label-space-id"])) and self.lsr_id == str(peer["lsr-id"])


def parse_ldp_id(text: str) -> LdpId:
    with suppress(ValueError):
        if match := re.fullmatch(r"([0-9.]+)(?::([0-9]{1,5}))?", text):
            return LdpId(str(ipaddress.IPv4Address(match[1])), int(match[2]) if match[2] else None)
    raise typer.BadParameter(f"{text!r} is not an LSR ID, such as 192.0.2.1 or 192.0.2.1:0")


@dataclass(frozen=True)
class Prefix:
    """A prefix that selects itself and those within it."""

    network: Network

    def __str__(self) -> str:
        return f"{self.network.network_address.compressed.partition('%')[0]}/{self.network.prefixlen}"

    @property
    def is_host(self) -> bool:
        return self.network.prefixlen == self.network.max_prefixlen

    def covers(self, prefix: str | None) -> bool:
        if not prefix or (":" in prefix) != (self.network.version == 6):
            return False
        other = ipaddress.ip_network(prefix, strict=False)
        return other.prefixlen >= self.network.prefixlen and other.network_address in self.network


def parse_prefix(text: str) -> Prefix:
    try:
        return Prefix(ipaddress.ip_network(text, strict=False))
    except ValueError:
        raise typer.BadParameter(f"{text!r} is not a prefix, such as 192.0.2.0/24, or an address") from None


def complete_peer(ctx: typer.Context, incomplete: str) -> list[str]:
    """The LSR IDs of the router's peers, for shell completion. It asks for no password and prints no error."""
    options = {name: value for name, value in ctx.params.items() if name in Connection.__annotations__ and value}
    with suppress(CommandError, OSError, grpc.RpcError):
        client = Connection(**options).open(interactive=False)
        client.timeout = 2
        known = client.get_all(f"{ANY_LDP}/peers/peer/lsr-id").values()
        return [lsr_id for lsr_id in known if re.fullmatch(r"[0-9.]+", lsr_id) and lsr_id.startswith(incomplete)]
    return []


PeerFilter = Annotated[
    LdpId | None,
    typer.Option("--peer", metavar="LSR-ID", parser=parse_ldp_id, autocompletion=complete_peer, help="Only this peer."),
]
PrefixFilter = Annotated[
    Prefix | None,
    typer.Option("--prefix", metavar="PREFIX", parser=parse_prefix, help="Only this prefix and those within it."),
]
