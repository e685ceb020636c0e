"""The label information base: the tables that all procedures share."""

from collections.abc import Callable, Iterable, Mapping

from forwarding.api import Host, LabelPool, LdpBindings, Rib
from forwarding.api.pseudowires import Signalling
from ipc.fec_table import FecIndex, FecTable
from ldp.labels.policy import FecFilter, PrefixFilter
from ldp.labels_api import Config, Tables
from ldp.session_api import PeerRoutes


class Lib:
    """The tables of ldp-labels, and the filters that are compiled from its prefix sets."""

    def __init__(self, clock: Callable[[], float]) -> None:
        self.clock = clock
        self.index = FecIndex()
        self.host, self.rib, self.pool = Host(), Rib(self.index), LabelPool()  # From forwarding.
        self.bindings = LdpBindings(self.index)  # To forwarding and the agent.
        self.pseudowires = Signalling()  # With forwarding.
        self.agent = Tables(self.index)
        self.peer_routes = PeerRoutes()  # With ldp-wire.
        self.private = FecTable("private", self.index)
        self.local = self.bindings.local
        self._filters: dict[str, PrefixFilter] = {}
        self.agent.prefix_sets.watch(self._forget_filters)

    @property
    def config(self) -> Config:
        return self.agent.config.value

    def filter(self, name: str | None) -> PrefixFilter | None:
        """The filter of a prefix set. It is the same object for as long as the set stays the same."""
        if name is None:
            return None
        if name not in self._filters:
            self._filters[name] = PrefixFilter(self.agent.prefix_sets[name])
        return self._filters[name]

    def fec_filter(self, versions: Iterable[int], names: Mapping[int, str]) -> FecFilter:
        """A filter for those of the IP versions that are enabled, each subject to its named prefix set."""
        return FecFilter(
            {version: self.filter(names.get(version)) for version in versions if version in self.config.families}
        )

    def _forget_filters(self, changed: Iterable[str]) -> None:
        for name in changed:
            self._filters.pop(name, None)
