"""The client of zebra, against a scripted zebra of each release."""

import asyncio
import ipaddress
import struct
import tempfile
from pathlib import Path

import pytest

from forwarding import api
from forwarding.api import NextHop
from forwarding.api.bgp import BgpState
from forwarding.rib.bgp_next_hops import ZebraNextHops
from forwarding.rib.zebra import client
from forwarding.rib.zebra.service import ZebraService
from forwarding.rib.zebra.tables import Tables
from ipc import fec
from ipc.fec_table import FecIndex
from ipc.table import Table, Value
from tests.forwarding.rib.zebra.scripted_zebra import RELEASES, ScriptedZebra, frame, route_body

every_release = pytest.mark.parametrize("version", RELEASES)


async def until(condition):
    async with asyncio.timeout(20):
        while not (result := condition()):
            await asyncio.sleep(0.002)
    return result


class Router:
    """The tables around a ZebraService."""

    def __init__(self, zebra):
        index = FecIndex()
        self.zebra, self.config, self.ldp, self.rib = zebra, api.Configuration(), api.LdpBindings(index), api.Rib(index)
        self.lsps = {}
        self.tables = Tables(
            BgpState().zebra,
            ZebraNextHops(self.rib),
            api.Host(),
            lambda prefix: self.lsps.get(prefix, ()),
            api.igp_synchronized_table(),
            Value("ranges", tuple, ()),
            Table("static", int, bool),
        )
        self.service = ZebraService(self.config, self.ldp, self.tables)
        self.config.zebra_socket.value = str(zebra.directory / "zserv.api")

    @property
    def state(self):
        return self.tables.state.value

    async def connect(self):
        await self.zebra.start()
        await until(self.tables.next_hops.complete.is_set)

    def bgp_route(self, prefix, *hops, **options):
        return route_body(self.zebra.release, self.zebra.bgp, prefix, *hops, **options)

    def next_hops(self):
        known = self.tables.next_hops
        return {
            fec.to_text(prefix): {str(ipaddress.ip_address(hop.address)): hop.weight for hop in known.sets.table[cell]}
            for prefix, cell in known.cells.items()
        }


@pytest.fixture
def story(monkeypatch):
    """Runs an async test on a Router whose zebra has not been started."""
    monkeypatch.setattr(client, "RETRY_SECONDS", 0.005)

    def run(test, version="10.7.0", says=None, release=None):
        async def main(directory):
            router = Router(ScriptedZebra(directory, release or RELEASES[version], version if says is None else says))
            async with asyncio.TaskGroup() as tasks:
                running = tasks.create_task(router.service.run())
                await test(router, router.zebra)
                running.cancel()
            await router.service.close(keep_labels=True)
            router.zebra.stop()

        with tempfile.TemporaryDirectory() as directory:  # a short name, for the sockets
            asyncio.run(main(Path(directory)))

    return run


@every_release
def test_the_next_hops_of_bgp_routes_are_followed(story, version):
    async def test(router, zebra):
        zebra.routes = [
            router.bgp_route("0.0.0.0/0", "10.255.0.3"),
            router.bgp_route("192.0.2.0/25", ("10.255.0.3", 0, 1), ("10.255.0.4", 0, 3)),
            router.bgp_route("192.0.2.128/25", ("10.255.0.3", 0, 1), ("10.255.0.4", 0, 3)),
            router.bgp_route("2001:db8:100::/41", "2001:db8::3"),
        ]
        await router.connect()
        weighted = {"10.255.0.3": 1, "10.255.0.4": 3}
        rest = {"192.0.2.128/25": weighted, "2001:db8:100::/41": {"2001:db8::3": 1}}
        assert router.next_hops() == {"0.0.0.0/0": {"10.255.0.3": 1}, "192.0.2.0/25": weighted, **rest}
        assert (router.state.reason, router.state.version, zebra.hellos[-1]) == ("", version, (zebra.ldp, 0, 1))
        zebra.send("add", router.bgp_route("198.51.100.0/24", "10.255.0.3"), vrf=7)
        zebra.send("delete", zebra.routes[0])
        zebra.send("add", route_body(zebra.release, zebra.ospf, "192.0.2.0/25", "10.0.1.2"))
        await until(lambda: router.next_hops() == rest)
        assert (router.state.malformed_messages, router.service.problems()) == (0, [])

    story(test, version)


