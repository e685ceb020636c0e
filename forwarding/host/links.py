"""The kernel's interfaces and addresses, followed live."""

import logging
import time
from collections.abc import Callable, Iterable, Iterator
from typing import Any

from msgspec.structs import replace

from forwarding import api
from forwarding.addresses import address_text, is_link_local
from forwarding.dataplane import OWN_LINKS
from forwarding.netlink import constants as c
from forwarding.netlink import messages
from forwarding.netlink.events import Events
from forwarding.netlink.socket import Netlink, split
from ipc import fec
from ipc.table import Table

log = logging.getLogger(__name__)

_GROUPS = (
    *(c.RTNLGRP_LINK, c.RTNLGRP_IPV4_IFADDR, c.RTNLGRP_IPV6_IFADDR),
    *(c.RTNLGRP_IPV4_NETCONF, c.RTNLGRP_IPV6_NETCONF, c.RTNLGRP_IPV6_IFINFO),
)
_RECEIVE_BUFFER = 32 << 20  # for thousands of new links, since reading all links again is one long step
_EVENTS_PER_READ, _READS_PER_STEP = 128, 16
_STEP_SECONDS = 0.25  # after which no further read begins, so that a flood of events starves nothing else

_Key = tuple[int, bytes, int]  # ifindex, address and length


class UnresolvedError(Exception):
    """Why a configured next hop cannot be used now."""


