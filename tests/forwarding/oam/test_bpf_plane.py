"""The cases on the bpf data plane, and those that do not depend on the plane, with tshark watching."""

import contextlib
import itertools
import re
import time

import pytest

from agent.cli.oam.output import MultipathPrinter
from agent.models.oam.outputs import Result
from forwarding.dataplane import Kind
from forwarding.oam import api
from forwarding.oam.api import Method, Paths, Probing, Silence, Target
from forwarding.oam.codec import Flags, ReplyMode, ReturnCode
from forwarding.oam.multipath import MultipathType
from forwarding.oam.sockets import Sockets
from lab import wait_for
from tests.forwarding.oam.cases import *  # noqa: F403
from tests.forwarding.oam.cases import EGRESS, EVERY_PATH, FAMILIES, routes_to_egress, run, swapped_to, tampered, trace
from tests.forwarding.oam.network import Diamond, as_json, packed

pytestmark = pytest.mark.needs("root", "tcpdump", "tshark")


@pytest.fixture(scope="module")
def net(module_lab):
    with contextlib.closing(Diamond(module_lab, "bpf")) as diamond, diamond["s"].node.capture("to-a") as capture:
        diamond.capture = capture
        yield diamond


@pytest.fixture
def timeout():
    return 1


def test_ping_takes_each_first_hop_in_turn_unless_told(net):
    def interfaces(**options):
        return [probe.interface for probe in run(net, Method.PING, at="a", count=2, **options).probes if probe.reply]

    assert sorted(interfaces()) == ["to-b1", "to-b2"]
    assert interfaces(interfaces=("to-b2",)) == ["to-b2", "to-b2"]
    assert interfaces(next_hop=packed(net.end("b1", "a").address)) == ["to-b1", "to-b1"]


def test_without_multipath_information_other_branches_stay_unexplored(net):
    assert run(net, Method.MULTIPATH, multipath=MultipathType.EMPTY).paths == Paths(reached=1, unexplored=4)


def test_a_discovered_destination_takes_its_path_again(net):
    for probe in run(net, Method.MULTIPATH).probes:
        if probe.reply.echo.code == EGRESS:
            assert trace(net, destination=probe.destination).probes[-1].branch == probe.branch


def test_the_ttl_tlv_bounds_the_way_back(net, timeout):
    assert run(net, Method.PING, ttl_tlv=True, reply_ttl=5).answers == [("e", EGRESS)]
    assert run(net, Method.PING, ttl_tlv=True, reply_ttl=4, timeout=timeout).answers == [Silence.TIMEOUT]


@contextlib.contextmanager
def detached(router, interface, direction):
    router.node.run("tc", "filter", "delete", "dev", interface, direction)
    try:
        yield
    finally:
        router.do(router.plane._links.attach, router.node.ip_json(f"link show {interface}")[0]["ifindex"])


def test_a_program_that_was_detached_is_found_at_its_router(net):
    with detached(net["s"], "to-a", "egress"):
        (failed,) = net["s"].run(Method.PING, Target(fec=net.fec("e"), ldp=True))
    assert "the tc filters of lsrd on to-a were removed" in failed.reason
    with detached(net["a"], "to-s", "ingress"):
        assert trace(net).answers == [("a", ReturnCode.NO_LABEL_ENTRY)]


def test_the_t_flag_silences_an_egress_that_the_ttl_did_not_reach(net, timeout):
    options = {"at": "d1", "explicit_null": True, "flags": Flags.ONLY_IF_TTL_EXPIRED}
    assert run(net, Method.PING, ttl=1, **options).answers == [("e", EGRESS)]
    assert run(net, Method.PING, ttl=2, timeout=timeout, **options).answers == [Silence.TIMEOUT]


def test_trace_goes_on_past_a_router_that_does_not_answer(net, timeout):
    responder = net["c"].oam.responder
    config = responder.value
    net["c"].do(setattr, responder, "value", None)
    try:
        result = trace(net, at="b1", timeout=timeout)
    finally:
        net["c"].do(setattr, responder, "value", config)
    assert result.answers[0] == Silence.TIMEOUT
    assert result.answers[-1] == ("e", EGRESS)


