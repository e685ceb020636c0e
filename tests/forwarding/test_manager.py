"""The forwarding manager in this process and a real namespace, through lost events, restarts and stops."""

import asyncio
import contextlib
import socket

import pytest

from forwarding import api, process
from forwarding.dataplane import Action, DataplaneError, Group, Kind, Path
from forwarding.host import interface_config, links
from forwarding.host.links import Host
from forwarding.netlink import constants as c
from forwarding.netlink.pyroute import NeighborMessage, encode
from forwarding.netlink.socket import Netlink
from ipc import fec
from ipc.fec_table import FecIndex
from ipc.link import Link
from ipc.process import FatalError
from ipc.settings import Role, Settings
from lab import wait_for
from tests.forwarding.lfib.recording_plane import RecordingPlane

HOP, HOP6 = socket.inet_aton("10.1.0.2"), socket.inet_pton(socket.AF_INET6, "2001:db8:1::2")
PREFIX, PREFIX6 = fec.parse("192.0.2.0/24"), fec.parse("2001:db8:7::/48")
LINK = [
    "link add east type veth peer name west",
    "address add 10.1.0.1/30 dev east",
    "address add 2001:db8:1::1/126 dev east nodad",
    "link set east up",
    "link set west up",
]


def swap(in_label, address=HOP):
    return api.StaticLsp(api.Operation.SWAP, None, in_label, "", (nhlfe(address),))


def nhlfe(address):
    return api.StaticNhlfe("1", "east", address, (api.StackEntry(100),))


async def until(condition):
    async with asyncio.timeout(30):
        while not condition():
            await asyncio.sleep(0.01)


class Rig:
    """Stands in for the agent and for LDP."""

    def __init__(self, node):
        self.node, self.plane = node, RecordingPlane()
        self.config, self.ldp = api.Configuration(), api.LdpBindings()
        self.state, self.ip = api.Lfib(), api.ip_state_table()

    @contextlib.asynccontextmanager
    async def running(self, with_ldp=True):
        """Yields once the manager has converged, and stops it cleanly."""
        settings = Settings(state_dir=str(self.node.directory))
        self.manager = process.Manager(settings, self.plane, process.open_journals(self.node.directory), FecIndex())
        self.agent = Link(
            Role.AGENT,
            Role.FORWARDING,
            publishes=self.config.tables,
            mirrors=[*self.state.tables, self.ip],
            receives=api.FecEvents | api.Capabilities,
        )
        links = [self.agent, Link(Role.LDP_LABELS, Role.FORWARDING, publishes=self.ldp.tables)][: 1 + with_ldp]
        async with asyncio.TaskGroup() as group:
            tasks = [group.create_task(link.run(settings.run_dir)) for link in links]
            tasks.append(group.create_task(self.manager.run()))
            await until(lambda: self.agent.synced)
            yield
            for task in tasks:
                task.cancel()
        self.manager.stop()

    async def problems(self):
        await self.agent.call(api.ReadStatus())
        return self.state.status.value.problems

    def added(self):
        (link,) = self.node.ip_json("-4 address show dev east")
        routes = [route["dst"] for route in self.node.ip_json("route show proto 202")]
        return [address["local"] for address in link["addr_info"]][1:] + routes


@pytest.fixture
def story(lab):
    node = lab.host("r")
    node.sysctl("net.ipv6.conf.all.keep_addr_on_down", 1)
    node.ip_batch(LINK)

    def run(test):
        with node.entered():
            asyncio.run(test(Rig(node)))

    return run


def set_neighbors(netlink, ifindex, address, macs):
    def request(mac):
        entry = {"family": c.AF_INET, "ifindex": ifindex, "state": c.NUD_PERMANENT, "NDA_DST": address}
        return c.RTM_NEWNEIGH, c.NLM_F_CREATE | c.NLM_F_REPLACE, encode(NeighborMessage, **entry, NDA_LLADDR=mac)

    assert not netlink.batch(map(request, macs))


