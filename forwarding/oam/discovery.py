"""Traceroute, along one path or all of them (RFC 8029 sections 4.1, 4.6 and 4.8).

Each request offers a set of flows, and the reply says which of them go to which next hop. A branch is followed with one
of its own flows. If a branch gets none, the walk is repeated towards it with further sets.
"""

import asyncio
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from itertools import islice

from msgspec.structs import replace

from forwarding.api import FIRST_LABEL, IMPLICIT_NULL, LAST_LABEL
from forwarding.oam import codec
from forwarding.oam.api import Paths, Probe, Silence
from forwarding.oam.codec import Attachment, Echo, Mapping, ReturnCode
from forwarding.oam.initiator import Sender, Way
from forwarding.oam.multipath import MOST_FLOWS, Multipath, MultipathType
from forwarding.oam.packet import with_entropy

MOST_SILENT_HOPS = 3
MOST_HOPS = 4096  # over all paths
MOST_SETS = 16
_LISTED_FLOWS = 32  # in a set that is written address by address, and must still fit a packet
_FIRST_ENTROPY_LABEL = 1024
_ONWARD = (ReturnCode.SWITCHED, ReturnCode.UPSTREAM_UNKNOWN, ReturnCode.FEC_CHANGE)


@dataclass
class _Hop:
    """A router on one path."""

    branch: tuple[int, ...]
    surfaced: tuple[int, ...] = (1,)  # for the labels that we push, top first: the hop that first saw each on top
    depth: int = 0  # of the stack that it should receive, if known
    silent_before: int = 0
    probed: bool = False
    egress: bool = False
    onward: dict[object, "_Hop"] = field(default_factory=dict)

    def ends(self) -> Iterator["_Hop"]:
        if not self.onward:
            yield self
        for hop in self.onward.values():
            yield from hop.ends()

    @property
    def explored(self) -> bool:
        return all(end.probed for end in self.ends())


