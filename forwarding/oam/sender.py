"""Building the echo requests of one run or monitor (RFC 8029 section 4.3)."""

import errno
import secrets
from collections.abc import Sequence

from msgspec.structs import replace

from forwarding.api import IMPLICIT_NULL, IPV4_EXPLICIT_NULL, IPV6_EXPLICIT_NULL
from forwarding.label_stack import ENTROPY_LABEL_INDICATOR, Label
from forwarding.oam import codec, vccv
from forwarding.oam.api import FirstHop, Probe, Probing, Silence
from forwarding.oam.codec import Echo, Flags, Mapping, MessageType, TargetFec
from forwarding.oam.initiator import Initiator
from forwarding.oam.packet import CHANNEL_HEADER_SIZE, header_size
from forwarding.oam.paths import ProbePath, find_paths
from forwarding.oam.router import Router, mapping_of

_PAD_HEADER = 4


class Sender:
    """Sends the probes of one run or monitor, which share a sender's handle."""

    def __init__(self, router: Router, initiator: Initiator, probing: Probing) -> None:
        self.probing = probing
        self._router, self._initiator = router, initiator
        self._handle = secrets.randbits(32)
        self._sequence = 0

    def next_sequence(self) -> int:
        self._sequence = self._sequence % 0xFFFF_FFFF + 1
        return self._sequence

    async def find_paths(self) -> list[ProbePath]:
        """The target's present first hops. Raises ProbeError or LinkDownError."""
        return await find_paths(self._router, self.probing)

    def first_hop(self, path: ProbePath, entropy: int | None) -> FirstHop:
        """The interface and the Downstream Mapping with which probes on this path leave."""
        below = self._inner_labels(path, entropy)
        mapping = mapping_of(path.owner, path.downstream, below, len(path.source), self.probing.traffic_class)
        return FirstHop(path.downstream.interface, mapping)

    def _inner_labels(self, path: ProbePath, entropy: int | None) -> list[int]:
        """The entropy and explicit null labels that were asked for, which go below the LSP's."""
        null = IPV4_EXPLICIT_NULL if len(path.source) == 4 else IPV6_EXPLICIT_NULL
        return ([] if entropy is None else [ENTROPY_LABEL_INDICATOR, entropy]) + [null] * self.probing.explicit_null

    async def probe(
        self, path: ProbePath, size: int, ttls: Sequence[int], entropy: int | None, mapping: Mapping | None = None
    ) -> Probe:
        """Send one request and wait for its reply. `ttls` are those of the top labels; the rest have 255."""
        downstream = path.downstream
        request = self._build_request(path, ttls[0], entropy, mapping)
        unpadded = header_size(path.source) + len(request.encode(len(path.source) == 16))
        if size > unpadded:  # a Pad TLV has at least one octet, so the next four sizes are rounded up
            size = max(size, unpadded + _PAD_HEADER + 1)
            request = replace(request, pad=bytes([codec.PAD_DROP]) + bytes(size - unpadded - _PAD_HEADER - 1))
        labels = self._build_label_stack(path, ttls, entropy)
        probe = Probe(
            sequence=request.sequence,
            ttl=ttls[0],
            size=max(size, unpadded),
            interface=downstream.interface,
            destination=path.destination,
            entropy_label=entropy,
        )
        labelled = probe.size + 4 * len(labels) + (CHANNEL_HEADER_SIZE if path.pseudowire else 0)
        if labels and labelled > downstream.mtu:
            detail = f"{labelled} octets with labels, but {downstream.interface} takes {downstream.mtu}"
            return replace(probe, silence=Silence.TOO_BIG, detail=detail)
        try:
            reply = await self._initiator.exchange(path, labels, request, self.probing.timeout)
        except TimeoutError:
            return replace(probe, silence=Silence.TIMEOUT)
        except OSError as error:
            silence = Silence.TOO_BIG if error.errno == errno.EMSGSIZE else Silence.NOT_SENT
            return replace(probe, silence=silence, detail=f"{downstream.interface}: {error.strerror}")
        return replace(probe, reply=reply, silence=None if reply else Silence.NOT_ASKED)

    def _build_request(self, path: ProbePath, ttl: int, entropy: int | None, mapping: Mapping | None) -> Echo:
        probing, flags = self.probing, self.probing.flags
        if path.pseudowire:
            stack = [vccv.target_fec(path.pseudowire, path.source)]
        elif probing.target.fec is None:
            stack = [TargetFec.of_label((*path.downstream.labels, IMPLICIT_NULL)[0])]
        else:
            # An entropy label gets no FEC: a router without RFC 8012 would refuse the request over it.
            stack = [TargetFec.of_prefix(probing.target.fec, ldp=probing.target.ldp)]
            stack += map(TargetFec.of_label, self._inner_labels(path, None))
        if mapping and mapping.downstream.address in codec.ALL_ROUTERS.values():  # section 4.8
            flags &= ~Flags.VALIDATE_FEC
        return Echo(
            type=MessageType.REQUEST,
            reply_mode=probing.reply_mode,
            flags=flags,
            handle=self._handle,
            sequence=self.next_sequence(),
            fecs=tuple(stack),
            mappings=(mapping,) if mapping else (),
            reply_tos=None if probing.reply_dscp is None else probing.reply_dscp << 2,
            reply_ttl=None if not probing.ttl_tlv else ttl if probing.reply_ttl is None else probing.reply_ttl,
        )

    def _build_label_stack(self, path: ProbePath, ttls: Sequence[int], entropy: int | None) -> tuple[Label, ...]:
        stack = [label for label in path.downstream.labels if label != IMPLICIT_NULL]
        stack += self._inner_labels(path, entropy)
        labels: list[Label] = []
        for index, label in enumerate(stack):
            ttl = ttls[index] if index < len(ttls) else 255
            if labels and ENTROPY_LABEL_INDICATOR in (label, labels[-1].value):  # RFC 6790 section 4.2
                ttl = labels[-1].ttl if label == ENTROPY_LABEL_INDICATOR else 0
            labels.append(Label(label, self.probing.traffic_class, ttl))
        return tuple(labels)
