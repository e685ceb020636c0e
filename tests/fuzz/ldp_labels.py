"""Address and label messages, through their decoders and the procedures behind them."""

from lab import peer as wire
from ldp.codec.codes import DecodeError
from tests.ldp.messages import decode_messages
from tests.support.label_stories import ALL_IPV4, Story

_PREFIX = "192.0.2.0/24"
_MESSAGES = [
    wire.address_message("10.0.1.2", "10.0.2.2"),
    wire.label_message(wire.MAPPING, _PREFIX, 50) + wire.label_message(wire.WITHDRAW, _PREFIX, 50),
    wire.label_message(wire.MAPPING, "2001:db8::/33", 3, wire.tlv(0x0103, b"\1") + wire.tlv(0x0104, b"\1\1\1\1")),
    wire.label_message(wire.MAPPING, _PREFIX, tlvs=wire.tlv(0x0204, (70).to_bytes(8))),
    wire.label_message(wire.REQUEST, _PREFIX, tlvs=wire.tlv(0x0205, bytes(4))),
    wire.label_message(wire.REQUEST, ALL_IPV4) + wire.label_message(wire.RELEASE, b"\1"),
    wire.label_message(wire.ABORT, _PREFIX, tlvs=wire.tlv(0x0600, bytes(4))),
    wire.notification(0x2F, wire.tlv(0x0100, ALL_IPV4)),
]
SEEDS = [mode + message for mode in (b"\0", b"\1") for message in _MESSAGES]

_story = Story(routes=[(_PREFIX, 1), ("198.51.100.0/24", 2)])


def target(data: bytes) -> None:
    try:
        list(decode_messages(data[1:]))  # ldp-wire has checked the lengths.
    except DecodeError:
        return
    peer = _story.connect(1, on_demand=data[:1] == b"\1", typed_wildcard=True, upstream_labels=True)
    try:
        peer.send(data[1:])
    finally:
        peer.drop(graceful=False)
        _story.neighbors.clear()
