"""The shared traffic tests on the kernel data plane, and what only it does. test_kernel.py runs this under QEMU."""

import itertools
from dataclasses import replace

from forwarding.dataplane import Action, Kind
from forwarding.dataplane.choose import open_dataplane
from lab.network import Link
from tests.forwarding.dataplane.one_router import PREFIX, OneRouter
from tests.forwarding.dataplane.switch import Switch
from tests.forwarding.dataplane.transfer import transfer
from tests.forwarding.dataplane.whole_lsp import WholeLsp


class TestOneRouter(OneRouter):
    plane = "kernel"

    def test_iproute2_shows_the_entries(self, bench, switch):
        switch.label(100, switch.path(bench.east, 200, 201))
        switch.prefix(PREFIX[4], switch.path(bench.east, 300))
        assert "100 as to 200/201 via inet 10.0.2.2 dev east proto 201" in bench.router.ip("-M route")
        shown = bench.router.ip("route show table 646").split()
        assert " ".join(shown) == "198.51.100.0/24 encap mpls 300 via 10.0.2.2 dev east proto 201 onlink"

    def test_last_label_is_beyond_the_kernels_table(self, bench, switch):
        failed = switch.install(
            Kind.LABEL, [switch.plane.last_in_label, 0xFFFFF], Action((switch.path(bench.east, 200),))
        )
        assert list(failed) == [0xFFFFF]
        assert "platform_labels" in failed[0xFFFFF]


class TestWholeLsp(WholeLsp):
    plane, megabytes = "kernel", 1


def test_auto_prefers_the_kernel(lab):
    router = lab.host("router")
    with router.entered():
        plane = open_dataplane("auto", router.directory)
        plane.close()
    assert (plane.name, plane.reason) == ("kernel", "the kernel has MPLS")


def test_label_routes_of_others_are_left_alone(lab):
    router = lab.host("router")
    link = lab.link(router, lab.host("other"))
    switch = Switch(lab, router, "kernel").open()
    router.ip(f"-M route add 100 as 777 via inet {link.b.address}")
    before = router.ip("-M route")
    failed = switch.install(Kind.LABEL, [100, 101], Action((switch.path(link, 200),)))
    assert failed == {100: "another program has a route for this label"}
    switch.remove(Kind.LABEL, [100])
    switch.close()
    assert router.ip("-M route") == before


def test_bpf_and_kernel_routers_carry_each_others_packets_over_vlans(lab):
    """This kernel is older than most that run the other tests, and has VLANs and the kernel's own MPLS to talk to."""
    nodes = [lab.host(name) for name in ("first", "middle", "last")]
    for number, (a, b) in enumerate(itertools.pairwise(nodes), 1):
        trunk = lab.link(a, b, prefix_length=None)
        ends = [replace(end, interface=f"vlan{number}") for end in (trunk.a, trunk.b)]
        for parent, end in zip((trunk.a, trunk.b), ends, strict=True):
            end.node.ip_batch(
                [
                    f"link add {end.interface} up link {parent.interface} type vlan id {number}",
                    f"address add {end.address}/24 dev {end.interface}",
                ]
            )
        lab.links[-1] = Link(lab, *ends, 24)
    first, middle, last = (Switch(lab, *each).open() for each in zip(nodes, ("kernel", "bpf", "bpf"), strict=True))
    west, east = lab.links
    first.prefix(nodes[2].loopback, first.path(west, 100))
    middle.label(100, middle.path(east, 101, 0))
    last.label(101)
    last.prefix(nodes[0].loopback, last.path(east, 200, 201), steer=True)
    middle.label(200, middle.path(west))
    first.label(201)
    for sender, receiver in (nodes[::2], nodes[::-2]):
        transfer(sender, sender.loopback, receiver, receiver.loopback, 1)
    for switch in (first, middle, last):
        switch.close()
