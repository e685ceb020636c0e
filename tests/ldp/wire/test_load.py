"""Many peers, and peers that misbehave, on real sockets. All traffic stays inside the test's own namespaces."""

import contextlib
import itertools
import threading
from pathlib import Path

from lab import peer as wire
from ldp.wire.pending_connections import MAX_PENDING
from tests.support import ADJACENCY_EVENT, LDP, PEER_EVENT, ldp_config, wait_for, wait_until_equal
from tests.support.ldp import FATAL, diagnosis


def serves(session):
    """One round trip through ldp-wire and ldp-labels."""
    session.send(wire.label_message(wire.WITHDRAW, "192.0.2.0/24", 100))
    return session.expect(wire.RELEASE).prefixes == ["192.0.2.0/24"]


@contextlib.contextmanager
def meanwhile(action, most):
    """Repeat an action in the background, at most so many times, until the block ends or the router hangs up."""
    done = threading.Event()

    def repeat():
        with contextlib.suppress(OSError):
            for _ in itertools.takewhile(lambda _: not done.is_set(), range(most)):
                action()

    threading.Thread(target=repeat, daemon=True).start()
    try:
        yield
    finally:
        done.set()


def test_flood_of_hellos_costs_other_adjacencies_no_hello(net):
    net.configure(targets=[net.low.loopback])
    low, high = net.peer(net.low), net.peer(net.high)
    good = [
        (low.datagram_sender("to-r"), wire.pdu(low.lsr_id, wire.hello(low.transport, 600))),
        (low.datagram_sender(target=net.router.loopback), wire.pdu(low.lsr_id, wire.hello(low.transport, 600, 0x8000))),
    ]
    floods = [high.datagram_sender("to-r"), high.datagram_sender(target=net.router.loopback)]
    for _ in range(10):
        for flood in floods * 2000:
            flood(b"not a hello" * 10)
        for send, hello in good:
            send(hello)
    received = f"{LDP}/discovery/.../hello-adjacency/statistics/hello-received"
    wait_until_equal(lambda: list(net.gnmi.get_all(received).values()), ["10", "10"])
    assert net.router.log().count("discarding hellos") < 5


def test_flood_of_connections_is_bounded_and_keeps_no_peer_out(net):
    net.configure()
    net.high.ip("route add local 10.9.0.0/16 dev lo")
    net.router.ip("route add 10.9.0.0/16 via 10.0.2.2")
    descriptors = Path(f"/proc/{net.router.pid('ldp-wire')}/fd")
    before = len(list(descriptors.iterdir()))
    strangers = []
    for number in range(1, MAX_PENDING + 101):
        stranger = net.cleanup.enter_context(net.high.socket())
        stranger.bind((f"10.9.{number >> 7}.{number % 128 + 1}", 0))
        stranger.connect((net.router.loopback, 646))
        strangers.append(wire.Session("192.0.2.1", stranger))
    wait_for(lambda: int(net.gnmi.get(f"{LDP}/peers/lsrd-ldp:unmatched-connections")) >= 100)
    assert serves(net.establish(net.high))
    assert [message.status for message in strangers[-1].until_closed()] == [FATAL | 0x10]
    wait_until_equal(lambda: len(list(descriptors.iterdir())), before + 1)


def test_peer_that_floods_and_never_reads_delays_no_other(net):
    net.configure()
    bystander, flooder = net.establish(net.low), net.establish(net.high)
    burst = wire.pdus(net.high.loopback, [wire.label_message(wire.WITHDRAW, "198.51.100.0/24", 100)] * 10_000)
    releases = f"{LDP}/peers/peer[lsr-id={net.high.loopback}]/statistics/sent/label-release"
    with meanwhile(lambda: flooder.send_raw(burst), most=30):
        wait_for(lambda: serves(bystander) and int(net.gnmi.get(releases)) >= 250_000)
    assert serves(bystander)
    assert diagnosis(net.router, net.low, "flaps") == 0
    net.router.ip("route add 203.0.113.0/24 via 10.0.1.1")  # Its mapping is held back until the peer has caught up.
    flooder.expect(wire.MAPPING, lambda mapping: mapping.prefixes == ["203.0.113.0/24"], timeout=60)


def test_peer_that_trickles_is_understood_and_delays_no_other(net):
    net.configure()
    bystander, trickler = net.establish(net.low), net.establish(net.high)
    for byte in wire.pdu(net.high.loopback, wire.label_message(wire.WITHDRAW, "198.51.100.0/24", 100)):
        trickler.send_raw(bytes([byte]))
        assert serves(bystander)
    assert trickler.expect(wire.RELEASE).prefixes == ["198.51.100.0/24"]


def test_interface_that_is_deleted_and_made_again_comes_back(net):
    net.configure()
    session = net.establish(net.high)
    net.router.wait_sessions(net.high)
    net.links[1].delete()
    net.router.wait_sessions()
    session.close()
    net.links[1].create()
    net.lab.restore_routes()
    assert serves(net.establish(net.high))


def test_200_signed_peers_on_200_interfaces(lab):
    router, far = lab.router("r"), lab.host("far")
    numbers = range(1, 201)
    router.ip_batch(f"link add e{n} type veth peer name e{n} netns {far.netns}" for n in numbers)
    for node, host in ((router, 1), (far, 2)):
        node.sysctl("net.ipv6.conf.all.disable_ipv6", 1)
        node.ip_batch(
            line for n in numbers for line in (f"address add 100.64.{n}.{host}/24 dev e{n}", f"link set e{n} up")
        )
    far.route(router.loopback, "100.64.1.1")
    lab.start()
    with router.gnmi.subscribe(PEER_EVENT, ADJACENCY_EVENT) as events, contextlib.ExitStack() as stack:
        config = ldp_config(router, [f"e{n}" for n in numbers]) | {"peers": {"authentication": {"key": "secret"}}}
        router.gnmi.replace(LDP, config)
        peers = [stack.enter_context(wire.ScriptedPeer(f"100.64.{n}.2", far.netns, key=b"secret")) for n in numbers]
        for n, peer in zip(numbers, peers, strict=True):
            peer.send_hellos(f"e{n}", interval=3)
        events.wait_events(ADJACENCY_EVENT, 200)  # A SYN that came before its key would have to be sent again.
        sessions = [peer.establish(router.loopback) for peer in peers]
        events.wait_events(PEER_EVENT, 200)
        assert all(map(serves, sessions))
        assert list(router.sessions().values()) == ["operational"] * 200
        assert [event.body["event-type"] for event in events.events] == ["up"] * 400
