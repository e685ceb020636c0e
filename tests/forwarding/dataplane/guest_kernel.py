"""The shared traffic tests on the kernel data plane, and what only it does. test_kernel.py runs this under QEMU."""

import itertools
import socket
from dataclasses import replace
from ipaddress import ip_address

import pytest

from forwarding import api
from forwarding.api import Feature
from forwarding.dataplane import OWN_LINKS, Action, Interface, Kind
from forwarding.dataplane.bpf import programs
from forwarding.dataplane.choose import open_dataplane
from forwarding.dataplane.circuits import Entry
from forwarding.dataplane.journal import Journal
from forwarding.netlink.constants import RTM_GETROUTE
from forwarding.netlink.routes import decode_route, route_header
from forwarding.netlink.socket import Netlink
from ipc import fec
from lab import wait_for, wait_until_equal
from lab.network import Link
from tests.forwarding.dataplane.bench import FAMILIES, PREFIX, TARGET, Bench, both_versions, icmp_of, probe, too_big
from tests.forwarding.dataplane.frames import packed, stack, udp
from tests.forwarding.dataplane.one_router import OneRouter
from tests.forwarding.dataplane.repairs import OF_BGP, OF_LDP, Repairs
from tests.forwarding.dataplane.switch import Switch, link_facts
from tests.forwarding.dataplane.transfer import transfer
from tests.forwarding.dataplane.whole_lsp import WholeLsp

LINKDOWN = "ignore_routes_with_linkdown"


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

    def test_a_link_on_which_only_others_want_labels_carries_theirs_and_not_ours(self, bench, switch):
        switch.label(100, switch.path(bench.east, 200))
        switch.describe(bench.south, mpls_input=False)
        switch.remove_interface(switch.ifindex(bench.south))
        bench.router.sysctl("net.mpls.conf.south.input", 1)
        switch.describe(bench.south, mpls_input=False)
        switch.repair()
        bench.router.ip(f"-M route add 555 as 777 via inet {bench.east.b.address}")
        for labels in ([100], [0, 100]):
            bench.assert_dropped(stack(*labels) + probe(), "interface-disabled", by="south")
        drops = switch.drops()
        bench.send(stack(555) + probe(), by="south")
        assert (bench.tap.receive().labels, switch.drops()) == ([777], drops)
        bench.router.ip("-M route delete 555")
        bench.router.sysctl("net.mpls.conf.south.input", 0)

    def test_sysctls_are_put_back_and_the_routes_lost_with_them_are_named(self, bench, switch, monkeypatch):
        lost = []
        monkeypatch.setattr(switch.plane, "on_lost", lambda *keys: lost.append(keys))
        switch.repair()
        lost.clear()
        for label in (500, 5000):
            switch.label(label, switch.path(bench.south, 200))
        for name, value in (("platform_labels", 1000), ("conf.west.input", 0), ("ip_ttl_propagate", 0)):
            bench.router.sysctl(f"net.mpls.{name}", value)
        assert len(switch.problems()) == 2
        switch.repair()
        assert (bench.switched([500], probe()).labels, switch.problems()) == ([200], [])
        assert (lost, settings(bench.router, "ip_ttl_propagate")) == ([(Kind.LABEL, [5000])], [1])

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
        switch.label(102, ends_early=True)
        assert [bench.switched([102], probe(version)).interface for version in (4, 6)] == ["east", "east"]
        for labels in ([102, 101], [100, 102, 101], [1, 102, 101], [102, 0]):
            bench.send(stack(*labels) + probe())
        assert bench.switched([100, 101], probe(size=99)).packet == probe(size=99)
        assert bench.tap.drain() == []
        assert switch.lookup(Kind.LABEL, 102) == Action(ends_early=True)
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
            bench.router.run("tc", "qdisc", "delete", "dev", "lo", "clsact")
            assert "packets whose LSP ends early are dropped" in switch.problems()[0]
            switch.repair()
            assert (bench.switched([102], probe()).interface, switch.problems()) == ("east", [problem])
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


class TestRepairs(Repairs):
    plane = "kernel"

    @pytest.mark.parametrize(
        "command",
        [
            "for label in 100 101 20001 20002; do ip -M route delete $label; done",
            "ip -M route replace 20001 as 999 via inet {south.address}",
            "echo 100 > /proc/sys/net/mpls/platform_labels",
            f"ip route replace blackhole {OF_LDP} table 646; ip route delete {OF_BGP} table 646",
        ],
    )
    def test_label_routes_and_those_of_ldp_and_bgp_come_back(self, edge, command):
        self.assert_undone(edge, command)

    def test_linkdown_settings_come_back(self, edge):
        hops = [api.StaticNhlfe(each.b.address6, "", packed(each.b.address6)) for each in (edge.east, edge.south)]
        lsp = api.StaticLsp(api.Operation.IMPOSE, fec.parse("2001:db8:c::/48"), nhlfes=tuple(hops))
        edge.router.do(edge.router.config.static_lsps.set, "both", lsp)
        wait_until_equal(lambda: linkdown(edge.node, 6, "east", "south"), [646, 646])

        def clear(link):
            edge.node.sysctl(f"net.ipv6.conf.{link}.{LINKDOWN}", 0)
            return edge.router.plane.problems()

        for link, count in (("east", 1), ("all", 2)):
            problems = edge.router.do(clear, link)
            assert len(problems) == count and f"net.ipv6.conf.east.{LINKDOWN} is 0" in problems[0]
            wait_until_equal(lambda: linkdown(edge.node, 6, "east", "south"), [646, 646])
        assert edge.problems() == []


