"""Leaves out the lines of frr.conf that later ones replace, or undo with `no`, as FRR does when it reads them."""

import re
from collections.abc import Iterator
from dataclasses import dataclass, field

from agent.cli.frr.access_lists import is_access_list
from agent.cli.frr.mpls_rules import parse_route
from agent.cli.frr.statements import Block, Statement

# The groups of a pattern name a setting, and the rest of the line is its value. Any other line is a setting of its own.
_SETTINGS = [
    re.compile(pattern + r"(?: .*)?")
    for pattern in (
        r"(?:ip )?(router-id)",
        r"(discovery (?:\S+ (?:holdtime|interval|accept)|transport-address))",
        r"((?:neighbor \S+ )?(?:session holdtime|password|ttl-security))",
        r"(label (?:local advertise explicit-null|local advertise|local allocate|remote accept))",
        r"(mpls) (?:enable|disable)",
        r"(mpls label \S+-block)",
        r"(mpls lsp \S+)(?: (\S+))?",
    )
]


@dataclass
class _Setting:
    """The line that last gave a setting its value, and the settings inside it."""

    statement: Statement | None = None
    inner: dict[str, "_Setting"] = field(default_factory=dict)

    def statements(self) -> Iterator[Statement]:
        if self.statement:
            yield self.statement
        for setting in self.inner.values():
            yield from setting.statements()


def _names(statement: Statement, command: str) -> list[str]:
    """The names of the blocks around a command, and then of its setting."""
    if statement.block is Block.OTHER:  # not ours to interpret, but it goes with its block
        return [statement.opener, str(statement.line)]
    ldp = ["mpls ldp", f"address-family {statement.family}", f"interface {statement.interface}"]
    blocks = {Block.LDP: ldp[:1], Block.FAMILY: ldp[:2], Block.LDP_INTERFACE: ldp, Block.INTERFACE: ldp[2:]}
    around = blocks.get(statement.block, [])
    if route := parse_route(command):
        return [*around, f"route {route.prefix} {route.via}"]
    match = next(filter(None, (pattern.fullmatch(command) for pattern in _SETTINGS)), None)
    return [*around, *(filter(None, match.groups()) if match else [command])]


def in_effect(lines: list[Statement]) -> tuple[list[Statement], dict[Statement, str]]:
    """The lines that stand at the end of the file, and those that do not, each with the reason.

    A line that repeats another, or that undoes one, is in neither. Access lists are left to `AccessLists`.
    """
    top, undone, kept = _Setting(), {}, []
    for statement in lines:
        if is_access_list(statement):
            kept.append(statement)
            continue
        command, setting = statement.text.removeprefix("no "), top
        for name in _names(statement, command):
            setting = setting.inner.setdefault(name, _Setting())
        if command != statement.text:
            earlier = list(setting.statements())
            undone.update(dict.fromkeys(earlier, f"line {statement.line} undoes it"))
            setting.statement, setting.inner = None, {}
            if not earlier:
                kept.append(statement)
        elif setting.statement is None:
            setting.statement = statement
        elif setting.statement.text != command:
            undone[setting.statement] = f"line {statement.line} replaces it"
            setting.statement = statement
    return sorted([*kept, *top.statements()], key=lambda statement: statement.line), undone
