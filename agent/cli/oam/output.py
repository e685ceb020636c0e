"""The outputs of the LSP ping operations, as lines for people. The marks are those that routers print."""

from collections.abc import Iterator
from typing import Any

from agent.cli.output import text
from forwarding.oam.api import meaning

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
_NO_REPLY_ASKED, _NOT_SENT = "-", "Q"
_SILENCES = {
    "timeout": (".", "no reply"),
    "no-reply-requested": (_NO_REPLY_ASKED, "sent"),
    "too-big": (_NOT_SENT, "too big"),
    "not-sent": (_NOT_SENT, "not sent"),
}
_EGRESS, _SWITCHED, _MISMATCH = _MARKS["egress-reply"], _MARKS["label-switched"], _MARKS["dd-mismatch"]
_LABELS = {"0": "explicit-null", "2": "explicit-null", "3": "implicit-null", "7": "ELI"}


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

    def lines(self, output: Tree) -> Iterator[str]:
        if hops := output.get("lsrd-oam:first-hop"):
            yield from self.start(hops)
        for entry in (*output.get("response-list", ()), *output.get("lsrd-oam:unanswered", ())):
            outcome = Outcome(entry)
            self.all_sent &= outcome.mark != _NOT_SENT
            yield from self.probe(outcome)
        if summary := output.get("lsrd-oam:summary"):
            yield from self.finish(summary)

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
        taken = [hop for hop in outcome.downstream if "flows" in hop] or outcome.downstream[:1]
        others = len(outcome.downstream) - 1
        yield (
            line
            + (f", {_next_hop_text(taken[0])}" if taken else "")
            + (f" (1 of {others + 1} paths)" if others > 0 else "")
        )

    def finish(self, summary: Tree) -> Iterator[str]:
        yield "The egress answered." if summary["egress-reached"] else "The egress did not answer."


class MultipathPrinter(Printer):
    """A tree, drawn as the trace goes: each router names its next hops before any of them is probed."""

    def __init__(self, title: str, show_size: bool = False) -> None:
        super().__init__(title, show_size)
        self._next_hops: dict[tuple[int, ...], list[Tree]] = {}  # by branch
        self._shown: set[tuple[int, ...]] = set()
        self._last: tuple[int, ...] = ()

    def start(self, hops: list[Tree]) -> Iterator[str]:
        self._next_hops[()] = hops
        yield f"LSP multipath trace to {self.title}"

    def probe(self, outcome: Outcome) -> Iterator[str]:
        branch = outcome.branch
        if outcome.source:
            self._next_hops.setdefault(branch, outcome.downstream)
        if branch[:-1] != self._last[: len(branch) - 1]:  # a branch that only a later set of flows could reach
            yield f"further along branch {'.'.join(map(str, branch[:-1]))}:"
        self._last = branch
        indent = "".join("   " if self._is_last(branch[:end]) else "│  " for end in range(1, len(branch)))
        next_hops = self._next_hops.get(branch[:-1], [])
        if branch in self._shown:
            fork, remark = "   " if self._is_last(branch) else "│  ", ""
        else:
            fork = "└─ " if self._is_last(branch) else "├─ "
            remark = f"  [{_next_hop_text(next_hops[branch[-1] - 1])}]" if branch[-1] <= len(next_hops) else ""
        self._shown.add(branch)
        if outcome.mark != _SWITCHED:  # the path ends here: say how to take it again
            entropy = outcome.probe.get("entropy-label")
            remark += f"  entropy {entropy}" if entropy else f"  to {outcome.probe['destination-address']}"
        yield f"{indent}{fork}{outcome.mark} {outcome}{self._size_text(outcome)}{remark}"

    def _is_last(self, branch: tuple[int, ...]) -> bool:
        return branch[-1] >= len(self._next_hops.get(branch[:-1], ()))

    def finish(self, summary: Tree) -> Iterator[str]:
        yield "Paths: {reached} reached the egress, {broken} broken, {unexplored} unexplored".format(**summary["paths"])


def _next_hop_text(hop: Tree) -> str:
    words = [f"via {hop.get('address', 'an unknown neighbour')}"]
    words += [f"on {text(hop['interface'])}"] if "interface" in hop else []
    words += [f"label {_stack_text(hop['labels'])}"] if "labels" in hop else []
    return " ".join([*words, f"mtu {hop['mtu']}"])


def _stack_text(labels: str) -> str:
    return "/".join(_LABELS.get(label, label) for label in labels.split("/"))


def _ms(microseconds: float) -> str:
    return f"{microseconds / 1000:.2f}"
