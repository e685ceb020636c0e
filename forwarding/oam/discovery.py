"""Traceroute, along one path or all of them (RFC 8029 sections 4.1, 4.6 and 4.8).

Each request offers a set of flows, and the reply says which of them go to which next hop. A branch is followed with one
of its own flows. If a branch gets none, the trace is repeated towards it with further sets.
"""

import asyncio
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from itertools import islice
from typing import NamedTuple

from msgspec.structs import replace

from forwarding.api import FIRST_LABEL, IMPLICIT_NULL, LAST_LABEL
from forwarding.oam import codec
from forwarding.oam.api import Paths, Probe, Silence
from forwarding.oam.codec import Attachment, Echo, Mapping, ReturnCode
from forwarding.oam.multipath import LOOPBACK_ADDRESSES, MAX_FLOWS, Multipath, MultipathType
from forwarding.oam.packet import with_entropy
from forwarding.oam.paths import ProbePath
from forwarding.oam.sender import Sender

MAX_SILENT_HOPS = 3
MAX_HOPS = 4096  # over all paths
MAX_FLOW_SETS = 16
_MAX_LISTED_FLOWS = 32  # in a set that is written address by address, and must still fit a packet
_FIRST_ENTROPY_LABEL = 1024
_SWITCHED_CODES = (ReturnCode.SWITCHED, ReturnCode.UPSTREAM_UNKNOWN, ReturnCode.FEC_CHANGE)
_REFUSED_CODES = (ReturnCode.TLV_NOT_UNDERSTOOD, ReturnCode.MALFORMED)


class _Branch(NamedTuple):
    """One of the next hops that a reply names."""

    number: int  # of its mapping in the reply, from 0; one past the last if it may be any of them
    mapping: Mapping | None  # None if the next router cannot be asked to validate it
    flows: list[int]  # those on offer that go there


@dataclass
class _Hop:
    """A router on one path."""

    branch: tuple[int, ...]
    on_top_from: tuple[int, ...] = (1,)  # for each label that we push, top first: the first hop that has it on top
    depth: int = 0  # of the stack that it should receive, if known
    silent_before: int = 0  # how many routers in a row before it did not answer
    detailed: bool = True  # false once it has refused a Downstream Detailed Mapping
    probed: bool = False
    egress: bool = False
    next_hops: dict[object, "_Hop"] = field(default_factory=dict)

    def ends(self) -> Iterator["_Hop"]:
        """The last known router of each path through this one."""
        if not self.next_hops:
            yield self
        for hop in self.next_hops.values():
            yield from hop.ends()

    @property
    def explored(self) -> bool:
        return all(end.probed for end in self.ends())


