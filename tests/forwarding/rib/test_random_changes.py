"""After random changes of links, addresses, routes, nexthops and neighbours, lsrd sees what `ip -json` lists.

LSRD_TEST_SEEDS=N runs more seeds.
"""

import asyncio
import contextlib
import ipaddress
import json
import os
import random

import pytest

from forwarding.addresses import address_text, may_have_route
from forwarding.api import NextHop
from forwarding.host import neighbors
from forwarding.netlink.attributes import integer, parse_attrs
from forwarding.netlink.constants import RTAX_MTU
from forwarding.rib import feed
from ipc import fec
from tests.forwarding.rib.test_rib import Follower, run

SEEDS, ROUNDS = int(os.environ.get("LSRD_TEST_SEEDS", 2)), 120
LINKS = (1, 2, 3)  # dN is a veth, whose other end is xN
IFA_F_DEPRECATED, IFA_F_PERMANENT = 0x20, 0x80
PREFERENCES = ("high", "medium", "low")
NEIGHBOURS = [(f"d{n}", address) for n in LINKS for address in (f"10.0.{n}.2", f"2001:db8:{n}::2")]


def set_up(n):
    return [
        f"link add d{n} type veth peer name x{n}",
        f"link set d{n} mtu 1500",
        f"sysctl net.ipv6.conf.d{n}.disable_ipv6 0",
        f"sysctl net.ipv6.neigh.d{n}.retrans_time_ms 10",  # for quick duplicate detection
        f"sysctl net.ipv6.neigh.x{n}.retrans_time_ms 10",
        f"link set x{n} up",
        f"link set d{n} up",
        f"address add 10.0.{n}.1/24 dev d{n}",
        f"address add 2001:db8:{n}::1/64 dev d{n} nodad",
    ]


class Changes:
    """Makes lists of commands. They draw on few names, so that they meet; the kernel refuses many."""

    def __init__(self, seed):
        self._random = random.Random(seed)

    def pick(self, *choices):
        return self._random.choice(choices)

    def some(self):
        kinds = [self.link, self.setting, self.neighbour, *[self.address, self.nexthop] * 2, *[self.route] * 5]
        changes = []
        for _ in range(self.pick(1, 1, 2, 4, 12)):
            change = self.pick(*kinds)(self.pick(*LINKS), self.pick(4, 6))
            changes += [change] if isinstance(change, str) else change
        return changes

    def host(self, n, version, hosts="23"):
        return (f"10.0.{n}." if version == 4 else f"2001:db8:{n}::") + self.pick(*hosts)

    def link(self, n, _):
        end = self.pick(f"d{n}", f"x{n}")
        return self.pick(
            *[set_up(n)] * 8,
            f"link set {end} down",
            [f"link set {end} down", f"link set {end} up"],
            f"link set d{n} mtu {self.pick(1200, 1300, 9000)}",
            f"link set d{n} address 02:00:00:00:0{n}:0{self.pick(1, 2)}",
            f"link set x{n} {self.pick('master br0', 'nomaster')}",
            [f"link set x{n} down", f"link set x{n} name y{n}", f"link set y{n} name x{n}"],
            [f"link delete d{n}", *self.pick([], set_up(n))],
        )

    def setting(self, n, _):
        name = self.pick(
            *[f"ipv6.conf.d{n}.disable_ipv6"] * 2,
            "ipv6.conf.all.keep_addr_on_down",
            f"ipv{self.pick(4, 6)}.conf.d{n}.ignore_routes_with_linkdown",
            f"ipv4.conf.d{n}.promote_secondaries",
            "ipv4.nexthop_compat_mode",
            "ipv6.route.skip_notify_on_dev_down",
        )
        return [f"sysctl net.{name} {value}" for value in self.pick("0", "1", "10")]

    def address(self, n, version):
        link, own = self.pick(f"d{n}", f"d{n}", f"d{n}", f"x{n}", "lo"), self.host(n, version, "117")
        subnet, host = (24, 32) if version == 4 else (64, 128)
        form = self.pick(f"/{subnet}", f"/{subnet}", f"/{host}", *[f" peer {self.host(n, version)}/{host}"] * 2)
        lifetime = self.pick("", "", "preferred_lft 0", "valid_lft 1 preferred_lft 1", "valid_lft 900 preferred_lft 1")
        option = self.pick("", "", "noprefixroute", "metric 9")
        return self.pick(
            *[f"address {verb} {own}{form} dev {link} {lifetime} {option}" for verb in ("add", "add", "replace")],
            *[f"address delete {own}{form} dev {link}"] * 2,
        )

    def hop(self, version):
        n = self.pick(*LINKS)
        return f"via {self.host(n, version)} dev d{n}"

    def nexthop(self, n, version):
        number, first, second = (self.pick(1, 2, 3) + 10 * version for _ in range(3))
        return self.pick(
            *[f"nexthop replace id {number} {self.hop(version)}"] * 4,
            f"nexthop replace id {number} blackhole",
            f"nexthop replace id {10 * version + 4} group {self.pick(first, f'{first},3/{second}')}",
            f"nexthop delete id {self.pick(number, 10 * version + 4)}",
        )

    def route(self, n, version):
        prefix = ("192.0.2.{}/32" if version == 4 else "2001:db8:9::{}/128").format(self.pick(1, 2, 3, 4))
        route = f"{prefix} metric {self.pick(1, 2)}"
        options = ["", "", "", f"src {self.host(n, version, '17')}", "mtu 1400"]
        # One that expires has a metric apart: it would take the MTU of a refused duplicate, and no event tells of that.
        options += [f"pref {self.pick(*PREFERENCES)}", "expires 900 metric 3"] * (version == 6)
        way = self.pick(
            self.hop(version),
            self.hop(self.pick(version, 6)).replace("via 2001", "via inet6 2001"),
            f"dev d{n}",
            *[f"nexthop {self.hop(version)} weight {self.pick(1, 2)} nexthop {self.hop(version)}"] * 2,
            *[f"nhid {self.pick(1, 2, 3, 4) + 10 * self.pick(version, 6)}"] * 2,
        )
        verb = self.pick("add", "replace", "replace", "append", "prepend", "delete")
        return self.pick(
            *[f"route {verb} {route} {self.pick(*options)} {way}"] * 8,
            f"route {verb} {self.pick('blackhole', 'unreachable')} {route}",
            f"route delete {route}",
        )

    def neighbour(self, *_):
        link, address = self.pick(*NEIGHBOURS)
        state = self.pick("permanent", "reachable", "stale", "noarp")
        return self.pick(
            *[f"neighbour replace {address} dev {link} lladdr 02:00:00:00:00:0{self.pick(1, 2)} nud {state}"] * 3,
            f"neighbour delete {address} dev {link}",
            f"neighbour flush dev {link}",
        )


