"""Picks the best usable route of each prefix from the kernel's main table. No I/O here; route_feed.py does that."""

from collections import Counter
from collections.abc import Iterable, Sequence
from itertools import chain

from msgspec.structs import replace

from forwarding import api
from forwarding.api import NextHop, NextHopGroup, RouteKind
from forwarding.interning import Interned
from forwarding.netlink import constants as c
from forwarding.netlink.nexthops import NexthopObject
from forwarding.netlink.routes import KernelRoute
from ipc.fec import IPV6_BASE
from ipc.fec_table import ABSENT, FecIndex, FecTable
from ipc.table import Table


class Rib(api.Rib):
    """Kernel routes are known by number. Nearly every prefix has one, in a column; the rest have a list as well."""

    def __init__(self, index: FecIndex) -> None:
        super().__init__(index)
        self.kernel_routes: Interned[KernelRoute] = Interned(Table("kernel-routes", int, KernelRoute))
        self._groups = Interned(self.groups)
        self._first = FecTable("kernel", index)["route"]
        self._several: dict[int, list[int]] = {}  # in the kernel's order of preference
        self._own: dict[int, NextHopGroup] = {}
        self._nexthops: dict[int, NexthopObject] = {}
        self._up: frozenset[int] = frozenset()
        self._group_of = {ABSENT: ABSENT}  # by kernel route; ABSENT for one that has no usable hop

    @property
    def degraded(self) -> bool:
        return any(route.has_dead_hops for route in self.kernel_routes.table.values())

    def set_interfaces_up(self, ifindexes: frozenset[int]) -> None:
        if ifindexes != self._up:
            self._up = ifindexes
            self._resolve_again()

    def set_own_prefixes(self, ifindexes: dict[int, int]) -> None:
        """Prefixes of our addresses for which the main table has no route, with their interfaces."""
        old = self._own
        self._own = {
            fec: NextHopGroup(RouteKind.CONNECTED, (NextHop(ifindex),), c.RTPROT_KERNEL)
            for fec, ifindex in ifindexes.items()
        }
        self._publish([fec for fec in old | self._own if old.get(fec) != self._own.get(fec)])

    def set_nexthops(self, objects: dict[int, NexthopObject]) -> None:
        self._nexthops = objects
        self._resolve_again()

    def set_nexthop(self, nexthop_id: int, nexthop: NexthopObject) -> None:
        self._nexthops[nexthop_id] = nexthop
        self._resolve_again()

    def delete_nexthop(self, nexthop_id: int) -> None:
        """The kernel deletes the routes that use it too, and for IPv4 does not say so."""
        self._nexthops.pop(nexthop_id, None)
        routes = {number for number, route in self.kernel_routes.table.items() if route.nexthop_id == nexthop_id}
        if routes:
            self._store({fec: [r for r in self._routes(fec) if r not in routes] for fec in self._using(routes)})
            for number in routes:
                self._group_of.pop(number, None)

    def apply(self, events: Iterable[tuple[int, int, int, int]]) -> bool:
        """Take route events as (type, flags, FEC, route). False if they do not fit what we know: read all again."""
        changed: dict[int, list[int]] = {}
        understood = True
        for kind, flags, fec, route in events:
            routes = changed[fec] if fec in changed else self._routes(fec)
            if kind == c.RTM_NEWROUTE:
                changed[fec] = self._with(routes, route, flags, fec >= IPV6_BASE) if routes else [route]
            elif (remaining := self._without(routes, route, fec >= IPV6_BASE)) is not None:
                changed[fec] = remaining
            else:
                understood = False
            # Which of several routes of one metric a change hits depends on more than its event tells.
            if routes and (self._has_tie(routes) or self._has_tie(changed.get(fec, routes))):
                understood = False
        self._store(changed)
        return understood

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
        """Those that have a kernel route, usable or not."""
        return self._first.fecs()

    def prefixes_of(self, protocol: int) -> list[int]:
        return self._using({number for number, route in self.kernel_routes.table.items() if route.protocol == protocol})

    def all_routes(self, fec: int) -> list[KernelRoute]:
        return [self.kernel_routes.table[route] for route in self._routes(fec)]

    def remove(self, fecs: Sequence[int]) -> None:
        self.load(fecs, [ABSENT] * len(fecs))

    def collect_garbage(self) -> None:
        """Route numbers from before this call are void, but for those in the table."""
        self.kernel_routes.retain({*self._first.values(), *chain.from_iterable(self._several.values())})
        self._groups.retain(set(self.routes.values()))
        live = self.kernel_routes.table
        self._group_of = {ABSENT: ABSENT} | {route: self._resolve(live[route]) for route in live}

    def _routes(self, fec: int) -> list[int]:
        first = self._first.get(fec)
        return [] if first == ABSENT else self._several.get(fec) or [first]

    def _has_tie(self, routes: list[int]) -> bool:
        return len(routes) > 1 and len({self.kernel_routes.table[route].metric for route in routes}) < len(routes)

    def _with(self, routes: list[int], number: int, flags: int, ipv6: bool) -> list[int]:
        """Put a new route where the kernel did: by metric, and among those of its metric as the flags say."""
        known = self.kernel_routes.table
        new = known[number]
        equals = [route for route in routes if known[route].metric == new.metric]
        if flags & c.NLM_F_EXCL:
            equals = [number]
        elif number in equals:
            pass
        elif flags & c.NLM_F_REPLACE:
            equals[:1] = [number]
        elif ipv6:  # the event for a hop that joins a multipath route lists all the hops
            equals = [route for route in equals if not _has_hops_of(new, known[route])] + [number]
        else:
            equals.insert(len(equals) if flags & c.NLM_F_APPEND else 0, number)
        others = [route for route in routes if known[route].metric != new.metric]
        return sorted(others + equals, key=lambda route: known[route].metric)

    def _without(self, routes: list[int], number: int, ipv6: bool) -> list[int] | None:
        if number in routes:
            return [route for route in routes if route != number]
        known = self.kernel_routes.table
        gone = known[number]
        equals = [route for route in routes if known[route].metric == gone.metric]
        if not equals:
            return routes
        for route in equals:
            if ipv6 and _has_hops_of(known[route], gone):  # IPv6 deletes the hops of a multipath route singly
                places = _places(gone)
                hops = tuple(hop for hop in known[route].hops if (hop.ifindex, hop.address) not in places)
                if len(hops) == 1:  # a lone hop is reported without its weight
                    hops = (replace(hops[0], weight=1),)
                rest = [self.kernel_routes.number(replace(known[route], hops=hops))] if hops else []
                at = routes.index(route)
                return routes[:at] + rest + routes[at + 1 :]
        return None

    def _store(self, changed: dict[int, list[int]]) -> None:
        for fec, routes in changed.items():
            if len(routes) > 1:
                self._several[fec] = routes
            elif fec in self._several:
                del self._several[fec]
        fecs, firsts = list(changed), [routes[0] if routes else ABSENT for routes in changed.values()]
        self._first.set_many(fecs, firsts)
        self._publish(fecs, firsts)

    def _using(self, routes: set[int]) -> list[int]:
        several = [fec for fec, candidates in self._several.items() if not routes.isdisjoint(candidates)]
        return self._first.where(routes.__contains__) + several

    def _resolve_again(self) -> None:
        known = self.kernel_routes.table
        groups = {route: self._resolve(known[route]) for route in self._group_of if route != ABSENT}
        changed = {route for route, group in groups.items() if group != self._group_of[route]}
        self._group_of |= groups
        if changed:
            self._publish(self._using(changed))

    def _publish(self, fecs: Sequence[int], firsts: Sequence[int] | None = None) -> None:
        if firsts is None:
            firsts = self._first.get_many(fecs)
        for route in set(firsts):
            self._group(route)
        groups = list(map(self._group_of.__getitem__, firsts))
        several, own = self._several, self._own
        if (several and not several.keys().isdisjoint(fecs)) or (own and not own.keys().isdisjoint(fecs)):
            groups = [self._choose(f) if f in several or f in own else g for f, g in zip(fecs, groups, strict=True)]
        self.routes.set_many(fecs, groups)

    def _choose(self, fec: int) -> int:
        if fec in self._own:
            return self._groups.number(self._own[fec])
        return next((group for group in map(self._group, self._several[fec]) if group != ABSENT), ABSENT)

    def _group(self, route: int) -> int:
        if route not in self._group_of:
            self._group_of[route] = self._resolve(self.kernel_routes.table[route])
        return self._group_of[route]

    def _resolve(self, route: KernelRoute) -> int:
        kind, hops = route.kind, route.hops
        if route.nexthop_id:
            nexthop = self._nexthops.get(route.nexthop_id)
            if nexthop is None:
                return ABSENT
            members = [(self._nexthops.get(member), weight) for member, weight in nexthop.members] or [(nexthop, 1)]
            hops = tuple(sorted(replace(found.hop, weight=weight) for found, weight in members if found and found.hop))
            if not hops and any(found for found, _ in members):
                kind = RouteKind.BLACKHOLE
        if kind not in (RouteKind.REMOTE, RouteKind.CONNECTED):
            return self._groups.number(NextHopGroup(kind, (), route.protocol, route.metric))
        hops = tuple(hop for hop in hops if hop.ifindex in self._up)
        if not hops:
            return ABSENT
        if route.protocol == c.RTPROT_KERNEL and not any(hop.address for hop in hops):
            kind = RouteKind.CONNECTED
        return self._groups.number(NextHopGroup(kind, hops, route.protocol, route.metric))


def _places(route: KernelRoute) -> set[tuple[int, bytes]]:
    return {(hop.ifindex, hop.address) for hop in route.hops}


def _has_hops_of(whole: KernelRoute, part: KernelRoute) -> bool:
    return bool(part.hops) and _places(part) <= _places(whole)
