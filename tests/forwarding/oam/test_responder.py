"""RFC 8029 section 4.4, case by case."""

import pytest
from msgspec.structs import replace

from forwarding.api import Operation
from forwarding.label_stack import ETH_P_MPLS, Label
from forwarding.oam import codec
from forwarding.oam.api import ResponderConfig
from forwarding.oam.capture import Frame
from forwarding.oam.codec import Arrival, Attachment, DownstreamLabel, Echo, Flags, Mapping, TargetFec
from forwarding.oam.codec import ReturnCode as Code
from forwarding.oam.multipath import Multipath, MultipathType
from forwarding.oam.packet import Packet
from forwarding.oam.responder import Responder
from ipc import fec as fecs
from tests.forwarding.oam import paper_router as paper
from tests.forwarding.oam.captured import captured_requests
from tests.forwarding.oam.paper_router import FAR, HERE, IN, OTHER, OTHERS, OWN, POPPED, SENDER, SWAPPED, TO_PLAIN

NIL, ELI, ENTROPY = TargetFec.of_label(0), TargetFec.of_label(7), TargetFec(33, bytes.fromhex("00063000"))
UNKNOWN_FEC = fecs.parse("192.0.2.0/24")
FLOWS = tuple(range(127 << 24, (127 << 24) + 4))


def ldp(fec):
    return TargetFec.of_prefix(fec, ldp=True)


def generic(fec):
    return TargetFec.of_prefix(fec, ldp=False)


def mapping(*labels, address=HERE, numbered=True, **rest):
    return Mapping(Attachment(address, address * numbered), 1500, tuple(map(DownstreamLabel, labels)), **rest)


@pytest.fixture
def router():
    return paper.PaperRouter()


@pytest.fixture
def responder(router):
    return Responder(router)


def send(responder, labels, *stack, ttl=1, expect=None, extra="", ifindex=IN, source=SENDER, now=0, **fields):
    fields = {"type": 1, "flags": Flags.VALIDATE_FEC, "mappings": (expect,) if expect else ()} | fields
    payload = Echo(fecs=stack, **fields).encode(False) + bytes.fromhex(extra)
    entries = tuple(Label(label, 0, 255 if at else ttl) for at, label in enumerate(labels))
    request = Packet(entries, source, bytes([127, 0, 0, 1]), payload, 4000)
    return paper.finish(responder.answer(Frame(ifindex, request.ethertype, request.encode()), now, 10**18))


def ask(*arguments, **options):
    datagram = send(*arguments, **options)
    return datagram and codec.decode(datagram.payload, False)


def verdict(*arguments, **options):
    reply = ask(*arguments, **options)
    return reply and (reply.code, reply.subcode)


@pytest.mark.parametrize(
    ("labels", "stack", "expected"),
    [
        ([], [ldp(OWN)], (Code.EGRESS, 1)),
        ([], [generic(OWN)], (Code.EGRESS, 1)),
        ([], [NIL], (Code.EGRESS, 1)),
        ([1], [ldp(OWN)], (Code.EGRESS, 1)),
        ([0], [ldp(OWN), NIL], (Code.EGRESS, 2)),
        ([7, 99], [ldp(OWN)], (Code.EGRESS, 1)),
        ([7, 99], [ldp(OWN), ELI, ENTROPY], (Code.EGRESS, 3)),
        ([POPPED], [generic(OWN)], (Code.EGRESS, 1)),
        ([POPPED], [generic(UNKNOWN_FEC)], (Code.NO_MAPPING, 1)),
        ([], [ldp(UNKNOWN_FEC)], (Code.NO_MAPPING, 1)),
        ([0], [ldp(UNKNOWN_FEC), NIL], (Code.NO_MAPPING, 2)),
        ([], [ldp(FAR)], (Code.WRONG_LABEL, 1)),
        ([], [generic(FAR)], (Code.WRONG_LABEL, 1)),
        ([], [ldp(OWN), NIL], (Code.WRONG_LABEL, 1)),
        ([SWAPPED], [ldp(FAR)], (Code.SWITCHED, 1)),
        ([SWAPPED, 0], [ldp(FAR), NIL], (Code.SWITCHED, 2)),
        ([POPPED, SWAPPED], [ldp(FAR)], (Code.SWITCHED, 1)),
        ([TO_PLAIN], [NIL], (Code.NO_MPLS_FORWARDING, 1)),
        ([999], [ldp(FAR)], (Code.NO_LABEL_ENTRY, 1)),
        ([999, 0], [ldp(FAR), NIL], (Code.NO_LABEL_ENTRY, 2)),
        ([0, 999], [ldp(FAR)], (Code.NO_LABEL_ENTRY, 1)),
        ([], [], (Code.MALFORMED, 0)),
    ],
)
def test_return_codes(responder, labels, stack, expected):
    assert verdict(responder, labels, *stack) == expected


