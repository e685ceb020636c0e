"""The next hops of a route in any RIB, and how RFC 8349 and RFC 8960 show them."""

from collections.abc import Sequence
from typing import NamedTuple

from agent.models.base import Tree
from agent.models.mpls.static_lsps import NULL_LABELS
from agent.models.routing.forwarding import Forwarding
from forwarding import api
from forwarding.addresses import address_text

IP_MODULES = {4: "ietf-ipv4-unicast-routing", 16: "ietf-ipv6-unicast-routing"}  # by the size of an address
SPECIAL_LABELS = {label: name for name, label in NULL_LABELS.items()}
STATIC_LSP_LEAVES = {"route-preference": 0, "source-protocol": "ietf-routing:static"}
_MAX_LOADSHARE = 0xFFFF


class Hop(NamedTuple):
    """A next hop with the labels that it pushes and, in a static LSP, the leaves of its NHLFE."""

    hop: api.NextHop
    stack: tuple[api.StackEntry, ...] = ()
    nhlfe: tuple[tuple[str, object], ...] = ()


def static_hops(forwarding: Forwarding, name: str) -> list[Hop] | None:
    """The next hops of a static LSP, or None unless it can carry traffic."""
    lsp, state = forwarding.static_lsps.get(name), forwarding.lfib.static.get(name)
    if lsp is None or state is None or len(state.nhlfes) != len(lsp.nhlfes):
        return None
    if state.reason not in ("", api.NO_DATAPLANE):
        return None
    pairs = zip(lsp.nhlfes, state.nhlfes, strict=True)
    return [
        Hop(found.hop, nhlfe.stack, _nhlfe_leaves(nhlfe)) for nhlfe, found in pairs if found.hop and not found.reason
    ]


def _nhlfe_leaves(nhlfe: api.StaticNhlfe) -> tuple[tuple[str, object], ...]:
    role = "backup" if not nhlfe.primary else "primary-and-backup" if nhlfe.backup else "primary"
    leaves = ("ietf-mpls:index", nhlfe.index), ("ietf-mpls:loadshare", nhlfe.loadshare), ("ietf-mpls:role", role)
    return leaves if nhlfe.backup_index is None else (*leaves, ("ietf-mpls:backup-index", nhlfe.backup_index))


def render_next_hop(forwarding: Forwarding, hops: Sequence[Hop], size: int) -> Tree:
    """A route's next-hop container. `size` is that of the RIB's own addresses, or 0 in the MPLS RIB."""
    if len(hops) == 1:
        return _render_hop(forwarding, hops[0], size, "next-hop-address")
    entries = []
    for position, each in enumerate(hops, 1):
        entry = _render_hop(forwarding, each, size, "address")
        if each.nhlfe:
            entry.update(each.nhlfe)
        elif each.stack:
            entry |= {"ietf-mpls:index": str(position), "ietf-mpls:loadshare": min(each.hop.weight, _MAX_LOADSHARE)}
        entries.append(entry)
    return {"next-hop-list": {"next-hop": entries}}


def _render_hop(forwarding: Forwarding, found: Hop, size: int, address_leaf: str) -> Tree:
    hop, stack, _ = found
    entry: Tree = {}
    if name := forwarding.interface_name(hop.ifindex):
        entry["outgoing-interface"] = name
    if hop.address:
        leaf = f"{IP_MODULES[size]}:{address_leaf}" if len(hop.address) == size else "lsrd-mpls:next-hop-address"
        entry[leaf] = address_text(hop.address)
    if stack:
        entry["ietf-mpls:mpls-label-stack"] = {"entry": {(n,): _stack_entry(n, e) for n, e in enumerate(stack, 1)}}
    return entry


def _stack_entry(position: int, entry: api.StackEntry) -> Tree:
    leaves = {"label": SPECIAL_LABELS.get(entry.label, entry.label), "traffic-class": entry.traffic_class}
    return {name: value for name, value in {"id": position, **leaves, "ttl": entry.ttl}.items() if value is not None}
