"""lsrd-mpls:lfib: LDP's entries and the static LSPs as one keyed list, rendered from the mirrored tables."""

import ipaddress
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

from agent.models.base import Agent, Model, Row, Rows, Tree
from agent.models.mpls.static_lsps import StaticLsps
from agent.models.routing.forwarding import MPLS, ROUTING, Forwarding
from forwarding import api
from forwarding.api import Feature, Operation
from ipc import fec as fecs
from ipc.fec_table import ABSENT, Column

_LFIB = (ROUTING, MPLS, "lsrd-mpls:lfib")
_PENDING = api.StaticState(reason="the forwarding manager has not yet received it")
_NO_TRAFFIC = (0, 0)

Key = int | str  # an LDP FEC, or the name of a static LSP
Leaves = tuple[tuple[str, Any], ...]


class HopShape(NamedTuple):
    labelled: bool  # whether it has an out-label, which is among the row's values
    leaves: Leaves


class Shape(NamedTuple):
    """A row's values are its name, then for what the shape has: the FEC, the in-label, out-labels and counters."""

    leaves: Leaves
    has_fec: bool
    has_in_label: bool
    hops: tuple[HopShape, ...]
    counted: bool


def _present(leaves: dict[str, Any]) -> Leaves:
    return tuple((name, value) for name, value in leaves.items() if value not in (None, "", ()))


def address_text(address: bytes) -> str:
    return str(ipaddress.ip_address(address)) if address else ""


