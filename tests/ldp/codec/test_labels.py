"""Address and label messages against literal bytes, and the bulk paths against the general one."""

import random
from ipaddress import ip_address

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from ipc import fec
from lab.namespace import run
from lab.peer import split_pdus
from ldp.codec.addresses import decode_addresses, encode_address_lists
from ldp.codec.bulk import BULK_TYPES, decode_run, encode_run
from ldp.codec.codes import DecodeError, Status
from ldp.codec.framing import Message, decode_message
from ldp.codec.labels import LabelMessage, Wildcard
from tests.ldp.messages import decode_messages
from tests.support import shared

NET, V6 = (fec.parse("10.1.128.0/17"),), (fec.parse("2001:db8::/32"),)
FEC, LABEL = "0100 0007 02 0001 11 0a0180", "0200 0004 00000064"

VECTORS = {
    f"0400 0017 00000007 {FEC} {LABEL}": LabelMessage(0x400, NET, 100, id=7),
    "0400 0014 00000000 0100 0004 02 0001 00 0200 0004 00000003": LabelMessage(0x400, (0,), 3),
    "0400 0018 00000000 0100 0008 02 0002 20 20010db8 0200 0004 000fffff": LabelMessage(0x400, V6, 0xFFFFF),
    f"0400 002c 00000000 {FEC} {LABEL} 0600 0004 00000009 0103 0001 02 0104 0004 01020304": LabelMessage(
        0x400, NET, 100, 9, 2, (b"\1\2\3\4",)
    ),
    f"0401 000f 00000000 {FEC}": LabelMessage(0x401, NET),
    "0401 000d 00000000 0100 0005 05 02 02 0002": LabelMessage(0x401, Wildcard(6)),
    f"0402 0011 00000000 0100 0001 01 {LABEL}": LabelMessage(0x402, Wildcard(), 100),
    f"0403 001d 00000000 {FEC} 0300 000a 0000000b 00000000 0000": LabelMessage(0x403, NET, status=0x0B),
    f"0404 0017 00000000 {FEC} 0600 0004 00000009": LabelMessage(0x404, NET, request_id=9),
    f"0401 0017 00000000 {FEC} 0205 0004 00000000": LabelMessage(0x401, NET, upstream=True),
    f"0400 001b 00000000 {FEC} 0204 0008 00000000 00000064": LabelMessage(0x400, NET, 100, upstream=True),
}


@pytest.mark.parametrize(("text", "message"), VECTORS.items())
def test_literal_bytes_both_ways(text, message):
    assert message.encode() == bytes.fromhex(text)
    assert LabelMessage.decode(decode_message(bytes.fromhex(text))[0], upstream_labels=True) == message


@pytest.mark.parametrize(
    ("kind", "body", "status"),
    [
        (0x400, LABEL, Status.MISSING_MESSAGE_PARAMETERS),
        (0x400, FEC, Status.MISSING_MESSAGE_PARAMETERS),
        (0x400, f"{FEC} 0201 0004 00010020", Status.MISSING_MESSAGE_PARAMETERS),
        (0x404, FEC, Status.MISSING_MESSAGE_PARAMETERS),
        (0x400, f"{FEC} 0200 0004 00000001", Status.MALFORMED_TLV_VALUE),
        (0x400, f"{FEC} 0200 0004 00100000", Status.MALFORMED_TLV_VALUE),
        (0x400, f"{FEC} 0200 0003 000064", Status.MALFORMED_TLV_VALUE),
        (0x400, f"{FEC} 0200 0005 00000064", Status.BAD_TLV_LENGTH),
        (0x400, f"{FEC} {LABEL} 0104 0003 010203", Status.MALFORMED_TLV_VALUE),
        (0x400, f"0100 0000 {LABEL}", Status.MALFORMED_TLV_VALUE),
        (0x400, f"0100 0003 02 0001 {LABEL}", Status.MALFORMED_TLV_VALUE),
        (0x400, f"0100 0006 02 0001 18 0a01 {LABEL}", Status.MALFORMED_TLV_VALUE),
        (0x400, f"0100 0009 02 0001 21 0a01010100 {LABEL}", Status.MALFORMED_TLV_VALUE),
        (0x400, f"0100 0005 02 0003 08 0a {LABEL}", Status.UNSUPPORTED_ADDRESS_FAMILY),
        (0x400, f"0100 0001 01 {LABEL}", Status.UNKNOWN_FEC),
        (0x400, f"0100 0002 81 00 {LABEL} 096a 0000", Status.UNKNOWN_FEC),
        (0x401, "0100 0001 01", Status.UNKNOWN_FEC),
        (0x401, "0100 0008 02 0001 00 02 0002 00", Status.MALFORMED_TLV_VALUE),
        (0x402, "0100 0005 01 02 0001 00", Status.MALFORMED_TLV_VALUE),
        (0x402, "0100 0005 05 80 02 7fff", Status.UNKNOWN_FEC),
        (0x402, "0100 0003 05 02 00", Status.MALFORMED_TLV_VALUE),
    ],
)
def test_errors_carry_the_status_of_the_rfc(kind, body, status):
    with pytest.raises(DecodeError) as caught:
        LabelMessage.decode(Message(kind, 7, bytes.fromhex(body)))
    assert (caught.value.status, caught.value.message_id, caught.value.message_type) == (status, 7, kind)


