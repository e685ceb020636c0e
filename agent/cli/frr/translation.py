"""Applies the rules to the lines of frr.conf.

Lines are applied in transactions, checked as a Set is. So the result is always valid, and a line that lsrd would refuse
is reported with lsrd's reason.
"""

import re
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

from agent.cli.frr.access_lists import AccessLists
from agent.cli.frr.l2vpn_rules import L2vpnRules
from agent.cli.frr.ldp_rules import LdpRules
from agent.cli.frr.mpls_rules import MplsRules
from agent.cli.frr.statements import Block, Statement, statements
from agent.cli.frr.undo import in_effect
from agent.cli.frr.zebra_rules import ZebraRules
from agent.datastore.candidate import Candidate
from agent.datastore.codec import encode
from agent.datastore.derived import NOTHING, Version
from agent.datastore.implicit import add_interfaces
from agent.datastore.paths import Path, Step, resolve_one
from agent.datastore.references import References
from agent.datastore.tree import diff
from agent.datastore.validate import validate
from agent.errors import DataError
from agent.schema.loader import load_schema

NOT_MPLS = "not about MPLS; it stays with FRR"

_LDP_BLOCKS = (Block.LDP, Block.FAMILY, Block.LDP_INTERFACE)
_REASONS = {
    r"label local advertise explicit-null for": "lsrd advertises explicit null for all its own prefixes or for none",
    r"(no )?(mpls|ip ospf mpls|isis mpls) ldp-sync": "it stays with FRR",
    r"wait-for-sync": "set igp-synchronization-delay instead",
    r"pseudowire": "it names no attachment circuit; configure it under /pseudowires, with both labels",
    r"(ip|ipv6) route .* label ": "a static LSP has no VRF, table, distance, tag or colour",
    r"(no )?(ipv6 )?access-list": "no line that was carried over uses it",
}


class _Line(NamedTuple):
    """A line that a rule has turned into updates."""

    statement: Statement
    updates: list[tuple[str, object]]
    access_list_lines: set[int]


class _Translation:
    """The configuration so far."""

    def __init__(self, check_models: Callable[[Version, Version], None]) -> None:
        self._schema = load_schema()
        self._check_models = check_models
        self._references = References(self._schema)
        self.version = NOTHING

    def apply(self, lines: list[_Line]) -> Iterator[tuple[_Line, DataError | None]]:
        """Apply lines that do not contradict each other, and yield each with its refusal, if any.

        A transaction costs more as the configuration grows, so they share one, which is halved if it is refused.
        """
        try:
            self._commit([update for line in lines for update in line.updates])
        except DataError as error:
            if len(lines) == 1:
                yield lines[0], error
            else:
                yield from self.apply(lines[: len(lines) // 2])
                yield from self.apply(lines[len(lines) // 2 :])
        else:
            yield from ((line, None) for line in lines)

    def _commit(self, updates: list[tuple[str, object]]) -> None:
        """Make all the updates or none. Raises DataError."""
        candidate = Candidate(self._schema, self.version.stored, self._references)
        for path, value in updates:
            candidate.update(resolve_one(self._schema, path), value)
        add_interfaces(candidate, lambda _: "iana-if-type:other")
        validate(candidate)
        for change in diff(self._schema.root, candidate.old.data, candidate.new.data):
            if change.old is not None and not isinstance(change.old, tuple):
                raise DataError("lsrd has one such setting, and another line gives it another value", change.path)
        version = self.version.followed_by(self._schema, candidate.new.data)
        self._check_models(self.version, version)
        self.version, self._references = version, candidate.references

    def document(self) -> dict[str, Any]:
        """The configuration in RFC 7951 form, without /interfaces: the router adds those, with their true types."""
        candidate = Candidate(self._schema, self.version.stored, self._references)
        candidate.put(Path([Step(self._schema.find("/interfaces"))]), None)
        document: dict[str, Any] = encode(self._schema.root, candidate.new.data, secrets=True)
        return document


def _reason(statement: Statement) -> str:
    """Why a line that no rule takes is not carried over."""
    for pattern, reason in _REASONS.items():
        if re.match(pattern, statement.text) or re.match(pattern, statement.opener):
            return reason
    if statement.block not in _LDP_BLOCKS and "mpls" not in statement.text:
        return NOT_MPLS
    return "no earlier line sets it" if statement.text.startswith("no ") else "lsrd has no such setting"


def _refusal(error: DataError) -> str:
    leaf = f"{error.path[-1].node.name}: " if isinstance(error.path, Path) and error.path else ""
    return leaf + error.reason


def translate(
    text: str, check_models: Callable[[Version, Version], None]
) -> tuple[dict[str, Any], list[tuple[Statement, str]]]:
    """The configuration in RFC 7951 form, and each line that is not in it as written, with the reason."""
    lines, undone = in_effect(list(statements(text)))
    access_lists, translation = AccessLists(lines), _Translation(check_models)
    ldp_rules, l2vpn_rules, zebra_rules = LdpRules(lines, access_lists), L2vpnRules(lines), ZebraRules(lines)
    reasons = {statement: _reason(statement) for statement in lines}
    carried: set[int] = set()
    for blocks, pattern, rule in (*ldp_rules.table, *MplsRules(lines).table, *zebra_rules.table, *l2vpn_rules.table):
        # Of the lines in effect, only those of different families can contradict each other.
        by_family: dict[str, list[_Line]] = {}
        for statement in lines:
            if statement.block in blocks and (match := re.fullmatch(pattern, statement.text)):
                access_lists.used = set()
                try:
                    line = _Line(statement, list(rule(statement, *match.groups())), access_lists.used)
                except DataError as error:
                    reasons[statement] = _refusal(error)
                else:
                    by_family.setdefault(statement.family, []).append(line)
        for batch in by_family.values():
            for line, refusal in translation.apply(batch):
                if refusal:
                    reasons[line.statement] = _refusal(refusal)
                else:
                    carried |= {line.statement.line, *line.access_list_lines}
    l2vpn_rules.settle(reasons, carried)
    report = undone | {statement: reason for statement, reason in reasons.items() if statement.line not in carried}
    remarks = ldp_rules.remarks | zebra_rules.remarks
    report |= {statement: remark for statement, remark in remarks.items() if statement.line in carried}
    return translation.document(), sorted(report.items(), key=lambda item: item[0].line)
