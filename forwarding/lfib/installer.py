"""Shares the data plane between LDP, static LSPs and BGP routes."""

from collections.abc import Callable, Sequence
from itertools import compress

from forwarding.dataplane import Action, Dataplane, Group, Kind
from ipc.fec_table import ABSENT, FecIndex, FecTable

_UNLABELLED, _LABELLED, _OF_BGP = 0, 1, 2
_LEFT_TO_IP, _ENDS_EARLY = Group(Action()), Group(Action(ends_early=True))


class Installer:
    """Writes entries to the data plane, and remembers who owns each label and prefix.

    A static LSP wins over LDP. When it gives up a label or prefix, `watchers` get the FECs to install again.
    Between LDP and BGP the kernel's route decides, so each may overwrite the other's prefix, but never removes it.
    """

    def __init__(self, plane: Dataplane, index: FecIndex) -> None:
        self.plane = plane
        self.watchers: list[Callable[[Sequence[int]], None]] = []
        self.ldp_labels: dict[int, int] = {}  # the FEC of each label that LDP has installed
        self.static: dict[Kind, dict[int, str]] = {Kind.LABEL: {}, Kind.PREFIX: {}}  # the LSP of each installed key
        self._displaced: dict[int, int] = {}  # FECs whose local label is static or barred, until LDP picks another
        self._barred: frozenset[int] = frozenset()
        self._prefixes = FecTable("installed", index)["prefix"]
        plane.on_failure = self._failed

    def install_static(self, name: str, kind: Kind, key: int, group: Group) -> str:
        """Install a static LSP's entry, in place of any other. Returns why that failed; empty if it did not."""
        of_ldp = key in (self.ldp_labels if kind == Kind.LABEL else self._prefixes)
        owner = self.static[kind].get(key, None if of_ldp else name)
        self.static[kind][key] = name
        if kind == Kind.LABEL and key in self.ldp_labels:
            self._displaced[key] = self.ldp_labels.pop(key)
        failure = self.plane.install(kind, [key], group).get(key, "")
        if owner != name:  # the entry was replaced without a gap, but what it has counted is another LSP's
            self.plane.clear_counters(kind, [key])
        if failure:
            self.remove_static(name, kind, key)
        return failure

    def remove_static(self, name: str, kind: Kind, key: int) -> None:
        """Remove a static LSP's entry, unless another LSP has taken over its key."""
        if self.static[kind].get(key) != name:
            return
        del self.static[kind][key]
        if kind == Kind.PREFIX:
            self._prefixes.set(key, _LABELLED)  # LDP replaces or removes it, so that traffic sees no gap
            self.plane.clear_counters(kind, [key])
            self._release([key])
        else:
            self.plane.remove(kind, [key])
            if key in self._displaced:
                self._release([self._displaced.pop(key)])

    def bar(self, labels: frozenset[int]) -> None:
        """Keep LDP's entries off these labels, and no others."""
        before, self._barred = self._barred, labels
        if gone := list(labels & self.ldp_labels.keys()):
            self._displaced.update((label, self.ldp_labels.pop(label)) for label in gone)
            self.plane.remove(Kind.LABEL, gone)
        self._release([self._displaced.pop(label) for label in (before - labels) & self._displaced.keys()])

    def install_ldp(self, fecs: list[int], in_labels: list[int], group: Group) -> dict[int, str]:
        """Switch the in-labels that are not ABSENT, and impose on the FECs. Returns why, for each FEC that failed."""
        if self.plane.idle_reason:  # a large table would be remembered for nothing
            return {}
        failed = self.switch_labels(fecs, in_labels, group)
        prefixes = self._not_static(fecs)
        self._prefixes.fill(prefixes, _LABELLED)
        return failed | (self.plane.install(Kind.PREFIX, prefixes, group, prefixes) if prefixes else {})

    def switch_labels(self, fecs: list[int], in_labels: list[int], group: Group) -> dict[int, str]:
        """The part of `install_ldp` for the in-labels."""
        labels, owners = self._take_labels(fecs, in_labels)
        failures = self.plane.install(Kind.LABEL, labels, group, owners) if labels else {}
        return {self.ldp_labels[label]: reason for label, reason in failures.items()}

    def end_early(self, fecs: list[int], in_labels: list[int]) -> set[int]:
        """Have the in-labels that are not ABSENT popped, and their packets routed. Returns the FECs that failed."""
        labels, _ = self._take_labels(fecs, in_labels)
        failures = self.plane.install(Kind.LABEL, labels, _ENDS_EARLY) if labels else {}
        return {self.ldp_labels.pop(label) for label in failures}

    def _take_labels(self, fecs: list[int], in_labels: list[int]) -> tuple[list[int], list[int]]:
        """Note the FECs as owners of their in-labels, unless static or barred. Returns those labels and FECs."""
        static = self.static[Kind.LABEL]
        taken = self._barred.union(static) if self._barred else static
        if taken or ABSENT in in_labels:
            self._displaced.update((label, fec) for label, fec in zip(in_labels, fecs, strict=True) if label in taken)
            wanted = [label != ABSENT and label not in taken for label in in_labels]
            in_labels, fecs = list(compress(in_labels, wanted)), list(compress(fecs, wanted))
        self.ldp_labels.update(zip(in_labels, fecs, strict=True))
        return in_labels, fecs

    def remove_ldp_labels(self, fecs: Sequence[int], labels: Sequence[int]) -> None:
        """Remove each label that still belongs to its FEC: another may have taken it over."""
        if self.ldp_labels:
            owner = self.ldp_labels.get
            gone = [label for label, fec in zip(labels, fecs, strict=True) if owner(label) == fec]
            for label in gone:
                del self.ldp_labels[label]
            if gone:
                self.plane.remove(Kind.LABEL, gone)

    def leave_to_ip(self, fecs: list[int]) -> None:
        """Give unlabelled routes an entry without paths, or a shorter, labelled prefix would take their traffic."""
        if not self.plane.idle_reason:
            fecs = self._not_static(fecs)
            if fecs := list(compress(fecs, map(_UNLABELLED.__ne__, self._prefixes.get_many(fecs)))):
                self._prefixes.fill(fecs, _UNLABELLED)
                self._prefixes.delete_many(list(self.plane.install(Kind.PREFIX, fecs, _LEFT_TO_IP)))

    def remove_prefixes(self, fecs: list[int]) -> None:
        """Remove LDP's prefix entries for FECs that have lost their route."""
        self._remove_prefixes(fecs, (_UNLABELLED, _LABELLED))

    def adopt_bgp(self, fecs: list[int]) -> None:
        """Keep an earlier process's entries for BGP routes, until they are installed again or removed."""
        if self.plane.adopted:
            self._prefixes.fill(fecs, _OF_BGP)

    def install_bgp(self, group: Group, fecs: list[int], differs: bool) -> str:
        """Install the BGP routes of a group, and return why if any failed.

        Unless that `differs` from the group that they are in, only those are written that are not BGP's yet.
        """
        fecs = self._not_static(fecs)
        if not differs:
            fecs = list(compress(fecs, map(_OF_BGP.__ne__, self._prefixes.get_many(fecs))))
        if not fecs or self.plane.idle_reason:
            return ""
        self._prefixes.fill(fecs, _OF_BGP)
        failures = self.plane.install(Kind.PREFIX, fecs, group)
        self._prefixes.delete_many(list(failures))
        return next(iter(failures.values()), "")

    def remove_bgp(self, fecs: list[int]) -> None:
        """Remove the entries of BGP routes that have gone."""
        self._remove_prefixes(fecs, (_OF_BGP,))

    def _remove_prefixes(self, fecs: list[int], owners: tuple[int, ...]) -> None:
        fecs = self._not_static(fecs)
        if fecs := list(compress(fecs, map(owners.__contains__, self._prefixes.get_many(fecs)))):
            self._prefixes.delete_many(fecs)
            self.plane.remove(Kind.PREFIX, fecs)

    def sweep(self) -> int:
        """Remove what an earlier process installed and we have not. Returns how many entries that were."""
        labels, prefixes = self.static[Kind.LABEL], self.static[Kind.PREFIX]
        stale = self.plane.sweep(Kind.LABEL, lambda label: label in self.ldp_labels or label in labels)
        return stale + self.plane.sweep(Kind.PREFIX, lambda fec: fec in self._prefixes or fec in prefixes)

    def _failed(self, fecs: Sequence[int]) -> None:
        self.remove_bgp(list(fecs))
        self._release(fecs)

    def _release(self, fecs: Sequence[int]) -> None:
        for watcher in self.watchers:
            watcher(fecs)

    def _not_static(self, fecs: list[int]) -> list[int]:
        """The FECs whose prefix no static LSP has taken."""
        static = self.static[Kind.PREFIX]
        return [fec for fec in fecs if fec not in static] if static else fecs
