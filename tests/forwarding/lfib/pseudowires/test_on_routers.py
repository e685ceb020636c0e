"""Pseudowires on whole routers with the bpf data plane: h1 - r1 = r2 - r3 - h2."""

import contextlib
import json
import socket
import struct

import pytest

from forwarding.label_stack import Label
from forwarding.oam.codec import Echo, TargetFec
from forwarding.oam.packet import Packet
from tests.forwarding.dataplane.frames import stack
from tests.forwarding.dataplane.switch import link_facts
from tests.forwarding.dataplane.transfer import transfer
from tests.forwarding.edge_cases import TAGS
from tests.forwarding.lfib.pseudowires.network import CORE_MTU, PW, counted, join, streams, wait_up
from tests.support import (
    LDP,
    LFIB,
    MPLS,
    STATIC_LSPS,
    refused,
    validate_data,
    validate_notification,
    wait_for,
    wait_until_equal,
)
from tests.support.mpls import BLOCKS, lfib_entry, nhlfe, problems, static_lsp, wait_for_stream
from tests.support.pseudowires import (
    EXPERIMENT,
    PSEUDOWIRE_EVENT,
    PSEUDOWIRES,
    pseudowire,
    pseudowire_path,
    raw_socket,
    reaches,
    receive_frame,
    state,
    wait_state,
)

OAM = f"{MPLS}/ietf-mpls-lsp-ping:mpls-oam"
SOURCE, UNICAST, BROADCAST = bytes.fromhex("020000000001"), bytes.fromhex("460000000002"), b"\xff" * 6
PAYLOAD = EXPERIMENT + bytes(range(50))


@pytest.mark.needs("yanglint")
def test_the_state_describes_both_ends(net):
    ours, theirs = state(net.r1), state(net.r3)
    assert (ours["remote-label"], theirs["remote-label"]) == (theirs["local-label"], ours["local-label"])
    assert (ours["local-mtu"], ours["remote-mtu"], ours["vccv"]) == (1500, 1500, True)
    assert ours["local-status"] == ours["remote-status"] == ["forwarding"]
    assert (ours["lsp"]["owner"], ours["lsp"]["name"], ours["ldp-peer"]) == ("ldp", "10.255.0.3/32", "10.255.0.3:0")
    assert ours["last-change"] and "reason" not in ours
    entry = lfib_entry(net.r1, "pseudowire", "pw")
    assert (entry["in-label"], entry["installed"]) == (ours["local-label"], True)
    assert (entry["next-hop"][0]["interface"], int(entry["statistics"]["switched-packets"]) > 0) == ("to-h1", True)
    assert problems(net.r1, "pseudowire") == []
    validate_data(net.r1.gnmi.get("/"))


def test_arp_neighbour_discovery_and_bulk_tcp_cross(net):
    net.h1.ip("neighbour flush dev eth0")
    sent, received = counted(net.r1, "sent-octets"), counted(net.r3, "received-octets")
    transfer(net.h1, net.h1.address, net.h2, net.h2.address, 50)
    transfer(net.h2, net.h2.address6, net.h1, net.h1.address6, 5)
    assert counted(net.r1, "sent-octets") - sent >= counted(net.r3, "received-octets") - received > 50 << 20
    assert counted(net.r1, "sent-frames") >= counted(net.r3, "received-frames") > (50 << 20) / 1500
    assert counted(net.r1, "too-big-frames") == 0
    assert reaches(net.h1, net.h2.address, "-Mdo", "-s1472")


