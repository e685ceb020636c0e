"""`lsrd ping` and `lsrd trace`: turns the options into the input of an RPC, and prints its outputs."""

import json
from contextlib import closing
from dataclasses import dataclass
from enum import StrEnum
from ipaddress import ip_network
from typing import Annotated, Any

import typer

from agent.cli.client.connection import with_client
from agent.cli.client.gnmi import Client
from agent.cli.client.paths import PSEUDOWIRES, format_keys
from agent.cli.errors import CommandError
from agent.cli.oam.output import MultipathPrinter, PingPrinter, Printer, TracePrinter
from agent.cli.options import with_options

Tree = dict[str, Any]


class Fec(StrEnum):
    LDP = "ldp"
    GENERIC = "generic"
    STATIC = "static"
    LABELS = "labels"
    PSEUDOWIRE = "pseudowire"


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


@dataclass
class ProbeOptions:
    """The target and the options that ping and trace share."""

    target: Annotated[
        str,
        typer.Argument(
            metavar="PREFIX", help="Or, by --fec, a static LSP's or pseudowire's name, or labels as 100/200."
        ),
    ]
    fec: Annotated[Fec, typer.Option(help="What the target is. A generic prefix may have a static or an LDP LSP.")] = (
        Fec.LDP
    )
    timeout: Annotated[
        float, typer.Option("--timeout", "-W", min=0.001, max=86400, help="Seconds to wait for a reply.")
    ] = 2
    size: Annotated[int | None, typer.Option("--size", "-s", min=1, max=15000, help="Of the IP packet, in octets.")] = (
        None
    )
    sweep: Annotated[str | None, typer.Option(metavar="MIN:MAX[:STEP]", help="Try each size in this range.")] = None
    source: Annotated[
        str | None, typer.Option(metavar="ADDRESS", help="Where replies go; by default a loopback address.")
    ] = None
    destination: Annotated[
        str | None, typer.Option(metavar="ADDRESS", help="In 127/8; it picks among equal paths.")
    ] = None
    interface: Annotated[
        str | None, typer.Option("--interface", "-I", metavar="NAME", help="Leave only by this one.")
    ] = None
    next_hop: Annotated[str | None, typer.Option(metavar="ADDRESS", help="Leave only through this next hop.")] = None
    traffic_class: Annotated[int | None, typer.Option(min=0, max=7, help="Of the labels.")] = None
    entropy_label: Annotated[
        int | None, typer.Option(min=16, max=0xFFFFF, metavar="LABEL", help="Add an entropy label.")
    ] = None
    explicit_null: Annotated[
        bool, typer.Option("--explicit-null", help="Keep the probe labelled on the last link too.")
    ] = False
    reply_dscp: Annotated[int | None, typer.Option(min=0, max=63, help="The DSCP for replies.")] = None
    as_json: Annotated[bool, typer.Option("--json", help="Print each output of the operation as a line of JSON.")] = (
        False
    )

    @property
    def title(self) -> str:
        """The target in words."""
        if self.fec == Fec.PSEUDOWIRE:
            return f"pseudowire {self.target}"
        if self.fec in (Fec.STATIC, Fec.LABELS):
            return f"static LSP {self.target}" if self.fec == Fec.STATIC else f"labels {self.target}"
        return f"{_parse_prefix(self.target)} ({'LDP' if self.fec == Fec.LDP else 'generic'})"

    def rpc_input(self, client: Client, count: int, ttl: int) -> Tree:
        """The part of the input that all three RPCs take."""
        header = {
            "source-address": self.source,
            "destination-address": self.destination,
            "traffic-class": self.traffic_class,
            "mpls-entropy-label": self.entropy_label,
            "header-mpls-ttl": ttl,
            "mpls-exp-label": self.explicit_null,
        }
        payload: Tree = {
            "target-fec-stack-type": self._target_fec(client),
            "probe-size": self.size,
            "probe-sweep": self._sweep(),
        }
        if self.reply_dscp is not None:
            payload |= {"reply-tos-tlv": True, "reply-tos-value": {"reply-tos-value": self.reply_dscp}}
        output = {"output-intf": [{"interface": self.interface}] if self.interface else None, "nexthop": self.next_hop}
        scheduling = {
            "probe-count": count,
            "probe-timeout": "ietf-lime-time-types:milliseconds",
            "lsrd-oam:timeout-amount": round(self.timeout * 1000),
            "output-info": _without_none(output),
        }
        return {
            "echo-header-parameters": _without_none(header),
            "echo-payload-parameters": _without_none(payload),
            "echo-scheduling-parameters": scheduling,
        }

    def _target_fec(self, client: Client) -> Tree:
        if self.fec == Fec.PSEUDOWIRE:
            entry = client.get(f"{PSEUDOWIRES}/pseudowire{format_keys([('name', self.target)])}", "config")
            if not entry:
                raise CommandError(f"there is no pseudowire named {self.target!r}")
            return {"target-fec-stack-type": "pw", "pw-id": entry["pw-id"], "remote-pe-addr": entry["peer-ip"]}
        if self.fec == Fec.STATIC:
            return {"target-fec-stack-type": "nil-fec", "lsrd-oam:static-lsp": self.target}
        if self.fec == Fec.LABELS:
            labels = _parse_numbers(self.target, "/", f"{self.target!r} is not a label stack such as 100/200")
            return {"target-fec-stack-type": "nil-fec", "lsrd-oam:label": labels}
        kind = f"{self.fec}-ip-prefix"
        return {"target-fec-stack-type": kind, kind: _parse_prefix(self.target)}

    def _sweep(self) -> Tree | None:
        if not self.sweep:
            return None
        message = "--sweep takes MIN:MAX or MIN:MAX:STEP, and cannot go with --size"
        numbers = _parse_numbers(self.sweep, ":", message)
        if self.size or len(numbers) not in (2, 3):
            raise CommandError(message)
        return dict(zip(("min-probe-sweep", "max-probe-sweep", "lsrd-oam:step"), numbers, strict=False))


