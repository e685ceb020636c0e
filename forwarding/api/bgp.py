"""What the forwarding manager tells the agent about BGP's routes and about FRR's zebra."""

from enum import StrEnum

from msgspec import Struct

from forwarding.api import NextHop, NextHopGroup
from forwarding.api.label_ranges import LabelRange
from ipc.replication import AnyTable
from ipc.table import Table, Value


class ZebraState(Struct, frozen=True):
    reason: str = "not connected yet"  # why there is no connection; empty if there is one
    version: str = ""  # FRR's, or the releases that it may be
    malformed_messages: int = 0
    labelled_routes: int = 0  # host routes whose labels zebra has been given
    reserved: tuple[LabelRange, ...] = ()  # ours, with zebra's consent
    refused: tuple[LabelRange, ...] = ()  # wanted by us, but held by another client of zebra


class Source(StrEnum):
    """Who tells us the next hops of a BGP route."""

    ZEBRA = "zebra"
    BIRD = "bird"


class NextHopState(Struct, frozen=True):
    """One BGP next hop. It is connected if it has neither a FEC nor a reason."""

    routes: int
    fec: int | None = None  # the prefix of the LSP that its routes follow
    reason: str = ""  # why they follow none


class BgpState:
    """The connection to zebra, while it is configured, and the next hops by source and address."""

    def __init__(self) -> None:
        self.zebra: Value[ZebraState | None] = Value("zebra-state", ZebraState, None)
        self.next_hops: Table[tuple[Source, bytes], NextHopState] = Table(
            "bgp-next-hops", tuple[Source, bytes], NextHopState
        )
        self.tables: list[AnyTable] = [self.zebra, self.next_hops]


class ReadBgpRoutes(Struct, frozen=True, tag=True):
    """Asks for BGP's routes of an IP version: all, or those to some prefixes. Returns list[BgpRoutes].

    They are not mirrored, since a full table would cost each process that mirrors it over 100 MB.
    """

    version: int
    fecs: bytes | None = None  # packed


class BgpRoutes(Struct, frozen=True):
    """Prefixes that share their kernel route, and the paths of their LSPs with the labels of each."""

    fecs: bytes  # packed
    group: NextHopGroup
    paths: tuple[tuple[NextHop, tuple[int, ...]], ...] = ()
