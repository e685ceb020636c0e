"""Pseudowire messages against literal bytes."""

import random

import pytest
from msgspec.structs import astuple, replace

from forwarding.api.pseudowires import LocalEnd, RemoteEnd
from ldp.codec.bulk_pseudowires import decode_mappings, encode_mappings
from ldp.codec.codes import DecodeError, MessageType, Status
from ldp.codec.framing import decode_message, encode_message, encode_tlv
from ldp.codec.pseudowires import PwFec, PwMessage, PwWildcard

VECTORS = {
    "0400 002c 00000007  0100 0014 80 8005 0c 00000000 00000064 0104 05dc 0c04 0102  0200 0004 00003e80"
    "896a 0004 00000006": PwMessage(MessageType.LABEL_MAPPING, PwFec(100, True, mtu=1500, vccv=True), 16000, 6),
    "0402 002a 00000007  0100 000c 80 8005 04 00000009 00000064  0200 0004 00000010"
    "0300 000a 00000025 00000000 0000": PwMessage(
        MessageType.LABEL_WITHDRAW, PwFec(100, True, group=9), 16, status=Status.WRONG_C_BIT
    ),
    "0001 002a 00000007  0300 000a 00000028 00000000 0000  896a 0004 00000001"
    "0100 000c 80 0005 04 00000000 00000064": PwMessage(
        MessageType.NOTIFICATION, PwFec(100), pw_status=1, status=Status.PW_STATUS
    ),
    "0403 0010 00000007  0100 0008 80 0004 00 00000009": PwMessage(MessageType.LABEL_RELEASE, PwWildcard(4, 9)),
    "0401 000d 00000007  0100 0005 05 80 02 7fff": PwMessage(MessageType.LABEL_REQUEST, PwWildcard()),
}


def decode(element, kind=MessageType.LABEL_MAPPING, tlvs="0200 0004 00000010"):
    body = encode_tlv(0x0100, bytes.fromhex(element)) + bytes.fromhex(tlvs)
    return PwMessage.decode(decode_message(encode_message(kind, 1, body))[0])


@pytest.mark.parametrize(("text", "message"), VECTORS.items())
def test_both_directions(text, message):
    assert message.encode(7) == bytes.fromhex(text)
    assert PwMessage.decode(decode_message(bytes.fromhex(text))[0]) == replace(message, id=7)


@pytest.mark.parametrize("vccv", [False, True])
def test_the_fast_decoder_agrees_with_the_general_one_also_on_damaged_mappings(vccv):
    chance, taken = random.Random(1), 0
    for _ in range(2000):
        number = chance.getrandbits
        fec = PwFec(number(32), bool(number(1)), group=number(32), mtu=number(16), vccv=vccv)
        message = PwMessage(MessageType.LABEL_MAPPING, fec, chance.choice([16, 16 | number(20)]), number(32))
        end = RemoteEnd(message.label, fec.control_word, fec.mtu, message.pw_status, vccv, fec.group)
        data = bytearray(message.encode(7))
        assert decode_mappings(b"." + bytes(data) * 3, 1, 2) == ([fec.pw_id] * 2, [end] * 2, 1 + 2 * len(data))
        data[chance.randrange(len(data))] ^= 1 << chance.randrange(8)
        for pw_id, end in zip(*decode_mappings(bytes(data), 0, 1)[:2], strict=True):
            general = PwMessage.decode(decode_message(bytes(data))[0])
            fec = PwFec(pw_id, end.control_word, group=end.group, mtu=end.mtu, vccv=end.vccv)
            assert astuple(general)[:4] == (MessageType.LABEL_MAPPING, fec, end.label, end.status)
            assert 16 <= end.label < 1 << 20
            taken += 1
    assert 0 < taken < 2000


@pytest.mark.parametrize("control_word", [False, True])
def test_the_fast_encoder_agrees_with_the_general_one(control_word):
    number = random.Random(1).getrandbits
    rows = [(number(32), number(20), LocalEnd(number(16), number(32))) for _ in range(9)]
    general = [
        PwMessage(
            MessageType.LABEL_MAPPING, PwFec(pw_id, control_word, mtu=end.mtu, vccv=control_word), label, end.status
        ).encode(message_id)
        for message_id, (pw_id, label, end) in enumerate(rows, 7)
    ]
    pieces = encode_mappings(control_word, *zip(*rows, strict=True), 7, room=100)
    assert list(pieces) == [b"".join(general[at : at + 2]) for at in range(0, 9, 2)]


def test_unknown_interface_parameters_are_skipped():
    assert decode("80 0005 0d 00000000 00000001 0305616263 010405dc").fec == PwFec(1, mtu=1500)


@pytest.mark.parametrize(("types", "usable"), [("0702", True), ("0602", False), ("0101", False)])
def test_vccv_needs_the_control_word_channel_and_lsp_ping(types, usable):
    assert decode(f"80 8005 08 00000000 00000001 0c04{types}").fec.vccv is usable


@pytest.mark.parametrize("element", ["02 0001 08 0a", "81 8005 06 0100 0100 0100", "05 81 02 7fff", "01", ""])
def test_other_fecs_are_left_to_the_other_decoder(element):
    assert decode(element) is None


@pytest.mark.parametrize(
    "element",
    [
        "80 8005",
        "80 8005 08 00000000 00000001",
        "80 8005 02 00000000 0001",
        "80 8005 06 00000000 00000001 0100",
        "80 8005 07 00000000 00000001 010305",
        "80 8005 05 00000000 00000001 01",
        "05 80 01 7f",
        "80 8005 00 00000000",
        "05 80 02 7fff",
    ],
)
def test_a_bad_element_in_a_mapping_is_an_advisory_error(element):
    with pytest.raises(DecodeError) as caught:
        decode(element)
    assert caught.value.status == Status.UNKNOWN_FEC


def test_a_mapping_needs_a_label():
    with pytest.raises(DecodeError) as caught:
        decode("80 8005 04 00000000 00000001", tlvs="")
    assert caught.value.status == Status.MISSING_MESSAGE_PARAMETERS
