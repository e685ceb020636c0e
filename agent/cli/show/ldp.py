"""The views of LDP: peers, adjacencies and bindings."""

import functools
from collections.abc import Iterator

from agent.cli.client.columns import Line, read_fecs, stack_cell
from agent.cli.client.filters import LdpId, Prefix
from agent.cli.client.gnmi import Client
from agent.cli.client.paths import ANY_LDP
from agent.cli.client.state import (
    Row,
    Tree,
    entries,
    label_number,
    number,
    read,
    value_at,
)
from agent.cli.output import duration, print_batches, print_fields, print_notes, print_table, text
from agent.cli.show.display import TOTALS, Counters
from agent.ordering import natural_order

_FAMILIES = {"ipv4": "ipv4", "ipv6": "ietf-mpls-ldp-extended:ipv6"}
_HISTORY = ("last-down", "last-error-sent", "last-error-received")
_HELLO_COUNTERS = ("hellos-received", "hellos-dropped")
_LABEL_COLUMNS = {"advertised": "local-label", "received": "remote-label"}
_TICKS_PER_SECOND = 100
_ADJACENCIES = "hello-adjacencies/hello-adjacency"
_ADDRESSES = [f"global/address-families/{family}/bindings/address" for family in _FAMILIES.values()]
_BINDING_HEADINGS = ["PREFIX", "LOCAL", "PEER", "REMOTE", "IN USE"]


def _ldp_id(holder: Tree) -> str:
    return f"{holder['lsr-id']}:{holder['label-space-id']}"


def _by_peer(row: Row) -> tuple[object, ...]:
    return _peer_order(row["peer"])


@functools.cache
def _peer_order(ldp_id: str) -> tuple[object, ...]:
    lsr_id, _, label_space = ldp_id.partition(":")
    return natural_order(lsr_id), int(label_space)


def read_peers(client: Client, only_peer: LdpId | None) -> Row:
    ldp = read(client, ANY_LDP, "global/lsrd-ldp:lsr-id-in-use", "discovery", "peers", *_ADDRESSES)
    peers = [*entries(ldp, "peers/peer"), *entries(ldp, "peers/former-peer")]
    rows = [_peer_row(peer) for peer in peers if not only_peer or only_peer.matches(peer)]
    return {
        "lsr-id": value_at(ldp, "global/lsr-id-in-use"),
        "peers": sorted(rows, key=_by_peer),
        "problems": list(_discovery_problems(ldp, only_peer)),
    }


def _peer_row(peer: Tree) -> Row:
    """The row of a peer, or of a former peer, which has only its history."""
    diagnostics = peer.get("diagnostics", peer)
    adjacencies = [each for family in _FAMILIES for each in entries(peer, f"address-families/{family}/{_ADJACENCIES}")]
    capabilities = value_at(peer, "received-peer-state/capability") or {}
    up_time = number(peer.get("up-time"))
    return {
        "peer": _ldp_id(peer),
        "state": peer.get("session-state", "non-existent"),
        "up-seconds": None if up_time is None else up_time // _TICKS_PER_SECOND,
        "transport-address": diagnostics.get("transport-address"),
        "role": diagnostics.get("role"),
        "via": sorted({adjacency.get("interface", "targeted") for adjacency in adjacencies}),
        "bindings": value_at(peer, "statistics/total-fec-label-bindings"),
        "advertisement-mode": value_at(peer, "label-advertisement-mode/negotiated"),
        "hold-seconds": value_at(peer, "session-holdtime/negotiated"),
        "signed": diagnostics.get("signed"),
        "graceful-restart": value_at(peer, "received-peer-state/graceful-restart/enabled"),
        "capabilities": sorted(name for name, capability in capabilities.items() if capability.get("enabled")),
        "messages-sent": number(value_at(peer, "statistics/sent/total-messages")),
        "messages-received": number(value_at(peer, "statistics/received/total-messages")),
        "flaps": diagnostics.get("flaps"),
        "down-reason": diagnostics.get("down-reason") if "session-state" in peer else "no-adjacency",
        "down-detail": diagnostics.get("down-detail"),
        "next-attempt-seconds": diagnostics.get("next-attempt"),
        **{name: diagnostics.get(name) for name in _HISTORY},
    }


