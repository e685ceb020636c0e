"""The rows of lsrd-mpls:lfib: how one is read from the mirrored tables, and the list entry that it stands for."""

from collections import defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from itertools import repeat
from typing import Any, NamedTuple

from msgspec.structs import replace

from agent.models.base import Row, Tree
from agent.models.mpls.lfib_counters import NO_TRAFFIC, EntryCounters
from agent.models.mpls.static_lsps import StaticLsps
from agent.models.routing.forwarding import Forwarding
from forwarding import api
from forwarding.addresses import address_text
from forwarding.api import Operation
from ipc import fec as fecs
from ipc.fec_table import ABSENT, Column

Key = int | str  # an LDP FEC, or the name of a static LSP
Leaves = tuple[tuple[str, Any], ...]
_SPECIAL_LABELS = {label: label for label in (ABSENT, api.IMPLICIT_NULL)}  # they change the shape of a row


class HopShape(NamedTuple):
    labelled: bool  # whether it has an out-label, which is among the row's values
    leaves: Leaves


class Shape(NamedTuple):
    """What like entries share. A row is a shape, the entry's name, and then, as far as the shape has them, the FEC,
    the in-label, the out-labels and the counters."""

    leaves: Leaves
    has_fec: bool
    has_in_label: bool
    hops: tuple[HopShape, ...]
    has_counters: bool


def render_entry(shape: Shape, values: Sequence[Any]) -> Tree:
    take = iter(values).__next__
    entry: Tree = {"name": take(), **dict(shape.leaves)}
    if shape.has_fec:
        entry["fec"] = take()
    if shape.has_in_label:
        entry["in-label"] = take()
    hops = [dict(hop.leaves) | ({"out-label": take()} if hop.labelled else {}) for hop in shape.hops]
    if hops:
        entry["next-hop"] = {(hop["index"],): hop for hop in hops}
    if shape.has_counters:
        kinds = ["switched"] * shape.has_in_label + ["imposed"] * shape.has_fec
        entry["statistics"] = {f"{kind}-{unit}": take() for kind in kinds for unit in ("packets", "octets")}
    return entry


@dataclass
class FormerValues:
    """What the tables held before a change, for the keys that it touched. None stands for no row."""

    column: Column | None = None
    cells: Sequence[int] = ()  # of that column, one for each key that is read
    path_sets: dict[int, api.LdpPaths | None] = field(default_factory=dict)
    lsps: dict[str, api.StaticLsp | None] = field(default_factory=dict)
    states: dict[str, api.StaticState | None] = field(default_factory=dict)
    lsp_names: dict[int, str | None] = field(default_factory=dict)  # the static LSP of each prefix
    interfaces: dict[int, api.Interface | None] = field(default_factory=dict)