class Discovery:
    def __init__(self, sender: Sender, every_path: bool, report: Callable[[Probe], None]) -> None:
        self._sender, self._wanted = sender, sender.probing
        self._every_path, self._report = every_path, report
        self._type = self._wanted.multipath if every_path else MultipathType.ADDRESS_MASK
        self._by_label = self._type == MultipathType.LABEL_MASK
        self._hops = 0
        self._earliest = 0.0
        self.entropy = self._wanted.entropy_label or (_FIRST_ENTROPY_LABEL if self._by_label else None)

    def first_hops(self, ways: list[Way]) -> list[Way]:
        """For a single path, the destination address chooses here as it does further on."""
        return ways if self._every_path else [ways[(int.from_bytes(ways[0].destination[-4:]) - 1) % len(ways)]]

    async def run(self, ways: list[Way]) -> Paths:
        ends: list[_Hop] = []
        for number, way in enumerate(ways, 1):
            mapping = self._sender.first_hop(way, self.entropy).mapping
            first = _Hop((number,), depth=_depth(mapping))
            for flows in islice(self._flow_sets(way), MOST_SETS):
                if not first.explored:
                    await self._visit(way, first, mapping, flows)
            ends += first.ends()
        reached, probed = sum(end.egress for end in ends), sum(end.probed for end in ends)
        return Paths(reached, probed - reached, len(ends) - probed)

    def _flow_sets(self, way: Way) -> Iterator[list[int]]:
        """Aligned blocks of addresses or labels, beginning with the one that was asked for."""
        start = self.entropy if self._by_label and self.entropy else int.from_bytes(way.destination[-4:])
        if not self._every_path or self._type == MultipathType.EMPTY:
            yield [start]
            return
        size = _LISTED_FLOWS if self._type in (MultipathType.ADDRESSES, MultipathType.RANGES) else MOST_FLOWS
        least, end = (FIRST_LABEL, LAST_LABEL + 1) if self._by_label else (127 << 24, 128 << 24)
        while True:
            base = start & -size
            yield [*range(start, base + size), *range(max(base, least), start)]
            start = base + size if base + size < end else least

    async def _visit(self, way: Way, hop: _Hop, expected: Mapping, flows: list[int]) -> None:
        again = hop.probed
        if not again and self._hops >= MOST_HOPS:
            return
        self._hops += not again
        probe = await self._ask(way, hop, expected, flows, quiet=again)
        echo = probe.reply.echo if probe.reply else None
        if echo:
            onward = self._onward(echo, flows)
        else:
            # Whatever lies behind a silent router is unknown, so nothing there can be called a mismatch.
            timed_out = probe.silence == Silence.TIMEOUT and hop.silent_before + 1 < MOST_SILENT_HOPS
            onward = [(0, None, flows)] if timed_out else []
        if not again:
            hop.probed, hop.egress = True, echo is not None and echo.code == ReturnCode.EGRESS
            if echo and echo.code == ReturnCode.SEE_MAPPINGS and self._every_path:
                failed = [number for number, mapping in enumerate(echo.mappings) if mapping.code not in _ONWARD]
                hop.onward = {number: _Hop((*hop.branch, number + 1), probed=True) for number in failed}
        if len(hop.branch) >= self._wanted.ttl:
            return
        for number, mapping, share in onward:
            key = (mapping.downstream, mapping.stack[:1]) if mapping else None
            if not again:
                hop.onward.setdefault(key, self._next_hop(hop, number, mapping, silent=echo is None))
            if share and (following := hop.onward.get(key)) and not following.explored:
                unknown = Mapping(Attachment(codec.ALL_ROUTERS[len(way.source)]))
                await self._visit(way, following, mapping or unknown, share)

    def _onward(self, echo: Echo, flows: list[int]) -> list[tuple[int, Mapping | None, list[int]]]:
        """The ways on from a router: the number of its mapping, that mapping if it can be relied on, and the flows."""
        if echo.code not in (*_ONWARD, ReturnCode.SEE_MAPPINGS):
            return []
        ways: list[tuple[int, Mapping | None, list[int]]] = []
        for number, mapping in enumerate(echo.mappings):
            code = mapping.code if echo.code == ReturnCode.SEE_MAPPINGS else echo.code
            claimed = set(flows if len(echo.mappings) == 1 else mapping.multipath.flows if mapping.multipath else ())
            if code in _ONWARD:
                # We keep our own FEC stack, so the next router cannot be asked to validate a changed one.
                trusted = None if code == ReturnCode.FEC_CHANGE else mapping
                ways.append((number, trusted, [flow for flow in flows if flow in claimed]))
        if (ways or echo.code in _ONWARD) and not any(share for _, _, share in ways):
            ways[:1] = [(0, None, flows)]  # our flow goes one of these ways, but the router does not say which
        return ways if self._every_path else [way for way in ways if way[2]][:1]

    def _next_hop(self, hop: _Hop, number: int, mapping: Mapping | None, silent: bool) -> _Hop:
        branch, depth = (*hop.branch, number + 1), _depth(mapping) if mapping else 0
        surfaced = hop.surfaced + (len(branch),) * max(0, hop.depth - depth if depth else 0)
        return _Hop(branch, surfaced, depth, hop.silent_before + 1 if silent else 0)

    async def _ask(self, way: Way, hop: _Hop, expected: Mapping, flows: list[int], quiet: bool) -> Probe:
        """Probe one router with each size until one goes unanswered, and return what became of the first size."""
        entropy = flows[0] if self._by_label else self.entropy
        if not self._by_label:
            way = replace(way, destination=way.destination[:-4] + flows[0].to_bytes(4))
        stack = expected.stack if entropy is None else with_entropy(expected.stack, entropy)
        labels = tuple(replace(label, value=value) for label, value in zip(expected.labels, stack, strict=True))
        offer = Multipath(self._type, tuple(sorted(flows)))
        expected = Mapping(expected.downstream, expected.mtu, labels, offer)
        # A pop need not copy the TTL to the label beneath, so each label is given the TTL it should surface with.
        ttls = [len(hop.branch) - first + 1 for first in hop.surfaced]
        loop, probes = asyncio.get_running_loop(), list[Probe]()
        for size in self._wanted.sweep[: 1 if quiet else None]:
            for _ in range(self._wanted.count):
                await asyncio.sleep(self._earliest - loop.time())
                self._earliest = loop.time() + self._wanted.min_interval
                probe = replace(await self._sender.probe(way, size, ttls, entropy, expected), branch=hop.branch)
                onward = self._onward(probe.reply.echo, flows) if probe.reply else []
                if not quiet:
                    followed = next((number for number, mapping, share in onward if mapping and share), None)
                    self._report(replace(probe, followed=followed))
                if probe.silence != Silence.TIMEOUT:
                    break
            probes.append(probe)
            if not probe.reply:
                break
        return probes[0]


def _depth(mapping: Mapping) -> int:
    return sum(label != IMPLICIT_NULL for label in mapping.stack)
