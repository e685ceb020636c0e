"""The tc action by which the kernel pushes labels for us. push.h describes its use."""

import logging
import struct

from forwarding import classic_bpf as bpf
from forwarding.dataplane.bpf.tc import EGRESS, Filters, encode_action
from forwarding.dataplane.journal import Journal
from forwarding.netlink.attributes import attr, attr_u32
from forwarding.netlink.socket import Netlink, NetlinkError

log = logging.getLogger(__name__)

_PRIORITY = 647  # after lsrd_push
_TCA_MPLS_PARMS, _TCA_MPLS_LABEL = 2, 5
_PUSH_AND_RECLASSIFY = struct.pack("=8xi8xi", 1, 2)  # struct tc_mpls
_PLACEHOLDER = 16
_ACTION = encode_action("mpls", attr(_TCA_MPLS_PARMS, _PUSH_AND_RECLASSIFY) + attr_u32(_TCA_MPLS_LABEL, _PLACEHOLDER))


class PushFilter(Filters):
    """The filter that runs the action, on the GSO path."""

    def __init__(self, netlink: Netlink, journal: Journal, ifindex: int) -> None:
        super().__init__(netlink, journal, _PRIORITY)
        self._ifindex = ifindex
        self.works = False

    def is_missing(self) -> bool:
        return self.works and not self.has(self._ifindex, EGRESS)

    def ensure(self) -> None:
        """Attach the filter, if this kernel has the action. lsrd_push must be there already."""
        try:
            self.add_action(self._ifindex, EGRESS, [bpf.Step(bpf.RETURN, -1)], _ACTION)
            self.works = True
        except NetlinkError as error:
            log.info("TCP is segmented before it enters an LSP, for want of the module act_mpls (%s)", error.strerror)
            self.works = False
