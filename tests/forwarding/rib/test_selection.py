"""The choice of each prefix's route, in memory."""

from forwarding.api import NextHop, RouteKind
from forwarding.netlink import constants as c
from forwarding.netlink.routes import KernelRoute
from forwarding.rib.selection import Rib
from ipc import fec
from ipc.fec_table import FecIndex
from ipc.updates import after_update


def test_a_prefix_that_passes_between_bgp_and_the_igp_is_never_seen_without_a_route():
    rib, prefix, seen = Rib(FecIndex()), fec.parse("192.0.2.0/24"), []
    rib.set_interfaces_up(frozenset([2]))

    def read():
        seen.append(rib.route(prefix) and rib.route(prefix).protocol)

    for table in (rib.table, rib.bgp_table):
        table.watch(lambda *_: after_update(read))
    protocols = [c.RTPROT_BGP, c.RTPROT_STATIC, c.RTPROT_BGP]
    for protocol in protocols:
        route = KernelRoute(
            kind=RouteKind.REMOTE, protocol=protocol, metric=20, hops=(NextHop(2, bytes([10, 0, 0, 2])),)
        )
        rib.load([prefix], [rib.kernel_routes.number(route)])
    assert seen == protocols
