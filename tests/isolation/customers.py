"""Customers, their ports, and the services that join those.

A service gives an `entry` for the list at its `path`. The traffic and the detectors know only that each site
of a customer must reach all its others, so a service may have any number of sites.
"""

from dataclasses import dataclass, field

from lab import Router
from tests.support.pseudowires import pseudowire

HOST = "the router"


@dataclass(eq=False)
class Port:
    """A veth pair from a router to the customers' namespace, with the same name at both ends."""

    router: Router
    name: str
    number: int
    frames: dict = field(default_factory=dict)  # what is sent into it, by kind
    may_hear: frozenset = frozenset([HOST])  # the names of customers, or HOST

    @property
    def mac(self):
        return f"02:00:00:00:00:{self.number:02x}"


@dataclass(eq=False)
class Site:
    """One end of a service."""

    router: Router
    port: Port | None = None  # None while the router lacks the service
    control_word: bool = True
    receive_label: int | None = None
    transmit_label: int | None = None


class Pseudowire:
    """A customer with two sites."""

    path = ("lsrd-pseudowires:pseudowires", "pseudowire")

    def __init__(self, name, pw_id, routers, *, static, control_word):
        self.name, self.pw_id, self.static = name, pw_id, static
        self.sites = [Site(router, control_word=control_word) for router in routers]
        for site in self.sites * static:
            site.receive_label = self.far(site).transmit_label = self.usual_label(site)

    def far(self, site):
        return next(other for other in self.sites if other is not site)

    def usual_label(self, site):
        """All that one router sends have the same, so a frame that strays to the wrong router comes out there."""
        return 100 + self.far(site).router.number

    def entry(self, site):
        leaves = {"cw_negotiation": "preferred" if site.control_word else "non-preferred"}
        if self.static:
            leaves |= {"receive_label": site.receive_label, "transmit_label": site.transmit_label}
        return pseudowire(site.port.name, self.far(site).router.loopback, self.pw_id, self.name, **leaves)
