"""Looks up the route to each peer's transport address, for ldp-wire."""

from collections.abc import Callable
from ipaddress import ip_address
from math import inf

from ipc import fec as fecs
from ipc.fec_table import ABSENT
from ldp.labels.lib import Lib

_INTERVAL_SECONDS = 1  # A table that is being loaded changes all the time.


class PeerRouteLookup:
    """Keeps `Lib.peer_routes.interfaces` up to date. `wake` asks for a call of `advance` at `deadline`."""

    def __init__(self, lib: Lib, wake: Callable[[], None]) -> None:
        self.deadline = inf
        self._lib, self._wake = lib, wake
        self._not_before = -inf
        for table in (lib.peer_routes.addresses, lib.rib.groups, lib.rib.table):
            table.watch(self._schedule)

    def advance(self, now: float) -> None:
        if now >= self.deadline:
            self.deadline, self._not_before = inf, now + _INTERVAL_SECONDS
            found = {address: self._interfaces(address) for address in self._lib.peer_routes.addresses}
            self._lib.peer_routes.interfaces.replace({address: row for address, row in found.items() if row})

    def _schedule(self, *_: object) -> None:
        if self.deadline == inf and (self._lib.peer_routes.addresses or self._lib.peer_routes.interfaces):
            self.deadline = max(self._not_before, self._lib.clock())
            self._wake()

    def _interfaces(self, address: str) -> frozenset[int]:
        """Those of the longest matching route. A default route says nothing of where the peer is."""
        rib, packed = self._lib.rib, ip_address(address).packed
        for fec in fecs.covering(fecs.host(packed), shortest=1):
            if (group_id := rib.routes.get(fec)) != ABSENT:
                group = rib.groups.get(group_id)
                return frozenset(hop.ifindex for hop in group.hops) if group else frozenset()
        return frozenset()
