"""lsrd-mpls:lfib: LDP's entries, static LSPs and pseudowires as one keyed list, and the drop counters."""

import asyncio
from collections.abc import Iterable, Iterator, Sequence
from itertools import chain, compress
from typing import Any

from agent.models.base import Agent, Model, Row, Rows, Tree, best_effort
from agent.models.mpls.lfib_counters import EntryCounters
from agent.models.mpls.lfib_pseudowires import pseudowire_row
from agent.models.mpls.lfib_rows import FormerValues, Key, RowReader, Shape, render_entry
from agent.models.mpls.pseudowires import Pseudowires
from agent.models.mpls.static_lsps import StaticLsps
from agent.models.routing.forwarding import MPLS, ROUTING, Forwarding
from agent.models.selection import Selectable, Selection, in_address_order, slices
from agent.ordering import natural_order
from forwarding import api
from forwarding.api.pseudowires import PseudowireState
from ipc import fec as fecs
from ipc.fec_table import ABSENT, Column

_LFIB = (ROUTING, MPLS, "lsrd-mpls:lfib")

EntryKey = Key | tuple[str]  # or the name of a pseudowire


class Lfib(Model):
    """Serves the LFIB's entries and its drop counters."""

    def __init__(self, agent: Agent) -> None:
        super().__init__(agent)
        self._forwarding = agent.model(Forwarding)
        self._drops: dict[str, int] = {}
        entries = Entries(self._forwarding, agent.model(StaticLsps), agent.model(Pseudowires))
        agent.view((*_LFIB, "entry"), lambda: entries)
        agent.view((*_LFIB, "drops"), self._render_drops, refresh=self._fetch_drops)

    async def _fetch_drops(self) -> None:
        self._drops = await self._forwarding.link.call(api.ReadDrops(), dict[str, int])

    def _render_drops(self) -> Tree | None:
        drops = {(reason,): {"reason": reason, "packets": packets} for reason, packets in self._drops.items()}
        return {"drop": drops} if drops else None


