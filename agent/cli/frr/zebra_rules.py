"""What the daemons that stay with FRR mean for lsrd: a connection to zebra, and labels to keep clear of."""

import re

from agent.cli.frr.rule import Rule, Updates
from agent.cli.frr.statements import Block, Statement

_NEEDS_ZEBRA = r"router bgp \S+.*|mpls ldp-sync"
_DEFAULT_BLOCKS = {"global": ("16000", "23999"), "local": ("15000", "15999")}  # of segment routing
_BLOCKS = "/routing/mpls/mpls-label-blocks/mpls-label-block"


class ZebraRules:
    """One method per kind of line. Each such line stays with FRR too, which its remark says."""

    def __init__(self, lines: list[Statement]) -> None:
        self._lines = lines
        self._uses_zebra = any(re.fullmatch(_NEEDS_ZEBRA, line.text) for line in lines)
        self.remarks: dict[Statement, str] = {}
        other = [Block.OTHER]
        self.table: list[Rule] = [
            ([Block.TOP, Block.OTHER], _NEEDS_ZEBRA, self.connection),
            ([Block.TOP], r"mpls label dynamic-block (\S+) (\S+)", self.dynamic_block),
            (other, r"segment-routing global-block (\S+) (\S+)(?: local-block (\S+) (\S+))?", self.blocks),
            (other, r"segment-routing local-block (\S+) (\S+)", self.blocks),
            (other, r"segment-routing on", self.default_blocks),
            (other, r"label vpn export ([0-9]+)", lambda statement, label: self.blocks(statement, label, label)),
        ]

    def connection(self, statement: Statement) -> Updates:
        self.remarks[statement] = "it stays with FRR, and lsrd connects to zebra for it"
        yield "/routing/mpls/zebra", {}

    def dynamic_block(self, statement: Statement, first: str, last: str) -> Updates:
        """zebra takes labels from it for ldpd and for bgpd. So it becomes LDP's, unless lsrd is to share zebra."""
        if self._uses_zebra:
            yield from self.blocks(statement, first, last)
        else:
            yield _BLOCKS, {"index": "dynamic", "start-label": first, "end-label": last}

    def blocks(self, statement: Statement, *ends: str | None) -> Updates:
        self.remarks[statement] = "it stays with FRR, and LDP keeps clear of its labels"
        for first, last in zip(ends[::2], ends[1::2], strict=True):
            if first:
                block = {"index": f"frr {first}-{last}", "start-label": first, "end-label": last}
                yield _BLOCKS, block | {"block-allocation-mode": "label-block-alloc-mode-application"}

    def default_blocks(self, statement: Statement) -> Updates:
        """Those of the two blocks that no line of the same IGP sets."""
        text = " ".join(line.text for line in self._lines if line.opener == statement.opener)
        unset = (ends for name, ends in _DEFAULT_BLOCKS.items() if f" {name}-block " not in text)
        yield from self.blocks(statement, *(end for ends in unset for end in ends))
