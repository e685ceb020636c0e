"""The core of ldp-wire on a fake clock and network. The other end speaks lab.peer's bytes."""

import heapq
import itertools
from ipaddress import ip_address

from msgspec.structs import replace

from forwarding.api import Address, Host, Interface
from lab import peer as wire
from ldp import api, session_api
from ldp.codec.framing import LdpId
from ldp.wire.context import Context
from ldp.wire.io import Datagram
from ldp.wire.speaker import Speaker

US, US6 = "5.5.5.5", "2001:db8::5"
LOW, HIGH = "1.1.1.1", "9.9.9.9"  # We connect to the first, and the second to us.
LOW6, HIGH6 = "2001:db8::1", "2001:db8::9"
EPOCH = 1_800_000_000
FATAL = 0x8000_0000
DUAL_STACK = {
    "families": {4: api.FamilyConfig(), 6: api.FamilyConfig(US6)},
    "interfaces": {"eth1": api.InterfaceConfig(families={4: None, 6: None})},
}


class Pending:
    cancelled = False

    def cancel(self):
        self.cancelled = True


class FakeClock:
    def __init__(self):
        self.time = 0.0
        self._heap = []
        self._order = itertools.count()

    def now(self):
        return self.time

    def wall_ns(self):
        return int((EPOCH + self.time) * 1e9)

    def call_at(self, when, action):
        handle = Pending()
        heapq.heappush(self._heap, (when, next(self._order), action, handle))
        return handle

    def advance(self, seconds):
        end = self.time + seconds
        while self._heap and self._heap[0][0] <= end:
            when, _, action, handle = heapq.heappop(self._heap)
            if not handle.cancelled:
                self.time = max(self.time, when)
                action()
        self.time = end

    @property
    def idle(self):
        return all(handle.cancelled for *_, handle in self._heap)


class FakeConnection:
    def __init__(self, local, remote, lsr_id, key=None, syn_ttl=None):
        self.endpoints = api.Endpoints(local, 646, remote, 40000)
        self.lsr_id, self.key, self.syn_ttl = lsr_id, key, syn_ttl
        self.backlog = self.minimum_ttl = self.unanswered_seconds = self.retry_seconds = 0
        self.unread, self.probing = None, False
        self.reader = None
        self.paused = self.closed = False
        self.written = b""

    def start(self, reader):
        self.reader = reader

    def write(self, data):
        assert not self.closed
        self.written += data
        self.backlog += len(data) if self.backlog else 0

    def pause(self, paused):
        assert not self.closed
        self.paused = paused

    def set_key(self, key):
        self.key = key

    def set_minimum_ttl(self, ttl):
        self.minimum_ttl = ttl

    def peek(self):
        return b"" if self.closed else self.unread

    def set_probing(self, probing):
        assert not self.closed
        self.probing = probing

    def close(self, retry_seconds=0):
        self.closed, self.retry_seconds = True, retry_seconds

    abort = close

    def send(self, *messages):
        self.reader.received(wire.pdus(self.lsr_id, messages))

    def take(self):
        messages, self.written = wire.split_pdus(self.written)
        return messages

    def types(self):
        return [message.type for message in self.take()]

    def statuses(self):
        return [message.status for message in self.take() if message.type == wire.NOTIFICATION]


class Attempt(Pending):
    def __init__(self, time, local, remote, key, minimum_ttl, done):
        self.time, self.local, self.remote, self.key, self.done = time, local, remote, key, done
        self.minimum_ttl = minimum_ttl


class FakeNetwork:
    def __init__(self, clock):
        self.clock = clock
        self.listening, self.paths = set(), set()
        self.hellos, self.attempts = [], []
        self.keys, self.errors = {}, {}  # The second is by remote address, or by the name of a method.
        self.bad_signatures = 0

    def _fail(self, what):
        if what in self.errors:
            raise self.errors[what]

    def listen(self, version, wanted):
        self._fail("listen" if wanted else None)
        (self.listening.add if wanted else self.listening.discard)(version)

    def open_path(self, path):
        self.paths.add(path)

    def close_path(self, path):
        self.paths.discard(path)

    def send_hello(self, path, data):
        self._fail(path.destination)
        self.hellos.append((self.clock.time, path, wire.split_pdus(data)[0][0]))

    def set_listener_key(self, remote, key):
        assert (6 if ":" in remote else 4) in self.listening
        self._fail("set_listener_key")
        if key:
            self.keys[remote] = key
        else:
            del self.keys[remote]

    def connect(self, local, remote, key, minimum_ttl, done):
        self.attempts.append(Attempt(self.clock.time, local, remote, key, minimum_ttl, done))
        return self.attempts[-1]

    def check_route(self, local, remote):
        self._fail(remote)

    def signature_failures(self):
        return self.bad_signatures