def _discovery_problems(ldp: Tree, only_peer: LdpId | None) -> Iterator[str]:
    """The reasons why a neighbour may have no adjacency, as sentences."""
    for source in entries(ldp, "discovery/discarded-hellos/source"):
        if not only_peer or source.get("lsr-id") in (None, only_peer.lsr_id):
            why = ": ".join(filter(None, (source.get("reason"), source.get("detail"))))
            yield f"hellos from {source['address']} on {source['interface']} are discarded: {why}"
    for interface in entries(ldp, "discovery/interfaces/interface"):
        families = interface.get("address-families", {})
        reasons = {name: family["inactive-reason"] for name, family in families.items() if "inactive-reason" in family}
        for name, reason in reasons.items():
            yield f"{interface['name']} sends no {name} hellos: {reason}"
        if not any(family.get("enabled") for family in families.values()):
            yield f"{interface['name']} sends no hellos: enable ipv4 or ipv6 under its address-families"
        elif not (only_peer or reasons or any(value_at(family, _ADJACENCIES) for family in families.values())):
            yield f"{interface['name']} has no neighbour"
    for family in (value_at(ldp, "discovery/targeted/address-families") or {}).values():
        answering = {adjacency["adjacent-address"] for adjacency in entries(family, _ADJACENCIES)}
        for target in entries(family, "target"):
            if reason := target.get("inactive-reason"):
                yield f"no hellos go to {target['adjacent-address']}: {reason}"
            elif not only_peer and target.get("enabled") and target["adjacent-address"] not in answering:
                yield f"target {target['adjacent-address']} does not answer"
    for family in _FAMILIES:
        yield from _address_problems(ldp, family, only_peer)


def _address_problems(ldp: Tree, family: str, only_peer: LdpId | None) -> Iterator[str]:
    """The link adjacencies whose address their peer has not announced, although it has announced others."""
    addresses = entries(ldp, f"global/address-families/{family}/bindings/address")
    owners = {entry["address"]: "peer" in entry and _ldp_id(entry["peer"]) for entry in addresses}
    links = [
        (_ldp_id(adjacency["peer"]), adjacency["adjacent-address"], interface["name"])
        for interface in entries(ldp, "discovery/interfaces/interface")
        for adjacency in entries(interface, f"address-families/{family}/{_ADJACENCIES}")
        if not only_peer or only_peer.matches(adjacency["peer"])
    ]
    announcing = set(owners.values())
    known = {peer: f"{address} on {name}" for peer, address, name in links if owners.get(address) == peer}
    for peer, address, name in links:
        if address in owners or peer not in announcing:
            continue
        if peer in known:
            yield (
                f"two routers may share the LSR ID {peer}: hellos with it come from {known[peer]} and from "
                f"{address} on {name}, but the session's peer has not announced {address}"
            )
        else:
            yield f"{peer} has not announced {address}, its address on {name}, so no LSP can go there"


def print_peers(view: Row, counters: Counters = TOTALS, *, detail: bool) -> None:
    peers = view["peers"]
    rows = [
        [
            row["peer"],
            row["state"],
            duration(row["up-seconds"]),
            row["transport-address"],
            row["via"],
            row["bindings"],
            row["flaps"],
        ]
        for row in peers
    ]
    if detail:
        if_empty = "No such peer."
    else:
        if_empty = "No peers." if view["lsr-id"] else "No peers: LDP is not configured, or has no LSR ID."
    print_table(["PEER", "STATE", "UP", "TRANSPORT", "VIA", "BINDINGS", "FLAPS"], rows, if_empty)
    for row in peers:
        if row["state"] != "operational":
            print_fields(f"{row['peer']} is down", _down_fields(row) | _history_fields(row))
        elif detail:
            print_fields(f"{row['peer']} is up", _session_fields(row, counters) | _history_fields(row))
    print_notes("Discovery", view["problems"])


def _down_fields(row: Row) -> Row:
    wait = row["next-attempt-seconds"]
    return {
        "reason": ": ".join(filter(None, (row["down-reason"], row["down-detail"]))),
        "our role": row["role"],
        "next attempt": None if wait is None else f"in {wait} s",
    }


