"""Everything that can happen to the core, in a seeded random order."""

import errno
import random

import pytest

from lab import peer as wire
from ldp import api, session_api
from ldp.codec.codes import Capability
from ldp.codec.framing import LdpId
from tests.ldp.wire.harness import DUAL_STACK, EPOCH, FATAL, HIGH, HIGH6, LOW, LOW6, US, US6, FakeConnection, Rig

PEERS = {
    LOW: [LOW, LOW, LOW6, HIGH6],
    HIGH: [HIGH, HIGH, HIGH6, LOW],
}  # With the transport addresses that each may claim.
KEYS = [None, None, None, (api.Key(b"a"),), (api.Key(b"a", 1, None, EPOCH + 200), api.Key(b"b", 2, EPOCH + 100))]
LINKS = {name: api.InterfaceConfig(families={4: None, 6: None}, sync_delay=3) for name in ("eth1", "eth2")}
SETTINGS = {
    "lsr_id": [US, US, US, None],
    "families": [DUAL_STACK["families"], DUAL_STACK["families"], {4: api.FamilyConfig()}, {}],
    "interfaces": [LINKS, LINKS, DUAL_STACK["interfaces"], {}],
    "targets": [{}, {HIGH: None, LOW6: None}],
    "accept_targeted": [api.PeerFilter(), api.PeerFilter(True)],
    "prefer_ipv4": [api.PeerFilter(), api.PeerFilter(), api.PeerFilter(True, frozenset({LOW}))],
    "max_wait": [0, 5],
    "capabilities": [frozenset(), frozenset(Capability)],
    "peer_defaults": [api.PeerConfig(keys=keys, restart=restart) for keys in KEYS for restart in (False, True)],
    "peers": [
        {},
        {},
        {LdpId(LOW): api.PeerConfig(admin_down=True)},
        {LdpId(HIGH): api.PeerConfig(keepalive_holdtime=45)},
    ],
}


class Walk:
    def __init__(self, seed):
        self.pick = random.Random(seed).choice
        self.rig = Rig(**DUAL_STACK)
        self.connections = []

    def hello(self):
        lsr_id = self.pick(list(PEERS))
        transport = self.pick(PEERS[lsr_id])
        to = self.pick([None, None, US6 if ":" in transport else US])
        tlvs = self.pick([b"", wire.PREFER_IPV6, wire.PREFER_IPV6, wire.PREFER_IPV4])
        self.rig.hello(lsr_id, transport, ifindex=self.pick([1, 2]), to=to, tlvs=tlvs, repeat=self.pick([True, False]))

    def connect(self):
        for peer, row in list(self.rig.tables.peers.items()):
            remote = self.pick([row.transport_address or HIGH, *PEERS[peer.lsr_id][2:]])
            self.connections.append(self.rig.incoming(peer.lsr_id, remote, key=self.rig.network.keys.get(remote)))

    def answer(self):
        while self.rig.network.attempts:
            attempt = self.rig.network.attempts.pop()
            if not attempt.cancelled:
                connection = FakeConnection(attempt.local, attempt.remote, "", attempt.key)
                result = self.pick([connection, connection, OSError(errno.ECONNREFUSED, "")])
                self.connections += [connection] * (result is connection)
                attempt.done(result)

    def handshake(self):
        for connection in self.open():
            session = connection.reader
            if session.negotiated is None and not connection.closed:
                tlvs = self.pick([b"", wire.ft_session(20_000, 0) + wire.DYNAMIC_CAPABILITY + wire.UPSTREAM_CAPABILITY])
                connection.send(wire.initialization(session.local.lsr_id, tlvs=tlvs), wire.message(wire.KEEPALIVE))

    def hang_up(self):
        for connection in self.open()[:1]:
            self.pick([connection.reader.lost, lambda _, c=connection: c.send(wire.notification(FATAL | 0x0A))])(
                "reset"
            )

    def configure(self):
        name = self.pick(list(SETTINGS))
        self.rig.configure(**{name: self.pick(SETTINGS[name])})

    def wait(self):
        self.rig.advance(self.pick([0.1, 1, 6, 20]))

    def disturb(self):
        speaker = self.rig.speaker
        self.pick(
            [
                lambda: self.rig.set_link(self.pick([1, 2]), self.pick([True, True, False])),
                lambda: speaker.handle_request(
                    self.pick([api.ClearPeers(), api.ClearAdjacencies(), api.ReadCounters()])
                ),
                lambda: (speaker.labels_lost(), self.connect(), speaker.handle_labels(session_api.Restarting(10))),
                self.rig.stop_hellos,
                lambda: self.rig.route(self.pick([LOW, HIGH, LOW6, HIGH6]), self.pick([1, 2])),
                self.lose_packets,
            ]
        )()

    def lose_packets(self):
        for connection in self.open():
            connection.unanswered_seconds = self.pick([0, 30])
        self.rig.advance(4)
        self.answer()

    def open(self):
        self.connections = [connection for connection in self.connections if not connection.closed]
        started = [connection for connection in self.connections if connection.reader]
        for connection in started:
            connection.lsr_id = connection.reader.peer.lsr_id
        return started


def alive(changes):
    """What is up after a series of (subject, up), which must alternate."""
    up = set()
    for subject, goes_up in changes:
        assert (subject in up) != goes_up
        up ^= {subject}
    return up


@pytest.mark.parametrize("seed", range(8))
def test_events_tables_and_connections_always_agree(seed):
    walk = Walk(seed)
    rig = walk.rig
    steps = [walk.hello, walk.connect, walk.answer, walk.handshake] * 3 + [
        walk.hang_up,
        walk.configure,
        walk.wait,
        walk.disturb,
    ]
    for _ in range(600):
        walk.pick(steps)()
        operational = {peer for peer, row in rig.tables.peers.items() if row.state == "operational"}
        events = [(event.peer if isinstance(event, api.PeerEvent) else event.key, event.up) for event in rig.events]
        assert alive(events) == operational | set(rig.tables.adjacencies)
        ended = {message.id for message in rig.told(session_api.SessionDown)}
        assert {message.peer for message in rig.told(session_api.Session) if message.id not in ended} == operational
        assert len(walk.open()) == sum(row.endpoints is not None for row in rig.tables.peers.values())
        assert operational <= {row.peer for row in rig.tables.adjacencies.values()}
    assert "peer up" in rig.story
    rig.stop_hellos()
    rig.speaker.configure(api.Config())
    rig.clock.advance(200)
    assert not any(
        [*rig.tables.state, rig.routes.addresses, rig.network.paths, rig.network.keys, walk.open(), walk.connections]
    )
    assert rig.clock.idle
