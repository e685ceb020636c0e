"""Two edges with a site each, and between them a router that has no BGP."""

import re
import socket
from pathlib import Path
from types import SimpleNamespace

from lab import wait_for
from lab.config import ldp_config, root_config
from lab.namespace import stop_process
from tests.forwarding.dataplane.transfer import Stream

MANUAL = Path(__file__).parents[2] / "docs/bgp.md"  # not by tests.support, which is slow to import under QEMU
ZEBRA = "/ietf-routing:routing/ietf-mpls:mpls/lsrd-mpls:zebra"


def site(node, version):
    """The address of an edge in its own site."""
    return f"10.{100 + node.number}.0.1" if version == 4 else f"2001:db8:10{node.number}::1"


def sites(node):
    return [f"10.{100 + node.number}.0.0/24", f"2001:db8:10{node.number}::/64"]


def add_site(node):
    node.ip_batch(["link add site type bridge", "link set site up"])
    node.ip_batch([f"address add {site(node, 4)}/24 dev site", f"address add {site(node, 6)}/64 dev site"])


def reaches(source, destination, version):
    """Whether a ping gets from one site to the other, and back."""
    return source.ping(site(destination, version), "-I", site(source, version))


def wait_reaches(source, destination, versions=(4, 6), timeout=60):
    for version in versions:
        wait_for(lambda version=version: reaches(source, destination, version), f"IPv{version} to cross", timeout)


def site_stream(source, destination):
    """A Stream from one site to the other."""
    return Stream(*(SimpleNamespace(socket=node.socket, loopback=site(node, 4)) for node in (source, destination)))


def send_flows(source, destination, count=64):
    """Send a datagram from each of many ports."""
    for _ in range(count):
        with source.socket(kind=socket.SOCK_DGRAM) as out:
            out.bind((site(source, 4), 0))
            out.sendto(b"x", (destination, 9))


def configure(router, frr=None, families=(4, 6)):
    """Give a router that has not started LDP on every link, and the connection to a zebra."""
    router.config = root_config(ldp_config(router, families=families))
    if frr:
        router.config["ietf-routing:routing"]["ietf-mpls:mpls"] = {"lsrd-mpls:zebra": {"socket": str(frr.zebra_socket)}}


def line(lab, dataplane):
    routers = [lab.router(name, dataplane=dataplane) for name in "abc"]
    lab.chain(*routers)
    lab.add_routes()
    for router in routers:
        configure(router)
    for edge in routers[::2]:
        add_site(edge)
    return routers


def add_frr(lab, edge, other):
    frr = lab.frr(edge, daemons=["bgpd"])
    frr.config = frr.bgp_config([other], sites(edge), families=(4, 6))
    configure(edge, frr)
    return frr


class Bird:
    """BIRD on an edge, with the manual's recipe. It takes over the routes to the other edge, as an IGP would have."""

    def __init__(self, lab, edge, other):
        self.edge, self.other = edge, other
        self.gateway = next(
            end for link in lab.links for own, end in ((link.a, link.b), (link.b, link.a)) if own.node is edge
        )
        self.recipe = re.search(r"```bird\n(.*?)```", MANUAL.read_text(), re.DOTALL)[1]
        self.networks = sites(edge)
        edge.ip_batch([f"route delete {other.loopback}", f"route delete {other.loopback6}"])
        self._config, self._socket = edge.directory / "bird.conf", edge.directory / "bird.ctl"
        self._write()
        edge.run("bird", "-p", "-c", self._config)
        with (edge.directory / "bird.log").open("w") as log:
            self._process = edge.spawn("bird", "-d", "-c", self._config, "-s", self._socket, stdout=log, stderr=log)

    def stop(self):
        stop_process(self._process)

    def reconfigure(self):
        self._write()
        assert "Reconfigur" in self.edge.run("birdc", "-s", self._socket, "configure").stdout

    def _write(self):
        edge, other = self.edge, self.other
        text = f"log stderr all; router id {edge.loopback}; protocol device {{}}\n{self.recipe}"
        for version, own, far, gateway in (
            (4, edge.loopback, f"{other.loopback}/32", self.gateway.address),
            (6, edge.loopback6, f"{other.loopback6}/128", self.gateway.address6),
        ):
            routes = "".join(f"route {each} blackhole;" for each in self.networks if (":" in each) == (version == 6))
            text += f"""
                protocol static igp{version} {{ ipv{version}; route {far} via {gateway}; }}
                protocol static site{version} {{ ipv{version}; {routes} }}
                protocol bgp {{
                    local {own} as 65000; neighbor {far.partition("/")[0]} as 65000;
                    connect delay time 1; connect retry time 1; error wait time 1, 2;
                    ipv{version} {{ import all; export where proto = "site{version}"; next hop self; }};
                }}"""
        # The kernel's own route to the site must win over the black hole that is announced.
        self._config.write_text(
            text.replace("filter to_kernel {", "filter to_kernel { if dest = RTD_BLACKHOLE then reject;")
        )
