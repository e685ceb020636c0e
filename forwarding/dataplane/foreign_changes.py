"""Hears what other programs do to the routes, the nexthop objects and the veth pair of the data planes."""

import struct
from collections.abc import Callable, Collection, Iterable

from forwarding import classic_bpf as bpf
from forwarding.classic_bpf import Step
from forwarding.dataplane import OWN_LINKS, ROUTE_TABLE, Kind, routes
from forwarding.netlink import constants as c
from forwarding.netlink.events import Events
from forwarding.netlink.socket import HEADER, Netlink
from ipc import fec

TABLE_BITS = 10
"""In the number of a table of ours, ROUTE_TABLE takes these, and an incoming ifindex the rest."""
FIRST_NEXTHOP_ID = 0xC000_0000
"""Far above the IDs that zebra gives out or reuses."""
LSP_PING_PREFIX = fec.parse("::ffff:127.0.0.0/104")
"""That of our only route in the local table."""

_RTNLGRP_MPLS_ROUTE = 27
_GROUPS = (c.RTNLGRP_IPV4_ROUTE, c.RTNLGRP_IPV6_ROUTE, _RTNLGRP_MPLS_ROUTE, c.RTNLGRP_NEXTHOP, c.RTNLGRP_LINK)
# Offsets in a message. The kernel puts a route's table, a nexthop's ID and a link's name first among their attributes.
_TYPE_AT, _SENDER_AT, _FAMILY_AT, _NEXTHOP_ID_AT, _TABLE_AT, _NAME_AT = 4, 12, 16, 28, 32, 36
_KERNEL = 0  # as a sender. It removes routes with their link, which the owner of the data plane sees for itself.


class ForeignChanges(Events):
    """Collects the keys of the routes that others have deleted, replaced or added.

    The kernel filters the events, so neither those of the main table nor those caused by our `own` sockets wake us.
    """

    def __init__(self, own: Iterable[Netlink]) -> None:
        super().__init__((), 4 << 20, self.collect)
        bpf.attach_filter(self._netlink.socket, _filter([each.socket.getsockname()[0] for each in own]))
        for group in _GROUPS:
            self.join(group)
        self._on_change: Callable[[], None] = lambda: None
        self._keys: dict[Kind, set[int]] = {kind: set() for kind in Kind}
        self._unknown = False  # whether any route may have been hit

    async def watch(self, on_change: Callable[[], None]) -> None:
        """Report each event, until cancelled."""
        self._on_change = on_change
        await self.run()

    def hit(self, kind: Kind, is_ours: Callable[[int], object], all_ours: Callable[[], Collection[int]]) -> set[int]:
        """The keys of ours whose routes may no longer be as we wrote them, as far as events were collected."""
        return set(all_ours() if self._unknown else filter(is_ours, self._keys[kind]))

    def clear(self) -> None:
        self._keys, self._unknown = {kind: set() for kind in Kind}, False

    def collect(self) -> None:
        """Read the events that wait."""
        while (datagrams := self.read()) != []:
            if datagrams is None:
                self.discard()
                self._unknown = True
            for data in datagrams or ():
                _, kind, _, _, sender = HEADER.unpack_from(data)
                if kind in (c.RTM_NEWNEXTHOP, c.RTM_DELNEXTHOP):
                    self._unknown = True
                elif kind in (c.RTM_NEWROUTE, c.RTM_DELROUTE) and sender != _KERNEL:
                    key, _ = routes.decode_key(data[HEADER.size :])
                    self._keys[Kind.LABEL if data[_FAMILY_AT] == c.AF_MPLS else Kind.PREFIX].add(key)
            self._on_change()


def _filter(own_ports: Iterable[int]) -> list[Step | str]:
    def word(value: int) -> int:
        """A number of the host's byte order, as a filter loads it."""
        return int.from_bytes(struct.pack("=I", value), signed=True)

    def if_type(*kinds: int, then: str) -> list[Step]:
        return [Step(bpf.IF_EQUAL, int.from_bytes(struct.pack("=H", kind)), then=then) for kind in kinds]

    return [
        Step(bpf.LOAD, _SENDER_AT),
        *(Step(bpf.IF_EQUAL, word(port), then="drop") for port in own_ports),
        Step(bpf.LOAD_HALF, _TYPE_AT),
        *if_type(c.RTM_NEWLINK, c.RTM_DELLINK, then="link"),
        *if_type(c.RTM_NEWNEXTHOP, c.RTM_DELNEXTHOP, then="nexthop"),
        *if_type(c.RTM_NEWROUTE, c.RTM_DELROUTE, then="route"),
        Step(bpf.RETURN, 0),
        "link",
        Step(bpf.LOAD, _NAME_AT),
        Step(bpf.IF_EQUAL, int.from_bytes(OWN_LINKS[0][:4].encode()), then="pass", otherwise="drop"),
        "nexthop",
        Step(bpf.LOAD, _NEXTHOP_ID_AT),
        Step(bpf.AND, word(FIRST_NEXTHOP_ID)),
        Step(bpf.IF_EQUAL, word(FIRST_NEXTHOP_ID), then="pass", otherwise="drop"),
        "route",
        Step(bpf.LOAD_BYTE, _FAMILY_AT),
        Step(bpf.IF_EQUAL, c.AF_MPLS, then="pass"),
        Step(bpf.LOAD, _TABLE_AT),
        Step(bpf.IF_EQUAL, word(c.RT_TABLE_LOCAL), then="local"),
        Step(bpf.AND, word((1 << TABLE_BITS) - 1)),
        Step(bpf.IF_EQUAL, word(ROUTE_TABLE), then="pass", otherwise="drop"),
        "local",
        Step(bpf.LOAD_BYTE, _FAMILY_AT + 1),
        Step(bpf.IF_EQUAL, fec.length(LSP_PING_PREFIX), otherwise="drop"),
        "pass",
        Step(bpf.RETURN, -1),
        "drop",
        Step(bpf.RETURN, 0),
    ]