@pytest.mark.parametrize(("kind", "size"), [(3, 20), (4, 56), (6, 13), (7, 25), (10, 14), (11, 16), (12, 5), (13, 17)])
def test_fecs_of_other_protocols_have_no_mapping(responder, kind, size):
    assert verdict(responder, [], TargetFec(kind, bytes(size))) == (Code.NO_MAPPING, 1)
    assert verdict(responder, [], TargetFec(kind, bytes(size - 1))) == (Code.MALFORMED, 0)


def test_what_is_not_understood_is_sent_back(responder):
    reply = ask(responder, [], ldp(OWN), extra="0063 0002 abcd0000 8063 0000")
    assert (reply.code, reply.subcode, reply.errored) == (Code.TLV_NOT_UNDERSTOOD, 0, ((99, b"\xab\xcd"),))
    assert verdict(responder, [], ldp(OWN), extra="8063 0000") == (Code.EGRESS, 1)
    prefix_segment = TargetFec(34, bytes(8))
    assert ask(responder, [], prefix_segment).errored == ((1, bytes.fromhex("0022 0008") + bytes(8)),)


def test_a_malformed_request_gets_its_header_back(responder):
    reply = ask(responder, [], ldp(OWN), extra="0003 0010 01", handle=5, sequence=6, sent=7)
    assert (reply.code, reply.handle, reply.sequence, reply.sent) == (Code.MALFORMED, 5, 6, 7)
    assert verdict(responder, [], ldp(OWN), mappings=(mapping(3), mapping(3))) == (Code.MALFORMED, 0)
    assert verdict(responder, [], ldp(OWN), expect=mapping(*[3] * 257)) == (Code.MALFORMED, 0)


def test_explicit_null_must_arrive_if_it_was_advertised(router, responder):
    router.bindings[OWN] = 0
    assert verdict(responder, [0], ldp(OWN), ttl=250) == (Code.EGRESS, 1)
    assert verdict(responder, [0, 0], ldp(OWN), NIL) == (Code.EGRESS, 2)
    assert verdict(responder, [], ldp(OWN)) == (Code.WRONG_LABEL, 1)


def test_an_ldp_fec_needs_ldp_on_the_interface(responder):
    assert verdict(responder, [], ldp(OWN), ifindex=paper.LEFT) == (Code.WRONG_PROTOCOL, 1)
    assert verdict(responder, [], generic(OWN), ifindex=paper.LEFT) == (Code.EGRESS, 1)


def test_a_label_bound_to_another_interface_has_no_entry_here(router, responder):
    router.entries[500] = paper.lsp("static", paper.RIGHT, in_interface="eth3")
    assert verdict(responder, [500], NIL) == (Code.NO_LABEL_ENTRY, 1)
    assert verdict(responder, [500], NIL, ifindex=paper.LEFT) == (Code.SWITCHED, 1)


@pytest.mark.parametrize(
    ("labels", "promised", "stack", "expected"),
    [
        ([OTHERS], [OTHERS], [ldp(OTHER)], (Code.SWITCHED, 1)),
        ([OTHERS], [OTHERS], [ldp(FAR)], (Code.WRONG_LABEL, 1)),
        ([OTHERS], [OTHERS], [ldp(OWN)], (Code.WRONG_LABEL, 1)),
        ([OTHERS], [OTHERS], [ldp(UNKNOWN_FEC)], (Code.NO_MAPPING, 1)),
        ([OTHERS], [OTHERS], [NIL], (Code.SWITCHED, 1)),
        ([OTHERS, 7, 99], [OTHERS, 7, 55], [ldp(FAR)], (Code.WRONG_LABEL, 1)),
        ([OTHERS, 7, 99], [OTHERS, 7, 99], [ldp(FAR), ELI, ENTROPY], (Code.WRONG_LABEL, 3)),
        ([OTHERS], [OTHERS, 3], [ldp(FAR), ldp(OTHER)], (Code.WRONG_LABEL, 2)),
        ([OTHERS], [3, OTHERS], [ldp(OWN), ldp(OTHER)], (Code.SWITCHED, 1)),
    ],
)
def test_the_v_flag_has_a_transit_router_check_the_fec(responder, labels, promised, stack, expected):
    assert verdict(responder, labels, *stack, expect=mapping(*promised)) == expected
    assert verdict(responder, labels, *stack, expect=mapping(*promised), flags=0) == (Code.SWITCHED, len(labels))


