"""What the forwarding manager exchanges with the other processes. The modules here have further subjects.

Each class of tables is built at both ends of a link, and its `tables` are published by one and mirrored by the other.
Addresses are packed (4 or 16 octets), FECs are those of `ipc.fec`, and a label cell holds the label itself.
"""

from collections.abc import Iterable
from enum import Enum, StrEnum

from msgspec import Struct

from forwarding.api.label_ranges import LabelRange
from ipc.fec import to_text as fec_text
from ipc.fec_table import ABSENT, FecIndex, FecTable
from ipc.replication import AnyTable
from ipc.table import Table, Value

IPV4_EXPLICIT_NULL, IPV6_EXPLICIT_NULL, IMPLICIT_NULL = 0, 2, 3
FIRST_LABEL, LAST_LABEL = 16, 0xFFFFF
DEFAULT_RANGE = (16000, LAST_LABEL)  # for LDP, without a manager block; the labels below stay free for static LSPs
CHECKPOINT_FILE = "ldp-bindings.jsonl"  # in the state directory; without it, LDP does not restart gracefully
_RTPROT_BGP = 186


# The kernel's interfaces and routes: from forwarding to anybody.


class Interface(Struct, frozen=True, kw_only=True):
    name: str
    up: bool  # enabled, with a carrier
    enabled: bool = True
    oper_state: int = 0  # IF_OPER_*
    mtu: int = 1500
    mac: bytes = b""
    hardware: int = 1  # ARPHRD_*
    kind: str = ""  # "veth", "vlan"...; empty for a physical port
    loopback: bool = False
    point_to_point: bool = False
    arp: bool = True  # whether next hops on it have link-layer addresses to resolve
    master: int = 0
    parent: int = 0
    changed_ns: int = 0  # when `up` last changed; 0 if that was before forwarding started
    ip_only: bool = False  # whether it can carry nothing but IP, as WireGuard and some tunnels


class Address(Struct, frozen=True):
    ifindex: int
    address: bytes
    length: int
    usable: bool = True  # not while duplicate detection runs, nor after it failed
    flags: int = 0  # IFA_F_*
    peer: bytes = b""  # the other end, on a point-to-point link


class Host:
    """Interfaces by ifindex, and their addresses by (ifindex, address, length), those of down interfaces too."""

    def __init__(self) -> None:
        self.interfaces: Table[int, Interface] = Table("interfaces", int, Interface)
        self.addresses: Table[tuple[int, bytes, int], Address] = Table("addresses", tuple[int, bytes, int], Address)
        self.tables: list[AnyTable] = [self.interfaces, self.addresses]


def mpls_mtus_table() -> Table[int, int]:
    """The interfaces that accept labelled packets: the largest labelled packet on each, by ifindex."""
    return Table("mpls-mtus", int, int)


EVERY_LINK = 0  # the key in `Unusable.reasons` that stands for all interfaces


class Unusable:
    """Why labelled packets that arrive on a link cannot be forwarded, by ifindex or for EVERY_LINK.

    LDP gives the peers on such a link no label that would attract them. `complete` is true once forwarding has
    tried every link. Until then, as during its restart, a link that is missing from `reasons` may still be unusable.
    """

    def __init__(self) -> None:
        self.reasons: Table[int, str] = Table("unusable-links", int, str)
        self.complete = Value("unusable-links-complete", bool, False)
        self.tables: list[AnyTable] = [self.reasons, self.complete]

    def current(self, previous: dict[int, str]) -> dict[int, str]:
        """The reasons to act on, given the previous answer: an incomplete table only adds to it."""
        return dict(self.reasons) if self.complete.value else {**previous, **self.reasons}


def igp_synchronized_table() -> Table[str, bool]:
    """Whether LDP is ready on each of its interfaces, by name (RFC 5443). From ldp-wire."""
    return Table("igp-synchronized", str, bool)


class RouteKind(StrEnum):
    CONNECTED = "connected"  # a subnet of ours, or an address of ours on a loopback interface
    REMOTE = "remote"
    BLACKHOLE = "blackhole"
    UNREACHABLE = "unreachable"
    PROHIBIT = "prohibit"


class NextHop(Struct, frozen=True, order=True):
    ifindex: int
    address: bytes = b""  # empty if the destination is on the link
    weight: int = 1


class RouteOptions(Struct, frozen=True):
    """What a route tells the host's stack besides the way, and so what a route that stands in for it must repeat."""

    source: bytes = b""
    metrics: bytes = b""  # the content of RTA_METRICS: mtu, advmss, initcwnd...
    realms: int = 0


