# ruff: noqa: B027 - the empty methods are those that not every data plane needs
"""The one interface to the data planes. `choose.open_dataplane` returns an implementation.

Every entry belongs to a `Group`, and a pseudowire follows the group of a prefix. What a data plane reports is read from
the kernel. Opening one does not disturb what an earlier process left forwarding. The owner installs what it wants, and
then calls `sweep` and `take_over`. Every call that is no coroutine costs in proportion to its arguments.
"""

import enum
from abc import ABC, abstractmethod
from collections.abc import Callable, Hashable, Iterable, Sequence
from typing import ClassVar

from msgspec import Struct

from forwarding import api
from forwarding.api import Feature, RouteOptions
from forwarding.api.inspection import Flow
from forwarding.dataplane.circuits import Circuits
from ipc.fec_table import FecTable

ROUTE_TABLE = 646
"""The routing table of the IP routes that a data plane adds. They are not FECs."""

OWN_LINKS = ("lsrd-gso0", "lsrd-gso1")
"""The veth pair in which the bpf data plane has large packets segmented. It is no interface of the router."""


class DataplaneError(Exception):
    """The data plane cannot be used, or refused a change that is not about one entry."""


class Kind(enum.IntEnum):
    """What an entry matches."""

    LABEL = 0
    """The key is the top label, which is removed."""
    PREFIX = 1
    """The key is a FEC (see ipc.fec), matched against the IP destination."""


class Path(Struct, frozen=True, array_like=True):
    """One NHLFE. Implicit null among the labels stands for no label."""

    ifindex: int
    address: bytes
    """The next hop, 4 or 16 bytes, of either family whatever the payload; empty on a link without link addresses."""
    labels: tuple[int, ...] = ()
    """Pushed, top first: none is a pop, one a swap, more a pop and impose."""
    weight: int = 1
    marks: tuple[tuple[int | None, int | None], ...] = ()
    """Empty, or for each label its traffic class and TTL (1 to 255); None takes the value from the packet."""
    enters: int | None = None
    """The prefix of another LSP that the path follows. Its packets count as imposed there too. It is not read back."""
    signalled: bool = False
    """Whether it rests on a peer's label, and so ends with `Dataplane.expire_at`. It is not read back."""


class Action(Struct, frozen=True, array_like=True):
    """What is done with a packet that matches.

    Without paths, a label is popped and what it covered is looked up, and a prefix is left to IP routing. Every
    unlabelled route that lies inside a labelled prefix needs such an entry, or the shorter prefix takes its traffic.
    """

    paths: tuple[Path, ...] = ()
    incoming_ifindex: int = 0
    """The only interface on which it matches. Elsewhere a label is dropped, and a prefix left to IP routing."""
    steer: bool = False
    """For a prefix: the kernel may have no route to it, or one that leads elsewhere, as with a static LSP."""
    ends_early: bool = False
    """For a label that has no usable path: pop it if it is the last, for IP to route the packet, and else drop it."""
    standby: tuple[Path, ...] = ()
    """Paths that a data plane may use at once when none of `paths` is left, before it is given another action."""
    other_hops: tuple[Path, ...] = ()
    """For a prefix: further next hops of its route. What the kernel sends to those takes one of `paths` instead."""
    route_options: RouteOptions | None = None
    """For a prefix: those of its route, for a data plane that adds a route in its place. They are not read back."""


class Group(Struct, frozen=True):
    """An action that entries share."""

    action: Action
    name: Hashable = None
    """By which `Dataplane.update` changes the action. Only prefixes can be in a named group that has no peers, and a
    data plane need not count those."""
    peers: tuple[str, ...] = ()
    """For each path of a named group, the peer whose label for an entry's FEC goes on top. An entry uses the paths for
    which there is one. At the ingress, the kernel's choice among those stands."""


class Interface(Struct, frozen=True):
    """What a data plane needs to know about a link."""

    ifindex: int
    name: str
    mac: bytes
    """Six bytes on Ethernet; anything else marks another kind of link."""
    mtu: int
    mpls_input: bool = False
    maximum_labeled_packet: int = 0
    """Labels included; 0 leaves the MTU as the only limit."""
    ipv4: bytes = b""
    """The source of ICMP errors about packets that leave here: an address of the link, or else of the router."""
    ipv6: bytes = b""
    """The same for ICMPv6; not link-local."""


class Counters(Struct, frozen=True, array_like=True, gc=False):
    packets: int = 0
    octets: int = 0


