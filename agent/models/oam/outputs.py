"""The reports of one LSP ping run, as the operation's outputs and as state."""

from collections.abc import Iterable

from agent.models.base import Tree
from agent.models.mpls.static_lsps import NULL_LABELS
from agent.models.oam.inputs import REPLY_MODES
from agent.models.times import date_and_time
from forwarding.addresses import MAPPED, address_text
from forwarding.api import FIRST_LABEL
from forwarding.oam import api
from forwarding.oam.codec import UNKNOWN_NEIGHBOR, Mapping, ReplyMode, ReturnCode, from_ntp
from forwarding.oam.multipath import Multipath, MultipathType, ranges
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
_MAX_INT16, _MAX_UINT16, _MAX_INT32, _MAX_UINT32 = 2**15 - 1, 2**16 - 1, 2**31 - 1, 2**32 - 1  # of YANG leaves
_SPECIAL_LABELS = {label: name for name, label in NULL_LABELS.items()} | {
    1: "ietf-routing-types:router-alert-label",
    7: "ietf-routing-types:entropy-label-indicator",
    13: "ietf-routing-types:gal-label",
    14: "ietf-routing-types:oam-alert-label",
    15: "ietf-routing-types:extension-label",
}
_PROTOCOLS = dict(enumerate(("unknown", "static", "bgp", "ldp", "rsvp-te")))
_REPLY_MODE_NAMES: dict[int, str] = {mode: name for name, mode in REPLY_MODES.items()}


