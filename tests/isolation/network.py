"""The network under test, and what an operator does to it. Customers attach to a, b and c.

a --- t --- b
       \\   /
         c
"""

import contextlib
import itertools
from dataclasses import dataclass, field
from typing import NamedTuple

from lab import wait_for, wait_until_equal
from tests.isolation.customers import HOST, Port, Pseudowire
from tests.isolation.frames import marked_frames
from tests.isolation.traffic import Traffic
from tests.support import LFIB, ldp_config, root_config
from tests.support.pseudowires import PSEUDOWIRES

EDGES, TRANSIT = "abc", "t"

_PORTS_PER_EDGE = 6
_CUSTOMERS = {  # the routers, whether it is static, and whether it starts with a control word
    "red": ("ab", False, True),
    "green": ("ab", False, False),
    "blue": ("ac", False, False),
    "yellow": ("bc", False, True),
    "black": ("ab", True, False),
    "grey": ("ac", True, False),
    "white": ("bc", True, True),
}
# The shortest that the models allow, so that labels and entries expire within a run.
_HELLOS = {"hello-holdtime": 15, "hello-interval": 5}
_KEEPALIVES = {"session-ka-holdtime": 45, "session-ka-interval": 15}
_RESTART_TIMES = {"reconnect-time": 10, "recovery-time": 30, "forwarding-holdtime": 30}


class Pace(NamedTuple):
    tick_seconds: float
    timeout: float  # for traffic to come back, on a busy machine


NATIVE, EMULATED = Pace(0.01, 240), Pace(0.25, 900)


@dataclass
class Settings:
    """One router's, apart from its customers."""

    graceful_restart: bool
    block: tuple[int, int] | None = None
    static_lsps: list = field(default_factory=list)


