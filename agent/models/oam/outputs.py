"""The reports of one LSP ping run, as the operation's outputs and as state."""

import socket
from collections.abc import Iterable

from agent.models.base import Tree
from agent.models.mpls.static_lsps import NULL_LABELS
from agent.models.oam.inputs import REPLY_MODES
from agent.models.times import date_and_time
from forwarding.oam import api
from forwarding.oam.api import MAPPED, Mapping, Multipath, MultipathType, ReplyMode, ReturnCode, ranges
from ipc import fec as fecs

RETURN_CODES = (
    "no-return",
    "malformed-echo",
    "unknown-tlvs",
    "egress-reply",
    "egress-nomap",
    "dd-mismatch",
    "unknown-upstream",
    "reserved",
    "label-switched",
    "label-switched-no-mpls",
    "FEC-map-mismatch",
    "no-label",
    "protocol-mismatch",
    "premature-terminate",
    "ddmap-return-code",
    "label-switched-fec-change",
)
KEPT_PROBES = 500
_RESERVED = {label: name for name, label in NULL_LABELS.items()} | {
    1: "ietf-routing-types:router-alert-label",
    7: "ietf-routing-types:entropy-label-indicator",
    13: "ietf-routing-types:gal-label",
    14: "ietf-routing-types:oam-alert-label",
    15: "ietf-routing-types:extension-label",
}
_PROTOCOLS = dict(enumerate(("unknown", "static", "bgp", "ldp", "rsvp-te")))
_REPLY_MODE_NAMES: dict[int, str] = {mode: name for name, mode in REPLY_MODES.items()}


class Result:
    """Sums a run up, and keeps its latest probes."""

    def __init__(self, method: api.Method, probing: api.Probing, user: str, now_ns: int) -> None:
        self._method, self._probing = method, probing
        self._about = {
            "operation": method.value,
            "target": target_text(probing.target),
            "start-time": date_and_time(now_ns),
        }
        self._about |= {"user": user} if user else {}
        self._status: Tree = {"status": "running"}
        self._first_hops: Tree = {}
        self._kept: dict[tuple[str, int], Tree] = {}
        self._paths: api.Paths | None = None
        self._probes = self._replies = self._reached = 0
        self._least, self._total, self._most = float("inf"), 0.0, 0.0

    def add(self, report: api.Started | api.Probed | api.Finished) -> Tree:
        """Take a report in, and return the output for it."""
        match report:
            case api.Started(first_hops=hops):
                self._first_hops = {
                    (index,): _downstream(index, hop.mapping) | {"interface": hop.interface}
                    for index, hop in enumerate(hops, 1)
                }
                return {"lsrd-oam:first-hop": self._first_hops}
            case api.Probed(probe=probe):
                self._probes += 1
                return self._answered(probe, probe.reply) if probe.reply else self._unanswered(probe)
            case api.Finished():
                self._paths = report.paths
                self.end("complete")
                return {"lsrd-oam:summary": self._summary()}

    def end(self, status: str, error: str | None = None) -> None:
        if self._status["status"] == "running":
            self._status = _present({"status": status, "error": error})

    def state(self) -> Tree:
        lists: Tree = {"first-hop": self._first_hops} if self._first_hops else {}
        for (name, key), entry in self._kept.items():
            lists.setdefault(name, {})[key,] = entry
        return self._about | self._status | lists | {"summary": self._summary()}

    def _keep(self, name: str, key: int, entry: Tree) -> None:
        self._kept[name, key] = entry
        if len(self._kept) > KEPT_PROBES:
            del self._kept[next(iter(self._kept))]

    def _unanswered(self, probe: api.Probe) -> Tree:
        entry = {"seq-number": probe.sequence, "reason": str(probe.silence), "detail": probe.detail or None}
        entry = _present(entry | {"probe": _probe(probe)})
        self._keep("unanswered", probe.sequence, entry)
        return {"lsrd-oam:unanswered": {(probe.sequence,): entry}}

    def _answered(self, probe: api.Probe, reply: api.Reply) -> Tree:
        echo, target = reply.echo, self._probing.target
        self._replies += 1
        if echo.code == ReturnCode.EGRESS:
            self._reached += 1
            self._total += reply.round_trip
            self._least, self._most = min(self._least, reply.round_trip), max(self._most, reply.round_trip)
        fec_type = "nil-fec" if target.fec is None else "ldp-ip-prefix" if target.ldp else "generic-ip-prefix"
        index = self._replies % (1 << 32)
        entry: Tree = {
            "response-index": index,
            "response-header-parameters": {
                "resp-source-address": _address(reply.source),
                "resp-destination-address": _address(reply.destination),
                "resp-traffic-class": reply.dscp,
            },
            "response-payload-parameters": {
                "reply-mode": _REPLY_MODE_NAMES.get(echo.reply_mode, _REPLY_MODE_NAMES[self._probing.reply_mode]),
                "return-code": _code(echo.code),
                "return-sub-code": echo.subcode,
                "seq-number": echo.sequence,
                "timestamp-sent": date_and_time(api.from_ntp(echo.sent)),
                "timestamp-received": date_and_time(api.from_ntp(echo.received)),
                "target-fec-type": f"ietf-mpls-lsp-ping:{fec_type}",
            },
        }
        mappings = echo.mappings if self._method != api.Method.PING else ()
        details = _details(probe, reply, mappings)
        self._keep("response-list", index, entry | details)
        if mappings:
            entry["response-payload-optional-parameters"] = {"ddmap": _ddmap(mappings[probe.followed or 0])}
        return {"response-list": {(index,): entry | {f"lsrd-oam:{name}": node for name, node in details.items()}}}

    def _summary(self) -> Tree:
        summary: Tree = {"probes": self._probes, "replies": self._replies, "egress-replies": self._reached}
        if self._reached:
            summary["round-trip-time"] = round_trip_times(self._least, self._total / self._reached, self._most)
        if paths := self._paths:
            summary["paths"] = {"reached": paths.reached, "broken": paths.broken, "unexplored": paths.unexplored}
            summary["egress-reached"] = paths.reached > 0 and not paths.broken
        elif self._method == api.Method.PING and self._probing.reply_mode != ReplyMode.NONE:
            summary["egress-reached"] = self._reached > 0
        return summary