@pytest.mark.parametrize(
    "frame",
    {
        "unknown unicast": UNICAST + SOURCE + PAYLOAD,
        "broadcast": BROADCAST + SOURCE + PAYLOAD,
        "tagged": UNICAST + SOURCE + bytes.fromhex("8100 a064") + PAYLOAD,
        "priority tag": UNICAST + SOURCE + bytes.fromhex("8100 0000") + PAYLOAD,
        "three tags": UNICAST + SOURCE + bytes.fromhex("88a8 0005 8100 0006 8100 2007") + PAYLOAD,
        "tagged and full": UNICAST + SOURCE + bytes.fromhex("8100 0064") + EXPERIMENT + bytes(1500),
        "spanning tree": bytes.fromhex("0180c2000000") + SOURCE + bytes.fromhex("0026 424203") + bytes(35),
        "lacp": bytes.fromhex("0180c2000002") + SOURCE + bytes.fromhex("8809 0101") + bytes(108),
        "lldp": bytes.fromhex("0180c200000e") + SOURCE + bytes.fromhex("88cc") + bytes(46),
        "mpls": UNICAST + SOURCE + bytes.fromhex("8847 03e801ff") + bytes(42),
    }.items(),
    ids=lambda item: item[0],
)
def test_any_frame_arrives_unchanged(built, frame):
    if state(built.r1).get("oper-status") != "up":
        join(built), wait_up(built)
    with raw_socket(built.h1) as sender, raw_socket(built.h2) as receiver:
        sender.send(frame[1])
        assert receive_frame(receiver, SOURCE) == frame[1]


@pytest.mark.parametrize(("tag", "is_ours"), TAGS.items())
def test_a_priority_tag_in_the_core_is_no_vlan(net, tag, is_ours):
    link, frame = net.core[-1], UNICAST + SOURCE + PAYLOAD
    addresses = link_facts(link.b)[1] + link_facts(link.a)[1]
    labelled = bytes.fromhex("8847") + stack(state(net.r3)["local-label"]) + bytes(4) + frame
    with raw_socket(net.r2, link.a.interface) as sender, raw_socket(net.h2) as receiver:
        sender.send(addresses + struct.pack("!HH", 0x8100, tag) + labelled + b"tagged")
        sender.send(addresses + labelled)
        assert receive_frame(receiver, SOURCE) == frame + b"tagged" * is_ours


@pytest.mark.parametrize(
    ("word", "arrives"),
    {
        "0000 0007": True,  # a sequence number
        "0f3f 0000": True,  # reserved by RFC 4448
        "0040 0001": False,  # the first, last and a middle fragment
        "0080 0002": False,
        "00c0 0003": False,
        "1000 0007": False,  # BFD's channel, and another version of ours
        "1100 0021": False,
        "2000 0000": False,
    }.items(),
)
def test_only_whole_frames_leave_by_the_circuit_and_the_rest_is_counted(net, word, arrives):
    link, frame, dropped = net.core[-1], UNICAST + SOURCE + PAYLOAD, counted(net.r3, "dropped-frames")
    head = link_facts(link.b)[1] + link_facts(link.a)[1] + bytes.fromhex("8847") + stack(state(net.r3)["local-label"])
    with raw_socket(net.r2, link.a.interface) as sender, raw_socket(net.h2) as receiver:
        sender.send(head + bytes.fromhex(word) + frame + b"tried")
        sender.send(head + bytes(4) + frame)
        assert receive_frame(receiver, SOURCE) == frame + b"tried" * arrives
    assert counted(net.r3, "dropped-frames") == dropped + (not arrives)


def test_a_pause_frame_stays_behind_and_a_runt_is_padded(net):
    eapol_start = bytes.fromhex("0180c2000003") + SOURCE + bytes.fromhex("888e 01010000")
    with raw_socket(net.h1) as sender, raw_socket(net.h2) as receiver:
        sender.send(bytes.fromhex("0180c2000001") + SOURCE + bytes.fromhex("8808 0001 ffff") + bytes(42))
        sender.send(eapol_start)
        assert receive_frame(receiver, SOURCE) == eapol_start.ljust(60, b"\0")