def linkdown(node, version, *links):
    return [int(node.sysctl(f"net.ipv{version}.conf.{link}.{LINKDOWN}")) for link in links]


@both_versions
def test_flows_leave_a_link_without_carrier_before_any_route_is_written_again(lab, version):
    bench = Bench(lab, "kernel")
    switch, router = bench.switch, bench.router
    sources = [f"192.0.2.{n}" if version == 4 else f"2001:db8:a::{n}" for n in range(1, 17)]

    def links_taken():
        frames = [bench.routed(udp(source, TARGET[version])) for source in sources]
        return {frame and (frame.interface, *frame.labels) for frame in frames}

    def set_east(state, shown):
        bench.tester.ip(f"link set east {state}")
        wait_for(lambda: ("linkdown" in router.ip(f"-{version} route show table 646")) == shown)

    switch.prefix(PREFIX[version], *(switch.path(link, 200, version=version) for link in (bench.east, bench.south)))
    assert links_taken() == {("east", 200), ("south", 200)}
    set_east("down", shown=True)
    assert links_taken() == {("south", 200)}
    assert router.ping(bench.east.a.address if version == 4 else bench.east.a.address6)
    set_east("up", shown=False)
    assert links_taken() == {("east", 200), ("south", 200)}
    switch.close()
    bench.tap.socket.close()


@pytest.mark.parametrize(("version", "other_version"), [(4, 6), (6, 4)])
def test_linkdown_is_set_only_where_it_helps_and_a_stop_leaves_it_as_others_want(lab, version, other_version):
    router, other, names = lab.host("router"), lab.host("other"), ("ours", "found", "shared", "single")
    *several, single = (lab.link(router, other, names=(name, name)) for name in names)
    router.sysctl(f"net.ipv{version}.conf.found.{LINKDOWN}", 1)
    switch = Switch(lab, router, "kernel").open()
    switch.label(100, switch.path(single, 200), switch.path(several[0], 200))
    switch.prefix(PREFIX[other_version], switch.path(single, 200, version=other_version))
    switch.prefix(PREFIX[version], *(switch.path(link, 200, version=version) for link in several))
    assert (linkdown(router, version, *names), linkdown(router, other_version, *names)) == ([646, 1, 646, 0], [0] * 4)
    router.sysctl(f"net.ipv{version}.conf.shared.{LINKDOWN}", 1)
    switch.close(keep_forwarding=True)
    assert linkdown(router, version, "ours") == [646]
    switch.open().close()
    assert linkdown(router, version, *names) == [0, 1, 1, 0]


def test_auto_prefers_bpf_unless_only_the_kernel_can_use_a_link_or_bpf_does_not_work(lab, monkeypatch, tmp_path):
    def chosen():
        with router.entered():
            plane = open_dataplane("auto", router.directory)
            plane.close()
        return plane.name, plane.reason

    router, other = lab.host("router"), lab.host("other")
    lab.link(router, other, names=("routed", "routed"))
    lab.link(router, other, names=("bare", "bare"), prefix_length=None)
    router.run("tc", "qdisc", "add", "dev", "bare", "ingress")
    assert chosen() == ("bpf", "it is the fastest, and works here")
    router.run("tc", "qdisc", "add", "dev", "routed", "ingress")
    assert chosen() == ("kernel", "not bpf: routed has an ingress qdisc")
    router.run("tc", "qdisc", "delete", "dev", "routed", "ingress")
    monkeypatch.setattr(programs, "OBJECT", tmp_path / "mpls.o")
    assert chosen() == ("kernel", f"not bpf: {programs.OBJECT} is missing; install lsrd again to build it")


def settings(node, *names):
    return [int(node.sysctl(f"net.mpls.{name}")) for name in names]


