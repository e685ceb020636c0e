"""What the parts of the protocol core share."""

from collections.abc import Callable
from dataclasses import dataclass, field
from itertools import count

from ldp.api import Config, Event, Tables
from ldp.codec.framing import LdpId
from ldp.session_api import PeerRoutes, ToLabels
from ldp.wire.io import Clock, Network


@dataclass
class Context:
    """The clock, the network, the configuration, and the ways to reach the other processes."""

    clock: Clock
    network: Network
    tables: Tables
    send_to_agent: Callable[[Event], object]
    send_to_labels: Callable[[ToLabels], object]
    labels_congested: Callable[[], bool]
    config: Config = field(default_factory=Config)
    local: LdpId | None = None
    # When the state that ldp-labels preserved across a restart runs out. None while that process is away.
    preserved_until: float | None = None
    peer_routes: PeerRoutes = field(default_factory=PeerRoutes)
    unusable_links: dict[int, str] = field(default_factory=dict)  # As in forwarding.api.Unusable.
    session_ids: "count[int]" = field(default_factory=lambda: count(1))

    @property
    def dual_stack(self) -> bool:
        return len(self.config.families) == 2

    def preference(self, peer: LdpId | None) -> int:
        """The IP version that we would rather use for a session with a dual-stack peer."""
        return 4 if self.config.prefer_ipv4.admits(peer.lsr_id if peer else "") else 6
