"""Reads entries back from the maps, as the programs see them."""

import functools
from collections.abc import Iterable, Iterator, Mapping, Sequence

from forwarding.api import IMPLICIT_NULL, IPV4_EXPLICIT_NULL, IPV6_EXPLICIT_NULL
from forwarding.api.inspection import Flow
from forwarding.dataplane import Action, Kind, Path
from forwarding.dataplane.bpf.libbpf import Map
from forwarding.dataplane.bpf.maps import layout
from forwarding.dataplane.bpf.maps.layout import PAGE_CELLS, Group
from forwarding.label_stack import ENTROPY_LABEL_INDICATOR, ROUTER_ALERT_LABEL
from ipc import fec
from ipc.fec_table import ABSENT

_ALWAYS_POPPED = (IPV4_EXPLICIT_NULL, ROUTER_ALERT_LABEL, IPV6_EXPLICIT_NULL)


class Reader:
    """One reading of the maps. It remembers the pages and groups that it has seen, so make another after a change."""

    def __init__(self, maps: Mapping[str, Map]) -> None:
        self._maps = maps
        self._pages: dict[tuple[int, int], Sequence[int]] = {}
        self._groups: dict[int, Group | None] = {}

    def lookup(self, kind: Kind, key: int) -> Action | None:
        row = self.row(kind, key)
        return None if row is None else self._action(row)

    def read(self, kind: Kind) -> Iterator[tuple[int, Action]]:
        return ((key, action) for key, row in self._rows(kind) if (action := self._action(row)))

    def keys(self, kind: Kind) -> Iterable[int]:
        return (key for key, _ in self._rows(kind))

    def row(self, kind: Kind, key: int) -> int | None:
        """The row of exactly this key, although the map answers with its longest match. None if it has no entry."""
        if kind == Kind.LABEL:
            row = self._cell(layout.ROW_OF_LABEL, key)
            return None if row == ABSENT else row
        value = self._maps["prefixes"].get(layout.prefix_key(key))
        row, length = layout.PREFIX.unpack(value) if value else (ABSENT, None)
        return row if length == fec.length(key) else None

    def paths_taken(self, flows: Sequence[Flow], seed: int) -> list[Path | None]:
        """The path on which `switch_labels` in mpls.c sends each flow; None if it is dropped or delivered here."""
        is_reachable = functools.cache(self._is_reachable)

        def path_taken(flow: Flow) -> Path | None:
            labels = iter(flow.labels)
            for label in labels:
                if label == ENTROPY_LABEL_INDICATOR:
                    next(labels, None)
                elif label not in _ALWAYS_POPPED:
                    row = self._cell(layout.ROW_OF_LABEL, label)
                    group = self._group(row)
                    if group is None or (group.action.ends_early and not group.action.paths):
                        return None
                    if group.action.paths:
                        paths = self._labelled_paths(group, row)
                        usable = [bool(path and is_reachable(path.ifindex, path.address)) for path in paths]
                        index = layout.choose_path(group.action, usable, layout.flow_hash(flow, seed))
                        return None if index is None else paths[index]
            return None

        return [path_taken(flow) for flow in flows]

    def _rows(self, kind: Kind) -> Iterator[tuple[int, int]]:
        """The key and the row of each entry."""
        if kind == Kind.PREFIX:
            for keys, values in self._maps["prefixes"].batches():
                yield from zip(layout.unpack_prefix_keys(keys), layout.prefix_rows(values), strict=True)
            return
        for key, cells in self._maps["pages"].items():
            column, page = layout.PAGE_KEY.unpack(key)
            if column == layout.ROW_OF_LABEL:
                rows = enumerate(memoryview(cells).cast("I"), page * PAGE_CELLS)
                yield from ((label, row) for label, row in rows if row != ABSENT)

    def _action(self, row: int) -> Action | None:
        """What a row does, with the active paths for which it has a label."""
        if row == ABSENT:
            return Action()
        if (group := self._group(row)) is None:
            return None
        action = group.action
        paths = tuple(filter(None, self._labelled_paths(group, row)[: len(action.paths)]))
        return Action(paths, action.incoming_ifindex, action.steer, ends_early=action.ends_early and not paths)

    def _labelled_paths(self, group: Group, row: int) -> list[Path | None]:
        """Each path of a group with its whole stack; None where the row lacks its top label."""
        tops = (self._cell(column, row) if column else IMPLICIT_NULL for column in group.columns)
        return list(map(_with_top_label, (*group.action.paths, *group.action.standby), tops))

    def _is_reachable(self, ifindex: int, address: bytes) -> bool:
        interface = self._maps["interfaces"].get(layout.U32.pack(ifindex))
        if interface is None or not layout.is_ethernet(interface):
            return interface is not None
        return self._maps["neighbours"].get(layout.next_hop_key(ifindex, address)) is not None

    def _group(self, row: int) -> Group | None:
        number = layout.cell_group(self._cell(layout.GROUP_OF_ROW, row))
        if number not in self._groups:
            value = self._maps["groups"].get(layout.group_key(number))
            self._groups[number] = layout.unpack_group(value) if value else None
        return self._groups[number]

    def _cell(self, column: int, row: int) -> int:
        page, at = divmod(row, PAGE_CELLS)
        if (column, page) not in self._pages:
            cells = self._maps["pages"].get(layout.PAGE_KEY.pack(column, page))
            self._pages[column, page] = memoryview(cells).cast("I") if cells else [ABSENT] * PAGE_CELLS
        return self._pages[column, page][at]


def _with_top_label(path: Path, top: int) -> Path | None:
    if top in (ABSENT, IMPLICIT_NULL):
        return path if top == IMPLICIT_NULL else None
    return Path(
        path.ifindex, path.address, (top, *path.labels), path.weight, path.marks and ((None, None), *path.marks)
    )
