"""BGP and VPNs under Debian's kernel, for test_frr_vpn.py. The tests build on one another, since routers start slowly.

h1 - a - b - c - h2        c uses the bpf data plane. a and b use either, in a boot for each.
"""

import signal
from types import SimpleNamespace

import pytest

from lab import wait_for
from tests.forwarding.dataplane.transfer import Stream, transfer
from tests.interop.bgp_core import Bird, add_frr, line, site, sites, wait_reaches

SLOW = 300  # seconds
FOREIGN_LABEL = 70000


@pytest.fixture(scope="module", params=["kernel", "bpf"], ids="on-{}".format)
def core(module_lab, request):
    a, b, c = line(module_lab, request.param)
    c.dataplane = "bpf"
    for router in (a, b, c):
        router.start_timeout = SLOW
        router.sysctl("net.mpls.platform_labels", 100_000)
        for name in router.interfaces:
            router.sysctl(f"net.mpls.conf.{name}.input", 1)
    b.ip(f"-M route add {FOREIGN_LABEL} dev lo")
    frr = {a: add_frr(module_lab, a, c), c: add_frr(module_lab, c, a), b: module_lab.frr(b, daemons=[])}
    for router in (a, b, c):
        router.start()
    return SimpleNamespace(lab=module_lab, a=a, b=b, c=c, frr=frr, hosts={})


def copies(router, version):
    return router.ip(f"-{version} route show table 646", check=False)


def test_another_programs_label_in_our_range_is_reported(core):
    assert f"collide with another program's routes in the kernel: {FOREIGN_LABEL}" in core.b.log()
    assert "collide" not in core.a.log()


def test_birds_routes_cross_the_core(core):
    birds = [Bird(core.lab, core.a, core.c), Bird(core.lab, core.c, core.a)]
    try:
        wait_reaches(core.a, core.c, timeout=SLOW)
    finally:
        for bird in birds:
            bird.stop()
    wait_for(lambda: sites(core.c)[0] not in copies(core.a, 4), "the copy to go with its route", SLOW)


def test_frrs_routes_cross_the_core(core):
    core.lab.restore_routes()
    for router, frr in core.frr.items():  # IPv4 by OSPF, and IPv6 by routes that zebra finds in the kernel
        router.ip("-4 route flush proto boot")
        frr.daemons = [*frr.daemons, "ospfd"]
        frr.config += frr.ospf_config().replace("dead-interval 10", "dead-interval 120").replace("0.0.0/8", "0.0.0/16")
        frr.config += f"router ospf\n network {router.loopback}/32 area 0\nexit\n"
        frr.start()
    wait_reaches(core.a, core.c, timeout=SLOW)
    for version, prefix in zip((4, 6), sites(core.c), strict=True):
        assert (prefix in copies(core.a, version)) == (core.a.dataplane == "kernel")  # bpf needs no route
        transfer(core.a, site(core.a, version), core.c, site(core.c, version), 1)


def add_vpn_site(core, edge, other):
    host = core.hosts[edge] = core.lab.host(f"h{edge.number}")
    link = core.lab.link(edge, host)
    edge.ip_batch(["link add red type vrf table 10", "link set red up", f"link set {link.a.interface} master red"])
    edge.ip(f"address replace {link.a.address6}/64 dev {link.a.interface}")
    host.ip_batch([f"route add default via {link.a.address}", f"route add ::/0 via {link.a.address6}"])
    for prefix, gateway in ((host.loopback, link.b.address), (host.loopback6, link.b.address6)):
        edge.ip(f"route add {prefix} via {gateway} vrf red")
    lines = []
    for version, peer in ((4, other.loopback), (6, other.loopback6)):
        lines += [
            "router bgp 65000",
            f" address-family ipv{version} vpn",
            f"  neighbor {peer} activate",
            " exit",
            "exit",
        ]
        lines += ["router bgp 65000 vrf red", f" address-family ipv{version} unicast", "  redistribute kernel"]
        lines += ["  redistribute connected", "  label vpn export auto", f"  rd vpn export 65000:{edge.number}"]
        lines += ["  rt vpn both 65000:1", "  export vpn", "  import vpn", " exit", "exit"]
    core.frr[edge].configure("\n".join(lines))


@pytest.mark.parametrize("version", [4, 6])
def test_a_vpn_carries_ping_and_tcp(core, version):
    if not core.hosts:
        add_vpn_site(core, core.a, core.c)
        add_vpn_site(core, core.c, core.a)
    if version == 6:  # from a VRF, Linux 6.1 finds no route for its Packet Too Big
        for end in (end for link in core.lab.links[:2] for end in (link.a, link.b)):
            end.node.ip(f"link set {end.interface} mtu 1508")
    h1, h2 = core.hosts.values()
    near, far = (host.loopback if version == 4 else host.loopback6 for host in (h1, h2))
    wait_for(lambda: h1.ping(far), "the other site to answer", SLOW)
    transfer(h1, near, h2, far, 4)
    transfer(h2, far, h1, near, 4)


def test_zebra_installs_no_incoming_label_but_bgpds_and_plain_bgp_still_works(core):
    for edge in (core.a, core.c):
        table = core.frr[edge].json("show mpls table", "zebra")
        assert {hop["type"] for entry in table.values() for hop in entry["nexthops"]} == {"BGP"}
        assert all(int(label) < 24000 for label in table)
        assert "LSP Install Failure" not in core.frr[edge].log() and "collide" not in edge.log()
    wait_reaches(core.a, core.c, timeout=SLOW)


def test_the_vpn_outlasts_a_restart_of_forwarding(core):
    connections = core.a.log().count("connected to zebra")
    with Stream(*core.hosts.values()) as stream:
        core.a.crash("forwarding")
        wait_for(lambda: core.a.log().count("connected to zebra") > connections, "the connection", SLOW)
        assert core.hosts[core.a].ping(core.hosts[core.c].loopback, count=20)
        stream.wait_for_more()
    assert stream.lost == []


def test_a_clean_stop_takes_the_labels_off_zebras_routes_and_so_does_cleanup_after_a_crash(core):
    def is_labelled():
        return "encap mpls" in " ".join(core.a.ip(f"route show {core.c.loopback}").split())

    assert is_labelled()
    assert core.a.stop() == 0
    wait_for(lambda: not is_labelled(), "the label to go", SLOW)
    core.a.start()
    wait_for(is_labelled, "the label to return", SLOW)
    core.a.stop(signal.SIGKILL)
    assert is_labelled()
    core.a.cli("cleanup", timeout=SLOW)
    wait_for(lambda: not is_labelled(), "the label to go", SLOW)
