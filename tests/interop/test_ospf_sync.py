"""examples/ospf_sync.py, between lsrd and the OSPF daemon beside it."""

import shlex
import sys
import time

import pytest

from lab.peer import ScriptedPeer
from tests.support import LDP, REPOSITORY, wait_until_equal
from tests.support.ldp import EXT, diagnosis, interface_path, wait_diagnosis


def run_recipe(router, ospf):
    vtysh = shlex.join(["vtysh", "--vty_socket", str(ospf.directory), "--config_dir", str(ospf.directory)])
    options = ["--cost", 20, "--gnmic", "gnmic -a 127.0.0.1:9339 --insecure", "--vtysh", vtysh]
    router.spawn(sys.executable, REPOSITORY / "examples/ospf_sync.py", *options)


@pytest.mark.needs("root", "frr", "gnmic")
def test_cost_is_high_except_while_ldp_is_synchronised(lab):
    router, other = lab.router("r"), lab.host("p")
    lab.link(router, other)
    lab.add_routes()
    ospf = lab.frr(router, daemons=("ospfd",))
    ospf.config = ospf.ospf_config()
    lab.start()
    router.enable_ldp()
    router.gnmi.update(f"{LDP}/global/{EXT}igp-synchronization-delay", 300)
    run_recipe(router, ospf)

    def cost():
        return ospf.json("show ip ospf interface to-p", "ospfd")["interfaces"]["to-p"]["cost"]

    wait_until_equal(cost, 65535)
    with ScriptedPeer(other.loopback, other.netns) as peer:
        peer.send_hellos("to-r")
        peer.establish(router.loopback)
        router.wait_sessions(other)
        assert router.gnmi.get(f"{interface_path('to-p')}/lsrd-ldp:igp-synchronized") is False
        router.gnmi.update(f"{interface_path('to-p')}/{EXT}igp-synchronization-delay", 3)
        wait_until_equal(cost, 20)
    wait_until_equal(cost, 65535)
    router.gnmi.delete(interface_path("to-p"))
    wait_until_equal(cost, 20)


@pytest.mark.interop
@pytest.mark.needs("root", "frr", "gnmic")
@pytest.mark.timeout(400)
@pytest.mark.parametrize(
    ("frr_at", "seconds"), [(None, 60), (0, 90), (2, 200)], ids=["lsrd", "passive-frr", "active-frr"]
)
def test_a_triangle_converges_with_default_gtsm(lab, frr_at, seconds):
    """LDP comes last to the link between the first and the third router, whose cost is high by then."""
    nodes = [lab.host(f"r{n}") if n == frr_at else lab.router(f"r{n}") for n in range(3)]
    lab.chain(*nodes, nodes[0])
    ospf = [lab.frr(node, daemons=("ospfd", "ldpd") if n == frr_at else ("ospfd",)) for n, node in enumerate(nodes)]
    for n, frr in enumerate(ospf):
        frr.config = frr.ospf_config() + (frr.ldp_config() if n == frr_at else "")
    lab.start()
    routers = {n: node for n, node in enumerate(nodes) if n != frr_at}
    ends = [(routers[n], nodes[2 - n]) for n in (0, 2) if n in routers]
    for n, router in routers.items():
        router.enable_ldp(None if n == 1 else ["to-r1"])
        if n != 1:  # Without an address family it sends no hellos, and so is not synchronised.
            router.gnmi.update(interface_path(f"to-r{2 - n}"), {})
        run_recipe(router, ospf[n])

    def links_used():
        return [[route.get("dev") for route in near.ip_json(f"route show {far.loopback}")] for near, far in ends]

    wait_until_equal(links_used, [["to-r1"]] * len(ends), timeout=60)
    started = time.monotonic()
    for near, far in ends:
        near.gnmi.update(f"{interface_path(f'to-{far.name}')}/address-families/ipv4/enabled", True)
    wait_until_equal(links_used, [[f"to-{far.name}"] for _, far in ends], timeout=seconds)
    print(f"converged in {time.monotonic() - started:.1f} s")
    for near, far in ends:
        assert near.gnmi.get(f"{interface_path(f'to-{far.name}')}/lsrd-ldp:igp-synchronized") is True
        if frr_at is None:
            wait_diagnosis(near, far, "minimum-ttl", 255)
        assert diagnosis(near, far, "flaps") == 0
