"""What ldp-wire does about the links on which forwarding would lose labelled packets."""

import asyncio

import pytest

from agent.models.ldp import state
from forwarding.api import EVERY_LINK
from lab import peer as wire
from ldp import api, session_api
from ldp.wire import process
from tests.ldp.wire.harness import HIGH, LOW, US, Rig

LINKS = {name: api.InterfaceConfig(families={4: None}) for name in ("eth1", "eth2")}
WHY = "no Ethernet framing"


def withheld(rig):
    return {message.peer.lsr_id: message.withhold_labels for message in rig.told(session_api.Session)}


def synchronized(rig):
    return [name for name, row in rig.tables.interfaces.items() if row.synchronized]


def two_peers(*links_of_low):
    rig = Rig(interfaces=LINKS)
    rig.establish(HIGH)
    for ifindex in links_of_low:
        rig.hello(LOW, ifindex=ifindex)
    rig.handshake(rig.answer())
    rig.advance(11)
    assert sorted(synchronized(rig)) == ["eth1", "eth2"]
    return rig


@pytest.mark.parametrize(
    ("links_of_low", "unusable", "peers", "still_synchronized"),
    [
        ([2], 1, {HIGH: True, LOW: False}, ["eth2"]),
        ([2], EVERY_LINK, {HIGH: True, LOW: True}, []),
        ([1, 2], 1, {HIGH: True, LOW: True}, []),
        ([1, 2], 2, {HIGH: False, LOW: True}, ["eth1"]),
    ],
)
def test_the_peers_on_it_get_no_labels_until_it_is_usable(links_of_low, unusable, peers, still_synchronized):
    rig = two_peers(*links_of_low)
    rig.speaker.set_unusable_links({unusable: WHY})
    assert (withheld(rig), synchronized(rig)) == (peers, still_synchronized)
    rig.speaker.set_unusable_links({})
    assert (withheld(rig), sorted(synchronized(rig))) == ({HIGH: False, LOW: False}, ["eth1", "eth2"])
    assert "peer down" not in rig.story


def test_state_says_why():
    rig = two_peers(2)
    rig.speaker.set_unusable_links({1: WHY})
    interfaces = state.discovery(rig.tables, rig.counters())["interfaces"]["interface"]
    assert [interfaces[name,].get("lsrd-ldp:unusable-reason") for name in LINKS] == [WHY, None]
    peers = state.peers(rig.tables, rig.counters())["peer"]
    reasons = [peers[peer, 0]["lsrd-ldp:diagnostics"].get("labels-withheld-reason") for peer in (HIGH, LOW)]
    assert reasons == [f"eth1: {WHY}", None]


def test_a_targeted_peer_is_judged_by_the_route_to_it():
    rig = Rig(accept_targeted=api.PeerFilter(True))
    rig.speaker.set_unusable_links({2: WHY})
    rig.hello(HIGH, to=US)
    rig.route(HIGH, 2)
    rig.handshake(rig.incoming())
    assert [message.withhold_labels for message in rig.told(session_api.Session)] == [True]
    rig.route(HIGH, 1)
    assert withheld(rig) == {HIGH: False}


@pytest.mark.parametrize(("unusable", "recovery_ms"), [({}, 120_000), ({1: WHY}, 0), ({EVERY_LINK: WHY}, 0)])
def test_a_helper_is_told_to_drop_the_labels_that_it_kept(unusable, recovery_ms):
    rig = Rig(peer_defaults=api.PeerConfig(restart=True))
    rig.speaker.handle_labels(session_api.Restarting(180))
    rig.speaker.set_unusable_links(unusable)
    connection = rig.establish(tlvs=wire.ft_session(0, 0))
    assert int.from_bytes(connection.init.tlvs[0x0503][-4:]) == recovery_ms


def test_a_link_stays_unusable_until_a_restarted_forwarding_process_has_tried_it():
    async def story():
        router, seen = process.Process(), []
        tables = router._unusable
        for table, key, row in [
            (tables.reasons, 1, WHY),
            (tables.complete, "", True),
            (tables.complete, "", None),
            (tables.reasons, 1, None),
            (tables.complete, "", True),
        ]:
            table.update({key: row})
            seen.append(list(router._context.unusable_links))
        return seen

    assert asyncio.run(story()) == [[1], [1], [1], [1], []]
