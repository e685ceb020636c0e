"""Keeps the kernel from looking up a label that lies under one whose LSP ends early (RFC 3031 section 3.22).

A label route cannot ask whether its label is the last. So the route of such a label sends to lo with a MAC address that
is not lo's, which makes the kernel drop whatever was under the label. A tc filter then takes back what is IP. It is in
classic BPF, since it is needed only where the companion cannot run.
"""

import struct

from forwarding import classic_bpf as bpf
from forwarding.classic_bpf import Step
from forwarding.dataplane import DataplaneError, Path
from forwarding.dataplane.bpf.tc import INGRESS, Filters, encode_action
from forwarding.dataplane.journal import Journal
from forwarding.label_stack import ETH_P_MPLS
from forwarding.netlink import constants as c
from forwarding.netlink.attributes import attr
from forwarding.netlink.socket import Netlink, NetlinkError

PATH = Path(c.LOOPBACK_IFINDEX, b"\x02\x00lsrd")

_PRIORITY = 647  # not the companion's, which takes over every filter that has its own
_TCA_SKBEDIT_PARMS, _TCA_SKBEDIT_PTYPE = 2, 7
_GO_ON = struct.pack("=8xi8x", -1)  # struct tc_skbedit, with TC_ACT_UNSPEC: the host's own filters come next
_PACKET_HOST = bytes(2)
_IS_IP_FOR_PATH: list[Step | str] = [
    Step(bpf.LOAD, 0),
    Step(bpf.IF_EQUAL, int.from_bytes(PATH.address[:4]), otherwise="no"),
    Step(bpf.LOAD_HALF, 4),
    Step(bpf.IF_EQUAL, int.from_bytes(PATH.address[4:]), otherwise="no"),
    Step(bpf.LOAD, bpf.PROTOCOL),
    Step(bpf.IF_EQUAL, ETH_P_MPLS, then="no"),
    Step(bpf.RETURN, -1),
    "no",
    Step(bpf.RETURN, 0),
]


class LoopbackFilter(Filters):
    """The filter on lo that lets IP route the packets which took PATH."""

    def __init__(self, netlink: Netlink, journal: Journal) -> None:
        super().__init__(netlink, journal, _PRIORITY)
        self._failure = ""

    def ensure(self) -> None:
        """Attach the filter if it is missing."""
        if self.has(c.LOOPBACK_IFINDEX, INGRESS):
            return
        edit = attr(_TCA_SKBEDIT_PARMS, _GO_ON) + attr(_TCA_SKBEDIT_PTYPE, _PACKET_HOST)
        try:
            self.add_action(c.LOOPBACK_IFINDEX, INGRESS, _IS_IP_FOR_PATH, encode_action("skbedit", edit))
            self._failure = ""
        except (NetlinkError, DataplaneError) as error:
            self._failure = f": {getattr(error, 'strerror', error)}"

    def problem(self) -> str:
        if self.has(c.LOOPBACK_IFINDEX, INGRESS):
            return ""
        return f"packets whose LSP ends early are dropped, since lo lacks the tc filter of lsrd{self._failure}"
