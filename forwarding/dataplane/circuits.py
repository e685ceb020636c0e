"""The part of a data plane that forwards pseudowires."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Iterator, Mapping

from msgspec import Struct

from forwarding.api import Interface
from forwarding.api.pseudowires import Traffic


class Entry(Struct, frozen=True):
    """How one attachment circuit is forwarded. While it is not up, its frames are dropped both ways."""

    in_labels: tuple[int, ...]
    out_label: int | None
    lsp: int | None  # the prefix whose group carries the frames, so that a reroute rewrites no pseudowire
    mtu: int
    control_word: bool
    up: bool
    signalled: bool = False


class Circuits(ABC):
    """The attachment circuits, by ifindex. A method that returns a string says why it failed; empty if it did not."""

    needs_neighbors = False
    """Whether the next hops of the LSPs must be given to `set_neighbor`, since the data plane is not given them."""
    on_changed: Callable[[Iterable[int]], None] = staticmethod(lambda _: None)
    """Told the links for which `attach` may now give another answer."""

    @abstractmethod
    def load(self) -> bool:
        """Get ready to forward, and return whether that changes what `attach` says of every circuit."""

    @abstractmethod
    def attach(self, ifindex: int | None) -> str:
        """Take a link's frames away from the host, even if they cannot be forwarded. None asks only whether any can."""

    @abstractmethod
    def install(self, ifindex: int, entry: Entry) -> str:
        """Add or replace a circuit's entry, which keeps its counters."""

    @abstractmethod
    def remove(self, ifindex: int) -> None:
        """Stop forwarding a circuit. Its link is restored by `detach_unused`."""

    @abstractmethod
    def set_core(self, links: Mapping[int, Interface]) -> None:
        """Take the frames of pseudowires on these links."""

    @abstractmethod
    def detach_unused(self) -> Iterator[int]:
        """Restore the links that have no role any more, also from an earlier process, and yield each in turn."""

    @abstractmethod
    def unload(self, *, keep_closed: bool = False) -> None:
        """Undo all that pseudowires have changed on the host, or all but closing the circuits.

        Closing the data plane does neither.
        """

    @abstractmethod
    def set_neighbor(self, ifindex: int, address: bytes, mac: bytes | None) -> None:
        """As `Dataplane.set_neighbor`."""

    @abstractmethod
    def expire_at(self, deadline_ns: int) -> None:
        """As `Dataplane.expire_at`."""

    @abstractmethod
    def traffic(self) -> Mapping[int, tuple[Traffic, int]]:
        """Each circuit's counters, and the MTU that the largest frame would have needed which the core refused."""

    @abstractmethod
    def repair(self) -> None:
        """Put back what other programs have undone on the veth pair."""

    @abstractmethod
    def problems(self) -> list[str]:
        """What keeps pseudowires from being forwarded, besides what concerns only one."""

    @abstractmethod
    async def run(self) -> None:
        """Notice what other programs undo, and try again a while after each failure."""
