"""What FRR lacks, between a real router and a peer that speaks the RFCs' bytes, with tshark reading our side."""

from types import SimpleNamespace

import pytest

from lab import peer as wire
from tests.support import LDP, refused, validate_data, wait_for, wait_until_equal
from tests.support.label_policy import FAMILY, POLICY, SETS, prefix_range, prefix_set
from tests.support.ldp import peer_path
from tests.support.mpls import BLOCKS

pytestmark = pytest.mark.needs("root")

A, B = "192.0.2.1/32", "192.0.2.2/32"
ALL_IPV4 = bytes.fromhex("05 02 02 0001")
CAPABILITY = f"{LDP}/global/capability"


@pytest.fixture(scope="module")
def pair(module_lab):
    r1, host = module_lab.router("r1"), module_lab.host("p")
    link = module_lab.link(r1, host)
    module_lab.add_routes()
    module_lab.start()
    return SimpleNamespace(r1=r1, host=host, gateway=link[host].address, path=peer_path(host))


@pytest.fixture
def net(pair):
    r1 = pair.r1
    r1.enable_ldp()
    with wire.ScriptedPeer(pair.host.loopback, pair.host.netns) as peer:

        def establish(settings, **options):
            if settings:
                r1.gnmi.set(update=settings)
            peer.send_hellos("to-r1")
            session = peer.establish(r1.loopback, **options)
            session.send(wire.address_message(pair.gateway))
            return session

        yield SimpleNamespace(**vars(pair), establish=establish, labels=lambda leaf: leaf_of(pair, f"labels/{leaf}"))
    r1.gnmi.delete(LDP, SETS, BLOCKS)
    r1.ip("route flush root 192.0.2.0/24")


def leaf_of(pair, path):
    return pair.r1.gnmi.get(f"{pair.path}/{path}")


def about(prefix):
    return lambda message: message.prefixes == [prefix]


def received(net):
    return net.r1.labels(net.host.loopback, "received")


def refusal(status, request):
    return wire.message(wire.NOTIFICATION, wire.tlv(0x0300, status.to_bytes(4) + request.id.to_bytes(4) + b"\4\1"))


def decoded(capture, session):
    """Once all that we have sent is in the capture: the label message types that tshark sees in it."""
    session.send(wire.label_message(wire.WITHDRAW, "203.0.113.255/32", 999_999))
    session.expect(wire.RELEASE, about("203.0.113.255/32"))
    wait_for(lambda: capture.decode("ldp.msg.tlv.generic.label == 999999"), "the capture")
    return {int(kind, 16) for kind in capture.values("ldp.msg.type")}


@pytest.mark.needs("tshark")
def test_downstream_on_demand(net):
    r1, own = net.r1, f"{net.r1.loopback}/32"
    with r1.capture("to-p", f"tcp and src {r1.loopback}") as capture:
        session = net.establish({f"{LDP}/peers/session-downstream-on-demand/enabled": True}, on_demand=True)
        r1.route(A, net.gateway)
        first = session.expect(wire.REQUEST, about(A))
        session.send(refusal(0x0D, first))
        again = session.expect(wire.REQUEST, about(A))
        assert again.id != first.id and net.labels("requests-sent") == 2  # The other is for the peer's loopback.
        r1.ip(f"route del {A}")
        assert session.expect(wire.ABORT).tlvs[0x0600] == again.id.to_bytes(4)

        r1.route(B, net.gateway)
        request = session.expect(wire.REQUEST, about(B))
        session.send(wire.label_message(wire.MAPPING, B, 70, wire.tlv(0x0600, request.id.to_bytes(4))))
        wait_until_equal(lambda: received(net), {B: 70})
        assert (net.labels("advertised"), net.labels("requests-received")) == (0, 0)

        session.send(wire.message(wire.REQUEST, wire.tlv(0x0100, wire.prefix_element(own)), 77))
        mapping = session.expect(wire.MAPPING)
        assert (mapping.prefixes, mapping.label, mapping.tlvs[0x0600]) == ([own], 3, (77).to_bytes(4))
        session.send(wire.label_message(wire.REQUEST, A))
        assert session.expect(wire.NOTIFICATION).status == 0x0D
        assert decoded(capture, session) >= {wire.ADDRESS, wire.REQUEST, wire.ABORT, wire.MAPPING, wire.NOTIFICATION}
        assert capture.malformed() == []


