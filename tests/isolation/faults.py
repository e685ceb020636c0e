"""The faults. Each is a generator that strikes one router, yields while that lasts, and then puts things right."""

import contextlib
import functools
import os
import shutil
import signal

from lab import wait_for
from tests.isolation.customers import HOST
from tests.isolation.network import EDGES, TRANSIT
from tests.support.mpls import nhlfe, static_lsp

PROCESSES = ("agent", "forwarding", "ldp-labels", "ldp-wire")

_BLOCKS = (None, (16_000, 299_999), (16_002, 299_999), (300_000, 599_999), (600_000, 899_999))


class Faults:
    def __init__(self, net, chance):
        self.net, self.chance = net, chance
        self._labels_had = {router: [] for router in net.routers.values()}  # each result of `signalled_labels`

    def note_labels(self, router):
        labels, history = self.net.signalled_labels(router), self._labels_had[router]
        if labels not in history[-1:]:
            history.append(labels)

    # A router's life

    def stop(self, router, signum=signal.SIGTERM):
        _end(router, signum)
        yield
        self._start(router)

    def _start(self, router):
        """With other routes than before, and some late, so that labels which start afresh change their meaning."""
        routes, labels = self.net.routes(router)[::2], self._labels_had[router][-1]
        first = min(routes, key=lambda route: labels.get(f"{route.split()[0]}/32", 0))
        gateway = self.net.neighbours(router)["c" if router.name == TRANSIT else TRANSIT].address
        others = [f"198.18.{n}.0/24 via {gateway}" for n in range(8)]
        early = self.chance.randrange(3) if router.name != TRANSIT else 0
        router.ip_batch([_withdrawal(first), *(f"route replace {route}" for route in others[:early])])
        router.start()
        self.net.linger()
        router.ip_batch(f"route replace {route}" for route in (first, *others))
        self.net.linger()
        router.ip_batch(map(_withdrawal, others))

    def kill_process(self, router, name):
        old = router.kill(name)
        yield
        wait_for(lambda: router.pid(name) != old, f"a new {name}", self.net.pace.timeout)

    def pause(self, router):
        router.signal_all(signal.SIGSTOP)
        yield
        router.signal_all(signal.SIGCONT)

    def pause_process(self, router):
        pid = router.kill(self.chance.choice(PROCESSES), signal.SIGSTOP)
        yield
        with contextlib.suppress(ProcessLookupError):  # the supervisor may have replaced it
            os.kill(pid, signal.SIGCONT)

    def reboot(self, router, is_lost=lambda name: False):
        net = self.net
        router.power_off(net.shelf)
        net.traffic.forget(router)
        for path in router.state_dir.iterdir():
            if is_lost(path.name):
                shutil.rmtree(path) if path.is_dir() else path.unlink()
        knows_circuits = any(router.state_dir.iterdir())
        router.power_on(net.shelf)
        net.watch(router)
        if router.source is None:  # earlier releases lack the command
            router.cli("close-circuits", "--state-dir", router.state_dir)
        for link in net.links:
            if router in (link.a.node, link.b.node):
                link.set_up(link[router])
        router.ip_batch(f"route add {route}" for route in net.routes(router))
        if knows_circuits:
            net.raise_ports(router)
        yield
        self._start(router)
        if not knows_circuits:
            self._labels_had[router] = [{}]  # nor can it keep a static entry from a label that it had
        net.raise_ports(router)

    def upgrade(self, router):
        """Without graceful restart, 0.2.0 gives its circuits to the host as it stops, so its customers must wait."""
        if router.source and not self.net.settings[router].graceful_restart:
            for port in self.net.ports_of(router):
                with self.net.traffic.held():
                    port.frames, port.may_hear = {}, port.may_hear | {HOST}
        for _ in self.stop(router):
            router.source = None
            yield
        with self.net.traffic.held():
            self.net.traffic.forget(router)
            self.net.watch(router)
        self.net.assign_ports(router)

    # Routes and links

    def withdraw_routes(self, router):
        """Its own, and the others' to it. They return one by one, in any order."""
        routes = [
            (each, route)
            for each in self.net.routers.values()
            for route in self.net.routes(each)[::2]
            if each is router or route.startswith(f"{router.loopback} ")
        ]
        for each, route in routes:
            each.ip(_withdrawal(route))
        yield
        for each, route in self.chance.sample(routes, len(routes)):
            each.ip(f"route replace {route}")
            self.net.linger(2)

    def reroute(self, router):
        self.net.detour ^= True
        router.ip_batch(f"route replace {route}" for route in self.net.routes(router))
        yield

    def remake_port(self, router):
        _, site = self.chance.choice(self.net.sites(router))
        self.net.traffic.unfiltered.add(site.port.name)
        self.net.delete_port(site.port)
        self.net.create_port(site.port)
        self.net.raise_ports(router)
        yield

    def remake_port_while_stopped(self, router):
        for _ in self.stop(router):
            yield from self.remake_port(router)

    # Configuration

    def delete_services(self, router):
        """Two of them, which come back in the other order and on any free port."""
        sites = [site for _, site in self.chance.sample(self.net.sites(router), 2)]
        for site in sites:
            site.port = None
            self.net.configure(router)
        yield
        for site in reversed(sites):
            site.port = self._free_port(router)
            self.net.configure(router)

    def move_service(self, router):
        _, site = self.chance.choice(self.net.sites(router))
        site.port = self._free_port(router)
        self.net.configure(router)
        yield

    def _free_port(self, router):
        taken = {site.port for _, site in self.net.sites(router)}
        return self.chance.choice([port for port in self.net.ports_of(router) if port not in taken])

    def swap_ports(self, router):
        (_, first), (_, second) = self.chance.sample(self.net.sites(router), 2)
        first.port, second.port = second.port, first.port
        self.net.configure(router)
        yield

    def toggle_control_word(self, router):
        site = self.chance.choice([site for customer, site in self.net.sites(router) if not customer.static])
        site.control_word ^= True
        self.net.configure(router)
        yield

    def toggle_graceful_restart(self, router):
        self.net.settings[router].graceful_restart ^= True
        self.net.configure(router)
        yield

    def move_block(self, router):
        """Out of the labels that are bound, and then to anywhere, which may be back."""
        settings, lowest = self.net.settings[router], min(self.net.signalled_labels(router).values(), default=0)
        settings.block = _BLOCKS[-1] if lowest < _BLOCKS[-1][0] else _BLOCKS[1]
        self.net.configure(router)
        yield
        settings.block = self.chance.choice(_BLOCKS)
        self.net.configure(router)

    def _wanted_labels(self, router, earlier):
        """Those that LDP has now or had before. First come the ones that a disturbed router may still send with."""
        self.note_labels(router)
        history = self._labels_had[router]
        labels = history[max(len(history) - 1 - earlier, 0)] or history[-1]
        others = self.net.disturbed - {router}
        suspects = {each.name for each in self.net.customers if others & {site.router for site in each.sites}}
        names = sorted(labels, key=lambda name: (name not in suspects, "/" in name))
        static = {site.receive_label for _, site in self.net.sites(router)}
        return [labels[name] for name in names if labels[name] not in static]

    def static_lsps(self, router, earlier=0):
        """On each of LDP's labels. They pop it, and route what is under it or hand that to some neighbour."""
        ends = self.net.neighbours(router)
        end = ends[self.chance.choice(sorted(ends.keys() - {"a"}))]
        routed = router.name != TRANSIT and self.chance.random() < 0.5
        operation, hops = ("pop-and-lookup", []) if routed else ("pop-and-forward", [nhlfe(None, end.address)])
        lsps = [static_lsp(f"lsp{label}", operation, label, *hops) for label in self._wanted_labels(router, earlier)]
        self.net.settings[router].static_lsps = lsps
        self.net.configure(router)
        yield
        self.net.settings[router].static_lsps = []
        self.net.configure(router)

    def static_labels(self, router, earlier=0, until_used=False):
        """The static pseudowires get LDP's labels. A far end sends with a label only while this end is set to it."""
        net = self.net
        sites = [(customer, site) for customer, site in net.sites(router) if customer.static]
        in_reach = [(customer, site) for customer, site in sites if customer.far(site).router not in net.disturbed]
        sites.sort(key=lambda each: each not in in_reach)  # a label that is taken shows best on one that can come up
        for (_, site), label in zip(sites, self._wanted_labels(router, earlier), strict=False):
            site.receive_label = label
        net.configure(router)
        for customer, site in in_reach:
            customer.far(site).transmit_label = site.receive_label
            net.configure(customer.far(site).router)
        if until_used:
            net.disturbed.remove(router)
            net.wait_for_service()
            net.disturbed.add(router)
        yield
        for customer, site in sites:
            site.receive_label = customer.far(site).transmit_label = customer.usual_label(site)
        for customer, site in in_reach:
            net.configure(customer.far(site).router)
        net.configure(router)


