"""Warnings about labels: those that other programs use too, and those that LDP should not have bound."""

import contextlib
import os
from itertools import islice

from forwarding import api
from forwarding.api import label_ranges
from forwarding.dataplane import routes
from forwarding.netlink import constants as c
from forwarding.netlink.routes import route_header
from forwarding.netlink.socket import Netlink, NetlinkError
from ipc import fec as fecs

MANY_BIRD_ROUTES = 100
_MAX_NAMED = 5  # labels in one problem
# Who writes label routes: `ip`, zebra for its clients, and BIRD. A dump of all would have to list a million of ours.
_PROTOCOLS = (c.RTPROT_BOOT, c.RTPROT_STATIC, 11, c.RTPROT_BIRD, c.RTPROT_BGP, 187, 188, 193, 194, 196, 198)


def bird_warnings(rib: api.Rib, ldp: api.LdpBindings) -> list[str]:
    """Say so if LDP seems to label BIRD's BGP routes, which the kernel cannot tell from its other routes."""
    of_bird = {number: group for number, group in rib.groups.items() if group.protocol == c.RTPROT_BIRD}
    if not of_bird or any(group.bgp_mark for group in of_bird.values()):
        return []
    labelled = (fec for fec in rib.routes.where(of_bird.__contains__) if fec in ldp.local and not fecs.is_host(fec))
    if len(list(islice(labelled, MANY_BIRD_ROUTES))) < MANY_BIRD_ROUTES:
        return []
    return [
        f"LDP labels and advertises {MANY_BIRD_ROUTES} or more of BIRD's routes that are not host routes, and BGP's may"
        " be among them: mark those in BIRD's export filter, or set LDP's host-routes-only"
    ]


def collisions(pool: api.LabelPool) -> list[str]:
    """Say so if other programs have routes in the kernel for labels that are ours to use."""
    ranges = pool.ranges.value or ()
    ours = sorted(label for label in _foreign_labels() if label in pool.static or label_ranges.contains(ranges, label))
    if not ours:
        return []
    named = ", ".join(map(str, ours[:_MAX_NAMED])) + (" and more" if ours[_MAX_NAMED:] else "")
    return [f"labels of LDP or of static LSPs collide with another program's routes in the kernel: {named}"]


def _foreign_labels() -> set[int]:
    labels: set[int] = set()
    if not os.path.exists("/proc/sys/net/mpls"):
        return labels
    with Netlink() as netlink, contextlib.suppress(NetlinkError):
        netlink.filter_dumps()
        for protocol in _PROTOCOLS:
            dump = netlink.dump(c.RTM_GETROUTE, route_header(c.AF_MPLS, protocol=protocol))
            labels.update(routes.decode_key(body)[0] for body in dump)
    return labels