@pytest.mark.needs("tshark")
def test_upstream_assigned_labels(net):
    r1 = net.r1
    r1.route(A, net.gateway)
    with r1.capture("to-p", f"tcp and src {r1.loopback}") as capture:
        session = net.establish(
            {f"{CAPABILITY}/upstream-label-assignment/enabled": True}, tlvs=wire.UPSTREAM_CAPABILITY
        )
        session.expect(wire.MAPPING, about(A))
        session.send(
            bytes.fromhex("0401 0018 00000063  0100 0008 02 0001 20 c0000201  0205 0004 00000000"),
            bytes.fromhex("0400 001c 00000064  0100 0008 02 0001 20 c0000202  0204 0008 00000000 00000046"),
        )
        mapping = session.expect(wire.MAPPING, lambda message: 0x0204 in message.tlvs)
        assert mapping.body == bytes.fromhex(
            "0100 0008 02 0001 20 c0000201 0204 0008 00000000 00000010 0600 0004 00000063"
        )
        wait_until_equal(
            lambda: list(r1.gnmi.get_all(f"{net.path}/labels/upstream-assigned").values()),
            [
                {"fec": A, "advertisement-type": "advertised", "label": 16},
                {"fec": B, "advertisement-type": "received", "label": 70},
            ],
        )
        assert received(net) == {}
        validate_data(r1.gnmi.get("/"))
        decoded(capture, session)
        assert [int(label, 0) for label in capture.values("ldp.msg.tlv.upstream.label")] == [16]
        assert capture.malformed() == []


@pytest.mark.needs("tshark")
def test_typed_wildcards_and_end_of_lib(net):
    capture = net.r1.capture("to-p", f"tcp and src {net.r1.loopback}")
    settings = {f"{CAPABILITY}/{name}/enabled": True for name in ("typed-wildcard-fec", "end-of-lib")}
    session = net.establish(settings, tlvs=wire.TYPED_WILDCARD_CAPABILITY + wire.END_OF_LIB_CAPABILITY)

    def table():
        found = {}
        while (message := session.receive()).type != wire.NOTIFICATION:
            if message.type == wire.MAPPING:
                found[message.prefixes[0]] = message.label
        assert message.body == bytes.fromhex("0300 000a 0000002f 00000000 0000  0100 0005 05 02 02 0001")
        return found

    initial = table()
    assert set(initial) == {"10.0.1.0/24", f"{net.r1.loopback}/32", f"{net.host.loopback}/32"}
    session.send(wire.label_message(wire.REQUEST, ALL_IPV4))
    assert table() == initial
    session.send(
        wire.notification(0x2F, bytes.fromhex("0100 0005 05 80 02 7fff")), wire.label_message(wire.MAPPING, A, 70)
    )
    wait_until_equal(lambda: received(net), {A: 70})
    assert net.labels("end-of-lib-received") is False
    session.send(wire.notification(0x2F, wire.tlv(0x0100, ALL_IPV4)), wire.label_message(wire.WITHDRAW, ALL_IPV4))
    assert session.expect(wire.RELEASE).body == wire.tlv(0x0100, ALL_IPV4)
    wait_until_equal(lambda: (received(net), net.labels("end-of-lib-received")), ({}, True))
    decoded(capture, session), capture.stop()
    assert [int(code, 0) for code in capture.values("ldp.msg.tlv.status.data")] == [0x2F, 0x2F]
    # tshark 4.0 knows typed wildcards only for pseudowires, and finds fault with the very bytes of RFC 5918.
    assert capture.malformed("!(tcp.payload contains 01:00:00:05:05:02:02:00:01)") == []


def test_pseudowires_cost_neither_the_session_nor_the_prefixes_but_a_bad_label_does(net):
    session = net.establish({})
    pwid, generalized = "80 8005 08 00000000 0000000a 010405dc", "81 8005 06 0100 0100 0100"
    pseudowires = [wire.label_message(wire.MAPPING, bytes.fromhex(fec), 90) for fec in (pwid, generalized)]
    session.send(wire.label_message(wire.MAPPING, A, 70), *pseudowires, wire.label_message(wire.MAPPING, B, 71))
    assert session.expect(wire.NOTIFICATION).tlvs[0x0300][:8] == bytes.fromhex("0000000c") + pseudowires[1][4:8]
    wait_until_equal(lambda: received(net), {A: 70, B: 71})
    session.send(wire.label_message(wire.MAPPING, A, 1))
    assert session.until_closed()[-1].status == 0x8000_0008
    wait_until_equal(lambda: received(net), {})


def test_the_limit_and_the_accept_policy_show_in_the_totals(net):
    settings = prefix_set("first", prefix_range("192.0.2.0/31", 32, 32))
    session = net.establish(settings | {f"{LDP}/peers/max-bindings": 2, f"{POLICY[4]}/accept/prefix-list": "first"})
    session.send(*(wire.label_message(wire.MAPPING, f"192.0.2.{n}/32", 70) for n in (1, 2, 3)))
    assert session.expect(wire.RELEASE).prefixes == ["192.0.2.3/32"]
    wait_until_equal(lambda: (received(net), net.labels("filtered"), net.labels("refused")), ({A: 70}, 1, 1))
    assert [leaf_of(net, f"statistics/total-{name}") for name in ("labels", "fec-label-bindings")] == [2, 1]


