"""Each session node of RFC 9070, RFC 8177 and lsrd-ldp, from a Set to the wire and from the wire to a Get."""

import signal
import time
from collections import Counter
from datetime import UTC, datetime

import pytest

from agent.gnmi.stubs import gnmi_ext_pb2
from lab import peer as wire
from tests.support import LDP, PEER_EVENT, refused, validate_data, wait_until_equal
from tests.support.ldp import EXT, FATAL, diagnosis, peer_path, story, wait_diagnosis

HIGH = "peers/peer[lsr-id=10.255.0.3][label-space-id=0]"
CHAIN = "/ietf-key-chain:key-chains/key-chain[name=core]"
ALL_CAPABILITIES = wire.DYNAMIC_CAPABILITY + wire.TYPED_WILDCARD_CAPABILITY + wire.END_OF_LIB_CAPABILITY
COUNTERS = {
    "notification": wire.NOTIFICATION,
    "initialization": wire.INITIALIZATION,
    "keepalive": wire.KEEPALIVE,
    "address": wire.ADDRESS,
    "address-withdraw": wire.ADDRESS_WITHDRAW,
    "label-mapping": wire.MAPPING,
    "label-request": wire.REQUEST,
    "label-withdraw": wire.WITHDRAW,
    "label-release": wire.RELEASE,
    "label-abort-request": wire.ABORT,
}


def is_recent(text):
    return -1 < time.time() - datetime.fromisoformat(text).timestamp() < 120


def moment(seconds_from_now):
    return datetime.fromtimestamp(time.time() + seconds_from_now, UTC).isoformat()


def test_session_state_shows_what_was_negotiated(net):
    names = ("end-of-lib", "typed-wildcard-fec", "upstream-label-assignment")
    net.configure(
        {
            "global/capability": {f"{EXT}{name}": {"enabled": True} for name in names},
            "peers": {"session-ka-holdtime": 300, "session-ka-interval": 30},
            HIGH: {f"{EXT}session-ka-holdtime": 240, f"{EXT}session-ka-interval": 20},
        }
    )
    with net.router.capture("any", "port 646") as capture:
        low = net.establish(net.low, keepalive=1000)
        high = net.establish(
            net.high,
            keepalive=900,
            on_demand=True,
            max_pdu=2000,
            tlvs=ALL_CAPABILITIES + wire.ft_session(50_000, 40_000),
        )
        net.router.wait_sessions(net.low, net.high)
        net.gnmi.update(f"{LDP}/global/capability/{EXT}end-of-lib/enabled", False)
        assert high.expect(wire.CAPABILITY).body.hex() == "8603000100"
    assert set(low.init.tlvs) == {0x0500, 0x0506, 0x0507, 0x050B, 0x0603}
    # tshark 4.0 reads ten bytes of every FEC TLV, so it trips over the five of an End-of-LIB that ends its PDU.
    assert capture.malformed("ldp && !(ldp.msg.tlv.status.data == 0x2f)") == []
    assert net.gnmi.get(f"{peer_path(net.low)}/session-holdtime/negotiated") == 300
    assert net.gnmi.get(f"{peer_path(net.low)}/next-keep-alive") <= 30

    peer = net.gnmi.get(peer_path(net.high))
    modes = {"local": "downstream-unsolicited", "peer": "downstream-on-demand", "negotiated": "downstream-unsolicited"}
    assert peer["label-advertisement-mode"] == modes
    assert (peer["session-holdtime"]["peer"], peer["session-holdtime"]["negotiated"]) == (900, 240)
    assert 120 < peer["session-holdtime"]["remaining"] <= 240
    assert peer["next-keep-alive"] <= 20
    assert 0 < int(peer["up-time"]) < 12_000
    assert peer["tcp-connection"] == {
        "local-address": net.router.loopback,
        "local-port": 646,
        "remote-address": net.high.loopback,
        "remote-port": high.socket.getsockname()[1],
    }
    assert peer["received-peer-state"] == {
        "graceful-restart": {
            "enabled": True,
            "reconnect-time": 50,
            "recovery-time": 40,
            "lsrd-ldp:reconnect-milliseconds": 50_000,
            "lsrd-ldp:recovery-milliseconds": 40_000,
        },
        "capability": {
            "end-of-lib": {"enabled": True},
            "typed-wildcard-fec": {"enabled": True},
            "upstream-label-assignment": {"enabled": False},
            "lsrd-ldp:dynamic-announcement": {"enabled": True},
        },
    }
    assert peer["lsrd-ldp:diagnostics"] == {
        "role": "passive",
        "transport-address": net.high.loopback,
        "signed": False,
        "max-pdu-length": 2000,
        "flaps": 0,
    }
    validate_data(net.gnmi.get("/"))


