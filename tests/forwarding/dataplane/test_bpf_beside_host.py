"""What the bpf data plane leaves to the host's routing and stack, and how its groups move many entries at once."""

import errno
import fcntl
import os
import select
import socket
import struct
import threading
import time

import pytest

from forwarding.api.inspection import Flow
from forwarding.dataplane import Action, Group, Interface, Kind, Path
from forwarding.dataplane.bpf import libbpf, punts
from forwarding.dataplane.bpf.maps import entries, layout
from ipc import fec
from lab import wait_for, wait_until_equal
from tests.forwarding.dataplane.bench import PREFIX, SOURCE, TARGET, Bench, both_versions, icmp_of, probe, too_big
from tests.forwarding.dataplane.frames import IPV4, MPLS, Frame, packed, stack, udp
from tests.forwarding.dataplane.switch import link_facts
from tests.forwarding.dataplane.tamper import bpf_maps

FEC = fec.parse(PREFIX[4])


@pytest.fixture(scope="module")
def shared_bench(module_lab):
    bench = Bench(module_lab, "bpf")
    yield bench
    bench.switch.close()
    bench.tap.socket.close()


@pytest.fixture
def bench(shared_bench):
    shared_bench.switch.empty()
    shared_bench.router.ip_batch(["route flush cache"])
    shared_bench.router.ip("-6 route flush cache")
    shared_bench.tap.drain()
    return shared_bench


@pytest.fixture
def switch(bench):
    return bench.switch


def assign(bench, fecs, labels, *links, name="group", **more):
    """LDP's entries, with incoming labels from 100. Each link has a peer of its own name."""
    switch = bench.switch
    action = Action(tuple(map(switch.path, links)), ends_early=True, **more)
    peers = tuple(link.a.interface for link in links)
    for kind, keys in ((Kind.LABEL, range(100, 100 + len(fecs))), (Kind.PREFIX, fecs)):
        assert switch.install_ldp(kind, keys, fecs, action, labels, name, peers) == {}


def test_a_policy_rule_to_another_link_or_gateway_is_obeyed(bench):
    assign(bench, [FEC], {"east": [200]}, bench.east)
    other = "neigh add 10.0.2.99 lladdr 02:00:00:00:00:99 dev east"
    bench.tester.ip("link add other up address 02:00:00:00:00:99 link east type macvlan")
    for gateway, interface in ((bench.south.b.address, "south"), ("10.0.2.99", "other")):
        with bench.changed(other, f"route add default via {gateway} table 7", "rule add tos 0x10 table 7"):
            frames = bench.routed(probe(tos=0x10)), bench.routed(probe())
            assert [(frame.interface, frame.labels) for frame in frames] == [(interface, []), ("east", [200])]
    bench.tester.ip("link delete other")


def test_a_frame_that_was_not_routed_here_gets_no_label(bench):
    assign(bench, [FEC], {"east": [200]}, bench.east)
    with bench.router.socket(socket.AF_PACKET, socket.SOCK_RAW) as raw:
        raw.sendto(link_facts(bench.east.b)[1] + bytes.fromhex("020000000077 0800") + probe(), ("east", IPV4))
    assert bench.tap.receive().labels == []


def test_flows_stay_on_the_kernels_path_unless_it_has_no_label(bench, switch):
    hops = " ".join(f"nexthop via {link.b.address}" for link in (bench.east, bench.south))
    sources = [f"{SOURCE[4]}{number}" for number in range(40)]
    key = fec.parse("203.0.113.0/24")

    def ways():
        frames = (bench.routed(udp(source, "203.0.113.1")) for source in sources)
        return [(frame.interface, *frame.labels) for frame in frames]

    with bench.changed(f"route add 203.0.113.0/24 {hops}"):
        plain = ways()
        assert set(plain) == {("east",), ("south",)}
        assign(bench, [key], {"east": [200], "south": [201]}, bench.east, bench.south)
        assert ways() == [(name, 200 if name == "east" else 201) for (name,) in plain]
        switch.labels["east"].delete(key)
        assert set(ways()) == {("south", 201)}
        assign(bench, [key], {"east": [200]}, bench.east, other_hops=(switch.path(bench.south),))
        assert set(ways()) == {("east", 200)}


