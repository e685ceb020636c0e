"""A row of routers between two hosts: west - r1 - ... - rN - east.

The routers keep running. Everything else is queued by a scenario, made by `build` and removed by `clear`.
"""

import contextlib
import ipaddress
import itertools
from collections import defaultdict
from collections.abc import Callable
from dataclasses import dataclass

from lab import Node, wait_for
from tests.support import LFIB, ldp_config, root_config
from tests.support.mpls import DATAPLANE

FAMILIES = (4, 6)
INGRESS, TRANSIT, BORDER, EGRESS = 0, 1, -2, -1  # places in the row, as traffic from the west meets them
GROUP = 7  # of every link that a scenario makes, so that one command deletes them

_START_SECONDS = 600  # under QEMU on a busy machine
_SLOW_MACHINE = ("--watchdog", _START_SECONDS)
_UNLIMITED_ICMP = {"net.ipv4.icmp_ratemask": 0, "net.ipv6.icmp.ratemask": "\n"}


@dataclass(frozen=True)
class Endpoint:
    """An IPv4 and an IPv6 address of a node. `endpoint[4]` is the first."""

    node: Node
    ipv4: str
    ipv6: str
    router: int  # the place of the router at which its traffic enters and leaves the row
    interface: str = "lo"

    def __getitem__(self, family):
        return self.ipv4 if family == 4 else self.ipv6

    def prefixes(self, ipv4_length=32, ipv6_length=128):
        lengths = {4: ipv4_length, 6: ipv6_length}
        return [str(ipaddress.ip_interface((self[family], lengths[family])).network) for family in FAMILIES]


@dataclass(frozen=True)
class Flow:
    """Traffic of one family from one endpoint to another, and the answers to it."""

    name: str
    family: int
    sender: Endpoint
    receiver: Endpoint
    dialled: Endpoint | None = None  # what the sender addresses, if NAT makes that the receiver
    fec: str = "site"  # what the routers route it by: a "host" route, a "site" prefix, or "" for no FEC
    refused: bool = False  # by a firewall
    tunnelled: bool = False
    meter: Callable | None = None  # reads octet counters by name, such as those of a qdisc's classes

    def __str__(self):
        return f"{self.name}, IPv{self.family}"

    @property
    def destination(self):
        return (self.dialled or self.receiver)[self.family]


def _start(routers):
    def is_ready(router):
        with contextlib.suppress(TimeoutError):
            router.wait_ready()
            return True

    for router in routers:
        router.launch()
    wait_for(lambda: all(map(is_ready, routers)), "the routers to start", _START_SECONDS)