class Dataplane(ABC):
    """Forwards labelled packets, and imposes labels, by the entries that are installed in it."""

    name: ClassVar[str]
    idle_reason: ClassVar[str] = ""
    """Why an entry that `install` has accepted forwards nothing; empty if it does."""
    needs_neighbors: ClassVar[bool] = False
    """Whether next hops must be resolved and given to `set_neighbor`."""
    follows_labels_slowly: ClassVar[bool] = False
    """Whether an entry keeps a peer's label until it is installed again."""
    unsupported: frozenset[Feature] = frozenset()
    max_paths: ClassVar[int] = 16
    max_labels: ClassVar[int] = 16
    last_in_label: ClassVar[int] = (1 << 20) - 1

    reason: str = ""
    """Why this data plane is the one in use."""
    is_last_resort: bool = False
    """Whether it forwards nothing, and is in use only because `auto` found no other."""
    adopted: bool = False
    """Whether an earlier process had left it running."""
    is_waiting: bool = False
    """Whether that process left another data plane or other maps, which go on forwarding until `take_over`."""
    adopted_deadline_ns: int = 1
    """What that process last gave to `expire_at`. Where that is unknown it counts as long past."""
    circuits: Circuits
    on_failure: Callable[[Sequence[int]], None] = staticmethod(lambda _: None)
    """Told the FECs whose entries could not follow their group or their labels, and must be installed again."""
    on_lost: Callable[[Kind, Sequence[int]], None] = staticmethod(lambda *_: None)
    """Told by `repair` the keys whose routes another program has removed or replaced, to be installed again."""
    _peer_labels = FecTable("no-labels")

    def set_ttl_propagate(self, propagate: bool) -> None:
        """Choose the uniform (True) or the pipe model of RFC 3443."""

    def expire_at(self, deadline_ns: int) -> None:
        """Have signalled paths and pseudowires stop at this monotonic time, whether or not a process runs then."""
        self.circuits.expire_at(deadline_ns)

    def why_unusable(self, link: api.Interface) -> str:
        """What about a link's kind keeps this data plane from using it; empty if nothing."""
        return f"this {link.kind} link carries only IP" if link.ip_only else ""

    def set_interface(self, interface: Interface) -> None:
        """Describe a link, before any path uses it and whenever it changes. Raises DataplaneError."""

    def remove_interface(self, ifindex: int) -> None:
        """Forget a link, which may be gone already."""

    def set_neighbor(self, ifindex: int, address: bytes, mac: bytes | None) -> None:
        """Give or withdraw the MAC address of a next hop, for all the entries that use it."""

    def follow_labels(self, labels: FecTable) -> None:
        """Take the peers' labels from this table, which has a column for each. Call it before a group names a peer."""
        self._peer_labels = labels

    @abstractmethod
    def install(self, kind: Kind, keys: Sequence[int], group: Group, fecs: Sequence[int] = ()) -> dict[int, str]:
        """Add or atomically replace entries of a group, and return why, for each key that failed.

        If the group has peers, `fecs` has the FEC of each key, for which one of them at least must have a label.
        A key that failed has no entry afterwards. The kernel drops routes silently when their link goes down or loses
        its addresses, so entries that use such a link must be installed again when it is back.
        """

    def update(self, group: Group) -> None:
        """Give the entries of a named group another action, if it has any. Raises DataplaneError.

        They may follow only as `run` gets to them. Where the group has peers, a change of it or of their labels may
        even wait until each entry is installed again, which their owner must do to learn what became of it.
        """

    def reinstall(self, ifindexes: set[int]) -> None:
        """Install again the named groups without peers that use these links."""

    async def run(self) -> None:
        """Do what `update` and `reinstall` have left for later."""

    @abstractmethod
    def remove(self, kind: Kind, keys: Sequence[int]) -> None:
        """Remove entries and their counters; a key without an entry is ignored."""

    @abstractmethod
    def lookup(self, kind: Kind, key: int) -> Action | None:
        """Read the entry with exactly this key. Each path has its whole stack, without implicit nulls."""

    @abstractmethod
    def keys(self, kind: Kind) -> Iterable[int]:
        """The labels or FECs that have an entry. Those that are only left to IP routing may be missing."""

    def sweep(self, kind: Kind, wanted: Callable[[int], bool]) -> int:
        """Remove the entries that are not wanted, which ends an adoption, and return how many there were."""
        stale = [key for key in self.keys(kind) if not wanted(key)]
        self.remove(kind, stale)
        return len(stale)

    async def take_over(self) -> None:
        """Start to forward by the entries installed so far, and remove what an earlier process left in their place."""

    def counters(self, kind: Kind, keys: Sequence[int] | None = None) -> dict[int, Counters]:
        """What these entries, or all, have forwarded. An entry that has forwarded nothing is left out."""
        return {}

    def clear_counters(self, kind: Kind, keys: Sequence[int]) -> None:
        """Start these entries' counters again at zero."""

    def problems(self) -> list[str]:
        """What on this host keeps this data plane from forwarding as it should."""
        return []

    async def watch(self, on_change: Callable[[], None]) -> None:
        """Report each change by another program to a route, a nexthop object or the veth pair of ours."""

    def needs_repair(self) -> bool:
        """Whether another program has removed tc filters without which packets are still forwarded."""
        return False

    def repair(self) -> None:
        """Put back what other programs have undone, as far as that is possible."""

    def obstacle(self, kind: Kind, ifindex: int, steer: bool = False) -> str:
        """Why installed entries would not see the packets of a link; empty if they would.

        For LABEL those are the labelled packets that arrive on it, and for PREFIX the IP packets that leave by it.
        """
        return ""

    def drops(self) -> dict[str, int]:
        """Dropped packets by reason."""
        return {}

    @abstractmethod
    def branches(self, flows: Sequence[Flow]) -> list[Path | None]:
        """The path that each flow takes through the label entry really installed, or None if it is not sent on."""

    @abstractmethod
    def close(self, *, keep_forwarding: bool = False) -> None:
        """Remove and restore all that this process and those it adopted from have changed, or leave it running."""

    def refusal(self, group: Group) -> str | None:
        """Why this data plane cannot perform a group's action, if it cannot."""
        action = group.action
        if len(action.paths) + len(action.standby) > self.max_paths:
            return f"the {self.name} data plane supports at most {self.max_paths} paths"
        if any(len(path.labels) + bool(group.peers) > self.max_labels for path in action.paths):
            return f"the {self.name} data plane supports at most {self.max_labels} labels in a stack"
        marks = [mark for path in action.paths for mark in path.marks]
        needs = {
            Feature.LABEL_TRAFFIC_CLASS: any(traffic_class is not None for traffic_class, _ in marks),
            Feature.LABEL_TTL: any(ttl is not None for _, ttl in marks),
            Feature.INCOMING_INTERFACE: action.incoming_ifindex != 0,
        }
        for feature, needed in needs.items():
            if needed and feature in self.unsupported:
                return f"the {self.name} data plane does not support {feature.value}"
        return None
