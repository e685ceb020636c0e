"""The data plane that forwards nothing, for running the control plane alone."""

import pathlib
from collections.abc import Sequence

from forwarding import api
from forwarding.api import NO_DATAPLANE, Feature
from forwarding.api.inspection import Flow
from forwarding.dataplane import Action, Dataplane, Group, Kind, Path
from forwarding.dataplane.bpf.circuits import BpfCircuits


class NoDataplane(Dataplane):
    """Accepts every change and keeps none."""

    name = "none"
    idle_reason = NO_DATAPLANE
    unsupported = frozenset({Feature.COUNTERS})

    def __init__(self, state_dir: pathlib.Path) -> None:
        self.circuits = self._circuits = BpfCircuits(state_dir, None)

    def why_unusable(self, link: api.Interface) -> str:
        return ""

    def install(self, kind: Kind, keys: Sequence[int], group: Group, fecs: Sequence[int] = ()) -> dict[int, str]:
        return {}

    def remove(self, kind: Kind, keys: Sequence[int]) -> None:
        pass

    def lookup(self, kind: Kind, key: int) -> Action | None:
        return None

    def keys(self, kind: Kind) -> list[int]:
        return []

    def branches(self, flows: Sequence[Flow]) -> list[Path | None]:
        return [None] * len(flows)

    def close(self, *, keep_forwarding: bool = False) -> None:
        self._circuits.close()
