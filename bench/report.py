"""The rows of the report, and the measurements as a table and a chart."""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from html import escape
from itertools import product
from statistics import median

Results = Mapping[str, list[float]]


@dataclass(frozen=True)
class Row:
    """One row of the report: a sample of ours, what it is compared with, and the goal for the result.

    The result is the ratio of their medians or, with `difference`, how much ours exceeds the baseline's. Without a
    baseline it is our worst sample.
    """

    work: str
    ours: str  # the name of a sample
    baseline: str | None = None  # another
    against: str = ""  # what the baseline is, in a few words
    at_most: float | None = None
    at_least: float | None = None
    unit: str = "s"
    difference: bool = False

    def result(self, results: Results) -> float | None:
        """None if a sample was not measured."""
        if self.ours not in results or (self.baseline and self.baseline not in results):
            return None
        if self.baseline is None:
            return max(results[self.ours])
        ours, theirs = median(results[self.ours]), median(results[self.baseline])
        return ours - theirs if self.difference else ours / theirs

    def noise(self, results: Results) -> tuple[float, float] | None:
        """The lowest and highest result of single runs, if they lie on both sides of the baseline or of the goal."""
        ours, theirs = results[self.ours], results[self.baseline or self.ours]
        pairs = zip(ours, theirs, strict=True) if len(ours) == len(theirs) else product(ours, theirs)
        single = [a - b if self.difference else a / b for a, b in pairs]
        marks = (0 if self.difference else 1, self.at_most, self.at_least)
        is_unsure = any(mark is not None and min(single) < mark < max(single) for mark in marks)
        return (min(single), max(single)) if is_unsure else None

    def text(self, result: float) -> str:
        """A result or a goal as the table shows it."""
        if self.difference:
            return ("-" if result < 0 else "+") + _amount(abs(result), self.unit)
        return f"{result:.2f}" if self.baseline else _amount(result, self.unit)

    def cells(self, results: Results) -> list[str]:
        """Work, lsrd, baseline and comparison."""
        result = self.result(results)
        if self.baseline is None:
            return [self.work, self.text(result or 0), "", ""]
        ours = _amount(median(results[self.ours]), self.unit)
        if result is None:
            return [self.work, ours, "", ""]
        theirs = f"{self.against}: {_amount(median(results[self.baseline]), self.unit)}"
        noise = self.noise(results)
        return [
            self.work,
            ours,
            theirs,
            self.text(result) + (f" ({' to '.join(map(self.text, noise))})" if noise else ""),
        ]

    def goal_cells(self, results: Results) -> list[str]:
        """The goal, and whether it is met."""
        result = self.result(results)
        if result is not None and self.at_most is not None:
            return [f"at most {self.text(self.at_most)}", "yes" if result <= self.at_most else "NO"]
        if result is not None and self.at_least is not None:
            return [f"at least {self.text(self.at_least)}", "yes" if result >= self.at_least else "NO"]
        return ["", ""]


def _versus_frr(work: str, sample: str, at_most: float, unit: str = "s") -> Row:
    return Row(work, f"lsrd {sample}", f"frr {sample}", "FRR", at_most, unit=unit)


def _versus_show_lfib(work: str, sample: str) -> Row:
    return Row(work, sample, "lsrd show lfib", "`show lfib`", 2)


def _apply(work: str, sample: str, at_most: float) -> Row:
    return Row(f"CPU: `config apply` of {work}", sample, "yanglint cpu", "yanglint", at_most)


def _repair(change: str, ours: str, baseline: str) -> Row:
    return Row(f"Traffic lost: {change}", ours, baseline, "with 100", 0.05, difference=True)


def _on_kernel(change: str, sample: str, at_most: float | None) -> Row:
    ours, baseline = (f"kernel lost in {sample}, {size}" for size in ("large", "small"))
    return Row(f"Traffic lost on `kernel`, 10,000 FECs: {change}", ours, baseline, "with 100", at_most, difference=True)


def _frames(work: str, sample: str, suffix: str, at_least: float) -> Row:
    title = f"64-byte frames through a {work}{suffix and ', responder on'}"
    return Row(title, f"frames {sample}{suffix}", f"frames routed{suffix}", "IP forwarding", None, at_least, "/s")


