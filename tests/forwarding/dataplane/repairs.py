"""A forwarding manager puts back what other programs take from its data plane."""

import contextlib
import socket

import pytest

from forwarding import api
from forwarding.dataplane import Kind
from forwarding.lfib import repair
from ipc import fec
from lab import wait_until_equal
from tests.forwarding.dataplane.frames import Tap, packed
from tests.forwarding.oam.network import Router

LOST = "another program has removed or replaced routes of lsrd"
STATIC, STATIC6, PROTECTED, ONE_WAY = "198.51.100.0/24", "2001:db8:b::/48", "198.51.101.0/24", "198.51.102.0/24"
OF_LDP, ENDS_EARLY, OF_BGP = "203.0.113.1", "203.0.113.2", "198.18.0.0/16"
# `ip route flush` fails on a route that has a nexthop group.
DELETE_ALL = r"ip r show table all | sed -n 's/^\([0-9]\S*\) .*\(table \S*\) proto 201.*/r delete \1 \2/p' | ip -b -"


class Edge:
    """A router with an entry of each kind, and a tester that holds the far end of its links."""

    def __init__(self, lab, plane):
        self.node, self.tester = lab.host(f"{plane}-edge"), lab.host(f"{plane}-tester")
        self.east, self.south = (lab.link(self.node, self.tester, names=(name, name)) for name in ("east", "south"))
        self.tester.sysctl("net.ipv4.ip_forward", 0)
        self.tester.sysctl("net.ipv6.conf.all.forwarding", 0)
        self.node.ip_batch(f"route add {prefix} via {self.east.b.address}" for prefix in (OF_LDP, ENDS_EARLY))
        mark = int.from_bytes(packed(OF_LDP))
        self.node.ip(f"route add {OF_BGP} via {self.east.b.address} proto bird rttvar {mark}")
        self.router, self.tap = Router(self.node, plane), Tap(self.tester)
        self.router.do(self._configure, self.router.config.static_lsps, self.router.ldp)
        wait_until_equal(lambda: [not each.reason for each in self.router.lfib.static.values()], [True] * 6)
        self.wait_for_traffic()
        wait_until_equal(lambda: [each.reason for each in self.router.lfib.static["protected"].nhlfes], ["", ""])

    def _configure(self, lsps, ldp):
        def hop(address, label, **more):
            return api.StaticNhlfe(str(label), "", packed(address), (api.StackEntry(label),), **more)

        east, impose = self.east.b, api.Operation.IMPOSE
        ldp.settings.value = api.LdpSettings(frozenset(["east", "south"]))
        ldp.peers.set("peer", api.LdpPeer(frozenset([packed(east.address)])))
        ldp.local.set_many([fec.parse(OF_LDP), fec.parse(ENDS_EARLY)], [20001, 20002])
        ldp.labels["peer"].set(fec.parse(OF_LDP), 300)
        backup = hop(self.south.b.address, 203, primary=False, backup=True)
        only_from = "" if api.Feature.INCOMING_INTERFACE in self.router.plane.unsupported else "south"
        lsps.update(
            {
                "ipv4": api.StaticLsp(impose, fec.parse(STATIC), nhlfes=(hop(east.address, 200),)),
                "ipv6": api.StaticLsp(impose, fec.parse(STATIC6), nhlfes=(hop(east.address6, 201),)),
                "protected": api.StaticLsp(impose, fec.parse(PROTECTED), nhlfes=(hop(east.address, 202), backup)),
                "one way": api.StaticLsp(impose, fec.parse(ONE_WAY), None, only_from, (hop(east.address, 204),)),
                "swap": api.StaticLsp(api.Operation.SWAP, in_label=100, nhlfes=(hop(east.address, 205),)),
                "pop": api.StaticLsp(api.Operation.POP_LOOKUP, in_label=101),
            }
        )

    def close(self):
        self.router.stop()
        self.tap.socket.close()

    def routes(self):
        script = "ip route show table all; ip -6 route show table all; ip nexthop; ip -M route"
        shown = self.node.run("sh", "-c", script, check=False).stdout
        return "\n".join(sorted(line for line in shown.splitlines() if "proto 201" in line or "table 646" in line))

    def problems(self):
        return self.router.do(self.router.plane.problems)

    def labels_to(self, destination):
        """Those of a datagram of the router's own; None if it does not arrive."""
        family = socket.AF_INET6 if ":" in destination else socket.AF_INET
        self.tap.drain()
        with contextlib.suppress(OSError), self.node.socket(family, socket.SOCK_DGRAM) as out:
            out.sendto(b"x", (destination, 9))
            return (frame := self.tap.receive(1)) and frame.labels

    def wait_for_traffic(self):
        targets = "198.51.100.1", "2001:db8:b::1", "198.51.101.1", OF_LDP, "198.18.0.1"
        wait_until_equal(lambda: list(map(self.labels_to, targets)), [[200], [201], [202], [300], [300]])


