"""Our own IP routing tables, merged with the main one by longest prefix.

A route of ours in the main table would make zebra withdraw the IGP's. A plain rule for another table would let a short
prefix there hide longer ones in the main table. So each prefix length in use has two rules, longest first: the main
table's answer if that is longer still, then ours if it is that long.
"""

import errno
import struct
from collections.abc import Iterable, Iterator, Sequence
from typing import NamedTuple

from forwarding.dataplane import ROUTE_TABLE, Kind, routes
from forwarding.netlink import constants as c
from forwarding.netlink.attributes import attr, attr_u32, integer, parse_attrs, text
from forwarding.netlink.socket import Netlink, NetlinkError
from ipc import fec

_RTM_NEWRULE, _RTM_DELRULE, _RTM_GETRULE = 32, 33, 34
_FRA_IIFNAME, _FRA_PRIORITY, _FRA_SUPPRESS_IFGROUP, _FRA_SUPPRESS_PREFIXLEN = 3, 6, 13, 14
_FRA_TABLE, _FRA_PROTOCOL = 15, 21
_RULE = struct.Struct("=B6xB4x")  # family, action
_LOOK_UP = 1
_PRIORITY = 32765  # the last before the main table's rule, so that the operator's policy comes first
_NO_GROUP = 0x7FFF_FFFF
_SOL_NETLINK, _GET_STRICT_CHK = 270, 12
_RTM_F_FIB_MATCH = 0x2000
_BITS = {c.AF_INET: 32, c.AF_INET6: 128}
_NOTHING_THERE = (errno.ENOENT, errno.EAFNOSUPPORT, errno.EOPNOTSUPP)
_PROBES = routes.ROUTE.pack(
    c.AF_INET6, 104, c.RT_TABLE_LOCAL, c.RTPROT_LSRD_LSP, c.RT_SCOPE_UNIVERSE, c.RTN_BLACKHOLE, 0
) + routes.destination(Kind.PREFIX, fec.parse("::ffff:127.0.0.0/104"))


class _Use(NamedTuple):
    """A table has routes of some length."""

    length: int
    table: int
    incoming: str


def table_for(incoming_ifindex: int) -> int:
    """Routes for the packets from one interface only are in a table of their own."""
    return incoming_ifindex << 10 | ROUTE_TABLE


