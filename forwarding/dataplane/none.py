"""The data plane that forwards nothing, for running the control plane alone."""

from collections.abc import Iterator, Sequence

from forwarding.api import Feature
from forwarding.api.inspection import Flow
from forwarding.dataplane import Action, Dataplane, Interface, Kind, Path


class NoDataplane(Dataplane):
    """Accepts every change and keeps none."""

    name = "none"
    forwards = False
    unsupported = frozenset({Feature.COUNTERS})

    def set_ttl_propagate(self, propagate: bool) -> None:
        pass

    def set_interface(self, interface: Interface) -> None:
        pass

    def remove_interface(self, ifindex: int) -> None:
        pass

    def set_neighbor(self, ifindex: int, address: bytes, mac: bytes | None) -> None:
        pass

    def install(
        self, kind: Kind, keys: Sequence[int], action: Action, labels: Sequence[Sequence[int]] = ()
    ) -> dict[int, str]:
        return {}

    def remove(self, kind: Kind, keys: Sequence[int]) -> None:
        pass

    def lookup(self, kind: Kind, key: int) -> Action | None:
        return None

    def read(self, kind: Kind) -> Iterator[tuple[int, Action]]:
        return iter(())

    def branches(self, flows: Sequence[Flow]) -> list[Path | None]:
        return [None] * len(flows)

    def close(self, *, keep_forwarding: bool = False) -> None:
        pass