@pytest.mark.parametrize(("version", "shown"), [("8.4.4", "8.2 to 9.0"), ("9.1.3", "9.1"), ("10.3.4", "10.2 to 10.5")])
def test_without_a_vty_the_answers_tell_the_release(story, version, shown):
    async def test(router, _):
        await router.connect()
        assert router.state.version == shown

    story(test, version, says="")


_RENUMBERED = RELEASES["10.7.0"]._replace(commands=(12, 19, 20, 31, 32, 43, 44, 52, 53, 121, 123, 124))


@pytest.mark.parametrize(
    ("says", "release", "words", "connections"),
    [
        ("11.0", None, "FRR 11.0 is an unknown version: lsrd knows 8.2 to 10.7", 0),
        ("8.1", None, "FRR 8.1 is an unknown version", 0),
        ("", _RENUMBERED, "zebra is of an unknown version of FRR", 1),
        ("10.7.0", _RENUMBERED, "FRR 10.7.0, but speaks an unknown version", 1),
    ],
)
def test_an_unknown_version_is_named_and_left_alone_until_it_is_replaced(story, says, release, words, connections):
    async def test(router, zebra):
        await zebra.start()
        await until(lambda: words in router.state.reason)
        assert router.service.problems() == [f"zebra is not connected: {router.state.reason}"]
        await asyncio.sleep(10 * client.RETRY_SECONDS)
        assert (zebra.connections, zebra.received) == (connections, [])
        zebra.stop()
        router.zebra = ScriptedZebra(zebra.directory, RELEASES["8.4.4"], "8.4.4")
        await router.connect()

    story(test, says=says, release=release)


def test_next_hops_outlast_zebra_for_as_long_as_the_kernel_has_their_routes(story):
    async def test(router, zebra):
        await until(lambda: "No such file" in router.state.reason)
        zebra.routes = [router.bgp_route(prefix, "10.255.0.3") for prefix in ("192.0.2.0/24", "198.51.100.0/24")]
        await router.connect()
        router.rib.bgp_routes.set(fec.parse("192.0.2.0/24"), 1)
        zebra.stop()
        await until(lambda: router.state.reason)
        zebra.routes = [router.bgp_route("192.0.2.0/24", ("10.0.1.2", 2, 0), flags=0x0A)]  # found in the kernel
        await router.connect()
        router.tables.next_hops.collect_garbage()
        assert router.next_hops() == {"192.0.2.0/24": {"10.255.0.3": 1}}
        router.config.zebra_socket.value = None
        await until(lambda: not router.tables.state)
        assert (router.next_hops(), router.tables.next_hops.expected) == ({}, False)

    story(test)


def test_a_malformed_message_harms_no_other_route(story):
    async def test(router, zebra):
        zebra.routes = [router.bgp_route(prefix, "10.255.0.3") for prefix in ("192.0.2.0/24", "198.51.100.0/24")]
        await router.connect()
        zebra.send("add", zebra.routes[0][:-12])
        zebra.send("add", zebra.routes[1][:13] + b"\x21" + zebra.routes[1][14:])
        zebra.send("opaque", (3).to_bytes(4))
        zebra.write(frame(999, b"anything"))
        zebra.send("add", router.bgp_route("203.0.113.0/24", "10.255.0.4"))
        await until(lambda: router.state.malformed_messages == 3 and "203.0.113.0/24" in router.next_hops())
        assert (set(router.next_hops()), zebra.connections) == ({"198.51.100.0/24", "203.0.113.0/24"}, 1)
        zebra.write(bytes(20))
        await until(lambda: "192.0.2.0/24" in router.next_hops())
        assert (router.state.malformed_messages, zebra.connections) == (4, 2)

    story(test)


