"""How one echo request is answered (RFC 8029 section 4.4). The step numbers are the RFC's."""

from msgspec.structs import replace

from forwarding.api import IMPLICIT_NULL, IPV4_EXPLICIT_NULL, IPV6_EXPLICIT_NULL, Operation
from forwarding.api.inspection import Flow, Lsp
from forwarding.api.pseudowires import PseudowireState
from forwarding.label_stack import ENTROPY_LABEL_INDICATOR, ROUTER_ALERT_LABEL
from forwarding.oam import codec, vccv
from forwarding.oam.codec import Arrival, Attachment, Echo, FecType, Flags, Mapping, ReturnCode, TargetFec
from forwarding.oam.multipath import Multipath, MultipathType
from forwarding.oam.packet import PORT, Packet, with_entropy, without_entropy
from forwarding.oam.router import Router, mapping_of
from ipc import fec as fecs

_EXPLICIT_NULLS = (IPV4_EXPLICIT_NULL, IPV6_EXPLICIT_NULL)
_SPECIAL_LABELS = (*_EXPLICIT_NULLS, ROUTER_ALERT_LABEL, ENTROPY_LABEL_INDICATOR)


def _labels_with_fecs(labels: tuple[int, ...], stack: tuple[TargetFec, ...]) -> tuple[int, ...]:
    """The labels that a FEC stack accounts for. Only a sender that knows RFC 8012 counts entropy labels."""
    return labels if any(fec.type == FecType.ENTROPY for fec in stack) else without_entropy(labels)


