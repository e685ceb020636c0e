"""What both data planes do for real sockets, over four routers with a host at each end, and across restarts."""

import errno
import socket

import pytest

from forwarding.dataplane import Action, DataplaneError, Kind
from forwarding.dataplane.choose import open_dataplane
from ipc import fec
from lab import wait_for
from tests.forwarding.dataplane.bench import FAMILIES, both_versions
from tests.forwarding.dataplane.switch import Switch
from tests.forwarding.dataplane.transfer import Stream, transfer


def address(node, version):
    return node.loopback if version == 4 else node.loopback6


def host_state(node):
    """All that a data plane may change."""
    commands = ["link show", "address show", "route show table all", "-6 route show table all", "rule", "-6 rule"]
    script = "; ".join([*(f"ip {command}" for command in commands), "tc qdisc show", "ip -M route"])
    return node.run("sh", "-c", f"{script}; grep -r . /proc/sys/net/mpls", check=False).stdout


class Line:
    """h1 - r1 - r2 - r3 - r4 - h2. The core, r2 and r3, has neither IP forwarding nor routes."""

    def __init__(self, lab, plane):
        self.nodes = [lab.host(name) for name in ("h1", "r1", "r2", "r3", "r4", "h2")]
        self.links = lab.chain(*self.nodes)
        self.switches = [Switch(lab, node, plane).open() for node in self.nodes[1:5]]
        for node in self.nodes[2:4]:
            node.sysctl("net.ipv4.ip_forward", 0)
            node.sysctl("net.ipv6.conf.all.forwarding", 0)
        for host, edge, link in ((*self.nodes[:2], self.links[0]), (*self.nodes[:3:-1], self.links[4])):
            host.ip_batch([f"route add default via {link[edge].address}", f"route add ::/0 via {link[edge].address6}"])
            edge.ip_batch(
                [
                    f"route add {host.loopback} via {link[host].address}",
                    f"route add {host.loopback6} via {link[host].address6}",
                ]
            )

    def provision(self, tunnel=()):
        """An LSP each way, which the second router wraps in the labels of `tunnel` for one hop."""
        for first, switches, links, ends in (
            (100, self.switches, self.links[1:4], self.nodes[4:]),
            (200, self.switches[::-1], self.links[3:0:-1], self.nodes[:2]),
        ):
            for version in (4, 6):
                for end in ends:
                    switches[0].prefix(
                        address(end, version), switches[0].path(links[0], first, version=version), steer=True
                    )
            switches[1].label(first, switches[1].path(links[1], *tunnel, first + 1))
            for label in tunnel:
                switches[2].label(label)
            switches[2].label(first + 1, switches[2].path(links[2]))


