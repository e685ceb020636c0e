"""The views of the LFIB: entry by entry, and as the health of each LSP."""

from enum import StrEnum
from operator import add

from agent.cli.client.columns import Line, for_each, read_fecs, stack_cell
from agent.cli.client.filters import LdpId, Prefix
from agent.cli.client.gnmi import Client
from agent.cli.client.paths import LFIB, MPLS
from agent.cli.client.state import Row, Tree, entries, read
from agent.cli.output import print_batches
from agent.cli.show.display import TOTALS, Counters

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
    PSEUDOWIRE = "pseudowire"


def read_lfib(
    client: Client, prefix: Prefix | None, peer: LdpId | None, owner: Owner | None, label: int | None = None
) -> Row:
    filters = _filters(prefix, peer, owner) | {"label": label}
    return {"entries": read_fecs(client, f"{LFIB}/entry", filters, lambda entry: [_entry_row(entry)])}


def _filters(prefix: Prefix | None, peer: LdpId | None, owner: Owner | None) -> dict[str, object]:
    return {"prefix": prefix, "lsr-id": peer and peer.lsr_id, "owner": owner}


def _entry_row(entry: Tree) -> Row:
    statistics = entry.get("statistics", {})
    return {
        "owner": entry["owner"],
        "name": entry["name"],
        "prefix": entry.get("fec"),
        **{name: entry.get(name) for name in ("in-label", "incoming-interface", "operation", "installed", "reason")},
        **{name: entry.get(name) for name in ("overridden-by", "unlabeled-unless-from")},
        "ends-early": entry.get("ends-early", False),
        "next-hops": [_next_hop_row(hop) for hop in entries(entry, "next-hop")],
        **{name: statistics.get(name) for name in _COUNTERS},
    }


def _next_hop_row(hop: Tree) -> Row:
    labels = [hop["out-label"], *hop.get("inner-labels", ())] if "out-label" in hop else []
    return {"labels": labels} | {
        name: hop.get(name) for name in ("interface", "address", "peer", "loadshare", "active", "reason")
    }


def _headings(counters: Counters) -> list[str]:
    return ["OWNER", "NAME", "IN", "ACTION", "OUT", "VIA", "NEXT HOP", counters.heading("PKTS"), "STATUS"]


def _lines(entry: Row, counters: Counters) -> list[Line]:
    """A line for each next hop of an entry."""
    counts = [entry[name] for name in ("switched-packets", "imposed-packets") if entry[name] is not None]
    total = for_each(add, *counts) if len(counts) > 1 else counts[0] if counts else None
    packets = (
        total
        if counters is TOTALS
        else for_each(lambda name, count: counters.value((entry["owner"], name), count), entry["name"], total)
    )
    what = [entry["owner"], entry["name"], entry["in-label"], _OPERATIONS.get(entry["operation"])]
    lines: list[Line] = []
    for hop in entry["next-hops"] or [_next_hop_row({"active": True})]:
        labels = stack_cell(*hop["labels"])
        lines.append([*what, labels, hop["interface"], hop["address"], packets, _status(entry, hop)])
        packets = None  # they are the entry's, not this next hop's
    return lines


def print_lfib(view: Row, counters: Counters = TOTALS) -> None:
    rows = view["entries"].whole_from(
        lambda row: row["owner"] != Owner.LDP
    )  # names vary too much to align as they come
    lines = rows.lines(lambda row: _lines(row, counters))
    print_batches(_headings(counters), lines, "No forwarding entries.", as_they_come=True)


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
        target = ("pseudowire", monitor["pseudowire"]) if "pseudowire" in monitor else target
        monitors.setdefault(target, []).append(monitor)

    def rows_of(found: Tree) -> list[Row]:
        entry = _entry_row(found)
        by_prefix = [] if entry["overridden-by"] else monitors.get(("prefix", entry["prefix"]), [])
        return [_lsp_row(entry, [*monitors.get((entry["owner"], entry["name"]), []), *by_prefix])]

    monitored = {name for _, name in monitors}
    return {"lsps": read_fecs(client, f"{LFIB}/entry", _filters(prefix, peer, owner), rows_of, monitored)}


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


def _lsp_lines(row: Row) -> list[Line]:
    what = [row[name] for name in ("owner", "name", "prefix", "in-label", "state")]
    return [[*what, f"{row['active-paths']}/{row['paths']}", row["monitor"], "; ".join(row["remarks"])]]


def print_lsps(view: Row) -> None:
    headings = ["OWNER", "NAME", "PREFIX", "IN", "STATE", "PATHS", "MONITOR", "REMARKS"]
    print_batches(headings, view["lsps"].lines(_lsp_lines), "No LSPs.")
