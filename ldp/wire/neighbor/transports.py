"""Which IP version carries the session with one peer (RFC 7552 section 6.1.1)."""

from collections.abc import Callable, Iterator

from ldp.codec.framing import LdpId
from ldp.wire.context import Context
from ldp.wire.io import Connection, other_version
from ldp.wire.neighbor.adjacencies import PeerAdjacencies
from ldp.wire.neighbor.transport import Transport
from ldp.wire.timers import Timer


class Transports:
    """Keeps a Transport for each IP version in which the peer has an adjacency, and ranks them."""

    def __init__(
        self,
        context: Context,
        peer: LdpId,
        adjacencies: PeerAdjacencies,
        connected: Callable[[Transport, Connection], None],
        status_changed: Callable[[], None],
        max_wait_ended: Callable[[], None],
    ) -> None:
        self.by_version: dict[int, Transport] = {}
        self._context, self._peer, self._adjacencies = context, peer, adjacencies
        self._connected, self._status_changed = connected, status_changed
        self._max_wait_timer = Timer(context.clock, max_wait_ended)

    def __iter__(self) -> Iterator[Transport]:
        return iter(list(self.by_version.values()))

    def follow_adjacencies(self) -> None:
        pairs = self._adjacencies.address_pairs()
        for version, transport in list(self.by_version.items()):
            if (transport.local, transport.remote) != pairs.get(version):
                self.by_version.pop(version).request(None)
        for version in pairs.keys() - self.by_version.keys():
            self.by_version[version] = Transport(self._context, *pairs[version], self._connected, self._status_changed)

    def await_preferred_family(self) -> None:
        """Start RFC 9070's max-wait, during which a dual-stack peer gets a session only in the preferred family."""
        if self._context.dual_stack and self._context.config.max_wait:
            self._max_wait_timer.start(self._context.config.max_wait)

    def usable(self) -> list[Transport]:
        """Those that may carry a session now, best first."""
        preferred = self._context.preference(self._peer)
        versions = [preferred, other_version(preferred)]
        if self._context.dual_stack and self._adjacencies.dual_stack and self._max_wait_timer.running:
            self._max_wait_timer.expire_within(self._context.config.max_wait)
            versions.pop()
        return [self.by_version[version] for version in versions if version in self.by_version]

    def reset_backoff(self) -> None:
        for transport in self:
            transport.reset_backoff()

    def stop(self) -> None:
        self._max_wait_timer.stop()
