"""The routes for prefixes whose action has `steer`."""

from collections.abc import Sequence

from forwarding.dataplane import Action, Kind, Path, routes
from forwarding.dataplane.route_table import RouteTable, table_for
from ipc import fec


class SteeringRoutes:
    """Keeps the routes that bring a prefix's packets to lsrd_egress, which then chooses among all the paths.

    A route leads to a real next hop, so that source addresses and reverse path filters are as they would be without
    labels. Only IPv6 over an IPv4 next hop can have no such route, and is routed to the veth pair.
    """

    def __init__(self, route_table: RouteTable, veth_ifindex: int) -> None:
        self._routes, self._to_veth = route_table, Path(veth_ifindex, b"")
        self._table_of = {key: table for key, table, _ in route_table.read()}

    def replace(self, fecs: Sequence[int], action: Action, incoming_name: str) -> dict[int, str]:
        """Route the FECs by the action's first path, and return why for each that failed."""
        path, table = action.paths[0], table_for(action.incoming_ifindex)
        real = Path(path.ifindex, path.address)
        hops = (self._to_veth if fec.version(key) == 6 and len(path.address) == 4 else real for key in fecs)
        messages = (routes.encode(Kind.PREFIX, key, [hop], table=table) for key, hop in zip(fecs, hops, strict=True))
        failed = self._routes.replace(fecs, messages, table, incoming_name)
        self.remove([key for key in fecs if self._table_of.get(key) != table])
        self._table_of |= dict.fromkeys(fecs, table)
        return failed

    def remove(self, fecs: Sequence[int]) -> None:
        """Remove the routes of those FECs that have one."""
        if self._table_of:
            for key in filter(self._table_of.__contains__, fecs):
                self._routes.remove([key], self._table_of.pop(key))
