"""What else a router's host may be doing. Each set-up has addresses and flows of its own, so that they combine."""

import re
import signal
from dataclasses import dataclass, replace
from typing import NamedTuple

from tests.differential.links import LINKS
from tests.differential.network import BORDER, EGRESS, FAMILIES, GROUP, INGRESS, TRANSIT
from tests.support.label_policy import POLICY, prefix_range, prefix_set
from tests.support.pseudowires import pseudowire, pseudowire_path

_DEFAULT = ["0.0.0.0/0", "::/0"]
_IP = {4: "ip", 6: "ip6"}  # as nft calls them
_VETH = LINKS["veth"].create


def _chain(kind, hook, priority, *rules):
    return "\n".join([f"chain {hook} {{ type {kind} hook {hook} priority {priority};", *rules, "}", ""])


def _from(*senders):
    """An nft match for each address."""
    return [f"{_IP[family]} saddr {sender[family]}" for sender in senders for family in FAMILIES]


def _on_first_link(net, host, beside):
    """Give a host an address on the first link between routers, by the interface of the router's end `beside`."""
    link = int(beside.ipv4.split(".")[2])
    end = net.link_address(host, link, 100 + net.number(), beside.interface, router=TRANSIT)
    if net.kinds[0] is LINKS["bridge"]:
        port = f"port{net.number()}"
        net.veth(beside.node, port, host, end.interface)
        net.ip(beside.node, f"link set {port} master {beside.interface} up")
    else:
        made = f"guest{net.number()}"
        net.ip(beside.node, f"link add {made} link {beside.interface} group {GROUP} type macvlan mode bridge")
        net.ip(beside.node, f"link set {made} netns {host.netns} name {end.interface}")
    net.bring_up(end)
    return end


class Limit(NamedTuple):
    """What plain IP does and an LSP cannot. The test requires complaints that match the pattern."""

    pattern: str
    reason: str


class Setup:
    is_tunnel = False
    needs_guest = False
    needs_ethernet = False  # on the first link
    disturbs = False  # whether it has a method `disturb`, which changes the network while LDP runs

    def apply(self, net):
        raise NotImplementedError

    def expected_failure(self, net):
        """The Limit that this set-up must meet in a network as it was built, if any."""


@dataclass
class SourceNat(Setup):
    place: int
    masquerade: bool = False

    def apply(self, net):
        router, inside = net.routers[self.place], net.address(net.west)
        outside = net.address(router)
        actions = ["masquerade" if self.masquerade else f"snat {_IP[each]} to {outside[each]}" for each in FAMILIES]
        rules = map(" ".join, zip(_from(inside), actions, strict=True))
        net.nft(router, _chain("nat", "postrouting", 100, *rules))
        net.flow(f"{'masquerade' if self.masquerade else 'snat'} at {router.name}", inside, net.east)


@dataclass
class DestinationNat(Setup):
    """The address that is dialled lies in the east's prefix, but nobody has it."""

    place: int

    def apply(self, net):
        router, dialled, real = net.routers[self.place], net.unused_address(net.east), net.address(net.east)
        rules = [f"{_IP[each]} daddr {dialled[each]} dnat {_IP[each]} to {real[each]}" for each in FAMILIES]
        net.nft(router, _chain("nat", "prerouting", -100, *rules))
        net.flow(f"dnat at {router.name}", net.west, real, dialled=dialled)


@dataclass
class Firewall(Setup):
    """Forwards only between the links that it knows, drops what conntrack finds invalid, and guards one address."""

    place: int

    def apply(self, net):
        router, guarded = net.routers[self.place], net.address(net.east)
        known = ["ct state invalid drop", "ct state established,related accept"]
        refusals = [f"{_IP[each]} daddr {guarded[each]} reject with icmpx admin-prohibited" for each in FAMILIES]
        rules = [*known, *refusals, 'iifname "link*" oifname "link*" accept', "drop"]
        net.nft(router, _chain("filter", "forward", 0, *rules) + _chain("filter", "input", 0, *known))
        net.flow(f"refused by {router.name}", net.west, guarded, refused=True)