@pytest.mark.parametrize(
    "wrong", [mapping(OTHERS), mapping(SWAPPED, address=bytes([10, 0, 3, 1])), mapping(SWAPPED, address=SENDER)]
)
def test_a_mismatch_says_how_the_request_arrived(responder, wrong):
    reply = ask(responder, [SWAPPED], ldp(FAR), expect=wrong)
    assert (reply.code, reply.subcode, reply.mappings) == (Code.DOWNSTREAM_MISMATCH, 1, ())
    assert reply.arrival == Arrival(Attachment(HERE, HERE), (Label(SWAPPED, 0, 1),))
    assert verdict(responder, [], ldp(OWN), expect=wrong) == (Code.DOWNSTREAM_MISMATCH, 0)


def test_the_downstream_address_may_be_an_lsr_id_that_is_no_address_of_ours(responder):
    by_lsr_id = replace(mapping(SWAPPED), downstream=Attachment(bytes([9, 9, 9, 9]), HERE))
    assert verdict(responder, [SWAPPED], ldp(FAR), expect=by_lsr_id) == (Code.SWITCHED, 1)


def test_an_egress_holds_an_upstream_router_that_does_not_know_it_to_nothing(responder):
    unknown = mapping(SWAPPED, address=codec.UNKNOWN_NEIGHBOR[4], numbered=False)
    assert verdict(responder, [], ldp(OWN), expect=unknown) == (Code.EGRESS, 1)


def test_the_special_downstream_addresses_skip_their_checks(responder):
    anyone = mapping(OTHERS, address=codec.ALL_ROUTERS[4], numbered=False)
    assert verdict(responder, [SWAPPED], ldp(OTHER), expect=anyone) == (Code.SWITCHED, 1)
    unknown = mapping(SWAPPED, address=codec.UNKNOWN_NEIGHBOR[4], numbered=False)
    reply = ask(responder, [SWAPPED], ldp(FAR), expect=unknown)
    assert (reply.code, len(reply.mappings), bool(reply.arrival)) == (Code.UPSTREAM_UNKNOWN, 2, True)
    by_router_id = mapping(SWAPPED, address=paper.LOOPBACK, numbered=False, wants_interface=True)
    reply = ask(responder, [SWAPPED], ldp(FAR), expect=by_router_id)
    assert (reply.code, bool(reply.arrival)) == (Code.SWITCHED, True)


@pytest.mark.parametrize("kind", list(MultipathType)[1:])
def test_each_next_hop_gets_a_mapping_with_its_flows(responder, kind):
    flows, below = ((64, 65, 66, 67), (7, 99)) if kind == MultipathType.LABEL_MASK else (FLOWS, ())
    asked = mapping(SWAPPED, *below, multipath=Multipath(kind, flows))
    left, right = ask(responder, [SWAPPED, *below], ldp(FAR), expect=asked).mappings
    address = paper.hop(paper.LEFT).address
    labels = (DownstreamLabel(203, 3), *map(DownstreamLabel, below))
    assert left == Mapping(Attachment(address, address), 1500, labels, Multipath(kind, flows[0::2]))
    assert right.multipath == Multipath(kind, flows[1::2])


def test_a_deprecated_mapping_is_answered_in_kind(responder):
    asked = mapping(SWAPPED, multipath=Multipath(MultipathType.ADDRESS_MASK, FLOWS))
    new, old = (ask(responder, [SWAPPED], ldp(FAR), expect=replace(asked, detailed=form)) for form in (True, False))
    assert old.mappings == tuple(replace(way, detailed=False) for way in new.mappings) != ()


def test_a_next_hop_without_any_of_the_flows_has_type_zero(responder):
    asked = mapping(SWAPPED, multipath=Multipath(MultipathType.ADDRESSES, FLOWS[:1]))
    shares = [way.multipath for way in ask(responder, [SWAPPED], ldp(FAR), expect=asked).mappings]
    assert shares == [asked.multipath, Multipath()]