@pytest.mark.needs("tshark", "tcpdump")
def test_tshark_finds_the_labels_the_control_word_and_the_frame(net):
    label = state(net.r3)["local-label"]
    with net.r3.capture("to-r2", "mpls") as capture:
        assert reaches(net.h1, net.h2.address)
        options = ["-d", f"mpls.label=={label},pwethcw", "-Tfields", "-Eoccurrence=l"]
        options += [f"-e{name}" for name in ("mpls.label", "mpls.bottom", "pweth.cw.sequence_number", "ip.src")]
        (line, *_) = wait_for(lambda: capture.decode("icmp.type == 8", *options))
    assert line.split() == [str(label), "1", "0", net.h1.address]


def test_a_flow_keeps_one_path_and_its_order_and_moves_when_that_fails(net):
    def sent():
        return [
            net.r1.ip_json(f"-s link show {link.a.interface}")[0]["stats64"]["tx"]["packets"] for link in net.core[:2]
        ]

    before = sent()
    with net.h1.socket(kind=socket.SOCK_DGRAM) as sender, net.h2.socket(kind=socket.SOCK_DGRAM) as receiver:
        receiver.bind((net.h2.address, 0)), receiver.settimeout(10)
        for start in range(0, 500, 50):
            numbers = [number.to_bytes(2) * (1 + number % 7 * 100) for number in range(start, start + 50)]
            for data in numbers:
                sender.sendto(data, receiver.getsockname())
            assert [receiver.recv(2000) for _ in numbers] == numbers
    used = [after - earlier >= 500 for earlier, after in zip(before, sent(), strict=True)]
    assert sorted(used) == [False, True]
    link = net.core[used.index(True)]
    link.down()
    try:
        assert reaches(net.h1, net.h2.address)
    finally:
        link.up()


def test_the_routers_own_stack_neither_hears_nor_speaks_on_the_circuit(net):
    net.r1.ip("address add 192.0.2.9/24 dev to-h1")
    try:
        assert net.h1.run("ping", "-c2", "-i0.1", "-W0.3", "192.0.2.9", check=False).returncode
        assert net.r1.run("ping", "-c2", "-i0.1", "-W0.3", net.h1.address, check=False).returncode
        assert not any("lladdr" in entry for entry in net.r1.ip_json("neighbour show dev to-h1"))
        assert not any("lladdr" in entry for entry in net.h1.ip_json("neighbour show 192.0.2.9"))
    finally:
        net.r1.ip("address del 192.0.2.9/24 dev to-h1")


@pytest.mark.needs("yanglint")
def test_a_lost_carrier_reaches_the_peer_its_subscribers_and_the_terminal(net):
    entries, subscribe = f"{LFIB}/entry[owner=pseudowire]", net.r3.gnmi.subscribe
    with subscribe(PSEUDOWIRES) as stream, subscribe(entries) as lfib, subscribe(PSEUDOWIRE_EVENT) as events:
        net.h1.ip("link set eth0 down")
        wait_state(net.r1, reason="circuit-down", detail="interface to-h1 has no carrier")
        faults = ["circuit-receive-fault", "circuit-transmit-fault"]
        wait_state(net.r3, oper_status="down", reason="remote-fault", remote_status=faults)
        wait_until_equal(lambda: stream.cache[f"{PW}/state/oper-status"], "down")
        wait_for_stream(net.r3, lfib, entries)
        assert "the peer reports circuit-receive-fault" in net.r3.cli("show", "pseudowires").stdout
        dropped = counted(net.r3, "dropped-frames")
        assert not reaches(net.h2, net.h1.address, "-w1")
        assert counted(net.r3, "dropped-frames") > dropped
        net.h1.ip("link set eth0 up")
        down, up = events.wait_events(PSEUDOWIRE_EVENT, 2)
    assert (down["event-type"], down["reason"], down["detail"][:16]) == ("down", "remote-fault", "the peer reports")
    assert (up["event-type"], up["name"], up["peer-ip"], up["pw-id"]) == ("up", "pw", net.r1.loopback, 100)
    validate_notification(PSEUDOWIRE_EVENT, down, net.r3.gnmi.get("/"))
    replay = net.r3.cli("monitor", "--event", "pseudowire", "--since", "1h", "--count", "2").stdout
    assert "up    pw (10.255.0.1, ID 100)" in replay
    (row,) = json.loads(net.r3.cli("show", "pseudowires", "--json").stdout)["pseudowires"]
    assert (row["oper-status"], row["interface"], row["received-frames"] > 0) == ("up", "to-h2", True)
    assert " pw " in net.r3.cli("show", "lfib", "--owner", "pseudowire").stdout