def test_statistics_count_every_message_and_octet_until_cleared(net):
    net.configure()
    peer = net.peer(net.high)
    peer.send_hellos("to-r")
    session = peer.connect(net.router.loopback)
    script = [
        wire.initialization(net.router.loopback),
        wire.message(wire.KEEPALIVE),
        wire.address_message("10.0.2.2"),
        wire.address_message("10.0.2.2", kind=wire.ADDRESS_WITHDRAW),
        wire.label_message(wire.REQUEST, "192.0.2.0/24"),
        wire.label_message(wire.ABORT, "192.0.2.0/24", tlvs=wire.tlv(0x0600, bytes(4))),
        wire.label_message(wire.RELEASE, "192.0.2.0/24"),
        wire.notification(0x0B),
        *[wire.label_message(wire.MAPPING, "198.51.100.0/24", 100)] * 3,
        wire.label_message(wire.WITHDRAW, "198.51.100.0/24", 100),
    ]
    session.send(*script)
    heard = [session.receive()]
    while heard[-1].type != wire.RELEASE:
        heard.append(session.receive())
    statistics = net.gnmi.get(f"{peer_path(net.high)}/statistics")
    while len(heard) < int(statistics["sent"]["total-messages"]):
        heard.append(session.receive())

    def expected(kinds, octets):
        counts = Counter(kinds)
        totals = {"total-messages": len(kinds), "total-octets": octets}
        return {
            name: str(count)
            for name, count in ({name: counts[kind] for name, kind in COUNTERS.items()} | totals).items()
        }

    assert statistics["received"] == expected(
        [int.from_bytes(m[:2]) for m in script], len(wire.pdus(peer.lsr_id, script))
    )
    assert statistics["sent"] == expected([message.type for message in heard], session.octets_received)

    scope = {"protocol-name": "ldp", "lsr-id": net.high.loopback, "label-space-id": 0}
    net.gnmi.update("/ietf-mpls-ldp:mpls-ldp-clear-peer-statistics", scope)
    cleared = net.gnmi.get(f"{peer_path(net.high)}/statistics")
    assert cleared["received"] == expected([], 0)
    assert cleared["discontinuity-time"] > statistics["discontinuity-time"]
    net.router.wait_sessions(net.high)


def test_clear_peer_by_set_invoke_and_command(net):
    net.configure()
    clear = "/ietf-mpls-ldp:mpls-ldp-clear-peer"
    low, high = net.peer(net.low), net.peer(net.high)
    for peer in (low, high):
        peer.send_hellos("to-r")
    bystander = low.establish(net.router.loopback)
    for invoke in [
        lambda: net.gnmi.update(clear, {"lsr-id": net.high.loopback}),
        lambda: net.router.cli("clear", "peer", net.high.loopback),
        lambda: net.gnmi.invoke(clear),
    ]:
        session = high.establish(net.router.loopback)
        net.router.wait_sessions(net.low, net.high)
        invoke()
        assert session.until_closed()[-1].status == FATAL | 0x0A
    assert bystander.until_closed()[-1].status == FATAL | 0x0A
    assert [diagnosis(net.router, node, "flaps") for node in (net.low, net.high)] == [1, 3]
    with refused("NOT_FOUND", "192.0.2.1"):
        net.gnmi.invoke(clear, {"lsr-id": "192.0.2.1"})
    with refused("NOT_FOUND", "other"):
        net.gnmi.invoke(clear, {"protocol-name": "other"})


def test_why_is_this_session_down(net):
    router, low = net.router, net.low
    net.configure()
    router.ip(f"route del {low.loopback}")
    peer = net.peer(low)
    peer.send_hellos("to-r")
    wait_diagnosis(router, low, "down-reason", "no-route-to-transport-address")
    assert diagnosis(router, low, "down-detail") == f"there is no route to {low.loopback}"
    net.lab.restore_routes()
    wait_diagnosis(router, low, "down-detail", f"connecting to {low.loopback}: Connection refused")

    peer.accept(router.loopback).send(wire.notification(FATAL | 0x11))
    wait_diagnosis(router, low, "down-reason", "backing-off")
    assert 0 < diagnosis(router, low, "next-attempt") <= 15
    net.gnmi.invoke("/ietf-mpls-ldp:mpls-ldp-clear-peer")
    session = peer.establish(router.loopback)
    session.send_raw(bytes.fromhex("0002 000e 0aff0001 0000"))
    assert session.until_closed()[-1].status == FATAL | 0x02
    peer.close()

    def check_history(history):
        assert history["flaps"] == 1
        assert history["last-down"]["reason"] == "protocol version 2"
        assert history["last-error-sent"]["reason"] == "bad-protocol-version: protocol version 2"
        assert history["last-error-received"]["reason"] == "session-rejected-advertisement-mode"
        assert all(is_recent(history[name]["time"]) for name in ("last-down", "last-error-sent", "last-error-received"))

    check_history(net.gnmi.get(f"{peer_path(low)}/lsrd-ldp:diagnostics"))
    net.gnmi.invoke("/ietf-mpls-ldp:mpls-ldp-clear-hello-adjacency")
    assert router.sessions() == {}
    former = net.gnmi.get(f"{LDP}/peers/lsrd-ldp:former-peer")
    check_history(former)
    assert (former["lsr-id"], former["label-space-id"]) == (low.loopback, 0)


