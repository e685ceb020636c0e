"""Whether a peer must be given no labels, because we could not forward the packets that they would attract."""

from forwarding.api import EVERY_LINK
from ldp.wire.context import Context
from ldp.wire.neighbor.adjacencies import PeerAdjacencies


def withholding_reason(context: Context, adjacencies: PeerAdjacencies) -> str | None:
    """Why the peer's labelled packets might be lost, if they might.

    One unusable link among several suffices: a label holds on all of them, and the peer chooses which it takes.
    """
    unusable = context.unusable_links
    if not unusable or EVERY_LINK in unusable:
        return unusable.get(EVERY_LINK)
    links = adjacencies.links()
    if not links:  # A targeted peer can be the far end of a tunnel.
        routes = [context.peer_routes.interfaces.get(each.transport_address, frozenset()) for each in adjacencies]
        links = {ifindex: "the link towards it" for route in routes for ifindex in route}
    return next((f"{links[ifindex]}: {unusable[ifindex]}" for ifindex in sorted(links) if ifindex in unusable), None)
