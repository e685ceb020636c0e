"""One data plane takes over from the other under traffic. test_kernel.py runs this under QEMU."""

import pytest

from forwarding.dataplane import Kind
from ipc import fec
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


def without_own_links(state):
    """The lines of a host's state, but of the veth pair, which is new each time, only whether it exists."""
    lines = (line for line in state.splitlines() if "link/ether" not in line)
    return {"the pair" if "lsrd-gso" in line else line for line in lines}
