"""Turns FRR's access lists into the prefix sets and neighbor sets of RFC 9067, which can only permit."""

import ipaddress
import re
from typing import Any, NamedTuple

from agent.cli.frr.statements import Block, Statement
from agent.errors import DataError, quote

Network = ipaddress.IPv4Network | ipaddress.IPv6Network

_LINE = re.compile(r"(ipv6 )?access-list (\S+)(?: seq ([0-9]{1,10}))? (permit|deny|remark) (.+)")
_EVERYTHING = {"ipv4": "0.0.0.0/0", "ipv6": "::/0"}


class Range(NamedTuple):
    """The prefixes inside a network whose lengths lie between two bounds."""

    network: Network
    lower: int
    upper: int

    def without(self, other: "Range") -> list["Range"]:
        """The ranges that cover what is in this one and not in the other."""
        ours: Any = self.network
        lower, upper = max(self.lower, other.lower), min(self.upper, other.upper)
        if lower > upper or not ours.overlaps(other.network):
            return [self]
        rest = [self._replace(upper=lower - 1), self._replace(lower=upper + 1)]
        if not ours.subnet_of(other.network):
            rest += [Range(part, lower, upper) for part in sorted(ours.address_exclude(other.network))]
        return [part for part in rest if part.lower <= part.upper]


def _parse_range(text: str, family: str) -> Range:
    """The prefixes that an entry matches: the longer ones too, unless it says exact-match. Raises ValueError."""
    match text.split():
        case ["any"]:
            prefix, exact = _EVERYTHING[family], False
        case [prefix] | ["host", prefix]:
            exact = False
        case [prefix, "exact-match"]:
            exact = True
        case [address, wildcard] if family == "ipv4":
            mask = ipaddress.IPv4Address(int(ipaddress.IPv4Address(wildcard)) ^ 0xFFFFFFFF)
            if int(mask) and not int(mask) >> 31:
                raise ValueError(wildcard)  # ipaddress would take it for a wildcard again
            prefix, exact = f"{address}/{mask}", False
        case _:
            raise ValueError(text)
    network = (ipaddress.IPv4Network if family == "ipv4" else ipaddress.IPv6Network)(prefix, strict=False)
    return Range(network, network.prefixlen, network.prefixlen if exact else network.max_prefixlen)


class AccessLists:
    """The access lists of one file, by family and name."""

    def __init__(self, statements: list[Statement]) -> None:
        self.used: set[int] = set()  # the lines of the lists that were asked for
        self._entries: dict[tuple[str, str], list[tuple[int, int, str, str]]] = {}
        for statement in statements:
            if statement.block is Block.TOP and (match := _LINE.fullmatch(statement.text)):
                entries = self._entries.setdefault(("ipv6" if match[1] else "ipv4", match[2]), [])
                sequence = int(match[3]) if match[3] else (entries[-1][0] if entries else 0) + 5
                entries.append((sequence, statement.line, match[4], match[5]))

    def permitted(self, family: str, name: str) -> list[Range]:
        """The prefixes that a list permits. The first match decides, so a permit loses what earlier denies cover."""
        if (family, name) not in self._entries:
            raise DataError(f"the file has no {family} access list {quote(name)}")
        permitted: list[Range] = []
        denied: list[Range] = []
        for _, line, action, text in sorted(self._entries[family, name]):
            if action == "remark":
                continue
            try:
                ranges = [_parse_range(text, family)]
            except ValueError:
                raise DataError(f"line {line} of its access list is not a prefix") from None
            if action == "deny":
                denied += ranges
                continue
            for deny in denied:
                ranges = [part for whole in ranges for part in whole.without(deny)]
            permitted += ranges
        self.used.update(line for _, line, action, _ in self._entries[family, name] if action != "remark")
        return list(dict.fromkeys(permitted))

    def hosts(self, family: str, name: str) -> list[str]:
        """The addresses that a list permits. Raises DataError if it permits more than single addresses."""
        ranges = self.permitted(family, name)
        if any(each.network.num_addresses > 1 for each in ranges):
            raise DataError(f"lsrd names peers one by one, and {quote(name)} permits more than single addresses")
        return [str(each.network.network_address) for each in ranges]


def all_prefixes(family: str, *, hosts_only: bool = False) -> list[Range]:
    whole = _parse_range("any", family)
    return [whole._replace(lower=whole.upper) if hosts_only else whole]
