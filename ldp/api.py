"""What the agent and ldp-wire say to each other. For ldp-wire and ldp-labels, see ldp.session_api.

Addresses are canonical text, and an IP version is 4 or 6. Moments are nanoseconds since the epoch.
"""

from collections.abc import Iterable
from enum import StrEnum
from ipaddress import ip_address
from typing import NamedTuple

from msgspec import Struct

from forwarding.addresses import may_be_peer
from ipc.table import Table, Value
from ldp.codec.codes import Capability
from ldp.codec.framing import LdpId
from ldp.codec.initialization import FtSession

MAX_KEY_BYTES = 80  # TCP_MD5SIG_MAXKEYLEN
INTERFACE_ADDRESS = "use-interface-address"
_MAX_KEY_CHECK_SECONDS = 60


def may_end_session(text: str) -> bool:
    """Whether an address can be one end of a session, or of a targeted adjacency."""
    return may_be_peer(ip_address(text).packed)


# Configuration, with defaults, inheritance, sets and key chains resolved.


class Key(Struct, frozen=True):
    """A TCP-MD5 key, in use from `start` until just before `end` (seconds since the epoch; None is unbounded)."""

    secret: bytes
    id: int | None = None  # None for a key that is not in a chain.
    start: float | None = None
    end: float | None = None

    def __repr__(self) -> str:
        return f"Key(id={self.id})"

    def valid_at(self, moment: float) -> bool:
        return (self.start is None or self.start <= moment) and (self.end is None or moment < self.end)


def next_key_check(keys: Iterable[Key], moment: float) -> float:
    """Seconds until a lifetime starts or ends, but a minute at most: the wall clock may be stepped."""
    return min(
        [
            _MAX_KEY_CHECK_SECONDS,
            *(edge - moment for key in keys for edge in (key.start, key.end) if edge and edge > moment),
        ]
    )


class PeerConfig(Struct, frozen=True, kw_only=True):
    """The settings of one peer's session."""

    admin_down: bool = False
    keepalive_holdtime: int = 180
    keepalive_interval: int = 60
    keys: tuple[Key, ...] | None = None  # None: unprotected. With no valid key there is no session.
    gtsm: bool | None = None  # None: as the hellos negotiate.
    gtsm_hops: int = 1
    restart: bool = False  # We restart gracefully, and help the peer to.
    helper: bool = False  # We help, even if we do not restart gracefully ourselves.
    reconnect_seconds: int = 120
    recovery_seconds: int = 120

    @property
    def helps(self) -> bool:
        """Whether the peer's labels are kept while it restarts."""
        return (self.restart or self.helper) and not self.admin_down


class FamilyConfig(Struct, frozen=True):
    transport_address: str | None = None  # None: the LSR ID.
    explicit_null: bool = False


class InterfaceConfig(Struct, frozen=True, kw_only=True):
    # For each enabled IP version, the transport address: None for the global one, or INTERFACE_ADDRESS.
    families: dict[int, str | None]
    hello_holdtime: int = 15
    hello_interval: int = 5
    sync_delay: int = 0


class PeerFilter(Struct, frozen=True):
    """Nobody, everybody, or the members of a neighbor set."""

    enabled: bool = False
    members: frozenset[str] | None = None

    def admits(self, address: str) -> bool:
        return self.enabled and (self.members is None or address in self.members)


class Config(Struct, frozen=True, kw_only=True):
    """All that ldp-wire is configured with. The default is a router without LDP."""

    lsr_id: str | None = None  # None: one of the host's addresses.
    families: dict[int, FamilyConfig] = {}  # The enabled ones.
    interfaces: dict[str, InterfaceConfig] = {}
    targets: dict[str, str | None] = {}  # The enabled ones, each with its local address if it has one.
    disabled_targets: frozenset[str] = frozenset()
    targeted_holdtime: int = 45
    targeted_interval: int = 15
    accept_targeted: PeerFilter = PeerFilter()
    accept_targeted_version: int | None = None  # None: both IP versions.
    capabilities: frozenset[Capability] = frozenset()
    on_demand: PeerFilter = PeerFilter()
    prefer_ipv4: PeerFilter = PeerFilter()
    max_wait: int = 30
    cisco_dual_stack: bool = False
    peer_defaults: PeerConfig = PeerConfig()
    peers: dict[LdpId, PeerConfig] = {}

    def peer(self, peer: LdpId) -> PeerConfig:
        return self.peers.get(peer, self.peer_defaults)


# State. What changes without an event is fetched with ReadCounters instead.


class AdjacencyKey(NamedTuple):
    interface: str  # Empty for a targeted adjacency.
    address: str  # The source of the peer's hellos.


class AdjacencyState(Struct, frozen=True, kw_only=True):
    peer: LdpId
    local_address: str
    configured: bool  # False if it was accepted on the peer's request.
    peer_holdtime: int
    holdtime: int
    counted_since: int


class InterfaceState(Struct, frozen=True):
    synchronized: bool
    problems: dict[int, str]  # By IP version: why no hellos are sent.
    unusable: str | None = None  # Why labelled packets that arrive on it cannot be forwarded.


class Discard(Struct, frozen=True):
    """Why the latest hello from one source was discarded. It goes when one is accepted."""

    reason: str
    detail: str
    lsr_id: str | None
    since: int


