"""The tc filters that run our programs on a link. Unlike BPF links, filters outlive the process."""

import contextlib
import errno
import functools
import socket
import struct
from collections.abc import Sequence

from forwarding import classic_bpf
from forwarding.dataplane import OWN_LINKS, DataplaneError
from forwarding.dataplane.journal import Journal
from forwarding.netlink import constants as c
from forwarding.netlink.attributes import attr, integer, parse_attrs
from forwarding.netlink.pyroute import TcMessage, encode, for_link
from forwarding.netlink.socket import Netlink, NetlinkError

INGRESS, EGRESS = 0xFFFF_FFF2, 0xFFFF_FFF3  # the directions, as the parent of a filter
_CLSACT = encode(TcMessage, handle=0xFFFF_0000, parent=0xFFFF_FFF1, TCA_KIND="clsact")  # or else an ingress qdisc
_ALL_FILTERS = {direction: encode(TcMessage, parent=direction) for direction in (INGRESS, EGRESS)}
_HANDLE_AND_INFO = struct.Struct("=8xI4xI")  # a tcmsg
_TCA_OPTIONS, _TCA_BPF_ACT, _TCA_BPF_OPS_LEN, _TCA_BPF_OPS, _TCA_BPF_ID = 2, 1, 4, 5, 11
_TCA_ACT_KIND, _TCA_ACT_OPTIONS = 1, 2
_PRIORITY = 646  # earlier filters, such as a firewall's, see a packet before we take it
_ETH_P_ALL = 3
_HANDLE = 646
_TCA_BPF_FLAG_ACT_DIRECT = 1
_TC_ACT_SHOT = 2
_DROP_ALL = classic_bpf.assemble([classic_bpf.Step(classic_bpf.RETURN, _TC_ACT_SHOT)]).tobytes()
_GONE = (errno.ENOENT, errno.ENODEV, errno.EINVAL)


