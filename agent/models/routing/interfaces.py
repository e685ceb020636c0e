"""ietf-interfaces and ietf-ip."""

import fcntl
import ipaddress
import socket
import struct
import time
from collections.abc import Callable, Iterable

from agent.datastore.candidate import Candidate
from agent.datastore.implicit import add_interfaces
from agent.datastore.tree import below, changed_keys
from agent.errors import DataError
from agent.models.base import Agent, Model, Path, Tree, View
from agent.models.entry_cache import EntryCache
from agent.models.routing.forwarding import ROUTING, Forwarding
from agent.models.times import date_and_time
from forwarding import api
from forwarding.addresses import address_text

INTERFACES, IPV4, IPV6 = "ietf-interfaces:interfaces", "ietf-ip:ipv4", "ietf-ip:ipv6"
ETHERNET_TYPE = "iana-if-type:ethernetCsmacd"

_SIOCGIFHWADDR = 0x8927
_IFNAMSIZ, _IFREQ_BYTES = 16, 40
_TYPE_OF_HARDWARE = {
    1: "ethernetCsmacd",  # ARPHRD_ETHER
    512: "ppp",  # ARPHRD_PPP
    768: "tunnel",  # ARPHRD_TUNNEL
    769: "tunnel",  # ARPHRD_TUNNEL6
    772: "softwareLoopback",  # ARPHRD_LOOPBACK
    776: "tunnel",  # ARPHRD_SIT
    778: "tunnel",  # ARPHRD_IPGRE
    823: "tunnel",  # ARPHRD_IP6GRE
    0xFFFE: "tunnel",  # ARPHRD_NONE
}
_LEAST_IPV4_MTU, _LEAST_IPV6_MTU, _LARGEST_IPV4_MTU = 68, 1280, 0xFFFF
# By IF_OPER_*, for a link that is not up. Drivers that never report a state, as the loopback's, leave it "unknown".
_OPER_STATES = {1: "not-present", 2: "down", 3: "lower-layer-down", 4: "testing", 5: "dormant"}
_IFA_F_TEMPORARY, _IFA_F_OPTIMISTIC, _IFA_F_DADFAILED, _IFA_F_DEPRECATED, _IFA_F_PERMANENT = 0x1, 0x4, 0x8, 0x20, 0x80
_COUNTERS_OF_32_BITS = ("in-discards", "in-errors", "out-discards", "out-errors")


def interface_type(hardware: int) -> str:
    """The iana-if-type identity for an ARPHRD_* number."""
    return "iana-if-type:" + _TYPE_OF_HARDWARE.get(hardware, "other")


def oper_status(link: api.Interface) -> str:
    return "up" if link.up else _OPER_STATES.get(link.oper_state, "down")


def packet_counters(kernel: dict[str, int]) -> dict[str, int]:
    """A link's statistics under the names that ietf-interfaces and openconfig-interfaces share."""
    return {
        "in-octets": kernel["rx_bytes"],
        "in-unicast-pkts": max(0, kernel["rx_packets"] - kernel["multicast"]),
        "in-multicast-pkts": kernel["multicast"],
        "in-discards": kernel["rx_dropped"],
        "in-errors": kernel["rx_errors"],
        "out-octets": kernel["tx_bytes"],
        "out-unicast-pkts": kernel["tx_packets"],
        "out-discards": kernel["tx_dropped"],
        "out-errors": kernel["tx_errors"],
    }


def type_in_kernel(name: str) -> str | None:
    """The type of one of the host's interfaces, or None if it has none of that name.

    It asks the kernel itself, since the first configuration is completed before forwarding has sent its tables.
    """
    if len(encoded := name.encode()) >= _IFNAMSIZ or ":" in name:
        return None
    try:
        with socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM) as probe:
            answer = fcntl.ioctl(probe, _SIOCGIFHWADDR, encoded.ljust(_IFREQ_BYTES, b"\0"))
    except OSError:
        return None
    return interface_type(struct.unpack_from("=H", answer, _IFNAMSIZ)[0])