def test_one_write_moves_every_fec_to_another_peer(bench, switch):
    fecs = [fec.parse(f"203.0.{number >> 8}.{number & 255}") for number in range(600)]
    assign(bench, fecs, {"east": range(2000, 2600), "south": range(3000, 3600)}, bench.east)
    assert bench.switched([699], probe()).labels == [2599]
    switch.update(Group(Action((switch.path(bench.south),)), "group", ("south",)))
    assert [bench.switched([label], probe()).labels for label in (100, 699)] == [[3000], [3599]]
    assert switch.lookup(Kind.PREFIX, fecs[7]) == Action((switch.path(bench.south, 3007),))


def test_flows_leave_a_lost_neighbour_at_once_and_the_others_stay(bench, switch):
    paths = switch.path(bench.east, 200), switch.path(bench.south, 201), switch.path(bench.south, 202)
    switch.label(100, *paths)
    switch.label(101, paths[0], standby=paths[1:2])
    flows = [Flow((100,), packed(f"{SOURCE[4]}{n}"), packed(TARGET[4]), 17, 4000, 4999) for n in range(40)]

    def labels():
        return [bench.switched([100], udp(f"{SOURCE[4]}{n}", TARGET[4])).labels[0] for n in range(40)]

    before = labels()
    assert bench.switched([101], probe()).labels == [200]
    switch.set_neighbor(paths[0].ifindex, paths[0].address, None)
    after, foretold, standby = labels(), switch.branches(flows), bench.switched([101], probe())
    switch.set_neighbor(paths[0].ifindex, paths[0].address, link_facts(bench.east.b)[1])
    assert after == [path.labels[0] for path in foretold]
    assert {(old, new) for old, new in zip(before, after, strict=True) if old != 200} == {(201, 201), (202, 202)}
    assert (200 in before, 200 in after, standby.labels) == (True, False, [201])


@both_versions
def test_a_protected_prefix_is_routed_by_its_primary_and_the_kernel_itself_moves_it(lab, version):
    bench = Bench(lab, "bpf")
    switch, prefix, target = (
        bench.switch,
        *(("203.0.113.0/24", "203.0.113.1") if version == 4 else ("2001:db8:c::/48", "2001:db8:c::1")),
    )
    primary, backup = (
        switch.path(link, label, version=version) for link, label in ((bench.east, 200), (bench.south, 201))
    )

    def routed_by():
        sources = (f"{SOURCE[version]}{number}" for number in range(8))
        return {bench.router.ip_json(f"route get {target} from {source} iif west")[0]["dev"] for source in sources}

    switch.prefix(prefix, primary, steer=True, standby=(backup,))
    assert (routed_by(), bench.routed(udp(SOURCE[version], target)).labels) == ({"east"}, [200])
    bench.tester.ip("link set east down")
    wait_for(lambda: routed_by() == {"south"})
    switch.set_neighbor(primary.ifindex, primary.address, None)
    assert bench.routed(udp(SOURCE[version], target)).labels == [201]
    bench.tester.ip("link set east up")
    wait_for(lambda: "LOWER_UP" in bench.router.ip("link show east"))
    switch.prefix(prefix, primary, steer=True, standby=(backup,))
    wait_for(lambda: routed_by() == {"east"})
    switch.close()
    bench.tap.socket.close()
    assert bench.router.ip("nexthop") == ""


def test_a_label_that_cannot_be_written_is_reported_and_written_with_its_entry(bench, switch, monkeypatch):
    assign(bench, [FEC], {"east": [200]}, bench.east)
    failed = []
    with monkeypatch.context() as patch:
        patch.setattr(switch.plane, "on_failure", failed.extend)
        patch.setattr(libbpf.Map, "set_many", lambda *_: {0: "cannot write the BPF map: Cannot allocate memory"})
        switch.labels["east"].set(FEC, 201)
    assign(bench, [FEC], {}, bench.east)
    assert (failed, bench.switched([100], probe()).labels) == ([FEC], [201])


