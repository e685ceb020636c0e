"""The routes for prefixes whose action has `steer`."""

import zlib
from collections.abc import Collection, Iterator, Sequence

from forwarding.api import NextHop
from forwarding.dataplane import Action, Kind, Path, routes
from forwarding.dataplane.foreign_changes import FIRST_NEXTHOP_ID
from forwarding.dataplane.kernel import metrics
from forwarding.dataplane.route_table import RouteTable, table_for
from forwarding.netlink import constants as c
from forwarding.netlink import nexthops
from forwarding.netlink.attributes import attr_u32
from forwarding.netlink.socket import Netlink
from ipc import fec
from ipc.fec_table import partition

_SLICE = 1024


class SteeringRoutes:
    """Keeps the routes that bring a prefix's packets to lsrd_egress, which then chooses among all the paths.

    A route leads to a real next hop, so that source addresses and reverse path filters are as they would be without
    labels. Only IPv6 over an IPv4 next hop can have no such route, and is routed to the veth pair. Prefixes with
    several next hops share a nexthop group that uses just the first, and that the kernel repairs when a link fails.
    """

    def __init__(self, route_table: RouteTable, netlink: Netlink, veth_ifindex: int) -> None:
        self._routes, self._netlink, self._to_veth = route_table, netlink, Path(veth_ifindex, b"")
        self._table_of = {key: table for key, table, _ in route_table.read()}
        self._unclaimed = set(self._table_of)  # of an earlier process, which may have run another data plane
        self.holds = False
        """Whether the routes of an earlier process are left as they are, until `release`."""
        self._held: dict[int, tuple[Action, str]] = {}
        self._groups: dict[tuple[NextHop, ...], int] = {}  # those known to be whole; 0 if the kernel refused one

    def replace(self, fecs: Sequence[int], action: Action, incoming_name: str) -> dict[int, str]:
        """Route the FECs by the action's first path, and return why for each that failed."""
        if self.holds:
            self._held |= dict.fromkeys(fecs, (action, incoming_name))
            return {}
        table = table_for(action.incoming_ifindex)
        failed = self._routes.replace(fecs, [self._encode(key, action, table) for key in fecs], table, incoming_name)
        if claimed := self._unclaimed.intersection(fecs):
            self._unclaimed -= claimed
            self._netlink.batch(metrics.removals(claimed))
        self.remove([key for key in fecs if self._table_of.get(key) != table])
        self._table_of |= dict.fromkeys(fecs, table)
        if failed:
            self.distrust_groups()
        return failed

    def remove(self, fecs: Sequence[int]) -> None:
        """Remove the routes of those FECs that have one."""
        if self.holds:
            for key in fecs if self._held else ():
                self._held.pop(key, None)
        elif self._table_of:
            present = list(filter(self._table_of.__contains__, dict.fromkeys(fecs)))
            self._unclaimed.difference_update(present)
            for table, keys in partition(list(map(self._table_of.pop, present)), present).items():
                self._routes.remove(keys, table)

    def release(self) -> list[int]:
        """Write the routes that were held back, and return the FECs for which that failed."""
        self.holds, held, self._held = False, self._held, {}
        batches = partition(list(held.values()), list(held))
        return [key for (action, name), keys in batches.items() for key in self.replace(keys, action, name)]

    def remove_unclaimed(self) -> Iterator[None]:
        """Remove, a few at a time, the routes of an earlier process that were not written again."""
        keys = list(self._unclaimed)
        for start in range(0, len(keys), _SLICE):
            self.remove(list(self._unclaimed.intersection(keys[start : start + _SLICE])))
            yield

    def fecs(self) -> Collection[int]:
        return self._table_of.keys()

    def lost(self) -> set[int]:
        """The FECs whose routes or nexthop objects another program has changed."""
        return self._routes.changes.hit(Kind.PREFIX, self._table_of.__contains__, self.fecs)

    def make_way(self, fecs: Collection[int]) -> None:
        """Remove what other programs have put in place of these FECs' routes, and write their groups again at need."""
        self.distrust_groups()
        for table, keys in partition([self._table_of[key] for key in fecs], list(fecs)).items():
            self._routes.remove_rivals(set(keys).__contains__, table)

    def distrust_groups(self) -> None:
        """Write each nexthop group again at its next use: the kernel removes members whose link goes down."""
        self._groups.clear()

    def _encode(self, key: int, action: Action, table: int) -> bytes:
        first, *others = (NextHop(path.ifindex, path.address) for path in (*action.paths, *action.standby))
        ipv6 = fec.version(key) == 6
        if ipv6 and len(first.address) == 4:
            return routes.encode(Kind.PREFIX, key, [self._to_veth], table=table)
        hops = tuple(dict.fromkeys(hop for hop in (first, *others) if len(hop.address) in ((16,) if ipv6 else (4, 16))))
        if len(hops) > 1 and first.address and (group := self._group(hops)):
            return routes.identify(Kind.PREFIX, key, table) + attr_u32(c.RTA_NH_ID, group)
        return routes.encode(Kind.PREFIX, key, [Path(first.ifindex, first.address)], table=table)

    def _group(self, hops: tuple[NextHop, ...]) -> int:
        """The ID of the group of these next hops, which is written if need be; 0 if the kernel refuses it."""
        if hops not in self._groups:
            members = [_id_of(hop) for hop in hops]
            objects = [*map(nexthops.encode_hop, members, hops), nexthops.encode_failover_group(_id_of(hops), members)]
            errors = self._netlink.batch((c.RTM_NEWNEXTHOP, c.NLM_F_CREATE | c.NLM_F_REPLACE, each) for each in objects)
            self._groups[hops] = 0 if errors else _id_of(hops)
        return self._groups[hops]


def remove_nexthop_objects(netlink: Netlink) -> None:
    """Remove those that this process or an earlier one made."""
    ours = (each for each in netlink.dump(c.RTM_GETNEXTHOP, nexthops.ALL_NEXTHOPS) if nexthops.is_ours(each))
    netlink.batch([(c.RTM_DELNEXTHOP, 0, nexthops.identify(nexthops.decode_nexthop(each)[0])) for each in ours])


def _id_of(content: object) -> int:
    """An ID that follows from an object's content, so that a later process finds the object again."""
    return FIRST_NEXTHOP_ID | zlib.crc32(repr(content).encode()) >> 2