class Network:
    """The routers, and what the current scenario has put on them."""

    def __init__(self, lab, dataplane, length):
        self.lab = lab
        self.routers = [
            lab.router(f"r{number}", dataplane=dataplane, arguments=_SLOW_MACHINE) for number in range(1, length + 1)
        ]
        self.west, self.east = lab.host("west"), lab.host("east")
        self._undo = contextlib.ExitStack()
        self._forget()
        _start(self.routers)
        self.dataplane = self.routers[0].gnmi.get(f"{DATAPLANE}/type")

    def _forget(self):
        self.flows = []
        self.core = []  # the two ends of each link between routers, from west to east
        self.kinds = []  # of those links
        self.plain_links = set()  # the places of those that cannot carry labels
        self.ldp_interfaces = {router: [] for router in self.routers}  # a router without an entry runs no LDP
        self.ldp_updates = {}  # for every router that does
        self.counts_in_transit = True
        self.labelled_fecs = {"host", "site"}
        self.aliases = {}  # interfaces and addresses that count as others, since a hash chooses between them
        self.gateways = defaultdict(list)  # by a router's place and the step, 1 or -1, to its neighbour's
        self._announced = []
        self._numbers = itertools.count(1)
        self._pairs = []
        self._lines = defaultdict(list)
        self._commands = []

    # What a scenario is made of

    def host(self, name):
        """A further host. It is kept for later scenarios."""
        return self.lab[name] if any(node.name == name for node in self.lab.nodes) else self.lab.host(name)

    def place(self, node):
        return self.routers.index({self.west: self.routers[0], self.east: self.routers[-1]}.get(node, node))

    def number(self):
        """One that nothing else in this scenario has."""
        return next(self._numbers)

    def ip(self, node, *lines):
        self._lines[node] += lines

    def run(self, node, *command, **options):
        """Queue a command for when the links and routes are there."""
        self.when_built(node.run, *command, **options)

    def when_built(self, function, *arguments, **options):
        self._commands.append(lambda: function(*arguments, **options))

    def nft(self, node, chains):
        table = f"inet setup{self.number()}"
        self.run(node, "nft", "-f", "-", input=f"table {table} {{\n{chains}\n}}\n")
        self.on_clear(node.run, "nft", f"delete table {table}", check=False)

    def sysctl(self, node, name, value):
        self.on_clear(node.sysctl, name, node.sysctl(name))
        node.sysctl(name, value)

    def on_clear(self, function, *arguments, **options):
        self._undo.callback(function, *arguments, **options)

    def keep(self, context):
        """Enter a context, which ends with the scenario."""
        self._undo.enter_context(context)

    def veth(self, a, a_name, b, b_name, mtu=1500):
        ends = [f"name {name} netns {node.netns} mtu {mtu} group {GROUP}" for node, name in ((a, a_name), (b, b_name))]
        self._pairs.append(f"link add {ends[0]} type veth peer {ends[1]}")

    def connect(self, a, b, create, name="link"):
        """Join two nodes by the interfaces that `create` makes, and return both ends."""
        number = self.number()
        ends = [self.link_address(node, number, host, f"{name}{number}") for host, node in enumerate((a, b), 1)]
        create(self, *ends)
        for end in ends:
            self.bring_up(end)
        return ends

    def link_address(self, node, link, host, interface, router=None):
        place = self.place(node) if node in (*self.routers, self.west, self.east) else router
        return Endpoint(node, f"10.0.{link}.{host}", f"2001:db8:0:{link}::{host}", place, interface)

    def bring_up(self, end):
        self.ip(end.node, f"link set {end.interface} up")
        self.ip(end.node, *(f"address add {each} dev {end.interface}" for each in (f"{end[4]}/24", f"{end[6]}/64")))

    def unused_address(self, node, site=None):
        """In the site prefix of that number, by default the node's own."""
        site, number = site or 100 + node.number, self.number()
        place = self.place(node) if node in (*self.routers, self.west, self.east) else None
        return Endpoint(node, f"10.{site}.{number}.1", f"2001:db8:{site}:{number}::1", place)

    def address(self, node, site=None):
        """A new address on the node's `lo`. That of a router gets host routes.

        Each flow should have a receiver of its own, or it would profit from the path MTU that another has learnt.
        """
        endpoint = self.unused_address(node, site)
        self.ip(node, *(f"address add {prefix} dev lo" for prefix in endpoint.prefixes()))
        if node in self.routers and not site:
            self.announce(endpoint.prefixes(), endpoint.router)
        return endpoint

    def route(self, node, prefixes, *gateways, table="main"):
        for prefix in prefixes:
            hops = " ".join(f"nexthop via {end[6 if ':' in prefix else 4]} dev {end.interface}" for end in gateways)
            self.ip(node, f"route add {prefix} table {table} {hops}")

    def announce(self, prefixes, *places):
        """Stand in for an IGP: all other routers route the prefixes towards those at these places."""
        self._announced.append((prefixes, min(places), max(places)))

    def flow(self, name, sender, receiver, **options):
        """Probe both families between two endpoints. A node stands for a new address on it."""
        sender, receiver = (self.address(end) if isinstance(end, Node) else end for end in (sender, receiver))
        options.setdefault("fec", "host" if receiver.node in self.routers else "site")
        self.flows += [Flow(name, family, sender, receiver, **options) for family in FAMILIES]

    # The life of a scenario

    def lay_out(self, kinds, edge_kind):
        """Queue the links and routes of the row, and the flows that every scenario has."""
        self.kinds = kinds
        self.plain_links = {place for place, kind in enumerate(kinds) if not kind.carries_labels}
        for place, (kind, pair) in enumerate(zip(kinds, itertools.pairwise(self.routers), strict=True)):
            west, east = self.connect(*pair, kind.create)
            self.core.append((west, east))
            self.gateways[place, 1].append(east)
            self.gateways[place + 1, -1].append(west)
            self.announce(west.prefixes(24, 64), place, place + 1)
            for end in (west, east):
                self.ldp_interfaces[end.node].append(end.interface)
        for place, router in enumerate(self.routers):
            self.announce([f"{router.loopback}/32", f"{router.loopback6}/128"], place)
        self.edges = {}  # the host's end of its link
        for host in (self.west, self.east):
            router = self.routers[self.place(host)]
            inner, self.edges[host] = self.connect(router, host, edge_kind.create)
            site = self.unused_address(host).prefixes(16, 48)
            self.route(host, ["0.0.0.0/0", "::/0"], inner)
            self.route(router, site, self.edges[host])
            self.announce([*site, *inner.prefixes(24, 64)], inner.router)
        first, last = self.routers[0], self.routers[-1]
        for a, b in ((self.west, self.east), (self.east, self.west), (first, last), (last, self.west)):
            self.flow(f"{a.name} to {b.name}", a, b)

    def build(self):
        for prefixes, first, last in self._announced:
            for place, router in enumerate(self.routers):
                if not first <= place <= last:
                    self.route(router, prefixes, *self.gateways[place, 1 if place < first else -1])
        self.west.ip_batch(self._pairs)
        for node, lines in self._lines.items():
            for name, value in _UNLIMITED_ICMP.items():
                node.sysctl(name, value)
            node.ip_batch(lines)
        for command in self._commands:
            command()

    def enable_ldp(self):
        """Return once the sessions are up and the LFIBs are at rest."""
        for router, interfaces in self.ldp_interfaces.items():
            config = root_config(ldp_config(router, interfaces, families=FAMILIES))
            router.gnmi.set(replace={"/": config}, update=self.ldp_updates)
        self.wait_for_ldp()

    def stop(self, router, signum):
        router.stop(signum)
        del self.ldp_interfaces[router]
        self.wait_for_ldp()

    def wait_for_ldp(self):
        for router in self.ldp_interfaces:
            row = [each for each in self.ldp_interfaces if abs(self.place(each) - self.place(router)) == 1]
            router.wait_sessions(*row)
        readings = [None]

        def is_at_rest():
            readings.append([dict(each.gnmi.get_all(f"{LFIB}/entry/next-hop")) for each in self.ldp_interfaces])
            return readings[-1] == readings[-2]

        wait_for(is_at_rest, "the LFIBs to come to rest")

    def clear(self):
        """Leave routers that run without any configuration, and no links."""
        _start([router for router in self.routers if not router.process])
        for router in self.routers:
            router.gnmi.replace("/", {})
        for router in self.routers:
            wait_for(lambda router=router: not router.gnmi.get_all(f"{LFIB}/entry/name"), "an empty LFIB")
        self._undo.close()
        for node, lines in self._lines.items():
            undo = [line.replace(" add ", " delete ") for line in lines if line.endswith(" dev lo")]
            node.run("ip", "-force", "-batch", "-", input="\n".join([f"link delete group {GROUP}", *undo]), check=False)
        self._forget()
