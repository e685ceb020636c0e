"""The bounds on what discovery remembers."""

import asyncio

from lab import peer as wire
from ldp import api
from ldp.codec.framing import LdpId
from ldp.wire import discovery, process
from ldp.wire.neighbor import table
from tests.ldp.wire.harness import FATAL, US, Rig

PEERS = ["6.6.6.6", "7.7.7.7", "8.8.8.8"]


def test_adjacencies_of_all_kinds_share_one_limit_and_those_that_exist_go_on(monkeypatch):
    monkeypatch.setattr(discovery, "MAX_ADJACENCIES", 2)
    rig = Rig(accept_targeted=api.PeerFilter(True))
    rig.hello(PEERS[0])
    rig.hello(PEERS[1], to=US)
    rig.hello(PEERS[2])
    rig.advance(60)
    assert (rig.story, rig.discards) == (["adjacency up"] * 2, ["limit-reached"])
    rig.stop_hellos("10.0.1.6")
    rig.advance(16)
    assert ({row.peer.lsr_id for row in rig.tables.adjacencies.values()}, rig.discards) == (set(PEERS[1:]), [])


def test_accepted_targets_are_limited_and_configured_ones_are_not(monkeypatch):
    monkeypatch.setattr(discovery, "MAX_ACCEPTED_TARGETS", 1)
    rig = Rig(accept_targeted=api.PeerFilter(True), targets={PEERS[2]: None})
    for peer in PEERS:
        rig.hello(peer, to=US)
    assert ([key.address for key in rig.tables.adjacencies], rig.discards) == (PEERS[::2], ["limit-reached"])
    rig.stop_hellos(PEERS[0])
    rig.advance(46)
    assert {key.address for key in rig.tables.adjacencies} == set(PEERS[1:])


def test_the_oldest_former_peer_is_forgotten(monkeypatch):
    monkeypatch.setattr(table, "MAX_FORMER_PEERS", 2)
    rig = Rig()
    for peer in PEERS:
        rig.establish(peer).send(wire.notification(FATAL | 0x0A))
        rig.stop_hellos()
        rig.advance(15)
    assert {peer.lsr_id: row.present for peer, row in rig.tables.peers.items()} == dict.fromkeys(PEERS[1:], False)
    assert rig.counters().peers.keys() == rig.tables.peers.keys()


def test_only_the_latest_unconfirmed_events_wait_for_the_agent(monkeypatch):
    monkeypatch.setattr(process, "_MAX_MISSED_EVENTS", 3)
    events, sent = [api.PeerEvent(LdpId(US), time % 2 == 0, time) for time in range(5)], []

    async def story():
        router = process.Process()
        agent = router.links[0]
        agent.send = sent.append
        for event in events:
            router._send_to_agent(event)
        agent.on_synced()
        agent.on_message(api.EventsLogged(3))
        agent.on_synced()

    asyncio.run(story())
    assert sent == [api.MissedEvents(events[2:]), api.MissedEvents(events[4:])]
