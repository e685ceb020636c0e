"""The stream's fast paths against the codec's plain decoders."""

from collections import Counter

from hypothesis import given, settings
from hypothesis import strategies as st

from lab import peer as wire
from ldp.codec.codes import DecodeError
from ldp.codec.framing import LdpId, decode_pdu_header
from ldp.wire.stream import Run, Stream
from tests.ldp.messages import decode_messages

PEER = LdpId("9.9.9.9")

messages = st.builds(
    wire.message,
    st.sampled_from([0x0400, 0x0402, 0x0300, 0x0201, 0x8400]),
    st.sampled_from([0, 4, 5, 59, 60]).map(bytes),
    st.just(1),
)
bodies = st.lists(st.tuples(messages, st.sampled_from([1, 7, 8, 20])), min_size=1, max_size=3)
pdus = bodies.map(lambda runs: wire.pdu(PEER.lsr_id, b"".join(message * times for message, times in runs)))
streams = st.lists(
    st.tuples(pdus | messages.map(lambda one: wire.pdu(PEER.lsr_id, one)), st.sampled_from([1, 8, 12])),
    min_size=1,
    max_size=4,
)


def plainly(data):
    found, start = [], 0
    while start + 10 <= len(data):
        sender, end = decode_pdu_header(data, start, 4096)
        if sender != PEER:
            return "BAD_LDP_IDENTIFIER"
        if end > len(data):
            break
        found += decode_messages(data[start + 10 : end])
        start = end
    return found


def quickly(data, size):
    stream, found = Stream(PEER), []
    for start in range(0, len(data), size):
        for item in stream.feed(data[start : start + size]):
            if isinstance(item, Run):
                run = list(decode_messages(item.data))
                assert Counter(message.type for message in run) == item.counts
                found += run
            else:
                found.append(item)
    return found


def outcome(decode, *arguments):
    try:
        return decode(*arguments)
    except DecodeError as error:
        return error.status.name


@settings(max_examples=300, derandomize=True, deadline=None)
@given(streams, st.sampled_from([7, 300, 1 << 20]), st.none() | st.tuples(st.floats(0, 0.999), st.integers(0, 255)))
def test_stream_agrees_with_the_plain_decoders(runs, size, damage):
    data = bytearray(b"".join(pdu * times for pdu, times in runs))
    if damage:
        data[int(damage[0] * len(data))] = damage[1]
    assert outcome(quickly, bytes(data), size) == outcome(plainly, bytes(data))


def test_every_damaged_byte_of_a_uniform_stream_is_noticed():
    mapping = wire.label_message(wire.MAPPING, "192.0.2.1/32", 100)
    data = wire.pdu(PEER.lsr_id, mapping * 10) + wire.pdu(PEER.lsr_id, mapping) * 10
    for position in range(len(data)):
        damaged = data[:position] + bytes([data[position] ^ 1]) + data[position + 1 :]
        assert outcome(quickly, damaged, len(data)) == outcome(plainly, damaged)


def test_one_byte_at_a_time_and_a_long_run_give_the_same():
    data = wire.pdu(PEER.lsr_id, wire.label_message(wire.WITHDRAW, "192.0.2.1/32")) * 1100
    assert quickly(data, 1) == quickly(data, len(data)) == plainly(data)