def test_a_monitor_sees_failure_and_recovery(net, timeout):
    router = net["s"]
    probing = api.Probing(target=Target(fec=net.fec("e"), ldp=True), min_interval=timeout / 4, timeout=timeout)
    router.do(router.oam.monitors.set, "to-e", api.MonitorConfig(probing, failure_threshold=1, recovery_threshold=1))

    def status():
        return router.monitors.get("to-e", api.MonitorState())

    wait_for(lambda: status().up)
    with tampered(router, Kind.PREFIX, net.fec("e"), swapped_to(net.label("a", "d1"))):
        wait_for(lambda: status().reason == f"{net['d1'].node.loopback} reports: wrong label for the FEC")
        assert status().up is False
    wait_for(lambda: status().up)
    assert status().loss_percent > 0
    router.do(router.oam.monitors.delete, "to-e")


@FAMILIES
@pytest.mark.parametrize("kind", [MultipathType.ADDRESSES, MultipathType.RANGES])
def test_listed_addresses_find_all_four_paths_too(net, family, kind):
    assert routes_to_egress(run(net, Method.MULTIPATH, family=family, multipath=kind)) == EVERY_PATH


def test_a_probe_that_arrives_on_another_link_than_promised_is_a_mismatch(net):
    """An address of c's other link is made to lead to it over this one."""
    near, elsewhere = net.end("c", "b1"), net.end("c", "b2").address
    mac = near.node.ip_json(f"link show {near.interface}")[0]["address"]
    net["b1"].node.ip(f"neighbour replace {elsewhere} dev to-c nud permanent lladdr {mac}")
    target = Target(labels=(net.label("c", "e"),))
    result = trace(net, target, at="b1", interfaces=("to-c",), next_hop=packed(elsewhere))
    assert result.answers == [("c", ReturnCode.DOWNSTREAM_MISMATCH)]
    assert result.probes[0].reply.echo.arrival.attachment.address == packed(near.address)


def test_replies_that_wait_for_a_stalled_initiator_are_not_lost(net, monkeypatch):
    """The loop stalls beyond the timeout just as the last of a burst of probes has left."""
    send, sent = Sockets.send_request, itertools.count(1)
    before = replies(net["e"])

    def send_and_stall(*arguments):
        send(*arguments)
        if next(sent) == 40:
            wait_for(lambda: replies(net["e"]) == before + 40)
            time.sleep(3)

    monkeypatch.setattr(Sockets, "send_request", send_and_stall)
    result = run(net, Method.PING, count=40, min_interval=0, max_interval=0, timeout=3)
    assert result.answers == [("e", EGRESS)] * 40
    assert result.probes[-1].reply.round_trip < 3


def replies(router):
    return router.wait(router.link.call(api.ReadStatistics(), api.Statistics)).responder["replies"]


def exchange(net, probe, *fields):
    """Fields of the request and of the reply, as tshark sees them."""
    wanted = f"mpls_echo.sender_handle == {probe.reply.echo.handle} && mpls_echo.sequence == {probe.sequence}"
    return wait_for(lambda: rows if len(rows := net.capture.fields(wanted, *fields)) >= 2 else None, "the capture")


def test_each_header_input_is_on_the_wire(net):
    source = net.end("s", "a").address
    net["e"].node.route(f"{source}/32", net.end("d1", "e").address)
    for name, towards in (("d1", "c"), ("c", "b1"), ("b1", "a")):
        net[name].node.route(f"{source}/32", net.end(towards, name).address)
    (probe,) = run(
        net,
        Method.PING,
        source=packed(source),
        destination=packed("127.1.2.3"),
        traffic_class=5,
        ttl=77,
        entropy_label=5555,
        explicit_null=True,
        flags=Flags.VALIDATE_FEC | Flags.REVERSE_PATH,
        reply_mode=ReplyMode.UDP_ROUTER_ALERT,
        reply_dscp=46,
        sizes=(501, 501, 1),
    ).probes
    expected = {
        "mpls.label": (f"{net.label('a', 'e')},7,5555,0", ""),
        "mpls.exp": ("5,5,5,5", ""),
        "mpls.ttl": ("77,77,0,255", ""),
        "ip.src": (source, net["e"].node.loopback),
        "ip.dst": ("127.1.2.3", source),
        "ip.len": ("501", "64"),
        "ip.ttl": ("1", "251"),
        "ip.opt.ra": ("0", "0"),
        "ip.dsfield.dscp": ("0", "46"),
        "udp.dstport": ("3503", "3503"),
        "mpls_echo.flags": ("0x0005", "0x0000"),
        "mpls_echo.reply_mode": ("3", "3"),
        "mpls_echo.return_code": ("0", "3"),
        "mpls_echo.tlv.fec.type": ("1,16", ""),
        "mpls_echo.tlv.fec.ldp_ipv4": (net["e"].node.loopback, ""),
    }
    assert dict(zip(expected, zip(*exchange(net, probe, *expected), strict=True), strict=True)) == expected


