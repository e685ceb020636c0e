"""Refuses a Set that would cut the host off from an address of its own, by making a circuit of that port."""

from agent.datastore.tree import below, changed_keys
from agent.errors import DataError, quote
from agent.models.base import Model, Tree
from agent.models.mpls.pseudowires import entries, leaf_path
from agent.models.routing.forwarding import Forwarding
from agent.models.routing.interfaces import INTERFACES, configured_addresses
from forwarding.addresses import address_text, is_global
from forwarding.api.pseudowires import addresses_behind


class CircuitAddresses(Model):
    """Checks new circuits, and new addresses on circuits. What is cut off already is only listed as a problem."""

    def check(self, candidate: Tree, running: Tree) -> None:
        if not entries(candidate):
            return
        links = [
            name for (name,) in changed_keys(*(below(each, INTERFACES, "interface") for each in (running, candidate)))
        ]
        if entries(candidate) is entries(running) and not links:
            return
        names = {entry["interface"]: name for (name,), entry in entries(candidate).items()}
        new = names.keys() - {entry["interface"] for entry in entries(running).values()}
        leaving = {(link, each) for link in links for each in _only_in(running, candidate, link)}
        cut_off = addresses_behind(self.agent.model(Forwarding).host, new, leaving) if new else {}
        for port in new | (names.keys() & links):
            for added in filter(is_global, _only_in(candidate, {} if port in new else running, port)):
                cut_off[port] = f"{address_text(added)} on {port}"
        for port, address in cut_off.items():
            reason = f"{quote(port)} cannot be an attachment circuit, since that would cut off {address}"
            raise DataError(reason, leaf_path(names[port], "interface"))


def _only_in(config: Tree, other: Tree, link: str) -> set[bytes]:
    """The addresses that one configuration gives a link, and another does not."""
    return configured_addresses(config, link) - configured_addresses(other, link)