class RouteTable:
    def __init__(self) -> None:
        self._netlink = Netlink()
        self._netlink.socket.setsockopt(_SOL_NETLINK, _GET_STRICT_CHK, 1)  # or a dump ignores our filter
        self._uses: dict[int, set[_Use]] = {family: set() for family in _BITS}

    def close(self) -> None:
        self._netlink.close()

    def discard_probes(self) -> None:
        """IPv4 drops 127/8 from a link by itself, but IPv6 would forward an LSP ping that ends here, or refuse it."""
        self._netlink.batch([(c.RTM_NEWROUTE, c.NLM_F_CREATE | c.NLM_F_EXCL, _PROBES)])

    def replace(
        self, fecs: Sequence[int], messages: Iterable[bytes], table: int = ROUTE_TABLE, incoming: str = ""
    ) -> dict[int, str]:
        """Write a route for each FEC, and return the reasons for those that the kernel refused."""
        errors = self._netlink.batch((c.RTM_NEWROUTE, c.NLM_F_CREATE | c.NLM_F_REPLACE, body) for body in messages)
        failed = {fecs[at]: f"the kernel refused the route: {error.strerror}" for at, error in errors.items()}
        for family in _BITS:
            keys = [key for key in fecs if routes.family(Kind.PREFIX, key) == family]
            uses = {_Use(length, table, incoming) for length in set(map(fec.length, keys))}
            if not uses <= self._uses[family] and (error := self._add_rules(family, uses)):
                failed |= dict.fromkeys(keys, f"the kernel refused a routing rule: {error.strerror}")
        return failed

    def remove(self, fecs: Iterable[int], table: int = ROUTE_TABLE) -> None:
        names = (routes.name_route(Kind.PREFIX, key, table, scope=c.RT_SCOPE_NOWHERE) for key in fecs)
        self._netlink.batch((c.RTM_DELROUTE, 0, name) for name in names)

    def read(self, families: Iterable[int] = _BITS) -> Iterator[tuple[int, int, bytes]]:
        """The FEC, the table and the message of each route."""
        for family in families:
            for body in self._dump(c.RTM_GETROUTE, routes.ROUTE.pack(family, 0, 0, c.RTPROT_LSRD_LSP, 0, 0, 0)):
                if body[0] == family and routes.is_ours(body):
                    key, table = routes.decode_key(body)
                    if table == table_for(table >> 10):
                        yield key, table, body

    def find(self, key: int) -> bytes | None:
        """Asks for the route to the prefix's first address, and searches only if a longer prefix has that."""
        family = routes.family(Kind.PREFIX, key)
        question = routes.ROUTE.pack(family, _BITS[family], 0, 0, 0, 0, _RTM_F_FIB_MATCH)
        try:
            (body,) = self._netlink.request(c.RTM_GETROUTE, 0, question + routes.destination(Kind.PREFIX, key))
            if routes.is_ours(body) and routes.decode_key(body)[0] == key:
                return body
        except NetlinkError:
            pass
        return next((body for found, _, body in self.read([family]) if found == key), None)

    def problem(self) -> str:
        """Network managers remove rules that they do not know, unless told not to."""
        for family, uses in self._uses.items():
            if uses and not uses <= set(map(_decode_rule, self._rules(family))):
                return f"the routing rules of lsrd (priority {_PRIORITY}) were removed; restart lsrd"
        return ""

    def clear(self) -> None:
        self._netlink.batch([(c.RTM_DELROUTE, 0, _PROBES)])
        for family in _BITS:
            self._delete_rules(self._rules(family))
            self._uses[family].clear()
        tables: dict[int, list[int]] = {}
        for key, table, _ in self.read():
            tables.setdefault(table, []).append(key)
        for table, keys in tables.items():
            self.remove(keys, table)

    def _add_rules(self, family: int, uses: set[_Use]) -> NetlinkError | None:
        """Rules of one priority can only be appended, so all are written anew before the old ones go."""
        old = self._rules(family)
        uses = uses | {use for use in map(_decode_rule, old) if use.table != c.RT_TABLE_MAIN}
        new = []
        for length in sorted({use.length for use in uses}, reverse=True):
            if length < _BITS[family]:
                new.append(_Use(length + 1, c.RT_TABLE_MAIN, ""))
            new += sorted((use for use in uses if use.length == length), reverse=True)
        if [_decode_rule(rule) for rule in old] != new:
            errors = self._netlink.batch((_RTM_NEWRULE, c.NLM_F_CREATE, _encode_rule(family, use)) for use in new)
            if errors:
                return errors[min(errors)]
            self._delete_rules(old)
        self._uses[family] = uses
        return None

    def _delete_rules(self, rules: list[bytes]) -> None:
        """From the last to the first, so that those that are left still give the longest match."""
        self._netlink.batch((_RTM_DELRULE, 0, _encode_rule(rule[0], _decode_rule(rule))) for rule in reversed(rules))

    def _rules(self, family: int) -> list[bytes]:
        rules = self._dump(_RTM_GETRULE, _RULE.pack(family, 0))
        return [rule for rule in rules if integer(parse_attrs(rule, _RULE.size), _FRA_PROTOCOL) == c.RTPROT_LSRD_LSP]

    def _dump(self, kind: int, request: bytes) -> list[bytes]:
        try:
            return self._netlink.dump(kind, request)
        except NetlinkError as error:
            if error.errno not in _NOTHING_THERE:
                raise
            return []


def _encode_rule(family: int, use: _Use) -> bytes:
    # A request to delete matches any rule that has more conditions, so the rule for length 0 gets an idle one.
    shorter = (_FRA_SUPPRESS_PREFIXLEN, use.length - 1) if use.length else (_FRA_SUPPRESS_IFGROUP, _NO_GROUP)
    return (
        _RULE.pack(family, _LOOK_UP)
        + attr_u32(_FRA_PRIORITY, _PRIORITY)
        + attr_u32(_FRA_TABLE, use.table)
        + attr(_FRA_PROTOCOL, bytes([c.RTPROT_LSRD_LSP]))
        + attr_u32(*shorter)
        + (attr(_FRA_IIFNAME, use.incoming.encode() + b"\0") if use.incoming else b"")
    )


def _decode_rule(rule: bytes) -> _Use:
    attributes = parse_attrs(rule, _RULE.size)
    length = (integer(attributes, _FRA_SUPPRESS_PREFIXLEN) + 1) & 0xFFFF_FFFF  # -1 if nothing is suppressed
    return _Use(length, integer(attributes, _FRA_TABLE), text(attributes, _FRA_IIFNAME))
