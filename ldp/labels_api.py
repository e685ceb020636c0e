"""What the agent and ldp-labels say to each other.

Besides these tables the agent mirrors `forwarding.api.LdpBindings.labels`, for the received labels. A peer is named by
its LDP identifier as text ("192.0.2.1:0"), and so are its columns.
"""

from msgspec import Struct

from forwarding.api.pseudowires import PwKey
from ipc.fec_table import FecIndex, FecTable
from ipc.replication import AnyTable
from ipc.table import Table, Value

MAX_BINDINGS = 2_000_000

# Configuration, with defaults, inheritance and sets resolved.


class PrefixRange(Struct, frozen=True, array_like=True):
    """The prefixes inside `fec` whose length is from `lower` to `upper`."""

    fec: int
    lower: int
    upper: int


class PrefixSet(Struct, frozen=True):
    ranges: frozenset[PrefixRange]


class FamilyConfig(Struct, frozen=True, kw_only=True):
    """The label policy of one address family.

    Filters are keys of `Tables.prefix_sets`, and None lets everything pass.
    """

    assign: str | None = None
    ordered_egress: str | None = None  # Selects ordered control.
    explicit_null: bool = False


class PeerConfig(Struct, frozen=True, kw_only=True):
    advertise: dict[int, str] = {}  # By IP version, a key of `Tables.prefix_sets`.
    accept: dict[int, str] = {}
    max_bindings: int = MAX_BINDINGS
    restart: bool = False  # Its bindings outlive a restart of ours.
    helper: bool = False  # They outlive a restart of the peer.


class Config(Struct, frozen=True, kw_only=True):
    """All that ldp-labels is configured with. The default is a router without LDP."""

    families: dict[int, FamilyConfig] = {}  # The enabled ones, by IP version.
    interfaces: frozenset[tuple[str, int]] = frozenset()  # Where link discovery is enabled, with the IP version.
    mpls_interfaces: frozenset[str] = frozenset()  # Enabled in ietf-mpls: a targeted peer can be a next hop there.
    disabled: frozenset[tuple[str, int]] = frozenset()  # ldp-disable
    typed_wildcard: bool = False
    forwarding_holdtime: int = 180
    peer_defaults: PeerConfig = PeerConfig()
    peers: dict[str, PeerConfig] = {}

    def peer(self, name: str) -> PeerConfig:
        return self.peers.get(name, self.peer_defaults)

    @property
    def restart(self) -> bool:
        """Whether graceful restart is on for any peer."""
        return any(peer.restart for peer in (self.peer_defaults, *self.peers.values()))


# State.


class PeerTotals(Struct, frozen=True, kw_only=True):
    accepted: int = 0
    filtered: int = 0
    stale: int = 0
    refused: int = 0  # Mappings of this session that were released at once, over `max_bindings`.
    advertised: int = 0
    unreleased: int = 0
    requests_sent: int = 0  # Unanswered, or waiting to be repeated.
    requests_received: int = 0  # Unanswered.
    end_of_lib: bool = False  # Received for every family of the session.


class UpstreamLabels(Struct, frozen=True):
    """FECs with their upstream-assigned labels."""

    advertised: tuple[tuple[int, int], ...]
    received: tuple[tuple[int, int], ...]


class Tables:
    """The tables between the agent and ldp-labels. Each end makes one set."""

    def __init__(self, index: FecIndex | None = None) -> None:
        self.config = Value("labels-config", Config, Config())
        self.prefix_sets: Table[str, PrefixSet] = Table("prefix-sets", str, PrefixSet)
        # The pseudowires to signal, each with whether it prefers the control word.
        self.pseudowires: Table[PwKey, bool] = Table("signalled-pseudowires", PwKey, bool)
        self.configuration: list[AnyTable] = [self.config, self.prefix_sets, self.pseudowires]

        self.totals: Table[str, PeerTotals] = Table("peer-totals", str, PeerTotals)
        self.upstream: Table[str, UpstreamLabels] = Table("upstream-labels", str, UpstreamLabels)
        self.addresses: Table[bytes, bool] = Table("advertised-addresses", bytes, bool)
        self.advertised = FecTable("advertised-labels", index)  # A column per peer.
        self.state: list[AnyTable] = [self.totals, self.upstream, self.addresses, self.advertised]