ROWS = [
    _versus_frr("Advertise all mappings", "advertise", 0.33),
    _versus_frr("CPU to advertise all mappings, until idle", "advertise cpu", 0.8),
    _versus_frr("Learn all mappings", "learn", 0.33),
    _versus_frr("Advertise, IPv6", "advertise ipv6", 0.5),
    _versus_frr("Learn, IPv6", "learn ipv6", 0.5),
    _versus_frr("Advertise, mixed lengths", "advertise mixed", 0.5),
    _versus_frr("Learn, mixed lengths", "learn mixed", 0.5),
    Row("Advertise, BPF on", "lsrd advertise bpf", "frr advertise", "FRR"),
    Row("Learn, BPF on", "lsrd learn bpf", "frr learn", "FRR"),
    _versus_frr("Withdraw all, one message each", "withdraw", 1),
    _versus_frr("New route to mapping on the wire", "route", 0.12),
    _versus_frr("Start until idle", "start", 0.6),
    _versus_frr("Memory, 1 peer", "memory 1", 1, "B"),
    _versus_frr("Memory, 10 peers", "memory 10", 0.4, "B"),
    _versus_frr("All bindings to a client", "dump", 1),
    Row("`lsrd show bindings`", "lsrd show bindings", "vtysh", "vtysh", 1.5),
    Row("`lsrd show lfib`", "lsrd show lfib", "vtysh", "vtysh", 3),
    Row("First rows of either", "first rows", at_most=1),
    Row("`lsrd show routes`", "lsrd show routes", "vtysh routes", "vtysh", 2),
    _versus_show_lfib("`lsrd show lsps`", "lsrd show lsps"),
    _versus_show_lfib("Slowest of these four with `--json`", "show json"),
    _versus_show_lfib("Slowest filter that selects all", "show wide filter"),
    Row("Slowest filter that selects 256 at most", "show narrow filter", "lsrd show system", "`show system`", 1.5),
    _versus_show_lfib("Slowest `show` of 10,000 static LSPs", "show static"),
    _versus_show_lfib("Slowest `show` of 4,000 pseudowires", "show pseudowires"),
    _versus_show_lfib("Slowest `show` of 2,200 links or 200 peers", "show links"),
    Row("Get of one FEC", "get fec large", "get fec small", "10 FECs", 2),
    Row("Get of one peer", "get peer large", "get peer small", "10 FECs", 2),
    Row("FEC events to one subscriber", "fec events", "bare stream", "grpcio stream", at_least=0.8, unit="/s"),
    Row("Session close to event, median", "event median", "echo median", "grpcio echo", 2),
    Row("Session close to event, p99", "event p99", "echo p99", "grpcio echo", 2),
    Row("Slowest peer event, Set of 50,000 LSPs", "event during set", "event at rest", "at rest", 0.1, difference=True),
    Row("Slowest peer event, largest Get", "event during get", "event at rest", "at rest", 0.1, difference=True),
    Row("CPU to sample all counters each 10 s", "sampling", "not sampling", "at rest", 7, unit="%", difference=True),
    Row("Agent CPU, 50 subscribers", "subscribers 50", "subscribers 1", "1 subscriber", 5),
    Row("Set of one LSP among 10,000", "set one among 10000", "set one among none", "among none", 2),
    Row("Set of 10,000 LSPs", "set 10000", "yanglint", "yanglint", 20),
    _apply("10,000 LSPs, JSON", "apply json", 11.9),
    _apply("one change in them, JSON", "apply one json", 5.4),
    _apply("10,000 LSPs, YAML", "apply yaml", 14.5),
    _apply("one change in them, YAML", "apply one yaml", 9.2),
    Row("Learn and install all in BPF", "install", "ip -batch", "ip -batch", 1),
    _repair("ECMP link fails", "lost in failure x1", "lost in failure x0.001"),
    _repair("ECMP link fails, ten times the FECs", "lost in failure x10", "lost in failure x0.001"),
    _repair("nexthop object moves", "lost in move x1", "lost in move x0.001"),
    _repair("nexthop object moves, ten times the FECs", "lost in move x10", "lost in move x0.001"),
    _repair("10,000 static LSPs go to their backup", "lost to backup 10000", "lost to backup 100"),
    Row("Traffic lost: ECMP link fails 0.1 s after another link", "lost in second failure"),
    _on_kernel("ECMP link fails", "failure, ipv4", 0.05),
    _on_kernel("ECMP link fails, IPv6", "failure, ipv6", 0.05),
    _on_kernel("nexthop object moves", "move", None),
    _frames("swap", "swapped", "", 1.15),
    _frames("pop", "popped", "", 1),
    _frames("swap", "swapped", ", responder", 1.15),
    _frames("pop", "popped", ", responder", 1),
    Row("TCP over an LSP, one label", "tcp under 1 in guest", "tcp plain in guest", "IP", at_least=0.75, unit="Gbit/s"),
    Row(
        "TCP over an LSP, two labels", "tcp under 2 in guest", "tcp plain in guest", "IP", at_least=0.75, unit="Gbit/s"
    ),
    Row("TCP over an LSP, TSO off", "tcp labelled, tso off", "tcp plain, tso off", "IP", at_least=0.8, unit="Gbit/s"),
    Row("TCP over an LSP, TSO on, no `act_mpls`", "tcp labelled, tso on", "tcp plain, tso on", "IP", unit="Gbit/s"),
    _versus_frr("Signal 4,000 pseudowires", "pseudowires", 1),
    Row(
        "TCP over a pseudowire, TSO off",
        "tcp pseudowire, tso off",
        "tcp bridged, tso off",
        "bridge",
        at_least=0.5,
        unit="Gbit/s",
    ),
    Row(
        "TCP over a pseudowire, TSO on",
        "tcp pseudowire, tso on",
        "tcp bridged, tso on",
        "bridge",
        at_least=0.5,
        unit="Gbit/s",
    ),
    Row("Ten times the FECs: time", "time x10", "time x1", "the usual table", 12),
    Row("Ten times the FECs: memory", "memory x10", "memory x1", "the usual table", 12, unit="B"),
    Row("Latest hello or keepalive under load", "late", at_most=1),
    Row("BGP routes, ten times the FECs: all on LSPs", "bgp install", "zebra install", "zebra installs", 2),
    Row("BGP routes: CPU", "bgp cpu", "zebra cpu", "zebra"),
    Row("BGP routes: memory", "bgp memory", "zebra memory", "zebra", 0.5, unit="B"),
    Row("BGP routes: a peer's new labels reach all", "bgp change", at_most=0.05),
    Row("BGP routes: latest hello or keepalive", "bgp late", at_most=1),
    Row("Peers of 200 that are not up", "peers down", at_most=0, unit=""),
    Row("CPU: one link of 2,000 goes down", "link down among 2000", "link down among 20", "one of 20", 2),
    Row("CPU: the same with LDP on half", "link down among 2000 with ldp", "link down among 20 with ldp", "of 20", 2),
    Row("CPU: 2,000 links appear", "add 2000 links", "add 20 links", "20 links", 100),
    Row("CPU: Get of one link of 2,000", "get link among 2000", "get link among 20", "one of 20", 5),
    Row("CPU: enable LDP on 1,000 links", "ldp on half of 2000", "ldp on half of 20", "on 10", 100),
    Row("CPU: stop afterwards", "stop among 2000 with ldp", "stop among 20 with ldp", "with 10", 100),
    Row("CPU: Set of 1,000 pseudowires on circuits", "set 1000 circuits", at_most=2.2),
    Row("CPU: `config apply` of them", "apply 1000 circuits", at_most=2.2),
    Row("CPU: Set of 4,000", "set 4000 circuits", "set 1000 circuits", "1,000", 5),
    Row("CPU: `config apply` of 4,000", "apply 4000 circuits", "apply 1000 circuits", "1,000", 5),
    Row("CPU: stop with 4,000", "stop 4000 circuits", "stop 1000 circuits", "1,000", 5),
    Row("CPU: `lsrd cleanup` of 4,000", "cleanup 4000 circuits", "cleanup 1000 circuits", "1,000", 5),
    Row("Bytes written for 4,000", "written for 4000 circuits", "written for 1000 circuits", "1,000", 5, unit="B"),
    Row("Idle CPU, of one core", "idle", at_most=1, unit="%"),
]


