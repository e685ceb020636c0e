"""Finds the LSP that leads to an address, for next hops that are on no connected subnet."""

import math
from collections.abc import Callable, Iterable, Sequence
from itertools import zip_longest
from typing import NamedTuple

from msgspec.structs import replace

from forwarding import api
from forwarding.addresses import address_text
from forwarding.api import Feature
from forwarding.dataplane import Dataplane, Path
from forwarding.lfib.ldp.paths import NO_LABEL, PathFinder
from ipc import fec as fecs
from ipc.fec_table import ABSENT

_MAX_WEIGHT = 1 << 20  # so that the sum over all paths fits the data plane's 32 bits


class Resolution(NamedTuple):
    """The LSP to an address: its paths with their labels, or why there is none."""

    paths: tuple[Path, ...] = ()
    fec: int | None = None  # the LSP's prefix
    reason: str = ""
    static: frozenset[int] = frozenset()  # the prefixes of the static LSPs that it is made of


class LspResolver:
    """Resolves an address through the longest prefix that has a static LSP or a route, but never a default one.

    It reads the routes and bindings themselves, so it does not wait for LDP's join of a large table. When an answer may
    have changed it calls its `watchers`, which must then resolve again every address that they still need.
    """

    def __init__(self, rib: api.Rib, ldp: api.LdpBindings, finder: PathFinder) -> None:
        self._rib, self._labels, self._finder = rib, ldp.labels, finder
        self.watchers: list[Callable[[], None]] = []
        self.static_lsp: Callable[[int], Resolution | None] = lambda _: None  # the installed one for a prefix
        self._consulted: set[int] = set()  # the prefixes on which the present answers depend
        self._moved: api.NextHopGroup | None = None
        self._notifying = self._stale = False
        for table in (rib.table, rib.bgp_table, ldp.labels):
            table.watch(lambda _, changed, _old, _new: self.prefixes_changed(changed))

    def resolve(self, address: bytes, avoiding: int | None = None) -> Resolution:
        """The LSP to an address, leaving out whatever is made of the static LSP for the prefix `avoiding`."""
        reason = "there is no route"
        for length in range(8 * len(address), 0, -1):
            self._consulted.add(fec := fecs.make(address, length))
            if (static := self.static_lsp(fec)) and avoiding not in static.static:
                return static
            if route := self._rib.route(fec):
                paths, reason = self._ldp_paths(fec, route)
                if paths:
                    return Resolution(paths, fec)
                break
        return Resolution(reason=f"there is no LSP to {address_text(address)}: {reason}")

    def prefixes_changed(self, changed: Iterable[int]) -> None:
        if self._consulted and not self._consulted.isdisjoint(changed):
            self.notify()

    def nexthop_moved(self, group: int) -> None:
        """Act on the new next-hop group of a nexthop object, before the RIB has given it to each prefix."""
        self._moved = self._rib.groups[group]
        self.notify()
        self._moved = None

    def notify(self) -> None:
        """Call the watchers, and again for as long as what they install changes other answers."""
        self._stale = bool(self._consulted) or self._notifying
        if self._notifying:
            return
        self._notifying = True
        try:
            while self._stale:
                self._stale, self._consulted = False, set()
                for watcher in self.watchers:
                    watcher()
        finally:
            self._notifying = False

    def _ldp_paths(self, fec: int, route: api.NextHopGroup) -> tuple[tuple[Path, ...], str]:
        """LDP's paths for a FEC, and why there are none."""
        if self._moved and route.nexthop_id and route.nexthop_id == self._moved.nexthop_id:
            route = self._moved
        candidates = self._finder.candidates(route, fecs.version(fec))
        labelled = ((path.hop, self._labels[path.peer].get(fec)) for path in candidates.paths)
        paths = tuple(
            Path(hop.ifindex, hop.address, () if label == api.IMPLICIT_NULL else (label,), hop.weight, enters=fec)
            for hop, label in labelled
            if label != ABSENT
        )
        return paths, candidates.reason or NO_LABEL


def under(lsp: Path, inner: Path) -> Path:
    """An LSP's path, with the labels of `inner` underneath its own."""
    unmarked = ((None, None),)
    marks = (lsp.marks or unmarked * len(lsp.labels)) + (inner.marks or unmarked * len(inner.labels))
    return replace(lsp, labels=lsp.labels + inner.labels, marks=marks if lsp.marks or inner.marks else ())


def merge(shares: Sequence[tuple[int, Sequence[Path]]], plane: Dataplane) -> tuple[Path, ...]:
    """One set of paths for several next hops, each given as its weight and its paths, within a data plane's limits."""
    totals = [sum(path.weight for path in paths) for _, paths in shares]
    scale = min(math.lcm(*totals), _MAX_WEIGHT // max((weight for weight, _ in shares), default=1))
    equal = Feature.WEIGHTS in plane.unsupported
    weighted = (
        [replace(path, weight=1 if equal else max(1, weight * scale * path.weight // total)) for path in paths]
        for (weight, paths), total in zip(shares, totals, strict=True)
    )
    # In turns, so that each next hop keeps some of its paths if there are too many.
    return tuple(path for turn in zip_longest(*weighted) for path in turn if path)[: plane.max_paths]
