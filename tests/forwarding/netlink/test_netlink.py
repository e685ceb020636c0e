"""The netlink layer against the kernel and iproute2, and its fast path against its general one."""

import asyncio
import errno
import ipaddress
import socket

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from forwarding.addresses import may_have_route
from forwarding.api import NextHop
from forwarding.host.links import Host
from forwarding.netlink import constants as c
from forwarding.netlink import messages
from forwarding.netlink.attributes import attr, attr_u32
from forwarding.netlink.routes import RTMSG, RTNEXTHOP, RouteReader, decode_route, route_header
from forwarding.netlink.socket import Netlink, NetlinkError, split
from ipc import fec
from tests.fuzz import netlink as fuzz


@pytest.fixture(scope="module")
def node(module_lab):
    node, other = module_lab.host("a"), module_lab.host("b")
    module_lab.link(node, other)
    module_lab.link(node, other)
    node.ip_batch(
        [
            *(f"route add 172.16.{n >> 8}.{n & 255}/32 via 10.0.{1 + n % 2}.2 metric {n % 3}" for n in range(700)),
            *(f"route add 2001:db8:1:{n:x}::/64 via 2001:db8:0:1::2 proto ospf" for n in range(300)),
            "route add default via 10.0.1.2",
            "route add ::/0 via fe80::1 dev to-b",
            "route add 192.0.2.0/25 nexthop via 10.0.1.2 weight 3 nexthop via 10.0.2.2",
            "route add 2001:db8:2::/48 nexthop via 2001:db8:0:1::2 nexthop via 2001:db8:0:2::2 weight 7",
            "route add 198.51.100.0/24 via inet6 fe80::1 dev to-b",
            "route add 203.0.113.0/24 via 10.0.1.2 table 7",
            "address add 10.9.0.1 peer 10.9.0.2 dev to-b",
            "link set to-b-2 mtu 1400",
            "link add bridge0 type bridge",
            "link add stacked link to-b type macvlan",
            "link add overlay master bridge0 type vxlan id 7 dstport 4789",
            "tuntap add tunnel mode tun",
            "neighbour add 10.0.1.7 dev to-b lladdr 02:00:00:00:00:07",
            "neighbour add 2001:db8:0:1::7 dev to-b lladdr 02:00:00:00:00:08",
        ]
    )
    return node


@pytest.fixture
def netlink(node):
    with node.entered(), Netlink() as netlink:
        yield netlink


def packed(text):
    return ipaddress.ip_address(text).packed if text else b""


def read_quickly(datagrams):
    routes, prefixes, numbers = [], [], []
    reader = RouteReader(lambda route: routes.append(route) or len(routes) - 1)
    for data in datagrams:
        reader.read(data, prefixes, numbers)
    return [(prefix, routes[number]) for prefix, number in zip(prefixes, numbers, strict=True)]


def as_iproute2_shows(route, default):
    def hop(shown):
        gateway = shown["via"]["host"] if "via" in shown else shown.get("gateway")
        return NextHop(socket.if_nametoindex(shown["dev"]), packed(gateway), shown.get("weight", 1))

    prefix = ipaddress.ip_network(default if route["dst"] == "default" else route["dst"])
    hops = tuple(sorted(map(hop, route.get("nexthops", [route]))))
    return fec.parse(str(prefix)), int(route["protocol"]), route.get("metric", 0), hops


@pytest.mark.parametrize(("family", "option", "default"), [(c.AF_INET, "-4", "0.0.0.0/0"), (c.AF_INET6, "-6", "::/0")])
def test_a_route_dump_reads_as_iproute2_shows_it(node, netlink, family, option, default):
    found = read_quickly(netlink.dump_datagrams(c.RTM_GETROUTE, route_header(family)))
    expected = [as_iproute2_shows(route, default) for route in node.ip_json(f"{option} -details -Numeric route show")]
    assert len(found) > 300
    assert [(prefix, r.protocol, r.metric, r.hops) for prefix, r in found] == [
        r for r in expected if may_have_route(r[0])
    ]


