import random
from ipaddress import ip_address

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from forwarding.addresses import MAPPED
from forwarding.label_stack import ETH_P_MPLS, Label
from forwarding.oam import codec, packet
from forwarding.oam.codec import Arrival, Attachment, DownstreamLabel, Echo, Mapping, TargetFec
from forwarding.oam.multipath import Multipath, MultipathType
from forwarding.oam.packet import Packet
from ipc import fec as fecs
from tests.forwarding.oam.captured import captured_requests, frames
from tests.fuzz import lsp_ping

HEADER = "0001 0000 0102 0000 00000000 00000000" + "00" * 16
A, B = bytes([10, 0, 0, 1]), ip_address("2001:db8::1").packed
BASE = 0x7F020100
RFC_EXAMPLE = tuple(BASE + last for last in (0, *range(5, 16), *range(20, 30)))


@pytest.mark.parametrize(
    ("tlvs", "fields"),
    [
        ("0001 000c 0001 0005 c0000201 20000000", {"fecs": (TargetFec.of_prefix(fecs.parse("192.0.2.1"), ldp=True),)}),
        (
            "0001 0020 000f 0011 20010db8000000000000000000000000 20000000 0010 0004 00002000",
            {"fecs": (TargetFec.of_prefix(fecs.parse("2001:db8::/32"), ldp=False), TargetFec.of_label(2))},
        ),
        (
            "0014 0024 05dc 01 02 0a000001 0a000001 0801 0014 0002 0008 00003003 00064b01 0001 0004 00000000",
            {
                "mappings": (
                    Mapping(
                        Attachment(A, A),
                        1500,
                        (DownstreamLabel(3, 3), DownstreamLabel(100, 1, 5)),
                        Multipath(),
                        True,
                        8,
                        1,
                    ),
                )
            },
        ),
        (f"0014 001c 0000 04 00 {B.hex()} 00000007 0000 0000", {"mappings": (Mapping(Attachment(B, b"", 7)),)}),
        ("0007 0010 01000000 0a000001 0a000001 00064101", {"arrival": Arrival(Attachment(A, A), (Label(100, 0, 1),))}),
        (
            "0002 0018 05dc 01 00 0a000001 0a000001 02 00 0004 7f020100 00064103",
            {
                "mappings": (
                    Mapping(Attachment(A, A), 1500, (DownstreamLabel(100, 3),), Multipath(2, (BASE,)), detailed=False),
                )
            },
        ),
        ("000a 0004 b8000000", {"reply_tos": 0xB8}),
        ("8001 0008 05000001 00000000", {"reply_ttl": 5}),
        ("0009 0008 0063 0001 ff000000", {"errored": ((99, b"\xff"),)}),
        ("0003 0002 0200", {"pad": b"\2\0"}),
    ],
)
def test_tlvs_have_the_rfcs_octets(tlvs, fields):
    data, echo = bytes.fromhex(HEADER + tlvs), Echo(type=1, **fields)
    assert echo.encode(False) == data
    assert codec.decode(data, False) == echo


@pytest.mark.parametrize(
    ("data", "ipv6", "multipath"),
    [
        ("08 0008 00 7f020100 87ff0ffc", False, Multipath(MultipathType.ADDRESS_MASK, RFC_EXAMPLE)),
        (f"08 0014 00 {MAPPED.hex()} 7f020100 87ff0ffc", True, Multipath(MultipathType.ADDRESS_MASK, RFC_EXAMPLE)),
        ("09 0014 00 00000480" + "55" * 16, True, Multipath(MultipathType.LABEL_MASK, tuple(range(1153, 1280, 2)))),
        ("04 0018 00 7f020100 7f020100 7f020105 7f02010f 7f020114 7f02011d", False, Multipath(4, RFC_EXAMPLE)),
        ("02 0008 00 7f020100 7f020105", False, Multipath(MultipathType.ADDRESSES, RFC_EXAMPLE[:2])),
    ],
)
def test_multipath_information_matches_the_rfcs_examples(data, ipv6, multipath):
    assert multipath.encode(ipv6) == bytes.fromhex(data)
    assert Multipath.decode(bytes.fromhex(data), ipv6) == multipath


@settings(derandomize=True, max_examples=60, deadline=None)
@given(st.sampled_from(list(MultipathType)[1:]), st.sets(st.integers(0, 255), min_size=1), st.booleans())
def test_any_share_of_a_block_of_flows_survives_encoding(kind, offsets, ipv6):
    base = 4096 if kind == MultipathType.LABEL_MASK else BASE
    multipath = Multipath(kind, tuple(base + offset for offset in sorted(offsets)))
    assert Multipath.decode(multipath.encode(ipv6), ipv6) == multipath


