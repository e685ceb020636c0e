"""The shared traffic tests on the bpf data plane, and what only it does."""

import asyncio
import contextlib
import itertools
import os
import re
import socket
import struct
import time

import pytest
from msgspec.structs import astuple, replace

from forwarding.dataplane import OWN_LINKS, Action, DataplaneError, Group, Interface, Kind, Path
from forwarding.dataplane.bpf.maps import entries, layout, tallies
from forwarding.dataplane.choose import open_dataplane
from forwarding.oam.capture import RequestCapture
from forwarding.oam.sockets import Datagram, Sockets
from ipc import fec
from lab import wait_for, wait_until_equal
from tests.forwarding.dataplane.bench import MARKER, PREFIX, SOURCE, TARGET, both_versions, icmp_of, probe, too_big
from tests.forwarding.dataplane.frames import IPV4, IPV6, MPLS, packed, stack, udp
from tests.forwarding.dataplane.one_router import OneRouter
from tests.forwarding.dataplane.switch import Switch, link_facts
from tests.forwarding.dataplane.tamper import bpf_maps, installed
from tests.forwarding.dataplane.transfer import transfer
from tests.forwarding.dataplane.whole_lsp import FAMILIES, WholeLsp, address
from tests.forwarding.edge_cases import DESTINATIONS, SOURCES, TAGS

UDP_SEGMENT = 103