class Entries(Rows[EntryKey], Selectable):
    """The list of entries. It watches the mirrored tables, and reports the rows that each of their changes touches."""

    filters = ("prefix", "lsr-id", "label-space-id", "owner", "label")

    def __init__(self, forwarding: Forwarding, static: StaticLsps, pseudowires: Pseudowires) -> None:
        self._pseudowires, self._pseudowire_states = pseudowires, pseudowires.tables.states
        self._forwarding, self._static = forwarding, static
        self._lfib, self._lsps = forwarding.lfib, forwarding.static_lsps
        self._counters = EntryCounters(forwarding)
        self._lfib.ldp.watch(self._cells_changed)
        self._lfib.used.watch(self._cells_changed)
        self._lfib.path_sets.watch(self._path_sets_changed)
        self._lfib.static.watch(self._static_changed)
        self._lsps.watch(self._static_changed)
        self._pseudowire_states.watch(self._pseudowires_changed)
        forwarding.host.interfaces.watch(self._interfaces_changed)

    def keys(self) -> Iterable[EntryKey]:
        return [*self._lsps, *zip(self._pseudowire_states), *self._lfib.paths.fecs()]

    def find(self, key: tuple[Any, ...]) -> EntryKey | None:
        owner, name = key
        if owner == "static":
            return str(name)
        if owner == "pseudowire":
            return (str(name),)
        try:
            fec = fecs.parse(name)
        except ValueError:
            return None
        return fec if fecs.to_text(fec) == name else None

    def read(self, keys: Sequence[EntryKey]) -> Sequence[Row | None]:
        of_lsps = [key for key in keys if not isinstance(key, tuple)]
        rows = RowReader(self._forwarding, self._static, self._counters, FormerValues()).read(of_lsps)
        if len(rows) == len(keys):
            return rows
        others, states = iter(rows), self._pseudowire_states
        return [
            self._pseudowire_row(key[0], states.get(key[0])) if isinstance(key, tuple) else next(others) for key in keys
        ]

    async def select(self, wanted: Selection) -> Iterator[Sequence[Row | None]]:
        prefixes = self._ldp_keys(wanted) if wanted.owner in (None, "ldp") else []
        named: list[EntryKey] = []
        if not wanted.has_peer:  # only LDP's next hops have one
            if wanted.owner in (None, "pseudowire") and wanted.prefix is None:
                states = self._pseudowire_states.items()
                named += zip(
                    await _in_order([name for name, each in states if wanted.label in (None, each.binding.label)])
                )
            if wanted.owner in (None, "static"):
                named += await _in_order(self._static_names(wanted))
        if prefixes or named:
            await best_effort(self.refresh, [*prefixes, *named])
        return map(self.read, chain(slices(prefixes), slices(named)))

    def _ldp_keys(self, wanted: Selection) -> list[int]:
        lfib = self._lfib
        sets = {
            set_id
            for set_id, found in lfib.path_sets.items()
            if not wanted.has_peer or any(wanted.admits_peer(path.peer) for path in found.paths)
        }
        keys = wanted.within(lfib.paths.fecs)
        if wanted.label is not None:
            keys = list(compress(keys, map(({wanted.label} - {ABSENT}).__contains__, lfib.in_labels.get_many(keys))))
        return in_address_order(compress(keys, map(sets.__contains__, lfib.paths.get_many(keys))))

    def _static_names(self, wanted: Selection) -> list[str]:
        if wanted.label is not None:
            names = [self._static.for_label(wanted.label)] if wanted.prefix is None else []
        elif wanted.prefix is not None:
            prefixes = wanted.within(lambda: {lsp.fec for lsp in self._lsps.values() if lsp.fec is not None})
            names = self._static.for_fecs(prefixes)
        else:
            return list(self._lsps)
        return list(filter(None, names))

    def _pseudowire_row(self, name: str, state: PseudowireState | None) -> Row | None:
        return pseudowire_row(name, state, self._pseudowires.traffic.get(name))

    def _pseudowires_changed(self, before: dict[str, PseudowireState | None]) -> None:
        if self.watched:
            self.changed(list(zip(before)), list(map(self._pseudowire_row, before, before.values())))

    def entry(self, shape: Shape, /, *values: Any) -> Tree:
        return render_entry(shape, values)

    async def refresh(self, keys: Sequence[EntryKey]) -> None:
        if not self._counters.supported:
            return
        if self._pseudowire_states and any(isinstance(key, tuple) for key in keys):
            await self._pseudowires.fetch_traffic()
        prefixes = [key for key in keys if isinstance(key, int)]
        labels = [label for label in self._lfib.in_labels.get_many(prefixes) if label != ABSENT]
        names = [key for key in keys if isinstance(key, str)] if len(prefixes) < len(keys) else []
        for lsp in filter(None, map(self._lsps.get, names)):
            prefixes += [] if lsp.fec is None else [lsp.fec]
            labels += [] if lsp.in_label is None else [lsp.in_label]
        await self._counters.fetch(labels, prefixes)

    def _report_former_rows(self, keys: Sequence[Key], **more_former_values: Any) -> None:
        """Report that entries have changed, with their rows as they were.

        Tables that change together are all read as they were, whichever of them is heard of first.
        """
        former = FormerValues(
            path_sets=self._lfib.path_sets.former,
            lsps=self._lsps.former,
            states=self._lfib.static.former,
            interfaces=self._forwarding.host.interfaces.former,
            **more_former_values,
        )
        self.changed(keys, RowReader(self._forwarding, self._static, self._counters, former).read(keys))

    def _cells_changed(self, column: Column, keys: Sequence[int], old: Sequence[int], _new: Sequence[int]) -> None:
        if self.watched:
            self._report_former_rows(keys, column=column, cells=old)

    def _path_sets_changed(self, before: dict[int, api.LdpPaths | None]) -> None:
        # Cells may still name a set that has gone, after a restart of forwarding above all.
        if self.watched and (keys := self._lfib.paths.where(before.__contains__)):
            self._report_former_rows(keys)

    def _static_changed(self, names: Iterable[str]) -> None:
        """Report the static LSPs, and the LDP entries of the prefixes that they have or had."""
        if self.watched:
            prefixes = {lsp.fec for name in names if (lsp := self._lsps.get(name)) and lsp.fec is not None}
            edited = self._lsps.former
            former_names: dict[int, str | None] = dict.fromkeys(prefixes) if edited else {}
            former_names |= {lsp.fec: name for name, lsp in edited.items() if lsp and lsp.fec is not None}
            self._report_former_rows([*names, *{*prefixes, *former_names}], lsp_names=former_names)

    def _interfaces_changed(self, before: dict[int, api.Interface | None]) -> None:
        """Report the entries that leave by an interface whose name has changed."""
        name = self._forwarding.interface_name
        if self.watched and (renamed := {i for i, old in before.items() if (old and old.name) != name(i)}):
            lfib = self._lfib
            sets = {n for n, found in lfib.path_sets.items() if any(p.hop.ifindex in renamed for p in found.paths)}
            lsps = [n for n, s in lfib.static.items() if any(h.hop and h.hop.ifindex in renamed for h in s.nhlfes)]
            self._report_former_rows([*lsps, *(lfib.paths.where(sets.__contains__) if sets else ())])


async def _in_order(names: list[str]) -> list[str]:
    """Names in their natural order. Sorting many would hold the event loop."""
    return await asyncio.to_thread(lambda: sorted(names, key=natural_order)) if len(names) > 1 else names