def test_a_mac_that_changes_right_after_lost_neighbour_events_is_followed(story):
    @story
    async def _(rig):
        rig.plane.needs_neighbors = True
        ifindex, macs = socket.if_nametoindex("east"), [b"\2" + n.to_bytes(5) for n in range(8000)]
        rig.config.static_lsps.set("s", swap(30))
        rig.node.ip("neighbour add 10.1.0.2 dev east lladdr 02:00:00:00:00:02")
        async with rig.running():
            with Netlink() as netlink:
                set_neighbors(netlink, ifindex, socket.inet_aton("10.1.0.99"), macs)
                rig.manager._neighbors._process_events()
                # Until its queue has been emptied, the kernel drops further events and does not say so again.
                set_neighbors(netlink, ifindex, HOP, macs[:1])
            await until(lambda: rig.plane.neighbors[ifindex, HOP] == macs[0])


def test_a_next_hop_that_the_data_plane_has_no_room_for_carries_no_lsp(story):
    @story
    async def _(rig):
        rig.plane.needs_neighbors, rig.plane.neighbor_error = True, DataplaneError("the map is full")
        rig.node.ip("neighbour add 10.1.0.2 dev east lladdr 02:00:00:00:00:02")
        rig.config.static_lsps.set("s", swap(30))
        async with rig.running():
            assert (rig.state.static["s"].reason, rig.plane.lookup(Kind.LABEL, 30)) == ("the map is full", None)
            rig.plane.neighbor_error = None
            await until(lambda: (Kind.LABEL, 30) in rig.plane.entries)


def test_entries_are_installed_again_after_lost_link_events(story):
    @story
    async def _(rig):
        rig.config.static_lsps.set("s", swap(30))
        async with rig.running():
            rig.manager._host.events._netlink.socket.setsockopt(socket.SOL_SOCKET, socket.SO_RCVBUF, 1)
            rig.node.ip_batch(
                ["link set west mtu 1400", "link set west mtu 1500"] * 9 + ["link set east down", "link set east up"]
            )
            wait_for(
                lambda: rig.node.ip_json("link show east")[0]["operstate"] == "UP"
            )  # the manager sleeps through it
            rig.plane.remove(Kind.LABEL, [30])  # as the kernel does with the routes through a link that goes down
            await until(lambda: (Kind.LABEL, 30) in rig.plane.entries)


def test_an_interface_that_the_data_plane_refused_is_tried_again(story, monkeypatch):
    monkeypatch.setattr(process, "_CLEANUP_SECONDS", 0.02)

    @story
    async def _(rig):
        rig.plane.interface_error = DataplaneError("it has an ingress qdisc")
        async with rig.running():
            await asyncio.sleep(0.1)
            rig.config.mpls_interfaces.set("east", api.MplsInterfaceConfig(enabled=True))
            assert await rig.problems() == ("east cannot carry MPLS: it has an ingress qdisc",)
            rig.plane.interface_error = None
            await until(lambda: not rig.state.status.value.problems)
            assert rig.plane.interfaces["east"].mpls_input


def test_a_next_hop_that_is_left_out_is_of_the_family_of_the_prefix(story):
    @story
    async def _(rig):
        for prefix in (PREFIX, PREFIX6):
            rig.config.static_lsps.set(str(prefix), api.StaticLsp(api.Operation.IMPOSE, prefix, nhlfes=(nhlfe(b""),)))
        async with rig.running():
            assert [rig.plane.entries[Kind.PREFIX, p].paths[0].address for p in (PREFIX, PREFIX6)] == [HOP, HOP6]


def test_what_was_adopted_outlives_the_silence_of_ldp_for_a_while(story, monkeypatch):
    monkeypatch.setattr(process, "LDP_WAIT_SECONDS", 0.5)

    @story
    async def _(rig):
        rig.plane.adopted = True
        rig.plane.install(Kind.LABEL, [20, 30], Group(Action((Path(socket.if_nametoindex("east"), HOP, (99,)),))))
        rig.config.static_lsps.replace({str(label): swap(label) for label in (30, 20_000, 900_000)})
        (rig.node.directory / "labels.json").write_text('{"ranges": [[19000, 21000]], "peers": {"a": 180}}')
        began = asyncio.get_running_loop().time()
        async with rig.running(with_ldp=False):
            assert asyncio.get_running_loop().time() - began >= 0.5
            assert sorted(rig.plane.keys(Kind.LABEL)) == [30, 900_000]
            assert rig.plane.lookup(Kind.LABEL, 30).paths[0].labels == (100,)


