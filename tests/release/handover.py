"""Routers whose maps or data plane are replaced under traffic that only labels can carry.

h1 - a - b - c - h2        The core, b, knows neither the sites of BGP nor the address that static LSPs lead to.
"""

import contextlib
from types import SimpleNamespace

from lab import wait_for
from tests.forwarding.dataplane.transfer import Stream
from tests.interop.bgp_core import add_frr, line, site_stream, wait_reaches
from tests.support.mpls import nhlfe, static_lsp
from tests.support.pseudowires import attach_host, pseudowire, reaches

HIDDEN = "198.51.100.1"
PATIENCE = 600  # seconds
_GRACEFUL = {"enabled": True, "reconnect-time": 300, "recovery-time": 300, "forwarding-holdtime": 600}


class Network:
    def __init__(self, lab, dataplane, source):
        self.a, self.b, self.c = self.routers = a, b, c = line(lab, dataplane)
        self.west, _ = west, east = lab.links
        for end in (west.a, west.b, east.a, east.b):
            end.node.ip(f"link set {end.interface} mtu 1600")
        c.ip(f"address add {HIDDEN} dev lo")
        self.daemons = add_frr(lab, a, c), add_frr(lab, c, a)
        self.hosts = attach_host(lab, a, "h1", 1), attach_host(lab, c, "h2", 2)
        for near, far, host in ((a, c, "h1"), (c, a, "h2")):
            near.config["lsrd-pseudowires:pseudowires"] = {"pseudowire": [pseudowire(f"to-{host}", far.loopback)]}
        lsps = {
            a: static_lsp("hidden", None, f"{HIDDEN}/32", nhlfe(None, west.b.address, 100)),
            b: static_lsp("hidden", "pop-and-forward", 100, nhlfe(None, east.b.address)),
        }
        for router in self.routers:
            routing = router.config["ietf-routing:routing"]
            (protocol,) = routing["control-plane-protocols"]["control-plane-protocol"]
            protocol["ietf-mpls-ldp:mpls-ldp"]["global"]["graceful-restart"] = _GRACEFUL
            if router in lsps:
                routing.setdefault("ietf-mpls:mpls", {})["ietf-mpls-static:static-lsps"] = {
                    "static-lsp": [lsps[router]]
                }
            router.source, router.start_timeout = source, PATIENCE
        for each in (*self.daemons, *self.routers):
            each.start()
        wait_reaches(a, c, timeout=PATIENCE)
        wait_for(lambda: reaches(self.hosts[0], self.hosts[1].address), "the pseudowire", PATIENCE)
        wait_for(lambda: reaches(a, HIDDEN, "-I", a.loopback), "the static LSP", PATIENCE)

    @contextlib.contextmanager
    def losing_nothing(self):
        a, c = self.a, self.c
        hosts = [SimpleNamespace(socket=host.socket, loopback=host.address) for host in self.hosts]
        streams = {
            "BGP from a": site_stream(a, c),
            "BGP to a": site_stream(c, a),
            "pseudowire from a": Stream(*hosts),
            "pseudowire to a": Stream(*hosts[::-1]),
            "static": Stream(a, SimpleNamespace(socket=c.socket, loopback=HIDDEN)),
        }
        with contextlib.ExitStack() as stack:
            for stream in streams.values():
                stack.enter_context(stream)
            yield
            for stream in streams.values():
                stream.wait_for_more()
        assert {name: stream.lost for name, stream in streams.items() if stream.lost} == {}

    def restart(self, router, dataplane):
        """Run today's code, and return what it logs until it is ready and has its sessions."""
        peers = 2  # two neighbours, or one and the far end of the pseudowire
        assert router.stop() == 0
        router.source, router.dataplane, logged = None, dataplane, len(router.log())
        router.start()
        wait_for(lambda: router.cli("show", "peers").stdout.count(" operational") == peers, "sessions", PATIENCE)
        return router.log()[logged:]
