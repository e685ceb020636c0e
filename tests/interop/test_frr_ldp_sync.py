"""FRR's own `mpls ldp-sync`, fed by lsrd through zebra."""

import pytest

from lab.peer import MAPPING, ScriptedPeer, label_message
from tests.interop.bgp_core import add_site, configure, site_stream, sites, wait_reaches
from tests.support import LDP, wait_for, wait_until_equal
from tests.support.ldp import EXT, interface_path

pytestmark = pytest.mark.needs("root", "frr", "ping")

IGPS = {
    "ospfd": lambda frr: f"{frr.ospf_config()}router ospf\n mpls ldp-sync\nexit\n",
    "isisd": lambda frr: f"{frr.isis_config()}router isis lab\n mpls ldp-sync\nexit\n",
}


def test_the_cost_is_high_except_while_ldp_is_synchronised(lab):
    router, other = lab.router("r"), lab.host("p")
    lab.link(router, other)
    lab.add_routes()
    frr = lab.frr(router, daemons=["ospfd"])
    frr.config = IGPS["ospfd"](frr)
    configure(router, frr, families=[4])
    lab.start()

    def is_high():
        return frr.json("show ip ospf interface to-p", "ospfd")["interfaces"]["to-p"]["cost"] == 65535

    wait_until_equal(is_high, True)
    frr.restart()
    wait_until_equal(is_high, True)
    with ScriptedPeer(other.loopback, other.netns) as peer:
        peer.send_hellos("to-r")
        session = peer.establish(router.loopback)
        session.send(label_message(MAPPING, f"{other.loopback}/32", 3))
        wait_until_equal(is_high, False)
        router.stop()
        wait_until_equal(is_high, True)


@pytest.mark.interop
@pytest.mark.parametrize("igp", IGPS)
def test_no_packet_is_lost_when_a_link_of_a_triangle_returns(lab, igp):
    """The edges are a and d, which hangs off c. Without labels, c would drop what a sends it."""
    a, b, c, d = routers = [lab.router(name, dataplane="bpf") for name in "abcd"]
    *_, direct = lab.chain(a, b, c, a)
    lab.link(c, d)
    frr = {router: lab.frr(router, daemons=[igp]) for router in routers}
    for router in routers:
        frr[router].config = IGPS[igp](frr[router])
        configure(router, frr[router], families=[4])
    for edge, other in ((a, d), (d, a)):
        frr[edge].daemons = [igp, "bgpd"]
        frr[edge].config += frr[edge].bgp_config([other], sites(edge))
        if igp == "ospfd":
            frr[edge].config = frr[edge].config.replace(
                "network 10.0.0.0/8 area 0", f"network 10.0.0.0/16 area 0\n network {edge.loopback}/32 area 0"
            )
        add_site(edge)
    direct.down()
    lab.start()
    for router in (a, c):  # long enough for the IGP's adjacency to come up first
        router.gnmi.update(f"{LDP}/global/{EXT}igp-synchronization-delay", 5)

    def link_in_use():
        return [route.get("dev") for route in a.ip_json(f"route show {sites(d)[0]}")]

    def cost(near, far):
        routes = frr[near].json("show ip route", "zebra").get(f"{far.loopback}/32", ())
        return min((route["metric"] for route in routes), default=65535)

    wait_for(lambda: cost(a, d) < 100 and cost(d, a) < 100, "the other links to be synchronised", 150)
    wait_reaches(a, d, [4])
    assert link_in_use() == ["to-b"] and c.ip(f"route show match {sites(d)[0]}") == ""
    with site_stream(a, d) as there, site_stream(d, a) as back:
        direct.up()
        wait_for(lambda: link_in_use() == ["to-c"], "the direct link to be used", 90)
        assert a.gnmi.get(f"{interface_path('to-c')}/lsrd-ldp:igp-synchronized") is True
        wait_for(lambda: "to-a" in c.ip(f"route show {a.loopback}"), "the way back to use it", 90)
        there.wait_for_more()
        back.wait_for_more()
    assert (there.lost, back.lost) == ([], [])
