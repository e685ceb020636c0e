"""What both data planes do to single frames."""

import asyncio
import collections
import socket
import struct
from array import array

import pytest
from msgspec.structs import replace

from forwarding.api import Feature
from forwarding.api.inspection import Flow
from forwarding.dataplane import Action, Counters, Group, Kind, Path
from ipc import fec
from ipc.fec_table import ABSENT
from tests.forwarding.dataplane.bench import (
    FAMILIES,
    PREFIX,
    SOURCE,
    STRANGER,
    TARGET,
    Bench,
    both_versions,
    icmp_of,
    probe,
    too_big,
)
from tests.forwarding.dataplane.frames import ICMP, IPV4, IPV6, MPLS, checksum, ip, packed, stack, udp
from tests.forwarding.edge_cases import TAGS


class OneRouter:
    """A subclass names the data plane in `plane`."""

    @pytest.fixture(scope="class")
    @classmethod
    def shared_bench(cls, module_lab):
        bench = Bench(module_lab, cls.plane)
        yield bench
        bench.switch.close()
        bench.tap.socket.close()

    @pytest.fixture
    def bench(self, shared_bench):
        shared_bench.switch.empty()
        shared_bench.tap.drain()
        return shared_bench

    @pytest.fixture
    def switch(self, bench):
        return bench.switch

    @both_versions
    def test_imposition_copies_the_decremented_ttl(self, bench, switch, version):
        switch.prefix(PREFIX[version], switch.path(bench.east, 200, version=version))
        frame = bench.routed(probe(version))
        assert (frame.interface, frame.entries, frame.packet) == ("east", [(200, 0, 63)], probe(version, ttl=63))

    @both_versions
    def test_swap_leaves_the_rest_alone(self, bench, switch, version):
        switch.label(100, switch.path(bench.south, 200, version=version))
        frame = bench.switched([(100, 0, 9), (77, 2, 33)], probe(version))
        assert (frame.interface, frame.entries, frame.packet) == ("south", [(200, 0, 8), (77, 2, 33)], probe(version))

    @both_versions
    @pytest.mark.parametrize("labels", [(), (3,)])
    def test_penultimate_hop_pop_copies_the_ttl_into_ip(self, bench, switch, version, labels):
        switch.label(100, switch.path(bench.south, *labels))
        frame = bench.switched([(100, 0, 9)], probe(version))
        assert (frame.interface, frame.ethertype) == ("south", IPV4 if version == 4 else IPV6)
        assert frame.packet == probe(version, ttl=8)

    def test_popped_packet_is_not_labelled_again(self, bench, switch):
        switch.prefix(PREFIX[4], switch.path(bench.east, 200))
        switch.label(100, switch.path(bench.east))
        assert bench.switched([100], probe()).labels == []

    def test_pop_exposes_the_next_label(self, bench, switch):
        switch.label(100, switch.path(bench.east))
        frame = bench.switched([(100, 0, 9), (77, 0, 33)], b"\0" * 60)
        ttl = 8 if self.plane == "bpf" else 33  # the kernel does not hand the TTL down to an inner label
        assert (frame.entries, frame.packet) == ([(77, 0, ttl)], b"\0" * 60)

    @pytest.mark.parametrize("depth", [2, 8, 16])
    def test_deep_stacks_are_imposed_at_ingress_and_in_transit(self, bench, switch, depth):
        labels = list(range(200, 200 + depth))
        switch.prefix(PREFIX[4], switch.path(bench.east, *labels))
        switch.label(100, switch.path(bench.east, *labels))
        assert bench.routed(probe()).entries == [(label, 0, 63) for label in labels]
        frame = bench.switched([100, 77], probe())
        assert (frame.labels, frame.packet) == ([*labels, 77], probe())

    @both_versions
    def test_pop_and_lookup_routes_the_payload(self, bench, switch, version):
        switch.label(100)
        frame = bench.switched([(100, 0, 9)], probe(version))
        assert (frame.interface, frame.labels, frame.payload) == ("east", [], probe(version)[-len(frame.payload) :])
        assert frame.ttl == 8

    @pytest.mark.parametrize("label", [0, 100])
    def test_popped_packet_still_comes_from_its_link(self, bench, switch, label):
        switch.label(100)
        with bench.changed(f"route add default via {bench.south.b.address} table 7", "rule add iif west table 7"):
            assert bench.switched([label], probe()).interface == "south"

    @both_versions
    def test_where_the_lsp_ends_early_ip_routes_a_last_label_and_a_deeper_stack_is_dropped(
        self, bench, switch, version
    ):
        switch.label(100, ends_early=True)
        switch.label(101, switch.path(bench.south, 200))
        frame = bench.switched([(100, 0, 9)], probe(version))
        assert (frame.interface, frame.packet) == ("east", probe(version, ttl=8))
        bench.assert_dropped(stack(100, 101) + probe(version), "lsp-ends-early")
        assert switch.counters(Kind.LABEL)[100].packets == 1
        assert switch.lookup(Kind.LABEL, 100) == Action(ends_early=True)

    def test_a_longer_route_inside_the_fec_ends_the_lsp(self, bench, switch):
        bench.install_fec("198.51.0.0/16", 100, bench.south, 200)
        switch.prefix(PREFIX[4])
        switch.prefix("203.0.113.0/24")
        frames = [bench.switched([100], udp(SOURCE[4], to)) for to in (TARGET[4], "198.51.7.7", "203.0.113.1")]
        assert [(frame.interface, *frame.labels) for frame in frames] == [("east",), ("south", 200), ("south", 200)]
        assert bench.switched([100, 77], probe()).labels == [200, 77]

    def test_reserved_labels_above_another_are_popped(self, bench, switch):
        switch.label(100, switch.path(bench.east, 200))
        assert bench.switched([(0, 0, 9), 100], probe()).entries == [(200, 0, 8)]
        assert bench.switched([7, (5000, 0, 0), 100], probe()).labels == [200]

    @pytest.mark.parametrize(("tag", "is_ours"), TAGS.items())
    def test_a_priority_tag_is_no_vlan(self, bench, switch, tag, is_ours):
        switch.label(100, switch.path(bench.east, 200))
        switch.label(101)
        before = collections.Counter(switch.drops())
        bench.send(struct.pack("!HH", tag, MPLS) + stack(101, 100, 77) + probe(), 0x8100)
        assert bench.labels_until_marker() == [[200, 77]] * is_ours
        assert collections.Counter(switch.drops()) == before

    def test_pop_and_lookup_goes_on_through_a_stack_of_eight(self, bench, switch):
        for label in range(100, 107):
            switch.label(label)
        switch.label(107, switch.path(bench.south, 200))
        frame = bench.switched(range(100, 108), probe())
        assert (frame.interface, frame.labels, frame.packet) == ("south", [200], probe())

    def test_pop_and_lookup_may_enter_another_lsp(self, bench, switch):
        switch.label(100)
        switch.prefix(PREFIX[4], switch.path(bench.east, 200))
        assert bench.switched([100], probe()).labels == [200]

    @both_versions
    def test_explicit_null_is_sent_and_received(self, bench, switch, version):
        null = 0 if version == 4 else 2
        switch.label(100, switch.path(bench.east, null))
        assert bench.switched([100], probe(version)).labels == [null]
        own = bench.router.loopback if version == 4 else bench.router.loopback6
        with bench.router.socket(socket.AF_INET if version == 4 else socket.AF_INET6, socket.SOCK_DGRAM) as listener:
            listener.bind((own, 4999))
            listener.settimeout(30)
            bench.send(stack(null) + udp(SOURCE[version], own))
            assert listener.recvfrom(200)[1][:2] == (SOURCE[version], 4000)

    def test_router_alert_label_does_not_stop_a_packet(self, bench, switch):
        switch.label(100, switch.path(bench.east, 200))
        switch.label(101, switch.path(bench.east))
        alert = [(1, 0, 8)] if self.plane == "bpf" else []  # the kernel cannot push it back
        assert bench.switched([(1, 0, 9), 100, 77], probe()).entries == [*alert, (200, 0, 8), (77, 0, 64)]
        assert bench.switched([(1, 0, 9), 101], probe()).packet == probe(ttl=8)
        bench.assert_dropped(stack(1) + probe(), "malformed")

    def test_implicit_null_at_the_ingress_sends_plain_ip(self, bench, switch):
        switch.prefix(PREFIX[4], switch.path(bench.east, 3))
        frame = bench.routed(probe())
        assert (frame.interface, frame.labels, frame.packet) == ("east", [], probe(ttl=63))

    @both_versions
    def test_pipe_model_hides_the_hops(self, bench, switch, version):
        switch.set_ttl_propagate(False)
        switch.prefix(PREFIX[version], switch.path(bench.east, 200, version=version))
        switch.label(100, switch.path(bench.south))
        assert bench.routed(probe(version)).entries == [(200, 0, 255)]
        # RFC 3443 section 3.2.2 leaves the IP TTL alone, but the kernel counts the penultimate hop.
        assert bench.switched([(100, 0, 9)], probe(version)).ttl in ((64,) if self.plane == "bpf" else (63, 64))

    @both_versions
    def test_longer_unlabelled_route_wins_over_a_labelled_prefix(self, bench, switch, version):
        short, default = ("198.51.0.0/16", "0.0.0.0/0") if version == 4 else ("2001:db8::/40", "::/0")
        switch.prefix(short, switch.path(bench.south, 200, version=version), steer=True)
        switch.prefix(default, switch.path(bench.south, 201, version=version), steer=True)
        switch.prefix(PREFIX[version])
        for link in switch.links if version == 6 else ():
            switch.prefix(f"{link.a.address6}/64")
        frame = bench.routed(probe(version))
        assert (frame.interface, frame.labels) == ("east", [])
        beside, elsewhere = ("198.51.7.7", "203.0.113.1") if version == 4 else ("2001:db8:c::1", "2001:db8:f00::1")
        assert bench.routed(udp(SOURCE[version], beside)).labels == [200]
        assert bench.routed(udp(SOURCE[version], elsewhere)).labels == [201]
        switch.prefix(TARGET[version], switch.path(bench.south, 202, version=version), steer=True)
        assert bench.routed(probe(version)).labels == [202]

    @both_versions
    def test_static_prefix_overrides_the_route_without_touching_it(self, bench, switch, version):
        before = bench.router.ip(f"-{version} route show table main")
        switch.prefix(PREFIX[version], switch.path(bench.south, 200, version=version), steer=True)
        frame = bench.routed(probe(version))
        assert (frame.interface, frame.labels) == ("south", [200])
        assert bench.router.ip(f"-{version} route show table main") == before
        switch.remove(Kind.PREFIX, [fec.parse(PREFIX[version])])
        frame = bench.routed(probe(version))
        assert (frame.interface, frame.labels) == ("east", [])

    def test_operators_policy_rule_comes_before_ours(self, bench, switch):
        bench.router.ip_batch([f"route add default via {bench.south.b.address} table 7", "rule add tos 0x10 table 7"])
        switch.prefix("198.51.0.0/17", switch.path(bench.east, 200), steer=True)
        switch.prefix(PREFIX[4])
        assert bench.routed(probe(tos=0x10)).interface == "south"
        bench.router.ip("rule delete tos 0x10 table 7")

    def test_removed_rules_are_put_back(self, bench, switch):
        switch.prefix(PREFIX[4], switch.path(bench.south, 200), steer=True)
        before = bench.router.ip("rule")
        for command in ("rule delete priority 32765 table main", "rule flush protocol 201"):
            bench.router.ip(command)
            assert switch.problems() == ["the routing rules of lsrd (priority 32765) were removed"]
            switch.repair()
            assert (bench.router.ip("rule"), switch.problems()) == (before, [])
        assert bench.routed(probe()).labels == [200]

    def test_ipv4_over_an_ipv6_next_hop(self, bench, switch):
        switch.prefix("203.0.113.0/24", switch.path(bench.south, 200, version=6), steer=True)
        assert bench.routed(udp(SOURCE[4], "203.0.113.1")).labels == [200]

    def test_ipv6_lsp_ping_that_ends_here_is_neither_forwarded_nor_refused(self, bench, switch):
        bench.router.route("::/0", bench.east.b.address6)
        bench.send(udp(SOURCE[6], "::ffff:127.0.0.1"), IPV6)
        bench.send(udp(SOURCE[6], "::ffff:127.0.0.1", ttl=1), IPV6)
        assert bench.routed(probe(6)).addresses == (SOURCE[6], TARGET[6])
        bench.router.ip("route delete ::/0")

    def test_labels_are_accepted_only_where_enabled(self, bench, switch):
        switch.label(100, switch.path(bench.east, 200))
        switch.describe(bench.south, mpls_input=False)
        bench.assert_dropped(stack(100) + probe(), "interface-disabled", by="south")
        switch.describe(bench.south)
        bench.send(stack(100) + probe(), by="south")
        assert bench.tap.receive().labels == [200]

    @pytest.mark.parametrize(
        ("data", "reason"),
        [
            (stack(101) + probe(), "unknown-label"),
            (stack(5) + probe(), "reserved-label"),
            (stack(3) + probe(), "reserved-label"),
            (stack((100, 0, 0)) + probe(), "ttl-expired"),
            (stack((100, 0, 1)) + udp(SOURCE[4], "127.0.0.1"), "ttl-expired"),
            (stack((100, 0, 1)) + ip(SOURCE[4], TARGET[4], ICMP, b"\x0b" + bytes(35)), "ttl-expired"),
            (stack(0) + bytes(60), "not-ip"),
            (stack(100, 100)[:4] * 40, "malformed"),
            (b"\0\x06", "malformed"),
        ],
        ids=lambda value: value if isinstance(value, str) else "",
    )
    def test_bad_frame_is_dropped(self, bench, switch, data, reason):
        switch.label(100, switch.path(bench.east))
        bench.assert_dropped(data, reason)

    @both_versions
    def test_expired_ttl_gets_an_error_that_goes_on_down_the_lsp(self, bench, switch, version):
        switch.label(100, switch.path(bench.east, 200))
        frame = bench.switched([(100, 0, 1), 77], probe(version))
        own = bench.west.a.address if version == 4 else bench.west.a.address6
        assert (frame.interface, frame.labels, frame.addresses) == ("east", [200, 77], (own, SOURCE[version]))
        assert icmp_of(frame) == ((11, 0, 32 << 16) if version == 4 else (3, 0, 16 << 24))
        quoted, extension = frame.payload[8:136], frame.payload[136:]
        assert quoted == probe(version).ljust(128, b"\0")
        assert (extension[:2], checksum(extension)) == (b"\x20\0", 0)
        assert extension[4:] == b"\0\x0c\x01\x01" + stack((100, 0, 1), 77)

    @both_versions
    def test_oversized_packet_gets_its_error_at_the_ingress(self, bench, switch, version):
        switch.prefix(PREFIX[version], switch.path(bench.east, 200, 201, version=version))
        assert len(bench.routed(probe(version, size=1492)).packet) == 1492
        frame = bench.routed(probe(version, size=1493))
        assert (frame.interface, frame.addresses[1], icmp_of(frame)) == (
            "west",
            SOURCE[version],
            too_big(version, 1492),
        )
        assert frame.payload[8:][40:128] == probe(version, size=1493)[40:128]

    @both_versions
    def test_oversized_packet_gets_its_error_in_transit(self, bench, switch, version):
        switch.label(100, switch.path(bench.east, 200, 201, 202))
        assert len(bench.switched([100], probe(version, size=1488)).packet) == 1488
        packet = udp(STRANGER[version], TARGET[version], size=1489)
        frame = bench.switched([100], packet)
        assert (frame.labels, frame.addresses[1]) == ([200, 201, 202], STRANGER[version])
        assert icmp_of(frame) == too_big(version, 1488)
        assert frame.payload[8:136] == packet[:128]

    @both_versions
    def test_an_error_in_transit_goes_straight_to_a_source_that_we_know(self, bench, switch, version):
        switch.label(100, switch.path(bench.south, 200, 201))
        switch.prefix(SOURCE[version])
        before = collections.Counter(switch.drops())
        frame = bench.switched([100], probe(version, size=1496))
        assert (frame.interface, frame.labels, icmp_of(frame)) == ("west", [], too_big(version, 1492))
        frame = bench.switched([(100, 0, 1)], probe(version))
        assert (frame.interface, frame.payload[-4:]) == ("west", stack((100, 0, 1)))
        assert collections.Counter(switch.drops()) - before == {"too-big": 1, "ttl-expired": 1}

    def test_an_error_goes_both_ways_if_only_a_default_route_leads_to_the_source(self, bench, switch):
        switch.label(100, switch.path(bench.south, 200))
        switch.prefix("0.0.0.0/0")
        with bench.changed(f"route add default via {bench.west.b.address}"):
            frames = bench.switched([(100, 0, 1)], udp(STRANGER[4], TARGET[4])), bench.tap.receive()
        ways = {(frame.interface, *frame.labels, frame.payload[0]) for frame in frames}
        assert ways == {("west", 11), ("south", 200, 11)}

    @pytest.mark.parametrize("options", [b"", b"\x94\x04\0\0"])
    @pytest.mark.parametrize(("out", "labels"), [((200, 201), [200, 201, 77]), ((), [77])])
    def test_ipv4_without_df_is_fragmented_in_transit(self, bench, switch, options, out, labels):
        switch.label(100, switch.path(bench.east, *out))
        plain, size = probe(size=2984, fragment=0), 20 + len(options)
        header = (
            bytes([0x40 | size // 4, 0]) + (2984 + len(options)).to_bytes(2) + plain[4:10] + bytes(2) + plain[12:20]
        )
        header = header[:10] + checksum(header + options).to_bytes(2) + header[12:] + options
        frames = [bench.switched([100, 77], header + plain[20:]), bench.tap.receive(), bench.tap.receive()]
        assert [(frame.labels, checksum(frame.packet[:size])) for frame in frames] == [(labels, 0)] * 3
        step = 992 // 8  # a third of the payload, rounded up
        places = [struct.unpack_from("!2xH2xH", frame.packet) for frame in frames]
        assert places == [(len(f.packet), at) for f, at in zip(frames, (0x2000, 0x2000 | step, 2 * step), strict=True)]
        assert b"".join(frame.packet[size:] for frame in frames) == plain[20:]

    @both_versions
    def test_our_own_full_size_datagram_is_not_lost_and_teaches_the_kernel(self, bench, switch, version):
        switch.prefix(PREFIX[version], switch.path(bench.east, 200, version=version))
        to = TARGET[version] + "9"  # the kernel remembers its MTU
        data = bytes(range(256)) * 6
        size, level, mtu_option = (1472, socket.IPPROTO_IP, 14) if version == 4 else (1452, socket.IPPROTO_IPV6, 24)
        with bench.router.socket(FAMILIES[version], socket.SOCK_DGRAM) as out:
            out.connect((to, 4999))
            out.send(data[:size])
            frames = bench.tap.receive(), bench.tap.receive()
            assert [frame.labels for frame in frames] == [[200], [200]]
            assert b"".join(frame.payload[0 if version == 4 else 8 :] for frame in frames)[8:] == data[:size]
            assert out.getsockopt(socket.SOL_SOCKET, socket.SO_ERROR) == 0
            out.connect((to, 4999))
            assert out.getsockopt(level, mtu_option) == 1496

    def test_oversized_packet_that_allows_it_is_fragmented_at_the_ingress(self, bench, switch):
        switch.prefix(PREFIX[4], switch.path(bench.east, 200))
        whole = probe(size=1500, fragment=0)
        frames = [bench.routed(whole), bench.tap.receive()]
        assert [(frame.labels, checksum(frame.packet[:20])) for frame in frames] == [([200], 0)] * 2
        first = 744 if self.plane == "bpf" else 1472  # Linux itself fills the first fragment
        places = [struct.unpack_from("!2xH2xH", frame.packet) for frame in frames]
        assert places == [(20 + first, 0x2000), (1500 - first, first // 8)]
        assert b"".join(frame.payload for frame in frames) == whole[20:]

    @both_versions
    @pytest.mark.parametrize("inner", [(), (77,), (7, 5000), (77, 78, 79, 80)], ids=str)
    def test_ecmp_keeps_each_flow_on_the_branch_foretold(self, bench, switch, version, inner):
        switch.label(100, switch.path(bench.east, 200), switch.path(bench.south, 201), switch.path(bench.south, 202))
        sources = [f"{SOURCE[version]}{number}" for number in range(40)]
        flows = [Flow((100, *inner), packed(source), packed(TARGET[version]), 17, 4000, 4999) for source in sources]
        taken = [bench.switched([100, *inner], udp(source, TARGET[version])).labels[0] for source in sources]
        assert taken == [path.labels[0] for path in switch.branches(flows)]
        assert len(inner) > 1 or set(taken) == {200, 201, 202}

    def test_branch_of_an_ipv6_packet_with_router_alert_is_foretold(self, bench, switch):
        switch.label(100, switch.path(bench.east, 200), switch.path(bench.south, 201))
        for target in (f"::ffff:127.0.0.{number}" for number in range(20)):
            options = bytes([17, 0, 5, 2, 0, 69, 1, 0])
            frame = bench.switched([100], ip(SOURCE[6], target, 0, options + udp(SOURCE[6], target)[40:]))
            flow = Flow((100,), packed(SOURCE[6]), packed(target), 17, 4000, 4999, router_alert=True)
            assert tuple(frame.labels) == switch.branches([flow])[0].labels

    @both_versions
    def test_ecmp_at_the_ingress_uses_every_path(self, bench, switch, version):
        paths = switch.path(bench.east, 200, version=version), switch.path(bench.south, 3, version=version)
        switch.prefix(PREFIX[version], *paths)
        frames = [bench.routed(udp(f"{SOURCE[version]}{number}", TARGET[version])) for number in range(40)]
        assert {(frame.interface, *frame.labels) for frame in frames} == {("east", 200), ("south",)}

    def test_loadshare_weights_the_flows(self, bench, switch):
        paths = switch.path(bench.east, 200, weight=3), switch.path(bench.south, 201, weight=1)
        switch.label(100, *paths)
        switch.prefix(PREFIX[4], *paths)
        flows = 2000 if self.plane == "bpf" else 400  # the emulator is slow
        for carry in (bench.routed, lambda packet: bench.switched([100], packet)):
            packets = (udp(f"192.0.2.{1 + n % 250}", f"198.51.100.{1 + n // 250}") for n in range(flows))
            taken = collections.Counter(carry(packet).labels[0] for packet in packets)
            assert abs(taken[200] - 0.75 * flows) < 5 * (0.75 * 0.25 * flows) ** 0.5  # standard deviations
            assert taken[201] == flows - taken[200]
        assert switch.lookup(Kind.LABEL, 100) == switch.lookup(Kind.PREFIX, fec.parse(PREFIX[4])) == Action(paths)

    def test_incoming_interface_limits_a_label_and_a_prefix(self, bench, switch):
        path, south = switch.path(bench.south, 200), switch.ifindex(bench.south)
        if bench.refuses(Feature.INCOMING_INTERFACE, Action((path,), south)):
            return
        switch.label(100, path, incoming_ifindex=south)
        bench.assert_dropped(stack(100) + probe(), "wrong-interface")
        bench.send(stack(100) + probe(), by="south")
        assert bench.tap.receive().labels == [200]
        switch.prefix(PREFIX[4], path, incoming_ifindex=switch.ifindex(bench.west), steer=True)
        frames = bench.routed(probe()), bench.routed(probe(), by="south")
        assert [(frame.interface, frame.labels) for frame in frames] == [("south", [200]), ("east", [])]

    def test_stack_entries_may_fix_their_class_and_ttl(self, bench, switch):
        path = switch.path(bench.east, 200, 201, 202, marks=((5, None), (None, 7), (0, None)))
        if bench.refuses(Feature.LABEL_TRAFFIC_CLASS, Action((path,))):
            return
        switch.label(100, path)
        assert bench.switched([(100, 2, 9)], probe()).entries == [(200, 5, 8), (201, 2, 7), (202, 0, 8)]
        assert switch.lookup(Kind.LABEL, 100) == Action((path,))

    def test_bulk_entries_are_read_back_and_forward(self, bench, switch):
        paths = switch.path(bench.east), switch.path(bench.south, 99)
        labels, columns = array("I", range(5000, 5300)), [range(6000, 6300), [3, *range(7001, 7300)]]
        fecs = [fec.parse(f"203.0.{number >> 4}.{number << 4 & 255}/28") for number in range(300)]
        expected = [
            Action((replace(paths[0], labels=(east,)), replace(paths[1], labels=(99,) if south == 3 else (south, 99))))
            for east, south in zip(*columns, strict=True)
        ]
        for kind, keys in ((Kind.LABEL, labels), (Kind.PREFIX, fecs)):
            assert switch.install_ldp(kind, keys, fecs, Action(paths), dict(zip("ab", columns, strict=True))) == {}
            assert switch.read(kind) == dict(zip(keys, expected, strict=True))
            assert switch.lookup(kind, keys[7]) == expected[7]
        assert bench.switched([5007], probe()).labels in ([6007], [7007, 99])
        for kind, keys in ((Kind.LABEL, labels), (Kind.PREFIX, fecs)):
            switch.remove(kind, keys[100:200])
            switch.remove(kind, keys[150:])
            assert sorted(switch.keys(kind)) == list(keys[:100])
            assert switch.lookup(kind, keys[200]) is None

    def test_an_entry_uses_the_paths_whose_peers_have_a_label_for_it(self, bench, switch):
        fecs, paths = (
            [fec.parse(f"203.0.113.{n}") for n in range(3)],
            (switch.path(bench.east), switch.path(bench.south)),
        )
        labels = {"a": [200, ABSENT, 202], "b": [ABSENT, 301, 302]}
        assert switch.install_ldp(Kind.LABEL, [100, 101, 102], fecs, Action(paths), labels) == {}
        found = {label: [path.labels for path in action.paths] for label, action in switch.read(Kind.LABEL).items()}
        assert found == {100: [(200,)], 101: [(301,)], 102: [(202,), (302,)]}

    def test_prefixes_follow_an_update_of_their_group(self, bench, switch):
        moved, staying, left = (fec.parse(prefix) for prefix in (PREFIX[4], "203.0.113.0/25", "203.0.113.128/25"))
        old, new = (Action((switch.path(bench.east, *labels),)) for labels in ((200,), (300, 301)))

        async def move():
            rewriting = asyncio.create_task(switch.plane.run())
            assert switch.plane.install(Kind.PREFIX, [moved, staying, left], Group(old, "via")) == {}
            switch.plane.install(Kind.PREFIX, [staying], Group(old))
            switch.plane.remove(Kind.PREFIX, [left])
            switch.plane.update(Group(new, "via"))
            async with asyncio.timeout(30):
                while switch.plane.lookup(Kind.PREFIX, moved) != new:
                    await asyncio.sleep(0.01)
            rewriting.cancel()

        with bench.router.entered():
            asyncio.run(move())
        assert (switch.read(Kind.PREFIX), bench.routed(probe()).labels) == ({moved: new, staying: old}, [300, 301])

    @both_versions
    def test_lookup_is_exact(self, bench, switch, version):
        outer = fec.parse(PREFIX[version])
        inner, between = (fec.make(fec.address(outer), fec.length(outer) + more) for more in (4, 2))
        actions = [Action((switch.path(bench.east, label, version=version),)) for label in (200, 201)]
        for key, action in zip((outer, inner), actions, strict=True):
            switch.install(Kind.PREFIX, [key], action)
        assert [switch.lookup(Kind.PREFIX, key) for key in (outer, inner, between)] == [*actions, None]

    def test_failed_entry_says_why_and_is_gone(self, bench, switch):
        switch.label(100, switch.path(bench.east, 200))
        for action, words in [
            (Action((Path(4242, packed("10.9.9.9"), (200,)),)), ("no interface", "No such device")),
            (Action((switch.path(bench.east, *range(200, 217)),)), ("at most 16 labels",)),
            (Action((switch.path(bench.east, 200),) * 17), ("at most 16 paths",)),
        ]:
            (reason,) = switch.install(Kind.LABEL, [100], action).values()
            assert any(word in reason for word in words)
            assert switch.read(Kind.LABEL) == {}

    def test_a_prefix_with_implicit_null_counts_what_was_routed_and_not_what_was_popped(self, bench, switch):
        bench.install_fec(PREFIX[4], 100, bench.east, 3)
        assert bench.switched([100], probe()).labels == bench.routed(probe(size=300)).labels == []
        assert switch.counters(Kind.LABEL) == {100: Counters(1, 104)}
        assert switch.counters(Kind.PREFIX) == {fec.parse(PREFIX[4]): Counters(1, 300)}

    def test_counters_follow_their_entry(self, bench, switch):
        short, long = fec.parse("198.51.100.0/23"), fec.parse(PREFIX[4])
        switch.install(Kind.PREFIX, [short, long], Action((switch.path(bench.east, 200),)))
        for out_label in (200, 201):
            switch.label(100, switch.path(bench.east, out_label))
            bench.switched([100], probe())
        bench.routed(probe(size=300))
        assert switch.counters(Kind.LABEL) == switch.counters(Kind.LABEL, range(999)) == {100: Counters(2, 208)}
        assert switch.counters(Kind.PREFIX) == switch.counters(Kind.PREFIX, [short, long]) == {long: Counters(1, 300)}
        switch.remove(Kind.LABEL, [100])
        assert switch.counters(Kind.LABEL) == {}