class NextHopGroup(Struct, frozen=True):
    """All that a route says besides its prefix. Hops on interfaces that are down are left out."""

    kind: RouteKind
    hops: tuple[NextHop, ...] = ()
    protocol: int = 0  # RTPROT_*
    metric: int = 0
    nexthop_id: int = 0  # of the kernel's nexthop object, if the route has one
    options: RouteOptions | None = None
    encapsulated: bool = False  # whether the route has an encapsulation other than MPLS, such as seg6
    labelled: bool = False  # whether it pushes labels itself
    bgp_mark: int = 0  # what BIRD's export filter has put on a BGP route, to name its next hop

    @property
    def is_bgp(self) -> bool:
        return self.protocol == _RTPROT_BGP or bool(self.bgp_mark)

    @property
    def is_fec(self) -> bool:
        """Whether LDP binds labels to such routes: not to those that discard, nor to BGP's."""
        return bool(self.hops) and not self.is_bgp


class Rib:
    """The best usable route of each prefix in the main table, of those that `addresses.may_have_route`.

    A group's ID derives from its content: a row never changes, and a restart of forwarding changes no cell. A cell that
    is about to change may name a group that has gone, so read groups with `get`. The first snapshot is complete.

    A prefix whose best route is BGP's is in `bgp_routes` instead of `routes`, and is not mirrored.
    """

    def __init__(self, index: FecIndex | None = None) -> None:
        self.groups: Table[int, NextHopGroup] = Table("next-hop-groups", int, NextHopGroup)
        self.table = FecTable("rib", index)
        self.routes = self.table["group"]
        self.bgp_table = FecTable("bgp-rib", self.table.index)
        self.bgp_routes = self.bgp_table["group"]
        self.tables: list[AnyTable] = [self.groups, self.table]

    def route(self, fec: int) -> NextHopGroup | None:
        """The best route of a prefix, be it BGP's or not."""
        return self.groups.get(self.routes.get(fec)) or self.groups.get(self.bgp_routes.get(fec))


# Between forwarding and ldp-labels.


class LabelPool:
    """The labels that LDP may bind: those in `ranges` that are not in `static`.

    `ranges` is sorted. It is None while forwarding waits for its configuration, which means "unknown": keep the pool as
    it was, `static` too.
    """

    def __init__(self) -> None:
        self.ranges: Value[tuple[LabelRange, ...] | None] = Value("label-ranges", tuple[LabelRange, ...], None)
        self.static: Table[int, bool] = Table("static-labels", int, bool)
        self.tables: list[AnyTable] = [self.ranges, self.static]


class LdpPeer(Struct, frozen=True):
    addresses: frozenset[bytes] = frozenset()  # from its Address messages
    interfaces: frozenset[int] = frozenset()  # where it has link adjacencies; link-local addresses count only there
    stale_until: float | None = None  # by the monotonic clock, while it has no session


class LdpSettings(Struct, frozen=True):
    interfaces: frozenset[str] = frozenset()  # where LDP is enabled: labelled packets may come and go there
    disabled: frozenset[tuple[str, int]] = frozenset()  # ldp-disable, as (interface, 4 or 6)
    keep_at_stop: bool = False  # graceful restart: leave the data plane forwarding when lsrd stops
    starved_fecs: int = 0  # how many FECs wait for a label because the pool is exhausted
    problem: str = ""


LOCAL = "local"  # the column of our own labels, the null ones included


class LdpBindings:
    """LDP's settings, peers and labels. From ldp-labels.

    Besides LOCAL, `labels` has a column of accepted labels for each key of `peers`. `claimed` has every label of ours
    that a peer may send with, and so that nothing static may have yet. The peers' labels are good until `deadline`.
    """

    def __init__(self, index: FecIndex | None = None) -> None:
        self.settings = Value("ldp-settings", LdpSettings, LdpSettings())
        self.peers: Table[str, LdpPeer] = Table("ldp-peers", str, LdpPeer)
        self.labels = FecTable("ldp-labels", index)
        self.local = self.labels[LOCAL]
        self.claimed: Value[tuple[LabelRange, ...]] = Value("claimed-labels", tuple[LabelRange, ...], ())
        self.deadline = Value("ldp-deadline", int, 0)  # in monotonic nanoseconds
        self.tables: list[AnyTable] = [self.settings, self.peers, self.labels, self.claimed, self.deadline]


class CatchUp(Struct, frozen=True, tag=True):
    """From ldp-labels. Returns once forwarding is at work or, with `installed`, has acted on all it was told."""

    installed: bool


# Configuration: from the agent.


class LabelBlock(Struct, frozen=True):
    first: int
    last: int
    managed: bool  # LDP takes labels from it; else it is kept free for applications


class MplsConfig(Struct, frozen=True):
    ttl_propagate: bool = True
    drop_early_end: bool = False  # drop what has a label of ours and no LSP to go on by, rather than route it


