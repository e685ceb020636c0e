"""Applies the rules to the lines of frr.conf.

Each line is a transaction of its own, checked as a Set is. So the result is always valid, and a line that lsrd would
refuse is reported with lsrd's reason.
"""

import re
from collections.abc import Callable
from typing import Any

from agent.cli.frr.access_lists import AccessLists
from agent.cli.frr.ldp_rules import LdpRules
from agent.cli.frr.mpls_rules import MplsRules
from agent.cli.frr.rule import Updates
from agent.cli.frr.statements import Block, Statement, statements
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
    r"mpls ldp-sync|wait-for-sync": "lsrd streams IGP synchronisation over gNMI, which FRR does not read",
    r"l2vpn|pseudowire": "lsrd has no pseudowires",
    r"(ip|ipv6) route .* label ": "a static LSP has no VRF, table, distance, tag or colour",
    r"(ipv6 )?access-list": "no line that was carried over uses it",
}


class _Translation:
    """The configuration so far."""

    def __init__(self, check_models: Callable[[Version, Version], None]) -> None:
        self._schema = load_schema()
        self._check_models = check_models
        self._references = References(self._schema)
        self.version = NOTHING

    def apply(self, updates: Updates) -> None:
        """Make the updates of one line, all or none. Raises DataError."""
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
    return "lsrd has no such setting" if statement.block in _LDP_BLOCKS or "mpls" in statement.text else NOT_MPLS


def translate(
    text: str, check_models: Callable[[Version, Version], None]
) -> tuple[dict[str, Any], list[tuple[Statement, str]]]:
    """The configuration in RFC 7951 form, and each line that is not in it with the reason."""
    lines = list(statements(text))
    access_lists, translation = AccessLists(lines), _Translation(check_models)
    skipped = {statement: _reason(statement) for statement in lines}
    carried_lists: set[int] = set()
    for blocks, pattern, rule in (*LdpRules(lines, access_lists).table, *MplsRules(lines).table):
        for statement in lines:
            if statement.block in blocks and (match := re.fullmatch(pattern, statement.text)):
                access_lists.used.clear()
                try:
                    translation.apply(rule(statement, *match.groups()))
                except DataError as error:
                    leaf = f"{error.path[-1].node.name}: " if isinstance(error.path, Path) and error.path else ""
                    skipped[statement] = leaf + error.reason
                else:
                    del skipped[statement]
                    carried_lists |= access_lists.used
    return translation.document(), [item for item in skipped.items() if item[0].line not in carried_lists]
