"""Removes what only the kernel data plane adds to the host: at a stop, or once `bpf` forwards in its place."""

import socket
from collections.abc import Iterator

from forwarding.api import FIRST_LABEL
from forwarding.dataplane import Kind, routes
from forwarding.dataplane.journal import Journal
from forwarding.dataplane.kernel import carrier, early_end, sysctls
from forwarding.netlink import constants as c
from forwarding.netlink.routes import route_header
from forwarding.netlink.socket import Netlink

DUMP_LABELS = route_header(c.AF_MPLS)
_SLICE = 1024


def others_have_labels(netlink: Netlink) -> bool:
    """Whether another program has a route for a label that is not reserved."""
    found = (body for body in netlink.dump(c.RTM_GETROUTE, DUMP_LABELS) if not routes.is_ours(body))
    return any(routes.decode_key(body)[0] >= FIRST_LABEL for body in found)


def remove(netlink: Netlink, journal: Journal) -> Iterator[None]:
    """Remove the label routes and restore the settings, step by step. Raises DataplaneError."""
    early_end.LoopbackFilter(netlink, journal).detach(c.LOOPBACK_IFINDEX)
    carrier.restore()
    if not sysctls.DIRECTORY.exists():  # the module has been unloaded
        return
    ours, others = list[int](), list[int]()
    for body in netlink.dump(c.RTM_GETROUTE, DUMP_LABELS):
        (ours if routes.is_ours(body) else others).append(routes.decode_key(body)[0])
    for start in range(0, len(ours), _SLICE):
        netlink.batch((c.RTM_DELROUTE, 0, routes.identify(Kind.LABEL, label)) for label in ours[start : start + _SLICE])
        yield
    settings = sysctls.MplsSysctls(journal)
    for ifindex, _ in socket.if_nameindex():
        sysctls.set_input(ifindex, False)
    settings.restore(sysctls.TTL_PROPAGATE)
    # A smaller table would take with it the routes that others have added meanwhile.
    if max(others, default=0) < max(FIRST_LABEL, int(journal.originals.get(sysctls.TABLE_SIZE, 0))):
        settings.restore(sysctls.TABLE_SIZE)
