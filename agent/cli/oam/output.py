"""The outputs of the LSP ping operations, as lines for people. The marks are those that routers print."""

from collections.abc import Iterator
from typing import Any

from agent.cli.output import text
from forwarding.oam.codec import meaning

Tree = dict[str, Any]

_MARKS = {  # in the order of the codes
    "no-return": "x",
    "malformed-echo": "M",
    "unknown-tlvs": "m",
    "egress-reply": "!",
    "egress-nomap": "F",
    "dd-mismatch": "D",
    "unknown-upstream": "I",
    "reserved": "X",
    "label-switched": "L",
    "label-switched-no-mpls": "B",
    "FEC-map-mismatch": "f",
    "no-label": "N",
    "protocol-mismatch": "P",
    "premature-terminate": "p",
    "ddmap-return-code": "d",
    "label-switched-fec-change": "l",
}
_CODES = {name: (mark, meaning(code)) for code, (name, mark) in enumerate(_MARKS.items())}
_NO_REPLY, _NO_REPLY_ASKED, _NOT_SENT = ".", "-", "Q"
_SILENCES = {
    "timeout": (_NO_REPLY, "no reply"),
    "no-reply-requested": (_NO_REPLY_ASKED, "sent"),
    "too-big": (_NOT_SENT, "too big"),
    "not-sent": (_NOT_SENT, "not sent"),
}
_EGRESS, _SWITCHED, _MISMATCH = _MARKS["egress-reply"], _MARKS["label-switched"], _MARKS["dd-mismatch"]
_LABELS = {"0": "explicit-null", "2": "explicit-null-v6", "3": "implicit-null", "7": "ELI"}
_CAUSES_OF_SILENCE = (
    "No reply. The likely causes are:",
    "  - The responder is off. On lsrd, set /routing/mpls/mpls-oam/enable to true.",
    "  - The LSP is broken, or drops packets of this size. 'lsrd trace' finds where.",
    "  - The responder has no route back to our source address (see --source).",
    "  - A firewall drops UDP port 3503, or the responder filters or limits requests.",
)


class Outcome:
    """One probe, answered or not, as read from an entry of an RPC's output."""

    def __init__(self, entry: Tree) -> None:
        payload = entry.get("response-payload-parameters")
        self.probe: Tree = entry.get("lsrd-oam:probe" if payload else "probe", {})
        self.branch = tuple(map(int, filter(None, self.probe.get("branch", "").split("."))))
        self.sequence = (payload or entry)["seq-number"]
        self.downstream: list[Tree] = entry.get("lsrd-oam:downstream", [])
        self.source = entry["response-header-parameters"]["resp-source-address"] if payload else None
        self.round_trip: int | None = entry.get("lsrd-oam:round-trip-time")
        self.mark, self.verdict = _CODES[payload["return-code"]] if payload else _SILENCES[entry["reason"]]
        if "detail" in entry:
            self.verdict += f": {text(entry['detail'])}"
        if "lsrd-oam:unknown-return-code" in entry:
            self.verdict = meaning(entry["lsrd-oam:unknown-return-code"])
        if self.mark == _MISMATCH and (arrival := entry.get("lsrd-oam:arrival")):
            stack = f"with label {_stack_text(arrival['labels'])}" if "labels" in arrival else "unlabelled"
            self.verdict += f": arrived at {arrival['address']} {stack}"

    def __str__(self) -> str:
        return self.verdict if self.round_trip is None else f"{self.source}  {_ms(self.round_trip)} ms  {self.verdict}"


class Printer:
    """Turns the outputs of one run into lines: for its start, for each probe, and for its end."""

    def __init__(self, title: str, show_size: bool = False) -> None:
        self.title, self.show_size = title, show_size
        self.all_sent = True
        self._timed_out = False

    def lines(self, output: Tree) -> Iterator[str]:
        if hops := output.get("lsrd-oam:first-hop"):
            yield from self.start(hops)
        for entry in (*output.get("response-list", ()), *output.get("lsrd-oam:unanswered", ())):
            outcome = Outcome(entry)
            self.all_sent &= outcome.mark != _NOT_SENT
            self._timed_out |= outcome.mark == _NO_REPLY
            yield from self.probe(outcome)
        if summary := output.get("lsrd-oam:summary"):
            yield from self.finish(summary)
            if self._timed_out and not summary.get("egress-reached"):
                yield from _CAUSES_OF_SILENCE

    def start(self, hops: list[Tree]) -> Iterator[str]:
        raise NotImplementedError

    def probe(self, outcome: Outcome) -> Iterator[str]:
        raise NotImplementedError

    def finish(self, summary: Tree) -> Iterator[str]:
        raise NotImplementedError

    def interrupted(self) -> Iterator[str]:
        yield "Interrupted."

    def _size_text(self, outcome: Outcome) -> str:
        return f"  size {outcome.probe['size']}" if self.show_size else ""


