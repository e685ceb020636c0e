"""The input of the LSP ping operations, and a monitor's configuration, as a description of probes."""

from ipaddress import ip_address
from typing import Any

from agent.errors import DataError, Kind
from agent.models.base import Tree
from forwarding.oam.api import Method, MonitorConfig, Probing, Target
from forwarding.oam.codec import Flags, ReplyMode
from forwarding.oam.multipath import MultipathType
from forwarding.oam.packet import is_probe_address
from ipc import fec as fecs

REPLY_MODES = dict(
    zip(("do-not-reply", "reply-udp", "reply-udp-ra", "reply-app-cc", "reply-via-path"), ReplyMode, strict=True)
)
_MULTIPATH_TYPES = dict(
    zip(("mp-empty", "mp-ip-addr", "mp-ip-range", "mp-ip-bitmask", "mp-label-bitmask"), MultipathType, strict=True)
)
_FLAGS = {"v-flag": Flags.VALIDATE_FEC, "t-flag": Flags.ONLY_IF_TTL_EXPIRED, "r-flag": Flags.REVERSE_PATH}
_UNIT_SECONDS = {
    "hours": 3600,
    "minutes": 60,
    "seconds": 1,
    "milliseconds": 1e-3,
    "microseconds": 1e-6,
    "nanoseconds": 1e-9,
}
_SHORTEST_SECONDS, _LONGEST_SECONDS = 0.001, 24 * 3600
_TIMEOUT_SECONDS, _PING_INTERVAL_SECONDS, _TRACE_INTERVAL_SECONDS = 2, 0.2, 0.01  # the defaults
_FEC_LEAVES = {  # for each type of target, the leaves of which one must name it
    "ldp-ip-prefix": ("ldp-ip-prefix",),
    "generic-ip-prefix": ("generic-ip-prefix",),
    "pw": ("pw-id",),
    "nil-fec": ("lsrd-oam:static-lsp", "lsrd-oam:label"),
}


class _Container:
    """A container of the input, empty if absent, with its path for errors. `container / name` is a child."""

    def __init__(self, tree: Tree, path: str) -> None:
        self.tree, self.path = tree, path

    def __truediv__(self, name: str) -> "_Container":
        return _Container(self.tree.get(name, {}), f"{self.path}/{name}")

    def get(self, name: str, default: Any = None) -> Any:
        return self.tree.get(name, default)

    def error(self, name: str, reason: str, kind: Kind = Kind.INVALID_ARGUMENT) -> DataError:
        return DataError(reason, f"{self.path}/{name}", kind)

    def address(self, name: str) -> bytes:
        return ip_address(self.get(name)).packed if name in self.tree else b""


def probing(method: Method, arguments: Tree) -> Probing:
    """The probes that the input of an operation asks for. Raises DataError if it cannot have its effect."""
    root = _Container(arguments, f"/ietf-mpls-lsp-ping:{method}")
    header, payload = root / "echo-header-parameters", root / "echo-payload-parameters"
    schedule = root / "echo-scheduling-parameters"
    target, output = _target(payload / "target-fec-stack-type"), schedule / "output-info"
    source, destination = _addresses(header)
    if target.labels and not output.get("output-intf"):
        raise output.error("output-intf", "a label stack needs an interface to leave by")
    if target.pseudowire:
        _check_for_pseudowire(method, header, payload)
    for node, name in ((header, "header-mpls-ttl"), (schedule, "probe-count")):
        if node.get(name) == 0:
            raise node.error(name, "must be at least 1")
    dscp = (payload / "reply-tos-value").get("reply-tos-value")
    if payload.get("reply-tos-tlv") and dscp is None:
        raise payload.error("reply-tos-value", "reply-tos-tlv needs a value")
    least, most, timeout = _intervals_and_timeout(method, schedule)
    return Probing(
        target=target,
        source=source,
        destination=destination,
        traffic_class=header.get("traffic-class", 0),
        ttl=header.get("header-mpls-ttl", 255),
        entropy_label=header.get("mpls-entropy-label"),
        explicit_null=header.get("mpls-exp-label", False),
        flags=sum(flag for name, flag in _FLAGS.items() if (payload / "global-flags").get(name)),
        reply_mode=_reply_mode(method, payload),
        reply_dscp=dscp,
        ttl_tlv=payload.get("return-ttl-tlv", False),
        reply_ttl=(payload / "return-ttl-value").get("return-ttl-value"),
        sizes=_sizes(payload),
        count=schedule.get("probe-count", 5),
        min_interval=least,
        max_interval=most,
        timeout=timeout,
        interfaces=tuple(name for (name,) in output.get("output-intf", ())),
        next_hop=output.address("nexthop"),
        multipath=_MULTIPATH_TYPES[(root / "ddmap-hash").get("ddmap-hash", "mp-ip-bitmask")],
    )


def _check_for_pseudowire(method: Method, header: _Container, payload: _Container) -> None:
    if method != Method.PING:
        reason = "a pseudowire has one hop, so it can only be pinged; trace the LSP to its peer"
        raise payload.error("target-fec-stack-type", reason, Kind.UNIMPLEMENTED)
    for name in ("mpls-entropy-label", "mpls-exp-label"):
        if header.get(name):
            raise header.error(name, "no label can follow that of a pseudowire")


