"""The shared traffic tests on the kernel data plane, and what only it does. test_kernel.py runs this under QEMU."""

import itertools
import socket
from dataclasses import replace
from ipaddress import ip_address

import pytest

from forwarding.api import Feature
from forwarding.dataplane import Action, Kind
from forwarding.dataplane.bpf import programs
from forwarding.dataplane.choose import open_dataplane
from forwarding.netlink.constants import RTM_GETROUTE
from forwarding.netlink.routes import decode_route, route_header
from forwarding.netlink.socket import Netlink
from ipc import fec
from lab import wait_for
from lab.network import Link
from tests.forwarding.dataplane.bench import FAMILIES, PREFIX, both_versions, icmp_of, probe, too_big
from tests.forwarding.dataplane.one_router import OneRouter
from tests.forwarding.dataplane.switch import Switch
from tests.forwarding.dataplane.transfer import transfer
from tests.forwarding.dataplane.whole_lsp import WholeLsp


class TestOneRouter(OneRouter):
    plane = "kernel"

    def test_iproute2_shows_the_entries(self, bench, switch):
        switch.label(100, switch.path(bench.east, 200, 201))
        switch.prefix(PREFIX[4], switch.path(bench.east, 300))
        assert "100 as to 200/201 via inet 10.0.2.2 dev east proto 201" in bench.router.ip("-M route")
        shown = bench.router.ip("route show table 646").split()
        assert " ".join(shown) == "198.51.100.0/24 encap mpls 300 via 10.0.2.2 dev east proto 201 metric 132 onlink"

    @pytest.mark.parametrize("length", [24, 32])
    def test_routes_differ_in_their_metric_or_linux_would_compare_each_with_all(self, bench, switch, length):
        fecs = [fec.make((0xC612_0000 + (n << 32 - length)).to_bytes(4), length) for n in range(200)]
        for first_label in (1000, 2000):
            labels = {"peer": range(first_label, first_label + len(fecs))}
            assert switch.install_ldp(Kind.PREFIX, fecs, fecs, Action((switch.path(bench.east),)), labels) == {}
        metrics = [route["metric"] for route in bench.router.ip_json("route show table 646")]
        assert len(metrics) == len(set(metrics)) == len(fecs)

    @pytest.mark.parametrize("removed", [False, True])
    @pytest.mark.parametrize("state", ["alone", "beside ours", "gone meanwhile"])
    def test_route_of_the_first_release_has_no_metric_and_still_goes(self, bench, switch, state, removed):
        if state == "beside ours":
            switch.prefix(PREFIX[4], switch.path(bench.east, 250))
        switch.close(keep_forwarding=True)
        bench.router.ip(f"route add {PREFIX[4]} encap mpls 200 via {bench.east.b.address} table 646 proto 201")
        switch.open()
        if state == "gone meanwhile":
            bench.router.ip("route flush table 646")
        if removed:
            switch.remove(Kind.PREFIX, [fec.parse(PREFIX[4])])
        else:
            switch.prefix(PREFIX[4], switch.path(bench.east, 300))
        assert len(bench.router.ip_json("route show table 646")) == (0 if removed else 1)
        assert bench.routed(probe()).labels == ([] if removed else [300])

    def test_last_label_is_beyond_the_kernels_table(self, bench, switch):
        failed = switch.install(
            Kind.LABEL, [switch.plane.last_in_label, 0xFFFFF], Action((switch.path(bench.east, 200),))
        )
        assert list(failed) == [0xFFFFF]
        assert "platform_labels" in failed[0xFFFFF]

    def test_labels_of_others_are_switched_and_not_counted(self, bench, switch):
        switch.label(100)
        route = f"555 as 777 via inet {bench.south.b.address}"
        bench.router.ip(f"-M route add {route}")
        frames = bench.switched([555], probe()), bench.switched([100, 555], probe())
        bench.router.ip(f"-M route delete {route}")
        assert ([frame.labels for frame in frames], list(switch.counters(Kind.LABEL))) == ([[777], [777]], [100])

    def test_sysctls_and_the_routes_lost_with_them_are_put_back(self, bench, switch):
        switch.label(5000, switch.path(bench.south, 200))
        for name, value in (("platform_labels", 1000), ("conf.west.input", 0), ("ip_ttl_propagate", 0)):
            bench.router.sysctl(f"net.mpls.{name}", value)
        assert len(switch.problems()) == 2
        switch.repair()
        assert (bench.switched([5000], probe()).labels, switch.problems()) == ([200], [])
        assert bench.router.run("cat", "/proc/sys/net/mpls/ip_ttl_propagate").stdout == "1\n"

    def test_largest_label_route_fits_with_its_repeated_hops(self, bench, switch):
        stack = range(200, 216)
        paths = (switch.path(link, *stack, version=6, weight=n) for link, n in ((bench.east, 1000), (bench.south, 333)))
        switch.label(100, *paths)
        assert [path.weight for path in switch.lookup(Kind.LABEL, 100).paths] == [24, 8]

    @pytest.mark.parametrize("count", [1, 2])
    @both_versions
    def test_our_route_repeats_the_options_of_the_hosts(self, bench, switch, version, count):
        source, realm = (bench.router.loopback, " realm 7") if version == 4 else (bench.router.loopback6, "")
        prefix = "203.0.113.0/24" if version == 4 else "2001:db8:f00::/48"
        paths = [switch.path(link, 200, version=version) for link in (bench.east, bench.south)[:count]]
        hops = "".join(f" nexthop via {ip_address(path.address)}{realm}" for path in paths)
        metrics = "mtu 1400 advmss 1300 initcwnd 20"
        with bench.changed(f"route add {prefix} src {source} {metrics}{hops}"):
            with bench.router.entered(), Netlink() as netlink:
                found = dict(map(decode_route, netlink.dump(RTM_GETROUTE, route_header(FAMILIES[version]))))
            switch.prefix(prefix, *paths, route_options=found[fec.parse(prefix)].options)
        shown = bench.router.ip(f"-{version} route show table 646")
        assert (f"src {source}" in shown, metrics in shown, shown.count("realm 7")) == (True, True, count * bool(realm))

    def assert_kernel_forwards_alone(self, bench, switch):
        switch.describe(bench.west, mtu=3000)
        switch.label(100)
        switch.label(101, switch.path(bench.south, 200))
        assert bench.switched([(100, 0, 9)], probe()).ttl == 7  # lo is a hop
        assert bench.switched([(1, 0, 9), 101], probe()).entries == [(200, 0, 8)]
        assert icmp_of(bench.switched([101], probe(size=1497))) == too_big(4, 1496)
        frames = bench.switched([100, 101], probe(size=1497, fragment=0)), bench.tap.receive()
        assert [(frame.labels, len(frame.packet)) for frame in frames] == [([200], 764), ([200], 753)]
        assert switch.counters(Kind.LABEL) == {}

    def test_link_with_an_ingress_qdisc_is_left_to_the_kernel_until_that_goes(self, bench, switch):
        bench.router.run("sh", "-c", "tc qdisc delete dev west clsact && tc qdisc add dev west ingress")
        assert switch.needs_repair()
        switch.repair()
        self.assert_kernel_forwards_alone(bench, switch)
        (problem,) = switch.problems()
        assert "west: it has an ingress qdisc" in problem and "There, nothing is counted" in problem
        bench.router.run("tc", "qdisc", "delete", "dev", "west", "ingress")
        switch.repair()
        assert (bench.switched([(100, 0, 9)], probe()).ttl, switch.problems()) == (8, [])

    def test_without_bpf_the_kernel_forwards_alone(self, bench, switch, monkeypatch, tmp_path):
        switch.close(keep_forwarding=True)
        with monkeypatch.context() as patch:
            patch.setattr(programs, "OBJECT", tmp_path / "mpls.o")
            switch.open()
        try:
            self.assert_kernel_forwards_alone(bench, switch)
            assert Feature.COUNTERS in switch.plane.unsupported
            (problem,) = switch.problems()
            assert "mpls.o is missing" in problem and "So nothing is counted" in problem
        finally:
            switch.close(keep_forwarding=True)
            switch.open()


