"""The routes of the IPv4 or the IPv6 RIB: those of static LSPs, the kernel's, and BGP's."""

from collections.abc import Iterable, Iterator, Sequence
from contextlib import suppress
from itertools import chain, repeat
from typing import Any, NamedTuple

from msgspec.structs import replace

from agent.models.base import Row, Tree
from agent.models.mpls.route_hops import (
    IP_MODULES,
    SPECIAL_LABELS,
    STATIC_LSP_LEAVES,
    Hop,
    render_next_hop,
    static_hops,
)
from agent.models.routing.forwarding import Forwarding
from agent.models.selection import Selectable, Selection, in_address_order, slices
from forwarding import api
from forwarding.api.bgp import BgpRoutes, ReadBgpRoutes
from ipc import fec as fecs
from ipc.calls import LinkDownError
from ipc.fec_table import ABSENT, partition

_STATIC = "ietf-routing:static"
_RTPROT_KERNEL = 2
_SOURCE_PROTOCOLS = {  # by the kernel's protocol number
    _RTPROT_KERNEL: "ietf-routing:direct",
    4: _STATIC,  # RTPROT_STATIC
    12: "lsrd-mpls:bird",
    186: "lsrd-mpls:bgp",
    187: "lsrd-mpls:isis",
    188: "lsrd-mpls:ospf",
    196: _STATIC,  # FRR's staticd
    202: _STATIC,  # lsrd's own
}
_IN_ROW = -1  # in a shape, stands for a label that is among the values of the row
_IN_SHAPE = {label: label for label in (ABSENT, *SPECIAL_LABELS)}


class _Shape(NamedTuple):
    """What like routes share. A row is a shape, the prefix, the in-label if it has one, and the out-labels."""

    group: api.NextHopGroup | None  # None for the route of a static LSP
    labelled_hops: tuple[Hop, ...]
    has_in_label: bool = False
    active: bool = True