def test_a_frame_too_big_for_the_core_is_counted_and_the_mtu_is_named(net):
    def set_mtu(mtu):
        net.r1.ip_batch(f"link set {link.a.interface} mtu {mtu}" for link in net.core[:2])

    before = counted(net.r1, "too-big-frames")
    set_mtu(1525)
    try:
        wait_for(lambda: "pseudowire pw needs an MTU of 1526 on to-r2, which has 1525" in problems(net.r1, "MTU"))
        assert reaches(net.h1, net.h2.address, "-Mdo", "-s1471")
        assert not reaches(net.h1, net.h2.address, "-Mdo", "-s1472", "-w1")
        assert counted(net.r1, "too-big-frames") > before
        set_mtu(1526)
        wait_until_equal(lambda: problems(net.r1, "pseudowire"), [])
        assert reaches(net.h1, net.h2.address, "-Mdo", "-s1472")
        with raw_socket(net.h1) as sender:
            sender.send(UNICAST + SOURCE + bytes.fromhex("8100 0064") + EXPERIMENT + bytes(1500))
        wait_for(lambda: problems(net.r1, "needs an MTU of 1530"))
    finally:
        set_mtu(CORE_MTU)


def test_mtus_must_match_and_the_control_word_is_negotiated_both_ways(net):
    net.r1.gnmi.update(f"{PW}/mtu", 1400)
    wait_state(net.r3, reason="mtu-mismatch", local_mtu=1500, remote_mtu=1400)
    wait_state(net.r1, reason="mtu-mismatch", detail="our MTU is 1400, and the peer's is 1500")
    join(net, at_r1={"cw_negotiation": "non-preferred"})
    wait_up(net, control_word=False, vccv=False)
    transfer(net.h1, net.h1.address, net.h2, net.h2.address, 2)
    join(net)
    wait_up(net, control_word=True)


def vccv(router, peer, pw_id=100, rpc="continuity-check", **header):
    """The return code of one probe."""
    target = {"target-fec-stack-type": "pw", "pw-id": pw_id, "remote-pe-addr": peer}
    arguments = {
        "echo-header-parameters": {name.replace("_", "-"): value for name, value in header.items()},
        "echo-payload-parameters": {"target-fec-stack-type": target},
        "echo-scheduling-parameters": {"probe-count": 1},
    }
    outputs = router.gnmi.outputs(f"/ietf-mpls-lsp-ping:{rpc}", arguments)
    replies = [reply["response-payload-parameters"] for output in outputs for reply in output.get("response-list", ())]
    return [(reply["return-code"], reply["target-fec-type"].rpartition(":")[2]) for reply in replies]


@pytest.mark.needs("tshark", "tcpdump")
def test_vccv_reaches_the_peer_and_not_its_circuit(net):
    net.r3.gnmi.update(f"{OAM}/enable", True)
    received = counted(net.r3, "dropped-frames")
    with net.r3.capture("to-r2", "mpls") as capture, net.h2.capture("eth0", "udp") as leaked:
        wait_until_equal(lambda: vccv(net.r1, net.r3.loopback), [("egress-reply", "pw")])
        names = ("sender", "remote", "vcid", "encap")
        fields = ("pwach.channel_type", *(f"mpls_echo.tlv.fec.l2cid_{name}" for name in names))
        (request, *_) = wait_for(lambda: capture.fields("mpls_echo.msg_type == 1", *fields))
    assert request == ("0x0021", net.r1.loopback, net.r3.loopback, "100", "5")
    assert (leaked.decode("udp"), counted(net.r3, "dropped-frames")) == ([], received)
    assert "pseudowire pw" in net.r1.cli("ping", "--fec", "pseudowire", "pw", "-c1").stdout
    with refused("FAILED_PRECONDITION", "no pseudowire with 10.255.0.3 and PW ID 7"):
        vccv(net.r1, net.r3.loopback, 7)
    with refused("UNIMPLEMENTED", "can only be pinged"):
        vccv(net.r1, net.r3.loopback, rpc="single-path-discovery")
    with refused("INVALID_ARGUMENT", "no label can follow"):
        vccv(net.r1, net.r3.loopback, mpls_exp_label=True)


