"""Our own IP routing tables, merged with the main one by longest prefix.

A route of ours in the main table would make zebra withdraw the IGP's. A plain rule for another table would let a short
prefix there hide longer ones in the main table. So each prefix length in use has two rules, longest first: the main
table's answer if that is longer still, then ours if it is that long.
"""

import asyncio
import errno
import logging
import time
from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import NamedTuple

from forwarding.dataplane import ROUTE_TABLE, Kind, routes
from forwarding.dataplane.foreign_changes import LSP_PING_PREFIX, TABLE_BITS, ForeignChanges
from forwarding.netlink import constants as c
from forwarding.netlink.attributes import attr_u32
from forwarding.netlink.listeners import RouteListeners
from forwarding.netlink.pyroute import RuleMessage, as_text, decode, encode
from forwarding.netlink.routes import route_header
from forwarding.netlink.socket import Netlink, NetlinkError
from ipc import fec

log = logging.getLogger(__name__)

_PRIORITY = 32765  # the last before the main table's rule, so that the operator's policy comes first
_UNUSED_IFGROUP = 0x7FFF_FFFF
_PAUSE_PER_DROP = 10  # times the time that dropping the cached IPv6 routes took
_BITS = {c.AF_INET: 32, c.AF_INET6: 128}
_EMPTY_DUMP_ERRORS = (errno.ENOENT, errno.EAFNOSUPPORT, errno.EOPNOTSUPP)
_LSP_PING_BLACKHOLE = route_header(
    c.AF_INET6, fec.length(LSP_PING_PREFIX), table=c.RT_TABLE_LOCAL, protocol=c.RTPROT_LSRD_LSP, kind=c.RTN_BLACKHOLE
) + routes.destination(Kind.PREFIX, LSP_PING_PREFIX)


class _Rule(NamedTuple):
    """A policy rule that takes a table's answer if its prefix is at least `length` long."""

    length: int
    table: int
    incoming: str  # the only interface whose packets it applies to, if any


def table_for(incoming_ifindex: int) -> int:
    """The table for the routes that apply to one incoming interface; ROUTE_TABLE for ifindex 0."""
    return incoming_ifindex << TABLE_BITS | ROUTE_TABLE


def loss_problem(*lost: set[int]) -> str:
    """The problem of the routes for these keys, if there are any."""
    return "another program has removed or replaced routes of lsrd" if any(lost) else ""