class IpRoutes(Selectable):
    """One family's list of routes. It is generated only while somebody reads it."""

    filters = ("prefix",)

    def __init__(self, forwarding: Forwarding, version: int) -> None:
        self._forwarding, self._version, self._size = forwarding, version, 4 if version == 4 else 16
        self._rib, self._lfib = forwarding.rib, forwarding.lfib
        self._bgp: list[BgpRoutes] = []  # as of the last `refresh`

    async def refresh(self) -> None:
        self._bgp = await self._fetch_bgp(None)

    def __iter__(self) -> Iterator[Tree]:
        own = map(self._rows, slices(self._own_fecs()), repeat({}))
        of_bgp = (
            self._bgp_rows(keys, repeat(_bgp_shape(shared)))
            for shared in self._bgp
            for keys in slices(fecs.unpack(shared.fecs))
        )
        return (self.entry(*row) for rows in chain(own, of_bgp) for row in rows if row)

    async def select(self, wanted: Selection) -> Iterator[Sequence[Row | None]]:
        if wanted.prefix is not None and fecs.version(wanted.prefix) != self._version:
            return iter(())
        bgp = {}
        with suppress(LinkDownError):  # the mirrored routes can be shown all the same
            bgp = _bgp_shapes(await self._fetch_bgp(wanted.candidates()))
        keys = wanted.within(lambda: dict.fromkeys(self._own_fecs()) | bgp if bgp else self._own_fecs())
        return map(self._rows, slices(in_address_order(keys)), repeat(bgp))

    async def longest_match(self, host: int) -> Tree | None:
        covering = list(fecs.covering(host))
        rows = self._rows(covering, _bgp_shapes(await self._fetch_bgp(covering)))
        return next((self.entry(*row) for row in rows if row and row[0].active), None)

    def entry(self, shape: _Shape, /, *values: Any) -> Tree:
        take = iter(values).__next__
        route = {f"{IP_MODULES[self._size]}:destination-prefix": take()}
        route |= self._unlabelled_leaves(shape.group) if shape.group else STATIC_LSP_LEAVES
        if shape.has_in_label:
            route |= {"ietf-mpls:mpls-enabled": True, "ietf-mpls:mpls-local-label": take()}
        if shape.labelled_hops:
            hops = [
                hop._replace(stack=tuple(replace(e, label=take()) if e.label == _IN_ROW else e for e in hop.stack))
                for hop in shape.labelled_hops
            ]
            route |= {"next-hop": render_next_hop(self._forwarding, hops, self._size), "ietf-mpls:mpls-enabled": True}
        return route | {"active": True} if shape.active else route

    def _unlabelled_leaves(self, group: api.NextHopGroup) -> Tree:
        if group.kind == api.RouteKind.CONNECTED and group.protocol != _RTPROT_KERNEL:
            next_hop = {"special-next-hop": "receive"}
        elif group.hops:
            next_hop = render_next_hop(self._forwarding, list(map(Hop, group.hops)), self._size)
        else:
            next_hop = {"special-next-hop": group.kind.value}
        return {
            "route-preference": group.metric,
            "source-protocol": _SOURCE_PROTOCOLS.get(group.protocol, "lsrd-mpls:kernel"),
            "next-hop": next_hop,
            "ietf-mpls:mpls-enabled": False,
        }

    async def _fetch_bgp(self, only: list[int] | None) -> list[BgpRoutes]:
        request = ReadBgpRoutes(self._version, None if only is None else fecs.pack(only))
        found: list[BgpRoutes] = await self._forwarding.link.call(request, list[BgpRoutes])
        return found

    def _own_fecs(self) -> list[int]:
        """The prefixes of this family that have a route other than BGP's."""
        routes = self._rib.routes
        found = routes.fecs() + [fec for fec in self._lfib.static_prefixes if fec not in routes]
        return list(filter(fecs.IPV6_BASE.__gt__ if self._version == 4 else fecs.IPV6_BASE.__le__, found))

    def _rows(self, keys: Sequence[int], bgp: dict[int, _Shape]) -> list[Row | None]:
        """The routes to these prefixes. Of one prefix, that of a static LSP comes first and BGP's last."""
        static = list(map(self._static_row, keys)) if self._lfib.static_prefixes else [None] * len(keys)
        kernel = self._kernel_rows(keys, list(map(bool, static)))
        if not bgp and not any(static):
            return kernel
        of_bgp = self._bgp_rows(keys, map(bgp.get, keys))
        return list(chain.from_iterable(zip(static, kernel, of_bgp, strict=True)))

    def _static_row(self, fec: int) -> Row | None:
        name = self._lfib.static_prefixes.get(fec)
        if name is None or not (hops := static_hops(self._forwarding, name)):
            return None
        labels = [entry.label for hop in hops for entry in hop.stack if entry.label not in _IN_SHAPE]
        shared = tuple(Hop(hop, tuple(map(_shared_entry, stack)), nhlfe) for hop, stack, nhlfe in hops)
        return _Shape(None, shared), fecs.to_text(fec), *labels

    def _kernel_rows(self, keys: Sequence[int], overridden: list[bool]) -> list[Row | None]:
        """Sort the FECs by what decides their shape, and make the rows of each kind column by column."""
        lfib = self._lfib
        group_ids, set_ids, in_labels = (each.get_many(keys) for each in (self._rib.routes, lfib.paths, lfib.in_labels))
        paths = {set_id: lfib.path_sets.get(set_id, api.LdpPaths()).paths for set_id in set(set_ids)}
        used = {
            peer: lfib.used[peer].get_many(keys) for peer in {path.peer for each in paths.values() for path in each}
        }
        deciding: list[list[Any]] = [group_ids, set_ids, overridden, *map(_special, (in_labels, *used.values()))]
        varying = [column for column in deciding if column.count(column[0]) < len(keys)]
        everywhere = list(range(len(keys)))
        kinds = partition(list(zip(*varying, strict=True)), everywhere).values() if varying else [everywhere]
        prefixes, rows = fecs.to_texts(keys), dict[int, Row]()
        for positions in kinds:
            first = positions[0]
            if group := self._rib.groups.get(group_ids[first]):
                labelled = [
                    (path.hop, used[path.peer]) for path in paths[set_ids[first]] if used[path.peer][first] != ABSENT
                ]
                hops = tuple(Hop(hop, (_shared_entry(api.StackEntry(labels[first])),)) for hop, labels in labelled)
                shape = _Shape(group, hops, in_labels[first] != ABSENT, not overridden[first])
                columns: list[Sequence[object]] = [prefixes, *[in_labels] * shape.has_in_label]
                columns += [labels for _, labels in labelled if labels[first] not in _IN_SHAPE]
                if not varying:
                    return list(zip(repeat(shape), *columns))
                values = (map(column.__getitem__, positions) for column in columns)
                rows.update(zip(positions, zip(repeat(shape), *values), strict=True))
        return list(map(rows.get, range(len(keys))))

    def _bgp_rows(self, keys: Sequence[int], shapes: Iterable[_Shape | None]) -> list[Row | None]:
        overridden = self._lfib.static_prefixes.keys() & keys
        return [
            shape and (shape._replace(active=False) if fec in overridden else shape, prefix)
            for fec, prefix, shape in zip(keys, fecs.to_texts(keys), shapes, strict=False)
        ]


def _special(labels: list[int]) -> list[int | None]:
    """Those of the labels that a shape holds, and None for the others."""
    return [None] * len(labels) if _IN_SHAPE.keys().isdisjoint(labels) else list(map(_IN_SHAPE.get, labels))


def _shared_entry(entry: api.StackEntry) -> api.StackEntry:
    """A stack entry as a shape has it."""
    return api.StackEntry(_IN_SHAPE.get(entry.label, _IN_ROW), entry.traffic_class, entry.ttl)


def _bgp_shape(shared: BgpRoutes) -> _Shape:
    return _Shape(shared.group, tuple(Hop(hop, tuple(map(api.StackEntry, labels))) for hop, labels in shared.paths))


def _bgp_shapes(found: list[BgpRoutes]) -> dict[int, _Shape]:
    shapes: dict[int, _Shape] = {}
    for shared in found:
        shapes.update(zip(fecs.unpack(shared.fecs), repeat(_bgp_shape(shared))))
    return shapes
