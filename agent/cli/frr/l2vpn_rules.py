"""What an `l2vpn` block becomes. One with a single interface and a single pseudowire is a point-to-point pseudowire."""

import re
from itertools import groupby

from agent.cli.frr.rule import Rule, Updates
from agent.cli.frr.statements import Block, Statement
from agent.errors import DataError

_OPENER = r"l2vpn (\S+) type vpls"
_FRR_MTU = 1500  # FRR signals this whatever the interface has
_SETTINGS = {
    "interface": r"member interface (\S+)",
    "pseudowire": r"member pseudowire (\S+)",
    "lsr-id": r"neighbor lsr-id (\S+)",
    "address": r"neighbor address (\S+)",
    "pw-id": r"pw-id (\S+)",
    "mtu": r"mtu (\S+)",
    "control-word": r"control-word (include|exclude)",
    "type": r"vc type (ethernet|ethernet-tagged)",
}
_LEFT_OUT = {
    r"bridge \S+": "a pseudowire needs no bridge: take the interface out of it",
    r"pw-status disable": "lsrd always offers the status TLV, and withdraws labels if the peer has none",
}


class L2vpnRules:
    """The first line of a block stands for all of it. The others share its fate."""

    def __init__(self, lines: list[Statement]) -> None:
        inside = [line for line in lines if re.fullmatch(_OPENER, line.opener)]
        by_name = groupby(sorted(inside, key=lambda line: line.opener), lambda line: line.opener)
        self._blocks = {opener: list(block) for opener, block in by_name}
        self.table: list[Rule] = [([Block.TOP], _OPENER, self.l2vpn)]

    def l2vpn(self, statement: Statement, name: str) -> Updates:
        found: dict[str, list[str]] = {setting: [] for setting in _SETTINGS}
        for line in self._blocks[statement.opener]:
            for setting, pattern in _SETTINGS.items():
                if (match := re.fullmatch(pattern, line.text)) and match[1] not in found[setting]:
                    found[setting].append(match[1])
        interfaces, pseudowires = len(found["interface"]), len(found["pseudowire"])
        if (interfaces, pseudowires) != (1, 1):
            raise DataError(
                f"lsrd has no VPLS: it needs one interface and one pseudowire, not {interfaces} and {pseudowires}"
            )
        last = {setting: values[-1] for setting, values in found.items() if values}
        if last.get("type") == "ethernet-tagged":
            raise DataError("lsrd has no pseudowires of type ethernet-tagged")
        if not {"lsr-id", "pw-id"} <= last.keys():
            raise DataError("its pseudowire needs a neighbor lsr-id and a pw-id")
        entry = {
            "name": name,
            "interface": last["interface"],
            "peer-ip": last.get("address", last["lsr-id"]),
            "pw-id": last["pw-id"],
            "mtu": last.get("mtu", _FRR_MTU),
        }
        excluded = {"cw-negotiation": "non-preferred"} if last.get("control-word") == "exclude" else {}
        yield "/pseudowires/pseudowire", entry | excluded

    def settle(self, reasons: dict[Statement, str], carried: set[int]) -> None:
        """Count the lines inside each block as carried over, or give them their reason."""
        for first, *rest in self._blocks.values():
            for line in (line for line in rest if line.block is Block.OTHER):
                if first.line not in carried:
                    reasons[line] = f"its l2vpn, on line {first.line}, is not carried over"
                elif any(re.fullmatch(pattern, line.text) for pattern in _SETTINGS.values()):
                    carried.add(line.line)
                else:
                    known = (why for pattern, why in _LEFT_OUT.items() if re.fullmatch(pattern, line.text))
                    reasons[line] = next(known, "lsrd has no such setting")