class RouteTable:
    """Writes and reads our IP routes, and keeps the policy rules that make the kernel use them.

    `changes` tells what others have done. The owner names the further sockets by which it writes.
    """

    def __init__(self, *own: Netlink) -> None:
        self._netlink = Netlink()
        self.changes = ForeignChanges((self._netlink, *own))
        self._has_blackhole = False
        self._netlink.filter_dumps()
        self._rules: dict[int, set[_Rule]] = {family: set() for family in _BITS}
        self._listeners = RouteListeners()
        self._drop_due: asyncio.Handle | None = None
        self._next_drop_at = 0.0

    def close(self) -> None:
        if self._drop_due:
            self._drop_due.cancel()
            self._drop_cached_ipv6_routes()
        self._netlink.close()
        self._listeners.close()
        self.changes.close()

    def add_lsp_ping_blackhole(self) -> None:
        """Drop IPv6 echo requests whose LSP ends here, once LSP ping has seen them.

        IPv4 drops 127/8 from a link by itself, but IPv6 would forward such a packet, or answer with an error.
        """
        self._netlink.batch([(c.RTM_NEWROUTE, c.NLM_F_CREATE | c.NLM_F_EXCL, _LSP_PING_BLACKHOLE)])
        ours = route_header(c.AF_INET6, table=c.RT_TABLE_LOCAL, protocol=c.RTPROT_LSRD_LSP)
        self._has_blackhole = bool(self._dump(c.RTM_GETROUTE, ours))  # not if the host has such a route of its own

    def replace(
        self, fecs: Sequence[int], messages: Iterable[bytes], table: int = ROUTE_TABLE, incoming: str = ""
    ) -> dict[int, str]:
        """Write a route for each FEC, and return the reasons for those that the kernel refused."""
        requests = ((c.RTM_NEWROUTE, c.NLM_F_CREATE | c.NLM_F_REPLACE, body) for body in messages)
        errors = self._netlink.batch(self._listeners.pace(requests))
        failed = {fecs[at]: f"the kernel refused the route: {error.strerror}" for at, error in errors.items()}
        for family in _BITS:
            keys = [key for key in fecs if routes.family(Kind.PREFIX, key) == family]
            rules = {_Rule(length, table, incoming) for length in set(map(fec.length, keys))}
            if not rules <= self._rules[family] and (error := self._add_rules(family, rules)):
                failed |= dict.fromkeys(keys, f"the kernel refused a routing rule: {error.strerror}")
            if keys and family == c.AF_INET6:
                self._drop_cached_ipv6_routes_soon()
        return failed

    def _drop_cached_ipv6_routes_soon(self) -> None:
        """The kernel visits every IPv6 route for it, so it is done once for many writes, and seldom in a full table."""
        if self._drop_due:
            return
        try:
            loop = asyncio.get_running_loop()
        except RuntimeError:  # the owner has no event loop
            self._drop_cached_ipv6_routes()
        else:
            self._drop_due = loop.call_later(self._next_drop_at - time.monotonic(), self._drop_cached_ipv6_routes)

    def _drop_cached_ipv6_routes(self) -> None:
        """A connected socket or a tunnel keeps the main table's route until that table or a rule changes."""
        self._drop_due, began = None, time.thread_time()
        never_matches = _encode_rule(c.AF_INET6, _Rule(_BITS[c.AF_INET6] + 1, c.RT_TABLE_MAIN, ""))
        self._netlink.batch([(c.RTM_NEWRULE, c.NLM_F_CREATE, never_matches), (c.RTM_DELRULE, 0, never_matches)])
        self._next_drop_at = time.monotonic() + _PAUSE_PER_DROP * (time.thread_time() - began)

    def remove(self, fecs: Iterable[int], table: int = ROUTE_TABLE) -> None:
        payloads = (routes.identify(Kind.PREFIX, key, table, scope=c.RT_SCOPE_NOWHERE) for key in fecs)
        self._netlink.batch(self._listeners.pace((c.RTM_DELROUTE, 0, payload) for payload in payloads))

    def remove_rivals(self, is_ours: Callable[[int], object], table: int = ROUTE_TABLE) -> None:
        """Remove the routes of others, in a table of ours, for our prefixes. With a lower metric they would win."""
        for family in _BITS:
            found = self._dump(c.RTM_GETROUTE, route_header(family) + attr_u32(c.RTA_TABLE, table))
            others = (body for body in found if body[0] == family and not routes.is_ours(body))
            self._netlink.batch((c.RTM_DELROUTE, 0, body) for body in others if is_ours(routes.decode_key(body)[0]))

    def read(self, families: Iterable[int] = _BITS) -> Iterator[tuple[int, int, bytes]]:
        """The FEC, the table and the message of each route."""
        for family in families:
            for body in self._dump(c.RTM_GETROUTE, route_header(family, protocol=c.RTPROT_LSRD_LSP)):
                if body[0] == family and routes.is_ours(body):
                    key, table = routes.decode_key(body)
                    if table == table_for(table >> TABLE_BITS):
                        yield key, table, body

    def find(self, key: int) -> bytes | None:
        """The message of our route for exactly this FEC.

        It asks for the route to the prefix's first address, and searches a dump only if another route has that.
        """
        family = routes.family(Kind.PREFIX, key)
        request = route_header(family, _BITS[family], flags=c.RTM_F_FIB_MATCH)
        try:
            (body,) = self._netlink.request(c.RTM_GETROUTE, 0, request + routes.destination(Kind.PREFIX, key))
            if routes.is_ours(body) and routes.decode_key(body)[0] == key:
                return body
        except NetlinkError:
            pass
        return next((body for found, _, body in self.read([family]) if found == key), None)

    def problem(self) -> str:
        """Say so if our rules are gone: network managers remove rules that they do not know, unless told not to."""
        return f"the routing rules of lsrd (priority {_PRIORITY}) were removed" if self._damaged_families() else ""

    def repair(self) -> None:
        """Put back the rules that are gone, and the blackhole. The owner then deals with `changes`, and clears them."""
        self.changes.collect()
        if self._has_blackhole:  # it also goes when lo is set down
            is_hit = self.changes.hit(Kind.PREFIX, LSP_PING_PREFIX.__eq__, lambda: [LSP_PING_PREFIX])
            flags = c.NLM_F_CREATE | (c.NLM_F_REPLACE if is_hit else c.NLM_F_EXCL)
            self._netlink.batch([(c.RTM_NEWROUTE, flags, _LSP_PING_BLACKHOLE)])
        for family in self._damaged_families():
            if not self._add_rules(family, self._rules[family]):
                log.warning("added the routing rules with priority %d again", _PRIORITY)

    def _damaged_families(self) -> list[int]:
        wanted = {family: set(_in_order(family, rules)) for family, rules in self._rules.items() if rules}
        return [family for family, rules in wanted.items() if not rules <= set(self._read_rules(family))]

    def clear(self) -> None:
        """Remove all our routes and rules, those of an earlier process too."""
        self._netlink.batch([(c.RTM_DELROUTE, 0, _LSP_PING_BLACKHOLE)])
        self.remove_rules()
        self.clear_tables(lambda _: True)

    def remove_rules(self) -> None:
        for family in _BITS:
            self._delete_rules(family, self._read_rules(family))
            self._rules[family].clear()

    def clear_tables(self, is_meant: Callable[[int], bool]) -> None:
        tables: dict[int, list[int]] = {}
        for key, table, _ in self.read():
            tables.setdefault(table, []).append(key)
        for table in filter(is_meant, tables):
            self.remove(tables[table], table)

    def _add_rules(self, family: int, rules: set[_Rule]) -> NetlinkError | None:
        """Add rules for our tables, with those for the main table between them. Returns the first error.

        Rules of one priority can only be appended, so all are written anew before the old ones go.
        """
        old = self._read_rules(family)
        rules = rules | {rule for rule in old if rule.table != c.RT_TABLE_MAIN}
        new = _in_order(family, rules)
        if old != new:
            errors = self._netlink.batch((c.RTM_NEWRULE, c.NLM_F_CREATE, _encode_rule(family, rule)) for rule in new)
            if errors:
                return errors[min(errors)]
            self._delete_rules(family, old)
        self._rules[family] = rules
        return None

    def _delete_rules(self, family: int, rules: list[_Rule]) -> None:
        """Delete rules from the last to the first, so that those that are left still give the longest match."""
        self._netlink.batch((c.RTM_DELRULE, 0, _encode_rule(family, rule)) for rule in reversed(rules))

    def _read_rules(self, family: int) -> list[_Rule]:
        """Our rules in the kernel, in their order."""
        return list(filter(None, map(_decode_rule, self._dump(c.RTM_GETRULE, encode(RuleMessage, family=family)))))

    def _dump(self, kind: int, request: bytes) -> list[bytes]:
        try:
            return self._netlink.dump(kind, request)
        except NetlinkError as error:
            if error.errno not in _EMPTY_DUMP_ERRORS:
                raise
            return []


