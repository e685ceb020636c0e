"""Whole routers with the bpf data plane: h1 - r1 = r2 - r3 - h2."""

from types import SimpleNamespace

import pytest

from tests.forwarding.lfib.pseudowires.network import CORE_MTU, join, wait_up
from tests.support import (
    LDP,
    ldp_config,
)
from tests.support.pseudowires import (
    attach_host,
)


@pytest.fixture(scope="module")
def built(module_lab):
    lab = module_lab
    r1, r2, r3 = routers = [lab.router(name, dataplane="bpf") for name in ("r1", "r2", "r3")]
    core = [lab.link(r1, r2), lab.link(r1, r2), lab.link(r2, r3)]
    for end in (end for link in core for end in (link.a, link.b)):
        end.node.ip(f"link set {end.interface} mtu {CORE_MTU}")
    lab.add_routes()
    ldp = {router: ldp_config(router, list(router.interfaces), families=(4, 6)) for router in routers}
    h1, h2 = attach_host(lab, r1, "h1", 1), attach_host(lab, r3, "h2", 2)
    lab.start()
    for router, config in ldp.items():
        config["global"]["graceful-restart"] = {"enabled": True}
        config["peers"] = {"ietf-mpls-ldp-extended:dual-stack-transport-preference": {"max-wait": 1}}
        router.gnmi.replace(LDP, config)
    return SimpleNamespace(r1=r1, r2=r2, r3=r3, h1=h1, h2=h2, core=core, lab=lab)


@pytest.fixture
def net(built):
    join(built)
    wait_up(built, control_word=True, stale=False)
    return built
