"""Any frame may reach the responder, and any payload the initiator and then the agent."""

from contextlib import suppress

from agent.models.oam.outputs import Result
from forwarding.label_stack import ETH_P_MPLS, Label
from forwarding.oam import api, codec
from forwarding.oam.capture import Frame
from forwarding.oam.codec import Attachment, DownstreamLabel, Echo, Mapping, TargetFec
from forwarding.oam.multipath import Multipath, MultipathType
from forwarding.oam.packet import Packet
from forwarding.oam.responder import Responder
from ipc.encoding import decode, encode
from tests.forwarding.oam.paper_router import FAR, HERE, IN, SENDER, SWAPPED, PaperRouter, finish

_MAPPINGS = [
    Mapping(Attachment(HERE, HERE), 1500, (DownstreamLabel(SWAPPED, 3),), Multipath(kind, (flow, flow + 2)))
    for kind, flow in zip(list(MultipathType)[1:], (127 << 24, 127 << 24, 127 << 24, 64), strict=True)
]
_MAPPINGS.append(Mapping(Attachment(HERE), multipath=_MAPPINGS[2].multipath, detailed=False))
_STACK = (TargetFec.of_prefix(FAR, ldp=True), TargetFec.of_label(0))
_REQUESTS = [Echo(type=1, flags=5, fecs=_STACK, mappings=(mapping,), reply_ttl=9, pad=b"\2") for mapping in _MAPPINGS]
SEEDS = [request.encode(False) for request in _REQUESTS]
SEEDS += [Packet((Label(SWAPPED, 0, 1),), SENDER, bytes([127, 0, 0, 1]), SEEDS[0]).encode()]


def target(data: bytes) -> None:
    data = data[:60_000]
    frames = [data]
    for source, destination in ((SENDER, b""), (b"\x20" + bytes(15), bytes(10) + b"\xff\xff")):
        for labels in ((), (Label(SWAPPED, 0, 1), Label(7), Label(99))):
            frames.append(Packet(labels, source, destination + bytes([127, 0, 0, 1]), data).encode())
    for frame in frames:
        ethertype = {4: 0x0800, 6: 0x86DD}.get(frame[0] >> 4, ETH_P_MPLS) if frame else ETH_P_MPLS
        if reply := finish(Responder(PaperRouter()).answer(Frame(IN, ethertype, frame, False), 0, 0)):
            codec.decode(reply.payload, len(reply.destination) == 16)
    with suppress(codec.MalformedError):
        probe = api.Probe(sequence=1, reply=api.Reply(HERE, SENDER, 0, codec.decode(data, False), 0.001))
        report = decode(encode(api.Probed(1, probe)), api.Report)
        Result(api.Method.TRACE, api.Probing(target=api.Target(fec=FAR)), "", 0).add(report)
