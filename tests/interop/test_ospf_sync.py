"""examples/ospf_sync.py, between lsrd and the OSPF daemon beside it."""

import shlex
import sys

import pytest

from lab.peer import ScriptedPeer
from tests.support import LDP, REPOSITORY, wait_until_equal
from tests.support.ldp import EXT, interface_path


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
    vtysh = shlex.join(["vtysh", "--vty_socket", str(ospf.directory), "--config_dir", str(ospf.directory)])
    options = ["--cost", 20, "--gnmic", "gnmic -a 127.0.0.1:9339 --insecure", "--vtysh", vtysh]
    router.spawn(sys.executable, REPOSITORY / "examples/ospf_sync.py", *options)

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
