"""The cases on the bpf data plane, with tshark reading everything that the first router sends and receives."""

import contextlib
import re

import pytest

from agent.cli.probe_output import Multipath
from agent.models.oam_output import Result
from forwarding.dataplane import Kind
from forwarding.oam.api import Method, Probing, Target
from forwarding.oam.codec import Flags, ReplyMode
from forwarding.oam.multipath import MultipathType
from lab import wait_for
from tests.forwarding.oam.cases import *  # noqa: F403
from tests.forwarding.oam.cases import run, tampered
from tests.forwarding.oam.network import Diamond, packed

pytestmark = pytest.mark.needs("root", "tcpdump", "tshark")


@pytest.fixture(scope="module")
def net(module_lab):
    with contextlib.closing(Diamond(module_lab, "bpf")) as diamond, diamond["s"].node.capture("to-a") as capture:
        diamond.capture = capture
        yield diamond


@pytest.fixture
def timeout():
    return 1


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


def as_json(node):
    if not isinstance(node, dict):
        return node
    if any(isinstance(key, tuple) for key in node):
        return [as_json(entry) for entry in node.values()]
    return {name: as_json(child) for name, child in node.items()}


def test_the_terminal_draws_the_paths_as_a_tree(net):
    target = Target(fec=net.fec("e"), ldp=True)
    with tampered(net["d1"], Kind.LABEL, net.label("d1", "e"), lambda _: None):
        reports = net["a"].run(Method.MULTIPATH, target, timeout=30)
    result, printer = Result(Method.MULTIPATH, Probing(target=target), "", 0), Multipath("e")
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