def _in_order(family: int, rules: set[_Rule]) -> list[_Rule]:
    """The rules for our tables, longest first, with those for the main table between them."""
    ordered = []
    for length in sorted({rule.length for rule in rules}, reverse=True):
        if length < _BITS[family]:
            ordered.append(_Rule(length + 1, c.RT_TABLE_MAIN, ""))
        ordered += sorted((rule for rule in rules if rule.length == length), reverse=True)
    return ordered


def _encode_rule(family: int, rule: _Rule) -> bytes:
    # A request to delete matches any rule that has more conditions, so the rule for length 0 gets one without effect.
    conditions: dict[str, int | str] = (
        {"FRA_SUPPRESS_PREFIXLEN": rule.length - 1} if rule.length else {"FRA_SUPPRESS_IFGROUP": _UNUSED_IFGROUP}
    )
    if rule.incoming:
        conditions["FRA_IIFNAME"] = rule.incoming
    return encode(
        RuleMessage,
        family=family,
        action=c.FR_ACT_TO_TBL,
        FRA_PRIORITY=_PRIORITY,
        FRA_TABLE=rule.table,
        FRA_PROTOCOL=c.RTPROT_LSRD_LSP,
        **conditions,
    )


def _decode_rule(payload: bytes) -> _Rule | None:
    """None for a rule that is not ours."""
    rule = decode(RuleMessage, payload, "FRA_PROTOCOL", "FRA_SUPPRESS_PREFIXLEN", "FRA_TABLE", "FRA_IIFNAME")
    if rule.get("FRA_PROTOCOL") != c.RTPROT_LSRD_LSP:
        return None
    length = (rule.get("FRA_SUPPRESS_PREFIXLEN", -1) + 1) & 0xFFFF_FFFF  # the kernel's -1: nothing is suppressed
    return _Rule(length, rule.get("FRA_TABLE", 0), as_text(rule.get("FRA_IIFNAME", "")))