class RowReader:
    """Reads rows from the tables, with `former` laid over them: an empty one gives the present rows."""

    def __init__(
        self, forwarding: Forwarding, static: StaticLsps, counters: EntryCounters, former: FormerValues
    ) -> None:
        self._static, self._counters, self._former = static, counters, former
        self._lfib, self._lsps = forwarding.lfib, forwarding.static_lsps
        self._interfaces = forwarding.host.interfaces
        self._hop_shapes: dict[object, HopShape] = {}

    def read(self, keys: Sequence[Key]) -> list[Row | None]:
        prefixes = [key for key in keys if isinstance(key, int)]
        if len(prefixes) == len(keys):
            return self._ldp_rows(prefixes)
        ldp = iter(self._ldp_rows(prefixes))
        return [next(ldp) if isinstance(key, int) else self._static_row(key) for key in keys]

    def _ldp_rows(self, keys: list[int]) -> list[Row | None]:
        """Sort the FECs by what decides their shape, and make the rows of each kind column by column."""
        set_ids, in_labels = (self._cells(column, keys) for column in (self._lfib.paths, self._lfib.in_labels))
        path_sets = {n: self._former.path_sets.get(n, self._lfib.path_sets.get(n)) for n in set(set_ids)}
        peers = {path.peer for path_set in path_sets.values() if path_set for path in path_set.paths}
        used = {peer: self._cells(self._lfib.used[peer], keys) for peer in peers}
        names = list(map(self._former.lsp_names.get, keys, self._static.for_fecs(keys)))
        special = (map(_SPECIAL_LABELS.get, column) for column in (in_labels, *used.values()))
        kinds: defaultdict[tuple[Any, ...], list[int]] = defaultdict(list)
        for position, kind in enumerate(zip(set_ids, names, *special, strict=True)):
            kinds[kind].append(position)

        prefixes, rows = fecs.to_texts(keys), dict[int, Row]()
        for (set_id, name, *_), positions in kinds.items():
            if path_set := path_sets[set_id]:
                out_labels = (used[path.peer] for path in path_set.paths)
                columns: list[Sequence[Any]] = [keys, prefixes, in_labels, *out_labels]
                picked = columns if len(kinds) == 1 else [list(map(each.__getitem__, positions)) for each in columns]
                rows.update(zip(positions, self._like_ldp_rows(path_set, name, *picked), strict=True))
        return list(map(rows.get, range(len(keys))))

    def _like_ldp_rows(self, path_set: api.LdpPaths, static_name: str | None, *columns: Any) -> Iterator[Row]:
        """The rows of FECs that have one shape, from the columns of their keys, texts, in-labels and out-labels."""
        keys, prefixes, in_labels, *out_labels = columns
        has_in_label, firsts = in_labels[0] != ABSENT, [column[0] for column in out_labels]
        # Columns arrive one by one, so a path may be known a moment before its label.
        missing = tuple(label == ABSENT for label in firsts)
        override = () if static_name is None else self._override_leaves(static_name)
        shape = self._ldp_shape(path_set, has_in_label, missing, set(firsts) <= {api.IMPLICIT_NULL}, override)
        values = [prefixes, prefixes, *(column for column in (in_labels, *out_labels) if column[0] != ABSENT)]
        if shape.has_counters:
            if has_in_label:
                values += zip(*self._counters.switched_many(in_labels), strict=True)
            values += zip(*([NO_TRAFFIC] * len(keys) if override else self._counters.imposed_many(keys)), strict=True)
        return zip(repeat(shape), *values)

    def _ldp_shape(
        self, path_set: api.LdpPaths, has_in_label: bool, missing: tuple[bool, ...], pops: bool, override: Leaves
    ) -> Shape:
        """`missing` says which paths lack their label; `pops`, that every label is implicit null."""
        hops = []
        for position, path in enumerate(path_set.paths):
            leaves = {"index": str(position + 1), "peer": path.peer, "loadshare": path.hop.weight, "active": True}
            hops.append(HopShape(not missing[position], _non_empty(leaves | self._hop_leaves(path.hop))))
        switching = Operation.POP if pops else Operation.SWAP
        operation = (switching if has_in_label else Operation.IMPOSE).value if hops else None
        leaves = {"owner": "ldp", "operation": operation, "installed": not path_set.reason, "reason": path_set.reason}
        if path_set.ends_early:
            leaves |= {"operation": Operation.POP_LOOKUP.value, "ends-early": True}
        has_counters = (path_set.ends_early or not path_set.reason) and self._counters.supported
        return Shape(_non_empty(leaves) + override, True, has_in_label, tuple(hops), has_counters)

    def _static_row(self, name: str) -> Row | None:
        lsp, state = self._static_lsp(name)
        if lsp is None:
            return None
        state = state or api.StaticState(reason="the forwarding manager has not yet received it")
        states = state.nhlfes if len(state.nhlfes) == len(lsp.nhlfes) else [api.NhlfeState()] * len(lsp.nhlfes)
        hops = tuple(map(self._nhlfe_shape, lsp.nhlfes, states))
        leaves = {
            "owner": "static",
            "operation": lsp.operation.value,
            "incoming-interface": lsp.in_interface,
            "installed": not state.reason,
            "reason": state.reason,
        }
        has_counters = not state.reason and self._counters.supported
        shape = Shape(_non_empty(leaves), lsp.fec is not None, lsp.fec is None, hops, has_counters)
        in_segment = lsp.in_label if lsp.fec is None else fecs.to_text(lsp.fec)
        labels = (nhlfe.stack[0].label for nhlfe in lsp.nhlfes if nhlfe.stack)
        counts = self._counters.switched(lsp.in_label or 0) if lsp.fec is None else self._counters.imposed(lsp.fec)
        return shape, name, in_segment, *labels, *(counts if has_counters else ())

    def _nhlfe_shape(self, nhlfe: api.StaticNhlfe, state: api.NhlfeState) -> HopShape:
        key = replace(nhlfe, stack=nhlfe.stack[1:]), bool(nhlfe.stack), state  # the top label is among the values
        return self._hop_shapes.get(key) or self._hop_shapes.setdefault(key, self._new_nhlfe_shape(nhlfe, state))

    def _new_nhlfe_shape(self, nhlfe: api.StaticNhlfe, state: api.NhlfeState) -> HopShape:
        leaves = {
            "interface": nhlfe.interface,
            "address": address_text(nhlfe.address),
            "inner-labels": tuple(pushed.label for pushed in nhlfe.stack[1:]),
            "loadshare": nhlfe.loadshare,
            "active": state.active,
            "reason": state.reason,
            "via-lsp": None if state.via is None else fecs.to_text(state.via),
        }
        resolved = self._hop_leaves(state.hop) if state.hop else {}
        return HopShape(bool(nhlfe.stack), (("index", nhlfe.index), *_non_empty(leaves | resolved)))

    def _hop_leaves(self, hop: api.NextHop) -> dict[str, Any]:
        interface = self._former.interfaces.get(hop.ifindex, self._interfaces.get(hop.ifindex))
        return {"interface": interface and interface.name, "address": address_text(hop.address)}

    def _override_leaves(self, name: str) -> Leaves:
        """The leaves of an LDP entry that name the static LSP for the same prefix, if that is installed."""
        lsp, state = self._static_lsp(name)
        if not lsp or not state or state.reason:
            return ()
        return _non_empty({"overridden-by": name, "unlabeled-unless-from": lsp.in_interface})

    def _static_lsp(self, name: str) -> tuple[api.StaticLsp | None, api.StaticState | None]:
        former = self._former
        return former.lsps.get(name, self._lsps.get(name)), former.states.get(name, self._lfib.static.get(name))

    def _cells(self, column: Column, keys: list[int]) -> list[int]:
        return list(self._former.cells) if column is self._former.column else column.get_many(keys)


def _non_empty(leaves: dict[str, Any]) -> Leaves:
    return tuple((name, value) for name, value in leaves.items() if value not in (None, "", ()))