def test_admin_down_spares_other_peers(net):
    net.configure()
    _, high = net.establish(net.low), net.establish(net.high)
    net.router.wait_sessions(net.low, net.high)
    net.gnmi.update(f"{LDP}/{HIGH}/{EXT}admin-down", True)
    assert high.until_closed()[-1].status == FATAL | 0x0A
    assert (diagnosis(net.router, net.high, "down-reason"), diagnosis(net.router, net.low, "flaps")) == (
        "admin-down",
        0,
    )


def test_on_demand_and_graceful_restart_are_proposed_per_peer(net):
    sets = {
        "/ietf-routing-policy:routing-policy/defined-sets/neighbor-sets/neighbor-set[name=edge]/address": [
            net.high.loopback
        ]
    }
    net.configure(
        {
            "global/graceful-restart": {f"{EXT}helper-enabled": True, "reconnect-time": 100, "recovery-time": 90},
            f"peers/{EXT}session-downstream-on-demand": {"enabled": True, "peer-list": "edge"},
            f"{HIGH}/{EXT}graceful-restart": {"enabled": True, "reconnect-time": 20, "recovery-time": 35},
        },
        root=sets,
    )
    peer = net.peer(net.high)
    peer.send_hellos("to-r")
    init = {"on_demand": True, "tlvs": wire.ft_session(60_000, 0)}
    low, high = net.establish(net.low, **init), peer.establish(net.router.loopback, **init)
    assert (low.init.tlvs[0x0500][4], low.init.tlvs[0x0503]) == (0, wire.ft_session(0, 0)[4:])
    assert (high.init.tlvs[0x0500][4], high.init.tlvs[0x0503][:8]) == (0x80, wire.ft_session(20_000, 0)[4:12])
    net.router.wait_sessions(net.low, net.high)
    high.close()
    assert peer.establish(net.router.loopback, **init).init.tlvs[0x0503] == wire.ft_session(20_000, 35_000)[4:]


def test_gtsm_for_all_peers_and_for_one(net):
    net.configure({"peers/lsrd-ldp:gtsm": {"mode": "enforced", "hops": 3}, f"{HIGH}/lsrd-ldp:gtsm": {"hops": 10}})
    net.establish(net.low)
    peer = net.peer(net.high, ttl=245)
    peer.send_hellos("to-r")
    wait_diagnosis(net.router, net.high, "down-reason", "waiting-for-peer")
    assert peer.connect(net.router.loopback).until_closed() == []
    peer.ttl = 246
    peer.establish(net.router.loopback)
    assert [diagnosis(net.router, node, "minimum-ttl") for node in (net.low, net.high)] == [253, 246]


@pytest.mark.parametrize("version", [4, 6])
def test_keys_globally_and_per_peer_survive_get_edit_replace(net, version):
    own = {"key": "k" * 80, "crypto-algorithm": "md5"}
    net.configure({"peers/authentication/key": "everyone", f"{HIGH}/authentication": own}, families=(version,))
    net.establish(net.low, version, key=b"everyone")
    net.establish(net.high, version, key=b"k" * 80)
    net.router.wait_sessions(net.low, net.high)
    config = net.gnmi.get(LDP, "config")
    assert "everyone" not in str(config)
    net.gnmi.replace(LDP, config | {"peers": config["peers"] | {"session-ka-interval": 30}})
    assert [diagnosis(net.router, node, leaf) for node in (net.low, net.high) for leaf in ("signed", "flaps")] == [
        True,
        0,
    ] * 2


def test_connection_that_was_queued_before_the_key_is_not_promoted(net):
    net.configure({"peers/authentication/key": "secret"})
    intruder = net.peer(net.high)
    waiting = intruder.connect(net.router.loopback)
    net.router.kill("ldp-wire", signal.SIGSTOP)  # So that it finds the hello and a second connection at once.
    try:
        intruder.send_hellos("to-r")
        queued = intruder.connect(net.router.loopback)
        for session in (waiting, queued):
            session.send(wire.initialization(net.router.loopback), wire.message(wire.KEEPALIVE))
    finally:
        net.router.kill("ldp-wire", signal.SIGCONT)
    assert (waiting.until_closed(), queued.until_closed()) == ([], [])
    assert net.router.sessions() == {net.high.loopback: "non-existent"}
    with pytest.raises(TimeoutError):
        intruder.connect(net.router.loopback, timeout=0.5)


