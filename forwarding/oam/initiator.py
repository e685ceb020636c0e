"""Sending echo requests into an LSP, and matching the replies (RFC 8029 sections 4.3 and 4.6)."""

import asyncio
import errno
import secrets
import time
from collections.abc import Sequence
from ipaddress import ip_address

from msgspec import Struct
from msgspec.structs import replace

from forwarding.api import IMPLICIT_NULL, IPV4_EXPLICIT_NULL, IPV6_EXPLICIT_NULL, NextHop, Operation
from forwarding.lfib.inspection_api import Downstream, Lsp
from forwarding.oam import codec
from forwarding.oam.api import FirstHop, Probe, Probing, Reply, Silence
from forwarding.oam.codec import Echo, Flags, Mapping, MessageType, ReplyMode, TargetFec
from forwarding.oam.packet import ENTROPY_LABEL_INDICATOR, MAPPED, Label, Packet, header_size
from forwarding.oam.router import Router, mapping_of
from forwarding.oam.sockets import Datagram, Sockets
from ipc import fec as fecs
from ipc.link import LinkDownError

_PAD_HEADER = 4
_NEIGHBOUR_POLL_SECONDS = 0.02


class ProbeError(Exception):
    """There is no way to send what was asked for. The text is for the operator."""


class Way(Struct, frozen=True):
    """One first hop of an LSP, and the addresses of probes that take it."""

    owner: str
    downstream: Downstream
    source: bytes
    destination: bytes


class Initiator:
    """Hands each reply to the probe that waits for it."""

    def __init__(self, router: Router, sockets: Sockets) -> None:
        self.router, self.sockets = router, sockets
        self.waiting: dict[tuple[int, int, int], asyncio.Future[tuple[Datagram, Echo, float]]] = {}
        sockets.on_reply = self._receive

    def _receive(self, datagram: Datagram) -> None:
        now = asyncio.get_running_loop().time()
        try:
            echo: Echo | None = codec.decode(datagram.payload, len(datagram.source) == 16)
        except codec.MalformedError as error:
            echo = error.header  # the return code is still worth having
        if echo and echo.type == MessageType.REPLY:
            waiter = self.waiting.get((echo.handle, echo.sequence, echo.sent))
            if waiter and not waiter.done():
                waiter.set_result((datagram, echo, now - datagram.age))


