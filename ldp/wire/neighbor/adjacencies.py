"""The hello adjacencies with one peer, and what they say together."""

from collections.abc import Iterator

from ldp.api import AdjacencyKey
from ldp.wire.adjacency import Adjacency


class PeerAdjacencies:
    """One peer's adjacencies, oldest first."""

    def __init__(self) -> None:
        self._by_key: dict[AdjacencyKey, Adjacency] = {}
        self._sequence_numbers: dict[AdjacencyKey, int | None] = {}

    def __iter__(self) -> Iterator[Adjacency]:
        return iter(self._by_key.values())

    def __len__(self) -> int:
        return len(self._by_key)

    def __contains__(self, adjacency: object) -> bool:
        return isinstance(adjacency, Adjacency) and adjacency.key in self._by_key

    def update(self, adjacency: Adjacency) -> bool:
        """Add or refresh an adjacency. Returns whether it is new, or its configuration sequence number has changed."""
        key, number = adjacency.key, adjacency.hello.sequence_number
        changed = key not in self._by_key or number != self._sequence_numbers[key]
        self._by_key[key], self._sequence_numbers[key] = adjacency, number
        return changed

    def remove(self, adjacency: Adjacency) -> None:
        del self._by_key[adjacency.key], self._sequence_numbers[adjacency.key]

    @property
    def dual_stack(self) -> bool:
        """Whether the peer states a transport preference."""
        return any(adjacency.hello.preference for adjacency in self)

    @property
    def noncompliant(self) -> bool:
        """Whether hellos of both IP versions lack the Dual-Stack TLV (RFC 7552 section 6.1.1)."""
        return {each.channel.plan.version for each in self if each.hello.preference is None} == {4, 6}

    def links(self) -> dict[int, str]:
        """The name of each interface that has a link adjacency, by its index."""
        return {each.channel.plan.path.ifindex: each.key.interface for each in self if each.key.interface}

    def set_multihop(self, version: int, multihop: bool) -> None:
        """Mark the link adjacencies of one IP version, and have a hello tell the peer."""
        for adjacency in self:
            if adjacency.key.interface and adjacency.channel.plan.version == version and adjacency.multihop != multihop:
                adjacency.multihop = multihop
                adjacency.channel.send_later()

    def address_pairs(self) -> dict[int, tuple[str, str]]:
        """Our transport address and the peer's, by IP version, as the oldest adjacency has them."""
        return {
            adjacency.channel.plan.version: (adjacency.channel.plan.transport_address, adjacency.transport_address)
            for adjacency in reversed(self._by_key.values())
        }

    def negotiate_gtsm(self, version: int) -> bool:
        """Whether the hellos call for GTSM (RFC 6720 section 2.3, RFC 7552 section 9). Targeted ones never do."""
        links = [
            each for each in self if each.key.interface and each.channel.plan.version == version and not each.multihop
        ]
        return any(version == 6 or (adjacency.hello.gtsm and adjacency.channel.offered_gtsm) for adjacency in links)