def test_links_read_as_iproute2_shows_them(node, netlink):
    links = dict(map(messages.decode_link, netlink.dump(c.RTM_GETLINK, messages.ALL_LINKS)))
    names = {0: None} | {ifindex: link.name for ifindex, link in links.items()}
    assert {
        ifindex: (
            link.name,
            link.mtu,
            link.mac.hex(":"),
            link.enabled,
            link.kind,
            names[link.master],
            names[link.parent],
        )
        for ifindex, link in links.items()
    } == {
        link["ifindex"]: (
            *(link["ifname"], link["mtu"], link.get("address", ""), "UP" in link["flags"]),
            *(link.get("linkinfo", {}).get("info_kind", ""), link.get("master"), link.get("link")),
        )
        for link in node.ip_json("-details link show")
    }
    assert {link.kind for link in links.values()} >= {"", "veth", "bridge", "macvlan", "vxlan", "tun"}


def test_addresses_read_as_iproute2_shows_them(node, netlink):
    addresses = list(map(messages.decode_address, netlink.dump(c.RTM_GETADDR, messages.ALL_ADDRESSES)))
    assert {(own.ifindex, own.address, own.length) for own in addresses} == {
        (link["ifindex"], packed(own["local"]), own["prefixlen"])
        for link in node.ip_json("address show")
        for own in link["addr_info"]
    }
    assert [own.peer for own in addresses if own.peer] == [packed("10.9.0.2")]


@pytest.mark.parametrize(("address", "mac"), [("10.0.1.7", "020000000007"), ("2001:db8:0:1::7", "020000000008")])
def test_a_neighbour_reads_as_iproute2_wrote_it(netlink, address, mac):
    key = socket.if_nametoindex("to-b"), packed(address)
    (reply,) = netlink.request(c.RTM_GETNEIGH, 0, messages.encode_neighbor(*key))
    assert messages.decode_neighbor(reply) == (*key, c.NUD_PERMANENT, bytes.fromhex(mac))


def test_counters_read_as_iproute2_shows_them(node, netlink):
    with socket.socket(type=socket.SOCK_DGRAM) as udp:
        udp.bind(("127.0.0.1", 0))
        udp.sendto(bytes(100), udp.getsockname())
        udp.recv(100)
    counters = dict(map(messages.decode_statistics, netlink.dump(c.RTM_GETSTATS, messages.ALL_STATISTICS)))
    shown = {link["ifindex"]: link["stats64"] for link in node.ip_json("-statistics link show")}
    assert counters.keys() == shown.keys()
    found, expected = counters[c.LOOPBACK_IFINDEX], shown[c.LOOPBACK_IFINDEX]
    assert found["tx_bytes"] > 100
    assert found == {
        f"{way}_{name}": expected[way][name]
        for way in ("rx", "tx")
        for name in ("packets", "bytes", "errors", "dropped")
    } | {"multicast": expected["rx"]["multicast"]}


def addition(number, gateway):
    header = RTMSG.pack(c.AF_INET, 32, 0, 0, 9, c.RTPROT_STATIC, 0, c.RTN_UNICAST, 0)
    payload = header + attr(c.RTA_DST, (0x0B000000 + number).to_bytes(4)) + attr(c.RTA_GATEWAY, packed(gateway))
    return c.RTM_NEWROUTE, c.NLM_F_CREATE | c.NLM_F_EXCL, payload


def test_a_batch_reports_each_failure_by_position_and_goes_on(node, netlink):
    failing = {0, 199, 200, *range(400, 1000)}
    errors = netlink.batch(addition(n, "10.77.0.1" if n in failing else "10.0.1.2") for n in range(1001))
    assert errors.keys() == failing
    assert (errors[0].errno, errors[0].strerror) == (errno.ENETUNREACH, "Nexthop has invalid gateway")
    assert len(node.ip_json("route show table 9")) == 1001 - len(failing)


def test_a_refused_request_or_dump_raises(netlink):
    with pytest.raises(NetlinkError, match="invalid gateway"):
        netlink.request(*addition(5000, "10.77.0.1"))
    with pytest.raises(NetlinkError, match="Invalid header length"):
        netlink.dump(c.RTM_GETNEXTHOP, bytes(4))


def test_a_dump_that_was_given_up_does_not_leak_into_the_next_answer(netlink):
    next(netlink.dump_datagrams(c.RTM_GETROUTE, bytes(RTMSG.size)))
    assert len(netlink.dump(c.RTM_GETLINK, bytes(16))) == len(netlink.dump(c.RTM_GETLINK, bytes(16))) >= 3