@pytest.mark.parametrize(("pw_id", "code"), [(100, 3), (101, 4)])
def test_a_request_for_a_reply_in_the_channel_is_checked_and_answered_there(net, pw_id, code):
    net.r3.gnmi.update(f"{OAM}/enable", True)
    near, far = (socket.inet_aton(router.loopback) for router in (net.r1, net.r3))
    fec = TargetFec(10, near + far + pw_id.to_bytes(4) + b"\0\5")
    request = Echo(type=1, reply_mode=4, handle=9, sequence=1, fecs=(fec,)).encode(False)
    packet = Packet((Label(state(net.r3)["local-label"]),), near, b"\x7f\0\0\1", request, 4000, in_channel=True)
    mac = bytes.fromhex(net.r3.ip_json("link show to-r2")[0]["address"].replace(":", ""))
    with raw_socket(net.r2, "to-r3") as link:
        link.send(mac + SOURCE + b"\x88\x47" + packet.encode())
        while (reply := receive_frame(link, mac))[22:26] != bytes.fromhex("10000021"):
            pass
    assert int.from_bytes(reply[18:22]) >> 12 == state(net.r1)["local-label"]
    assert (reply[38:46], reply[48:50], reply[58], reply[60]) == (far + near, (4000).to_bytes(2), 2, code)


def test_a_request_whose_ttl_ends_at_the_pseudowires_label_is_answered(net):
    net.r3.gnmi.update(f"{OAM}/enable", True)
    near, far = (socket.inet_aton(router.loopback) for router in (net.r2, net.r3))
    request = Echo(type=1, reply_mode=2, handle=9, sequence=1, fecs=(TargetFec(10, near + far + bytes(6)),))
    mac = bytes.fromhex(net.r3.ip_json("link show to-r2")[0]["address"].replace(":", ""))
    with raw_socket(net.r2, "to-r3") as link, net.r2.socket(kind=socket.SOCK_DGRAM) as replies:
        replies.bind((net.r2.loopback, 4000))
        replies.settimeout(0.2)
        packet = Packet((Label(state(net.r3)["local-label"], ttl=1),), near, b"\x7f\0\0\1", request.encode(False), 4000)

        def answer():
            link.send(mac + SOURCE + b"\x88\x47" + packet.encode())
            with contextlib.suppress(TimeoutError):
                return replies.recv(2000)

        assert wait_for(answer)[4] == 2  # an echo reply


def test_a_monitor_follows_the_pseudowire(net):
    net.r3.gnmi.update(f"{OAM}/enable", True)
    monitor = f"{OAM}/lsrd-oam:monitors/monitor[name=m]"
    net.r1.gnmi.replace(monitor, {"pseudowire": "pw", "interval": 50})
    wait_until_equal(lambda: net.r1.gnmi.get(f"{monitor}/status"), "up")
    net.r3.gnmi.update(f"{PW}/cw-negotiation", "non-preferred")
    wait_until_equal(
        lambda: net.r1.gnmi.get(f"{monitor}/reason"), "the pseudowire has no control word, which VCCV needs"
    )
    net.r1.gnmi.delete(monitor)