class Network:
    def __init__(self, lab, dataplane="bpf", *, graceful_restart=False, source=None, pace=NATIVE):
        self.pace = pace
        self.routers = {name: lab.router(name, dataplane=dataplane) for name in EDGES + TRANSIT}
        self.links = [lab.link(self.routers[near], self.routers[far]) for near, far in ("at", "bt", "ct", "bc")]
        self.outside, self.shelf = lab.host("customers"), lab.host("shelf")
        self.outside.sysctl("net.ipv6.conf.default.disable_ipv6", 1)
        self.outside.sysctl("net.ipv4.ip_forward", 0)
        self.settings = {router: Settings(graceful_restart) for router in self.routers.values()}
        self.disturbed = set()  # routers whose customers need not have service just now
        self.detour = False  # whether t reaches c through b
        self.ports = [
            Port(self.routers[edge], f"{edge}{n}", number)
            for number, (edge, n) in enumerate(itertools.product(EDGES, range(_PORTS_PER_EDGE)))
        ]
        self.customers = [
            Pseudowire(name, pw_id, [self.routers[end] for end in ends], static=static, control_word=control_word)
            for pw_id, (name, (ends, static, control_word)) in enumerate(_CUSTOMERS.items(), 1)
        ]
        for port in self.ports:
            port.router.interfaces.append(port.name)
            self.create_port(port)
        for router in self.routers.values():
            for (_, site), port in zip(self.sites(router), self.ports_of(router), strict=False):
                site.port = port
            router.source, router.config = source, self._config(router)
            router.ip_batch(f"route replace {route}" for route in self.routes(router))
            router.start_timeout = pace.timeout
            router.start()  # in turn, since under QEMU they share one slow core
        self.traffic = Traffic(self.outside, self.ports, pace.tick_seconds)
        for router in self.routers.values():
            wait_for(lambda router=router: self._has_its_circuits(router), "the circuits", pace.timeout)
            self.watch(router)
            self.assign_ports(router)
            self.raise_ports(router)
        self.wait_for_service()

    def _has_its_circuits(self, router):
        """0.2.0 reports that it is ready before it has them."""
        return len(router.gnmi.get_all(f"{PSEUDOWIRES}/pseudowire/state/statistics/sent-frames")) == len(
            self.sites(router)
        )

    def close(self):
        self.traffic.close()

    def sites(self, router):
        return [(customer, site) for customer in self.customers for site in customer.sites if site.router is router]

    def ports_of(self, router):
        return [port for port in self.ports if port.router is router]

    def neighbours(self, router):
        """The far ends of its links, by the name of the router there."""
        pairs = [pair for link in self.links for pair in ((link.a, link.b), (link.b, link.a))]
        return {far.node.name: far for near, far in pairs if near.node is router}

    def routes(self, router):
        """What an IGP would give it, in the words of `ip route`."""
        ends, routes = self.neighbours(router), []
        for name, target in self.routers.items():
            if target is not router:
                end = ends["b"] if self.detour and router.name + name == "tc" else ends.get(name) or ends[TRANSIT]
                routes += [f"{target.loopback} via {end.address}", f"{target.loopback6} via {end.address6}"]
        return routes

    def watch(self, router):
        self.traffic.watch(router, [f"to-{name}" for name in self.neighbours(router)])

    def create_port(self, port):
        """The router's end stays down."""
        peer = f"peer name {port.name} address {port.mac} netns {port.router.netns}"
        self.outside.ip(f"link add {port.name} up type veth {peer}")

    def delete_port(self, port):
        self.outside.ip(f"link set {port.name} down")
        with self.traffic.held():  # frames that still wait would no longer name their port
            self.outside.ip(f"link delete {port.name}")

    def raise_ports(self, router):
        router.ip_batch(f"link set {port.name} up" for port in self.ports_of(router))

    def _config(self, router):
        settings = self.settings[router]
        ldp = ldp_config(router, [f"to-{name}" for name in self.neighbours(router)])
        ldp["global"]["graceful-restart"] = {"enabled": settings.graceful_restart, **_RESTART_TIMES}
        ldp["discovery"]["interfaces"] |= _HELLOS
        ldp["discovery"]["targeted"] = _HELLOS
        ldp["peers"] = _KEEPALIVES
        config = root_config(ldp)
        blocks = [
            {"index": "ldp", "start-label": start, "end-label": end} for start, end in filter(None, [settings.block])
        ]
        config["ietf-routing:routing"]["ietf-mpls:mpls"] = {
            "mpls-label-blocks": {"mpls-label-block": blocks},
            "ietf-mpls-static:static-lsps": {"static-lsp": settings.static_lsps},
        }
        for customer, site in self.sites(router):
            if site.port:
                container, name = customer.path
                config.setdefault(container, {}).setdefault(name, []).append(customer.entry(site))
        return config

    def configure(self, router):
        """Make one Set of all that has changed. A port that changes hands is silent meanwhile, and may hear both."""
        with self.traffic.held():
            for port, owner in self._owners(router).items():
                if port.may_hear != {owner}:
                    port.frames, port.may_hear = {}, port.may_hear | {owner}
        router.config = self._config(router)
        router.gnmi.replace("/", router.config)
        self.assign_ports(router)

    def _owners(self, router):
        taken = {site.port: customer.name for customer, site in self.sites(router)}
        return {port: taken.get(port, HOST) for port in self.ports_of(router)}

    def assign_ports(self, router):
        for port, owner in self._owners(router).items():
            self.assign(port, owner)

    def assign(self, port, owner):
        """From now on a customer sends there, and nobody else may be heard."""
        with self.traffic.held():
            port.may_hear = frozenset([owner])
            port.frames = {} if owner == HOST else marked_frames(owner, port, self.neighbours(port.router)[TRANSIT])

    def signalled_labels(self, router):
        """The local labels, by the customer or the prefix that has each."""
        labels = router.gnmi.get_all(f"{LFIB}/entry[owner=ldp]/in-label")
        labels |= router.gnmi.get_all(f"{PSEUDOWIRES}/pseudowire/state/local-label")
        found = {path.rpartition("[name=")[2].partition("]")[0]: label for path, label in labels.items()}
        static = {customer.name for customer in self.customers if customer.static}
        return {name: label for name, label in sorted(found.items()) if label >= 16 and name not in static}

    def linger(self, ticks=30):
        """Until every port has sent each kind of frame a few times."""
        until = self.traffic.tick + ticks
        wait_for(lambda: self.traffic.tick >= until, "the customers to send", self.pace.timeout)

    def _in_service(self, customer):
        names = {site.router.name for site in customer.sites}
        if "a" in names:
            names |= {TRANSIT, *("b" * self.detour)}
        return not any(router.name in names for router in self.disturbed)

    def wait_for_service(self):
        """Until the undisturbed routers have their sessions, and every kind of frame passes between all their sites."""
        customers = list(filter(self._in_service, self.customers))
        wait_until_equal(lambda: self._missing_sessions(customers), [], self.pace.timeout)
        since = self.traffic.tick
        try:
            wait_until_equal(lambda: self._missing_flows(customers, since), [], self.pace.timeout)
        except TimeoutError as error:
            for router in set(self.routers.values()) - self.disturbed:
                with contextlib.suppress(Exception):
                    error.add_note(f"{router.name}: {router.gnmi.get_all(f'{PSEUDOWIRES}/pseudowire/state/detail')}")
            raise

    def _missing_sessions(self, customers):
        """Traffic does not show that a router is back, since a data plane that was left behind carries it too."""
        groups = [{link.a.node, link.b.node} for link in self.links]
        groups += [{site.router for site in customer.sites} for customer in customers if not customer.static]
        pairs = {pair for group in groups if not group & self.disturbed for pair in itertools.permutations(group, 2)}
        sessions = {near: near.sessions() for near in {near for near, _ in pairs}}
        return [(near.name, far.name) for near, far in pairs if sessions[near].get(far.loopback) != "operational"]

    def _missing_flows(self, customers, since):
        return [
            f"{customer.name} from {source.port.name} to {sink.port.name}"
            for customer in customers
            for source, sink in itertools.permutations(customer.sites, 2)
            if self.traffic.missing(source.port, sink.port, since)
        ]
