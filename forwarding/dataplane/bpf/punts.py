"""The packets that the programs hand to the process, because they need an ICMP error from the host's own stack."""

import contextlib
import socket
import struct
import time
from typing import NamedTuple

from forwarding import ip
from forwarding.dataplane import OWN_LINKS, icmp
from forwarding.dataplane.bpf.libbpf import Map
from forwarding.dataplane.bpf.maps import layout
from forwarding.dataplane.bpf.path_mtus import PRETEXT, PathMtus, kernel_knows
from forwarding.dataplane.fragments import allows_fragments, fragment
from forwarding.dataplane.packet_thread import PacketThread
from forwarding.label_stack import ETH_P_MPLS, split_stack
from forwarding.netlink.socket import set_receive_buffer

_ETHERTYPE = 0x88B5
_PUNT = struct.Struct("=HIIIIQ")  # what follows the Ethernet header in `struct punt`
_ETHERNET = struct.Struct("!6s6xH")  # destination, ethertype
_LEARNING_SECONDS = 0.1  # in which packets that were sent before the kernel knew the MTU may still come
_FORGET_SECONDS = 1.5  # after such a pause a packet counts as the first again

_LinkAddress = tuple[str, int, int, int, bytes]


class _Punt(NamedTuple):
    """The fields of `struct punt`."""

    mtu: int
    resend_ifindex: int
    priority: int
    mark: int
    origin: int
    at: int


class _Told(NamedTuple):
    """When the kernel had been told the MTU for a destination, and whether it knew it afterwards."""

    first_at: float
    last_at: float
    was_learnt: bool


class Punts:
    """Sends the errors, and sends the router's own oversized datagrams again in fragments. Raises OSError.

    The programs limit the rate of errors. They send errors themselves while nobody reads here.
    """

    def __init__(self, punted_at: Map, process_socket: Map) -> None:
        self._punted_at = punted_at
        self._told: dict[bytes, _Told] = {}  # by destination; the latest at the end
        with contextlib.ExitStack() as resources:
            self._errors = resources.enter_context(contextlib.closing(icmp.ErrorSockets()))
            self.path_mtus = PathMtus(self._errors)
            self._socket = resources.enter_context(socket.socket(socket.AF_PACKET, socket.SOCK_DGRAM, 0))
            set_receive_buffer(self._socket, 1 << 20)
            self.listen()
            self._acknowledge()
            resources.enter_context(contextlib.closing(PacketThread(self._socket, self._receive)))
            sign_of_life = resources.enter_context(socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM))
            process_socket.set(layout.ONLY_KEY, struct.pack("=Q", sign_of_life.fileno()))
            self._resources = resources.pop_all()

    def close(self) -> None:
        self._resources.close()

    def listen(self) -> None:
        """Bind to the veth pair, which is needed again when that was made anew."""
        self._socket.bind((OWN_LINKS[0], _ETHERTYPE))

    def _acknowledge(self) -> None:
        self._punted_at.set(layout.ONLY_KEY, bytes(8))

    def _receive(self) -> None:
        self._acknowledge()
        data = self._socket.recv(1 << 16, socket.MSG_DONTWAIT)
        punt = _Punt(*_PUNT.unpack_from(data))
        mac, ethertype = _ETHERNET.unpack_from(data, _PUNT.size)
        payload = data[_PUNT.size + _ETHERNET.size :]
        stack, packet = split_stack(payload) if ethertype == ETH_P_MPLS else (b"", payload)
        if not punt.resend_ifindex:
            self._errors.send(stack, packet, punt.mtu)
            return
        link = socket.if_indextoname(punt.resend_ifindex), ethertype, 0, 0, mac
        if punt.origin:
            self._refuse_forwarded(packet, punt, link)
        elif not packet.endswith(PRETEXT):
            self._send_own(packet, punt, link)

    def _refuse_forwarded(self, packet: bytes, punt: _Punt, link: _LinkAddress) -> None:
        """Send the error. The packet goes on too if its source may have fragmented it, and the kernel will not."""
        _, destination = ip.addresses(packet)
        if self.path_mtus.may_have_joined(packet, punt.origin):
            told = self._take_told(destination, punt)
            if not told or told.was_learnt:  # it forgets with the route
                was_learnt = self.path_mtus.teach_for_others(punt.mtu, destination, punt.mark)
                told = _Told(now := time.monotonic(), now, was_learnt)
            self._told[destination] = told._replace(last_at=time.monotonic())
            if not told.was_learnt:
                self._send_fragments(packet, punt, link)
        self._errors.send(b"", packet, punt.mtu)

    def _send_own(self, packet: bytes, punt: _Punt, link: _LinkAddress) -> None:
        """Send a packet of this host in fragments, unless its socket ignores the path MTU, and tell the kernel the MTU.

        An error about the packet itself would make a connected socket fail once. It gets one only if packets keep
        coming: then their socket ignores the path MTU, or the kernel could not be taught otherwise.
        """
        source, destination = ip.addresses(packet)
        flow = punt.mtu, source, destination, punt.mark
        told, is_known = self._take_told(destination, punt), kernel_knows(*flow)
        if told and told.was_learnt and not is_known:
            told = None  # it forgets with the route
        if not told:
            self.path_mtus.teach(*flow)
        learning = not told or punt.at / 1e9 - told.first_at < _LEARNING_SECONDS  # it may have waited for us since
        if learning or not is_known or allows_fragments(packet):
            self._send_fragments(packet, punt, link)
        if not learning:
            with contextlib.suppress(OSError):  # a firewall's refusal
                self._errors.send(b"", packet, punt.mtu)
        now = time.monotonic()
        self._told[destination] = _Told(told.first_at if told else now, now, kernel_knows(*flow))

    def _take_told(self, destination: bytes, punt: _Punt) -> _Told | None:
        """Remove and return the record of a destination, if it is recent."""
        while self._told and punt.at / 1e9 - self._told[oldest := next(iter(self._told))].last_at > _FORGET_SECONDS:
            del self._told[oldest]
        return self._told.pop(destination, None)

    def _send_fragments(self, packet: bytes, punt: _Punt, link: _LinkAddress) -> None:
        self._socket.setsockopt(socket.SOL_SOCKET, socket.SO_PRIORITY, layout.U32.pack(punt.priority))
        self._socket.setsockopt(socket.SOL_SOCKET, socket.SO_MARK, layout.U32.pack(punt.mark))
        for piece in fragment(packet, punt.mtu):  # lsrd_egress labels these
            self._socket.sendto(piece, socket.MSG_DONTWAIT, link)
