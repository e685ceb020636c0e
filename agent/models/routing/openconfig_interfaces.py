"""openconfig-interfaces: a read-only view of the links that ietf-interfaces shows."""

from agent.datastore.tree import below
from agent.models.base import Agent, Model, Tree
from agent.models.routing.forwarding import Forwarding
from agent.models.routing.interfaces import INTERFACES, Interfaces, interface_type, oper_status, packet_counters
from forwarding import api

_ETHERNET = "iana-if-type:ethernetCsmacd"
_ETHERNET_HEADER_BYTES = 14
_LARGEST_MTU = 0xFFFF


class OpenConfigInterfaces(Model):
    """Serves the state and the counters of each link, from the tables and the statistics that `Interfaces` uses."""

    def __init__(self, agent: Agent) -> None:
        super().__init__(agent)
        self._links = agent.model(Forwarding).host.interfaces
        self._ietf = agent.model(Interfaces)
        self._ietf.serve_list(("openconfig-interfaces:interfaces", "interface"), self._render_entry)

    def _render_entry(self, name: str) -> Tree | None:
        configured = below(self.agent.config, INTERFACES, "interface", (name,))
        if (ifindex := self._ietf.ifindexes.get(name)) is not None:
            state = _render_link(ifindex, self._links[ifindex], self._ietf.statistics.get(ifindex))
        elif configured:
            state = _render_absent(configured)
        else:
            return None
        if "description" in configured:
            state["description"] = configured["description"]
        return {"name": name, "state": {"name": name} | state}


def _render_absent(entry: Tree) -> Tree:
    """The state of an interface that is configured, but that the host lacks."""
    enabled = entry.get("enabled", True)
    return {
        "type": entry["type"],
        "enabled": enabled,
        "admin-status": "UP" if enabled else "DOWN",
        "oper-status": "NOT_PRESENT",
    }


def _render_link(ifindex: int, link: api.Interface, statistics: dict[str, int] | None) -> Tree:
    link_type = interface_type(link.hardware)
    state: Tree = {
        "type": link_type,
        # OpenConfig's MTU is that of the frame, and Linux's that of its payload.
        "mtu": min(link.mtu + (_ETHERNET_HEADER_BYTES if link_type == _ETHERNET else 0), _LARGEST_MTU),
        "enabled": link.enabled,
        "ifindex": ifindex,
        "admin-status": "UP" if link.enabled else "DOWN",
        "oper-status": oper_status(link).upper().replace("-", "_"),
        "logical": link.loopback or bool(link.kind),
    }
    if link.changed_ns:
        state["last-change"] = link.changed_ns
    if statistics:
        state["counters"] = packet_counters(statistics) | {
            "in-pkts": statistics["rx_packets"] + statistics["rx_errors"],
            "out-pkts": statistics["tx_packets"],
        }
    return state
