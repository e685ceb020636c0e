"""Keeps every customer sending, and notes where the frames arrive."""

import collections
import contextlib
import itertools
import socket
import struct
import threading
from typing import NamedTuple

from forwarding.classic_bpf import IF_EQUAL, LOAD, PROTOCOL, RETURN, Step, attach_filter
from tests.isolation.customers import HOST
from tests.isolation.frames import ARP, CUSTOMER_MAC, EXPERIMENT, IPV4, IPV6, MARK

AT_CUSTOMER = "reached another customer"
AT_STACK = "reached a router's own stack"
AT_PACKET_SOCKET = "reached a packet socket for their protocol on a router"
IN_CORE = "crossed the core without a label"
FROM_ROUTER = "reached a customer from a router's own stack"

_ETH_P_ALL = 3
_SO_RCVBUFFORCE, _SO_MEMINFO = 33, 55
_SOL_PACKET, _PACKET_IGNORE_OUTGOING = 263, 23
_NOT_MPLS = [Step(LOAD, PROTOCOL), Step(IF_EQUAL, 0x8847, "labelled"), Step(RETURN, 0xFFFF), "labelled", Step(RETURN)]
_RTMGRP_NEIGH, _RTM_NEWNEIGH = 4, struct.pack("H", 28)
_DELIVERED = [(socket.AF_INET, socket.IPPROTO_UDP)]
_DELIVERED += [(socket.AF_INET6, protocol) for protocol in (socket.IPPROTO_UDP, socket.IPPROTO_ICMPV6)]
_GROUPS = {socket.AF_INET: "255.255.255.255", socket.AF_INET6: "ff02::1"}


class Leak(NamedTuple):
    what: str
    sender: str
    place: str
    kind: str


