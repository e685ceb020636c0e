"""How one echo request is answered (RFC 8029 section 4.4). The step numbers are the RFC's."""

from msgspec.structs import replace

from forwarding.api import IMPLICIT_NULL, IPV4_EXPLICIT_NULL, IPV6_EXPLICIT_NULL, Operation
from forwarding.lfib.inspection_api import Flow, Lsp
from forwarding.oam import codec
from forwarding.oam.codec import Arrival, Attachment, Echo, FecType, Flags, Mapping, ReturnCode, TargetFec
from forwarding.oam.multipath import Multipath, MultipathType
from forwarding.oam.packet import (
    ENTROPY_LABEL_INDICATOR,
    PORT,
    ROUTER_ALERT_LABEL,
    Packet,
    with_entropy,
    without_entropy,
)
from forwarding.oam.router import Router, mapping_of
from ipc import fec as fecs

_EXPLICIT_NULLS = (IPV4_EXPLICIT_NULL, IPV6_EXPLICIT_NULL)
_WELL_KNOWN = (*_EXPLICIT_NULLS, ROUTER_ALERT_LABEL, ENTROPY_LABEL_INDICATOR)


def _with_fecs(labels: tuple[int, ...], stack: tuple[TargetFec, ...]) -> tuple[int, ...]:
    """The labels that a FEC stack accounts for. Only a sender that knows RFC 8012 counts entropy labels."""
    return labels if any(fec.type == FecType.ENTROPY for fec in stack) else without_entropy(labels)