def test_what_only_passes_through_is_left_alone(responder):
    assert verdict(responder, [SWAPPED], ldp(FAR), ttl=2) is None
    assert verdict(responder, [999], ldp(FAR), ttl=2) is None
    assert not any(responder.counters.values())
    assert verdict(responder, [1, SWAPPED], ldp(FAR), ttl=2) == (Code.SWITCHED, 1)
    assert verdict(responder, [POPPED], NIL, ttl=2) == (Code.EGRESS, 1)


@pytest.mark.parametrize(
    ("counter", "options"),
    [
        ("no-reply-wanted", {"reply_mode": 1}),
        ("no-reply-wanted", {"reply_ttl": 0}),
        ("no-reply-wanted", {"flags": Flags.ONLY_IF_TTL_EXPIRED, "ttl": 2}),
        ("failed", {"reply_mode": 4}),
        ("failed", {"type": 2}),
        ("filtered", {"ifindex": paper.PLAIN}),
        *(("filtered", {"source": bytes(source)}) for source in ([127, 0, 0, 1], [224, 0, 0, 1], [0] * 4, [255] * 4)),
    ],
)
def test_each_silence_is_counted(responder, counter, options):
    assert verdict(responder, [0], NIL, **options) is None
    assert responder.counters[counter] == 1
    assert verdict(responder, [0], NIL, flags=Flags.ONLY_IF_TTL_EXPIRED) == (Code.EGRESS, 1)


def test_only_allowed_sources_are_answered(responder):
    responder.config = ResponderConfig(sources=(fecs.parse("2001:db8::/64"), fecs.parse("12.4.0.0/16")))
    assert verdict(responder, [], NIL)
    assert not verdict(responder, [], NIL, source=bytes([12, 5, 0, 1]))


def test_the_reply_is_addressed_as_asked(responder):
    plain = send(responder, [], NIL, pad=b"\1" + bytes(99))
    assert (plain.source, plain.destination, plain.port, len(plain.payload)) == (paper.LOOPBACK, SENDER, 4000, 32)
    assert (plain.ttl, plain.tos, plain.router_alert) == (255, 0xC0, False)
    special = send(responder, [], NIL, pad=b"\2" + bytes(99), reply_mode=3, reply_tos=0, reply_ttl=4)
    assert special == replace(plain, ttl=4, tos=0, router_alert=True, payload=special.payload)
    assert codec.decode(special.payload, False).pad == b"\2" + bytes(99)


@pytest.mark.parametrize(
    ("labels", "arrived", "asked", "ttl"),
    [([SWAPPED], 1, 2, 2), ([POPPED], 251, 255, 5), ([POPPED], 9, 9, 1), ([POPPED], 9, 8, None), ([0], 0, 255, 255)],
)
def test_the_ttl_that_a_request_had_left_is_deducted_from_its_ttl_tlv(responder, labels, arrived, asked, ttl):
    reply = send(responder, labels, NIL, ttl=arrived, reply_ttl=asked)
    assert (reply and reply.ttl) == ttl
    assert send(responder, labels, NIL, ttl=arrived).ttl == 255


def test_replies_are_limited_to_the_rate(responder):
    responder.config = ResponderConfig(rate=10)
    answered = [sum(bool(send(responder, [], NIL, now=now)) for _ in range(30)) for now in (100, 100.5, 200)]
    assert answered == [10, 5, 10]
    assert responder.counters["rate-limited"] == 65


def test_requests_that_pass_through_cannot_use_up_the_limit(responder):
    for _ in range(1100):
        send(responder, [SWAPPED], NIL, ttl=9)
    assert responder.counters["rate-limited"] == 100
    assert verdict(responder, [SWAPPED], NIL) == (Code.SWITCHED, 1)


@pytest.mark.parametrize(("name", "label", "code"), [("ldp", 100688, Code.EGRESS), ("rsvp", 100704, Code.NO_MAPPING)])
def test_captured_requests_get_correct_replies(router, responder, name, label, code):
    router.entries[label] = paper.lsp("ldp", operation=Operation.POP_LOOKUP)
    router.bindings[fecs.parse("12.1.1.1/32")] = label
    for data in captured_requests(name):
        datagram = paper.finish(responder.answer(Frame(IN, ETH_P_MPLS, data), 0, 0))
        assert (datagram.destination, datagram.port) == (SENDER, int.from_bytes(data[24:26]))
        assert datagram.payload[:24] == bytes([0, 1, 0, 0, 2, 2, code, 1]) + data[40:56]
