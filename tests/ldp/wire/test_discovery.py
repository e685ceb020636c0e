import errno
import itertools

import pytest

from lab import peer as wire
from ldp import api
from ldp.wire import discards, discovery
from ldp.wire.io import Datagram, HelloPath
from tests.ldp.wire.harness import DUAL_STACK, FATAL, HIGH, HIGH6, LOW, US, US6, Rig

ACCEPT_ALL = api.PeerFilter(True)
TWO_LINKS = {name: api.InterfaceConfig(families={4: None}) for name in ("eth1", "eth2")}


def hello_gaps(rig, seconds):
    rig.network.hellos.clear()
    rig.advance(seconds)
    return {round(b[0] - a[0], 3) for a, b in itertools.pairwise(rig.network.hellos)}


def test_link_hellos_start_at_once_and_repeat():
    rig = Rig()
    [(_, path, hello)] = rig.network.hellos
    assert path == HelloPath(1, "10.0.1.5", "224.0.0.2")
    assert (hello.tlvs[0x0400].hex(), hello.tlvs[0x0401].hex()) == ("000f2000", "05050505")
    assert hello_gaps(rig, 30) == {5}


@pytest.mark.parametrize(("proposed", "adjacent", "negotiated"), [(0, 15, 15), (6, 6, 6), (0xFFFF, 0xFFFF, 30)])
def test_hold_time_is_the_smaller_proposal_and_sets_the_pace(proposed, adjacent, negotiated):
    rig = Rig(interfaces={"eth1": api.InterfaceConfig(families={4: None}, hello_holdtime=30, hello_interval=10)})
    rig.hello(HIGH, hold=proposed)
    [row] = rig.tables.adjacencies.values()
    assert (row.peer_holdtime, row.holdtime) == (adjacent, negotiated)
    assert hello_gaps(rig, 40) == {negotiated / 3}
    rig.stop_hellos()
    rig.advance(negotiated - 0.1)
    assert rig.story == ["adjacency up"]
    rig.advance(0.2)
    assert rig.story == ["adjacency up", "adjacency down"]
    assert not rig.tables.peers


def test_session_ends_only_with_its_last_adjacency():
    rig = Rig(interfaces=TWO_LINKS)
    connection = rig.establish()
    rig.hello(HIGH, ifindex=2)
    assert rig.session.links == {(1, 4), (2, 4)}
    rig.set_link(1, up=False)
    assert (rig.session.links, connection.closed) == ({(2, 4)}, False)
    rig.stop_hellos()
    rig.advance(15)
    assert connection.statuses() == [FATAL | 0x09]
    assert rig.story == ["adjacency up", "peer up", "adjacency up", "adjacency down", "adjacency down", "peer down"]
    assert (rig.peer().present, rig.peer().flaps) == (False, 1)
    assert "no hello for 15 s" in rig.peer().last_down.text


def test_interface_waits_until_it_can_work():
    rig = Rig(lsr_id=None, families={}, interfaces={"eth3": api.InterfaceConfig(families={4: None})})
    assert "IPv4 is not enabled" in rig.tables.interfaces["eth3"].problems[4]
    rig.configure(families={4: api.FamilyConfig()})
    assert rig.tables.interfaces["eth3"].problems == {4: "the interface does not exist"}
    rig.set_link(3, up=False)
    assert rig.tables.interfaces["eth3"].problems == {4: "the interface is down"}
    assert not rig.network.hellos
    rig.set_link(3, up=True)
    assert rig.tables.interfaces["eth3"].problems == {}
    assert rig.network.hellos[0][1] == HelloPath(3, "10.0.2.5", "224.0.0.2")  # Unnumbered, so from the LSR ID.


def test_automatic_lsr_id_stays_while_its_address_does():
    rig = Rig(lsr_id=None)
    rig.add_address(1, "203.0.113.1")
    rig.speaker.host_changed()
    assert rig.tables.lsr_id.value == "10.0.2.5"
    rig.host.addresses.delete((2, bytes([10, 0, 2, 5]), 24))
    rig.speaker.host_changed()
    assert rig.tables.lsr_id.value == "203.0.113.1"


def test_port_in_use_is_reported_and_retried():
    rig = Rig(families={})
    rig.network.errors["listen"] = OSError(errno.EADDRINUSE, "Address already in use")
    rig.configure(families={4: api.FamilyConfig()})
    assert rig.tables.interfaces["eth1"].problems == {4: "cannot open port 646 for IPv4: Address already in use"}
    rig.network.errors.clear()
    rig.advance(1)
    assert rig.network.hellos
    assert not rig.tables.interfaces["eth1"].problems