class PingPrinter(Printer):
    """A line for each probe, then the success rate and the round-trip times."""

    def __init__(self, title: str) -> None:
        super().__init__(title)
        self._several_hops = False
        self._probes = self._unasked = self._reached = self._round_trip_sum = 0
        self._extremes: list[int] = []  # the shortest and the longest round trip

    def start(self, hops: list[Tree]) -> Iterator[str]:
        self._several_hops = len(hops) > 1
        yield f"LSP ping to {self.title}"
        yield from (f"  {_next_hop_text(hop)}" for hop in hops)

    def probe(self, outcome: Outcome) -> Iterator[str]:
        self._probes += 1
        self._unasked += outcome.mark == _NO_REPLY_ASKED
        if outcome.mark == _EGRESS and outcome.round_trip is not None:
            self._reached += 1
            self._round_trip_sum += outcome.round_trip
            self._extremes = [pick(*self._extremes, outcome.round_trip, outcome.round_trip) for pick in (min, max)]
        about = f"  size {outcome.probe['size']}" if outcome.probe else ""
        about += f"  on {text(outcome.probe['interface'])}" if outcome.probe and self._several_hops else ""
        yield f"{outcome.mark} seq {outcome.sequence}{about}  {outcome}"

    def finish(self, summary: Tree) -> Iterator[str]:
        return self._totals()

    def interrupted(self) -> Iterator[str]:
        return self._totals()

    def _totals(self) -> Iterator[str]:
        if self._unasked:
            yield f"Sent {self._unasked} of {self._probes}; no replies were asked for"
            return
        line = f"Success rate is {100 * self._reached // max(self._probes, 1)} percent ({self._reached}/{self._probes})"
        if self._reached:
            times = (self._extremes[0], self._round_trip_sum / self._reached, self._extremes[1])
            line += f", round-trip min/avg/max = {'/'.join(map(_ms, times))} ms"
        yield line


class TracePrinter(Printer):
    """A line for each hop of one path."""

    def start(self, hops: list[Tree]) -> Iterator[str]:
        yield f"LSP trace to {self.title}"
        yield from (f"   0  {_next_hop_text(hop)}" for hop in hops)

    def probe(self, outcome: Outcome) -> Iterator[str]:
        line = f"{outcome.mark} {len(outcome.branch):2}  {outcome}{self._size_text(outcome)}"
        count = len(outcome.downstream)
        if taken := [hop for hop in outcome.downstream if "flows" in hop or count == 1]:
            line += f", {_next_hop_text(taken[0])}" + (f" (1 of {count} paths)" if count > 1 else "")
        elif count:
            line += (
                f", via one of {', '.join(hop.get('address', 'an unknown neighbour') for hop in outcome.downstream)}"
            )
        yield line

    def finish(self, summary: Tree) -> Iterator[str]:
        yield "The egress answered." if summary["egress-reached"] else "The egress did not answer."


class MultipathPrinter(Printer):
    """A tree, drawn at the end: until then, a later set of flows may yet reach any branch."""

    def __init__(self, title: str, show_size: bool = False) -> None:
        super().__init__(title, show_size)
        self._next_hops: dict[tuple[int, ...], list[Tree]] = {}  # by branch
        self._outcomes: dict[tuple[int, ...], list[Outcome]] = {}

    def start(self, hops: list[Tree]) -> Iterator[str]:
        self._next_hops[()] = hops
        yield f"LSP multipath trace to {self.title}"

    def probe(self, outcome: Outcome) -> Iterator[str]:
        self._outcomes.setdefault(outcome.branch, []).append(outcome)
        if outcome.source and outcome.mark != _EGRESS:
            self._next_hops.setdefault(outcome.branch, outcome.downstream)
        return iter(())

    def finish(self, summary: Tree) -> Iterator[str]:
        yield from self._draw((), "")
        yield "Paths: {reached} reached the egress, {broken} broken, {unexplored} unexplored".format(**summary["paths"])

    def interrupted(self) -> Iterator[str]:
        yield from self._draw((), "")
        yield from super().interrupted()

    def _draw(self, parent: tuple[int, ...], indent: str) -> Iterator[str]:
        """The lines of all that lies behind one router."""
        routes = [f"  [{_next_hop_text(hop)}]" for hop in self._next_hops.get(parent, [])]
        if (*parent, len(routes) + 1) in self._outcomes:  # the router did not say where the probe would go
            routes.append("  [via any of the above]" if routes else "")
        for number, route in enumerate(routes, 1):
            branch = (*parent, number)
            fork, below = ("└─ ", "   ") if number == len(routes) else ("├─ ", "│  ")
            outcomes = self._outcomes.get(branch, [])
            yield indent + fork + (self._describe(outcomes[0], route) if outcomes else f"? unexplored{route}")
            yield from (indent + below + self._describe(outcome, "") for outcome in outcomes[1:])
            yield from self._draw(branch, indent + below)

    def _describe(self, outcome: Outcome, route: str) -> str:
        line = f"{outcome.mark} {outcome}{self._size_text(outcome)}{route}"
        if outcome.mark == _SWITCHED:
            return line
        entropy = outcome.probe.get("entropy-label")  # the path ends here: say how to take it again
        return line + (f"  entropy {entropy}" if entropy else f"  to {outcome.probe['destination-address']}")


def _next_hop_text(hop: Tree) -> str:
    words = [f"via {hop.get('address', 'an unknown neighbour')}"]
    words += [f"on {text(hop['interface'])}"] if "interface" in hop else []
    words += [f"label {_stack_text(hop['labels'])}"] if "labels" in hop else []
    return " ".join([*words, f"mtu {hop['mtu']}"])


def _stack_text(labels: str) -> str:
    return "/".join(_LABELS.get(label, label) for label in labels.split("/"))


def _ms(microseconds: float) -> str:
    return f"{microseconds / 1000:.2f}"