class Procedure:
    """Answers one request. Call `follow_labels`, which tells whether it is for this router at all, then `reply`."""

    def __init__(self, router: Router, ifindex: int, packet: Packet) -> None:
        self._router = router
        self._ifindex = ifindex  # Interface-I
        self._packet = packet
        self._stack = packet.stack  # Stack-R
        self._address_size = len(packet.source)
        self._depth = len(self._stack)  # Label-stack-depth
        self._entry: Lsp | None = None  # of the label at that depth
        self._static_labels: set[int] = set()  # the labels that static LSPs act on
        self.pseudowire: PseudowireState | None = None  # in whose associated channel it came

    async def follow_labels(self) -> bool:
        """Look up labels down to the first that is not just popped (steps 3 and 4); true if the request is for us.

        A packet socket also sees what the data plane sends on or drops in silence. Only a packet that ends here, or
        whose TTL does, or that has a Router Alert label, counts as handed to the control plane.
        """
        to_control_plane, above = False, None
        for label in self._packet.labels:
            if above != ENTROPY_LABEL_INDICATOR:  # an entropy label is never looked up, and its TTL is 0
                to_control_plane |= label.ttl <= 1 or label.value == ROUTER_ALERT_LABEL
                if self._depth == 1 and self._packet.in_channel:
                    return self._ends_in_pseudowire(label.value) or to_control_plane
                if label.value not in _SPECIAL_LABELS:
                    self._entry = await self._look_up(label.value)
                    if self._entry is None or self._entry.operation != Operation.POP_LOOKUP:
                        return to_control_plane or self._ends_early()
            above = label.value
            self._depth -= 1
        return True

    def _ends_in_pseudowire(self, label: int) -> bool:
        """Whether the last label is that of a pseudowire with an associated channel."""
        state, self._entry = self._router.find_pseudowire(label), None
        if state and state.binding.control_word:
            self.pseudowire, self._depth = state, 0
        return self.pseudowire is not None

    def _ends_early(self) -> bool:
        """Whether the last label is popped for want of a next hop's label. IP then finds the request to be for us."""
        entry = self._entry
        return self._depth == 1 and entry is not None and entry.owner == "ldp" and not entry.downstream

    async def _look_up(self, label: int) -> Lsp | None:
        """The forwarding entry of a label, if it has one that is valid on Interface-I."""
        entry = await self._router.find_label(label, self._ifindex)
        if entry is None or (entry.in_interface and self._router.ifindex(entry.in_interface) != self._ifindex):
            return None
        if entry.owner == "static":
            self._static_labels.add(label)
        return entry

    async def reply(self, request: Echo, malformed: bool, now_ns: int) -> Echo:
        """The echo reply, with the return code of the first check that fails."""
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
        if expected and not self._arrived_as_expected(expected):  # steps 4 and 5
            return replace(reply, code=ReturnCode.DOWNSTREAM_MISMATCH, subcode=self._depth, arrival=self._arrival())
        if self._depth and self._entry:
            return await self._reply_as_transit(self._entry, request, expected, reply)
        code, subcode = await self._validate_as_egress(request.fecs)
        return replace(reply, code=code, subcode=subcode)

    async def _reply_as_transit(self, entry: Lsp, request: Echo, expected: Mapping | None, reply: Echo) -> Echo:
        """Complete the reply for a label that is switched (step 4)."""
        reply = replace(reply, code=ReturnCode.SWITCHED, subcode=self._depth)
        if not entry.downstream or any(each.hop.ifindex not in self._router.mpls_mtus for each in entry.downstream):
            return replace(reply, code=ReturnCode.NO_MPLS_FORWARDING)
        if expected is None:
            return reply
        mappings = await self._downstream_mappings(entry, expected.multipath)
        reply = replace(reply, mappings=tuple(replace(mapping, detailed=expected.detailed) for mapping in mappings))
        if expected.downstream.address in codec.UNKNOWN_NEIGHBOR.values():
            reply = replace(reply, code=ReturnCode.UPSTREAM_UNKNOWN, arrival=self._arrival())
        if expected.downstream.address in codec.ALL_ROUTERS.values() or not request.flags & Flags.VALIDATE_FEC:
            return reply
        # An implicit null below our label has a FEC, but is not in the received stack.
        expected_labels, received = (
            _labels_with_fecs(expected.stack, request.fecs),
            _labels_with_fecs(self._stack[-self._depth :], request.fecs),
        )
        depths = [depth for depth, label in enumerate(reversed(expected_labels), 1) if label != IMPLICIT_NULL]
        fec_depth = depths[len(received) - 1] if len(received) <= len(depths) else len(received)
        if fec_depth > len(request.fecs) or request.fecs[0].type == FecType.NIL:
            return reply
        code, bound = await self._validate_fec(request.fecs[-fec_depth], self._stack[-self._depth])
        if not code and bound == IMPLICIT_NULL:
            code = ReturnCode.WRONG_LABEL
        return replace(reply, code=code, subcode=fec_depth) if code else reply

    async def _validate_as_egress(self, stack: tuple[TargetFec, ...]) -> tuple[int, int]:
        """The return code and subcode of an egress (step 6).

        Each FEC, from the bottom, takes the next popped label unless it is bound to implicit null.
        """
        if stack[0].type == FecType.NIL:
            return ReturnCode.EGRESS, 1
        labels = list(_labels_with_fecs(self._stack, stack))
        for depth, fec in enumerate(reversed(stack), 1):
            code, bound = await self._validate_fec(fec, labels[-1] if labels else IMPLICIT_NULL)
            if code:
                return code, depth
            if bound != IMPLICIT_NULL:
                labels.pop()
        return ReturnCode.EGRESS, len(stack)

    async def _validate_fec(self, fec: TargetFec, label: int) -> tuple[ReturnCode, int | None]:
        """Check a FEC against a label (section 4.4.1). Returns the fault, if any, and the label bound to the FEC."""
        if fec.type in (FecType.NIL, FecType.ENTROPY):
            fits = label in _SPECIAL_LABELS if fec.type == FecType.NIL else label != IMPLICIT_NULL
            return ReturnCode.NONE if fits else ReturnCode.WRONG_LABEL, label
        if fec.pseudowire:
            return vccv.validate(self._router, fec, label)
        if fec.prefix is None:  # RSVP, BGP, VPNs and other pseudowires: nothing here binds labels to them
            return ReturnCode.NO_MAPPING, None
        state = await self._router.find_fec(fec.prefix, self._ifindex)
        bound = state.local_label
        if not fec.is_ldp and label != bound:
            # A static LSP does not say which FEC it carries, so all that can be checked is where it ends.
            if self._depth:
                bound = label if label in self._static_labels else bound
            elif state.ends_here:
                bound = label if label in self._static_labels or label in _EXPLICIT_NULLS else IMPLICIT_NULL
        if bound is None:
            return ReturnCode.NO_MAPPING, None
        if bound not in (label, IMPLICIT_NULL):
            return ReturnCode.WRONG_LABEL, bound
        return ReturnCode.WRONG_PROTOCOL if fec.is_ldp and not state.ldp_on_interface else ReturnCode.NONE, bound

    def _arrived_as_expected(self, expected: Mapping) -> bool:
        """Whether the request arrived on the interface and with the labels that the upstream router's mapping names."""
        attachment = expected.downstream
        if attachment.address in codec.ALL_ROUTERS.values():
            return True
        addresses = self._router.addresses(self._ifindex, len(attachment.address))
        if attachment.address in codec.UNKNOWN_NEIGHBOR.values():
            if not self._depth:  # step 5
                return True
        elif attachment.interface_address and addresses:
            # The interface's address settles it: the other may be an LSR ID that is none of our addresses.
            if attachment.interface_address not in addresses:
                return False
        elif not self._router.owns(attachment.address):
            return False
        expected_labels = without_entropy([label for label in expected.stack if label != IMPLICIT_NULL])
        received = without_entropy([label for label in self._stack if label != ROUTER_ALERT_LABEL])
        return not expected.labels or expected_labels == received

    def _arrival(self) -> Arrival:
        if addresses := self._router.addresses(self._ifindex, self._address_size):
            return Arrival(Attachment(addresses[0], addresses[0]), self._packet.labels)
        router_id = self._router.source(self._ifindex, self._address_size) or bytes(self._address_size)
        return Arrival(Attachment(router_id, b"", self._ifindex), self._packet.labels)

    async def _downstream_mappings(self, entry: Lsp, asked: Multipath | None) -> tuple[Mapping, ...]:
        """A Downstream Mapping for each next hop, with those of the offered flows that the data plane sends there."""
        top, *below = self._packet.labels[-self._depth :]
        stack = [label.value for label in below]
        mappings = [
            mapping_of(entry.owner, each, stack, self._address_size, top.traffic_class) for each in entry.downstream
        ]
        if asked is None:
            return tuple(mappings)
        if len(mappings) == 1 or not asked.flows:
            return tuple(replace(mapping, multipath=asked) for mapping in mappings)
        hops = await self._router.find_branches([self._flow(asked.type, flow) for flow in asked.flows])
        flows_by_hop: dict[tuple[int, bytes], list[int]] = {}
        for flow, hop in zip(asked.flows, hops, strict=True):
            if hop:
                flows_by_hop.setdefault((hop.ifindex, hop.address), []).append(flow)
        return tuple(
            replace(
                mapping,
                multipath=Multipath(asked.type, tuple(flows_by_hop.pop((each.hop.ifindex, each.hop.address), ()))),
            )
            for mapping, each in zip(mappings, entry.downstream, strict=True)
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
        """The FEC of the LSP to the sender: the reverse path, as no LSP here runs both ways (RFC 6426, 3.4.2)."""
        fec = fecs.make(self._packet.source, 8 * self._address_size)
        state = await self._router.find_fec(fec)
        for lsp in (state.static, state.ldp):
            if lsp and lsp.downstream:
                return (TargetFec.of_prefix(fec, ldp=lsp is state.ldp),)
        return ()