class Entries(Rows[Key]):
    def __init__(self, forwarding: Forwarding, static: StaticLsps) -> None:
        self._forwarding, self._static = forwarding, static
        self._lfib, self._lsps = forwarding.lfib, forwarding.config.static_lsps
        self._switched: dict[int, tuple[int, int]] = {}  # the last counters read that were not zero
        self._imposed: dict[int, tuple[int, int]] = {}
        self._former = _Former()
        self._lfib.ldp.watch(self._cells_changed)
        self._lfib.used.watch(self._cells_changed)
        self._lfib.path_sets.watch(self._path_sets_changed)
        self._lfib.static.watch(self._static_changed)
        self._lsps.watch(self._static_changed)
        forwarding.host.interfaces.watch(self._interfaces_changed)

    def keys(self) -> Iterable[Key]:
        return [*self._lsps, *self._lfib.paths.fecs()]

    def find(self, key: tuple[Any, ...]) -> Key | None:
        owner, name = key
        if owner == "static":
            return str(name)
        try:
            fec = fecs.parse(name)
        except ValueError:
            return None
        return fec if fecs.to_text(fec) == name else None

    def read(self, keys: Sequence[Key]) -> Sequence[Row | None]:
        ldp = iter(self._read_ldp([key for key in keys if isinstance(key, int)]))
        return [next(ldp) if isinstance(key, int) else self._read_static(key) for key in keys]

    def entry(self, shape: Shape, /, *values: Any) -> Tree:
        take = iter(values).__next__
        entry: Tree = {"name": take(), **dict(shape.leaves)}
        if shape.has_fec:
            entry["fec"] = take()
        if shape.has_in_label:
            entry["in-label"] = take()
        hops = [dict(hop.leaves) | ({"out-label": take()} if hop.labelled else {}) for hop in shape.hops]
        if hops:
            entry["next-hop"] = {(hop["index"],): hop for hop in hops}
        if shape.counted:
            kinds = ["switched"] * shape.has_in_label + ["imposed"] * shape.has_fec
            entry["statistics"] = {f"{kind}-{unit}": take() for kind in kinds for unit in ("packets", "octets")}
        return entry

    async def refresh(self, keys: Sequence[Key]) -> None:
        if not self._counts():
            return
        prefixes = [key for key in keys if isinstance(key, int)]
        labels = [label for label in self._lfib.in_labels.get_many(prefixes) if label != ABSENT]
        for lsp in filter(None, (self._lsps.get(key) for key in keys if isinstance(key, str))):
            prefixes += [] if lsp.fec is None else [lsp.fec]
            labels += [] if lsp.in_label is None else [lsp.in_label]
        counters = await self._forwarding.link.call(api.ReadCounters(labels, fecs.pack(prefixes)), api.Counters)
        for known, asked, found in (
            (self._switched, labels, counters.labels),
            (self._imposed, prefixes, counters.fecs),
        ):
            for key, counted in zip(asked, found, strict=True):
                if counted != _NO_TRAFFIC:
                    known[key] = counted
                elif key in known:
                    del known[key]

    def _counts(self) -> bool:
        return self._forwarding.supports(Feature.COUNTERS)

    def _read_ldp(self, keys: list[int]) -> list[Row | None]:
        numbers, in_labels = (self._cells(column, keys) for column in (self._lfib.paths, self._lfib.in_labels))
        path_sets = {n: self._former.path_sets.get(n, self._lfib.path_sets.get(n)) for n in set(numbers)}
        peers = {path.peer for found in path_sets.values() if found for path in found.paths}
        used = {peer: self._cells(self._lfib.used[peer], keys) for peer in peers}
        columns = {n: [used[path.peer] for path in found.paths] for n, found in path_sets.items() if found}
        shapes: dict[tuple[Any, ...], Shape] = {}
        rows: list[Row | None] = []
        for position, (fec, number, in_label) in enumerate(zip(keys, numbers, in_labels, strict=True)):
            if (found := path_sets[number]) is None:
                rows.append(None)
                continue
            labels = [column[position] for column in columns[number]]
            # Columns arrive one by one, so a path may be known a moment before its label.
            missing = tuple(label == ABSENT for label in labels) if ABSENT in labels else ()
            pops = labels.count(api.IMPLICIT_NULL) == len(labels)
            traits = (number, in_label != ABSENT, missing, pops, self._overrider(fec))
            shape = shapes.get(traits) or shapes.setdefault(traits, self._ldp_shape(found, *traits[1:]))
            prefix = fecs.to_text(fec)
            row: Row = (shape, prefix, prefix, in_label) if shape.has_in_label else (shape, prefix, prefix)
            row += tuple(filter(ABSENT.__ne__, labels) if missing else labels)
            if shape.counted:
                row += self._switched.get(in_label, _NO_TRAFFIC) if shape.has_in_label else ()
                row += _NO_TRAFFIC if traits[-1] else self._imposed.get(fec, _NO_TRAFFIC)
            rows.append(row)
        return rows

    def _ldp_shape(
        self, found: api.LdpPaths, has_in_label: bool, missing: tuple[bool, ...], pops: bool, overrider: Leaves
    ) -> Shape:
        hops = []
        for position, path in enumerate(found.paths):
            leaves = {"index": str(position + 1), "peer": path.peer, "loadshare": path.hop.weight, "active": True}
            hops.append(HopShape(not (missing and missing[position]), _present(leaves | self._where(path.hop))))
        switching = Operation.POP if pops else Operation.SWAP
        operation = (switching if has_in_label else Operation.IMPOSE).value if hops else None
        leaves = {"owner": "ldp", "operation": operation, "installed": not found.reason, "reason": found.reason}
        counted = not found.reason and self._counts()
        return Shape(_present(leaves) + overrider, True, has_in_label, tuple(hops), counted)

    def _read_static(self, name: str) -> Row | None:
        lsp = self._former.lsps.get(name, self._lsps.get(name))
        if lsp is None:
            return None
        state = self._former.states.get(name, self._lfib.static.get(name)) or _PENDING
        states = state.nhlfes if len(state.nhlfes) == len(lsp.nhlfes) else [api.NhlfeState()] * len(lsp.nhlfes)
        hops = []
        for nhlfe, found in zip(lsp.nhlfes, states, strict=True):
            leaves = {
                "index": nhlfe.index,
                "interface": nhlfe.interface,
                "address": address_text(nhlfe.address),
                "inner-labels": tuple(pushed.label for pushed in nhlfe.stack[1:]),
                "loadshare": nhlfe.loadshare,
                "active": found.active,
                "reason": found.reason,
            }
            present = _present(leaves | (self._where(found.hop) if found.hop else {}))
            hops.append(HopShape(bool(nhlfe.stack), present if nhlfe.index else (("index", ""), *present)))
        leaves = {"owner": "static", "operation": lsp.operation.value, "incoming-interface": lsp.in_interface}
        present = _present(leaves | {"installed": not state.reason, "reason": state.reason})
        counted = not state.reason and self._counts()
        shape = Shape(present, lsp.fec is not None, lsp.fec is None, tuple(hops), counted)
        labels = (nhlfe.stack[0].label for nhlfe in lsp.nhlfes if nhlfe.stack)
        if lsp.fec is None:
            match, counters = lsp.in_label, self._switched.get(lsp.in_label or 0, _NO_TRAFFIC)
            return shape, name, match, *labels, *(counters if counted else ())
        return (
            shape,
            name,
            fecs.to_text(lsp.fec),
            *labels,
            *(self._imposed.get(lsp.fec, _NO_TRAFFIC) if counted else ()),
        )

    def _where(self, hop: api.NextHop) -> dict[str, Any]:
        interface = self._former.interfaces.get(hop.ifindex, self._forwarding.host.interfaces.get(hop.ifindex))
        return {"interface": interface and interface.name, "address": address_text(hop.address)}

    def _overrider(self, fec: int) -> Leaves:
        """What an LDP entry says of the static LSP that has its prefix, if one has."""
        name = self._former.overriders.get(fec, self._static.for_fec(fec))
        if name is None:
            return ()
        lsp = self._former.lsps.get(name, self._lsps.get(name))
        state = self._former.states.get(name, self._lfib.static.get(name))
        if not lsp or not state or state.reason:
            return ()
        return _present({"overridden-by": name, "unlabeled-unless-from": lsp.in_interface})

    def _cells(self, column: Column, keys: list[int]) -> list[int]:
        """Cells are former only for a whole report, whose keys they match."""
        return list(self._former.cells) if column is self._former.column else column.get_many(keys)

    def _report(self, keys: Sequence[Key], **more: Any) -> None:
        """Tables that change together are all read as they were, whichever of them is heard of first."""
        self._former = _Former(
            path_sets=self._lfib.path_sets.former,
            lsps=self._lsps.former,
            states=self._lfib.static.former,
            interfaces=self._forwarding.host.interfaces.former,
            **more,
        )
        try:
            before = self.read(keys)
        finally:
            self._former = _Former()
        self.changed(keys, before)

    def _cells_changed(self, column: Column, keys: Sequence[int], old: Sequence[int], _new: Sequence[int]) -> None:
        if self.watched:
            self._report(keys, column=column, cells=old)

    def _path_sets_changed(self, before: dict[int, api.LdpPaths | None]) -> None:
        """Cells may still name a set that has gone, after a restart of forwarding above all."""
        if self.watched and (keys := self._lfib.paths.where(before.__contains__)):
            self._report(keys)

    def _static_changed(self, names: Iterable[str]) -> None:
        if self.watched:
            now = {lsp.fec: name for name in names if (lsp := self._lsps.get(name)) and lsp.fec is not None}
            edited = self._lsps.former
            overriders: dict[int, str | None] = dict.fromkeys(now) if edited else {}
            overriders |= {lsp.fec: name for name, lsp in edited.items() if lsp and lsp.fec is not None}
            self._report([*names, *{*now, *overriders}], overriders=overriders)

    def _interfaces_changed(self, before: dict[int, api.Interface | None]) -> None:
        name = self._forwarding.interface_name
        if self.watched and (renamed := {i for i, old in before.items() if (old and old.name) != name(i)}):
            lfib = self._lfib
            sets = {n for n, found in lfib.path_sets.items() if any(p.hop.ifindex in renamed for p in found.paths)}
            lsps = [n for n, s in lfib.static.items() if any(h.hop and h.hop.ifindex in renamed for h in s.nhlfes)]
            self._report([*lsps, *(lfib.paths.where(sets.__contains__) if sets else ())])


