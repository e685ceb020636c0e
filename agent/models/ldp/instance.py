"""Where the LDP instance is in the configuration. The model allows only one, under any name."""

from agent.datastore.tree import below
from agent.models.base import Path, Tree

EXTENDED = "ietf-mpls-ldp-extended:"
FAMILIES = {4: "ipv4", 6: f"{EXTENDED}ipv6"}  # The member of `address-families` for each IP version.

_TYPE = "ietf-mpls-ldp:mpls-ldp"
_PROTOCOLS = ("ietf-routing:routing", "control-plane-protocols", "control-plane-protocol")


def instance(config: Tree) -> tuple[str, Tree] | None:
    """The instance's name and its `mpls-ldp` container."""
    for (kind, name), protocol in below(config, *_PROTOCOLS).items():
        if kind == _TYPE:
            return name, protocol.get(_TYPE, {})
    return None


def peers_by_path(ldp: Tree) -> dict[str, Tree]:
    """The configured peers, by their paths below the `mpls-ldp` container."""
    peers = below(ldp, "peers", "peer")
    return {f"peers/peer[lsr-id={lsr_id}][label-space-id={space}]": peer for (lsr_id, space), peer in peers.items()}


def root_path(config: Tree, *rest: object) -> Path | None:
    """The path of the `mpls-ldp` container, or of something in it."""
    found = instance(config)
    return (*_PROTOCOLS, (_TYPE, found[0]), _TYPE, *rest) if found else None


def root_text(name: str) -> str:
    """The same path, for messages."""
    return f"/{'/'.join(_PROTOCOLS)}[type={_TYPE}][name={name}]/{_TYPE}"