@dataclass
class PolicyRule(Setup):
    """The ingress sends some of its own and of the west's traffic to the east through a gateway that has no MPLS."""

    by_mark: bool
    same_link: bool

    @property
    def needs_ethernet(self):
        return self.same_link

    def apply(self, net):
        name = f"{'mark' if self.by_mark else 'source'}-{'gateway' if self.same_link else 'link'}"
        router, gateway, table = net.routers[INGRESS], net.host(name), 1000 + net.number()
        if self.same_link:
            near, far = net.core[0][0], _on_first_link(net, gateway, beside=net.core[0][1])
        else:
            near, far = net.connect(router, gateway, _VETH)
            net.ldp_interfaces[router].append(near.interface)
        gateway_end, east_end = net.connect(gateway, net.east, _VETH)
        senders = [net.address(net.west), net.address(router)]
        net.route(router, _DEFAULT, far, table=table)
        net.route(gateway, _DEFAULT, near)
        net.route(gateway, net.unused_address(net.east).prefixes(16, 48), east_end)
        for sender in senders:
            net.route(net.east, sender.prefixes(), gateway_end)
            net.flow(f"{sender.node.name} by rule {name}", sender, net.east, fec="")
        if self.by_mark:
            marks = [f"{match} meta mark set {table}" for match in _from(*senders)]
            net.nft(router, _chain("filter", "prerouting", -150, *marks) + _chain("route", "output", -150, *marks))
        for family in FAMILIES:
            for match in [("fwmark", table)] if self.by_mark else [("from", each[family]) for each in senders]:
                net.run(router, "ip", f"-{family}", "rule", "add", *match, "table", table, "priority", 100)
                net.on_clear(router.ip, f"-{family} rule delete table {table}", check=False)


class Shaping(Setup):
    """HTB on the ingress's link, with a class by priority and one by mark. nftables sets those, and the DSCP."""

    _MARK = 7
    _IF_MARKED = f"4,32 0 0 {0xFFFFF014},21 0 1 {_MARK},6 0 0 {0xFFFFFFFF},6 0 0 0"  # classic BPF; few have cls_fw

    def apply(self, net):
        router, device = net.routers[INGRESS], net.core[0][0].interface

        def meter():
            shown = router.run("tc", "-s", "class", "show", "dev", device).stdout
            return {name: int(sent) for name, sent in re.findall(r"htb (1:[12]0) .*\n Sent (\d+)", shown)}

        lines = [f"qdisc add dev {device} root handle 1: htb default 30"]
        lines += [f"class add dev {device} parent 1: classid 1:{n} htb rate 1gbit quantum 1514" for n in (10, 20, 30)]
        lines += [f"filter add dev {device} parent 1: bpf bytecode '{self._IF_MARKED}' flowid 1:20"]
        net.run(router, "tc", "-batch", "-", input="\n".join(lines) + "\n")
        rules = []
        for key, value in (("priority", "1:10"), ("mark", self._MARK)):
            for node in (net.west, router):
                sender = net.address(node)
                for family, match in zip(FAMILIES, _from(sender), strict=True):
                    rules.append(f"{match} meta {key} set {value} {_IP[family]} dscp set af21")
                net.flow(f"{node.name} shaped by {key}", sender, net.east, meter=meter)
        net.nft(router, _chain("filter", "postrouting", 0, *rules))


class IngressQdisc(Setup):
    """The usual way to shape what arrives: an `ingress` qdisc sends it all through an ifb device."""

    def apply(self, net):
        end = net.core[0][1]

        def meter():
            return {"ifb": end.node.ip_json("-s link show shaper")[0]["stats64"]["rx"]["bytes"]}

        net.ip(end.node, f"link add shaper up group {GROUP} type ifb")
        redirect = "protocol all u32 match u32 0 0 action mirred egress redirect dev shaper"
        lines = f"qdisc add dev {end.interface} ingress\nfilter add dev {end.interface} parent ffff: {redirect}\n"
        net.run(end.node, "tc", "-batch", "-", input=lines)
        if net.dataplane == "bpf":  # its filters need `clsact`, and a link cannot have both
            net.plain_links.add(0)
        net.counts_in_transit = False  # on `kernel` likewise, but only the counting needs them
        net.flow("through ifb", net.west, net.east, meter=meter)

    def expected_failure(self, net):
        """An LSP ends at the second router if the third has no label for it."""
        ends_there = 1 in net.plain_links or net.routers[2] not in net.ldp_interfaces
        if net.dataplane != "kernel" or 0 in net.plain_links or not ends_there:
            return None
        return Limit(": traceroute: ", "without the companion, a label is popped by way of lo, which is one more hop")