class Discovery:
    """One traceroute. It builds a tree of hops, depth first, and reports each probe as it goes."""

    def __init__(self, sender: Sender, every_path: bool, report: Callable[[Probe], None]) -> None:
        self._sender, self._probing = sender, sender.probing
        self._every_path, self._report = every_path, report
        self._multipath_type = self._probing.multipath if every_path else MultipathType.ADDRESS_MASK
        self._by_label = self._multipath_type == MultipathType.LABEL_MASK
        self._hops_probed = 0
        self._next_probe_at = 0.0
        self.entropy = self._probing.entropy_label or (_FIRST_ENTROPY_LABEL if self._by_label else None)

    def select_paths(self, paths: list[ProbePath]) -> list[ProbePath]:
        """The first hops to trace. For a single path the destination address selects one, as it does further on."""
        return paths if self._every_path else [paths[(int.from_bytes(paths[0].destination[-4:]) - 1) % len(paths)]]

    async def run(self, paths: list[ProbePath]) -> Paths:
        ends: list[_Hop] = []
        for number, path in enumerate(paths, 1):
            mapping = self._sender.first_hop(path, self.entropy).mapping
            first = _Hop((number,), depth=_stack_depth(mapping))
            for flows in islice(self._flow_sets(path), MAX_FLOW_SETS):
                if not first.explored:
                    await self._visit(path, first, mapping, flows)
            ends += first.ends()
        reached, probed = sum(end.egress for end in ends), sum(end.probed for end in ends)
        return Paths(reached, probed - reached, len(ends) - probed)

    def _flow_sets(self, path: ProbePath) -> Iterator[list[int]]:
        """Aligned blocks of addresses or labels, beginning with the one that was asked for."""
        start = self.entropy if self._by_label and self.entropy else int.from_bytes(path.destination[-4:])
        if not self._every_path or self._multipath_type == MultipathType.EMPTY:
            yield [start]
            return
        size = (
            _MAX_LISTED_FLOWS if self._multipath_type in (MultipathType.ADDRESSES, MultipathType.RANGES) else MAX_FLOWS
        )
        valid = range(FIRST_LABEL, LAST_LABEL + 1) if self._by_label else LOOPBACK_ADDRESSES
        while True:
            base = start & -size
            yield [*range(start, base + size), *range(max(base, valid.start), start)]
            start = base + size if base + size < valid.stop else valid.start

    async def _visit(self, path: ProbePath, hop: _Hop, expected: Mapping, flows: list[int]) -> None:
        """Probe a router, then each next hop that gets some of the flows and is not fully explored."""
        revisit = hop.probed
        if not revisit and self._hops_probed >= MAX_HOPS:
            return
        self._hops_probed += not revisit
        probe = await self._probe_hop(path, hop, expected, flows, quiet=revisit)
        echo = probe.reply.echo if probe.reply else None
        if echo:
            branches = self._branches(echo, flows)
        else:
            # Whatever lies behind a silent router is unknown, so nothing there can be called a mismatch.
            timed_out = probe.silence == Silence.TIMEOUT and hop.silent_before + 1 < MAX_SILENT_HOPS
            branches = [_Branch(0, None, flows)] if timed_out else []
        if not revisit:
            hop.probed, hop.egress = True, echo is not None and echo.code == ReturnCode.EGRESS
            if echo and echo.code == ReturnCode.SEE_MAPPINGS and self._every_path:
                failed = [number for number, mapping in enumerate(echo.mappings) if mapping.code not in _SWITCHED_CODES]
                hop.next_hops = {number: _Hop((*hop.branch, number + 1), probed=True) for number in failed}
        if len(hop.branch) >= self._probing.ttl:
            return
        for number, mapping, its_flows in branches:
            key = (mapping.downstream, mapping.stack[:1]) if mapping else number
            if not revisit:
                hop.next_hops.setdefault(key, self._new_hop(hop, number, mapping, silent=echo is None))
            if its_flows and (following := hop.next_hops.get(key)) and not following.explored:
                unknown = Mapping(Attachment(codec.ALL_ROUTERS[len(path.source)]))
                await self._visit(path, following, mapping or unknown, its_flows)

    def _branches(self, echo: Echo, flows: list[int]) -> list[_Branch]:
        """The next hops in a reply that the trace can go on to."""
        if echo.code not in (*_SWITCHED_CODES, ReturnCode.SEE_MAPPINGS):
            return []
        branches: list[_Branch] = []
        for number, mapping in enumerate(echo.mappings):
            code = mapping.code if echo.code == ReturnCode.SEE_MAPPINGS else echo.code
            claimed = set(flows if len(echo.mappings) == 1 else mapping.multipath.flows if mapping.multipath else ())
            if code in _SWITCHED_CODES:
                # We keep our own FEC stack, so the next router cannot be asked to validate a changed one.
                trusted = None if code == ReturnCode.FEC_CHANGE else mapping
                branches.append(_Branch(number, trusted, [flow for flow in flows if flow in claimed]))
        if (branches or echo.code in _SWITCHED_CODES) and not any(branch.flows for branch in branches):
            # The router does not say which of them our flow takes, so none of them gets the credit.
            branches.append(_Branch(len(echo.mappings), None, flows))
        return branches if self._every_path else [branch for branch in branches if branch.flows][:1]

    def _new_hop(self, hop: _Hop, number: int, mapping: Mapping | None, silent: bool) -> _Hop:
        branch, depth = (*hop.branch, number + 1), _stack_depth(mapping) if mapping else 0
        on_top_from = hop.on_top_from + (len(branch),) * max(0, hop.depth - depth if depth else 0)
        return _Hop(branch, on_top_from, depth, hop.silent_before + 1 if silent else 0)

    async def _probe_hop(self, path: ProbePath, hop: _Hop, expected: Mapping, flows: list[int], quiet: bool) -> Probe:
        """Probe one router with each size until one goes unanswered, and return the outcome of the first size.

        A `quiet` probe only learns where further flows go: it has one size, and is not reported.
        """
        entropy = flows[0] if self._by_label else self.entropy
        if not self._by_label:
            path = replace(path, destination=path.destination[:-4] + flows[0].to_bytes(4))
        stack = expected.stack if entropy is None else with_entropy(expected.stack, entropy)
        labels = tuple(replace(label, value=value) for label, value in zip(expected.labels, stack, strict=True))
        offer = Multipath(self._multipath_type, tuple(sorted(flows)))
        expected = Mapping(expected.downstream, expected.mtu, labels, offer)
        # A pop need not copy the TTL to the label beneath, so each label gets the TTL that it needs once on top.
        ttls = [len(hop.branch) - first + 1 for first in hop.on_top_from]
        probes = list[Probe]()
        for size in self._probing.sweep[: 1 if quiet else None]:
            for _ in range(self._probing.count):
                probe = await self._send(path, hop, size, ttls, entropy, expected)
                if hop.detailed and probe.reply and probe.reply.echo.code in _REFUSED_CODES:
                    hop.detailed = False  # it may know only the mapping of RFC 4379 (RFC 6424 section 4.4)
                    probe = await self._send(path, hop, size, ttls, entropy, expected)
                branches = self._branches(probe.reply.echo, flows) if probe.reply else []
                if not quiet:
                    followed = next((each.number for each in branches if each.mapping and each.flows), None)
                    self._report(replace(probe, followed=followed))
                if probe.silence != Silence.TIMEOUT:
                    break
            probes.append(probe)
            if not probe.reply:
                break
        return probes[0]

    async def _send(
        self, path: ProbePath, hop: _Hop, size: int, ttls: list[int], entropy: int | None, expected: Mapping
    ) -> Probe:
        """Send one probe when its turn has come, with the form of mapping that the router knows."""
        loop = asyncio.get_running_loop()
        await asyncio.sleep(self._next_probe_at - loop.time())
        self._next_probe_at = loop.time() + self._probing.min_interval
        probe = await self._sender.probe(path, size, ttls, entropy, replace(expected, detailed=hop.detailed))
        return replace(probe, branch=hop.branch)


def _stack_depth(mapping: Mapping) -> int:
    return sum(label != IMPLICIT_NULL for label in mapping.stack)
