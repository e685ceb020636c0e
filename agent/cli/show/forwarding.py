"""The views of the LFIB: entry by entry, and as the health of each LSP."""

from collections.abc import Iterator
from enum import StrEnum
from operator import add

from agent.cli.client.columns import Line, for_each, read_lines
from agent.cli.client.filters import LdpId, Prefix
from agent.cli.client.gnmi import Client
from agent.cli.client.paths import LFIB, MPLS, format_keys
from agent.cli.client.state import Row, Tree, entries, natural_order, number, read, read_list, stack_text, value_at
from agent.cli.output import print_batches, print_table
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
    wanted = [f"entry[owner={owner}]" if owner else "entry"]
    if prefix and prefix.is_host:  # LDP's entries are named by their prefix, and pseudowires have none
        parts = {Owner.LDP: f"entry[owner=ldp][name={prefix.network}]", Owner.STATIC: "entry[owner=static]"}
        wanted = [part for its_owner, part in parts.items() if owner in (None, its_owner)]
    if wanted and label is not None:  # reading one leaf of each entry first is far quicker than reading them whole
        labels = read_list(client, LFIB, "entry", *(f"{part}/in-label" for part in wanted))
        found = [entry for entry in labels if entry["in-label"] == label]
        wanted = ["entry" + format_keys((key, entry[key]) for key in ("owner", "name")) for entry in found]
    rows = map(_entry_row, read_list(client, LFIB, "entry", *wanted) if wanted else ())
    selected = [row for row in rows if _is_selected(row["prefix"], row["in-label"], prefix, label) and _uses(row, peer)]
    return {"entries": sorted(selected, key=lambda row: (row["owner"], natural_order(row["name"])))}


def _is_selected(fec: str | None, in_label: int | None, prefix: Prefix | None, label: int | None) -> bool:
    return label in (None, in_label) and (not prefix or prefix.covers(fec))


def _uses(entry: Row, peer: LdpId | None) -> bool:
    return not peer or any((hop["peer"] or "").partition(":")[0] == peer.lsr_id for hop in entry["next-hops"])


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


def _headings(counters: Counters) -> list[str]:
    return ["OWNER", "NAME", "IN", "ACTION", "OUT", "VIA", "NEXT HOP", counters.heading("PKTS"), "STATUS"]


def _lines(entry: Row, counters: Counters) -> list[Line]:
    """A line for each next hop of an entry."""
    counts = [entry[name] for name in ("switched-packets", "imposed-packets") if entry[name] is not None]
    total = for_each(add, *counts) if len(counts) > 1 else counts[0] if counts else None
    packets = counters.value((entry["owner"], entry["name"]), total)
    what = [entry["owner"], entry["name"], entry["in-label"], _OPERATIONS.get(entry["operation"])]
    lines: list[Line] = []
    for hop in entry["next-hops"] or [_next_hop_row({"active": True})]:
        labels = for_each(stack_text, *hop["labels"])
        lines.append([*what, labels, hop["interface"], hop["address"], packets, _status(entry, hop)])
        packets = None  # they are the entry's, not this next hop's
    return lines


def print_lfib(view: Row, counters: Counters = TOTALS) -> None:
    lines = [line for entry in view["entries"] for line in _lines(entry, counters)]
    print_table(_headings(counters), lines, "No forwarding entries.")


def stream_lfib(
    client: Client, prefix: Prefix | None, peer: LdpId | None, owner: Owner | None, label: int | None
) -> None:
    """Print what `print_lfib` would, with LDP's entries as they come."""

    def lines_of(entry: Tree) -> tuple[object, list[Line]]:
        row = _entry_row(entry)
        wanted = for_each(_is_selected, row["prefix"], row["in-label"], prefix, label)
        return wanted, _lines(row, TOTALS) if owner in (None, row["owner"]) and _uses(row, peer) else []

    def batches() -> Iterator[list[Line]]:
        others: list[Line] = []  # these come last, and in no order
        for batch in read_lines(client, f"{LFIB}/entry", lines_of):
            others += [line for line in batch if line[0] != "ldp"]
            yield [line for line in batch if line[0] == "ldp"]
        yield sorted(others, key=lambda line: (line[0], natural_order(str(line[1]))))

    print_batches(_headings(TOTALS), batches(), "No forwarding entries.")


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
