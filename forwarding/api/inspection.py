"""What LSP ping asks the forwarding manager. Besides, it mirrors `Host` and `mpls_mtus_table` of `forwarding.api`."""

from msgspec import Struct

from forwarding.api import NextHop, NextHopGroup, Operation


class Downstream(Struct, frozen=True):
    """One next hop of an LSP."""

    hop: NextHop
    interface: str
    mtu: int  # the largest labelled packet
    labels: tuple[int, ...]  # top first; LDP's implicit null is listed as 3
    peer: str = ""  # for LDP


class Lsp(Struct, frozen=True):
    """An LFIB entry, with its next hops as read back from the data plane."""

    owner: str  # "ldp" or "static"; empty for an entry that only the data plane has
    name: str  # the static LSP's, or the prefix
    operation: Operation
    fec: int | None
    in_label: int | None
    in_interface: str
    downstream: tuple[Downstream, ...]
    reason: str  # why it is not installed; empty if it is


class FindLabel(Struct, frozen=True, tag=True):
    """Returns the Lsp for an incoming label, or None."""

    label: int
    ifindex: int = 0  # where it arrived


class FindFec(Struct, frozen=True, tag=True):
    """Returns FecState."""

    fec: int
    ifindex: int = 0


class Flow(Struct, frozen=True, array_like=True):
    """The fields of a labelled packet on which the choice among paths may depend."""

    labels: tuple[int, ...]
    """As received, top first."""
    source: bytes
    destination: bytes
    protocol: int = 17
    source_port: int = 0
    destination_port: int = 0
    router_alert: bool = False
    """Whether it has that IP option, which in IPv6 puts a hop-by-hop header before the protocol's own."""


class FindBranches(Struct, frozen=True, tag=True):
    """Returns list[NextHop | None]: where the data plane sends each flow."""

    flows: list[Flow]


class FindStatic(Struct, frozen=True, tag=True):
    """Returns the Lsp of a static LSP, or None."""

    name: str


class FecState(Struct, frozen=True):
    """All that this router knows about a FEC."""

    route: NextHopGroup | None
    local_label: int | None  # what LDP bound; a null label means that this router is the egress
    ldp: Lsp | None
    static: Lsp | None  # where it has a downstream, traffic takes it rather than `ldp`
    ldp_on_interface: bool = False  # LDP is enabled on the interface asked about, or a peer is on its subnet
    ends_here: bool = False  # the prefix is this router's, or lies where packets go on without labels


OamRequest = FindLabel | FindFec | FindStatic | FindBranches
