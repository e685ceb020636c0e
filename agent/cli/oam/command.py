"""`lsrd ping` and `lsrd trace`: the options, as the input of an operation."""

import json
from collections.abc import Iterator
from contextlib import closing
from enum import StrEnum
from ipaddress import ip_network
from typing import Annotated, Any

import typer

from agent.cli.client.connection import with_client
from agent.cli.client.gnmi import Client
from agent.cli.errors import CommandError
from agent.cli.oam import output as probe_output

Tree = dict[str, Any]


class Fec(StrEnum):
    LDP = "ldp"
    GENERIC = "generic"
    STATIC = "static"
    LABELS = "labels"


class ReplyMode(StrEnum):
    UDP = "udp"
    ROUTER_ALERT = "router-alert"
    NONE = "none"


class Hash(StrEnum):
    BITMASK = "bitmask"
    RANGE = "range"
    ADDRESSES = "addresses"
    LABELS = "labels"


_REPLY_MODES = {ReplyMode.UDP: "reply-udp", ReplyMode.ROUTER_ALERT: "reply-udp-ra", ReplyMode.NONE: "do-not-reply"}
_HASHES = dict(zip(Hash, ("mp-ip-bitmask", "mp-ip-range", "mp-ip-addr", "mp-label-bitmask"), strict=True))

Target = Annotated[
    str, typer.Argument(metavar="PREFIX", help="Or, by --fec, a static LSP's name or labels as 100/200.")
]
FecOption = Annotated[Fec, typer.Option(help="What the target is. A generic prefix may have a static or an LDP LSP.")]
Timeout = Annotated[float, typer.Option("--timeout", "-W", min=0.001, max=86400, help="Seconds to wait for a reply.")]
Size = Annotated[int | None, typer.Option("--size", "-s", min=1, max=15000, help="Of the IP packet, in octets.")]
Sweep = Annotated[str | None, typer.Option(metavar="MIN:MAX[:STEP]", help="Try each size in this range.")]
Source = Annotated[str | None, typer.Option(metavar="ADDRESS", help="Where replies go; by default a loopback address.")]
Destination = Annotated[str | None, typer.Option(metavar="ADDRESS", help="In 127/8; it picks among equal paths.")]
Interface = Annotated[str | None, typer.Option("--interface", "-I", metavar="NAME", help="Leave only by this one.")]
NextHop = Annotated[str | None, typer.Option(metavar="ADDRESS", help="Leave only through this next hop.")]
TrafficClass = Annotated[int | None, typer.Option(min=0, max=7, help="Of the labels.")]
Entropy = Annotated[int | None, typer.Option(min=16, max=0xFFFFF, metavar="LABEL", help="Add an entropy label.")]
ExplicitNull = Annotated[bool, typer.Option("--explicit-null", help="Keep the probe labelled on the last link too.")]
Reply = Annotated[ReplyMode, typer.Option(help="How to be answered.")]
Dscp = Annotated[int | None, typer.Option(min=0, max=63, help="The DSCP for replies.")]
Json = Annotated[bool, typer.Option("--json", help="Print each output of the operation as a line of JSON.")]


@with_client
def ping(
    client: Client,
    target: Target,
    fec: FecOption = Fec.LDP,
    count: Annotated[
        int | None, typer.Option("--count", "-c", min=1, max=0xFFFFFFFF, help="Probes (5), or sweeps (1), to send.")
    ] = None,
    interval: Annotated[float, typer.Option("--interval", "-i", min=0.001, max=86400, help="In seconds.")] = 0.2,
    timeout: Timeout = 2,
    size: Size = None,
    sweep: Sweep = None,
    ttl: Annotated[int, typer.Option(min=1, max=255, help="Of the top label.")] = 255,
    source: Source = None,
    destination: Destination = None,
    interface: Interface = None,
    next_hop: NextHop = None,
    traffic_class: TrafficClass = None,
    entropy_label: Entropy = None,
    explicit_null: ExplicitNull = False,
    reply_mode: Reply = ReplyMode.UDP,
    reply_dscp: Dscp = None,
    as_json: Json = False,
) -> None:
    """Check that an LSP reaches its egress. The exit status is 0 if the egress answered."""
    payload = _payload(fec, target, size, sweep, reply_dscp) | {"reply-mode": _REPLY_MODES[reply_mode]}
    schedule = _schedule(count or (1 if sweep else 5), timeout, interface, next_hop)
    schedule["probe-interval"] = {"lsrd-oam:min-amount": round(interval * 1000)}
    header = _header(source, destination, traffic_class, entropy_label, ttl, explicit_null)
    _run(client, "continuity-check", _input(header, payload, schedule), as_json, probe_output.Ping(_title(fec, target)))