class TestOneRouter(OneRouter):
    plane = "bpf"

    @both_versions
    def test_traffic_class_is_the_precedence_and_survives_a_swap(self, bench, switch, version):
        switch.prefix(PREFIX[version], switch.path(bench.east, 200, 201))
        switch.label(100, switch.path(bench.east, 200, 201))
        switch.label(101, switch.path(bench.east))
        assert bench.routed(probe(version, tos=0xB8)).entries == [(200, 5, 63), (201, 5, 63)]
        assert bench.switched([(100, 6, 9)], probe(version)).entries == [(200, 6, 8), (201, 6, 8)]
        assert bench.switched([(101, 6, 65)], probe(version, tos=0x28)).packet == probe(version, tos=0x28)

    def test_signalled_paths_end_at_the_deadline_and_static_ones_stay(self, bench, switch):
        signalled = replace(switch.path(bench.east, 200), signalled=True)
        switch.prefix(PREFIX[4], signalled)
        switch.label(100, signalled)
        switch.label(101, switch.path(bench.east, 201))
        switch.label(102, signalled, standby=(switch.path(bench.east, 202),))

        def sent():
            for label in (100, 101, 102):
                bench.send(stack(label) + probe())
            return [*bench.labels_until_marker(), bench.routed(probe()).labels]

        switch.expire_at(time.monotonic_ns() - 10**9)
        assert sent() == [[201], [202], []]
        switch.expire_at(time.monotonic_ns() + 3600 * 10**9)
        assert sent() == [[200], [201], [200], [200]]

    def test_pipe_model_starts_each_tunnel_afresh(self, bench, switch):
        switch.set_ttl_propagate(False)
        switch.label(100, switch.path(bench.east, 200, 201))
        switch.label(101, switch.path(bench.east))
        switch.label(102)
        assert bench.switched([(100, 0, 9)], probe()).entries == [(200, 0, 255), (201, 0, 8)]
        assert bench.switched([(101, 0, 250), (77, 0, 9)], probe()).entries == [(77, 0, 9)]
        assert bench.switched([(102, 0, 250), (100, 0, 9)], probe()).entries == [(200, 0, 255), (201, 0, 8)]
        assert bench.switched([(102, 0, 9)], probe()).ttl == 63

    @pytest.mark.parametrize(("destination", "allowed"), DESTINATIONS.items())
    def test_which_destinations_enter_an_lsp(self, bench, switch, destination, allowed):
        """The kernel would not route them all, so the frame is sent as if it had."""
        version = 6 if ":" in destination else 4
        switch.prefix("::/0" if version == 6 else "0.0.0.0/0", switch.path(bench.east, 200))
        with bench.router.socket(socket.AF_PACKET, socket.SOCK_DGRAM) as sender:
            to = "east", IPV6 if version == 6 else IPV4, 0, 0, link_facts(bench.east.b)[1]
            sender.sendto(udp(SOURCE[version], destination), to)
        assert bench.tap.receive().labels == [200] * allowed

    @pytest.mark.parametrize(("destination", "allowed"), DESTINATIONS.items())
    def test_which_destinations_cause_errors(self, bench, switch, destination, allowed):
        """Under two labels, the programs themselves send the error on along the LSP."""
        switch.label(100, switch.path(bench.east, 200))
        bench.send(stack((100, 0, 1), 77) + udp(SOURCE[6 if ":" in destination else 4], destination))
        assert bench.labels_until_marker() == [[200, 77]] * allowed

    @pytest.mark.parametrize(("source", "allowed"), SOURCES.items())
    def test_which_sources_get_errors(self, bench, switch, source, allowed):
        switch.label(100, switch.path(bench.east, 200))
        bench.send(stack((100, 0, 1), 77) + udp(source, SOURCE[6 if ":" in source else 4]))
        assert bench.labels_until_marker() == [[200, 77]] * allowed

    @pytest.mark.parametrize(("tag", "is_ours"), TAGS.items())
    def test_lsp_ping_hears_the_tagged_frames_that_are_switched(self, bench, tag, is_ours):
        async def heard():
            with contextlib.closing(RequestCapture()) as capture:
                bench.send(struct.pack("!HH", tag, MPLS) + stack(100) + udp(SOURCE[4], "127.0.0.1"), 0x8100)
                bench.send(stack(101) + udp(SOURCE[4], "127.0.0.1"))
                return (await asyncio.wait_for(capture.receive(), 30)).data[:4]

        with bench.router.entered():
            assert asyncio.run(heard()) == stack(100 if is_ours else 101)

    def test_penultimate_hop_drops_what_is_not_ip(self, bench, switch):
        switch.label(100, switch.path(bench.east))
        bench.assert_dropped(stack(100) + bytes(60), "not-ip")

    @both_versions
    @pytest.mark.parametrize("uniform", [True, False])
    def test_the_fast_swap_and_pop_do_what_the_general_ones_do(self, bench, switch, version, uniform):
        """Two equal paths are too many for the fast ones."""
        switch.set_ttl_propagate(uniform)
        for out, ttl, traffic_class, size in itertools.product((0, 3, 200), (2, 255), (0, 7), (100, 1496)):
            switch.label(100, switch.path(bench.east, out))
            switch.label(101, *[switch.path(bench.east, out)] * 2)
            fast, general = (bench.switched([(n, traffic_class, ttl)], probe(version, size=size)) for n in (100, 101))
            assert fast == general
        assert switch.counters(Kind.LABEL)[100] == switch.counters(Kind.LABEL)[101]

    @pytest.mark.parametrize(("out", "most"), [(200, 1492), (3, 1496)], ids=["swap", "pop"])
    @pytest.mark.parametrize("uniform", [True, False])
    def test_the_fast_path_does_the_same_above_another_label(self, bench, switch, out, most, uniform):
        switch.set_ttl_propagate(uniform)
        switch.label(100, switch.path(bench.east, out))
        switch.label(101, *[switch.path(bench.east, out)] * 2)
        for size in (100, most):
            fast, general = (bench.switched([(n, 5, 9), (77, 1, 3)], probe(size=size)) for n in (100, 101))
            assert fast == general
        assert icmp_of(bench.switched([100, 77], probe(size=most + 1))) == too_big(4, most)

    @pytest.mark.parametrize("change", ["entry", "group", "neighbour", "input", "mtu", "model"])
    def test_the_fast_path_follows_a_change_of_any_map_at_once(self, bench, switch, change):
        def popped():
            """The link and the TTL with which the packet leaves. The marker is installed already."""
            bench.send(stack((100, 0, 9)) + probe(size=1400))
            bench.send(stack(MARKER) + probe(), by="south")
            frames = itertools.takewhile(lambda frame: frame.labels != [MARKER], iter(bench.tap.receive, None))
            return [(frame.interface, frame.ttl) for frame in frames if len(frame.packet) == 1400]

        east = switch.ifindex(bench.east), packed(bench.east.b.address)
        to_south = Group(Action((switch.path(bench.south),)), "group", ("peer",))
        changes = {
            "entry": lambda: switch.remove(Kind.LABEL, [100]),
            "group": lambda: switch.update(to_south),
            "neighbour": lambda: switch.set_neighbor(*east, None),
            "input": lambda: switch.describe(bench.west, mpls_input=False),
            "mtu": lambda: switch.describe(bench.east, mtu=1300),
            "model": lambda: switch.set_ttl_propagate(False),
        }
        switch.label(MARKER, switch.path(bench.south, MARKER))
        fecs, to_east = [fec.parse(TARGET[4])], Action((switch.path(bench.east),))
        assert switch.install_ldp(Kind.LABEL, [100], fecs, to_east, {"peer": [3]}) == {}
        assert popped() == popped() == [("east", 8)]
        changes[change]()
        after = popped()
        switch.set_neighbor(*east, link_facts(bench.east.b)[1])
        assert after == {"group": [("south", 8)], "model": [("east", 64)]}.get(change, [])

    @pytest.mark.parametrize("others", [0, 100], ids=["few", "many"])
    def test_labels_that_want_the_same_tally_are_counted_apart(self, bench, switch, others):
        first, second, rest = 100, 100 + tallies.TALLIES, range(1000, 1000 + others)

        def counted(*sent):
            for label in sent:
                assert bench.switched([label], probe(size=100)).labels == [200]
            found = switch.counters(Kind.LABEL)
            assert found == switch.counters(Kind.LABEL, [first, second, *rest])
            return [astuple(found[label]) if label in found else None for label in (first, second)]

        assert switch.install(Kind.LABEL, [first, second, *rest], Action((switch.path(bench.east, 200),))) == {}
        assert counted(*rest, first, second, second) == [(1, 104), (2, 208)]
        switch.clear_counters(Kind.LABEL, [first, *rest])
        assert counted(first, *rest) == [(1, 104), (2, 208)]
        switch.remove(Kind.LABEL, [first, *rest])
        assert counted(second) == [None, (3, 312)]
        switch.close(keep_forwarding=True)
        switch.open()
        assert counted(second) == [None, (4, 416)]

    def test_pop_never_raises_the_ip_ttl(self, bench, switch):
        switch.label(100, switch.path(bench.east))
        assert bench.switched([(100, 0, 250)], probe(ttl=1)).packet == probe(ttl=1)

    def test_router_alert_label_is_pushed_again(self, bench, switch):
        switch.label(100, switch.path(bench.east, 200))
        switch.label(101, switch.path(bench.east))
        assert bench.switched([1, 100], probe()).labels == [1, 200]
        assert bench.switched([1, 101, 77], probe()).labels == [1, 77]

    @both_versions
    def test_own_echo_reply_keeps_its_ttl_and_may_get_the_router_alert_label(self, bench, switch, version):
        async def send(alert):
            with contextlib.closing(Sockets()) as sockets:
                to = packed(TARGET[version])
                sockets.send_reply(Datagram(source=b"", destination=to, payload=bytes(32), ttl=7, router_alert=alert))

        def reply(alert):
            with bench.router.entered():
                asyncio.run(send(alert))
            return bench.tap.receive().entries

        switch.set_ttl_propagate(False)
        switch.prefix(PREFIX[version], switch.path(bench.east, 200))
        assert (reply(False), reply(True)) == ([(200, 0, 7)], [(1, 0, 7), (200, 0, 7)])
        assert bench.routed(probe(version, port=3503)).entries == [(200, 0, 255)]
        switch.prefix(PREFIX[version], switch.path(bench.east, 3), steer=True)
        assert reply(True) == []

    @both_versions
    def test_maximum_labeled_packet_limits_only_labelled_packets(self, bench, switch, version):
        switch.describe(bench.east, maximum_labeled_packet=1400)
        switch.prefix(PREFIX[version], switch.path(bench.east, 200))
        switch.label(100, switch.path(bench.east, 200))
        switch.label(101, switch.path(bench.east))
        assert icmp_of(bench.routed(probe(version, size=1397))) == too_big(version, 1396)
        assert icmp_of(bench.switched([100], probe(version, size=1397))) == too_big(version, 1396)
        assert len(bench.switched([101], probe(version, size=1496)).packet) == 1496

    def test_nothing_fits_a_limit_that_the_labels_alone_exceed(self, bench, switch):
        switch.describe(bench.south, maximum_labeled_packet=6)
        switch.label(100, switch.path(bench.south, 200, 201))
        bench.assert_dropped(stack(100) + probe(fragment=0), "too-big")

    def test_packet_is_cut_into_as_many_fragments_as_it_takes(self, bench, switch):
        switch.describe(bench.east, maximum_labeled_packet=404)
        switch.prefix(PREFIX[4], switch.path(bench.east, 200))
        whole = probe(size=1500, fragment=0x2000 | 10)
        frames = [bench.routed(whole), *(bench.tap.receive() for _ in range(3))]
        assert [int.from_bytes(frame.packet[6:8]) for frame in frames] == [0x2000 | 10 + 47 * n for n in range(4)]
        assert b"".join(frame.payload for frame in frames) == whole[20:]

    def test_more_fragments_than_are_made_at_once(self, bench, switch):
        switch.describe(bench.east, maximum_labeled_packet=72)
        switch.prefix(PREFIX[4], switch.path(bench.east, 200))
        whole = probe(size=1500, fragment=0)
        frames = [bench.routed(whole), *(bench.tap.receive() for _ in range(30))]
        assert [int.from_bytes(frame.packet[6:8]) for frame in frames] == [*(0x2000 | 6 * n for n in range(30)), 180]
        assert b"".join(frame.payload for frame in frames) == whole[20:]

    def test_errors_are_rate_limited(self, bench, switch):
        switch.label(100, switch.path(bench.east, 200))
        before = switch.drops()["ttl-expired"]
        expired = stack((100, 0, 1)) + probe()
        for _ in range(5000):
            bench.send(expired)
        assert switch.drops()["ttl-expired"] - before > 2 * len(bench.tap.drain()) > 0
        while not bench.tap.receive(0.05):  # until the limit lets the next test's errors by
            bench.send(expired)

    def test_one_write_moves_every_entry_to_a_new_mac_address(self, bench, switch):
        for label in (100, 101):
            switch.label(label, switch.path(bench.south, label + 100))
        hop = switch.ifindex(bench.south), packed(bench.south.b.address)
        switch.set_neighbor(*hop, None)
        bench.assert_dropped(stack(100) + probe(), "no-neighbor")
        bench.tester.ip("link set south address 02:00:00:00:00:42")
        switch.set_neighbor(*hop, link_facts(bench.south.b)[1])
        assert [bench.switched([label], probe()).labels for label in (100, 101)] == [[200], [201]]
        switch.set_neighbor(hop[0], packed(bench.south.b.address6), link_facts(bench.south.b)[1])

    def test_ipv6_over_an_ipv4_next_hop(self, bench, switch):
        switch.prefix("2001:db8:f00::/48", switch.path(bench.south, 200, 2), steer=True)
        assert bench.routed(udp(SOURCE[6], "2001:db8:f00::1")).entries == [(200, 0, 63), (2, 0, 63)]
        assert icmp_of(bench.routed(udp(SOURCE[6], "2001:db8:f00::1", size=1500))) == too_big(6, 1492)

    def test_unused_groups_are_collected(self, bench, switch):
        for label in range(16, 3 * entries.MAX_UNUSED):
            switch.plane.install(Kind.LABEL, [100], Group(Action((Path(2, packed("10.0.1.2"), (200, label)),))))
        with bpf_maps(bench.router) as maps:
            assert len(list(maps["groups"].items())) <= entries.MAX_UNUSED + 2
        assert bench.switched([100], probe()).labels == [200, label]


