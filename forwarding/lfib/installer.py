"""Shares the data plane between LDP, static LSPs and BGP routes."""

from collections.abc import Callable, Hashable, Sequence
from itertools import compress

from forwarding.dataplane import Action, Dataplane, Kind
from ipc.fec_table import ABSENT, FecIndex, FecTable

_UNLABELLED, _LABELLED, _OF_BGP = 0, 1, 2


class Installer:
    """Writes entries to the data plane, and remembers who owns each label and prefix.

    A static LSP wins over LDP. When it gives up a label or prefix, `on_released` names the FECs to install again.
    Between LDP and BGP the kernel's route decides, so each may overwrite the other's prefix, but never removes it.
    """

    def __init__(self, plane: Dataplane, index: FecIndex) -> None:
        self.plane = plane
        self.on_released: Callable[[Sequence[int]], None] = lambda _: None  # LDP should install these FECs again
        self.on_prefix_released: Callable[[int], None] = lambda _: None  # the same for BGP
        self.ldp_labels: dict[int, int] = {}  # the FEC of each label that LDP has installed
        self.static: dict[Kind, dict[int, str]] = {Kind.LABEL: {}, Kind.PREFIX: {}}  # the LSP of each installed key
        self._displaced: dict[int, int] = {}  # FECs whose local label a static LSP holds, until LDP picks another
        self._prefixes = FecTable("installed", index)["prefix"]

    def install_static(self, name: str, kind: Kind, key: int, action: Action) -> str:
        """Install a static LSP's entry, in place of any other. Returns why that failed; empty if it did not."""
        of_ldp = key in (self.ldp_labels if kind == Kind.LABEL else self._prefixes)
        owner = self.static[kind].get(key, None if of_ldp else name)
        self.static[kind][key] = name
        if kind == Kind.LABEL and key in self.ldp_labels:
            self._displaced[key] = self.ldp_labels.pop(key)
        failure = self.plane.install(kind, [key], action).get(key, "")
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
            self.on_released([key])
            self.on_prefix_released(key)
        else:
            self.plane.remove(kind, [key])
            if key in self._displaced:
                self.on_released([self._displaced.pop(key)])

    def install_ldp(
        self, fecs: list[int], in_labels: list[int], action: Action, out_labels: list[list[int]]
    ) -> dict[int, str]:
        """Switch the in-labels that are not ABSENT, and impose on the FECs. Returns why, for each FEC that failed.

        A data plane with groups needs neither the action nor the labels, but the FECs must have been assigned.
        """
        if not self.plane.forwards:
            return {}
        labels, owners, *columns = self._take_labels(fecs, in_labels, *out_labels)
        failures = self._write(Kind.LABEL, labels, owners, action, columns)
        failed = {self.ldp_labels[label]: reason for label, reason in failures.items()}
        prefixes, *columns = _select(self._not_static(fecs), fecs, *out_labels)
        self._prefixes.fill(prefixes, _LABELLED)
        return failed | self._write(Kind.PREFIX, prefixes, prefixes, action, columns)

    def end_early(self, fecs: list[int], in_labels: list[int]) -> set[int]:
        """Have the in-labels that are not ABSENT popped, and their packets routed. Returns the FECs that failed."""
        labels, _ = self._take_labels(fecs, in_labels)
        failures = self.plane.install(Kind.LABEL, labels, Action(ends_early=True)) if labels else {}
        return {self.ldp_labels.pop(label) for label in failures}

    def _take_labels(self, fecs: list[int], in_labels: list[int], *more: list[int]) -> Sequence[list[int]]:
        """Note the FECs as owners of the in-labels that no static LSP has. Returns those labels, FECs and cells."""
        taken = self.static[Kind.LABEL]
        wanted = [label != ABSENT and label not in taken for label in in_labels] if taken or ABSENT in in_labels else []
        if taken and not all(wanted):
            self._displaced.update((label, fec) for label, fec in zip(in_labels, fecs, strict=True) if label in taken)
        selected = _select(wanted, in_labels, fecs, *more)
        self.ldp_labels.update(zip(selected[0], selected[1], strict=True))
        return selected

    def _write(
        self, kind: Kind, keys: list[int], fecs: list[int], action: Action, labels: Sequence[list[int]]
    ) -> dict[int, str]:
        if not keys:
            return {}
        groups = self.plane.groups
        if groups:
            return groups.install(kind, keys, fecs)
        return self.plane.install_fecs(kind, keys, fecs, action, labels)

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
        if self.plane.forwards:
            (fecs,) = _select(self._not_static(fecs), fecs)
            if fecs := list(compress(fecs, map(_UNLABELLED.__ne__, self._prefixes.get_many(fecs)))):
                self._prefixes.fill(fecs, _UNLABELLED)
                self._prefixes.delete_many(list(self.plane.install(Kind.PREFIX, fecs, Action())))

    def remove_prefixes(self, fecs: list[int]) -> None:
        """Remove LDP's prefix entries for FECs that have lost their route."""
        self._remove_prefixes(fecs, (_UNLABELLED, _LABELLED))

    def adopt_bgp(self, fecs: list[int]) -> None:
        """Keep an earlier process's entries for BGP routes, until they are installed again or removed."""
        if self.plane.adopted:
            self._prefixes.fill(fecs, _OF_BGP)

    def install_bgp(self, name: Hashable, action: Action, fecs: list[int], differs: bool) -> str:
        """Install BGP routes that share a named action, and return why if any failed.

        Unless the action `differs` from the one that they have, only those are written that LDP or a static LSP had.
        """
        (fecs,) = _select(self._not_static(fecs), fecs)
        if not differs:
            fecs = list(compress(fecs, map(_OF_BGP.__ne__, self._prefixes.get_many(fecs))))
        if not fecs or not self.plane.forwards:
            return ""
        self._prefixes.fill(fecs, _OF_BGP)
        groups = self.plane.groups
        failures = (
            groups.install_prefixes(name, action, fecs) if groups else self.plane.install(Kind.PREFIX, fecs, action)
        )
        self._prefixes.delete_many(list(failures))
        return next(iter(failures.values()), "")

    def remove_bgp(self, fecs: list[int]) -> None:
        """Remove the entries of BGP routes that have gone."""
        self._remove_prefixes(fecs, (_OF_BGP,))

    def _remove_prefixes(self, fecs: list[int], owners: tuple[int, ...]) -> None:
        (fecs,) = _select(self._not_static(fecs), fecs)
        if fecs := list(compress(fecs, map(owners.__contains__, self._prefixes.get_many(fecs)))):
            self._prefixes.delete_many(fecs)
            self.plane.remove(Kind.PREFIX, fecs)

    def sweep(self) -> int:
        """Remove what an earlier process installed and we have not. Returns how many entries that were."""
        labels, prefixes = self.static[Kind.LABEL], self.static[Kind.PREFIX]
        stale = self.plane.sweep(Kind.LABEL, lambda label: label in self.ldp_labels or label in labels)
        return stale + self.plane.sweep(Kind.PREFIX, lambda fec: fec in self._prefixes or fec in prefixes)

    def _not_static(self, fecs: list[int]) -> list[bool]:
        """A mask for `_select`, of the FECs that no static LSP has taken."""
        static = self.static[Kind.PREFIX]
        return [fec not in static for fec in fecs] if static else []


def _select(wanted: list[bool], *columns: list[int]) -> Sequence[list[int]]:
    """The cells of each column that are wanted; an empty mask wants all."""
    return columns if all(wanted) else [list(compress(column, wanted)) for column in columns]
