"""One data plane takes over from the other under traffic. test_kernel.py runs this under QEMU."""

import pytest

from forwarding.dataplane import OWN_LINKS, DataplaneError, Kind
from forwarding.dataplane.choose import open_dataplane
from ipc import fec
from tests.forwarding.dataplane.switch import Switch
from tests.forwarding.dataplane.transfer import Stream
from tests.forwarding.dataplane.whole_lsp import Line, host_state

STALE = "203.0.113.1/32"


@pytest.mark.parametrize(("old", "new"), [("kernel", "bpf"), ("bpf", "kernel")])
def test_no_packet_is_lost_even_if_the_first_attempt_crashes_and_nothing_is_left(lab, old, new):
    line = Line(lab, old)
    first, second = line.switches[:2]
    line.provision()
    first.prefix(STALE, first.path(line.links[1], 555), steer=True)
    second.label(555)
    with Stream(line.nodes[0], line.nodes[5]) as stream:
        for _ in range(2):
            for switch in line.switches:
                switch.close(keep_forwarding=True)
                switch.name = new
                assert switch.open().plane.is_waiting
            stream.wait_for_more()
            line.provision()
        for switch in line.switches:
            if switch.plane.adopted:
                switch.sweep(Kind.PREFIX, fec.parse(STALE).__ne__)
            assert switch.counters(Kind.LABEL) == {}
            switch.take_over()
            stream.wait_for_more()
    assert (stream.lost, [switch.problems() for switch in line.switches]) == ([], [[]] * 4)
    assert second.counters(Kind.LABEL)[100].packets
    for switch in (first, second):
        taken_over = without_own_links(host_state(switch.node))
        switch.close()
        switch.open()
        line.provision()
        assert taken_over ^ without_own_links(host_state(switch.node)) == set()
    for switch in line.switches:
        switch.close()


def test_kernel_stays_in_charge_if_bpf_cannot_start(lab):
    router = lab.host("router")
    lab.link(router, lab.host("other"))
    switch = Switch(lab, router, "kernel").open()
    switch.label(100)
    switch.close(keep_forwarding=True)
    router.ip(f"link add {OWN_LINKS[0]} type bridge")
    with router.entered():
        with pytest.raises(DataplaneError, match="cannot set up the veth pair"):
            open_dataplane("bpf", router.directory)
        plane = open_dataplane("auto", router.directory)
        assert (plane.name, plane.is_waiting, list(plane.keys(Kind.LABEL))) == ("kernel", False, [100])
        plane.close()


def test_auto_stays_on_kernel_while_label_routes_of_others_rely_on_it_and_bpf_reports_those(lab):
    router = lab.host("router")
    link = lab.link(router, lab.host("other"))
    switch = Switch(lab, router, "kernel").open()
    router.ip(f"-M route add 300 as 100 via inet {link.b.address}")
    switch.close(keep_forwarding=True)
    switch.name = "auto"
    assert (switch.open().plane.name, "label routes of another program" in switch.plane.reason) == ("kernel", True)
    switch.close()
    assert switch.open().problems() == ["another program has label routes, but net.mpls.conf.*.input is 0 for to-other"]
    router.sysctl("net.mpls.conf.to-other.input", 1)
    assert (switch.plane.name, switch.problems()) == ("bpf", [])
    switch.close()


def without_own_links(state):
    """The lines of a host's state, but of the veth pair, which is new each time, only whether it exists."""
    lines = (line for line in state.splitlines() if "link/ether" not in line)
    return {"the pair" if "lsrd-gso" in line else line for line in lines}
