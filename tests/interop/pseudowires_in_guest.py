"""Pseudowires under Debian's kernel, with its MPLS, VLANs and tc actions. test_debian_pseudowires.py runs it."""

import json
from types import SimpleNamespace

import pytest

from lab import wait_for
from lab.config import ldp_config, root_config
from tests.forwarding.dataplane.transfer import Stream, transfer
from tests.support.mpls import nhlfe, static_lsp
from tests.support.pseudowires import EXPERIMENT, attach_host, pseudowire, raw_socket, reaches, receive_frame

SOURCE = bytes.fromhex("020000000001")
FRAME = b"\xff" * 6 + SOURCE + bytes.fromhex("8100 2007") + EXPERIMENT + bytes(range(46))
SLOWLY = 300  # seconds


def with_pseudowire(config, entry):
    return config | {"lsrd-pseudowires:pseudowires": {"pseudowire": [entry]}}


def widen(*links):
    for end in (end for link in links for end in (link.a, link.b)):
        end.node.ip(f"link set {end.interface} mtu 1600")


def mac(node, interface):
    return node.ip_json(f"link show {interface}")[0]["address"]


@pytest.mark.parametrize(("asked", "used"), [("auto", "bpf"), ("kernel", "kernel")])
def test_an_end_built_from_tc_actions_exchanges_frames_with_a_vlan_circuit(lab, asked, used):
    """The far end pushes a label that ends here above the pseudowire's."""
    router, far = lab.router("r", dataplane=asked), lab.host("far")
    core = lab.link(router, far)
    widen(core)
    h1, h2 = attach_host(lab, router, "h1", 1), attach_host(lab, far, "h2", 2)
    router.ip("link add vlan5 up link to-h1 type vlan id 5")
    h1.ip_batch(
        ["address flush dev eth0", "link add v up link eth0 type vlan id 5", f"address add {h1.address}/24 dev v"]
    )
    h2.run("ethtool", "-K", "eth0", "tx", "off")  # tc's actions cannot segment
    outer = f"dst_mac {mac(router, 'to-far')} src_mac {mac(far, 'to-r')}"
    rules = [
        *(f"qdisc add dev {interface} clsact" for interface in ("to-h2", "to-r")),
        "filter add dev to-h2 ingress u32 match u32 0 0 action mpls mac_push label 700 action mpls mac_push label 600"
        f" action vlan push_eth {outer} action mirred egress redirect dev to-r",
        "filter add dev to-r ingress protocol mpls_uc flower mpls lse depth 1 label 300 lse depth 2 label 800 bos 1"
        " action vlan pop_eth action mpls pop protocol mpls_uc action mpls pop protocol teb"
        " action mirred egress redirect dev to-h2",
    ]
    far.run("tc", "-batch", "-", input="\n".join(rules) + "\n")
    lsps = [
        static_lsp("out", None, f"{far.loopback}/32", nhlfe(None, core.b.address, 300)),
        static_lsp("in", "pop-and-lookup", 600),
    ]
    mpls = {
        "interfaces": {"interface": [{"name": "to-far", "mpls-enabled": True}]},
        "ietf-mpls-static:static-lsps": {"static-lsp": lsps},
    }
    entry = pseudowire("vlan5", far.loopback, cw_negotiation="non-preferred", transmit_label=800, receive_label=700)
    router.config = with_pseudowire({"ietf-routing:routing": {"ietf-mpls:mpls": mpls}}, entry)
    before = router.run("tc", "qdisc", "show").stdout
    lab.start()
    assert f"data plane: {used}" in router.log()
    wait_for(lambda: reaches(h1, h2.address), timeout=SLOWLY)
    transfer(h1, h1.address, h2, h2.address, 1)
    transfer(h2, h2.address, h1, h1.address, 1)
    with raw_socket(h1, "v") as sender, raw_socket(h2) as receiver:
        sender.send(FRAME)
        assert receive_frame(receiver, SOURCE) == FRAME  # with its own tag, and without the circuit's
    router.stop()
    assert router.run("tc", "filter", "show", "dev", "vlan5", "ingress").stdout  # the circuit stays closed
    router.cli("cleanup", timeout=SLOWLY)
    assert router.run("tc", "qdisc", "show").stdout == before


def test_ldp_joins_the_kernel_data_plane_and_bpf_and_a_crash_loses_no_frame(lab):
    kernel, bpf = lab.router("kernel", dataplane="kernel"), lab.router("bpf", dataplane="bpf")
    widen(lab.link(kernel, bpf))
    lab.add_routes([4])
    for near, far, host in ((kernel, bpf, "h1"), (bpf, kernel, "h2")):
        near.config = with_pseudowire(root_config(ldp_config(near)), pseudowire(f"to-{host}", far.loopback))
    h1, h2 = attach_host(lab, kernel, "h1", 1), attach_host(lab, bpf, "h2", 2)
    for router in (kernel, bpf):  # in turn, since each start takes the one emulated core for most of a minute
        router.start()
    wait_for(lambda: reaches(h1, h2.address), timeout=SLOWLY)
    transfer(h1, h1.address, h2, h2.address, 1)
    transfer(h2, h2.address6, h1, h1.address6, 1)
    with Stream(*(SimpleNamespace(loopback=host.address, socket=host.socket) for host in (h1, h2))) as stream:
        kernel.crash("forwarding")
        wait_for(lambda: kernel.log().count("adopted the kernel data plane"), timeout=SLOWLY)
        (row,) = json.loads(kernel.cli("show", "pseudowires", "--json").stdout)["pseudowires"]
        stream.wait_for_more()
    assert (stream.lost, row["oper-status"], row["control-word"]) == ([], "up", True)
    assert row["sent-frames"] > 700 < row["received-frames"]
