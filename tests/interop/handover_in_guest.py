"""Changes of the data plane under Debian's kernel. test_debian_handover.py runs it."""

from tests.release.handover import HIDDEN, Network
from tests.support.releases import release_source


def host_state(router):
    """The label routes, our prefixes, the programs on the links, and whether the kernel accepts labels."""
    links = [link["ifname"] for link in router.ip_json("link show")]
    shown = "".join(router.run("tc", "filter", "show", "dev", link, "ingress").stdout for link in links)
    return (
        bool(router.ip("-M route")),
        {route["dst"] for route in router.ip_json("route show table all proto 201") if "." in route["dst"][:4]},
        {name for name in ("lsrd_ingress", "lsrd_gso_path", "lsrd_kernel_in", "lsrd_to_core") if name in shown},
        router.sysctl(f"net.mpls.conf.{router.interfaces[0]}.input") != "0",
    )


def test_routers_move_from_the_last_release_to_bpf_and_back_to_kernel_and_lose_no_packet(lab):
    net = Network(lab, "auto", release_source("0.2.0"))
    a, b = net.a, net.b
    on_kernel = {router: host_state(router) for router in (a, b)}
    assert on_kernel[a][2] == {"lsrd_kernel_in", "lsrd_to_core"}
    for router, steered in ((a, {HIDDEN}), (b, set())):
        with net.losing_nothing():
            assert "the bpf data plane has taken over" in net.restart(router, "auto")
        assert host_state(router) == (False, steered, {"lsrd_ingress", "lsrd_gso_path"}, False)
    for router in (a, b):
        with net.losing_nothing():
            assert "the kernel data plane has taken over" in net.restart(router, "kernel")
        assert host_state(router) == on_kernel[router]