@dataclass
class _Former:
    """What the tables held before the change that is being reported. Rows are read through it."""

    column: Column | None = None
    cells: Sequence[int] = ()
    path_sets: dict[int, api.LdpPaths | None] = field(default_factory=dict)
    lsps: dict[str, api.StaticLsp | None] = field(default_factory=dict)
    states: dict[str, api.StaticState | None] = field(default_factory=dict)
    overriders: dict[int, str | None] = field(default_factory=dict)
    interfaces: dict[int, api.Interface | None] = field(default_factory=dict)


class Lfib(Model):
    def __init__(self, agent: Agent) -> None:
        super().__init__(agent)
        self._forwarding = agent.model(Forwarding)
        self._drops: dict[str, int] = {}
        entries = Entries(self._forwarding, agent.model(StaticLsps))
        agent.view((*_LFIB, "entry"), lambda: entries)
        agent.view((*_LFIB, "drops"), self._render_drops, refresh=self._read_drops)

    async def _read_drops(self) -> None:
        self._drops = await self._forwarding.link.call(api.ReadDrops(), dict[str, int])

    def _render_drops(self) -> Tree | None:
        drops = {(reason,): {"reason": reason, "packets": packets} for reason, packets in self._drops.items()}
        return {"drop": drops} if drops else None