class Procedure:
    """First `follow_labels`, which tells whether the packet is for this router at all, then `reply`."""

    def __init__(self, router: Router, ifindex: int, packet: Packet) -> None:
        self._router = router
        self._ifindex = ifindex  # Interface-I
        self._packet = packet
        self._stack = packet.stack  # Stack-R
        self._size = len(packet.source)
        self._depth = len(self._stack)  # Label-stack-depth
        self._entry: Lsp | None = None  # of the label at that depth
        self._static: set[int] = set()  # the labels that static LSPs act on

    async def follow_labels(self) -> bool:
        """Steps 3 and 4, up to the first label that is not just popped.

        A packet socket also sees what the data plane sends on or drops in silence. Only a packet that ends here, or
        whose TTL does, or that has a Router Alert label, counts as handed to the control plane.
        """
        exception, above = False, None
        for label in self._packet.labels:
            if above != ENTROPY_LABEL_INDICATOR:  # an entropy label is never looked up, and its TTL is 0
                exception |= label.ttl <= 1 or label.value == ROUTER_ALERT_LABEL
                if label.value not in _WELL_KNOWN:
                    self._entry = await self._look_up(label.value)
                    if self._entry is None or self._entry.operation != Operation.POP_LOOKUP:
                        return exception
            above = label.value
            self._depth -= 1
        return True

    async def _look_up(self, label: int) -> Lsp | None:
        entry = await self._router.find_label(label, self._ifindex)
        if entry is None or (entry.in_interface and self._router.ifindex(entry.in_interface) != self._ifindex):
            return None
        if entry.owner == "static":
            self._static.add(label)
        return entry

    async def reply(self, request: Echo, malformed: bool, now_ns: int) -> Echo:
        reply = Echo(
            type=codec.MessageType.REPLY,
            reply_mode=request.reply_mode,
            handle=request.handle,
            sequence=request.sequence,
            sent=request.sent,
            received=codec.to_ntp(now_ns),
            pad=request.pad if request.pad[:1] == bytes([codec.PAD_COPY]) else b"",
        )
        # Step 1.
        if malformed or len(request.mappings) > 1 or not (request.fecs or request.unknown):
            return replace(reply, code=ReturnCode.MALFORMED)
        if request.unknown:
            return replace(reply, code=ReturnCode.TLV_NOT_UNDERSTOOD, errored=request.unknown)
        expected = request.mappings[0] if request.mappings else None
        if expected and expected.wants_interface:
            reply = replace(reply, arrival=self._arrival())
        if request.flags & Flags.REVERSE_PATH:
            reply = replace(reply, reverse_fecs=await self._reverse_path())
        if self._depth and not self._entry:  # step 3
            return replace(reply, code=ReturnCode.NO_LABEL_ENTRY, subcode=self._depth)
        if expected and not self._matches(expected):  # steps 4 and 5
            return replace(reply, code=ReturnCode.DOWNSTREAM_MISMATCH, subcode=self._depth, arrival=self._arrival())
        if self._depth and self._entry:
            return await self._transit(self._entry, request, expected, reply)
        code, subcode = await self._validate_as_egress(request.fecs)
        return replace(reply, code=code, subcode=subcode)

    async def _transit(self, entry: Lsp, request: Echo, expected: Mapping | None, reply: Echo) -> Echo:
        """Step 4, for a label that is switched."""
        reply = replace(reply, code=ReturnCode.SWITCHED, subcode=self._depth)
        if not entry.downstream or any(way.hop.ifindex not in self._router.mpls.mtus for way in entry.downstream):
            return replace(reply, code=ReturnCode.NO_MPLS_FORWARDING)
        if expected is None:
            return reply
        mappings = await self._mappings(entry, expected.multipath)
        reply = replace(reply, mappings=tuple(replace(mapping, detailed=expected.detailed) for mapping in mappings))
        if expected.downstream.address in codec.UNKNOWN_NEIGHBOUR.values():
            reply = replace(reply, code=ReturnCode.UPSTREAM_UNKNOWN, arrival=self._arrival())
        if expected.downstream.address in codec.ALL_ROUTERS.values() or not request.flags & Flags.VALIDATE_FEC:
            return reply
        # An implicit null below our label has a FEC, but is not in the received stack.
        promised, received = (
            _with_fecs(expected.stack, request.fecs),
            _with_fecs(self._stack[-self._depth :], request.fecs),
        )
        depths = [depth for depth, label in enumerate(reversed(promised), 1) if label != IMPLICIT_NULL]
        fec_depth = depths[len(received) - 1] if len(received) <= len(depths) else len(received)
        if fec_depth > len(request.fecs) or request.fecs[0].type == FecType.NIL:
            return reply
        code, bound = await self._check(request.fecs[-fec_depth], self._stack[-self._depth])
        if not code and bound == IMPLICIT_NULL:
            code = ReturnCode.WRONG_LABEL
        return replace(reply, code=code, subcode=fec_depth) if code else reply

    async def _validate_as_egress(self, stack: tuple[TargetFec, ...]) -> tuple[int, int]:
        """Step 6: each FEC, from the bottom, takes the next popped label unless it is bound to implicit null."""
        if stack[0].type == FecType.NIL:
            return ReturnCode.EGRESS, 1
        labels = list(_with_fecs(self._stack, stack))
        for depth, fec in enumerate(reversed(stack), 1):
            code, bound = await self._check(fec, labels[-1] if labels else IMPLICIT_NULL)
            if code:
                return code, depth
            if bound != IMPLICIT_NULL:
                labels.pop()
        return ReturnCode.EGRESS, len(stack)

    async def _check(self, fec: TargetFec, label: int) -> tuple[ReturnCode, int | None]:
        """Section 4.4.1: what is wrong, if anything, and the label that is bound to the FEC."""
        if fec.type in (FecType.NIL, FecType.ENTROPY):
            fits = label in _WELL_KNOWN if fec.type == FecType.NIL else label != IMPLICIT_NULL
            return ReturnCode.NONE if fits else ReturnCode.WRONG_LABEL, label
        if fec.prefix is None:  # RSVP, BGP, VPNs and pseudowires: nothing here binds labels to them
            return ReturnCode.NO_MAPPING, None
        state = await self._router.find_fec(fec.prefix, self._ifindex)
        bound = state.local_label
        if not fec.is_ldp and label != bound:
            # A static LSP does not say which FEC it carries, so all that can be checked is where it ends.
            if self._depth:
                bound = label if label in self._static else bound
            elif state.ends_here:
                bound = label if label in self._static or label in _EXPLICIT_NULLS else IMPLICIT_NULL
        if bound is None:
            return ReturnCode.NO_MAPPING, None
        if bound not in (label, IMPLICIT_NULL):
            return ReturnCode.WRONG_LABEL, bound
        return ReturnCode.WRONG_PROTOCOL if fec.is_ldp and not state.ldp_on_interface else ReturnCode.NONE, bound

    def _matches(self, expected: Mapping) -> bool:
        """Whether the request came in where, and with the labels that, the router before said it would."""
        where = expected.downstream
        if where.address in codec.ALL_ROUTERS.values():
            return True
        if where.address not in codec.UNKNOWN_NEIGHBOUR.values():
            here = self._router.addresses(self._ifindex, len(where.address))
            if not self._router.owns(where.address):
                return False
            if where.interface_address and here and where.interface_address not in here:
                return False
        promised = without_entropy([label for label in expected.stack if label != IMPLICIT_NULL])
        received = without_entropy([label for label in self._stack if label != ROUTER_ALERT_LABEL])
        return not expected.labels or promised == received

    def _arrival(self) -> Arrival:
        if here := self._router.addresses(self._ifindex, self._size):
            return Arrival(Attachment(here[0], here[0]), self._packet.labels)
        router_id = self._router.source(self._ifindex, self._size) or bytes(self._size)
        return Arrival(Attachment(router_id, b"", self._ifindex), self._packet.labels)

    async def _mappings(self, entry: Lsp, asked: Multipath | None) -> tuple[Mapping, ...]:
        """One for each next hop, with those of the flows asked about that the data plane sends there."""
        top, *below = self._packet.labels[-self._depth :]
        stack = [label.value for label in below]
        mappings = [mapping_of(entry.owner, way, stack, self._size, top.traffic_class) for way in entry.downstream]
        if asked is None:
            return tuple(mappings)
        if len(mappings) == 1 or not asked.flows:
            return tuple(replace(mapping, multipath=asked) for mapping in mappings)
        hops = await self._router.find_branches([self._flow(asked.type, flow) for flow in asked.flows])
        shares: dict[tuple[int, bytes], list[int]] = {}
        for flow, hop in zip(asked.flows, hops, strict=True):
            if hop:
                shares.setdefault((hop.ifindex, hop.address), []).append(flow)
        return tuple(
            replace(mapping, multipath=Multipath(asked.type, tuple(shares.pop((way.hop.ifindex, way.hop.address), ()))))
            for mapping, way in zip(mappings, entry.downstream, strict=True)
        )

    def _flow(self, kind: MultipathType, flow: int) -> Flow:
        """This packet, as it would be with another destination or entropy label."""
        packet = self._packet
        stack, destination = self._stack[-self._depth :], packet.destination
        if kind != MultipathType.LABEL_MASK:
            destination = destination[:-4] + flow.to_bytes(4)
        elif ENTROPY_LABEL_INDICATOR in stack:
            stack = with_entropy(stack, flow)
        elif len(stack) > 1:
            stack = (*stack[:-1], flow)
        ports = {"source_port": packet.source_port, "destination_port": PORT}
        return Flow(stack, packet.source, destination, router_alert=packet.router_alert, **ports)

    async def _reverse_path(self) -> tuple[TargetFec, ...]:
        """RFC 6426 section 3.4.2. No LSP here runs both ways, so the reverse path is the one to the sender."""
        fec = fecs.make(self._packet.source, 8 * self._size)
        state = await self._router.find_fec(fec)
        for lsp in (state.static, state.ldp):
            if lsp and lsp.downstream:
                return (TargetFec.of_prefix(fec, ldp=lsp is state.ldp),)
        return ()
