"""The network under test: r1 - r2 - r3 - FRR - r1, with traffic from r1 to r3 by an LSP, a pseudowire and BGP."""

import contextlib
import socket
import threading

import grpc

from lab import wait_for
from tests.soak.bgp import Bgp
from tests.support import LDP, MPLS, SYSTEM, ldp_config
from tests.support.pseudowires import attach_host, pseudowire, pseudowire_path

WATCHDOG_SECONDS = 8
_EXTENDED = "ietf-mpls-ldp-extended"


class Ring:
    def __init__(self, lab):
        # FRR's address lies between those of its neighbours, so that it plays both roles.
        self.routers = [
            lab.router(f"r{n}", number, dataplane="bpf", arguments=["--watchdog", WATCHDOG_SECONDS])
            for n, number in ((1, 1), (2, 3), (3, 4))
        ]
        self.frr = lab.frr("frr", 2)
        self.nodes = [*self.routers, self.frr]
        self.links = lab.chain(*self.nodes, self.routers[0])
        self.frr.config = self.frr.ldp_config()
        self._exit = lab.link(self.frr, lab.host("outside", 5))
        self.churned = set()  # prefixes that lead from r1 through r2, r3 and FRR to the outside
        self.static_lsps = {router: {} for router in self.routers}  # whether each must exist; None if in doubt
        self.subscriptions = {}
        self.restore_routes()
        ldp_configs = {router: ldp_config(router) for router in self.routers}
        self.edges = {self.routers[0]: self.routers[-1], self.routers[-1]: self.routers[0]}  # of the pseudowire
        self.hosts = [attach_host(lab, router, f"h{router.name}", router.number) for router in self.edges]
        self.bgp = Bgp(lab, self.edges)
        lab.start()
        for router, far in self.edges.items():
            router.gnmi.replace(pseudowire_path(), pseudowire(f"to-h{router.name}", far.loopback, mtu=1400))
        for router, ldp in ldp_configs.items():
            ldp["global"]["graceful-restart"] = {"enabled": True, "recovery-time": 30, "forwarding-holdtime": 30}
            ldp["global"]["capability"] = {
                f"{_EXTENDED}:{name}": {"enabled": True} for name in ("end-of-lib", "typed-wildcard-fec")
            }
            block = {
                "start-label": 20_000,
                "end-label": 99_999,
                "block-allocation-mode": "label-block-alloc-mode-manager",
            }
            router.gnmi.set(replace={LDP: ldp, f"{MPLS}/mpls-label-blocks/mpls-label-block[index=ldp]": block})
            router.gnmi.update(f"{SYSTEM}/events/log-size", 5000)  # or its filling up would look like a leak
        self.bgp.connect()

    def neighbors(self, node):
        return [
            far.node for link in self.links for near, far in ((link.a, link.b), (link.b, link.a)) if near.node is node
        ]

    def gateway(self, node):
        """The next hop towards the outside."""
        return (self._exit if node is self.frr else self.links[self.nodes.index(node)]).b.address

    def restore_routes(self):
        """No path between loopbacks crosses FRR, which may have no MPLS data plane."""
        r1, r2, r3, frr = self.nodes
        left, right, to_frr, to_r1 = self.links
        towards = {
            r1: {r2: left.b, r3: left.b, frr: to_r1.a},
            r2: {r1: left.a, r3: right.b, frr: right.b},
            r3: {r1: right.a, r2: right.a, frr: to_frr.b},
            frr: {r1: to_r1.b, r2: to_frr.a, r3: to_frr.a},
        }
        for node, ends in towards.items():
            routes = {f"{target.loopback}/32": end.address for target, end in ends.items()}
            routes |= dict.fromkeys(self.churned, self.gateway(node))
            node.ip_batch(f"route replace {prefix} via {gateway}" for prefix, gateway in routes.items())

    def subscription(self, router):
        """One on the root, renewed after the agent was killed."""
        if router not in self.subscriptions or self.subscriptions[router].error:
            self.subscriptions[router] = router.gnmi.subscribe("/")
        return self.subscriptions[router]

    def close(self):
        for subscription in self.subscriptions.values():
            with contextlib.suppress(grpc.RpcError):
                subscription.close()


class Traffic:
    """About 200 numbered datagrams a second, until `close`."""

    def __init__(self, source, sink, address="loopback"):
        self.sent = 0
        self._arrived = set()
        self._out, self._into = (node.socket(kind=socket.SOCK_DGRAM) for node in (source, sink))
        self._out.bind((getattr(source, address), 0))
        self._into.bind((getattr(sink, address), 0))
        self._done = threading.Event()
        self._thread = threading.Thread(target=self._run, daemon=True)
        self._thread.start()

    def _run(self):
        while not self._done.wait(0.005):
            with contextlib.suppress(OSError):  # there may be no route just now
                self._out.sendto(self.sent.to_bytes(4), self._into.getsockname())
            with contextlib.suppress(BlockingIOError):
                while True:
                    self._arrived.add(int.from_bytes(self._into.recv(4, socket.MSG_DONTWAIT)))
            self.sent += 1

    def mark(self):
        """Wait until traffic flows, and return the number of a datagram that has just arrived."""
        since = self.sent
        return wait_for(lambda: max(self._arrived.intersection(range(since + 1, self.sent)), default=None), "traffic")

    def lost_since(self, mark):
        return sorted(set(range(mark, self.mark())) - self._arrived)

    def close(self):
        self._done.set()
        self._thread.join()
        self._out.close()
        self._into.close()