class TestWholeLsp(WholeLsp):
    plane, megabytes = "bpf", 8

    @both_versions
    @pytest.mark.needs("ethtool")
    @pytest.mark.parametrize("offloads", ["on", "off"])
    def test_gso_packets_leave_as_segments_that_the_counters_match(self, line, version, offloads):
        """With offloads off the kernel must finish the checksums under the labels, and the receiver checks them."""
        line.provision()
        (r1, r4), (first, second) = line.nodes[1:5:3], line.switches[:2]
        r1.run("ethtool", "-K", "to-r2", "tx", offloads)
        key = fec.parse(address(r4, version))

        def counted():
            imposed, switched = first.counters(Kind.PREFIX)[key], second.counters(Kind.LABEL)[100]
            return imposed.packets - switched.packets, imposed.octets + 4 * imposed.packets - switched.octets

        transfer(r1, address(r1, version), r4, address(r4, version), 1)
        before = wait_for(lambda: (once := counted()) == counted() and once)  # the last ACK may be on its way
        transfer(r1, address(r1, version), r4, address(r4, version), 2)
        wait_until_equal(counted, before)
        if tuple(map(int, re.findall(r"\d+", os.uname().release)[:2])) < (6, 11):  # it refuses UDP GSO otherwise
            r1.run("ethtool", "-K", "to-r2", "tx", "on")
        with r4.socket(FAMILIES[version], socket.SOCK_DGRAM) as into, r1.socket(into.family, into.type) as out:
            into.bind((address(r4, version), 0))
            into.settimeout(30)
            out.setsockopt(socket.SOL_UDP, UDP_SEGMENT, 1000)
            out.sendto(bytes(range(250)) * 20, into.getsockname())
            assert [into.recv(9000) for _ in range(5)] == [bytes(range(250)) * 4] * 5
        r1.run("ethtool", "-K", "to-r2", "tx", "on")