class MplsInterfaceConfig(Struct, frozen=True):
    enabled: bool = False
    maximum_labeled_packet: int | None = None


class IpConfig(Struct, frozen=True):
    """An interface's IPv4 or IPv6 settings. None leaves the kernel's value alone."""

    enabled: bool | None = None
    forwarding: bool | None = None
    mtu: int | None = None
    addresses: frozenset[tuple[bytes, int]] = frozenset()


class InterfaceConfig(Struct, frozen=True):
    enabled: bool | None = None
    ipv4: IpConfig = IpConfig()
    ipv6: IpConfig = IpConfig()


def ip_state_table() -> Table[int, InterfaceConfig]:
    """The kernel's IPv4 and IPv6 settings of each interface, by ifindex, without addresses. From forwarding."""
    return Table("ip-settings", int, InterfaceConfig)


class StaticRoute(Struct, frozen=True):
    kind: RouteKind  # CONNECTED stands for "receive"
    hops: tuple[tuple[str, bytes], ...] = ()  # interface and address; one of them may be empty


class Operation(StrEnum):
    IMPOSE = "impose-and-forward"
    POP = "pop-and-forward"
    POP_IMPOSE = "pop-impose-and-forward"
    SWAP = "swap-and-forward"
    POP_LOOKUP = "pop-and-lookup"


# Static LSPs and their states come by the ten thousand: so they cross links as arrays, without their names.
class StackEntry(Struct, frozen=True, array_like=True, gc=False):
    label: int
    traffic_class: int | None = None
    ttl: int | None = None


class StaticNhlfe(Struct, frozen=True, array_like=True, gc=False):
    """One configured next hop of a static LSP, with the labels that it pushes."""

    index: str = ""
    interface: str = ""  # empty: the one on whose subnet `address` is
    address: bytes = b""  # empty: the other end of `interface`
    stack: tuple[StackEntry, ...] = ()  # top first
    loadshare: int = 1
    primary: bool = True
    backup: bool = False
    backup_index: str | None = None


class StaticLsp(Struct, frozen=True, array_like=True, gc=False):
    operation: Operation
    fec: int | None = None  # for IMPOSE, and `in_label` for the others
    in_label: int | None = None
    in_interface: str = ""
    nhlfes: tuple[StaticNhlfe, ...] = ()


class Configuration:
    """The part of the configuration that forwarding applies. From the agent."""

    def __init__(self) -> None:
        self.mpls = Value("mpls", MplsConfig, MplsConfig())
        self.blocks: Table[str, LabelBlock] = Table("label-blocks", str, LabelBlock)
        self.mpls_interfaces: Table[str, MplsInterfaceConfig] = Table("mpls-interfaces", str, MplsInterfaceConfig)
        self.interfaces: Table[str, InterfaceConfig] = Table("interface-config", str, InterfaceConfig)
        self.static_routes: Table[int, StaticRoute] = Table("static-routes", int, StaticRoute)
        self.static_lsps: Table[str, StaticLsp] = Table("static-lsps", str, StaticLsp)
        self.zebra_socket: Value[str | None] = Value("zebra-socket", str, None)
        self.tables: list[AnyTable] = [
            self.mpls,
            self.blocks,
            self.mpls_interfaces,
            self.interfaces,
            self.static_routes,
            self.static_lsps,
            self.zebra_socket,
        ]


# The LFIB: from forwarding to the agent.


NO_DATAPLANE = "the data plane is none"  # the reason of an entry that would otherwise be installed


LabelledHops = tuple[tuple[NextHop, int], ...]  # each with its label, which may be implicit null


class LdpPath(Struct, frozen=True):
    peer: str  # its label is in that column of `Lfib.used`
    hop: NextHop


class LdpPaths(Struct, frozen=True):
    """What many LDP entries share. A FEC is up while it has a path."""

    paths: tuple[LdpPath, ...] = ()
    reason: str = ""  # why the entries are not installed; empty if they are
    ends_early: bool = False  # though they are not, their incoming label is popped and IP routes the packet


class NhlfeState(Struct, frozen=True, array_like=True, gc=False):
    hop: NextHop | None = None  # as resolved
    active: bool = False
    reason: str = ""  # why it could not carry traffic
    via: int | None = None  # the prefix of the LSP that a next hop on no connected subnet follows; `hop` has no link


class StaticState(Struct, frozen=True, array_like=True, gc=False):
    nhlfes: tuple[NhlfeState, ...] = ()  # one for each of the StaticLsp
    reason: str = ""  # why the LSP is not installed; empty if it is


class Status(Struct, frozen=True):
    dataplane: str  # "kernel", "bpf" or "none"
    why: str
    problems: tuple[str, ...] = ()  # what on this host keeps MPLS, or the configuration, from working
    starved_fecs: int = 0


