"""The view of the IP routes, with the labels that LDP or a static LSP adds to each."""

from agent.cli.client.filters import Prefix
from agent.cli.client.gnmi import Client
from agent.cli.client.state import Row, Tree, label_number, natural_order, stack_text, value_at
from agent.cli.output import print_table, progress

_RIB = "/ietf-routing:routing/ribs/rib"


def read_routes(client: Client, prefix: Prefix | None) -> Row:
    rows: list[Row] = []
    with progress("Reading"):
        for version in [prefix.network.version] if prefix else [4, 6]:
            rows += map(_row, (client.get(f"{_RIB}[name=ipv{version}]/routes") or {}).get("route", ()))
    selected = (row for row in rows if not prefix or prefix.covers(row["prefix"]))
    return {"routes": sorted(selected, key=lambda row: natural_order(row["prefix"]))}


def read_route_to(client: Client, host: Prefix) -> Row:
    """The route that packets to one address take. The router looks it up, however large its table is."""
    version, address = host.network.version, str(host.network.network_address)
    wanted = {f"ietf-ipv{version}-unicast-routing:destination-address": address}
    outputs = client.invoke(f"{_RIB}[name=ipv{version}]/active-route", wanted)
    return {"routes": [_row(output["route"]) for output in outputs if "route" in output]}


def _without_modules(node: Tree) -> Tree:
    return {name.rpartition(":")[2]: child for name, child in node.items()}


def _row(route: Tree) -> Row:
    route = _without_modules(route)
    next_hop = route.get("next-hop", {})
    special = next_hop.get("special-next-hop")
    hops = [] if special else value_at(next_hop, "next-hop-list/next-hop") or [next_hop]
    return {
        "prefix": route["destination-prefix"],
        "source": route["source-protocol"].rpartition(":")[2],
        "preference": route.get("route-preference"),
        "active": "active" in route,
        "in-label": route.get("mpls-local-label"),
        "special-next-hop": special,
        "next-hops": [_next_hop_row(_without_modules(hop)) for hop in hops],
    }


def _next_hop_row(hop: Tree) -> Row:
    return {
        "address": hop.get("next-hop-address") or hop.get("address"),
        "interface": hop.get("outgoing-interface"),
        "labels": [label_number(entry["label"]) for entry in value_at(hop, "mpls-label-stack/entry") or ()],
    }


def print_routes(view: Row) -> None:
    rows = [
        [
            route["prefix"],
            route["source"] + ("" if route["active"] else " (unused)"),
            route["in-label"],
            stack_text(*hop["labels"]),
            hop["interface"],
            hop["address"],
        ]
        for route in view["routes"]
        for hop in route["next-hops"] or [{"labels": [], "interface": None, "address": route["special-next-hop"]}]
    ]
    print_table(["PREFIX", "SOURCE", "IN", "OUT", "VIA", "NEXT HOP"], rows, "No routes.")
