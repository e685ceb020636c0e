"""TCP-MD5 and GTSM."""

import errno

import pytest

from ldp import api
from ldp.codec.framing import LdpId
from tests.ldp.wire.harness import DUAL_STACK, EPOCH, HIGH, HIGH6, LOW, US, Rig

SECRET = (api.Key(b"secret"),)
G_FLAG = 0x2000


def test_key_is_on_the_listener_while_the_peer_is_known():
    rig = Rig(peer_defaults=api.PeerConfig(keys=SECRET), peers={LdpId(LOW): api.PeerConfig(keys=(api.Key(b"own"),))})
    rig.hello(HIGH)
    rig.hello(LOW)
    assert (rig.network.keys, rig.network.attempts[0].key) == ({HIGH: b"secret", LOW: b"own"}, b"own")
    rig.stop_hellos()
    rig.advance(15)
    assert rig.network.keys == {}


def test_unsigned_connection_never_becomes_a_protected_session():
    rig = Rig(peer_defaults=api.PeerConfig(keys=SECRET))
    early = rig.incoming()
    rig.hello(HIGH)
    late = rig.incoming()
    assert (early.closed, early.reader, late.closed, late.reader) == (True, None, True, None)
    rig.establish(key=b"secret")
    assert rig.peer().signed


@pytest.mark.parametrize(("before", "after"), [(None, SECRET), (SECRET, None), (SECRET, (api.Key(b"other"),))])
def test_new_password_starts_a_new_session(before, after):
    rig = Rig(peer_defaults=api.PeerConfig(keys=before))
    connection = rig.establish(key=before and before[0].secret)
    rig.configure_peers(keys=after)
    assert connection.closed
    rig.establish(key=after and after[0].secret)


def test_key_chain_rolls_over_without_a_reset_and_never_falls_back_to_none():
    rig = Rig(peer_defaults=api.PeerConfig(keys=(api.Key(b"one", 1), api.Key(b"two", 2, EPOCH + 10, EPOCH + 20))))
    connection = rig.establish(key=b"one")
    rig.advance(10.5)
    assert (connection.key, rig.network.keys, rig.peer().key_id, connection.closed) == (
        b"two",
        {HIGH: b"two"},
        2,
        False,
    )
    rig.configure_peers(keys=(api.Key(b"two", 2, EPOCH + 10, EPOCH + 20),))
    rig.advance(10)
    assert (connection.closed, rig.peer().reason, rig.incoming().closed) == (True, "no-valid-key", True)


def test_key_that_the_kernel_refuses_blocks_the_session():
    rig = Rig(peer_defaults=api.PeerConfig(keys=SECRET))
    rig.network.errors["set_listener_key"] = OSError(errno.ENOMEM, "Cannot allocate memory")
    rig.hello(HIGH)
    assert (rig.peer().reason, rig.incoming().closed) == ("key-not-installed", True)
    assert "optmem_max" in rig.peer().detail


def test_mismatch_is_suspected_in_both_roles():
    rig = Rig(peer_defaults=api.PeerConfig(keys=SECRET))
    rig.hello(LOW)
    rig.hello(HIGH)
    rig.advance(7)
    assert (rig.peer(LOW).reason, rig.peer(HIGH).reason) == ("connecting", "waiting-for-peer")
    rig.network.bad_signatures += 1
    rig.advance(1)
    assert rig.peer(LOW).reason == rig.peer(HIGH).reason == "key-mismatch-suspected"


def test_keys_stay_out_of_representations():
    assert "secret" not in repr(api.Config(peer_defaults=api.PeerConfig(keys=SECRET)))


@pytest.mark.parametrize(
    ("hello", "settings", "floor"),
    [
        ({}, {}, 0),
        ({"flags": G_FLAG}, {}, 255),
        ({"flags": G_FLAG}, {"gtsm": False}, 0),
        ({"flags": G_FLAG}, {"gtsm_hops": 3}, 253),
        ({"flags": 0xC000 | G_FLAG, "to": US}, {}, 0),
        ({"to": US}, {"gtsm": True, "gtsm_hops": 2}, 254),
        ({"transport": HIGH6}, {}, 255),
    ],
)
def test_gtsm_floor(hello, settings, floor):
    rig = Rig(**DUAL_STACK, accept_targeted=api.PeerFilter(True), peers={LdpId(HIGH): api.PeerConfig(**settings)})
    rig.hello(HIGH, **hello)
    assert rig.handshake(rig.incoming(remote=hello.get("transport"))).minimum_ttl == floor