def route_lsp_name(fec: int) -> str:
    """The name of the static LSP that stands for a static route with a next hop on no connected subnet."""
    return f"route {fec_text(fec)}"


def all_static_lsps(config: Configuration, lfib: "Lfib") -> Table[str, StaticLsp]:
    """A table that follows the configured static LSPs and those that stand for static routes."""
    merged: Table[str, StaticLsp] = Table("all-static-lsps", str, StaticLsp)

    def update(names: Iterable[str]) -> None:
        merged.update({name: config.static_lsps.get(name) or lfib.route_lsps.get(name) for name in names})

    for table in (config.static_lsps, lfib.route_lsps):
        table.watch(update)
        update(table)
    return merged


class Lfib:
    """The state of LDP's entries and of static LSPs, as installed. From forwarding.

    An LDP entry exists where `paths` has a cell, an ID in `path_sets` that behaves like those of `Rib.groups`. `used`
    has the labels in use for forwarding, in a column per peer that is named as in `LdpBindings`.

    `static_prefixes` and `ldp_paths` are the LSP table as it is installed. Other processes ask them which LSP a prefix
    enters: the static one if there is one, and else LDP's.
    """

    def __init__(self, index: FecIndex | None = None) -> None:
        self.path_sets: Table[int, LdpPaths] = Table("ldp-paths", int, LdpPaths)
        self.ldp = FecTable("lfib", index)
        self.paths, self.in_labels = self.ldp["paths"], self.ldp["in-label"]
        self.used = FecTable("used-labels", self.ldp.index)
        self.static: Table[str, StaticState] = Table("static-state", str, StaticState)
        self.static_prefixes: Table[int, str] = Table("static-prefixes", int, str)  # the name of each one's LSP
        self.route_lsps: Table[str, StaticLsp] = Table("route-lsps", str, StaticLsp)  # see `route_lsp_name`
        self.labels_in_use: Table[str, int] = Table("labels-in-use", str, int)  # by manager block
        self.status: Value[Status | None] = Value("forwarding-status", Status, None)
        self.tables: list[AnyTable] = [
            self.path_sets,
            self.ldp,
            self.used,
            self.route_lsps,
            self.static,
            self.static_prefixes,
            self.labels_in_use,
            self.status,
        ]

    def ldp_paths(self, fec: int) -> tuple[LabelledHops, str]:
        """The next hops of LDP's entry for a prefix, and why the data plane does not have it."""
        found = self.path_sets.get(self.paths.get(fec), LdpPaths())
        labelled = ((path.hop, self.used[path.peer].get(fec)) for path in found.paths)
        return tuple((hop, label) for hop, label in labelled if label != ABSENT), found.reason


class Feature(Enum):
    """What not every data plane can do. The value is the name to refuse it by."""

    INCOMING_INTERFACE = "incoming-interface"
    MAXIMUM_LABELED_PACKET = "maximum-labeled-packet"
    LABEL_TRAFFIC_CLASS = "a traffic-class in a label stack entry"
    LABEL_TTL = "a ttl in a label stack entry"
    IPV6_OVER_IPV4 = "an IPv4 next hop for an IPv6 prefix"
    COUNTERS = "counters per entry"


class Capabilities(Struct, frozen=True, tag=True):
    """What the data plane can do. Sent as soon as the agent connects, since a snapshot may have to wait for LDP."""

    dataplane: str
    unsupported: frozenset[Feature]
    max_paths: int
    max_labels: int
    last_in_label: int


class FecEvents(Struct, frozen=True, tag=True):
    """FECs that got their first path or lost their last, packed by `ipc.fec.pack`."""

    time_ns: int
    up: bytes
    down: bytes


class ReadCounters(Struct, frozen=True, tag=True):
    """Asks for the counters of these labels and FECs. Returns Counters."""

    labels: list[int]
    fecs: bytes  # packed


class Counters(Struct, frozen=True):
    labels: list[tuple[int, int]]  # packets and octets, in the order asked for
    fecs: list[tuple[int, int]]


class ReadDrops(Struct, frozen=True, tag=True):
    """Returns dict[str, int]: packets that the data plane dropped, by reason."""


class ReadStatistics(Struct, frozen=True, tag=True):
    """Returns dict[int, dict[str, int]]: by ifindex, the fields of rtnl_link_stats64. Updates `ip_state_table` too."""

    ifindexes: list[int] | None = None  # the links that are wanted; None for all


class ReadStatus(Struct, frozen=True, tag=True):
    """Looks the host over again, and returns once `Lfib.status` is up to date."""


AgentRequest = ReadCounters | ReadDrops | ReadStatistics | ReadStatus
