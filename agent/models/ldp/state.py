"""The state of LDP discovery and sessions, rendered from the tables and counters of ldp-wire."""

import math

from agent.models.base import Tree
from agent.models.ldp.instance import FAMILIES
from agent.models.times import date_and_time
from ldp import api
from ldp.codec.codes import Capability, MessageType
from ldp.codec.framing import LdpId

_MODES = {False: "downstream-unsolicited", True: "downstream-on-demand"}
_MESSAGE_COUNTERS = {
    kind.name.lower().replace("_", "-"): kind
    for kind in MessageType
    if kind not in (MessageType.HELLO, MessageType.CAPABILITY)
}
_CAPABILITIES = {
    "end-of-lib": Capability.UNRECOGNIZED_NOTIFICATION,
    "typed-wildcard-fec": Capability.TYPED_WILDCARD_FEC,
    "upstream-label-assignment": Capability.UPSTREAM_LABEL_ASSIGNMENT,
}
_UNICAST = "(targeted)"  # In place of an interface name, as a key should not be empty.


def discovery(tables: api.Tables, counters: api.Counters) -> Tree:
    """The state under `discovery`."""
    interfaces = {(name,): _interface(name, row, counters) for name, row in tables.interfaces.items()}
    targeted: Tree = {}
    for key, row in tables.adjacencies.items():
        entry = _adjacency(key, row, counters) | {"peer": _peer_reference(row.peer)}
        if not key.interface:
            _adjacency_list(targeted, key)[row.local_address, key.address] = entry | {
                "local-address": row.local_address
            }
        elif (key.interface,) in interfaces:
            _adjacency_list(interfaces[key.interface,], key)[key.address,] = entry
    for address, problem in tables.target_problems.items():
        targets = _family(targeted, 6 if ":" in address else 4).setdefault("target", {})
        targets[address,] = {"adjacent-address": address, "lsrd-ldp:inactive-reason": problem}
    discards = {
        "source": {
            (key.address, key.interface or _UNICAST): _discard(key, row) for key, row in tables.discards.items()
        },
        "total": {
            (reason,): {"reason": reason, "hellos": count} for reason, count in counters.discarded_hellos.items()
        },
    }
    return _without_empty(
        {"interfaces": {"interface": interfaces}, "targeted": targeted, "lsrd-ldp:discarded-hellos": discards}
    )


def peers(tables: api.Tables, counters: api.Counters) -> Tree:
    """The state under `peers`."""
    present, former = {}, {}
    for peer, row in tables.peers.items():
        if row.present:
            present[tuple(peer)] = _peer(peer, row, counters.peers.get(peer))
        else:
            former[tuple(peer)] = _without_empty(_peer_reference(peer) | _history(row))
    for key, adjacency in tables.adjacencies.items():
        if adjacency.peer in present:
            extra = {"local-address": adjacency.local_address, "interface": key.interface or None}
            entry = _without_empty(_adjacency(key, adjacency, counters) | extra)
            _adjacency_list(present[adjacency.peer], key)[adjacency.local_address, key.address] = entry
    lists = {name: entries for name, entries in (("peer", present), ("lsrd-ldp:former-peer", former)) if entries}
    return lists | {"lsrd-ldp:unmatched-connections": counters.refused_connections}


def _without_empty(tree: Tree) -> Tree:
    """The tree without the leaves that are None, and the containers and lists that are then empty."""
    members = ((name, _without_empty(value) if isinstance(value, dict) else value) for name, value in tree.items())
    return {name: value for name, value in members if value is not None and value != {}}


def _seconds(remaining: float | None) -> int | None:
    return None if remaining is None else math.ceil(remaining)


def _peer_reference(peer: LdpId) -> Tree:
    return {"lsr-id": peer.lsr_id, "label-space-id": peer.label_space}


def _family(holder: Tree, version: int) -> Tree:
    """The container of one IP version under `holder`, which is made if it is missing."""
    family: Tree = holder.setdefault("address-families", {}).setdefault(FAMILIES[version], {})
    return family


def _adjacency_list(holder: Tree, key: api.AdjacencyKey) -> Tree:
    """The list under `holder` in which this adjacency belongs, which is made if it is missing."""
    family = _family(holder, 6 if ":" in key.address else 4)
    entries: Tree = family.setdefault("hello-adjacencies", {}).setdefault("hello-adjacency", {})
    return entries


def _interface(name: str, row: api.InterfaceState, counters: api.Counters) -> Tree:
    entry = {
        "name": name,
        "next-hello": _seconds(counters.next_hellos.get(name)),
        "lsrd-ldp:igp-synchronized": row.synchronized,
        "lsrd-ldp:unusable-reason": row.unusable,
    }
    for version, problem in row.problems.items():
        _family(entry, version)["lsrd-ldp:inactive-reason"] = problem
    return entry