def test_only_the_start_of_a_huge_range_is_read():
    assert len(Multipath.decode(bytes.fromhex("04 0008 00 7f000000 7fffffff"), False).flows) == 256


@pytest.mark.parametrize(
    "tlvs",
    [
        "01",
        "0001 0010 0001 0005 c0000201 20000000",
        "0001 0008 0001 0004 c0000201",
        "0001 000c 0001 0005 c0000201 21000000",
        "0003 0000",
        "000a 0001 00000000",
        "0014 0010 05dc 09 00 0a000001 0a000001 0000 0000",
        "0014 0010 05dc 01 00 0a000001 0a000001 0000 0004",
        "0014 001c 05dc 01 00 0a000001 0a000001 0000 000c 0001 0008 02 0008 00 7f000001",
    ],
)
def test_a_malformed_message_keeps_its_header(tlvs):
    with pytest.raises(codec.MalformedError) as caught:
        codec.decode(bytes.fromhex(HEADER + tlvs), False)
    assert caught.value.header == Echo(type=1)


@pytest.mark.parametrize(
    ("sloppy", "proper"),
    [
        ("0001 000c 0001 0008 c0000201 20000000", "0001 000c 0001 0005 c0000201 20000000"),
        ("000a 0004 b8000000 0000", "000a 0004 b8000000"),
        ("8001 0001 05000000", ""),
        (
            "0014 0014 05dc 01 00 0a000001 0a000001 0000 0000 00000000",
            "0014 0010 05dc 01 00 0a000001 0a000001 0000 0000",
        ),
    ],
)
def test_harmless_departures_from_the_rfc_are_read(sloppy, proper):
    assert codec.decode(bytes.fromhex(HEADER + sloppy), False) == codec.decode(bytes.fromhex(HEADER + proper), False)


@pytest.mark.parametrize(
    ("data", "flows"),
    [
        ("08 0005 00 7f020101 c0 000000", (BASE + 1, BASE + 2)),
        ("08 0008 00 7f0201ff c0000000", (BASE + 255,)),
        ("02 0008 00 0a000001 7f020100", (BASE,)),
        ("08 0008 00 00000000 00000000", ()),
        ("08 0002 00 7f02", ()),
    ],
)
def test_what_is_usable_of_odd_multipath_information_is_kept(data, flows):
    assert Multipath.decode(bytes.fromhex(data), False).flows == flows


def test_a_reply_keeps_its_mappings_beside_a_damaged_tlv():
    reply = Echo(type=2, mappings=(Mapping(Attachment(A, A)),))
    assert codec.decode(reply.encode(False) + bytes.fromhex("0001 0008 0001 0004 c0000201"), False) == reply


def test_captured_requests_decode_and_encode_again():
    for data in captured_requests("ldp") + captured_requests("rsvp"):
        request = packet.decode(ETH_P_MPLS, data)
        assert codec.decode(request.payload, False).encode(False) == request.payload


def test_a_captured_ntp_timestamp_is_read_as_tshark_reads_it():
    (frame,) = frames("tcpdump-lsp-ping-timestamp.pcap")
    reply = codec.decode(frame[16 + 28 :], False)
    assert (reply.code, codec.from_ntp(reply.sent) // 10**6) == (3, 1600392251326)


@pytest.mark.parametrize("year", [1971, 2026, 2037, 2100])
def test_timestamps_survive_the_wrap_of_ntps_seconds(year):
    moment = (year - 1970) * 365 * 86400 * 10**9 + 123_456_789
    assert codec.from_ntp(codec.to_ntp(moment)) == moment


@pytest.mark.parametrize("source", [A, B])
def test_a_damaged_or_cut_packet_is_not_taken(source):
    whole = Packet((Label(100, 2, 9), Label(0)), source, MAPPED[: len(source) - 4] + bytes([127, 0, 0, 1]), b"odd", 5)
    data = whole.encode()
    assert packet.decode(ETH_P_MPLS, data + bytes(9)) == whole
    assert [packet.decode(ETH_P_MPLS, data[:size]) for size in range(len(data))] == [None] * len(data)
    assert packet.decode(ETH_P_MPLS, data[:-1] + b"!") is None
    assert packet.decode(ETH_P_MPLS, data[:-1] + b"!", verify_udp=False).payload == b"od!"


def test_mutated_messages_raise_nothing_unexpected():
    chance = random.Random(8029)
    for seed in lsp_ping.SEEDS * 60:
        data = bytearray(seed)
        for _ in range(chance.randint(1, 3)):
            data[chance.randrange(len(data))] = chance.choice([0, 1, 2, 4, 127, 255, chance.randrange(256)])
        lsp_ping.target(bytes(data))
