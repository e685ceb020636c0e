"""Works out, from the configuration and the host's interfaces, which hellos to send and from where."""

from __future__ import annotations

from collections.abc import Mapping
from ipaddress import ip_address, ip_network
from typing import NamedTuple

from forwarding.addresses import may_be_peer
from forwarding.api import Address, Host
from ldp.api import INTERFACE_ADDRESS, Config, InterfaceConfig, may_end_session
from ldp.wire.io import HelloPath, ip_version

ALL_ROUTERS = {4: "224.0.0.2", 6: "ff02::2"}
_UNIQUE_LOCAL = ip_network("fc00::/7")


class HelloPlan(NamedTuple):
    """The hellos of one interface and IP version or, where `interface` is empty, those to one target."""

    interface: str
    path: HelloPath
    transport_address: str
    holdtime: int
    interval: int
    configured: bool = True  # False if they only answer the peer's request.

    @property
    def version(self) -> int:
        return ip_version(self.path.destination)


class HelloPlanner:
    """Makes the HelloPlan of each interface and target, for one configuration and one state of the host."""

    def __init__(self, config: Config, host: Host, previous_lsr_id: str | None, closed: dict[int, str]) -> None:
        """`closed` says, by IP version, why the LDP port could not be opened."""
        self._closed = closed.copy()
        self._config = config
        self._links = dict(host.interfaces.items())
        self._by_name = {link.name: index for index, link in self._links.items()}
        self._addresses: dict[int, list[Address]] = {}
        for row in host.addresses.values():
            if row.usable:
                self._addresses.setdefault(row.ifindex, []).append(row)
        self.lsr_id = config.lsr_id or (self._pick_lsr_id(previous_lsr_id) if config.families else None)

    def _pick_lsr_id(self, previous: str | None) -> str | None:
        """The highest IPv4 address of a loopback interface, or else of any. It stays while the host has it."""
        packed = previous and ip_address(previous).packed
        candidates = [
            (row.address == packed, self._links[index].loopback, row.address)
            for index, rows in self._addresses.items()
            if index in self._links
            for row in rows
            if len(row.address) == 4
        ]
        best = (address for *_, address in sorted(candidates, reverse=True) if may_be_peer(address))
        return next((str(ip_address(address)) for address in best), None)

    def changed_links(self, old: HelloPlanner | None) -> dict[int, set[str]] | None:
        """The links whose plans may differ from an earlier planner's, with their names in both. None for all plans."""
        if not old or old._config is not self._config or (old.lsr_id, old._closed) != (self.lsr_id, self._closed):
            return None
        changed = _differing(old._links, self._links) | _differing(old._addresses, self._addresses)
        return {
            index: {links[index].name for links in (old._links, self._links) if index in links} for index in changed
        }

    def problem(self, version: int) -> str | None:
        """What prevents all discovery in one IP version."""
        if version not in self._config.families:
            return f"IPv{version} is not enabled under global/address-families"
        if not self.lsr_id:
            return "there is no LSR ID: set global/lsr-id"
        if not may_end_session(self._transport(version)):
            return f"the LSR ID, {self.lsr_id}, cannot serve as the transport address: set one"
        return self._closed.get(version)

    def link(self, name: str, wanted: InterfaceConfig, version: int) -> HelloPlan | str:
        """The plan of an interface in one IP version, or why there is none."""
        if problem := self.problem(version):
            return problem
        if name not in self._by_name:
            return "the interface does not exist"
        index = self._by_name[name]
        if not self._links[index].up:
            return "the interface is down"
        addresses = (ip_address(row.address) for row in self._addresses.get(index, ()))
        own = [str(address) for address in addresses if address.version == version]
        transport = wanted.families[version] or self._transport(version)
        if transport == INTERFACE_ADDRESS:
            transport = min(filter(may_end_session, own), key=_global_first, default="")
            if not transport:
                return f"the interface has no IPv{version} address to use for transport"
        if version == 6:
            own = [address for address in own if ip_address(address).is_link_local]
            if not own:
                return "the interface has no usable link-local address"
        source = own[0] if own else transport  # An unnumbered interface borrows the transport address.
        path = HelloPath(index, source, ALL_ROUTERS[version])
        return HelloPlan(name, path, transport, wanted.hello_holdtime, wanted.hello_interval)

    def target(self, address: str, local: str | None, configured: bool) -> HelloPlan | str:
        """The plan of a target, or why there is none."""
        version = ip_version(address)
        if problem := self.problem(version):
            return problem
        config, transport = self._config, self._transport(version)
        path = HelloPath(0, local or transport, address)
        return HelloPlan("", path, transport, config.targeted_holdtime, config.targeted_interval, configured)

    def _transport(self, version: int) -> str:
        return self._config.families[version].transport_address or self.lsr_id or ""


def _differing(old: Mapping[int, object], new: Mapping[int, object]) -> set[int]:
    return {key for key, value in new.items() if old.get(key) != value} | (old.keys() - new.keys())


def _global_first(address: str) -> tuple[bool, str]:
    """A sort key that puts global addresses before unique local ones (RFC 7552 section 6.1)."""
    return ip_address(address) in _UNIQUE_LOCAL, address