def monitor_config(entry: Tree, path: str) -> MonitorConfig:
    """An entry of the list of monitors as the oam process takes it. Raises DataError."""
    source, destination = _addresses(_Container(entry, path))
    interval, size = entry["interval"] / 1000, entry.get("probe-size", 0)
    wanted = Probing(
        target=_prefix_target(entry)
        or Target(static_lsp=entry.get("static-lsp", ""), pseudowire=entry.get("pseudowire")),
        source=source,
        destination=destination,
        traffic_class=entry["traffic-class"],
        sizes=(size, size, 1),
        min_interval=interval,
        max_interval=interval,
        timeout=entry["timeout"] / 1000,
    )
    return MonitorConfig(wanted, entry["failure-threshold"], entry["recovery-threshold"])


def _prefix_target(tree: Tree) -> Target | None:
    prefix = tree.get("ldp-ip-prefix") or tree.get("generic-ip-prefix")
    return Target(fec=fecs.parse(prefix), ldp="ldp-ip-prefix" in tree) if prefix else None


def _target(node: _Container) -> Target:
    kind = node.get("target-fec-stack-type").rpartition(":")[2]
    if kind not in _FEC_LEAVES:
        reason = f"lsrd has no LSPs of type {kind}; it can probe {', '.join(_FEC_LEAVES)}"
        raise node.error("target-fec-stack-type", reason, Kind.UNIMPLEMENTED)
    if not any(node.get(name) for name in _FEC_LEAVES[kind]):
        raise node.error("target-fec-stack-type", f"the type {kind} needs the value {' or '.join(_FEC_LEAVES[kind])}")
    if kind == "pw":
        if not node.get("remote-pe-addr"):
            raise node.error("target-fec-stack-type", "the type pw needs the value remote-pe-addr")
        return Target(pseudowire=(node.get("remote-pe-addr"), node.get("pw-id")))
    static_lsp, labels = node.get("lsrd-oam:static-lsp", ""), tuple(node.get("lsrd-oam:label", ()))
    return _prefix_target(node.tree) or Target(static_lsp=static_lsp, labels=labels)


def _addresses(node: _Container) -> tuple[bytes, bytes]:
    """The source and the destination address, packed; each is empty if it is not given."""
    source, destination = node.address("source-address"), node.address("destination-address")
    if destination and not is_probe_address(destination):  # the model's pattern lets ::ffff:7f:1 through
        raise node.error("destination-address", "must be in 127.0.0.0/8 or ::ffff:127.0.0.0/104")
    if source and destination and len(source) != len(destination):
        raise node.error("destination-address", "is not of the family of source-address")
    return source, destination


def _reply_mode(method: Method, payload: _Container) -> ReplyMode:
    name = payload.get("reply-mode", "reply-udp")
    mode = REPLY_MODES[name]
    if mode in (ReplyMode.CONTROL_CHANNEL, ReplyMode.SPECIFIED_PATH):
        lack = "a receiver in the control channel" if mode == ReplyMode.CONTROL_CHANNEL else "return paths (RFC 7110)"
        raise payload.error("reply-mode", f"{name} needs {lack}, which lsrd does not have", Kind.UNIMPLEMENTED)
    if mode == ReplyMode.NONE and method != Method.PING:
        raise payload.error("reply-mode", f"a path cannot be discovered with {name}")
    return mode


def _sizes(payload: _Container) -> tuple[int, int, int]:
    """The smallest probe size, the largest, and the step between them."""
    sweep = payload / "probe-sweep"
    if not sweep.tree:
        return payload.get("probe-size", 0), payload.get("probe-size", 0), 1
    least, most = sweep.get("min-probe-sweep"), sweep.get("max-probe-sweep")
    if least is None or most is None or least > most:
        raise payload.error("probe-sweep", "needs a min-probe-sweep, and a max-probe-sweep that is no smaller")
    return least, most, sweep.get("lsrd-oam:step", 1)


def _intervals_and_timeout(method: Method, schedule: _Container) -> tuple[float, float | None, float]:
    """The shortest and the longest interval between probes, and the timeout of each, in seconds."""
    interval = schedule / "probe-interval"
    least = _seconds(interval, "min-probe-interval", "lsrd-oam:min-amount", "milliseconds")
    most = _seconds(interval, "max-probe-interval", "lsrd-oam:max-amount", "milliseconds")
    timeout = _seconds(schedule, "probe-timeout", "lsrd-oam:timeout-amount", "seconds") or _TIMEOUT_SECONDS
    if least and most and least > most:
        raise interval.error("lsrd-oam:max-amount", "the longest interval is shorter than the shortest")
    default = _PING_INTERVAL_SECONDS if method == Method.PING else _TRACE_INTERVAL_SECONDS
    least = least or min(default, most or _LONGEST_SECONDS)
    if method != Method.PING and most:  # each probe depends on the reply to the one before, so it cannot overtake it
        timeout = min(timeout, most)
    return least, most, timeout


def _seconds(node: _Container, unit_name: str, amount_name: str, default_unit: str) -> float | None:
    """The duration that a unit leaf and an amount leaf give together; None without an amount."""
    unit, amount = node.get(unit_name, default_unit).rpartition(":")[2], node.get(amount_name)
    if amount is None:
        if unit != default_unit:
            raise node.error(unit_name, f"names only a unit: give {amount_name} too")
        return None
    seconds = round(float(amount * _UNIT_SECONDS[unit]), 9)
    if not _SHORTEST_SECONDS <= seconds <= _LONGEST_SECONDS:
        raise node.error(amount_name, f"{amount} {unit} is not between 1 millisecond and 24 hours")
    return seconds
