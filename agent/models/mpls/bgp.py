"""lsrd-mpls: the connection to FRR's zebra, and the next hops of the BGP routes of FRR and BIRD."""

from agent.datastore.tree import below
from agent.models.base import Agent, Model, Tree
from agent.models.routing.forwarding import MPLS, ROUTING, Forwarding
from forwarding.addresses import address_text
from forwarding.api import label_ranges
from forwarding.api.bgp import BgpState, NextHopState, Source
from ipc import fec
from ipc.settings import Role

_ZEBRA, _BIRD = "lsrd-mpls:zebra", "lsrd-mpls:bird"


class Bgp(Model):
    """Tells the forwarding manager zebra's socket, and serves what comes of that."""

    def __init__(self, agent: Agent) -> None:
        super().__init__(agent)
        self._socket, self._state = agent.model(Forwarding).config.zebra_socket, BgpState()
        agent.link(Role.FORWARDING).attach(mirrors=self._state.tables)
        zebra = agent.view((ROUTING, MPLS, _ZEBRA), self._render_zebra)
        bird = agent.view((ROUTING, MPLS, _BIRD), lambda: self._render_next_hops(Source.BIRD) or None)
        self._state.zebra.watch(zebra.changed)
        for view in (zebra, bird):
            self._state.next_hops.watch(view.changed)

    def apply(self, config: Tree, previous: Tree) -> None:
        self._socket.value = below(config, ROUTING, MPLS, _ZEBRA).get("socket")

    def _render_zebra(self) -> Tree | None:
        state = self._state.zebra.value
        if state is None or not self._socket:
            return None
        optional = {
            "reason": state.reason,
            "frr-version": state.version,
            "reserved-labels": tuple(label_ranges.to_text(*each) for each in state.reserved),
            "refused-labels": tuple(label_ranges.to_text(*each) for each in state.refused),
        }
        return {
            "connected": not state.reason,
            "malformed-messages": state.malformed_messages,
            "labelled-host-routes": state.labelled_routes,
            **{name: value for name, value in optional.items() if value},
            **self._render_next_hops(Source.ZEBRA),
        }

    def _render_next_hops(self, wanted: Source) -> Tree:
        rows = {address_text(key[1]): row for key, row in self._state.next_hops.items() if key[0] == wanted}
        entries = {(address,): {"address": address, **_next_hop_leaves(row)} for address, row in rows.items()}
        return {"next-hop": entries} if entries else {}


def _next_hop_leaves(row: NextHopState) -> Tree:
    if row.reason:
        return {"routes": row.routes, "status": "no-lsp", "reason": row.reason}
    if row.fec is None:
        return {"routes": row.routes, "status": "connected"}
    return {"routes": row.routes, "status": "lsp", "fec": fec.to_text(row.fec)}