def test_padding_bits_are_not_part_of_a_prefix():
    data = bytes.fromhex(f"0400 0017 00000007 0100 0007 02 0001 11 0a01ff {LABEL}")
    found = []
    decode_run(data, 0, found, [])
    assert LabelMessage.decode(decode_message(data)[0]).fecs == tuple(found) == NET


def test_address_lists():
    addresses = [bytes([10, 0, 0, 1]), bytes([10, 0, 0, 2]), bytes(15) + b"\2"]
    ipv4, ipv6 = encode_address_lists(addresses, 4086)
    assert (ipv4, ipv6) == (bytes.fromhex("0101 000a 0001 0a000001 0a000002"), b"\1\1\0\x12\0\2" + addresses[2])
    assert decode_addresses(Message(0x300, 1, ipv4)) + decode_addresses(Message(0x300, 1, ipv6)) == addresses
    for body, status in [("0101 0005 0001 0a0000", 0x08), ("0101 0002 0003", 0x17), ("", 0x16)]:
        with pytest.raises(DecodeError) as caught:
            decode_addresses(Message(0x300, 1, bytes.fromhex(body)))
        assert caught.value.status == status


@pytest.mark.needs("tshark")
def test_a_real_routers_messages_decode_as_tshark_reads_them():
    path = shared("captures/tcpdump-ldp-common-session.pcap")

    names = ["fec.pfval", "fec.len", "generic.label", "hc.value", "pv.lsrid", "addrl.addr"]
    names = ["tcp.payload", *(f"ldp.msg.tlv.{name}" for name in names)]
    rows = run("tshark", "-r", path, "-Y", "ldp && tcp", "-Tfields", *(f"-e{name}" for name in names)).stdout

    def field(name):
        cells = (row.split("\t")[names.index(name)] for row in rows.splitlines())
        return " ".join(cells).replace(",", " ").split()

    messages = [Message(*message) for message in split_pdus(bytes.fromhex("".join(field("tcp.payload"))))[0]]
    labelled = [LabelMessage.decode(message) for message in messages if message.type in BULK_TYPES]
    assert {message.type for message in labelled} == BULK_TYPES
    prefixes = map("/".join, zip(field("ldp.msg.tlv.fec.pfval"), field("ldp.msg.tlv.fec.len"), strict=True))
    assert [fec.to_text(key) for message in labelled for key in message.fecs] == list(prefixes)
    assert [str(m.label) for m in labelled if m.label is not None] == field("ldp.msg.tlv.generic.label")
    assert [str(m.hop_count) for m in labelled if m.hop_count is not None] == field("ldp.msg.tlv.hc.value")
    assert [str(ip_address(hop)) for m in labelled for hop in m.path_vector] == field("ldp.msg.tlv.pv.lsrid")
    addresses = [address for message in messages if message.type == 0x300 for address in decode_addresses(message)]
    assert [str(ip_address(address)) for address in addresses] == field("ldp.msg.tlv.addrl.addr")


def fecs_of(octets):
    lengths = st.integers(0, 8 * octets) | st.just(8 * octets)
    return st.builds(fec.make, st.binary(min_size=octets, max_size=octets), lengths)


LABELS = st.sampled_from([0, 2, 3]) | st.integers(16, 0xFFFFF)
BINDINGS = st.lists(st.tuples(fecs_of(4) | fecs_of(16), LABELS), max_size=30)
KINDS = st.sampled_from(sorted(BULK_TYPES))
quick = settings(derandomize=True, max_examples=150, deadline=None)