def test_rows_of_removed_entries_are_used_again(bench, switch):
    for number in range(6):
        fecs = [fec.parse(f"{10 + number}.0.{each >> 8}.{each & 255}") for each in range(entries.MAX_UNUSED)]
        assign(bench, fecs, {"east": [200 + number] * len(fecs)}, bench.east, name=number)
        assert bench.switched([100], probe()).labels == [200 + number]
        switch.remove(Kind.LABEL, range(100, 100 + len(fecs)))
        switch.remove(Kind.PREFIX, fecs)
    with bpf_maps(bench.router) as maps:
        assert len(list(maps["groups"].items())) < 4
    assign(bench, [FEC], {}, bench.east)
    assert switch.lookup(Kind.LABEL, 100) == Action(ends_early=True)


@both_versions
def test_the_programs_send_errors_themselves_while_lsrd_is_stopped(bench, switch, version):
    switch.prefix(PREFIX[version], switch.path(bench.east, 200, version=version))
    switch.close(keep_forwarding=True)
    try:
        bench.send(probe(version, size=1500), 0x0800 if version == 4 else 0x86DD)
        frame = bench.tap.receive()
    finally:
        switch.open()
    assert (frame.interface, icmp_of(frame)) == ("west", too_big(version, 1496))


@pytest.fixture
def held_up(bench, switch, monkeypatch):
    """A socket whose first full-size datagram keeps the process busy, until `resume` is set."""
    is_busy, resume, kernel_knows = threading.Event(), threading.Event(), punts.kernel_knows

    def slowly(*arguments):
        is_busy.set()
        resume.wait(30)
        return kernel_knows(*arguments)

    monkeypatch.setattr(punts, "kernel_knows", slowly)
    switch.prefix(PREFIX[4], switch.path(bench.east, 200))
    with bench.router.socket(socket.AF_INET, socket.SOCK_DGRAM) as out:
        out.connect((TARGET[4], 4999))
        out.send(bytes(1472))
        assert is_busy.wait(10)
        yield out, resume
        resume.set()


def leave_unread_for(bench, seconds):
    with bpf_maps(bench.router) as maps:
        maps["punted_at"].set(layout.ONLY_KEY, struct.pack("=Q", time.monotonic_ns() - int(seconds * 1e9)))


def test_our_own_datagrams_wait_for_a_busy_process(bench, held_up, monkeypatch):
    out, resume = held_up
    monkeypatch.setattr(punts, "_LEARNING_SECONDS", 0)
    for _ in range(2):
        leave_unread_for(bench, 0.25)
        out.send(bytes(1472))
    resume.set()
    assert [bench.tap.receive().labels for _ in range(6)] == [[200]] * 6
    assert out.getsockopt(socket.SOL_SOCKET, socket.SO_ERROR) == 0


def test_the_programs_send_errors_themselves_while_the_process_hangs(bench, held_up):
    out, resume = held_up
    out.send(bytes(1472))
    leave_unread_for(bench, 1)
    bench.send(probe(size=1500), 0x0800)
    frame = bench.tap.receive()
    assert (frame.interface, icmp_of(frame)) == ("west", too_big(4, 1496))
    resume.set()
    assert [bench.tap.receive().labels for _ in range(4)] == [[200]] * 4


def test_our_own_datagram_that_forbids_fragments_gets_its_error(bench, switch):
    switch.prefix(PREFIX[4], switch.path(bench.east, 200))
    with bench.router.socket(socket.AF_INET, socket.SOCK_DGRAM) as out:
        out.setsockopt(socket.IPPROTO_IP, 10, 2)  # IP_PMTUDISC_DO
        out.setsockopt(socket.IPPROTO_IP, 11, 1)  # IP_RECVERR
        out.sendto(bytes(1472), (TARGET[4], 4999))
        assert wait_for(lambda: out.getsockopt(socket.SOL_SOCKET, socket.SO_ERROR)) == errno.EMSGSIZE
    assert bench.tap.drain() == []


