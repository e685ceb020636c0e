"""The packets that the programs hand to the process, because they need an ICMP error from the host's own stack."""

import contextlib
import socket
import struct
import time
from typing import NamedTuple

from forwarding import ip
from forwarding.addresses import DISCARD_PORT, address_text, family_of
from forwarding.dataplane import OWN_LINKS, icmp
from forwarding.dataplane.bpf.bridged_mtus import BridgedMtus
from forwarding.dataplane.bpf.libbpf import Map
from forwarding.dataplane.bpf.maps import layout
from forwarding.dataplane.fragments import allows_fragments, fragment
from forwarding.dataplane.packet_thread import PacketThread
from forwarding.label_stack import ETH_P_MPLS, split_stack
from forwarding.netlink.socket import set_receive_buffer

_ETHERTYPE = 0x88B5
_PUNT = struct.Struct("=HIIIIQ")  # what follows the Ethernet header in `struct punt`
_ETHERNET = struct.Struct("!6s6xH")  # destination, ethertype
_LEARNING_SECONDS = 0.1  # in which packets that were sent before the kernel knew the MTU may still come
_FORGET_SECONDS = 1.5  # after such a pause a packet counts as the first again
_PATH_MTU_OPTIONS = {4: (socket.IPPROTO_IP, 14), 16: (socket.IPPROTO_IPV6, 24)}  # IP_MTU and IPV6_MTU, by address size
_FLOW_LABELS_TRIED = 64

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
            self.bridged_mtus = BridgedMtus(self._errors)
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
        if punt.resend_ifindex:
            self._send_own(packet, punt, (socket.if_indextoname(punt.resend_ifindex), ethertype, 0, 0, mac))
            return
        if punt.mtu and ethertype == ip.ETH_P_IPV6:
            self.bridged_mtus.tell(packet, punt.origin, punt.mtu)
        self._errors.send(stack, packet, punt.mtu)

    def _send_own(self, packet: bytes, punt: _Punt, link: _LinkAddress) -> None:
        """Send a packet of this host in fragments, unless its socket ignores the path MTU, and tell the kernel the MTU.

        An error about the packet itself would make a connected socket fail once, so the first is about another. If
        packets keep coming, their socket ignores the path MTU, or a firewall dropped that error as unrelated.
        """
        mtu, mark, (source, destination) = punt.mtu, punt.mark, ip.addresses(packet)
        sent_at = punt.at / 1e9  # it may have waited for us since
        while self._told and sent_at - self._told[oldest := next(iter(self._told))].last_at > _FORGET_SECONDS:
            del self._told[oldest]
        told, is_known = self._told.pop(destination, None), _kernel_knows(mtu, packet, mark)
        if told and told.was_learnt and not is_known:
            told = None  # it forgets with the route
        learning = not told or sent_at - told.first_at < _LEARNING_SECONDS
        # Linux notes an IPv6 MTU for one of a route's next hops, which it picks by the flow label in the error.
        tries = _FLOW_LABELS_TRIED if not told and len(source) == 16 else int(learning)
        for flow_label in range(tries):
            self._tell_kernel(icmp.echo_reply(source, destination, packet, flow_label), mtu)
            if _kernel_knows(mtu, packet, mark):
                break
        if learning or not is_known or allows_fragments(packet):
            self._socket.setsockopt(socket.SOL_SOCKET, socket.SO_PRIORITY, layout.U32.pack(punt.priority))
            self._socket.setsockopt(socket.SOL_SOCKET, socket.SO_MARK, layout.U32.pack(mark))
            for piece in fragment(packet, mtu):  # lsrd_egress labels these
                self._socket.sendto(piece, socket.MSG_DONTWAIT, link)
        if not learning:
            self._tell_kernel(packet, mtu)
        now = time.monotonic()
        self._told[destination] = _Told(told.first_at if told else now, now, _kernel_knows(mtu, packet, mark))

    def _tell_kernel(self, about: bytes, mtu: int) -> None:
        with contextlib.suppress(OSError):  # a firewall's refusal
            self._errors.send(b"", about, mtu)


def _kernel_knows(mtu: int, packet: bytes, mark: int) -> bool:
    """Whether the kernel's path MTU for a packet of its own is no larger."""
    source, destination = ip.addresses(packet)
    with contextlib.suppress(OSError), socket.socket(family_of(source), socket.SOCK_DGRAM) as asker:
        asker.setsockopt(socket.SOL_SOCKET, socket.SO_MARK, layout.U32.pack(mark))
        asker.bind((address_text(source), 0))
        asker.connect((address_text(destination), DISCARD_PORT))  # sends nothing
        return asker.getsockopt(*_PATH_MTU_OPTIONS[len(source)]) <= mtu
    return False