def test_gtsm_turns_a_distant_connection_away_and_says_so():
    rig = Rig()
    rig.hello(HIGH, flags=G_FLAG)
    assert (rig.incoming(syn_ttl=254).closed, rig.peer().reason) == (True, "ttl-too-low")
    rig.configure(families={4: api.FamilyConfig(explicit_null=True)})
    assert rig.handshake(rig.incoming(syn_ttl=254)).minimum_ttl == 254


def test_gtsm_relaxes_when_only_a_targeted_adjacency_is_left_and_follows_the_configuration():
    rig = Rig(accept_targeted=api.PeerFilter(True))
    rig.hello(HIGH, to=US)
    rig.hello(HIGH, flags=G_FLAG)
    connection = rig.handshake(rig.incoming())
    assert connection.minimum_ttl == 255
    rig.set_link(1, up=False)
    assert connection.minimum_ttl == 0
    rig.configure_peers(gtsm=True, gtsm_hops=5)
    assert (connection.minimum_ttl, connection.closed) == (251, False)


def test_disabling_gtsm_for_a_peer_clears_the_flag_on_its_link():
    rig = Rig(peers={LdpId(HIGH): api.PeerConfig(gtsm=False)})
    rig.hello(HIGH)
    rig.advance(1)
    assert [hello.tlvs[0x0400].hex() for _, _, hello in rig.network.hellos] == ["000f2000", "000f0000"]


def test_gtsm_is_not_demanded_of_peers_on_a_link_where_our_own_flag_is_clear():
    rig = Rig(peers={LdpId("2.2.2.2"): api.PeerConfig(gtsm=False)})
    rig.hello(LOW, flags=G_FLAG)
    rig.hello(HIGH, flags=G_FLAG)
    rig.hello("2.2.2.2")
    rig.advance(1)
    assert [attempt.minimum_ttl for attempt in rig.network.attempts if attempt.remote == LOW] == [255, 0]
    assert rig.handshake(rig.incoming(syn_ttl=64)).minimum_ttl == 0


def offers_gtsm(rig):
    return bool(int.from_bytes(rig.network.hellos[-1][2].tlvs[0x0400]) & G_FLAG)


@pytest.mark.parametrize(
    ("route", "settings", "floor"),
    [
        ((2,), {}, 0),
        ((1, 2), {}, 0),
        ((1,), {}, 255),
        ((), {}, 255),
        ((2,), {"gtsm": True}, 255),
        ((2,), {"gtsm_hops": 2}, 254),
    ],
)
def test_negotiated_gtsm_is_turned_off_while_our_route_to_the_peer_takes_another_link(route, settings, floor):
    rig = Rig(peer_defaults=api.PeerConfig(**settings))
    rig.hello(HIGH, flags=G_FLAG)
    assert list(rig.routes.addresses) == [HIGH]
    rig.route(HIGH, *route)
    rig.advance(5)
    assert rig.incoming(syn_ttl=250).closed
    rig.advance(2)
    assert (offers_gtsm(rig), rig.handshake(rig.incoming()).minimum_ttl) == (bool(floor), floor)


@pytest.mark.parametrize("hello", [{"flags": G_FLAG}, {"transport": HIGH6}])
@pytest.mark.parametrize(("unanswered", "floor"), [(0, 255), (3, 0)])
def test_gtsm_returns_with_the_direct_route_if_the_peer_passes_it(hello, unanswered, floor):
    rig, address = Rig(**DUAL_STACK), hello.get("transport", HIGH)
    rig.hello(HIGH, **hello)
    rig.route(address, 2)
    rig.advance(7)
    connection = rig.handshake(rig.incoming(remote=address, syn_ttl=254))
    rig.route(address, 1)
    rig.advance(1)
    assert (connection.minimum_ttl, connection.types()) == (255, [0x0201])
    connection.unanswered_seconds = unanswered
    rig.advance(4)
    assert (connection.minimum_ttl, rig.peer().minimum_ttl, connection.closed) == (floor, floor or None, False)


def test_a_rerouted_session_keeps_gtsm_for_as_long_as_it_is_answered():
    rig = Rig()
    rig.hello(HIGH, flags=G_FLAG)
    connection = rig.handshake(rig.incoming())
    rig.route(HIGH, 2)
    rig.advance(30)
    assert (connection.minimum_ttl, offers_gtsm(rig)) == (255, True)
    connection.unanswered_seconds = 5
    rig.advance(7)
    assert (connection.minimum_ttl, offers_gtsm(rig), connection.closed) == (0, False, False)
