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
from forwarding.netlink.attributes import parse_attrs
from forwarding.netlink.events import Events
from forwarding.netlink.nexthops import ALL_NEXTHOPS, NexthopObject, decode_nexthop
from forwarding.netlink.pyroute import LinkMessage, encode
from forwarding.netlink.routes import KernelRoute, RouteReader, route_header
from forwarding.netlink.socket import HEADER, Netlink, NetlinkError
from forwarding.rib.selection import Rib
from ipc import fec as fecs

log = logging.getLogger(__name__)

# Nexthop events share the socket, so that a route never arrives before the object that it names.
# The last two groups show that IPv6 stops or starts on a link, which need change nothing in the host's tables.
_GROUPS = (c.RTNLGRP_IPV4_ROUTE, c.RTNLGRP_IPV6_ROUTE, c.RTNLGRP_NEXTHOP, c.RTNLGRP_IPV6_IFADDR, c.RTNLGRP_IPV6_IFINFO)
_MULTICAST_ROUTE = route_header(c.AF_INET6, 8, table=c.RT_TABLE_LOCAL)[:5]  # ff00::/8, on each link that runs IPv6
_LEAST_IPV6_MTU = 1280
RECEIVE_BUFFER = 32 << 20
_SETTLE_SECONDS = 0.05  # one dump serves all the links and addresses that change together
_BATCH = 16384


