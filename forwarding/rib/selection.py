"""Picks the best usable route of each prefix from the kernel's main table. No I/O here; feed.py does that."""

from collections import Counter
from collections.abc import Callable, Iterable, Sequence
from itertools import repeat

from msgspec.structs import replace

from forwarding import api
from forwarding.api import NextHop, NextHopGroup, RouteKind
from forwarding.interning import Interned
from forwarding.netlink import constants as c
from forwarding.netlink.nexthops import NexthopObject
from forwarding.netlink.routes import KernelRoute
from forwarding.rib.route_order import RouteOrder
from ipc.fec import IPV6_BASE
from ipc.fec_table import ABSENT, FecIndex, FecTable
from ipc.table import Table
from ipc.updates import one_update


class Rib(api.Rib):
    """Holds all routes of the main table, and publishes the next-hop group of each prefix's best usable one.

    Kernel routes are known by number. A column has each prefix's first; the few prefixes with several have a list too.
    """

    def __init__(self, index: FecIndex) -> None:
        super().__init__(index)
        self.kernel_routes: Interned[KernelRoute] = Interned(Table("kernel-routes", int, KernelRoute))
        self._order = RouteOrder(self.kernel_routes)
        self._groups = Interned(self.groups)
        self._first = FecTable("kernel", index)["route"]
        self._several: dict[int, list[int]] = {}  # in the kernel's order
        # IPv6 prefixes whose hops differ in their options. An event has those of its own hop, and the first's count.
        self._mixed: set[int] = set()
        self._own: dict[int, NextHopGroup] = {}
        self._nexthops: dict[int, NexthopObject] = {}
        self._up: frozenset[int] = frozenset()
        self._group_of = {ABSENT: ABSENT}  # by kernel route; ABSENT for one that has no usable hop
        # Told the new group of a route whose next hops changed, before the slow work on each of its prefixes.
        self.on_regrouped: Callable[[int], None] = lambda _: None

    def has_nexthop_on(self, ifindex: int) -> bool:
        """Whether a nexthop object uses an interface."""
        return any(nexthop.hop and nexthop.hop.ifindex == ifindex for nexthop in self._nexthops.values())

    def has_ipv6_route_on(self, ifindex: int) -> bool:
        """Whether an IPv6 route has a hop of its own on an interface."""
        known = self.kernel_routes.table
        routes = {
            n for n, route in known.items() if route.is_ipv6 and any(hop.ifindex == ifindex for hop in route.hops)
        }
        return bool(routes and self._prefixes_using(routes))

    def set_interfaces_up(self, ifindexes: frozenset[int]) -> None:
        if ifindexes != self._up:
            self._up = ifindexes
            self._resolve_again()

    def set_own_prefixes(self, ifindexes: dict[int, int]) -> None:
        """Set the prefixes of our addresses for which the main table has no route, with their interfaces."""
        old = self._own
        self._own = {
            fec: NextHopGroup(RouteKind.CONNECTED, (NextHop(ifindex),), c.RTPROT_KERNEL)
            for fec, ifindex in ifindexes.items()
        }
        self._publish([fec for fec in old | self._own if old.get(fec) != self._own.get(fec)])

    def set_nexthops(self, objects: dict[int, NexthopObject]) -> None:
        self._nexthops = objects
        self._resolve_again()

    def set_nexthop(self, nexthop_id: int, nexthop: NexthopObject) -> bool:
        """Add or replace an object. False if it was a black hole, which has hidden the types of its routes."""
        old = self._nexthops.get(nexthop_id, nexthop)
        was_black_hole = old != nexthop and not any(found and found.hop for found, _ in self._members(old))
        self._nexthops[nexthop_id] = nexthop
        self._resolve_again()
        return not was_black_hole

    def delete_nexthop(self, nexthop_id: int) -> None:
        """Remove a nexthop object and the routes that use it, whose deletion the kernel does not announce for IPv4."""
        self._nexthops.pop(nexthop_id, None)
        routes = {number for number, route in self.kernel_routes.table.items() if route.nexthop_id == nexthop_id}
        if routes:
            self._store(
                {fec: [r for r in self._routes(fec) if r not in routes] for fec in self._prefixes_using(routes)}
            )
            for number in routes:
                self._group_of.pop(number, None)

    def apply(self, events: Iterable[tuple[int, int, int, int]]) -> bool:
        """Take route events as (type, flags, FEC, route). False if they do not fit what we know: read all again."""
        changed: dict[int, list[int]] = {}
        consistent = True
        for kind, flags, fec, route in events:
            routes = changed[fec] if fec in changed else self._routes(fec)
            if kind == c.RTM_NEWROUTE:
                if not routes:
                    self._mixed.discard(fec)
                elif fec >= IPV6_BASE and self._order.joins_unlike(routes, route, flags):
                    self._mixed.add(fec)
                changed[fec] = self._order.add(routes, route, flags, fec >= IPV6_BASE) if routes else [route]
            elif (remaining := self._order.remove(routes, route, fec >= IPV6_BASE)) is not None:
                changed[fec] = remaining
            else:
                consistent = False
            # Which of several routes of one metric a change hits depends on more than its event tells.
            if routes and (self._order.has_tie(routes) or self._order.has_tie(changed.get(fec, routes))):
                consistent = False
        self._store(changed)
        return consistent and self._mixed.isdisjoint(changed)

    def load(self, fecs: Sequence[int], routes: Sequence[int]) -> None:
        """Take part of a dump, which must hold all routes of each of its prefixes."""
        if self._several:
            for fec in self._several.keys() & fecs:
                del self._several[fec]
        if len(set(fecs)) < len(fecs):
            repeated: dict[int, dict[int, None]] = {fec: {} for fec, count in Counter(fecs).items() if count > 1}
            for fec, route in zip(fecs, routes, strict=True):
                if fec in repeated:
                    repeated[fec][route] = None
            self._several.update((fec, list(found)) for fec, found in repeated.items())
            routes = [self._several[f][0] if f in repeated else r for f, r in zip(fecs, routes, strict=True)]
        self._first.set_many(fecs, routes)
        self._publish(fecs, routes)

    def prefixes(self) -> list[int]:
        """The prefixes that have a kernel route, usable or not."""
        return self._first.fecs()

    def prefixes_of(self, protocol: int) -> list[int]:
        """The prefixes that have a route of this protocol."""
        return self._prefixes_using(
            {number for number, route in self.kernel_routes.table.items() if route.protocol == protocol}
        )

    def all_routes(self, fec: int) -> list[KernelRoute]:
        return [self.kernel_routes.table[route] for route in self._routes(fec)]

    def remove(self, fecs: Sequence[int]) -> None:
        self.load(fecs, [ABSENT] * len(fecs))

    def collect_garbage(self) -> None:
        """Forget the routes and groups that no prefix uses. Their numbers become void."""
        self.kernel_routes.retain(self._first.distinct().union(*self._several.values()))
        self._groups.retain(self.routes.distinct() | self.bgp_routes.distinct())
        self._mixed = set(filter(self._routes, self._mixed))
        live = self.kernel_routes.table
        self._group_of = {ABSENT: ABSENT} | {route: self._resolve(live[route]) for route in live}

    def _routes(self, fec: int) -> list[int]:
        first = self._first.get(fec)
        return [] if first == ABSENT else self._several.get(fec) or [first]

    def _store(self, changed: dict[int, list[int]]) -> None:
        """Replace the routes of some prefixes, and publish the result."""
        for fec, routes in changed.items():
            if len(routes) > 1:
                self._several[fec] = routes
            elif fec in self._several:
                del self._several[fec]
        fecs, firsts = list(changed), [routes[0] if routes else ABSENT for routes in changed.values()]
        self._first.set_many(fecs, firsts)
        self._publish(fecs, firsts)

    def _prefixes_using(self, routes: set[int]) -> list[int]:
        several = [fec for fec, candidates in self._several.items() if not routes.isdisjoint(candidates)]
        return self._first.where(routes.__contains__) + several

    def _resolve_again(self) -> None:
        """Work out the group of every route again, and publish the prefixes of those that changed."""
        known = self.kernel_routes.table
        groups = {route: self._resolve(known[route]) for route in self._group_of if route != ABSENT}
        changed = {route for route, group in groups.items() if group != self._group_of[route]}
        self._group_of |= groups
        for group in {groups[route] for route in changed} - {ABSENT}:
            self.on_regrouped(group)
        if changed:
            self._publish(self._prefixes_using(changed))

    def _publish(self, fecs: Sequence[int], firsts: Sequence[int] | None = None) -> None:
        """Publish the group of each prefix. `firsts` are their first routes, if the caller has them at hand."""
        if firsts is None:
            firsts = self._first.get_many(fecs)
        for route in set(firsts):
            self._group(route)
        groups = list(map(self._group_of.__getitem__, firsts))
        several, own = self._several, self._own
        if (several and not several.keys().isdisjoint(fecs)) or (own and not own.keys().isdisjoint(fecs)):
            groups = [
                self._select_group(f) if f in several or f in own else g for f, g in zip(fecs, groups, strict=True)
            ]
        self._store_groups(fecs, groups)

    def _store_groups(self, fecs: Sequence[int], groups: list[int]) -> None:
        """Put each prefix in the column of BGP's routes or in that of the others, and take it out of the other one."""
        of_bgp = {group: group for group in set(groups) if group != ABSENT and self.groups[group].is_bgp}
        with one_update():  # in between, a prefix may be in neither
            if of_bgp or self.bgp_routes:
                self.bgp_routes.set_many(fecs, list(map(of_bgp.get, groups, repeat(ABSENT))))
            if of_bgp:
                groups = list(map(dict.fromkeys(of_bgp, ABSENT).get, groups, groups))
            self.routes.set_many(fecs, groups)

    def _select_group(self, fec: int) -> int:
        """The group of a prefix that is our own, or that has several routes."""
        if fec in self._own:
            return self._groups.number(self._own[fec])
        return next(
            (group for group in map(self._group, self._order.ranked(self._several[fec])) if group != ABSENT), ABSENT
        )

    def _group(self, route: int) -> int:
        """`_resolve`, cached by route number."""
        if route not in self._group_of:
            self._group_of[route] = self._resolve(self.kernel_routes.table[route])
        return self._group_of[route]

    def _members(self, nexthop: NexthopObject) -> list[tuple[NexthopObject | None, int]]:
        """The objects of a group, or else the object itself, with their weights."""
        return [(self._nexthops.get(member), weight) for member, weight in nexthop.members] or [(nexthop, 1)]

    def _resolve(self, route: KernelRoute) -> int:
        """The number of the group with a route's usable next hops; ABSENT if it has none."""
        kind, hops, encapsulated, labelled = route.kind, route.hops, route.encapsulated, route.labelled
        if route.nexthop_id:
            nexthop = self._nexthops.get(route.nexthop_id)
            if nexthop is None:
                return ABSENT
            members = self._members(nexthop)
            hops = tuple(sorted(replace(found.hop, weight=weight) for found, weight in members if found and found.hop))
            encapsulated = any(found and found.encapsulated for found, _ in members)
            labelled = any(found and found.labelled for found, _ in members)
            if not hops and any(found for found, _ in members):
                kind = RouteKind.BLACKHOLE
        if kind not in (RouteKind.REMOTE, RouteKind.CONNECTED):
            return self._groups.number(NextHopGroup(kind, (), route.protocol, route.metric, bgp_mark=route.bgp_mark))
        hops = tuple(hop for hop in hops if hop.ifindex in self._up)
        if not hops:
            return ABSENT
        if route.protocol == c.RTPROT_KERNEL and not any(hop.address for hop in hops):
            kind = RouteKind.CONNECTED
        group = NextHopGroup(kind, hops, route.protocol, route.metric, route.nexthop_id, route.options, encapsulated)
        return self._groups.number(replace(group, labelled=labelled, bgp_mark=route.bgp_mark))