def microseconds(seconds: float) -> int:
    return min(round(seconds * 1e6), 0xFFFF_FFFF)


def round_trip_times(least: float, mean: float, most: float) -> Tree:
    return {"minimum": microseconds(least), "average": microseconds(mean), "maximum": microseconds(most)}


def target_text(target: api.Target) -> str:
    return target.static_lsp or _stack(target.labels) if target.fec is None else fecs.to_text(target.fec)


def _details(probe: api.Probe, reply: api.Reply, mappings: tuple[Mapping, ...]) -> Tree:
    """The nodes of a response that lsrd-oam adds."""
    echo, ipv6 = reply.echo, len(reply.source) == 16
    details: Tree = {"round-trip-time": microseconds(reply.round_trip), "probe": _probe(probe)}
    if echo.code >= len(RETURN_CODES):
        details["unknown-return-code"] = echo.code
    if echo.reverse_fecs and (prefix := echo.reverse_fecs[0].prefix) is not None:
        details["reverse-path"] = {"prefix": fecs.to_text(prefix), "valid": reply.reverse_valid}
    if echo.arrival:
        where, labels = echo.arrival.attachment, _stack(label.value for label in echo.arrival.labels)
        details["arrival"] = _present({"address": _address(where.interface_address or where.address), "labels": labels})
    if mappings:
        details["downstream"] = {
            (index,): _downstream(index, mapping) | _present({"flows": _flows(mapping.multipath, ipv6)})
            for index, mapping in enumerate(mappings, 1)
        }
    return details


def _probe(probe: api.Probe) -> Tree:
    if not probe.interface:
        return {}
    return _present(
        {
            "ttl": probe.ttl,
            "size": probe.size,
            "interface": probe.interface,
            "destination-address": _address(probe.destination),
            "entropy-label": probe.entropy_label,
            "branch": ".".join(map(str, probe.branch)),
        }
    )


def _downstream(index: int, mapping: Mapping) -> Tree:
    address = mapping.downstream.address
    known = None if address in api.UNKNOWN_NEIGHBOUR.values() else _address(address)
    return _present(
        {"index": index, "address": known, "mtu": min(mapping.mtu, 0xFFFF), "labels": _stack(mapping.stack)}
    )


def _ddmap(mapping: Mapping) -> Tree:
    labels = {_label(label.value): _PROTOCOLS.get(label.protocol, "unknown") for label in mapping.labels}
    index = mapping.downstream.interface_index
    return _present(
        {
            "ddmap-mtu": min(mapping.mtu, 0x7FFF),
            "ddmap-downstream-address": _address(mapping.downstream.address),
            "ddmap-downstream-intf-index": index if 0 < index < 1 << 31 else None,
            "ddmap-return-code": _code(mapping.code),
            "ddmap-return-subcode": mapping.subcode,
            "ddmap-label-stack": {(key,): {"label": key, "protocol": name} for key, name in labels.items() if key},
        }
    )


def _label(value: int) -> int | str | None:
    """None for the reserved labels that have no name."""
    return value if value >= 16 else _RESERVED.get(value)


def _flows(multipath: Multipath | None, ipv6: bool) -> str:
    def text(flow: int) -> str:
        return str(flow) if labels else _address(MAPPED * ipv6 + flow.to_bytes(4))

    if multipath is None:
        return ""
    labels = multipath.type == MultipathType.LABEL_MASK
    return ",".join(text(low) if low == high else f"{text(low)}-{text(high)}" for low, high in ranges(multipath.flows))


def _code(code: int) -> str:
    return RETURN_CODES[code if code < len(RETURN_CODES) else ReturnCode.RESERVED]


def _address(packed: bytes) -> str:
    return socket.inet_ntop(socket.AF_INET if len(packed) == 4 else socket.AF_INET6, packed)


def _stack(labels: Iterable[int]) -> str:
    return "/".join(map(str, labels))


def _present(tree: Tree) -> Tree:
    return {name: node for name, node in tree.items() if node not in (None, "", {})}
