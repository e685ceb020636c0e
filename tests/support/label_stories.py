"""A label distributor in memory, with a fake clock, and neighbours that speak the bytes of lab.peer."""

import itertools
import socket

import msgspec

from forwarding.api import Address, Interface, NextHop, NextHopGroup, RouteKind
from forwarding.api.label_record import Record
from ipc import fec
from lab import peer as wire
from ldp.codec.framing import LdpId
from ldp.labels.distributor import Distributor
from ldp.labels_api import Config, FamilyConfig, PeerConfig, PrefixRange, PrefixSet
from ldp.session_api import Close, Congested, Received, Released, Send, Session, SessionDown, Synchronised

LSR_ID = "1.1.1.1"
NO_LDP = 9  # The interface without LDP. Neighbour N is on interface N, at 10.0.N.2 and fe80::2.
ALL_IPV4, ALL_IPV6 = bytes.fromhex("05 02 02 0001"), bytes.fromhex("05 02 02 0002")  # RFC 5918 section 6
KINDS = {
    wire.MAPPING: "mapping",
    wire.REQUEST: "request",
    wire.WITHDRAW: "withdraw",
    wire.RELEASE: "release",
    wire.ABORT: "abort",
    wire.ADDRESS: "address",
    wire.ADDRESS_WITHDRAW: "address-withdraw",
}


def packed(address):
    return socket.inet_pton(socket.AF_INET6 if ":" in address else socket.AF_INET, address)


def as_text(column):
    return {fec.to_text(key): label for key, label in column.items()}


def summary(message):
    if message.type == wire.NOTIFICATION:
        return ("notification", message.status)
    if message.type in (wire.ADDRESS, wire.ADDRESS_WITHDRAW):
        return (KINDS[message.type], *message.addresses)
    return (KINDS[message.type], *(message.prefixes or [message.tlvs[0x0100]]), message.label)


class Story:
    def __init__(self, preserved=None, routes=(), pool=(100, 999), pseudowires=(), record=None, now=1000.0, **config):
        self.now = now
        self.distributor = Distributor(lambda: self.now, lambda: None)
        self.lib = self.distributor.lib
        self.neighbors = {}
        self.session_ids = itertools.count(1)
        self._groups = {}
        self.lib.host.interfaces.replace({n: Interface(name=f"eth{n}", up=True) for n in range(1, NO_LDP + 1)})
        self.lib.pool.ranges.value = (pool,)
        base = Config(
            families={4: FamilyConfig(), 6: FamilyConfig()},
            interfaces=frozenset((f"eth{n}", version) for n in range(1, NO_LDP) for version in (4, 6)),
        )
        self.lib.agent.config.value = msgspec.structs.replace(base, **config)
        for prefix, via in routes:
            self.set_routes([prefix], via)
        self.lib.agent.pseudowires.replace(dict(pseudowires))
        self.distributor.start(record or Record(), preserved)
        self.settle()

    def settle(self):
        for _ in range(10_000):
            for message in self.distributor.step():
                self.neighbors[message.id].take(message)
            if self.distributor.moves and not self.distributor.binding_pending:
                self.distributor.moves = 0  # As if forwarding had installed the new labels.
            elif not self.distributor.busy:
                return
        raise AssertionError("the distributor never comes to rest")

    def wait(self, seconds):
        """Let time pass, running the distributor only when it has asked to be."""
        end = self.now + seconds
        while self.distributor.deadline <= end:
            self.now = max(self.now, self.distributor.deadline)
            self.settle()
            assert self.distributor.deadline > self.now
        self.now = end

    def configure(self, **changes):
        self.lib.agent.config.value = msgspec.structs.replace(self.lib.config, **changes)
        self.settle()

    def family(self, **options):
        self.configure(families={4: FamilyConfig(**options), 6: FamilyConfig(**options)})

    def peer_defaults(self, **options):
        self.configure(peer_defaults=PeerConfig(**options))

    def prefix_set(self, name, *ranges):
        rows = frozenset(PrefixRange(fec.parse(prefix), lower, upper) for prefix, lower, upper in ranges)
        self.lib.agent.prefix_sets.set(name, PrefixSet(rows))
        self.settle()

    def set_routes(self, prefixes, *via, protocol=4):
        for prefix in prefixes:
            hops = tuple(NextHop(n, packed("fe80::2" if ":" in prefix else f"10.0.{n}.2")) for n in via)
            group = NextHopGroup(RouteKind.REMOTE if via else RouteKind.CONNECTED, hops or (NextHop(1),), protocol)
            self.lib.rib.groups.set(self._groups.setdefault(group, len(self._groups)), group)
            self.lib.rib.routes.set(fec.parse(prefix), self._groups[group])

    def route(self, prefix, *via, **options):
        """Through the given neighbours or, without any, connected. Returns our label for it."""
        self.set_routes([prefix], *via, **options)
        self.settle()
        return self.local.get(prefix)

    def unroute(self, *prefixes):
        self.lib.rib.routes.delete_many([fec.parse(prefix) for prefix in prefixes])
        self.settle()

    def address(self, ifindex, address, usable=True):
        self.lib.host.addresses.set((ifindex, packed(address), 24), Address(ifindex, packed(address), 24, usable))
        self.settle()

    def pool(self, *ranges, static=()):
        self.lib.pool.ranges.value = ranges
        self.lib.pool.static.replace(dict.fromkeys(static, True))
        self.settle()

    @property
    def local(self):
        return as_text(self.lib.local)

    def connect(self, number, addresses=True, **options):
        neighbour = Neighbour(self, number, **options)
        neighbour.change()
        if addresses:
            neighbour.send(wire.address_message(f"10.0.{number}.2"), wire.address_message("fe80::2"))
        return neighbour


