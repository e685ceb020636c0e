"""Any bytes on a session's connection, before and after it is operational."""

from lab import peer as wire
from tests.ldp.wire.harness import HIGH, US, Rig

_CAPABILITIES = wire.DYNAMIC_CAPABILITY + wire.END_OF_LIB_CAPABILITY
_MAPPING = wire.label_message(wire.MAPPING, "192.0.2.0/24", 16)
SEEDS = [
    wire.pdu(HIGH, wire.initialization(US, tlvs=wire.ft_session(1, 1) + _CAPABILITIES) + wire.message(wire.KEEPALIVE)),
    wire.pdu(HIGH, wire.message(wire.CAPABILITY, _CAPABILITIES) + wire.notification(0x2F) + wire.notification(1 << 31)),
    wire.pdu(HIGH, _MAPPING * 9) + wire.pdu(HIGH, _MAPPING) * 9,
]


def target(data: bytes) -> None:
    for operational in (False, True):
        rig = Rig()
        rig.hello(HIGH)
        connection = rig.handshake(rig.incoming()) if operational else rig.incoming()
        connection.reader.received(data)
        rig.advance(1)
