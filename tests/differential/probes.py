"""Finds out what the network does with each flow. Nothing here knows whether LDP is on."""

import contextlib
import errno
import itertools
import random
import select
import socket
import struct
import time
from concurrent.futures import ThreadPoolExecutor
from typing import NamedTuple

DELIVERED, LOST, TOO_BIG = "delivered", "lost", "too big"
_NOT_ANSWERED = "not answered"

_FAMILY = {4: socket.AF_INET, 6: socket.AF_INET6}
_LEVEL = {4: socket.IPPROTO_IP, 6: socket.IPPROTO_IPV6}
_RECVERR, _MTU = {4: 11, 6: 25}, {4: 14, 6: 24}
_TOS, _TTL = {4: socket.IP_TOS, 6: socket.IPV6_TCLASS}, {4: socket.IP_TTL, 6: socket.IPV6_UNICAST_HOPS}
_HEADERS = {4: 28, 6: 48}  # IP and UDP
_MTU_DISCOVER, _PMTUDISC_DONT = {4: 10, 6: 23}, 0
_ETH_P_ALL, _ETH_P_MPLS = 0x0003, 0x8847
_SOL_PACKET, _PACKET_IGNORE_OUTGOING = 263, 23
_EXPEDITED_FORWARDING = 46 << 2
_PATH_PROBE_SIZE = 700  # nothing else that is not TCP is as large, so a tap knows it even when it is encrypted
_FRAGMENTED_SIZE = 4000
_ATTEMPTS = 4
_CLOSED_PORT = 23434  # below the ports that the kernel gives to the probes' own sockets
_MOST_HOPS = 8
_PAUSE_SECONDS = 0.2
_ENOUGH_FAILURES = 4


class Pace(NamedTuple):
    patience: float  # seconds after which a packet counts as lost
    bulk_octets: int


NATIVE, EMULATED = Pace(3, 1_000_000), Pace(10, 150_000)


class Hop(NamedTuple):
    """A packet arrived at a node. The header is the outermost IP header."""

    node: str
    interface: str
    source: str
    destination: str
    dscp: int


class Path(NamedTuple):
    """What became of one small datagram."""

    outcome: str
    hops: frozenset
    meters: frozenset  # the names of the flow's counters that counted it
    labelled: frozenset  # the node and interface of each hop at which it had a label


class Datagram(NamedTuple):
    """A kind of large datagram."""

    name: str
    connected: bool = False
    fragmented: bool = False  # or else as large as the sender's link allows
    clears_df: bool = False

    def may_be_refused(self, family):
        return family == 6 or not (self.fragmented or self.clears_df)


ON_OLD_SOCKET = Datagram("a full-size datagram on a socket that was connected before", connected=True)
DATAGRAMS = [
    Datagram("a full-size datagram"),
    Datagram("a full-size datagram on a connected socket", connected=True),
    Datagram("a full-size datagram without DF", clears_df=True),
    Datagram("a fragmented datagram", fragmented=True),
]