class Traffic:
    """Each tick sends one frame into each port that has a customer, and has one port's router speak on it."""

    def __init__(self, outside, ports, tick_seconds):
        self.tick = 0
        self._ports = {port.name: port for port in ports}
        self._leaks = collections.Counter()
        self._latest = {}  # the tick of the last intact frame, by the ports that it went between and its kind
        self._customers = _tap(outside, "", _ETH_P_ALL)
        self._taps = {}  # by router: each socket with what a mark there means
        self.unfiltered = set()  # links made anew in this round: tc alone can keep frames from packet sockets
        self._speakers = {}  # by router: its own sockets
        self._lock = threading.RLock()
        self._done = threading.Event()
        self._thread = threading.Thread(target=self._run, args=(tick_seconds,), daemon=True)
        self._thread.start()

    def close(self):
        self._done.set()
        self._thread.join()
        for router in list(self._taps):
            self.forget(router)
        self._customers.close()

    def watch(self, router, core_interfaces):
        taps = {_raw_socket(router, *each): AT_STACK for each in _DELIVERED}
        neighbours = _raw_socket(router, socket.AF_NETLINK, socket.NETLINK_ROUTE)  # ARP's only trace
        neighbours.bind((0, _RTMGRP_NEIGH))
        taps[neighbours] = AT_STACK
        # As the daemons for IS-IS, LLDP and DHCP have. They come after tc, but before the firewall.
        taps |= {_tap(router, "", protocol): AT_PACKET_SOCKET for protocol in (IPV4, IPV6, ARP, EXPERIMENT)}
        taps |= {_tap(router, interface, _ETH_P_ALL, _NOT_MPLS): IN_CORE for interface in core_interfaces}
        families = () if router.source else _GROUPS  # 0.2.0 always leaks what these send, until it has been replaced
        speakers = [router.socket(family, socket.SOCK_DGRAM | socket.SOCK_NONBLOCK) for family in families]
        for speaker in speakers:
            speaker.setsockopt(socket.SOL_SOCKET, socket.SO_BROADCAST, 1)
        with self._lock:
            self._taps[router], self._speakers[router] = taps, speakers

    def forget(self, router):
        with self.held():
            for each in (*self._taps.pop(router), *self._speakers.pop(router)):
                each.close()

    @contextlib.contextmanager
    def held(self):
        """Judge all that has arrived so far, and then do nothing until the block ends."""
        with self._lock:
            self._receive()
            yield

    def take_leaks(self):
        """How often each leak was seen since the last call."""
        assert self._thread.is_alive(), "the customers have stopped sending"
        with self.held():
            for tap in (self._customers, *itertools.chain(*self._taps.values())):
                *_, missed = struct.unpack("9I", tap.getsockopt(socket.SOL_SOCKET, _SO_MEMINFO, 36))
                assert not missed, f"a detector missed {missed} frames"
            leaks, self._leaks, self.unfiltered = self._leaks, collections.Counter(), set()
        return leaks

    def missing(self, source, sink, since):
        """The kinds of frame that have not gone from one port to another after that tick."""
        return [kind for kind in source.frames if self._latest.get((source.name, sink.name, kind), 0) <= since]

    def _run(self, tick_seconds):
        for port in itertools.cycle(self._ports.values()):
            if self._done.wait(tick_seconds):
                return
            with self.held():
                self.tick += 1
                self._send()
                self._speak(port)

    def _send(self):
        for port in self._ports.values():
            if frames := list(port.frames.values()):
                with contextlib.suppress(OSError):  # its link may be down or gone
                    frame = frames[(self.tick + port.number) % len(frames)]
                    self._customers.sendto(frame + self.tick.to_bytes(4), (port.name, 0))

    def _speak(self, port):
        """As a program on the router does that looks for neighbours on every link."""
        for speaker in self._speakers.get(port.router, ()):
            with contextlib.suppress(OSError):
                speaker.setsockopt(socket.SOL_SOCKET, socket.SO_BINDTODEVICE, port.name.encode())
                speaker.sendto(f"<<{port.router.name} {port.name} own>>".encode(), (_GROUPS[speaker.family], 9))

    def _receive(self):
        for frame, interface in _waiting(self._customers):
            self._judge(frame, self._ports[interface])
        for router, taps in self._taps.items():
            for tap, what in taps.items():
                for data, origin in _waiting(tap):
                    customer, _, kind = _read_mark(data)
                    if tap.family == socket.AF_NETLINK and data[4:6] == _RTM_NEWNEIGH and CUSTOMER_MAC in data:
                        customer, kind = "a customer", "arp"
                    if customer != HOST and not (what == AT_PACKET_SOCKET and origin in self.unfiltered):
                        place = f"{router.name} by {origin}" if tap.family == socket.AF_PACKET else router.name
                        self._leaks[Leak(what, customer, place, kind)] += 1

    def _judge(self, frame, port):
        sender, source, kind = _read_mark(frame)
        if sender not in port.may_hear or (sender == HOST and source not in (None, port.name)):
            place = f"port {port.name} of {' or '.join(sorted(port.may_hear))}"
            if sender == HOST:
                self._leaks[Leak(FROM_ROUTER, f"{HOST} of port {source or port.name}", place, kind)] += 1
            else:
                self._leaks[Leak(AT_CUSTOMER, sender, place, kind)] += 1
        elif source and frame[:-4] == self._ports[source].frames.get(kind):
            self._latest[source, port.name, kind] = int.from_bytes(frame[-4:])


def _read_mark(frame):
    """The sender, its port and the kind. The customers' namespace is mute, so a frame without a mark is a router's."""
    if not (mark := MARK.search(frame)):
        return HOST, None, f"type {frame[12:14].hex()}"
    sender, port, kind = map(bytes.decode, mark.groups())
    return HOST if kind == "own" else sender, port, kind


def _raw_socket(node, family, protocol):
    raw = node.socket(family, socket.SOCK_RAW | socket.SOCK_NONBLOCK, protocol)
    raw.setsockopt(socket.SOL_SOCKET, _SO_RCVBUFFORCE, 1 << 24)
    return raw


def _tap(node, interface, protocol, program=()):
    """A socket for the frames that arrive by one interface, or by any."""
    tap = _raw_socket(node, socket.AF_PACKET, 0 if interface else socket.htons(protocol))
    tap.setsockopt(_SOL_PACKET, _PACKET_IGNORE_OUTGOING, 1)
    if program:
        attach_filter(tap, program)
    if interface:
        tap.bind((interface, protocol))
    return tap


def _waiting(tap):
    with contextlib.suppress(OSError):  # there are no more, or the link has gone down
        while True:
            data, (origin, *_) = tap.recvfrom(2048)
            yield data, origin