class Listed:
    """What iproute2 lists."""

    def __init__(self, node):
        commands = "address show\nroute show table all\nnexthop show\nneighbour show nud all\n"
        listings = node.run("ip", "-json", "-batch", "-", input=commands).stdout.splitlines()
        self._links, self._routes, nexthops, self._neighbours = map(json.loads, listings)
        self._up = {link["ifname"] for link in self._links if link["operstate"] in ("UP", "UNKNOWN")}
        self._up &= {link["ifname"] for link in self._links if "LOWER_UP" in link["flags"]}
        self._nexthops = {nexthop["id"]: nexthop for nexthop in nexthops}

    def view(self):
        view = self._best_routes()
        for link in self._links:
            name = link["ifname"]
            view["link", name] = (
                "UP" in link["flags"],
                name in self._up,
                link["mtu"],
                link["address"],
                link.get("master"),
            )
            for own in link["addr_info"]:
                # A change of a tentative address is announced only when it becomes usable.
                state = own.get("address", ""), "deprecated" in own, "dynamic" not in own
                key = "address", name, own["local"], own["prefixlen"]
                view.setdefault(key, set()).add("tentative" if "tentative" in own else state)
                length = ipaddress.ip_address(own["local"]).max_prefixlen if "address" in own else own["prefixlen"]
                prefix = ipaddress.ip_network((own["local"], length), strict=False)
                is_own = "tentative" not in own and (name == "lo" or prefix.num_addresses == 1)
                if is_own and name in self._up and may_have_route(fec.parse(str(prefix))):
                    view["route", str(prefix)] = "own"
        for entry in self._neighbours:
            if (entry["dev"], entry["dst"]) in NEIGHBOURS and entry["dev"] in self._up and "lladdr" in entry:
                view["neighbour", entry["dev"], entry["dst"]] = entry["lladdr"]
        return view

    def _best_routes(self):
        best = {}
        routes = [route for route in self._routes if "table" not in route]
        for route in sorted(routes, key=lambda r: (r.get("metric", 0), PREFERENCES.index(r.get("pref", "medium")))):
            prefix = str(ipaddress.ip_network(route["dst"]))
            if (way := self._way(route)) and may_have_route(fec.parse(prefix)):
                best.setdefault(("route", prefix), (route.get("metric", 0), *way))
        return best

    def _way(self, route):
        if "type" in route:
            return (route["type"],)
        hops = route.get("nexthops", [route])
        if "nhid" in route:
            members = self._nexthops.get(route["nhid"], {}).get("group", [{"id": route["nhid"]}])
            hops = [self._nexthops[member["id"]] | member for member in members if member["id"] in self._nexthops]
        usable = [
            (hop["dev"], hop.get("gateway") or hop.get("via", {}).get("host", ""), hop.get("weight", 1))
            for hop in hops
            if hop.get("dev") in self._up and "dead" not in hop["flags"]
        ]
        return usable and (sorted(usable), route.get("prefsrc", ""), route.get("metrics", [{}])[0].get("mtu", 0))


