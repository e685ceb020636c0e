"""rtnetlink: a blocking socket, and the messages that lsrd exchanges over it.

Links, addresses, neighbours, rules, qdiscs and filters use pyroute2's message classes. Routes are packed with `struct`,
since pyroute2 is too slow for whole tables (docs/architecture.md has the figures). So are nexthop objects, for which
pyroute2 has no class.
"""