@pytest.fixture
def pair(lab):
    router = lab.host("router")
    return router, lab.link(router, lab.host("other"))


def test_maps_of_another_layout_are_replaced(lab, pair):
    router, link = pair
    switch = Switch(lab, router, "bpf").open()
    switch.label(100, switch.path(link, 200))
    switch.close(keep_forwarding=True)
    with bpf_maps(router) as maps:
        maps["settings"].set(bytes(4), layout.SETTINGS.pack(layout.LAYOUT + 1, 0, 0, 0, 0, 0, 0))
    assert (switch.open().plane.is_waiting, switch.read(Kind.LABEL)) == (True, {})
    switch.label(101, switch.path(link, 200))
    assert (list(installed(router, Kind.LABEL)), switch.problems()) == ([100], [])
    switch.take_over()
    assert (list(installed(router, Kind.LABEL)), switch.problems()) == ([101], [])
    switch.close()


def test_what_the_kernel_itself_sends_on_the_veth_pair_is_not_counted_as_a_drop(lab, pair):
    router, link = pair
    switch = Switch(lab, router, "bpf").open()
    with router.socket(socket.AF_PACKET, socket.SOCK_DGRAM) as raw:
        for name in OWN_LINKS:
            raw.sendto(udp("fe80::1", "ff02::16"), (name, IPV6, 0, 0, bytes.fromhex("333300000016")))
    assert router.ping(link.b.address, "-I", link.a.address)
    assert set(switch.drops().values()) == {0}
    switch.close()


