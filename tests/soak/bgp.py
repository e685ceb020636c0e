"""iBGP between the edges of the ring, with FRR beside lsrd. The router between them has no BGP routes."""

from types import SimpleNamespace

from tests.support import MPLS

ZEBRA = f"{MPLS}/lsrd-mpls:zebra"
CHURNED = [f"10.202.{n}.0/24" for n in range(40)]


def _site(router):
    return f"10.0.200.{router.number}"


class Bgp:
    """`edges` has the far edge of each. Make it before the lab starts, and call `connect` afterwards."""

    def __init__(self, lab, edges):
        self._edges = edges
        self.frr = {edge: lab.frr(edge, daemons=["bgpd"]) for edge in edges}
        self.announced = {edge: {f"{_site(edge)}/32"} for edge in edges}
        self.sites = [SimpleNamespace(socket=edge.socket, address=_site(edge)) for edge in edges]
        self._down = set()
        for edge in edges:
            edge.ip(f"address add {_site(edge)}/32 dev lo")
            self._write_config(edge)

    def connect(self):
        for edge, frr in self.frr.items():
            edge.gnmi.update(f"{ZEBRA}/socket", str(frr.zebra_socket))

    def toggle(self, edge, prefixes):
        """Have an edge announce each of the prefixes, or withdraw it if it does."""
        lines = [f"{'no ' * (prefix in self.announced[edge])}network {prefix}" for prefix in prefixes]
        self.announced[edge] ^= set(prefixes)
        self._write_config(edge)
        if edge not in self._down:
            self.frr[edge].vtysh("configure", "router bgp", "address-family ipv4 unicast", *lines)

    def stop(self, edge, signum):
        self._down.add(edge)
        self.frr[edge].stop(signum)

    def start(self, edge):
        if edge in self._down:
            self._down.remove(edge)
            self.frr[edge].start()

    def reset_sessions(self):
        """zebra may not notice that a short flap has taken its routes out of the kernel."""
        for edge in self._edges.keys() - self._down:
            self.frr[edge].vtysh("clear bgp *")

    def learnt(self, router):
        """The BGP routes that a router should have."""
        return self.announced[self._edges[router]] if router in self._edges else set()

    def _write_config(self, edge):
        self.frr[edge].config = self.frr[edge].bgp_config([self._edges[edge]], sorted(self.announced[edge]))