def test_a_first_route_larger_than_a_page_does_not_end_the_dump(module_lab):
    node = module_lab.host("wide")
    node.ip_batch(["link add one type veth peer two", "link set one up", "address add 10.0.0.1/16 dev one"])
    hops = b"".join(RTNEXTHOP.pack(16, 0, 0, 0) + attr(c.RTA_GATEWAY, bytes([10, 0, 1, n])) for n in range(256))
    default = RTMSG.pack(c.AF_INET, 0, 0, 0, c.RT_TABLE_MAIN, c.RTPROT_STATIC, 0, c.RTN_UNICAST, 0)
    with node.entered(), Netlink() as writer, Netlink() as reader:
        writer.request(c.RTM_NEWROUTE, c.NLM_F_CREATE, default + attr(c.RTA_MULTIPATH, hops))
        routes = dict(map(decode_route, reader.dump(c.RTM_GETROUTE, route_header(c.AF_INET))))
    assert len(routes[fec.parse("0.0.0.0/0")].hops) == 256


def test_addresses_that_interrupted_dumps_skipped_are_read_later(module_lab):
    node = module_lab.host("busy")
    addresses = [bytes([10, 1, n >> 8, n & 255]) for n in range(1500)]

    def on_loopback(address):
        return messages.encode_address(c.LOOPBACK_IFINDEX, address, 32)

    class Disturbed(Netlink):
        """An address goes after each piece of a dump, which moves the later ones past the kernel's position."""

        disturbing = False

        def dump_datagrams(self, kind, payload):
            for data in super().dump_datagrams(kind, payload):
                if self.disturbing and kind == c.RTM_GETADDR:
                    other.request(c.RTM_DELADDR, 0, on_loopback(addresses.pop(0)))
                yield data

    async def follow():
        def known():
            return {own.address for own in host.addresses.values() if own.address.startswith(b"\x0a\x01")}

        netlink.disturbing = True
        host = Host(netlink)
        assert set(addresses) - known()
        netlink.disturbing = False
        host.process_events()
        host.events.close()
        assert known() == set(addresses)

    with node.entered(), Netlink() as other, Disturbed() as netlink:
        assert not other.batch((c.RTM_NEWADDR, c.NLM_F_CREATE, on_loopback(address)) for address in addresses)
        asyncio.run(follow())


@st.composite
def route_messages(draw):
    size = draw(st.sampled_from([4, 16]))
    start = draw(
        st.sampled_from([b"\0", b"\x0a", b"\x20", b"\x7f", b"\xe0", b"\xf0", b"\xfe\x80", b"\xfe\xc0", b"\xff"])
    )
    length = draw(st.sampled_from([0, 16, 8 * size]))
    prefix = fec.address(fec.make(start.ljust(size - 1, b"\0") + bytes([draw(st.integers(0, 2))]), length))
    gateway = attr(c.RTA_GATEWAY, bytes([draw(st.integers(1, 2))]) * size)
    return fuzz.route(prefix, length, gateway + attr_u32(c.RTA_OIF, 2), draw(st.sampled_from([254, 254, 255])))


@settings(derandomize=True, deadline=None, max_examples=60, database=None)
@given(st.lists(route_messages(), min_size=20, max_size=60))
def test_the_fast_path_agrees_with_the_general_one(routes):
    data = b"".join(routes)
    plainly = [decode_route(payload) for _, _, _, payload in split(data)]
    assert read_quickly([data]) == [(prefix, route) for prefix, route in plainly if route and may_have_route(prefix)]


@settings(derandomize=True, deadline=None, max_examples=60, database=None)
@given(st.lists(route_messages(), max_size=2), st.integers(0, 40))
def test_so_it_does_on_a_datagram_of_like_routes_with_or_without_odd_ones(odd, at):
    hop = attr(c.RTA_GATEWAY, bytes([1] * 4)) + attr_u32(c.RTA_OIF, 2)
    routes = [fuzz.route(bytes([10, n, 0, 0]), 16, hop, 254) for n in range(40)]
    data = b"".join(routes[:at] + odd + routes[at:])
    plainly = [decode_route(payload) for _, _, _, payload in split(data)]
    expected = [(prefix, route) for prefix, route in plainly if route and may_have_route(prefix)]
    assert read_quickly([data, data]) == 2 * expected  # the second time, every route has its template


def test_damaged_messages_raise_nothing_unexpected():
    for seed in fuzz.SEEDS:
        for at in range(len(seed)):
            fuzz.target(seed[:at])
            for octet in (b"\0", b"\x05", b"\xff"):
                fuzz.target(seed[:at] + octet + seed[at + 1 :])