class Rig:
    """LSR 5.5.5.5, with LDP on eth1. Interface N has 10.0.N.5 and fe80::5."""

    def __init__(self, **config):
        self.clock = FakeClock()
        self.network = FakeNetwork(self.clock)
        self.tables, self.host = api.Tables(), Host()
        self.events, self.to_labels = [], []
        self.labels_congested = False
        self._repeated = {}
        for index in (1, 2):
            self.host.interfaces.set(index, Interface(name=f"eth{index}", up=True))
            self.add_address(index, f"10.0.{index}.5")
            self.add_address(index, "fe80::5")
        tell = (self.events.append, self.to_labels.append, lambda: self.labels_congested)
        self.routes = session_api.PeerRoutes()
        self.speaker = Speaker(
            Context(self.clock, self.network, self.tables, *tell, peer_routes=self.routes), self.host
        )
        self.speaker.handle_labels(session_api.Restarting(0))
        interfaces = {"eth1": api.InterfaceConfig(families={4: None})}
        self.config = api.Config(lsr_id=US, families={4: api.FamilyConfig()}, interfaces=interfaces)
        self.configure(**config)

    def add_address(self, index, address):
        packed = ip_address(address).packed
        self.host.addresses.set((index, packed, 24), Address(index, packed, 24))

    def set_link(self, index, up):
        self.host.interfaces.set(index, Interface(name=f"eth{index}", up=up))
        self.speaker.host_changed()

    def route(self, address, *ifindexes):
        self.routes.interfaces.set(address, frozenset(ifindexes))

    def configure(self, **changes):
        self.config = replace(self.config, **changes)
        self.speaker.configure(self.config)
        self.clock.advance(0)

    def configure_peers(self, **settings):
        self.configure(peer_defaults=api.PeerConfig(**settings))

    def hello(self, lsr_id, transport="", source=None, ifindex=1, to=None, ttl=255, repeat=True, **options):
        """A link hello, or a targeted one if it goes `to` an address. It is repeated as time passes."""
        transport = lsr_id if transport == "" else transport
        version6 = ":" in (source or transport)
        source = source or (transport if to else f"fe80::{lsr_id[0]}" if version6 else f"10.0.{ifindex}.{lsr_id[0]}")
        options.setdefault("flags", 0xC000 if to else 0)
        data = wire.pdu(lsr_id, wire.hello(transport, **options))
        datagram = Datagram(data, source, to or ("ff02::2" if version6 else "224.0.0.2"), ifindex, ttl)
        if repeat:
            self._repeated[source, ifindex] = datagram
        self.speaker.datagram_received(datagram)
        self.clock.advance(0)

    def stop_hellos(self, source=None):
        self._repeated = {key: datagram for key, datagram in self._repeated.items() if source not in (None, key[0])}

    def advance(self, seconds):
        while seconds > 0:
            self.clock.advance(min(seconds, 1))
            seconds -= 1
            for datagram in self._repeated.values():
                self.speaker.datagram_received(datagram)

    def incoming(self, lsr_id=HIGH, remote=None, **options):
        remote = remote or lsr_id
        connection = FakeConnection(US6 if ":" in remote else US, remote, lsr_id, **options)
        self.speaker.connection_accepted(connection)
        return connection

    def answer(self, lsr_id=LOW):
        """Let our latest attempt to connect succeed."""
        attempt = self.network.attempts[-1]
        assert not attempt.cancelled
        connection = FakeConnection(attempt.local, attempt.remote, lsr_id, attempt.key)
        attempt.done(connection)
        return connection

    def handshake(self, connection, **init):
        connection.send(wire.initialization(US, **init), wire.message(wire.KEEPALIVE))
        connection.init = connection.take()[0]
        assert self.peer(connection.lsr_id).state == "operational"
        return connection

    def establish(self, lsr_id=HIGH, key=None, **init):
        self.hello(lsr_id)
        return self.handshake(self.answer() if lsr_id == LOW else self.incoming(lsr_id, key=key), **init)

    def peer(self, lsr_id=HIGH):
        return self.tables.peers[LdpId(lsr_id)]

    def told(self, kind):
        return [message for message in self.to_labels if isinstance(message, kind)]

    @property
    def session(self):
        return self.told(session_api.Session)[-1]

    @property
    def story(self):
        kinds = {api.PeerEvent: "peer", api.AdjacencyEvent: "adjacency"}
        return [f"{kinds[type(event)]} {'up' if event.up else 'down'}" for event in self.events]

    @property
    def discards(self):
        return [row.reason for row in self.tables.discards.values()]

    def counters(self):
        return self.speaker.handle_request(api.ReadCounters())
