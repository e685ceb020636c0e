"""The MAC addresses that the programs send to."""

from collections.abc import Iterable

from forwarding.dataplane import Path
from forwarding.dataplane.bpf.libbpf import Map
from forwarding.dataplane.bpf.maps import layout


class NeighborMap:
    """Keeps the `neighbours` map: one MAC address for each next hop, however many entries use it."""

    def __init__(self, neighbours: Map) -> None:
        self._map = neighbours
        self._written: set[bytes] = set()  # by this process

    def update(self, ifindex: int, address: bytes, mac: bytes | None) -> None:
        """Store the Ethernet address of a next hop; anything else removes it. Raises DataplaneError."""
        key = layout.next_hop_key(ifindex, address)
        if mac is None or len(mac) != layout.ETH_ALEN:
            self._written.discard(key)
            self._map.discard(key)
            return
        self._map.write(key, mac)
        self._written.add(key)

    def sweep(self, in_use: Iterable[Path]) -> None:
        """Remove the next hops that only an earlier process wrote, unless one of these paths leads there."""
        wanted = self._written | {layout.next_hop_key(path.ifindex, path.address) for path in in_use}
        for key, _ in list(self._map.items()):
            if key not in wanted:
                self._map.discard(key)