def _withdrawal(route):
    """Another fault may have withdrawn it already."""
    return f"route flush {route}"


def _end(router, signum):
    router.stop(signum)
    wait_for(lambda: not router.pids(), f"the processes of {router.name} to end")


def _fault(method, routers=EDGES + TRANSIT, **options):
    return contextlib.contextmanager(functools.partial(method, **options)), routers


# Each with the routers that it can strike.
FAULTS = {
    "stop": _fault(Faults.stop),
    "kill": _fault(Faults.stop, signum=signal.SIGKILL),
    **{f"kill-{name}": _fault(Faults.kill_process, name=name) for name in PROCESSES},
    "pause": _fault(Faults.pause),
    "pause-process": _fault(Faults.pause_process),
    "reboot": _fault(Faults.reboot),
    "reboot-without-checkpoint": _fault(Faults.reboot, is_lost=lambda name: name == "ldp-bindings.jsonl"),
    "reboot-with-only-store": _fault(Faults.reboot, is_lost=lambda name: not name.startswith("config.db")),
    "reboot-without-files": _fault(Faults.reboot, is_lost=lambda name: True),
    "upgrade": _fault(Faults.upgrade, ""),  # a run begins with it
    "withdraw-routes": _fault(Faults.withdraw_routes),
    "reroute": _fault(Faults.reroute, TRANSIT),
    "remake-port": _fault(Faults.remake_port, EDGES),
    "remake-port-while-stopped": _fault(Faults.remake_port_while_stopped, EDGES),
    "delete-services": _fault(Faults.delete_services, EDGES),
    "move-service": _fault(Faults.move_service, EDGES),
    "swap-ports": _fault(Faults.swap_ports, EDGES),
    "toggle-control-word": _fault(Faults.toggle_control_word, EDGES),
    "toggle-graceful-restart": _fault(Faults.toggle_graceful_restart),
    "move-block": _fault(Faults.move_block),
    "static-lsps": _fault(Faults.static_lsps),
    "static-lsps-on-old-labels": _fault(Faults.static_lsps, earlier=1),
    "static-labels": _fault(Faults.static_labels, EDGES),
    "static-old-labels": _fault(Faults.static_labels, EDGES, earlier=1),
    "static-labels-until-used": _fault(Faults.static_labels, EDGES, until_used=True),  # it outlasts the hold times
}