@pytest.mark.parametrize(
    ("choice", "sent"), [(api.INTERFACE_ADDRESS, "0a000105"), ("7.7.7.7", "07070707"), (None, "06060606")]
)
def test_transport_address_of_an_interface(choice, sent):
    rig = Rig(families={4: api.FamilyConfig("6.6.6.6")}, interfaces={"eth1": api.InterfaceConfig(families={4: choice})})
    assert rig.network.hellos[0][2].tlvs[0x0401].hex() == sent


def test_source_stands_in_for_a_missing_transport_address():
    rig = Rig()
    rig.hello(HIGH, transport=None, source="10.0.1.9")
    assert rig.peer().transport_address == "10.0.1.9"


@pytest.mark.parametrize(
    ("hello", "reason"),
    [
        ({"lsr_id": US, "transport": HIGH}, "own-lsr-id"),
        ({"transport": "127.0.0.1"}, "bad-transport-address"),
        ({"transport": "0.0.0.0"}, "bad-transport-address"),
        ({"transport": "fe80::9"}, "bad-transport-address"),
        ({"transport": US}, "transport-address-conflict"),
        ({"flags": 0x8000}, "wrong-destination"),
        ({"to": US, "flags": 0}, "wrong-destination"),
        ({"to": US}, "target-not-accepted"),
        ({"ifindex": 2}, "not-enabled"),
        ({"tlvs": wire.tlv(0x0777, b"")}, "malformed"),
        ({"transport": HIGH6, "ttl": 254}, "bad-hop-limit"),
        ({"transport": HIGH6, "source": HIGH6}, "bad-source-address"),
        ({"transport": HIGH6, "source": "fe80::9", "to": US6}, "bad-source-address"),
        ({"tlvs": wire.PREFER_IPV4}, "transport-preference-mismatch"),
    ],
)
def test_discarded_hello_is_explained_counted_and_forgotten(hello, reason):
    rig = Rig(**DUAL_STACK)
    rig.hello(**{"lsr_id": HIGH} | hello)
    rig.advance(2)
    assert (rig.discards, rig.story) == ([reason], [])
    assert rig.counters().discarded_hellos == {reason: 3}
    rig.stop_hellos()
    rig.advance(discards.FORGET_SECONDS)
    assert rig.discards == []


def test_bad_hello_counts_against_its_adjacency_and_leaves_it_up():
    rig = Rig()
    rig.hello(HIGH, tlvs=wire.tlv(0x8777, b"skipped for its U bit"))
    rig.speaker.datagram_received(Datagram(b"junk", "10.0.1.9", "224.0.0.2", 1, 1))
    rig.advance(1)
    [counters] = rig.counters().adjacencies.values()
    assert (counters.received, counters.dropped, rig.discards) == (2, 1, [])


def test_transport_address_belongs_to_one_peer_and_a_peer_has_one():
    rig = Rig(interfaces=TWO_LINKS)
    connection = rig.establish()
    rig.hello("8.8.8.8", transport=HIGH)
    rig.hello(HIGH, transport="9.9.9.10", ifindex=2)
    assert rig.discards == ["transport-address-conflict"] * 2
    assert not connection.closed


def test_peer_with_two_links_can_move_to_a_new_transport_address():
    rig = Rig(interfaces=TWO_LINKS)
    connection = rig.establish()
    rig.hello(HIGH, ifindex=2)
    for ifindex in (1, 2):
        rig.hello(HIGH, transport="9.9.9.10", ifindex=ifindex)
    rig.advance(1)
    assert (connection.closed, rig.peer().transport_address, len(rig.tables.adjacencies)) == (True, "9.9.9.10", 2)


def test_new_lsr_id_at_the_same_address_replaces_the_peer():
    rig = Rig()
    connection = rig.establish()
    rig.hello("8.8.8.8", transport=HIGH, source="10.0.1.9")
    assert connection.closed
    assert [row.peer.lsr_id for row in rig.tables.adjacencies.values()] == ["8.8.8.8"]


def test_configured_target_is_asked_for_hellos_from_its_local_address():
    rig = Rig(interfaces={}, targets={HIGH: "10.0.1.5"})
    [(_, path, hello)] = rig.network.hellos
    assert (path, hello.tlvs[0x0400].hex()) == (HelloPath(0, "10.0.1.5", HIGH), "002dc000")
    rig.hello(HIGH, to="10.0.1.5", hold=0, flags=0x8000)
    [row] = rig.tables.adjacencies.values()
    assert (row.configured, row.holdtime, row.local_address) == (True, 45, "10.0.1.5")
    assert hello_gaps(rig, 60) == {15}


def test_unreachable_target_is_reported():
    rig = Rig()
    rig.network.errors[HIGH] = OSError(errno.ENETUNREACH, "Network is unreachable")
    rig.configure(targets={HIGH: None})
    assert rig.tables.target_problems == {HIGH: "cannot send from 5.5.5.5: Network is unreachable"}
    rig.network.errors.clear()
    rig.advance(1)
    assert not rig.tables.target_problems