class Host(api.Host):
    """Keeps the tables of interfaces and addresses equal to the kernel's, and resolves next hops against them."""

    def __init__(self, netlink: Netlink) -> None:
        super().__init__()
        self.by_name: dict[str, int] = {}
        self.addresses_on: dict[int, dict[_Key, api.Address]] = {}
        self.overrun_watchers: list[Callable[[], None]] = []  # told that any link may have been down unseen
        # Told the link whose sysctls may have changed, as any event of a link may mean; None for all links.
        self.on_sysctl: Callable[[int | None], None] = lambda _: None
        self.on_setting: Callable[[], None] = lambda: None  # a sysctl or a link has changed, other than up or down
        self._netlink = netlink
        # A link can have one IPv4 address several times, with different peers. The table has only one of them.
        self._by_peer: dict[_Key, dict[bytes, api.Address]] = {}
        self._incomplete = False  # the last reading was interrupted by a change, whose event brings on another
        self.interfaces.watch(self._index_names)  # first, so that the other watchers can rely on the indexes
        self.addresses.watch(self._index_addresses)
        self.interfaces.watch(self._report_settings)
        self.events = Events(_GROUPS, _RECEIVE_BUFFER, self.process_events)
        self._read_all(changed_ns=0)

    def name(self, ifindex: int) -> str:
        """An interface's name, or a description for messages if it is gone."""
        return self.interfaces[ifindex].name if ifindex in self.interfaces else f"interface {ifindex}"

    def all_addresses(self, ifindex: int | None = None) -> Iterator[api.Address]:
        """The addresses of one interface or of all, each once for each of its peers."""
        for rows in self.addresses_on.values() if ifindex is None else [self.addresses_on.get(ifindex, {})]:
            for key, row in rows.items():
                yield from self._by_peer[key].values() if key in self._by_peer else (row,)

    def is_on_link(self, ifindex: int, address: bytes) -> bool:
        """Whether an address is on one of an interface's subnets."""
        return is_link_local(address) or any(_subnet_contains(own, address) for own in self.all_addresses(ifindex))

    def is_remote(self, interface: str, address: bytes) -> bool:
        """Whether a configured next hop names no interface, and is on no connected subnet."""
        return not interface and not any(_subnet_contains(own, address) for own in self.all_addresses())

    def resolve(self, interface: str, address: bytes) -> int:
        """The ifindex of a next hop that is given by its interface, its address or both. Raises UnresolvedError."""
        if interface:
            if interface not in self.by_name:
                raise UnresolvedError(f"interface {interface} does not exist")
            candidates = [self.by_name[interface]]
        else:
            subnets = sorted(
                (-own.length, own.ifindex) for own in self.all_addresses() if _subnet_contains(own, address)
            )
            candidates = [ifindex for _, ifindex in subnets if ifindex in self.interfaces]
            if not candidates:
                raise UnresolvedError(f"{address_text(address)} is on no connected subnet")
        for ifindex in candidates:
            if self.interfaces[ifindex].up:
                return ifindex
        raise UnresolvedError(f"interface {self.name(candidates[0])} is down")

    def other_end(self, ifindex: int, size: int) -> bytes:
        """The address of a link's only possible neighbour, preferably of this size. Raises UnresolvedError."""
        for own in sorted(self.all_addresses(ifindex), key=lambda own: (len(own.address) != size, own.address)):
            host_bits = 8 * len(own.address) - own.length
            if own.peer:
                return own.peer
            if host_bits in (1, 2):
                return (int.from_bytes(own.address) ^ ((1 << host_bits) - 1)).to_bytes(len(own.address))
        if not self.interfaces[ifindex].arp:
            return b""
        raise UnresolvedError(f"next-hop-address is needed: {self.name(ifindex)} is no /30, /31 or point-to-point link")

    def process_events(self) -> None:
        """Apply the events that wait. Watchers see every change: a link that went down and is back does both."""
        deadline = time.monotonic() + _STEP_SECONDS
        for _ in range(_READS_PER_STEP):
            datagrams = self.events.read(_EVENTS_PER_READ)
            if datagrams is None or self._incomplete:
                self._start_over()
                return
            self._apply_events(datagrams)
            if len(datagrams) < _EVENTS_PER_READ or time.monotonic() > deadline:
                return

    def _start_over(self) -> None:
        if not self._incomplete:
            log.warning("interface events were lost; reading all interfaces again")
        self.events.discard()
        self._read_all(time.time_ns())
        self.on_sysctl(None)
        self.on_setting()
        for watcher in self.overrun_watchers:
            watcher()

    def _apply_events(self, datagrams: Iterable[bytes]) -> None:
        """Store events in as few updates as keep those of each link in order. Only its steps towards up are merged."""
        links: dict[int, api.Interface | None] = {}
        addresses: dict[_Key, api.Address | None] = {}
        addressed: set[int] = set()

        def store() -> None:
            for table, rows in ((self.interfaces, links), (self.addresses, addresses)):
                if rows:
                    self._update(table, dict(rows))
                    rows.clear()
            addressed.clear()

        for kind, _, _, payload in (message for data in datagrams for message in split(data)):
            for table, key, row in self._decode_event(kind, payload):
                if table is self.addresses:
                    if key in addresses:
                        store()
                    addresses[key] = row
                    addressed.add(key[0])
                    continue
                stored = self.interfaces.get(key)
                if key in addressed or (key in links and not (_rises(stored, links[key]) and _rises(links[key], row))):
                    store()
                links[key] = row
        store()

    def statistics(self) -> dict[int, dict[str, int]]:
        """Read each link's counters from the kernel, by ifindex."""
        return dict(map(messages.decode_statistics, self._netlink.dump(c.RTM_GETSTATS, messages.ALL_STATISTICS)))

    def _decode_event(self, kind: int, payload: bytes) -> Iterator[tuple[Table[Any, Any], Any, Any]]:
        """The table, key and row of each change that an event makes; the row is None for a deletion."""
        if kind == c.RTM_NEWNETCONF:
            self.on_sysctl(messages.decode_netconf(payload))
            self.on_setting()
        elif kind == c.RTM_NEWLINK and (touched := messages.touched_link(payload)):
            self.on_sysctl(touched)  # the event may reset the IPv6 MTU, or say that IPv6 has started, and change no row
        if kind in (c.RTM_NEWLINK, c.RTM_DELLINK) and (link := messages.decode_link(payload)):
            ifindex, interface = link
            yield self.interfaces, ifindex, interface if kind == c.RTM_NEWLINK else None
        if kind in (c.RTM_NEWADDR, c.RTM_DELADDR) and (address := messages.decode_address(payload)):
            for row in [self._added(address)] if kind == c.RTM_NEWADDR else self._deleted(address):
                yield self.addresses, _key(address), row

    def _added(self, address: api.Address) -> api.Address:
        """Note a new or changed address, and return it."""
        if len(address.address) == 4:
            self._by_peer.setdefault(_key(address), {})[address.peer] = address
        return address

    def _deleted(self, address: api.Address) -> list[api.Address | None]:
        """Note a deleted address, and return the values that its row takes in turn."""
        key = _key(address)
        if others := {peer: own for peer, own in self._by_peer.pop(key, {}).items() if peer != address.peer}:
            self._by_peer[key] = others
            return [address, next(iter(others.values()))]  # so that the watchers hear of it, whichever was the row
        return [None]

    def _update(self, table: Table[Any, Any], rows: dict[Any, Any], changed_ns: int | None = None) -> None:
        """Store rows, leaving out our own veth pair and the addresses of unknown interfaces."""
        if table is self.addresses:
            table.update({key: row if key[0] in self.interfaces else None for key, row in rows.items()})
            return
        now_ns = time.time_ns() if changed_ns is None else changed_ns
        for ifindex, new in rows.items():
            old = self.interfaces.get(ifindex)
            if new is None or new.name in OWN_LINKS:
                rows[ifindex] = None
                self.addresses.update(dict.fromkeys(self.addresses_on.get(ifindex, ())))
            else:
                rows[ifindex] = replace(new, changed_ns=old.changed_ns if old and old.up == new.up else now_ns)
        disabled = [i for i, new in rows.items() if new and not new.enabled and self.interfaces.get(i, new).enabled]
        table.update(rows)
        # IPv6 addresses that outlast this, under keep_addr_on_down, become tentative without an event.
        self.addresses.update(
            {
                _key(own): replace(own, usable=False, flags=own.flags | c.IFA_F_TENTATIVE)
                for ifindex in disabled
                for own in self.all_addresses(ifindex)
                if len(own.address) == 16 and not own.flags & c.IFA_F_NODAD
            }
        )

    def _read_all(self, changed_ns: int) -> None:
        """Read both tables from the kernel. An interrupted dump may skip entries, so it removes no row."""
        links = dict(filter(None, map(messages.decode_link, self._netlink.dump(c.RTM_GETLINK, messages.ALL_LINKS))))
        self._incomplete = self._netlink.interrupted
        self._update(self.interfaces, dict.fromkeys(() if self._incomplete else self.interfaces) | links, changed_ns)
        dump = self._netlink.dump(c.RTM_GETADDR, messages.ALL_ADDRESSES)
        self._by_peer.clear()
        addresses = {_key(own): self._added(own) for own in map(messages.decode_address, dump) if own}
        self._incomplete |= self._netlink.interrupted
        self._update(self.addresses, dict.fromkeys(() if self._incomplete else self.addresses) | addresses)

    def _report_settings(self, before: dict[int, api.Interface | None]) -> None:
        if not all(_differ_only_in_state(old, self.interfaces.get(ifindex)) for ifindex, old in before.items()):
            self.on_setting()

    def _index_names(self, before: dict[int, api.Interface | None]) -> None:
        for ifindex, old in before.items():
            if old and self.by_name.get(old.name) == ifindex:
                del self.by_name[old.name]
        for ifindex in before:
            if interface := self.interfaces.get(ifindex):
                self.by_name[interface.name] = ifindex

    def _index_addresses(self, before: dict[_Key, api.Address | None]) -> None:
        for key in before:
            of_interface = self.addresses_on.setdefault(key[0], {})
            if key in self.addresses:
                of_interface[key] = self.addresses[key]
            else:
                del of_interface[key]
                if not of_interface:
                    del self.addresses_on[key[0]]


def _differ_only_in_state(old: api.Interface | None, new: api.Interface | None) -> bool:
    if old is None or new is None:
        return False
    return replace(old, up=new.up, enabled=new.enabled, oper_state=new.oper_state, changed_ns=new.changed_ns) == new


def _rises(old: api.Interface | None, new: api.Interface | None) -> bool:
    """Whether a link appears, or changes in no way that makes the kernel drop or alter its routes."""
    if old is None or new is None:
        return new is not None
    return new.up >= old.up and new.enabled >= old.enabled and new.mtu == old.mtu


def _subnet_contains(own: api.Address, address: bytes) -> bool:
    subnet = own.peer or own.address
    return len(address) == len(subnet) and fec.make(address, own.length) == fec.make(subnet, own.length)


def _key(address: api.Address) -> _Key:
    return address.ifindex, address.address, address.length
