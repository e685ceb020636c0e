"""Large lists of FECs as lsrd.Operations/ReadFecs reads them: in order, and only the part that a client selects."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import Any, ClassVar, NamedTuple, TypeVar

from agent.models.base import Row, Tree
from ipc import fec as fecs

K = TypeVar("K")

_SLICE_ROWS = 2048
_MOST_HOST_BITS_LISTED = 10  # for a larger prefix it is quicker to go through the table


class Selection(NamedTuple):
    """Which entries are wanted. None selects all."""

    prefix: int | None = None  # this FEC and those within it
    lsr_id: str | None = None
    label_space_id: int | None = None
    owner: str | None = None
    label: int | None = None

    @property
    def has_peer(self) -> bool:
        return self.lsr_id is not None or self.label_space_id is not None

    def admits_peer(self, ldp_id: str) -> bool:
        lsr_id, _, space = ldp_id.partition(":")
        return self.lsr_id in (None, lsr_id) and self.label_space_id in (None, int(space))

    def candidates(self) -> list[int] | None:
        """Every FEC that the prefix could select, if those are few."""
        if self.prefix is None or (host_bits := _host_bits(self.prefix)) > _MOST_HOST_BITS_LISTED:
            return None
        first, longer = self.prefix, 1 << 8 * len(fecs.address(self.prefix))
        return [
            first + bits * longer + (number << host_bits - bits)
            for bits in range(host_bits + 1)
            for number in range(1 << bits)
        ]

    def within(self, every_fec: Callable[[], Iterable[int]]) -> list[int]:
        """The FECs of a table that the prefix selects. Some that the table lacks may be among them."""
        if self.prefix is None:
            return list(every_fec())
        if (few := self.candidates()) is not None:
            return few
        first, host_bits = self.prefix, _host_bits(self.prefix)
        mask = (1 << 8 * len(fecs.address(first))) - (1 << host_bits)
        network, last = first & mask, fecs.host(fecs.address(first)) + (1 << host_bits) - 1
        return [fec for fec in every_fec() if fec & mask == network and first <= fec <= last]


def _host_bits(fec: int) -> int:
    return 8 * len(fecs.address(fec)) - fecs.length(fec)


class Selectable(ABC):
    """A large list that ReadFecs can read. Its rows, and `entry`, are as in `Rows`."""

    filters: ClassVar[tuple[str, ...]]  # the fields of Selection that apply to it, with hyphens

    @abstractmethod
    async def select(self, wanted: Selection) -> Iterator[Sequence[Row | None]]:
        """The wanted rows in order, with fresh counters. Each slice is read when it is asked for."""

    @abstractmethod
    def entry(self, shape: Any, /, *values: Any) -> Tree:
        """The entry of a row."""


def in_address_order(unordered: Iterable[int]) -> list[int]:
    """FECs with IPv4 before IPv6, then by address, then by length."""
    by_length = sorted(unordered)
    ipv4 = [fec for fec in by_length if fec < fecs.IPV6_BASE]
    return [*sorted(ipv4, key=((1 << 32) - 1).__and__), *sorted(by_length[len(ipv4) :], key=((1 << 128) - 1).__and__)]


def slices(keys: Sequence[K]) -> Iterator[Sequence[K]]:
    return (keys[start : start + _SLICE_ROWS] for start in range(0, len(keys), _SLICE_ROWS))