@quick
@given(KINDS, BINDINGS, st.none() | st.integers(0, 2**32 - 1), st.integers(246, 400))
def test_the_bulk_encoder_agrees_with_the_general_one(kind, bindings, request_id, room):
    fecs, labels = [key for key, _ in bindings], [label for _, label in bindings]
    pieces = list(encode_run(kind, fecs, labels, 2**32 - 30, room, request_id))
    messages = [LabelMessage.decode(message) for piece in pieces for message in decode_messages(piece)]
    assert all(len(piece) <= room for piece in pieces)
    assert b"".join(pieces) == b"".join(message.encode() for message in messages)
    assert [message.id for message in messages] == list(range(2**32 - 30, 2**32 - 30 + len(bindings)))
    assert sorted(message._replace(id=0) for message in messages) == sorted(
        LabelMessage(kind, (key,), label, request_id) for key, label in bindings
    )


@quick
@given(KINDS, BINDINGS)
def test_the_bulk_decoder_takes_every_plain_message(kind, bindings):
    data = b"".join(LabelMessage(kind, (key,), label).encode() for key, label in bindings)
    at, fecs, labels = 0, [], []
    for _ in bindings:
        at = decode_run(data, at, fecs, labels)
    assert (at, list(zip(fecs, labels, strict=True))) == (len(data), bindings)


@quick
@given(KINDS, fecs_of(4) | fecs_of(16), LABELS, st.integers(1, 255))
def test_the_bulk_decoder_never_reads_a_damaged_message_differently(kind, key, label, damage):
    good = LabelMessage(kind, (key,), label).encode()
    for position in range(len(good)):
        data = good * 2 + good[:position] + bytes([good[position] ^ damage]) + good[position + 1 :] + good
        fecs, labels = [], []
        end = decode_run(data, 0, fecs, labels)
        assert [LabelMessage.decode(message)._replace(id=0) for message in decode_messages(data[:end])] == [
            LabelMessage(kind, (key,), label) for key, label in zip(fecs, labels, strict=True)
        ]


@pytest.mark.parametrize("octets", [4, 16])
@pytest.mark.parametrize("damage", [0x01, 0x02, 0x10, 0xFF])
def test_a_long_run_of_host_prefixes_reads_as_its_messages_do_wherever_one_is_damaged(octets, damage):
    chance = random.Random(damage)
    hosts = [(fec.make(chance.randbytes(octets), 8 * octets), chance.choice([3, 16, 0xABCDE])) for _ in range(40)]
    hosts[35] = (hosts[35][0], 3)
    good = b"".join(LabelMessage(0x400, (key,), label, id=n).encode() for n, (key, label) in enumerate(hosts))
    size = len(good) // len(hosts)
    for position in range(35 * size, 36 * size):
        data = good[:position] + bytes([good[position] ^ damage]) + good[position + 1 :] + good[:9]
        fecs, labels = [], []
        end = decode_run(data, 0, fecs, labels)
        messages = map(LabelMessage.decode, decode_messages(data[:end]))
        assert [(m.type, *m.fecs, m.label) for m in messages] == list(
            zip([0x400] * len(fecs), fecs, labels, strict=True)
        )
        assert len(fecs) in (35, 40)


@pytest.mark.parametrize("octets", [4, 16])
@pytest.mark.parametrize("damage", [0x01, 0x02, 0x10, 0x80, 0xFF])
def test_a_long_run_of_mixed_lengths_reads_as_its_messages_do_wherever_one_is_damaged_or_cut(octets, damage):
    chance, tlv = random.Random(damage), bytes.fromhex("0200 0004")
    keys = [fec.make(chance.randbytes(octets), chance.randint(0, 8 * octets)) for _ in range(100)]
    keys[70] = fec.make(tlv * (octets // 4), 8 * octets)  # what the messages are split at, in a prefix
    labels = [chance.choice([3, 16, 0xABCDE]) for _ in keys]
    labels[chance.randrange(40, 100)] = 0x20000  # and in a label with the next message's first octet
    encoded = [LabelMessage(0x400, (key,), labels[n], id=n).encode() for n, key in enumerate(keys)]
    good, start = b"".join(encoded), sum(map(len, encoded[:50]))
    fecs, values = [], []
    assert (decode_run(good + bytes(300), 0, fecs, values), fecs, values) == (len(good), keys, labels)
    for position in range(start, start + len(encoded[50])):
        for data in (good[:position] + bytes([good[position] ^ damage]) + good[position + 1 :], good[:position]):
            fecs, values = [], []
            end = decode_run(data, 0, fecs, values)
            messages = map(LabelMessage.decode, decode_messages(data[:end]))
            assert [(m.type, *m.fecs, m.label) for m in messages] == list(
                zip([0x400] * len(fecs), fecs, values, strict=True)
            )
            assert len(fecs) in (50, 100)