class Sender:
    """The probes of one run or monitor, which share a sender's handle."""

    def __init__(self, initiator: Initiator, probing: Probing) -> None:
        self.probing = probing
        self._initiator, self._router, self._sockets = initiator, initiator.router, initiator.sockets
        self._handle = secrets.randbits(32)
        self._sequence = 0

    def next_sequence(self) -> int:
        self._sequence = self._sequence % 0xFFFF_FFFF + 1
        return self._sequence

    async def ways(self) -> list[Way]:
        """The first hops that the data plane has for the target now. Raises ProbeError or LinkDownError."""
        wanted = self.probing
        lsp = await self._find_lsp()
        if not lsp.downstream:
            ends = "it ends at this router" if lsp.operation == Operation.POP_LOOKUP else "it has no next hop"
            raise ProbeError(f"the LSP {lsp.name} is down: {lsp.reason or ends}")
        chosen = [
            way
            for way in lsp.downstream
            if way.interface in (wanted.interfaces or [way.interface]) and wanted.next_hop in (b"", way.hop.address)
        ]
        if not chosen:
            names = (f"{_text(way.hop.address)} on {way.interface}" for way in lsp.downstream)
            raise ProbeError(f"output-info matches no next hop of {lsp.name}, which has {', '.join(names)}")
        if wanted.source and not self._router.owns(wanted.source):
            raise ProbeError(f"source-address {_text(wanted.source)} is not an address of this router")
        return [self._way(lsp, way) for way in chosen]

    async def _find_lsp(self) -> Lsp:
        target = self.probing.target
        if target.labels:
            return self._given_stack()
        if target.fec is None:
            if lsp := await self._router.find_static(target.static_lsp):
                return lsp
            raise ProbeError(f"there is no static LSP named {target.static_lsp!r}")
        state = await self._router.find_fec(target.fec)
        lsps = [lsp for lsp in ([state.ldp] if target.ldp else [state.static, state.ldp]) if lsp]
        if lsps:
            return next((lsp for lsp in lsps if lsp.downstream), lsps[0])
        if state.route is None:
            why = "there is no route with exactly that prefix"
        elif not any(hop.address for hop in state.route.hops):
            why = "it is not behind another router"
        else:
            why = "no next hop has given a label for it"
        raise ProbeError(f"no {'LDP ' if target.ldp else ''}LSP leads to {fecs.to_text(target.fec)}: {why}")

    def _given_stack(self) -> Lsp:
        labels, downstream = self.probing.target.labels, []
        for name in self.probing.interfaces:
            ifindex = self._router.ifindex(name)
            if ifindex is None or ifindex not in self._router.mpls.mtus:
                raise ProbeError(f"{name} is not an MPLS interface")
            if self._router.host.interfaces[ifindex].arp and not self.probing.next_hop:
                raise ProbeError(f"a probe through {name} needs a nexthop")
            hop = NextHop(ifindex, self.probing.next_hop)
            downstream.append(Downstream(hop=hop, interface=name, mtu=self._router.mpls.mtus[ifindex], labels=labels))
        return Lsp("", "/".join(map(str, labels)), Operation.IMPOSE, None, None, "", tuple(downstream), "")

    def _way(self, lsp: Lsp, downstream: Downstream) -> Way:
        wanted, hop = self.probing, downstream.hop
        prefix = b"" if lsp.fec is None else fecs.address(lsp.fec)
        size = len(wanted.source or wanted.destination or prefix or hop.address) or 4
        source = wanted.source or self._router.source(hop.ifindex, size)
        if not source:
            raise ProbeError(f"neither a loopback nor {downstream.interface} has an address that replies could go to")
        return Way(lsp.owner, downstream, source, wanted.destination or MAPPED[: size - 4] + bytes([127, 0, 0, 1]))

    def first_hop(self, way: Way, entropy: int | None) -> FirstHop:
        below = self._extras(way, entropy)
        mapping = mapping_of(way.owner, way.downstream, below, len(way.source), self.probing.traffic_class)
        return FirstHop(way.downstream.interface, mapping)

    def _extras(self, way: Way, entropy: int | None) -> list[int]:
        """The labels to go below the LSP's."""
        null = IPV4_EXPLICIT_NULL if len(way.source) == 4 else IPV6_EXPLICIT_NULL
        return ([] if entropy is None else [ENTROPY_LABEL_INDICATOR, entropy]) + [null] * self.probing.explicit_null

    async def probe(
        self, way: Way, size: int, ttls: Sequence[int], entropy: int | None, mapping: Mapping | None = None
    ) -> Probe:
        """Send one request and wait for its reply. `ttls` are those of the top labels; the rest have 255."""
        downstream = way.downstream
        request = self._request(way, ttls[0], entropy, mapping)
        natural = header_size(way.source) + len(request.encode(len(way.source) == 16))
        if size > natural:  # a Pad TLV has at least one octet, so the four sizes above the natural one are rounded up
            size = max(size, natural + _PAD_HEADER + 1)
            request = replace(request, pad=bytes([codec.PAD_DROP]) + bytes(size - natural - _PAD_HEADER - 1))
        labels = self._labels(way, ttls, entropy)
        probe = Probe(
            sequence=request.sequence,
            ttl=ttls[0],
            size=max(size, natural),
            interface=downstream.interface,
            destination=way.destination,
            entropy_label=entropy,
        )
        if labels and (labelled := probe.size + 4 * len(labels)) > downstream.mtu:
            detail = f"{labelled} octets with labels, but {downstream.interface} takes {downstream.mtu}"
            return replace(probe, silence=Silence.TOO_BIG, detail=detail)
        try:
            reply = await self._exchange(way, labels, request)
        except TimeoutError:
            return replace(probe, silence=Silence.TIMEOUT)
        except OSError as error:
            silence = Silence.TOO_BIG if error.errno == errno.EMSGSIZE else Silence.NOT_SENT
            return replace(probe, silence=silence, detail=f"{downstream.interface}: {error.strerror}")
        return replace(probe, reply=reply, silence=None if reply else Silence.NOT_ASKED)

    def _request(self, way: Way, ttl: int, entropy: int | None, mapping: Mapping | None) -> Echo:
        wanted, flags = self.probing, self.probing.flags
        if wanted.target.fec is None:
            stack = [TargetFec.of_label((*way.downstream.labels, IMPLICIT_NULL)[0])]
        else:
            # An entropy label gets no FEC: a router without RFC 8012 would refuse the request over it.
            stack = [TargetFec.of_prefix(wanted.target.fec, ldp=wanted.target.ldp)]
            stack += map(TargetFec.of_label, self._extras(way, None))
        if mapping and mapping.downstream.address in codec.ALL_ROUTERS.values():  # section 4.8
            flags &= ~Flags.VALIDATE_FEC
        return Echo(
            type=MessageType.REQUEST,
            reply_mode=wanted.reply_mode,
            flags=flags,
            handle=self._handle,
            sequence=self.next_sequence(),
            fecs=tuple(stack),
            mappings=(mapping,) if mapping else (),
            reply_tos=None if wanted.reply_dscp is None else wanted.reply_dscp << 2,
            reply_ttl=None if not wanted.ttl_tlv else ttl if wanted.reply_ttl is None else wanted.reply_ttl,
        )

    def _labels(self, way: Way, ttls: Sequence[int], entropy: int | None) -> tuple[Label, ...]:
        stack = [label for label in way.downstream.labels if label != IMPLICIT_NULL] + self._extras(way, entropy)
        labels: list[Label] = []
        for at, label in enumerate(stack):
            ttl = ttls[at] if at < len(ttls) else 255
            if labels and ENTROPY_LABEL_INDICATOR in (label, labels[-1].value):  # RFC 6790 section 4.2
                ttl = labels[-1].ttl if label == ENTROPY_LABEL_INDICATOR else 0
            labels.append(Label(label, self.probing.traffic_class, ttl))
        return tuple(labels)

    async def _exchange(self, way: Way, labels: tuple[Label, ...], request: Echo) -> Reply | None:
        loop, waiting = asyncio.get_running_loop(), self._initiator.waiting
        mac = await self._resolve(way.downstream)
        request = replace(request, sent=codec.to_ntp(time.time_ns()))
        packet = Packet(labels, way.source, way.destination, request.encode(len(way.source) == 16))
        sent_at = loop.time()
        self._sockets.send_request(way.downstream.interface, mac, packet)
        if request.reply_mode == ReplyMode.NONE:
            return None
        key = (request.handle, request.sequence, request.sent)
        answer = waiting[key] = loop.create_future()
        try:
            await asyncio.wait([answer], timeout=self.probing.timeout)
        finally:
            del waiting[key]
        if not answer.done():  # a reply that only had to wait for this process still counts
            raise TimeoutError
        datagram, echo, received_at = answer.result()
        round_trip = max(0, received_at - sent_at)  # the kernel's timestamp follows the wall clock, which may be set
        valid = await self._ends_here(echo.reverse_fecs)
        return Reply(datagram.source, datagram.destination, datagram.tos >> 2, echo, round_trip, valid)

    async def _resolve(self, downstream: Downstream) -> bytes:
        """The next hop's link address. Raises OSError."""
        hop, loop = downstream.hop, asyncio.get_running_loop()
        interface = self._router.host.interfaces.get(hop.ifindex)
        if interface and not (interface.arp and hop.address):
            return (hop.address and self._sockets.neighbour(hop.ifindex, hop.address)) or interface.mac
        if (mac := self._sockets.neighbour(hop.ifindex, hop.address)) is None:
            self._sockets.solicit(downstream.interface, hop.address)
        deadline = loop.time() + self.probing.timeout
        while mac is None:
            if loop.time() > deadline:
                raise OSError(errno.EHOSTUNREACH, f"the next hop {_text(hop.address)} has no known link address")
            await asyncio.sleep(_NEIGHBOUR_POLL_SECONDS)
            mac = self._sockets.neighbour(hop.ifindex, hop.address)
        return mac

    async def _ends_here(self, stack: Sequence[TargetFec]) -> bool:
        """RFC 6426 section 3.4.3: whether this router is the egress of the reverse path that a reply names."""
        if not stack or stack[0].prefix is None:
            return False
        try:
            state = await self._router.find_fec(stack[0].prefix)
        except LinkDownError:
            return False
        if stack[0].is_ldp:
            return state.local_label in (IMPLICIT_NULL, IPV4_EXPLICIT_NULL, IPV6_EXPLICIT_NULL)
        return state.ends_here


def _text(address: bytes) -> str:
    return str(ip_address(address)) if address else "the far end"