def test_an_idle_data_plane_changes_no_setting_and_a_busy_one_lowers_none(lab):
    router, other = lab.host("router"), lab.host("other")
    ours, theirs = (lab.link(router, other, names=(name, name)) for name in ("ours", "theirs"))
    names = "platform_labels", "ip_ttl_propagate", "conf.theirs.input", "conf.ours.input", "conf.lo.input"
    for name, value in zip(names, found := [100_000, 0, 1, 0, 0], strict=True):
        router.sysctl(f"net.mpls.{name}", value)
    switch = Switch(lab, router, "kernel")
    switch.links = []
    switch.open().set_ttl_propagate(True)
    for link in (ours, theirs):
        switch.describe(link, mpls_input=False)
    switch.prefix("192.0.2.0/24")
    switch.repair()
    assert (settings(router, *names), switch.problems()) == (found, [])
    for wanted in (True, False):
        for link in (ours, theirs):
            switch.describe(link, mpls_input=wanted)
        size, _, of_theirs, of_ours, _ = settings(router, *names)
        assert (size, of_theirs, bool(of_ours)) == (100_000, 1, wanted)
    switch.close()
    assert settings(router, *names) == found


def test_a_stop_leaves_what_others_have_set_meanwhile(lab):
    router, other = lab.host("router"), lab.host("other")
    for name in ("ours", "shared"):
        lab.link(router, other, names=(name, name))
    switch = Switch(lab, router, "kernel").open()
    router.sysctl("net.mpls.platform_labels", 2000)
    router.sysctl("net.mpls.conf.shared.input", 1)
    switch.label(5000)
    switch.close(keep_forwarding=True)
    switch.open().close()
    assert settings(router, "platform_labels", "conf.shared.input", "conf.ours.input") == [2000, 1, 0]
    switch.open().label(5000)
    router.sysctl("net.mpls.platform_labels", 9000)
    switch.close()
    assert settings(router, "platform_labels") == [9000]


def test_settings_that_the_second_release_changed_are_restored(lab):
    router, other = lab.host("router"), lab.host("other")
    raised, lowered = (lab.link(router, other, names=(name, name)) for name in ("raised", "lowered"))
    switch = Switch(lab, router, "kernel")
    switch.links = [raised]
    for name, value in (("platform_labels", 1024), ("conf.raised.input", 1)):
        router.sysctl(f"net.mpls.{name}", value)
    with router.entered():
        journal = Journal(router.directory)
    journal.originals = {f"input/{switch.ifindex(raised)}": "0", f"input/{switch.ifindex(lowered)}": "1"}
    journal.remember("platform_labels", "0")
    journal.begin("kernel")
    switch.open().close()
    assert settings(router, "platform_labels", "conf.raised.input", "conf.lowered.input") == [0, 0, 1]


@pytest.mark.parametrize("obstacle", ["ingress qdisc", "InfiniBand", "no BPF"])
def test_lo_gets_a_filter_if_the_companion_cannot_see_a_link_and_loses_it_at_a_stop(
    lab, obstacle, monkeypatch, tmp_path
):
    router = lab.host("router")
    link = lab.link(router, lab.host("other"))
    before = router.run("tc", "qdisc", "show", "dev", "lo").stdout
    switch = Switch(lab, router, "kernel").open()
    assert router.run("tc", "qdisc", "show", "dev", "lo").stdout == before
    if obstacle == "InfiniBand":
        switch.set_interface(Interface(switch.ifindex(link), link.a.interface, bytes(20), 1500, mpls_input=True))
    elif obstacle == "no BPF":
        monkeypatch.setattr(programs, "OBJECT", tmp_path / "mpls.o")
        switch.close(keep_forwarding=True)
        switch.open()
    else:
        router.run("sh", "-c", "tc qdisc delete dev to-other clsact && tc qdisc add dev to-other ingress")
        switch.repair()
    switch.close(keep_forwarding=True)
    switch.open()
    filters = router.run("tc", "filter", "show", "dev", "lo", "ingress").stdout
    assert "skbedit" in filters and "lsrd_kernel_in" not in filters
    switch.close()
    assert router.run("tc", "qdisc", "show", "dev", "lo").stdout == before


def test_the_veth_pair_of_the_pseudowires_is_set_up_again(lab):
    bench = Bench(lab, "kernel")
    switch, circuits = bench.switch, bench.switch.plane.circuits
    switch.describe(bench.south, mpls_input=False)
    switch.prefix(PREFIX[4], switch.path(bench.east, 200))
    with bench.router.entered():
        circuits.load()
        circuit = switch.ifindex(bench.south)
        assert circuits.attach(circuit) == ""
        circuits.install(circuit, Entry((700,), 800, fec.parse(PREFIX[4]), 1400, False, True))
        circuits.set_neighbor(switch.ifindex(bench.east), packed(bench.east.b.address), link_facts(bench.east.b)[1])
        for command in (f"ethtool -K {OWN_LINKS[0]} gro on", f"ip link delete {OWN_LINKS[0]}"):
            bench.router.run(*command.split())
            assert len(circuits.problems()) == 1
            circuits.repair()
            bench.tap.drain()
            assert (bench.routed(probe(), by="south").labels, circuits.problems()) == ([200, 800], [])
        circuits.unload()
    switch.close()
    bench.tap.socket.close()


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
