"""Pseudowire messages against literal bytes."""

import random

import pytest
from msgspec.structs import astuple, replace

from ldp.codec.codes import DecodeError, MessageType, Status
from ldp.codec.framing import decode_message, encode_message, encode_tlv
from ldp.codec.pseudowires import PwFec, PwMessage, PwWildcard, decode_plain_mappings, encode_plain_mapping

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
def test_the_fast_paths_agree_with_the_general_ones_also_on_damaged_mappings(vccv):
    chance, taken = random.Random(1), 0
    for _ in range(500):
        number = chance.getrandbits
        mapping = PwFec(number(32), bool(number(1)), number(15), number(32), number(16), vccv), number(20), number(32)
        data = bytearray(encode_plain_mapping(7, *mapping))
        assert data == PwMessage(MessageType.LABEL_MAPPING, *mapping).encode(7)
        assert decode_plain_mappings(bytes(data) * 3, 0, 2) == ([mapping] * 2, 2 * len(data))
        data[chance.randrange(len(data))] ^= 1 << chance.randrange(8)
        for found in decode_plain_mappings(bytes(data), 0, 1)[0]:
            general = PwMessage.decode(decode_message(bytes(data))[0])
            assert astuple(general)[:4] == (MessageType.LABEL_MAPPING, *found)
            taken += 1
    assert 0 < taken < 500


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
