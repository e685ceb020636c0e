"""Spreads our IPv4 routes over many metrics, which mean nothing in a table that has one route for each prefix.

Before Linux adds an IPv4 route, it looks for one with the same next hops in a hash table. The hash covers the link and
the metric, but not the labels. So routes with one metric are each compared with all the others: adding 24,000 took the
kernel 72 s instead of 0.7 s.
"""

from collections.abc import Iterable

from forwarding.dataplane import Kind, routes
from forwarding.netlink import constants as c
from forwarding.netlink.attributes import attr_u32
from ipc.fec import IPV6_BASE

_METRICS = 1021  # a prime, so that prefixes of any length spread evenly


def attribute(fec: int) -> bytes:
    """The RTA_PRIORITY of a FEC's route. It never changes, since a route replaces only one of the same metric."""
    return attr_u32(c.RTA_PRIORITY, 1 + fec % _METRICS) if fec < IPV6_BASE else b""


def removals(fecs: Iterable[int]) -> list[tuple[int, int, bytes]]:
    """The requests that remove these FECs' routes with a metric, and leave any without."""
    return [
        (c.RTM_DELROUTE, 0, routes.identify(Kind.PREFIX, fec, scope=c.RT_SCOPE_NOWHERE) + attribute(fec))
        for fec in fecs
        if fec < IPV6_BASE
    ]


def lacking(found: Iterable[tuple[int, int, bytes]]) -> set[int]:
    """The FECs that have a route without its metric, as lsrd 0.1.0 wrote them. Takes what `RouteTable.read` yields."""
    return {fec for fec, _, message in found if attribute(fec) not in message}