@every_release
def test_the_igps_hear_of_synchronisation_and_can_ask(story, version):
    async def test(router, zebra):
        def opaque(kind, sender, data):
            return struct.pack("!IH", kind, 0) + struct.pack("!BHI", *sender) * zebra.release.opaque_sender + data

        async def expect(ifindex, waiting):
            state = opaque(4, (zebra.ldp, 0, 1), struct.pack("=i?xxx", ifindex, waiting))
            assert await until(lambda: zebra.take("opaque")) == [state]

        links, synchronized = router.tables.host.interfaces, router.tables.igp_synchronized
        links.update({7: api.Interface(name="core", up=True), 8: api.Interface(name="other", up=True)})
        synchronized.set("core", False)
        await router.connect()
        assert zebra.take("register") == [struct.pack("!IBHI", 3, zebra.ldp, 0, 1)]
        await expect(7, waiting=True)
        synchronized.set("core", True)
        await expect(7, waiting=False)
        for ifindex in (8, 7):
            zebra.send("opaque", opaque(3, (zebra.ospf, 0, 0), struct.pack("=ii16s", 3, ifindex, b"name")))
        await expect(7, waiting=False)
        synchronized.delete("core")
        await expect(7, waiting=True)

    story(test, version)


def test_with_graceful_restart_the_session_is_one_whose_end_the_igps_ignore(story):
    async def test(router, zebra):
        await router.connect()
        router.ldp.settings.value = api.LdpSettings(keep_at_stop=True)
        await until(lambda: zebra.hellos[-1] == (zebra.ldp, 0, 0))

    story(test)


@every_release
def test_labels_are_reserved_around_those_that_others_hold(story, version):
    async def test(router, zebra):
        zebra.taken = [(16, 79), (1500, 1599)]
        router.tables.ldp_ranges.value = ((1000, 1999),)
        router.tables.static_labels.update({20: True, 100: True, 1200: True})
        await router.connect()
        await until(lambda: router.state.reserved)
        assert router.state.reserved == ((100, 100), (1000, 1499), (1600, 1999))
        assert router.state.refused == ((20, 20), (1500, 1599))
        assert [problem.rpartition(": ")[2] for problem in router.service.problems()] == ["20", "1500-1599"]

        zebra.stop()
        await until(lambda: not router.state.reserved)
        zebra.taken = []  # the other clients have yet to come back
        await router.connect()
        await until(lambda: router.state.refused == ((1500, 1599),))

        router.tables.ldp_ranges.value = ((3000, 3999),)
        router.tables.static_labels.update({20: None, 100: None})
        await until(lambda: router.state.reserved == ((1200, 1200), (3000, 3999)))
        assert (zebra.granted, router.service.problems()) == ({(1200, 1200), (3000, 3999)}, [])

    story(test, version)


@every_release
def test_host_routes_get_their_labels_while_there_is_a_vrf(story, version):
    async def test(router, zebra):
        def message(label, for_route=True):
            route = bytes.fromhex("0002 20 0aff0003") + bytes([zebra.ospf, 0, 0])
            head = bytes([for_route]) + bytes.fromhex("06 00000003") + route * for_route + bytes.fromhex("0001")
            hop = bytes.fromhex("00000000 03 02 0a000102 00000007 01") + b"\6" * zebra.release.label_type
            return head + hop + struct.pack("=I", label)

        async def expect(*messages):
            await until(lambda: len(zebra.received) >= len(messages))
            assert zebra.received == list(messages)
            zebra.received.clear()

        def add(label):
            return ("label", message(label)), ("unlabel", message(label, for_route=False))

        remove = ("unlabel", message(3))
        prefix, hop = fec.parse("10.255.0.3/32"), NextHop(7, bytes([10, 0, 1, 2]))
        router.lsps[prefix] = ((hop, 500),)
        zebra.routes = [route_body(zebra.release, zebra.ospf, "10.255.0.3/32", ("10.0.1.2", 7, 0))]
        await router.connect()
        zebra.take("register")
        await expect(remove)  # whatever an earlier process left
        router.tables.host.interfaces.set(9, api.Interface(name="red", up=True, kind="vrf"))
        await expect(*add(500))
        assert router.state.labelled_routes == 1
        zebra.send("add", zebra.routes[0])
        await expect(*add(500))
        router.lsps[prefix] = ((hop, 501),)
        router.service.lsps_changed([prefix])
        await expect(remove, *add(501))
        router.config.zebra_socket.value = None
        await expect(remove)

    story(test, version)