class RouteFeed:
    """Applies route and nexthop events to the RIB, and reads a whole dump when events are not enough.

    That is after events were lost, and after changes of links, addresses or nexthop objects, with which the kernel
    removes, revives or alters routes without an event.
    """

    def __init__(self, host: Host, rib: Rib, receive_buffer: int = RECEIVE_BUFFER) -> None:
        self._host, self._rib = host, rib
        self._netlink = Netlink()  # of its own, since a dump spans turns of the loop
        self._reader = RouteReader(rib.kernel_routes.number)
        self._events = Events(_GROUPS, receive_buffer, self.process_events)
        self._dump_needed = False
        self._doubts: set[Callable[[KernelRoute], bool]] = set()  # a dump is needed if one holds for any route
        self._wake = asyncio.Event()
        self._reading = False
        # Interfaces that went down, with the dumps begun by then: their routes are not trusted before the next.
        self._went_down: dict[int, int] = {}
        self._dumps = 0
        host.overrun_watchers.append(self._read_again)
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
                await self._wake.wait()
                await asyncio.sleep(_SETTLE_SECONDS + took)  # and so at most half of the time goes to dumps
                self.process_events()
                self._wake.clear()
                doubts, self._doubts = self._doubts, set()
                routes = self._rib.kernel_routes.table.values()
                if not (self._dump_needed or any(doubt(route) for doubt in doubts for route in routes)):
                    took = 0.0
                    continue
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
        self._dump_needed = False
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
            self._read_again()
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
        if datagrams is None and not self._dump_needed:
            log.warning("route events were lost; reading all routes again")
            self._read_again()
        self._apply(datagrams or [])

    async def _read_family(self, family: int, missing: set[int]) -> None:
        """Load one family's routes into the RIB, and take their prefixes out of `missing`."""
        found: list[int] = []
        routes: list[int] = []

        def load(count: int) -> None:
            self._rib.load(found[:count], routes[:count])
            if missing:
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
            self._read_again()
        return dict(map(decode_nexthop, dump))

    def _apply(self, datagrams: list[bytes]) -> None:
        """Apply events in their order, with the route events between two nexthop events as one batch."""
        events: list[tuple[int, int, int, int]] = []
        found: list[int] = []
        routes: list[int] = []
        for data in datagrams:  # each holds one event
            _, kind, flags, _, _ = HEADER.unpack_from(data)
            if kind in (c.RTM_NEWROUTE, c.RTM_DELROUTE):
                self._reader.read(data, found, routes)
                if found:
                    events.append((kind, flags, found.pop(), routes.pop()))
                elif kind == c.RTM_DELROUTE and data.startswith(_MULTICAST_ROUTE, HEADER.size):
                    self._read_again()
            elif kind in (c.RTM_NEWNEXTHOP, c.RTM_DELNEXTHOP):
                self._apply_routes(events)
                nexthop_id, nexthop = decode_nexthop(data[HEADER.size :])
                if kind == c.RTM_DELNEXTHOP:
                    self._rib.delete_nexthop(nexthop_id)
                elif not self._rib.set_nexthop(nexthop_id, nexthop):
                    self._read_again()
            elif kind == c.RTM_DELADDR:  # routes lose it as their source; and IPv6 may have stopped on its link
                self._read_again()
            elif kind == c.RTM_NEWLINK:  # IPv6 has started on a link
                self._read_again_if(_has_dead_hops)
        self._apply_routes(events)

    def _apply_routes(self, events: list[tuple[int, int, int, int]]) -> None:
        if events and not self._rib.apply(events):
            self._read_again()
        events.clear()

    def _read_again(self) -> None:
        self._dump_needed = True
        self._wake.set()

    def _read_again_if(self, doubt: Callable[[KernelRoute], bool]) -> None:
        """Have a dump read if any route is of some sort. That is decided later, with the routes now on their way."""
        self._doubts.add(doubt)
        self._wake.set()

    def _interfaces_changed(self, before: dict[int, Interface | None]) -> None:
        for ifindex, old in before.items():
            new = self._host.interfaces.get(ifindex)
            if old and (not new or (old.up and not new.up) or (old.enabled and not new.enabled)):
                self._went_down[ifindex] = self._dumps
                self._read_again()
            elif new:
                self._doubt_routes_of(ifindex, old or new, new)
        self._apply_host_state()

    def _doubt_routes_of(self, ifindex: int, old: Interface, new: Interface) -> None:
        """Allow for what the kernel may have done in silence to the routes of a link that has not just gone down."""
        if new.mtu != old.mtu:  # IPv6 routes that have an MTU follow their link's
            self._read_again_if(_has_ipv6_mtu)
        if new.mtu < _LEAST_IPV6_MTU <= old.mtu:
            self._read_again()
        if not new.up and self._rib.has_nexthop_on(ifindex):  # a lost carrier can show before the objects are removed
            self._read_again()
        if new.up and not old.up:
            self._read_again_if(_has_dead_hops)
            # Without a carrier or an address, IPv6 may have been stopped on it with no event at all.
            has_ipv6_address = any(len(own.address) == 16 for own in self._host.all_addresses(ifindex))
            if not has_ipv6_address and self._rib.has_ipv6_route_on(ifindex):
                self._read_again()

    def _addresses_changed(self, before: dict[tuple[int, bytes, int], Address | None]) -> None:
        # IPv4 routes also vanish with their source address, and with the last address of their interface.
        for key in before:
            if len(key[1]) == 4 and key in self._host.addresses:
                self._read_again_if(_has_dead_hops)
            elif len(key[1]) == 4:
                self._read_again()
        self._apply_host_state()

    def _apply_host_state(self) -> None:
        """Tell the RIB which interfaces are up, and which of our addresses the main table has no route for."""
        interfaces = self._host.interfaces
        up = frozenset(ifindex for ifindex, interface in interfaces.items() if interface.up)
        self._rib.set_interfaces_up(up.difference(self._went_down))
        own = {
            fecs.make(a.address, 8 * len(a.address) if a.peer else a.length): a.ifindex
            for a in self._host.all_addresses()
            if a.ifindex in up and a.usable
            if interfaces[a.ifindex].loopback or a.peer or a.length == 8 * len(a.address)
        }
        self._rib.set_own_prefixes({fec: ifindex for fec, ifindex in own.items() if may_have_route(fec)})


def _has_dead_hops(route: KernelRoute) -> bool:
    return route.has_dead_hops


def _has_ipv6_mtu(route: KernelRoute) -> bool:
    return route.is_ipv6 and route.options is not None and c.RTAX_MTU in parse_attrs(route.options.metrics)


def _deletes_ipv6_route(data: bytes) -> bool:
    family, _, _, _, table = data[HEADER.size : HEADER.size + 5]
    return HEADER.unpack_from(data)[1] == c.RTM_DELROUTE and family == c.AF_INET6 and table == c.RT_TABLE_MAIN
