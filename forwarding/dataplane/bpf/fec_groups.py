"""LDP's entries on the bpf data plane."""

from collections.abc import Hashable, Mapping, Sequence

from forwarding.dataplane import Action, DataplaneError, FecGroups, Kind
from forwarding.dataplane.bpf.links import Links
from forwarding.dataplane.bpf.maps.entries import Entries
from forwarding.dataplane.bpf.steering import SteeringRoutes


class BpfFecGroups(FecGroups):
    """Gives each FEC one row, which its label and its prefix both lead to."""

    def __init__(self, entries: Entries, links: Links, steering: SteeringRoutes) -> None:
        self._entries, self._links, self._steering = entries, links, steering

    def assign(
        self,
        fecs: Sequence[int],
        name: Hashable,
        action: Action,
        peers: Sequence[str],
        labels: Mapping[str, Sequence[int]],
    ) -> None:
        self._links.prepare(action)
        self._entries.collect_if_due()
        self._entries.assign(fecs, self._entries.set_group(name, action, peers), labels)

    def install(self, kind: Kind, keys: Sequence[int], fecs: Sequence[int]) -> dict[int, str]:
        try:
            failed = self._entries.point_to_fecs(kind, keys, fecs)
        except DataplaneError as error:
            failed = dict.fromkeys(keys, str(error))
        self._entries.remove(kind, list(failed))
        if kind == Kind.PREFIX:
            self._steering.remove(keys)  # those of a static LSP that had the prefix
        return failed

    def install_prefixes(self, name: Hashable, action: Action, fecs: Sequence[int]) -> dict[int, str]:
        try:
            self._links.prepare(action)
            self._entries.collect_if_due()
            failed = self._entries.point_to_group(fecs, self._entries.set_group(name, action, ()))
        except DataplaneError as error:
            failed = dict.fromkeys(fecs, str(error))
        self._entries.remove(Kind.PREFIX, list(failed))
        self._steering.remove(fecs)
        return failed

    def update(self, name: Hashable, action: Action, peers: Sequence[str]) -> None:
        if name in self._entries.groups:
            self._links.prepare(action)
            self._entries.set_group(name, action, peers)

    def set_labels(self, peer: str, fecs: Sequence[int], labels: Sequence[int]) -> None:
        self._entries.set_labels(peer, fecs, labels)
