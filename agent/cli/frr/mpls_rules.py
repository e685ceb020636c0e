"""What each line about MPLS interfaces and static LSPs becomes."""

import contextlib
import ipaddress
import re
from collections import Counter
from typing import NamedTuple

from agent.cli.frr.rule import Rule, Updates
from agent.cli.frr.statements import Block, Statement

# An IPv4 prefix may also be written as an address and a mask.
_ROUTE = r"(ip|ipv6) route (\S+/\S+|[0-9.]+ [0-9.]+) "


class Route(NamedTuple):
    """What tells one line of `ip route` from another."""

    prefix: str
    via: str  # all that follows, but the labels


def _prefix(text: str) -> str:
    """A route's prefix in its usual form. What is no prefix is left for the schema to refuse."""
    with contextlib.suppress(ValueError):
        network = ipaddress.ip_network(text.replace(" ", "/"), strict=False)
        if " " not in text or text.endswith(f" {network.netmask}"):  # ipaddress also takes a wildcard for a mask
            return str(network)
    return text


def parse_route(command: str) -> Route | None:
    match = re.fullmatch(_ROUTE + "(.*)", command)
    return match and Route(_prefix(match[2]), re.sub(r" label \S+", "", match[3]))


def _label(word: str, family: str) -> str:
    return {"implicit-null": "implicit-null-label", "explicit-null": f"{family}-explicit-null-label"}.get(word, word)


class MplsRules:
    """One method per kind of line. Several lines for one label or prefix become the paths of one static LSP."""

    def __init__(self, lines: list[Statement]) -> None:
        self._path_counts = Counter(name for line in lines if (name := self._lsp_name(line)))
        self._paths_seen: Counter[str] = Counter()
        top = [Block.TOP]
        self.table: list[Rule] = [
            ([Block.INTERFACE], r"mpls enable", self.mpls_enable),
            (top, r"mpls lsp (\S+) (\S+) (\S+)", self.transit_lsp),
            (top, _ROUTE + r"(\S+)(?: (?![0-9]+ )(\S+))? label (\S+)", self.ingress_lsp),
        ]

    def mpls_enable(self, statement: Statement) -> Updates:
        yield "/routing/mpls/interfaces/interface", {"name": statement.interface, "mpls-enabled": True}

    @staticmethod
    def _lsp_name(statement: Statement) -> str | None:
        if " label " in statement.text and (route := parse_route(statement.text)):
            return f"prefix {route.prefix}"
        match = re.match(r"mpls lsp (\S+)", statement.text)
        return match and f"label {match[1]}"

    def transit_lsp(self, statement: Statement, label: str, gateway: str, out_label: str) -> Updates:
        # The operation is left to follow from the labels, which may differ between the lines of one LSP.
        labels = [_label(out_label, "ipv6" if ":" in gateway else "ipv4")]
        yield from self._lsp(statement, {"incoming-label": label}, {"next-hop-address": gateway}, labels)

    def ingress_lsp(
        self, statement: Statement, command: str, prefix: str, first: str, second: str | None, labels: str
    ) -> Updates:
        hop = {"next-hop-address" if re.fullmatch(r"[0-9.]+|\S*:\S*", first) else "outgoing-interface": first}
        if second:
            hop["outgoing-interface"] = second
        family = "ipv6" if command == "ipv6" else "ipv4"
        names = {"0": "ipv4-explicit-null-label", "2": "ipv6-explicit-null-label", "3": "implicit-null-label"}
        stack = [names.get(word) or _label(word, family) for word in labels.split("/")]
        yield from self._lsp(statement, {"ip-prefix": _prefix(prefix)}, hop, stack)

    def _lsp(self, statement: Statement, fec: dict[str, str], hop: dict[str, str], labels: list[str]) -> Updates:
        name = self._lsp_name(statement) or ""
        entries = [{"id": position, "label": label} for position, label in enumerate(labels, 1)]
        nhlfe = {**hop, "mpls-label-stack": {"entry": entries}}
        self._paths_seen[name] += 1
        multiple = {"nhlfe-multiple": {"nhlfe": [{"index": self._paths_seen[name], **nhlfe}]}}
        out_segment = multiple if self._path_counts[name] > 1 else {"nhlfe-single": nhlfe}
        yield (
            "/routing/mpls/static-lsps/static-lsp",
            {"name": name, "in-segment": {"fec": fec}, "out-segment": out_segment},
        )