def test_the_kernel_learns_an_ipv6_mtu_for_the_next_hop_that_our_datagram_took(bench, switch):
    links, prefix = (bench.east, bench.south), "2001:db8:ec::/48"
    hops = " ".join(f"nexthop via {link.b.address6}" for link in links)
    bench.router.ip(f"route add {prefix} {hops}")
    switch.prefix(prefix, *(switch.path(link, 200, version=6) for link in links))
    for host in range(1, 17):
        with bench.router.socket(socket.AF_INET6, socket.SOCK_DGRAM) as out:

            def path_mtu(to=(f"2001:db8:ec::{host}", 4999), out=out):
                out.connect(to)
                return out.getsockopt(socket.IPPROTO_IPV6, 24)

            assert path_mtu() == 1500
            out.send(bytes(1452))
            wait_until_equal(path_mtu, 1496)
            assert out.getsockopt(socket.SOL_SOCKET, socket.SO_ERROR) == 0


@pytest.mark.parametrize("size", [100, 1472], ids=["whole", "fragmented"])
def test_the_link_gets_our_packet_with_its_priority_and_a_finished_checksum(bench, switch, size):
    switch.prefix(PREFIX[4], switch.path(bench.east, 200))
    router = bench.router
    router.run("tc", "qdisc", "add", "dev", "east", "root", "handle", "1:", "htb")
    router.run("tc", "class", "add", "dev", "east", "parent", "1:", "classid", "1:7", "htb", "rate", "1gbit")
    with (
        router.socket(socket.AF_PACKET, socket.SOCK_RAW, socket.htons(3)) as seen,
        router.socket(socket.AF_INET, socket.SOCK_DGRAM) as out,
    ):
        seen.bind(("east", 3))
        seen.setsockopt(263, 8, 1)  # PACKET_AUXDATA
        seen.settimeout(30)
        out.setsockopt(socket.SOL_SOCKET, socket.SO_PRIORITY, 0x10007)
        out.sendto(bytes(size), ("198.51.100.77", 4999))
        frames = [bench.tap.receive() for _ in range(1 if size == 100 else 2)]
        while (message := seen.recvmsg(2000, 64))[0][12:14] != MPLS.to_bytes(2):
            pass
    shown = router.run("tc", "-s", "class", "show", "dev", "east").stdout
    router.run("tc", "qdisc", "delete", "dev", "east", "root")
    assert f" {len(frames)} pkt " in shown
    assert not message[1][0][2][0] & 8  # TP_STATUS_CSUMNOTREADY


def test_a_link_without_ethernet_framing_carries_labels(bench, switch):
    with bench.router.entered():
        tun = os.open("/dev/net/tun", os.O_RDWR)
        fcntl.ioctl(tun, 0x400454CA, struct.pack("16sH", b"tunnel", 1))  # TUNSETIFF, with packet information
        ifindex = socket.if_nametoindex("tunnel")

    def receive():
        while select.select([tun], [], [], 30)[0]:
            data = os.read(tun, 2000)
            if not (frame := Frame.parse("tunnel", int.from_bytes(data[2:4]), data[4:])).is_chatter:
                return frame
        raise TimeoutError

    try:
        bench.router.ip_batch(["link set tunnel up", "route add 203.0.113.0/24 dev tunnel"])
        switch.set_interface(Interface(ifindex, "tunnel", b"", 1500, mpls_input=True))
        switch.prefix("203.0.113.0/24", Path(ifindex, b"", (200,)))
        switch.label(100, Path(ifindex, b"", (201,)))
        switch.label(101, Path(ifindex, b""))
        switch.label(102, switch.path(bench.south, 202))
        switch.label(103)
        bench.send(udp(SOURCE[4], "203.0.113.1"), IPV4)
        frame = receive()
        assert (frame.labels, frame.packet) == ([200], udp(SOURCE[4], "203.0.113.1", ttl=63))
        assert icmp_of(bench.routed(udp(SOURCE[4], "203.0.113.1", size=1500))) == too_big(4, 1496)
        for label, expected in ((100, [201]), (101, [])):
            bench.send(stack(label) + probe())
            assert receive().labels == expected
        for label, expected in ((102, ("south", [202])), (103, ("east", []))):
            os.write(tun, struct.pack("!2xH", MPLS) + stack(label) + probe())
            frame = bench.tap.receive()
            assert (frame.interface, frame.labels) == expected
    finally:
        os.close(tun)
        switch.remove_interface(ifindex)
