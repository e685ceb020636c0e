"""The packets that the programs hand to the process, because they need an ICMP error from the host's own stack."""

import contextlib
import socket
import struct
import time

from forwarding.dataplane import OWN_LINKS, icmp
from forwarding.dataplane.bpf import layout
from forwarding.dataplane.bpf.libbpf import Map
from forwarding.dataplane.fragments import allows_fragments, fragment
from forwarding.dataplane.packet_thread import PacketThread

_ETHERTYPE = 0x88B5
_ETH_P_MPLS = 0x8847
_PUNT = struct.Struct("=HIII")  # what follows the Ethernet header in `struct punt`
_ETHERNET = struct.Struct("!6s6xH")  # destination, ethertype
_SO_RCVBUFFORCE = 33
_LEARNING_SECONDS = 0.1  # in which packets that were sent before the kernel knew the MTU may still come
_FORGET_SECONDS = 1.5  # after such a pause a packet counts as the first again: the kernel forgets with the route


class Punts:
    """Sends the errors, and sends the router's own oversized datagrams again in fragments. Raises OSError.

    The programs limit the rate of errors. They send errors themselves while nobody reads here.
    """

    def __init__(self, punted_at: Map) -> None:
        self._punted_at = punted_at
        self._told: dict[bytes, tuple[float, float]] = {}  # when first and last, by destination; the latest at the end
        with contextlib.ExitStack() as resources:
            self._errors = resources.enter_context(contextlib.closing(icmp.ErrorSockets()))
            self._socket = resources.enter_context(socket.socket(socket.AF_PACKET, socket.SOCK_DGRAM, 0))
            self._socket.setsockopt(socket.SOL_SOCKET, _SO_RCVBUFFORCE, 1 << 20)
            self._socket.bind((OWN_LINKS[0], _ETHERTYPE))
            self._acknowledge()
            resources.enter_context(contextlib.closing(PacketThread(self._socket, self._receive)))
            self._resources = resources.pop_all()

    def close(self) -> None:
        self._resources.close()

    def _acknowledge(self) -> None:
        self._punted_at.set(layout.ONLY_KEY, bytes(8))

    def _receive(self) -> None:
        self._acknowledge()
        data = self._socket.recv(1 << 16, socket.MSG_DONTWAIT)
        mtu, ifindex, priority, mark = _PUNT.unpack_from(data)
        mac, ethertype = _ETHERNET.unpack_from(data, _PUNT.size)
        payload = data[_PUNT.size + _ETHERNET.size :]
        stack, packet = icmp.split_stack(payload) if ethertype == _ETH_P_MPLS else (b"", payload)
        if not ifindex:
            self._errors.send(stack, packet, mtu)
        elif self._tell_kernel(packet, mtu):
            self._socket.setsockopt(socket.SOL_SOCKET, socket.SO_PRIORITY, layout.U32.pack(priority))
            self._socket.setsockopt(socket.SOL_SOCKET, socket.SO_MARK, layout.U32.pack(mark))
            link = socket.if_indextoname(ifindex), ethertype, 0, 0, mac
            for piece in fragment(packet, mtu):  # lsrd_egress labels these
                self._socket.sendto(piece, socket.MSG_DONTWAIT, link)

    def _tell_kernel(self, packet: bytes, mtu: int) -> bool:
        """Tell the kernel the MTU for a packet of its own, and return whether the packet may still go in fragments.

        An error about the packet itself would make a connected socket fail once, so the first is about another. If
        packets keep coming, their socket ignores the path MTU, or a firewall dropped that error as unrelated.
        """
        now, (_, destination) = time.monotonic(), icmp.addresses(packet)
        while self._told and now - self._told[oldest := next(iter(self._told))][1] > _FORGET_SECONDS:
            del self._told[oldest]
        first, _ = self._told.pop(destination, (now, now))
        self._told[destination] = first, now
        learning = now - first < _LEARNING_SECONDS
        with contextlib.suppress(OSError):  # a firewall's refusal
            self._errors.send(b"", icmp.as_echo_reply(packet) if learning else packet, mtu)
        return learning or allows_fragments(packet)
