"""The one place that says which LSP reaches an address, and whether labels may go under it."""

import math
from collections.abc import Callable, Container, Iterable, Sequence
from itertools import zip_longest
from typing import NamedTuple

from msgspec.structs import replace

from forwarding import api
from forwarding.addresses import address_text
from forwarding.dataplane import Path
from ipc import fec as fecs
from ipc.updates import after_update

_MAX_WEIGHT = 1 << 20  # so that the sum over all paths fits the data plane's 32 bits
UNKNOWN_END = 0  # among the ends of an LSP: the default route's FEC, which is no address
_FROM_BGP = "its route is from BGP"


class Lsp(NamedTuple):
    """The LSP to an address: its paths with their labels, or why there is none."""

    paths: tuple[Path, ...] = ()
    fec: int | None = None  # its prefix
    reason: str = ""
    static_name: str | None = None  # None for LDP's
    ends: frozenset[int] = frozenset()  # the FECs at which its paths end; none where a static LSP's operator knows best
    ends_short: str = ""  # why an LSP of LDP's does not even reach its FEC
    bgp_route: int | None = None  # the prefix of the best route, if that is BGP's


class LspTable:
    """Resolves an address through the longest prefix that has a static LSP or a route, but never a default one.

    Static LSPs are written here. LDP's are too many, so `ldp_paths` gives the paths of a FEC with a route, and why they
    do not reach it, without waiting for the join of a large table.

    When an answer may have changed, the `watchers` are called at the end of the update, and must then ask again for
    every address that they still need. The first is the owner of the static LSPs: the others are called only once
    it has written what follows from the change.
    """

    def __init__(
        self, rib: api.Rib, lfib: api.Lfib, ldp_paths: Callable[[int, api.NextHopGroup], tuple[api.LabelledHops, str]]
    ) -> None:
        self._rib, self._lfib, self._ldp_paths = rib, lfib, ldp_paths
        self.watchers: list[Callable[[], None]] = []
        self._static: dict[int, Lsp] = {}  # the installed ones, by prefix; without paths if not all packets may enter
        self._unpublished: set[int] = set()
        self.consulted: set[int] = set()  # the prefixes on which the present answers depend
        self._moved: api.NextHopGroup | None = None
        self._stale = False
        for table in (rib.table, rib.bgp_table, lfib.ldp):
            table.watch(lambda _, changed, _old, _new: self.prefixes_changed(changed))

    # Reading.

    def to(self, address: bytes, *, under_labels: bool = False, avoiding: Container[int] = ()) -> Lsp:
        """The LSP to an address, leaving out the static LSPs for the prefixes in `avoiding`.

        With `under_labels`, packets will have other labels under its own. Those come to the top wherever it ends, so it
        must end at exactly this address.
        """
        lsp, host = self._longest_match(address, avoiding), fecs.host(address)
        if under_labels and lsp.ends_short and lsp.fec == host:
            lsp = Lsp(reason=lsp.ends_short)
        elif under_labels and lsp.fec is not None and lsp.ends - {host}:
            cause = f"there is no route to {fecs.to_text(host)}, and the LSP of {fecs.to_text(lsp.fec)}"
            if lsp.static_name is not None:
                cause = f"{lsp.static_name!r} has a next hop without a label, and"
            lsp = Lsp(reason=f"{cause} may end before it")
        return lsp if lsp.paths else _none_to(address, lsp)

    def entered_by(self, address: bytes) -> Lsp:
        """As `to` with `under_labels`, for frames that the data plane itself sends by the entry of the LSP's prefix."""
        lsp = self.to(address, under_labels=True)
        if lsp.fec is None or lsp.static_name is not None:
            return lsp
        hops, why = self._lfib.ldp_paths(lsp.fec)
        if static := self._static.get(lsp.fec):
            why = f"the static LSP {static.static_name} has its prefix, and takes packets from only one interface"
        elif hops and not why:
            return lsp
        elif lsp.bgp_route is not None:
            why = _FROM_BGP
        return _none_to(address, Lsp(reason=why or "it is being installed"))

    def installed_by_ldp(self, fec: int) -> api.LabelledHops:
        """The paths of LDP's LSP for exactly this prefix, if the data plane has them and labels may go under them."""
        hops, reason = self._lfib.ldp_paths(fec)
        if not reason and any(label < api.FIRST_LABEL for _, label in hops) and (route := self._rib.route(fec)):
            _, reason = self._ldp_paths(fec, route)
        return () if reason else hops

    def prefixes_for(self, address: bytes) -> list[int]:
        """The prefixes whose LSP may be the one to an address: from the longest to the first that has a route."""
        found = []
        for fec in fecs.covering(fecs.host(address), shortest=1):
            found.append(fec)
            if self._rib.route(fec):
                break
        self.consulted.update(found)
        return found

    def _longest_match(self, address: bytes, avoiding: Container[int]) -> Lsp:
        for fec in self.prefixes_for(address):
            if (static := self._static.get(fec)) and static.paths and fec not in avoiding:
                return static._replace(paths=tuple(replace(path, enters=fec) for path in static.paths))
        route = self._rib.route(fec)
        return self._of_ldp(fec, route) if route else Lsp(reason="there is no route")

    def _of_ldp(self, fec: int, route: api.NextHopGroup) -> Lsp:
        if self._moved and route.nexthop_id and route.nexthop_id == self._moved.nexthop_id:
            route = self._moved
        hops, reason = self._ldp_paths(fec, route)
        paths = tuple(
            Path(hop.ifindex, hop.address, _stack(label), hop.weight, enters=fec, signalled=True) for hop, label in hops
        )
        bgp_route = fec if route.is_bgp else None
        if not paths:
            return Lsp(reason=_FROM_BGP if route.is_bgp else reason, bgp_route=bgp_route)
        return Lsp(paths, fec, ends=frozenset([UNKNOWN_END if reason else fec]), ends_short=reason, bgp_route=bgp_route)

    # Writing.

    def set_static(self, fec: int, lsp: Lsp) -> None:
        """Note the static LSP that has been installed for a prefix."""
        if self._static.get(fec) != lsp:
            self._static[fec] = lsp
            self._static_changed(fec)

    def remove_static(self, fec: int, name: str) -> None:
        """Forget a static LSP, unless another has taken over its prefix."""
        if fec in self._static and self._static[fec].static_name == name:
            del self._static[fec]
            self._static_changed(fec)

    def prefixes_changed(self, changed: Iterable[int]) -> None:
        """Note that LDP's paths may have changed for these prefixes."""
        if self.consulted and not self.consulted.isdisjoint(changed):
            self.all_changed()

    def all_changed(self) -> None:
        """Note that LDP's paths may have changed for any prefix."""
        if self.consulted:
            self._stale = True
            after_update(self._notify)

    def nexthop_moved(self, group: int) -> None:
        """Act on the new next-hop group of a nexthop object, before the RIB has given it to each prefix.

        Within an update the readers still wait for its end. That is a link's failure, which the data plane has seen.
        """
        self._moved = self._rib.groups[group]
        self.all_changed()
        self._moved = None

    def _static_changed(self, fec: int) -> None:
        self._unpublished.add(fec)
        after_update(self._publish)
        self.prefixes_changed((fec,))

    def _publish(self) -> None:
        changed, self._unpublished = self._unpublished, set()
        self._lfib.static_prefixes.update({fec: self._static.get(fec, Lsp()).static_name for fec in changed})

    def _notify(self) -> None:
        self._stale, self.consulted = False, set()
        for watcher in self.watchers:
            watcher()
            if self._stale:  # another round is due
                return


def _stack(label: int) -> tuple[int, ...]:
    return () if label == api.IMPLICIT_NULL else (label,)


def _none_to(address: bytes, found: Lsp) -> Lsp:
    return found._replace(reason=f"there is no LSP to {address_text(address)}: {found.reason}")


def merge(shares: Sequence[tuple[int, Sequence[Path]]], max_paths: int) -> tuple[Path, ...]:
    """One set of paths for several next hops, each given as its weight and its paths."""
    totals = [sum(path.weight for path in paths) for _, paths in shares]
    scale = min(math.lcm(*totals), _MAX_WEIGHT // max((weight for weight, _ in shares), default=1))
    weighted = (
        [replace(path, weight=max(1, weight * scale * path.weight // total)) for path in paths]
        for (weight, paths), total in zip(shares, totals, strict=True)
    )
    # In turns, so that each next hop keeps some of its paths if there are too many.
    return tuple(path for turn in zip_longest(*weighted) for path in turn if path)[:max_paths]