def test_key_chain_rolls_over_on_time_within_the_session(net):
    def key(number, **lifetime):
        entry = {"key-id": number, "crypto-algorithm": "md5", "key-string": {"keystring": f"key-{number}"}}
        return entry | {"lifetime": {"send-accept-lifetime": lifetime}}

    def active(number):
        entry = net.gnmi.get(f"{CHAIN}/key[key-id={number}]")
        return entry["send-lifetime-active"], entry["accept-lifetime-active"]

    keys = [
        key(1, always=[None]),
        key(2, **{"start-date-time": moment(-100), "duration": 50}),
        key(3, **{"start-date-time": moment(-100), "end-date-time": moment(-1)}),
    ]
    net.configure({f"peers/authentication/{EXT}key-chain": "core"}, root={CHAIN: {"description": "Core", "key": keys}})
    session = net.establish(net.high, key=b"key-1")
    assert [active(number) for number in (1, 2, 3)] == [(True, True), (False, False), (False, False)]
    assert is_recent(net.gnmi.get(f"{CHAIN}/last-modified-timestamp"))
    net.router.wait_sessions(net.high)
    with net.gnmi.subscribe(f"{CHAIN}/key[key-id=4]/send-lifetime-active") as lifetime:
        net.gnmi.update(CHAIN, {"key": [key(4, **{"start-date-time": moment(1), "no-end-time": [None]})]})
        wait_until_equal(lambda: list(lifetime.cache.values()), [True])
    wait_diagnosis(net.router, net.high, "key-id", "4")
    session.set_key(b"key-4")
    session.send(wire.label_message(wire.WITHDRAW, "192.0.2.0/24", 100))
    assert session.expect(wire.RELEASE).prefixes == ["192.0.2.0/24"]


@pytest.mark.parametrize(
    ("path", "value", "code", "word"),
    [
        (f"{LDP}/peers/authentication", {"key": "hush" * 21}, "INVALID_ARGUMENT", "too long"),
        (f"{LDP}/peers/authentication", {"key": "hush" + "é" * 39}, "INVALID_ARGUMENT", "too long"),
        (f"{LDP}/{HIGH}/authentication", {"key": ""}, "INVALID_ARGUMENT", "empty"),
        (f"{LDP}/{HIGH}/authentication", {"key": "hush", "crypto-algorithm": "hmac-sha-256"}, "UNIMPLEMENTED", "md5"),
        (f"{CHAIN}/key[key-id=1]", {"crypto-algorithm": "sha-1"}, "UNIMPLEMENTED", "md5"),
        (
            f"{CHAIN}/key[key-id=1]",
            {"crypto-algorithm": "md5", "key-string": {"keystring": "hush" * 21}},
            "INVALID_ARGUMENT",
            "too long",
        ),
        (
            f"{CHAIN}/key[key-id=1]",
            {"crypto-algorithm": "md5", "lifetime": {"send-accept-lifetime": {"duration": 5}}},
            "INVALID_ARGUMENT",
            "start-date-time",
        ),
        (f"{CHAIN}/accept-tolerance/duration", 5, "UNIMPLEMENTED", "accept-tolerance"),
    ],
)
def test_key_that_cannot_work_is_refused_without_being_shown(net, path, value, code, word):
    net.configure()
    with refused(code, word):
        try:
            net.gnmi.update(path, value)
        except Exception as error:
            assert "hush" not in str(error)
            raise


def test_events_that_the_agent_missed_are_told_with_their_own_times(net):
    net.configure()
    session = net.establish(net.high)
    net.router.wait_sessions(net.high)
    since, logged = time.time_ns(), len(net.router.log())
    net.router.kill("agent", signal.SIGSTOP)
    session.send(wire.notification(FATAL | 0x0A))
    wait_until_equal(lambda: f"peer {net.high.loopback}:0 is down" in net.router.log()[logged:], True)
    closed = time.time_ns()
    net.router.crash("agent")
    wait_until_equal(net.router.sessions, {net.high.loopback: "non-existent"})

    history = gnmi_ext_pb2.Extension(history={"range": {"start": since, "end": 2 * closed}})
    with net.gnmi.subscribe(PEER_EVENT, extensions=[history]) as events:
        wait_until_equal(lambda: story(events), {net.high.loopback: ["down"]})
    assert since < events.events[0].timestamp < closed


def test_clean_stop_says_shutdown(net):
    net.configure()
    session = net.establish(net.high)
    net.router.wait_sessions(net.high)
    net.router.restart()
    assert session.until_closed()[-1].status == FATAL | 0x0A
