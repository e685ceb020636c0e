"""Feeds the RIB from netlink."""

import asyncio
import errno
import logging
import time
from collections.abc import Callable

from forwarding.addresses import may_have_route
from forwarding.api import Address, Interface
from forwarding.host.links import Host
from forwarding.netlink import constants as c
from forwarding.netlink.events import Events
from forwarding.netlink.nexthops import ALL_NEXTHOPS, NexthopObject, decode_nexthop
from forwarding.netlink.pyroute import LinkMessage, encode
from forwarding.netlink.routes import RouteReader, route_header
from forwarding.netlink.socket import HEADER, Netlink, NetlinkError
from forwarding.rib.selection import Rib
from ipc import fec as fecs

log = logging.getLogger(__name__)

# Nexthop events share the socket, so that a route never arrives before the object that it names.
_GROUPS = (c.RTNLGRP_IPV4_ROUTE, c.RTNLGRP_IPV6_ROUTE, c.RTNLGRP_NEXTHOP)
RECEIVE_BUFFER = 32 << 20
_SETTLE_SECONDS = 0.05  # one dump serves all the links and addresses that change together
_BATCH = 16384


class RouteFeed:
    """Applies route and nexthop events to the RIB, and reads a whole dump when events are not enough.

    That is after events were lost, and after changes of links or addresses, with which the kernel removes or revives
    routes without an event.
    """

    def __init__(self, host: Host, rib: Rib, receive_buffer: int = RECEIVE_BUFFER) -> None:
        self._host, self._rib = host, rib
        self._netlink = Netlink()  # of its own, since a dump spans turns of the loop
        self._reader = RouteReader(rib.kernel_routes.number)
        self._events = Events(_GROUPS, receive_buffer, self.process_events)
        self._dump_needed = asyncio.Event()
        self._reading = False
        # Interfaces that went down, with the dumps begun by then: their routes are not trusted before the next.
        self._went_down: dict[int, int] = {}
        self._dumps = 0
        host.overrun_watchers.append(self._dump_needed.set)
        self.on_read: Callable[[], None] = lambda: None
        host.interfaces.watch(self._interfaces_changed)
        host.addresses.watch(self._addresses_changed)
        self._apply_host_state()

    async def run(self) -> None:
        """Follow the kernel, after a first `read_all`."""
        async with asyncio.TaskGroup() as tasks:
            tasks.create_task(self._events.run())
            took = 0.0
            while True:
                await self._dump_needed.wait()
                await asyncio.sleep(_SETTLE_SECONDS + took)  # and so at most half of the time goes to dumps
                began = time.process_time()
                self._events.pause()
                await self.read_all()
                self._events.resume()
                took = time.process_time() - began

    def close(self) -> None:
        self._events.close()
        self._netlink.close()

    def collect_garbage(self) -> None:
        """Forget the routes and groups that no prefix uses, unless a dump is being read."""
        if not self._reading:
            self._reader.clear_cache()
            self._rib.collect_garbage()

    async def read_all(self) -> None:
        """Make the RIB equal to the kernel's main table. Other tasks run meanwhile."""
        self._reading = True
        self._dump_needed.clear()
        self._dumps += 1
        # The kernel announces a link as down before it flushes the routes. Asking for a link waits for that to end.
        self._netlink.request(c.RTM_GETLINK, 0, encode(LinkMessage, index=c.LOOPBACK_IFINDEX))
        self._events.discard()
        self._rib.set_nexthops(self._read_nexthops())
        missing = set(self._rib.prefixes())
        for family in (c.AF_INET, c.AF_INET6):
            await self._read_family(family, missing)
        meanwhile = self._events.read(most=1 << 30)
        # A deletion makes an IPv6 dump under way skip routes, so then it proves no absence.
        if meanwhile is None or any(map(_deletes_ipv6_route, meanwhile)):
            missing = {fec for fec in missing if fec < fecs.IPV6_BASE}
            self._dump_needed.set()
        self._rib.remove(sorted(missing))
        self._apply(meanwhile or [])
        self._reading = False
        self._went_down = {ifindex: dumps for ifindex, dumps in self._went_down.items() if dumps == self._dumps}
        self._apply_host_state()
        self.on_read()

    def process_events(self) -> None:
        """Apply the events that wait."""
        if self._reading:
            return
        datagrams = self._events.read()
        self._host.process_events()  # these routes may use a link whose event we have not read
        if datagrams is None and not self._dump_needed.is_set():
            log.warning("route events were lost; reading all routes again")
            self._dump_needed.set()
        self._apply(datagrams or [])

    async def _read_family(self, family: int, missing: set[int]) -> None:
        """Load one family's routes into the RIB, and take their prefixes out of `missing`."""
        found: list[int] = []
        routes: list[int] = []

        def load(count: int) -> None:
            self._rib.load(found[:count], routes[:count])
            missing.difference_update(found[:count])
            del found[:count], routes[:count]

        for data in self._netlink.dump_datagrams(c.RTM_GETROUTE, route_header(family)):
            self._reader.read(data, found, routes)
            if len(found) >= _BATCH:
                load(found.index(found[-1]))  # the last prefix may have more routes to come
                await asyncio.sleep(0)
        load(len(found))

    def _read_nexthops(self) -> dict[int, NexthopObject]:
        try:
            dump = self._netlink.dump(c.RTM_GETNEXTHOP, ALL_NEXTHOPS)
        except NetlinkError as error:
            if error.errno != errno.EOPNOTSUPP:  # nexthop objects came with Linux 5.3
                raise
            return {}
        if self._netlink.interrupted:
            self._dump_needed.set()
        return dict(map(decode_nexthop, dump))

    def _apply(self, datagrams: list[bytes]) -> None:
        """Apply events in their order, with the route events between two nexthop events as one batch."""
        events: list[tuple[int, int, int, int]] = []
        found: list[int] = []
        routes: list[int] = []
        for data in datagrams:  # each holds one event
            _, kind, flags, _, _ = HEADER.unpack_from(data)
            if kind in (c.RTM_NEWNEXTHOP, c.RTM_DELNEXTHOP):
                self._apply_routes(events)
                nexthop_id, nexthop = decode_nexthop(data[HEADER.size :])
                if kind == c.RTM_NEWNEXTHOP:
                    self._rib.set_nexthop(nexthop_id, nexthop)
                else:
                    self._rib.delete_nexthop(nexthop_id)
            else:
                self._reader.read(data, found, routes)
                if found:
                    events.append((kind, flags, found.pop(), routes.pop()))
        self._apply_routes(events)

    def _apply_routes(self, events: list[tuple[int, int, int, int]]) -> None:
        if events and not self._rib.apply(events):
            self._dump_needed.set()
        events.clear()

    def _interfaces_changed(self, before: dict[int, Interface | None]) -> None:
        for ifindex, old in before.items():
            new = self._host.interfaces.get(ifindex)
            if old and (not new or (old.up and not new.up) or (old.enabled and not new.enabled)):
                self._went_down[ifindex] = self._dumps
                self._dump_needed.set()
            elif new and new.up and not (old and old.up) and self._rib.has_dead_hops:
                self._dump_needed.set()
        self._apply_host_state()

    def _addresses_changed(self, before: dict[tuple[int, bytes, int], Address | None]) -> None:
        # IPv4 routes also vanish with their source address, and with the last address of their interface.
        if any(len(key[1]) == 4 and (key not in self._host.addresses or self._rib.has_dead_hops) for key in before):
            self._dump_needed.set()
        self._apply_host_state()

    def _apply_host_state(self) -> None:
        """Tell the RIB which interfaces are up, and which of our addresses the main table has no route for."""
        interfaces = self._host.interfaces
        up = frozenset(ifindex for ifindex, interface in interfaces.items() if interface.up)
        self._rib.set_interfaces_up(up.difference(self._went_down))
        own = {
            fecs.make(a.address, 8 * len(a.address) if a.peer else a.length): a.ifindex
            for a in self._host.addresses.values()
            if a.ifindex in up and (interfaces[a.ifindex].loopback or a.peer or a.length == 8 * len(a.address))
        }
        self._rib.set_own_prefixes({fec: ifindex for fec, ifindex in own.items() if may_have_route(fec)})


def _deletes_ipv6_route(data: bytes) -> bool:
    family, _, _, _, table = data[HEADER.size : HEADER.size + 5]
    return HEADER.unpack_from(data)[1] == c.RTM_DELROUTE and family == c.AF_INET6 and table == c.RT_TABLE_MAIN
