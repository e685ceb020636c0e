"""Run the demo, and draw what it printed as docs/demo.svg: `python -m tools.demo_picture`, as root."""

import re
import subprocess
from collections.abc import Iterator
from html import escape
from pathlib import Path

from lab.router import LSRD

PICTURE = Path(__file__).resolve().parent.parent / "docs" / "demo.svg"

_WIDTH, _MARGIN, _LINE_HEIGHT = 860, 24, 19
_ROUTER_CENTRES, _ROUTER_WIDTH, _NETWORK_HEIGHT = (110, 430, 750), 150, 190
_BACKGROUND, _PANEL, _TEXT, _DIM = "#0d1117", "#1c2430", "#e6edf3", "#9aa5b1"
_BLUE, _GREEN, _RED, _AMBER = "#79c0ff", "#56d364", "#ff7b72", "#e3b341"
_STEPS_SHOWN = ("One gNMI Set", "The link between", "The link is back", "r1$ lsrd trace")


def _text(x: float, y: float, content: str, colour: str = _TEXT, anchor: str = "middle") -> str:
    return f'<text x="{x}" y="{y}" fill="{colour}" text-anchor="{anchor}" xml:space="preserve">{content}</text>'


def _box(centre: float, top: float, width: float, height: float, outline: str) -> str:
    place = f'x="{centre - width / 2}" y="{top}" width="{width}" height="{height}"'
    return f'<rect {place} rx="5" fill="{_PANEL}" stroke="{outline}"/>'


def _network(output: str) -> Iterator[str]:
    """The three routers, with the labels in their LFIB rows, and how far the traffic raised their counters."""
    drawing = output.partition("Data plane:")[0]
    subnets, loopbacks = re.findall(r"[\d.]+/\d+", drawing), re.findall(r"[\d.]{7,}", drawing.splitlines()[-1])
    rows = [line.split() for line in output.splitlines() if line.startswith("ldp ")]
    traffic = re.search(r"UDP from .* received", output)
    if not traffic:
        raise SystemExit("the demo sent no traffic: run it as root")
    before, after = rows[:2], rows[2:]  # r1's row and r2's, each ending with its packets and its status
    (_, _, _, _, pushed, *_), (_, _, in_label, action, *_) = after
    actions = [f"push {pushed}", f"{action} {in_label}", "egress"]
    counts = [f"{int(new[-2]) - int(old[-2])} counted" for old, new in zip(before, after, strict=True)] + [""]

    yield _text(_MARGIN, 32, traffic[0], _BLUE, "start")
    for number, (x, loopback, does, count) in enumerate(zip(_ROUTER_CENTRES, loopbacks, actions, counts, strict=True)):
        yield _box(x, 62, _ROUTER_WIDTH, 60, _BLUE)
        yield _text(x, 87, f'<tspan font-weight="bold">r{number + 1}</tspan>')
        yield _text(x, 108, loopback, _DIM)
        yield _text(x, 145, does, _AMBER)
        yield _text(x, 164, count, _DIM)
    for left, right, subnet, labels in zip(_ROUTER_CENTRES, _ROUTER_CENTRES[1:], subnets, ([pushed], []), strict=False):
        start, end, middle = left + _ROUTER_WIDTH / 2, right - _ROUTER_WIDTH / 2, (left + right) / 2
        yield f'<path d="M{start} 96H{end}m-9 -5l9 5l-9 5" fill="none" stroke="{_DIM}" stroke-width="1.5"/>'
        yield _text(middle, 116, subnet, _DIM)
        for position, header in enumerate([*labels, "IP"]):
            x, colour = middle + 58 * (position - len(labels) / 2), _TEXT if header == "IP" else _AMBER
            yield _box(x, 62, 56, 24, colour)
            yield _text(x, 79, header, colour)


def _terminal(output: str) -> list[str]:
    """The lines of the steps that are shown, escaped and coloured."""
    lines = []
    for step in output.split("\n== "):
        if step.startswith(_STEPS_SHOWN):
            title, *body = escape(step, quote=False).strip().splitlines()
            lines += [f'<tspan fill="{_BLUE}">{title}</tspan>', *map(_colour_states, body), ""]
    return lines[:-1]


def _colour_states(line: str) -> str:
    colours = {"up": _GREEN, "down": _RED}
    return re.sub(r"\b(up|down)\b", lambda found: f'<tspan fill="{colours[found[0]]}">{found[0]}</tspan>', line)


def picture(output: str) -> str:
    """The SVG for the output of `lsrd lab demo`."""
    lines = _terminal(output)
    height = _NETWORK_HEIGHT + _LINE_HEIGHT * len(lines) + 2 * _MARGIN
    first_line = _NETWORK_HEIGHT + _MARGIN + _LINE_HEIGHT // 2
    parts = [
        f'<svg xmlns="http://www.w3.org/2000/svg" width="{_WIDTH}" height="{height}" viewBox="0 0 {_WIDTH} {height}"'
        ' font-family="DejaVu Sans Mono, Menlo, Consolas, monospace" font-size="14">',
        f'<rect width="{_WIDTH}" height="{height}" rx="8" fill="{_BACKGROUND}"/>',
        *_network(output),
        f'<path d="M{_MARGIN} {_NETWORK_HEIGHT}H{_WIDTH - _MARGIN}" stroke="{_PANEL}" stroke-width="2"/>',
        *(
            _text(_MARGIN, first_line + _LINE_HEIGHT * at, line, anchor="start")
            for at, line in enumerate(lines)
            if line
        ),
        "</svg>\n",
    ]
    return "\n".join(parts)


if __name__ == "__main__":
    demo = subprocess.run([*LSRD, "lab", "demo"], stdout=subprocess.PIPE, text=True, check=True)
    PICTURE.write_text(picture(demo.stdout), encoding="utf-8")
