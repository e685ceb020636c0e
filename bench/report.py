"""The goals, and the measurements against them as a table and a chart."""

import math
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from html import escape
from statistics import median


@dataclass(frozen=True)
class Goal:
    """One row of the report: a sample of ours, what it is compared with, and the highest ratio that is good enough."""

    work: str
    ours: str  # the name of a sample
    baseline: str | None  # another; without one, `at_most` bounds the sample itself
    against: str
    at_most: float | None
    unit: str = "s"


def _versus_frr(work: str, sample: str, at_most: float, unit: str = "s") -> Goal:
    return Goal(work, f"lsrd {sample}", f"frr {sample}", "FRR", at_most, unit)


GOALS = [
    _versus_frr("Advertise all mappings", "advertise", 0.7),
    _versus_frr("Learn all mappings", "learn", 0.7),
    _versus_frr("Advertise, IPv6", "advertise ipv6", 1.05),
    _versus_frr("Learn, IPv6", "learn ipv6", 1.05),
    _versus_frr("Advertise, mixed lengths", "advertise mixed", 1.05),
    _versus_frr("Learn, mixed lengths", "learn mixed", 1.05),
    Goal("Advertise, BPF on", "lsrd advertise bpf", "frr advertise", "FRR", None),
    Goal("Learn, BPF on", "lsrd learn bpf", "frr learn", "FRR", None),
    _versus_frr("Withdraw all, one message each", "withdraw", 1),
    _versus_frr("New route to mapping on the wire", "route", 0.25),
    _versus_frr("Start until idle", "start", 1),
    _versus_frr("Memory, 1 peer", "memory 1", 1.25, "B"),
    _versus_frr("Memory, 10 peers", "memory 10", 0.5, "B"),
    _versus_frr("All bindings to a client", "dump", 1),
    Goal("Get of one FEC", "get fec large", "get fec small", "10 FECs", 2),
    Goal("Get of one peer", "get peer large", "get peer small", "10 FECs", 2),
    Goal("Session close to event, p99", "event", "round trip", "grpcio round trip", 10),
    Goal("Agent CPU, 50 subscribers", "subscribers 50", "subscribers 1", "1 subscriber", 5),
    Goal("Set of one LSP among 10,000", "set one among 10000", "set one among none", "among none", 2),
    Goal("Set of 10,000 LSPs", "set 10000", "yanglint", "yanglint", 20),
    Goal("Learn and install all in BPF", "install", "ip -batch", "ip -batch", 1),
    Goal("1 GB of TCP across a BPF LSP", "tcp labelled", "tcp plain", "plain IP", 1 / 0.7),
    Goal("Ten times the FECs: time", "time x10", "time x1", "the usual table", 12),
    Goal("Ten times the FECs: memory", "memory x10", "memory x1", "the usual table", 12, "B"),
    Goal("Latest hello or keepalive under load", "late", None, "", 1),
    Goal("Peers of 200 that are not up", "peers down", None, "", 0, ""),
    Goal("Idle CPU, of one core", "idle", None, "", 1, "%"),
]

Results = Mapping[str, list[float]]


def _figure(goal: Goal, results: Results) -> float | None:
    """The ratio of the medians, or the worst sample where there is no baseline."""
    if goal.baseline is None:
        return max(results[goal.ours])
    return median(results[goal.ours]) / median(results[goal.baseline]) if goal.baseline in results else None


def _amount(value: float, unit: str) -> str:
    if unit == "B":
        return f"{value / 1e6:.0f} MB"
    if unit == "s" and value < 1:
        return f"{value * 1000:.3g} ms"
    return f"{value:.3g} {unit}".strip()


def _rows(results: Results) -> Iterator[list[str]]:
    for goal in (goal for goal in GOALS if goal.ours in results):
        figure, bound = _figure(goal, results), goal.at_most
        verdict = "" if figure is None or bound is None else "yes" if figure <= bound else "**no**"
        if goal.baseline is None:
            yield [goal.work, _amount(figure or 0, goal.unit), "", "", _amount(bound or 0, goal.unit), verdict]
            continue
        ours = _amount(median(results[goal.ours]), goal.unit)
        theirs = f"{goal.against}: {_amount(median(results[goal.baseline]), goal.unit)}" if figure else ""
        yield [goal.work, ours, theirs, f"{figure:.2f}" if figure else "", f"{bound:.3g}" if bound else "", verdict]


def table(results: Results) -> str:
    rows = [["Work", "lsrd", "Baseline", "Ratio", "At most", "Met"], *_rows(results)]
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    rows.insert(1, ["-" * width for width in widths])
    return "\n".join(f"| {' | '.join(map(str.ljust, row, widths))} |" for row in rows)


def chart(results: Results) -> str:
    """An SVG bar chart of the ratios to FRR."""
    goals = [goal for goal in GOALS if goal.against == "FRR" and goal.ours in results]
    bars = [(goal.work, ratio) for goal in goals if (ratio := _figure(goal, results))]
    left, step, height = 230, 24, 24 * len(bars) + 50
    scale = 400 / math.ceil(max([1.0, *(ratio for _, ratio in bars)]))
    parts = [
        f'<svg xmlns="http://www.w3.org/2000/svg" width="700" height="{height}" style="font:13px sans-serif">',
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