class Result:
    """Turns the reports of one run into outputs, and keeps its summary and its latest probes as state."""

    def __init__(self, method: api.Method, probing: api.Probing, user: str, now_ns: int) -> None:
        self._method, self._probing = method, probing
        self._heading = {
            "operation": method.value,
            "target": target_text(probing.target),
            "start-time": date_and_time(now_ns),
        }
        self._heading |= {"user": user} if user else {}
        self._status: Tree = {"status": "running"}
        self._first_hops: Tree = {}
        self._kept: dict[tuple[str, int], Tree] = {}
        self._paths: api.Paths | None = None
        self._probes = self._replies = self._egress_replies = 0
        self._min_rtt, self._total_rtt, self._max_rtt = float("inf"), 0.0, 0.0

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
            self._status = _non_empty({"status": status, "error": error})

    def state(self) -> Tree:
        lists: Tree = {"first-hop": self._first_hops} if self._first_hops else {}
        for (name, key), entry in self._kept.items():
            lists.setdefault(name, {})[key,] = entry
        return self._heading | self._status | lists | {"summary": self._summary()}

    def _keep(self, name: str, key: int, entry: Tree) -> None:
        """Keep an entry of one of the result's lists, and drop the oldest beyond KEPT_PROBES."""
        self._kept[name, key] = entry
        if len(self._kept) > KEPT_PROBES:
            del self._kept[next(iter(self._kept))]

    def _unanswered(self, probe: api.Probe) -> Tree:
        entry = {"seq-number": probe.sequence, "reason": str(probe.silence), "detail": probe.detail or None}
        entry = _non_empty(entry | {"probe": _probe(probe)})
        self._keep("unanswered", probe.sequence, entry)
        return {"lsrd-oam:unanswered": {(probe.sequence,): entry}}

    def _answered(self, probe: api.Probe, reply: api.Reply) -> Tree:
        echo, target = reply.echo, self._probing.target
        self._replies += 1
        if echo.code == ReturnCode.EGRESS:
            self._egress_replies += 1
            self._total_rtt += reply.round_trip
            self._min_rtt, self._max_rtt = min(self._min_rtt, reply.round_trip), max(self._max_rtt, reply.round_trip)
        fec_type = "nil-fec" if target.fec is None else "ldp-ip-prefix" if target.ldp else "generic-ip-prefix"
        fec_type = "pw" if target.pseudowire else fec_type
        index = self._replies % (_MAX_UINT32 + 1)
        entry: Tree = {
            "response-index": index,
            "response-header-parameters": {
                "resp-source-address": address_text(reply.source),
                "resp-destination-address": address_text(reply.destination),
                "resp-traffic-class": reply.dscp,
            },
            "response-payload-parameters": {
                "reply-mode": _REPLY_MODE_NAMES.get(echo.reply_mode, _REPLY_MODE_NAMES[self._probing.reply_mode]),
                "return-code": _return_code_name(echo.code),
                "return-sub-code": echo.subcode,
                "seq-number": echo.sequence,
                "timestamp-sent": date_and_time(from_ntp(echo.sent)),
                "timestamp-received": date_and_time(from_ntp(echo.received)),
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
        summary: Tree = {"probes": self._probes, "replies": self._replies, "egress-replies": self._egress_replies}
        if self._egress_replies:
            summary["round-trip-time"] = round_trip_times(
                self._min_rtt, self._total_rtt / self._egress_replies, self._max_rtt
            )
        if paths := self._paths:
            summary["paths"] = {"reached": paths.reached, "broken": paths.broken, "unexplored": paths.unexplored}
            summary["egress-reached"] = paths.reached > 0 and not paths.broken
        elif self._method == api.Method.PING and self._probing.reply_mode != ReplyMode.NONE:
            summary["egress-reached"] = self._egress_replies > 0
        return summary


def microseconds(seconds: float) -> int:
    return min(round(seconds * 1e6), _MAX_UINT32)


def round_trip_times(least: float, mean: float, most: float) -> Tree:
    return {"minimum": microseconds(least), "average": microseconds(mean), "maximum": microseconds(most)}


def target_text(target: api.Target) -> str:
    if isinstance(key := target.pseudowire, str):
        return key
    if key:
        return f"PW ID {key[1]} with {key[0]}"
    return target.static_lsp or _stack_text(target.labels) if target.fec is None else fecs.to_text(target.fec)


def _details(probe: api.Probe, reply: api.Reply, mappings: tuple[Mapping, ...]) -> Tree:
    """The nodes of a response that lsrd-oam adds."""
    echo, ipv6 = reply.echo, len(reply.source) == 16
    details: Tree = {"round-trip-time": microseconds(reply.round_trip), "probe": _probe(probe)}
    if echo.code >= len(RETURN_CODES):
        details["unknown-return-code"] = echo.code
    if echo.reverse_fecs and (prefix := echo.reverse_fecs[0].prefix) is not None:
        details["reverse-path"] = {"prefix": fecs.to_text(prefix), "valid": reply.reverse_valid}
    if echo.arrival:
        where, labels = echo.arrival.attachment, _stack_text(label.value for label in echo.arrival.labels)
        details["arrival"] = _non_empty(
            {"address": address_text(where.interface_address or where.address), "labels": labels}
        )
    if mappings:
        details["downstream"] = {
            (index,): _downstream(index, mapping) | _non_empty({"flows": _flows_text(mapping.multipath, ipv6)})
            for index, mapping in enumerate(mappings, 1)
        }
    return details


def _probe(probe: api.Probe) -> Tree:
    if not probe.interface:
        return {}
    return _non_empty(
        {
            "ttl": probe.ttl,
            "size": probe.size,
            "interface": probe.interface,
            "destination-address": address_text(probe.destination),
            "entropy-label": probe.entropy_label,
            "branch": ".".join(map(str, probe.branch)),
        }
    )


def _downstream(index: int, mapping: Mapping) -> Tree:
    address = mapping.downstream.address
    known = None if address in UNKNOWN_NEIGHBOR.values() else address_text(address)
    return _non_empty(
        {"index": index, "address": known, "mtu": min(mapping.mtu, _MAX_UINT16), "labels": _stack_text(mapping.stack)}
    )


def _ddmap(mapping: Mapping) -> Tree:
    """A Downstream Detailed Mapping in the IETF model's form."""
    labels = {_label(label.value): _PROTOCOLS.get(label.protocol, "unknown") for label in mapping.labels}
    index = mapping.downstream.interface_index
    return _non_empty(
        {
            "ddmap-mtu": min(mapping.mtu, _MAX_INT16),
            "ddmap-downstream-address": address_text(mapping.downstream.address),
            "ddmap-downstream-intf-index": index if 0 < index <= _MAX_INT32 else None,
            "ddmap-return-code": _return_code_name(mapping.code),
            "ddmap-return-subcode": mapping.subcode,
            "ddmap-label-stack": {(key,): {"label": key, "protocol": name} for key, name in labels.items() if key},
        }
    )


def _label(value: int) -> int | str | None:
    """A label as YANG has it: a number, an identity, or None for a reserved label that has no name."""
    return value if value >= FIRST_LABEL else _SPECIAL_LABELS.get(value)


def _flows_text(multipath: Multipath | None, ipv6: bool) -> str:
    """The addresses or labels of a multipath set, as a list of ranges."""

    def text(flow: int) -> str:
        return str(flow) if labels else address_text(MAPPED * ipv6 + flow.to_bytes(4))

    if multipath is None:
        return ""
    labels = multipath.type == MultipathType.LABEL_MASK
    return ",".join(text(low) if low == high else f"{text(low)}-{text(high)}" for low, high in ranges(multipath.flows))


def _return_code_name(code: int) -> str:
    return RETURN_CODES[code if code < len(RETURN_CODES) else ReturnCode.RESERVED]


def _stack_text(labels: Iterable[int]) -> str:
    return "/".join(map(str, labels))


def _non_empty(tree: Tree) -> Tree:
    return {name: node for name, node in tree.items() if node not in (None, "", {})}