def test_other_filters_and_their_qdisc_stay(lab, pair):
    router, link = pair
    switch = Switch(lab, router, "bpf").open()
    router.run("tc", "filter", "add", "dev", link.a.interface, "ingress", "bpf", "bytecode", "1,6 0 0 0")
    switch.close()
    filters = router.run("tc", "filter", "show", "dev", link.a.interface, "ingress").stdout
    assert "bytecode" in filters
    assert "lsrd" not in filters


def test_links_that_cannot_be_used_say_why(lab, pair):
    router, link = pair
    router.run("tc", "qdisc", "add", "dev", link.a.interface, "ingress")
    with router.entered():
        plane = open_dataplane("bpf", router.directory)
        ifindex, mac = link_facts(link.a)
        with pytest.raises(DataplaneError, match="to-other: it has an ingress qdisc; replace that with clsact"):
            plane.set_interface(Interface(ifindex, "to-other", mac, 1500, mpls_input=True))
        plane.close()


def test_damage_from_outside_is_reported(lab, pair):
    router, link = pair
    switch = Switch(lab, router, "bpf").open()
    switch.prefix("192.0.2.1/32", switch.path(link, 100), steer=True)
    assert switch.problems() == []
    router.ip("rule delete priority 32765")
    blocked = [bool(switch.obstacle(Kind.PREFIX, switch.ifindex(link), steer)) for steer in (False, True)]
    assert blocked == [False, True]
    router.run("tc", "qdisc", "delete", "dev", link.a.interface, "clsact")
    assert switch.problems() == [
        "the tc filters of lsrd on to-other were removed; they need a clsact qdisc",
        "the routing rules of lsrd (priority 32765) were removed",
    ]
    switch.repair()
    assert switch.problems() == []
    router.ip(f"link delete {OWN_LINKS[0]}")
    assert switch.problems() == ["lsrd-gso0 is down or gone, so no labels are imposed"]
    switch.repair()
    assert switch.problems() == []
    switch.close()