class State(StrEnum):
    """The session states of RFC 5036 section 2.5.4."""

    NON_EXISTENT = "non-existent"
    INITIALIZED = "initialized"
    OPENREC = "openrec"
    OPENSENT = "opensent"
    OPERATIONAL = "operational"


class Reason(StrEnum):
    """What keeps a session from being operational."""

    ADMIN_DOWN = "admin-down"
    NO_ADJACENCY = "no-adjacency"
    NO_PREFERRED_ADJACENCY = "no-adjacency-in-preferred-family"
    NONCOMPLIANT = "dual-stack-noncompliance"
    NO_VALID_KEY = "no-valid-key"
    KEY_NOT_INSTALLED = "key-not-installed"
    KEY_MISMATCH = "key-mismatch-suspected"
    NO_ROUTE = "no-route-to-transport-address"
    NO_LOCAL_ADDRESS = "transport-address-not-local"
    TTL_TOO_LOW = "ttl-too-low"
    CONNECTING = "connecting"
    CONNECTION_FAILED = "connection-failed"
    WAITING_FOR_PEER = "waiting-for-peer"
    INITIALIZING = "initializing"
    BACKING_OFF = "backing-off"
    LABELS_NOT_READY = "label-process-not-ready"


class Remark(Struct, frozen=True):
    """An event in a peer's history, with its time."""

    text: str
    time: int


class Negotiated(Struct, frozen=True, kw_only=True):
    """What the peer's Initialization and Capability messages said, and what came of it."""

    peer_holdtime: int
    holdtime: int
    peer_on_demand: bool
    on_demand: bool
    max_pdu_length: int
    peer_capabilities: frozenset[Capability]
    peer_restart: FtSession | None


class Endpoints(NamedTuple):
    local_address: str
    local_port: int
    remote_address: str
    remote_port: int


class PeerState(Struct, frozen=True, kw_only=True):
    present: bool  # False for a peer that has gone and is remembered only for its history.
    state: State
    reason: Reason | None
    detail: str
    active: bool | None
    transport_address: str | None
    local_on_demand: bool
    endpoints: Endpoints | None
    negotiated: Negotiated | None
    signed: bool
    key_id: int | None
    minimum_ttl: int | None
    flaps: int
    last_down: Remark | None
    last_error_sent: Remark | None
    last_error_received: Remark | None
    counted_since: int
    labels_withheld: str | None = None  # Why it is given no label but implicit null.


class Tables:
    """The tables between the agent and ldp-wire. Each end makes one set."""

    def __init__(self) -> None:
        self.config = Value("wire-config", Config, Config())
        self.lsr_id: Value[str | None] = Value("lsr-id", str, None)
        self.target_problems: Table[str, str] = Table("target-problems", str, str)  # Why no hellos go there.
        self.interfaces: Table[str, InterfaceState] = Table("ldp-interfaces", str, InterfaceState)
        self.adjacencies: Table[AdjacencyKey, AdjacencyState] = Table("adjacencies", AdjacencyKey, AdjacencyState)
        self.discards: Table[AdjacencyKey, Discard] = Table("discards", AdjacencyKey, Discard)
        self.peers: Table[LdpId, PeerState] = Table("peers", LdpId, PeerState)
        self.state = (self.lsr_id, self.target_problems, self.interfaces, self.adjacencies, self.discards, self.peers)


# From ldp-wire to the agent.


class PeerEvent(Struct, frozen=True, tag=True):
    peer: LdpId
    up: bool
    time: int


class AdjacencyEvent(Struct, frozen=True, tag=True):
    key: AdjacencyKey
    up: bool
    time: int


Event = PeerEvent | AdjacencyEvent


class MissedEvents(Struct, frozen=True, tag=True):
    """The first message of each connection: the events that no agent has confirmed, or the latest of them."""

    events: list[Event]


# From the agent to ldp-wire.


class EventsLogged(Struct, frozen=True, tag=True):
    """Confirms every event up to this moment."""

    time: int


# Each Clear call returns how many things it cleared; None selects all.


class ClearPeers(Struct, frozen=True, tag=True):
    lsr_id: str | None = None
    label_space: int | None = None
    statistics_only: bool = False


class ClearAdjacencies(Struct, frozen=True, tag=True):
    targeted: bool | None = None
    interface: str | None = None
    address: str | None = None


class ReadCounters(Struct, frozen=True, tag=True):
    """Asks for Counters."""


class Traffic(Struct):
    octets: int = 0
    messages: dict[int, int] = {}  # By message type; 0 stands for all unknown types.


class PeerCounters(Struct, frozen=True):
    sent: Traffic
    received: Traffic
    up_seconds: float | None
    hold_remaining: float | None
    next_keepalive: float | None
    next_attempt: float | None


class AdjacencyCounters(Struct, frozen=True):
    received: int
    dropped: int
    hold_remaining: float | None
    next_hello: float | None


class Counters(Struct, frozen=True):
    peers: dict[LdpId, PeerCounters] = {}
    adjacencies: dict[AdjacencyKey, AdjacencyCounters] = {}
    next_hellos: dict[str, float] = {}  # By interface.
    discarded_hellos: dict[str, int] = {}  # By reason.
    refused_connections: int = 0


Request = ClearPeers | ClearAdjacencies | ReadCounters