class TestWholeLsp(WholeLsp):
    plane, megabytes = "kernel", 1

    def test_gso_packet_whose_segments_do_not_fit_gets_its_error(self, line):
        line.provision((300, 301))
        r1, r4 = line.nodes[1:5:3]
        r1.ip("route flush cache")
        with r4.socket(socket.AF_INET, socket.SOCK_STREAM) as server, r1.socket(server.family, server.type) as out:
            server.bind((r4.loopback, 0))
            server.listen()
            out.bind((r1.loopback, 0))
            out.connect(server.getsockname())
            r1.sysctl("net.ipv4.tcp_early_retrans", 0)
            segment = out.getsockopt(socket.IPPROTO_TCP, socket.TCP_MAXSEG)
            before = line.switches[1].drops()["too-big"]
            out.sendall(bytes(2 * segment))
            wait_for(lambda: out.getsockopt(socket.IPPROTO_IP, 14) < 1496)  # IP_MTU
            timeouts = out.getsockopt(socket.IPPROTO_TCP, socket.TCP_INFO, 8)[2]
        assert (line.switches[1].drops()["too-big"] - before, timeouts) == (1, 0)


def test_auto_prefers_the_kernel(lab):
    router = lab.host("router")
    with router.entered():
        plane = open_dataplane("auto", router.directory)
        plane.close()
    assert (plane.name, plane.reason) == ("kernel", "the kernel has MPLS")