class Repairs:
    """A subclass names the data plane in `plane`."""

    @pytest.fixture(scope="class")
    @classmethod
    def edge(cls, module_lab):
        with pytest.MonkeyPatch.context() as patch, contextlib.closing(Edge(module_lab, cls.plane)) as edge:
            patch.setattr(repair, "_PAUSE_SECONDS", 0)
            yield edge

    def assert_undone(self, edge, command):
        before = edge.routes()
        edge.node.run("sh", "-ec", command.format(south=edge.south.b))
        wait_until_equal(edge.routes, before)
        edge.wait_for_traffic()
        wait_until_equal(edge.problems, [])

    @pytest.mark.parametrize(
        "command",
        [
            DELETE_ALL,
            f"ip route replace blackhole {STATIC} table 646",
            f"ip route prepend {STATIC} via {{south.address}} table 646",
            f"ip route replace {STATIC6} via {{south.address6}} table 646 proto 201",
            f"ip route add {STATIC6} via {{south.address6}} table 646 metric 1",
            "ip route delete ::ffff:127.0.0.0/104 table local",
            "ip route replace ::ffff:127.0.0.0/104 dev east table local",
            "ip link set lo down; ip link set lo up",
        ],
    )
    def test_routes_come_back(self, edge, command):
        self.assert_undone(edge, command)

    def test_a_loss_is_a_problem_until_it_is_repaired_and_other_routes_stay(self, edge):
        def lose_route():
            edge.node.ip("route add blackhole 192.0.2.0/24 table 646")
            unrelated = edge.router.plane.problems()
            edge.node.ip(f"route delete {STATIC} table 646")
            return unrelated, edge.router.plane.problems()

        assert edge.router.do(lose_route) == ([], [LOST])
        edge.wait_for_traffic()
        assert edge.problems() == []
        edge.node.ip("route delete blackhole 192.0.2.0/24 table 646")

    def test_routes_come_back_although_their_events_were_lost(self, edge):
        def flood():
            edge.router.plane._routes.changes._netlink.socket.setsockopt(socket.SOL_SOCKET, socket.SO_RCVBUF, 1 << 15)
            edge.node.ip_batch(f"route {verb} blackhole 192.0.2.1 table 646" for verb in ("add", "delete") * 200)
            edge.node.run("sh", "-c", DELETE_ALL)

        before = edge.routes()
        edge.router.do(flood)
        wait_until_equal(edge.routes, before)

    def test_our_own_changes_and_those_of_the_main_table_are_not_even_read(self, edge):
        def change():
            lsps, changes = edge.router.config.static_lsps, edge.router.plane._routes.changes
            changes.collect()
            edge.node.ip_batch(f"route {verb} blackhole 192.0.2.1" for verb in ("add", "delete"))
            edge.router.plane.on_lost(Kind.PREFIX, [lsps["ipv6"].fec])
            edge.router.plane.on_lost(Kind.LABEL, [100])
            return changes.read()

        assert edge.router.do(change) == []