def _session_fields(row: Row, counters: Counters) -> Row:
    sent, received = (counters.value((row["peer"], name), row[name]) for name in ("messages-sent", "messages-received"))
    return {
        "our role": row["role"],
        "advertisement": row["advertisement-mode"],
        "hold time": f"{row['hold-seconds']} s",
        "TCP-MD5": row["signed"],
        "graceful restart": row["graceful-restart"],
        "capabilities": row["capabilities"],
        counters.heading("messages").lower(): f"{text(sent)} sent, {text(received)} received",
    }


def _history_fields(row: Row) -> Row:
    return {name.replace("-", " "): f"{row[name]['reason']} ({row[name]['time']})" for name in _HISTORY if row[name]}


def read_adjacencies(client: Client, only_peer: LdpId | None) -> Row:
    ldp = read(client, ANY_LDP, "discovery", *_ADDRESSES)
    holders = [*entries(ldp, "discovery/interfaces/interface"), value_at(ldp, "discovery/targeted") or {}]
    rows = [
        {
            "peer": _ldp_id(adjacency["peer"]),
            "type": "link" if "name" in holder else "targeted",
            "interface": holder.get("name"),
            "address": adjacency["adjacent-address"],
            "hold-seconds": value_at(adjacency, "hello-holdtime/negotiated"),
            "expires-seconds": value_at(adjacency, "hello-holdtime/remaining"),
            "hellos-received": number(value_at(adjacency, "statistics/hello-received")),
            "hellos-dropped": number(value_at(adjacency, "statistics/hello-dropped")),
        }
        for holder in holders
        for family in _FAMILIES
        for adjacency in entries(holder, f"address-families/{family}/{_ADJACENCIES}")
        if not only_peer or only_peer.matches(adjacency["peer"])
    ]
    return {"adjacencies": sorted(rows, key=_by_peer), "problems": list(_discovery_problems(ldp, only_peer))}


def print_adjacencies(view: Row, counters: Counters = TOTALS) -> None:
    rows = [
        [
            *(row[name] for name in ("peer", "type", "interface", "address", "hold-seconds", "expires-seconds")),
            *(counters.value((row["interface"], row["address"], name), row[name]) for name in _HELLO_COUNTERS),
        ]
        for row in view["adjacencies"]
    ]
    headings = [
        "PEER",
        "TYPE",
        "INTERFACE",
        "ADDRESS",
        "HOLD",
        "EXPIRES",
        *map(counters.heading, ("HELLOS", "DROPPED")),
    ]
    print_table(headings, rows, "No adjacencies.")
    print_notes("Discovery", view["problems"])


def read_bindings(client: Client, prefix: Prefix | None, only_peer: LdpId | None) -> Row:
    """A row for each FEC and peer, with the label sent to the peer and the one received from it."""
    peer = {"lsr-id": only_peer.lsr_id, "label-space-id": only_peer.label_space} if only_peer else {}
    paths = (f"{ANY_LDP}/global/address-families/{family}/bindings/fec-label" for family in _FAMILIES.values())
    ipv4, ipv6 = (read_fecs(client, path, {"prefix": prefix, **peer}, _binding_rows) for path in paths)
    return {"bindings": ipv4 + ipv6}


def _binding_rows(entry: Tree) -> list[Row]:
    """The rows of a fec-label entry."""
    rows: dict[str, Row] = {}
    for binding in entries(entry, "peer"):
        peer, direction = _ldp_id(binding), binding["advertisement-type"]
        blank = {"prefix": entry["fec"], "local-label": None, "peer": peer, "remote-label": None, "in-use": False}
        row = rows.setdefault(peer, blank)
        row[_LABEL_COLUMNS[direction]] = label_number(binding["label"])
        if direction == "received":
            row["in-use"] = binding["used-in-forwarding"]
    return sorted(rows.values(), key=_by_peer)


def _binding_lines(row: Row) -> list[Line]:
    local, remote = (stack_cell(row[name]) for name in _LABEL_COLUMNS.values())
    return [[row["prefix"], local, row["peer"], remote, row["in-use"]]]


def print_bindings(view: Row) -> None:
    print_batches(_BINDING_HEADINGS, view["bindings"].lines(_binding_lines), "No bindings.", as_they_come=True)