class Seen(Follower):
    """What lsrd sees. It stands in for the data plane too, to be told the neighbours."""

    needs_neighbors = True

    async def _start(self, options):
        await super()._start(options)
        self._macs = {}
        self._neighbors = neighbors.Neighbors(self.host, self, self._netlink)
        self._resolving = asyncio.create_task(self._neighbors.run())

    def close(self):
        self._resolving.cancel()
        super().close()
        self._neighbors.close()

    def set_neighbor(self, ifindex, address, mac):
        self._macs[ifindex, address] = mac

    def view(self):
        host = self.host
        for link, address in NEIGHBOURS:
            if link in host.by_name:
                self._neighbors.follow(NextHop(host.by_name[link], ipaddress.ip_address(address).packed))
        view = {("neighbour", host.name(i), address_text(a)): mac.hex(":") for (i, a), mac in self._macs.items() if mac}
        for ifindex, link in host.interfaces.items():
            master = host.name(link.master) if link.master else None
            view["link", link.name] = link.enabled, link.up, link.mtu, link.mac.hex(":"), master
            for own in host.all_addresses(ifindex):
                state = address_text(own.peer), bool(own.flags & IFA_F_DEPRECATED), bool(own.flags & IFA_F_PERMANENT)
                key = "address", link.name, address_text(own.address), own.length
                view.setdefault(key, set()).add(state if own.usable else "tentative")
        assert {key for key in view if key[0] == "address"} == {
            ("address", host.name(ifindex), address_text(address), length)
            for ifindex, address, length in host.addresses
        }
        for prefix, group in self.rib.routes.items():
            view["route", fec.to_text(prefix)] = self._describe(self.rib.groups[group], prefix)
        return view

    def _describe(self, group, prefix):
        if prefix in self.rib._own:
            return "own"
        if not group.hops:
            return group.metric, group.kind
        hops = sorted((self.host.name(hop.ifindex), address_text(hop.address), hop.weight) for hop in group.hops)
        source, metrics = (group.options.source, group.options.metrics) if group.options else (b"", b"")
        return group.metric, hops, address_text(source), integer(parse_attrs(metrics), RTAX_MTU)


def differences(seen, listed):
    """By what differs, lsrd's answer and the kernel's."""
    return {key: (seen.get(key), listed.get(key)) for key in seen | listed if seen.get(key) != listed.get(key)}


@pytest.mark.parametrize("seed", range(SEEDS))
def test_lsrd_sees_what_iproute2_lists(lab, monkeypatch, seed):
    monkeypatch.setattr(feed, "_SETTLE_SECONDS", 0)  # or a reading for one change would cover up for the next
    monkeypatch.setattr(neighbors, "RETRY_SECONDS", 0.002)
    node, changes = lab.host("a"), Changes(seed)
    node.sysctl("net.ipv6.conf.default.accept_dad", 1)
    node.sysctl("net.ipv6.conf.default.router_solicitation_delay", 0)
    run(node, ["link add br0 type bridge", *(command for n in LINKS for command in set_up(n))])
    with node.entered(), asyncio.Runner() as runner, contextlib.closing(Seen(runner)) as seen:
        for _ in range(ROUNDS):
            commands = changes.some()
            print(*commands, sep="\n", end="\n\n")
            run(node, commands)
            seen.wait(lambda: differences(seen.view(), Listed(node).view()), {})
            if changes.pick(True, False):
                seen.feed.collect_garbage()
