"""Messages about pseudowires, through their decoder and the procedures behind it."""

from forwarding.api.pseudowires import LocalEnd
from lab import peer as wire
from ldp.codec.codes import DecodeError
from tests.ldp.messages import decode_messages
from tests.support.label_stories import Story

_ALL = bytes.fromhex("05 80 02 7fff")
_MAPPING = wire.label_message(wire.MAPPING, wire.pwid_element(1, mtu=1500, group=7), 50, wire.pw_status(0))
SEEDS = [
    _MAPPING + message
    for message in (
        wire.label_message(wire.MAPPING, bytes.fromhex("80 0005 0c 00000000 00000002 010405dc 0c040102"), 51),
        wire.label_message(wire.MAPPING, wire.pwid_element(1, pw_type=4), 52),
        wire.label_message(wire.WITHDRAW, wire.pwid_element(None, group=7)),
        wire.label_message(wire.WITHDRAW, wire.pwid_element(1), 50, wire.tlv(0x0300, b"\0\0\0\x25" + bytes(6))),
        wire.label_message(wire.RELEASE, wire.pwid_element(1)) + wire.label_message(wire.REQUEST, wire.pwid_element(1)),
        wire.label_message(wire.REQUEST, _ALL) + wire.label_message(wire.RELEASE, b"\1"),
        wire.notification(0x28, wire.pw_status(1) + wire.tlv(0x0100, _ALL)),
        wire.notification(0x2F, wire.tlv(0x0100, _ALL)),
    )
]

_ENDS = {("2.2.2.1", 1): LocalEnd(1500, 0), ("2.2.2.1", 2): LocalEnd(1500, 6)}
_story = Story(pseudowires=dict.fromkeys(_ENDS, True))
_story.lib.pseudowires.local_ends.replace(_ENDS)


def target(data: bytes) -> None:
    try:
        list(decode_messages(data))  # ldp-wire has checked the lengths.
    except DecodeError:
        return
    peer = _story.connect(1, typed_wildcard=True, end_of_lib=True)
    try:
        peer.send(data)
    finally:
        peer.drop(graceful=False)
        _story.neighbors.clear()
        _story.wait(1)  # for the labels that were withdrawn to be collected