@dataclass
class TunnelOverLsp(Setup):
    """From the ingress to the egress, for those routers and for the hosts behind them."""

    kind: str
    family: int = 4
    is_tunnel = True

    @property
    def needs_guest(self):
        return LINKS[self.kind].needs_guest

    def apply(self, net):
        tunnel, routers = LINKS[self.kind], (net.routers[INGRESS], net.routers[EGRESS])
        mtu = 1500 - tunnel.overhead - (20 if self.family == 6 else 0)

        def create(net, *ends):
            tunnel.between(net, {end: net.address(end.node)[self.family] for end in ends}, mtu)

        near, far = net.connect(*routers, create)
        west, east = net.address(net.west), net.address(net.east)
        net.route(near.node, east.prefixes(), far)
        net.route(far.node, west.prefixes(), near)
        name = f"in {self.kind} over IPv{self.family}"
        net.flow(f"routers {name}", near, far, fec="host", tunnelled=True)
        net.flow(f"hosts {name}", west, east, fec="host", tunnelled=True)

    def expected_failure(self, net):
        """It takes a label on the first link, which is there if the next router has one to give."""
        is_labelled = 0 not in net.plain_links and net.routers[TRANSIT] in net.ldp_interfaces
        if not is_labelled or not (LINKS[self.kind].sets_df or (self.kind, net.dataplane) == ("vxlan", "kernel")):
            return None
        probes = "a f|TCP" if self.family == 6 else "a f" if self.kind == "gre" else "a fragmented datagram"
        reason = "the tunnel leaves no room for the label, and Linux drops what it may not fragment"
        return Limit(f"in {self.kind} over IPv{self.family}, IPv.: ({probes})", reason)


class Ipsec(Setup):
    """ESP in tunnel mode from the ingress to the egress. Its policies take packets whose route is a FEC's."""

    is_tunnel = needs_guest = True
    _KEYS = f"enc cbc(aes) 0x{'11' * 16} auth hmac(sha1) 0x{'22' * 20}"

    def apply(self, net):
        outer = [net.address(net.routers[place]) for place in (INGRESS, EGRESS)]
        inner = [net.address(net.west), net.address(net.east)]
        for own in outer:
            for (a, b), (source, destination) in ((outer, inner), (outer[::-1], inner[::-1])):
                tunnel = f"src {a[4]} dst {b[4]} proto esp spi 256 mode tunnel"
                net.ip(own.node, f"xfrm state add {tunnel} flag af-unspec {self._KEYS}")
                for family in FAMILIES:
                    selector = f"src {source[family]} dst {destination[family]}"
                    net.ip(own.node, f"xfrm policy add {selector} dir {'out' if own is a else 'fwd'} tmpl {tunnel}")
            net.on_clear(own.node.ip_batch, ["xfrm policy flush", "xfrm state flush"])
        net.flow("hosts in IPsec", *inner, fec="host", tunnelled=True)


class Container(Setup):
    """Shares the ingress's link, as a port of its bridge or else by macvlan. Its gateway is the next router."""

    needs_ethernet = True

    def apply(self, net):
        own, gateway = net.core[0]
        container = _on_first_link(net, net.host("container"), beside=own)
        net.route(container.node, _DEFAULT, gateway)
        net.flow("from a container", container, net.east)
        net.flow("to a container", net.east, container)


class DefaultRoute(Setup):
    def apply(self, net):
        net.announce(_DEFAULT, net.place(net.east))
        net.route(net.routers[EGRESS], _DEFAULT, net.edges[net.east])
        for node in (net.west, net.routers[INGRESS]):
            net.flow(f"{node.name} by the default route", node, net.address(net.east, site=200))


class MoreSpecificInTransit(Setup):
    """Only the second router knows that a part of a prefix in the east lies elsewhere (RFC 3031 section 4.1.4)."""

    def apply(self, net):
        branch, router = net.host("branch"), net.routers[TRANSIT]
        near, far = net.connect(router, branch, _VETH)
        inside = replace(net.address(branch, site=201), router=TRANSIT)
        net.announce(inside.prefixes(16, 48), net.place(net.east))
        net.route(net.routers[EGRESS], inside.prefixes(16, 48), net.edges[net.east])
        net.route(router, inside.prefixes(24, 64), far)
        net.route(branch, _DEFAULT, near)
        net.flow("by a more specific route in transit", net.west, inside)


