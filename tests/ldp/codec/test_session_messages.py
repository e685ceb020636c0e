"""Hello, Initialization, Capability and Notification against literal bytes, and against real routers' captures."""

import struct
from collections import Counter

import pytest

from lab.namespace import run
from ldp.codec.codes import Capability, DecodeError, MessageType, Status
from ldp.codec.framing import LdpId, decode_message
from ldp.codec.hello import Hello
from ldp.codec.initialization import FtSession, Initialization, decode_capabilities, encode_capability_message
from ldp.codec.notification import Notification
from ldp.wire.stream import Run, Stream
from tests.ldp.messages import decode_messages
from tests.support import shared

A = LdpId("192.0.2.1")


@pytest.mark.parametrize(
    ("hello", "version", "text"),
    [
        (Hello(A, 15), 4, "0001 0016 c0000201 0000 0100 000c 00000007 0400 0004 000f 0000"),
        (
            Hello(A, 45, targeted=True, request_targeted=True, transport_address="192.0.2.9", sequence_number=3),
            4,
            "0001 0026 c0000201 0000 0100 001c 00000007 0400 0004 002d c000 0401 0004 c0000209 0402 0004 00000003",
        ),
        (
            Hello(A, 15, transport_address="2001:db8::1", preference=6),
            6,
            "0001 0032 c0000201 0000 0100 0028 00000007 0400 0004 000f 0000"
            "0403 0010 20010db8000000000000000000000001 8701 0004 60000000",
        ),
        (
            Hello(A, 15, gtsm=True, preference=4, cisco_encoding=True),
            4,
            "0001 001e c0000201 0000 0100 0014 00000007 0400 0004 000f 2000 8701 0004 00000004",
        ),
    ],
)
def test_hello(hello, version, text):
    data = bytes.fromhex(text)
    assert (hello.encode(7), Hello.decode(data, version)) == (data, hello)
    for length in range(len(data)):
        with pytest.raises(DecodeError):
            Hello.decode(data[:length], version)


def test_transport_address_of_the_other_family_is_ignored():
    assert Hello.decode(Hello(A, 15, transport_address="2001:db8::1").encode(1), 4).transport_address is None


@pytest.mark.parametrize(
    ("value", "text"),
    [
        (Initialization(A, 180), "0200 0016 00000007 0500 000e 0001 00b4 00 00 1000 c0000201 0000"),
        (
            Initialization(A, 30, True, 1024, frozenset({Capability.TYPED_WILDCARD_FEC}), FtSession(120_000, 1)),
            "0200 002b 00000007 0500 000e 0001 001e 80 00 0400 c0000201 0000"
            "8503 000c 0001 0000 0001d4c0 00000001 850b 0001 80",
        ),
        (Notification.of(Status.SHUTDOWN), "0001 0012 00000007 0300 000a 8000000a 00000000 0000"),
        (
            Notification(Status.END_OF_LIB, fec=bytes.fromhex("05 02 02 0001")),
            "0001 001b 00000007 0300 000a 0000002f 00000000 0000 0100 0005 0502020001",
        ),
        (
            Notification(Status.LABEL_REQUEST_ABORTED, False, 5, 0x0404, request_id=4),
            "0001 001a 00000007 0300 000a 00000015 00000005 0404 0600 0004 00000004",
        ),
        (
            Notification(Status.UNKNOWN_TLV, False, 5, 0x0201, returned_tlvs=bytes.fromhex("3f00 0000")),
            "0001 001a 00000007 0300 000a 00000006 00000005 0201 8304 0004 3f000000",
        ),
    ],
)
def test_session_messages(value, text):
    data = bytes.fromhex(text)
    assert (value.encode(7), type(value).decode(decode_message(data)[0])) == (data, value)


def test_capability_message():
    data = bytes.fromhex("0202 000e 00000007 850b 0001 00 8603 0001 80")
    changes = {Capability.UNRECOGNIZED_NOTIFICATION: True, Capability.TYPED_WILDCARD_FEC: False}
    assert (encode_capability_message(7, changes), decode_capabilities(decode_message(data)[0])) == (data, changes)


def test_fault_tolerance_without_the_l_flag_is_not_graceful_restart():
    text = "0200 0026 00000007 0500 000e 0001 001e 40 20 00ff c0000201 0000 8503 000c 0008 0000 0001d4c0 00000000"
    assert Initialization.decode(decode_message(bytes.fromhex(text))[0]) == Initialization(A, 30)


def test_fatal_codes_are_those_of_the_rfcs():
    expected = [1, 2, 3, 5, 7, 8, 9, 0x0A, 0x10, 0x11, 0x12, 0x13, 0x14, 0x18, 0x19, 0x32, 0x33]
    assert [status for status in Status if status.fatal] == expected


def tshark(capture, display_filter, *fields):
    options = [word for field in fields for word in ("-e", field)]
    path = shared(f"captures/tcpdump-{capture}.pcap")
    return [
        line.split("\t")
        for line in run("tshark", "-r", path, "-Y", display_filter, "-Tfields", *options).stdout.splitlines()
    ]


@pytest.mark.needs("tshark")
@pytest.mark.parametrize("capture", ["ldp-common-session", "mpls-ldp-hello"])
def test_captured_hellos_decode_as_tshark_reads_them(capture):
    rows = tshark(
        capture, "ldp && udp", "udp.payload", "ldp.hdr.ldpid.lsr", "ldp.msg.tlv.hello.hold", "ldp.msg.tlv.ipv4.taddr"
    )
    assert rows
    for payload, *expected in rows:
        hello = Hello.decode(bytes.fromhex(payload), 4)
        assert [hello.sender.lsr_id, str(hello.hold_seconds), hello.transport_address] == expected


@pytest.mark.needs("tshark")
def test_captured_session_decodes_as_tshark_reads_it():
    rows = tshark("ldp-common-session", "ldp && tcp", "tcp.payload", "ldp.msg.type")
    data = bytes.fromhex("".join(payload for payload, _ in rows))
    items = list(Stream(LdpId.decode(struct.unpack_from("4x6s", data)[0])).feed(data))
    messages = [
        message for item in items for message in (decode_messages(item.data) if isinstance(item, Run) else [item])
    ]
    assert Counter(m.type for m in messages) == Counter(int(kind, 16) for _, kinds in rows for kind in kinds.split(","))
    [init] = [Initialization.decode(m) for m in messages if m.type == MessageType.INITIALIZATION]
    assert Capability.TYPED_WILDCARD_FEC in init.capabilities
    assert Status.SHUTDOWN in {Notification.decode(m).status for m in messages if m.type == MessageType.NOTIFICATION}