class Neighbour:
    def __init__(self, story, number, **options):
        self.story, self.name = story, f"2.2.2.{number}:0"
        defaults = {"families": frozenset({4, 6}), "links": frozenset({(number, 4), (number, 6)})}
        self.session = Session(
            id=next(story.session_ids),
            peer=LdpId(f"2.2.2.{number}"),
            local=LdpId(LSR_ID),
            transport_address=f"2.2.2.{number}",
            **defaults | options,
        )
        story.neighbors[self.session.id] = self
        self.inbox, self.closed, self.synchronised = [], None, False
        self.table = {}  # What it would have learnt from all that it was sent.
        self._ids = set()

    def take(self, message):
        if isinstance(message, Close):
            self.closed = message.status
        elif isinstance(message, Synchronised):
            self.synchronised = True
        elif isinstance(message, Send):
            assert max(map(len, message.bodies)) + 10 <= self.session.max_pdu_length
            messages, _ = wire.split_pdus(b"".join(wire.pdu(LSR_ID, body) for body in message.bodies))
            assert {kind: sum(m.type == kind for m in messages) for kind in message.counts} == message.counts
            for received in messages:
                assert received.id not in self._ids
                self._ids.add(received.id)
                if received.type == wire.MAPPING and received.prefixes:
                    self.table[received.prefixes[0]] = received.label
                elif received.type == wire.WITHDRAW and received.prefixes:
                    assert self.table.pop(received.prefixes[0]) == received.label
            self.inbox += messages

    def messages(self):
        """What has come since the last look."""
        messages, self.inbox = self.inbox, []
        return messages

    def heard(self):
        return [summary(message) for message in self.messages()]

    def _tell(self, message):
        self.story.distributor.receive(message)
        self.story.settle()

    def send(self, *messages):
        self._tell(Received(self.session.id, b"".join(messages)))

    def map(self, prefix, label, tlvs=b""):
        self.send(wire.label_message(wire.MAPPING, prefix, label, tlvs))

    def withdraw(self, prefix, label=None):
        self.send(wire.label_message(wire.WITHDRAW, prefix, label))

    def release(self, prefix, label=None):
        self.send(wire.label_message(wire.RELEASE, prefix, label))

    def request(self, prefix, tlvs=b""):
        """Returns the message's ID."""
        message = wire.label_message(wire.REQUEST, prefix, tlvs=tlvs)
        self.send(message)
        return int.from_bytes(message[4:8])

    def refuse(self, request, status):
        status = wire.tlv(0x0300, status.to_bytes(4) + request.id.to_bytes(4) + b"\x04\x01")
        self.send(wire.message(wire.NOTIFICATION, status))

    def end_of_lib(self, element):
        self.send(wire.notification(0x2F, wire.tlv(0x0100, element)))

    def change(self, **changes):
        self.session = msgspec.structs.replace(self.session, **changes)
        self._tell(self.session)

    def congest(self, congested):
        self._tell(Congested(self.session.id, congested))

    def drop(self, graceful=True):
        self._tell(SessionDown(self.session.id, graceful))

    def acknowledge_end(self):
        self._tell(Released(self.session.id, self.session.peer))

    @property
    def accepted(self):
        """Its labels, as the forwarding manager gets them."""
        return as_text(self.story.lib.bindings.labels[self.name])

    @property
    def addresses(self):
        return self.story.lib.bindings.peers[self.name].addresses

    @property
    def totals(self):
        return self.story.lib.agent.totals[self.name]