def test_without_a_route_there_is_no_lsp(net):
    net.r1.ip_batch([f"route add 10.255.0.0/24 via {net.core[0].b.address}", f"route del {net.r3.loopback}"])
    try:
        assert "no LSP to 10.255.0.3" in wait_state(net.r1, reason="no-lsp", lsp=None)["detail"]
        wait_state(net.r3, remote_status=["psn-transmit-fault"])
    finally:
        net.lab.restore_routes()
        net.r1.ip("route del 10.255.0.0/24")


@pytest.mark.parametrize("process", ["forwarding", "ldp-labels", "ldp-wire", "agent", "all"])
def test_killing_a_process_loses_no_frame(net, process):
    before, session_up = state(net.r1), f"peer {net.r3.loopback}:0 is up"
    sessions = net.r1.log().count(session_up) + (process not in ("forwarding", "agent"))
    there, back = streams(net)
    with net.r3.gnmi.subscribe(PSEUDOWIRE_EVENT) as far, there, back:
        if process == "all":
            net.r1.stop(), net.r1.start()
        else:
            net.r1.crash(process)
        wait_until_equal(lambda: net.r1.log().count(session_up), sessions)
        wait_for(lambda: counted(net.r1, "sent-frames") > int(before["statistics"]["sent-frames"]) + there.carried / 2)
        wait_up(net, stale=False)
        there.wait_for_more()
    assert (there.lost, back.lost, far.events) == ([], [], [])
    assert state(net.r1)["local-label"] == before["local-label"]


@pytest.mark.parametrize("interface", ["to-h2", "to-r2"])
def test_filters_that_another_program_removes_come_back(net, interface):
    net.r3.run("tc", "qdisc", "del", "dev", interface, "clsact")
    if interface == "to-h2":
        wait_state(net.r3, reason="not-installed", local_status=["not-forwarding"])
    wait_for(lambda: reaches(net.h1, net.h2.address, "-w1"))


def test_a_circuit_that_is_made_anew_is_taken_again(net):
    link = next(link for link in net.lab.links if link.b.node is net.h2)
    link.delete()
    wait_state(net.r3, detail="interface to-h2 does not exist", statistics=None)
    link.create()
    net.h2.ip_batch([f"address add {net.h2.address}/24 dev eth0", f"address add {net.h2.address6}/64 dev eth0"])
    net.h1.ip("neighbour flush dev eth0")
    wait_up(net)


def test_conflicts_refuse_the_set(net):
    gnmi, other = net.r1.gnmi, pseudowire_path("other")
    net.r1.ip("link add spare type veth")
    gnmi.update(STATIC_LSPS, {"static-lsp": [static_lsp("end", "pop-and-lookup", 500)]})
    for entry, words in (
        (pseudowire("to-h1", "192.0.2.77", 1, "other"), "interface 'to-h1' is in use by the pseudowire 'pw'"),
        (
            pseudowire("spare", net.r3.loopback, 100, "other"),
            "PW ID 100 with 10.255.0.3 is in use by the pseudowire 'pw'",
        ),
        (pseudowire("to-r2", "192.0.2.77", 1, "other"), "'to-r2' runs LDP"),
        (pseudowire("spare", "224.0.0.1", 1, "other"), "not a routable unicast address"),
        (pseudowire("spare", "192.0.2.77", 1, "other", receive_label=600), "needs both labels"),
        (pseudowire("spare", "192.0.2.77", 1, "other", receive_label=500, transmit_label=16), "static LSP 'end'"),
    ):
        with refused("INVALID_ARGUMENT", words, "name=other"):
            gnmi.replace(other, entry)
    with refused("INVALID_ARGUMENT", "'to-h1' runs LDP"):
        gnmi.update(f"{LDP}/discovery/interfaces/interface[name=to-h1]", {})
    with refused("INVALID_ARGUMENT", "has MPLS enabled"):
        gnmi.update(f"{MPLS}/interfaces/interface[name=to-h1]/mpls-enabled", True)
    gnmi.delete(STATIC_LSPS)


