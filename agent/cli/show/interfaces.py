"""The view of the host's interfaces, and of what MPLS does on each."""

from agent.cli.client.gnmi import Client
from agent.cli.client.paths import ANY_LDP, MPLS, format_keys
from agent.cli.client.state import Row, Tree, entries, number, read, value_at
from agent.cli.output import print_table
from agent.cli.show.display import TOTALS, Counters
from agent.ordering import natural_order

_COUNTERS = {  # each is the sum of these leaves
    "in-packets": ("in-unicast-pkts", "in-multicast-pkts"),
    "out-packets": ("out-unicast-pkts",),
    **{name: (name,) for name in ("in-octets", "out-octets", "in-discards", "out-discards", "in-errors", "out-errors")},
}


def read_interfaces(client: Client, name: str | None) -> Row:
    part = "interface" + ("" if name is None else format_keys([("name", name)]))
    links, ldp, mpls = (
        {entry["name"]: entry for entry in entries(read(client, base, part), "interface")}
        for base in ("/ietf-interfaces:interfaces", f"{ANY_LDP}/discovery/interfaces", f"{MPLS}/interfaces")
    )
    rows = [_row(links[each], ldp.get(each, {}), mpls.get(each, {})) for each in sorted(links, key=natural_order)]
    return {"interfaces": rows}


def _row(link: Tree, ldp: Tree, mpls: Tree) -> Row:
    families, statistics = ldp.get("address-families", {}), link.get("statistics", {})
    adjacencies = (
        each for family in families.values() for each in entries(family, "hello-adjacencies/hello-adjacency")
    )
    addresses = (*entries(link, "ipv4/address"), *entries(link, "ipv6/address"))
    return {
        **{leaf: link.get(leaf) for leaf in ("name", "description", "admin-status", "oper-status")},
        "mtu": value_at(link, "ipv4/mtu") or value_at(link, "ipv6/mtu"),
        "addresses": [f"{address['ip']}/{address['prefix-length']}" for address in addresses],
        "mpls-enabled": mpls.get("mpls-enabled", False),
        "ldp-families": [name for name, family in families.items() if family.get("enabled")],
        "ldp-peers": sorted({"{lsr-id}:{label-space-id}".format_map(each["peer"]) for each in adjacencies}),
        **{
            counter: sum(number(statistics[leaf]) or 0 for leaf in leaves) if leaves[0] in statistics else None
            for counter, leaves in _COUNTERS.items()
        },
    }


def print_interfaces(view: Row, counters: Counters = TOTALS) -> None:
    rows = [
        [
            row["name"],
            "disabled" if row["admin-status"] == "down" else row["oper-status"],
            row["mtu"],
            "ldp" if row["ldp-families"] else row["mpls-enabled"],
            len(row["ldp-peers"]) if row["ldp-families"] else None,
            *(counters.value((row["name"], name), row[name]) for name in ("in-packets", "out-packets")),
            [address for address in row["addresses"] if not address.startswith("fe80:")],
        ]
        for row in view["interfaces"]
    ]
    packets = map(counters.heading, ("RX PKTS", "TX PKTS"))
    print_table(["NAME", "STATE", "MTU", "MPLS", "PEERS", *packets, "ADDRESSES"], rows, "No such interface.")
