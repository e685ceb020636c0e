"""What the agent and the oam process exchange. Addresses are packed, and durations are in seconds."""

from enum import StrEnum

from msgspec import Struct

from forwarding.api.pseudowires import PwKey
from forwarding.oam.codec import Echo, Mapping, ReplyMode
from forwarding.oam.multipath import MultipathType
from ipc.replication import AnyTable
from ipc.table import Table, Value

MOST_RUNS = 16  # pings and traces at one time


class Method(StrEnum):
    PING = "continuity-check"
    TRACE = "single-path-discovery"
    MULTIPATH = "multi-path-discovery"


class Target(Struct, frozen=True, kw_only=True):
    """What to probe: an LDP or generic prefix, a pseudowire, or the nil FEC of a static LSP or of given labels."""

    fec: int | None = None
    ldp: bool = False
    static_lsp: str = ""
    labels: tuple[int, ...] = ()
    pseudowire: str | PwKey | None = None  # by its name, or by its peer and PW ID


class Probing(Struct, frozen=True, kw_only=True):
    """What to send, and when. Empty addresses are chosen by the initiator."""

    target: Target
    source: bytes = b""
    destination: bytes = b""
    traffic_class: int = 0
    ttl: int = 255
    entropy_label: int | None = None
    explicit_null: bool = False
    flags: int = 0
    reply_mode: ReplyMode = ReplyMode.UDP
    reply_dscp: int | None = None
    ttl_tlv: bool = False
    reply_ttl: int | None = None  # for the TTL TLV; by default, the TTL of the probe
    sizes: tuple[int, int, int] = (0, 0, 1)  # of the IP packet: minimum, maximum and step
    count: int = 5
    min_interval: float = 0.01
    max_interval: float | None = None
    timeout: float = 2
    interfaces: tuple[str, ...] = ()
    next_hop: bytes = b""
    multipath: MultipathType = MultipathType.ADDRESS_MASK

    @property
    def sweep(self) -> range:
        minimum, maximum, step = self.sizes
        return range(minimum, maximum + 1, step)


# One run of ping or traceroute. Start is answered by Started, any Probed, then Finished; or at any point by Failed.


class Start(Struct, frozen=True, tag=True):
    run: int
    method: Method
    probing: Probing


class Cancel(Struct, frozen=True, tag=True):
    run: int


class FirstHop(Struct, frozen=True):
    interface: str
    mapping: Mapping


class Started(Struct, frozen=True, tag=True):
    run: int
    first_hops: list[FirstHop]


class Silence(StrEnum):
    """Why a probe has no reply."""

    TIMEOUT = "timeout"
    NOT_ASKED = "no-reply-requested"
    TOO_BIG = "too-big"
    NOT_SENT = "not-sent"


class Reply(Struct, frozen=True):
    source: bytes
    destination: bytes
    dscp: int
    echo: Echo
    round_trip: float
    reverse_valid: bool = False  # whether this router is the egress of the reverse path's FEC


class Probe(Struct, frozen=True, kw_only=True):
    """One request and its outcome."""

    sequence: int
    ttl: int = 0
    size: int = 0
    interface: str = ""
    destination: bytes = b""
    entropy_label: int | None = None
    branch: tuple[int, ...] = ()  # in a discovery: the next hop taken at each router, counting from 1
    followed: int | None = None  # in a discovery: which of the reply's mappings is traced first
    reply: Reply | None = None
    silence: Silence | None = None
    detail: str = ""


class Probed(Struct, frozen=True, tag=True):
    run: int
    probe: Probe


class Paths(Struct, frozen=True):
    """How many of the paths that a discovery found end in each way."""

    reached: int = 0
    broken: int = 0
    unexplored: int = 0


class Finished(Struct, frozen=True, tag=True):
    run: int
    paths: Paths | None = None  # of a discovery


class Failed(Struct, frozen=True, tag=True):
    run: int
    reason: str


# The responder and the monitors.


class ResponderConfig(Struct, frozen=True):
    rate: int = 200  # replies a second
    sources: tuple[int, ...] = ()  # the prefixes whose requests are answered; empty for all


class MonitorConfig(Struct, frozen=True):
    probing: Probing  # `min_interval` is the period
    failure_threshold: int = 3
    recovery_threshold: int = 3


class Configuration:
    """The tables that the agent publishes. `responder` is None unless the responder is enabled."""

    def __init__(self) -> None:
        self.responder: Value[ResponderConfig | None] = Value("responder", ResponderConfig, None)
        self.monitors: Table[str, MonitorConfig] = Table("monitors", str, MonitorConfig)
        self.tables: list[AnyTable] = [self.responder, self.monitors]


class MonitorState(Struct, frozen=True):
    up: bool | None = None
    changed_ns: int = 0
    reason: str = ""  # why the latest probe failed, while it is down
    loss_percent: int | None = None


def monitor_table() -> Table[str, MonitorState]:
    return Table("monitor-states", str, MonitorState)


class MonitorStatistics(Struct, frozen=True):
    since_ns: int
    probes: int
    failures: int
    round_trips: tuple[float, float, float, float] | None  # latest, minimum, mean and maximum


class Statistics(Struct, frozen=True):
    since_ns: int
    responder: dict[str, int]
    monitors: dict[str, MonitorStatistics]


class ReadStatistics(Struct, frozen=True, tag=True):
    """Returns Statistics."""


Request = Start | Cancel | ReadStatistics
Report = Started | Probed | Finished | Failed
