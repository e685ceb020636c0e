"""Messages, routes, configuration, restarts and time in any order, with work left half done between them."""

import random

import msgspec
import pytest

from forwarding.api import FIRST_LABEL
from ipc import fec
from lab import peer as wire
from ldp.codec.initialization import FtSession
from ldp.labels_api import FamilyConfig, PeerConfig
from ldp.session_api import Congested, Received, SessionDown
from tests.support.label_stories import ALL_IPV4, ALL_IPV6, Neighbour, Story

PREFIXES = [f"192.0.2.{n}/32" for n in range(5)] + ["2001:db8::1/128", "2001:db8::/32"]


def any_message(pick, number):
    prefix, label = pick(PREFIXES), pick([3, 50, 100, 101, 102])
    element = pick([prefix, prefix, prefix, b"\1", ALL_IPV4, ALL_IPV6])
    return pick(
        [
            wire.label_message(wire.MAPPING, prefix, label),
            wire.label_message(wire.MAPPING, prefix, label, wire.tlv(0x0103, pick([b"\1", b"\xff"]))),
            wire.label_message(pick([wire.WITHDRAW, wire.RELEASE]), element, pick([label, None])),
            wire.label_message(wire.REQUEST, element, tlvs=pick([b"", wire.tlv(0x0205, bytes(4))])),
            wire.message(
                pick([wire.ADDRESS, wire.ADDRESS_WITHDRAW]), wire.tlv(0x0101, bytes([0, 1, 10, 0, number, 2]))
            ),
            wire.notification(pick([0x0F, 0x2F]), wire.tlv(0x0100, pick([ALL_IPV4, ALL_IPV6]))),
        ]
    )


class Peer(Neighbour):
    def take(self, message):
        self.closed = getattr(message, "status", self.closed)


@pytest.mark.parametrize("seed", range(8))
def test_nothing_breaks_and_nothing_is_left_behind(seed):
    pick, story, peers = random.Random(seed).choice, Story(pool=(100, 103)), {}
    distributor, lib = story.distributor, story.lib
    story.prefix_set("some", ("192.0.2.0/31", 32, 32), ("2001:db8::/32", 128, 128))
    for _ in range(600):
        number, yes, some = pick([1, 2, 3]), lambda: pick([False, True]), lambda: pick([None, "some"])
        peer = peers.get(number)
        match pick(["send"] * 6 + ["step"] * 4 + ["route"] * 3 + ["unroute", "session", "configure", "wait", "fault"]):
            case "send" if peer:
                distributor.receive(Received(peer.session.id, b"".join(any_message(pick, number) for _ in range(3))))
            case "session" | "send":
                restart = pick([None, FtSession(20_000, 0), FtSession(20_000, 30_000)])
                options = {"on_demand": yes(), "typed_wildcard": yes(), "end_of_lib": yes(), "upstream_labels": yes()}
                peers[number] = Peer(story, number, peer_restart=restart, withhold_labels=yes(), **options)
                distributor.receive(peers[number].session)
            case "step":
                distributor.step()
            case "route":
                story.set_routes([pick(PREFIXES)], *pick([(), (1,), (2,), (1, 3)]))
            case "unroute":
                lib.rib.routes.delete(fec.parse(pick(PREFIXES)))
            case "configure":
                family = FamilyConfig(assign=some(), ordered_egress=some(), explicit_null=yes())
                filters = [pick([{}, {4: "some"}]) for _ in range(2)]
                defaults = PeerConfig(
                    advertise=filters[0], accept=filters[1], max_bindings=pick([2, 99]), restart=yes(), helper=yes()
                )
                families = dict.fromkeys(pick([(4,), (4, 6), (4, 6), ()]), family)
                lib.agent.config.value = msgspec.structs.replace(lib.config, families=families, peer_defaults=defaults)
            case "wait":
                story.now += pick([1, 30, 400])
            case "fault" if peer and pick(range(4)):
                distributor.receive(pick([SessionDown, Congested])(peer.session.id, yes()))
            case "fault":
                distributor.wire_lost()
                peers.clear()
        own = [label for label in lib.local.values() if label >= FIRST_LABEL]
        assert len(own) == len(set(own))
    for peer in peers.values():
        distributor.receive(SessionDown(peer.session.id, True))
    story.unroute(*PREFIXES), story.wait(1000)
    assert not (lib.private.columns() or lib.bindings.labels.columns() or lib.agent.advertised.columns())
    assert not (lib.bindings.peers or lib.agent.totals or lib.agent.upstream)