def test_accepted_target_is_answered_for_as_long_as_it_asks():
    rig = Rig(interfaces={}, accept_targeted=ACCEPT_ALL)
    rig.hello(LOW, to=US, flags=0x8000, repeat=False)
    assert rig.discards == ["target-not-accepted"]
    rig.hello(HIGH, to="10.0.1.5", repeat=False)
    [(_, path, hello)] = rig.network.hellos
    assert (path, hello.tlvs[0x0400].hex()) == (HelloPath(0, "10.0.1.5", HIGH), "002d8000")
    rig.advance(15)
    assert (hello_gaps(rig, 60), rig.network.paths) == (set(), set())


def test_accept_list_acts_at_once_and_only_on_those_it_drops():
    rig = Rig(accept_targeted=api.PeerFilter(True, frozenset({LOW, HIGH})), disabled_targets=frozenset({LOW}))
    for sender in (LOW, HIGH, "8.8.8.8"):
        rig.hello(sender, to=US)
    assert [key.address for key in rig.tables.adjacencies] == [HIGH]
    rig.configure(accept_targeted=api.PeerFilter(True, frozenset({HIGH, "8.8.8.8"})))
    rig.advance(1)
    rig.configure(accept_targeted=api.PeerFilter(True, frozenset({"8.8.8.8"})))
    assert [key.address for key in rig.tables.adjacencies] == ["8.8.8.8"]
    assert rig.story == ["adjacency up", "adjacency up", "adjacency down"]


def test_target_passes_between_configured_and_accepted_without_a_flap():
    rig = Rig(accept_targeted=ACCEPT_ALL)
    rig.hello(HIGH, to=US)
    for targets in ({HIGH: None}, {}):
        rig.configure(targets=targets)
        assert [row.configured for row in rig.tables.adjacencies.values()] == [bool(targets)]
    assert rig.story == ["adjacency up"]


def test_flood_of_hellos_fills_only_its_own_interface(monkeypatch):
    monkeypatch.setattr(discovery, "MAX_ACCEPTED_TARGETS", 10)
    rig = Rig(interfaces=TWO_LINKS, accept_targeted=ACCEPT_ALL)
    rig.network.hellos.clear()
    for number in range(2000):
        address = f"20.0.{number >> 8}.{number & 255}"
        rig.hello(address, source=address, repeat=False)
        rig.hello(f"2{address}", to=US, repeat=False)
        rig.clock.advance(0.005)
    assert len(rig.tables.adjacencies) == discovery.MAX_LINK_ADJACENCIES + 10
    assert (set(rig.discards), len(rig.discards)) == ({"limit-reached"}, discards.MAX_SOURCES)
    assert len(rig.network.hellos) < 50
    rig.hello(HIGH, ifindex=2)
    assert rig.peer().present


def test_removing_ldp_leaves_nothing_behind():
    rig = Rig(targets={LOW: None}, peer_defaults=api.PeerConfig(keys=(api.Key(b"secret"),)))
    connection = rig.establish(key=b"secret")
    rig.speaker.configure(api.Config())
    assert connection.statuses() == [FATAL | 0x0A]
    assert not any([*rig.tables.state, rig.network.paths, rig.network.listening, rig.network.keys])
    assert rig.clock.idle


def test_new_lsr_id_starts_everything_again():
    rig = Rig()
    connection = rig.establish()
    rig.configure(lsr_id="6.6.6.6")
    assert connection.closed
    assert rig.network.hellos[-1][2].tlvs[0x0401].hex() == "06060606"


@pytest.mark.parametrize(
    ("scope", "left"),
    [
        ({}, []),
        ({"targeted": True}, ["10.0.1.9", "10.0.1.1", "10.0.2.9"]),
        ({"targeted": True, "address": LOW}, ["10.0.1.9", "10.0.1.1", "10.0.2.9", HIGH]),
        ({"targeted": False}, [HIGH, LOW]),
        ({"targeted": False, "interface": "eth1"}, ["10.0.2.9", HIGH, LOW]),
        ({"targeted": False, "interface": "eth1", "address": "10.0.1.1"}, ["10.0.1.9", "10.0.2.9", HIGH, LOW]),
    ],
)
def test_clearing_adjacencies_at_each_scope(scope, left):
    rig = Rig(interfaces=TWO_LINKS, accept_targeted=ACCEPT_ALL)
    for sender, where in [(HIGH, {}), (LOW, {}), (HIGH, {"ifindex": 2}), (HIGH, {"to": US}), (LOW, {"to": US})]:
        rig.hello(sender, **where)
    assert rig.speaker.handle_request(api.ClearAdjacencies(**scope)) == 5 - len(left)
    assert [key.address for key in rig.tables.adjacencies] == left