@with_client
def trace(
    client: Client,
    target: Target,
    fec: FecOption = Fec.LDP,
    multipath: Annotated[bool, typer.Option("--multipath", "-m", help="Follow every equal-cost path.")] = False,
    hash_by: Annotated[Hash | None, typer.Option("--hash", help="How --multipath offers its flows.")] = None,
    tries: Annotated[int, typer.Option(min=1, max=255, help="Probes to send to a hop that does not answer.")] = 2,
    timeout: Timeout = 2,
    max_ttl: Annotated[int, typer.Option(min=1, max=255, help="The most hops to go.")] = 30,
    validate: Annotated[bool, typer.Option(help="Have each hop check its label against the FEC.")] = True,
    size: Size = None,
    sweep: Sweep = None,
    source: Source = None,
    destination: Destination = None,
    interface: Interface = None,
    next_hop: NextHop = None,
    traffic_class: TrafficClass = None,
    entropy_label: Entropy = None,
    explicit_null: ExplicitNull = False,
    reply_dscp: Dscp = None,
    as_json: Json = False,
) -> None:
    """Show each hop of an LSP. The exit status is 0 if the egress answered, with --multipath on every path."""
    if hash_by and not multipath:
        raise CommandError("--hash needs --multipath")
    payload = _payload(fec, target, size, sweep, reply_dscp) | {"global-flags": {"v-flag": validate}}
    header = _header(source, destination, traffic_class, entropy_label, max_ttl, explicit_null)
    arguments = _input(header, payload, _schedule(tries, timeout, interface, next_hop))
    if hash_by:
        arguments["ddmap-hash"] = {"ddmap-hash": _HASHES[hash_by]}
    printer = (probe_output.Multipath if multipath else probe_output.Trace)(_title(fec, target), bool(size or sweep))
    _run(client, "multi-path-discovery" if multipath else "single-path-discovery", arguments, as_json, printer)


def _run(client: Client, operation: str, arguments: Tree, as_json: bool, printer: probe_output.Printer) -> None:
    summary: Tree = {}
    outputs: Iterator[Tree] = client.outputs(f"/ietf-mpls-lsp-ping:{operation}", arguments)
    try:
        with closing(outputs):  # type: ignore[type-var]
            for output in outputs:
                summary = output.get("lsrd-oam:summary", summary)
                for line in [json.dumps(output)] if as_json else printer.lines(output):
                    print(line, flush=True)
    except KeyboardInterrupt:
        if not as_json:
            print("", *printer.interrupted(), sep="\n")
        raise
    if not summary.get("egress-reached", printer.all_sent):
        raise typer.Exit(1)


def _title(fec: Fec, target: str) -> str:
    if fec in (Fec.STATIC, Fec.LABELS):
        return f"static LSP {target}" if fec == Fec.STATIC else f"labels {target}"
    return f"{_prefix(target)} ({'LDP' if fec == Fec.LDP else 'generic'})"


def _prefix(text: str) -> str:
    try:
        return str(ip_network(text, strict=False))
    except ValueError:
        raise CommandError(f"{text!r} is not an IP prefix; for a static LSP, add --fec static") from None


def _numbers(text: str, separator: str, complaint: str) -> list[int]:
    words = text.split(separator)
    if not all(word.isascii() and word.isdigit() and len(word) < 10 for word in words):
        raise CommandError(complaint)
    return list(map(int, words))


def _payload(fec: Fec, target: str, size: int | None, sweep: str | None, dscp: int | None) -> Tree:
    kind = "nil-fec"
    if fec == Fec.STATIC:
        value: Tree = {"lsrd-oam:static-lsp": target}
    elif fec == Fec.LABELS:
        value = {"lsrd-oam:label": _numbers(target, "/", f"{target!r} is not a label stack such as 100/200")}
    else:
        kind = f"{fec}-ip-prefix"
        value = {kind: _prefix(target)}
    payload = {"target-fec-stack-type": {"target-fec-stack-type": kind} | value, "probe-size": size}
    if sweep:
        complaint = "--sweep takes MIN:MAX or MIN:MAX:STEP, and cannot go with --size"
        numbers = _numbers(sweep, ":", complaint)
        if size or len(numbers) not in (2, 3):
            raise CommandError(complaint)
        payload["probe-sweep"] = dict(
            zip(("min-probe-sweep", "max-probe-sweep", "lsrd-oam:step"), numbers, strict=False)
        )
    return payload if dscp is None else payload | {"reply-tos-tlv": True, "reply-tos-value": {"reply-tos-value": dscp}}


def _header(
    source: str | None, destination: str | None, traffic_class: int | None, entropy: int | None, ttl: int, null: bool
) -> Tree:
    return {
        "source-address": source,
        "destination-address": destination,
        "traffic-class": traffic_class,
        "mpls-entropy-label": entropy,
        "header-mpls-ttl": ttl,
        "mpls-exp-label": null,
    }


def _schedule(count: int, timeout: float, interface: str | None, next_hop: str | None) -> Tree:
    output = {"output-intf": [{"interface": interface}] if interface else None, "nexthop": next_hop}
    return {
        "probe-count": count,
        "probe-timeout": "ietf-lime-time-types:milliseconds",
        "lsrd-oam:timeout-amount": round(timeout * 1000),
        "output-info": _given(output),
    }


def _input(header: Tree, payload: Tree, schedule: Tree) -> Tree:
    parts = {"header": header, "payload": payload, "scheduling": schedule}
    return {f"echo-{name}-parameters": _given(part) for name, part in parts.items()}


def _given(tree: Tree) -> Tree:
    return {name: node for name, node in tree.items() if node is not None}
