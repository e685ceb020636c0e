"""Removes what only the bpf data plane adds to the host, once the kernel data plane forwards in its place."""

from forwarding.dataplane import ROUTE_TABLE
from forwarding.dataplane.bpf.push import PushFilter
from forwarding.dataplane.bpf.steering import remove_nexthop_objects
from forwarding.dataplane.bpf.tc import Filters
from forwarding.dataplane.bpf.veth import VethPair, find_ends
from forwarding.dataplane.journal import Journal
from forwarding.dataplane.route_table import RouteTable
from forwarding.netlink.socket import Netlink


def remove(netlink: Netlink, journal: Journal, route_table: RouteTable, *, keep_veth: bool) -> None:
    route_table.clear_tables(ROUTE_TABLE.__ne__)
    remove_nexthop_objects(netlink)
    if ends := find_ends():
        PushFilter(netlink, journal, ends.gso_path).detach(ends.gso_path)  # first, or it would label every packet
        for end in ends:
            Filters(netlink, journal).detach(end)
    if not keep_veth:
        VethPair(netlink).remove()