@with_client
@with_options(ProbeOptions)
def ping(
    options: ProbeOptions,
    client: Client,
    count: Annotated[
        int | None, typer.Option("--count", "-c", min=1, max=0xFFFFFFFF, help="Probes (5), or sweeps (1), to send.")
    ] = None,
    interval: Annotated[float, typer.Option("--interval", "-i", min=0.001, max=86400, help="In seconds.")] = 0.2,
    ttl: Annotated[int, typer.Option(min=1, max=255, help="Of the top label.")] = 255,
    reply_mode: Annotated[ReplyMode, typer.Option(help="How to be answered.")] = ReplyMode.UDP,
) -> None:
    """Check that an LSP reaches its egress. The exit status is 0 if the egress answered."""
    arguments = options.rpc_input(client, count or (1 if options.sweep else 5), ttl)
    arguments["echo-payload-parameters"]["reply-mode"] = _REPLY_MODES[reply_mode]
    arguments["echo-scheduling-parameters"]["probe-interval"] = {"lsrd-oam:min-amount": round(interval * 1000)}
    _invoke(client, "continuity-check", arguments, options.as_json, PingPrinter(options.title))


@with_client
@with_options(ProbeOptions)
def trace(
    options: ProbeOptions,
    client: Client,
    multipath: Annotated[bool, typer.Option("--multipath", "-m", help="Follow every equal-cost path.")] = False,
    hash_by: Annotated[Hash | None, typer.Option("--hash", help="How --multipath offers its flows.")] = None,
    tries: Annotated[int, typer.Option(min=1, max=255, help="Probes to send to a hop that does not answer.")] = 2,
    max_ttl: Annotated[int, typer.Option(min=1, max=255, help="The most hops to go.")] = 30,
    validate: Annotated[bool, typer.Option(help="Have each hop check its label against the FEC.")] = True,
) -> None:
    """Show each hop of an LSP. The exit status is 0 if the egress answered, with --multipath on every path."""
    if hash_by and not multipath:
        raise CommandError("--hash needs --multipath")
    arguments = options.rpc_input(client, tries, max_ttl)
    arguments["echo-payload-parameters"]["global-flags"] = {"v-flag": validate}
    if hash_by:
        arguments["ddmap-hash"] = {"ddmap-hash": _HASHES[hash_by]}
    printer = (MultipathPrinter if multipath else TracePrinter)(options.title, bool(options.size or options.sweep))
    _invoke(
        client, "multi-path-discovery" if multipath else "single-path-discovery", arguments, options.as_json, printer
    )


def _invoke(client: Client, rpc: str, arguments: Tree, as_json: bool, printer: Printer) -> None:
    """Print the outputs of an RPC as they come, and exit with status 1 unless the egress answered."""
    summary: Tree = {}
    try:
        with closing(client.outputs(f"/ietf-mpls-lsp-ping:{rpc}", arguments)) as outputs:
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


def _parse_prefix(text: str) -> str:
    try:
        return str(ip_network(text, strict=False))
    except ValueError:
        raise CommandError(f"{text!r} is not an IP prefix; for a static LSP, add --fec static") from None


def _parse_numbers(text: str, separator: str, error_message: str) -> list[int]:
    words = text.split(separator)
    if not all(word.isascii() and word.isdigit() and len(word) < 10 for word in words):
        raise CommandError(error_message)
    return list(map(int, words))


def _without_none(tree: Tree) -> Tree:
    return {name: node for name, node in tree.items() if node is not None}