def test_a_graceful_stop_keeps_addresses_and_routes_and_a_later_plain_one_removes_them(story):
    @story
    async def _(rig):
        addresses = frozenset({(socket.inet_aton("10.9.0.1"), 24)})
        rig.config.interfaces.set("east", api.InterfaceConfig(ipv4=api.IpConfig(addresses=addresses)))
        rig.config.static_routes.set(PREFIX, api.StaticRoute(api.RouteKind.REMOTE, (("", HOP),)))
        for keep, left in ((True, ["10.9.0.1", "192.0.2.0/24"]), (False, [])):
            rig.ldp.settings.value = api.LdpSettings(keep_at_stop=keep)
            async with rig.running():
                assert rig.added() == ["10.9.0.1", "192.0.2.0/24"]
            assert (rig.added(), rig.plane.kept) == (left, keep)


def test_a_journal_of_a_newer_format_stops_the_start_and_is_kept(story):
    @story
    async def _(rig):
        journal = rig.node.directory / "interfaces.json"
        journal.write_text('{"format": 3}')
        with pytest.raises(FatalError, match=r"interfaces\.json has format 3"):
            await process.main(Settings(state_dir=str(rig.node.directory), dataplane="none"))
        assert journal.read_text() == '{"format": 3}'


def test_ipv4_is_shown_as_disabled_only_once_it_is(story):
    @story
    async def _(rig):
        rig.config.interfaces.set("east", api.InterfaceConfig(ipv4=api.IpConfig(enabled=False)))
        a, b = map(socket.if_nametoindex, ("east", "west"))
        async with rig.running():
            assert (rig.ip[a].ipv4.enabled, rig.ip[b].ipv4.enabled) == (True, True)
            assert await rig.problems() == ("IPv4 stays enabled on east: remove 10.1.0.1/30, which lsrd did not add",)
            rig.node.ip("address del 10.1.0.1/30 dev east")
            await until(lambda: rig.ip[a].ipv4.enabled is False)
            assert await rig.problems() == ()


def test_where_ipv6_forwards_everywhere_or_nowhere_other_interfaces_keep_their_role(story, monkeypatch):
    monkeypatch.setattr(interface_config, "_IPV6_FORCE_FORWARDING", "ipv6/not_before_6_17")

    @story
    async def _(rig):
        def roles():
            return [
                interface_config.read_sysctl(name, "ipv6/forwarding")
                for name in ("all", "default", "lo", "east", "west")
            ]

        rig.node.sysctl("net.ipv6.conf.all.forwarding", 0)
        rig.node.sysctl("net.ipv6.conf.west.forwarding", 1)
        rig.config.interfaces.set("east", api.InterfaceConfig(ipv6=api.IpConfig(forwarding=True)))
        async with rig.running():
            assert roles() == [1, 0, 0, 1, 1]
        assert roles() == [0, 0, 0, 0, 1]


def veth_pairs(count):
    return [each for n in range(count) for each in (f"link add a{n} up type veth peer name b{n}", f"link set b{n} up")]


def record_calls(monkeypatch, owner, name):
    calls, real = [], getattr(owner, name)
    monkeypatch.setattr(owner, name, lambda *arguments: (calls.append(arguments), real(*arguments))[1])
    return calls


def test_a_link_that_goes_down_costs_no_look_at_the_others(story, monkeypatch):
    @story
    async def _(rig):
        rig.node.sysctl("net.ipv6.conf.default.disable_ipv6", 1)
        rig.node.ip_batch(veth_pairs(50))
        wait_for(lambda: rig.node.ip("link").count("state UP") == 102)
        rig.ldp.settings.value = api.LdpSettings(frozenset(f"a{n}" for n in range(50)))
        async with rig.running():
            updates = record_calls(monkeypatch, rig.manager, "_update_status")
            rig.manager._doubt_host()
            await until(lambda: updates and not rig.manager._status_due.is_set())
            reads = record_calls(monkeypatch, interface_config, "_sysctl_file")
            described = record_calls(monkeypatch, rig.plane, "why_unusable")
            updates.clear()
            rig.node.ip("link set a7 down")
            await until(lambda: updates and not rig.ip[socket.if_nametoindex("a7")].enabled)
            # east and west may have just become usable for IPv6
            assert {name for name, _ in reads} - {"east", "west"} <= {"all", "a7", "b7"}
            assert {link.name for (link,) in described} == {"a7"}


