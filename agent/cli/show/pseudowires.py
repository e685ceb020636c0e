"""The view of the pseudowires."""

from agent.cli.client.gnmi import Client
from agent.cli.client.paths import PSEUDOWIRES
from agent.cli.client.state import Row, Tree, entries, number, read
from agent.cli.output import print_table
from agent.cli.show.display import TOTALS, Counters
from agent.ordering import natural_order

_CONFIGURED = ("name", "interface", "peer-ip", "pw-id")
_STATE = (
    *("oper-status", "reason", "detail", "last-change", "local-label", "remote-label", "local-mtu", "remote-mtu"),
    *("control-word", "vccv", "local-status", "remote-status", "ldp-peer", "stale", "lsp"),
)
_COUNTERS = ("sent-frames", "sent-octets", "received-frames", "received-octets", "too-big-frames", "dropped-frames")


def read_pseudowires(client: Client) -> Row:
    rows = map(_row, entries(read(client, PSEUDOWIRES), "pseudowire"))
    return {"pseudowires": sorted(rows, key=lambda row: natural_order(row["name"]))}


def _row(entry: Tree) -> Row:
    state = entry.get("state", {})
    statistics = state.get("statistics", {})
    return {
        **{leaf: entry.get(leaf) for leaf in _CONFIGURED},
        "static": "receive-label" in entry,
        **{leaf: state.get(leaf) for leaf in _STATE},
        **{leaf: number(statistics.get(leaf)) for leaf in _COUNTERS},
    }


def print_pseudowires(view: Row, counters: Counters = TOTALS) -> None:
    rows = [
        [
            *(row[leaf] for leaf in (*_CONFIGURED, "oper-status", "local-label", "remote-label", "local-mtu")),
            row["lsp"] and row["lsp"]["name"],
            *(counters.value((row["name"], leaf), row[leaf]) for leaf in ("sent-frames", "received-frames")),
            "; ".join(_remarks(row)),
        ]
        for row in view["pseudowires"]
    ]
    frames = map(counters.heading, ("SENT", "RECEIVED"))
    headings = ["NAME", "INTERFACE", "PEER", "ID", "STATE", "IN", "OUT", "MTU", "LSP", *frames, "REMARKS"]
    print_table(headings, rows, "No pseudowires.")


def _remarks(row: Row) -> list[str]:
    remarks = [
        row["detail"],
        row["static"] and "static",
        row["control-word"] is False and "no control word",
        row["stale"] and "stale",
        row["too-big-frames"] and f"{row['too-big-frames']} too big",
    ]
    return [remark for remark in remarks if remark]