class Filters:
    """Adds and removes our filter in each direction of a link, and the clsact qdisc that holds them."""

    def __init__(self, netlink: Netlink, journal: Journal, priority: int = _PRIORITY) -> None:
        self._netlink = netlink
        self._journal = journal
        self._info = priority << 16 | socket.htons(_ETH_P_ALL)
        self.holds = False
        """Whether `attach` leaves the programs of an earlier process running, until `release`."""
        self._held: dict[tuple[int, int], tuple[str, int]] = {}

    def attach(self, ifindex: int, direction: int, name: str, fd: int) -> None:
        """Add our filter, or give it another program without a gap. Raises NetlinkError or DataplaneError."""
        if self.holds:
            self._ensure_clsact(ifindex)
            self._held[ifindex, direction] = name, fd
        else:
            self._replace(ifindex, direction, TCA_BPF_FD=fd, TCA_BPF_NAME=name)

    def release(self) -> None:
        """Attach the programs that were held back, in their order."""
        self.holds, held, self._held = False, self._held, {}
        for hook, program in held.items():
            with contextlib.suppress(NetlinkError, DataplaneError):  # it has gone, or shows as in need of repair
                self.attach(*hook, *program)

    def add_action(self, ifindex: int, direction: int, match: Sequence[classic_bpf.Step | str], action: bytes) -> None:
        """Add or replace our filter with one that runs an action, given as its attributes. Raises as `attach`."""
        code = classic_bpf.assemble(match).tobytes()
        options = attr(_TCA_BPF_OPS_LEN, struct.pack("=H", len(code) // 8)) + attr(_TCA_BPF_OPS, code)
        options += attr(_TCA_BPF_ACT, attr(1, action))
        self._ensure_clsact(ifindex)
        request = self._encode_filter(ifindex, direction) + attr(_TCA_OPTIONS, options)
        self._netlink.request(c.RTM_NEWTFILTER, c.NLM_F_CREATE | c.NLM_F_REPLACE, request)

    def drop_all(self, ifindex: int, direction: int) -> None:
        """The same for a program that drops every frame. It is classic BPF, which needs neither libbpf nor maps."""
        self._held.pop((ifindex, direction), None)
        self._replace(ifindex, direction, TCA_BPF_OPS_LEN=1, TCA_BPF_OPS=_DROP_ALL)

    def _replace(self, ifindex: int, direction: int, **program: object) -> None:
        self._ensure_clsact(ifindex)
        request = self._encode_filter(ifindex, direction, **program)
        self._netlink.request(c.RTM_NEWTFILTER, c.NLM_F_CREATE | c.NLM_F_REPLACE, request)

    def detach(self, ifindex: int) -> None:
        """Remove our filters, and the qdisc if we made it and nobody else has come to use it."""
        for direction in (INGRESS, EGRESS):
            self._held.pop((ifindex, direction), None)
            self._delete(c.RTM_DELTFILTER, self._encode_filter(ifindex, direction))
        if self.made_qdisc(ifindex) and not self._dump(ifindex, INGRESS) and not self._dump(ifindex, EGRESS):
            self._delete(c.RTM_DELQDISC, for_link(_CLSACT, ifindex))
        self._journal.forget(_journal_key(ifindex))

    def detach_all(self) -> None:
        """`detach` from each of the router's links on which this process or an earlier one added anything."""
        made_qdisc = (ifindex for ifindex, _ in socket.if_nameindex() if self.made_qdisc(ifindex))
        for ifindex in {*self.links(), *made_qdisc}:
            self.detach(ifindex)

    def links(self) -> list[int]:
        """The router's links that have a filter of ours."""
        links = [ifindex for ifindex, name in socket.if_nameindex() if name not in OWN_LINKS]
        return [link for link in links if any(self.has(link, way) for way in (EGRESS, INGRESS))]

    def made_qdisc(self, ifindex: int) -> bool:
        """Whether this process or an earlier one added the link's clsact qdisc."""
        return _journal_key(ifindex) in self._journal

    def has(self, ifindex: int, direction: int) -> bool:
        """Whether one direction of a link has our filter."""
        return (ifindex, direction) in self._held or bool(self._find(ifindex, direction))

    def runs_program(self, ifindex: int, direction: int) -> bool:
        """Whether it has our filter with a program that was attached, or is held back."""
        return (ifindex, direction) in self._held or bool(self.program_id(ifindex, direction))

    def program_id(self, ifindex: int, direction: int) -> int:
        """The ID of the program that our filter runs; 0 if there is no such filter, or it is that of `drop_all`."""
        options = parse_attrs(self._find(ifindex, direction), _HANDLE_AND_INFO.size).get(_TCA_OPTIONS, b"")
        return integer(parse_attrs(options), _TCA_BPF_ID)

    def _find(self, ifindex: int, direction: int) -> bytes:
        found = self._dump(ifindex, direction)
        return next((each for each in found if _HANDLE_AND_INFO.unpack_from(each) == (_HANDLE, self._info)), b"")

    def _ensure_clsact(self, ifindex: int) -> None:
        # This changes nothing, and tells what is there. A dump would list the qdiscs of all links.
        try:
            self._netlink.request(c.RTM_NEWQDISC, 0, for_link(_CLSACT, ifindex))
            return
        except NetlinkError as error:
            if error.errno == errno.EINVAL:
                advice = "replace that with clsact, which takes the same filters"
                raise DataplaneError(f"it has an ingress qdisc; {advice}") from error
            if error.errno != errno.ENOENT:
                raise
        self._journal.remember(_journal_key(ifindex), "absent")
        self._netlink.request(c.RTM_NEWQDISC, c.NLM_F_CREATE | c.NLM_F_EXCL, for_link(_CLSACT, ifindex))

    def _encode_filter(self, ifindex: int, direction: int, **program: object) -> bytes:
        return for_link(_filter_template(self._info, direction, **program), ifindex)

    def _dump(self, ifindex: int, direction: int) -> list[bytes]:
        """All filters in one direction of a link, whoever added them."""
        return self._netlink.dump(c.RTM_GETTFILTER, for_link(_ALL_FILTERS[direction], ifindex))

    def _delete(self, kind: int, payload: bytes) -> None:
        try:
            self._netlink.request(kind, 0, payload)
        except NetlinkError as error:
            if error.errno not in _GONE:
                raise


def encode_action(kind: str, options: bytes) -> bytes:
    return attr(_TCA_ACT_KIND, f"{kind}\0".encode()) + attr(_TCA_ACT_OPTIONS | c.NLA_F_NESTED, options)


def _journal_key(ifindex: int) -> str:
    return f"clsact/{ifindex}"


@functools.lru_cache
def _filter_template(info: int, direction: int, **program: object) -> bytes:
    """Our filter on no link as yet, with the options of its program if it is given one."""
    options = {"TCA_OPTIONS": {**program, "TCA_BPF_FLAGS": _TCA_BPF_FLAG_ACT_DIRECT}} if program else {}
    return encode(TcMessage, parent=direction, handle=_HANDLE, info=info, TCA_KIND="bpf", **options)
