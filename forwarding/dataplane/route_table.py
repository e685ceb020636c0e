"""Our own IP routing table, merged with the main one by longest prefix.

A route of ours in the main table would make zebra withdraw the IGP's. A plain rule for another table would let a short
prefix there hide longer ones in the main table. So each prefix length in use has two rules, longest first: the main
table's answer if that is longer still, then ours if it is that long.
"""

import errno
import struct
from collections.abc import Iterable, Iterator, Sequence

from forwarding.dataplane import ROUTE_TABLE, Kind, routes
from forwarding.netlink import constants as c
from forwarding.netlink.attributes import attr, attr_u32, integer, parse_attrs
from forwarding.netlink.socket import Netlink, NetlinkError
from ipc import fec

_RTM_NEWRULE, _RTM_DELRULE, _RTM_GETRULE = 32, 33, 34
_FRA_PRIORITY, _FRA_SUPPRESS_PREFIXLEN, _FRA_TABLE, _FRA_PROTOCOL = 6, 14, 15, 21
_RULE = struct.Struct("=B6xB4x")  # family, action
_LOOK_UP = 1
_FIRST_PRIORITY = 32400  # the 258 that we may use end before the main table's rule
_SOL_NETLINK, _GET_STRICT_CHK = 270, 12
_RTM_F_FIB_MATCH = 0x2000
_BITS = {c.AF_INET: 32, c.AF_INET6: 128}
_NOTHING_THERE = (errno.ENOENT, errno.EAFNOSUPPORT, errno.EOPNOTSUPP)


class RouteTable:
    def __init__(self) -> None:
        self._netlink = Netlink()
        self._netlink.socket.setsockopt(_SOL_NETLINK, _GET_STRICT_CHK, 1)  # or a dump has every table
        self._lengths: set[tuple[int, int]] = set()

    def close(self) -> None:
        self._netlink.close()

    def replace(self, fecs: Sequence[int], messages: Iterable[bytes]) -> dict[int, str]:
        """Write a route for each FEC, and return the reasons for those that the kernel refused."""
        errors = self._netlink.batch((c.RTM_NEWROUTE, c.NLM_F_CREATE | c.NLM_F_REPLACE, body) for body in messages)
        failed = {fecs[at]: f"the kernel refused the route: {error.strerror}" for at, error in errors.items()}
        for shape in {(routes.family(Kind.PREFIX, key), fec.length(key)) for key in fecs} - self._lengths:
            try:
                self._add_rules(*shape)
            except NetlinkError as error:
                reason = f"the kernel refused a routing rule: {error.strerror}"
                failed |= {key: reason for key in fecs if (routes.family(Kind.PREFIX, key), fec.length(key)) == shape}
        return failed

    def remove(self, fecs: Iterable[int]) -> None:
        self._netlink.batch((c.RTM_DELROUTE, 0, routes.name_route(Kind.PREFIX, k, c.RT_SCOPE_NOWHERE)) for k in fecs)

    def read(self, families: Iterable[int] = _BITS) -> Iterator[tuple[int, bytes]]:
        """The FEC and the message of each route."""
        for family in families:
            request = routes.ROUTE.pack(family, 0, 0, c.RTPROT_LSRD_LSP, 0, 0, 0) + attr_u32(c.RTA_TABLE, ROUTE_TABLE)
            for body in self._dump(c.RTM_GETROUTE, request):
                key, ours = routes.decode_key(body)
                if ours and body[0] == family:
                    yield key, body

    def find(self, key: int) -> bytes | None:
        """Asks for the route to the prefix's first address, and searches only if a longer prefix has that."""
        family = routes.family(Kind.PREFIX, key)
        question = routes.ROUTE.pack(family, _BITS[family], 0, 0, 0, 0, _RTM_F_FIB_MATCH)
        try:
            (body,) = self._netlink.request(c.RTM_GETROUTE, 0, question + routes.destination(Kind.PREFIX, key))
            if routes.decode_key(body) == (key, True):
                return body
        except NetlinkError:
            pass
        return next((body for found, body in self.read([family]) if found == key), None)

    def clear(self) -> None:
        for family in _BITS:
            rules = self._dump(_RTM_GETRULE, _RULE.pack(family, 0))
            ours = [rule for rule in rules if integer(parse_attrs(rule, _RULE.size), _FRA_PROTOCOL) == c.RTPROT_LSRD_LSP]
            self._netlink.batch((_RTM_DELRULE, 0, rule) for rule in ours)
        self._lengths.clear()
        self.remove([key for key, _ in self.read()])

    def _add_rules(self, family: int, length: int) -> None:
        priority = _FIRST_PRIORITY + 2 * (128 - length)
        if length < _BITS[family]:
            self._add_rule(family, priority, c.RT_TABLE_MAIN, length + 1)
        self._add_rule(family, priority + 1, ROUTE_TABLE, length)
        self._lengths.add((family, length))

    def _add_rule(self, family: int, priority: int, table: int, shortest: int) -> None:
        rule = (
            _RULE.pack(family, _LOOK_UP)
            + attr_u32(_FRA_PRIORITY, priority)
            + attr_u32(_FRA_TABLE, table)
            + attr(_FRA_PROTOCOL, bytes([c.RTPROT_LSRD_LSP]))
            + (attr_u32(_FRA_SUPPRESS_PREFIXLEN, shortest - 1) if shortest else b"")
        )
        try:
            self._netlink.request(_RTM_NEWRULE, c.NLM_F_CREATE | c.NLM_F_EXCL, rule)
        except NetlinkError as error:
            if error.errno != errno.EEXIST:
                raise

    def _dump(self, kind: int, request: bytes) -> list[bytes]:
        try:
            return self._netlink.dump(kind, request)
        except NetlinkError as error:
            if error.errno not in _NOTHING_THERE:
                raise
            return []
