"""Any datagram, to a link or as a targeted hello, at a dual-stack router that has a session."""

from lab import peer as wire
from ldp import api
from ldp.wire.io import Datagram
from tests.ldp.wire.harness import DUAL_STACK, HIGH, HIGH6, US, Rig

SEEDS = [
    wire.pdu(HIGH, wire.hello(HIGH, flags=0x2000, tlvs=wire.PREFER_IPV4)),
    wire.pdu(HIGH, wire.hello(HIGH6, tlvs=wire.PREFER_IPV6 + wire.tlv(0x0402, bytes(4)))),
    wire.pdu("8.8.8.8", wire.hello(None, hold=0, flags=0xC000)),
]


def target(data: bytes) -> None:
    rig = Rig(**DUAL_STACK, accept_targeted=api.PeerFilter(True))
    rig.establish()
    for source, destination in [("10.0.1.9", "224.0.0.2"), ("fe80::9", "ff02::2"), (HIGH, US)]:
        rig.speaker.datagram_received(Datagram(data, source, destination, 1, 255))
    rig.advance(2)