def _adjacency(key: api.AdjacencyKey, row: api.AdjacencyState, counters: api.Counters) -> Tree:
    live = counters.adjacencies.get(key)
    return {
        "adjacent-address": key.address,
        "flag": (f"ietf-mpls-ldp:adjacency-flag-{'active' if row.configured else 'passive'}",),
        "hello-holdtime": {
            "adjacent": row.peer_holdtime,
            "negotiated": row.holdtime,
            "remaining": live and _seconds(live.hold_remaining),
        },
        "next-hello": live and _seconds(live.next_hello),
        "statistics": {
            "discontinuity-time": date_and_time(row.counted_since),
            "hello-received": live and live.received,
            "hello-dropped": live and live.dropped,
        },
    }


def _discard(key: api.AdjacencyKey, row: api.Discard) -> Tree:
    return {
        "address": key.address,
        "interface": key.interface or _UNICAST,
        "lsr-id": row.lsr_id,
        "reason": row.reason,
        "detail": row.detail,
        "since": date_and_time(row.since),
    }


def _peer(peer: LdpId, row: api.PeerState, live: api.PeerCounters | None) -> Tree:
    entry: Tree = _peer_reference(peer) | {
        "session-state": row.state.value,
        "label-advertisement-mode": {"local": _MODES[row.local_on_demand]},
        "statistics": {"discontinuity-time": date_and_time(row.counted_since)},
        "lsrd-ldp:diagnostics": {
            "down-reason": row.reason and row.reason.value,
            "down-detail": row.detail or None,
            "role": None if row.active is None else "active" if row.active else "passive",
            "transport-address": row.transport_address,
            "next-attempt": _seconds(live.next_attempt) if live and row.state is api.State.NON_EXISTENT else None,
            "signed": row.signed,
            "key-id": row.key_id,
            "minimum-ttl": row.minimum_ttl,
            "labels-withheld-reason": row.labels_withheld,
            **_history(row),
        },
    }
    if row.endpoints:
        entry["tcp-connection"] = {name.replace("_", "-"): value for name, value in row.endpoints._asdict().items()}
    if row.negotiated:
        _add_negotiated(entry, row.negotiated)
    if live:
        entry["statistics"] |= {"sent": _traffic(live.sent), "received": _traffic(live.received)}
    if live and live.up_seconds is not None and row.state is api.State.OPERATIONAL:
        entry |= {"up-time": int(live.up_seconds * 100), "next-keep-alive": _seconds(live.next_keepalive)}
        entry["session-holdtime"]["remaining"] = _seconds(live.hold_remaining)
    return _without_empty(entry)


def _add_negotiated(entry: Tree, negotiated: api.Negotiated) -> None:
    entry["label-advertisement-mode"] |= {
        "peer": _MODES[negotiated.peer_on_demand],
        "negotiated": _MODES[negotiated.on_demand],
    }
    entry["session-holdtime"] = {"peer": negotiated.peer_holdtime, "negotiated": negotiated.holdtime}
    entry["lsrd-ldp:diagnostics"]["max-pdu-length"] = negotiated.max_pdu_length
    restart: Tree = {"enabled": negotiated.peer_restart is not None}
    if negotiated.peer_restart:
        reconnect, recovery = (milliseconds // 1000 for milliseconds in negotiated.peer_restart)
        restart |= {
            # RFC 9070's ranges cannot hold all that a peer may send, such as the zero of a helper.
            "reconnect-time": reconnect if 10 <= reconnect <= 1800 else None,
            "recovery-time": recovery if 30 <= recovery <= 3600 else None,
            "lsrd-ldp:reconnect-milliseconds": negotiated.peer_restart.reconnect_ms,
            "lsrd-ldp:recovery-milliseconds": negotiated.peer_restart.recovery_ms,
        }
    names = _CAPABILITIES | {"lsrd-ldp:dynamic-announcement": Capability.DYNAMIC_ANNOUNCEMENT}
    capabilities = {name: {"enabled": kind in negotiated.peer_capabilities} for name, kind in names.items()}
    entry["received-peer-state"] = {"graceful-restart": restart, "capability": capabilities}


def _history(row: api.PeerState) -> Tree:
    last = {
        "last-down": row.last_down,
        "last-error-sent": row.last_error_sent,
        "last-error-received": row.last_error_received,
    }
    events = {
        name: {"reason": remark.text, "time": date_and_time(remark.time)} for name, remark in last.items() if remark
    }
    return {"flaps": row.flaps, **events}


def _traffic(traffic: api.Traffic) -> Tree:
    by_type = {name: traffic.messages.get(kind, 0) for name, kind in _MESSAGE_COUNTERS.items()}
    return by_type | {"total-messages": sum(traffic.messages.values()), "total-octets": traffic.octets}