class Interfaces(Model):
    """Passes the configuration of /interfaces to forwarding, and serves the state of all the host's links."""

    def __init__(self, agent: Agent) -> None:
        super().__init__(agent)
        self._forwarding = forwarding = agent.model(Forwarding)
        self.statistics: dict[int, dict[str, int]] = {}  # by ifindex, as `_read_statistics` last found them
        self.ifindexes: dict[str, int] = {}
        self._addresses: dict[int, dict[object, api.Address]] = {}  # by ifindex
        self._started_ns = time.time_ns()
        self._appeared_ns: dict[int, int] = {}
        self._lists: list[tuple[EntryCache, View]] = []
        self.serve_list((INTERFACES, "interface"), self._render_entry)
        self._layers = agent.view((INTERFACES, "interface"), self._render_layers)
        self._routing = agent.view((ROUTING, "interfaces"), self._render_routing_interfaces)
        forwarding.host.interfaces.watch(self._links_changed)
        forwarding.host.addresses.watch(self._addresses_changed)
        forwarding.ip_state.watch(self._state_changed)

    def serve_list(self, at: Path, render: Callable[[str], Tree | None]) -> None:
        """Serve a list with an entry for each interface that the host or the configuration has, by name."""
        cache = EntryCache(lambda: [*(name for (name,) in self._configured), *self.ifindexes], render)
        self._lists.append((cache, self.agent.view(at, cache.entries, refresh_entries=self._read_statistics)))

    @property
    def _configured(self) -> Tree:
        return below(self.agent.config, INTERFACES, "interface")

    def complete(self, candidate: Candidate) -> None:
        add_interfaces(candidate, type_in_kernel)

    def check(self, candidate: Tree, running: Tree) -> None:
        entries = below(candidate, INTERFACES, "interface")
        for key in changed_keys(below(running, INTERFACES, "interface"), entries):
            if key in entries:
                _parse_interface(entries[key])

    def apply(self, config: Tree, previous: Tree) -> None:
        entries = below(config, INTERFACES, "interface")
        changed = changed_keys(below(previous, INTERFACES, "interface"), entries)
        self._forwarding.config.interfaces.update(
            {key[0]: _parse_interface(entries[key]) if key in entries else None for key in changed}
        )
        self._entries_changed([name for (name,) in changed])

    async def _read_statistics(self, keys: list[tuple[str]] | None) -> None:
        wanted = None if keys is None else [self.ifindexes[name] for (name,) in keys if name in self.ifindexes]
        found = await self._forwarding.link.call(api.ReadStatistics(wanted), dict[int, dict[str, int]])
        links = self._forwarding.host.interfaces
        new = {i: counts for i, counts in found.items() if i in links and counts != self.statistics.get(i)}
        self.statistics |= new
        self._state_changed(new)

    def _entries_changed(self, names: list[str]) -> None:
        for cache, view in self._lists:
            cache.changed(names)
            view.changed()

    def _state_changed(self, ifindexes: Iterable[int]) -> None:
        if names := list(filter(None, map(self._forwarding.interface_name, ifindexes))):
            self._entries_changed(names)

    def _links_changed(self, before: dict[int, api.Interface | None]) -> None:
        names = []
        for ifindex, old in before.items():
            new = self._forwarding.host.interfaces.get(ifindex)
            names += [link.name for link in (old, new) if link]
            if old and self.ifindexes.get(old.name) == ifindex and (not new or new.name != old.name):
                del self.ifindexes[old.name]
            if new:
                self.ifindexes[new.name] = ifindex
                self._appeared_ns.setdefault(ifindex, time.time_ns())  # the discontinuity time of its counters
            else:
                self._appeared_ns.pop(ifindex, None)
                self.statistics.pop(ifindex, None)
            if not old or not new or (old.name, old.master, old.parent) != (new.name, new.master, new.parent):
                self._layers.changed()
                self._routing.changed()
        self._entries_changed(names)

    def _addresses_changed(self, before: dict[tuple[int, bytes, int], api.Address | None]) -> None:
        for key in before:
            of_link = self._addresses.setdefault(key[0], {})
            if own := self._forwarding.host.addresses.get(key):
                of_link[key] = own
            else:
                del of_link[key]
            if not of_link:
                del self._addresses[key[0]]
        self._state_changed(ifindex for ifindex, _, _ in before)
        self._routing.changed()

    def _render_routing_interfaces(self) -> Tree | None:
        names = list(map(self._forwarding.interface_name, self._addresses))
        return {"interface": tuple(sorted(filter(None, names)))} if names else None

    def _render_entry(self, name: str) -> Tree | None:
        if (ifindex := self.ifindexes.get(name)) is not None:
            return self._render_link(ifindex, self._forwarding.host.interfaces[ifindex]) | self._render_ip(ifindex)
        if (configured := self._configured.get((name,))) is None:
            return None
        return {
            "name": name,
            "admin-status": "down" if configured.get("enabled") is False else "up",
            "oper-status": "not-present",
            "statistics": {"discontinuity-time": date_and_time(self._started_ns)},
        }

    def _render_layers(self) -> Tree | None:
        """Which interfaces lie over and under which."""
        links, entries = self._forwarding.host.interfaces, Tree()
        for ifindex, link in links.items():
            # A veth names its peer as its parent.
            for upper, lower in ((link.master, ifindex), (ifindex, link.parent * (link.kind != "veth"))):
                if upper != lower and upper in links and lower in links:
                    over, under = (
                        entries.setdefault((links[i].name,), {"name": links[i].name}) for i in (upper, lower)
                    )
                    over["lower-layer-if"] = (*over.get("lower-layer-if", ()), under["name"])
                    under["higher-layer-if"] = (*under.get("higher-layer-if", ()), over["name"])
        return entries or None

    def _render_link(self, ifindex: int, interface: api.Interface) -> Tree:
        since = {"discontinuity-time": date_and_time(self._appeared_ns[ifindex])}
        entry: Tree = {
            "name": interface.name,
            "type": interface_type(interface.hardware),
            "enabled": interface.enabled,
            "admin-status": "up" if interface.enabled else "down",
            "oper-status": oper_status(interface),
            "if-index": ifindex,
            "statistics": since | _render_counters(self.statistics.get(ifindex, {})),
        }
        if interface.changed_ns:
            entry["last-change"] = date_and_time(interface.changed_ns)
        if any(interface.mac):
            entry["phys-address"] = interface.mac.hex(":")
        return entry

    def _render_ip(self, ifindex: int) -> Tree:
        """The ipv4 and ipv6 containers of one interface."""
        settings = self._forwarding.ip_state.get(ifindex, api.InterfaceConfig())
        addresses, families = self._addresses.get(ifindex, {}).values(), {}
        for member, size, ip in ((IPV4, 4, settings.ipv4), (IPV6, 16, settings.ipv6)):
            mtu = min(ip.mtu, _LARGEST_IPV4_MTU) if ip.mtu and size == 4 else ip.mtu
            entries = [_render_address(own) for own in addresses if len(own.address) == size]
            leaves = {
                "enabled": ip.enabled,
                "forwarding": ip.forwarding,
                "mtu": mtu if mtu and mtu >= (_LEAST_IPV4_MTU if size == 4 else _LEAST_IPV6_MTU) else None,
                "address": {(entry["ip"],): entry for entry in entries} or None,
            }
            if family := {name: value for name, value in leaves.items() if value is not None}:
                families[member] = family
        return families