class Prober:
    def __init__(self, net, pace):
        self.net, self.pace = net, pace
        self.carried = [flow for flow in net.flows if not flow.refused]
        self._old_sockets = contextlib.ExitStack()
        self._old_udp, self._old_tcp, self._full_size = {}, {}, {}

    def close(self):
        self._old_sockets.close()

    def open_old_sockets(self):
        """Connect the sockets that the next `record` uses first, with whatever route they have cached by then."""
        self.close()
        self._forget_path_mtus()
        for flow in self.carried:
            self._old_udp[flow] = out, _ = self._old_sockets.enter_context(_udp(flow, connected=True))
            self._full_size.setdefault(flow, out.getsockopt(_LEVEL[flow.family], _MTU[flow.family]))
            self._old_tcp[flow] = self._old_sockets.enter_context(self._tcp(flow))

    def record(self):
        """The result of each probe, by flow and probe."""
        with self._taps() as taps:
            results = {(flow, "path"): self._path(flow, taps) for flow in self.net.flows}

        def run(name, probe, *arguments):
            results.update({(flow, name): result for flow, result in self._each(probe, *arguments)})

        run(ON_OLD_SOCKET, lambda flow: self._send_large(flow, ON_OLD_SOCKET, *self._old_udp[flow]))
        run("TCP that was connected before", lambda flow: self._exchange(*self._old_tcp[flow]))
        for kind in DATAGRAMS:
            self._forget_path_mtus()
            run(kind, self._first_datagram, kind)
        self._forget_path_mtus()
        run("TCP", self._bulk)
        run("traceroute", self._traceroute)
        return results

    def _each(self, probe, *arguments):
        """Side by side, but in turn for flows in tunnels, which share what is learnt about the outer path."""
        groups = [[flow] for flow in self.carried if not flow.tunnelled]
        groups.append([flow for flow in self.carried if flow.tunnelled])
        with ThreadPoolExecutor(16) as pool:
            results = pool.map(lambda flows: [(flow, probe(flow, *arguments)) for flow in flows], groups)
            return list(itertools.chain.from_iterable(results))

    def _forget_path_mtus(self):
        ends = {end.node for flow in self.carried for end in (flow.sender, flow.receiver)}
        for node in ends | {self.net.routers[0], self.net.routers[-1]}:
            with node.entered(), open("/proc/sys/net/ipv4/route/flush", "w") as flush:
                flush.write("1")
            node.ip("-6 route flush cache")

    # The path

    def settle(self, is_settled):
        """Probe each flow until `is_settled(flow, path)`. Returns the first few that never were, with their paths."""
        unsettled, spare_seconds = {}, 3 * self.pace.patience
        with self._taps() as taps:
            for flow in self.net.flows:
                while not is_settled(flow, path := self._path(flow, taps)):
                    if spare_seconds <= 0:
                        unsettled[flow] = path
                        break
                    time.sleep(_PAUSE_SECONDS)
                    spare_seconds -= self.pace.patience if path.outcome in (LOST, _NOT_ANSWERED) else _PAUSE_SECONDS
                if len(unsettled) == _ENOUGH_FAILURES:
                    break
        return unsettled

    @contextlib.contextmanager
    def _taps(self):
        """Flows must be probed one at a time, so that what these see is that flow's."""
        with contextlib.ExitStack() as stack:
            yield {node: stack.enter_context(_tap(node)) for node in self.net.lab.nodes}

    def _path(self, flow, taps):
        before = flow.meter() if flow.meter else {}
        with _udp(flow, connected=True) as (out, into):
            out.setsockopt(_LEVEL[flow.family], _TOS[flow.family], _EXPEDITED_FORWARDING)
            out.send(bytes(_PATH_PROBE_SIZE))
            outcome = self._outcome(out, into)
            if outcome == DELIVERED:
                into.sendto(b"answer", into.recvfrom(1)[1])
                outcome = DELIVERED if self._outcome(out, out) == DELIVERED else _NOT_ANSWERED
        after = flow.meter() if flow.meter else {}
        meters = frozenset(name for name in after if after[name] - before[name] >= _PATH_PROBE_SIZE)
        seen = [each for node, tap in taps.items() for each in _read_tap(node, tap)]
        labelled = frozenset(hop[:2] for hop, has_label in seen if has_label)
        return Path(outcome, frozenset(hop for hop, _ in seen), meters, labelled)

    def _outcome(self, out, into):
        """Wait until `into` can be read, or `out` has an error."""
        waiting = select.poll()
        waiting.register(out, 0)
        waiting.register(into, select.POLLIN)
        events = [event for _, event in waiting.poll(self.pace.patience * 1000)]
        if any(event & select.POLLIN for event in events):
            return DELIVERED
        if not events:
            return LOST
        number, _ = _read_error(out)
        return TOO_BIG if number == errno.EMSGSIZE else errno.errorcode[number]

    # Large datagrams

    def _first_datagram(self, flow, kind):
        with _udp(flow, kind.connected) as (out, into):
            if kind.clears_df:
                out.setsockopt(_LEVEL[flow.family], _MTU_DISCOVER[flow.family], _PMTUDISC_DONT)
            return self._send_large(flow, kind, out, into)

    def _send_large(self, flow, kind, out, into):
        """What became of each attempt, up to the first that was delivered."""
        size = _FRAGMENTED_SIZE if kind.fragmented else self._full_size[flow] - _HEADERS[flow.family]
        payload, outcomes = random.Random(size).randbytes(size - 1), []
        for attempt in range(_ATTEMPTS):
            data = bytes([attempt]) + payload
            try:
                out.send(data) if kind.connected else out.sendto(data, (flow.destination, into.getsockname()[1]))
            except OSError as error:
                outcomes.append(f"{errno.errorcode[error.errno]} from send")
                with contextlib.suppress(BlockingIOError):
                    _read_error(out)
                continue
            outcomes.append(self._outcome(out, into))
            if outcomes[-1] == DELIVERED:
                arrived = into.recv(size + 1)  # on a busy machine this may be an earlier attempt
                if arrived[0] and flow.sender.node in self.net.routers:  # one that lsrd fragmented may be overtaken
                    into.settimeout(self.pace.patience / 15)
                    with contextlib.suppress(TimeoutError):
                        arrived = min(arrived, into.recv(size + 1))
                return [*outcomes[: arrived[0]], DELIVERED if arrived[1:] == payload else "corrupted"]
            if outcomes[-2:] == [LOST, LOST]:
                break
        return outcomes

    # TCP

    @contextlib.contextmanager
    def _tcp(self, flow):
        """Both ends of a connection, or None twice if it cannot be made."""
        with _bound(flow.sender, flow.family) as client, _bound(flow.receiver, flow.family) as listener:
            listener.listen()
            try:
                for each in (client, listener):
                    each.settimeout(self.pace.patience)
                client.connect((flow.destination, listener.getsockname()[1]))
                server = listener.accept()[0]
            except OSError:
                yield None, None
                return
            with server:
                for each in (client, server):  # a reset, so that nothing lingers into the next probe
                    each.setsockopt(socket.SOL_SOCKET, socket.SO_LINGER, struct.pack("ii", 1, 0))
                yield client, server

    def _bulk(self, flow):
        with self._tcp(flow) as ends:
            return self._exchange(*ends)

    def _exchange(self, client, server):
        if not client:
            return "no connection"
        data = random.Random(0).randbytes(self.pace.bulk_octets)
        for direction, out, into in (("out", client, server), ("back", server, client)):
            try:
                if self._carry(data, out, into) != data:
                    return f"corrupted on the way {direction}"
            except OSError as error:
                return f"{error} on the way {direction}"
        return DELIVERED

    def _carry(self, data, out, into):
        unsent, received = memoryview(data), bytearray()
        out.setblocking(False)
        waiting = select.poll()
        waiting.register(out, select.POLLOUT)
        waiting.register(into, select.POLLIN)
        while len(received) < len(data):
            ready = dict(waiting.poll(2 * self.pace.patience * 1000))
            if not ready:
                raise TimeoutError("stalled")
            if into.fileno() in ready:
                received += into.recv(len(data))
            if out.fileno() in ready and not (unsent := unsent[out.send(unsent) :]):
                waiting.unregister(out)
        return received

    # Traceroute

    def _traceroute(self, flow):
        """Who answers for each TTL, up to the destination."""
        answers = []
        for ttl in range(1, _MOST_HOPS):
            with _udp(flow, connected=False) as (out, _):
                out.setsockopt(_LEVEL[flow.family], _TTL[flow.family], ttl)
                out.sendto(b"trace", (flow.destination, _CLOSED_PORT))
                waiting = select.poll()
                waiting.register(out, 0)
                number, address = _read_error(out) if waiting.poll(self.pace.patience * 1000) else (None, "*")
            answers.append(address)
            if number == errno.ECONNREFUSED or answers[-3:] == ["*"] * 3:
                break
        return answers


