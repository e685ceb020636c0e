"""The view of the IP routes, with the labels that LDP or a static LSP adds to each."""

from agent.cli.client.columns import Line, Listing, read_fecs, stack_cell
from agent.cli.client.filters import Prefix
from agent.cli.client.gnmi import Client
from agent.cli.client.state import Row, Tree, as_tree, entries, label_number
from agent.cli.output import print_batches

_RIB = "/ietf-routing:routing/ribs/rib"


def read_routes(client: Client, prefix: Prefix | None) -> Row:
    ipv4, ipv6 = (
        read_fecs(client, f"{_RIB}[name={name}]/routes/route", {"prefix": prefix}, lambda route: [_row(route)])
        for name in ("ipv4", "ipv6")
    )
    return {"routes": ipv4 + ipv6}


def read_route_to(client: Client, host: Prefix) -> Row:
    """The route that packets to one address take. The router looks it up, however large its table is."""
    version, address = host.network.version, str(host.network.network_address)
    wanted = {f"ietf-ipv{version}-unicast-routing:destination-address": address}
    outputs = client.invoke(f"{_RIB}[name=ipv{version}]/active-route", wanted)
    return {"routes": Listing.of([_row(as_tree(output["route"])) for output in outputs if "route" in output])}


def _row(route: Tree) -> Row:
    next_hop = route.get("next-hop", {})
    special = next_hop.get("special-next-hop")
    hops = [] if special else entries(next_hop, "next-hop-list/next-hop") or [next_hop]
    return {
        "prefix": route["destination-prefix"],
        "source": route["source-protocol"].rpartition(":")[2],
        "preference": route.get("route-preference"),
        "active": "active" in route,
        "in-label": route.get("mpls-local-label"),
        "special-next-hop": special,
        "next-hops": list(map(_next_hop_row, hops)),
    }


def _next_hop_row(hop: Tree) -> Row:
    return {
        "address": hop.get("next-hop-address") or hop.get("address"),
        "interface": hop.get("outgoing-interface"),
        "labels": [label_number(entry["label"]) for entry in entries(hop, "mpls-label-stack/entry")],
    }


def _lines(route: Row) -> list[Line]:
    what = [route["prefix"], route["source"] + ("" if route["active"] else " (unused)"), route["in-label"]]
    hops = route["next-hops"] or [{"labels": [], "interface": None, "address": route["special-next-hop"]}]
    return [[*what, stack_cell(*hop["labels"]), hop["interface"], hop["address"]] for hop in hops]


def print_routes(view: Row) -> None:
    print_batches(["PREFIX", "SOURCE", "IN", "OUT", "VIA", "NEXT HOP"], view["routes"].lines(_lines), "No routes.")