@pytest.mark.needs("tshark")
def test_labels_move_into_a_block_and_a_full_block_recovers_on_release(net):
    r1 = net.r1
    with r1.capture("to-p", f"tcp and src {r1.loopback}") as capture:
        session = net.establish({})
        loopback = about(f"{net.host.loopback}/32")
        old = session.expect(wire.MAPPING, loopback).label
        block = {"start-label": 500, "end-label": 501, "block-allocation-mode": "label-block-alloc-mode-manager"}
        r1.gnmi.update(f"{BLOCKS}/mpls-label-block[index=ldp]", block)
        assert session.expect(wire.WITHDRAW, loopback).label == old
        session.send(wire.label_message(wire.RELEASE, f"{net.host.loopback}/32", old))
        r1.route(A, net.gateway)
        labels = [session.expect(wire.MAPPING, where).label for where in (loopback, about(A))]
        assert sorted(labels) == [500, 501]
        r1.ip_batch([f"route add {B} via {net.gateway}", f"route del {A}"])
        session.expect(wire.WITHDRAW, about(A))
        wait_until_equal(lambda: net.labels("unreleased"), 1)
        assert B not in r1.labels(net.host.loopback, "advertised") and "exhausted" in r1.log()
        session.send(wire.label_message(wire.RELEASE, A, labels[1]))
        assert session.expect(wire.MAPPING, about(B)).label == labels[1]
        assert decoded(capture, session) >= {wire.MAPPING, wire.WITHDRAW, wire.RELEASE}
        assert capture.malformed() == []


def test_a_restarting_peer_is_helped(net):
    helper = {f"{LDP}/global/graceful-restart/helper-enabled": True}
    session = net.establish(helper, tlvs=wire.ft_session(60_000, 0))
    session.send(wire.label_message(wire.MAPPING, A, 70), wire.label_message(wire.MAPPING, B, 71))
    wait_until_equal(lambda: received(net), {A: 70, B: 71})
    session.close()
    wait_until_equal(lambda: net.labels("stale"), 2)
    assert received(net) == {A: 70, B: 71}
    validate_data(net.r1.gnmi.get("/"))
    session = net.establish({}, tlvs=wire.ft_session(60_000, 1_000))
    session.send(wire.label_message(wire.MAPPING, A, 72))
    wait_until_equal(lambda: (received(net), net.labels("stale")), ({A: 72}, 0))


def test_hundreds_of_bindings_stream_as_they_are_read(net):
    r1, prefixes = net.r1, [f"192.0.2.{n}/32" for n in range(256)] + [f"20.{n >> 8}.{n & 255}.0/24" for n in range(500)]
    bindings = f"{FAMILY[4]}/bindings"
    with r1.gnmi.subscribe(bindings) as stream:
        session = net.establish({})
        r1.ip_batch(f"route add {prefix} via {net.gateway}" for prefix in prefixes[:256])
        session.send(*(wire.label_message(wire.MAPPING, prefix, 16 + n) for n, prefix in enumerate(prefixes)))
        session.send(*(wire.label_message(wire.WITHDRAW, prefix) for prefix in prefixes[200:230]))
        session.send(*(wire.label_message(wire.MAPPING, prefix, 3) for prefix in prefixes[100:130]))
        expected = {prefix: 3 if 100 <= n < 130 else 16 + n for n, prefix in enumerate(prefixes) if not 200 <= n < 230}
        wait_until_equal(lambda: received(net), expected)
        wait_until_equal(lambda: stream.cache, lambda: r1.gnmi.once(bindings))
        assert list(stream.cache.values()).count(True) == 2 * 226  # Advertised and received, where there is an LSP.


@pytest.mark.parametrize(
    ("update", "code", "words"),
    [
        (prefix_set("s", "2001:db8::/32", mode="ipv4"), "INVALID_ARGUMENT", "IPv6 prefix cannot be in a set"),
        (prefix_set("s", prefix_range("10.0.0.0/16", 8, 24)), "INVALID_ARGUMENT", "at least 16"),
        (prefix_set("s", prefix_range("10.0.0.0/16", 16, 33)), "INVALID_ARGUMENT", "cannot exceed 32"),
        (prefix_set("s", "2001:db8::/32") | {f"{POLICY[4]}/accept/prefix-list": "s"}, "INVALID_ARGUMENT", "mode ipv4"),
        ({f"{SETS}/tag-sets/tag-set[name=s]": {}}, "UNIMPLEMENTED", "tag-sets"),
    ],
)
def test_a_policy_that_could_not_work_is_refused(net, update, code, words):
    with refused(code, words):
        net.r1.gnmi.set(update=update)