def _bound(endpoint, family, kind=socket.SOCK_STREAM):
    made = endpoint.node.socket(_FAMILY[family], kind)
    made.bind((endpoint[family], 0))
    return made


@contextlib.contextmanager
def _udp(flow, connected):
    """The sender's socket, which hears of ICMP errors, and the receiver's."""
    with (
        _bound(flow.sender, flow.family, socket.SOCK_DGRAM) as out,
        _bound(flow.receiver, flow.family, socket.SOCK_DGRAM) as into,
    ):
        out.setsockopt(_LEVEL[flow.family], _RECVERR[flow.family], 1)
        if connected:
            out.connect((flow.destination, into.getsockname()[1]))
        yield out, into


def _read_error(sock):
    """The errno and the sender of a queued ICMP error: a sock_extended_err, then a socket address."""
    _, ((_, _, error),), _, _ = sock.recvmsg(1, 512, socket.MSG_ERRQUEUE | socket.MSG_DONTWAIT)
    address = error[20:24] if sock.family == socket.AF_INET else error[24:40]
    return struct.unpack_from("I", error)[0], socket.inet_ntop(sock.family, address)


def _tap(node):
    tap = node.socket(socket.AF_PACKET, socket.SOCK_DGRAM | socket.SOCK_NONBLOCK, socket.htons(_ETH_P_ALL))
    tap.setsockopt(_SOL_PACKET, _PACKET_IGNORE_OUTGOING, 1)
    return tap


def _read_tap(node, tap):
    """Each arrival of a path probe since the last call, and whether it had a label."""
    while True:
        try:
            packet, (interface, protocol, kind, *_) = tap.recvfrom(2048)
        except BlockingIOError:
            return
        if len(packet) < _PATH_PROBE_SIZE or kind != socket.PACKET_HOST or not interface.startswith("link"):
            continue
        if protocol == _ETH_P_MPLS:
            packet = packet[next(end for end in itertools.count(4, 4) if packet[end - 2] & 1) :]
        if packet[0] >> 4 == 4:
            family, tos, carried, addresses = socket.AF_INET, packet[1], packet[9], (packet[12:16], packet[16:20])
        else:
            tos = int.from_bytes(packet[:2]) >> 4 & 0xFF
            family, carried, addresses = socket.AF_INET6, packet[6], (packet[8:24], packet[24:40])
        if carried not in (socket.IPPROTO_TCP, socket.IPPROTO_ICMP, socket.IPPROTO_ICMPV6):
            source, destination = (socket.inet_ntop(family, address) for address in addresses)
            yield Hop(node.name, interface, source, destination, tos >> 2), protocol == _ETH_P_MPLS