def test_ipv6_has_the_router_alert_for_mpls_oam(net):
    (probe,) = run(net, Method.PING, family=6, reply_mode=ReplyMode.UDP_ROUTER_ALERT).probes
    fields = ("ipv6.dst", "ipv6.hlim", "ipv6.opt.router_alert", "mpls_echo.tlv.fec.ldp_ipv6")
    assert exchange(net, probe, *fields) == [
        ("::ffff:127.0.0.1", "1", "69", net["e"].node.loopback6),
        (net["s"].node.loopback6, "251", "69", ""),
    ]


def test_tshark_reads_downstream_mappings_as_we_do(net):
    probe = run(net, Method.MULTIPATH, multipath=MultipathType.ADDRESS_MASK).probes[0]
    fields = ("tlv.dd_map.ds_ip", "lspping.tlv.dd_map.mtu", "subtlv.label", "tlv.ddstlv_map.mp_proto")
    request, reply = exchange(net, probe, *(f"mpls_echo.{name}" for name in (*fields, "tlv.ddstlv_map_mp.mask")))
    assert request == (net.end("a", "s").address, "1500", str(net.label("a", "e")), "3", "ff" * 32)
    addresses = ",".join(net.end(name, "a").address for name in ("b1", "b2"))
    assert reply[:4] == (addresses, "1500,1500", f"{net.label('b1', 'e')},{net.label('b2', 'e')}", "3,3")
    one, other = (int(mask, 16) for mask in reply[4].split(","))
    assert (one & other, one | other) == (0, 2**256 - 1)


def test_the_terminal_draws_the_paths_as_a_tree(net):
    target = Target(fec=net.fec("e"), ldp=True)
    with tampered(net["d1"], Kind.LABEL, net.label("d1", "e"), lambda _: None):
        reports = net["a"].run(Method.MULTIPATH, target, timeout=30)
    result, printer = Result(Method.MULTIPATH, Probing(target=target), "", 0), MultipathPrinter("e")
    lines = [line for report in reports for line in printer.lines(as_json(result.add(report)))]
    print(*lines, sep="\n")
    assert [re.sub(r"  [\d.]+ ms.*", "", line) for line in lines[1:]] == [
        "├─ L 10.255.0.3",
        "│  └─ L 10.255.0.5",
        "│     ├─ N 10.255.0.6",
        "│     └─ L 10.255.0.7",
        "│        └─ ! 10.255.0.8",
        "└─ L 10.255.0.4",
        "   └─ L 10.255.0.5",
        "      ├─ N 10.255.0.6",
        "      └─ L 10.255.0.7",
        "         └─ ! 10.255.0.8",
        "Paths: 2 reached the egress, 2 broken, 0 unexplored",
    ]


def test_tshark_finds_no_fault_in_any_request_or_reply(net):
    run(net, Method.MULTIPATH, family=6)
    checksums = ("-o", "udp.check_checksum:TRUE", "-o", "ip.check_checksum:TRUE")
    requests = "mpls_echo.msg_type == 1 && !icmp && !icmpv6"
    assert wait_for(lambda: net.capture.decode(f"{requests} && udp.checksum.status == 1", *checksums))
    assert net.capture.decode(f"{requests} && (udp.checksum.status != 1 || ip.checksum.status == 0)", *checksums) == []
    # Wireshark's dissector takes more than one address or range, which RFC 8029 allows, for an error.
    lists = (MultipathType.ADDRESSES, MultipathType.RANGES)
    runs = [reports for options, reports in net["s"].history if options.get("multipath") in lists]
    others = "".join(f" && mpls_echo.sender_handle !== {reports[1].probe.reply.echo.handle}" for reports in runs)
    assert net.capture.malformed(f"udp.port == 3503 && (!mpls_echo.sender_handle || (frame{others}))") == []
