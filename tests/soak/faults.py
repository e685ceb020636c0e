"""The faults. Each method causes one and describes it; `heal` undoes those that last."""

import contextlib
import os
import signal
import socket
import time
from concurrent.futures import ThreadPoolExecutor

import grpc

from bench.workload import route_request
from lab import wait_for
from tests.soak import bgp
from tests.support import STATIC_LSPS
from tests.support.pseudowires import pseudowire_path

PROCESSES = ("agent", "forwarding", "ldp-labels", "ldp-wire")
_CHURNED = [f"10.200.{n}.0/24" for n in range(40)]
_FLOOD = 100_000  # route events; more than the forwarding manager's socket holds


class Faults:
    def __init__(self, ring, chance):
        self.ring, self.chance = ring, chance
        self.kinds = {self.kill: 8, self.stop: 3, self.flap: 3, self.partition: 2, self.recreate: 2, self.churn: 3}
        self.kinds |= {self.overrun: 1, self.configure: 3, self.unplug: 1, self.renegotiate: 1}
        self.kinds |= {self.churn_bgp: 3, self.restart_frr: 2}
        self._undo = []
        self._stopped = set()
        self._clients = ThreadPoolExecutor(4)
        self._writes = []

    def any(self):
        return self.chance.choices(list(self.kinds), list(self.kinds.values()))[0]()

    def heal(self):
        while self._undo:
            self._undo.pop()()
        self._stopped.clear()
        self.ring.restore_routes()
        while self._writes:
            self._writes.pop().result()

    def _victim(self):
        return self.chance.choice(self.ring.routers), self.chance.choice(PROCESSES)

    def kill(self):
        router, name = self._victim()
        with contextlib.suppress(ProcessLookupError):
            router.kill(name)
        return f"SIGKILL {name} on {router.name}"

    def stop(self):
        router, name = self._victim()
        with contextlib.suppress(ProcessLookupError):
            pid = router.kill(name, signal.SIGSTOP)
            self._stopped.add(pid)  # for good: the supervisor must notice
            self._undo.append(lambda: wait_for(lambda: router.pid(name) != pid, f"{name} to be replaced", 180))
        return f"SIGSTOP {name} on {router.name}"

    def flap(self):
        link = self.chance.choice(self.ring.links)
        link.down()
        time.sleep(self.chance.choice([0, 0.05, 1]))
        link.up()
        self.ring.restore_routes()
        self._undo.append(self.ring.bgp.reset_sessions)
        return f"flap {_named(link)}"

    def recreate(self):
        link = self.chance.choice(self.ring.links)
        link.delete()
        link.create()
        self.ring.restore_routes()
        self._undo.append(self.ring.bgp.reset_sessions)
        return f"delete and recreate {_named(link)}"

    def partition(self):
        link, seconds = self.chance.choice(self.ring.links), self.chance.choice([0, 0, 17])  # hellos expire after 15
        table, ends_at = f"cut{len(self._undo)}", time.monotonic() + seconds
        for end in self.chance.choice([[link.a], [link.b], [link.a, link.b]]):
            rules = f'chain cut {{ type filter hook input priority 0; iifname "{end.interface}" drop; }}'
            end.node.run("nft", f"table inet {table} {{ {rules}; }}")
            self._undo.append(lambda node=end.node: node.run("nft", f"delete table inet {table}"))
        self._undo.append(lambda: time.sleep(max(ends_at - time.monotonic(), 0)))
        return f"partition {_named(link)} for {seconds} s or more"

    def unplug(self):
        host = self.chance.choice(self.ring.hosts)
        host.ip("link set eth0 down")
        self._undo.append(lambda: host.ip("link set eth0 up"))
        return f"unplug {host.name} from the pseudowire"

    def renegotiate(self):
        router, preference = (
            self.chance.choice(list(self.ring.edges)),
            self.chance.choice(["preferred", "non-preferred"]),
        )

        def write():
            try:
                router.gnmi.update(f"{pseudowire_path()}/cw-negotiation", preference)
            except grpc.RpcError as error:
                if error.code() != grpc.StatusCode.UNAVAILABLE:
                    raise

        self._writes.append(self._clients.submit(write))
        return f"control word {preference} on {router.name}"

    def churn(self):
        toggled = set(self.chance.sample(_CHURNED, 10))
        for node in self.ring.nodes:
            node.ip_batch(f"route del {prefix}" for prefix in toggled & self.ring.churned)
        self.ring.churned ^= toggled
        self.ring.restore_routes()
        return f"churn routes: {len(self.ring.churned)} remain"

    def churn_bgp(self):
        edge = self.ring.routers[-1]
        self.ring.bgp.toggle(edge, self.chance.sample(bgp.CHURNED, 10))
        return f"churn BGP: {edge.name} announces {len(self.ring.bgp.announced[edge])} routes"

    def restart_frr(self):
        edge, signum = self.chance.choice(list(self.ring.edges)), self.chance.choice([signal.SIGTERM, signal.SIGKILL])
        self._stop_frr(edge, signum)
        return f"{signum.name} FRR on {edge.name}"

    def _stop_frr(self, edge, signum):
        self.ring.bgp.stop(edge, signum)
        self._undo.append(lambda: self.ring.bgp.start(edge))

    def overrun(self):
        """Real changes hide behind a flood of events that the paused forwarding manager cannot read."""
        router = self.chance.choice(self.ring.routers)
        if router in self.ring.edges:  # zebra would lose events too, and never make up for them
            self._stop_frr(router, signal.SIGKILL)
        with contextlib.suppress(ProcessLookupError):
            pid, gateway = router.kill("forwarding", signal.SIGSTOP), self.ring.gateway(router)
            _flood(router, gateway)
            self.churn()
            if pid not in self._stopped:
                os.kill(pid, signal.SIGCONT)
        return f"overrun netlink on {router.name}"

    def configure(self):
        """Several clients at once, in the background, while the next faults strike."""
        router = self.chance.choice(self.ring.routers)
        for _ in range(3):
            steps = [self.chance.random() < 0.6 for _ in range(5)]
            self._writes.append(self._clients.submit(self._write, router, len(self._writes), steps))
        return f"Sets from three clients on {router.name}"

    def _write(self, router, number, steps):
        nhlfe = {"next-hop-address": self.ring.gateway(router), "mpls-label-stack": {"entry": [{"id": 1, "label": 99}]}}
        lsp = {
            "operation": "swap-and-forward",
            "in-segment": {"fec": {"incoming-label": 1000 + number}},
            "out-segment": {"nhlfe-single": nhlfe},
        }
        name, expected = f"lsp-{number}", self.ring.static_lsps[router]
        path = f"{STATIC_LSPS}/static-lsp[name={name}]"
        for present in steps:
            try:
                router.gnmi.replace(path, lsp) if present else router.gnmi.delete(path)
                expected[name] = present
            except grpc.RpcError as error:
                if error.code() != grpc.StatusCode.UNAVAILABLE:
                    raise
                expected[name] = None


def _flood(router, gateway):
    """By bare netlink: `ip` would take so long that the supervisor ends the pause."""
    add, delete = (route_request("10.201.0.0/24", gateway, delete) for delete in (False, True))
    with router.socket(socket.AF_NETLINK, socket.SOCK_RAW) as netlink:
        for _ in range(_FLOOD // 1000):
            netlink.send((add + delete) * 500)


def _named(link):
    return f"{link.a.node.name}-{link.b.node.name}"