def _parse_interface(entry: Tree) -> api.InterfaceConfig:
    """What forwarding needs of one configured interface. Refuses what the kernel could not apply."""
    path = f"/{INTERFACES}/interface[name={entry['name']}]"
    ipv4, ipv6 = (_parse_ip(entry.get(member, {}), f"{path}/{member}") for member in (IPV4, IPV6))
    if ipv4.mtu and ipv6.mtu and ipv6.mtu > ipv4.mtu:
        raise DataError(f"it cannot exceed the IPv4 MTU, {ipv4.mtu}, which is the link's", f"{path}/{IPV6}/mtu")
    if ipv4.mtu and ipv4.mtu < _LEAST_IPV6_MTU and ipv6.addresses:
        raise DataError("the interface has IPv6 addresses, which need an MTU of at least 1280", f"{path}/{IPV4}/mtu")
    # An entry with addresses is no implicit one, so there `enabled` has the default that RFC 8343 gives it.
    return api.InterfaceConfig(entry.get("enabled", True if ipv4.addresses or ipv6.addresses else None), ipv4, ipv6)


def configured_addresses(config: Tree, name: str) -> set[bytes]:
    """The addresses that a configuration gives an interface."""
    families = (below(config, INTERFACES, "interface", (name,), member, "address") for member in (IPV4, IPV6))
    return {ipaddress.ip_address(entry["ip"]).packed for entries in families for entry in entries.values()}


def _parse_ip(ip: Tree, path: str) -> api.IpConfig:
    addresses = set()
    for entry in ip.get("address", {}).values():
        address = ipaddress.ip_address(entry["ip"])
        if address.is_multicast or address.is_unspecified:
            raise DataError("this is no unicast address", f"{path}/address[ip={address}]")
        addresses.add((address.packed, entry["prefix-length"]))
    return api.IpConfig(ip.get("enabled"), ip.get("forwarding"), ip.get("mtu"), frozenset(addresses))


def _render_address(own: api.Address) -> Tree:
    address = ipaddress.ip_address(own.address)
    entry = {"ip": address_text(own.address)}
    origin = "static" if own.flags & _IFA_F_PERMANENT else "other"
    if address.version == 4:
        return entry | {"prefix-length": own.length, "origin": origin}
    if own.flags & _IFA_F_TEMPORARY:
        origin = "random"
    elif own.address[11:13] == b"\xff\xfe":  # the middle of a modified EUI-64
        origin = "link-layer"
    statuses = {
        "duplicate": own.flags & _IFA_F_DADFAILED,
        "tentative": not own.usable,
        "optimistic": own.flags & _IFA_F_OPTIMISTIC,
        "deprecated": own.flags & _IFA_F_DEPRECATED,
    }
    status = next((name for name, applies in statuses.items() if applies), "preferred")
    return entry | {"prefix-length": own.length, "origin": origin, "status": status}


def _render_counters(kernel: dict[str, int]) -> Tree:
    if not kernel:
        return {}
    counters = packet_counters(kernel)
    return counters | {leaf: counters[leaf] & 0xFFFF_FFFF for leaf in _COUNTERS_OF_32_BITS}