def test_label_routes_of_others_are_left_alone(lab):
    router = lab.host("router")
    link = lab.link(router, lab.host("other"))
    switch = Switch(lab, router, "kernel").open()
    router.ip(f"-M route add 100 as 777 via inet {link.b.address}")
    before = router.ip("-M route")
    failed = switch.install(Kind.LABEL, [100, 101], Action((switch.path(link, 200),)))
    assert failed == {100: "another program has a route for this label"}
    switch.remove(Kind.LABEL, [100])
    switch.close()
    assert router.ip("-M route") == before


def test_bpf_and_kernel_routers_carry_each_others_packets_over_vlans(lab):
    """This kernel is older than most that run the other tests, and has VLANs and the kernel's own MPLS to talk to."""
    nodes = [lab.host(name) for name in ("first", "middle", "last")]
    for number, (a, b) in enumerate(itertools.pairwise(nodes), 1):
        trunk = lab.link(a, b, prefix_length=None)
        ends = [replace(end, interface=f"vlan{number}") for end in (trunk.a, trunk.b)]
        for parent, end in zip((trunk.a, trunk.b), ends, strict=True):
            end.node.ip_batch(
                [
                    f"link add {end.interface} up link {parent.interface} type vlan id {number}",
                    f"address add {end.address}/24 dev {end.interface}",
                ]
            )
        lab.links[-1] = Link(lab, *ends, 24)
    first, middle, last = (Switch(lab, *each).open() for each in zip(nodes, ("kernel", "bpf", "bpf"), strict=True))
    west, east = lab.links
    first.prefix(nodes[2].loopback, first.path(west, 100))
    middle.label(100, middle.path(east, 101, 0))
    last.label(101)
    last.prefix(nodes[0].loopback, last.path(east, 200, 201), steer=True)
    middle.label(200, middle.path(west))
    first.label(201)
    for sender, receiver in (nodes[::2], nodes[::-2]):
        transfer(sender, sender.loopback, receiver, receiver.loopback, 1)
    for switch in (first, middle, last):
        switch.close()