def test_links_that_appear_together_take_few_updates_and_a_flap_is_still_seen(story):
    @story
    async def _(rig):
        with Netlink() as netlink, contextlib.closing((host := Host(netlink)).events):
            heard = []
            host.interfaces.watch(lambda _: heard.append(host.interfaces[host.by_name["east"]].enabled))
            rig.node.ip_batch([*veth_pairs(100), "link set east down", "link set east up"])
            wait_for(lambda: host.process_events() or (False in heard and heard[-1]))
            assert len(host.interfaces) == 203
            assert len(heard) < 50


def test_a_flood_of_link_events_is_taken_in_steps(story, monkeypatch):
    monkeypatch.setattr(links, "_STEP_SECONDS", 0)

    @story
    async def _(rig):
        with Netlink() as netlink, contextlib.closing((host := Host(netlink)).events):
            rig.node.ip_batch(veth_pairs(100))
            host.process_events()
            assert 3 < len(host.interfaces) < 100
            wait_for(lambda: host.process_events() or len(host.interfaces) == 203)


def test_sysctls_that_others_change_reach_state_and_problems_unasked(story):
    @story
    async def _(rig):
        node = rig.node
        node.ip("link add idle type veth")
        node.ip_batch(["link add quiet type veth peer name loud", "link set quiet addrgenmode none"])
        node.ip_batch(["link set quiet up", "link set loud up"])
        east, idle, quiet = map(socket.if_nametoindex, ("east", "idle", "quiet"))
        wait_for(lambda: "quiet" in node.ip("-6 route show table local"))
        rig.config.mpls_interfaces.set("east", api.MplsInterfaceConfig(enabled=True))
        async with rig.running():
            for name, value, shows in (
                ("ipv4.conf.east.forwarding", 0, lambda: not rig.ip[east].ipv4.forwarding),
                ("ipv4.conf.all.forwarding", 0, lambda: not rig.ip[idle].ipv4.forwarding),
                ("ipv4.conf.east.rp_filter", 1, lambda: "rp_filter" in str(rig.state.status.value.problems)),
                ("ipv6.conf.quiet.disable_ipv6", 1, lambda: not rig.ip[quiet].ipv6.enabled),
                ("ipv6.conf.quiet.disable_ipv6", 0, lambda: rig.ip[quiet].ipv6.enabled),
                ("ipv6.conf.all.disable_ipv6", 1, lambda: not rig.ip[idle].ipv6.enabled),
            ):
                assert not shows(), name
                node.sysctl(f"net.{name}", value)
                await until(shows)


def test_an_interface_follows_its_name_and_borrows_an_address(story):
    @story
    async def _(rig):
        def source_is(address):
            return until(lambda: rig.plane.interfaces["west"].ipv4 == socket.inet_aton(address))

        rig.config.mpls_interfaces.set("late", api.MplsInterfaceConfig(enabled=True))
        rig.config.interfaces.set("late", api.InterfaceConfig(ipv4=api.IpConfig(mtu=1400)))
        absent = ("MPLS interface late does not exist",)
        async with rig.running():
            assert await rig.problems() == absent
            rig.node.ip_batch(["link add early type veth", "link set early name late"])
            await until(lambda: "late" in rig.plane.interfaces and rig.plane.interfaces["late"].mtu == 1400)
            assert (rig.plane.interfaces["late"].mpls_input, await rig.problems()) == (True, ())
            rig.node.ip("link set late name gone")
            await until(lambda: "gone" in rig.plane.interfaces and rig.plane.interfaces["gone"].mtu == 1500)
            assert (rig.plane.interfaces["gone"].mpls_input, await rig.problems()) == (False, absent)
            await source_is(rig.node.loopback)
            for command, address in (
                (f"address del {rig.node.loopback}/32 dev lo", "10.1.0.1"),
                ("address add 10.2.0.1/24 dev west", "10.2.0.1"),
                ("address del 10.2.0.1/24 dev west", "10.1.0.1"),
                ("address add 10.3.0.1/32 dev lo", "10.3.0.1"),
            ):
                rig.node.ip(command)
                await source_is(address)