def test_a_signalled_pseudowire_follows_an_ipv6_lsp(net):
    join(net, "loopback6")
    wait_state(net.r1, lsp={"owner": "ldp", "name": f"{net.r3.loopback6}/128"})
    wait_up(net)
    net.r3.gnmi.update(f"{OAM}/enable", True)
    wait_until_equal(lambda: vccv(net.r1, net.r3.loopback6), [("egress-reply", "pw")])


def test_a_static_pseudowire_needs_no_session_and_follows_static_lsps(net):
    """Towards r3 the LSP's label is popped there; the way back ends with explicit null. They count the frames."""
    r1, r2, r3, (west, _, east) = net.r1, net.r2, net.r3, net.core
    lsps = {
        r1: [static_lsp("east", None, "2001:db8:e::/64", nhlfe(None, west.b.address6, 301))],
        r2: [
            static_lsp("east", None, 301, nhlfe(None, east.b.address6, 302)),
            static_lsp("west", None, 401, nhlfe(None, west.a.address, "ipv4-explicit-null-label")),
        ],
        r3: [
            static_lsp("east", "pop-and-lookup", 302),
            static_lsp("west", None, "198.51.100.1/32", nhlfe(None, east.a.address, 401)),
        ],
    }
    for router, entries in lsps.items():
        router.gnmi.replace(STATIC_LSPS, {"static-lsp": entries})
    r1.gnmi.replace(PW, pseudowire("to-h1", "2001:db8:e::3", transmit_label=701, receive_label=700))
    r3.gnmi.replace(PW, pseudowire("to-h2", "198.51.100.1", transmit_label=700, receive_label=701))
    wait_state(r1, lsp={"owner": "static", "name": "east"}, ldp_peer=None, remote_status=None)
    wait_up(net)
    r1.wait_sessions(r2)
    transfer(net.h1, net.h1.address, net.h2, net.h2.address, 2)
    assert int(lfib_entry(r1, "static", "east")["statistics"]["imposed-packets"]) > 1000
    assert int(lfib_entry(r3, "static", "east")["statistics"]["switched-packets"]) > 1000
    for router in lsps:
        router.gnmi.delete(STATIC_LSPS)


def test_label_blocks_count_the_labels_of_pseudowires(net):
    block = {"start-label": 16000, "end-label": 16999, "block-allocation-mode": "label-block-alloc-mode-manager"}
    net.r1.gnmi.replace(f"{BLOCKS}/mpls-label-block[index=ldp]", block)
    of_prefixes = [label for label in net.r1.labels(net.r2.loopback, "advertised").values() if label > 15]
    count = f"{BLOCKS}/mpls-label-block[index=ldp]/inuse-labels-count"
    wait_until_equal(lambda: net.r1.gnmi.get(count), len(of_prefixes) + 1)


def test_deleting_it_ends_the_session_and_restores_the_host(net):
    assert "PROMISC" in net.r1.ip("link show to-h1")
    with net.r1.gnmi.subscribe(PSEUDOWIRE_EVENT, PSEUDOWIRES) as stream:
        net.r1.gnmi.delete(PSEUDOWIRES)
        assert stream.wait_events(PSEUDOWIRE_EVENT)[0]["detail"] == "it was deleted"
        wait_until_equal(lambda: stream.cache, {})
    net.r1.wait_sessions(net.r2)
    wait_state(net.r3, detail="there is no LDP session with 10.255.0.1: no targeted hello has come from it")
    wait_for(lambda: not (net.r1.state_dir / "pseudowires.json").exists())
    assert "PROMISC" not in net.r1.ip("link show to-h1")
    assert "clsact" not in net.r1.run("tc", "qdisc", "show", "dev", "to-h1").stdout
    assert "645" not in net.r1.run("tc", "filter", "show", "dev", "to-r2", "ingress").stdout.split()
    assert net.r1.ping(net.r3.loopback)
