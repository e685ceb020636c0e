"""Turns FRR's access lists into the prefix sets and neighbor sets of RFC 9067, which can only permit."""

import bisect
import ipaddress
import itertools
import re
from collections.abc import Iterator
from typing import NamedTuple

from agent.cli.frr.statements import Block, Statement
from agent.errors import DataError, quote

Network = ipaddress.IPv4Network | ipaddress.IPv6Network

_LINE = re.compile(r"(no )?(ipv6 )?access-list (\S+)(?: seq ([0-9]{1,10}))?(?: (permit|deny) (.+)|( remark.*))?")
_EVERYTHING = {"ipv4": "0.0.0.0/0", "ipv6": "::/0"}


class Range(NamedTuple):
    """The prefixes inside a network whose lengths lie between two bounds."""

    network: Network
    lower: int
    upper: int


class _Prefixes(NamedTuple):
    """A network as numbers, and a set of lengths: bit N stands for the prefixes of length N inside it."""

    address: int
    length: int
    lengths: int

    @classmethod
    def of(cls, whole: Range) -> "_Prefixes":
        return cls(int(whole.network.network_address), whole.network.prefixlen, (2 << whole.upper) - (1 << whole.lower))

    def without(self, others: list["_Prefixes"], bits: int) -> Iterator["_Prefixes"]:
        """What remains when others are taken away. Each of them holds this network, or lies inside it."""
        lengths, inner_lengths, inner = self.lengths, 0, []
        for other in others:
            if other.length <= self.length:
                lengths &= ~other.lengths
            else:
                inner_lengths |= other.lengths
                inner.append(other)
        yield self._replace(lengths=lengths & ~inner_lengths)
        if divided := lengths & inner_lengths:
            bit = 1 << (bits - self.length - 1)
            for half in (0, bit):
                inside = [other for other in inner if other.address & bit == half]
                yield from _Prefixes(self.address | half, self.length + 1, divided).without(inside, bits)

    def ranges(self, kind: type[Network]) -> Iterator[Range]:
        for run in re.finditer("1+", f"{self.lengths:b}"[::-1]):
            yield Range(kind((self.address, self.length)), run.start(), run.end() - 1)


def _permitted(entries: list[tuple[bool, Range]]) -> Iterator[Range]:
    """What a list of (permit, range) permits. The first match decides, so a permit loses what earlier denies cover."""
    first: dict[Range, tuple[int, bool]] = {}
    for position, (permit, each) in enumerate(entries):
        first.setdefault(each, (position, permit))
    denies = sorted((_Prefixes.of(each), position) for each, (position, permit) in first.items() if not permit)
    by_network = {key: list(group) for key, group in itertools.groupby(denies, lambda deny: deny[0][:2])}
    for each, (position, permit) in first.items():
        if not permit:
            continue
        whole, bits = _Prefixes.of(each), each.network.max_prefixlen
        start = bisect.bisect_left(denies, whole[:2], key=lambda deny: deny[0][:2])
        end = bisect.bisect_right(denies, int(each.network.broadcast_address), key=lambda deny: deny[0].address)
        overlapping = denies[start:end]
        for length in range(whole.length):
            overlapping += by_network.get((whole.address >> (bits - length) << (bits - length), length), [])
        for part in whole.without([deny for deny, other in overlapping if other < position], bits):
            yield from part.ranges(type(each.network))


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


def is_access_list(statement: Statement) -> bool:
    return statement.block is Block.TOP and bool(_LINE.fullmatch(statement.text))


class _AccessList:
    """The entries of one list, as its lines add, replace and remove them."""

    def __init__(self) -> None:
        self.lines: list[int] = []
        self.entries: dict[int, tuple[int, str, str]] = {}  # by sequence number: the line, the action and the prefix
        self._sequences: dict[tuple[str, str], int] = {}
        self._highest = 0

    def add(self, sequence: int | None, line: int, action: str, text: str) -> None:
        if (action, text) in self._sequences:
            return  # FRR ignores a second entry that says the same
        sequence = sequence or self._highest + 5
        if sequence in self.entries:
            self.remove(*self.entries[sequence][1:])
        self.entries[sequence], self._sequences[action, text] = (line, action, text), sequence
        self._highest = max(self._highest, sequence)

    def remove(self, action: str, text: str) -> None:
        if sequence := self._sequences.pop((action, text), None):
            del self.entries[sequence]


class AccessLists:
    """The access lists of one file, by family and name."""

    def __init__(self, statements: list[Statement]) -> None:
        self.used: set[int] = set()  # the lines of the lists that were asked for
        self._lists: dict[tuple[str, str], _AccessList] = {}
        for statement in statements:
            if statement.block is not Block.TOP or not (match := _LINE.fullmatch(statement.text)) or match[7]:
                continue
            undo, ipv6, name, sequence, action, text, _ = match.groups()
            key = "ipv6" if ipv6 else "ipv4", name
            if not action:
                if undo and not sequence:
                    self._lists.pop(key, None)
                continue
            access_list = self._lists.setdefault(key, _AccessList())
            access_list.lines.append(statement.line)
            if undo:
                access_list.remove(action, text)
            else:
                access_list.add(int(sequence) if sequence else None, statement.line, action, text)

    def permitted(self, family: str, name: str) -> list[Range]:
        """The prefixes that a list permits."""
        if (access_list := self._lists.get((family, name))) is None:
            raise DataError(f"the file has no {family} access list {quote(name)}")
        entries = []
        for _, (line, action, text) in sorted(access_list.entries.items()):
            try:
                entries.append((action == "permit", _parse_range(text, family)))
            except ValueError:
                raise DataError(f"line {line} of its access list is not a prefix") from None
        self.used.update(access_list.lines)
        return list(dict.fromkeys(_permitted(entries)))

    def hosts(self, family: str, name: str) -> list[str]:
        """The addresses that a list permits. Raises DataError if it permits more than single addresses."""
        ranges = self.permitted(family, name)
        if any(each.network.num_addresses > 1 for each in ranges):
            raise DataError(f"lsrd names peers one by one, and {quote(name)} permits more than single addresses")
        return [str(each.network.network_address) for each in ranges]


def all_prefixes(family: str, *, hosts_only: bool = False) -> list[Range]:
    whole = _parse_range("any", family)
    return [whole._replace(lower=whole.upper) if hosts_only else whole]