def _amount(value: float, unit: str) -> str:
    if unit == "B":
        return f"{value / 1e6:.3g} MB"
    if unit == "/s":
        return f"{float(f'{value:.3g}'):,.0f}/s"
    if unit == "s" and value < 0.9995:
        return f"{value * 1000:.3g} ms"
    return f"{value:.3g} {unit}".strip()


def table(results: Results, *, goals: bool) -> str:
    """A Markdown table of the rows that were measured."""
    rows = [["Work", "lsrd", "Baseline", "Compared", *(["Goal", "Met"] if goals else [])]]
    rows += [row.cells(results) + (row.goal_cells(results) if goals else []) for row in ROWS if row.ours in results]
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    rows.insert(1, ["-" * width for width in widths])
    return "\n".join(f"| {' | '.join(map(str.ljust, row, widths))} |" for row in rows)


def chart(results: Results) -> str:
    """An SVG bar chart of the ratios to FRR."""
    bars = [(row.work, ratio) for row in ROWS if row.against == "FRR" and (ratio := row.result(results))]
    left, step, height = 280, 24, 24 * len(bars) + 50
    scale = 400 / math.ceil(max([1.0, *(ratio for _, ratio in bars)]))
    parts = [
        f'<svg xmlns="http://www.w3.org/2000/svg" width="750" height="{height}" style="font:13px sans-serif">',
        '<rect width="100%" height="100%" fill="white"/>',
        '<text x="10" y="20" font-weight="bold">lsrd as a share of FRR (shorter is better)</text>',
        f'<path d="M{left + scale} 28V{height - 8}" stroke="#888" stroke-dasharray="4"/>',
        f'<text x="{left + scale}" y="20" text-anchor="middle">FRR</text>',
    ]
    for row, (work, ratio) in enumerate(bars):
        y, width = 36 + step * row, ratio * scale
        parts += [
            f'<text x="{left - 8}" y="{y + 13}" text-anchor="end">{escape(work)}</text>',
            f'<rect x="{left}" y="{y}" width="{width:.0f}" height="17" fill="{"#27a" if ratio <= 1 else "#c63"}"/>',
            f'<text x="{left + width + 5:.0f}" y="{y + 13}">{ratio:.2f}</text>',
        ]
    return "\n".join([*parts, "</svg>", ""])
