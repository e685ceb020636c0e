"""How the kernel orders the routes of one prefix, so that its events can be followed without a dump."""

from msgspec.structs import replace

from forwarding.interning import Interned
from forwarding.netlink import constants as c
from forwarding.netlink.routes import KernelRoute


class RouteOrder:
    """Changes a prefix's list of route numbers as the kernel changed its own."""

    def __init__(self, kernel_routes: Interned[KernelRoute]) -> None:
        self._kernel_routes = kernel_routes

    def ranked(self, routes: list[int]) -> list[int]:
        """The routes, best first. The kernel's list is by metric alone, and it weighs preferences for each packet."""
        known = self._kernel_routes.table
        return sorted(routes, key=lambda route: (known[route].metric, -(known[route].preference or 0)))

    def has_tie(self, routes: list[int]) -> bool:
        """Whether two of the routes have the same metric."""
        return len(routes) > 1 and len({self._kernel_routes.table[route].metric for route in routes}) < len(routes)

    def joins_unlike(self, routes: list[int], number: int, flags: int) -> bool:
        """Whether a new IPv6 route may have joined one of its metric that differs from it in more than the hops."""
        known = self._kernel_routes.table
        new = known[number]
        return not flags & c.NLM_F_REPLACE and any(
            old.metric == new.metric and replace(old, hops=new.hops) != new for old in map(known.__getitem__, routes)
        )

    def add(self, routes: list[int], number: int, flags: int, ipv6: bool) -> list[int]:
        """Put a new route where the kernel did: by metric, and among those of its metric as the flags say."""
        known = self._kernel_routes.table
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

    def remove(self, routes: list[int], number: int, ipv6: bool) -> list[int] | None:
        """The list without a deleted route, or hop of an IPv6 route. None if the event matches no route for sure."""
        if number in routes:
            return [route for route in routes if route != number]
        known = self._kernel_routes.table
        gone = known[number]
        equals = [route for route in routes if known[route].metric == gone.metric]
        if not equals:
            return routes
        for route in equals:
            if ipv6 and _has_hops_of(known[route], gone):  # IPv6 deletes the hops of a multipath route singly
                gone_keys = _hop_keys(gone)
                hops = tuple(hop for hop in known[route].hops if (hop.ifindex, hop.address) not in gone_keys)
                if len(hops) == 1:  # a lone hop is reported without its weight
                    hops = (replace(hops[0], weight=1),)
                rest = [self._kernel_routes.number(replace(known[route], hops=hops))] if hops else []
                at = routes.index(route)
                return routes[:at] + rest + routes[at + 1 :]
        return None


def _hop_keys(route: KernelRoute) -> set[tuple[int, bytes]]:
    return {(hop.ifindex, hop.address) for hop in route.hops}


def _has_hops_of(whole: KernelRoute, part: KernelRoute) -> bool:
    """Whether `part` has next hops, all of which `whole` has too."""
    return bool(part.hops) and _hop_keys(part) <= _hop_keys(whole)