class WholeLsp:
    """A subclass names the data plane in `plane`, and how much to send in `megabytes`."""

    @pytest.fixture(scope="class")
    @classmethod
    def line(cls, module_lab):
        line = Line(module_lab, cls.plane)
        yield line
        for switch in line.switches:
            switch.close()

    @both_versions
    @pytest.mark.parametrize("ends", [(0, 5), (1, 4)], ids=["hosts", "routers"])
    @pytest.mark.parametrize("tunnel", [(), (300, 301)], ids=["plain", "growing in transit"])
    def test_bulk_tcp_crosses_at_the_default_mtu(self, line, tunnel, ends, version):
        line.provision(tunnel)
        sender, receiver = (line.nodes[end] for end in ends)
        sender.ip(f"-{version} route flush cache")
        transfer(sender, address(sender, version), receiver, address(receiver, version), self.megabytes)

    @both_versions
    def test_own_datagrams_learn_the_mtu_and_are_fragmented(self, line, version):
        line.provision()
        r4, r1 = line.nodes[4], line.nodes[1]
        data = bytes(range(250)) * 20
        with r4.socket(FAMILIES[version], socket.SOCK_DGRAM) as out, r1.socket(out.family, out.type) as into:
            into.bind((address(r1, version), 0))
            into.settimeout(1)
            out.bind((address(r4, version), 0))

            def arrives():  # IPv6 loses the first to the error that teaches it
                out.sendto(data, into.getsockname())
                try:
                    return into.recv(9000) == data
                except TimeoutError:
                    return False

            wait_for(arrives, "a datagram of 5000 octets")
            out.setsockopt(
                *((socket.IPPROTO_IP, 10) if version == 4 else (socket.IPPROTO_IPV6, 23)), 2
            )  # never fragment
            out.connect(into.getsockname())

            def refusal():  # on bpf, the kernel learns the MTU a moment after the first
                try:
                    out.send(bytes(1497 - (28 if version == 4 else 48)))
                except OSError as error:
                    return error.errno

            assert wait_for(refusal) == errno.EMSGSIZE

    def test_datagram_whose_checksum_was_left_to_the_link_is_fragmented_in_transit(self, line):
        line.provision((300, 301))
        h1, h2 = line.nodes[::5]
        with h1.socket(socket.AF_INET, socket.SOCK_DGRAM) as out, h2.socket(out.family, out.type) as into:
            h1.ip("route flush cache")
            into.bind((h2.loopback, 0))
            into.settimeout(30)
            out.setsockopt(socket.IPPROTO_IP, 10, 0)  # IP_PMTUDISC_DONT
            data = (bytes(range(251)) * 6)[:1468]  # which just fits under one label
            out.sendto(data, into.getsockname())
            assert into.recv(9000) == data

    def test_restart_adopts_the_entries_and_loses_no_packet(self, line):
        line.provision()
        line.switches[1].label(555)
        before = [{kind: switch.read(kind) for kind in Kind} for switch in line.switches]
        with Stream(line.nodes[0], line.nodes[5]) as stream:
            stream.wait_for_more()
            counted = line.switches[1].counters(Kind.LABEL)[100].packets
            for switch, entries in zip(line.switches, before, strict=True):
                switch.close(keep_forwarding=True)
                stream.wait_for_more()
                assert switch.open().plane.adopted
                assert {kind: switch.read(kind) for kind in Kind} == entries
            line.provision()
            swept = line.switches[1].sweep(Kind.LABEL, lambda label: label != 555)
            stream.wait_for_more()
        assert line.switches[1].counters(Kind.LABEL)[100].packets > counted > 0
        assert (stream.lost, swept, line.switches[1].lookup(Kind.LABEL, 555)) == ([], 1, None)

    def test_stop_restores_the_host_also_after_a_crash(self, lab):
        router, other = lab.host("router"), lab.host("other")
        first, second = lab.link(router, other), lab.link(router, other)
        router.run("tc", "qdisc", "add", "dev", second.a.interface, "clsact")
        router.ip_batch([f"route add 203.0.113.0/24 via {first.b.address} table 646", "rule add table 9"])
        wait_for(lambda: (shown := router.ip("address")).count("state UP") == shown.count("inet6 fe80") == 2)
        before = host_state(router)
        for successor, expected in {self.plane: self.plane, "auto": "bpf", "none": "none"}.items():
            switch = Switch(lab, router, self.plane).open()
            assert not switch.plane.adopted
            switch.set_ttl_propagate(False)
            switch.label(70000, switch.path(first, 200), switch.path(second, 201))
            for prefix, version in (("198.51.100.0/24", 4), ("0.0.0.0/0", 4), ("2001:db8:b::/48", 6)):
                switch.prefix(prefix, switch.path(first, 200, version=version), steer=True)
            switch.close(keep_forwarding=True)
            assert "lookup 646" in router.ip("rule")
            with router.entered():
                plane = open_dataplane(successor, router.directory)
                assert (plane.name, plane.adopted) == (expected, expected == self.plane)
                plane.close()
            assert host_state(router) == before
            assert list(router.directory.iterdir()) == []

    def test_second_router_in_one_namespace_is_refused(self, line, tmp_path):
        with line.nodes[1].entered(), pytest.raises(DataplaneError, match="another lsrd forwards in this network"):
            open_dataplane(self.plane, tmp_path)

    def test_deleted_link_leaves_the_data_plane_usable(self, lab):
        router, other = lab.host("router"), lab.host("other")
        link = lab.link(router, other)
        switch = Switch(lab, router, self.plane).open()
        key, old = fec.parse("198.51.100.0/24"), switch.path(link, 200)
        switch.prefix("198.51.100.0/24", old, steer=True)
        link.delete()
        switch.remove_interface(old.ifindex)
        assert key in switch.install(Kind.PREFIX, [key], Action((old,), steer=True))
        link.create()
        switch.describe(link)
        switch.prefix("198.51.100.0/24", switch.path(link, 200), steer=True)
        assert switch.lookup(Kind.PREFIX, key).paths == (switch.path(link, 200),)
        assert switch.problems() == []
        switch.close()