class EcmpWithPlainLink(Setup):
    """A second link between the first two routers, without LDP. Flows that have an LSP must all take the first."""

    def apply(self, net):
        ends = net.connect(*net.routers[:2], _VETH)
        net.gateways[INGRESS, 1].append(ends[1])
        net.gateways[TRANSIT, -1].append(ends[0])
        net.announce(ends[0].prefixes(24, 64), INGRESS, TRANSIT)
        for plain, usual in zip(ends, net.core[0], strict=True):
            net.aliases |= {plain.interface: usual.interface, plain[4]: usual[4], plain[6]: usual[6]}
        for number in range(4):
            net.flow(f"ECMP {number}", net.west if number % 2 else net.routers[INGRESS], net.east)


class SmallerMtuInTransit(Setup):
    def apply(self, net):
        for end in net.core[1]:
            net.ip(end.node, f"link set {end.interface} mtu 1400")


class StrictReversePath(Setup):
    """On every router. IPv6 has no sysctl for it, so firewalls use a rule."""

    def apply(self, net):
        for router in net.routers:
            net.sysctl(router, "net.ipv4.conf.all.rp_filter", 1)
            net.nft(router, _chain("filter", "prerouting", -300, "meta nfproto ipv6 fib saddr . iif oif missing drop"))


class HostRoutesOnly(Setup):
    def apply(self, net):
        net.labelled_fecs = {"host"}
        for family, default, length in zip(FAMILIES, _DEFAULT, (32, 128), strict=True):
            net.ldp_updates |= prefix_set(f"hosts{family}", prefix_range(default, length, length))
            net.ldp_updates[f"{POLICY[family]}/advertise/prefix-list"] = f"hosts{family}"


class ExplicitNull(Setup):
    def apply(self, net):
        for family in FAMILIES:
            net.ldp_updates[f"{POLICY[family]}/advertise/egress-explicit-null/enabled"] = True


class Pseudowire(Setup):
    """Every router has one, and so runs the pseudowires' programs ahead of the data plane's."""

    def apply(self, net):
        for router in net.routers:
            net.veth(router, "circuit", router, "customer")
            net.ip(router, "link set circuit up", "link set customer up")
        far_end = net.unused_address(net.east)[4]
        net.ldp_updates[pseudowire_path()] = pseudowire("circuit", far_end, receive_label=500, transmit_label=500)


class EgressWithoutLdp(Setup):
    """LSPs to the east end early, at the border router."""

    def apply(self, net):
        del net.ldp_interfaces[net.routers[EGRESS]]


@dataclass
class DaemonStops(Setup):
    place: int
    signum: int
    disturbs = True

    def apply(self, net):
        pass

    def disturb(self, net):
        net.stop(net.routers[self.place], self.signum)


SETUPS = {
    "snat": SourceNat(INGRESS),
    "masquerade": SourceNat(INGRESS, masquerade=True),
    "dnat": DestinationNat(INGRESS),
    "firewall": Firewall(INGRESS),
    "egress-firewall": Firewall(EGRESS),
    "border-snat": SourceNat(BORDER),
    "border-masquerade": SourceNat(BORDER, masquerade=True),
    "border-dnat": DestinationNat(BORDER),
    "border-firewall": Firewall(BORDER),
    "source-to-link": PolicyRule(by_mark=False, same_link=False),
    "source-to-gateway": PolicyRule(by_mark=False, same_link=True),
    "mark-to-link": PolicyRule(by_mark=True, same_link=False),
    "mark-to-gateway": PolicyRule(by_mark=True, same_link=True),
    "shaping": Shaping(),
    "ingress-qdisc": IngressQdisc(),
    "vxlan": TunnelOverLsp("vxlan"),
    "vxlan6": TunnelOverLsp("vxlan", family=6),
    "gre": TunnelOverLsp("gre"),
    "wireguard": TunnelOverLsp("wireguard"),
    "ipsec": Ipsec(),
    "container": Container(),
    "default-route": DefaultRoute(),
    "more-specific": MoreSpecificInTransit(),
    "ecmp": EcmpWithPlainLink(),
    "small-mtu": SmallerMtuInTransit(),
    "rp-filter": StrictReversePath(),
    "host-routes-only": HostRoutesOnly(),
    "explicit-null": ExplicitNull(),
    "pseudowire": Pseudowire(),
    "no-ldp": EgressWithoutLdp(),
    "egress-stops": DaemonStops(EGRESS, signal.SIGTERM),
    "transit-stops": DaemonStops(TRANSIT, signal.SIGTERM),
    "transit-killed": DaemonStops(TRANSIT, signal.SIGKILL),
}
