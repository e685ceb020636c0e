"""The traffic of whole_lsp.py across emulated e1000 NICs, whose driver and hardware act on offloads as veth does not.

tests/interop/test_debian_bpf.py runs it.
"""

import contextlib
import re

import pytest

from lab.network import Link
from tests import emulated
from tests.forwarding.dataplane import whole_lsp
from tests.forwarding.dataplane.bench import both_versions
from tests.forwarding.dataplane.transfer import transfer

OFFLOADS = ("tx-checksumming", "rx-checksumming", "tcp-segmentation-offload", "generic-receive-offload")


@pytest.fixture(scope="module")
def line(module_lab):
    with contextlib.ExitStack() as stack:

        def create(link):
            stack.enter_context(emulated.nics(link.a, link.b))
            for end in (link.a, link.b):
                link.set_up(end)

        with pytest.MonkeyPatch.context() as patch:
            patch.setattr(Link, "create", create)
            line = whole_lsp.Line(module_lab, "bpf")
        for link in line.links:
            for end in (link.a, link.b):
                emulated.wait_for_carrier(end)
        yield line
        for switch in line.switches:
            switch.close()


def counted(end, name):
    return int(re.search(rf"\b{name}: (\d+)", end.node.run("ethtool", "-S", end.interface).stdout)[1])


class TestAcrossNics:
    megabytes = 2

    shared = whole_lsp.WholeLsp
    test_bulk_tcp = shared.test_bulk_tcp_crosses_at_the_default_mtu
    test_own_datagrams = shared.test_own_datagrams_learn_the_mtu_and_are_fragmented
    test_unfinished_checksum = shared.test_datagram_whose_checksum_was_left_to_the_link_is_fragmented_in_transit
    test_restart = shared.test_restart_adopts_the_entries_and_loses_no_packet

    @both_versions
    @pytest.mark.parametrize("tunnel", [(), (300, 301)], ids=["plain", "growing in transit"])
    def test_offloads_stay_on_and_no_checksum_is_wrong(self, line, tunnel, version):
        line.provision(tunnel)
        h1, h2 = line.nodes[::5]
        transfer(h1, whole_lsp.address(h1, version), h2, whole_lsp.address(h2, version), self.megabytes)
        for end in (end for link in line.links for end in (link.a, link.b)):
            shown = end.node.run("ethtool", "-k", end.interface).stdout
            assert [name for name in OFFLOADS if f"{name}: on" not in shown] == []
        assert counted(line.links[0].a, "tx_tcp_seg_good") > 0
        for node in line.nodes:  # TCP would mend it by sending again
            assert set(re.findall(r"InCsumErrors +(\d+)", node.run("nstat", "-asz").stdout)) == {"0"}
