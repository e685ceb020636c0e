"""The views of the LFIB: entry by entry, and as the health of each LSP."""

from enum import StrEnum

from agent.cli.client.filters import LdpId, Prefix
from agent.cli.client.gnmi import Client
from agent.cli.client.paths import LFIB, MPLS, format_keys
from agent.cli.client.state import Row, Tree, entries, label_text, natural_order, number, read, read_list, value_at
from agent.cli.output import print_table

_COUNTERS = ("switched-packets", "switched-octets", "imposed-packets", "imposed-octets")
_OPERATIONS = {
    "impose-and-forward": "push",
    "pop-and-forward": "pop",
    "pop-impose-and-forward": "pop+push",
    "swap-and-forward": "swap",
    "pop-and-lookup": "pop+lookup",
}


class Owner(StrEnum):
    LDP = "ldp"
    STATIC = "static"


def read_lfib(
    client: Client, prefix: Prefix | None, peer: LdpId | None, owner: Owner | None, label: int | None = None
) -> Row:
    by_key = f"[name={prefix.network}]" if prefix and prefix.is_host else ""
    parts = {Owner.LDP: f"entry[owner=ldp]{by_key}", Owner.STATIC: "entry[owner=static]"}
    wanted = [parts[owner]] if owner else list(parts.values())
    if label is not None:  # reading one leaf of each entry first is far quicker than reading them whole
        labels = read_list(client, LFIB, "entry", *(f"{part}/in-label" for part in wanted))
        found = [entry for entry in labels if entry["in-label"] == label]
        wanted = ["entry" + format_keys((key, entry[key]) for key in ("owner", "name")) for entry in found]
    rows = map(_entry_row, read_list(client, LFIB, "entry", *wanted) if wanted else ())
    selected = [
        row
        for row in rows
        if (not prefix or prefix.covers(row["prefix"]))
        and (not peer or any((hop["peer"] or "").partition(":")[0] == peer.lsr_id for hop in row["next-hops"]))
    ]
    return {"entries": sorted(selected, key=lambda row: (row["owner"], natural_order(row["name"])))}


def _entry_row(entry: Tree) -> Row:
    return {
        "owner": entry["owner"],
        "name": entry["name"],
        "prefix": entry.get("fec"),
        **{name: entry.get(name) for name in ("in-label", "incoming-interface", "operation", "installed", "reason")},
        **{name: entry.get(name) for name in ("overridden-by", "unlabeled-unless-from")},
        "ends-early": entry.get("ends-early", False),
        "next-hops": [_next_hop_row(hop) for hop in entries(entry, "next-hop")],
        **{name: number(value_at(entry, f"statistics/{name}")) for name in _COUNTERS},
    }


def _next_hop_row(hop: Tree) -> Row:
    labels = [hop["out-label"], *hop.get("inner-labels", ())] if "out-label" in hop else []
    return {"labels": labels} | {
        name: hop.get(name) for name in ("interface", "address", "peer", "loadshare", "active", "reason")
    }


def print_lfib(view: Row) -> None:
    rows = []
    for entry in view["entries"]:
        counts = [entry[name] for name in ("switched-packets", "imposed-packets") if entry[name] is not None]
        packets = sum(counts) if counts else None
        for hop in entry["next-hops"] or [_next_hop_row({"active": True})]:
            labels = "/".join(str(label_text(label)) for label in hop["labels"])
            what = [entry["owner"], entry["name"], entry["in-label"], _OPERATIONS.get(entry["operation"])]
            rows.append([*what, labels, hop["interface"], hop["address"], packets, _status(entry, hop)])
            packets = None  # they are the entry's, not this next hop's
    headings = ["OWNER", "NAME", "IN", "ACTION", "OUT", "INTERFACE", "NEXT HOP", "PACKETS", "STATUS"]
    print_table(headings, rows, "No forwarding entries.")


def _status(entry: Row, hop: Row) -> str:
    if hop["reason"]:
        return f"unusable: {hop['reason']}"
    if not entry["installed"]:
        return f"{'ends early' if entry['ends-early'] else 'not installed'}: {entry['reason']}"
    return "installed" if hop["active"] else "standby"


def read_lsps(client: Client, prefix: Prefix | None, peer: LdpId | None, owner: Owner | None) -> Row:
    """A row for each LFIB entry, with the status of the monitors that probe it."""
    monitors: dict[tuple[str, str], list[Tree]] = {}
    for monitor in entries(read(client, f"{MPLS}/ietf-mpls-lsp-ping:mpls-oam/lsrd-oam:monitors"), "monitor"):
        probed = monitor.get("ldp-ip-prefix") or monitor.get("generic-ip-prefix")
        target = ("prefix", probed) if probed else ("static", monitor.get("static-lsp", ""))
        monitors.setdefault(target, []).append(monitor)
    rows = []
    for entry in read_lfib(client, prefix, peer, owner)["entries"]:
        by_prefix = [] if entry["overridden-by"] else monitors.get(("prefix", entry["prefix"]), [])
        rows.append(_lsp_row(entry, [*monitors.get((entry["owner"], entry["name"]), []), *by_prefix]))
    return {"lsps": rows}


def _lsp_row(entry: Row, monitors: list[Tree]) -> Row:
    hops = entry["next-hops"]
    failed = [monitor for monitor in monitors if monitor.get("status") == "down"]
    remarks = [
        entry["reason"],
        entry["overridden-by"] and f"static LSP {entry['overridden-by']} takes its IP packets",
        entry["unlabeled-unless-from"] and f"those not from {entry['unlabeled-unless-from']} get no label",
        *(
            f"{hop['interface'] or hop['address']}: {hop['reason']}"
            for hop in hops
            if hop["reason"] not in (None, entry["reason"])
        ),
        *(f"monitor {monitor['name']}: {monitor.get('reason')}" for monitor in failed),
    ]
    return {
        **{name: entry[name] for name in ("owner", "name", "prefix", "in-label")},
        "state": "up" if entry["installed"] and not failed else "down",
        "active-paths": sum(bool(hop["active"]) for hop in hops),
        "paths": len(hops),
        "monitor": (failed or monitors or [{}])[0].get("status"),
        "remarks": [remark for remark in remarks if remark],
    }


def print_lsps(view: Row) -> None:
    rows = [
        [
            *(row[name] for name in ("owner", "name", "prefix", "in-label", "state")),
            f"{row['active-paths']}/{row['paths']}",
            row["monitor"],
            "; ".join(row["remarks"]),
        ]
        for row in view["lsps"]
    ]
    print_table(["OWNER", "NAME", "PREFIX", "IN", "STATE", "PATHS", "MONITOR", "REMARKS"], rows, "No LSPs.")
